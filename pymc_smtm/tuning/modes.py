"""The modes: their masses, the part of space that each has, and how the report counts them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import pdtr, softmax

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.density import Objective, shorter_way
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.peaks import NEGLIGIBLE
from pymc_smtm.settings import Array, Index
from pymc_smtm.tuning.assess import Fit, normal_parts
from pymc_smtm.tuning.necks import Neck
from pymc_smtm.tuning.transport.sketch import Sketch

#: A mass is sure if its points are worth this share of their number, and it is within the second
#: number of nats of Laplace's estimate or above it.
SURE, AGREEMENT = 0.25, 1.0
#: A mode is shunned if it has under this share of the effective draws that it should have, and
#: chance would leave any mode so few less often than the second number.
LACKING, CHANCE = 0.2, 1e-3
#: A density is elliptical if its rank correlation with the distance from the peak is above this.
#: Multivariate t's gave 0.99 or more, and skewed or bent densities 0.9 to 0.98.
ELLIPTICAL = 0.985
#: A part of the posterior is worth a word if it holds this share of the mass.
NOTABLE = 0.02
#: A peak is part of another mode if that one's warp explains its log density to within this.
EXPLAINED = 2.0
#: Two components are in one mode if they share this much of each one's mass. Two normal
#: densities with a valley of 3 between them share a third of that.
OVERLAP = 0.015
#: Those that are or were stay so while they share this much of the lesser, as along a thin ridge.
TOUCHING = 1e-4
#: A mode is minor below this share, a few times that at which it is dropped. A value tells two
#: modes apart if they differ by the second number of deviations, which is far above a fit's error.
MINOR, TELLING = 0.004, 1.3


@dataclass(frozen=True)
class Mode:
    """What tuning knows of a mode besides its components.

    Attributes
    ----------
    peak : Peak or None
        What the search placed its sphere on, if anything.
    log_mass : float
        The log of the integral of the density over it.
    necks : tuple of Neck, or None
        Those that it has, once its structure has been examined.
    log_examined : float
        The log of the mass that this saw, which may be only a part of the mode's.
    sketch : Sketch or None
        If the density's values gave no warp of use, one that is fitted to draws instead.
    split : bool
        Whether it has split off from another, perhaps only for want of points between them.
    """

    peak: Peak | None = None
    log_mass: float = 0.0
    necks: tuple[Neck, ...] | None = None
    log_examined: float = math.inf
    sketch: Sketch | None = None
    split: bool = False

    @property
    def examined(self) -> bool:
        """Whether it has had its chance of a warp."""
        return self.necks is not None


def of_kernel(mixture: Mixture, necks: tuple[Neck, ...], log_evidence: float) -> tuple[Mode, ...]:
    """Return what a finished tuning tells of the modes of its `mixture`."""
    found = []
    for k, weight in enumerate(np.bincount(mixture.modes, mixture.weights)):
        own = tuple(neck for neck in necks if neck.mode == k)
        examined = own or mixture.spheres[k].warp
        seen = log_evidence + math.log(own[0].share) if own else math.inf
        found.append(Mode(None, log_evidence + math.log(weight), own if examined else None, seen))
    return tuple(found)


def shares_of(modes: Sequence[Mode]) -> Array:
    """Return the share of the mass that each mode is thought to hold."""
    return np.asarray(softmax([mode.log_mass for mode in modes]))


def necks_of_all(modes: Sequence[Mode], shares: Array, log_evidence: float) -> tuple[Neck, ...]:
    """Return their necks, each with its mode and the share of the mass that it refers to."""
    seen = np.exp(np.fmin([mode.log_examined - log_evidence for mode in modes], 0))
    shares = np.minimum(shares / shares.sum(), seen)
    return tuple(
        replace(neck, mode=k, share=float(shares[k]))
        for k, mode in enumerate(modes)
        for neck in mode.necks or ()
    )


def weighed(fit: Fit, modes: Sequence[Mode]) -> tuple[tuple[Mode, ...], NDArray[np.bool_]]:
    """Return the `modes` with the masses that the sample gives, and which are surely negligible.

    A sphere that fits badly gives too little mass, so then the earlier estimate stands if higher.
    """
    sample, found, sure = fit.sample, [], np.zeros(len(modes), bool)
    for k, mode in enumerate(modes):
        weights = sample.weights[own := fit.members(k)]
        log_mass = float(np.log(weights.sum())) + sample.log_evidence
        even = sample.ess(sample.weights * own) > SURE * sample.worths[own].sum()
        sure[k] = even and log_mass > mode.log_mass - AGREEMENT
        known = mode.log_mass if mode.peak and not even else -math.inf
        found.append(replace(mode, log_mass=max(log_mass, known)))
    masses = np.array([mode.log_mass for mode in found])
    return tuple(found), sure & (masses < masses[sure].max(initial=-math.inf) - NEGLIGIBLE)


def may_hide_mass(fit: Fit, modes: Sequence[Mode]) -> NDArray[np.bool_]:
    """Tell for each mode whether it seems slight but is above the bulk, as a neck's end is."""
    sample = fit.sample
    heights = [mode.peak.lp if mode.peak and not mode.examined else -math.inf for mode in modes]
    below = (sample.logs < np.array(heights)[:, None] - sample.log_evidence) @ sample.weights
    return np.asarray(
        (np.bincount(fit.mixture.modes, fit.masses) < NOTABLE) & (below > 1 - NOTABLE)
    )


