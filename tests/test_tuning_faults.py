"""Densities that mislead tuning: several modes, noise, and directions with no bound."""

import re
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from black_boxes import evals
from known_answers import QUIET, assert_follows, run, tuning_evals
from scipy import stats
from step_helpers import BlackBox

import pymc_smtm
from pymc_smtm import SMTMWarning, load_checkpoint
from pymc_smtm.diagnostics import report

BOX = 10.0
#: The dimension, and each mode's weight and width.
MIXTURES = {
    "weights": (3, [0.9, 0.1], [0.1, 0.1]),
    "widths": (4, [0.5, 0.5], [0.3, 0.15]),
    "three": (3, [0.6, 0.3, 0.1], [0.1, 0.2, 0.1]),
    "many_values": (15, [0.2, 0.8], [0.3, 0.3]),
}


def mixture(dim, weights, widths):
    """Return a density in a box, the centres of its modes, and the mode that a point lies in."""
    centres = 5 * np.cos(np.outer(np.arange(len(weights)), np.arange(1, dim + 1)) * 2.5)

    def terms(x):
        squares = ((x[..., None, :] - centres) ** 2).sum(axis=-1) / np.square(widths)
        return np.log(weights) - dim * np.log(widths) - squares / 2

    def logp(x):
        inside = (np.abs(x) < BOX).all(axis=1)
        return np.where(inside, np.logaddexp.reduce(terms(x), axis=1), -np.inf)

    return logp, centres, lambda x: terms(x).argmax(axis=-1)


def problems(result):
    return {finding.topic for finding in report(result).findings if finding.serious}


@pytest.mark.parametrize("name", MIXTURES)
def test_modes_are_found_from_prior_draws(name):
    logp, centres, mode_of = mixture(*MIXTURES[name])
    for seed in range(3):
        starts = np.random.default_rng(seed).uniform(-BOX, BOX, (4, centres.shape[1]))
        x = run(logp, starts, draws=250, random_seed=seed).posterior["x"].values
        shares = np.bincount(mode_of(x).ravel()) / 1000
        np.testing.assert_allclose(shares, MIXTURES[name][1], atol=0.09)


def test_each_mode_gets_a_sphere_that_fits_it():
    widths = np.array([0.02, 1.0, 0.3])
    logp, centres, mode_of = mixture(8, [0.02, 0.7, 0.28], widths)
    homes = np.array([0, 1, 2, 1])
    starts = centres[homes] + 2 * widths[homes, None] * np.random.default_rng(0).normal(size=(4, 8))
    result = run(logp, starts, search=0)
    modes = mode_of(x := result.posterior["x"].values)
    np.testing.assert_allclose(
        np.bincount(modes.ravel()) / modes.size, [0.02, 0.7, 0.28], rtol=0.6, atol=0
    )
    assert_follows((x - centres[modes]) / widths[modes, None], stats.norm())
    assert result.sample_stats["n_transitions"].max() < 10


def test_a_mode_that_only_the_search_found_is_in_the_report_too(tmp_path):
    logp, centres, _ = mixture(1, [0.5, 0.5], [0.5, 0.5])
    result = run(logp, centres[0], draws=100, checkpoint=tmp_path / "run.smtm")
    for stored in (result, load_checkpoint(tmp_path / "run.smtm")):
        assert len(report(stored).steps[0].modes) == 2


def test_a_run_cut_short_in_tuning_still_tells_of_its_modes():
    logp, centres, _ = mixture(*MIXTURES["weights"])
    with pytest.warns(SMTMWarning):
        whole = run(logp, centres, chains=2, draws=1)
    with pytest.warns(SMTMWarning, match="during tuning.*more than one mode"):
        run(logp, centres, chains=2, max_evals=tuning_evals(whole) - 10, max_tune_evals=10**9)


@pytest.mark.parametrize("cores", [1, 2])
def test_chains_of_pm_sample_that_each_know_one_mode_are_compared(cores, caplog):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = pm.Flat("x", shape=3)
        pm.Potential("two", pt.logaddexp(*(-0.5 * pt.sum((x - c) ** 2) for c in (-1e4, 1e4))))
        starts = [{"x": np.full(3, start)} for start in (1e4, -1e4, 1e4)]
        result = pm.sample(
            100, step=pymc_smtm.SMTM(), tune=100, chains=3, cores=cores, initvals=starts, **QUIET
        )
    told = " ".join([caplog.text, *(str(warning.message) for warning in caught)])
    assert told.count("more than one mode") == 1
    assert "modes" in problems(result)


def test_scattered_starts_on_one_mode_raise_no_alarm_and_a_small_ball_costs_one_climb():
    def logp(x):
        return (3 * x - np.exp(x)).sum(axis=1)

    rng = np.random.default_rng(0)
    assert report(run(logp, rng.uniform(-5, 5, (4, 5)))).ok
    ball, point = (
        run(logp, -4 + size * rng.normal(size=(32, 5)), chains=32, draws=1) for size in (1e-3, 0)
    )
    first_draws = [int(result.warmup_sample_stats["n_evals"][0, 0]) for result in (ball, point)]
    assert first_draws[0] < 2 * first_draws[1]


