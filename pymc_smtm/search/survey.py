"""Finding the modes: from the chains' own starts, and from extra ones while new modes turn up."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.ascent import End, ascend
from pymc_smtm.search.climb import MAX_STEPS, NOISE_MARGIN, Peak, climb
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.scatter import extra_starts, spread_of
from pymc_smtm.search.soundings import Soundings, sound
from pymc_smtm.search.valleys import MAX_BENDS, VALLEY, joined
from pymc_smtm.settings import Array

#: The most modes that get a sphere. Each one adds to the cost of every transition.
MAX_MODES = 64
#: A peak with less than e^-7, a thousandth, of the mass of the best is negligible. Laplace's
#: estimate of a mass errs by up to the second number for each dimension, as on a Student t.
NEGLIGIBLE, MASS_ERROR = 7.0, 1 / 3
#: A start is not climbed from if it is within a standard deviation of the first, or within this
#: share of that one's way to its peak, as the starts in a small ball are.
NEAR_SHARE = 0.02
#: The search ends when this many extra starts, and this many more for each known summit, have
#: found no new mode. Of equal basins, one is then missed once in e^4 = 55.
QUIET, QUIET_A_SUMMIT = 32, 4
#: Or when they have spent this many evaluations, and this many for each value, up to the third
#: number: about a sixth of a run on an easy posterior.
EVALS, EVALS_A_VALUE, MAX_EVALS = 1000, 80, 12_000
#: That is multiplied by this where the density is rough or fenced. Where there are several summits,
#: or the second number of separate peaks of any kind, they may spend the third.
ROUGH, RUGGED_PEAKS, RUGGED = 1.5, 3, 60_000
#: An ascent is thought to take this many steps until some have been made.
USUAL_STEPS = 24
#: Extra starts are climbed from in waves of at most this many. A wave of fewer than the second
#: number takes as long, and is not worth it.
WAVE, LEAST_WAVE = 48, 6
#: The count of quiet starts begins anew after a wave that finds a mode. So while few summits are
#: known, a wave has only this many more starts than those.
FIRST_WAVE = 18
#: An ascent's end is measured if it would matter were it this many times as wide as the best peak.
#: So are this many others of a wave, by this many Newton steps: they show a rugged density.
WIDER, UNLIKELY, UNLIKELY_STEPS = 3.0, 3, 12
#: A new peak is looked for on the slopes of this many of the nearest known ones.
NEIGHBOURS = 2
#: Before any peak is known, its width is taken to be this share of the starts' spread.
NARROWING = 0.01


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
        Whether a start led to a peak of negligible mass, and so belongs on another.
    crowded : bool
        Whether there are more modes than `peaks` holds.
    soundings : Soundings
        Those around the best peak.
    cost, searched : int
        The evaluations of the first climb, and the number of extra starts.
    """

    peaks: list[Peak]
    homes: tuple[int, ...]
    moved: bool
    crowded: bool
    soundings: Soundings
    cost: int
    searched: int


@dataclass(frozen=True)
class Lead:
    """The `end` of an ascent that is in no known peak, and the chains' `starts` that led there."""

    end: End
    starts: tuple[int, ...] = ()


