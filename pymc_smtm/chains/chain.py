"""One chain's position and random numbers, and the evaluations that it asks for."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel import sweep, transition
from pymc_smtm.kernel.atlas import scratch_for
from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.sites import Memory, Sites
from pymc_smtm.kernel.transition import (
    JACOBIAN,
    LP,
    MODE,
    NO_ADDRESS,
    RAISED,
    ROW_EVALS,
    ROW_SIZE,
    Move,
    Tape,
    Work,
)
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs, blobs_of
from pymc_smtm.targets.protocol import Outcome

#: Random numbers drawn at a time. They fit in the processor's cache, and a kernel call, which
#: Ctrl-C cannot interrupt, stays short. The draws do not depend on it.
NOISE_BLOCK = 2**14


class Candidate(NamedTuple):
    """A point that a leap is sure to ask for, with the level of any fence in that transition."""

    transition: int
    slot: int
    x: Array
    level: float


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
    foreseen : list or None
        If it is a list, the candidates of coming leaps are added to it.
    """

    def __init__(
        self,
        dim: int,
        sphere: bool,
        tries: int,
        rng: np.random.Generator,
        sites: Sites | None = None,
    ) -> None:
        self.work, self.rng = Work.empty(dim, sphere, tries, sites.size if sites else 0), rng
        self._sites, self._memory = sites, sites and Memory.empty(sites)
        #: Whether a sweep's seed ends each row of random numbers.
        self._seeded = bool(sites)
        self.lifted_on: Mixture | None = None
        self.blobs: Blobs = {}
        self.trail: list[Blobs] | None = None
        self.level: float | None = None
        self.foreseen: list[Candidate] | None = None
        self._outcomes: dict[int, Any] = {}
        self._earlier = 0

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

    @property
    def transition(self) -> int:
        """The number of the transition under way, from the start of `requests`."""
        return self._earlier + int(self.registers["cursor"])

    @property
    def leaping(self) -> bool:
        """Whether that is a leap."""
        return bool(self.registers["step"] == math.inf)

    def put(self, x: Array, lp: float) -> None:
        """Move to a point of known density."""
        if not np.array_equal(x, self.x):
            self.lifted_on = None
        self.work.x[0], self.work.slots[0, LP] = x, lp
        self.blobs = blobs_of(lp)

    def completed(self, x: Array) -> Array:
        """Return rows of the sphere's values as whole points, with the chain's swept values."""
        swept = self.x[x.shape[1] :]
        return np.hstack([x, np.tile(swept, (len(x), 1))]) if len(swept) else x

    def bookmark(self) -> Callable[[], None]:
        """Return a function that puts the chain and its random numbers back as they are now."""
        generator, work = self.rng.bit_generator, Work._make(map(np.copy, self.work))
        now = work, self.lifted_on, self.blobs, generator.state

        def go_back() -> None:
            self.work, self.lifted_on, self.blobs, generator.state = now

        return go_back

    def lift(self, mixture: Mixture) -> None:
        """Bring what the kernel knows of the point up to date."""
        work, self.lifted_on = self.work, mixture
        if len(mixture) == 1:
            x = work.x[0, : len(mixture.main.loc)]
            x[:], work.slots[0, MODE] = mixture.main.window.wrap(x), 0
            work.z[0], work.slots[0, JACOBIAN] = mixture.main.lift(x)
        else:  # Each transition lifts the point for itself.
            logs, modes = mixture.locate(work.x[:1])
            work.slots[0, JACOBIAN], work.slots[0, MODE] = -logs[0], modes[0]
            self.work = work._replace(scratch=scratch_for(len(self.x), len(mixture)))

    def requests(
        self,
        kernel: Kernel,
        weigher: Weigher,
        evaluator: Evaluator,
        record: tuple[Array, Array, Array],
    ) -> Iterator[list[int]]:
        """Fill `record` (the arrays of a `Tape`), yielding slots to evaluate.

        The caller passes each outcome to `receive` before it goes on.
        """
        assert self.lifted_on
        work = self.work
        move, fence = kernel.move, kernel.fence if evaluator.prior else None
        state = self.registers
        width = transition.noise_width(work, move.tries, len(self.lifted_on)) + bool(fence)
        for name in ("slot", "row", "made", "answered", "taken", "swept"):
            state[name] = 0
        if self._memory:
            self._memory.stage[0] = 0
        width, lowering = width + self._seeded, -1 - self._seeded
        total, self._stats, self.level = kernel.thin * len(record[0]), record[1], None
        block = self._block(width)
        for earlier in range(0, total, block):
            noise = self.rng.standard_normal((min(block, total - earlier), width))
            tape, state["cursor"], self._earlier = Tape(noise, kernel.thin, *record), 0, earlier
            if self.foreseen is not None:
                self.foreseen += self._foresee(move, noise, fence)
            while True:
                if (status := self._advance(kernel, evaluator, tape)) == transition.DONE:
                    break
                if fence:
                    self.level = fence.drawn(float(tape.noise[state["cursor"], lowering]))
                if status == transition.EVALUATE:
                    slots = range(state["slot"], state["placed"])
                    yield [k for k in slots if work.slots[k, JACOBIAN] > -math.inf]
                elif status == transition.SWEEP:
                    yield from self._sweep(kernel, evaluator, tape)
                elif status == transition.WEIGH:
                    state["answer"], state["answered"] = weigher(float(state["asked"])), 1
                else:
                    evaluator.unwrap(self._outcomes[state["slot"]], work.x[state["slot"]])

    def _block(self, width: int) -> int:
        """Return the transitions in one call of the kernel, if each takes `width` numbers."""
        return max(1, NOISE_BLOCK // width)

    def _advance(self, kernel: Kernel, evaluator: Evaluator, tape: Tape) -> int:
        """Run the kernel until it needs what no compiled code can give it."""
        assert self.lifted_on
        atlas, move, work = self.lifted_on.atlas, kernel.move, self.work
        if not (native := evaluator.native):
            status = transition.advance(atlas, move, work, tape, evaluator.eager, *NO_ADDRESS)
            if self.blobs:
                self._follow(self.registers)
            return int(status)
        density, sweeps = (native.address, native.table), evaluator.density.sweeps
        terms = sweeps and (evaluator.native_terms if sweeps.terms else native)
        if kernel.sweep and terms:
            own = self._sites, kernel.sweep.arrays, self._memory, terms.address, terms.table
            return int(sweep.alternate((atlas, move, *density), own, work, tape))
        return int(transition.advance(atlas, move, work, tape, False, *density))

    def _sweep(self, kernel: Kernel, evaluator: Evaluator, tape: Tape) -> Iterator[list[int]]:
        """Make a sweep, or the rest of one, with Python to answer it. Its proposal is in slot 1."""
        assert kernel.sweep and self._memory and evaluator.density.sweeps
        (sites, terms), memory, work = evaluator.density.sweeps, self._memory, self.work
        arguments = sites, kernel.sweep.arrays, memory, work, tape
        waiting = bool(memory.stage[0])
        while waiting or sweep.advance(*arguments) == transition.EVALUATE:
            waiting = False
            if terms:
                with np.errstate(all="ignore"):
                    memory.terms[1] = terms(work.x[1], evaluator.context)
                evaluator.count += sites.counted and not evaluator.native
                continue
            work.slots[1, JACOBIAN] = 0.0
            yield [1]
            outcome = self._outcomes[1]
            memory.terms[1] = -math.inf if outcome is None else evaluator.unwrap(outcome, work.x[1])

    def _foresee(self, move: Move, noise: Array, fence: Fence | None) -> Iterator[Candidate]:
        """Yield the candidates that `noise` alone decides, whatever becomes of the chain.

        A copy of the chain begins each transition, so that they are the kernel's to the last bit.
        """
        assert self.lifted_on
        scout = Work._make(map(np.copy, self.work))
        tape = Tape(noise, 1, scout.x, np.zeros((1, ROW_SIZE)), scout.x[:0])
        state = scout.registers[0]
        state["row"] = 0
        for row in range(len(noise)):
            state["cursor"], state["slot"] = row, 0
            transition.advance(self.lifted_on.atlas, move, scout, tape, True, *NO_ADDRESS)
            # While the step size is being steered, it depends on where the chain has been.
            if state["step"] == math.inf and not (move.target and state["steers"]):
                level = fence.drawn(float(noise[row, -1])) if fence else -math.inf
                for k in range(1, move.tries + 1):
                    if scout.slots[k, JACOBIAN] > -math.inf:
                        yield Candidate(self._earlier + row, k, scout.x[k].copy(), level)

    def _follow(self, state: np.void) -> None:
        """Keep the blobs in step with the kernel, which ends at most one transition at a time."""
        if state["taken"]:
            self.blobs, state["taken"] = blobs_of(self._outcomes[state["taken"]]), 0
        if self.trail is not None and len(self.trail) < state["row"]:
            self.trail.append(self.blobs)

    def bar(self, slot: int) -> None:
        """Give a slot zero density, whatever a call may find there."""
        self.work.slots[slot, JACOBIAN] = -math.inf

    def receive(self, slot: int, outcome: Outcome | None) -> None:
        """Take a slot's outcome, or None for zero density with no call.

        An exception waits until the kernel needs its slot.
        """
        self._outcomes[slot] = outcome
        if outcome is None:
            self.bar(slot)
            self._stats[self.registers["row"], ROW_EVALS] -= 1
        elif isinstance(outcome, Exception):
            self.work.slots[slot, RAISED] = 1
        else:
            self.work.slots[slot, LP] = outcome