def noisy(logp, deviation):
    rng = np.random.default_rng(3)
    return lambda x: logp(x) + deviation * rng.normal(size=len(x))


def test_a_random_density_is_searched_too():
    logp, centres, mode_of = mixture(2, [0.5, 0.5], [0.7, 0.7])
    x = run(noisy(logp, 0.5), centres[0], draws=300).posterior["x"].values
    assert mode_of(x).mean() == pytest.approx(0.5, abs=0.1)


def cost(result):
    return evals(result) / float(az.ess(result)["x"].min())


@pytest.mark.parametrize(("dim", "unit"), [(1, 1.0), (5, 1.0), (10, 1e-3)])
def test_a_random_density_costs_about_what_a_well_chosen_sphere_does(dim, unit):
    logp = noisy(lambda x: -0.5 * ((x / unit - 20) ** 2).sum(axis=1), 1.0)
    result = run(logp, np.zeros(dim))
    assert_follows(result.posterior["x"] / unit, stats.norm(20))
    assert [(f.topic, f.serious) for f in report(result).findings] == [("random", False)]
    sphere = {"loc": 20 * unit, "scale": unit * dim**0.5, "step_size": 3.0}
    assert cost(result) < 3 * cost(run(logp, np.full(dim, 20 * unit), adapt="none", **sphere))


@pytest.mark.parametrize(
    "options", [{"adapt": "step_size"}, {"adapt": "paper", "tune": 200}, {"target_accept": 0.6}]
)
def test_noise_does_not_shrink_a_steered_step(options):
    result = run(noisy(lambda x: -0.5 * (x**2).sum(axis=1), 1.2), np.zeros(3), draws=500, **options)
    assert result.sample_stats["step_size"].min() > 0.05
    assert_follows(result.posterior["x"], stats.norm())


def test_a_density_that_is_zero_at_random():
    rng = np.random.default_rng(0)

    def matches(x):  # The start always does, for a run refuses one of zero density.
        return np.where((np.abs(rng.normal(x[:, 0])) < 1) | (x[:, 0] == 0), 0.0, -np.inf)

    x = run(matches, [0.0], draws=500).posterior["x"].values
    assert_follows(x, _NormalPlusUniform())


class _NormalPlusUniform:
    def cdf(self, x):
        high, low = (t * stats.norm.cdf(t) + stats.norm.pdf(t) for t in (x + 1, x - 1))
        return (high - low) / 2


@pytest.mark.parametrize("driver", [False, True])
def test_a_simulator_under_the_default_tuning(driver):
    with pm.Model():
        x = pm.Normal("x", 0, 10, shape=2)
        pm.Simulator(
            "y",
            lambda rng, x, size: rng.normal(x, 0.5, size),
            x,
            epsilon=0.75**0.5,
            observed=[20, 20],
        )
        options = QUIET | {"chains": 2, "cores": 1, "draws": 500}
        result = (
            pymc_smtm.sample(**options) if driver else pm.sample(step=pymc_smtm.SMTM(), **options)
        )
    assert_follows(result.posterior["x"], stats.norm(20 / 1.01, 1.01**-0.5))
    assert "random" in [finding.topic for finding in report(result).findings]


def test_a_random_density_resumes(tmp_path):
    logp = noisy(lambda x: -0.5 * (x**2).sum(axis=1), 1.0)
    with pytest.warns(SMTMWarning, match="during tuning"):
        run(logp, np.zeros(2), checkpoint=tmp_path / "run.smtm", max_evals=500)
    result = run(logp, np.zeros(2), checkpoint=tmp_path / "run.smtm", draws=500)
    assert_follows(result.posterior["x"], stats.norm())


SEPARATED = np.linspace(-1, 1, 10) + 0.3
#: A density of a, b and c, and the direction along which it has no bound.
IMPROPER = {
    "sum": (lambda a, b, c: -((a + b - 3) ** 2) - c**2, {"a": 1, "b": -1}),
    "weighted": (lambda a, b, c: -((100 * a - c) ** 2) - b**2, {"a": 0.01, "c": 1}),
    "heavy": (lambda a, b, c: -3 * np.log1p((b + c) ** 2) - a**2, {"b": 1, "c": -1}),
    "skewed": (lambda a, b, c: 5 * (a + b) - np.exp(a + b) - c**2, {"a": 1, "b": -1}),
    "kinked": (lambda a, b, c: -np.abs(a - b - 2) - c**2, {"a": 1, "b": 1}),
    "unused": (lambda a, b, c: -(a**2) - c**2, {"b": 1}),
    "rising": (lambda a, b, c: -(a**2) - b**2 + c, {"c": 1}),
    "cliff": (lambda a, b, c: -np.exp(a) - b**2 - c**2, {"a": -1}),
}


def direction_in(text):
    found = re.search(r"no bound along the direction \((.*?)\)", text)[1]
    return {name: float(step) for name, step in map(str.split, found.split(", "))}


