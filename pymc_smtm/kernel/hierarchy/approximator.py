"""The Laplace approximation as tuning uses it, between transitions."""

import math
from collections.abc import Callable

import numpy as np

from pymc_smtm.kernel.hierarchy import carry, laplace
from pymc_smtm.kernel.hierarchy.tables import NEXT, Expansion, Hierarchy, Memory, Source
from pymc_smtm.kernel.native import Native
from pymc_smtm.settings import Array


class Approximator:
    """Evaluates the compiled `terms` of a `hierarchy`, after telling `pay` how often it will."""

    def __init__(self, hierarchy: Hierarchy, terms: Native, pay: Callable[[int], None]) -> None:
        self.hierarchy, self._terms, self._pay = hierarchy, terms, pay
        self._memory = Memory.empty(hierarchy)

    def log_density(self, x: Array) -> float:
        """Return the log density at a whole point: -inf if it is not finite."""
        self._pay(1)
        self._memory.points[NEXT] = x
        source = Source(self.hierarchy, x, x, self._terms.address, self._terms.table)
        return _or_zero_density(laplace.evaluate(source, self._memory))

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
