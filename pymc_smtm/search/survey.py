"""Finding the regions that hold the mass, so that tuning does not settle in a minor mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_smtm.kernel.fence import LEAD
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import NOISE_MARGIN, Peak, climb
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.unbounded import unbounded_direction
from pymc_smtm.search.valleys import MAX_BENDS, VALLEY, joined
from pymc_smtm.settings import Array

#: A peak with less than e^-7, a thousandth, of the mass of the best is negligible. Laplace's
#: estimate of a mass errs by up to the second number for each dimension, as on a Student t.
NEGLIGIBLE, MASS_ERROR = 7.0, 1 / 3
#: A start is not climbed from if it is within a standard deviation of an earlier one, or within
#: this share of that one's way to its peak, as the starts in a small ball are. Only the
#: second number of climbs are looked at, or the time would grow as the square of the chains.
NEAR_SHARE, RECENT = 0.02, 16
#: The most scouts, and the most evaluations for them, where the density looks Gaussian far out,
#: where it does not or the fence hides that, and once a second peak has been seen. A scout escapes
#: the minor mode of an ODE model about half the time, so it takes eight to make that sure.
CALM, ROUGH, RUGGED = (4, 600), (8, 12_000), (12, 50_000)
#: The density is rough if, at this many points this many standard deviations out in each value,
#: its fall, as a share of the Gaussian's, varies by more than this factor, the extremes aside.
N_SOUNDINGS, SOUNDING_DISTANCE, ROUGHNESS = 16, 3.0, 2.5
#: Its tails are heavy if that share is below this. A t with 3 degrees of freedom has about 0.4.
HEAVY = 0.55
#: One beyond the fence retreats to this share of its distance, at most this many times.
SOUNDING_RETREAT, SOUNDING_ATTEMPTS = 0.8, 12
#: A scout starts between these many standard deviations from the peak, and is scattered further
#: by this share of the way that the first climb came.
SCOUT_DISTANCES, SCOUT_SHARE = (4.0, 40.0), 0.5
#: Times that a scout's start is drawn again, ever nearer, while the density there is zero.
SCOUT_ATTEMPTS = 6
#: Scattered starts show where the user expects modes, but four miss one of two equal basins once
#: in eight. So up to this many scouts, within these evaluations, start among them.
AMONG_STARTS = 24, 6000
#: A scout chooses its start from this many points, which cost far less than its climb.
CANDIDATES = 16
#: A scout starts within this share of the fence's depth, since the fence recedes from any deeper.
SCOUT_DEPTH = 1 / LEAD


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
    rough, heavy : bool
        Whether the density, far out, falls much faster in some directions than in others; and
        whether it falls much more slowly than a Gaussian in all.
    unbounded : ndarray or None
        A direction along which the density does not fall. All else is then meaningless.
    cost : int
        The evaluations of the first climb.
    """

    peaks: list[Peak]
    homes: tuple[int, ...]
    moved: bool
    rivals: bool
    rough: bool
    heavy: bool
    unbounded: Array | None
    cost: int


