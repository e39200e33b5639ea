"""Which of PyMC's distributions are known to integrate to 1, and over what.

A distribution is listed by the exact type of its Op, so that a user's subclass is not taken for it.
The tests integrate each of them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import BetaRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_smtm.model.spans import EVERYWHERE, Span, Spans, scalar_kind


@dataclass(frozen=True)
class Support:
    """Bounds on where a distribution has mass, as numbers or graphs.

    If it lies on a surface, `chart` names the one transform under which it is normalised.
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    chart: str | None = None


def _each(support: Support, *distributions: Any) -> dict[type, Support]:
    return {distribution.rv_type: support for distribution in distributions}


_FIXED = {
    **_each(
        Support(),
        pm.AsymmetricLaplace, pm.Cauchy, pm.ExGaussian, pm.GARCH11, pm.Gumbel, pm.KroneckerNormal,
        pm.Laplace, pm.Logistic, pm.MatrixNormal, pm.Moyal, pm.MvNormal, pm.MvStudentT, pm.Normal,
        pm.SkewNormal, pm.SkewStudentT, pm.StudentT,
    ),
    **_each(
        Support(0.0),
        pm.Exponential, pm.Gamma, pm.HalfCauchy, pm.HalfNormal, pm.HalfStudentT, pm.InverseGamma,
        pm.LogNormal, pm.PolyaGamma, pm.Rice, pm.Wald, pm.Weibull,
    ),
    **_each(Support(0.0, 1.0), pm.Beta, pm.Kumaraswamy),
    BetaRV: Support(0.0, 1.0),  # That of pymc.dims.
    **_each(Support(-math.pi, math.pi), pm.VonMises),
    **_each(Support(0.0, 1.0, "simplex"), pm.Dirichlet, pm.StickBreakingWeights),
    **_each(Support(chart="zerosum"), pm.ZeroSumNormal),
    **_each(Support(chart="cholesky-cov"), pm.Wishart),  # PyMC 5 lacks this transform.
    **_each(
        Support(),
        pm.Bernoulli, pm.BetaBinomial, pm.Binomial, pm.Categorical, pm.DirichletMultinomial,
        pm.DiscreteUniform, pm.DiscreteWeibull, pm.Geometric, pm.HyperGeometric, pm.Multinomial,
        pm.NegativeBinomial, pm.Poisson,
    ),
}  # fmt: skip
#: Where the lower and the upper bound stand among the inputs.
_BOUNDED = {
    pm.Pareto.rv_type: (-1, None),
    pm.Triangular.rv_type: (-3, -1),
    pm.Truncated.rv_type: (-2, -1),
    pm.TruncatedNormal.rv_type: (-2, -1),
    pm.Uniform.rv_type: (-2, -1),
}
#: Where the distributions that another is made of stand among its inputs.
_PARTS = {
    pm.AR.rv_type: slice(2, 3),
    pm.EulerMaruyama.rv_type: slice(0, 1),
    pm.Mixture.rv_type: slice(2, None),
    pm.RandomWalk.rv_type: slice(0, 2),
    PartialObservedRV: slice(0, 1),
}
#: Through these, the density that PyMC derives keeps its mass. Through a clip it does not.
_ONE_TO_ONE = (ps.Add, ps.Exp, ps.Identity, ps.Mul, ps.Neg, ps.Sigmoid, ps.Sub, ps.TrueDiv)
_REARRANGING = (CumOp, DimShuffle, Join, MakeVector, SpecifyShape)


def node_of(rv: Any) -> Any:
    """Return the node that draws `rv`, which ``pymc.dims`` may have transposed since."""
    node = rv.owner
    transposed = type(node.op).__name__ == "Transpose" and node.inputs[0].owner is not None
    return node_of(node.inputs[0]) if transposed else node


def family(rv: Any) -> type:
    """Return the type of the Op that draws `rv`, also under ``pymc.dims``."""
    op = node_of(rv).op
    return type(getattr(op, "core_op", op))


def is_distribution(variable: Any) -> bool:
    """Tell whether `variable` is an output of a distribution's own Op."""
    kinds = RandomVariable | pm.SymbolicRandomVariable
    return variable.owner is not None and issubclass(family(variable), kinds)


