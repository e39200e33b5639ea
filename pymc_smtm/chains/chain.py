"""One chain's position and random numbers, and walks of many chains."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import repeat

import numpy as np

from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Outcome
from pymc_smtm.kernel import transition
from pymc_smtm.kernel.geometry import Geometry, wrap
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.transition import JACOBIAN, LP, RAISED, ROW_EVALS, Tape, Work
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity

#: Random numbers drawn at a time. They fit in the processor's cache, and a kernel call, which
#: Ctrl-C cannot interrupt, stays short. The draws do not depend on it.
NOISE_BLOCK = 2**14


class Chain:
    """A position, its lift to the sphere, and a stream of random numbers."""

    def __init__(self, dim: int, sphere: bool, tries: int, rng: np.random.Generator) -> None:
        self.work, self.rng = Work.empty(dim, sphere, tries), rng
        self.lifted_on: Geometry | None = None
        self._errors: dict[int, Exception] = {}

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

    def lift(self, geometry: Geometry) -> None:
        """Bring the point on the sphere up to date."""
        self.work.x[0] = wrap(self.x, geometry.centre, geometry.reach)
        self.work.z[0], self.work.slots[0, JACOBIAN] = geometry.lift(self.x)
        self.lifted_on = geometry

    def requests(
        self,
        kernel: Kernel,
        weigher: Weigher,
        evaluator: Evaluator,
        record: tuple[Array, Array],
    ) -> Iterator[list[int]]:
        """Fill `record` (rows of points and of statistics), yielding slots to evaluate.

        The caller passes their outcomes to `receive` before it goes on.
        """
        assert self.lifted_on
        work, native, chart = self.work, evaluator.native, self.lifted_on.chart
        move, fence = kernel.move, kernel.fence if evaluator.prior else None
        state, width = self.registers, transition.noise_width(work, move.tries) + bool(fence)
        state["slot"] = state["row"] = state["made"] = state["answered"] = 0
        left = kernel.thin * len(record[0])
        while left:
            count = min(left, max(1, NOISE_BLOCK // width))
            tape = Tape(self.rng.standard_normal((count, width)), kernel.thin, *record)
            left -= count
            state["cursor"] = 0
            while True:
                if native:
                    status = transition.advance_natively(
                        chart, move, work, tape, native.address, native.table
                    )
                else:
                    status = transition.advance(chart, move, work, tape, evaluator.eager)
                if status == transition.DONE:
                    break
                if status == transition.EVALUATE:
                    slots = [
                        k
                        for k in range(state["slot"], state["placed"])
                        if work.slots[k, JACOBIAN] > -math.inf
                    ]
                    if fence and evaluator.prior:
                        level = fence.drawn(tape.noise[state["cursor"], -1])
                        for k in self._across(level, slots, evaluator.prior):
                            slots.remove(k)
                            work.slots[k, JACOBIAN] = -math.inf
                            tape.stats[state["row"], ROW_EVALS] -= 1
                    yield slots
                elif status == transition.WEIGH:
                    state["answer"], state["answered"] = weigher(float(state["asked"])), 1
                else:
                    evaluator.unwrap(self._errors[state["slot"]], work.x[state["slot"]])

    def _across(self, level: float, slots: list[int], prior: LogDensity) -> list[int]:
        """Return the slots that a fence at `level` parts from the current point."""
        own, *priors = prior(self.work.x[[0, *slots]]).tolist()
        # Where the prior is zero the density says so itself, and that is counted.
        return [
            k
            for k, other in zip(slots, priors, strict=True)
            if (other < level) != (own < level) and math.isfinite(other)
        ]

    def receive(self, slots: list[int], outcomes: Iterator[Outcome]) -> None:
        """Take an outcome for each slot. An exception waits until the kernel needs its slot."""
        for k, outcome in zip(slots, outcomes, strict=False):
            if isinstance(outcome, Exception):
                self._errors[k], self.work.slots[k, RAISED] = outcome, 1
            else:
                self.work.slots[k, LP] = outcome


def walk(
    chains: list[Chain],
    kernel: Kernel,
    weigher: Weigher,
    evaluator: Evaluator,
    stats: Array,
    threads: Executor | None = None,
) -> Array:
    """Make a draw for each row of `stats`, fill it in, and return the points.

    Each chain walks on the geometry that it was lifted on. Chains of a compiled density run apart,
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
        points = [chain.work.x[k] for chain, slots in asking for k in slots]
        outcomes = iter(evaluator.batch(np.array(points)) if points else ())
        for chain, slots in asking:
            chain.receive(slots, outcomes)
