"""A number that stands for a value's name, since ``pm.sample`` keeps nothing but numbers.

It holds a checksum of the variable's name, the place in that variable, and three flags. All fit in
a double. Results store these numbers, so their form may not change.
"""

import math
import zlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

#: A follower's flags: what follows the driver, and that most of its variable does likewise.
SPREAD, CENTRE, WHOLE = 1, 2, 4
#: A hole's flags: the end of the value's range at which it lies, if at either.
LOW, HIGH = 1, 2
_FLAGS, _PLACES = 2**3, 2**17

#: The shape of each variable that a result or a model has.
Shapes = Mapping[str, tuple[int, ...]]


def code(name: str, place: int) -> int:
    """Return the number for entry `place` of the flattened variable `name`."""
    return (zlib.crc32(name.encode()) * _PLACES + place) * _FLAGS


def variable(number: int) -> int:
    """Return the number of the variable's first entry."""
    return number - number % (_PLACES * _FLAGS)


def unflagged(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the numbers of the values alone."""
    return numbers - numbers % _FLAGS


def locate(number: int, shapes: Shapes) -> tuple[str, int] | None:
    """Undo `code`, if the value is among `shapes`."""
    place = number // _FLAGS % _PLACES
    for name, shape in shapes.items():
        if code(name, 0) == variable(number) and place < math.prod(shape):
            return name, place
    return None


def label(number: int, shapes: Shapes) -> str:
    """Return the name of a value, or with the flag `WHOLE` of its variable."""
    if not (found := locate(number, shapes)):
        return "a value that is not in the result"
    name, place = found
    if number & WHOLE or not shapes[name]:
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(place, shapes[name])))}]"
