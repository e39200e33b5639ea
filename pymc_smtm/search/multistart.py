"""Finding the modes: from the chains' own starts, and from extra ones while new modes turn up.

Cheap L-BFGS shows where many starts lead, side by side. A test for a valley tells whether such an
end is on the slope of a known peak. Newton's method measures the others, the highest first.
"""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from itertools import pairwise

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.effort import WAVE, Effort, plain_budget
from pymc_smtm.search.improper import unbounded_direction
from pymc_smtm.search.label_switching import swapped_starts
from pymc_smtm.search.lbfgs import End, lbfgs
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.outskirts import far_starts
from pymc_smtm.search.peaks import Landscape
from pymc_smtm.search.profiles import profile_maxima, wavy_axes
from pymc_smtm.search.starts import extra_starts, scattered, spread_of
from pymc_smtm.search.valleys import VALLEY, dips
from pymc_smtm.settings import Array

#: The most modes that get a sphere. Each one adds to the cost of every transition.
MAX_MODES = 64
#: The first guess at every scale. Not a round number, so probes do not land exactly on walls.
FIRST_SCALE = math.exp(-1)
#: A start needs no search of its own within a standard deviation of the first, or within this share
#: of that one's way to its peak, as the starts in a small ball are.
NEAR_SHARE = 0.02
#: A random density allows no L-BFGS, so a wave has only this many starts, all for Newton's method.
RANDOM_WAVE = 4
#: Before any peak is known, its width is taken to be this share of the starts' spread.
NARROWING = 0.01
#: Starts that are prior draws all go at once, which saves batches, if a step of theirs takes at
#: most so many evaluations. Else the others wait for the first one's peak, and stop sooner.
SIDE_BY_SIDE = 44
#: The share of starts that ended where no other did estimates the share of basins that are unseen
#: (Good 1953). The density is rugged above this, if it is at least the second number of starts.
#: As many ends at different spots of the known peaks show that it is uneven.
RUGGED, LEAST_LONE = 0.5, 5
#: Profiles and tempering cost too much past this many values.
MAX_DIM = 30
#: In up to this many values, the ends of the starts trace a ridge well enough.
TRACED = 4
#: Points that show the range of the prior.
SCATTERED = 1024


class Phase(StrEnum):
    """A source of starts, in their order. Its leads are all followed before the next."""

    FIRST = auto()
    OWN = auto()
    #: This one gives no starts, but looks for a direction with no bound.
    BOUNDS = auto()
    RAYS = auto()
    #: Nor does this one, which looks for signs of a period.
    AXES = auto()
    WAVES = auto()
    SWAPS = auto()


@dataclass(frozen=True)
class Lead:
    """A place that Newton's method is to start from, and the `chains` whose starts led there.

    One that may be `wide` is followed however low it is.
    """

    start: Peak
    chains: tuple[int, ...] = ()
    wide: bool = False


