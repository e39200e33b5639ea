"""Blobs: what a function returns besides its value, kept for each recorded draw."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.errors import ResultError

#: Arrays by name. Those of several points have leading axes. They are never changed.
Blobs = dict[str, NDArray[Any]]


class Evaluation(float):
    """A finite log density with its blobs."""

    blobs: Blobs

    def __new__(cls, value: float, blobs: Blobs | None = None) -> "Evaluation":
        """Attach `blobs` to `value`."""
        self = super().__new__(cls, value)
        self.blobs = blobs or {}
        return self


def blobs_of(value: float) -> Blobs:
    """Return the blobs of a log density, which may be none."""
    return value.blobs if isinstance(value, Evaluation) else {}


def gather(parts: Sequence[Blobs], join: Callable[[Any], NDArray[Any]] = np.array) -> Blobs:
    """Stack each name's arrays, or `join` them otherwise. Types widen to hold them all."""
    return {name: join([part[name] for part in parts]) for name in (parts[0] if parts else ())}


def pick(blobs: Blobs, *index: Any) -> Blobs:
    """Index the leading axes of each array."""
    return {name: array[*index, ...] for name, array in blobs.items()}


class BlobForm:
    """The names and shapes of a run's blobs, which its first finite value fixes.

    `taken` holds the names of the other variables of a draw, and of their axes.
    """

    def __init__(self, taken: Collection[str] = ()) -> None:
        self._taken = taken
        self.shapes: dict[str, tuple[int, ...]] | None = None

    def check(self, blobs: Blobs) -> None:
        """Raise unless `blobs` have that form."""
        shapes = {name: blob.shape for name, blob in blobs.items()}
        if self.shapes is None:
            axes = {f"{name}_dim_{i}" for name, shape in shapes.items() for i in range(len(shape))}
            for name in shapes:
                if name in self._taken or name in axes or "/" in name or not name:
                    raise ResultError(
                        f"The blob {name!r} clashes with the name of a parameter or an axis, or is "
                        "empty or has a slash. Rename the blob or the parameter."
                    )
            self.shapes = shapes
        elif shapes != self.shapes:
            name = next(n for n in shapes | self.shapes if shapes.get(n) != self.shapes.get(n))
            now, then = (
                f"of shape {given[name]}" if name in given else "missing"
                for given in (shapes, self.shapes)
            )
            raise ResultError(
                f"The blob {name!r} is {now}, but was {then} in earlier calls. Return the same "
                "blobs with the same shapes wherever the density is not zero: pad them with NaN."
            )
