"""Whole runs on models with discrete variables, against exact answers."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from step_helpers import BlackBox, assert_moments, quick_compilation, sample, short_runs, walk

import pymc_smtm
from pymc_smtm import SMTM, SMTMWarning, compile_model, load_checkpoint, log_evidence
from pymc_smtm.diagnostics import report

__all__ = ["quick_compilation"]


def run(model, **options):
    return pymc_smtm.sample(model, **{"random_seed": 1, "progressbar": False} | options)


def assert_chances(labels, chances):
    """Compare with the truth, to four standard errors of 1,000 independent draws."""
    errors = np.sqrt((chances * (1 - chances) + 0.002) / 1000)
    np.testing.assert_array_less(
        np.abs(labels.mean(("chain", "draw")).values - chances), 4 * errors
    )


def assert_weighted(draws, values, masses):
    mean = masses @ values
    assert_moments(draws, mean, np.sqrt(masses @ values**2 - mean**2))


def evals(result):
    return sum(int(result[g]["n_evals"].sum()) for g in ("sample_stats", "warmup_sample_stats"))


COUNTS = np.random.default_rng(1).poisson(np.repeat([4.0, 2.0], [25, 35])).astype(float)
COUNTS[[3, 50]] = np.nan


def change_point():
    with pm.Model(coords={"phase": ["early", "late"]}) as model:
        change = pm.DiscreteUniform("change", 1, len(COUNTS) - 1)
        pm.Deterministic("year", 1900 + pt.arange(len(COUNTS))[change])
        rate = pm.Exponential("rate", 0.5, dims="phase")
        mean = pt.where(np.arange(len(COUNTS)) < change, rate[0], rate[1])
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", mean, observed=COUNTS)
    return model


def exact_change_point():
    """Return the change points, their masses, the early rate's mean at each, and log Z."""
    changes, seen = np.arange(1, len(COUNTS)), ~np.isnan(COUNTS)
    phases = np.stack([early := np.arange(len(COUNTS)) < changes[:, None], ~early]) * seen
    shapes, rates = 1 + phases @ np.nan_to_num(COUNTS), 0.5 + phases.sum(axis=2)
    logs = (np.log(0.5) + special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0)
    logs -= special.gammaln(COUNTS[seen] + 1).sum() + np.log(len(changes))
    return changes, special.softmax(logs), shapes[0] / rates[0], special.logsumexp(logs)


def test_a_change_point_with_missing_counts_and_its_evidence():
    result = run(compiled := compile_model(change_point()))
    posterior, (changes, masses, early, log_z) = result.posterior, exact_change_point()
    assert not report(result).findings
    assert posterior["change"].dtype == posterior["y_unobserved"].dtype == np.int64
    assert posterior["rate"].dims[-1] == "phase"
    np.testing.assert_array_equal(posterior["year"], 1900 + posterior["change"])
    assert_weighted(posterior["change"], changes, masses)
    assert float(posterior["y"][..., 3].mean()) == pytest.approx(masses @ early, abs=0.25)
    for found in log_evidence(result), log_evidence(result, compiled, random_seed=1):
        assert abs(found.value - log_z) < 4 * found.error < 0.2


POINTS = np.random.default_rng(2).normal(np.repeat([0.0, 2.5], [30, 20]))
POINTS[-1] = 9.0  # Its label never changes.


def mixture(shift=lambda mu: mu):
    with pm.Model(coords={"point": range(len(POINTS))}) as model:
        z = pm.Bernoulli("z", 0.4, dims="point")
        pm.Deterministic("upper", z.sum())
        pm.Normal("y", z * shift(pm.Normal("mu", 2, 1, shape=1)), 1, observed=POINTS)
    return model


def exact_mixture():
    """Return a grid of mu, its masses, each label's chance, and log Z."""
    grid, step = np.linspace(0, 6, 601, retstep=True)
    parts = np.array(
        [
            0.6 * stats.norm.pdf(POINTS + 0 * grid[:, None]),
            0.4 * stats.norm.pdf(POINTS, grid[:, None]),
        ]
    )
    logs = np.log(parts.sum(axis=0)).sum(axis=1) + stats.norm.logpdf(grid, 2, 1)
    masses = special.softmax(logs)
    return grid, masses, masses @ (parts[1] / parts.sum(axis=0)), special.logsumexp(logs, b=step)


@pytest.fixture(scope="module")
def summed():
    return compile_model(mixture())


def test_labels_are_summed_out_and_drawn_again(summed):
    result, (grid, masses, chances, log_z) = run(summed, ess=2500), exact_mixture()
    posterior = result.posterior
    assert summed.labels == ["mu[0]"]
    assert report(result).ok and (posterior["z"][..., -1] == 1).all()
    assert (posterior["z"].dims[-1], posterior["z"].dtype) == ("point", np.int64)
    np.testing.assert_array_equal(posterior["upper"], posterior["z"].sum("point"))
    assert_weighted(posterior["mu"], grid, masses)
    assert_chances(posterior["z"], chances)
    for found in log_evidence(result), log_evidence(result, summed, random_seed=1):
        assert abs(found.value - log_z) < 4 * found.error < 0.1


