"""Whole runs on hierarchies whose locals are swept, against exact answers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from step_helpers import assert_moments, short_runs

import pymc_smtm
from pymc_smtm import SMTM, SMTMWarning, compile_model, load_checkpoint, log_evidence
from pymc_smtm.chains import group, record
from pymc_smtm.chains.run import Run
from pymc_smtm.diagnostics import report
from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.kernel.hierarchy.carry import first_expansion
from pymc_smtm.model import plates
from pymc_smtm.model.unknowns import Unknowns

GROUPS = 500
#: Two readings of each group. The groups hardly differ, so their spread has a deep neck.
READINGS = np.random.default_rng(0).normal(1.0, 1.0, (GROUPS, 2))
READINGS += np.random.default_rng(1).normal(0.0, 0.15, (GROUPS, 1))


def run(model, **options):
    return pymc_smtm.sample(model, **{"random_seed": 1, "progressbar": False} | options)


def sampled(model, **options):
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(model=model, compute_convergence_checks=False, **options)


def dim_of(result):
    return int(result["sample_stats"]["smtm_dim"].max())


def evals(result):
    return sum(int(result[g]["n_evals"].sum()) for g in ("sample_stats", "warmup_sample_stats"))


def plate(centred=True, readings=READINGS):
    with pm.Model() as model:
        mu, tau, count = pm.Normal("mu", 0, 3), pm.HalfNormal("tau"), len(readings)
        pm.Deterministic("log_tau", pt.log(tau))
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=count)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=count))
        index = pm.Data("group", np.repeat(np.arange(count), 2))
        pm.Normal("y", theta[index], 1, observed=readings.ravel())
    return model


def exact_plate(readings=READINGS):
    """Return the mean and the spread of log tau, mu and theta[0], and log Z, from a grid."""
    log_tau, mu = np.meshgrid(np.linspace(-14, 1.5, 900), np.linspace(0.7, 1.3, 121))
    means, variance, count = readings.mean(axis=1), np.exp(2 * log_tau) + 0.5, len(readings)
    squares = count * (means.var() + (means.mean() - mu) ** 2)
    logs = -(squares / variance + count * np.log(2 * np.pi * variance)) / 2
    logs += stats.norm.logpdf(np.diff(readings), 0, np.sqrt(2)).sum()
    logs += stats.norm.logpdf(mu, 0, 3) + stats.halfnorm.logpdf(np.exp(log_tau)) + log_tau
    masses, weight = special.softmax(logs), 1 - 0.5 / variance
    theta = mu + weight * (means[0] - mu)
    moments = {}
    for name, value, more in ("log_tau", log_tau, 0), ("mu", mu, 0), ("theta", theta, weight / 2):
        mean = (masses * value).sum()
        moments[name] = mean, np.sqrt((masses * (value**2 + more)).sum() - mean**2)
    return moments, special.logsumexp(logs) + np.log(15.5 / 899 * 0.6 / 120)


def assert_plate(result, readings=READINGS):
    for name, (mean, spread) in exact_plate(readings)[0].items():
        draws = result["posterior"][name]
        assert_moments(draws[..., 0] if name == "theta" else draws, mean, spread)


@pytest.fixture(scope="module")
def centred():
    return compile_model(plate())


@pytest.fixture(scope="module")
def result(centred):
    return run(centred, discard_tuned_samples=False)


def test_a_centred_plate_is_sampled_down_its_neck(result):
    assert dim_of(result) == 2
    assert_plate(result)


def test_rounding_makes_no_false_peak_far_down_the_neck(centred):
    found = centred._density.plates
    approximator = Approximator(found.hierarchy, found.native(np.empty(0)), lambda count: None)
    scores = np.random.default_rng(0).normal(size=GROUPS)
    log_taus = np.linspace(-80, -8, 300)
    rows = np.column_stack([np.ones(300), log_taus])
    seen = approximator.marginal(first_expansion(found.hierarchy), rows, scores)
    assert (seen < seen[-1] + 1).all()


def test_the_other_form_is_sampled_too():
    assert_plate(run(plate(centred=False)))


def test_the_log_density_on_record_is_the_models(centred, result):
    model, last = centred._model, result["posterior"].isel(chain=1, draw=-1)
    point = {
        "mu": last["mu"].values,
        "tau_log__": last["log_tau"].values,
        "theta": last["theta"].values,
    }
    assert float(result["sample_stats"]["lp"][1, -1]) == pytest.approx(model.compile_logp()(point))


def test_the_report_tells_of_the_sweeps(result):
    told = report(result, var_names=["mu", "tau"])
    assert told.ok and told.steps[0].swept == (True,) * 4
    assert "only its globals are on the sphere" in str(told)


def test_the_evidence_is_the_exact_one(result):
    found = log_evidence(result)
    assert found.reliable and found.error < 0.05
    assert found.value == pytest.approx(exact_plate()[1], abs=4 * found.error)


def test_the_cost_of_a_draw_does_not_grow_with_the_units(result):
    few = run(plate(readings=READINGS[:40]), discard_tuned_samples=False)
    assert evals(result) < min(2 * evals(few), 50 * 4000)


def test_a_later_run_takes_the_fitted_sphere_and_still_sweeps(centred, result):
    assert dim_of(run(centred, draws=100, **pymc_smtm.fitted_sphere(result))) == 2


@short_runs
def test_a_sphere_that_is_given_keeps_all_the_values(centred):
    assert dim_of(run(centred, adapt="none", scale=1.0, tune=0, draws=5)) == GROUPS + 2


def test_the_draws_depend_on_no_thread_or_executor(centred):
    first = run(centred, draws=50, cores=1, discard_tuned_samples=False)
    with ThreadPoolExecutor(2) as pool:
        for options in {"cores": 2}, {"executor": pool}:
            again = run(centred, draws=50, discard_tuned_samples=False, **options)
            np.testing.assert_array_equal(again["posterior"]["theta"], first["posterior"]["theta"])
            assert evals(again) == evals(first)


def test_a_run_ends_at_the_first_check_that_all_values_pass(centred, monkeypatch):
    found = run(centred, ess=500)
    told = report(found)
    assert told.ess >= 500 and told.rhat <= 1.01 and told.draws < 1000
    monkeypatch.setattr(record, "SAVING", np.inf)
    assert run(centred, ess=500)["posterior"].sizes["draw"] == told.draws


def test_a_checkpoint_resumes_to_the_same_draws(centred, result, tmp_path):
    options = {"checkpoint": tmp_path / "run.smtm", "discard_tuned_samples": False}
    tuning = int(result["warmup_sample_stats"]["n_evals"].sum())
    for budget in 300, tuning // 3, tuning - 500, tuning + 5000:
        with pytest.warns(SMTMWarning, match="max_evals"):
            assert evals(run(centred, max_evals=budget, **options)) <= budget
    resumed = run(centred, **options)
    for whole in resumed, load_checkpoint(options["checkpoint"]):
        np.testing.assert_array_equal(whole["posterior"]["theta"], result["posterior"]["theta"])
    assert evals(resumed) == evals(result)


def test_a_run_can_tune_again_from_a_defended_kernel(centred, monkeypatch):
    monkeypatch.setattr(group, "FITTING_TIME", 0)
    monkeypatch.setattr(Run, "_spoilt", lambda run, draws: not run._chains.restarts)
    found = run(centred, discard_tuned_samples=False)
    assert dim_of(found) == 2
    assert_plate(found)
    assert log_evidence(found).value == pytest.approx(exact_plate()[1], abs=0.1)


def test_a_run_that_was_stored_on_one_sphere_goes_on_there(monkeypatch, tmp_path):
    model, options = plate(readings=READINGS[:40]), {"checkpoint": tmp_path / "run.smtm"}
    with monkeypatch.context() as patch:
        patch.setattr(plates, "LEAST_LOCALS", np.inf)
        first = run(model, draws=200, **options)
    again = run(model, draws=300, **options)
    assert dim_of(again) == 42
    np.testing.assert_array_equal(again["posterior"]["mu"][:, :200], first["posterior"]["mu"])


@pytest.mark.parametrize("cores", [1, 2])
def test_a_step_sweeps_them_too(cores):
    with plate() as model:
        found = sampled(model, step=SMTM(N=5), cores=cores, draws=2000)
    assert dim_of(found) == 2
    assert_plate(found)


def test_a_step_sweeps_them_beside_another():
    with plate() as model:
        steps = [SMTM([model["tau"], model["theta"]]), pm.Slice([model["mu"]])]
        found = sampled(model, step=steps, draws=3000)
    assert dim_of(found) == 1
    assert_moments(found["posterior"]["log_tau"], *exact_plate()[0]["log_tau"])


def test_new_data_may_regroup_the_terms():
    model = plate()
    compiled, step = compile_model(model), SMTM(model=model)
    sampled(model, step=step, chains=1, tune=300, draws=10)
    pm.set_data({"group": np.tile(np.arange(GROUPS), 2)}, model=model)
    regrouped = READINGS.reshape(2, GROUPS).T
    assert_plate(run(compiled), regrouped)
    assert_plate(sampled(model, step=step, draws=2000), regrouped)


def test_a_random_walk_has_its_long_waves():
    count = 600
    y = np.cumsum(np.random.default_rng(2).normal(0, 0.05, count))
    y += np.random.default_rng(3).normal(size=count)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=0.05, init_dist=pm.Normal.dist(), shape=count)
        pm.Normal("y", level + pm.Normal("shift"), 1, observed=y)
    times = np.arange(count)
    prior = 1 + 0.05**2 * np.minimum.outer(times, times)
    gain = np.linalg.solve(prior + 1 + np.eye(count), prior).T
    means, spreads = gain @ y, np.sqrt(np.diag(prior - gain @ prior))
    found = run(model)
    assert found["sample_stats"]["n_transitions"].max() <= 5
    for t in 0, count // 2, count - 1:
        assert_moments(found["posterior"]["level"][..., t], means[t], spreads[t])


def test_a_global_may_be_an_angle():
    with pm.Model() as model:
        phase = pm.VonMises("phase", 3.0, 2.0)
        theta = pm.Normal("theta", 0.3 * pt.sin(phase), 1, shape=40)
        pm.Normal("y", theta, 1, observed=np.full(40, 0.1))
    phases, found = np.linspace(-np.pi, np.pi, 2000, endpoint=False), run(model)
    masses = special.softmax(2 * np.cos(phases - 3) - 10 * (0.3 * np.sin(phases) - 0.1) ** 2)
    mean = masses @ np.sin(phases)
    assert dim_of(found) == 1
    spread = np.sqrt(masses @ np.sin(phases) ** 2 - mean**2)
    assert_moments(np.sin(found["posterior"]["phase"]), mean, spread)


def test_bambis_random_slopes_are_cheap():
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(5)
    subject, day = np.repeat(np.arange(18), 10), np.tile(np.arange(10.0), 18)
    y = rng.normal(250, 25, 18)[subject] + rng.normal(10, 6, 18)[subject] * day
    data = pd.DataFrame({"y": rng.normal(y, 26), "day": day, "subject": subject.astype(str)})
    model = bambi.Model("y ~ day + (day|subject)", data)
    model.build()
    found = run(model.backend.model, discard_tuned_samples=False)
    assert dim_of(found) == 5
    assert evals(found) < 150 * report(found).ess


def test_labels_are_summed_out_within_each_units_terms():
    rng = np.random.default_rng(4)
    caught = rng.binomial(5, special.expit(rng.normal(-0.5, 1, 200))) * (rng.random(200) < 0.6)
    with pm.Model() as model:
        share, logit = pm.Uniform("share"), pm.Normal("logit", pm.Normal("mu"), 1, shape=200)
        z = pm.Bernoulli("z", share, shape=200, initval=np.ones(200, int))
        pm.Binomial("y", 5, z * pt.sigmoid(logit), observed=caught)
    shares, mus = np.meshgrid(np.linspace(0.002, 0.998, 250), np.linspace(-3, 2, 200))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    chances = special.expit(mus[:, :1, None] + nodes)
    masses = [stats.binom.pmf(k, 5, chances) @ weights / weights.sum() for k in range(6)]
    logs = sum(np.log(shares * masses[k] + (1 - shares) * (k == 0)) for k in caught)
    grid, found = special.softmax(logs - mus**2 / 2), run(model)
    assert dim_of(found) == 2
    for name, values in ("share", shares), ("mu", mus):
        mean = (grid * values).sum()
        assert_moments(found["posterior"][name], mean, np.sqrt((grid * values**2).sum() - mean**2))
    there = shares * masses[0] / (shares * masses[0] + 1 - shares)
    drawn = found["posterior"]["z"].values[..., caught == 0]
    assert drawn.mean() == pytest.approx((grid * there).sum(), abs=0.01)


def test_values_that_share_nothing_are_swept_and_many_skewed_ones_have_no_evidence():
    shapes = np.linspace(0.5, 2, 1500)
    with pm.Model() as model:
        pm.Gamma("x", shapes, 1)
    found = run(model)
    for k in 0, 700, 1499:
        moments = special.digamma(shapes[k]), np.sqrt(special.polygamma(1, shapes[k]))
        assert_moments(np.log(found["posterior"]["x"][..., k]), *moments)
    with pytest.warns(SMTMWarning, match="too many values that are not normal"):
        assert not log_evidence(found).reliable


def two_modes(count):
    """A global whose sign the data cannot tell, and its prior odds of e to 1."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("root", 0.25, 1) ** 2, 1, shape=count)
        pm.Normal("y", theta, 1, observed=np.full(count, 4.0))
    return model


