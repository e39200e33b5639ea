"""The drivers' loop: chains that share their tuning, their draws so far, and their checkpoint."""

import contextlib
import logging
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pymc_smtm.chains.forecast import Forecast
from pymc_smtm.chains.group import Chains
from pymc_smtm.chains.plan import Plan, check_size
from pymc_smtm.chains.progress import showing
from pymc_smtm.chains.record import Record
from pymc_smtm.chains.starts import start
from pymc_smtm.chains.stopping import Stopping, next_review
from pymc_smtm.checkpoint.writer import Checkpoint
from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import Evaluator, OutOfBudget
from pymc_smtm.kernel.transition import ROW_EVALS
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.results import output
from pymc_smtm.results.conduct import Conduct, doubts
from pymc_smtm.results.convergence import Convergence
from pymc_smtm.results.findings import Finding
from pymc_smtm.results.statistics import COLUMNS, TRANSITIONS
from pymc_smtm.search import holes
from pymc_smtm.settings import Settings
from pymc_smtm.targets.blobs import BlobForm
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.space import Space
from pymc_smtm.tuning.tuner import MAX_THIN

#: Blocks of draws grow until one takes this many seconds: long enough to hide Python's cost,
#: and short enough for the progress bar and Ctrl-C. The draws do not depend on it.
BLOCK_SECONDS, BLOCK_GROWTH = 0.2, 16
#: Where leaps are evaluated ahead, blocks grow by this factor instead, up to the second number of
#: full batches. Workers idle for two or three at the end of each, and Ctrl-C loses its draws.
WIDE_GROWTH, WIDE_BATCHES = 4, 64
#: Log ratios at which a user's weight is compared with the one that wrote a checkpoint.
WEIGHT_WITNESSES = (-2.5, 0.25, 1.5)
#: Under a final budget, thinning leaves each chain this many draws, enough for R-hat to judge.
LEAST_DRAWS = 100
#: A run tunes again at most this often. After that, a chain that sticks is a finding.
MAX_RESTARTS = 3
#: A result holds this many draws of a prior that was given apart, which is enough to plot it.
PRIOR_DRAWS = 1000

_log = logging.getLogger("pymc_smtm")


