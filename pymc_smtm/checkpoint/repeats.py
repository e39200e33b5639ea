"""Telling a value that has changed from one that varies, by the spread of repeated calls.

A chain keeps a random density's lucky values, which no fixed number of calls is sure to match. But
it stays the longer on a value the rarer that is, so its stays tell how many calls are enough.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning.noise import SLIGHT

#: The log density must agree with its stored value to this share, which allows for another
#: processor, and this much: PyMC's releases differ in the constants that they round to float32.
SAME_DENSITY, SAME_CONSTANTS = 1e-9, 1e-5
#: Noise explains a stored value that is beyond its repeats by at most this many times as far as
#: they reach from their median on that side: the lower tail of a log is often the longer.
NEAR = 3.0
#: Where it explains most, the others must be off by this many times the longest reach of any point.
FAR = 20.0
#: It takes this many points to tell that a random density has changed, since one may be a fluke.
FEW = 3
#: A change is believed after this many calls in a row have explained nothing.
PATIENCE = 128
#: Where luck may be at work, it takes the calls of this many stays, which a lucky value outlasts
#: once in ten million times. A young run has seen too few, so each counts as the second number.
STAYS, LEAST_STAY = 16, 32

#: A recorded value must agree to this share, since it may be single precision.
SAME_RECORD = 1e-5
#: If it does not, it is computed this many times, and must be off by the second number of ranges.
#: That is wide because a blob may be a timing, which depends on the machine and its load.
RECORD_CALLS, RECORD_FAR = 32, 1000.0


class _Repeats:
    """The finite values that calls have given at each point, beside the stored one."""

    def __init__(self, stored: Array) -> None:
        self._stored = stored
        self._rounding = SAME_CONSTANTS + SAME_DENSITY * np.abs(stored)
        self._sorted: list[list[float]] = [[] for _ in stored]
        self._low, self._high = np.full(len(stored), np.inf), np.full(len(stored), -np.inf)
        self._median, self._failed = np.zeros(len(stored)), np.zeros(len(stored), bool)

    def add(self, points: NDArray[np.intp], values: Array) -> None:
        """Take one more value at each of these points."""
        for k, value in zip(points, values, strict=True):
            if math.isfinite(value):
                bisect.insort(seen := self._sorted[k], value)
                self._low[k], self._high[k] = seen[0], seen[-1]
                self._median[k] = seen[len(seen) // 2]
            else:
                self._failed[k] = True

    def reaches(self, longest: bool = False) -> Array:
        """Return how far each point's values, or any point's, reach towards its stored one."""
        up, down = np.maximum([self._high - self._median, self._median - self._low], 0)
        if longest:
            up, down = up.max(), down.max()
        return np.where(self._stored > self._high, up, down)

    @property
    def gaps(self) -> Array:
        """How far each stored value is outside its range: infinitely, if no call was finite."""
        return np.maximum(self._low - self._stored, self._stored - self._high) - self._rounding

    @property
    def vary(self) -> bool:
        """Whether they vary by more than tuning takes for a density's last digits."""
        return self.flickers or bool((self._high - self._low > SLIGHT + self._rounding).any())

    @property
    def flickers(self) -> bool:
        """Whether the density has been zero at random."""
        return bool((self._failed & np.isfinite(self._high)).any())


def changed_density(
    logp: LogDensity, x: Array, stored: Array, random: bool, stay: float
) -> tuple[int, float] | None:
    """Return a row of `x` at which `logp` no longer gives what was `stored`, and what it gives.

    A point is called again only while its value is unexplained, and could help to show a change.
    `random` says that the density is known to be so, and `stay` is the most calls that it took the
    run to match a value that it held.
    """
    repeats, suspects, in_vain = _Repeats(stored), np.arange(len(x)), 0
    while len(suspects):
        repeats.add(suspects, found := logp(x[suspects]))
        left = repeats.gaps[suspects] > NEAR * repeats.reaches()[suspects]
        in_vain = in_vain + len(suspects) if left.all() else 0
        suspects, found = suspects[left], found[left]
        random = random or repeats.vary
        if not _shows_change(repeats, suspects, random):
            break
        lucky = random or not np.isfinite(found).all()
        if in_vain >= (STAYS * max(stay, LEAST_STAY) if lucky else PATIENCE):
            worst = repeats.gaps[suspects].argmax()
            return int(suspects[worst]), float(found[worst])
    return None


def _shows_change(repeats: _Repeats, suspects: NDArray[np.intp], random: bool) -> bool:
    """Tell whether the unexplained points are too many for noise, or too far off."""
    count, gaps = len(repeats.gaps), repeats.gaps[suspects]
    enough = min(FEW if random else 1, count)
    # Last digits may vary too seldom for repeats to show it, but then at few of the points.
    far = gaps > FAR * repeats.reaches(longest=True)[suspects] + SLIGHT
    if repeats.flickers:
        far &= np.isfinite(gaps)
    return len(suspects) >= max(enough, count / 2) or int(far.sum()) >= enough


def changed_records(compute: Callable[[], Blobs], stored: Blobs) -> set[str]:
    """Name the `stored` values of one point that `compute` no longer gives.

    It may return nothing, as a random density does where it is zero.
    """
    calls: list[Blobs] = []
    names = set(stored)
    for _ in range(PATIENCE):
        if values := compute():
            calls.append(values)
            names = {n for n in names if _is_off(stored[n], np.array([c[n] for c in calls]))}
        if not names or len(calls) == RECORD_CALLS:
            break
    return names if len(calls) > FEW else set()


def _is_off(stored: NDArray[Any], repeats: NDArray[Any]) -> bool:
    """Tell whether any element is far from its `repeats`, which lie along the first axis."""
    repeats = repeats.astype(np.result_type(repeats, float))
    off = ~np.isclose(repeats, stored, rtol=SAME_RECORD, equal_nan=True).any(axis=0)
    with np.errstate(invalid="ignore"):
        if len(repeats) > FEW:  # A clock or a counter goes on between runs.
            off &= ~(np.diff(repeats.real, axis=0) > 0).all(axis=0)
        # Elements share their range, since of many random ones some will seem fixed.
        same = np.isclose(repeats, repeats[0], rtol=0, atol=0, equal_nan=True)
        width = np.abs(repeats - repeats[0])[~same].max(initial=0)
        off &= ~(np.abs(repeats[0] - stored) <= RECORD_FAR * width)
    return bool(np.isfinite(width) and off.any())
