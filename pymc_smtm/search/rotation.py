"""A scale parameter that is a linear combination of the values, as in a rotated funnel.

The log of the curvature changes along such a combination and nowhere else, so its gradient gives
the coefficients. With the combination held, the other values are nearly normal.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import null_space

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import Site, probe, third_differences
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array

#: Each estimate of the gradient takes 4 d^2 evaluations, so it is made only up to this many values.
MAX_DIM = 30
#: The length of a difference, in standard deviations. Off a funnel's axis those are overstated.
STEP = 0.1
#: The most estimates after the first, each of which measures the curvature across the last. They
#: end once the combination leaves the second share of the skew that the best single value does.
REFINEMENTS, CLOSE = 5, 0.02
#: Skew is measured along this many random lines. One value will do if holding it leaves less than
#: the second share of it. A combination must leave less than the third share of what that leaves.
LINES, ENOUGH, LEFT_OVER = 6, 0.003, 0.2
#: This many standard deviations out of a neck, the mass is higher by the second number of nats.
OUT, NECK = 2.0, 2.0


@dataclass(frozen=True)
class Rotation:
    """Coordinates in which the value at `index` gives way to a `combination`, or to none if empty.

    That value's own coefficient is 1, so volumes are kept.
    """

    index: int = 0
    combination: Array = field(default_factory=lambda: np.zeros(0))

    def __bool__(self) -> bool:
        return len(self.combination) > 0

    @property
    def inverse(self) -> "Rotation":
        """The way back."""
        others = np.arange(len(self.combination)) != self.index
        return replace(self, combination=np.where(others, -self.combination, 1.0))

    def rows(self, x: Array) -> Array:
        """Return the rows of `x` in these coordinates."""
        if not self:
            return x
        return np.where(np.arange(x.shape[1]) == self.index, (x @ self.combination)[:, None], x)

    def peak(self, peak: Peak) -> Peak:
        """Return a Gaussian guess in these coordinates."""
        if not self:
            return peak
        root = self.rows(peak.scale.full().T).T
        return replace(peak, x=self.rows(peak.x[None])[0], scale=Scale.of(root))

    def density(self, objective: Objective) -> Objective:
        """Return the density of these coordinates."""
        if not self:
            return objective
        every = np.arange(len(self.combination))
        return replace(objective.restricted(every, self.inverse.rows), pattern=None)


def find_rotation(objective: Objective, peak: Peak) -> Rotation:
    """Return the combination that sets the spread around `peak`, if no single value does."""
    dim = len(peak.x)
    if not 1 < dim <= MAX_DIM or objective.angles.any():
        return Rotation()
    site, root = Site(objective, peak.x, peak.lp, 1.0, objective.reach), peak.scale.full()
    lines, offsets = STEP * objective.rng.standard_normal((2, LINES, dim))

    def skew_across(held: Array) -> float:
        steps = lines - np.outer(lines @ held, held)
        return float(third_differences(site, offsets @ root.T, steps @ root.T).mean())

    alone = min(skew_across(row / np.linalg.norm(row)) for row in root)
    if not alone > ENOUGH * skew_across(np.zeros(dim)):
        return Rotation()
    way = _unit(_curvature_slopes(site, root, STEP * np.eye(dim)))
    for made in range(1, REFINEMENTS + 1):
        if not np.isfinite(way).all():
            return Rotation()
        # In a funnel the new estimate errs the other way, by 2 / (d - 1) times as much.
        new = _unit(_curvature_slopes(site, root, null_space(way[None]).T))
        way = _unit((dim - 1) * new + 2 * way * np.sign(new @ way))
        left = skew_across(way) / alone if np.isfinite(way).all() else math.inf
        if not left < LEFT_OVER ** (made / REFINEMENTS):
            return Rotation()
        if left < CLOSE:
            break
    coefficients = np.linalg.solve(root.T, way)
    index = int(np.abs(coefficients * peak.scale.marginal()).argmax())
    return Rotation(index, coefficients / coefficients[index])


def in_a_neck(objective: Objective, peak: Peak) -> bool:
    """Tell whether there is far more mass a little way from `peak`, where the density is wider."""
    site, root = Site(objective, peak.x, peak.lp, 1.0, objective.reach), peak.scale.full()
    x = peak.x - OUT * root @ _unit(_curvature_slopes(site, root, STEP * np.eye(len(root))))
    if not (np.isfinite(x).all() and (lp := float(objective(x[None])[0])) > -math.inf):
        return False
    here, there = (probe(own, peak.scale)[0] for own in (site, replace(site, x=x, lp=lp)))
    return lp + there.log_det > peak.lp + here.log_det + NECK


def _curvature_slopes(site: Site, root: Array, steps: Array) -> Array:
    """Return the whitened gradient of the log of the mean curvature along whitened `steps`."""
    offsets = STEP * np.stack([root.T, -root.T])
    rises = site.rises(offsets[:, :, None] + np.vstack([0 * steps[0], steps, -steps]) @ root.T)
    logs = np.log((rises[..., :1] - rises[..., 1:]).mean(axis=2))
    return np.asarray((logs[0] - logs[1]) / (2 * STEP))


def _unit(vector: Array) -> Array:
    return np.asarray(vector / np.linalg.norm(vector))
