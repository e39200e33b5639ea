"""Extra starts for the search for modes."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from pymc_smtm.kernel.fence import LEAD
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.mirrors import mirror_images
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array

#: Each start is chosen from this many points, which cost far less than its ascent.
CANDIDATES = 6
#: A widened start lies between these many standard deviations from the best peak, and is scattered
#: further by this share of the way that the first climb came.
DISTANCES, WAY_SHARE = (4.0, 40.0), 0.5
#: Where there is a prior, this share of the points is widened all the same: a vague prior says
#: little about where a neighbouring mode is.
WIDENED = 0.25
#: Where several peaks are known, this share of the points keeps the best one's place in most of the
#: values, for modes often differ in only a few.
CROSSED = 0.4
#: Times that points are drawn again, ever nearer, while too few have a density above zero.
ATTEMPTS = 6
#: A start lies within this share of the fence's depth, since the fence recedes from any deeper.
DEPTH = 1 / LEAD


def extra_starts(
    objective: Objective, count: int, peaks: tuple[Peak, ...], starts: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return up to `count` points with their log densities, and their spread in each value.

    Of the points that are drawn, they are by turns those that bulge most, the farthest from the
    known `peaks`, those that do best by both, the highest, and any. Any mirror images
    of the peaks come first. `starts` are the chains' own.
    """
    best, total = max(peaks, key=lambda peak: peak.log_mass), CANDIDATES * count
    x, lps = np.empty((0, len(best.x))), np.empty(0)
    for attempt in range(ATTEMPTS):
        more = (
            best.x + (_points(objective, total, best, starts, len(peaks) > 1) - best.x) / 2**attempt
        )
        more = more[objective.inside(more, DEPTH)]
        found = objective(more) if len(more) else lps[:0]
        x, lps = np.vstack([x, more[found > -math.inf]]), np.append(lps, found[found > -math.inf])
        if len(x) >= count:
            break
    places = np.array([peak.x for peak in peaks])
    ranks = np.vstack([x, places]).argsort(axis=0).argsort(axis=0)
    gaps = cdist(ranks[: len(x)], ranks[len(x) :])
    # Halfway to its peak a Gaussian has a quarter of the fall left. On another's slope it has more.
    tops = np.array([peak.lp for peak in peaks])[nearest := gaps.argmin(axis=1)]
    bulges = (tops - objective((x + places[nearest]) / 2)) / np.maximum(tops - lps, 1e-9)
    merits = np.argsort([-bulges, -gaps.min(axis=1)], axis=1).argsort(axis=1)
    turns = np.column_stack([*np.argsort([*merits, merits.max(axis=0), -lps]), np.arange(len(x))])
    chosen = list(dict.fromkeys(turns.ravel().tolist()))[:count]
    images = mirror_images(peaks, count // 2, objective.rng)
    heights = objective(images) if len(images) else lps[:0]
    points = np.vstack([images[heights > -math.inf], x[chosen]])[:count]
    lps = np.append(heights[heights > -math.inf], lps[chosen])[:count]
    return (points, lps), np.fmax(spread_of(x), best.scale.marginal())


def spread_of(x: Array) -> Array:
    """Return the spread of each column, which far rows do not sway; NaN if there are no rows."""
    if not len(x):
        return np.full(x.shape[1], np.nan)
    low, high = np.sort(x, axis=0)[[len(x) // 6, -1 - len(x) // 6]]
    return np.asarray(high - low) / 2


def _points(objective: Objective, count: int, best: Peak, starts: Array, cross: bool) -> Array:
    rng = objective.rng
    x = _widened(rng, count, best, starts[0])
    if len(starts) > 1:  # Scattered starts show where the user expects modes.
        x[::2] = _among(rng, len(x[::2]), np.vstack([starts, best.x]))
    if objective.prior_draws:
        rows = np.flatnonzero(rng.random(count) > WIDENED)
        drawn = objective.prior_draws(len(rows), rng)
        x[rows] = np.where(np.isfinite(drawn), drawn, x[rows])
    kept = (rng.random((count, 1)) < CROSSED * cross) & (
        rng.random(x.shape) < rng.uniform(0.5, 1, (count, 1))
    )
    return np.where(kept & ~kept.all(axis=1, keepdims=True), best.x, x)


def _widened(rng: np.random.Generator, count: int, best: Peak, origin: Array) -> Array:
    shape, (nearest, farthest) = (count, len(origin)), np.log(DISTANCES)
    distances = np.exp(rng.uniform(nearest, farthest, (count, 1))) / math.sqrt(len(origin))
    offsets = distances * best.scale.apply(rng.standard_normal(shape))
    return np.asarray(best.x + offsets + WAY_SHARE * (best.x - origin) * rng.standard_normal(shape))


def _among(rng: np.random.Generator, count: int, points: Array) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    # n uniform draws span (n - 1) / (n + 1) of their range, on average.
    margins = (high - low) * rng.uniform(0, 2 / (len(points) - 1), (count, 1))
    return rng.uniform(low - margins, high + margins)
