"""Chains that share one tuning. A step method has one chain, and a driver many."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pymc_smtm.chains.chain import Chain, walk
from pymc_smtm.checkpoint.state import State
from pymc_smtm.evaluation.blas import Blas
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.transition import (
    JACOBIAN,
    ROW_ACCEPTED,
    ROW_EVALS,
    ROW_LP,
    ROW_NONFINITE,
    ROW_SIZE,
)
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.results import statistics
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.epoch import MAX_NUMBERS
from pymc_smtm.tuning.findings import Findings
from pymc_smtm.tuning.necks import tally
from pymc_smtm.tuning.snapshot import TAG
from pymc_smtm.tuning.tuner import Tuner

#: The registers with which a chain steers its step size.
_STEERING = ("log_step", "log_step_mean", "clock")


class Chains:
    """Chains and their tuner, until `freeze` leaves a kernel in its place.

    Draws come as points of shape (chains, draws, d), and a table with `statistics.COLUMNS`.
    """

    def __init__(
        self,
        settings: Settings,
        weigher: Weigher,
        reach: Array,
        rngs: Sequence[np.random.Generator],
        shared: bool = False,
    ) -> None:
        self._settings, self._weigher, self._reach = settings, weigher, reach
        tries = max(settings.tries, settings.tune_tries)
        self.members = [Chain(settings.dim, settings.sphere, tries, rng) for rng in rngs]
        self.started, self.blas = False, Blas()
        self.threads: Executor | None = None
        self._tuner = Tuner(settings, weigher.code, reach, len(rngs), shared)
        self._tuned: tuple[Kernel, Findings] | None = None
        #: Evaluations, and those not finite, that the next draw of each chain is to report.
        self._unreported = np.zeros((len(rngs), 2))
        #: The draws so far, and those in each part of each neck.
        self._visits = np.zeros(0)
        #: The kernel and statistics that stay the same once tuning has settled, or ended.
        self._steady: tuple[Kernel, Array] | None = None
        self._share_step()

    @property
    def frozen(self) -> bool:
        """Whether tuning has ended."""
        return self._tuned is not None

    @property
    def settled(self) -> bool:
        """Whether tuning has nothing left to learn."""
        return self._tuner.settled

    @property
    def outcome(self) -> tuple[Kernel, Findings]:
        """What tuning came to, or has come to so far."""
        return self._tuned or self._tuner.so_far(self._settings.tune_tries)

    @property
    def unreported(self) -> int:
        """Evaluations that no draw has reported yet."""
        return int(self._unreported[:, 0].sum())

    def start(self, evaluator: Evaluator, points: Array) -> None:
        """Put each chain on a point."""
        first = {x.tobytes(): c for c, x in reversed(list(enumerate(points)))}
        distinct = sorted(first.values())
        found = dict(zip(distinct, evaluator(points[distinct]), strict=True))
        self._unreported[distinct, 0] += 1
        for chain, x in zip(self.members, points, strict=True):
            lp = found[first[x.tobytes()]]
            if not (math.isfinite(lp) and np.isfinite(x).all()):
                density = evaluator.density
                raise ValueError(
                    f"The log density is not finite at the start {density.layout.describe(x)}. "
                    + density.blame(x, evaluator.context)
                )
            chain.put(x, lp)
        self.started = True

    def search(self, evaluator: Evaluator) -> bool:
        """Make one round of a search if one is due, and tell whether it was."""
        if not self._tuner.search_due:
            return False
        before, rng = (evaluator.count, evaluator.nonfinite), self.members[0].rng
        with self.blas.quietly() as outside:
            logp = evaluator if evaluator.native else outside(evaluator)
            objective = Objective(
                logp,
                self._reach,
                rng,
                self._settings.allow_dense,
                evaluator.prior,
                evaluator.density.layout.name_direction,
                evaluator.density.layout.codes,
            )
            landing = self._tuner.search(objective, self._positions())
        if landing:
            for chain, point, lp in zip(self.members, *landing, strict=True):
                chain.put(point, lp)
            self._share_step()
        self._unreported[0] += evaluator.count - before[0], evaluator.nonfinite - before[1]
        return True

    def tune(self, evaluator: Evaluator) -> tuple[Array, Array]:
        """Make one tuning draw, which is a bounded amount of work."""
        tuner, count = self._tuner, len(self.members)
        while self.search(evaluator):
            pass
        if tuner.settled:
            # Nothing is left to learn, so the draw costs as little as it can.
            self._steady = self._steady or self._with_statistics(*tuner.so_far(tries=1))
            return self._walk(evaluator, 1, *self._steady)
        move, length = tuner.steered_move, tuner.draw_length
        left, totals = length, np.zeros((count, ROW_SIZE))
        while left:
            rows = min(left, tuner.epoch_left, max(1, MAX_NUMBERS // (self._settings.dim * count)))
            kernel = replace(self.outcome[0], move=move)
            x, table = self._walk(evaluator, rows, kernel, np.zeros(ROW_SIZE))
            totals[:, :ROW_ACCEPTED] = table[:, -1, :ROW_ACCEPTED]
            totals[:, ROW_ACCEPTED:] += table[..., ROW_ACCEPTED:].sum(axis=1)
            left -= rows
            log_step = sum(float(chain.registers["log_step_mean"]) for chain in self.members)
            with self.blas.quietly():
                ended = tuner.observe(x, table[..., ROW_LP], log_step / count, evaluator.prior)
            if ended:
                self._share_step()
        table = self._blank_table(length)
        table[:, 0, :ROW_SIZE] = totals
        return x[:, -1:], table

    def freeze(self) -> None:
        """End tuning. From here on the transition is fixed."""
        if not self.frozen:
            with self.blas.quietly():
                self._tuned, self._steady = self._tuner.finish(), None
            self._share_step()

    def draw(self, evaluator: Evaluator, count: int) -> tuple[Array, Array]:
        """Make `count` recorded draws, after `freeze`."""
        self._steady = self._steady or self._with_statistics(*self.outcome)
        x, table = self._walk(evaluator, count, *self._steady)
        kernel, findings = self.outcome
        statistics.add_inputs(table, x, kernel, findings)
        if findings.necks:
            self._visits, table[..., statistics.NECK] = tally(findings.necks, x, self._visits)
        return x, table

    def standstill(self, evals: int) -> tuple[Array, Array]:
        """Return a draw that stays put, to account for `evals` evaluations that were cut short."""
        (x, lps), table = self._positions(), self._blank_table(1)
        table[:, 0, ROW_LP], table[0, 0, ROW_EVALS] = lps, evals
        return x[:, None], table

    def _positions(self) -> tuple[Array, Array]:
        return np.array([c.x for c in self.members]), np.array([c.lp for c in self.members])

    def _with_statistics(self, kernel: Kernel, findings: Findings) -> tuple[Kernel, Array]:
        return kernel, statistics.template(kernel, findings, self._settings.step_size)

    def _blank_table(self, transitions: int) -> Array:
        kernel, findings = self.outcome
        row = self._with_statistics(replace(kernel, thin=transitions), findings)[1]
        return np.tile(row, (len(self.members), 1, 1))

    def _walk(
        self, evaluator: Evaluator, rows: int, kernel: Kernel, template: Array
    ) -> tuple[Array, Array]:
        table = np.empty((len(self.members), rows, len(template)))
        table[:] = template
        for chain, home in zip(self.members, kernel.homes, strict=True):
            if chain.lifted_on is not kernel.spheres[home]:
                with self.blas.quietly():
                    chain.lift(kernel.spheres[home])
        # The compiled loop cannot stop for the budget, so it must be able to afford the worst.
        planned = evaluator.native and evaluator.budget < math.inf
        if planned:
            evaluator.afford(rows * kernel.most_evals)
        x = walk(self.members, kernel, self._weigher, evaluator, table, self.threads)
        if planned:
            evaluator.count += int(table[..., ROW_EVALS].sum())
        if self._unreported[0, 0]:
            table[:, 0, ROW_EVALS : ROW_NONFINITE + 1] += self._unreported
            self._unreported[:] = 0
        return x, table

    def _share_step(self) -> None:
        log_step, clock = self.outcome[0].log_step, self._tuner.clock
        for chain in self.members:
            registers = chain.registers
            registers["log_step"] = registers["log_step_mean"] = log_step
            registers["clock"] = clock

    def state(self) -> State:
        """Return all that later draws depend on."""
        (kernel, findings), members, snapshot = self.outcome, self.members, None
        if not self.frozen:
            steering = np.array([[c.registers[name] for name in _STEERING] for c in members])
            snapshot = {"tag": TAG, "tuner": self._tuner.snapshot(), "steering": steering}
        lifted = [
            c.lifted_on is kernel.spheres[k] for c, k in zip(members, kernel.homes, strict=True)
        ]
        z = np.array([chain.work.z[0] for chain in members])
        jacobian = np.where(lifted, [chain.work.slots[0, JACOBIAN] for chain in members], np.nan)
        rngs = [chain.rng.bit_generator.state for chain in members]
        return State(
            kernel, findings, self.frozen, self.started, *self._positions(), z, jacobian, rngs,
            self._unreported.copy(), self._visits, snapshot,
        )  # fmt: skip

    def restore(self, state: State, elapsed: int = 0) -> None:
        """Go on from `state`, in fresh chains.

        If another release left it in tuning, after `elapsed` transitions, tuning begins again.
        """
        if state.frozen:
            move = state.kernel.move._replace(weight=self._weigher.code)
            self._tuned = replace(state.kernel, move=move), state.findings
        elif state.snapshot:
            self._tuner.restore(state.snapshot["tuner"])
        elif elapsed:
            self._tuner.restart(state.kernel, state.findings, elapsed)
        self._share_step()
        kernel = self.outcome[0]
        for c, chain in enumerate(self.members):
            chain.put(state.x[c], state.lp[c])
            if state.exact and not np.isnan(state.jacobian[c]):
                chain.work.z[0], chain.work.slots[0, JACOBIAN] = state.z[c], state.jacobian[c]
                chain.lifted_on = kernel.spheres[kernel.homes[c]]
            if state.snapshot:
                for name, value in zip(_STEERING, state.snapshot["steering"][c], strict=True):
                    chain.registers[name] = value
            chain.rng.bit_generator.state = state.rngs[c]
        self._unreported, self.started = state.unreported.copy(), state.started
        self._visits = state.visits
