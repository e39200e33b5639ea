"""Whether two points lie in one mode: whether a way without a valley joins them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_smtm.kernel.window import Window
from pymc_smtm.search.density import Objective
from pymc_smtm.search.lbfgs import lbfgs
from pymc_smtm.search.newton import NOISE_MARGIN, Peak
from pymc_smtm.settings import Array

#: A dip in log density this deep separates two regions.
VALLEY = 3.0
#: Where the way between two points is inspected.
WAYPOINTS = (np.arange(16) + 0.5)[:, None] / 16
#: How often that way may be halved and bent. Each time makes a ridge's curve a quarter as deep.
MAX_BENDS = 6


class Dip(NamedTuple):
    """The deepest point of a straight `way`, and whether it is deep enough to be a `valley`."""

    x: Array
    lp: float
    way: Array
    valley: bool


def dips(objective: Objective, pairs: Sequence[tuple[Peak, Peak]]) -> list[Dip]:
    """Return the deepest point between the two of each pair. They all take one batch."""
    ends = np.array([end.x for _, end in pairs])
    starts = np.array([Window.around(b.x, b.scale, objective.reach).wrap(a.x) for a, b in pairs])
    objective.visit(np.vstack([starts, ends]))
    x = starts[:, None] + WAYPOINTS * (ends - starts)[:, None]
    found, lps = [], objective(np.concatenate(x)).reshape(x.shape[:2])
    for n, (start, end) in enumerate(pairs):
        heights = np.array([start.lp, *lps[n], end.lp])
        behind, ahead = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        depths = (np.minimum(behind, ahead) - heights)[1:-1]
        k, least = depths.argmax(), VALLEY + NOISE_MARGIN * max(start.noise, end.noise)
        found.append(Dip(x[n, k], float(lps[n, k]), ends[n] - starts[n], bool(depths[k] >= least)))
    return found


def joined(
    objective: Objective, start: Peak, end: Peak, bends: int, floor: float | None = None
) -> bool:
    """Tell whether a way without a valley leads from `start` to `end`.

    The way may bend: its lowest point rises sideways, and each half is tried with a bend less.
    No bend may lie below the `floor`, which is a valley's depth below the lower of the first two.
    """
    [dip] = dips(objective, [(start, end)])
    if not (dip.valley and bends and dip.lp > -math.inf):
        return not dip.valley
    spread = np.maximum(np.abs(dip.way), end.scale.marginal())
    [top] = lbfgs(objective, (dip.x[None], np.array([dip.lp])), end.widths, spread, across=dip.way)
    middle = replace(end, x=top.x, lp=top.lp)
    floor = min(start.lp, end.lp) - VALLEY if floor is None else floor
    return (
        middle.lp > floor
        and joined(objective, start, middle, bends - 1, floor)
        and joined(objective, middle, end, bends - 1, floor)
    )