@pytest.mark.parametrize("name", IMPROPER)
def test_a_direction_with_no_bound_is_named_early(name):
    density, expected = IMPROPER[name]
    with pytest.warns(SMTMWarning, match="no bound") as caught:
        result = run(lambda x: density(*x.T), np.zeros(3), names=list("abc"))
    assert evals(result) < 10_000
    for text in str(caught[0].message), str(report(result).findings[0]):
        found = direction_in(text)
        sign = np.sign(found[min(found)] / expected[min(expected)]) if len(found) > 1 else 1
        assert {name: sign * step for name, step in found.items()} == pytest.approx(expected)


def test_a_regression_that_separates_its_classes_has_no_bound():
    signs, design = np.sign(SEPARATED - 0.5), np.array([np.ones(10), SEPARATED])
    with pytest.warns(SMTMWarning, match=r"no bound along .*x\[0\] -.*x\[1\] \+1"):
        run(lambda x: -np.logaddexp(0, -signs * (x @ design)).sum(axis=1), np.zeros(2), draws=10)


def test_two_flat_values_of_which_only_the_sum_matters():
    with pm.Model(), pytest.warns(SMTMWarning, match="no bound") as caught:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), pm.HalfNormal("s"), observed=[1.0, 2.0, 4.0])
        result = pm.sample(step=pymc_smtm.SMTM(), cores=1, discard_tuned_samples=False, **QUIET)
    [text] = (str(warning.message) for warning in caught if warning.category is SMTMWarning)
    assert set(direction_in(text)) == {"a", "b"}
    assert evals(result) < 50_000
    assert "improper" in problems(result)


@pytest.mark.parametrize("seed", range(12))
def test_a_sum_with_unknown_noise_is_improper_even_once_it_has_a_warp(seed):
    def logp(x):
        squares = ((x[:, :1] + x[:, 1:2] - [1, 2, 4]) ** 2).sum(axis=1)
        return -np.exp(2 * x[:, 2]) / 2 - 2 * x[:, 2] - squares * np.exp(-2 * x[:, 2]) / 2

    with pytest.warns(SMTMWarning, match="no bound"), np.errstate(all="ignore"):
        result = run(logp, np.zeros(3), chains=1, draws=10, random_seed=seed)
    assert "improper" in problems(result)


def test_a_vague_prior_is_a_bound():
    def logp(x):
        return -0.5 * (x.sum(axis=1) / 0.01) ** 2 - 0.5 * ((x / 1e6) ** 2).sum(axis=1)

    x = run(logp, np.zeros(2)).posterior["x"].values
    assert_follows(np.stack([x.sum(axis=2) / 0.01, x[..., 0] / 1e6 * 2**0.5], axis=2), stats.norm())


def with_a_solver(prior, likelihood, sampler="driver", **options):
    """Sample log rates under a black box; return them, and those that it was called at."""
    box = BlackBox(lambda rates: likelihood(np.log(rates)))
    with pm.Model():
        pm.Potential("fit", box(prior()))
        options = QUIET | {"cores": 1, "draws": 500} | options
        if sampler == "driver":
            result = pymc_smtm.sample(**options)
        else:
            result = pm.sample(step=pymc_smtm.SMTM(N=2), chains=2, **options)
    return np.log(result.posterior["rates"].values), np.log(box.calls)


def log_normal(**options):
    return lambda: pm.LogNormal("rates", 0, 0.5, shape=2, **options)


@pytest.mark.parametrize("sampler", ["driver", "step"])
@pytest.mark.parametrize("error", [1e-3, 1.0])
def test_a_solver_is_called_only_where_the_prior_has_mass(error, sampler):
    """The data tell of one rate, well or badly, and nothing of the other."""
    x, calls = with_a_solver(log_normal(), lambda x: -0.5 * ((x[0] - 1) / error) ** 2, sampler)
    variance = 1 / (4 + error**-2)
    assert_follows(x, stats.norm([variance / error**2, 0], [variance**0.5, 0.5]))
    assert np.abs(calls).max() < 8 * 0.5


def test_data_may_lead_far_from_the_prior():
    x, _ = with_a_solver(log_normal(), lambda x: -2 * np.sum((x - 60) ** 2))
    assert_follows(x, stats.norm(30, 8**-0.5))


def test_a_solver_s_chains_may_start_far_out():
    x, _ = with_a_solver(log_normal(initval=[1e80, 1e-50]), lambda x: -2 * x @ x)
    assert_follows(x, stats.norm(0, 8**-0.5))


def test_a_solver_s_prior_may_have_heavy_tails():
    box = BlackBox(lambda x: 0.0)
    with pm.Model():
        pm.Potential("fit", box(pm.Cauchy("x", 0, 1, shape=1)))
        assert_follows(pymc_smtm.sample(**QUIET).posterior["x"], stats.cauchy())


def test_a_climb_goes_no_further_than_the_density_leads():
    calls = []

    def logp(x):  # The first value is measured well, through a curve that flattens out.
        calls.append(np.abs(x).max())
        return -2 * (x**2).sum(axis=1) - 0.5 * ((np.exp(-np.exp(x[:, 0])) - 0.1) / 1e-3) ** 2

    with pytest.warns(SMTMWarning, match="max_evals"):
        run(logp, np.zeros(1), max_evals=60)
    assert max(calls) < 8 * 0.5
