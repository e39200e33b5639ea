"""Refitting the mixture to a weighted sample, adding components to it, and dropping them.

A refit is a step of weighted EM (Cappé, Douc, Guillin, Marin and Robert 2008). A new component
starts where the weights are largest, and stays if fresh points show that it lowers the misfit
(Hoogerheide, Opschoor and van Dijk 2012).
"""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.tempering import resample
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.assess import Fit, ratios_of, squared_radii
from pymc_smtm.tuning.elliptical import MIN_ESS, refit_with_warp
from pymc_smtm.tuning.sample import Sample

#: This share of the weight is spread evenly, so that an underrated component is still tried.
EVEN_SHARE = 0.1
#: A refit that changes less than this (see `elliptical.refit`) leaves the mixing as it was. One
#: sample is good for at most the second number of them.
SMALL_CHANGE, EM_STEPS = 1.0, 4
#: One of several components is fitted to the points for which it is this responsible, by way of at
#: most the second number of draws from them.
RESPONSIBLE, MAX_ROWS = 0.05, 600
#: The most components besides the modes' own, since each adds to the cost of every transition.
MAX_EXTRA = 24
#: Past this many values, a few points do not tell where a component should be.
MAX_DIM = 30
#: Chains stick on a point whose r is above this. Components are tried while such points add the
#: second number to the misfit, and at most the third number at once.
STICKY, STICKY_LOSS, MAX_NEW = 4.0, 0.8, 4
#: A new one has this weight, and between these shares of the width of the one that it comes from.
FIRST_WEIGHT, NARROWEST, WIDEST = 0.1, 0.05, 0.7
#: A defensive component has this share of its mode's weight, and this many times its width.
DEFENSIVE_WEIGHT, DEFENSIVE_WIDTH = 0.15, 3.0
#: A warp knows nothing of a point that is this many times as far out as a typical one.
FAR = 4.0
#: An angle is wide if its standard deviation is this share of half its period.
WIDE = 0.12
#: One is dropped if the misfit would be less than this much higher without it. That is no share of
#: the misfit, or one huge weight elsewhere would cost the mixture all that it had learned.
USELESS = 0.06


def refit(fit: Fit, settings: Settings) -> tuple[Mixture, float]:
    """Return the mixture after one step, and the mean size of the change, as in `elliptical`."""
    mixture, sample, change = fit.mixture, fit.sample, 0.0
    spheres, drawn = list(mixture.spheres), sample.worths < 1
    if sample.x.shape[1] > MAX_DIM and drawn.any():
        # An accepted leap is in the sample twice. In many values, one point that is in both its
        # halves would pass for a wide direction.
        sample = replace(sample, weights=drawn / drawn.sum())
    for k, own in enumerate(fit.responsibilities):
        # A warp has seen further into the tails than the sample, so it cedes nothing to others.
        if spheres[k].warp and k in mixture.owners:
            continue
        if len(mixture) == 1:
            weights, count = sample.weights, round(1 / float(sample.weights @ sample.weights))
        else:
            weights = _truncated(sample, own) * own
            count = min(int(np.count_nonzero(weights)), MAX_ROWS)
        # Few points of one component among several are no sign that it is misplaced.
        if (ess := sample.ess(weights)) > MIN_ESS or len(mixture) == 1:
            rows = spheres[k].window.wrap(sample.x[resample(weights, max(count, 4))])
            spheres[k], moved = refit_with_warp(spheres[k], rows, ess, settings)
            change += fit.masses[k] * moved if fit.masses[k] else 0.0
    return replace(mixture, spheres=tuple(spheres), weights=weights_for(fit.masses)), change


def converged(fit: Fit, settings: Settings) -> Fit:
    """Refit until that changes little, or for a few steps."""
    for _ in range(EM_STEPS):
        mixture, change = refit(fit, settings)
        fit = Fit(mixture, fit.sample)
        if change < SMALL_CHANGE / 4:
            break
    return fit


def _truncated(sample: Sample, responsibilities: Array) -> Array:
    """Return a component's weights with the largest made equal (Koblents and Míguez 2015).

    It can then move towards a place of which only a few points have told.
    """
    few = round(2 * MIN_ESS)
    weights = np.where(responsibilities > RESPONSIBLE, sample.weights / sample.worths, 0.0)
    if np.count_nonzero(weights) < 2 * few:
        return weights * sample.worths
    return np.asarray(np.minimum(weights, np.partition(weights, -few)[-few]) * sample.worths)


def weights_for(masses: Array) -> Array:
    """Return the weights of components that hold these shares of the posterior."""
    return np.asarray((1 - EVEN_SHARE) * masses / masses.sum() + EVEN_SHARE / len(masses))


