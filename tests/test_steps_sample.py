"""The step methods inside ``pm.sample``, on one compiled model."""

import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.arraystep import ArrayStepShared
from scipy import stats
from step_helpers import FIXED, assert_moments, quick_compilation, sample, short_runs, walk

from pymc_smtm import MTM, RWM, SMTM, SRWM, SMTMWarning

__all__ = ["quick_compilation"]

Y = np.array([[1.0, -2.0], [2.0, -1.0], [3.0, -3.0]])
COMMON = {
    "lp", "acceptance_rate", "step_size", "n_transitions", "n_evals", "n_nonfinite",
    "smtm_acceptance_rate", "smtm_step_size",
}  # fmt: skip


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        y = pm.Data("y", Y)
        mu = pm.Normal("mu", shape=2)
        pm.Gamma("rate", 8, 2)
        pm.Normal("seen", mu, observed=y, shape=y.shape)
    return model


@pytest.fixture(scope="module")
def step(model):
    return SMTM(model=model)


@pytest.fixture(scope="module")
def fixed(model):
    return SMTM(model=model, **FIXED)


@pytest.fixture(scope="module")
def result(model, step):
    return sample(step, model, tune=300)


def assert_posterior(idata, y=Y):
    assert_moments(idata.posterior["mu"], y.sum(axis=0) / (len(y) + 1), (len(y) + 1) ** -0.5)
    assert_moments(idata.posterior["rate"], 4.0, 2**0.5)


def assert_same_run(found, expected, recompiled=False):
    for name in ("mu", "rate"):
        np.testing.assert_array_equal(found.posterior[name], expected.posterior[name])
    for name in COMMON:
        # PyTensor lets its compiler reorder sums, so another compilation rounds lp differently.
        rtol = 1e-13 if recompiled and name == "lp" else 0
        np.testing.assert_allclose(found.sample_stats[name], expected.sample_stats[name], rtol)


def assert_same_walk(found, expected):
    np.testing.assert_equal(found[0], expected[0])
    np.testing.assert_equal(found[1], expected[1])


@pytest.mark.parametrize("kind", [SMTM, SRWM, MTM, RWM])
def test_each_sampler_finds_the_posterior_and_reports_its_statistics(kind, model):
    step = kind(model=model)
    idata = sample(step, model, 1000, tune=500, discard_tuned_samples=False)
    assert isinstance(step, ArrayStepShared)
    assert step.labels == ["mu[0]", "mu[1]", "rate_log__"]
    assert_posterior(idata)
    recorded, mu, rate = idata.sample_stats, idata.posterior["mu"], idata.posterior["rate"]
    assert set(recorded.data_vars) >= COMMON
    assert ("latitude" in recorded) == (kind in (SMTM, SRWM))
    lp = stats.norm.logpdf(mu).sum(axis=-1) + stats.gamma(8, scale=0.5).logpdf(rate) + np.log(rate)
    lp += stats.norm.logpdf(mu.values[:, :, None] - Y).sum(axis=(2, 3))
    np.testing.assert_allclose(recorded["lp"], lp)
    moved = (np.diff(mu, axis=1) != 0).any(axis=2)
    np.testing.assert_array_equal(recorded["acceptance_rate"][:, 1:] > 0, moved)
    tries = 5 if kind in (SMTM, MTM) else 1
    each = (recorded["n_evals"] / recorded["n_transitions"])[:, 1:]
    assert tries <= each.min() <= each.max() <= 2 * tries - 1
    for name in ("step_size", "n_transitions"):  # Frozen, in each chain.
        assert not np.ptp(recorded[name].values, axis=1).any()
    assert np.ptp(idata.warmup_sample_stats["step_size"].values, axis=1).all()


@pytest.mark.parametrize(("cores", "context"), [(1, None), (2, "fork"), (2, "spawn")])
def test_a_used_step_gives_the_same_draws_in_any_process(cores, context, model, step, result):
    again = sample(step, model, tune=300, cores=cores, mp_ctx=context)
    assert_same_run(again, result, recompiled=context == "spawn")


def test_seeds_and_chains_differ(model, step, result):
    other = sample(step, model, tune=300, random_seed=2).posterior["rate"].values
    first, second = result.posterior["rate"].values
    assert not np.isin(first, second).any()
    assert not np.isin(first, other).any()


def test_a_step_follows_set_data_between_runs(model, step, result):
    y = np.full((8, 2), 9.0)
    pm.set_data({"y": y}, model=model)
    try:
        assert_posterior(sample(step, model, 1000, tune=300), y)
    finally:
        pm.set_data({"y": Y}, model=model)
    assert_same_run(sample(step, model, tune=300), result)


def test_no_tuning_keeps_the_given_transition(model, fixed):
    idata = sample(fixed, model, 3000, tune=0, initvals={"mu": [1.5, -1.5]})
    assert_posterior(idata)
    assert (idata.sample_stats["step_size"] == FIXED["step_size"]).all()
    assert (idata.sample_stats["n_transitions"] == FIXED["thin"]).all()


