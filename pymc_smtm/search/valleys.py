"""Whether two points lie in one mode: whether a way without a valley joins them."""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.window import Window
from pymc_smtm.search.ascent import ascend
from pymc_smtm.search.climb import NOISE_MARGIN, Peak
from pymc_smtm.search.objective import Objective

#: A dip in log density this deep separates two regions.
VALLEY = 3.0
#: Two peaks within this many standard deviations of each other have no room for one.
SAME = 2.0
#: Where the way between two points is inspected.
WAYPOINTS = (np.arange(16) + 0.5)[:, None] / 16
#: How often that way may be halved and bent. Each time makes a ridge's curve a quarter as deep.
MAX_BENDS = 6


def joined(
    objective: Objective, start: Peak, end: Peak, bends: int, floor: float | None = None
) -> bool:
    """Tell whether a way without a valley leads from `start` to `end`.

    The way may bend: its lowest point climbs sideways, and each half is tried with a bend less.
    No bend may lie below the `floor`, which is a valley's depth below the lower of the first two.
    """
    near = Window.around(end.x, end.scale, objective.reach).wrap(start.x)
    if max(end.distance(near), start.distance(end.x + (start.x - near))) < SAME:
        return True
    objective.visit(np.array([near, end.x]))
    valley = VALLEY + NOISE_MARGIN * max(start.noise, end.noise)
    way = near + WAYPOINTS * (end.x - near)
    heights = np.array([start.lp, *objective(way), end.lp])
    ahead = np.maximum.accumulate(heights[::-1])[::-1]
    depths = (np.minimum(np.maximum.accumulate(heights), ahead) - heights)[1:-1]
    k = int(depths.argmax())
    if depths[k] < valley or not bends or depths[k] == math.inf:
        return bool(depths[k] < valley)
    spread = np.maximum(np.abs(end.x - near), end.scale.marginal())
    [top] = ascend(objective, (way[[k]], heights[[k + 1]]), end.widths, spread, across=end.x - near)
    middle = replace(end, x=top.x, lp=top.lp)
    floor = min(start.lp, end.lp) - valley if floor is None else floor
    return (
        middle.lp > floor
        and joined(objective, start, middle, bends - 1, floor)
        and joined(objective, middle, end, bends - 1, floor)
    )
