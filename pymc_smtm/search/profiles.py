"""Starts from the profile of the density along each value, for peaks such as a period's aliases.

Random starts meet a small basin seldom, and then seldom with the other values right. A grid along
the value cannot miss it, and one Newton step in the others shows how high it is.
"""

import math

import numpy as np

from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Index

#: A grid begins with this many cells, which hold equal shares of the prior.
CELLS = 16
#: They are halved while that brings out this many times as many maxima, and there are more than the
#: second number; but not past the third number of evaluations.
MORE_MAXIMA, FEW_MAXIMA, MAX_EVALS = 1.25, 2, 40_000
#: A maximum stands this far above its lower neighbour, so that a plateau has none.
RELIEF = 0.1


def profile_maxima(objective: Objective, peak: Peak, scattered: Array, count: int) -> Points:
    """Return the `count` highest maxima of the profiles through `peak`.

    The `scattered` rows show the range of each value.
    """
    knots = np.quantile(scattered, np.linspace(0, 1, 4 * CELLS + 1), axis=0)
    found = [_maxima_along(objective, peak, i, knots[:, i]) for i in range(len(peak.x))]
    x, lps = map(np.concatenate, zip(*found, strict=True))
    highest = np.argsort(-rounded(lps - peak.lp), kind="stable")[:count]
    return x[highest], lps[highest]


def _maxima_along(objective: Objective, peak: Peak, index: int, knots: Array) -> Points:
    dim, cells, maxima = len(peak.x), CELLS, np.zeros(0, np.intp)
    x, lps, shares = np.empty((0, dim)), np.empty(0), np.linspace(0, 1, CELLS + 1)
    while True:
        values = np.interp(shares, np.linspace(0, 1, len(knots)), knots)
        more, heights = _profile(objective, peak, index, values)
        x, lps = np.vstack([x, more]), np.append(lps, heights)
        order, before = np.argsort(x[:, index], kind="stable"), len(maxima)
        maxima = order[_maxima(rounded(lps[order] - peak.lp))]
        resolved = len(maxima) <= max(FEW_MAXIMA, MORE_MAXIMA * before)
        if resolved or 2 * cells * (dim + 1) > MAX_EVALS:
            return x[maxima], lps[maxima]
        shares, cells = (np.arange(cells) + 0.5) / cells, 2 * cells


def _maxima(heights: Array) -> Index:
    padded = np.pad(heights, 1, constant_values=-math.inf)
    sides = np.array([padded[:-2], padded[2:]])
    return np.flatnonzero((heights >= sides.max(axis=0)) & (heights > sides.min(axis=0) + RELIEF))


def _profile(objective: Objective, peak: Peak, index: int, values: Array) -> Points:
    """Return the best point found at each of the `values`, by the curvature that `peak` has."""
    dim, x = len(peak.x), np.tile(peak.x, (len(values), 1))
    x[:, index] = values
    if dim == 1:
        return x, objective(x)
    free, steps = np.delete(np.arange(dim), index), np.zeros((dim, dim))
    steps[1:, free] = peak.given(free).scale.full().T
    lps = objective(np.concatenate(x[:, None] + steps)).reshape(-1, dim)
    # The half undoes the bias of a forward difference over one standard deviation.
    slopes = np.nan_to_num(rounded(lps[:, 1:] - lps[:, :1]) + 0.5, posinf=0.0, neginf=0.0)
    stepped = x + slopes @ steps[1:]
    better = rounded((heights := objective(stepped)) - lps[:, 0]) > 0
    return np.where(better[:, None], stepped, x), np.where(better, heights, lps[:, 0])
