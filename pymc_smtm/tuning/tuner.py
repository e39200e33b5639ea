"""The schedule of tuning: epochs of growing length, each measured and handed to a strategy."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import ROW_ACCEPTED, ROW_LEAPS, ROW_LP, ROW_NONFINITE, Move
from pymc_smtm.search.objective import Exhausted, Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import moves, snapshot
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.fitted import Fitted
from pymc_smtm.tuning.modes import log_level
from pymc_smtm.tuning.noise import measure_noise
from pymc_smtm.tuning.paper import Paper
from pymc_smtm.tuning.strategy import MAX_THIN, Positions, Progress, Strategy

#: An epoch steers its step size as if this many transitions, plus this share of all earlier
#: ones, had gone before: boldly at first, and ever more gently.
FIRST_CLOCK, CLOCK_SHARE = 4.0, 0.1
#: A target of the user's is lowered to this share of the acceptance rate that noise allows.
REACHABLE = 0.7


class Tuner:
    """Turns the transitions of `chains` chains into a `Kernel` and its `Findings`.

    `weight` is the weight's code, and `shared` says that other steps change the target between
    draws. `given` says that the starts are the user's, and not prior draws.
    """

    def __init__(
        self,
        settings: Settings,
        weight: int,
        reach: Array,
        chains: int,
        shared: bool,
        given: bool = True,
    ) -> None:
        self._settings, self._weight, self._shared = settings, weight, shared
        loc = np.zeros(settings.dim) if settings.loc is None else settings.loc
        scale = np.full(settings.dim, settings.radius) if settings.scale is None else settings.scale
        sphere = Geometry(settings.sphere, loc, Scale.of(scale), settings.tail or 1.0, reach)
        progress = Progress(Mixture.of(sphere), chains, moves.log_first_step(settings), given=given)
        # A sphere that is given says nothing of other modes.
        self._begin(progress, placed=settings.placed and (shared or settings.search == 0))

    def _begin(self, progress: Progress, placed: bool) -> None:
        arguments = self._settings, progress, self._shared
        self._progress = progress
        self._strategy: Strategy = (
            Fitted(*arguments, placed) if self._settings.fitted else Paper(*arguments)
        )

    def restart(self, kernel: Kernel, findings: Findings, elapsed: int) -> None:
        """Begin again from what `elapsed` transitions of another release's tuning came to."""
        # A warp is learned afresh, since its slices and its fit went with the snapshot.
        chains = self._progress.chains
        progress = Progress(kernel.mixture.affine, chains, kernel.log_step, kernel.fence)
        progress.elapsed, progress.mixing = elapsed, Mixing(time=findings.time)
        progress.found = findings.found & (Found.MODES | Found.MOVED)
        progress.searched = findings.searched
        self._begin(progress, placed=len(kernel.mixture) == 1)

    def snapshot(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly, as numbers and arrays."""
        return snapshot.pack({"progress": self._progress, "memory": self._strategy.memory})

    def restore(self, packed: dict[str, Any]) -> None:
        """Go back to a snapshot that this release took."""
        parts = snapshot.unpack(packed)
        self._begin(parts["progress"], placed=True)
        self._strategy.memory = parts["memory"]

    @property
    def settled(self) -> bool:
        """Whether there is nothing left to learn."""
        return self._progress.settled

    @property
    def met_nonfinite(self) -> bool:
        """Whether a transition has met a log density that is not finite."""
        return self._progress.nonfinite

    @property
    def activity(self) -> str:
        """What comes next, in words."""
        return self._strategy.activity

    def cut(self) -> None:
        """Take note that the evaluations have run out. No search is made from here on."""
        self._progress.found |= Found.CUT

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        return self._strategy.draw_length

    @property
    def epoch_left(self) -> int:
        """Each chain's transitions until the epoch ends."""
        return self._strategy.epoch_length - self._progress.epoch.made

    @property
    def clock(self) -> float:
        """The time from which an epoch's steering of the step size counts."""
        return FIRST_CLOCK + CLOCK_SHARE * self._progress.elapsed

    @property
    def steered_move(self) -> Move:
        """The transition of a tuning draw."""
        settings, tries = self._settings, self._settings.tune_tries
        move = self._strategy.move(tries, self._weight)
        if settings.adapt == "none":
            return move
        return move._replace(
            target=self._target_accept(tries), log_max_step=moves.log_max_step(settings)
        )

    def so_far(self, tries: int) -> tuple[Kernel, Findings]:
        """Return the kernel with `tries` tries as it stands, with no thinning."""
        progress, move = self._progress, self._strategy.move(tries, self._weight)
        kernel = Kernel(progress.mixture, move, progress.log_step, progress.fence)
        target = self._target_accept(tries)
        return kernel, Findings(
            int(progress.found), progress.settled, progress.mixing.time, target, progress.direction,
            searched=progress.searched,
        )  # fmt: skip

    def _target_accept(self, tries: int) -> float:
        given, noise = self._settings.target_accept, self._progress.noise
        target = given or self._strategy.target_accept(tries)
        if noise is None:
            return target
        # Steering to a rate that no step reaches would shrink the step for ever.
        return min(given, REACHABLE * noise.acceptance) if given else target * noise.acceptance

    @property
    def search_due(self) -> bool:
        """Whether `search` must come before the next transition."""
        due = self._strategy.search_due or (
            self._progress.noise_due and (self._settings.adapt != "none" or self._shared)
        )
        return due and not (self.settled or self._progress.found & Found.CUT)

    def search(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make one round of calls between transitions, and return any new places for the chains."""
        try:
            return self._search(objective, positions)
        except Exhausted:
            self.cut()
            self._progress.unsearched = self._strategy.search_due
            return self._strategy.abandon(objective, positions)

    def _search(self, objective: Objective, positions: Positions) -> Positions | None:
        progress = self._progress
        objective.random = was_random = progress.noise is not None
        if not progress.noise_due:
            return self._strategy.search(objective, positions)
        # Noise varies from place to place, and may be absent at the start.
        progress.noise = measure_noise(objective.logp, *positions) or progress.noise
        progress.noise_due = False
        progress.found |= Found.RANDOM * bool(progress.noise)
        self._strategy.prepare(objective, positions, bool(progress.noise) and not was_random)
        return None

    def observe(
        self, x: Array, table: Array, log_step: float, prior: LogDensity | None = None
    ) -> bool:
        """Take the next transitions, with their statistics; tell if they end the epoch."""
        progress, strategy = self._progress, self._strategy
        draws = np.concatenate([x, table[..., ROW_LP, None]], axis=2)
        progress.epoch.add(draws, strategy.epoch_length, self._shared and not self._settings.thin)
        leaps, (tried, accepted) = table[table[..., ROW_LEAPS] > 0], progress.epoch.leaps
        progress.epoch.leaps = tried + len(leaps), accepted + int(leaps[:, ROW_ACCEPTED].sum())
        strategy.observe(x, prior)
        progress.elapsed += x.shape[1]
        progress.nonfinite |= bool(table[..., ROW_NONFINITE].any())
        progress.log_step = log_step
        if self.epoch_left:
            return False
        self._measure()
        # Beside other steps the target may yet change.
        progress.settled = strategy.refit() and not self._shared
        progress.epochs, progress.epoch = progress.epochs + 1, Epoch()
        progress.noise_due = True
        return True

    def _measure(self) -> None:
        progress, epoch = self._progress, self._progress.epoch
        progress.mixing, (tried, accepted) = epoch.mixing(progress.mixture), epoch.leaps
        if self._strategy.move(1, self._weight).leap_share:
            rows = np.concatenate(epoch.draws)
            progress.log_level = log_level(progress.mixture, rows[:, :-1], rows[:, -1])
            progress.leap_acceptance = (accepted + 1) / (tried + 1)

    def finish(self, positions: Positions, most_thin: int = MAX_THIN) -> tuple[Kernel, Findings]:
        """End tuning, wherever it has got to. `most_thin` is the thinning that can be afforded."""
        settings, progress, strategy = self._settings, self._progress, self._strategy
        # A part of an epoch is the better guide once it is about as long as the last whole one.
        if progress.epoch.made > (strategy.epoch_length / 3 if progress.epochs else 0):
            self._measure()
        strategy.tidy_up()
        kernel, findings = self.so_far(settings.tries)
        time = moves.time_after_tuning(settings, progress.mixing.time, kernel.move.leap_share)
        needed = strategy.thin(time)
        kernel = replace(kernel, thin=settings.thin or min(needed, most_thin, MAX_THIN))
        if settings.adapt != "none" and (progress.elapsed or not settings.step_size):
            log_step = moves.log_step_after_tuning(settings, kernel.log_step)
            kernel = replace(kernel, log_step=log_step)
        if kernel.move.leap_share:
            level = progress.log_level
            level = log_level(kernel.mixture, *positions) if level is None else level
            kernel = replace(kernel, move=kernel.move._replace(log_level=level))
        findings = strategy.concluded(findings)
        found = findings.found | Found.UNTUNED * (not progress.elapsed)
        found |= Found.SHARED_NOISE * bool(self._shared and progress.noise)
        found |= Found.STUCK * progress.mixing.stuck
        found |= Found.THINNING * (not settings.thin and needed > MAX_THIN)
        trusted = strategy.trusted and not progress.unsearched
        return kernel, replace(findings, found=int(found), settled=trusted)
