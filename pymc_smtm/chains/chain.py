"""One chain's position and random numbers, and walks of many chains."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import repeat
from typing import Any

import numpy as np

from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Outcome
from pymc_smtm.kernel import transition
from pymc_smtm.kernel.atlas import scratch_for
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.transition import JACOBIAN, LP, MODE, RAISED, ROW_EVALS, Tape, Work
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs, blobs_of
from pymc_smtm.targets.protocol import LogDensity

#: Random numbers drawn at a time. They fit in the processor's cache, and a kernel call, which
#: Ctrl-C cannot interrupt, stays short. The draws do not depend on it.
NOISE_BLOCK = 2**14


class Chain:
    """A position, its lift to the sphere, and a stream of random numbers.

    Attributes
    ----------
    blobs : dict
        Those of the current point.
    trail : list or None
        If it is a list, each draw's blobs are added to it.
    level : float or None
        The level of the fence, if any, in the transition under way.
    """

    def __init__(self, dim: int, sphere: bool, tries: int, rng: np.random.Generator) -> None:
        self.work, self.rng = Work.empty(dim, sphere, tries), rng
        self.lifted_on: Mixture | None = None
        self.blobs: Blobs = {}
        self.trail: list[Blobs] | None = None
        self.level: float | None = None
        self._outcomes: dict[int, Any] = {}

    @property
    def registers(self) -> np.void:
        """The kernel's scalars; a view."""
        return self.work.registers[0]

    @property
    def x(self) -> Array:
        """The current point; a view that the kernel overwrites."""
        return self.work.x[0]

    @property
    def lp(self) -> float:
        """The log density at the current point."""
        return float(self.work.slots[0, LP])

    def put(self, x: Array, lp: float) -> None:
        """Move to a point of known density."""
        if not np.array_equal(x, self.x):
            self.lifted_on = None
        self.work.x[0], self.work.slots[0, LP] = x, lp
        self.blobs = blobs_of(lp)

    def lift(self, mixture: Mixture) -> None:
        """Bring what the kernel knows of the point up to date."""
        work, self.lifted_on = self.work, mixture
        if len(mixture) == 1:
            work.x[0], work.slots[0, MODE] = mixture.main.window.wrap(self.x), 0
            work.z[0], work.slots[0, JACOBIAN] = mixture.main.lift(self.x)
        else:  # Each transition lifts the point for itself.
            logs, modes = mixture.locate(work.x[:1])
            work.slots[0, JACOBIAN], work.slots[0, MODE] = -logs[0], modes[0]
            self.work = work._replace(scratch=scratch_for(len(self.x), len(mixture)))

    def requests(
        self,
        kernel: Kernel,
        weigher: Weigher,
        evaluator: Evaluator,
        record: tuple[Array, Array],
    ) -> Iterator[list[int]]:
        """Fill `record` (rows of points and of statistics), yielding slots to evaluate.

        The caller passes each outcome to `receive` before it goes on.
        """
        assert self.lifted_on
        work, native, atlas = self.work, evaluator.native, self.lifted_on.atlas
        move, fence = kernel.move, kernel.fence if evaluator.prior else None
        state = self.registers
        width = transition.noise_width(work, move.tries, len(self.lifted_on)) + bool(fence)
        state["slot"] = state["row"] = state["made"] = state["answered"] = state["taken"] = 0
        left, self._stats, self.level = kernel.thin * len(record[0]), record[1], None
        while left:
            count = min(left, max(1, NOISE_BLOCK // width))
            tape = Tape(self.rng.standard_normal((count, width)), kernel.thin, *record)
            left -= count
            state["cursor"] = 0
            while True:
                if native:
                    status = transition.advance_natively(
                        atlas, move, work, tape, native.address, native.table
                    )
                else:
                    status = transition.advance(atlas, move, work, tape, evaluator.eager)
                    if self.blobs:
                        self._follow(state)
                if status == transition.DONE:
                    break
                if status == transition.EVALUATE:
                    slots = [
                        k
                        for k in range(state["slot"], state["placed"])
                        if work.slots[k, JACOBIAN] > -math.inf
                    ]
                    if fence:
                        self.level = fence.drawn(float(tape.noise[state["cursor"], -1]))
                    yield slots
                elif status == transition.WEIGH:
                    state["answer"], state["answered"] = weigher(float(state["asked"])), 1
                else:
                    evaluator.unwrap(self._outcomes[state["slot"]], work.x[state["slot"]])

    def _follow(self, state: np.void) -> None:
        """Keep the blobs in step with the kernel, which ends at most one transition at a time."""
        if state["taken"]:
            self.blobs, state["taken"] = blobs_of(self._outcomes[state["taken"]]), 0
        if self.trail is not None and len(self.trail) < state["row"]:
            self.trail.append(self.blobs)

    def receive(self, slot: int, outcome: Outcome | None) -> None:
        """Take a slot's outcome, or None for zero density with no call.

        An exception waits until the kernel needs its slot.
        """
        self._outcomes[slot] = outcome
        if outcome is None:
            self.work.slots[slot, JACOBIAN] = -math.inf
            self._stats[self.registers["row"], ROW_EVALS] -= 1
        elif isinstance(outcome, Exception):
            self.work.slots[slot, RAISED] = 1
        else:
            self.work.slots[slot, LP] = outcome


def walk(
    chains: list[Chain],
    kernel: Kernel,
    weigher: Weigher,
    evaluator: Evaluator,
    stats: Array,
    threads: Executor | None = None,
) -> Array:
    """Make a draw for each row of `stats`, fill it in, and return the points.

    Each chain walks on the mixture that it was lifted on. Chains of a compiled density run apart,
    on `threads` if given. Others share their batches.
    """
    x = np.empty((*stats.shape[:2], len(chains[0].x)))
    runs = [
        (chain, chain.requests(kernel, weigher, evaluator, (x[c], stats[c])))
        for c, chain in enumerate(chains)
    ]
    if threads and evaluator.native:
        list(threads.map(_in_lockstep, ([run] for run in runs), repeat(evaluator)))
    else:
        _in_lockstep(runs, evaluator)
    return x


def _in_lockstep(runs: list[tuple[Chain, Iterator[list[int]]]], evaluator: Evaluator) -> None:
    while asking := [
        (chain, slots) for chain, run in runs if (slots := next(run, None)) is not None
    ]:
        wanted = [(chain, k) for chain, slots in asking for k in slots]
        if wanted and evaluator.prior and wanted[0][0].level is not None:
            wanted = _within_the_fence(wanted, evaluator.prior)
        if wanted:
            outcomes = evaluator.batch(np.array([chain.work.x[k] for chain, k in wanted]))
            for (chain, k), outcome in zip(wanted, outcomes, strict=True):
                chain.receive(k, outcome)


def _within_the_fence(wanted: list[tuple[Any, int]], prior: LogDensity) -> list[tuple[Any, int]]:
    """Answer for the slots that the fence parts from their chain's point, and return the rest."""
    slots = wanted + [(chain, 0) for chain in dict(wanted)]
    priors = prior(np.array([chain.work.x[k] for chain, k in slots])).tolist()
    own, kept = dict(zip(dict(wanted), priors[len(wanted) :], strict=True)), []
    for (chain, k), other in zip(wanted, priors, strict=False):
        # Where the prior is zero the evaluator says so itself, and a model counts that.
        if (other < chain.level) != (own[chain] < chain.level) and math.isfinite(other):
            chain.receive(k, None)
        else:
            kept.append((chain, k))
    return kept
