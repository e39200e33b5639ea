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
#: An axis with more maxima than this is wavy. One or two more are common beside a plateau.
FEW_MAXIMA = 2
#: Cells are halved where the profile turns twice within this many, and for the second number to
#: either side, which may look smooth by chance. So each wave ends up with six points or more.
CROWDED, MARGIN = 2, 3
#: That is done at most this often, and not past the second number of evaluations.
MAX_HALVINGS, MAX_EVALS = 12, 40_000
#: Past this many values, only an axis that has a second maximum is worth its profile.
FEW_VALUES = 6
#: A maximum stands this far above its lower neighbour, so that a plateau has none.
RELIEF = 0.1


def profile_maxima(objective: Objective, peak: Peak, scattered: Array, count: int) -> Points:
    """Return the `count` highest maxima of the profiles through `peak`.

    The `scattered` rows show the range of each value.
    """
    knots = np.quantile(scattered, np.linspace(0, 1, CELLS + 1), axis=0)
    if objective.prior:  # Its draws stop short of its ends, and the fence guards what lies beyond.
        knots = np.pad(knots, ((1, 1), (0, 0)), "reflect", reflect_type="odd")
    axes = (
        range(len(peak.x))
        if len(peak.x) <= FEW_VALUES
        else wavy_axes(objective, peak, scattered, 1)
    )
    found = [_maxima_along(objective, peak, i, knots[:, i]) for i in axes]
    x, lps = map(np.concatenate, zip((scattered[:0], np.empty(0)), *found, strict=True))
    highest = np.argsort(-rounded(lps - peak.lp), kind="stable")[:count]
    return x[highest], lps[highest]


def wavy_axes(
    objective: Objective, peak: Peak, scattered: Array, most: int = FEW_MAXIMA
) -> list[int]:
    """Return the axes through `peak` along which a coarse grid shows more maxima than `most`."""
    values = np.quantile(scattered, (np.arange(CELLS) + 0.5) / CELLS, axis=0)
    x = np.where(np.eye(len(peak.x), dtype=bool)[:, None], values, peak.x)
    rises = rounded(objective(np.concatenate(x)) - peak.lp).reshape(-1, CELLS)
    return [i for i, row in enumerate(rises) if len(_maxima(row)) > most]


def _maxima_along(objective: Objective, peak: Peak, index: int, values: Array) -> Points:
    x, lps = np.empty((0, len(peak.x))), np.empty(0)
    for _ in range(MAX_HALVINGS + 1):
        more, heights = _profile(objective, peak, index, values)
        order = np.argsort(np.append(x[:, index], values), kind="stable")
        x, lps = np.vstack([x, more])[order], np.append(lps, heights)[order]
        maxima = _maxima(rises := rounded(lps - peak.lp))
        cells = _unresolved(rises)
        values = (x[cells, index] + x[cells + 1, index]) / 2
        afforded = (len(lps) + len(values)) * (len(peak.x) + 1) <= MAX_EVALS
        if not (len(values) and len(maxima) > FEW_MAXIMA and afforded):
            break
    return x[maxima], lps[maxima]


def _unresolved(heights: Array) -> Index:
    """Return the cells between `heights` that are too wide to show the profile."""
    turns = np.union1d(_maxima(heights), _maxima(-heights))
    crowded = turns[1:][np.diff(turns) <= CROWDED]
    cells = crowded[:, None] + np.arange(-CROWDED - MARGIN, MARGIN)
    return np.unique(np.clip(cells, 0, len(heights) - 2))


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
