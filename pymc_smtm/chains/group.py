"""Chains that share one tuning. A step method has one chain, and a driver many."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_smtm.chains.ensemble import Ensemble
from pymc_smtm.chains.failures import with_any_hole
from pymc_smtm.chains.marginal import land_globals
from pymc_smtm.chains.objective import as_tasks_see, land, objective_for
from pymc_smtm.chains.walks import walk
from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import RANDOM_ON_WORKERS, Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.transition import (
    ROW_ACCEPTED,
    ROW_CHAIN_OVERLAP,
    ROW_EVALS,
    ROW_LP,
    ROW_MODE,
    ROW_NONFINITE,
    ROW_SIZE,
)
from pymc_smtm.results import statistics
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs, gather
from pymc_smtm.tuning.epoch import MAX_NUMBERS
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.mixture import defended
from pymc_smtm.tuning.necks import tally
from pymc_smtm.tuning.schedule import FITTING_TIME
from pymc_smtm.tuning.tuner import MAX_THIN


class Draws(NamedTuple):
    """Points, a table with `statistics.COLUMNS`, and blobs. All have axes for chain and draw."""

    x: Array
    table: Array
    blobs: Blobs


class Chains(Ensemble):
    """Drives the chains: they tune until `freeze`, and then they draw.

    Attributes
    ----------
    allowance : float
        The evaluations at which tuning ends, counted as a serial loop would make them.
    counting : bool
        Whether the compiled loop's evaluations are added to the evaluator's count.
    threads : executor or None
        Where the chains of a compiled density run.
    """

    allowance = math.inf
    counting = False
    threads: Executor | None = None
    #: The table that the compiled loop is filling.
    _filling: Array | None = None

    @property
    def settled(self) -> bool:
        """Whether tuning has nothing left to learn."""
        return self._tuner.settled

    @property
    def unreported(self) -> int:
        """Evaluations that no draw has reported yet."""
        return int(self._unreported[:, 0].sum())

    @property
    def cut(self) -> bool:
        """Whether tuning has run out of evaluations, if only for a search."""
        return bool(self.outcome[1].found & Found.CUT)

    @property
    def random(self) -> bool:
        """Whether tuning has found that the density is random."""
        return bool(self.outcome[1].found & Found.RANDOM)

    @property
    def activity(self) -> str:
        """What tuning is doing, in words."""
        return self._tuner.activity if self.started else "starting"

    @property
    def under_way(self) -> int:
        """Evaluations by the compiled loop that are yet to be counted. Any thread may ask."""
        return 0 if (table := self._filling) is None else int(table[..., ROW_EVALS].sum())

    def spent(self, evaluator: Evaluator) -> int:
        """Return the evaluations that a serial loop would have made so far."""
        return evaluator.count - sum(int(chain.registers["spare"]) for chain in self.members)

    def _affordable(self, evaluator: Evaluator) -> float:
        """Return how many more transitions of tuning each chain is sure to afford."""
        if self.allowance == math.inf:
            return math.inf
        worst = len(self.members) * self.outcome[0].most_evals
        return max(self.allowance - self.spent(evaluator), 0) // worst

    def exhausted(self, evaluator: Evaluator) -> bool:
        """Tell whether tuning has run out of evaluations, and let it know if it has."""
        if (exhausted := not self._affordable(evaluator)) and not self.settled:
            before = evaluator.count
            self._tuner.cut()
            self._land(evaluator)
            self.charge(evaluator.count - before)
        return exhausted

    def place(self, points: Array, lps: Sequence[float], evals: int, nonfinite: int) -> None:
        """Put the chains on points of known density, which it took these evaluations to find."""
        for chain, x, lp in zip(self.members, points, lps, strict=True):
            chain.put(x, lp)
        self.charge(evals, nonfinite)
        if self._tuner.state.expansion and not self.started:
            self._tuner.state.starts = np.array(points)
        self.started = True

    def charge(self, evals: int, nonfinite: int = 0) -> None:
        """Have the next draw report evaluations that no transition made."""
        self._unreported[0] += evals, nonfinite

    def search(self, evaluator: Evaluator) -> bool:
        """Make one round of any task that is due between transitions, and tell if there was one."""
        if not self._tuner.task_due:
            return False
        if self._tuner.gives_way:
            self._give_way(evaluator)
            return True
        before, members = (evaluator.count, evaluator.nonfinite), self.members
        # Each chain may need more evaluations, where it lands.
        landing = expansion.most_evals if (expansion := self._tuner.state.expansion) else 1
        limit = evaluator.count + self.allowance - self.spent(evaluator) - landing * len(members)
        with objective_for(evaluator, members, self._tuner, self._settings, limit) as objective:
            self._tuner.work(objective, as_tasks_see(members, self._settings))
        self._land(evaluator)
        self.charge(evaluator.count - before[0], evaluator.nonfinite - before[1])
        if evaluator.remote and self.random:
            raise ValueError(RANDOM_ON_WORKERS)
        return True

    def _give_way(self, evaluator: Evaluator) -> None:
        """Begin again on one sphere, and from the starts: sweeps that fail may have gone astray."""
        starts, before = self._tuner.state.starts, evaluator.count
        lps = evaluator.distinct_values(starts)
        self._put_all_on_the_sphere()
        for chain, x, lp in zip(self.members, starts, lps, strict=False):
            if lp > -math.inf:
                chain.put(x, lp)
        self.charge(evaluator.count - before)

    def _land(self, evaluator: Evaluator) -> None:
        if landing := self._tuner.take_landing(evaluator.prior):
            if expansion := self._tuner.state.expansion:
                land_globals(evaluator, self.members, expansion, landing[0])
            else:
                land(evaluator, self.members, *landing)
            self._share_step()

    def tune(self, evaluator: Evaluator) -> Draws:
        """Make one tuning draw, which is a bounded amount of work, unless it is `exhausted`."""
        while self.search(evaluator):
            pass
        tuner, count = self._tuner, len(self.members)
        if tuner.settled:
            return Draws(*self.idle(evaluator, 1), self._blobs(np.newaxis))
        move, length = tuner.steered_move, tuner.draw_length
        left, totals = length, np.zeros((count, ROW_SIZE))
        most = max(1, MAX_NUMBERS // (len(self.members[0].x) * count))
        while rows := int(min(left, tuner.epoch_left, most, self._affordable(evaluator))):
            kernel = replace(self.outcome[0], move=move)
            tried = np.empty(
                (count, rows * bool(move.leap_share or kernel.expansion), self._settings.dim + 1)
            )
            x, table = self._walk(evaluator, rows, kernel, np.zeros(ROW_SIZE), tried)
            if not kernel.expansion:
                tried[..., -1] = without_floors(tried[..., -1], table[..., ROW_LP].max())
            totals[:, :ROW_ACCEPTED] = table[:, -1, :ROW_ACCEPTED]
            totals[:, ROW_ACCEPTED:] += table[..., ROW_ACCEPTED:].sum(axis=1)
            left -= rows
            log_step = sum(float(chain.registers["log_step_mean"]) for chain in self.members)
            with blas.quietly():
                ended = tuner.observe(x, table, tried, log_step / count, evaluator.prior)
            if ended:
                self._share_step()
        table = self._blank_table(length - left)
        table[:, 0, :ROW_SIZE] = totals
        return Draws(x[:, -1:], table, self._blobs(np.newaxis))

    def idle(self, evaluator: Evaluator, count: int) -> tuple[Array, Array]:
        """Make tuning draws that cost as little as they can, once nothing is left to learn."""
        self._steady = self._steady or self._with_statistics(*self._tuner.so_far(tries=1))
        return self._walk(evaluator, count, *self._steady)

    def freeze(self, evaluator: Evaluator, most_thin: int = MAX_THIN, check: bool = True) -> None:
        """End tuning, and `check` for holes. From here on the transition is fixed."""
        if not self.frozen:
            with blas.quietly():
                kernel, findings = self._tuner.finish(self._positions(), most_thin)
            if kernel.move.leap_share:  # Without leaps there is no evidence.
                findings = findings.with_prior(evaluator.density.prior_mass())
                # A hierarchy's warp rests on its Gaussian, and slow chains show that to be poor.
                if evaluator.density.rough or (kernel.expansion and findings.time > FITTING_TIME):
                    kernel = replace(kernel, mixture=defended(kernel.mixture))
            if evaluator.density.rough or kernel.sweep:
                findings = replace(findings, found=int(findings.found | Found.DISCRETE))
            if check and self._settings.fitted and findings.settled:
                before = evaluator.count, evaluator.nonfinite
                met = self._tuner.state.nonfinite
                findings = with_any_hole(findings, kernel, evaluator, self.members[0], met)
                self.charge(evaluator.count - before[0], evaluator.nonfinite - before[1])
            self._tuned, self._steady = (kernel, findings), None
            self._share_step()

    def draw(self, evaluator: Evaluator, count: int) -> Draws:
        """Make `count` recorded draws, after `freeze`."""
        if evaluator.remote and self.random:  # It was tuned elsewhere.
            raise ValueError(RANDOM_ON_WORKERS)
        self._steady = self._steady or self._with_statistics(*self.outcome)
        for chain in self.members:
            chain.trail = []
        x, table = self._walk(evaluator, count, *self._steady)
        kernel, findings = self.outcome
        statistics.add_inputs(table, x, kernel, findings)
        if findings.necks:
            counted = tally(findings.necks, x, table[..., ROW_MODE], self._visits)
            self._visits, table[..., statistics.NECK] = counted
        n, c = divmod(int(table[..., ROW_CHAIN_OVERLAP].T.argmin()), len(table))
        if not len(self._worst) or table[c, n, ROW_CHAIN_OVERLAP] < self._worst[-1]:
            self._worst = np.append(x[c, n], table[c, n, [ROW_LP, ROW_CHAIN_OVERLAP]])
        return Draws(x, table, gather([gather(chain.trail or ()) for chain in self.members]))

    def thaw(self, evaluator: Evaluator, elapsed: int, tuning_draws: int) -> None:
        """Tune again, with a chain on the draw at which the fit was worst."""
        before, (x, lps) = evaluator.count, self._positions()
        if len(self._worst) and not (x == self._worst[:-2]).all(axis=1).any():
            x[0], lps[0] = self._worst[:-2], self._worst[-2]
            land(evaluator, self.members, x, lps)
        self._tuner.restart(*self.outcome, elapsed, evaluator.density.layout.codes())
        self._tuned = self._steady = None
        self._visits, self._worst = np.zeros(0), np.zeros(0)
        self.restarts += (tuning_draws,)
        self.charge(evaluator.count - before)
        self._share_step()

    def standstill(self, evals: int) -> Draws:
        """Return a draw that stays put, to account for `evals` evaluations that were cut short."""
        (x, lps), table = self._positions(), self._blank_table(1)
        table[:, 0, ROW_LP], table[0, 0, ROW_EVALS] = lps, evals
        table[0, 0, ROW_NONFINITE], self._unreported[:] = self._unreported[:, 1].sum(), 0
        return Draws(x[:, None], table, self._blobs(np.newaxis))

    def _with_statistics(self, kernel: Kernel, findings: Findings) -> tuple[Kernel, Array]:
        return kernel, statistics.template(kernel, findings, self._settings.step_size)

    def _blank_table(self, transitions: int) -> Array:
        kernel, findings = self.outcome
        row = self._with_statistics(replace(kernel, thin=transitions), findings)[1]
        return np.tile(row, (len(self.members), 1, 1))

    def _walk(
        self,
        evaluator: Evaluator,
        rows: int,
        kernel: Kernel,
        template: Array,
        tried: Array | None = None,
    ) -> tuple[Array, Array]:
        table = np.empty((len(self.members), rows, len(template)))
        table[:] = template
        for chain in self.members:
            if chain.lifted_on is not kernel.mixture:
                with blas.quietly():
                    chain.lift(kernel.mixture)
        # The compiled loop cannot stop for the budget, so it must be able to afford the worst.
        if planned := evaluator.native and self.counting:
            evaluator.afford(len(self.members) * rows * kernel.most_evals)
            self._filling = table
        x = walk(self.members, kernel, self._weigher, evaluator, table, tried, self.threads)
        if planned:
            evaluator.count, self._filling = evaluator.count + self.under_way, None
        if self._unreported[0, 0]:
            table[:, 0, ROW_EVALS : ROW_NONFINITE + 1] += self._unreported
            self._unreported[:] = 0
        return x, table
