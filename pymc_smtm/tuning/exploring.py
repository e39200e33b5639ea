"""The work between epochs, which asks the density itself: searches, weighing modes, and warps."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.survey import Survey
from pymc_smtm.search.unbounded import runaway_direction
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import modes, moves, patches
from pymc_smtm.tuning.epoch import Mixing
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.searches import FIRST_SCALE, Searches
from pymc_smtm.tuning.sphere import alike, around
from pymc_smtm.tuning.strategy import Positions, Progress, Strategy
from pymc_smtm.tuning.territory import within
from pymc_smtm.tuning.warp.bending import Bending

#: The fence is widened around one transition in this many.
FENCE_STRIDE = 8


@dataclass
class Knowledge:
    """The searches, and the mode under each sphere."""

    searches: Searches
    modes: tuple[Mode, ...]
    #: Whether the modes are to be weighed, and whether the last epoch shunned one.
    unweighed: bool = False
    shunned: bool = False


class Exploring(Strategy):
    """Places spheres and chains by what that work finds. `placed` skips the first search."""

    memory: Knowledge

    def __init__(self, settings: Settings, progress: Progress, shared: bool, placed: bool) -> None:
        super().__init__(settings, progress, shared)
        known = tuple(Mode(log_mass=math.log(weight)) for weight in progress.mixture.affine.weights)
        self.memory = Knowledge(Searches(due=not placed), known)

    @property
    def _leaps(self) -> bool:
        """Whether the spheres make a density to leap from, and the target holds still for it."""
        return self.settings.sphere and not self.shared

    @property
    def _to_bend(self) -> int | None:
        """The first mode whose warp has work due."""
        return next((k for k, mode in enumerate(self.memory.modes) if mode.bending.due), None)

    @property
    def search_due(self) -> bool:
        """Whether `search` must come before the next transition."""
        return self.memory.searches.due or self.memory.unweighed or self._to_bend is not None

    @property
    def activity(self) -> str:
        """What comes next, in words."""
        if self.memory.searches.due or self.memory.unweighed:
            return "climbing"
        return super().activity if self._to_bend is None else "fitting a warp"

    def prepare(self, objective: Objective, positions: Positions, newly_random: bool) -> None:
        """Fence the chains in, follow any that stray, and forget a search that noise misled."""
        self.observe(positions[0][:, None], objective.prior)
        if not self.trusted:
            self._follow_strays(objective, positions)
        if newly_random and self.memory.searches.count:
            self._forget_the_warps()
            self.memory.searches = Searches(due=True)
            self.progress.found &= ~(Found.MODES | Found.MOVED)

    def _follow_strays(self, objective: Objective, points: Positions) -> None:
        """Give up if one of the `points` has strayed along a direction with no bound."""
        if peaks := self.memory.searches.peaks:
            peak = max(peaks, key=lambda peak: peak.log_mass)
            objective.visit(np.vstack([points[0], peak.x]))
            if (direction := runaway_direction(objective, peak, *points)) is not None:
                self._give_up(objective, direction)

    def observe(self, x: Array, prior: LogDensity | None) -> None:
        """Let the fence recede from where the chains have been."""
        if prior:
            priors = prior(x[:, ::-FENCE_STRIDE].reshape(-1, x.shape[2]))
            self.progress.fence = (self.progress.fence or Fence()).widened(priors, x.shape[2])

    def search(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make one round of climbs, of weighing the modes, or of the work on a warp."""
        settings, progress, searches = self.settings, self.progress, self.memory.searches
        if not searches.due:
            if (k := self._to_bend) is None:
                return self._weigh(objective, positions)
            return self._bend(objective, positions, k)
        if searches.current is None:
            guess = progress.mixture.main.affine.scale.times(1 / settings.radius)
            if not (searches.count or progress.elapsed) and settings.scale is None:
                guess = Scale.of(np.full(settings.dim, FIRST_SCALE))
            extra = 0 if self.shared else settings.search
            searches.begin(positions, guess, extra, progress.given and not progress.elapsed)
        assert searches.current
        survey = searches.current.advance(objective)
        return self._conclude(objective, survey) if survey else None

    def abandon(self, objective: Objective, positions: Positions) -> Positions | None:
        """Use the peaks and the warp that there are so far."""
        searches, landing = self.memory.searches, None
        if searches.current and not searches.trial:
            if survey := searches.current.so_far(objective.reached):
                landing = self._conclude(objective, survey)
        elif (k := self._to_bend) is not None:
            bending, sphere = self.memory.modes[k].bending, self.progress.mixture.spheres[k]
            first = bending.top == math.inf
            self._use(k, bending.so_far(self.settings, sphere), first)
        self.observe((landing or positions)[0][:, None], objective.prior)
        return landing

    def _conclude(self, objective: Objective, survey: Survey) -> Positions | None:
        """Place the spheres and the chains on the peaks, if the search calls for that."""
        progress, searches = self.progress, self.memory.searches
        first, placed = not searches.count, searches.placed
        progress.searched = max(progress.searched, survey.searched)
        if not searches.end(survey, self.shared):
            return None
        if survey.soundings.unbounded is not None:
            self._give_up(objective, survey.soundings.unbounded)
            return None
        # It may have found a peak that dwarfs the earlier ones.
        progress.found &= ~(Found.MODES | Found.CROWDED)
        progress.found |= Found.MODES * (len(survey.peaks) > 1 and not self._leaps)
        progress.found |= Found.CROWDED * (survey.crowded and self._leaps)
        if searches.placed is placed:
            return None
        homes = [survey.peaks[k] for k in survey.homes]
        self._place(survey, survey.peaks if self._leaps else homes[:1])
        if not (first and self.settings.step_size):
            progress.log_step = moves.log_fitted_step(self.settings)
        return np.array([home.x for home in homes]), np.array([home.lp for home in homes])

    def _place(self, survey: Survey, peaks: list[Peak]) -> None:
        progress, memory, seen = self.progress, self.memory, survey.soundings
        memory.modes = tuple(
            Mode(
                peak,
                Bending(survey.cost, seen.rough, seen.heavy),
                modes.laplace(peak),
                places=survey.spots[peak],
            )
            for peak in peaks
        )
        memory.unweighed, memory.shunned = len(peaks) > 1, False
        old = progress.mixture.main
        kept = self.settings.placed and not progress.elapsed
        spheres = [around(peak, self.settings, old.reach) for peak in peaks]
        spheres = [old if kept and alike(old, new) else new for new in spheres]
        progress.mixture = Mixture(tuple(spheres), modes.weights_for(memory.modes))
        progress.start_over()
        self._note_the_modes()
        progress.found |= Found.MOVED * survey.moved
        # A far start is no reason to call a black box far out, now that the chains have left it.
        progress.fence, progress.noise_due = progress.fence and Fence(progress.fence.top), True

    def _weigh(self, objective: Objective, positions: Positions) -> Positions:
        """Weigh the modes, drop those that prove negligible, and move any chains out of them."""
        progress, memory, (x, lps) = self.progress, self.memory, map(np.copy, positions)
        mixture, centres = progress.mixture, [self._guess(k).x for k in range(len(memory.modes))]
        objective.visit(np.vstack([x, *centres]))
        kept = modes.weigh(objective, mixture, memory.modes)
        lost = ~kept[mixture.locate(x)[1]]
        best = self._guess(int(modes.shares_of(memory.modes).argmax()))
        x[lost], lps[lost] = best.x, best.lp
        progress.found |= Found.MOVED * (bool(lost.any()) and progress.given)
        memory.modes, memory.unweighed = tuple(compress(memory.modes, kept)), False
        mixture, weights = mixture.only(kept[mixture.modes]), modes.weights_for(memory.modes)
        progress.mixture = patches.reweighted(mixture, weights, mixture.weights)
        self._note_the_modes()
        self.observe(np.array(centres)[kept, None], objective.prior)
        return x, lps

    def tidy_up(self) -> None:
        """Put the modes in the order that any other chain would."""
        mixture, known = self.progress.mixture, self.memory.modes
        if len(known) > 1:
            order = modes.by_place(mixture.affine.spheres, modes.shares_of(known))
            self.progress.mixture = mixture.renumbered(order)
            self.memory.modes = tuple(known[k] for k in order)

    def _note_the_modes(self) -> None:
        notable = 1 - modes.shares_of(self.memory.modes).max() > modes.NOTABLE
        self.progress.found &= ~Found.LEAPING
        self.progress.found |= Found.LEAPING * bool(notable)

    def _guess(self, k: int, at: Positions | None = None) -> Peak:
        """Return the peak that sphere `k` was placed on, or else that sphere around a chain."""
        sphere = self.progress.mixture.spheres[k].affine
        x, lp = (at[0][0], at[1][0]) if at else (sphere.loc, math.nan)
        return self.memory.modes[k].peak or Peak(
            x, lp, sphere.scale.times(1 / self.settings.radius)
        )

    def _bend(self, objective: Objective, positions: Positions, k: int) -> Positions | None:
        """Make one round of the work on the warp of mode `k`. After the last, put it to use."""
        mixture, bending = self.progress.mixture, self.memory.modes[k].bending
        own = within(objective, self.settings, mixture, self.memory.modes, k)
        first = bending.top == math.inf
        warped = bending.advance(own, self.settings, mixture.spheres[k], self._guess(k, positions))
        self._use(k, warped, first)
        if ends := bending.endless:
            bending.endless, points = (), np.array([end.x for end in ends])
            self._follow_strays(objective, (points, np.array([end.lp for end in ends])))
        if len(self.memory.modes) > 1:
            self.memory.unweighed |= bool(warped)
            if warped and first:
                # Where one needs a warp the others often do, though chains seldom stick there.
                for other in (mode.bending for mode in self.memory.modes):
                    other.due |= other.rough and not other.codes
                    other.rough = True
            return None
        return bending.rescued(objective, warped, positions) if warped and first else None

    def _use(self, k: int, warped: Geometry | None, first: bool) -> None:
        progress = self.progress
        progress.mixture = progress.mixture.with_sphere(k, warped) if warped else progress.mixture
        if warped and first:  # What the epochs have shown so far is no guide to this sphere.
            progress.log_step = moves.log_fitted_step(self.settings)
            progress.start_over()

    def _give_up(self, objective: Objective, unbounded: Array) -> None:
        progress = self.progress
        progress.found, progress.settled = progress.found | Found.IMPROPER, True
        progress.direction, progress.mixing = objective.name_direction(unbounded), Mixing()
        self._forget_the_warps()

    def _forget_the_warps(self) -> None:
        self.progress.mixture = self.progress.mixture.affine
        self.memory.modes = tuple(replace(mode, bending=Bending()) for mode in self.memory.modes)