@dataclass
class Search:
    """A search from `starts`, and from `extra` more; None stands for as many as it takes.

    It can stop after any round. Its arrays are replaced, never changed.
    """

    starts: Array
    lps: Array
    guess: Scale
    extra: int | None
    #: The separate peaks so far, an earlier search's among them.
    peaks: tuple[Peak, ...] = ()
    #: Each start's peak: -1 until it is climbed from, and -2 while its lead is among `leads`.
    ends: tuple[int, ...] = ()
    leads: tuple[Lead, ...] = ()
    #: Other places that climbs ended on, and the peak that each is joined to.
    spots: tuple[Peak, ...] = ()
    owners: tuple[int, ...] = ()
    #: The evaluations of the first climb, and whether the starts lie apart.
    cost: int = 0
    scattered: bool = False
    #: The extra starts so far and their evaluations; and the same when the last mode was found.
    made: tuple[int, int] = (0, 0)
    found_at: tuple[int, int] = (0, 0)
    #: Evaluations that they may spend besides, since the run is dear in any case.
    bonus: float = 0.0
    #: Whether a lead has been followed with none left, and was no new mode.
    overspent: bool = False
    #: What the best peak's surroundings showed, and the mass by which that peak is known.
    soundings: Soundings = field(default_factory=Soundings)
    sounded: float = math.nan

    def advance(self, objective: Objective) -> Survey | None:
        """Make one round of calls, or return what was found if none is left to make."""
        objective.visit(np.vstack([self.starts, *(peak.x for peak in self.peaks)]))
        before, modes = objective.spent, len(self._major) and self._major
        if not self.ends:
            self._first_climb(objective)
        elif self.leads:
            self._follow(objective)
        elif -1 in self.ends:
            self._own_starts(objective)
        elif not abs(self._best.log_mass - self.sounded) < VALLEY:
            self.soundings = sound(objective, self._best, self.starts[0])
            self.sounded = self._best.log_mass
        elif count := self.wanted:
            self._extra_starts(objective, count)
        else:
            return self._survey()
        if self.made[0]:
            self.made = self.made[0], self.made[1] + objective.spent - before
            if any(peak not in (modes or ()) for peak in self._major):
                self.found_at, self.overspent = self.made, False
        return None

    def so_far(self, reached: Peak | None) -> Survey | None:
        """Return what has been found, if the climb under way can go no further than `reached`."""
        search = replace(self, peaks=(*self.peaks, reached)) if reached else self
        # An unfinished climb may be on its way to a known peak, unless it dwarfs them all.
        if search._major != [reached]:
            search = self
        if not search.peaks:
            return None
        best, ends = search.peaks.index(search._best), self.ends or (-1,) * len(self.starts)
        return replace(search, ends=tuple(best if k < 0 else k for k in ends))._survey()

    @property
    def _best(self) -> Peak:
        return max(self.peaks, key=lambda peak: peak.log_mass)

    @property
    def _major(self) -> list[Peak]:
        floor = self._floor if self.peaks else math.inf
        return [peak for peak in self.peaks if peak.log_mass >= floor]

    @property
    def _floor(self) -> float:
        """The least log mass that may matter."""
        best = self._best
        return best.log_mass - NEGLIGIBLE - MASS_ERROR * len(best.x) - NOISE_MARGIN * best.noise

    def _promising(self, lp: float) -> bool:
        """Tell whether a peak of this height would matter, if it were wider than the best."""
        best = self._best
        return lp + best.scale.log_det + len(best.x) * math.log(WIDER) > self._floor

    @property
    def _summits(self) -> int:
        return sum(peak.summit for peak in self.peaks)

    @property
    def _allowance(self) -> float:
        """The evaluations that extra starts may spend without finding a mode."""
        calm = min(EVALS + EVALS_A_VALUE * self.starts.shape[1], MAX_EVALS)
        if self.extra is not None:
            return math.inf
        if self._summits > 1 or len(self.peaks) >= RUGGED_PEAKS:
            return RUGGED
        rough = self.soundings.rough or self.soundings.fenced
        return self.bonus + (min(calm * ROUGH, MAX_EVALS) if rough else calm)

    @property
    def _budget(self) -> float:
        """What is left of that."""
        return self._allowance - (self.made[1] - self.found_at[1])

    @property
    def wanted(self) -> int:
        """The size of the next wave of extra starts."""
        (made, spent), dim = self.made, self.starts.shape[1]
        if self.soundings.unbounded is not None or len(self._major) > MAX_MODES:
            return 0
        if self.extra is not None:
            return min(self.extra - made, WAVE)
        quiet = QUIET + QUIET_A_SUMMIT * self._summits - (made - self.found_at[0])
        each = spent / made if made else USUAL_STEPS * (dim + 2)
        count = int(min(quiet, self._budget / each, WAVE, FIRST_WAVE + self._summits))
        return count if count >= (min(quiet, LEAST_WAVE) if made else 1) and count > 0 else 0

    def _first_climb(self, objective: Objective) -> None:
        """Climb from the highest start, and see which others need no climb of their own."""
        first = int(self.lps.argmax())
        origin = start = Peak(self.starts[first], float(self.lps[first]), self.guess)
        if objective.prior_draws and (spread := spread_of(self.starts)).all() and not self.peaks:
            at = self.starts[[first]], self.lps[[first]]
            [end] = ascend(objective, at, NARROWING * spread, spread)
            start = Peak(end.x, end.lp, self.guess)
        before = objective.spent
        k = self._explore(objective, start)
        peak, self.cost = self.peaks[k], objective.spent - before
        gaps = np.linalg.norm(peak.scale.solve(self.starts - origin.x), axis=1)
        near = gaps <= max(1.0, NEAR_SHARE * peak.distance(origin.x))
        self.ends, self.scattered = tuple(np.where(near, k, -1).tolist()), not near.all()

    def _own_starts(self, objective: Objective) -> None:
        todo = np.flatnonzero(np.equal(self.ends, -1))
        _, rows, twins = np.unique(
            self.starts[todo], return_index=True, return_inverse=True, axis=0
        )
        rows = todo[rows[:WAVE]]
        spread = np.fmax(spread_of(np.vstack([self.starts, self._best.x])), self._best.widths)
        ends = self._ascend(objective, (self.starts[rows], self.lps[rows]), spread)
        for k, end in enumerate(ends):
            self._note(Lead(end, tuple(todo[twins.ravel() == k].tolist())))

    def _extra_starts(self, objective: Objective, count: int) -> None:
        origins = self.starts if self.scattered else self.starts[:1]
        starts, spread = extra_starts(objective, count, self.peaks, origins)
        ends = self._ascend(objective, starts, spread, self._budget)
        ends = sorted((end for end in ends if end.home is None), key=lambda end: -end.lp)
        unlikely = [end for end in ends if end.level and not self._promising(end.lp)]
        for end in [*(end for end in ends if self._promising(end.lp)), *unlikely[:UNLIKELY]]:
            self._note(Lead(end))
        self.made = self.made[0] + count, self.made[1]

    def _ascend(
        self, objective: Objective, starts: tuple[Array, Array], spread: Array,
        budget: float = math.inf,
    ) -> list[End]:  # fmt: skip
        known = *self.peaks, *self.spots
        return ascend(objective, starts, self._best.widths, spread, known, budget=budget)

    def _note(self, lead: Lead) -> None:
        """Settle a lead that ended in a known peak. The others wait, the highest first."""
        if (home := lead.end.home) is None:
            self.leads = tuple(sorted((*self.leads, lead), key=lambda lead: -lead.end.lp))
        self._settle(lead, -2 if home is None else (*range(len(self.peaks)), *self.owners)[home])

    def _settle(self, lead: Lead, k: int) -> None:
        self.ends = tuple(k if c in lead.starts else own for c, own in enumerate(self.ends))

    def _follow(self, objective: Objective) -> None:
        """Find where the next leads belong, up to the first that needs an evaluation."""
        before = objective.spent
        while self.leads and objective.spent == before:
            lead, best = self.leads[0], self._best
            # Where two peaks have one shape, the first's saves measuring the second's.
            start = Peak(lead.end.x, lead.end.lp, best.scale if best.summit else self.guess)
            promising, afforded = self._promising(start.lp), lead.starts or self._budget > self.cost
            k = (
                self._known(objective, start)
                if lead.end.level and (afforded or promising)
                else None
            )
            # What may be a mode is worth overspending for, but a funnel is full of such.
            if k is None and (afforded or (promising and not self.overspent)):
                steps = MAX_STEPS if promising or not lead.end.level else UNLIKELY_STEPS
                k, self.overspent = self._explore(objective, start, steps), not afforded
            if k is not None:
                self._settle(lead, k)
            self.leads = self.leads[1:]

    def _known(self, objective: Objective, start: Peak) -> int | None:
        """Return the peak that `start` is in, or on the slope of, at the cost of no climb."""
        for k, peak in zip(
            (*range(len(self.peaks)), *self.owners), (*self.peaks, *self.spots), strict=True
        ):
            if peak.holds(start.x[None], start.lp, objective.reach)[0]:
                return k
        k = self._region(objective, start, bends=0)
        return None if k is None or start.lp > self.peaks[k].lp + VALLEY else k

    def _explore(self, objective: Objective, start: Peak, steps: int = MAX_STEPS) -> int:
        """Climb, and return the index of the peak that was reached."""
        peak = climb(objective, start, self.peaks, steps)
        if steps < MAX_STEPS and not peak.summit and peak.log_mass > self._floor:
            peak = climb(objective, peak, self.peaks)
        if peak in self.peaks:
            return self.peaks.index(peak)
        # Two spots on one curved ridge are not two modes.
        matters = self.peaks and peak.log_mass > self._floor
        if (k := self._region(objective, peak, MAX_BENDS if matters else 0)) is None:
            self.peaks += (peak,)
            return len(self.peaks) - 1
        if peak.log_mass > self.peaks[k].log_mass + VALLEY + NOISE_MARGIN * peak.noise:
            self.peaks, peak = (*self.peaks[:k], peak, *self.peaks[k + 1 :]), self.peaks[k]
        self.spots, self.owners = (*self.spots, peak), (*self.owners, k)
        return k

    def _region(self, objective: Objective, start: Peak, bends: int) -> int | None:
        """Return the index of a peak that no valley parts from `start`."""
        owners, places = (*range(len(self.peaks)), *self.owners), (*self.peaks, *self.spots)
        # A low spot may be joined to two peaks, and yet lie in the valley between them.
        gaps = {
            n: place.squares(start.x[None], objective.reach)[0]
            for n, (k, place) in enumerate(zip(owners, places, strict=True))
            if place.lp > min(start.lp, self.peaks[k].lp) - VALLEY
        }
        for rank, n in enumerate(sorted(gaps, key=gaps.__getitem__)[:NEIGHBOURS]):
            if joined(objective, start, places[n], 0 if rank else bends):
                return int(owners[n])
        return None

    def _survey(self) -> Survey:
        major = sorted(self._major or [self._best], key=lambda peak: -peak.log_mass)
        peaks, found = major[:MAX_MODES], [self.peaks[k] for k in self.ends]
        homes = tuple(peaks.index(peak) if peak in peaks else 0 for peak in found)
        moved = any(peak.summit and peak not in major for peak in found)
        return Survey(
            peaks, homes, moved, len(major) > MAX_MODES, self.soundings, self.cost, self.made[0]
        )
