"""More spheres for one mode, on parts of it that its own sphere misses.

Chains stick where the target's density is far above the mixture's, as on the far side of a ring.
A patch starts there, and is then fitted like any sphere, to the draws that it explains (stochastic
EM; Celeux and Diebolt 1985).
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.modes import Mode, laplace
from pymc_smtm.tuning.sphere import around

#: A draw is sticky if its log ratio of the two densities is this far above the median.
STICKY = 2.5
#: A patch is made if chains have an autocorrelation time above this, and spend the second share of
#: it on sticky draws.
SLOW, STICKY_SHARE = 5.0, 0.02
#: The most patches, since each adds to the cost of every transition.
MAX_PATCHES = 6
#: A patch starts with this weight. It has at least the second number while it lasts, and is dropped
#: when it explains less than the third share of the draws.
FIRST_WEIGHT, LEAST_WEIGHT, IDLE = 0.15, 0.05, 0.003
#: Patches help by leaps, and slow every transition. There are none below this acceptance of leaps.
LEAST_ACCEPTANCE = 0.1
#: Past this many values, a few sticky draws do not tell where a patch should be.
MAX_DIM = 30
#: An angle is wide if its standard deviation is this share of half its period.
WIDE = 0.15


def patched(mixture: Mixture, draws: Array, time: float) -> Mixture:
    """Add a patch if the `draws`, which are rows that end with the log density, call for one."""
    x, lps = draws[:, :-1], draws[:, -1]
    if not (time > SLOW and len(mixture.patches) < MAX_PATCHES and x.shape[1] <= MAX_DIM):
        return mixture
    logs, modes = mixture.locate(x)
    excess = lps - logs - np.median(lps - logs)
    if (sticky := excess > STICKY).mean() < STICKY_SHARE:
        return mixture
    mode = int(modes[worst := excess.argmax()])
    patch = _around(mixture.spheres[mode].affine, x[worst], x[sticky & (modes == mode)])
    return _with_patch(mixture, patch, mode)


def on_places(mixture: Mixture, settings: Settings, draws: Array, k: int, mode: Mode) -> Mixture:
    """Add a patch on each place of mode `k` that holds mass, and where chains would stick.

    Chains may never come to such a place, and then their `draws` cannot show what they miss.
    """
    if not mode.places or settings.dim > MAX_DIM:
        return mixture
    level = np.median(draws[:, -1] - mixture.locate(draws[:, :-1])[0])
    for n, place in sorted(enumerate(mode.places), key=lambda pair: -pair[1].log_mass):
        if len(mixture.patches) >= MAX_PATCHES or laplace(place) < level + math.log(IDLE):
            break
        excess = place.lp - mixture.locate(place.x[None])[0][0] - level
        if excess > STICKY and n not in mode.patched:
            mixture = _with_patch(mixture, around(place, settings, mixture.main.reach), k)
            mode.patched += (n,)
    return mixture


def far_sides(
    mixture: Mixture, mode: int, tried: tuple[int, ...]
) -> tuple[Mixture, tuple[int, ...]]:
    """Add a patch across the circle from `mode`, for each wide angle that is not among `tried`.

    A sphere takes an angle for a line. So it is thinnest there, and chains seldom show what it
    misses. Also returns the angles that have now been tried.
    """
    outline = mixture.spheres[mode].affine
    if len(outline.loc) > MAX_DIM or np.isinf(outline.reach).all():
        return mixture, tried
    root = outline.scale.full() / math.sqrt(len(outline.loc))
    covariance, spreads = root @ root.T, np.linalg.norm(root, axis=1)
    for i in np.flatnonzero(spreads > WIDE * outline.reach).tolist():
        if i not in tried and len(mixture.patches) < MAX_PATCHES:
            shift = covariance[i] / covariance[i, i] * outline.reach[i]
            mixture = _with_patch(mixture, replace(outline, loc=outline.loc + shift), mode)
            # An angle that turns with this one has the same far side.
            tried += tuple(np.flatnonzero(abs(shift) > outline.reach / 2).tolist())
    return mixture, tried


def _with_patch(mixture: Mixture, patch: Geometry, mode: int) -> Mixture:
    weights = np.append((1 - FIRST_WEIGHT) * mixture.weights, FIRST_WEIGHT)
    return Mixture((*mixture.spheres, patch), weights, (*mixture.patches, mode))


def _around(outline: Geometry, worst: Array, sticky: Array) -> Geometry:
    """Move `outline` to the middle of the `sticky` points that are on the side of the `worst`."""
    x = replace(outline, loc=worst).window.wrap(np.unique(sticky, axis=0))
    [way], w = (
        outline.scale.solve((worst - outline.loc)[None]),
        outline.scale.solve(x - outline.loc),
    )
    return replace(outline, loc=x[w @ way >= 0].mean(axis=0))


def reweighted(mixture: Mixture, mode_weights: Array, shares: Array) -> Mixture:
    """Split each mode's weight among its spheres, which explain these `shares` of the draws."""
    count, modes = len(mode_weights), mixture.modes
    totals = np.bincount(modes, shares)[modes]
    parts = np.maximum(shares, LEAST_WEIGHT * totals) + 1e-300
    kept: NDArray[np.bool_] = (np.arange(len(mixture)) < count) | (shares > IDLE * totals)
    weights = mode_weights[modes] * parts / np.bincount(modes, parts * kept)[modes]
    return replace(mixture, weights=weights).only(kept)
