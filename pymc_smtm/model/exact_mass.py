"""The integral of one variable's term, given its parents, where a formula tells it."""

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from pymc.distributions.multivariate import LKJCorrRV
from pymc.pytensorf import constant_fold
from pytensor.graph import Variable
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.sparse.basic import DenseFromSparse
from pytensor.tensor.elemwise import DimShuffle
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.special import gammaln

from pymc_smtm.model.batches import in_numpy
from pymc_smtm.model.families import Support, family, has_wrong_cdf, parts, supports
from pymc_smtm.model.graph import calls_black_box, has_black_box
from pymc_smtm.model.images import covers, image, name_of, steps_of
from pymc_smtm.model.ordering import log_chance

#: A constant of PyMC's is right if it is this near to ours, which allows for single precision.
ROUNDING = 1e-5
#: A parameter of the LKJ distribution at which to check the constant, if the model's is random.
SOME_ETA = 2.0


class NoFormula(Exception):
    """There is no formula for this case."""


def exact_mass(model: Any, rv: Any) -> Any:
    """Return the log of the integral: a number, or a graph of the model's value variables.

    It is infinite for an improper prior.

    Raises
    ------
    NoFormula
    """
    steps = steps_of(model.rvs_to_transforms[rv])
    if (regions := supports(rv)) is None:
        return _lacking_constant(model, rv, steps)
    if covers(steps, rv, regions):
        return 0.0
    return _share_reached(model, rv, steps, regions)


def evaluate(graph: Any) -> Any:
    """Return the value of a `graph` of constants and data, without running a user's code."""
    if calls_black_box([graph]):
        raise NoFormula
    [folded] = constant_fold([graph], raise_not_constant=False)
    if not isinstance(folded, Variable):
        return folded
    if has_black_box(folded) or any(True for _ in explicit_graph_inputs([folded])):
        raise NoFormula
    return folded.eval(mode="FAST_COMPILE")


def _shape(rv: Any) -> tuple[int, ...]:
    shape = rv.type.shape
    return tuple(map(int, evaluate(rv.shape) if None in shape else shape))


def _share_reached(model: Any, rv: Any, steps: list[Any], regions: list[Support]) -> Any:
    """Return the log of the chance that independent values lie where their transform can reach."""
    if getattr(rv.owner.op, "ndim_supp", None) != 0 or not isinstance(rv.type, pt.TensorType):
        raise NoFormula
    shape, orders = _shape(rv), 0.0
    if steps and name_of(order := steps[-1]) == "ordered":
        steps = steps[:-1] + [pm.distributions.transforms.log] * order.positive
        if not _exchangeable(rv):
            return _ordered_by_quadrature(model, rv, steps, order.ascending)
        orders = math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
        if covers(steps, rv, regions):
            return -orders
    twin, lower, upper = _with_bounds(model, rv, steps)
    below, within = (_logcdf(twin, pt.broadcast_to(end, shape)) for end in (lower, upper))
    return (within + pt.log1mexp(below - within)).sum() - orders


def _with_bounds(model: Any, rv: Any, steps: list[Any]) -> tuple[Any, Any, Any]:
    """Return `rv` in terms of its parents' value variables, and the bounds that `steps` set."""
    inputs = model.replace_rvs_by_values(rv.owner.inputs)
    if (bounds := image(steps, inputs)) is None or calls_black_box(inputs):
        raise NoFormula
    lower, upper = (pt.as_tensor(end).astype("float64") for end in bounds)
    return rv.owner.op.make_node(*inputs).outputs[rv.index], lower, upper


def _logcdf(rv: Any, value: Any) -> Any:
    if has_wrong_cdf(rv):
        raise NoFormula
    try:
        finite = pm.logcdf(rv, value, warn_rvs=False)
    except NotImplementedError:
        raise NoFormula from None
    # Folding drops the distributions that are there only for their shape.
    [finite] = constant_fold([finite], raise_not_constant=False)
    return pt.switch(pt.isinf(value), pt.minimum(value, 0.0), finite)


def _ordered_by_quadrature(model: Any, rv: Any, steps: list[Any], ascending: bool) -> float:
    """Return the same for ordered values whose parameters differ, but are not random."""
    twin, lower, upper = _with_bounds(model, rv, steps)
    shape, ends = _shape(rv), [evaluate(lower), evaluate(upper)]
    if any(np.ptp(end) > 0 for end in ends):  # The order is then not that of the values themselves.
        raise NoFormula
    # A transform may fall, as one with only an upper bound does.
    probe = pt.as_tensor(np.broadcast_to(np.linspace(0.0, 1.0, shape[-1]), shape))
    for step in reversed(steps):
        probe = step.backward(probe, *twin.owner.inputs)
    first, last = evaluate(probe).ravel()[[0, -1]]
    direction = 1 if (first < last) == ascending else -1

    points = pt.vector(dtype="float64")
    within = pt.clip(pt.shape_padright(points, len(shape)), *ends)
    logs = _logcdf(twin, pt.broadcast_to(within, (points.shape[0], *shape)))
    if has_black_box(logs) or set(explicit_graph_inputs([logs])) != {points}:
        raise NoFormula
    logcdf = in_numpy(model, points, logs)
    if (chance := log_chance(lambda grid: logcdf(grid)[..., ::direction])) is None:
        raise NoFormula
    return chance


