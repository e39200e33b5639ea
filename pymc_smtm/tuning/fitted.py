"""Fitting the whole sphere (``adapt="auto"``, ``"dense"`` and ``"diag"``).

A search first finds the bulk and a Gaussian guess at it. After each epoch the spheres are refitted
to its draws, until that has settled.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import Move
from pymc_smtm.search.climb import NOISE_MARGIN, Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.survey import Search, Survey
from pymc_smtm.search.unbounded import runaway_direction
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.noise import Noise
from pymc_smtm.tuning.sphere import MIN_ESS, refit
from pymc_smtm.tuning.strategy import SETTLED_ESS, Positions, Progress, Strategy
from pymc_smtm.tuning.warp.bending import Bending, pays
from pymc_smtm.tuning.warp.relations import relations_of

#: On a smooth density, this many effective draws of the slowest value in an epoch are enough.
SMOOTH_ESS = 100.0
#: A density is also rough if the autocorrelation time is above this: the sphere does not fit.
ROUGH_TIME = 5.0
#: A rough density has sticky places that tuning seldom meets, so its time is multiplied by this.
ROUGH_MARGIN = 2.0
#: Tuning goes on if a refit changes more than this (see `refit`): the mixing is out of date.
SMALL_CHANGE = 1.0
#: A log density this far above the best known peak shows that the search stopped short.
SURPRISE = 5.0
#: The first guess at every scale. Not a round number, so probes do not land exactly on walls.
FIRST_SCALE = math.exp(-1)
#: Where no other step waits for it, a tuning draw is this long or ends its epoch.
HURRIED_DRAW = 250
#: The fence is widened around one transition in this many.
FENCE_STRIDE = 8
#: The log density of a log-concave target has a variance of at most d (Fradelizi, Madiman and
#: Wang 2016). This many times that, with a time this long, is not a heavy tail but a funnel.
FUNNEL_VARIANCE, FUNNEL_TIME = 2.0, 20.0


@dataclass
class Searches:
    """Whether a search is due, the one under way, and what those that have ended found."""

    due: bool
    current: Search | None = None
    count: int = 0
    #: Another is due above this log density.
    ceiling: float = -math.inf
    #: All the peaks that are known, and the log masses of those that the spheres were placed on.
    peaks: tuple[Peak, ...] = ()
    placed: tuple[float, ...] = ()
    #: Whether the search under way is from one chain, to see if one from all is called for.
    trial: bool = False
    bending: Bending = field(default_factory=Bending)


class Fitted(Strategy):
    """Adds leaps and short steps to the paper's transition. `placed` skips the first search."""

    memory: Searches

    def __init__(self, settings: Settings, progress: Progress, shared: bool, placed: bool) -> None:
        super().__init__(settings, progress, shared)
        self.memory = Searches(due=not placed)

    @property
    def _rough(self) -> bool:
        """Whether the density is far from any that a sphere fits."""
        # Noise alone slows chains, by about the square of the acceptance rate that it allows.
        time = self.progress.mixing.time * (self.progress.noise or Noise()).acceptance ** 2
        bending = self.memory.bending
        known = bending.loose if self.progress.spheres[0].warp else bending.rough
        return known or (self.settings.sphere and time > ROUGH_TIME)

    @property
    def _noise(self) -> float:
        return (self.progress.noise or Noise()).deviation

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        if self.shared:
            return super().draw_length
        left = self.epoch_length - self.progress.epoch.made
        return min(max(HURRIED_DRAW, super().draw_length), left)

    @property
    def search_due(self) -> bool:
        """Whether `search` must come before the next transition."""
        return self.memory.due or self.memory.bending.due

    @property
    def activity(self) -> str:
        """What comes next, in words."""
        if self.memory.due:
            return "climbing"
        return "fitting a warp" if self.memory.bending.due else super().activity

    def prepare(self, objective: Objective, positions: Positions, newly_random: bool) -> None:
        """Fence the chains in, follow any that stray, and forget a search that noise misled."""
        self.observe(positions[0][:, None], objective.prior)
        if not self.trusted:
            self._follow_strays(objective, positions)
        if newly_random and self.memory.count:
            self._forget_the_warp()
            self.memory = Searches(due=True)
            self.progress.found &= ~(Found.MODES | Found.MOVED)

    def _follow_strays(self, objective: Objective, points: Positions) -> None:
        """Give up if one of the `points` has strayed along a direction with no bound."""
        if self.memory.peaks:
            peak = max(self.memory.peaks, key=lambda peak: peak.log_mass)
            objective.visit(np.vstack([points[0], peak.x]))
            if (direction := runaway_direction(objective, peak, *points)) is not None:
                self._give_up(objective, direction)

    def observe(self, x: Array, prior: LogDensity | None) -> None:
        """Let the fence recede from where the chains have been."""
        if prior:
            priors = prior(x[:, ::-FENCE_STRIDE].reshape(-1, x.shape[2]))
            self.progress.fence = (self.progress.fence or Fence()).widened(priors, x.shape[2])

    def search(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make one climb. After the last, place the spheres and the chains on the peaks."""
        settings, progress, memory = self.settings, self.progress, self.memory
        if not memory.due:
            return self._bend(objective, positions)
        first = not memory.count
        if memory.current is None:
            guess = progress.spheres[0].affine.scale.times(1 / settings.radius)
            if first and settings.scale is None and not progress.elapsed:
                guess = Scale.of(np.full(settings.dim, FIRST_SCALE))
            # Most later alarms are false, and the highest chain alone can tell.
            memory.trial = not (first or memory.trial or self.shared) and len(positions[0]) > 1
            chosen = positions[1].argmax(keepdims=True) if memory.trial else slice(None)
            starts = positions[0][chosen], positions[1][chosen]
            memory.current = Search(*starts, guess, scout=first, peaks=memory.peaks)
        if (survey := memory.current.advance(objective)) is None:
            return None
        return self._conclude(objective, survey, memory.current.peaks)

    def abandon(self, objective: Objective, positions: Positions) -> Positions | None:
        """Use the peaks and the warp that there are so far."""
        memory, landing = self.memory, None
        if (search := memory.current) and not memory.trial:
            if survey := search.so_far(objective.reached):
                landing = self._conclude(objective, survey, search.peaks)
        elif memory.bending.due:
            first = memory.bending.top == math.inf
            self._use(memory.bending.so_far(self.settings, self.progress.spheres[0]), first)
        self.observe((landing or positions)[0][:, None], objective.prior)
        return landing

    def _conclude(
        self, objective: Objective, survey: Survey, peaks: tuple[Peak, ...]
    ) -> Positions | None:
        settings, progress, memory = self.settings, self.progress, self.memory
        first = not memory.count
        # Other steps will move the peaks, so then none is remembered.
        memory.peaks, memory.current = () if self.shared else peaks, None
        if memory.trial and self._is_news(survey):
            return None
        memory.trial = False
        memory.due, memory.count = False, memory.count + 1
        if survey.unbounded is not None:
            self._give_up(objective, survey.unbounded)
            return None
        if not first:  # It may have found a peak that dwarfs the earlier ones.
            progress.found &= ~Found.MODES
        progress.found |= Found.MODES * survey.rivals
        # Each false alarm raises the bar, for a funnel is full of them.
        highest = max(peak.lp for peak in survey.peaks)
        memory.ceiling = max(memory.ceiling, highest) + SURPRISE * memory.count
        if not (first or self._is_news(survey)):
            return None
        self._place(survey)
        if not (first and settings.step_size):
            progress.log_step = moves.log_fitted_step(settings)
        homes = [survey.peaks[k] for k in survey.homes]
        return np.array([home.x for home in homes]), np.array([home.lp for home in homes])

    def _guess(self, x: Array, lp: float) -> Peak:
        """Return the peak that the one sphere was placed on, or else that sphere around `x`."""
        memory, scale = self.memory, self.progress.spheres[0].scale
        placed = (peak for peak in memory.peaks if peak.log_mass in memory.placed)
        return next(placed, None) or Peak(x, lp, scale.times(1 / self.settings.radius))

    def _bend(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make one round of the work on a warp. After the last, put it to use."""
        settings, progress, bending = self.settings, self.progress, self.memory.bending
        guess, first = self._guess(positions[0][0], positions[1][0]), bending.top == math.inf
        self._use(warped := bending.advance(objective, settings, progress.spheres[0], guess), first)
        if ends := bending.endless:
            bending.endless, points = (), np.array([end.x for end in ends])
            self._follow_strays(objective, (points, np.array([end.lp for end in ends])))
        return bending.rescued(objective, warped, positions) if warped and first else None

    def _use(self, warped: Geometry | None, first: bool) -> None:
        progress = self.progress
        progress.spheres = (warped,) if warped else progress.spheres
        if warped and first:  # What the epochs have shown so far is no guide to this sphere.
            progress.log_step = moves.log_fitted_step(self.settings)
            progress.epochs, progress.epoch, progress.mixing = 0, Epoch(), Mixing()

    def _is_news(self, survey: Survey) -> bool:
        """Tell whether a later search is reason to place the spheres again."""
        if self.shared:
            return survey.peaks[0].log_mass > self.memory.placed[0] + SURPRISE / 2
        return any(peak.log_mass not in self.memory.placed for peak in survey.peaks)

    def _give_up(self, objective: Objective, unbounded: Array) -> None:
        progress = self.progress
        progress.found, progress.settled = progress.found | Found.IMPROPER, True
        progress.direction, progress.mixing = objective.name_direction(unbounded), Mixing()
        self._forget_the_warp()

    def _forget_the_warp(self) -> None:
        self.progress.spheres = tuple(sphere.affine for sphere in self.progress.spheres)
        self.memory.bending = Bending()

    def _place(self, survey: Survey) -> None:
        progress, memory = self.progress, self.memory
        memory.placed = tuple(peak.log_mass for peak in survey.peaks)
        memory.bending = Bending(survey.cost, survey.rough, survey.heavy)
        progress.spheres, progress.homes = tuple(map(self._around, survey.peaks)), survey.homes
        progress.weights = softmax(memory.placed)
        progress.epochs, progress.epoch, progress.mixing = 0, Epoch(), Mixing()
        progress.found |= Found.MOVED * (survey.moved and len(survey.homes) > 1)
        # A far start is no reason to call a black box far out, now that the chains have left it.
        progress.fence, progress.noise_due = progress.fence and Fence(progress.fence.top), True

    def _around(self, peak: Peak) -> Geometry:
        settings, scale = self.settings, peak.scale
        if settings.adapt != "auto":
            scale = Scale.of(scale.marginal() if settings.adapt == "diag" else scale.full())
        scale, tail = scale.times(settings.radius), settings.tail or 1.0
        return replace(self.progress.spheres[0].affine, loc=peak.x, scale=scale, tail=tail)

    def refit(self, mixings: list[Mixing]) -> bool:
        """Refit each sphere to its own chains' draws, and decide whether to search again."""
        settings, progress, memory = self.settings, self.progress, self.memory
        fits = [self._refit(k, mixing) for k, mixing in enumerate(mixings)]
        progress.spheres, mixing = tuple(fit[0] for fit in fits), progress.mixing
        change, highest = max(fit[1] for fit in fits), max(fit[2] for fit in fits)
        # Chains hold the noise's high values.
        highest -= self._noise * (self._noise + NOISE_MARGIN)
        if not memory.count:  # The sphere that was given has had its chance.
            memory.due = mixing.ess < MIN_ESS or mixing.drifting
        elif progress.spheres[0].warp:
            if highest > memory.bending.top + SURPRISE * memory.count:
                memory.due, memory.bending.top = True, highest
        elif highest > memory.ceiling:
            memory.due, memory.ceiling = True, highest
        enough = SMOOTH_ESS if settings.sphere and not self._rough else SETTLED_ESS
        # A warp needs one region, and a density that stays as it is.
        steady = len(fits) == 1 and not (self.shared or progress.noise)
        # Once the next epoch would end tuning, it is too late to gain by a better warp.
        if steady and not (memory.bending.codes and mixing.ess > enough / 2):
            guess = self._guess(progress.spheres[0].loc, math.nan)
            progress.spheres = (memory.bending.consider(settings, progress, guess),)
        done = mixing.ess >= enough and change < SMALL_CHANGE and not self.search_due
        return done or self.hopeless

    def _refit(self, k: int, mixing: Mixing) -> tuple[Geometry, float, float]:
        """Return sphere `k` refitted, the size of the change, and its chains' highest density."""
        settings, sphere = self.settings, self.progress.spheres[k]
        chosen, epoch = np.equal(self.progress.homes, k), self.progress.epoch
        window = epoch.window(chosen, sphere)
        if not mixing.ess:
            return sphere, 0.0, float(window[..., -1].max())
        options = (
            mixing.typical_ess,
            settings.adapt != "diag",
            settings.allow_dense,
            settings.fits_tail,
        )
        if sphere.outline:
            x = epoch.window(chosen, sphere.outline)[..., :-1]
            outline = refit(sphere.outline, x, *options)[0]
            if not pays(sphere, x.reshape(-1, settings.dim)):
                return outline, math.inf, -math.inf
            sphere = replace(sphere, outline=outline)
        return *refit(sphere, window[..., :-1], *options), float(window[..., -1].max())

    def move(self, tries: int, weight: int) -> Move:
        """Return the transition with `tries` tries."""
        return moves.fitted_move(self.settings, tries, weight)

    def thin(self, time: float) -> int:
        """Return the transitions in a recorded draw, given their autocorrelation `time`."""
        return super().thin(time * ROUGH_MARGIN if self._rough and not self.shared else time)

    def concluded(self, findings: Findings) -> Findings:
        """Add word of a sphere that nothing has fitted, of funnels, and of a warp."""
        progress, bending = self.progress, self.memory.bending
        mixing, warp, found = progress.mixing, progress.spheres[0].warp, findings.found
        found |= Found.UNFITTED * (not progress.elapsed and self.settings.scale is None)
        wide = mixing.lp_variance > FUNNEL_VARIANCE * (self.settings.dim + self._noise**2)
        found |= Found.FUNNEL * (wide and mixing.time > FUNNEL_TIME) | Found.WARPED * bool(warp)
        relations = relations_of(warp, bending.codes) if warp else ()
        return replace(findings, found=found, necks=bending.necks, relations=relations)
