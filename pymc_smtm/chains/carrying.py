"""A chain whose sphere holds only the globals of a hierarchy."""

from collections.abc import Callable

import numpy as np

from pymc_smtm.chains.chain import Chain
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel import transition
from pymc_smtm.kernel.hierarchy import carry, laplace
from pymc_smtm.kernel.hierarchy.tables import NEXT, NOW, Expansion, Hierarchy, Memory, Source
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.transition import Tape
from pymc_smtm.settings import Array

#: Transitions in one call of the kernel, which Ctrl-C cannot interrupt. Each may be long.
BLOCK = 32


class CarryingChain(Chain):
    """Its point is whole, and its `work` has the globals alone."""

    def __init__(self, hierarchy: Hierarchy, rng: np.random.Generator) -> None:
        super().__init__(len(hierarchy.globals), True, 1, rng)
        self._hierarchy, self._carried, self._seeded = hierarchy, Memory.empty(hierarchy), True
        #: What the chain's Gaussian was made from, while that is up to date.
        self._expansion: Expansion | None = None

    @property
    def x(self) -> Array:
        """The current point; a view that the kernel overwrites."""
        return self._carried.points[NOW]

    @property
    def lp(self) -> float:
        """The log density at the current point."""
        return float(self._carried.lps[NOW])

    def put(self, x: Array, lp: float) -> None:
        """Move to a point of known density."""
        if not np.array_equal(own := x[self._hierarchy.globals], self.work.x[0]):
            self.work.x[0], self.lifted_on = own, None
        self.x[:], self._carried.lps[NOW], self._expansion = x, lp, None

    def completed(self, x: Array) -> Array:
        """Return rows of globals as whole points, with the chain's locals."""
        whole = np.tile(self.x, (len(x), 1))
        whole[:, self._hierarchy.globals] = x
        return whole

    def bookmark(self) -> Callable[[], None]:
        """Return a function that puts the chain and its random numbers back as they are now."""
        x, lp, put_back = self.x.copy(), self.lp, super().bookmark()

        def go_back() -> None:
            self.put(x, lp)
            put_back()

        return go_back

    def _block(self, width: int) -> int:
        return BLOCK

    def _source(self, kernel: Kernel, evaluator: Evaluator) -> Source:
        """Return what the kernel reads, with the chain's Gaussian brought up to date.

        That is not counted, so that a resumed run reports what an unbroken one does.
        """
        terms = evaluator.native_terms
        assert kernel.expansion and terms
        source = Source(self._hierarchy, kernel.expansion, terms.address, terms.table)
        if self._expansion is not kernel.expansion:
            memory, self._expansion = self._carried, kernel.expansion
            self.x[self._hierarchy.globals] = self.work.x[0]  # Lifting may have wrapped an angle.
            memory.points[NEXT] = self.x
            memory.lps[NOW] = laplace.evaluate(source, memory)
            memory.cells[NOW] = memory.cells[NEXT]
            carry.refresh(source, memory)
        return source

    def _advance(self, kernel: Kernel, evaluator: Evaluator, tape: Tape) -> int:
        assert self.lifted_on
        source, memory = self._source(kernel, evaluator), self._carried
        memory.evals[0] = 0
        carry.advance(self.lifted_on.atlas, kernel.move, source, memory, self.work, tape)
        if not evaluator.native:
            evaluator.count += int(memory.evals[0])
        return transition.DONE
