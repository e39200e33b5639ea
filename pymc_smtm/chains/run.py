"""The drivers' loop: chains that share their tuning, their draws so far, and their checkpoint."""

import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.chains.group import Chains
from pymc_smtm.chains.progress import Show, progress_bar
from pymc_smtm.checkpoint.writer import Checkpoint
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Workers
from pymc_smtm.kernel.transition import ROW_ACCEPTED, ROW_EVALS
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.results import output
from pymc_smtm.results.conduct import Conduct, doubts, lacking_neck, longest_stays
from pymc_smtm.results.findings import Finding
from pymc_smtm.results.output import Block
from pymc_smtm.results.statistics import COLUMNS, NECK, TRANSITIONS
from pymc_smtm.settings import Array, Plan, Settings, check_size
from pymc_smtm.targets.protocol import Target

#: Blocks of draws grow until one takes this many seconds: long enough to hide Python's cost,
#: and short enough for the progress bar and Ctrl-C. The draws do not depend on it.
BLOCK_SECONDS, BLOCK_GROWTH = 0.2, 16
#: Log ratios at which a user's weight is compared with the one that wrote a checkpoint.
WEIGHT_WITNESSES = (-2.5, 0.25, 1.5)


class Run:
    """A new run, or the one that `saved` holds."""

    def __init__(
        self, target: Target, settings: Settings, plan: Plan, saved: Checkpoint | None
    ) -> None:
        self._target, self._plan, self._saved = target, plan, saved
        check_size(settings, plan, target.schema.layout.size + len(COLUMNS))
        self._began, entropy = time.perf_counter(), plan.entropy
        if entropy is None and saved and saved.stored:
            entropy = saved.stored.header["options"]["random_seed"]
        if entropy is None:
            entropy = np.random.SeedSequence().generate_state(4).tolist()
        seeds = np.random.SeedSequence(entropy).spawn(plan.chains)
        self._starts = target.starts([int(seed.spawn(1)[0].generate_state(1)[0]) for seed in seeds])
        weigher, rngs = Weigher(settings.weight), list(map(np.random.default_rng, seeds))
        self.chains = Chains(settings, weigher, target.reach, rngs)
        width = plan.chains * settings.tries
        self._evaluator = evaluator = Evaluator(
            target.density, np.empty(0), settings.reject_on, plan.executor, width
        )
        self._expanders = None
        if plan.executor is not None and target.costly_expand:
            self._expanders = Workers(plan.executor, target.costly_expand)
        # Names or coordinates that xarray refuses must fail now, and not after the whole run.
        target.schema.check(target.data)
        self._blocks: list[Block] = saved.blocks if saved else []
        if saved:
            options = settings.given | {"chains": plan.chains, "tune": plan.tune}
            options |= {"random_seed": entropy, "starts": self._starts}
            if callable(settings.weight):
                options["weight"] = [weigher(ratio) for ratio in WEIGHT_WITNESSES]
            if saved.stored:
                elapsed = self._total(TRANSITIONS) // plan.chains
                self.chains.restore(saved.resume(options, target, evaluator), elapsed)
            else:
                saved.create(options, target.schema, self.chains.state())
            evaluator.journal = saved
        evaluator.count = self._total(ROW_EVALS) + self.chains.unreported
        evaluator.budget = plan.max_evals or np.inf

    def count(self, tuning: bool) -> int:
        """Return how many draws of one kind each chain has."""
        return sum(block.draws for block in self._blocks if block.tuning == tuning)

    def advance(self) -> None:
        """Tune and draw, and write the checkpoint however that ends."""
        plan, chains = self._plan, self.chains
        with contextlib.ExitStack() as stack:
            if self._saved:
                stack.callback(self._saved.write)
            if not chains.started:
                # Before the bar: a pool that forks now must not inherit its thread's locks.
                chains.start(self._evaluator, self._starts)
            if (native := self._evaluator.native) and plan.chains > 1:
                stack.enter_context(chains.blas.quietly())  # The chains use the cores.
                cores = min(plan.cores or os.cpu_count() or 1, plan.chains)
                if cores > 1 and native.thread_safe:
                    chains.threads = stack.enter_context(ThreadPoolExecutor(cores))
            show = stack.enter_context(progress_bar(plan))
            self._tune(show)
            self._draw(show)

    def _tune(self, show: Show) -> None:
        """Tune until that settles, or the tuning draws run out."""
        chains, done = self.chains, self.count(tuning=True)
        while not (chains.frozen or (chains.settled and done)) and done < self._plan.tune:
            if not chains.search(self._evaluator):
                self._keep(True, *chains.tune(self._evaluator))
                show("Tuning", done := done + 1, self._plan.tune)
            self._commit()
        if not chains.frozen:
            chains.freeze()
            self._commit()

    def _draw(self, show: Show) -> None:
        """Make the draws that are still owed."""
        evaluator, draws = self._evaluator, self._plan.draws
        done, size, worst = self.count(tuning=False), 1, self.chains.outcome[0].most_evals
        show("Sampling", min(done, draws), draws)
        while done < draws:
            evaluator.afford(worst)
            size = int(min(size, draws - done, (evaluator.budget - evaluator.count) / worst))
            began = time.perf_counter()
            self._keep(False, *self.chains.draw(evaluator, size))
            self._commit()
            show("Sampling", done := done + size, draws)
            room = BLOCK_SECONDS / max(time.perf_counter() - began, 1e-9)
            size = max(1, int(size * min(room, BLOCK_GROWTH)))

    def account_for_the_rest(self) -> None:
        """Record the evaluations of a tuning draw that the budget cut short."""
        if (missing := self._evaluator.count - self._total(ROW_EVALS)) > 0:
            self._keep(True, *self.chains.standstill(missing))

    def result(self) -> Any:
        """Return the draws so far."""
        keep_tuning = not (self._plan.discard_tuned_samples and self.count(tuning=False))
        target, seconds = self._target, time.perf_counter() - self._began
        return output.build(
            target.schema, self._wanted(), *self.chains.outcome, keep_tuning, target.data, seconds
        )

    def doubts(self) -> list[Finding]:
        """Return what calls for a warning."""
        count, findings = self._plan.chains, self.chains.outcome[1]
        # That tuning was cut short is told apart; what it had found by then still holds.
        findings = findings if self.chains.frozen else replace(findings, settled=True)
        table = output.draws_of(self._wanted(), False, count, self._target.schema).table
        transitions = table[..., TRANSITIONS]
        stays = longest_stays(transitions, table[..., ROW_ACCEPTED])
        neck = lacking_neck(table[:, -1:, NECK].ravel(), self._target.density.layout.shapes)
        return doubts(Conduct.of(findings, transitions.sum(axis=1), stays, neck, range(count)))

    def _wanted(self) -> list[Block]:
        """Return the blocks, less any draws that a checkpoint holds beyond those asked for."""
        blocks, room = [], self._plan.draws
        for block in self._blocks:
            if not block.tuning:
                block = block[:room]
                room -= block.draws
            blocks.append(block)
        return blocks

    def _total(self, column: int) -> int:
        return int(sum(block.table[..., column].sum() for block in self._blocks))

    def _keep(self, tuning: bool, x: Array, table: Array) -> None:
        values = self._expand(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        # A checkpoint recognises its model by the density at the points.
        points = x.copy() if self._saved and not np.array_equal(x, values) else None
        self._blocks.append(Block(tuning, values, table, points))

    def _expand(self, x: Array) -> Array:
        if self._expanders is None:
            return self._target.expand(x)
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        outcomes = self._expanders.map(distinct, np.empty(0))
        return np.array(list(map(self._evaluator.unwrap, outcomes, distinct)))[places.ravel()]

    def _commit(self) -> None:
        if self._saved:
            self._saved.commit(self.chains.state())
