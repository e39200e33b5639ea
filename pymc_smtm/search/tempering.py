"""A population that is cooled from the prior to the posterior, by sequential Monte Carlo.

At the inverse temperature beta its density is ``reference^(1 - beta) * posterior^beta`` (Neal 2001;
Del Moral, Doucet and Jasra 2006). The reference is a logistic density for each value, fitted to
prior draws, so that the prior's own density need not be known. It is only a source of points: no
mode's share rests on it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from pymc_smtm.search.density import Objective, Points, shorter_way
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.starts import spread_of
from pymc_smtm.settings import Array, Index

#: The size of the population, and so of each batch.
PARTICLES = 200
#: Each stage cools as far as leaves the weights worth this share of their number.
SURVIVAL = 0.5
#: Then each particle tries a move for each value, within these limits.
LEAST_SWEEPS, MOST_SWEEPS = 4, 12
#: This share of the moves draws one value afresh, which keeps a way open to lost modes.
FRESH_SHARE = 0.2
#: The others are shortened by up to this factor, since two particles may be in different modes.
SHORTENING = 10.0
#: Bounds the work. It takes about 5 stages to narrow ten values by half.
MAX_STAGES = 100
#: A standard logistic density has this spread, as `spread_of` measures it.
LOGISTIC_SPREAD = math.log(5)


@dataclass(frozen=True)
class Population:
    """Particles `x`, with their log densities, at the inverse temperature `beta`.

    `centre` and `scale` are the reference's. `records` has the highest point of each stage, as a
    row that ends with its log density.
    """

    x: Array
    lps: Array
    centre: Array
    scale: Array
    records: Array
    beta: float = 0.0

    @classmethod
    def begin(cls, objective: Objective, scattered: Array) -> "Population":
        """Draw it from a reference that is fitted to the `scattered` rows."""
        centre, scale = np.median(scattered, axis=0), spread_of(scattered) / LOGISTIC_SPREAD
        empty = cls(scattered[:0], np.empty(0), centre, scale, np.empty((0, len(centre) + 1)))
        x = empty._fresh(objective)
        return replace(empty, x=x, lps=objective(x))

    @property
    def finished(self) -> bool:
        """Whether it has reached the posterior, or can get no further."""
        return self.beta == 1 or len(self.records) == MAX_STAGES or not len(self.points[1])

    @property
    def points(self) -> Points:
        """The particles whose density is not zero."""
        return self.x[self.lps > -math.inf], self.lps[self.lps > -math.inf]

    def cooled(self, objective: Objective) -> "Population":
        """Make one stage: lower the temperature, resample, and move the particles."""
        (x, lps), rng = self.points, objective.rng
        logs = rounded(lps - lps.max()) - self._log_reference(objective, x)
        beta = min(1.0, self.beta + _cooling(logs - logs.max()))
        chosen = resample(softmax((beta - self.beta) * logs), PARTICLES, rng.random())
        x, lps = x[chosen], lps[chosen]
        for _ in range(min(max(x.shape[1], LEAST_SWEEPS), MOST_SWEEPS)):
            x, lps = self._moved(objective, x, lps, beta)
        record = np.append(x[top := rounded(lps - lps[0]).argmax()], lps[top])
        return replace(self, x=x, lps=lps, records=np.vstack([self.records, record]), beta=beta)

    def _fresh(self, objective: Objective) -> Array:
        """Return draws from the reference, under which an angle is uniform."""
        shares, angles = objective.rng.random((PARTICLES, len(self.centre))), objective.angles
        offsets = self.scale * np.log(shares / (1 - shares))
        offsets[:, angles] = (2 * shares[:, angles] - 1) * objective.reach[angles]
        return np.asarray(self.centre + offsets)

    def _log_reference(self, objective: Objective, x: Array) -> Array:
        z = np.abs((x - self.centre) / self.scale)[:, ~objective.angles]
        return np.asarray(-(z + 2 * np.log1p(np.exp(-z))).sum(axis=1))

    def _moved(self, objective: Objective, x: Array, lps: Array, beta: float) -> Points:
        """Make a Metropolis step of differential evolution (ter Braak 2006), in some values."""
        rng, (count, dim) = objective.rng, x.shape
        one = np.arange(dim) == rng.integers(dim, size=(count, 1))
        some = one | (rng.random(x.shape) < 2 * rng.random((count, 1)))
        lengths = 2.38 / np.sqrt(2 * some.sum(axis=1)) * SHORTENING ** -(rng.random(count) ** 2)
        ways = shorter_way(x[rng.permutation(count)] - x[rng.permutation(count)], objective.reach)
        fresh = rng.random((count, 1)) < FRESH_SHARE
        tried = np.where(
            fresh, np.where(one, self._fresh(objective), x), x + some * lengths[:, None] * ways
        )
        found = objective(tried)
        references = self._log_reference(objective, tried) - self._log_reference(objective, x)
        # A fresh value's proposal cancels the reference once.
        ratios = beta * (rounded(found - lps) - references) + ~fresh[:, 0] * references
        accepted = np.log(rng.random(count)) < ratios
        return np.where(accepted[:, None], tried, x), np.where(accepted, found, lps)


def _cooling(logs: Array) -> float:
    """Return the multiple of `logs` whose exponentials are worth `SURVIVAL`, or 1 if more."""

    def surplus(log_step: float) -> float:
        weights = np.exp(math.exp(log_step) * logs)
        return float(weights.sum() ** 2 / (weights @ weights)) - SURVIVAL * len(logs)

    return 1.0 if surplus(0.0) >= 0 else math.exp(brentq(surplus, -math.log(-100 * logs.min()), 0))


def resample(weights: Array, count: int, offset: float = 0.5) -> Index:
    """Return `count` indices, in order, as often as their `weights` say (Kitagawa 1996)."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + offset) / count * totals[-1])
