"""The Bayesian Lasso on the diabetes data, sampled without gradients. Needs scikit-learn."""

import arviz as az
import pymc as pm
from sklearn.datasets import load_diabetes

import pymc_smtm


def main():
    data = load_diabetes()
    X, y = data.data, data.target - data.target.mean()
    penalty = 1.0

    with pm.Model(coords={"predictor": data.feature_names}):
        # A flat prior on log(sigma) is the usual p(sigma^2) = 1 / sigma^2.
        sigma = pm.Deterministic("sigma", pm.math.exp(pm.Flat("log_sigma")))
        beta = pm.Laplace("beta", mu=0, b=sigma / penalty, dims="predictor")
        pm.Normal("y", mu=X @ beta, sigma=sigma, observed=y)

        idata = pm.sample(step=pymc_smtm.SMTM(N=5), chains=4, random_seed=1)

    print(az.summary(idata, var_names=["beta", "sigma"]).to_string())
    print(pymc_smtm.diagnostics.report(idata))


# PyMC may run the chains in new processes, which import this file again.
if __name__ == "__main__":
    main()
