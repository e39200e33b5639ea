"""Finding the regions that hold the mass, so that tuning does not settle in a minor mode."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak, climb
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.valleys import MAX_BENDS, VALLEY, joined
from pymc_smtm.settings import Array

#: A region with less than e^-7, a thousandth, of the mass of the best is minor.
MINOR = 7.0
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
    peaks : list of Peak
        The peaks that the starts belong on, the one with the most mass first.
    homes : tuple of int
        For each start, its place in `peaks`.
    moved : bool
        Whether a start led to a peak of negligible mass, and so belongs on another.
    rivals : bool
        Whether more than one peak holds a share of the mass that matters.
    rough : bool
        Whether the density, far out, falls much faster in some directions than in others.
    """

    peaks: list[Peak]
    homes: tuple[int, ...]
    moved: bool
    rivals: bool
    rough: bool


@dataclass
class Search:
    """A search from `starts`, and from some more points if `scout`. It can stop after any climb."""

    starts: Array
    lps: Array
    guess: Scale
    scout: bool
    #: The separate peaks so far, and the one that each start so far led to.
    peaks: tuple[Peak, ...] = ()
    ends: tuple[int, ...] = ()
    #: The evaluations of the climbs from the starts, and of the scouts; and the number of those.
    spent: int = 0
    scouting: int = 0
    scouts: int = 0
    #: What one climb costs, whether the density is rough, and the mass of the peak that showed it.
    cost: float = 0.0
    rough: bool = False
    sounded: float = math.nan

    def advance(self, objective: Objective) -> Survey | None:
        """Make one climb, or return what was found if none is left to make."""
        if len(self.ends) < len(self.starts):
            self._follow_starts(objective)
            self.spent += objective.spent
            if len(self.ends) == len(self.starts):
                self.cost = self.spent / len(self.peaks)
                self._sound(objective)
            return None
        most, budget = ROUGH if self.rough else CALM
        if sum(peak.summit for peak in self.peaks) > 1:
            most, budget = RUGGED
        if self.scout and self.scouts < most and self.scouting + self.cost <= budget:
            self._scout(objective)
            self.scouts, self.scouting = self.scouts + 1, self.scouting + objective.spent
            return None
        if self._best.log_mass != self.sounded:
            self._sound(objective)
        return self._survey()

    @property
    def _best(self) -> Peak:
        return max(self.peaks, key=lambda peak: peak.log_mass)

    def _follow_starts(self, objective: Objective) -> None:
        """Find where the next starts lead, until that has taken evaluations."""
        while (c := len(self.ends)) < len(self.starts):
            if len(same := np.flatnonzero((self.starts[:c] == self.starts[c]).all(axis=1))):
                self.ends += (self.ends[same[0]],)
                continue
            if objective.spent:
                return
            start = Peak(self.starts[c], self.lps[c], self.guess)
            k = self._region(objective, start, bends=0)
            self.ends += (self._explore(objective, start) if k is None else k,)

    def _survey(self) -> Survey:
        best = self._best
        major = [p for p in self.peaks if p.summit and p.log_mass > best.log_mass - MINOR]
        found = [self.peaks[k] for k in self.ends]
        homes = [peak if peak in major else best for peak in found]
        moved = any(p.summit and home is not p for p, home in zip(found, homes, strict=True))
        peaks = sorted(dict.fromkeys(homes), key=lambda peak: -peak.log_mass)
        return Survey(peaks, tuple(map(peaks.index, homes)), moved, len(major) > 1, self.rough)

    def _explore(self, objective: Objective, start: Peak) -> int:
        """Climb, and return the index of the peak that was reached."""
        peak = climb(objective, start, self.peaks)
        # Two spots on one curved ridge are not two modes.
        rival = peak.summit and self.peaks and abs(peak.log_mass - self._best.log_mass) < MINOR
        k = self._region(objective, peak, MAX_BENDS if rival else 0)
        if k is None:
            self.peaks += (peak,)
            return len(self.peaks) - 1
        if peak.log_mass > self.peaks[k].log_mass + VALLEY:
            self.peaks = (*self.peaks[:k], peak, *self.peaks[k + 1 :])
        return k

    def _region(self, objective: Objective, start: Peak, bends: int) -> int | None:
        """Return the index of a peak that no valley parts from `start`."""
        ways = (joined(objective, start, peak, bends) for peak in self.peaks)
        return next((k for k, level in enumerate(ways) if level), None)

    def _scout(self, objective: Objective) -> None:
        """Climb from a scattered start."""
        peak, rng, dim = self._best, objective.rng, self.starts.shape[1]
        for attempt in range(SCOUT_ATTEMPTS):
            distance = math.exp(rng.uniform(*np.log(SCOUT_DISTANCES))) / math.sqrt(dim)
            offset = distance * peak.scale.apply(rng.standard_normal((1, dim)))
            offset += SCOUT_SHARE * (peak.x - self.starts[0]) * rng.standard_normal(dim)
            x = peak.x + offset / 2**attempt
            if (lp := objective(x)[0]) > -math.inf:
                self._explore(objective, Peak(x[0], float(lp), peak.scale))
                break

    def _sound(self, objective: Objective) -> None:
        """Tell from points far out whether the density around the best peak is rough."""
        peak = self._best
        w = SOUNDING_DISTANCE * objective.rng.standard_normal((N_SOUNDINGS, len(peak.x)))
        falls = (peak.lp - objective(peak.x + peak.scale.apply(w))) / (0.5 * (w**2).sum(axis=1))
        low, high = np.sort(falls)[[N_SOUNDINGS // 8, -1 - N_SOUNDINGS // 8]]
        self.rough, self.sounded = not 0 < high / ROUGHNESS < low, peak.log_mass
