"""What a density that no ellipsoid fits is made of: its couplings, its drivers and its bulk."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_smtm.search.bends import MAX_SCALES, find_ridge, find_scales, rank_drivers
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.couplings import couplings
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.slices import Profile, profile
from pymc_smtm.settings import Index

#: The most times that slices are made, each time with scales that the last have brought to light.
MAX_PASSES = 3
#: Slices are given up once they have cost this many Newton steps, for Laplace's method has then
#: lost its way. Hierarchies with three scales took up to half as many.
BUDGET = 300
#: A Newton step takes about this many evaluations, this many for each value, and two for each pair.
STEP_BASE, STEP_A_VALUE = 50, 6
#: Couplings are sought this many standard deviations from the peak, where symmetry hides none.
OFF_CENTRE = 0.3


@dataclass(frozen=True)
class Structure:
    """What `examine` found.

    Attributes
    ----------
    peak : Peak
        A Gaussian guess at the bulk.
    pattern : sparse array
        The pairs of values that are coupled.
    order : ndarray
        The drivers; then the other values by their couplings, the normal ones last.
    profiles : tuple of Profile
        The mass along the strongest drivers.
    """

    peak: Peak
    pattern: sparse.csr_array
    order: Index
    profiles: tuple[Profile, ...]


def examine(objective: Objective, peak: Peak) -> Structure:
    """Find the structure of the density, from a Gaussian guess at it.

    The guess may lie deep in a neck, where a scale can hide. So scales are sought again in the bulk
    that the slices find, and at their ends.
    """
    objective.visit(peak.x[None])
    w, widths = OFF_CENTRE * objective.rng.standard_normal(len(peak.x)), peak.scale.conditional()
    pattern = couplings(objective, peak.x + widths * w, widths, objective.rng, math.inf)
    assert pattern is not None
    objective.pattern, degrees = pattern, pattern.sum(axis=1)
    profiles: list[Profile] = []
    held: list[int] = []
    budget = objective.spent + BUDGET * (STEP_A_VALUE * len(degrees) + pattern.nnz + STEP_BASE)
    ends: tuple[Peak, ...] = ()
    for _ in range(MAX_PASSES):
        drivers, normal = rank_drivers(objective, peak, pattern)
        # All scales are held in every slice, or a climb would go down the neck of one.
        for place in (peak, *ends):
            held = find_scales(objective, place, pattern, ~normal & (degrees > 1), held)
        # A slice through one of several separate ridges would have to climb along the others.
        apart = len(drivers) <= MAX_SCALES and not pattern[drivers][:, drivers].nnz
        held = held or drivers[: MAX_SCALES if apart else 1].tolist()
        if len(held) == len(profiles):
            break
        if not (found := _profiles(objective, peak, held, held, budget)):
            break
        profiles, peak, ends = found, found[-1].peak, found[0].ends
    # A curve that is fitted with unknown noise has a scale, but it is the curve that bends.
    ridge = find_ridge(objective, peak, drivers, held) if len(profiles) == len(held) else None
    if ridge is not None and (found := _profiles(objective, peak, [ridge], [*held, ridge], budget)):
        position = ridge - sum(k < ridge for k in held)
        profiles, peak = [own.holding(position) for own in profiles] + found, found[0].peak
    first = [own.index for own in profiles]
    order = np.array(
        list(dict.fromkeys([*first, *held, *drivers, *np.lexsort((-degrees, normal))]))
    )
    return Structure(peak, pattern, order, tuple(profiles))


def _profiles(
    objective: Objective, peak: Peak, along: list[int], held: list[int], budget: int
) -> list[Profile]:
    """Slice `along` some of the `held` values in turn. Returns none if any of them fails."""
    profiles = []
    for index in along:
        if not (found := profile(objective, peak, index, np.array(held), budget)):
            return []
        profiles.append(found)
        peak = found.peak
        objective.visit(np.array([place.x for place in (peak, *found.ends)]))
    return profiles
