"""Whole runs on posteriors that no ellipsoid fits: their answers, their cost and their reports."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pymc as pm
import pytest
from black_boxes import assert_same_run, evals
from hierarchies import crossed, crossed_log_scales, schools, schools_log_tau, schools_model
from known_answers import QUIET, assert_follows, run, tuning_evals
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning
from pymc_smtm.diagnostics import report
from pymc_smtm.plots import plot_warp
from pymc_smtm.tuning import elliptical, necks, warping

matplotlib.use("Agg")
doubtful = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
NAMES = ["mu", "log_tau", *(f"theta_{i}" for i in range(8))]


def step_of(result):
    return report(result).steps[0]


def assert_fast(result, most_tuning):
    assert all(step_of(result).warped)
    assert result.sample_stats["n_transitions"].max() <= 12
    assert tuning_evals(result) < most_tuning


def funnel(x):
    return -(x[:, 0] ** 2) / 18 - (x[:, 1:] ** 2 / np.exp(x[:, :1]) + x[:, :1]).sum(axis=1) / 2


def ridges(x):
    return -((x[:, ::2] - 1) ** 2 + ((x[:, 1::2] - x[:, ::2] ** 2) / 0.1) ** 2).sum(axis=1) / 2


@pytest.fixture(scope="module")
def compiled():
    return pymc_smtm.compile_model(schools_model())


@pytest.fixture(scope="module", params=["driver", "step"])
def schools_run(request, compiled):
    options = QUIET | {"cores": 1, "chains": 4, "discard_tuned_samples": False}
    if request.param == "driver":
        return pymc_smtm.sample(compiled, **options)
    with schools_model():
        return pm.sample(step=pymc_smtm.SMTM(N=5), **options)


def test_a_centred_hierarchy_has_its_neck(schools_run):
    log_tau, exact = np.log(schools_run.posterior["tau"].values), schools_log_tau()
    assert_follows(log_tau, exact)
    assert (exact.cdf(log_tau) < 0.02).mean() == pytest.approx(0.02, abs=0.012)
    assert_fast(schools_run, 150_000)
    assert report(schools_run).ok


def test_the_report_says_what_follows_what(schools_run):
    assert step_of(schools_run).learned[0] == "the spread of theta follows tau"
    assert "the spread of theta follows tau" in str(report(schools_run))


def test_the_plot_shows_a_funnel_and_then_a_round_cloud(schools_run):
    before, after = plot_warp(schools_run).axes
    assert (before.get_xlabel(), before.get_xscale()) == ("tau", "log")
    assert before.get_ylabel().startswith("theta[")
    inputs = np.asarray(after.collections[0].get_offsets())
    np.testing.assert_allclose(inputs.std(axis=0), 1, atol=0.25)
    assert abs(stats.spearmanr(inputs[:, 0], np.abs(inputs[:, 1])).statistic) < 0.15


def test_two_scales_both_have_their_necks():
    result = run(crossed, np.zeros(13))
    for i, exact in enumerate(crossed_log_scales()):
        assert_follows(result.posterior["x"].values[..., i], exact)
    assert_fast(result, 100_000)


def test_a_deep_funnel():
    result = run(funnel, np.full(8, 0.5))
    x = result.posterior["x"].values
    assert_follows(x[..., 0], stats.norm(0, 3))
    assert_follows(x[..., 1:] / np.exp(x[..., :1] / 2), stats.norm())
    assert_fast(result, 50_000)
    assert step_of(result).learned[0].endswith("and others follows x[0]")


@pytest.mark.parametrize("seed", range(3))
def test_bent_ridges(seed):
    result = run(ridges, np.zeros(6), random_seed=seed)
    x = result.posterior["x"].values
    assert_follows(x[..., ::2], stats.norm(1))
    assert_follows(x[..., 1::2] - x[..., ::2] ** 2, stats.norm(0, 0.1))
    assert_fast(result, 30_000)
    assert "the centre of x[3] bends with x[2]" in step_of(result).learned


@pytest.mark.parametrize(
    ("terms", "dim", "exact"),
    [
        (lambda x: x - np.exp(x), 30, stats.loggamma(1)),
        (lambda x: -np.log1p(x**2), 6, stats.cauchy),
    ],
)
def test_skew_and_independent_heavy_tails(terms, dim, exact):
    result = run(lambda x: terms(x).sum(axis=1), np.ones(dim))
    assert_follows(result.posterior["x"].values[..., :6], exact)
    assert_fast(result, 30_000)
    assert "for skew and tails" in str(report(result))
    assert len(plot_warp(result).axes) == 2


@pytest.mark.parametrize(("low", "high"), [(-3, np.inf), (-np.inf, 1.5), (-6, 3)])
def test_walls_across_a_funnel_hide_no_mass(low, high):
    def logp(x):
        return np.where((low < x[:, 0]) & (x[:, 0] < high), funnel(x), -np.inf)

    v, exact = run(logp, np.full(5, 0.5)).posterior["x"].values[..., 0], (low / 3, high / 3, 0, 3)
    assert_follows(v, stats.truncnorm(*exact))
    assert stats.kstest(v.ravel(), stats.truncnorm(*exact).cdf).statistic < 0.04


def test_an_angle_and_flat_space_beside_a_funnel():
    with pm.Model():
        pm.VonMises("angle", 3.1, 1.0)
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 1)), shape=3)
        result = pm.sample(step=pymc_smtm.MTM(N=2), cores=1, chains=2, **QUIET)
    assert all(step_of(result).warped)
    assert_follows(result.posterior["v"], stats.norm())
    assert_follows(
        (result.posterior["angle"] - 3.1 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(1)
    )


def test_where_values_give_no_fit_the_draws_do(monkeypatch):
    monkeypatch.setattr(warping, "USABLE", 0.0)
    result = run(lambda x: (1.5 * x - np.exp(x)).sum(axis=1), np.ones(15))
    assert all(step_of(result).warped)
    assert_follows(result.posterior["x"].values[..., :4], stats.loggamma(1.5))


def test_a_warp_that_does_not_pay_is_dropped(monkeypatch):
    monkeypatch.setattr(elliptical, "MAX_EVIDENCE", 0.0)
    result = run(lambda x: (2 * x - np.exp(x)).sum(axis=1), np.ones(15))
    assert not any(step_of(result).warped)
    assert_follows(result.posterior["x"].values[..., :4], stats.loggamma(2))


@pytest.mark.parametrize(
    "logp", [lambda x: -(x**2).sum(axis=1) / 2, lambda x: -11.5 * np.log1p((x**2).sum(axis=1) / 3)]
)
def test_no_warp_is_tried_where_a_sphere_fits(logp):
    auto, dense = (run(logp, np.ones(20), adapt=adapt, draws=50) for adapt in ("auto", "dense"))
    assert not any(step_of(auto).warped)
    assert tuning_evals(auto) < 25_000
    assert "Warp" not in str(report(auto))
    for result in (auto, dense):
        with pytest.raises(ValueError, match="no warp to plot"):
            plot_warp(result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "freedom"), [(10, 1), (20, 2)])
def test_a_heavy_tail_that_is_climbed_from_aside_needs_no_warp(dim, freedom, seed):
    centre, scale = np.linspace(-2, 2, dim), np.geomspace(0.5, 5, dim)

    def logp(x):
        return -(dim + freedom) / 2 * np.log1p((((x - centre) / scale) ** 2).sum(axis=1) / freedom)

    assert tuning_evals(run(logp, np.zeros(dim), draws=50, random_seed=seed)) < 25_000


def hidden_neck(x):
    """One part in eight lies down a neck that is too thin for a sphere to enter."""
    v, spread = x[:, :1], -4 * np.logaddexp(0, -4 * (x[:, :1] + 1.2)) / 2
    return -(v[:, 0] ** 2) / 2 - ((x[:, 1:] / np.exp(spread)) ** 2 / 2 + spread).sum(axis=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("start", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
def test_a_hidden_neck_is_sampled_though_a_sphere_would_mix_well(start, seed):
    """From zero, Newton's method slides down the middle of the neck."""
    v = run(hidden_neck, np.full(9, start), random_seed=seed).posterior["x"].values[..., 0]
    assert_follows(v, stats.norm())
    assert (v < -1.9).mean() == pytest.approx(0.029, abs=0.015)


