"""Directions along which a density does not fall, so that it is improper."""

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import HUGE, NOISE_MARGIN, Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array

#: A ridge this many times longer than it is wide has under five digits left to tell its sides by,
#: and a climb that found no end to it stopped only for rounding.
ENDLESS = 1e11
#: A ray begins this many standard deviations long, and goes on while the log density has fallen by
#: less than the second number. Its length grows by ever larger factors, up to the third.
FIRST_RAY, FALL, MAX_GROWTH = 3.0, 1.0, 1e8
#: Numbers held at a time in a batch of rays, which bounds memory in many dimensions.
BATCH_NUMBERS = 2**19


def unbounded_direction(objective: Objective, peak: Peak, origin: Array) -> Array | None:
    """Return a direction with no bound from the `peak` that a climb from `origin` reached."""
    dim, widths = len(peak.x), peak.scale.marginal()
    if (runaway := np.abs(peak.x) > HUGE).any():
        return np.sign(peak.x) * runaway
    if (endless := widths > HUGE).any():
        return endless.astype(np.float64)
    if (ridge := endless_ridge(peak.scale, objective.rng)) is not None:
        return ridge

    # What is left is a plateau behind a cliff, as when a regression separates its classes.
    objective.visit(peak.x[None])
    widths, size = FIRST_RAY * widths * np.isinf(objective.reach), max(1, BATCH_NUMBERS // dim)
    for first in range(0, dim, size):
        axes = np.eye(min(size, dim - first), dim, first) * widths
        if (ray := _endless(objective, peak, np.vstack([axes, -axes]))) is not None:
            return ray
    return _endless(objective, peak, (peak.x - origin)[None] * np.isinf(objective.reach))


def endless_ridge(scale: Scale, rng: np.random.Generator) -> Array | None:
    """Return the direction of a ridge along which `scale` has grown as far as it can."""
    if not scale.condition > ENDLESS:
        return None
    # The ridge dominates any draw. A value that is part of it could not move so far alone.
    step = scale.apply(rng.standard_normal((1, len(scale.diag))))[0]
    alone = np.linalg.norm(scale.solve(np.diag(step)), axis=1)
    return np.asarray(step * (alone > np.sqrt(alone.max())))


def _endless(objective: Objective, peak: Peak, rays: Array) -> Array | None:
    """Return one of the `rays` along which the density never falls."""
    rays, growth = rays[rays.any(axis=1)], 2.0
    while len(rays):
        if (far := np.abs(rays).max(axis=1) > HUGE).any():
            return np.asarray(rays[far][0])
        level = objective(peak.x + rays) > peak.lp - FALL - NOISE_MARGIN * peak.noise
        rays, growth = rays[level] * growth, min(growth * growth, MAX_GROWTH)
    return None
