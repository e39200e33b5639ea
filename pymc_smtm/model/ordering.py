"""The chance that independent values with different distributions come out in order.

The chance that the first j are in order and below t is the integral, up to t, of that for the first
j - 1 against the distribution of the last. So one pass over a grid for each value gives it.
"""

from collections.abc import Callable

import numpy as np

from pymc_smtm.settings import Array

#: The first grid has a point in every third power of ten, as far as squares stay finite.
FIRST_GRID = np.sinh(np.linspace(-345.0, 345.0, 101))
#: Cells are halved until none holds more than this share of any value's mass.
COARSEST = 0.01
#: That is given up after this many rounds, which reach the precision of a double.
MAX_ROUNDS = 64
#: Then all are halved until the log of the chance changes by less than this.
TOLERANCE = 3e-4
#: That is given up at this many numbers, which take about a second.
MAX_NUMBERS = 1_000_000


def log_chance(logcdf: Callable[[Array], Array]) -> float | None:
    """Return the log of the chance that the values rise along their last axis, if it converges.

    `logcdf` maps points to the log of every value's distribution function, on a new first axis.
    """
    grid, last = FIRST_GRID, np.nan
    for _ in range(MAX_ROUNDS):
        logs = logcdf(grid)
        if logs.size > MAX_NUMBERS or np.isnan(logs).any():
            break
        cells = _log_cells(logs)
        shares = np.exp(cells - np.logaddexp.reduce(cells)).reshape(len(cells), -1)
        split = (shares > COARSEST).any(axis=1)
        if not split.any():
            if abs((chance := _in_order(cells)) - last) < TOLERANCE:
                return chance
            split, last = (cells > -np.inf).reshape(len(cells), -1).any(axis=1), chance
        grid = np.union1d(grid, (grid[:-1] + grid[1:])[split] / 2)
    return None


def _log_cells(logs: Array) -> Array:
    """Return the log of the mass between neighbouring points."""
    falls = logs[:-1] - logs[1:]
    return np.where(falls < 0, logs[1:] + np.log(-np.expm1(falls)), -np.inf)


def _in_order(cells: Array) -> float:
    before = np.zeros(cells.shape[:-1])
    for own in np.moveaxis(cells, -1, 0):
        gains = before + own
        below = np.logaddexp.accumulate(gains)
        # In the middle of a cell, half of its own gain is still to come.
        halved = below + np.log1p(-np.exp(gains - below) / 2)
        before = np.where(below > -np.inf, halved, -np.inf)
    return float(below[-1].sum())
