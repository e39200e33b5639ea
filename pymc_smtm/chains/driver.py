"""The loop behind `sample` and `sample_logp`: chains that share their tuning."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_smtm.chains import advice
from pymc_smtm.chains.group import Pool
from pymc_smtm.checkpoint.writer import Checkpoint
from pymc_smtm.errors import SMTMWarning
from pymc_smtm.evaluation.blas import quietly
from pymc_smtm.evaluation.evaluator import Evaluator, OutOfBudget
from pymc_smtm.evaluation.workers import Workers
from pymc_smtm.kernel.transition import ROW_EVALS
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.results import output
from pymc_smtm.results.output import Block
from pymc_smtm.settings import Array, Plan, Settings
from pymc_smtm.targets.protocol import Target

#: Blocks of draws grow until one takes this many seconds: long enough to hide Python's cost,
#: and short enough for the progress bar and Ctrl-C. The draws do not depend on it.
BLOCK_SECONDS, BLOCK_GROWTH = 0.2, 16
#: Log ratios at which a user's weight is compared with the one that wrote a checkpoint.
WEIGHT_WITNESSES = (-2.5, 0.25, 1.5)


def drive(target: Target, settings: Settings, plan: Plan) -> Any:
    """Tune, draw, and return the result."""
    began = time.perf_counter()
    run, cut_short = _Run(target, settings, plan), None
    try:
        with run.resources() as show:
            run.tune(show)
            run.draw(show)
    except OutOfBudget:
        cut_short = f"max_evals={plan.max_evals} ended the run", "Raise max_evals."
        run.account_for_the_rest()
    except KeyboardInterrupt:
        if not run.count(tuning=False):
            raise
        remedy = "Repeat the call to finish." if plan.checkpoint else "A checkpoint would resume."
        cut_short = "The run was interrupted", remedy

    doubts = [
        *advice.after_tuning(run.pool),
        *advice.while_sampling(run.pool),
    ] * run.pool.frozen
    drawn = run.count(tuning=False)
    if cut_short:
        when = f"after {drawn} of {plan.draws} draws" if run.pool.frozen else "during tuning"
        doubts.insert(0, f"{cut_short[0]} {when}. {cut_short[1]}")
    keep_tuning = not (plan.discard_tuned_samples and drawn)
    seconds = time.perf_counter() - began
    answer = output.build(
        target.schema, run.wanted(), run.pool.state(), keep_tuning, target.data, seconds
    )
    if plan.compute_convergence_checks:
        output.log_convergence(answer)
    if doubts:
        warnings.warn(" ".join(doubts), SMTMWarning, stacklevel=3)
    return answer


class _Run:
    """A pool, its draws so far, and their checkpoint."""

    def __init__(self, target: Target, settings: Settings, plan: Plan) -> None:
        self._target, self._plan = target, plan
        self._checkpoint = saved = None if plan.checkpoint is None else Checkpoint(plan.checkpoint)
        entropy = plan.entropy
        if entropy is None:
            fresh = np.random.SeedSequence().generate_state(4).tolist()
            entropy = (
                saved.stored["header"][0]["identity"]["random_seed"]
                if saved and saved.stored
                else fresh
            )
        seeds = np.random.SeedSequence(entropy).spawn(plan.chains)
        self._starts = target.starts([int(seed.spawn(1)[0].generate_state(1)[0]) for seed in seeds])
        weigher = Weigher(settings.weight)
        self.pool = Pool(settings, weigher, target.reach, list(map(np.random.default_rng, seeds)))
        self._evaluator = evaluator = Evaluator(
            target.density,
            np.empty(0),
            settings.reject_on,
            plan.executor,
            plan.chains * settings.tries,
        )
        self._expanders = None
        if plan.executor is not None and target.costly_expand:
            self._expanders = Workers(plan.executor, target.costly_expand)
        # Names or coordinates that xarray refuses must fail now, and not after the whole run.
        target.schema.check(target.data)
        self._blocks: list[Block] = saved.blocks if saved else []
        if saved:
            identity = {
                "variables": [
                    f"{name}{list(shape)}" for name, _, shape, _ in target.schema.layout.parts
                ],
                **_identity(settings, weigher),
                "chains": plan.chains,
                "tune": plan.tune,
                "random_seed": entropy,
                "starts": self._starts,
            }
            if saved.stored:
                self.pool.restore(saved.resume(identity, evaluator, target.expand))
            else:
                saved.create(identity, target.schema, self.pool.state())
            evaluator.journal = saved
        evaluator.count = self._reported() + self.pool.unreported
        evaluator.budget = plan.max_evals or np.inf

    def count(self, tuning: bool) -> int:
        """Return how many draws of one kind each chain has."""
        return sum(block.table.shape[1] for block in self._blocks if block.tuning == tuning)

    def wanted(self) -> list[Block]:
        """Return the blocks, less any draws that a checkpoint holds beyond those asked for."""
        blocks, room = [], self._plan.draws
        for block in self._blocks:
            if not block.tuning:
                block = Block(False, block.values[:, :room], block.table[:, :room])
                room -= block.table.shape[1]
            blocks.append(block)
        return blocks

    @contextlib.contextmanager
    def resources(self) -> Iterator[Callable[[str, int, int], None]]:
        """Hold the threads and the progress bar, and write the checkpoint however the run ends."""
        plan = self._plan
        with contextlib.ExitStack() as stack:
            if self._checkpoint:
                stack.callback(self._checkpoint.write)
            if not self.pool.started:
                # Before the bar: a pool that forks now must not inherit its thread's locks.
                self.pool.start(self._evaluator, self._starts)
            if self._evaluator.native and plan.chains > 1:
                stack.enter_context(quietly())  # The chains use the cores, so BLAS must not.
                if (cores := min(plan.cores or os.cpu_count() or 1, plan.chains)) > 1:
                    self.pool.threads = stack.enter_context(ThreadPoolExecutor(cores))
            if not plan.progressbar:
                yield lambda *_: None
                return
            columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
            bar = stack.enter_context(Progress(TextColumn("{task.description}"), *columns))
            task = bar.add_task(f"Tuning {plan.chains} chains", total=plan.tune)
            yield lambda phase, done, total: bar.update(
                task, description=f"{phase} {plan.chains} chains", completed=done, total=total
            )

    def tune(self, show: Callable[[str, int, int], None]) -> None:
        """Tune until that settles, or the tuning draws run out."""
        pool, done = self.pool, self.count(tuning=True)
        while not (pool.frozen or pool.tuner.progress.settled) and done < self._plan.tune:
            self._keep(True, *pool.tune(self._evaluator))
            show("Tuning", done := done + 1, self._plan.tune)
        pool.freeze()

    def draw(self, show: Callable[[str, int, int], None]) -> None:
        """Make the draws that are still owed."""
        pool, evaluator, draws = self.pool, self._evaluator, self._plan.draws
        done, size = self.count(tuning=False), 1
        worst = len(pool.chains) * pool.tuner.thin * (2 * pool.settings.tries - 1)
        show("Sampling", min(done, draws), draws)
        while done < draws:
            evaluator.afford(worst)
            size = int(min(size, draws - done, (evaluator.budget - evaluator.count) / worst))
            began = time.perf_counter()
            self._keep(False, *pool.draw(evaluator, size))
            show("Sampling", done := done + size, draws)
            room = BLOCK_SECONDS / max(time.perf_counter() - began, 1e-9)
            size = max(1, int(size * min(room, BLOCK_GROWTH)))

    def account_for_the_rest(self) -> None:
        """Record the evaluations of a tuning draw that the budget cut short."""
        if (missing := self._evaluator.count - self._reported()) > 0:
            self._blocks.append(self._block(True, *self.pool.standstill(missing)))

    def _reported(self) -> int:
        return int(sum(block.table[..., ROW_EVALS].sum() for block in self._blocks))

    def _block(self, tuning: bool, x: Array, table: Array) -> Block:
        values = self._expand(x.reshape(-1, x.shape[2]))
        return Block(tuning, values.reshape(*x.shape[:2], -1), table)

    def _expand(self, x: Array) -> Array:
        if self._expanders is None:
            return self._target.expand(x)
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        outcomes = self._expanders.map(distinct, np.empty(0))
        return np.array(list(map(self._evaluator.unwrap, outcomes, distinct)))[places.ravel()]

    def _keep(self, tuning: bool, x: Array, table: Array) -> None:
        self._blocks.append(self._block(tuning, x, table))
        if self._checkpoint:
            self._checkpoint.commit(self.pool.state())


def _identity(settings: Settings, weigher: Weigher) -> dict[str, Any]:
    """Return the settings that the draws depend on, under the user's names.

    ``reject_on`` is not one: adding to it is how a run that an exception ended is resumed.
    """
    names = {"tries": "N", "tune_tries": "N_tune"}
    options = {
        names.get(k, k): v for k, v in vars(settings).items() if k not in ("reject_on", "sphere")
    }
    if callable(settings.weight):
        options["weight"] = [weigher(ratio) for ratio in WEIGHT_WITNESSES]
    return options
