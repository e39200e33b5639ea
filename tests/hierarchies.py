"""Centred normal hierarchies, and their answers by quadrature over the scales."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats

#: The eight schools of Rubin (1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass
class Grid:
    """A distribution on a grid, with what `assert_follows` needs."""

    values: np.ndarray
    log_density: np.ndarray

    def cdf(self, x):
        mass = np.exp(self.log_density - self.log_density.max())
        return np.interp(x, self.values, (mass.cumsum() - mass / 2) / mass.sum())


def schools_model():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    return model


@np.errstate(all="ignore")
def schools(x, y=EFFECTS, errors=ERRORS):
    """The same for rows of mu, log tau and the thetas."""
    mu, log_tau, theta = x[:, 0], x[:, 1], x[:, 2:]
    variance = np.exp(2 * log_tau)
    prior = -(mu**2 + variance) / 50 + log_tau
    groups = -((theta - mu[:, None]) ** 2).sum(axis=1) / 2 / variance - len(y) * log_tau
    return prior + groups - (((y - theta) / errors) ** 2).sum(axis=1) / 2


def schools_log_tau():
    grid = np.linspace(-12, 4, 801)
    covariances = (25 + np.diag(ERRORS**2 + np.exp(2 * value)) for value in grid)
    fits = [stats.multivariate_normal(cov=cov).logpdf(EFFECTS) for cov in covariances]
    return Grid(grid, fits + grid - np.exp(2 * grid) / 50)


_RNG = np.random.default_rng(5)
TABLE = 0.6 * _RNG.normal(size=(6, 1)) + 0.3 * _RNG.normal(size=5) + _RNG.normal(size=(6, 5))


def crossed(x):
    """A table of row and column effects, for rows of their two log scales and the effects."""
    scales, rows, columns = np.split(x, [2, 8], axis=1)
    squares = np.column_stack([(rows**2).sum(axis=1), (columns**2).sum(axis=1)])
    terms = (1 - np.array([6, 5])) * scales - (
        np.exp(2 * scales) + squares / np.exp(2 * scales)
    ) / 2
    residuals = TABLE - rows[:, :, None] - columns[:, None, :]
    return terms.sum(axis=1) - (residuals**2).sum(axis=(1, 2)) / 2


def crossed_log_scales():
    """The table's mean, its row means and its column means are independent normals."""
    grid, mean = np.linspace(-12, 3, 601), TABLE.mean()
    rows, columns = 1 + 5 * np.exp(2 * grid)[:, None], 1 + 6 * np.exp(2 * grid)
    parts = [
        (1, 30 * mean**2, rows + columns - 1),
        (5, 5 * ((TABLE.mean(axis=1) - mean) ** 2).sum(), rows),
        (4, 6 * ((TABLE.mean(axis=0) - mean) ** 2).sum(), columns),
    ]
    prior = grid - np.exp(2 * grid) / 2
    joint = prior[:, None] + prior - sum(n * np.log(v) + square / v for n, square, v in parts) / 2
    return [Grid(grid, np.logaddexp.reduce(joint, axis=other)) for other in (1, 0)]
