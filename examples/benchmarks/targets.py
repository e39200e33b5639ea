"""The benchmarks' targets: five posteriors, and four densities whose answers are known.

The densities are written on a flat prior, so every sampler starts at zero and none at the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from mlxtend.data import boston_housing_data
from scipy import stats
from sklearn.datasets import load_breast_cancer, load_diabetes


class Target(NamedTuple):
    """A model and, if its answer is known, a map from exact draws to standard normal values."""

    model: pm.Model
    to_normal: Callable | None = None

    @property
    def size(self):
        """The number of dimensions."""
        return sum(value.size for value in self.model.initial_point().values())


def from_density(size, logp, to_normal=None):
    with pm.Model() as model:
        pm.Potential("density", logp(pm.Flat("x", shape=size)))
    return Target(model, to_normal)


def lasso():
    """Park and Casella's Bayesian Lasso on the diabetes data."""
    X, y = map(stats.zscore, load_diabetes(return_X_y=True))
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 1)
        penalty = pm.Gamma("penalty", 2, 0.5)
        beta = pm.Laplace("beta", 0, sigma / penalty, shape=X.shape[1])
        pm.Normal("y", X @ beta, sigma, observed=y)
    return Target(model)


def student_t():
    """Regression with Student-t errors on the Boston housing data."""
    X, y = map(stats.zscore, boston_housing_data())
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 2) + X @ pm.Normal("beta", 0, 2, shape=X.shape[1])
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 1)
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y)
    return Target(model)


def logistic():
    """Logistic regression on the ten columns of means in the breast-cancer data."""
    X, y = load_breast_cancer(return_X_y=True)
    X = stats.zscore(X[:, :10])
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 2.5) + X @ pm.Normal("beta", 0, 2.5, shape=10)
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return Target(model)


def hierarchical(groups=20, each=5):
    """Non-centred group means, on simulated data."""
    rng = np.random.default_rng(1)
    y = rng.normal(rng.normal(1, 0.7, groups), 1, (each, groups))
    with pm.Model() as model:
        offsets = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=groups)
        pm.Normal("y", pm.Normal("mu", 0, 5) + offsets, pm.HalfNormal("sigma", 2), observed=y)
    return Target(model)


def schools():
    """Rubin's (1981) eight schools, in the centred form that makes NUTS diverge."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, errors, observed=effects)
    return Target(model)


def cauchy(size=10):
    """Multivariate Cauchy, with unequal scales."""
    centre, scale = np.linspace(-2, 2, size), np.geomspace(0.5, 5, size)
    return from_density(
        size,
        lambda x: -(size + 1) / 2 * pm.math.log(1 + (((x - centre) / scale) ** 2).sum()),
        lambda x: stats.norm.ppf(stats.cauchy.cdf(x, centre, scale)),
    )


def gaussian(size=100):
    """Gaussian with random principal axes, whose widths run from 0.1 to 10."""
    rng = np.random.default_rng(2)
    whiten = stats.ortho_group.rvs(size, random_state=rng) / np.geomspace(0.1, 10, size)
    centre = rng.normal(size=size)

    def to_normal(x):
        return (x - centre) @ whiten

    return from_density(size, lambda x: -(to_normal(x) ** 2).sum() / 2, to_normal)


def banana():
    """Banana: x[0] - 1 is standard normal, and x[1] is its square with noise of 0.5."""

    def residuals(x):
        across = x[..., 0] - 1
        return across, (x[..., 1] - across**2) / 0.5

    return from_density(
        2, lambda x: -sum(r**2 for r in residuals(x)) / 2, lambda x: np.stack(residuals(x), -1)
    )


def skewed(size=100):
    """Independent logarithms of Gamma(2) variables, with unequal scales."""
    scale = np.geomspace(0.3, 3, size)
    return from_density(
        size,
        lambda x: (2 * x / scale - pm.math.exp(x / scale)).sum(),
        lambda x: stats.norm.ppf(stats.loggamma.cdf(x / scale, 2)),
    )


#: The name on the command line, the title in a table, and the function that builds the target.
TARGETS = {
    "lasso": ("Diabetes Lasso", lasso),
    "student_t": ("Student-t regression", student_t),
    "logistic": ("Logistic regression", logistic),
    "hierarchical": ("Hierarchical model", hierarchical),
    "schools": ("Centred eight schools", schools),
    "cauchy": ("Multivariate Cauchy", cauchy),
    "gaussian": ("Correlated Gaussian", gaussian),
    "banana": ("Banana", banana),
    "skewed": ("Skewed product", skewed),
}
