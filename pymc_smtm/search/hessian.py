"""The curvature of a log density around a point, and the Newton step, from its values alone."""

import math

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective, batches
from pymc_smtm.search.derivatives import BEND_TOLERANCE, GRAIN, Mask, Site, axis_rows
from pymc_smtm.search.sparse_hessian import from_couplings, linked
from pymc_smtm.settings import Array, Index

#: One measurement widens an axis by at most this factor: smaller eigenvalues are rounding or
#: third derivatives. The next measurement goes on from there.
MAX_WIDENING = 30.0
#: Random directions that tell whether there is any correlation left to measure.
N_SPOT_CHECKS = 12
#: Correlations whose squares sum to less than this cost a few per cent of acceptance.
NEGLIGIBLE = 0.2
#: Lanczos' method makes this many steps of 4 d evaluations. From the second number on, that is
#: under half the cost of the whole Hessian, and is tried first.
LANCZOS_STEPS, LANCZOS_FROM = 16, 128
#: More axes than this suggest that there is no end to them, and that the whole Hessian is cheaper.
FEW_AXES = 8
#: It has found an axis once the residual is this share of the curvature's distance from 1, and
#: the curvature is this many e-folds from 1.
RITZ_ERROR, OUTLIER = 0.25, 0.4
#: An axis this stiff distorts the probes of all coordinates. It is taken alone, and the next
#: probes mend what would otherwise look like many more axes.
STIFF = 5.0


def newton_step(
    site: Site, scale: Scale, rises: Array, objective: Objective
) -> tuple[Scale, Array]:
    """Return a scale that whitens the density at `site`, and the Newton step.

    Negative curvature counts by its size, so the step leads uphill from saddles and heavy tails.
    """
    open_, rng, allow_dense = np.isfinite(rises).all(axis=0), objective.rng, objective.allow_dense
    up, down = np.where(np.isfinite(rises), rises, 0.0)
    # Beside a wall, go the open way if that is uphill.
    slope = np.where(open_, (up - down) / 2, np.maximum(up, 0) - np.maximum(down, 0))
    bend = np.where(open_, -(up + down), 1.0)
    # Between two walls an axis has no curvature, and the probe's length is its width.
    diagonal = np.where(np.abs(bend) > 1 / BEND_TOLERANCE, bend, 1.0)
    size = np.sqrt(np.minimum(np.abs(diagonal), BEND_TOLERANCE))
    whitened, slope = scale.times(1 / size), slope / size
    if open_.sum() < 2 or not _correlated(site, whitened, bend / size**2, open_, rng):
        return whitened, whitened.apply(slope[None])[0]
    whole = allow_dense and (scale.dense or len(bend) <= LANCZOS_FROM or len(scale.left) > FEW_AXES)
    if open_.all() and len(bend) > LANCZOS_FROM and (found := linked(site, scale, objective)):
        return found
    hessian = from_couplings(site, scale, bend, objective) if allow_dense and open_.all() else None
    if hessian is None and not whole:
        values, axes, explained = _extreme_axes(site, whitened, open_, rng)
        whole = allow_dense and not explained
    if hessian is None and whole:
        hessian = _cross_terms(site, scale, bend, np.flatnonzero(open_)) + np.diag(diagonal)
    if hessian is not None:
        values, vectors = np.linalg.eigh(hessian / size / size[:, None])
        axes = vectors.T
    factors = np.maximum(np.abs(values), MAX_WIDENING**-2) ** -0.5
    # The axes that matter least, and together are negligible, stay as they are.
    order = np.argsort(np.abs(np.log(factors)))
    kept = order[np.cumsum((2 * np.log(factors[order])) ** 2) > NEGLIGIBLE]
    axes, factors = axes[kept], factors[kept]
    step = slope + ((factors**2 - 1) * (axes @ slope)) @ axes
    return whitened.stretched(axes, factors, allow_dense).pruned(), whitened.apply(step[None])[0]


def _correlated(
    site: Site, scale: Scale, bend: Array, open_: Mask, rng: np.random.Generator
) -> bool:
    """Tell from a few diagonal directions whether the cross terms are worth their d^2 cost."""
    count = int(open_.sum())
    if count * (count - 1) <= 4 * N_SPOT_CHECKS:
        return True
    signs = np.where(rng.random((N_SPOT_CHECKS, len(bend))) < 0.5, -1.0, 1.0) * open_
    excess = -site.both_ways(scale.apply(signs / math.sqrt(count))).sum(axis=0) - bend[open_].mean()
    # The variance of such a quadratic form is twice the sum of its squared cross terms.
    return not np.mean((count * excess) ** 2) / 2 < NEGLIGIBLE


def _cross_terms(site: Site, scale: Scale, bend: Array, axes: Index) -> Array:
    """Return the off-diagonal part of minus the Hessian, among these `axes` of `scale`."""
    columns, hessian = scale.full().T, np.zeros((len(bend), len(bend)))
    first, second = (axes[half] for half in np.nonzero(axes[:, None] < axes))
    for batch in batches(len(first), len(bend)):
        i, j = first[batch], second[batch]
        cross = (-site.both_ways(columns[i] + columns[j]).sum(axis=0) - bend[i] - bend[j]) / 2
        hessian[i, j] = hessian[j, i] = np.where(np.isfinite(cross), cross, 0.0)
    return hessian


def _extreme_axes(
    site: Site, scale: Scale, open_: Mask, rng: np.random.Generator
) -> tuple[Array, Array, bool]:
    """Find the most and least curved directions by Lanczos' method, at a cost linear in d.

    Also tells whether these few explain the correlation, for all others are much alike.
    """
    dim, indices = len(open_), np.flatnonzero(open_)

    def hessian_times(vector: Array) -> Array:
        product = np.zeros(dim)
        for batch in batches(len(indices), dim):
            axes = axis_rows(indices[batch], 1.0, dim)
            across = site.both_ways(scale.apply(axes - vector)).sum(axis=0)
            along = site.both_ways(scale.apply(axes + vector)).sum(axis=0)
            product[indices[batch]] = (across - along) / 4
        return np.where(np.isfinite(product), product, 0.0)

    basis, products = np.empty((0, dim)), np.empty((0, dim))
    vector = rng.standard_normal(dim) * open_
    while len(basis) < LANCZOS_STEPS and (length := np.linalg.norm(vector)) > math.sqrt(GRAIN):
        basis = np.vstack([basis, vector / length])
        products = np.vstack([products, hessian_times(basis[-1])])
        vector = products[-1] - (basis @ products[-1]) @ basis
    reduced = basis @ products.T
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    axes = vectors.T @ basis
    errors = np.linalg.norm(vectors.T @ products - values[:, None] * axes, axis=1)
    found = (errors < RITZ_ERROR * np.abs(values - 1)) & (np.abs(np.log(np.abs(values))) > OUTLIER)
    if (found & (values > STIFF)).any():
        found &= values > STIFF
    explained = 0 < found.sum() <= len(values) / 2 or len(values) < LANCZOS_STEPS
    return values[found], axes[found], bool(explained)
