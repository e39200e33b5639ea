"""The range of a discrete variable, and keeping the rest of a model from values outside it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.replace import graph_replace

from pymc_smtm.model.exact_mass import NoFormula, evaluate
from pymc_smtm.model.families import family, node_of, parts
from pymc_smtm.model.graph import LARGEST_INTEGER, plain, reads
from pymc_smtm.model.structure import frozen, stand_ins
from pymc_smtm.settings import Index

_UNORDERED = pm.Bernoulli.rv_type, pm.Categorical.rv_type
_JOINT = pm.DirichletMultinomial.rv_type, pm.Multinomial.rv_type
_COUNTS = pm.DiscreteWeibull.rv_type, pm.NegativeBinomial.rv_type, pm.Poisson.rv_type
#: Where the largest value stands among the inputs of the counts that have one.
_MOST = {pm.BetaBinomial.rv_type: -3, pm.Binomial.rv_type: -2, pm.HyperGeometric.rv_type: -1}


def is_unordered(rv: Any) -> bool:
    """Tell whether the values of `rv` are mere names, so that neighbours need not be alike."""
    return family(rv) in _UNORDERED or _is_markov_chain(rv)


def fixed_sum(rv: Any) -> Any:
    """Return the graph of what each row of `rv` adds up to, or None if nothing fixes that."""
    return node_of(rv).inputs[-2] if family(rv) in _JOINT else None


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
        return 0, (inputs[-1].type.shape[-1] or inputs[-1].shape[-1]) - 1
    if _is_markov_chain(rv):
        return 0, inputs[0].shape[-1] - 1
    if kind is pm.DiscreteUniform.rv_type:
        return inputs[-2], inputs[-1]
    if kind in _MOST:
        return 0, inputs[_MOST[kind]]
    if kind in _JOINT:
        return 0, inputs[-2][..., None]
    if kind in _COUNTS or kind is pm.Geometric.rv_type:
        return int(kind not in _COUNTS), LARGEST_INTEGER
    if kind is pm.Truncated.rv_type:
        low, high = _ends(*parts(rv))
        return pt.maximum(low, pt.ceil(inputs[-2])), pt.minimum(high, pt.floor(inputs[-1]))
    if kind is pm.Censored.rv_type:
        low, high = (pt.clip(end, *inputs[1:]) for end in _ends(inputs[0]))
        return low, high
    if kind in (pm.Mixture.rv_type, PartialObservedRV):
        lows, highs = zip(*map(_ends, parts(rv)), strict=True)
        return (
            functools.reduce(pt.minimum, map(pt.min, lows)),
            functools.reduce(pt.maximum, map(pt.max, highs)),
        )
    if kind is pm.DiracDelta.rv_type:
        return inputs[-1], inputs[-1]
    return -LARGEST_INTEGER, LARGEST_INTEGER


def _aligned(end: Any, rv: Any) -> Any:
    """Return a bound as a tensor of integers that broadcasts against `rv`."""
    if hasattr(end, "dims"):
        order = [end.dims.index(dim) if dim in end.dims else "x" for dim in rv.dims]
        end = plain(end).dimshuffle(order)
    return pt.as_tensor(end).astype("int64")


def bounds(model: Any, value: Any) -> list[Any]:
    """Return the least and the greatest that a `value` variable can be, as graphs of the others."""
    rv = model.values_to_rvs[value]
    return list(model.replace_rvs_by_values([_aligned(end, rv) for end in _ends(rv)]))


def fixed_bounds(model: Any, value: Any, point: Mapping[str, Any]) -> tuple[Index, Index]:
    """Return bounds on each element that hold whatever the others are, if shaped as in `point`."""
    found, shape = [], np.shape(point[value.name])
    ends = frozen(bounds(model, value), stand_ins(model, point))
    for end, widest in zip(ends, (-LARGEST_INTEGER, LARGEST_INTEGER), strict=True):
        try:
            found.append(np.broadcast_to(evaluate(end), shape).ravel())
        except NoFormula:
            found.append(np.full(shape, widest).ravel())
    return found[0], found[1]


def kept_in_range(model: Any, values: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Return terms that add up to the sum of `outputs`, but that use `values` only within range.

    An integer may be an index or a length, and out of range it would make the graph raise. So it
    is clipped, and further terms are -inf wherever it is out of range.
    """
    clipped: dict[Any, Any] = {}
    walls = []
    for value in (value for value in model.value_vars if value in values):
        low, high = graph_replace(bounds(model, value), clipped, strict=False)
        # If the bounds cross, the one that no variable moves is the safe one.
        safe = high if reads(low, model.value_vars) else low
        own = plain(value)
        inside = pt.switch(low > high, safe, pt.clip(own, low, high)).astype(value.dtype)
        walls.append(pt.switch((low <= own) & (own <= high), 0.0, -np.inf))
        clipped[value] = value.type.filter_variable(inside)
    return [*graph_replace(list(outputs), clipped, strict=False), *walls]