@pytest.mark.parametrize("names", [None, ["z"]])
def test_a_step_takes_the_labels_with_or_without_the_rest(names):
    with mixture() as model:
        step = SMTM(names and [model["z"]])
        steps = [step, pm.Slice([model["mu"]])] if names else step
    assert [value.name for value in step.vars] == (names or ["z", "mu"])
    posterior, (grid, masses, chances, _) = sample(steps, model, 1000).posterior, exact_mixture()
    assert_weighted(posterior["mu"], grid, masses)
    assert_chances(posterior["z"], chances)


def test_a_black_box_before_the_labels_is_called_once_for_an_evaluation():
    box = BlackBox(lambda mu: mu[0])
    options = {"search": 0, "compute_convergence_checks": False, "discard_tuned_samples": False}
    result = run(mixture(box), draws=100, **options)
    chances = exact_mixture()[2]
    np.testing.assert_allclose(result.posterior["z"].mean(("chain", "draw")), chances, atol=0.15)
    assert len(box.calls) == evals(result)


def test_labels_are_refused_after_a_random_black_box():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"random, and drawing the labels 'z'"):
        run(mixture(BlackBox(lambda mu: mu[0] + 0.1 * rng.normal())))


_rng = np.random.default_rng(3)
X = _rng.normal(size=(60, 6))
X[:, 1] = -X[:, 0] + 0.1 * X[:, 1]  # Either can stand in for the other.
Y = X @ [1.0, 0, 0.3, 0, 0, 0.15] + _rng.normal(size=60)


@pytest.fixture(scope="module")
def selection():
    with pm.Model() as model:
        effect = pm.Bernoulli("z", 0.3, shape=6) * pm.Normal("beta", 0, 2, shape=6)
        pm.Normal("y", pm.Normal("level") + X @ effect, 1, observed=Y)
    return model, compile_model(model)


def exact_inclusion():
    every = np.array(list(itertools.product([0, 1], repeat=6)))
    covariances = [1 + 4 * (X * z) @ X.T + np.eye(len(Y)) for z in every]
    logs = [stats.multivariate_normal.logpdf(Y, cov=covariance) for covariance in covariances]
    return special.softmax(logs + stats.bernoulli.logpmf(every, 0.3).sum(axis=1)) @ every


def test_indicators_that_share_a_likelihood_are_swept_with_their_coefficients(selection):
    result = run(selection[1])
    assert selection[1].labels == ["level"]
    assert_chances(result.posterior["z"], exact_inclusion())
    assert report(result).ok and report(result).steps[0].thin < 100
    with pytest.raises(ValueError, match="cannot sum over the discrete 'z'"):
        log_evidence(result, selection[1])


def test_a_spike_and_slab_is_swept_too():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pt.switch(pm.Bernoulli("z", 0.3, shape=6), 2, 0.001))
        pm.Normal("y", pm.Normal("level") + X @ beta, 1, observed=Y)
    result = run(model)
    assert_chances(result.posterior["z"], exact_inclusion())
    assert report(result).ok and report(result).steps[0].thin < 100


def test_a_step_sweeps_them_too_in_any_process(selection):
    step = SMTM(model=selection[0])
    here, apart = (sample(step, selection[0], 1000, tune=500, cores=n).posterior for n in (1, 2))
    assert_chances(here["z"], exact_inclusion())
    np.testing.assert_array_equal(here["beta"], apart["beta"])


SIGNAL = np.random.default_rng(4).normal(np.repeat([0.0, 1.5, 0.0, 1.5], 10))
STAYING = np.array([[0.9, 0.1], [0.2, 0.8]])


def hidden_states(gap=1.5):
    with pm.Model() as model:
        s = pm.Bernoulli("s", 0.5, shape=len(SIGNAL))
        pm.Potential("moves", pt.constant(np.log(STAYING))[s[:-1], s[1:]].sum())
        pm.Normal("y", s * gap, 1, observed=SIGNAL)
    return model


def smoothed():
    likely = stats.norm.pdf(SIGNAL[:, None], [0, 1.5])
    forward, backward = likely.copy(), np.ones_like(likely)
    for t in range(1, len(SIGNAL)):
        forward[t] *= forward[t - 1] @ STAYING
        backward[-1 - t] = STAYING @ (likely[-t] * backward[-t])
    return (forward * backward)[:, 1] / (forward * backward).sum(axis=1)


@pytest.fixture(scope="module")
def markov():
    return compile_model(hidden_states())


