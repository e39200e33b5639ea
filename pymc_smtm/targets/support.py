"""Where a value may lie, and its map from the real line: a log or a logit, as in PyMC."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_smtm.kernel.jit import compiled
from pymc_smtm.settings import Array

#: A start on a bound is moved inside by this share of the interval, or else of the bound's size.
NUDGE = 1e-6


@dataclass(frozen=True)
class Support:
    """An interval, whose ends may be infinite or equal. An `angle`'s ends are one point."""

    low: float = -math.inf
    high: float = math.inf
    angle: bool = False

    @property
    def fixed(self) -> bool:
        """Whether it is a single value."""
        return self.low == self.high

    @property
    def half(self) -> float:
        """Half its width."""
        return self.high / 2 - self.low / 2

    @property
    def row(self) -> tuple[float, float, float, float, float]:
        """The form that `constrain_one` reads: the ends, the doubles just inside, and `angle`."""
        low, high = self.low, self.high
        return low, high, math.nextafter(low, high), math.nextafter(high, low), self.angle

    def unconstrain(self, x: Array) -> Array:
        """Return the points of the real line that map to `x`."""
        low, high, half = self.low, self.high, self.half
        if self.angle or (math.isinf(low) and math.isinf(high)):
            return x
        if math.isinf(half):
            end = high if math.isinf(low) else low
            return np.log(np.where(x == end, NUDGE * (abs(end) or 1), np.abs(x - end)))
        above, below = (np.where(gap > 0, gap, NUDGE * half) for gap in (x - low, high - x))
        # Near the middle of a vast interval, the logs would lose every digit.
        share = (x - (low + half)) / half
        middle = 2 * np.arctanh(np.clip(share, -0.5, 0.5))
        return np.where(np.abs(share) < 0.5, middle, np.log(above) - np.log(below))

    def log_jacobian(self, u: float) -> float:
        """Return the log of the value's slope at the point `u` of the real line."""
        return float(constrain_one(np.array(self.row), u)[1])

    def constrain(self, u: Array) -> Array:
        """Return the values at the points `u` of the real line."""
        x = np.empty(u.size)
        _constrain_all(np.array(self.row), u.ravel(), x)
        return x.reshape(u.shape)


@compiled
def constrain_one(row: Array, u: float) -> tuple[float, float]:
    """Return the value at `u`, which is strictly inside its ends, and the log Jacobian."""
    low, high = row[0], row[1]
    half = high / 2 - low / 2
    if row[4]:
        x, jacobian = u if low < u < high else low + (u - low) % (2 * half), 0.0
    elif half < math.inf:
        fall = math.exp(-abs(u))
        gap = half * (2 * fall / (1 + fall))
        if abs(u) < 1:
            x = (low + half) + half * math.tanh(u / 2)
        else:
            x = low + gap if u < 0 else high - gap
        jacobian = math.log(half) + math.log(2 / (1 + fall) ** 2) - abs(u)
    elif low > -math.inf or high < math.inf:
        x = low + math.exp(u) if low > -math.inf else high - math.exp(u)
        jacobian = u if math.isfinite(x) else -math.inf
    else:
        x, jacobian = u, 0.0 if math.isfinite(u) else -math.inf
    return min(max(x, row[2]), row[3]), jacobian


@compiled
def _constrain_all(row: Array, u: Array, x: Array) -> None:
    for i in range(len(u)):
        x[i] = constrain_one(row, u[i])[0]


def is_number(value: Any) -> bool:
    """Tell whether `value` is one real number."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_interval(name: str, pair: Any) -> Support:
    """Return the support that ``(low, high)`` stands for."""
    ends = list(pair) if isinstance(pair, tuple | list) or np.ndim(pair) == 1 else []
    if len(ends) != 2 or not all(end is None or is_number(end) for end in ends):
        raise TypeError(f"{name} is {pair!r}, which is no interval: write (low, high).")
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(
            f"{name} is {pair!r}, which holds no number: write (low, high) with low below high."
        )
    return Support(low, high)


def check_bounds(bounds: Any, labels: Sequence[str]) -> list[Support]:
    """Return the support of each of the values with these `labels`."""
    if bounds is None:
        return [Support()] * len(labels)
    if not isinstance(bounds, Sequence | np.ndarray) or isinstance(bounds, str):
        raise TypeError(f"bounds={bounds!r} is not a list: give a (low, high) for each value.")
    if len(bounds) != len(labels):
        raise ValueError(
            f"bounds has {len(bounds)} entries and x0 has {len(labels)} values: give a (low, high) "
            "for each value, with None for no bound."
        )
    return [
        Support() if pair is None else check_interval(f"bounds[{i}], for {label},", pair)
        for i, (pair, label) in enumerate(zip(bounds, labels, strict=True))
    ]


def with_angles(supports: Sequence[Support], periodic: Any, labels: Sequence[str]) -> list[Support]:
    """Return the `supports`, with those that `periodic` names or numbers made angles."""
    marked = list(supports)
    entries: Any = [periodic] if isinstance(periodic, str | Real) else periodic
    for entry in () if entries is None else entries:
        whole = isinstance(entry, int | np.integer) and not isinstance(entry, bool)
        if not (-len(labels) <= entry < len(labels) if whole else entry in labels):
            raise ValueError(
                f"periodic holds {entry!r}, which is not one of the values. Give positions from 0 "
                f"to {len(labels) - 1}, or names such as {labels[0]!r}."
            )
        support = supports[i := entry if whole else labels.index(entry)]
        if math.isinf(support.half):
            raise ValueError(
                f"periodic holds {entry!r}, but {labels[i]} lies in ({support.low}, {support.high})"
                " and so has no period. Give it finite bounds, or a prior such as (0, 2 * np.pi)."
            )
        marked[i] = Support(support.low, support.high, angle=not support.fixed)
    return marked
