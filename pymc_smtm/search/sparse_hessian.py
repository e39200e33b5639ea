"""The curvature of a density that couples few pairs of values, as a time series does.

Its cost grows as the number of those pairs, and not as d^2.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.warp import Warp
from pymc_smtm.search.density import Objective, batches
from pymc_smtm.search.dependence import couplings
from pymc_smtm.search.derivatives import Site, axis_rows, probe
from pymc_smtm.settings import Array, Index

#: From this many values on, it is worth asking whether the coupled pairs are under this share of
#: d^2, and under this many for each value. Finding that they are not costs four evaluations each.
SPARSE_FROM, SPARSE, PAIRS_A_VALUE = 32, 0.125, 24
#: A sparse Hessian is not measured along the density's own axes, so small errors would grow. Its
#: differences span this share of a width.
SHORT = 0.125
#: For links they are rounded this much more finely than others, since a long chain's widest
#: direction has a millionth of the curvature of any one value.
FINER = 2.0**-8
#: It is trusted if the typical probe's bend is within this share of what it predicts.
AGREEMENT = 0.25
#: The least of these that makes it positive definite is added to its unit diagonal.
DAMPINGS = (0.0, 1e-6, 1e-4, 1e-2)
#: Links are used while there are at most this many for each value.
LINKS_A_VALUE = 48


def from_couplings(site: Site, scale: Scale, bend: Array, objective: Objective) -> Array | None:
    """Return minus the Hessian along the axes of `scale`, whose `bend` was probed, or None."""
    widths = scale.conditional()
    if (pattern := _pattern(site, widths, objective)) is None:
        return None
    root = scale.full() / widths[:, None]
    hessian = root.T @ (_derivatives(site, widths, pattern)[1] @ root)
    return hessian if _agrees(bend, np.diag(hessian)) and np.isfinite(hessian).all() else None


def linked(site: Site, scale: Scale, objective: Objective) -> tuple[Scale, Array] | None:
    """Return a scale of links that whitens the density, and the Newton step, or None."""
    if objective.dense:
        return None
    probed, rises = probe(site, Scale.of(scale.diag))
    bend = -rises.sum(axis=0)
    if not (np.isfinite(bend) & (bend > 0)).all():
        return None
    widths = probed.diag / np.sqrt(bend)
    if (pattern := _pattern(site, widths, objective)) is None:
        return None
    slope, hessian = _derivatives(site, widths, pattern, FINER)
    if not (_agrees(1.0, hessian.diagonal()) and np.isfinite(hessian.data).all()):
        return None
    for damping in DAMPINGS:
        damped = sparse.csc_array(hessian + damping * sparse.eye_array(len(widths)))
        try:  # With no pivoting this is L D L^T, in an order that keeps L sparse.
            factors = splu(damped, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # It is singular.
            continue
        pivots, places = factors.U.diagonal(), factors.perm_c
        if factors.L.nnz > LINKS_A_VALUE * len(widths):
            return None
        if pivots.min() > 0 and np.array_equal(factors.perm_r, places):
            order, lower = np.argsort(places), sparse.tril(factors.L, -1, format="coo")
            targets, sources = order[lower.col], order[lower.row]
            slopes = -lower.data * widths[targets] / widths[sources]
            links = Warp.linear(order[::-1], targets, sources, slopes)
            whitened = replace(Scale.of(widths / np.sqrt(pivots[places])), links=links)
            return whitened, widths * factors.solve(slope)
    return None


def _pattern(site: Site, widths: Array, objective: Objective) -> sparse.csr_array | None:
    """Return the coupled pairs if they are few. They are sought once for each `objective`."""
    dim = len(widths)
    if objective.pattern is None and dim >= SPARSE_FROM and not objective.dense:
        most = min(SPARSE * dim**2, PAIRS_A_VALUE * dim)
        objective.pattern = couplings(objective, site.x, widths, objective.rng, most)
        objective.dense = objective.pattern is None
    few = objective.pattern is not None and objective.pattern.nnz <= dim**2 / 2
    return objective.pattern if few else None


def _agrees(probed: Array | float, predicted: Array) -> bool:
    """Compare bends over a width with those over short steps, which a kink or noise upsets."""
    return bool(np.median(np.abs(probed / predicted - 1)) < AGREEMENT)


def _derivatives(
    site: Site, widths: Array, pattern: sparse.csr_array, grain: float = 1.0
) -> tuple[Array, sparse.csr_array]:
    """Return the slope and minus the Hessian in units of `widths`, given the coupled pairs."""
    near, dim = replace(site, drop=site.drop * SHORT**2 * grain), len(widths)

    def both_ways(*indices: Index) -> Array:
        steps = (
            np.sum([axis_rows(i[batch], SHORT * widths[i[batch]], dim) for i in indices], axis=0)
            for batch in batches(len(indices[0]), dim)
        )
        return grain * np.hstack([np.empty((2, 0)), *map(near.both_ways, steps)])

    (up, down), (i, j) = both_ways(np.arange(dim)), sparse.triu(pattern).nonzero()
    bend = -(up + down)
    cross = (-both_ways(i, j).sum(axis=0) - bend[i] - bend[j]) / 2
    upper = sparse.csr_array((cross, (i, j)), shape=(dim, dim))
    return SHORT * (up - down) / 2, upper + upper.T + sparse.diags_array(bend)
