"""The one measure of how badly a mixture fits, and where.

Let r be the normalised posterior's density over the mixture's. A chain that leaps stays about r
transitions on a point. So the *misfit*, which is the mean of r over the posterior, is 1 for a
perfect fit and about half the autocorrelation time for a poor one. It is also the number of leaps
that are worth one independent draw in importance sampling.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.settings import Array
from pymc_smtm.tuning.sample import Sample

#: No r counts for more than this, since steps free a chain from such a place sooner than leaps do.
MAX_RATIO = 1000.0
#: A point is compared with this many at about its radius, unless their log r is below the median by
#: the second number: there the sphere is far in the posterior's tail.
NEIGHBOURS, BODY = 21, 2.0
#: Pits count if they hold this share of a mode's points, and the second number in all modes.
PIT_SHARE, LEAST_PITS = 0.012, 3


@dataclass(frozen=True)
class Fit:
    """A `mixture`, as a `sample` shows it. `known` are its log parts there, which are dear."""

    mixture: Mixture
    sample: Sample
    known: Array | None = field(default=None, repr=False)

    @cached_property
    def _parts(self) -> Array:
        return self.mixture.log_parts(self.sample.x) if self.known is None else self.known

    def without(self, k: int) -> "Fit":
        """Leave out component `k`, which is no mode's own."""
        kept = np.delete(np.arange(len(self.mixture)), k)
        parts = self._parts[:, kept] - math.log1p(-self.mixture.weights[k])
        return Fit(self.mixture.only(kept), self.sample, parts)

    @cached_property
    def log_densities(self) -> Array:
        """The mixture's, at each point."""
        return np.asarray(np.logaddexp.reduce(self._parts, axis=1))

    @cached_property
    def responsibilities(self) -> Array:
        """Each component's share of the density, as a row for each."""
        if len(self.mixture) == 1:
            return np.ones((1, len(self.sample.x)))
        return np.nan_to_num(np.exp(self._parts.T - self.log_densities))

    @cached_property
    def masses(self) -> Array:
        """Each component's share of the posterior."""
        return self.responsibilities @ self.sample.weights

    @cached_property
    def ratios(self) -> Array:
        """The r of each point."""
        return ratios_of(self.sample, self.log_densities)

    @cached_property
    def misfit(self) -> float:
        """The mean of r. It is NaN without an archive."""
        return float(self.sample.weights @ self.ratios)

    def misfits_without(self) -> Array:
        """Return the misfit if each component in turn were left out."""
        left = np.log1p(-self.responsibilities) - np.log1p(-self.mixture.weights)[:, None]
        return ratios_of(self.sample, self.log_densities + left) @ self.sample.weights

    def members(self, mode: int) -> NDArray[np.bool_]:
        """Tell for each point whether that mode's components are mostly responsible for it."""
        return np.asarray(self.responsibilities[self.mixture.modes == mode].sum(axis=0) > 0.5)

    def pitted(self, depth: float) -> NDArray[np.bool_]:
        """Tell for each mode whether the density is all but zero in places that its sphere favours.

        Chains may mix well there, and never enter a neck that holds mass. Points are compared with
        others at their radius, since a refit of the tail mends what depends on that alone. A
        point is in a pit if its log r is lower than theirs by `depth`.
        """
        sample, counts = self.sample, np.zeros((self.mixture.modes.max() + 1, 2))
        for k, sphere in enumerate(self.mixture.spheres[: len(counts)]):
            own = self.members(k) & (sample.worths == 1)
            order = np.argsort(squared_radii(sphere, sample.x[own]))
            if len(logs := (sample.logs - self.log_densities)[own][order]):
                usual = median_filter(logs, NEIGHBOURS, mode="mirror")
                body = usual > np.median(usual) - BODY
                counts[k] = np.count_nonzero(body & (logs < usual - depth)), np.count_nonzero(body)
        pits, points = counts.T
        pits *= pits > PIT_SHARE * points
        return np.asarray((pits > 0) & (pits.sum() >= LEAST_PITS))


def ratios_of(sample: Sample, log_densities: Array) -> Array:
    """Return the r of each point, under a mixture that has these `log_densities` there."""
    return np.exp(np.minimum(sample.logs - log_densities, math.log(MAX_RATIO)))


def squared_radii(sphere: Geometry, x: Array) -> Array:
    """Return the squared distance of each row from the centre, which is 1 on the equator."""
    w = sphere.scale.solve(sphere.unwarp(sphere.window.wrap(x))[0] - sphere.loc)
    return np.asarray(np.einsum("ij,ij->i", w, w))


def normal_parts(mixture: Mixture, x: Array) -> Array:
    """Return the log of each component's part of the density as a row, were their tails normal.

    A sphere's heavy tails reach far into other modes.
    """
    parts = []
    for sphere, weight in zip(mixture.spheres, mixture.weights, strict=True):
        scale = sphere.scale.times(len(sphere.loc) ** -0.5)
        normal = Geometry(False, sphere.loc, scale, 1.0, sphere.reach, sphere.warp)
        parts.append(math.log(weight) + normal.log_density(sphere.window.wrap(x)))
    return np.nan_to_num(parts, nan=-math.inf, neginf=-math.inf)
