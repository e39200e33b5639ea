"""Finding the modes: from the chains' own starts, and from extra ones while new modes turn up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.ascent import End, ascend
from pymc_smtm.search.climb import MAX_STEPS, Peak
from pymc_smtm.search.effort import WAVE, Effort
from pymc_smtm.search.landscape import Landscape
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.outskirts import far_starts
from pymc_smtm.search.scatter import extra_starts, spread_of
from pymc_smtm.search.soundings import Soundings, sound
from pymc_smtm.search.valleys import VALLEY
from pymc_smtm.settings import Array

#: The most modes that get a sphere. Each one adds to the cost of every transition.
MAX_MODES = 64
#: A start is not climbed from if it is within a standard deviation of the first, or within this
#: share of that one's way to its peak, as the starts in a small ball are.
NEAR_SHARE = 0.02
#: Of a wave's ends that are too low to promise a mode, this many are measured all the same, by
#: this many Newton steps. They show whether the density is rugged.
UNLIKELY, UNLIKELY_STEPS = 3, 12
#: A random density allows no ascents, so a wave has only this many starts, all for Newton's method.
RANDOM_WAVE = 4
#: Before any peak is known, its width is taken to be this share of the starts' spread.
NARROWING = 0.01
#: Starts that are prior draws all ascend at once, which saves batches, if a step of theirs takes at
#: most so many evaluations. Else the others wait for the first one's peak, and stop sooner.
SIDE_BY_SIDE = 44
#: A start's peak is unknown: it has not been climbed from, or its lead is yet to be followed.
_UNCLIMBED, _PENDING = -1, -2


@dataclass(frozen=True)
class Survey:
    """What a search found.

    Attributes
    ----------
    peaks : list of Peak
        Those whose mass may matter, the one with the most first.
    homes : tuple of int
        For each start, its place in `peaks`.
    moved : bool
        Whether a start that the user chose led to a peak that is left out, and so is moved.
    crowded : bool
        Whether there are more modes than `peaks` holds.
    soundings : Soundings
        Those around the best peak.
    cost, searched : int
        The evaluations of the first climb, and the number of extra starts.
    spots : dict
        For each of the `peaks`, the other places in its mode that climbs ended on.
    """

    peaks: list[Peak]
    homes: tuple[int, ...]
    moved: bool
    crowded: bool
    soundings: Soundings
    cost: int
    searched: int
    spots: dict[Peak, tuple[Peak, ...]]


@dataclass(frozen=True)
class Lead:
    """The `end` of an ascent that is in no known peak, and the chains' `starts` that led there."""

    end: End
    starts: tuple[int, ...] = ()


def _highest_first(leads: Iterable[Lead]) -> tuple[Lead, ...]:
    """Return the leads that ended in no known peak."""
    unknown = (lead for lead in leads if lead.end.home is None)
    return tuple(sorted(unknown, key=lambda lead: -lead.end.lp))


