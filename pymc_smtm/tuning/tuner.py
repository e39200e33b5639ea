"""The tuning of a pool of chains. One chain is a pool of one.

Where the sphere is fitted, a search first finds the bulk and a Gaussian guess at it. In every
mode, epochs of growing length follow. After each the sphere is refitted and the mixing measured,
until that has settled.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.curvature import LogDensity
from pymc_smtm.search.survey import Search, Survey
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.schedule import draw_length, epoch_length
from pymc_smtm.tuning.sphere import MIN_ESS, add_moments, paper_sphere, refit

#: The most transitions in a recorded draw. It gets one autocorrelation time, which makes it
#: worth about three quarters of an independent draw.
MAX_THIN = 1000
#: A rough density has sticky places that tuning seldom meets, so its time is multiplied by this.
ROUGH_MARGIN = 2.0
#: Up to this size "auto" may use a dense matrix, which takes about d^2 evaluations to measure.
AUTO_DENSE = 400
#: Effective draws of the slowest value in an epoch. With the first, what was tuned can be
#: trusted. Tuning ends at the second on a smooth density, and at the third on a rough one.
TRUSTED_ESS, SMOOTH_ESS, ROUGH_ESS = 50.0, 100.0, 300.0
#: A density is also rough if the autocorrelation time is above this: the sphere does not fit.
ROUGH_TIME = 5.0
#: Tuning goes on if a refit changes more than this (see `refit`): the mixing is out of date.
SMALL_CHANGE = 1.0
#: A log density this far above the best known peak shows that the search stopped short.
SURPRISE = 5.0
#: Tuning gives up on chains that do not move after this many transitions, by when the step size
#: has shrunk by twenty orders of magnitude.
HOPELESS = 20_000
#: The first guess at every scale. Not a round number, so probes do not land exactly on walls.
FIRST_SCALE = math.exp(-1)


@dataclass
class Progress:
    """What a tuner knows besides its geometry and its epoch. Arrays are replaced, never changed."""

    log_step: float
    #: Epochs since the last search that was believed, and each chain's transitions in all.
    epochs: int = 0
    elapsed: int = 0
    #: The latest autocorrelation time, and the effective draws that it rests on.
    time: float = 1.0
    ess: float = 0.0
    #: See `Mixing`.
    lp_variance: float = 0.0
    drifting: bool = False
    settled: bool = False
    #: Whether a search is due, and how many were made. Another is due above `ceiling`, and is
    #: believed if it beats `log_mass`.
    search_due: bool = False
    searches: int = 0
    ceiling: float = -math.inf
    log_mass: float = -math.inf
    #: What searches found: see `Survey`.
    moved: bool = False
    rivals: bool = False
    rough: bool = False
    #: For chains in separate regions: how far each one's point and log density are from the best.
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    #: For the paper's tuning: see `add_moments`.
    moments: Array = field(default_factory=lambda: np.zeros(0))


class Tuner:
    """Turns the draws of `chains` chains into a geometry, a step size and a thinning.

    `shared` says that other steps change the target between draws.
    """

    def __init__(self, settings: Settings, reach: Array, chains: int, shared: bool) -> None:
        self.settings, self._chains, self._shared = settings, chains, shared
        dim = settings.dim
        self._radius = math.sqrt(dim) if settings.sphere else 1.0
        self._allow_dense = settings.adapt == "dense" or dim <= AUTO_DENSE
        loc = np.zeros(dim) if settings.loc is None else settings.loc
        scale = np.full(dim, self._radius) if settings.scale is None else settings.scale
        given = settings.loc is not None and settings.scale is not None
        self.progress = Progress(
            moves.log_first_step(settings), search_due=settings.fitted and not given
        )
        self.geometry = Geometry(settings.sphere, loc, Scale.of(scale), settings.tail or 1.0, reach)
        self.epoch = Epoch()

    @property
    def geometry(self) -> Geometry:
        """The sphere that the chains share."""
        return self._geometry

    @geometry.setter
    def geometry(self, geometry: Geometry) -> None:
        self._geometry, offsets = geometry, self.progress.offsets
        #: Each chain's sphere: the shared one, moved to the chain's region if they are apart.
        self.geometries = [replace(geometry, loc=geometry.loc + offset[:-1]) for offset in offsets]
        self.geometries = self.geometries or [geometry] * self._chains

    @property
    def epoch_length(self) -> int:
        """Each chain's transitions in the present epoch."""
        paper = self.settings.adapt == "paper"
        return epoch_length(self.progress.epochs, self.settings.dim, self._chains, paper)

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        settings, time = self.settings, min(self.progress.time, MAX_THIN)
        if settings.thin and not settings.fitted:
            return settings.thin
        if self._shared or not settings.fitted:
            return draw_length(time, hurry=False)
        return min(draw_length(time, hurry=True), self.epoch_length - self.epoch.made)

    @property
    def rough(self) -> bool:
        """Whether the density is far from any that a sphere fits."""
        settings, progress = self.settings, self.progress
        slow = settings.sphere and progress.time > ROUGH_TIME
        return settings.fitted and (progress.rough or slow)

    @property
    def time(self) -> float:
        """The autocorrelation time that is expected after tuning."""
        if not self.progress.elapsed:
            return 1.0
        return moves.time_after_tuning(self.settings, self.progress.time)

    @property
    def thin(self) -> int:
        """Transitions in a recorded draw."""
        time = self.time
        if self.rough and not self._shared:
            time *= ROUGH_MARGIN
        return self.settings.thin or min(max(1, round(time)), MAX_THIN)

    @property
    def trusted(self) -> bool:
        """Whether what was tuned rests on enough draws from the bulk."""
        settings, progress = self.settings, self.progress
        if settings.thin and not settings.fitted:
            return settings.adapt == "none" or not progress.drifting
        return progress.ess >= TRUSTED_ESS and not progress.drifting

    def search(
        self, logp: LogDensity, x: Array, lps: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Look for the bulk from the chains' points; return where they go on from."""
        settings, progress = self.settings, self.progress
        first, guess = not progress.searches, self.geometry.scale.times(1 / self._radius)
        if first and settings.scale is None:
            guess = Scale.of(np.full(settings.dim, FIRST_SCALE))
        search = Search(logp, self.geometry.reach, rng, self._allow_dense)
        survey = search.survey(x, lps, guess, scout=first)
        progress.search_due, progress.searches = False, progress.searches + 1
        # Each false alarm raises the bar, for a funnel is full of them.
        progress.ceiling = max(progress.ceiling, survey.best.lp) + SURPRISE * progress.searches
        if not first and survey.best.log_mass < progress.log_mass + SURPRISE / 2:
            return x, lps
        homes = np.array([[*home.x, home.lp] for home in survey.homes])
        self._believe(survey, homes - [*survey.best.x, survey.best.lp])
        if not (first and settings.step_size):
            progress.log_step = moves.log_fitted_step(settings)
        return homes[:, :-1], homes[:, -1]

    def _believe(self, survey: Survey, offsets: Array) -> None:
        progress, scale = self.progress, survey.best.scale
        if self.settings.adapt != "auto":
            scale = Scale.of(scale.marginal() if self.settings.adapt == "diag" else scale.full())
        tail = self.settings.tail or 1.0
        scale = scale.times(self._radius)
        progress.log_mass, progress.epochs = survey.best.log_mass, 0
        progress.time, progress.ess, progress.drifting = 1.0, 0.0, False
        progress.moved |= survey.moved
        progress.rivals, progress.rough = survey.rivals, survey.rough
        progress.offsets = offsets if offsets.any() else np.zeros(0)
        self.geometry = replace(self.geometry, loc=survey.best.x, scale=scale, tail=tail)

    def observe(self, x: Array, lps: Array, log_step: float) -> bool:
        """Take the next transitions, of shape (chains, rows, d); tell if they end the epoch."""
        progress, draws = self.progress, np.concatenate([x, lps[..., None]], axis=2)
        if progress.offsets.size:
            draws -= progress.offsets[:, None]
        self.epoch.add(draws, self.epoch_length, self._shared and not self.settings.thin)
        if self.settings.adapt == "paper":
            progress.moments = add_moments(progress.moments, x.reshape(-1, x.shape[2]))
        progress.elapsed += x.shape[1]
        progress.log_step = log_step
        if self.epoch.made < self.epoch_length:
            return False
        self._adapt()
        progress.epochs, self.epoch = progress.epochs + 1, Epoch()
        return True

    def finish(self) -> None:
        """End tuning, wherever it has got to."""
        settings, progress = self.settings, self.progress
        # A part of an epoch is the better guide once it is about as long as the last whole one.
        if self.epoch.made > (self.epoch_length / 3 if progress.epochs else 0):
            self._measure()
        self.epoch = Epoch()
        if settings.adapt != "none" and (progress.elapsed or not settings.step_size):
            progress.log_step = moves.log_step_after_tuning(settings, progress.log_step)

    def _measure(self) -> Mixing | None:
        progress, mixing = self.progress, self.epoch.mixing()
        progress.time, progress.ess, progress.drifting = 1.0, 0.0, False
        if mixing:
            progress.time, progress.ess = mixing.time, mixing.ess
            progress.lp_variance = mixing.lp_variance
            progress.drifting = mixing.drifting and mixing.ess < TRUSTED_ESS
        return mixing

    def _adapt(self) -> None:
        settings, progress = self.settings, self.progress
        mixing, change = self._measure(), 0.0
        if settings.adapt == "paper" and settings.sphere:
            self.geometry = paper_sphere(self.geometry, progress.moments)
        elif settings.fitted:
            window, ess = self.epoch.window(), mixing.typical_ess if mixing else 0
            if mixing:
                rotate, fit_tail = settings.adapt != "diag", settings.sphere and not settings.tail
                self.geometry, change = refit(
                    self.geometry, window[..., :-1], ess, rotate, self._allow_dense, fit_tail
                )
            if not progress.searches:  # The user's sphere has had its chance.
                progress.search_due = progress.ess < MIN_ESS or progress.drifting
            elif (highest := float(window[..., -1].max())) > progress.ceiling:
                progress.search_due, progress.ceiling = True, highest
        # Beside other steps the target may yet change, and the paper's tuning never ends.
        if self._shared or settings.adapt == "paper" or (settings.thin and not settings.fitted):
            return
        hurried = settings.fitted and settings.sphere and not self.rough
        enough = SMOOTH_ESS if hurried else ROUGH_ESS
        settled = progress.ess >= enough and change < SMALL_CHANGE and not progress.search_due
        progress.settled = settled or (not mixing and self.epoch.made > HOPELESS / 2)
