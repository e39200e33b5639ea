"""The integral of a model's prior, which PyMC does not always make 1.

Children are integrated out before their parents. Most give 1 whatever their parents are, and drop
out. For some a formula gives a number, or a function of the parents. What is left falls into
separate blocks, which are sampled.
"""

import contextlib
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_smtm.model.domains import Domains
from pymc_smtm.model.exact_mass import evaluate, exact_mass
from pymc_smtm.model.priors import improper_priors
from pymc_smtm.model.sampled_mass import GOOD_ERROR, Block, Budget, Integral
from pymc_smtm.targets.prior_mass import PriorMass

#: Without a generator, the estimate depends on nothing but the model.
SEED = 0
#: A quick estimate samples at most this many blocks, since each takes a second or more.
MAX_QUICK_BLOCKS = 4


def prior_mass(
    model: Any,
    rng: np.random.Generator | None = None,
    thorough: bool = False,
    *,
    reject_on: tuple[type[Exception], ...] = (),
) -> PriorMass:
    """Return the integral of the free variables' terms over the unconstrained space.

    It never raises, and evaluates neither an observed variable's term nor a potential.

    Parameters
    ----------
    model : pymc.Model
    rng : numpy.random.Generator, optional
        By default one with a fixed seed.
    thorough : bool
        Whether to go on where a few seconds are not enough, and to call a black box in the prior.
    reject_on : tuple of exception types
        Those that stand for a density of zero.
    """
    rng = np.random.default_rng(SEED) if rng is None else rng
    if flat := improper_priors(model):
        return PriorMass(math.nan, improper=flat)
    with (
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
        pytensor.config.change_flags(on_opt_error="ignore"),
    ):
        domains = Domains(model)
        masses = {rv: _given_parents(model, rv, domains) for rv in model.free_RVs}
        if endless := tuple(rv.name for rv, mass in masses.items() if mass == math.inf):
            return PriorMass(math.nan, improper=endless)
        blocks = _blocks(model, masses)
        sampled = {rv for block in blocks for rv in block.variables}
        numbers = [m for rv, m in masses.items() if isinstance(m, float) and rv not in sampled]
        if thorough:
            found = [_thorough(model, block, rng, reject_on) for block in blocks]
        else:
            budget = Budget() if len(blocks) <= MAX_QUICK_BLOCKS else Budget(0)
            found = [Integral(model, block, rng).quick(budget) for block in blocks]
    return _product([PriorMass(math.fsum(numbers)), *found])


def _given_parents(model: Any, rv: Any, domains: Domains) -> Any:
    """Return the log of a variable's own integral: a float, a graph, or None if not known."""
    # Besides NoFormula, PyMC may refuse a graph in any way. Sampling then has the last word.
    with contextlib.suppress(Exception):
        mass = exact_mass(model, rv)
        if checks := domains.doubtful(rv):
            valid = pt.all(model.replace_rvs_by_values(checks))
            mass = pt.switch(valid, pt.as_tensor(mass, dtype="float64"), -np.inf)
        if not isinstance(mass, Variable):
            return float(mass)
        if _variables_in(model, [mass]):
            return mass
        number = float(evaluate(mass))
        return number if math.isfinite(number) else None
    return None


def _variables_in(model: Any, graphs: Iterable[Any]) -> set[Any]:
    """Return the free variables that `graphs` depend on, directly or through others."""
    free, found, queue = set(model.free_RVs), set(), list(graphs)
    while queue:
        for variable in ancestors([queue.pop()], blockers=model.observed_RVs):
            rv = model.values_to_rvs.get(variable, variable)
            if rv in free and rv not in found:
                found.add(rv)
                queue += [] if rv is variable else [rv]
    return found


def _blocks(model: Any, masses: dict[Any, Any]) -> list[Block]:
    """Gather the variables that no number accounts for, with their parents, in separate blocks."""
    groups: list[tuple[set[Any], set[Any]]] = []
    for rv, mass in masses.items():
        if not isinstance(mass, float):
            suspects, scope = {rv}, _variables_in(model, [rv if mass is None else mass])
            for group in [group for group in groups if group[1] & scope]:
                groups.remove(group)
                suspects, scope = suspects | group[0], scope | group[1]
            groups.append((suspects, scope))
    return [
        Block(
            variables=[rv for rv in masses if rv in scope],
            extras=[masses[rv] for rv in masses if rv in suspects - scope],
            suspects=tuple(rv.name for rv in masses if rv in suspects),
        )
        for suspects, scope in groups
    ]


def _thorough(
    model: Any, block: Block, rng: np.random.Generator, reject_on: tuple[type[Exception], ...]
) -> PriorMass:
    """Sample a block quickly, and compile it only if that is not enough."""
    integral = Integral(model, block, rng)
    quick = integral.quick(Budget())
    if not (quick.unknown or quick.error > GOOD_ERROR):
        return quick
    longer = integral.thorough(reject_on)
    return quick if longer.unknown else longer


def _product(factors: list[PriorMass]) -> PriorMass:
    return PriorMass(
        sum(factor.log for factor in factors),
        math.hypot(*(factor.error for factor in factors)),
        tuple(name for factor in factors for name in factor.improper),
        tuple(name for factor in factors for name in factor.unknown),
    )
