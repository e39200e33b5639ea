"""Named arrays, laid end to end in one vector."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_smtm.settings import Array, Index
from pymc_smtm.targets.codes import code

#: A direction is shown by at most this many of its positions.
MAX_SHOWN = 8


def _cast(values: Array, dtype: np.dtype[Any]) -> Any:
    if dtype.kind not in "iu":
        return values.astype(dtype)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.rint(values)).astype(dtype)


class Layout:
    """Where each of some variables lies in a flat vector of doubles.

    `shown` gives the names that a result has for those that are sampled under a transform. If
    only the `free` positions are sampled, labels, codes and directions cover those alone.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        shown: Mapping[str, str] | None = None,
        free: Index | None = None,
    ) -> None:
        self._shown, self._free = dict(shown or {}), free
        self.parts: list[tuple[str, slice, tuple[int, ...], np.dtype[Any]]] = []
        self.size = 0
        for name, value in values.items():
            array = np.asarray(value)
            self.parts.append(
                (name, slice(self.size, self.size + array.size), array.shape, array.dtype)
            )
            self.size += array.size

    def whole(self) -> "Layout":
        """Return it with every position free."""
        twin = copy.copy(self)
        twin._free = None
        return twin

    def _sampled(self, items: list[Any]) -> list[Any]:
        return items if self._free is None else [items[i] for i in self._free]

    @property
    def labels(self) -> list[str]:
        """A name for each position."""
        labels = [
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, _, shape, _ in self.parts
            for index in np.ndindex(shape)
        ]
        return self._sampled(labels)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each variable's shape, under the name that a result has for it."""
        return {self._shown.get(name, name): shape for name, _, shape, _ in self.parts}

    def codes(self) -> tuple[int, ...]:
        """Return a number for each position that stands for its name."""
        shapes = self.shapes.items()
        numbers = [code(name, i) for name, shape in shapes for i in range(math.prod(shape))]
        return tuple(self._sampled(numbers))

    def flatten(self, point: Mapping[str, Any]) -> Array:
        """Gather the variables of `point`."""
        x = np.empty(self.size)
        for name, part, shape, _ in self.parts:
            value = np.asarray(point[name])
            if value.shape != shape:
                raise ValueError(
                    f"{name!r} has shape {value.shape}, but had shape {shape} when the model was "
                    "compiled. After a free variable changes size, build the sampler again."
                )
            x[part] = value.ravel()
        return x

    def split(self, x: Array) -> dict[str, Any]:
        """Copy out the variables of `x`, keeping any leading axes. Integers are rounded."""
        lead = x.shape[:-1]
        return {
            name: _cast(x[..., part].reshape(lead + shape), dtype)
            for name, part, shape, dtype in self.parts
        }

    def describe(self, x: Array) -> str:
        """Show a point by its variables, with every digit."""
        return ", ".join(
            f"{name}={np.array2string(value, separator=', ', floatmode='unique')}"
            for name, value in self.split(x).items()
        )

    def name_direction(self, direction: Array) -> str:
        """Show a direction by the positions that it moves, scaled so that the largest is 1."""
        labels, moved = self.labels, np.flatnonzero(direction)
        steps = direction / np.abs(direction).max()
        parts = [f"{labels[i]} {steps[i]:+.3g}" for i in moved[:MAX_SHOWN]]
        more = [f"and {len(moved) - MAX_SHOWN} more"] * (len(moved) > MAX_SHOWN)
        return f"the direction ({', '.join(parts + more)})"


class MappedLayout(Layout):
    """Values that are shown by the variables in the layout `shown`, which `rows` makes of them."""

    def __init__(
        self, values: Mapping[str, Any], free: Index, rows: Callable[[Array], Array], shown: Layout
    ) -> None:
        super().__init__(values, free=free)
        self._rows, self._variables = rows, shown

    def describe(self, x: Array) -> str:
        """Show a point by those variables, or as it is if the map itself fails there."""
        try:
            return self._variables.describe(self._rows(x[None])[0])
        except Exception:
            return f"the point ({', '.join(map(repr, x.tolist()))}) of the unit cube"
