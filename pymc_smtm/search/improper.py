"""Directions along which a density does not fall, so that it is improper."""

import math

import numpy as np

from pymc_smtm.search.density import Objective
from pymc_smtm.search.newton import HUGE, NOISE_MARGIN, Peak, maximise
from pymc_smtm.settings import Array

#: A ridge this many times longer than it is wide has under five digits left to tell its sides by,
#: so nothing but rounding would end a search along it.
ENDLESS = 1e11
#: A ray begins this many standard deviations long, and goes on while the log density has fallen by
#: less than the second number. Its length grows by ever larger factors, up to the third.
FIRST_RAY, FALL, MAX_GROWTH = 3.0, 1.0, 1e8
#: A point has strayed if it is this many times as far from the peak as a typical draw, and yet
#: lower by less than the dimension plus the second number. A jump multiplies its distance.
STRAYED, DEEP, JUMP = 5.0, 3.0, 8.0
#: Numbers held at a time in a batch of rays, which bounds memory in many dimensions.
BATCH_NUMBERS = 2**19


def unbounded_direction(objective: Objective, peak: Peak, origin: Array) -> Array | None:
    """Return a direction with no bound from the `peak` that a search from `origin` reached."""
    dim, widths = len(peak.x), peak.scale.marginal()
    if (runaway := np.abs(peak.x) > HUGE).any():
        return np.sign(peak.x) * runaway
    if (endless := widths > HUGE).any():
        return endless.astype(np.float64)
    if peak.scale.condition > ENDLESS:
        # The ridge dominates any draw. A value that is part of it could not move so far alone.
        step = peak.scale.apply(objective.rng.standard_normal((1, dim)))[0]
        alone = np.linalg.norm(peak.scale.solve(np.diag(step)), axis=1)
        return step * (alone > np.sqrt(alone.max()))

    # What is left is a plateau behind a cliff, as when a regression separates its classes.
    objective.visit(peak.x[None])
    widths, size = FIRST_RAY * widths * np.isinf(objective.reach), max(1, BATCH_NUMBERS // dim)
    for first in range(0, dim, size):
        axes = np.eye(min(size, dim - first), dim, first) * widths
        if (ray := _endless(objective, peak, np.vstack([axes, -axes]))) is not None:
            return ray
    return _endless(objective, peak, (peak.x - origin)[None] * np.isinf(objective.reach))


def runaway_direction(objective: Objective, peak: Peak, x: Array, lps: Array) -> Array | None:
    """Return a direction with no bound, if one of the points `x` has strayed from `peak` along it.

    Differences can miss a ridge whose sides are far from a parabola, or noisy; chains do not. From
    one that has strayed, jump further the same way and go back onto the ridge, again and again.
    """
    dim, distances = len(peak.x), np.array(list(map(peak.distance, x)))
    floor = peak.lp - dim - DEEP - NOISE_MARGIN * peak.noise
    distances[lps < floor] = 0.0
    point, distance = x[distances.argmax()], distances.max()
    if distance < STRAYED * math.sqrt(dim):
        return None
    while distance * peak.scale.condition < ENDLESS:
        beyond = peak.x + JUMP * (point - peak.x) * np.isinf(objective.reach)
        if (lp := objective(beyond[None])[0]) == -math.inf:
            return None
        end = maximise(objective, Peak(beyond, lp, peak.scale), [peak])
        if end.lp < floor or peak.distance(end.x) < JUMP / 2 * distance:
            return None
        point, distance = end.x, peak.distance(end.x)
    moves = np.abs(point - peak.x) / peak.scale.marginal()
    return np.asarray((point - peak.x) * (moves > np.sqrt(moves.max())))


def _endless(objective: Objective, peak: Peak, rays: Array) -> Array | None:
    """Return one of the `rays` along which the density never falls."""
    rays, growth = rays[rays.any(axis=1)], 2.0
    while len(rays):
        rays = rays[objective(peak.x + rays) > peak.lp - FALL - NOISE_MARGIN * peak.noise]
        if (far := np.abs(rays).max(axis=1) > HUGE).any():
            return np.asarray(rays[far][0])
        rays, growth = rays * growth, min(growth * growth, MAX_GROWTH)
    return None
