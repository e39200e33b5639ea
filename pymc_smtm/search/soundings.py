"""What the density looks like far from a peak."""

from dataclasses import dataclass

import numpy as np

from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.unbounded import unbounded_direction
from pymc_smtm.settings import Array

#: The density is rough if, at this many points this many standard deviations out in each value,
#: its fall, as a share of the Gaussian's, varies by more than this factor, the extremes aside.
COUNT, DISTANCE, ROUGHNESS = 16, 3.0, 2.5
#: Its tails are heavy if that share is below this. A t with 3 degrees of freedom has about 0.4.
HEAVY = 0.55
#: A point beyond the fence retreats to this share of its distance, at most this many times.
RETREAT, ATTEMPTS = 0.8, 12


@dataclass(frozen=True)
class Soundings:
    """What points far from a peak showed.

    Attributes
    ----------
    rough, heavy : bool
        Whether the density falls much faster in some directions than in others; and whether it
        falls much more slowly than a Gaussian in all.
    fenced : bool
        Whether the fence hides what lies that far out.
    unbounded : ndarray or None
        A direction along which the density does not fall. All else is then meaningless.
    """

    rough: bool = False
    heavy: bool = False
    fenced: bool = False
    unbounded: Array | None = None


def sound(objective: Objective, peak: Peak, origin: Array) -> Soundings:
    """Look around the `peak` that a climb from `origin` reached."""
    if (unbounded := unbounded_direction(objective, peak, origin)) is not None:
        return Soundings(unbounded=unbounded)
    # Beside the middle of a heavy tail, the density looks rough and its tails light.
    if peak.top and (found := _around(objective, peak.top)).heavy:
        return found
    return _around(objective, peak)


def _around(objective: Objective, peak: Peak) -> Soundings:
    x = peak.x + peak.scale.apply(DISTANCE * objective.rng.standard_normal((COUNT, len(peak.x))))
    fenced = not objective.inside(x).all()
    for _ in range(ATTEMPTS * fenced):  # The fence is no sign of roughness.
        x += (1 - RETREAT) * (peak.x - x) * ~objective.inside(x)[:, None]
    low, high = np.sort(peak.falls(x, objective(x)))[[COUNT // 8, -1 - COUNT // 8]]
    return Soundings(not 0 < high / ROUGHNESS < low, bool(high < HEAVY), fenced)
