"""Looking for a local of a hierarchy that has another mode, too far for its leaps to reach.

All chains would keep to the same one, and agree. One evaluation tries a place for a whole colour.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.settings import Array

#: The distances that are tried, in widths. Nearer, leaps cross often enough for tuning to see it.
DISTANCES = np.geomspace(10.0, 1e4, 38)
#: A maximum counts if it is less than this far below the local's own place, and if the way falls
#: this far below both. It then holds about a tenth of the local's mass, or more.
DEPTH = 2.0
#: It is sought on this many points between its neighbours, so many times over.
POINTS, ROUNDS = 9, 5


def has_a_far_mode(approximator: Approximator, x: Array, widths: Array) -> bool:
    """Tell whether any local of the point `x` has one, with all other values held."""
    own = widths[approximator.hierarchy.locals]
    return any(
        _finds_one(partial(approximator.rises, x, colour), way * own)
        for colour in range(len(approximator.hierarchy.holders))
        for way in (-1, 1)
    )


def _finds_one(rises: Callable[[Array], Array], units: Array) -> bool:
    heights, columns = rises(DISTANCES[:, None] * units), np.arange(len(units))
    peaks = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    if not (found := peaks.any(axis=0)).any():
        return False
    best = np.where(peaks, heights[1:-1], -np.inf).argmax(axis=0)
    valleys = np.minimum.accumulate(heights)[best, columns]
    low, high = DISTANCES[best], DISTANCES[best + 2]
    for _ in range(ROUNDS):
        grid = np.linspace(low, high, POINTS)
        heights = rises(grid * units)
        best = heights.argmax(axis=0).clip(1, POINTS - 2)
        low, high = grid[best - 1, columns], grid[best + 1, columns]
    tops = heights.max(axis=0)
    return bool((found & (tops > -DEPTH) & (np.minimum(tops, 0) > valleys + DEPTH)).any())
