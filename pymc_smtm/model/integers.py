"""The range of a discrete variable, and keeping the rest of a model from values outside it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.replace import graph_replace

from pymc_smtm.model.exact_mass import NoFormula, evaluate
from pymc_smtm.model.families import family, node_of, parts
from pymc_smtm.model.graph import LARGEST_INTEGER, plain
from pymc_smtm.settings import Index

_UNORDERED = pm.Bernoulli.rv_type, pm.Categorical.rv_type
_COUNTS = (
    pm.DirichletMultinomial.rv_type, pm.DiscreteWeibull.rv_type, pm.Multinomial.rv_type,
    pm.NegativeBinomial.rv_type, pm.Poisson.rv_type,
)  # fmt: skip
#: Where the largest value stands among the inputs of the counts that have one.
_MOST = {pm.BetaBinomial.rv_type: -3, pm.Binomial.rv_type: -2, pm.HyperGeometric.rv_type: -1}


def is_unordered(rv: Any) -> bool:
    """Tell whether the values of `rv` are mere names, so that neighbours need not be alike."""
    return family(rv) in _UNORDERED or _is_markov_chain(rv)


def _is_markov_chain(rv: Any) -> bool:
    return family(rv).__name__ == "DiscreteMarkovChainRV"  # That of pymc-extras.


def _ends(rv: Any) -> tuple[Any, Any]:
    """Return bounds on `rv`: numbers, or graphs of its parents."""
    kind, inputs = family(rv), node_of(rv).inputs
    if kind is pm.Bernoulli.rv_type:
        return 0, 1
    if kind is pm.Categorical.rv_type and hasattr(rv, "dims"):
        [options] = set(inputs[-1].dims) - set(rv.dims)
        return 0, plain(inputs[-1].sizes[options]) - 1
    if kind is pm.Categorical.rv_type:
        return 0, inputs[-1].shape[-1] - 1
    if _is_markov_chain(rv):
        return 0, inputs[0].shape[-1] - 1
    if kind is pm.DiscreteUniform.rv_type:
        return inputs[-2], inputs[-1]
    if kind in _MOST:
        return 0, inputs[_MOST[kind]]
    if kind in _COUNTS or kind is pm.Geometric.rv_type:
        return int(kind not in _COUNTS), LARGEST_INTEGER
    if kind is pm.Truncated.rv_type:
        low, high = _ends(*parts(rv))
        return pt.maximum(low, pt.ceil(inputs[-2])), pt.minimum(high, pt.floor(inputs[-1]))
    if kind in (pm.Mixture.rv_type, PartialObservedRV):
        lows, highs = zip(*map(_ends, parts(rv)), strict=True)
        return (
            functools.reduce(pt.minimum, map(pt.min, lows)),
            functools.reduce(pt.maximum, map(pt.max, highs)),
        )
    if kind is pm.DiracDelta.rv_type:
        return inputs[-1], inputs[-1]
    return -LARGEST_INTEGER, LARGEST_INTEGER


def bounds(model: Any, value: Any) -> list[Any]:
    """Return the least and the greatest that a `value` variable can be, as graphs of the others."""
    ends = [pt.as_tensor(end).astype("int64") for end in _ends(model.values_to_rvs[value])]
    return list(model.replace_rvs_by_values(ends))


def fixed_bounds(model: Any, value: Any, shape: tuple[int, ...]) -> tuple[Index, Index]:
    """Return bounds on each element that hold whatever the other variables are."""
    found = []
    for end, widest in zip(bounds(model, value), (-LARGEST_INTEGER, LARGEST_INTEGER), strict=True):
        try:
            found.append(np.broadcast_to(evaluate(end), shape).ravel())
        except NoFormula:
            found.append(np.full(shape, widest).ravel())
    return found[0], found[1]


def kept_in_range(model: Any, values: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Return terms that add up to the sum of `outputs`, but that use `values` only within range.

    An integer may be an index or a length, and out of range it would make the graph raise. So it
    is clipped, and further terms are -inf wherever that has changed it.
    """
    clipped: dict[Any, Any] = {}
    walls = []
    for value in (value for value in model.value_vars if value in values):
        low, high = graph_replace(bounds(model, value), clipped, strict=False)
        inside = pt.clip(plain(value), low, high).astype(value.dtype)
        walls.append(pt.switch(pt.eq(inside, plain(value)), 0.0, -np.inf))
        clipped[value] = value.type.filter_variable(inside)
    return [*graph_replace(list(outputs), clipped, strict=False), *walls]
