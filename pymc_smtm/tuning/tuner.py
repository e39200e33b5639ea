"""The tuning of a pool of chains. One chain is a pool of one."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.curvature import LogDensity
from pymc_smtm.tuning.mixing import autocorrelation_times
from pymc_smtm.tuning.schedule import epoch_length
from pymc_smtm.tuning.search import Search
from pymc_smtm.tuning.sphere import refit

#: The most transitions in a recorded draw, and the share of the autocorrelation time that a
#: draw gets. At 1, a draw is worth about three quarters of an independent one.
MAX_THIN, THIN_SHARE = 1000, 1.0
#: Up to this size "auto" may use a dense matrix, which takes about d^2 evaluations to measure.
AUTO_DENSE = 400
#: A tuning draw makes this many transitions, or this many autocorrelation times if that is more.
DRAW_TRANSITIONS, DRAW_TIMES = 250, 2.0
#: The same least number where tuning goes on to the end, or beside other steps.
SHORT_DRAW_TRANSITIONS = 10
#: Beside other steps, an epoch must span this many of their moves before it can end tuning.
MIN_SWEEPS = 100
#: Effective draws of the slowest value in an epoch. With the first, a thinning can be trusted.
#: Tuning ends at the second if the chains mix fast, and at the third in any case.
TRUSTED_ESS, FAST_ESS, FULL_ESS = 30.0, 100.0, 500.0
#: Mixing is fast below this autocorrelation time: a better fit could not repay its cost.
FAST_TIME = 8.0
#: A refit that changes less than this (see `refit`) leaves the measured mixing valid.
SMALL_CHANGE = 1.0
#: An epoch keeps at most this many rows and numbers, which bounds memory and time.
MAX_ROWS, MAX_NUMBERS = 4000, 2_000_000
#: A log density this far above the best known peak shows that the search stopped short.
SURPRISE = 5.0
#: The first guess at every scale. Not a round number, so probes do not land exactly on walls.
FIRST_SCALE = math.exp(-1)
DEBUG = False


@dataclass
class Progress:
    """All that a tuner knows besides its geometry. Arrays are replaced, never changed."""

    log_step: float
    #: The epoch's index, and each chain's transitions and tuning draws in it.
    epoch: int = 0
    made: int = 0
    sweeps: int = 0
    #: Each chain's transitions in all epochs.
    elapsed: int = 0
    #: The epoch's thinned draws, with the log density as a last column.
    window: list[Array] = field(default_factory=list)
    #: Sums that are kept over every transition; `Tuner.observe` says which.
    sums: Array = field(default_factory=lambda: np.zeros(0))
    #: The latest autocorrelation time, and the effective draws that it rests on.
    time: float = 1.0
    ess: float = 0.0
    #: A search is due, and how many were made. It is made again above `ceiling`, and is then
    #: believed if it beats `log_mass`.
    search_due: bool = False
    searches: int = 0
    ceiling: float = -math.inf
    log_mass: float = -math.inf
    drifting: bool = False
    settled: bool = False
    #: What searches found: see `Survey`; and whether chains were left in different regions.
    moved: bool = False
    rivals: bool = False
    apart: bool = False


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
        self.geometry = Geometry(settings.sphere, loc, Scale.of(scale), settings.tail or 1.0, reach)
        step = settings.step_size
        tries = settings.tries if settings.adapt == "none" else settings.tune_tries
        self.progress = Progress(
            math.log(step) if step else moves.log_default_step(settings, tries)
        )
        self.progress.search_due = settings.fitted and (
            settings.loc is None or settings.scale is None
        )

    @property
    def epoch_length(self) -> int:
        """Each chain's transitions in the present epoch."""
        paper = self.settings.adapt == "paper"
        return epoch_length(self.progress.epoch, self.settings.dim, self._chains, paper)

    @property
    def thin(self) -> int:
        """Transitions in a recorded draw."""
        return self.settings.thin or min(self.wanted_thin, MAX_THIN)

    @property
    def wanted_thin(self) -> int:
        """The thinning that the measured mixing asks for, whatever the cap."""
        settings, time = self.settings, self.progress.time
        if settings.tune_tries != settings.tries and self.progress.elapsed:
            tuning, sampling = (
                moves.optimum(settings, n) for n in (settings.tune_tries, settings.tries)
            )
            time *= tuning.esjd / sampling.esjd
        return max(1, round(THIN_SHARE * time))

    def draw_length(self) -> int:
        """Return the transitions in the next tuning draw."""
        settings, progress = self.settings, self.progress
        if settings.thin and not settings.fitted:
            return settings.thin
        alone = settings.fitted and not self._shared
        least = DRAW_TRANSITIONS if alone else SHORT_DRAW_TRANSITIONS
        length = max(least, math.ceil(DRAW_TIMES * min(progress.time, MAX_THIN)))
        return min(length, self.epoch_length - progress.made) if alone else length

    def search(
        self, logp: LogDensity, x: Array, lps: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Look for the bulk from the chains' points; return where they go on from."""
        settings, progress, geometry = self.settings, self.progress, self.geometry
        first = progress.searches == 0
        guess = geometry.scale.times(1 / self._radius)
        if first and settings.scale is None:
            guess = Scale.of(np.full(settings.dim, FIRST_SCALE))
        survey = Search(logp, geometry.reach, rng, self._allow_dense).survey(x, lps, guess, first)
        peak = max(survey.homes, key=lambda home: home.log_mass)
        progress.search_due, progress.searches = False, progress.searches + 1
        # Each false alarm raises the bar, for a funnel is full of them.
        progress.ceiling = max(progress.ceiling, peak.lp) + SURPRISE * progress.searches
        if not first and peak.log_mass < progress.log_mass + SURPRISE / 2:
            return x, lps
        scale = peak.scale
        if settings.adapt == "diag":
            scale = Scale.of(scale.marginal())
        elif settings.adapt == "dense":
            scale = Scale.of(scale.full())
        self.geometry = replace(geometry, loc=peak.x, scale=scale.times(self._radius))
        progress.log_mass, progress.epoch = peak.log_mass, 0
        progress.moved, progress.rivals = progress.moved or survey.moved, survey.rivals
        progress.apart = any(home is not peak for home in survey.homes)
        if not (first and settings.step_size):
            optimist = moves.log_max_step(settings)
            cautious = moves.log_default_step(settings, settings.tune_tries)
            progress.log_step = optimist if settings.sphere else cautious
        return np.array([home.x for home in survey.homes]), np.array(
            [home.lp for home in survey.homes]
        )

    def observe(self, x: Array, lps: Array, log_step: float) -> bool:
        """Take the next transitions, of shape (chains, rows, d); tell whether they end the epoch."""
        progress, length = self.progress, self.epoch_length
        rows = min(MAX_ROWS, MAX_NUMBERS // self.settings.dim) // self._chains
        stride = math.ceil(length / max(rows, 8))
        kept = slice(-progress.made % stride, None, stride)
        progress.window = [
            *progress.window,
            np.concatenate([x[:, kept], lps[:, kept, None]], axis=2),
        ]
        if self.settings.adapt == "paper":
            progress.sums = _pooled_moments(progress.sums, x.reshape(-1, x.shape[2]))
        elif self._shared and x.shape[1] > 1:
            spread = x.var(axis=1).sum(axis=0) * x.shape[1]
            sums = np.stack([spread, (np.diff(x, axis=1) ** 2).sum(axis=(0, 1))])
            progress.sums = progress.sums + sums if progress.sums.size else sums
        progress.made += x.shape[1]
        progress.elapsed += x.shape[1]
        progress.sweeps += 1
        progress.log_step = log_step
        if progress.made < length:
            return False
        self._end_epoch()
        return True

    def finish(self) -> None:
        """End tuning, wherever it has got to."""
        settings, progress = self.settings, self.progress
        # A part of an epoch is the better guide once it is about as long as the last whole one.
        if progress.window and (progress.made > self.epoch_length / 3 or not progress.ess):
            self._measure()
        progress.window, progress.sums = [], np.zeros(0)
        if settings.adapt != "none" and settings.tune_tries != settings.tries:
            tuning, sampling = (
                moves.optimum(settings, n) for n in (settings.tune_tries, settings.tries)
            )
            if progress.log_step < moves.log_max_step(settings) - math.log(2) and (
                progress.elapsed or not settings.step_size
            ):
                progress.log_step += math.log(sampling.ell / tuning.ell)

    @property
    def trusted(self) -> bool:
        """Whether what was tuned rests on enough draws from the bulk."""
        settings, progress = self.settings, self.progress
        if not settings.fitted and settings.thin:
            return settings.adapt == "none" or not progress.drifting
        return progress.ess >= TRUSTED_ESS and not (progress.drifting or progress.search_due)

    def _measure(self) -> tuple[Array, float]:
        """Measure the mixing in the window; return it, and the effective draws of a typical value."""
        progress, dim = self.progress, self.settings.dim
        window = np.concatenate(progress.window, axis=1)
        if window.shape[1] < 4:
            return window, 0.0
        stride, size = progress.made / window.shape[1], window.shape[0] * window.shape[1]
        times = autocorrelation_times(window, progress.apart)
        # A flat density never changes, which is no sign of slow mixing.
        lps = window[..., dim]
        slowest = max(times[:, :dim].max(), times[0, dim] if np.ptp(lps) > 1e-6 else 1.0)
        progress.time, progress.ess = float(slowest * stride), float(size / slowest)
        if self._shared and self.settings.adapt != "paper" and progress.sums.size:
            # Thinning cannot mend the slowness of other steps, so go by the jumps within a draw.
            spread, jumps = progress.sums
            progress.time = min(
                progress.time, float((4 * spread / np.maximum(jumps, 1e-300)).max())
            )
        early, late = (np.median(half, axis=1) for half in np.array_split(lps, 2, axis=1))
        margin = 2 * math.sqrt(2 * dim) + SURPRISE
        lagging = not progress.apart and np.ptp(late) > 2 * margin
        progress.drifting = bool(
            progress.ess < TRUSTED_ESS and (lagging or (late - early).max() > margin)
        )
        return window, float(size / np.median(times[0, :dim]))

    def _end_epoch(self) -> None:
        settings, progress, geometry = self.settings, self.progress, self.geometry
        window, ess = self._measure()
        change = 0.0
        if settings.adapt == "paper" and settings.sphere:
            count, square, mean = progress.sums[0], progress.sums[1], progress.sums[2:]
            if 0 < square < math.inf:
                scale = Scale.of(np.full(settings.dim, math.sqrt(square / (count - 1))))
                self.geometry = replace(geometry, loc=mean, scale=scale)
        elif settings.fitted:
            rotate, fit_tail = settings.adapt != "diag", settings.sphere and settings.tail is None
            self.geometry, change = refit(
                geometry, window[..., :-1], ess, rotate, self._allow_dense, fit_tail
            )
            highest = float(window[..., -1].max())
            if progress.searches:
                progress.search_due = highest > progress.ceiling
            else:  # The user's sphere has had its chance.
                progress.search_due = progress.ess < TRUSTED_ESS / 3 or progress.drifting
            progress.ceiling = (
                max(progress.ceiling, highest) if progress.search_due else progress.ceiling
            )
        enough = FAST_ESS if progress.time < FAST_TIME and change < SMALL_CHANGE else FULL_ESS
        endless = not settings.fitted and (settings.thin or settings.adapt == "paper")
        progress.settled = (
            progress.ess >= enough
            and change < 4 * SMALL_CHANGE
            and not (endless or progress.search_due)
            and (not self._shared or progress.sweeps >= MIN_SWEEPS)
        )
        if DEBUG:
            print(
                f"ep{progress.epoch} n{progress.made} time {progress.time:.1f} ess {progress.ess:.0f}/{ess:.0f} ch {change:.2f} tan {math.exp(progress.log_step) * settings.dim**0.5:.2f} a {self.geometry.tail:.1f} ld {self.geometry.scale.log_det:.1f} rank {len(self.geometry.scale.left)} s{progress.search_due}"
            )
        progress.epoch, progress.made, progress.sweeps, progress.window = (
            progress.epoch + 1,
            0,
            0,
            [],
        )
        if settings.adapt != "paper":
            progress.sums = np.zeros(0)


def _pooled_moments(sums: Array, x: Array) -> Array:
    """Add rows to a count, a sum of squared distances from the mean, and the mean (Chan et al.)."""
    mean = x.mean(axis=0)
    count, square = float(len(x)), float(((x - mean) ** 2).sum())
    if sums.size:
        gap, total = mean - sums[2:], count + sums[0]
        square += sums[1] + gap @ gap * count * sums[0] / total
        mean, count = sums[2:] + gap * count / total, total
    return np.concatenate([[count, square], mean])
