"""What each adapt mode changes, that tuning ends for good, and what the user is told."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from known_answers import QUIET, assert_follows, run, tuning_evals
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning, fitted_sphere

MEAN, ROOT = np.array([1.0, -2.0, 0.5]), np.array([[1.0, 0, 0], [1.5, 1.0, 0], [0, 0, 0.5]])
WHITEN = np.linalg.inv(ROOT).T


def gaussian(x):
    return -0.5 * (((x - MEAN) @ WHITEN) ** 2).sum(axis=1)


def two_bumps(penalty):
    def logp(x):
        left, right = (-0.5 * ((x - centre) ** 2).sum(axis=1) for centre in (-30, 30))
        return np.logaddexp(left - penalty, right)

    return logp


@pytest.mark.parametrize("adapt", ["auto", "dense", "diag", "paper", "step_size", "none"])
def test_every_mode_is_right_and_frozen_after_tuning(adapt):
    result = run(gaussian, np.zeros(3), adapt=adapt, N=2, chains=8, tune=200, draws=150)
    assert_follows((result.posterior["x"].values - MEAN) @ WHITEN, stats.norm())
    for name in ("step_size", "n_transitions", "smtm_radius", "smtm_tail"):
        assert np.unique(result.sample_stats[name]).size == 1
    sphere = fitted_sphere(result)
    assert sphere["scale"].ndim == (2 if adapt in ("auto", "dense") else 1)
    if adapt in ("step_size", "none"):
        np.testing.assert_array_equal(sphere["loc"], 0)
        np.testing.assert_allclose(sphere["scale"], 3**0.5)
    untuned = run(gaussian, np.zeros(3), adapt="none", N=2, tune=0, draws=1)
    assert (sphere["step_size"] == fitted_sphere(untuned)["step_size"]) == (adapt == "none")


def test_the_papers_tuning_uses_all_draws_at_growing_gaps():
    first, second = 1000, 1000 + round(1000 * 2**0.8)
    result = run(gaussian, np.zeros(3), adapt="paper", thin=1, chains=1, tune=second + 50, draws=1)
    x, radius = result.warmup_posterior["x"].values[0], result.warmup_sample_stats["smtm_radius"][0]
    assert radius[0] == pytest.approx(3**0.5)
    assert list(np.flatnonzero(np.diff(radius)) + 2) == [first, second]
    sphere = fitted_sphere(result)
    np.testing.assert_allclose(sphere["loc"], x[:second].mean(axis=0))
    np.testing.assert_allclose(sphere["scale"], x[:second].var(axis=0, ddof=1).sum() ** 0.5)
    assert sphere["tail"] == 1


@pytest.mark.parametrize(("adapt", "target"), [("auto", 0.9), ("step_size", 0.5)])
def test_the_step_is_steered_to_the_users_target(adapt, target):
    result = run(gaussian, np.zeros(3), adapt=adapt, target_accept=target, chains=8, draws=100)
    assert float(result.sample_stats["acceptance_rate"].mean()) == pytest.approx(target, abs=0.05)


def test_tuning_makes_its_own_number_of_tries():
    options = {"adapt": "step_size", "thin": 1, "chains": 1, "tune": 30, "draws": 30}
    result = run(gaussian, np.zeros(3), N=1, N_tune=6, **options)
    assert (result.warmup_sample_stats["n_evals"] >= 6).all()
    assert (result.sample_stats["n_evals"] == 1).all()


def test_a_constant_in_the_log_density_changes_no_draw():
    plain, shifted = (run(lambda x, c=c: gaussian(x) + c, np.zeros(3), draws=50) for c in (0, 100))
    np.testing.assert_allclose(plain.posterior["x"], shifted.posterior["x"])


def test_an_earlier_fit_saves_the_search_and_a_wrong_one_is_mended():
    whiten = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0] * np.arange(1, 31)

    def logp(x):
        return -0.5 * (((x - 5) @ whiten) ** 2).sum(axis=1)

    first = run(logp, np.zeros(30), draws=1)
    assert tuning_evals(run(logp, np.zeros(30), draws=1, **fitted_sphere(first))) < tuning_evals(
        first
    )
    wrong = run(logp, np.zeros(30), loc=-1e4, scale=1e-3)
    assert_follows(((wrong.posterior["x"].values - 5) @ whiten)[..., :3], stats.norm())


def test_chains_that_start_in_separate_modes_share_them():
    starts = [[-28.0, -31.0], [29.0, 33.0], [31.0, 30.0], [30.0, 28.0]]
    x = run(two_bumps(0.5), starts, draws=300, search=0).posterior["x"].values
    assert_follows(x - 30 * np.sign(x), stats.norm())
    assert (x[..., 0] < 0).mean(axis=1) == pytest.approx([1 / (1 + np.exp(0.5))] * 4, abs=0.14)


def test_a_straggler_is_moved_and_the_user_is_told():
    with pytest.warns(SMTMWarning, match="moved a chain"):
        result = run(two_bumps(50), [[-28.0, -31.0], [29.0, 33.0]], chains=2, draws=300)
    assert_follows(result.posterior["x"], stats.norm(30))


def warnings_of_pm_sample(body, options, **arguments):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        body()
        warnings.simplefilter("always")
        pm.sample(step=pymc_smtm.SMTM(**options), cores=1, chains=3, **QUIET | arguments)
    return [str(w.message) for w in caught if w.category is SMTMWarning]


def ridge():
    pm.Normal("y", pm.Normal("x") ** 2, 0.01)


def one_point():
    pm.Potential("only", pt.switch(pt.eq(pm.Flat("x", initval=1.5), 1.5), 0.0, -np.inf))


@pytest.mark.parametrize(
    ("body", "options", "tune", "words"),
    [
        (ridge, {}, 1, "Raise tune"),
        (ridge, {}, 0, "no tuning"),
        (ridge, {"adapt": "none", "step_size": 1e-5}, 100, "cap of 1000"),
        (one_point, {}, 200, "not moved"),
        (one_point, {"adapt": "none", "thin": 1}, 10, "not moved"),
    ],
)
def test_a_doubtful_run_gets_one_warning(body, options, tune, words):
    [message] = warnings_of_pm_sample(body, options, tune=tune, draws=50)
    assert words in message