def _exchangeable(rv: Any) -> bool:
    """Tell whether the independent values along the last axis all have the same parameters."""
    node = rv.owner
    if family(rv) is pm.Truncated.rv_type:
        return _exchangeable(parts(rv)[0]) and all(map(_is_level, node.inputs[-2:]))
    ndims = getattr(node.op, "ndims_params", None)
    if ndims is None or any(ndims) or parts(rv):
        return False
    return all(map(_is_level, node.op.dist_params(node)))


def _is_level(parameter: Any) -> bool:
    if not parameter.ndim or parameter.type.broadcastable[-1]:
        return True
    values = evaluate(parameter)
    return bool((values == values[..., :1]).all())


def _lacking_constant(model: Any, rv: Any, steps: list[Any]) -> Any:
    """Return the log of the integral for the distributions that PyMC may leave unnormalised."""
    kind, names = family(rv), list(map(name_of, steps))
    if kind is pm.CAR.rv_type and rv.ndim == 1 and not steps:
        degrees = _neighbours(rv.owner.op.dist_params(rv.owner)[1]).sum(axis=0)
        return float(np.log(2 * np.pi / degrees).sum() / 2)
    if kind is pm.ICAR.rv_type and rv.ndim == 1 and not steps:
        return _icar(model, rv)
    if kind is LKJCorrRV and _charts_correlations(rv, steps):
        _, _, n, eta = rv.owner.inputs
        return math.prod(_shape(rv)[: -rv.owner.op.ndim_supp]) * _lkj(_lkj_corr, n, eta)
    if names == ["cholesky-cov-packed"] and kind is family(_lkj_cov(2, SOME_ETA)[0]):
        _, n, eta, scales = rv.owner.inputs
        regions = supports(scales)
        if regions and covers([pm.distributions.transforms.log], scales, regions):
            return _lkj(_lkj_cov, n, eta)
    raise NoFormula


def _neighbours(matrix: Any) -> Any:
    """Return an adjacency matrix, without making a sparse one dense."""
    while matrix.owner is not None and isinstance(matrix.owner.op, DenseFromSparse | DimShuffle):
        matrix = matrix.owner.inputs[0]
    return scipy.sparse.csr_array(evaluate(matrix)).astype(np.float64)


def _icar(model: Any, rv: Any) -> Any:
    """Integrate the differences between neighbours. The term of the sum has its constant."""
    matrix, sigma, _ = rv.owner.op.dist_params(rv.owner)
    neighbours = _neighbours(matrix)
    if csgraph.connected_components(neighbours, directed=False)[0] > 1:
        return math.inf  # One island can rise as another sinks.
    # By the matrix-tree theorem, any minor is the product of the nonzero eigenvalues over n.
    n, minor = neighbours.shape[0], csgraph.laplacian(neighbours).tocsc()[1:, 1:]
    log_det = np.log(np.abs(splu(minor).U.diagonal())).sum()
    [sigma] = model.replace_rvs_by_values([sigma])
    log_scale = pt.log(sigma.astype("float64")).sum() + math.log(2 * math.pi) / 2
    return (n - 1) * log_scale - log_det / 2 - math.log(n)


def _charts_correlations(rv: Any, steps: list[Any]) -> bool:
    """Tell whether `steps` reach each Cholesky factor, or in PyMC 5 each vector of correlations."""
    if rv.owner.op.ndim_supp == 1:
        return covers(steps, rv, [Support(-1.0, 1.0)])
    return covers(steps, rv, [Support(chart="cholesky_corr")])


def _lkj_corr(n: int, eta: float) -> tuple[Any, Any, float]:
    """Return a distribution, its value for no correlation, and the log density of its scales."""
    dist = pm.LKJCorr.dist(n=n, eta=eta)
    return dist, np.eye(n) if dist.ndim == 2 else np.zeros(n * (n - 1) // 2), 0.0


@functools.cache
def _lkj_cov(n: int, eta: float) -> tuple[Any, Any, float]:
    """Return the same for a covariance."""
    scales = pm.Exponential.dist(1.0)
    dist = pm.LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=scales, compute_corr=False)
    return dist, np.eye(n)[np.tril_indices(n)], -float(n)


def _lkj(make: Any, n: Any, eta: Any) -> float:
    """Return the error of PyMC's constant, whose sign is wrong in PyMC 5."""
    size = int(evaluate(n).item())
    try:
        return _lkj_error(make, size, float(evaluate(eta).item()))
    except NoFormula:
        if _lkj_error(make, size, SOME_ETA):
            raise
        return 0.0


@functools.cache
def _lkj_error(make: Any, n: int, eta: float) -> float:
    # The integral of det(R) ** (eta - 1) over all correlation matrices R.
    k = np.arange(1, n)
    shrinking = gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
    log_volume = float((k / 2 * math.log(math.pi) + shrinking).sum())
    dist, identity, of_scales = make(n, eta)
    error = float(evaluate(pm.logp(dist, identity))) - of_scales + log_volume
    return error if abs(error) > ROUNDING * n**2 else 0.0
