"""Signs of a mode beyond the fence, where the data may contradict the prior.

Rays go out from a peak as far as the fence. A log likelihood that is concave along a ray hides
nothing further out. Where it bends upwards, a climb should start; and while it also rises, the ray
may pass the fence.
"""

import numpy as np

from pymc_smtm.kernel.fence import prior_depth
from pymc_smtm.search.climb import NOISE_MARGIN, Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.site import rounded
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity

#: Besides the axes there are this many rays for each value after the first, up to the second
#: number. In five dimensions, one of those is within 45 degrees of a mode 19 times in 20.
OBLIQUE, MAX_OBLIQUE = 16, 64
#: A ray is looked at where the prior has fallen by these shares of the way to the fence. The rest
#: is room for a climb's differences.
INNER, OUTER = 0.85, 0.98
#: A change in the log likelihood of less than this may be a solver's error.
SLIGHT = 0.05
#: Climbs start from at most this many rays, since any heavy tail bends upwards too.
MAX_STARTS = 3
#: A ray goes on while the likelihood makes up this share of the prior's fall. A Student t that has
#: a second mode makes up about 2 / log(distance / width) of it.
MADE_UP = 0.2
#: Each step takes it this many times as far down the prior, and it makes at most so many: enough
#: for 40 standard deviations.
DEEPENING, MAX_STEPS = 1.4, 12
#: A ray's length is sought within this many doublings either way, by this many bisections.
DOUBLINGS, BISECTIONS = 64.0, 16


def far_starts(objective: Objective, peak: Peak) -> tuple[Array, Array]:
    """Return a few points from which a climb may lead past the fence, and their log densities."""
    assert objective.prior
    prior, dim = objective.prior, len(peak.x)
    top = float(prior(peak.x[None])[0])
    rays, depths = _rays(objective, peak, top)
    lengths = np.array([_lengths(prior, peak.x, rays, top - s * depths) for s in (INNER, OUTER)])
    x = peak.x + lengths[..., None] * rays
    lps, priors = (log(x.reshape(-1, dim)).reshape(lengths.shape) for log in (objective, prior))
    rises = rounded((lps - peak.lp) - (priors - top))
    # The excess over the line through the peak and the inner point.
    bends = rises[1] - rises[0] * lengths[1] / lengths[0]
    least = SLIGHT + NOISE_MARGIN * peak.noise
    # One that merely levels off, as near a bound of the prior, leads nowhere.
    bent = np.isfinite(bends) & (bends > least) & (abs(rises[1] - rises[0]) > least)
    chosen = sorted(np.flatnonzero(bent), key=lambda k: -bends[k])[:MAX_STARTS]
    ends = [_followed(objective, peak, rays[k], x[:, k], lps[:, k]) for k in chosen]
    return np.reshape([x for x, _ in ends], (-1, dim)), np.array([lp for _, lp in ends])


def _rays(objective: Objective, peak: Peak, top: float) -> tuple[Array, Array]:
    """Return the directions that meet the fence, and how far the prior falls on the way to it."""
    assert objective.prior
    dim, depth = len(peak.x), top - objective.fence.level
    # One value alone goes no further than it would if it were the only one.
    alone = min(depth, prior_depth(1) + max(depth - prior_depth(dim), 0))
    axes = np.diag(peak.scale.marginal() * np.isinf(objective.reach))
    axes = np.vstack([axes, -axes])
    axes *= _lengths(objective.prior, peak.x, axes, np.full(2 * dim, top - alone))[:, None]
    spans = np.abs(axes).sum(axis=0)
    count = min(OBLIQUE * (int(np.count_nonzero(spans)) - 1), MAX_OBLIQUE)
    oblique = spans * objective.rng.standard_normal((max(count, 0), dim))
    axes = axes[axes.any(axis=1)]
    return np.vstack([axes, oblique]), np.repeat([alone, depth], [len(axes), len(oblique)])


def _lengths(prior: LogDensity, origin: Array, rays: Array, levels: Array) -> Array:
    """Return the multiple of each ray at which the log prior falls to its level; 0 if never."""
    low, high = np.full(len(rays), -DOUBLINGS), np.full(len(rays), DOUBLINGS)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        above = prior(origin + 2 ** middle[:, None] * rays) > levels
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(high < DOUBLINGS, 2**low, 0.0)


def _followed(
    objective: Objective, peak: Peak, ray: Array, x: Array, lps: Array
) -> tuple[Array, float]:
    """Go on along a `ray` from its last two points, while the likelihood alone is rising."""
    assert objective.prior
    prior = objective.prior
    top = prior(peak.x[None])
    for _ in range(MAX_STEPS):
        fall, gain = -float(np.diff(prior(x))[0]), float(rounded(np.diff(lps))[0])
        if not 0 > gain > (MADE_UP - 1) * fall:
            break
        objective.visit(np.array([peak.x, x[1]]))
        level = top - DEEPENING * (top - prior(x[1:]))
        further = peak.x + _lengths(prior, peak.x, ray[None], level) * ray
        if (lp := objective(further[None])[0]) == -np.inf:
            break
        x, lps = np.array([x[1], further]), np.array([lps[1], lp])
    best = int((lps - prior(x)).argmax())  # The last step may have passed the likelihood's peak.
    return x[best], float(lps[best])
