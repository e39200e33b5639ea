"""How fast chains mix: integrated autocorrelation times of a stretch of draws.

ArviZ takes about a millisecond for each variable, which is longer than a whole epoch of a cheap
model, so Geyer's initial positive sequence (Geyer 1992) is compiled here.
"""

import numpy as np

from pymc_smtm.kernel.geometry import dot
from pymc_smtm.kernel.jit import compiled, inner
from pymc_smtm.settings import Array

#: Rows that are enough to tell the centre and the spread of a series.
QUANTILE_ROWS = 128
#: Series are squashed to within this many interquartile ranges. Like ranks, that gives heavy
#: tails a variance.
SQUASH = 3.0


def autocorrelation_times(series: Array) -> Array:
    """Return the times of each series (row 0), and of its distance from the median (row 1).

    `series` has the shape (chains, rows, series). Chains that disagree count as slow.
    """
    flat = series.reshape(-1, series.shape[2])
    ordered = np.sort(flat[:: max(1, len(flat) // QUANTILE_ROWS)], axis=0)
    low, middle, high = ordered[[len(ordered) // 4, len(ordered) // 2, 3 * len(ordered) // 4]]
    spread = np.where(high > low, high - low, np.maximum(ordered[-1] - ordered[0], 1e-300))
    times = np.empty((2, len(middle)))
    _times(np.ascontiguousarray(series), middle, spread, np.empty(series.shape[:2]), times)
    return times


@compiled
def _times(series: Array, middle: Array, spread: Array, work: Array, times: Array) -> None:
    chains, rows, count = series.shape
    for i in range(count):
        for folded in range(2):
            total = 0.0
            for c in range(chains):
                for t in range(rows):
                    value = series[c, t, i] - middle[i]
                    value /= abs(value) + SQUASH * spread[i]
                    work[c, t] = abs(value) if folded else value
                    total += work[c, t]
            for c in range(chains):
                for t in range(rows):
                    work[c, t] -= total / work.size
            times[folded, i] = _geyer(work)


@inner
def _autocovariance(centred: Array, lag: int) -> float:
    size, total = centred.shape[1] - lag, 0.0
    for chain in centred:
        total += dot(chain, chain[lag:], size)
    return total / size


@inner
def _geyer(centred: Array) -> float:
    rows, variance = centred.shape[1], _autocovariance(centred, 0)
    if not variance > 1e-20:  # It never moved.
        return float(centred.size)
    total, previous = 0.0, np.inf
    for lag in range(0, rows - 1, 2):
        pair = _autocovariance(centred, lag) + _autocovariance(centred, lag + 1)
        if pair <= 0.0:
            break
        previous = min(pair, previous)
        total += previous
    return max(2.0 * total / variance - 1.0, 1.0)
