"""The first warp: a Gaussian in triangular form, bent to follow the conditionals' own Gaussians."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.warp import KNOTS, LINEAR, LOG_SCALE, OFFSET, PULL, SHIFT, Terms, terms_of
from pymc_smtm.search.marginals import Marginal
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.structure import Structure
from pymc_smtm.settings import Array, Index
from pymc_smtm.tuning.transport.selection import choose_terms
from pymc_smtm.tuning.transport.sketch import SUMS, Sketch, derivatives

#: A linear term is left out if it moves its value by less than this share of its spread.
SLIGHT = 0.01
#: Points that are drawn from the conditionals: for each value, and at least.
POINTS_A_VALUE, MIN_POINTS = 3, 400
#: Terms are added until the error in a log scale, or in a mean as a share of its scale, is below
#: this, or until the value has the second number of them.
ERROR, MAX_TERMS = 0.04, 8
#: A value's linear terms are fitted again if it has at most this many sources. With more, the
#: Hessian knows them better than a few hundred points do.
FEW_SOURCES = 12
#: The conditionals tell a held value's shape out to this input, where their mass runs out.
SHAPED_TO = 3.0
#: Its log slope is at least this, so that what lies beyond the last of them stays within reach.
FLATTEST = -1.0


def gaussian(peak: Peak, order: Index, sources: tuple[Index, ...]) -> Sketch:
    """Return a sketch that regresses each value on its `sources`, as the Gaussian `peak` does."""
    widths = peak.scale.marginal()
    root, spread, linear = peak.scale.full() / widths[:, None], widths.copy(), []
    for target, own in enumerate(sources):
        slopes = np.linalg.lstsq(root[own].T, root[target])[0]
        left = np.linalg.norm(root[target] - slopes @ root[own])
        spread[target] *= left
        terms = terms_of(
            target=target, sum=SHIFT, kind=LINEAR, source=own, knot=peak.x[own], width=widths[own],
            coefficient=slopes / left,
        )  # fmt: skip
        linear.append(terms[np.abs(terms["coefficient"]) > SLIGHT])
    constants = terms_of(target=np.arange(len(order)), sum=np.array([[SHIFT], [LOG_SCALE]]))
    unshaped = np.zeros((len(order), len(KNOTS)))
    return Sketch(order, peak.x, spread, sources, np.concatenate(linear), constants, unshaped)


def sources_of(structure: Structure) -> tuple[Index, ...]:
    """Return, for each value, the earlier ones that its law given all earlier ones depends on.

    Summing a value out couples all that it was coupled to (Spantini, Bigoni and Marzouk 2018).
    """
    order = structure.order
    earlier = sparse.tril(structure.pattern[order][:, order], -1, format="lil").rows
    places = [set(row) for row in earlier]
    for own in filter(None, reversed(places)):
        places[max(own)] |= own - {max(own)}
    return tuple(order[sorted(places[place])] for place in np.argsort(order))


def from_marginals(
    sketch: Sketch, marginals: tuple[Marginal, ...], rng: np.random.Generator
) -> tuple[Sketch, Array]:
    """Return the Gaussian `sketch` bent to follow the conditionals, and points from them as rows.

    Each point comes with the mean and the scale that its conditional gives each value. So first the
    scales, and then the means, are fitted by linear least squares, at no call of the density.
    """
    dim, held = len(sketch.order), sketch.order[: len(marginals)]
    x, w, log_scales = map(np.hstack, zip(*_points(sketch, marginals, rng), strict=True))
    sources = tuple(own[:0] if j in held else own for j, own in enumerate(sketch.sources))
    centres, widths = np.split(sketch.free, 2)

    scores = np.zeros((SUMS, *x.shape))
    scores[LOG_SCALE] = 1.0
    followed = tuple(own[np.isin(own, held)] for own in sources)
    widths, log_scales = _least_squares(
        widths, x, replace(sketch, sources=followed), scores, log_scales
    )

    scores[SHIFT], scores[PULL] = np.exp(-log_scales), np.exp(log_scales)
    scores[OFFSET], scores[LOG_SCALE], linear = 1.0, 0.0, sketch.fixed
    few = np.array([len(own) for own in sketch.sources])[linear["target"]] <= FEW_SOURCES
    sketch = replace(sketch, fixed=linear[~few], free=widths)
    gaps = sketch.warp.invert(x.T)[0].T - w / scores[PULL]
    gaps[held] = 0.0
    centres = np.concatenate([centres, linear[few & ~np.isin(linear["source"], held)]])
    centres = _least_squares(centres, x, replace(sketch, sources=sources), scores, gaps)[0]

    log_slopes, inputs = sketch.log_slopes.copy(), KNOTS[np.abs(KNOTS) <= SHAPED_TO]
    for marginal in filter(lambda marginal: marginal.informative, marginals):
        j, middle = marginal.index, len(inputs) // 2
        u = (marginal.quantiles(ndtr(inputs)) - sketch.centre[j]) / sketch.spread[j]
        logs = np.log(np.gradient(u, inputs))
        centres["coefficient"][j], widths["coefficient"][j] = u[middle], logs[middle]
        log_slopes[j] = np.interp(KNOTS, inputs, np.maximum(logs - logs[middle], FLATTEST))
    free = np.concatenate([centres[:dim], widths[:dim], centres[dim:], widths[dim:]])
    return replace(sketch, free=free, log_slopes=log_slopes), x.T


def _points(
    sketch: Sketch, marginals: tuple[Marginal, ...], rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each conditional's points, gaps from their means, and log scales, as columns.

    A value's mean and scale are those given the earlier values, in the units of `sketch`.
    """
    held, rest = np.split(sketch.order, [len(marginals)])
    conditionals = [cut for marginal in marginals for cut in marginal.conditionals + marginal.aside]
    count = math.ceil(max(MIN_POINTS, POINTS_A_VALUE * len(rest)) / len(conditionals))
    places = np.argsort(np.argsort(rest))
    for cut in conditionals:
        lower = Scale.of(cut.peak.scale.full()[places]).factor()
        w, x = rng.standard_normal((len(rest), count)), np.empty((len(sketch.order), count))
        x[held], x[rest] = cut.at[:, None], cut.peak.x[places, None] + lower @ w
        scales, gaps, log_scales = np.diag(lower) / sketch.spread[rest], 0 * x, 0 * x
        gaps[rest], log_scales[rest] = scales[:, None] * w, np.log(scales)[:, None]
        yield x, gaps, log_scales


def _least_squares(
    terms: Terms, x: Array, sketch: Sketch, scores: Array, goals: Array
) -> tuple[Terms, Array]:
    """Return `terms` and more, fitted to each value's row of `goals`, and their fitted values."""
    rows, least = derivatives(terms, x, scores), ERROR**2 * x.shape[1]
    new = choose_terms(x, sketch, scores, rows, terms["target"], goals, least, MAX_TERMS)
    terms, rows = np.concatenate([terms, new]), np.vstack([rows, derivatives(new, x, scores)])
    fitted = np.empty_like(goals)
    for target, goal in enumerate(goals):
        own = terms["target"] == target
        terms["coefficient"][own] = np.linalg.lstsq(rows[own].T, goal)[0]
        fitted[target] = terms["coefficient"][own] @ rows[own]
    return terms, fitted
