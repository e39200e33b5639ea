"""Signs of a mode beyond the fence, where the data may contradict the prior.

Rays go out from a peak as far as the fence. A log likelihood that is concave along a ray hides
nothing further out. Where it bends upwards, a search should start; and while it also rises, the ray
may pass the fence.
"""

from typing import NamedTuple

import numpy as np

from pymc_smtm.kernel.fence import prior_depth
from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.newton import NOISE_MARGIN, Peak
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity

#: Besides the axes there are this many rays for each value after the first, up to the second
#: number. In five dimensions, one of those is within 45 degrees of a mode 19 times in 20.
OBLIQUE, MAX_OBLIQUE = 16, 64
#: A ray is looked at where the prior has fallen by these shares of the way to the fence. The rest
#: is room for finite differences.
INNER, OUTER = 0.85, 0.98
#: A change in the log likelihood of less than this may be a solver's error. It has levelled off,
#: as beside a bound, if the change is under the second share of its whole change along the ray.
SLIGHT, LEVEL = 0.05, 1e-3
#: A search starts only where the likelihood has fallen by less than this many times the fence's
#: depth. From further down, searches doubled the batches of a curve fit.
SHALLOW = 4.0
#: Searches start from at most this many rays, since any heavy tail bends upwards too.
MAX_STARTS = 3
#: A ray goes on while the likelihood makes up this share of the prior's fall. A Student t that has
#: a second mode makes up about 2 / log(distance / width) of it.
MADE_UP = 0.2
#: Each step takes it this many times as far down the prior, and it makes at most so many: enough
#: for 40 standard deviations.
DEEPENING, MAX_STEPS = 1.4, 12
#: A ray's length is sought within this many doublings either way, by this many bisections.
DOUBLINGS, BISECTIONS = 64.0, 16


class _Ray(NamedTuple):
    """A `direction` from the peak, and its inner and outer points `x` with their log densities.

    `bend` is the outer log likelihood's excess over the line through the peak and the inner point.
    The ray is `level` if the likelihood has stopped changing, and `hopeful` if it bends upwards and
    would be high enough for a search if it went on rising for as far again.
    """

    direction: Array
    x: Array
    lps: Array
    bend: float
    level: bool
    hopeful: bool


def far_starts(objective: Objective, peak: Peak) -> tuple[Array, Array]:
    """Return a few points from which a search may lead past the fence, and their log densities."""
    assert objective.prior
    dim, depth = len(peak.x), float(objective.prior(peak.x[None])[0]) - objective.fence.level
    # One value alone goes no further than it would if it were the only one.
    alone = min(depth, prior_depth(1) + max(depth - prior_depth(dim), 0))
    axes = np.diag(peak.scale.marginal())[np.isinf(objective.reach)]
    rays = [ray for ray in _cast(objective, peak, np.vstack([axes, -axes]), alone) if not ray.level]
    # Oblique rays leave out the ways in which the fence hides nothing, as under a uniform prior.
    ends = np.array([np.zeros(dim), *(ray.x[1] - peak.x for ray in rays)])
    if (values := int(ends.any(axis=0).sum())) > 1:
        normals = objective.rng.standard_normal((min(OBLIQUE * (values - 1), MAX_OBLIQUE), dim))
        oblique = normals * np.where(normals > 0, ends.max(axis=0), -ends.min(axis=0))
        rays += _cast(objective, peak, oblique, depth)
    hopeful = sorted((ray for ray in rays if ray.hopeful), key=lambda ray: -ray.bend)
    starts = [_followed(objective, peak, ray) for ray in hopeful[:MAX_STARTS]]
    floor = peak.lp - objective.prior(peak.x[None])[0] - SHALLOW * depth
    starts = [(x, lp) for x, lp in starts if lp - objective.prior(x[None])[0] > floor]
    return np.reshape([x for x, _ in starts], (-1, dim)), np.array([lp for _, lp in starts])


def _cast(objective: Objective, peak: Peak, directions: Array, depth: float) -> list[_Ray]:
    """Look along those of the `directions` in which the log prior falls by `depth`."""
    assert objective.prior
    prior, dim = objective.prior, len(peak.x)
    top = float(prior(peak.x[None])[0])
    lengths = np.array(
        [_lengths(prior, peak.x, directions, top - s * depth) for s in (INNER, OUTER)]
    )
    lengths, directions = lengths[:, lengths.all(axis=0)], directions[lengths.all(axis=0)]
    x = peak.x + lengths[..., None] * directions
    lps, priors = (log(x.reshape(-1, dim)).reshape(lengths.shape) for log in (objective, prior))
    inner, outer = rounded((lps - peak.lp) - (priors - top))
    bends, least = outer - inner * lengths[1] / lengths[0], SLIGHT + NOISE_MARGIN * peak.noise
    level = ~(abs(outer - inner) > least + LEVEL * abs(outer))
    ahead = outer + np.maximum(outer - inner, 0) * lengths[1] / (lengths[1] - lengths[0])
    hopeful = ~level & np.isfinite(bends) & (bends > least) & (ahead > -SHALLOW * depth)
    return list(map(_Ray, directions, x.swapaxes(0, 1), lps.T, bends, level, hopeful))


def _lengths(prior: LogDensity, origin: Array, rays: Array, level: float) -> Array:
    """Return the multiple of each ray at which the log prior falls to `level`; 0 if never."""
    low, high = np.full(len(rays), -DOUBLINGS), np.full(len(rays), DOUBLINGS)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        above = prior(origin + 2 ** middle[:, None] * rays) > level
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(high < DOUBLINGS, 2**low, 0.0)


def _followed(objective: Objective, peak: Peak, ray: _Ray) -> tuple[Array, float]:
    """Go on along a `ray` while the likelihood rises, and return the point where it is highest."""
    assert objective.prior
    prior, x, lps = objective.prior, ray.x, ray.lps
    top = float(prior(peak.x[None])[0])
    for _ in range(MAX_STEPS):
        before, last = prior(x[-2:])
        if not rounded(lps[-1] - lps[-2]) > (1 - MADE_UP) * (last - before):
            break
        objective.visit(np.array([peak.x, x[-1]]))
        length = _lengths(prior, peak.x, ray.direction[None], top - DEEPENING * (top - last))
        further = peak.x + length[:, None] * ray.direction
        x, lps = np.vstack([x, further]), np.append(lps, objective(further))
    rises = rounded(lps - peak.lp - prior(x) + top)
    if len(x) > 2 and -np.inf < rises[-1] < rises[-2]:
        # The last step has passed a peak, which may be narrow. A parabola tells where it is.
        way = x[-1] - x[-3]
        a, b, _ = np.polyfit((x[-3:] - x[-3]) @ way / (way @ way), rises[-3:], 2)
        between = x[-3:-2] - b / (2 * a) * way
        x, lps = np.vstack([x, between]), np.append(lps, objective(between))
    best = int(np.nanargmax(rounded(lps - prior(x) - peak.lp + top)))
    return x[best], float(lps[best])