def test_a_small_hierarchy_with_two_modes_goes_back_on_one_sphere():
    found = run(two_modes(40))
    assert dim_of(found) == 41
    assert float((found["posterior"]["root"] > 0).mean()) == pytest.approx(
        special.expit(1), abs=0.04
    )


def test_a_large_one_gets_a_warning():
    with pytest.warns(SMTMWarning, match="more than one mode"):
        run(two_modes(GROUPS), draws=100)


def test_so_does_a_local_with_a_mode_that_no_chain_finds():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), 3, shape=GROUPS, initval=np.ones(GROUPS))
        pm.Normal("y", theta[1:], 1, observed=np.zeros(GROUPS - 1))
        pm.Normal("square", theta[0] ** 2, 0.01, observed=4.0)
    with pytest.warns(SMTMWarning, match="more than one mode"):
        run(model, draws=100)


INDEX = np.arange(240)


def slopes():
    a, b = (pm.Normal(name, 0, pm.HalfNormal(f"s_{name}"), shape=40) for name in "ab")
    return a[INDEX % 40] + b[INDEX % 40] * INDEX


def crossed():
    a, b = (pm.Normal(n, 0, pm.HalfNormal(f"s_{n}"), shape=k) for n, k in (("a", 40), ("b", 7)))
    return a[INDEX % 40] + b[INDEX % 7]