class Run:
    """A new run, or the one that `saved` holds."""

    def __init__(
        self, target: Target, settings: Settings, plan: Plan, saved: Checkpoint | None
    ) -> None:
        self._target, self._settings, self._plan, self._saved = target, settings, plan, saved
        check_size(settings, plan, target.schema.layout.size + len(COLUMNS))
        self._began, entropy = time.perf_counter(), plan.entropy
        if entropy is None and saved and saved.stored:
            entropy = saved.stored.header["options"]["random_seed"]
        if entropy is None:
            entropy = np.random.SeedSequence().generate_state(4).tolist()
        self._entropy = entropy
        seeds = np.random.SeedSequence(entropy).spawn(plan.chains)
        self._starts = target.starts([int(seed.spawn(1)[0].generate_state(1)[0]) for seed in seeds])
        weigher, rngs = Weigher(settings.weight), list(map(np.random.default_rng, seeds))
        chains = Chains(
            settings, weigher, target.reach, rngs, False, not target.drawn, target.density
        )
        self._chains = chains
        chains.counting = True
        #: The calls that recording a draw may take. They come after it, so budgets hold them back.
        self._recording = plan.chains * bool(target.costly_expand)
        if plan.max_tune_evals is not None:
            chains.allowance = plan.max_tune_evals - self._recording
        width = plan.batch_size
        if plan.executor is None:
            width = width or plan.chains * settings.tries
        self._evaluator = evaluator = Evaluator(
            target.density, np.empty(0), settings.reject_on, plan.executor, width, target.space
        )
        # Names or coordinates that xarray refuses must fail now, and not after the whole run.
        evaluator.form = BlobForm(target.schema.check(target.data))
        self.record = Record(target, plan, evaluator, saved.blocks if saved else [])
        if saved:
            self._open(saved, entropy, weigher)
        evaluator.count = self.record.total(ROW_EVALS) + chains.unreported
        evaluator.budget = (plan.max_evals or np.inf) - self._recording
        self._measure = lru_cache(maxsize=1)(self._measure_afresh)
        self._stopping = Stopping(plan, self._measure, self.record.measure_again)
        self._forecast = Forecast(chains, evaluator, self._stopping)

    def _open(self, saved: Checkpoint, entropy: list[int], weigher: Weigher) -> None:
        target, plan = self._target, self._plan
        options = self._settings.given | {"chains": plan.chains, "tune": plan.tune}
        # The seed stands for prior draws, whose last bits may change with SciPy.
        options |= {"random_seed": entropy} | ({} if target.drawn else {"starts": self._starts})
        if target.space:
            options["bounds and angles"] = [[s.low, s.high, s.angle] for s in target.space.supports]
        if callable(self._settings.weight):
            options["weight"] = [weigher(ratio) for ratio in WEIGHT_WITNESSES]
        if saved.stored:
            elapsed = self.record.total(TRANSITIONS) // plan.chains
            state = saved.resume(options, target, self._evaluator)
            self._chains.restore(state, elapsed, target.density.layout.codes())
        else:
            saved.create(options, target.schema, self._chains.state())
        self._evaluator.journal = saved

    def advance(self) -> None:
        """Go as far as the budget and Ctrl-C allow, and write the checkpoint however that ends."""
        plan = self._plan
        with contextlib.ExitStack() as stack:
            if self._saved:
                stack.callback(self._saved.write)
            try:
                self._start(stack)
                self._tune()
                while not self._draw():
                    self._start_afresh()
                    self._tune()
            except OutOfBudget:
                self._account_for_the_rest()
                self._fall_short(f"max_evals={plan.max_evals} ended the run", "Raise max_evals.")
            except KeyboardInterrupt:
                if not self._drawn:
                    raise
                again = (
                    "Repeat the call to finish." if self._saved else "A checkpoint would resume."
                )
                self._fall_short("The run was interrupted", again)
            self._forecast.ended = True
            if plan.progressbar and self._drawn:
                self._forecast.drew(self._drawn)
                self._measure(self._drawn)

    def _start(self, stack: contextlib.ExitStack) -> None:
        """Put the chains on their starts, and open the display and the threads."""
        plan, chains, evaluator = self._plan, self._chains, self._evaluator
        batches = (
            iter(()) if chains.started else start(chains, evaluator, self._target, self._starts)
        )
        if plan.executor is not None:  # A pool that forks now must not inherit the display's locks.
            next(batches, None)
        if plan.progressbar:
            stack.enter_context(showing(self._forecast.status, self._began))
        for _ in batches:
            pass
        if (native := evaluator.native) and plan.chains > 1:
            stack.enter_context(blas.quietly())  # The chains use the cores.
            cores = min(plan.cores or os.cpu_count() or 1, plan.chains)
            if cores > 1 and native.thread_safe:
                chains.threads = stack.enter_context(ThreadPoolExecutor(cores))

    def _tune(self) -> None:
        """Tune until that settles, or its draws or its evaluations run out."""
        chains, evaluator, done = self._chains, self._evaluator, self.record.count(tuning=True)
        if chains.frozen:
            return
        done -= max(chains.restarts, default=0)
        while done < self._plan.tune and not (
            (chains.settled and done) or chains.exhausted(evaluator)
        ):
            if not chains.search(evaluator):
                self.record.add(True, chains.tune(evaluator))
                done += 1
            if self._target.if_random and chains.random:
                raise ValueError(self._target.if_random)
            self._write_off()
            self._commit()
        if chains.cut or (done and chains.unreported):
            self._write_off()
            self._account_for_the_rest()
        # A final budget that the check would use up is better spent on draws.
        check = bool(self._saved) or evaluator.budget - evaluator.count > 2 * holes.MOST_EVALS
        chains.freeze(evaluator, self._affordable_thin(), check)
        self._commit()

    def _write_off(self) -> None:
        """Count the calls of an earlier process that a lower ``max_tune_evals`` leaves unused."""
        if self._saved and self._chains.cut:
            self._chains.charge(unused := self._saved.write_off())
            self._evaluator.count += unused
            self._evaluator.recalled += unused

    def _affordable_thin(self) -> int:
        plan = self._plan
        if plan.max_evals is None or self._saved:
            return MAX_THIN
        left = plan.max_evals - self._chains.spent(self._evaluator)
        draws = plan.chains * min(plan.draws or LEAST_DRAWS, LEAST_DRAWS)
        kernel = self._chains.outcome[0]
        cost = replace(kernel, move=kernel.move._replace(tries=self._settings.tries)).most_evals
        return max(1, left // (draws * cost))

    def _draw(self) -> bool:
        """Make the draws that are still owed, unless they prove to be spoilt."""
        evaluator, forecast, (kernel, findings) = (
            self._evaluator,
            self._forecast,
            self._chains.outcome,
        )
        done, size = self.record.count(tuning=False), 1
        # The result's pointwise log densities take their calls once the run has ended.
        later = self._plan.chains * self._target.calls_for_groups
        worst = self._plan.chains * kernel.most_evals + self._recording + later
        forecast.begin(done, self.record.total(ROW_EVALS, tuning=[False]))

        def reach(goal: int) -> bool:
            nonlocal done, size
            while not (done == (review := next_review(done)) and self._spoilt(done)):
                if done >= goal:
                    return True
                review = next_review(done + 1)
                evaluator.afford(worst + later * done)
                room = evaluator.budget - evaluator.count - later * done
                count = int(min(size, min(goal, review) - done, room / worst))
                began = time.perf_counter()
                self.record.add(False, self._chains.draw(evaluator, count))
                self._commit()
                size = self._next_size(size, count / max(time.perf_counter() - began, 1e-9))
                forecast.drew(done := done + count)
                if self._plan.progressbar and forecast.due:
                    self._measure(done)
            return False

        if not all(map(reach, self._stopping.counts(findings.time / kernel.thin))):
            return False
        # A longer run would have started afresh at its next review, and this one must do the same.
        return not self._spoilt(done) or reach(next_review(done))

    def _spoilt(self, draws: int) -> bool:
        """Tell whether a chain has stuck in the first so many `draws`, and tuning can mend that."""
        chains, findings = self._chains, self._chains.outcome[1]
        mendable = self._settings.adapt == "auto" and findings.settled and not chains.random
        affordable = chains.spent(self._evaluator) < chains.allowance / 2 and not chains.cut
        if not (mendable and affordable and len(chains.restarts) < MAX_RESTARTS):
            return False
        conduct = self._conduct(draws)
        return bool(conduct.long_stays.any() or conduct.spell_severity.max() > 1)

    def _start_afresh(self) -> None:
        """Tune again. The draws so far become tuning draws."""
        record = self.record
        elapsed = record.total(TRANSITIONS) // self._plan.chains
        self._chains.thaw(self._evaluator, elapsed, record.count(True) + record.count(False))
        record.start_afresh()
        self._commit()
        self._measure.cache_clear()
        self._stopping.start_afresh()
        self._forecast.start_afresh()

    def _next_size(self, size: int, speed: float) -> int:
        """Return the draws in the block after one of `size`, at this `speed` in draws a second."""
        evaluator, lockstep = self._evaluator, self._plan.chains * self._settings.tries
        if not evaluator.gains_ahead(lockstep):
            return max(1, int(min(speed * BLOCK_SECONDS, size * BLOCK_GROWTH)))
        transitions = WIDE_BATCHES * evaluator.width / lockstep
        return min(size * WIDE_GROWTH, math.ceil(transitions / self._chains.outcome[0].thin))

    @property
    def _drawn(self) -> int:
        return int(min(self.record.count(tuning=False), self._stopping.end))

    def _measure_afresh(self, draws: int) -> Convergence:
        began = time.perf_counter()
        measured = self.record.measure(draws, leaving_out=self._target.derived)
        self._forecast.measured(draws, measured, time.perf_counter() - began)
        return measured

    def convergence(self) -> Convergence:
        """Measure the result's draws, with their deterministics."""
        if self._target.derived:
            return self.record.measure(self._drawn, leaving_out=())
        return self._measure(self._drawn)

    def _fall_short(self, cause: str, remedy: str) -> None:
        out_of = f" of {self._plan.draws}" if self._plan.draws else ""
        when = f"after {self._drawn}{out_of} draws" if self._chains.frozen else "during tuning"
        if self._chains.restarts and not self._chains.frozen:
            when += ", which began again when a chain stuck. The earlier draws are now tuning draws"
        self._stopping.fall_short(f"{cause} {when}", remedy, self._drawn)

    def _account_for_the_rest(self) -> None:
        """Record the evaluations that a budget has left without a tuning draw."""
        missing = self._evaluator.count - self.record.total(ROW_EVALS)
        if missing > 0 and self._chains.started:
            self.record.add(True, self._chains.standstill(missing))

    def result(self, whole: bool = False) -> Any:
        """Return the draws so far; if `whole`, with the groups that are computed from them."""
        target, seconds, more = self._target, time.perf_counter() - self._began, None
        run = self.record.first(self._drawn), self._plan.chains, *self._chains.outcome
        if whole and target.more_groups and self._drawn:
            more = target.more_groups(output.build(replace(target.schema, hidden=()), *run, False))
        if whole and target.space and target.space.has_prior:
            more = self._prior_group(target.space)
        keep_tuning = not (self._plan.discard_tuned_samples and self._drawn)
        shortfall = self._stopping.shortfall if self._plan.ess else None
        return output.build(
            target.schema, *run, keep_tuning, target.data, seconds, more, shortfall, self._entropy
        )

    def _prior_group(self, space: Space) -> dict[str, Any]:
        target, rng = self._target, np.random.default_rng(self._entropy)
        try:
            rows = target.expand(space.draw(PRIOR_DRAWS, rng))
        except Exception as error:  # A transform's fault must not cost a finished run its result.
            _log.warning("The result has no prior draws, since the prior raised %r.", error)
            return {}
        values = target.schema.layout.split(rows[None])
        return {"prior": target.schema.dataset(values, ("chain", "draw"))}

    def doubts(self) -> list[Finding]:
        """Return what calls for a warning."""
        found = doubts(self._conduct(self._drawn))
        return [shortfall, *found] if (shortfall := self._stopping.shortfall) else found

    def _conduct(self, draws: int) -> Conduct:
        findings = self._chains.outcome[1]
        # That tuning was cut short is told apart; what it had found by then still holds.
        findings = findings if self._chains.frozen else replace(findings, settled=True)
        return self.record.conduct(draws, findings)

    def _commit(self) -> None:
        if self._saved:
            self._saved.commit(self._chains.state())