def is_elliptical(fit: Fit, modes: Sequence[Mode]) -> bool:
    """Tell whether the log density falls with the distance from the peak alone, as in a heavy tail.

    It may be so for all that is known if there is no archive, or no single peak.
    """
    sample, own = fit.sample, fit.sample.worths == 1
    if len(modes) > 1 or not (peak := modes[0].peak) or math.isnan(sample.log_evidence):
        return True
    squares = peak.squares(sample.x[own], fit.mixture.main.reach)
    ranks = [np.argsort(np.argsort(values)) for values in (squares, -sample.logs[own])]
    return not np.corrcoef(ranks)[0, 1] < ELLIPTICAL


def shunned(modes: Sequence[Mode], log_evidence: float, draws: Array) -> NDArray[np.bool_]:
    """Tell for each mode whether it has far fewer effective `draws` than its mass calls for."""
    due = np.exp(np.minimum([mode.log_mass - log_evidence for mode in modes], 0)) * draws.sum()
    lacking = (draws < LACKING * due) & (pdtr(draws, due) < CHANCE / len(modes))
    return np.asarray(lacking)


def taken_in(mixture: Mixture, log_evidence: float, mode: int, peak: Peak) -> bool:
    """Tell whether another mode's warp explains the `peak` of `mode`, which is then part of it."""
    warped = [bool(sphere.warp) for sphere in mixture.spheres] & (mixture.modes != mode)
    if not warped.any():
        return False
    explained = normal_parts(mixture, peak.x[None])[warped].max()
    return bool(peak.lp - log_evidence < explained + EXPLAINED)


def alone(objective: Objective, mixture: Mixture, mode: int, known: Array) -> Objective:
    """Return the density of one `mode`: zero nearer to another's centre than to its `known` rows.

    Its `claim` adds to those, so that it can be followed around a bend or out of a neck. Distances
    count only the values that tell the two modes apart.
    """
    centres, spreads = extents(mixture, mixture.modes)
    gaps = np.abs(shorter_way(centres - centres[mode], objective.reach))
    units = np.where(gaps > TELLING * np.maximum(spreads, spreads[mode]), gaps, math.inf)
    others, places = np.flatnonzero(np.isfinite(units).any(axis=1)), [centres[mode], *known]

    def logp(x: Array) -> Array:
        lps, own = np.full(len(x), -math.inf), np.ones(len(x), bool)
        for k in others:
            here, there = (
                shorter_way(rows - centres[k], objective.reach) / units[k]
                for rows in (x, np.array(places))
            )
            own &= cdist(here, there).min(axis=1) < np.linalg.norm(here, axis=1)
        lps[own] = objective.logp(x[own])
        return lps

    return replace(objective, logp=logp, claim=places.append) if len(others) else objective


