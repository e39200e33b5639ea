"""The Laplace approximation as tuning uses it, between transitions."""

import math
from collections.abc import Callable

import numpy as np

from pymc_smtm.kernel.hierarchy import carry, laplace
from pymc_smtm.kernel.hierarchy.tables import NEXT, Expansion, Hierarchy, Memory
from pymc_smtm.kernel.native import Native
from pymc_smtm.settings import Array


class Approximator:
    """Evaluates the compiled `terms` of a `hierarchy`, after telling `pay` how often it will."""

    def __init__(self, hierarchy: Hierarchy, terms: Native, pay: Callable[[int], None]) -> None:
        self.hierarchy, self._terms, self._pay = hierarchy, terms, pay
        self._memory = Memory.empty(hierarchy)
        self._any_source = carry.first_expansion(hierarchy).source(hierarchy, terms)

    def log_density(self, x: Array) -> float:
        """Return the log density at a whole point: -inf if it is not finite."""
        self._pay(1)
        self._memory.points[NEXT] = x
        return _or_zero_density(laplace.evaluate(self._any_source, self._memory))

    def derivatives(self, x: Array, widths: Array) -> tuple[Array, Array, Array]:
        """Return the locals' slopes, curvatures and links at a whole point, as in `Gaussians`."""
        self._pay(self.hierarchy.probes)
        self._memory.points[NEXT], fit = x, self._memory.gaussians
        laplace.differentiate(self._any_source._replace(centre=x, widths=widths), self._memory)
        return fit.slopes[NEXT].copy(), fit.curvatures[NEXT].copy(), fit.links[NEXT].copy()

    def marginal(self, expansion: Expansion, x: Array) -> Array:
        """Return Laplace's estimate of the globals' log density, at each row of `x`."""
        self._pay(len(x) * (self.hierarchy.probes + 1))
        source, rows = expansion.source(self.hierarchy, self._terms), np.ascontiguousarray(x)
        return np.array([_or_zero_density(carry.carried(source, self._memory, g)) for g in rows])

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