def with_regression():
    design = np.cos(np.outer(INDEX, np.arange(12)))
    return pm.Normal("a", shape=40)[INDEX % 40] + design @ pm.Normal("beta", shape=12)


def with_scales():
    return (pm.Normal("a", shape=(40, 3)) * pm.HalfNormal("s", shape=3))[INDEX % 40].sum(axis=1)


#: The mean of 240 observations, and the numbers of globals and of colours.
SHAPES = {
    "slopes": (slopes, (2, 2)),
    "crossed": (crossed, (2, 2)),
    "a dense regression": (with_regression, (12, 1)),
    "a vector of scales": (with_scales, (3, 3)),
    "indicators": (lambda: np.eye(40)[INDEX % 40] @ pm.Normal("a", pm.Flat("m"), shape=40), (1, 1)),
    "few": (lambda: pm.Normal("a", shape=20)[INDEX % 20], None),
    "a running sum": (lambda: pm.Normal("a", shape=240).cumsum(), None),
    "angles": (lambda: pm.VonMises("a", 0, 1, shape=240), None),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_which_values_are_local(shape):
    mean, expected = SHAPES[shape]
    with pm.Model() as model:
        pm.Normal("y", mean(), observed=np.zeros(240))
    found = plates.read(Unknowns(model, model.value_vars, model.initial_point()))
    assert (found and (len(found.hierarchy.globals), len(found.hierarchy.holders))) == expected
