"""Judging draws against distributions that are known exactly."""

import arviz as az
import numpy as np

import pymc_smtm

# About 300 comparisons share a false-alarm budget of 1e-3.
Z_LIMIT = 4.7
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 11}


def run(logp, x0, **options):
    """Sample a vectorised function of rows, keeping the tuning draws."""
    with np.errstate(all="ignore"):
        return pymc_smtm.sample_logp(
            logp,
            x0,
            vectorized=True,
            discard_tuned_samples=False,
            **QUIET | {"max_evals": 2_000_000} | options,
        )


def assert_follows(draws, distribution):
    """Check the centre and the spread of each value, on the scale of its exact quantiles."""
    quantiles = distribution.cdf(np.asarray(draws))
    for u in np.moveaxis(quantiles.reshape(*quantiles.shape[:2], -1), 2, 0):
        for uniform in (u, 2 * np.abs(u - 0.5)):
            ess = float(az.ess(uniform, method="mean"))
            assert ess > uniform.size / 10
            assert abs(uniform.mean() - 0.5) < Z_LIMIT / np.sqrt(12 * ess)


def assert_share(inside, share, least_ess=None):
    ess = float(az.ess(inside.astype(float), method="mean"))
    assert ess > (least_ess or inside.size / 10)
    assert abs(inside.mean() - share) < Z_LIMIT * np.sqrt(share * (1 - share) / ess)


def assert_log_evidence(result, log_z, most_error=0.03):
    found = pymc_smtm.log_evidence(result)
    assert found.reliable
    assert abs(found.value - log_z) < Z_LIMIT * found.error < Z_LIMIT * most_error


def tuning_evals(result):
    return int(result.warmup_sample_stats["n_evals"].sum())