def test_no_tuning_of_an_unfitted_sphere_warns_once_in_each_run(model, step):
    for _ in range(2):
        with pytest.warns(SMTMWarning, match="Raise tune") as caught:
            sample(step, model, 5, tune=0, chains=3)
        assert sum(w.category is SMTMWarning for w in caught) == 1


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_chains_in_processes_warn_once_in_each_run(context, model, step, caplog):
    for runs in (1, 2):
        sample(step, model, 5, tune=0, chains=2 + (context == "fork"), cores=2, mp_ctx=context)
        assert caplog.text.count("Raise tune") == runs


def test_each_chain_starts_from_its_initvals(model):
    timid = RWM(model=model, adapt="none", step_size=1e-6, thin=1)
    starts = [{"mu": [7.0, 8.0], "rate": 2.0}, {"mu": [-3.0, 4.0], "rate": 9.0}]
    first = sample(timid, model, 2, tune=0, initvals=starts).posterior.isel(draw=0)
    for name in ("mu", "rate"):
        np.testing.assert_allclose(first[name], [start[name] for start in starts], rtol=1e-4)


@short_runs
@pytest.mark.parametrize("cores", [1, 2])
def test_the_progress_bar_shows_the_sampler_s_columns(cores, model, step, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    # PyMC 5 holds on to the stream that it saw on import.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr, raising=False)
    sample(step, model, 5, tune=5, progressbar=True, cores=cores, mp_ctx="fork")
    shown = "".join(capsys.readouterr())
    for heading in ("Accepted", "Step size", "Evals"):
        assert heading in shown


@pytest.mark.parametrize("tuning_draws", [0, 3, 300])
def test_a_snapshot_or_a_pickle_goes_on_as_the_step_does(tuning_draws, model, step):
    step.set_rng(np.random.default_rng(0))
    point = [model.initial_point(), *walk(step, model.initial_point(), tuning_draws)[0]][-1]
    if tuning_draws == 300:
        step.stop_tuning()
        point = step.step(point)[0]
    state, pickled = step.sampling_state, cloudpickle.dumps(step)
    expected = walk(step, point, 10)
    for _ in range(2):
        step.sampling_state = state
        assert_same_walk(walk(step, point, 10), expected)
    assert_same_walk(walk(cloudpickle.loads(pickled), point, 10), expected)


def test_step_takes_any_point_in_any_order_and_leaves_it_alone(fixed):
    point = {"rate_log__": np.array(0.5), "mu": np.array([4.0, -1.0])}
    backward = dict(reversed(point.items()))
    fixed.set_rng(np.random.default_rng(0))
    expected = walk(fixed, point, 5)
    assert list(expected[0][0]) == list(point)
    np.testing.assert_equal(point, {"rate_log__": 0.5, "mu": [4, -1]})

    fixed.set_rng(np.random.default_rng(1))
    walk(fixed, {"mu": np.zeros(2), "rate_log__": np.array(3.0)}, 5)
    fixed.rng = np.random.default_rng(0)
    found = walk(fixed, backward, 5)
    assert list(found[0][0]) == list(backward)
    assert_same_walk(found, expected)


def test_astep_agrees_with_step(model, fixed):
    point = model.initial_point()
    fixed.set_rng(np.random.default_rng(0))
    expected = fixed.step(point)
    fixed.set_rng(np.random.default_rng(0))
    np.testing.assert_equal(ArrayStepShared.step(fixed, point), expected)


def test_geweke_s_joint_test(model, fixed):
    """Alternate a draw with new data: the parameters must keep their prior."""
    rng, ends, starts = np.random.default_rng(0), [], []
    fixed.set_rng(rng)
    try:
        for _ in range(600):
            point = {"mu": rng.normal(size=2), "rate_log__": np.log(rng.gamma(8, 0.5))}
            starts.append(point["mu"][0])
            for _ in range(8):
                model["y"].set_value(y := rng.normal(point["mu"], size=(3, 2)))
                point = fixed.step(point)[0]
            residual = (y - point["mu"]).ravel()
            ends.append([*point["mu"], np.exp(point["rate_log__"]), residual @ residual])
    finally:
        model["y"].set_value(Y)
    truths = stats.norm(), stats.norm(), stats.gamma(8, scale=0.5), stats.chi2(6)
    for values, truth in zip(np.transpose(ends), truths, strict=True):
        assert stats.kstest(values, truth.cdf).pvalue > 1e-4
    assert (np.array(ends)[:, 0] != starts).all()


def test_an_executor_gives_the_same_draws_and_is_refused_in_chain_processes(model, result):
    with ThreadPoolExecutor(2) as executor:
        step = SMTM(model=model, executor=executor)
        idata = sample(step, model, tune=300)
        with pytest.raises(Exception, match=r"cores=1"):
            sample(step, model, cores=2, mp_ctx="fork")
    np.testing.assert_array_equal(idata.posterior["mu"], result.posterior["mu"])


def test_zarr_trace(model, step, result):
    zarr = pytest.importorskip("zarr", minversion="3")
    if pm.__version__.startswith("5."):
        pytest.skip("PyMC 5 needs zarr 2.")
    from pymc.backends.zarr import ZarrTrace

    trace = ZarrTrace(zarr.storage.MemoryStore(), draws_per_chunk=350)
    idata = sample(step, model, tune=300, trace=trace)
    np.testing.assert_array_equal(idata.posterior["mu"], result.posterior["mu"])
    np.testing.assert_array_equal(idata.sample_stats["sampler_0__lp"], result.sample_stats["lp"])