def is_derived(rv: Any) -> bool:
    """Tell whether PyMC derives the density of `rv` from a formula, as in ``CustomDist(dist=)``."""
    return bool(getattr(node_of(rv).op, "inline_logprob", False))


def is_flat(outputs: Collection[Any], others: Collection[Any] = ()) -> bool:
    """Tell whether `outputs` have a flat part at any depth, short of the `others` that they use."""
    for variable in ancestors(outputs, blockers=others):
        if variable.owner is not None and variable not in others:
            op = getattr(variable.owner.op, "core_op", variable.owner.op)
            if isinstance(op, pm.Flat | pm.HalfFlat) or is_flat(getattr(op, "inner_outputs", ())):
                return True
    return False


def parts(rv: Any) -> list[Any]:
    """Return the distributions that `rv` is made of, other than by a user's formula."""
    node, kind = node_of(rv), family(rv)
    if kind is pm.Truncated.rv_type:
        return [node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()]
    return list(node.inputs[_PARTS.get(kind, slice(0))])


def has_wrong_cdf(rv: Any) -> bool:
    """Tell whether `rv` rests on the one ``logcdf`` that contradicts its density, in PyMC 5."""
    return family(rv) is pm.Wald.rv_type or any(map(has_wrong_cdf, parts(rv)))


def supports(rv: Any) -> list[Support] | None:
    """Return regions that hold all the mass of `rv`, or None unless that is known to be 1."""
    node, kind = node_of(rv), family(rv)
    inner: list[Support] = []
    for part in parts(rv):
        if (own := supports(part)) is None:
            return None
        inner += own
    if kind is pm.Truncated.rv_type and has_wrong_cdf(rv):
        return None
    if kind in _FIXED:
        return [_FIXED[kind]]
    if kind in _BOUNDED:
        lower, upper = _BOUNDED[kind]
        return [Support(node.inputs[lower], math.inf if upper is None else node.inputs[upper])]
    if kind is pm.Interpolated.rv_type:
        points = node.inputs[2]
        return [Support(points[..., 0], points[..., -1])]
    if kind in (pm.Mixture.rv_type, PartialObservedRV):
        return inner
    if kind in _PARTS:  # A time series goes anywhere.
        return None if any(support.chart for support in inner) else [Support()]
    if kind is pm.DiracDelta.rv_type and rv.dtype.startswith("int"):
        return [Support()]
    return _derived_supports(node.op.inner_outputs[0]) if is_derived(rv) else None


def span_of(rv: Any) -> Span | None:
    """Return bounds on a continuous distribution that is known to be normalised, or else None."""
    if not (is_distribution(rv) and rv.dtype.startswith("float") and (regions := supports(rv))):
        return None
    span = Spans(span_of)
    lowers, uppers = [span(s.lower) for s in regions], [span(s.upper) for s in regions]
    if None in lowers + uppers:
        return None
    return min(s[0] for s in lowers if s), max(s[1] for s in uppers if s)


def _derived_supports(output: Any) -> list[Support] | None:
    """Do as `supports` for a graph of distributions whose density PyMC derives."""
    if is_distribution(output) and (own := supports(output)) and own[0].chart:
        return own
    # If what is random comes in from outside, as in Censored, the graph does not show its path.
    drawn = any(is_distribution(v) or _is_scan(v) for v in ancestors([output]))
    if not (drawn and _keeps_mass([output])):
        return None
    return [Support(*Spans(span_of)(output) or EVERYWHERE)]


def _is_scan(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, Scan)


def _keeps_mass(outputs: list[Any]) -> bool:
    """Tell whether `outputs` are one-to-one functions of normalised distributions."""
    random: set[Any] = set()
    for node in toposort(outputs):
        op, count = node.op, len(random.intersection(node.inputs))
        if is_distribution(node.outputs[0]):
            own = supports(node.default_output())
            fine = own is not None and not any(support.chart for support in own)
        elif isinstance(op, Scan):
            fine = _keeps_mass(op.inner_outputs)
        elif not count or isinstance(op, Shape | Shape_i):
            continue
        elif isinstance(op, Subtensor):  # A scan drops its initial state this way.
            fine = _is_scan(node.inputs[0])
        else:
            fine = isinstance(op, _REARRANGING) or (scalar_kind(op) in _ONE_TO_ONE and count == 1)
        if not fine:
            return False
        random.update(node.outputs)
    return True