def test_a_neck_that_the_draws_lack_is_named(tmp_path):
    names = ["v", *"abcdefgh"]
    options = {"names": names, "adapt": "diag", "thin": 5, "tune": 30, "checkpoint": tmp_path / "a"}
    with pytest.warns(SMTMWarning, match="neck along v,"):
        result = run(hidden_neck, np.full(9, 0.3), **options)
    assert (result.posterior["v"] < -1.9).mean() < 0.4 * stats.norm.cdf(-1.9)
    for stored in (result, pymc_smtm.load_checkpoint(tmp_path / "a")):
        [finding] = [found for found in report(stored).findings if found.topic == "funnel"]
        assert finding.serious
        assert "neck along v," in finding.message


@doubtful
def test_the_report_names_a_neck_that_steps_lack():
    with pm.Model():
        spread = -2 * pm.math.log1pexp(-4 * (pm.Normal("v") + 1.2))
        pm.Normal("x", 0, pm.math.exp(spread), shape=8)
        result = pm.sample(step=pymc_smtm.SMTM(adapt="diag", thin=2), tune=60, cores=1, **QUIET)
    assert "neck along v," in str(report(result))


def test_steps_warn_once_of_a_neck_that_they_lack(monkeypatch):
    monkeypatch.setattr(necks, "LACKING", 5.0)  # So that sound draws are too few.
    monkeypatch.setattr(necks, "ERRORS", -100.0)
    with schools_model(), pytest.warns(SMTMWarning, match="neck along tau,") as caught:
        pm.sample(step=pymc_smtm.SMTM(), cores=1, chains=2, **QUIET)
    assert [warning.category for warning in caught].count(SMTMWarning) == 1