@dataclass
class Search:
    """A search from `starts`, and from some more points if `scout`. It can stop after any climb."""

    starts: Array
    lps: Array
    guess: Scale
    scout: bool
    #: The separate peaks so far, an earlier search's among them, and each start's own.
    peaks: tuple[Peak, ...] = ()
    ends: tuple[int, ...] = ()
    #: The starts that were climbed from, and the evaluations of the first such climb.
    climbed: tuple[int, ...] = ()
    cost: int = 0
    #: The scouts so far and their evaluations: of those around the best peak, and among the starts.
    around: tuple[int, int] = (0, 0)
    among: tuple[int, int] = (0, 0)
    #: What the best peak's surroundings showed, and the mass by which that peak is known.
    rough: bool = False
    heavy: bool = False
    fenced: bool = False
    unbounded: Array | None = None
    sounded: float = math.nan

    def advance(self, objective: Objective) -> Survey | None:
        """Make one climb, or return what was found if none is left to make."""
        objective.visit(np.vstack([self.starts, *(peak.x for peak in self.peaks)]))
        around = ROUGH if self.rough or self.fenced else CALM
        if sum(peak.summit for peak in self.peaks) > 1:
            around = RUGGED
        if len(self.ends) < len(self.starts):
            self._follow_starts(objective)
        elif self._best.log_mass != self.sounded:
            self._sound(objective)
        elif self._may_scout(self.around, around):
            self._scout(objective, self._around_the_best)
            self.around = self.around[0] + 1, self.around[1] + objective.spent
        elif self._may_scout(self.among, AMONG_STARTS) and self._in_doubt:
            self._scout(objective, self._among_the_starts)
            self.among = self.among[0] + 1, self.among[1] + objective.spent
        else:
            return self._survey()
        return None

    def so_far(self, reached: Peak | None) -> Survey | None:
        """Return what has been found, if the climb under way can go no further than `reached`."""
        search = replace(self, peaks=(*self.peaks, reached)) if reached else self
        # An unfinished climb may be on its way to a known peak, unless it dwarfs them all.
        if search._major != [reached]:
            search = self
        if not search.peaks:
            return None
        unfollowed = (search.peaks.index(search._best),) * (len(self.starts) - len(self.ends))
        return replace(search, ends=self.ends + unfollowed)._survey()

    @property
    def _best(self) -> Peak:
        return max(self.peaks, key=lambda peak: peak.log_mass)

    @property
    def _major(self) -> list[Peak]:
        return [peak for peak in self.peaks if self._matters(peak)]

    @property
    def _in_doubt(self) -> bool:
        """Whether the starts were scattered, and yet no second mode is known."""
        return len(self.climbed) > 1 and len(self._major) == 1

    def _matters(self, peak: Peak) -> bool:
        best = self._best
        error = MASS_ERROR * len(peak.x) + NOISE_MARGIN * best.noise
        return peak.log_mass > best.log_mass - NEGLIGIBLE - error

    def _may_scout(self, done: tuple[int, int], most: tuple[int, int]) -> bool:
        allowed = self.scout and self.unbounded is None
        return allowed and done[0] < most[0] and done[1] + self.cost <= most[1]

    def _follow_starts(self, objective: Objective) -> None:
        """Find where the next starts lead, up to the second that needs a climb of its own."""
        while (c := len(self.ends)) < len(self.starts):
            twins = (i for i in self.climbed[-RECENT:] if self._near(c, i))
            if (twin := next(twins, None)) is not None:
                self.ends += (self.ends[twin],)
                continue
            if objective.spent:
                return
            # Where two peaks have one shape, the first's saves measuring the second's.
            guess = self._best.scale if self.peaks and self._best.summit else self.guess
            self.ends += (self._explore(objective, Peak(self.starts[c], self.lps[c], guess)),)
            self.climbed, self.cost = (*self.climbed, c), self.cost or objective.spent

    def _near(self, start: int, climbed: int) -> bool:
        peak, x = self.peaks[self.ends[climbed]], self.starts[climbed]
        gap = math.hypot(*peak.scale.solve((self.starts[start] - x)[None])[0])
        return gap <= max(1.0, NEAR_SHARE * peak.distance(x))

    def _survey(self) -> Survey:
        best, major = self._best, self._major
        found = [self.peaks[k] for k in self.ends]
        homes = [peak if peak in major else best for peak in found]
        moved = any(p.summit and home is not p for p, home in zip(found, homes, strict=True))
        peaks = sorted(dict.fromkeys(homes), key=lambda peak: -peak.log_mass)
        places = tuple(map(peaks.index, homes))
        return Survey(
            peaks, places, moved, len(major) > 1, self.rough, self.heavy, self.unbounded, self.cost
        )

    def _explore(self, objective: Objective, start: Peak) -> int:
        """Climb, and return the index of the peak that was reached."""
        peak = climb(objective, start, self.peaks)
        if peak in self.peaks:
            return self.peaks.index(peak)
        # Two spots on one curved ridge are not two modes.
        k = self._region(objective, peak, MAX_BENDS if self.peaks and self._matters(peak) else 0)
        if k is None:
            self.peaks += (peak,)
            return len(self.peaks) - 1
        if peak.log_mass > self.peaks[k].log_mass + VALLEY + NOISE_MARGIN * peak.noise:
            self.peaks = (*self.peaks[:k], peak, *self.peaks[k + 1 :])
        return k

    def _region(self, objective: Objective, start: Peak, bends: int) -> int | None:
        """Return the index of a peak that no valley parts from `start`."""
        ways = (joined(objective, start, peak, bends) for peak in self.peaks)
        return next((k for k, level in enumerate(ways) if level), None)

    def _scout(self, objective: Objective, scatter: Callable[[np.random.Generator], Array]) -> None:
        """Climb from one of some points that are `scatter`ed away from the best peak.

        It is the one that the peak explains least, for that may be on the slope of another.
        """
        peak = self._best
        objective.visit(peak.x[None])
        for attempt in range(SCOUT_ATTEMPTS):
            x = peak.x + scatter(objective.rng) / 2**attempt
            x = x[objective.inside(x, SCOUT_DEPTH)]
            if len(x) and (lps := objective(x)).max() > -math.inf:
                k = int(np.argmin(_falls(peak, x, lps)))
                self._explore(objective, Peak(x[k], float(lps[k]), peak.scale))
                break

    def _around_the_best(self, rng: np.random.Generator) -> Array:
        peak, shape = self._best, (CANDIDATES, self.starts.shape[1])
        distance = math.exp(rng.uniform(*np.log(SCOUT_DISTANCES))) / math.sqrt(shape[1])
        offsets = distance * peak.scale.apply(rng.standard_normal(shape))
        return offsets + SCOUT_SHARE * (peak.x - self.starts[0]) * rng.standard_normal(shape)

    def _among_the_starts(self, rng: np.random.Generator) -> Array:
        points = np.vstack([self.starts[list(self.climbed)], self._best.x]) - self._best.x
        low, high = points.min(axis=0), points.max(axis=0)
        # n uniform draws span (n - 1) / (n + 1) of their range, on average.
        margins = (high - low) * rng.uniform(0, 2 / (len(points) - 1), (CANDIDATES, 1))
        return rng.uniform(low - margins, high + margins)

    def _sound(self, objective: Objective) -> None:
        """Tell from points far from the best peak whether the density is bounded, or rough."""
        peak, self.sounded = self._best, self._best.log_mass
        self.unbounded = unbounded_direction(objective, peak, self.starts[0])
        if self.unbounded is not None:
            return
        # Beside the middle of a heavy tail, the density looks rough and its tails light.
        for centre in filter(None, (peak.top, peak)):
            self._sound_around(objective, centre)
            if self.heavy:
                break

    def _sound_around(self, objective: Objective, peak: Peak) -> None:
        w = SOUNDING_DISTANCE * objective.rng.standard_normal((N_SOUNDINGS, len(peak.x)))
        x = peak.x + peak.scale.apply(w)
        self.fenced = not objective.inside(x).all()
        for _ in range(SOUNDING_ATTEMPTS * self.fenced):  # The fence is no sign of roughness.
            x += (1 - SOUNDING_RETREAT) * (peak.x - x) * ~objective.inside(x)[:, None]
        falls = _falls(peak, x, objective(x))
        low, high = np.sort(falls)[[N_SOUNDINGS // 8, -1 - N_SOUNDINGS // 8]]
        self.rough, self.heavy = not 0 < high / ROUGHNESS < low, bool(high < HEAVY)


def _falls(peak: Peak, x: Array, lps: Array) -> Array:
    """Return the fall from `peak` to each row of `x`, as a share of its Gaussian's."""
    return np.asarray((peak.lp - lps) / (0.5 * (peak.scale.solve(x - peak.x) ** 2).sum(axis=1)))
