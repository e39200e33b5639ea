"""Print the reports and draw the figures of the manual's page on diagnostics."""

import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_smtm

HERE = Path(__file__).parent
SEED = 2024


def logistic_regression() -> pm.Model:
    """Return a logistic regression with eight correlated predictors, on simulated data."""
    rng = np.random.default_rng(SEED)
    X = rng.normal(size=(60, 8)) + rng.normal(size=(60, 1))
    y = rng.logistic(size=60) < X @ np.linspace(-1, 1, 8)
    with pm.Model() as model:
        beta = pm.Normal("beta", sigma=5, shape=8)
        pm.Bernoulli("y", logit_p=X @ beta, observed=y)
    return model


def eight_schools() -> pm.Model:
    """Return the centred model of Rubin's (1981) eight schools."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, errors, observed=effects)
    return model


def main() -> None:
    """Sample at the defaults, on too small a sphere, with the paper's tuning, and with a warp."""
    common = {"chains": 4, "cores": 1, "random_seed": SEED, "progressbar": False}
    with logistic_regression(), warnings.catch_warnings():
        good = pm.sample(step=pymc_smtm.SMTM(N=5), discard_tuned_samples=False, **common)
        warnings.simplefilter("ignore", pymc_smtm.SMTMWarning)
        small = pm.sample(step=pymc_smtm.SMTM(adapt="step_size", scale=0.5, thin=1), **common)
        far = pm.sample(
            step=pymc_smtm.SMTM(N=2, weight="local", adapt="paper", thin=10),
            initvals={"beta": np.full(8, 100.0)},
            discard_tuned_samples=False,
            **common,
        )
    warped = pymc_smtm.sample(eight_schools(), **common)
    pymc_smtm.plots.plot_warp(warped).savefig(HERE / "diagnostics_warp.png", dpi=90)
    for idata in good, small, warped:
        print(pymc_smtm.diagnostics.report(idata), end="\n\n")
    pymc_smtm.plots.plot_tuning(far).savefig(HERE / "diagnostics_tuning.png", dpi=90)
    pymc_smtm.plots.plot_latitudes(good).savefig(HERE / "diagnostics_latitudes.png", dpi=90)


if __name__ == "__main__":
    main()