def test_draws_do_not_depend_on_batches_or_workers():
    options = QUIET | {"draws": 20, "discard_tuned_samples": False, "names": NAMES}
    whole = pymc_smtm.sample_logp(schools, np.zeros(10), vectorized=True, **options)
    with ThreadPoolExecutor(2) as pool:
        apart = pymc_smtm.sample_logp(
            lambda x: schools(x[None])[0], np.zeros(10), executor=pool, **options
        )
    assert all(step_of(whole).warped)
    assert_same_run(whole, apart)


@doubtful
def test_a_run_resumes_to_the_same_draws_from_any_stage_of_its_warp(tmp_path):
    options, path = {"draws": 100, "names": NAMES}, tmp_path / "run.smtm"
    whole = run(schools, np.zeros(10), **options)
    spent = tuning_evals(whole)
    for budget in [*range(spent - 6000, spent, 700), spent + 300, evals(whole) + 100]:
        resumed = run(schools, np.zeros(10), checkpoint=path, max_evals=budget, **options)
    assert_same_run(resumed, whole)
    assert step_of(pymc_smtm.load_checkpoint(path)).learned == step_of(whole).learned != ()


def test_the_fitted_sphere_of_a_warped_run_is_affine_and_starts_another(compiled):
    options = QUIET | {"cores": 1}
    sphere = pymc_smtm.fitted_sphere(pymc_smtm.sample(compiled, draws=10, **options))
    assert list(sphere) == ["loc", "scale", "tail", "step_size"]
    assert 1 < sphere["loc"][compiled.labels.index("mu")] < 8
    again = pymc_smtm.sample(compiled, **sphere, **options)
    assert_follows(np.log(again.posterior["tau"].values), schools_log_tau())


