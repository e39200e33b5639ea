"""What a density that no ellipsoid fits is made of: its couplings, its scales and its bulk."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_smtm.search.density import Objective
from pymc_smtm.search.dependence import couplings
from pymc_smtm.search.marginals import Marginal, marginal
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.rotation import Rotation, find_rotation
from pymc_smtm.search.scales import MAX_SCALES, find_ridge, find_scales, rank_nonlinear, unpinned
from pymc_smtm.settings import Index

#: The most times that marginals are traced, each time with scales that the last brought to light.
MAX_PASSES = 3
#: Marginals are given up once they have cost this many Newton steps, for Laplace's method has then
#: lost its way. Hierarchies with three scales took up to half as many.
BUDGET = 180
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
        The held values; those that bend the density; then the rest, the normal ones last.
    marginals : tuple of Marginal
        The mass along each held value: a scale parameter, or one that runs along a ridge.
    rotation : Rotation
        The coordinates that all those are in.
    """

    peak: Peak
    pattern: sparse.csr_array
    order: Index
    marginals: tuple[Marginal, ...]
    rotation: Rotation

    @property
    def endless(self) -> list[Peak]:
        """The last places along any way in which the mass never fell, in the first coordinates."""
        return [self.rotation.inverse.peak(end) for own in self.marginals for end in own.endless]


def examine(objective: Objective, peak: Peak) -> Structure:
    """Find the structure of the density, from a Gaussian guess at it."""
    objective.visit(peak.x[None])
    pattern = _pattern(objective, peak)
    # All the values in a combination are coupled with one another.
    degrees = pattern.sum(axis=1)
    tangled = np.count_nonzero(degrees == degrees.max()) > degrees.max() > 0
    if not (tangled and (rotation := find_rotation(objective, peak))):
        return _examine(objective, peak, pattern, Rotation())
    # In a neck the other values are too narrow to show their parts in the combination.
    own, held = rotation.density(objective), [rotation.index]
    for found in _marginals(own, rotation.peak(peak), held, [], math.inf):
        peak = rotation.inverse.peak(found.peak)
        rotation = find_rotation(objective, peak) or rotation
    own, peak = rotation.density(objective), rotation.peak(peak)
    return _examine(own, peak, _pattern(own, peak), rotation)


def _pattern(objective: Objective, peak: Peak) -> sparse.csr_array:
    w, widths = OFF_CENTRE * objective.rng.standard_normal(len(peak.x)), peak.scale.conditional()
    pattern = couplings(objective, peak.x + widths * w, widths, objective.rng, math.inf)
    assert pattern is not None
    return pattern


def _examine(
    objective: Objective, peak: Peak, pattern: sparse.csr_array, rotation: Rotation
) -> Structure:
    """Find the structure in these coordinates.

    The guess may lie deep in a neck, where a scale can hide. So scales are sought again in the bulk
    that the marginals show, and at their ends.
    """
    objective.pattern, degrees = pattern, pattern.sum(axis=1)
    marginals: list[Marginal] = []
    held = [rotation.index] if rotation else []
    budget = objective.spent + BUDGET * (STEP_A_VALUE * len(degrees) + pattern.nnz + STEP_BASE)
    ridges: list[int] = []
    ends: tuple[Peak, ...] = ()
    for _ in range(MAX_PASSES):
        nonlinear, normal, followers = rank_nonlinear(objective, peak, pattern)
        leaders = ~normal & ~followers & (degrees > 0)
        # All scales are held in every conditional, or Newton would go down the neck of one.
        for place in () if rotation else (peak, *ends):
            candidates = leaders & (degrees > 1) & unpinned(peak, held)
            held = find_scales(objective, place, pattern, candidates, held)
        # A conditional on one of several separate ridges would have to follow the others.
        apart = len(nonlinear) <= MAX_SCALES and not pattern[nonlinear][:, nonlinear].nnz
        held = held or nonlinear[: MAX_SCALES if apart else 1].tolist()
        # A curve that is fitted with unknown noise has a scale, but it is the curve that bends.
        if (ridge := find_ridge(objective, peak, leaders, held)) is not None:
            held, ridges = [*held, ridge], [*ridges, ridge]
        if len(held) == len(marginals):
            break
        if not (found := _marginals(objective, peak, held, ridges, budget)):
            break
        marginals, peak, ends = found, found[-1].peak, found[0].ends
    first = [own.index for own in marginals]
    order = np.array(
        list(dict.fromkeys([*first, *held, *nonlinear, *np.lexsort((-degrees, normal))]))
    )
    return Structure(peak, pattern, order, tuple(marginals), rotation)


def _marginals(
    objective: Objective, peak: Peak, held: list[int], ridges: list[int], budget: float
) -> list[Marginal]:
    """Trace the mass along each `held` value in turn. Returns none if any of them fails."""
    marginals = []
    for index in held:
        squeezed = 0 if index in ridges else len(ridges)
        if not (found := marginal(objective, peak, index, np.array(held), squeezed, budget)):
            return []
        marginals.append(found)
        peak = found.peak
        objective.visit(np.array([place.x for place in (peak, *found.ends)]))
    return marginals
