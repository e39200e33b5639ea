"""Finding the regions that hold the mass, so that tuning does not settle in a minor mode."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import wrap
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak, climb
from pymc_smtm.search.curvature import LogDensity
from pymc_smtm.settings import Array

#: A region with less than e^-7, a thousandth, of the mass of the best is minor.
MINOR = 7.0
#: A dip in log density this deep separates two regions.
VALLEY = 3.0
#: Where the way between two points is inspected.
WAYPOINTS = (np.arange(16) + 0.5)[:, None] / 16
#: How often that way may be halved and bent. Each time makes a ridge's curve a quarter as deep.
MAX_BENDS = 3
#: The most scouts, and the most evaluations for them, where the density looks Gaussian far out,
#: where it does not, and once a second peak has been seen. A scout escapes the minor mode of an
#: ODE model about half the time, so it takes eight to make that sure.
CALM, ROUGH, RUGGED = (4, 600), (8, 12_000), (12, 50_000)
#: The density is rough if, at this many points this many standard deviations out in each value,
#: its fall, as a share of the Gaussian's, varies by more than this factor, the extremes aside.
N_SOUNDINGS, SOUNDING_DISTANCE, ROUGHNESS = 16, 3.0, 2.5
#: A scout starts between these many standard deviations from the peak, and is scattered further
#: by this share of the way that the first climb came.
SCOUT_DISTANCES, SCOUT_SHARE = (4.0, 40.0), 0.5
#: Times that a scout's start is drawn again, ever nearer, while the density there is zero.
SCOUT_ATTEMPTS = 6


@dataclass(frozen=True)
class Survey:
    """What a search found.

    Attributes
    ----------
    homes : list of Peak
        Where each chain is to go on from.
    best : Peak
        The home with the most mass.
    moved : bool
        Whether a start led to a minor mode, and its chain was taken elsewhere.
    rivals : bool
        Whether more than one region holds a share of the mass that matters.
    rough : bool
        Whether the density, far out, falls much faster in some directions than in others.
    """

    homes: list[Peak]
    best: Peak
    moved: bool
    rivals: bool
    rough: bool


class Search:
    """The separate peaks of a density that climbs have found so far."""

    def __init__(
        self, logp: LogDensity, reach: Array, rng: np.random.Generator, allow_dense: bool
    ) -> None:
        self._density, self._reach, self._rng, self._allow_dense = logp, reach, rng, allow_dense
        self._peaks: list[Peak] = []
        self._spent = 0

    def survey(self, starts: Array, lps: Array, guess: Scale, scout: bool) -> Survey:
        """Climb from each start that leads somewhere new, and from some more if `scout`."""
        regions: dict[bytes, int] = {}
        for x, lp in zip(starts, lps, strict=True):
            if x.tobytes() not in regions:
                k = self._region(start := Peak(x, lp, guess), bends=0)
                regions[x.tobytes()] = self._explore(start) if k is None else k
        cost, first = self._spent / len(self._peaks), self._best
        rough = self._rough()
        if scout:
            self._scout(starts[0], cost, ROUGH if rough else CALM)
        if self._best is not first:
            rough = self._rough()
        best, found = self._best, [self._peaks[regions[x.tobytes()]] for x in starts]
        major = [p for p in self._peaks if p.summit and p.log_mass > best.log_mass - MINOR]
        homes = [peak if any(peak is other for other in major) else best for peak in found]
        moved = any(
            peak.summit and home is not peak for peak, home in zip(found, homes, strict=True)
        )
        chief = max(homes, key=lambda home: home.log_mass)
        return Survey(homes, chief, moved, rivals=len(major) > 1, rough=rough)

    @property
    def _best(self) -> Peak:
        return max(self._peaks, key=lambda peak: peak.log_mass)

    def _logp(self, x: Array) -> Array:
        self._spent += len(x)
        return self._density(x)

    def _explore(self, start: Peak) -> int:
        """Climb, and return the index of the peak that was reached."""
        peak = climb(self._logp, start, self._reach, self._rng, self._allow_dense, self._peaks)
        # Two spots on one curved ridge are not two modes.
        rival = peak.summit and self._peaks and abs(peak.log_mass - self._best.log_mass) < MINOR
        k = self._region(peak, MAX_BENDS if rival else 0)
        if k is None:
            self._peaks.append(peak)
            return len(self._peaks) - 1
        if peak.log_mass > self._peaks[k].log_mass + VALLEY:
            self._peaks[k] = peak
        return k

    def _region(self, start: Peak, bends: int) -> int | None:
        """Return the index of a peak that no valley parts from `start`."""
        return next((k for k, p in enumerate(self._peaks) if self._joined(start, p, bends)), None)

    def _joined(self, start: Peak, end: Peak, bends: int) -> bool:
        """Tell whether a way without a valley leads from `start` to `end`.

        The way may bend: its lowest point climbs, and then each half is tried with a bend less.
        """
        near = wrap(start.x, end.x, self._reach)
        if end.holds(near):
            return True
        way = near + WAYPOINTS * (end.x - near)
        heights = np.array([start.lp, *self._logp(way), end.lp])
        ahead = np.maximum.accumulate(heights[::-1])[::-1]
        depths = (np.minimum(np.maximum.accumulate(heights), ahead) - heights)[1:-1]
        k = int(depths.argmax())
        if depths[k] < VALLEY or not bends or depths[k] == math.inf:
            return bool(depths[k] < VALLEY)
        low = Peak(way[k], float(heights[k + 1]), end.scale)
        middle = climb(self._logp, low, self._reach, self._rng, self._allow_dense)
        return (
            middle.lp > min(start.lp, end.lp) - VALLEY
            and self._joined(start, middle, bends - 1)
            and self._joined(middle, end, bends - 1)
        )

    def _scout(self, origin: Array, cost: float, effort: tuple[int, int]) -> None:
        """Climb from scattered starts, each of which may take about `cost` evaluations."""
        self._spent = 0
        for count in range(RUGGED[0]):
            most, budget = RUGGED if sum(peak.summit for peak in self._peaks) > 1 else effort
            if count >= most or self._spent + cost > budget:
                break
            peak, dim = self._best, len(origin)
            for attempt in range(SCOUT_ATTEMPTS):
                distance = math.exp(self._rng.uniform(*np.log(SCOUT_DISTANCES))) / math.sqrt(dim)
                offset = distance * peak.scale.apply(self._rng.standard_normal((1, dim)))
                offset += SCOUT_SHARE * (peak.x - origin) * self._rng.standard_normal(dim)
                x = peak.x + offset / 2**attempt
                if (lp := self._logp(x)[0]) > -math.inf:
                    self._explore(Peak(x[0], float(lp), peak.scale))
                    break

    def _rough(self) -> bool:
        peak = self._best
        w = SOUNDING_DISTANCE * self._rng.standard_normal((N_SOUNDINGS, len(peak.x)))
        falls = (peak.lp - self._logp(peak.x + peak.scale.apply(w))) / (0.5 * (w**2).sum(axis=1))
        low, high = np.sort(falls)[[N_SOUNDINGS // 8, -1 - N_SOUNDINGS // 8]]
        return not 0 < high / ROUGHNESS < low