def shared_out(mixture: Mixture, shares: Array) -> Mixture:
    """Return the mixture with weights that suit these `shares` of its modes."""
    factors = shares / np.bincount(mixture.modes, mixture.weights)
    return replace(mixture, weights=weights_for(factors[mixture.modes] * mixture.weights))


def with_component(mixture: Mixture, sphere: Geometry, mode: int) -> Mixture:
    """Add a component to a `mode`, which is a new one if the mixture lacks it."""
    weights = np.append((1 - FIRST_WEIGHT) * mixture.weights, FIRST_WEIGHT)
    return Mixture.labelled([*mixture.spheres, sphere], weights, np.append(mixture.modes, mode))


def defended(mixture: Mixture) -> Mixture:
    """Add a wide copy of each mode's sphere, which bounds the weights (Hesterberg 1995).

    The posterior of an integer is rough, and has stray cells of some mass far from its bulk. Tuning
    seldom meets those, and a chain that does would stick. So would one in a neck that a warp lacks.
    """
    shares = np.bincount(mixture.modes, mixture.weights)
    own = [sphere.affine for sphere in mixture.spheres[: len(shares)]]
    wide = [replace(sphere, scale=sphere.scale.times(DEFENSIVE_WIDTH)) for sphere in own]
    weights = np.append((1 - DEFENSIVE_WEIGHT) * mixture.weights, DEFENSIVE_WEIGHT * shares)
    labels = np.append(mixture.modes, np.arange(len(shares)))
    return Mixture.labelled([*mixture.spheres, *wide], weights, labels)


def grown(fit: Fit) -> Mixture:
    """Return the mixture with new components where chains would stick, if there are such places."""
    mixture, sample, logs = fit.mixture, fit.sample, fit.log_densities
    room = min(MAX_NEW, MAX_EXTRA - len(mixture.owners)) * (sample.x.shape[1] <= MAX_DIM)
    for _ in range(room):
        ratios = ratios_of(sample, logs)
        losses = sample.weights * ratios * (ratios > STICKY)
        if not losses.sum() > STICKY_LOSS:
            break
        worst = int((losses / sample.worths).argmax())
        parent = int(fit.responsibilities[:, worst].argmax())
        mass = sample.weights[ratios > STICKY].sum()
        sphere = _offshoot(mixture.spheres[parent], sample.x[worst], sample.logs[worst], mass)
        mixture = with_component(mixture, sphere, fit.mixture.modes[parent])
        logs = np.logaddexp(logs, math.log(FIRST_WEIGHT) + Mixture.of(sphere).locate(sample.x)[0])
    for mode, sphere in _far_sides(fit.mixture)[:room]:
        mixture = with_component(mixture, sphere, mode)
    return mixture


def _far_sides(mixture: Mixture) -> list[tuple[int, Geometry]]:
    """Return a sphere across the circle from each wide angle, where no component is, and its mode.

    A sphere takes an angle for a line. So it is thinnest there, and no weight may ever tell.
    """
    found: list[tuple[int, Geometry]] = []
    for mode, sphere in enumerate(own.affine for own in mixture.spheres[: mixture.modes.max() + 1]):
        spreads = sphere.scale.marginal() / math.sqrt(len(sphere.loc))
        for i in np.flatnonzero(spreads > WIDE * sphere.reach):
            along = sphere.scale.full() @ sphere.scale.full()[i]
            far = replace(sphere, loc=sphere.loc + along / along[i] * sphere.reach[i])
            others = (*(own.affine for own in mixture.spheres), *(own for _, own in found))
            if min(squared_radii(own, far.loc[None])[0] for own in others) > 1 / 2:
                found.append((mode, far))
    return found


def _offshoot(parent: Geometry, x: Array, log_density: float, mass: float) -> Geometry:
    """Return `parent` moved to `x`, and as small as `mass` would be at that `log_density`.

    It keeps any warp, and so follows the same ridge or neck, unless `x` is beyond its reach.
    """
    parent = parent if squared_radii(parent, x[None])[0] < FAR**2 else parent.affine
    moved = replace(parent, loc=parent.unwarp(parent.window.wrap(x[None]))[0][0])
    log_volume = math.log(mass) + Mixture.of(moved).locate(x[None])[0][0] - log_density
    # Most of a sphere's mass lies where its density is half as high for each value.
    width = math.exp(min(log_volume / len(x), 1.0)) / 2
    return replace(moved, scale=parent.scale.times(min(max(width, NARROWEST), WIDEST)))


def pruned(fit: Fit) -> Fit:
    """Drop the components that the fit can do without, one by one. A mode keeps its own."""
    while extra := len(fit.mixture.owners):
        misfits = fit.misfits_without()[-extra:]
        if not misfits.min() < fit.misfit + USELESS:
            break
        fit = fit.without(int(misfits.argmin()) - extra)
    return fit
