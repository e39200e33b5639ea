"""Priors with mass nearer to a bound, or further out, than doubles can tell."""

import numpy as np
import pymc as pm
import pytest
from known_answers import QUIET, assert_log_evidence, assert_share
from scipy import integrate, special, stats
from step_helpers import BlackBox

import pymc_smtm
from pymc_smtm import sample_likelihood
from pymc_smtm.targets.prior import check_prior
from pymc_smtm.targets.space import Space

VAGUE = {
    "beta": stats.beta(0.01, 0.01),
    "a shifted beta": stats.beta(0.002, 0.03, loc=-3, scale=3),
    "gamma": stats.gamma(0.001, scale=1000),
    "a shifted gamma": stats.gamma(0.05, loc=7),
    "inverse gamma": stats.invgamma(0.001, scale=0.001),
    "pareto": stats.pareto(0.002),
    "a reversed weibull": stats.weibull_max(0.05, loc=2),
}


@pytest.mark.parametrize("name", VAGUE)
def test_the_unconstrained_prior_has_all_the_mass_and_its_draws_follow_it(name):
    prior = check_prior("prior", VAGUE[name])
    space, u = Space([prior.support], [prior]), np.sinh(np.linspace(-11, 11, 200_001))
    x, logs = space.constrain(u[:, None])
    cdf = integrate.cumulative_trapezoid(np.exp(logs), u, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert ((prior.support.low < x) & (x < prior.support.high)).all()
    draws = space.draw(4000, np.random.default_rng(0))[:, 0]
    assert stats.kstest(draws, lambda t: np.interp(t, u, cdf)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "loglike", "log_z"),
    [
        (
            "beta",
            lambda p: 10 * np.log(p),
            special.betaln(10.01, 0.01) - special.betaln(0.01, 0.01),
        ),
        ("gamma", lambda rate: -5 * rate, -0.001 * np.log(5001)),
        ("inverse gamma", lambda wait: -5 / wait, -0.001 * np.log(5001)),
    ],
)
def test_the_evidence_is_the_conjugate_one(name, loglike, log_z):
    result = sample_likelihood(lambda x: loglike(x[:, 0]), [VAGUE[name]], vectorized=True, **QUIET)
    assert_log_evidence(result, log_z)


def test_the_weight_of_a_symmetric_mixture_is_symmetric():
    parts = stats.norm.pdf([-1.0, 1.0], [[-1], [1]])

    def loglike(w):
        return np.log(w * parts[0] + (1 - w) * parts[1]).sum(axis=1)

    result = sample_likelihood(loglike, [VAGUE["beta"]], vectorized=True, **QUIET)
    assert_share(result.posterior["x"].values[..., 0] > 0.5, 0.5)


def test_a_black_box_in_a_model_gets_the_nearest_double():
    box = BlackBox(lambda p: np.log(3 * p[0] + (1 - p[0])))
    with pm.Model():
        pm.Potential("fit", box(pm.Beta("p", 0.01, 0.01, shape=1)))
        result = pymc_smtm.sample(draws=300, **QUIET)
    assert 0 < np.min(box.calls) < np.max(box.calls) < 1
    assert_share(result.posterior["p"].values[..., 0] > 0.5, 0.75)
    assert_log_evidence(result, np.log(2))