def test_hidden_states_are_swept_many_at_once_with_nothing_on_the_sphere(markov):
    result = run(markov)
    assert list(result.posterior.data_vars) == ["s"]
    assert_chances(result.posterior["s"], smoothed())
    assert (result.sample_stats["n_evals"] / result.sample_stats["n_transitions"]).mean() < 7


@pytest.mark.parametrize("name", ["summed", "selection", "markov"])
def test_no_draw_depends_on_workers_or_on_a_checkpoint(name, request, tmp_path):
    compiled = request.getfixturevalue(name)
    compiled, path = compiled[1] if name == "selection" else compiled, tmp_path / "run.smtm"
    options = {"chains": 2, "thin": 2, "compute_convergence_checks": False, "draws": 60}
    whole = run(compiled, discard_tuned_samples=False, **options)
    for budget in (evals(whole) // 3, evals(whole) - 20):
        with pytest.warns(SMTMWarning, match="max_evals"):
            part = run(compiled, checkpoint=path, max_evals=budget, **options)
    assert 0 < load_checkpoint(path).posterior.sizes["draw"] == part.posterior.sizes["draw"] < 60
    with ThreadPoolExecutor(2) as pool:
        others = run(compiled, checkpoint=path, **options), run(compiled, executor=pool, **options)
    for other, variable in itertools.product(others, whole.posterior.data_vars):
        np.testing.assert_array_equal(other.posterior[variable], whole.posterior[variable])


def test_a_black_box_may_read_labels_and_never_sees_an_integer_out_of_range():
    box = BlackBox(lambda v: -((v[:3].sum() - 2) ** 2) + 0.5 * v[3] * v[0])
    with pm.Model() as model:
        z, k = pm.Bernoulli("z", 0.3, shape=3), pm.Binomial("k", 3, 0.4)
        pm.Potential("fit", box(pt.concatenate([z, k[None]]).astype("float64")))
    result = run(model, draws=500, discard_tuned_samples=False)
    calls = np.array(box.calls)
    every = np.array(list(itertools.product([0, 1], [0, 1], [0, 1], range(4))))
    assert set(map(tuple, calls)) == set(map(tuple, every)) and len(calls) <= evals(result)
    priors = stats.binom.logpmf(every, [1, 1, 1, 3], [0.3, 0.3, 0.3, 0.4]).sum(axis=1)
    masses = special.softmax(priors + list(map(box.function, every)))
    assert_chances(result.posterior["z"], masses @ every[:, :3])
    assert_weighted(result.posterior["k"], every[:, 3], masses)


def test_many_counts_with_a_mode_at_zero_or_with_a_fixed_sum():
    seen = np.random.default_rng(5).poisson(300, 20)
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 1000, shape=20), 0.3, observed=seen)
        pm.ZeroInflatedPoisson("inflated", 0.5, 100, shape=20)
        pm.Multinomial("parts", 20, chances := np.array([0.5, 0.3, 0.2]))
        pm.Multinomial("hot", 1, rising := np.arange(1, 8) / 28, shape=(30, 7))
    posterior = run(model).posterior
    assert_moments(posterior["n"], seen + 700.0, np.sqrt(700))
    assert_moments(posterior["parts"], 20 * chances, np.sqrt(20 * chances * (1 - chances)))
    assert_chances(posterior["inflated"] == 0, 0.5)
    assert_chances(posterior["hot"], np.tile(rising, (30, 1)))


def test_what_cannot_start_or_move_is_refused_by_name():
    with pm.Model():
        pm.Multinomial("parts", pm.Poisson("n", 20), [0.5, 0.5])
        with pytest.raises(ValueError, match="multinomial 'parts' is unknown, and so is its n"):
            SMTM()
    with pm.Model():
        pm.Bernoulli("seen", 0.5 * pm.Bernoulli("z", 0.3, shape=3), observed=[1, 0, 1])
        pm.Uniform("far", -1, pm.HalfNormal("top"), observed=5.0)
        with pytest.raises(ValueError, match=r"There, 'far' gives -inf\."):
            run(None)


@short_runs
def test_new_data_that_couples_labels_is_noticed():
    with pm.Model() as model:
        z, source = pm.Bernoulli("z", 0.5, shape=8), pm.Data("source", np.arange(8))
        pm.Normal("y", z + z[source], 0.1, observed=pm.Data("sums", np.full(8, 2.0)))
        compiled, step = compile_model(), SMTM()
        pm.set_data({"sums": np.zeros(8)})
        assert not run(compiled, draws=50).posterior["z"].any()
        assert not walk(step, model.initial_point(), 1)[0][0]["z"].any()
        pm.set_data({"source": np.roll(np.arange(8), 1), "sums": np.ones(8)})
        z = run(compiled).posterior["z"].values
        with pytest.raises(ValueError, match="Build the step again"):
            walk(step, model.initial_point(), 1)
    assert (z + np.roll(z, 1, axis=-1) == 1).all()
    assert z[..., 0].mean() == pytest.approx(0.5, abs=0.05)
