"""Extra starts for the search for modes."""

import math

import numpy as np

from pymc_smtm.kernel.fence import LEAD
from pymc_smtm.search.density import Objective, Points, shorter_way
from pymc_smtm.search.label_switching import switched_peaks
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Index

#: A widened start lies between these many standard deviations from the best peak, and is scattered
#: further by this share of the way from the first start to that peak.
DISTANCES, WAY_SHARE = (4.0, 40.0), 0.5
#: Where there is a prior, this share of the points is widened all the same: a vague prior says
#: little about where a neighbouring mode is.
WIDENED = 0.25
#: Times that points are drawn again, ever nearer, while too few have a density above zero.
ATTEMPTS = 6
#: One point in this many gets a second look, which costs another evaluation.
SUSPECTS = 6


def extra_starts(
    objective: Objective, count: int, candidates: int, peaks: tuple[Peak, ...], starts: Array
) -> tuple[Points, Array]:
    """Return up to `count` points, each the best of so many `candidates`, and the spread of all.

    Two thirds are those that seem to be on the slope of none of the known `peaks`, and the rest are
    the highest. `starts` are the chains' own.
    """
    best, rng = max(peaks, key=lambda peak: peak.log_mass), objective.rng
    x, lps = np.empty((0, len(best.x))), np.empty(0)
    for attempt in range(ATTEMPTS):
        more = scattered(objective, candidates * count, best, starts)
        more = np.where(
            rng.random((len(more), 1)) < WIDENED, _widened(rng, more, best, starts), more
        )
        more = best.x + (more - best.x) / 2**attempt
        # The fence would recede from a start that lay any deeper.
        more = more[objective.inside(more, 1 / LEAD)]
        found = objective(more) if len(more) else lps[:0]
        x, lps = np.vstack([x, more[found > -math.inf]]), np.append(lps, found[found > -math.inf])
        if len(x) >= count:
            break
    suspects = _suspects(objective, (x, lps), peaks) if len(x) else np.zeros(0, np.intp)
    chosen = list(dict.fromkeys([*suspects[: count - count // 3], *np.argsort(-lps)[:count]]))[
        :count
    ]
    switched = switched_peaks(peaks, count // 2, rng)
    heights = objective(switched) if len(switched) else lps[:0]
    points = np.vstack([switched[heights > -math.inf], x[chosen]])[:count]
    lps = np.append(heights[heights > -math.inf], lps[chosen])[:count]
    return (points, lps), np.fmax(spread_of(x), best.scale.marginal())


def _suspects(objective: Objective, points: Points, peaks: tuple[Peak, ...]) -> Index:
    """Return the rows that are least like points on the slope of a known peak, the least first.

    They are higher than a peak's Gaussian would have them. That may be its own error, so halfway to
    the peak they must also have other than a quarter of their fall left.
    """
    x, lps = points[0], _log_likelihoods(objective, *points)
    places = np.array([peak.x for peak in peaks])
    tops = _log_likelihoods(objective, places, np.array([peak.lp for peak in peaks]))
    # A logit bends a Gaussian out of shape on the way to the bounds.
    plain, centres = (np.where(objective.logits, np.tanh(own / 2), own) for own in (x, places))
    slopes = np.where(objective.logits, (1 - centres**2) / 2, 1.0)

    def foretold(points: Array) -> tuple[Index, Array]:
        """Return for each row the peak whose Gaussian is highest there, and that one's fall."""
        ways = (shorter_way(points - centre, objective.reach) for centre in centres)
        whitened = (p.scale.solve(w / s) for p, w, s in zip(peaks, ways, slopes, strict=True))
        falls = np.array([(w**2).sum(axis=1) / 2 for w in whitened])
        nearest = (falls - tops[:, None]).argmin(axis=0)
        return nearest, falls[nearest, np.arange(len(points))]

    nearest, falls = foretold(plain)
    fallen = tops[nearest] - lps
    middles = plain - shorter_way(plain - centres[nearest], objective.reach) / 2
    # A way that crosses another known peak's slope would look suspect for that alone.
    ratios = np.where(foretold(middles)[0] == nearest, fallen / falls, math.inf)
    rows = np.argsort(ratios)[: len(x) // SUSPECTS + 1]
    middles = np.where(objective.logits, 2 * np.arctanh(middles[rows]), middles[rows])
    left = tops[nearest[rows]] - _log_likelihoods(objective, middles, objective(middles))
    return rows[np.argsort(-np.abs(left / np.maximum(fallen[rows], 1e-9) - 1 / 4))]


def _log_likelihoods(objective: Objective, x: Array, lps: Array) -> Array:
    return lps - objective.prior(x) if objective.prior else lps


def scattered(objective: Objective, count: int, best: Peak, starts: Array) -> Array:
    """Return points where modes may be: prior draws, or else around `best` and the `starts`."""
    rng = objective.rng
    x = _widened(rng, np.empty((count, len(best.x))), best, starts)
    if len(starts) > 1:  # Scattered starts show where the user expects modes.
        x[::2] = _among(rng, len(x[::2]), np.vstack([starts, best.x]))
    if objective.prior_draws:
        drawn = objective.prior_draws(count, rng)
        x = np.where(np.isfinite(drawn), drawn, x)
    return x


def spread_of(x: Array) -> Array:
    """Return the spread of each column, which far rows do not sway; NaN if there are no rows."""
    if not len(x):
        return np.full(x.shape[1], np.nan)
    low, high = np.sort(x, axis=0)[[len(x) // 6, -1 - len(x) // 6]]
    return np.asarray(high - low) / 2


def _widened(rng: np.random.Generator, like: Array, best: Peak, starts: Array) -> Array:
    (count, dim), (nearest, farthest) = like.shape, np.log(DISTANCES)
    distances = np.exp(rng.uniform(nearest, farthest, (count, 1))) / math.sqrt(dim)
    offsets = distances * best.scale.apply(rng.standard_normal(like.shape))
    way = WAY_SHARE * (best.x - starts[0]) * rng.standard_normal(like.shape)
    return np.asarray(best.x + offsets + way)


def _among(rng: np.random.Generator, count: int, points: Array) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    # n uniform draws span (n - 1) / (n + 1) of their range, on average.
    margins = (high - low) * rng.uniform(0, 2 / (len(points) - 1), (count, 1))
    return rng.uniform(low - margins, high + margins)