@dataclass
class Search:
    """A search from `starts`, and from as many extra ones as `effort` allows.

    Cheap ascents show where the starts lead, and Newton climbs measure the ends that are new. It
    can stop after any round. Its arrays are replaced, never changed.
    """

    starts: Array
    lps: Array
    guess: Scale
    effort: Effort
    known: Landscape = field(default_factory=Landscape)
    #: Whether the user chose the starts, so that each is followed to its peak whatever that costs.
    chosen: bool = False
    #: The index of each start's peak, and the leads that are yet to be followed.
    ends: tuple[int, ...] = ()
    leads: tuple[Lead, ...] = ()
    #: The evaluations of the first Newton climb, and whether the starts lie apart.
    cost: int = 0
    scattered: bool = False
    #: The most that one of the later Newton climbs has cost, if it found no new peak.
    wasted: int = 0
    #: What the best peak's surroundings showed, and the mass by which that peak is known.
    soundings: Soundings = field(default_factory=Soundings)
    sounded: float = math.inf
    #: Whether rays have looked for a mode beyond the fence.
    looked_out: bool = False

    def advance(self, objective: Objective) -> Survey | None:
        """Make one round of calls, or return what was found if none is left to make."""
        known = self.known
        objective.visit(np.vstack([self.starts, *(peak.x for peak in known.peaks)]))
        before, modes, count = objective.spent, known.modes, 0
        if not self.ends:
            self._first_climb(objective)
        elif self.leads:
            self._follow(objective)
        elif _UNCLIMBED in self.ends:
            self._own_starts(objective)
        elif abs(known.best.log_mass - self.sounded) > VALLEY:
            self.soundings = sound(objective, known.best, self.starts[0])
            self.sounded = known.best.log_mass
        elif objective.prior and objective.allow_dense and self.wave and not self.looked_out:
            starts = far_starts(objective, known.best)
            spread = np.abs(np.vstack([starts[0] - known.best.x, known.best.widths])).max(axis=0)
            self._lead_from(objective, starts, spread)
            self.looked_out = True
        elif count := self.wave:
            count = min(count, RANDOM_WAVE) if objective.random else count
            self._extra_starts(objective, count)
        else:
            return self._survey()
        if count or self.effort.starts:
            found = any(peak not in modes for peak in known.modes)
            self.effort.add(count, objective.spent - before, found)
        return None

    def so_far(self, reached: Peak | None) -> Survey | None:
        """Return what has been found, if the climb under way can go no further than `reached`."""
        known = Landscape((*self.known.peaks, reached)) if reached else self.known
        # An unfinished climb may be on its way to a known peak, unless it dwarfs them all.
        if known.major != [reached]:
            known = self.known
        if not known.peaks:
            return None
        best, ends = known.peaks.index(known.best), self.ends or (_UNCLIMBED,) * len(self.starts)
        return replace(self, known=known, ends=tuple(best if k < 0 else k for k in ends))._survey()

    @property
    def wave(self) -> int:
        """How many extra starts come next."""
        if self.soundings.unbounded is not None or len(self.known.modes) > MAX_MODES:
            return 0
        return self.effort.wave(self.known, self.soundings.rough or self.soundings.fenced)

    @property
    def _budget(self) -> float:
        return self.effort.budget(self.known, self.soundings.rough or self.soundings.fenced)

    def _first_climb(self, objective: Objective) -> None:
        """Climb from the highest start, and see which others need no climb of their own."""
        first, spread = int(self.lps.argmax()), spread_of(self.starts)
        start, leads = Peak(self.starts[first], float(self.lps[first]), self.guess), list[Lead]()
        if objective.prior_draws and spread.all() and not self.known.peaks:
            # Prior draws are far out, where Newton's steps are no better and much dearer.
            rows = (
                [*range(len(self.lps))]
                if self.starts.size + len(self.lps) <= SIDE_BY_SIDE
                else [first]
            )
            ends = ascend(
                objective, (self.starts[rows], self.lps[rows]), NARROWING * spread, spread
            )
            best, *leads = _highest_first(
                Lead(end, (c,)) for end, c in zip(ends, rows, strict=True)
            )
            first, start = best.starts[0], Peak(best.end.x, best.end.lp, self.guess)
            objective.reached = start
        before = objective.spent
        k = self.known.explore(objective, start)
        peak, self.cost = self.known.peaks[k], objective.spent - before
        gaps = np.linalg.norm(peak.scale.solve(self.starts - self.starts[first]), axis=1)
        near = gaps <= max(1.0, NEAR_SHARE * peak.distance(self.starts[first]))
        self.ends, self.scattered = tuple(np.where(near, k, _UNCLIMBED).tolist()), not near.all()
        self.leads = tuple(lead for lead in leads if not near[lead.starts])
        self._settle(tuple(lead.starts[0] for lead in self.leads), _PENDING)

    def _own_starts(self, objective: Objective) -> None:
        twins: dict[bytes, tuple[int, ...]] = {}
        for c in (c for c, k in enumerate(self.ends) if k == _UNCLIMBED):
            key = self.starts[c].tobytes()
            twins[key] = (*twins.get(key, ()), c)
        groups, best = list(twins.values())[:WAVE], self.known.best
        rows = [group[0] for group in groups]
        spread = np.fmax(spread_of(np.vstack([self.starts, best.x])), best.widths)
        ends = self._ascend(objective, (self.starts[rows], self.lps[rows]), spread, math.inf)
        for end, group in zip(ends, groups, strict=True):
            self._settle(group, _PENDING if end.home is None else self.known.places[end.home][0])
        self.leads = _highest_first(map(Lead, ends, groups))

    def _extra_starts(self, objective: Objective, count: int) -> None:
        origins = self.starts if self.scattered else self.starts[:1]
        self._lead_from(objective, *extra_starts(objective, count, self.known.peaks, origins))

    def _lead_from(self, objective: Objective, starts: tuple[Array, Array], spread: Array) -> None:
        """Ascend from starts that are no chain's, and keep the ends that are worth a look."""
        ends = sorted(
            self._ascend(objective, starts, spread, self._budget), key=lambda end: -end.lp
        )
        high = sum(objective.random or self.known.promising(end.lp) for end in ends)
        low = [end for end in ends[high:] if end.level]
        self.leads = _highest_first(map(Lead, ends[:high] + low[:UNLIKELY]))

    def _ascend(
        self, objective: Objective, starts: tuple[Array, Array], spread: Array, budget: float
    ) -> list[End]:
        places = [place for _, place in self.known.places]
        return ascend(objective, starts, self.known.best.widths, spread, places, budget=budget)

    def _settle(self, starts: tuple[int, ...], k: int) -> None:
        self.ends = tuple(k if c in starts else own for c, own in enumerate(self.ends))

    def _follow(self, objective: Objective) -> None:
        """Find where the next leads belong, up to the first that needs an evaluation."""
        before = objective.spent
        while self.leads and objective.spent == before:
            k, known = self._peak_of(objective, self.leads[0]), self.known
            self._settle(self.leads[0].starts, known.peaks.index(known.best) if k is None else k)
            self.leads = self.leads[1:]

    def _peak_of(self, objective: Objective, lead: Lead) -> int | None:
        """Return the index of a lead's peak, unless that is not worth its cost."""
        known, end = self.known, lead.end
        # Where two peaks have one shape, the first's saves measuring the second's.
        start = Peak(end.x, end.lp, known.best.scale if known.best.summit else self.guess)
        promising, afforded = known.promising(end.lp), self._budget > max(self.cost, self.wasted)
        if lead.starts:  # The user may have put a chain in a mode that is low but very wide.
            afforded = self.chosen or promising or self._budget > self.wasted
        if not (afforded or promising):
            return None
        if end.level and (k := known.recognise(objective, start)) is not None:
            return k
        # What may be a mode is worth overspending for, but a funnel is full of such.
        if not afforded and self.effort.overspent:
            return None
        before, count = objective.spent, len(known.peaks)
        steps = MAX_STEPS if promising or not end.level else UNLIKELY_STEPS
        k = known.explore(objective, start, steps)
        self.wasted = max(self.wasted, (objective.spent - before) * (k < count))
        self.effort.overspent = not afforded
        return k

    def _survey(self) -> Survey:
        known = self.known
        major = sorted(known.major, key=lambda peak: -peak.log_mass)
        peaks, found = major[:MAX_MODES], [known.peaks[k] for k in self.ends]
        homes = tuple(peaks.index(peak) if peak in peaks else 0 for peak in found)
        moved = self.chosen and any(peak.summit and peak not in peaks for peak in found)
        crowded = len(known.modes) > MAX_MODES
        spots = {peak: known.spots_of(peak) for peak in peaks}
        return Survey(
            peaks, homes, moved, crowded, self.soundings, self.cost, self.effort.starts, spots
        )
