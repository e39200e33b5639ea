"""Modes that differ only in their labels, as those of a mixture model do.

Under a vague prior, nearly every random start ends with an empty component, and meets none of them.
So some of the best peak's values are swapped. And if one peak's values are another's in a different
order, that reordering of any third peak is likely to be a peak too.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy

from pymc_smtm.kernel.fence import LEAD
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Index

#: Such peaks are as high as each other to within this, which is what Newton's method leaves.
SAME_HEIGHT = 0.5
#: Two values are the same within this many deviations, and two places differ past the second.
SAME_VALUE, NEW_PLACE = 1.0, 3.0
#: Triples of peaks that are tried for each image that is wanted.
TRIES = 4
#: Past this many values, matching them takes longer than L-BFGS.
MAX_DIM = 300
#: A swap may move a value this many times the spread of the extra starts, and so no further than
#: those have gone. Values that are further apart are not of one kind.
FARTHEST = 4.0
#: The most swaps that become starts: two reach all orders of three parts, and each that leads back
#: costs a path. They must have fallen by less than the second share of what a Gaussian foretells.
SWAPS, SUSPECT_FALL = 2, 0.25


def swapped_starts(objective: Objective, best: Peak, spread: Array) -> Points:
    """Return those swaps of the `best` peak's values that may lie on another peak."""
    x = best.x[_swaps(len(best.x))]
    gaps = np.abs(x - best.x)
    near = (gaps < FARTHEST * spread).all(axis=1)
    x = x[near & (gaps > NEW_PLACE * best.scale.marginal()).any(axis=1)]
    x = x[objective.inside(x, 1 / LEAD)]
    if not len(x):
        return x, np.empty(0)
    lps = objective(x)
    shares = rounded(best.lp - lps) / (best.squares(x, objective.reach) / 2)
    rows = np.argsort(shares)[: min(SWAPS, np.count_nonzero(shares < SUSPECT_FALL))]
    return x[rows], lps[rows]


def _swaps(dim: int) -> Index:
    """Return the orders that swap two values, or two runs of them that lie side by side."""
    swaps = [(a, b, 1) for a, b in combinations(range(dim), 2)]
    for size in range(2, dim // 2 + 1):
        swaps += [(a, a + size, size) for a in range(dim - 2 * size + 1)]
    orders = np.tile(np.arange(dim), (len(swaps), 1))
    for order, (a, b, size) in zip(orders, swaps, strict=True):
        order[a : a + size], order[b : b + size] = range(b, b + size), range(a, a + size)
    return orders


def switched_peaks(peaks: Sequence[Peak], count: int, rng: np.random.Generator) -> Array:
    """Return up to `count` points where the best peak may be with its labels switched, as rows."""
    best = max(peaks, key=lambda peak: peak.log_mass)
    twins = [peak for peak in peaks if abs(peak.lp - best.lp) < SAME_HEIGHT]
    places, known = np.array([peak.x for peak in twins]), len(twins)
    if known < 2 or len(best.x) > MAX_DIM:
        return places[:0]
    spreads = [peak.scale.marginal() for peak in twins]
    for a, b, c in rng.integers(known, size=(TRIES * count, 3)):
        gaps = np.abs(places[b][:, None] - places[a]) / spreads[b][:, None]
        order = scipy.optimize.linear_sum_assignment(np.minimum(gaps, NEW_PLACE))[1]
        # Values that are no reordering, such as those of a simplex, are left to L-BFGS.
        matched = gaps[np.arange(len(order)), order] < SAME_VALUE
        image = np.where(matched, places[c][order], places[c])
        distances = (np.abs(places - image) / spreads[c][order])[:, matched].max(axis=1, initial=0)
        if distances.min() > NEW_PLACE and len(places) < known + count:
            places = np.vstack([places, image])
    return places[known:]
