"""The paper's target distributions, as PyMC models."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from mlxtend.data import boston_housing_data
from sklearn.datasets import load_diabetes

import pymc_smtm

#: Burn-in ends when the log density first passes this quantile of its stationary law.
BULK_QUANTILE = 0.01
REFERENCE_DRAWS = 20_000


@dataclass(frozen=True)
class Target:
    """A model, the paper's start, a stationary point, and the log density where the bulk begins."""

    model: pm.Model
    start: dict
    inside: dict
    bulk: float


def product(dim, start, mean=0.0, nu=None):
    """Return `dim` independent values of unit variance: Gaussian, or Student's t if `nu`."""
    with pm.Model() as model:
        if nu is None:
            x = pm.Normal("x", mean, shape=dim)
        else:
            x = pm.StudentT("x", nu=nu, mu=mean, sigma=np.sqrt((nu - 2) / nu), shape=dim)
    draws = pm.draw(x, REFERENCE_DRAWS, random_seed=0)
    logp = model.compile_logp()
    bulk = np.quantile([logp({"x": draw}) for draw in draws], BULK_QUANTILE)
    return Target(model, {"x": np.full(dim, float(start))}, {"x": draws[0]}, bulk)


def lasso():
    """Return the Bayesian Lasso with λ = 1 on the diabetes data, whose columns have unit norm."""
    X, y = load_diabetes(return_X_y=True)
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=X.shape[1]), _noise_scale()
        pm.Potential("laplace", pm.logp(pm.Laplace.dist(0.0, sigma), beta).sum())
        pm.Normal("y", X @ beta, sigma, observed=y - y.mean())
    return _regression(model, X.shape[1])


def student():
    """Return Student's t regression with ν = 4 on the Boston data, with standardised columns."""
    X, y = boston_housing_data()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=X.shape[1]), _noise_scale()
        pm.StudentT("y", nu=4, mu=X @ beta, sigma=sigma, observed=y - y.mean())
    return _regression(model, X.shape[1])


def _noise_scale():
    """Add σ² with the prior 1 / σ², untransformed as in the paper's posteriors, and return σ."""
    sigma2 = pm.HalfFlat("sigma2", default_transform=None)
    pm.Potential("jeffreys", -pm.math.log(sigma2))
    return pm.math.sqrt(sigma2)


def _regression(model, size):
    reference = pymc_smtm.sample(
        model, chains=4, cores=1, draws=REFERENCE_DRAWS // 4, random_seed=0, progressbar=False
    )
    start = {"beta": np.full(size, 100.0), "sigma2": np.array(100.0)}
    inside = {name: np.array(reference.posterior[name][0, -1]) for name in start}
    return Target(model, start, inside, np.quantile(reference.sample_stats["lp"], BULK_QUANTILE))
