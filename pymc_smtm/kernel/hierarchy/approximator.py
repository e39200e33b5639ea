"""The Laplace approximation as tuning uses it, between transitions."""

import math
from collections.abc import Callable

import numpy as np

from pymc_smtm.kernel.hierarchy import carry, laplace
from pymc_smtm.kernel.hierarchy.tables import NEXT, NOW, Expansion, Hierarchy, Memory, Source
from pymc_smtm.kernel.native import Native
from pymc_smtm.settings import Array


class Approximator:
    """Evaluates the compiled `terms` of a `hierarchy`, after telling `pay` how often it will."""

    def __init__(self, hierarchy: Hierarchy, terms: Native, pay: Callable[[int], None]) -> None:
        self.hierarchy, self._terms, self._pay = hierarchy, terms, pay
        self._memory = Memory.empty(hierarchy)
        self._any_source = self._source(carry.first_expansion(hierarchy))

    def _source(self, expansion: Expansion) -> Source:
        return Source(self.hierarchy, expansion, self._terms.address, self._terms.table)

    def log_density(self, x: Array) -> float:
        """Return the log density at a whole point: -inf if it is not finite."""
        self._pay(1)
        self._memory.points[NEXT] = x
        return _or_zero_density(laplace.evaluate(self._any_source, self._memory))

    def rises(self, x: Array, colour: int, shifts: Array) -> Array:
        """Return what each local of a `colour` gains by each row of `shifts` from the point `x`."""
        hierarchy, cells, rows = self.hierarchy, self._memory.cells[NEXT], []
        holders, own = hierarchy.holders[colour], hierarchy.colours == colour
        self.log_density(x)
        before, y = cells.copy(), x.copy()
        for row in shifts:
            y[hierarchy.locals] = x[hierarchy.locals] + own * row
            self.log_density(y)
            rows.append(np.bincount(holders + 1, cells - before, len(own) + 1)[1:])
        return np.where(np.isfinite(rows), rows, -math.inf)

    def followed(self, expansion: Expansion, x: Array) -> tuple[Array, Array]:
        """Return the locals' centres and widths at the globals of a whole point."""
        self._memory.points[NEXT] = x
        laplace.follow(self._source(expansion), self._memory)
        return self._memory.gaussians.centres[NEXT].copy(), self._memory.widths.copy()

    def derivatives(self, x: Array, centres: Array, widths: Array) -> tuple[Array, Array, Array]:
        """Return the slopes, curvatures and links at the globals of `x` and at these `centres`."""
        self._pay(self.hierarchy.probes)
        self._memory.points[NEXT], fit = x, self._memory.gaussians
        fit.centres[NEXT], self._memory.widths[:] = centres, widths
        laplace.differentiate(self._any_source, self._memory)
        return fit.slopes[NEXT].copy(), fit.curvatures[NEXT].copy(), fit.links[NEXT].copy()

    def seen(self, expansion: Expansion, x: Array) -> tuple[float, Array]:
        """Return the density that a transition sees at a whole point, and its locals' scores."""
        self._pay(self.hierarchy.probes)
        memory, lp = self._memory, self.log_density(x)
        memory.points[NOW] = x
        carry.refresh(self._source(expansion), memory)
        return lp - laplace.whiten(self.hierarchy, memory, NOW), memory.scores.copy()

    def marginal(self, expansion: Expansion, x: Array, scores: Array | float = 0.0) -> Array:
        """Return the density that a transition sees at each row of globals, with these `scores`.

        With zeros, that is Laplace's estimate of their marginal density.
        """
        self._pay(len(x) * (self.hierarchy.probes + 1))
        self._memory.scores[:] = scores
        source, rows = self._source(expansion), np.ascontiguousarray(x)
        return np.array(
            [_or_zero_density(carry.carried(source, self._memory, g, True)) for g in rows]
        )

    def given(self, expansion: Expansion, x: Array) -> tuple[Array, float, Array]:
        """Return the Gaussian's mean as a whole point, given the globals `x`.

        Also returns the log density there, and each local's spread when the others are held.
        """
        self.marginal(expansion, x[None])
        memory = self._memory
        spreads = memory.gaussians.curvatures[NEXT] ** -0.5
        return memory.points[NEXT].copy(), _or_zero_density(memory.lps[NEXT]), spreads


def _or_zero_density(lp: float) -> float:
    return float(lp) if math.isfinite(lp) else -math.inf