def regrouped(fit: Fit, modes: Sequence[Mode]) -> tuple[Mixture, tuple[Mode, ...]]:
    """Make a mode of each group of components that overlap, numbered as any other chain would."""
    mixture, weights = fit.mixture, fit.sample.weights
    shares = np.nan_to_num(softmax(normal_parts(mixture, fit.sample.x), axis=0))
    masses = shares @ weights
    overlaps = (shares * weights) @ shares.T * (1 - np.eye(len(mixture)))
    largest, nearest = overlaps.max(axis=1), overlaps.argmax(axis=1)
    near = largest > OVERLAP * masses
    # Each component keeps to one mode, its nearest's, or a small one might bridge a valley.
    homes = mixture.modes[np.where(near, nearest, np.arange(len(mixture)))]
    split = np.array([mode.split for mode in modes])[homes]
    linked = (homes[:, None] == homes) | split
    linked &= overlaps > TOUCHING * np.minimum.outer(masses, masses)
    linked |= overlaps > OVERLAP * np.maximum.outer(masses, masses)
    # One that is slight and far out in a tail stays with the mode that it grew from.
    joining = np.flatnonzero(near | (masses < NOTABLE))
    linked[joining, np.where(near, nearest, mixture.modes)[joining]] = True
    groups = connected_components(linked, directed=False)[1]
    order = by_place(*extents(mixture, groups), np.bincount(groups, masses), mixture.main.reach)
    labels = np.argsort(order)[groups]
    # A group's own sphere is its largest that was a mode's own before.
    rank = np.lexsort([-masses, np.arange(len(mixture)) >= len(modes)])
    found = []
    for label, k in enumerate(rank[np.unique(labels[rank], return_index=True)[1]]):
        # One that has split off from a mode shares that one's turn at a warp.
        new = Mode(necks=() if modes[mixture.modes[k]].examined else None, split=True)
        mode = modes[k] if k < len(modes) else new
        # A mass that owes nothing to the chains stands, since it can show that they shun the mode.
        if not (mode.peak and np.array_equal(labels == label, mixture.modes == k)):
            log_share = float(np.log(masses[labels == label].sum()))
            mode = replace(mode, log_mass=log_share + fit.sample.log_evidence)
        found.append(mode)
    spheres = [mixture.spheres[k] for k in rank]
    return Mixture.labelled(spheres, mixture.weights[rank], labels[rank]), tuple(found)


def extents(mixture: Mixture, groups: Index) -> tuple[Array, Array]:
    """Return the centre and the spread of each value, as a row for each group of components."""
    units = len(mixture.main.loc) if mixture.main.sphere else 1
    centres, spreads = [], []
    for group in range(groups.max() + 1):
        own: list[Geometry] = [mixture.spheres[k].affine for k in np.flatnonzero(groups == group)]
        weights = mixture.weights[groups == group] / mixture.weights[groups == group].sum()
        locs = own[0].window.wrap(np.array([sphere.loc for sphere in own]))
        variances = np.array([sphere.scale.marginal() for sphere in own]) ** 2 / units
        centres.append(weights @ locs)
        spreads.append(np.sqrt(weights @ (variances + (locs - centres[-1]) ** 2)))
    return np.array(centres), np.array(spreads)


def by_place(centres: Array, spreads: Array, shares: Array, reach: Array) -> Index:
    """Return an order of the modes that chains agree on, though each made its own fit.

    Of two modes, the earlier is lower in the first value that tells them apart. Those with minor
    `shares` come last, since a chain may well have dropped them.
    """
    # An angle has no order, and is known only up to whole turns.
    angles = np.isfinite(reach)
    turned, blur = (math.pi * own[:, angles] / reach[angles] for own in (centres, spreads))
    centres = np.hstack([centres[:, ~angles], np.cos(turned), np.sin(turned)])
    spreads = np.hstack([spreads[:, ~angles], blur, blur])
    earlier = np.zeros(len(centres))
    for k in range(len(centres)):
        gaps = (centres[k] - centres) / np.maximum(spreads[k], spreads)
        telling = np.minimum(np.abs(gaps), TELLING).argmax(axis=1)
        earlier[k] = (gaps[np.arange(len(centres)), telling] > 0).sum()
    return np.lexsort([earlier, shares < MINOR])