@dataclass
class Search:
    """A search from `starts`, and from as many extra ones as `effort` allows.

    It can stop after any round. Its arrays are replaced, never changed.

    Attributes
    ----------
    chosen : bool
        Whether the user chose the starts, so that each is followed to its peak whatever that costs.
    homes : tuple of int
        For each start, the index of its peak, or -1 if that is not known.
    apart : bool
        Whether the starts lie apart, and not in a small ball.
    arrivals, strays : tuple
        Where each start has ended: the index of a known peak, or a low place beyond a valley.
    unmeasured : tuple of Peak
        Leads that were high enough, but that Newton's method could not afford.
    profiled : bool
        Whether the profiles have given their starts, as they do once the density proves uneven.
    spread : ndarray or None
        That of each value over the latest extra starts.
    cost : int
        The evaluations that Newton's method took for the first peak.
    unbounded : ndarray or None
        A direction along which the density does not fall. All else is then meaningless.
    """

    starts: Array
    lps: Array
    guess: Scale
    effort: Effort
    chosen: bool = False
    phases: tuple[str, ...] = tuple(Phase)
    known: Landscape = field(default_factory=Landscape)
    leads: tuple[Lead, ...] = ()
    homes: tuple[int, ...] = ()
    apart: bool = False
    arrivals: tuple[int, ...] = ()
    strays: tuple[Peak, ...] = ()
    unmeasured: tuple[Peak, ...] = ()
    profiled: bool = False
    spread: Array | None = None
    cost: int = 0
    unbounded: Array | None = None

    @property
    def finished(self) -> bool:
        """Whether there is no round left to make."""
        return not (self.leads or self.phases) or len(self.known.modes) > MAX_MODES

    def advance(self, objective: Objective) -> None:
        """Make one round of calls, if any is left."""
        if self.finished:
            return
        objective.visit(np.vstack([self.starts, *(peak.x for peak in self.known.peaks)]))
        if self.leads:
            self._follow(objective)
            return
        again = False
        match self.phases[0]:
            case Phase.FIRST:
                self._first(objective)
            case Phase.OWN:
                self._own(objective)
            case Phase.BOUNDS:
                self.unbounded = unbounded_direction(objective, self.known.best, self.starts[0])
            case Phase.RAYS if objective.prior and objective.allow_dense and self._wave[0]:
                self.take(objective, far_starts(objective, self.known.best))
            case Phase.AXES if self._open and not (self.effort.uneven or objective.random):
                wavy = wavy_axes(objective, self.known.best, self.scattered(objective))
                self.effort.uneven = bool(wavy)
            case Phase.WAVES if self._open and self.effort.uneven and not self.profiled:
                self.take(
                    objective,
                    profile_maxima(objective, self.known.best, self.scattered(objective), WAVE),
                )
                again = self.profiled = True
            case Phase.WAVES:
                again = self._extra(objective)
            case Phase.SWAPS if self._open and self.spread is not None:
                self._swap(objective, self.spread)
        self.phases = self.phases[not again :] if self.unbounded is None else ()

    def rugged(self, objective: Objective) -> bool:
        """Tell whether there are far more places to end than the starts can meet."""
        if self.leads or not self._open:
            return False
        if self.ridged:
            return True
        x, lps = np.array([p.x for p in self.strays]), np.array([p.lp for p in self.strays])
        firsts = [stray.holds(x, lps, objective.reach).argmax() for stray in self.strays]
        lone = [self.strays[k] for k, count in Counter(firsts).items() if count == 1]
        # While they meet new modes, the starts go on in any case.
        reached = (self.known.peaks[k] for k, count in Counter(self.arrivals).items() if count == 1)
        lone += [peak for peak in reached if peak not in self.known.modes]
        enough = max(LEAST_LONE, RUGGED * (len(self.strays) + len(self.arrivals)))
        if len(lone) < enough or not self.effort.uneven:
            return False
        valleys = [dip.valley for dip in dips(objective, list(pairwise(lone[-LEAST_LONE:])))]
        return all(valleys)

    @property
    def ridged(self) -> bool:
        """Whether many starts have ended apart and high, as all over a shell."""
        return len(self.unmeasured) >= LEAST_LONE and len(self.guess.diag) > TRACED

    def scattered(self, objective: Objective) -> Array:
        """Return rows that show where modes may be. They cost no evaluation."""
        return scattered(objective, SCATTERED, self.known.best, self._origins)

    def take(self, objective: Objective, starts: Points, budget: float = math.inf) -> None:
        """See where `starts` from any source lead, for about a `budget` of evaluations."""
        best = self.known.best
        spread = np.abs(np.vstack([starts[0] - best.x, best.widths])).max(axis=0)
        self._sort_out(objective, self._lbfgs(objective, starts, spread, budget))

    def look_at(self, x: Array, lp: float) -> None:
        """Take the search up again at a point that is higher than the peaks would have it."""
        self.leads, self.effort.futile_evals = (Lead(Peak(x, lp, self._shape)),), 0
        self.phases = (Phase.BOUNDS, Phase.SWAPS)

    def cut_short(self, reached: Peak | None) -> None:
        """End the search, though Newton's method can go no further than `reached`."""
        # An unfinished path may be on its way to a known peak, unless it dwarfs them all.
        if reached and (known := Landscape((*self.known.peaks, reached))).modes == [reached]:
            self.known = replace(self.known, peaks=known.peaks)
        self.leads = self.phases = ()

    @property
    def _origins(self) -> Array:
        return self.starts if self.apart else self.starts[:1]

    @property
    def _open(self) -> bool:
        """Whether the dearer sources of starts may be used."""
        return self.effort.asked != 0 and len(self.guess.diag) <= MAX_DIM

    @property
    def _wave(self) -> tuple[int, int]:
        return self.effort.wave(self.known)

    @property
    def _shape(self) -> Scale:
        """A guess at a new peak's. Where two have one shape, this saves measuring the second's."""
        return self.known.best.scale if self.known.best.summit else self.guess

    def _first(self, objective: Objective) -> None:
        """Find a peak from the highest start, and see which others need no search of their own."""
        first, spread = int(self.lps.argmax()), spread_of(self.starts)
        start, ends = Peak(self.starts[first], float(self.lps[first]), self.guess), dict[int, End]()
        if objective.prior_draws and spread.all():
            # Prior draws are far out, where Newton's steps are no better and much dearer.
            together = self.starts.size + len(self.lps) <= SIDE_BY_SIDE
            rows = [*range(len(self.lps))] if together else [first]
            points = self.starts[rows], self.lps[rows]
            ends = dict(
                zip(rows, lbfgs(objective, points, NARROWING * spread, spread), strict=True)
            )
            best = ends.pop(first := max(ends, key=lambda c: ends[c].lp))
            objective.reached = start = Peak(best.x, best.lp, self.guess)
        before = objective.spent
        self.known.explore(objective, start)
        peak = self.known.best
        self.cost, self.arrivals = objective.spent - before, (0,)
        gaps = np.linalg.norm(peak.scale.solve(self.starts - self.starts[first]), axis=1)
        near = gaps <= max(1.0, NEAR_SHARE * peak.distance(self.starts[first]))
        self.homes, self.apart = tuple(np.where(near, 0, -1).tolist()), not near.all()
        if ends := {c: end for c, end in ends.items() if not near[c]}:
            self._sort_out(objective, list(ends.values()), [(c,) for c in ends])
            self.phases = tuple(phase for phase in self.phases if phase != Phase.OWN)

    def _own(self, objective: Objective) -> None:
        twins: dict[bytes, tuple[int, ...]] = {}
        for c in (c for c, k in enumerate(self.homes) if k < 0):
            key = self.starts[c].tobytes()
            twins[key] = (*twins.get(key, ()), c)
        groups, best = list(twins.values()), self.known.best
        rows = [group[0] for group in groups]
        spread = np.fmax(spread_of(np.vstack([self.starts, best.x])), best.widths)
        ends = self._lbfgs(objective, (self.starts[rows], self.lps[rows]), spread)
        self._sort_out(objective, ends, groups)

    def _extra(self, objective: Objective) -> bool:
        """Make a wave of extra starts if any is due, and tell whether it was."""
        (count, candidates), before = self._wave, objective.spent
        if count := min(count, RANDOM_WAVE) if objective.random else count:
            budget, peaks = self.effort.budget(self.known), self.known.peaks
            starts, spread = extra_starts(objective, count, candidates, peaks, self._origins)
            screening, self.spread = objective.spent - before, spread
            self._sort_out(objective, self._lbfgs(objective, starts, spread, budget - screening))
            self.effort.add(count, objective.spent - before - screening, screening)
        return count > 0

    def _swap(self, objective: Objective, spread: Array) -> None:
        """Look for the best peak under other labels. A new mode sets the waves going again."""
        starts = swapped_starts(objective, self.known.best, spread)
        if len(starts[0]):
            self.take(objective, starts)
        if self.leads:
            self.effort.futile_evals = 0
            self.phases += (Phase.WAVES,)

    def _lbfgs(
        self, objective: Objective, starts: Points, spread: Array, budget: float = math.inf
    ) -> list[End]:
        places = [place for _, place in self.known.places]
        return lbfgs(objective, starts, self.known.best.widths, spread, places, budget=budget)

    def _sort_out(
        self, objective: Objective, ends: list[End], chains: list[tuple[int, ...]] | None = None
    ) -> None:
        """Note the `ends` that belong to known peaks, and make leads of the rest."""
        known, leads, unknown = self.known, list(self.leads), list[tuple[Lead, bool]]()
        for end, own in zip(ends, chains or [()] * len(ends), strict=True):
            lead = Lead(Peak(end.x, end.lp, self._shape), own)
            if end.home is not None:
                self._arrive(lead, known.places[end.home][0])
            elif end.level or own or objective.random or known.promising(end.lp):
                unknown.append((lead, end.level))
        slopes = known.slopes_of(objective, [lead.start for lead, _ in unknown])
        for (lead, level), k in zip(unknown, slopes, strict=True):
            if k is None:
                low = not known.promising(lead.start.lp)
                self.strays += (replace(lead.start, scale=known.best.scale),) * (low and level)
                # Such an end may be the bulk, if the best peak is a spike or the end of a neck. Or
                # L-BFGS has merely stalled. Newton's method tells, for one of them.
                doubtful = low and known.best.summit and (level or bool(lead.chains))
                news = not self.effort.uneven or (level and len(self.strays) == 1)
                if doubtful and news and not any(other.wide for other in leads):
                    lead = Lead(replace(lead.start, scale=self.guess), lead.chains, wide=True)
                leads.append(lead)
                continue
            self._arrive(lead, k)
            # Far above its peak it may be on a spike. One that still rises is going down a neck.
            if lead.start.lp > known.peaks[k].lp + VALLEY and (level or known.peaks[k].summit):
                leads.append(lead)
        self.leads = tuple(sorted(leads, key=lambda lead: -lead.start.lp))

    def _arrive(self, lead: Lead, k: int) -> None:
        self.homes = tuple(k if c in lead.chains else own for c, own in enumerate(self.homes))
        self.arrivals += (k,)

    def _follow(self, objective: Objective) -> None:
        """Find where the next leads belong, up to the first that needs an evaluation."""
        known, effort, before = self.known, self.effort, objective.spent
        while self.leads and objective.spent == before:
            lead = self.leads[0]
            start, promising = lead.start, objective.random or known.promising(lead.start.lp)
            patient = effort.futile_evals < plain_budget(len(start.x))
            holders = (
                k for k, p in known.places if p.holds(start.x[None], start.lp, objective.reach)
            )
            if (k := next(holders, None)) is not None:
                self._arrive(lead, k)
            # The user, too, may have put a chain in a mode that is low but very wide.
            elif (promising and patient) or lead.wide or (self.chosen and lead.chains):
                count, places, height = len(known.peaks), len(known.places), known.best.lp
                k = known.explore(objective, start)
                self._arrive(lead, k)
                effort.futile_evals += objective.spent - before
                effort.uneven |= k == count and known.peaks[k].summit
                effort.uneven |= lead.wide and len(known.places) > places
                effort.uneven |= len(known.spots) >= LEAST_LONE
                # A saddle, as between a mixture's modes, has given way to one of the peaks by it.
                risen = k < count and known.best.summit and known.best.lp > height + VALLEY
                effort.uneven |= risen
                if risen or (k == count and known.peaks[k] in known.modes):
                    effort.renew()
            elif promising:
                self.unmeasured += (start,)
            self.leads = self.leads[1:]
