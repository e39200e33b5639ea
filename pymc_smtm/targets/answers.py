"""Reading what a user's function returns: a value, perhaps with blobs, for one point or many."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.errors import ResultError
from pymc_smtm.targets.blobs import Blobs, Evaluation


def read_one(answer: Any, name: str) -> float:
    """Return the value that the function called `name` gave for one point."""
    if isinstance(answer, float):
        return answer
    value, *extras = answer if isinstance(answer, tuple) and answer else (answer,)
    array = _real_array(value)
    if array.dtype.kind not in "fiu" or array.size != 1:
        raise ResultError(
            f"{name} returned {_kind(value, array)}. It must return one real number, or a tuple of "
            "that and its blobs: sum the terms, and return -inf for zero density. If it takes a "
            "batch of points, pass vectorized=True."
        )
    number = float(array.item())
    return Evaluation(number, _blobs(extras)) if extras and math.isfinite(number) else number


def read_many(answer: Any, shape: tuple[int, ...], name: str) -> list[float]:
    """Return the values that it gave for points of this `shape`."""
    count, value, extras = shape[0], answer, []
    if isinstance(answer, tuple | list) and len(answer) == count and _by_point(answer):
        return [read_one(item, name) for item in answer]
    if isinstance(answer, tuple) and answer and _real_array(answer[0]).shape[:1] == (count,):
        value, *extras = answer
    array = _real_array(value)
    # Arithmetic on points of one value keeps their last axis.
    if (
        array.dtype.kind not in "fiu"
        or array.size != count
        or array.shape not in (shape[:1], shape)
    ):
        raise ResultError(
            f"{name} returned {_kind(value, array)}. With vectorized=True it must map points of "
            f"shape {shape} to real numbers of shape {shape[:1]}: sum over the last axis only."
        )
    values: list[float] = array.astype(float).ravel().tolist()
    if not (extras and any(map(math.isfinite, values))):
        return values
    blobs = _blobs(extras)
    for key, blob in blobs.items():
        if blob.shape[:1] != shape[:1]:
            raise ResultError(
                f"The blob {key!r} has shape {blob.shape} for {count} points. With vectorized=True "
                "each blob needs a first axis with an entry for each point."
            )
    return [
        Evaluation(v, {key: blob[k, ...].copy() for key, blob in blobs.items()})
        if math.isfinite(v)
        else v
        for k, v in enumerate(values)
    ]


def _by_point(answer: Any) -> bool:
    """Tell whether `answer` has a tuple for each point, as emcee's vectorised functions do."""
    return isinstance(answer, list) and any(isinstance(item, tuple) for item in answer)


def _blobs(extras: list[Any]) -> Blobs:
    """Return copies of the `extras` by name, since a function may reuse its arrays."""
    named: Any = extras[0]
    if not (len(extras) == 1 and isinstance(named, Mapping)):
        named = {f"blob_{i}": extra for i, extra in enumerate(extras)}
    blobs = {key: _real_array(extra).copy() for key, extra in named.items()}
    for key, blob in blobs.items():
        if not isinstance(key, str):
            raise ResultError(f"A blob is named {key!r}: use strings as the keys of the dict.")
        if blob.dtype.kind not in "biufc":
            raise ResultError(
                f"The blob {key!r} is {_kind(named[key], blob)}, which a result cannot hold. After "
                "the value, return numbers and arrays of numbers, or one dict of them."
            )
    return blobs


def _kind(answer: Any, array: NDArray[Any]) -> str:
    shape = f" of shape {array.shape} and type {array.dtype}" if array.ndim else ""
    return f"{type(answer).__name__}{shape}"


def _real_array(answer: Any) -> NDArray[Any]:
    """Return `answer` as an array, which is of a real type if it holds real numbers.

    A masked entry becomes NaN: NumPy would hand over whatever lies under the mask.
    """
    if np.ma.is_masked(answer):
        return np.asarray(answer.astype(float).filled(np.nan))
    if isinstance(answer, list | tuple):
        answer = [_real_array(item) if np.ma.is_masked(item) else item for item in answer]
    try:
        array = np.asarray(answer)
    except ValueError:  # It is ragged.
        return np.asarray(None)
    if array.dtype == object and all(isinstance(item, SupportsFloat) for item in array.flat):
        with contextlib.suppress(TypeError, ValueError):  # A Decimal or a Fraction is real too.
            return array.astype(float)
    return array