def autoregression(rho):
    def logp(x):
        return -(x[:, 0] ** 2 + ((x[:, 1:] - rho * x[:, :-1]) ** 2).sum(axis=1) / (1 - rho**2)) / 2

    return logp


@pytest.mark.parametrize(
    ("dim", "rho"),
    [(400, 0.9), (401, 0.9), (1000, 0.995), pytest.param(8000, 0.9, marks=pytest.mark.slow)],
)
def test_a_long_chain_of_values_costs_in_proportion_to_its_length(dim, rho, tmp_path):
    options = {"draws": 200, "checkpoint": tmp_path / "run.smtm"}
    result = run(autoregression(rho), np.ones(dim), **options)
    x = result.posterior["x"].values
    assert_follows(x[..., :: dim // 3], stats.norm())
    assert_follows(x[..., 8] - rho * x[..., 7], stats.norm(0, (1 - rho**2) ** 0.5))
    assert tuning_evals(result) < 40 * dim
    assert sum(array.size for array in result.smtm_sphere.data_vars.values()) < 20 * dim
    if dim == 401:
        scale = pymc_smtm.fitted_sphere(pymc_smtm.load_checkpoint(options["checkpoint"]))["scale"]
        np.testing.assert_allclose((scale @ scale.T / dim)[5, 5:8], [1, rho, rho**2], rtol=0.1)


@doubtful
@pytest.mark.slow
def test_simulation_based_calibration_on_a_centred_hierarchy():
    """The truth is uniform among the draws, over data from the prior (Talts et al. 2018)."""
    rng, errors, ranks, warped = np.random.default_rng(2018), np.array([2.0, 3, 4, 6, 8]), [], 0
    for _ in range(300):
        mu, tau = rng.normal(0, 5), abs(rng.normal(0, 5))
        theta = rng.normal(mu, tau, len(errors))
        truth, y = np.array([[mu, np.log(tau), *theta]]), rng.normal(theta, errors)
        result = run(schools, np.zeros(7), args=(y, errors), draws=100, random_seed=rng)
        x = np.vstack([truth, result.posterior["x"].values[:, ::4].reshape(-1, 7)])
        values = np.column_stack([x, schools(x, y, errors), (x[:, 2] - x[:, 0]) / np.exp(x[:, 1])])
        ranks.append(((values[1:] < values[0]).sum(axis=0) + rng.random()) / len(x))
        warped += step_of(result).warped[0]
    assert warped > 200
    for uniform in np.transpose(ranks):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3 / 10
    # A missed neck would put the truth below all draws of log tau too often.
    assert stats.binomtest(int((np.array(ranks)[:, 1] < 0.03).sum()), 300, 0.03).pvalue > 1e-3 / 10


@pytest.mark.parametrize("seed", range(3))
def test_the_last_bits_of_a_density_change_no_draw(seed):
    # A compiler may add the terms in any order. Prior draws lie far below the peak here.
    t = np.linspace(0, 2, 40)
    y = 3 * np.exp(-t) + 0.5 * np.sin(40 * t)

    def draws(order):
        def loglike(x):
            terms = -(((y - x[:, :1] * np.exp(-x[:, 1:2] * t)) / x[:, 2:3]) ** 2) / 2 - np.log(
                x[:, 2:3]
            )
            terms = np.hstack([terms, stats.norm.logpdf(x[:, 3:], 0, x[:, 1:2] ** 4)])
            return terms[:, ::order].cumsum(axis=1)[:, -1]

        prior = [(0, 1e4), stats.lognorm(1), stats.lognorm(3), *[stats.norm(0, 10)] * 3]
        options = QUIET | {"vectorized": True, "draws": 20, "random_seed": seed}
        return pymc_smtm.sample_likelihood(loglike, prior, **options).posterior["x"].values

    assert np.array_equal(draws(1), draws(-1))
