"""Finding the regions that hold the mass, so that tuning does not settle in a minor mode."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import wrap
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.settings import Array
from pymc_smtm.tuning.climb import Peak, climb
from pymc_smtm.tuning.curvature import LogDensity

#: A region with less than e^-7, a thousandth, of the mass of the best is minor.
MINOR = 7.0
#: A dip in log density this deep separates two regions.
VALLEY = 3.0
#: Where the way between two points is inspected.
WAYPOINTS = (np.arange(16) + 0.5)[:, None] / 16


@dataclass(frozen=True)
class Survey:
    """What a search found.

    Attributes
    ----------
    homes : list of Peak
        Where each chain is to go on from.
    moved : bool
        Whether a start led to a minor mode, and its chain was taken elsewhere.
    rivals : bool
        Whether more than one region holds a share of the mass that matters.
    """

    homes: list[Peak]
    moved: bool
    rivals: bool


def search(
    logp: LogDensity,
    starts: Array,
    lps: Array,
    scale: Scale,
    reach: Array,
    rng: np.random.Generator,
    allow_dense: bool,
    scout: bool,
) -> Survey:
    """Climb from each start that leads somewhere new, and from some more if `scout`."""
    peaks: list[Peak] = []

    def known(x: Array, lp: float) -> int | None:
        uphill = (k for k, peak in enumerate(peaks) if _joined(logp, x, lp, peak, reach))
        return next(uphill, None)

    def explore(x: Array, lp: float) -> int:
        peak = climb(logp, Peak(x, lp, scale), reach, rng, allow_dense)
        k = known(peak.x, peak.lp)
        if k is None:
            peaks.append(peak)
            return len(peaks) - 1
        if peak.log_mass > peaks[k].log_mass + 1:
            peaks[k] = peak
        return k

    regions: dict[bytes, int] = {}
    for x, lp in zip(starts, lps, strict=True):
        if x.tobytes() not in regions:
            k = known(x, lp)
            regions[x.tobytes()] = explore(x, lp) if k is None else k

    best = max(peaks, key=lambda peak: peak.log_mass)
    major = [peak.log_mass > best.log_mass - MINOR for peak in peaks]
    found = [regions[x.tobytes()] for x in starts]
    homes = [peaks[k] if major[k] else best for k in found]
    return Survey(homes, moved=not all(major[k] for k in found), rivals=sum(major) > 1)


def _joined(logp: LogDensity, x: Array, lp: float, peak: Peak, reach: Array) -> bool:
    """Tell whether the straight way from `x` to `peak` crosses no valley."""
    way = wrap(peak.x, x, reach) - x
    if math.hypot(*peak.scale.solve(way[None])[0]) < 1:
        return True
    heights = np.concatenate([[lp], logp(x + WAYPOINTS * way), [peak.lp]])
    rim = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return bool((rim - heights).max() < VALLEY)
