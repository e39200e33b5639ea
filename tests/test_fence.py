"""Modes beyond the fence, where the data contradict the prior."""

import numpy as np
import pymc as pm
import pytest
from black_boxes import Recorded
from known_answers import QUIET, assert_log_evidence, assert_share
from scipy import integrate, stats
from step_helpers import BlackBox

import pymc_smtm
from pymc_smtm import sample_likelihood


def far_mode(centre):
    """Under standard normal priors, half of the mass is at 0 and half at 0.8 times `centre`."""

    def loglike(x):
        far = centre @ centre / 2.5 - 2 * ((x - centre) ** 2).sum(axis=-1)
        return np.logaddexp(-2 * (x**2).sum(axis=-1), far)

    return loglike


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "centre", [[9.3], [-13.0], [5.0, -10.0], [4.2] * 5, [0.0] * 9 + [10.0]], ids=str
)
def test_a_mode_beyond_the_fence_gets_its_share(centre, seed):
    centre, options = np.array(centre), QUIET | {"random_seed": seed, "draws": 300}
    prior = [stats.norm()] * len(centre)
    result = sample_likelihood(far_mode(centre), prior, vectorized=True, **options)
    assert_share(result.posterior["x"].values @ centre > 0.4 * centre @ centre, 0.5)
    assert_log_evidence(result, np.log(2) - len(centre) * np.log(5) / 2)


@pytest.mark.parametrize(("datum", "power"), [(10, 4.7), (16, 10.2)])
def test_a_heavy_tailed_likelihood_leads_through_a_deep_valley(datum, power):
    def loglike(x):
        return -power * np.log1p(((x[..., 0] - datum) / 0.02) ** 2)

    grid = np.linspace(-8, datum + 4, 200_001)
    density = np.exp(loglike(grid[:, None])) * stats.norm.pdf(grid)
    share = density[grid > datum - 2].sum() / density.sum()
    assert 0.001 < share < 0.999
    result = sample_likelihood(loglike, [stats.norm()], vectorized=True, **QUIET)
    assert_share(result.posterior["x"].values[..., 0] > datum - 2, share)
    assert_log_evidence(result, np.log(integrate.trapezoid(density, grid)))


def test_a_narrow_mode_is_found_behind_a_deep_valley():
    def loglike(x):
        near, far = (-(((x[:, 0] - centre) / 0.01) ** 2) / 2 for centre in (0, 8))
        return np.logaddexp(near, far + 32 / (1 + 0.01**2)) - x[:, 1] ** 2

    result = sample_likelihood(loglike, [stats.norm()] * 2, vectorized=True, draws=300, **QUIET)
    assert_share(result.posterior["x"].values[..., 0] > 4, 0.5)


def test_a_black_box_in_a_model_may_have_a_far_mode_too():
    loglike = far_mode(np.array([10.0]))
    with pm.Model():
        rates = pm.LogNormal("rates", 0, 1, shape=1)
        pm.Potential("fit", BlackBox(lambda rates: loglike(np.log(rates)))(rates))
        result = pymc_smtm.sample(draws=300, **QUIET)
    assert_share(np.log(result.posterior["rates"].values[..., 0]) > 4, 0.5)


@pytest.mark.parametrize(
    "loglike",
    [
        lambda x: 1.5 * x[:, 0],
        lambda x: -(((x[:, 0] - 30) / 5) ** 2) / 2,
        lambda x: -3 * np.log1p((x**2).sum(axis=1)),
        lambda x: -np.exp(-x[:, 0]),
    ],
    ids=["a slope", "weak and far data", "a heavy tail", "a plateau"],
)
def test_a_likelihood_that_leads_nowhere_opens_no_way(loglike):
    calls = Recorded(loglike)
    sample_likelihood(calls, [stats.norm()] * 2, vectorized=True, draws=100, **QUIET)
    assert np.abs(calls.points).max() < 9
