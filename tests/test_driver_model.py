"""`sample` and `compile_model`, against what ``pm.sample`` returns."""

import threading

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from black_boxes import QUIET, SolverError, assert_same_run, evals, groups
from known_answers import assert_follows
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning, compile_model, load_checkpoint, sample
from pymc_smtm.kernel import transition

WHOLE = QUIET | {"draws": 40, "discard_tuned_samples": False}
X = np.linspace(-1, 1, 6)
Y = np.array([-1.2, -0.3, 0.1, 0.2, 1.4, 1.6])


@pytest.fixture(scope="module")
def rich():
    """A model with one of everything that shapes a result, and its compiled form."""
    coords = {"term": ["level", "slope"], "day": pd.date_range("2020-01-01", periods=6)}
    with pm.Model(coords=coords) as model:
        x = pm.Data("x", X, dims="day")
        noise = pm.Data("noise", 0.5)
        beta = pm.Normal("beta", dims="term")
        pm.HalfNormal("spread", shape=(1, 2))
        mu = pm.Deterministic("mu", beta[0] + beta[1] * x, dims="day")
        pm.Deterministic("rising", beta[1] > 0)
        pm.Deterministic("largest", pt.argmax(beta))
        pm.Normal("y", mu, noise, observed=pm.Data("seen", Y, dims="day"), dims="day")
        pm.Normal("single", beta[0], 100.0, observed=0.0)
    return model, compile_model(model)


@pytest.fixture(scope="module")
def result(rich):
    return sample(rich[1], **WHOLE)


@pytest.fixture(scope="module")
def line():
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(4))
        mu = pm.Normal("mu")
        pm.Deterministic("shifted", mu + pm.Data("shift", np.zeros(2)))
        pm.Normal("obs", mu, observed=y, shape=y.shape)
    compiled = compile_model(model)
    return model, compiled


def test_the_result_has_the_structure_of_pm_sample(rich, result):
    with rich[0]:
        step = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
        expected = pm.sample(step=step, tune=5, chains=4, cores=1, **WHOLE)
    assert type(result) is type(expected)
    assert groups(result) == groups(expected) | {"smtm_sphere"}
    for group in ("posterior", "observed_data", "constant_data"):
        assert set(result[group].variables) == set(expected[group].variables)
        for name, theirs in expected[group].data_vars.items():
            ours = result[group][name]
            assert (ours.dims, ours.shape, ours.dtype) == (theirs.dims, theirs.shape, theirs.dtype)
            assert ours.coords.equals(theirs.coords)
            if group != "posterior":
                np.testing.assert_array_equal(ours, theirs)
    assert {"sampling_time", "tuning_steps", "created_at"} <= set(result.posterior.attrs)
    wanted = {"lp", "acceptance_rate", "step_size", "n_transitions", "n_evals", "n_nonfinite"}
    assert wanted | {"latitude"} <= set(result.sample_stats.data_vars)


def test_deterministics_and_lp_belong_to_their_draws(result):
    beta, spread = result.posterior["beta"].values, result.posterior["spread"].values
    mu = beta[..., :1] + beta[..., 1:] * X
    np.testing.assert_allclose(result.posterior["mu"], mu, atol=1e-12)
    np.testing.assert_array_equal(result.posterior["rising"], beta[..., 1] > 0)
    np.testing.assert_array_equal(result.posterior["largest"], beta.argmax(axis=-1))
    lp = (
        stats.norm.logpdf(beta).sum(axis=-1)
        + (stats.halfnorm.logpdf(spread) + np.log(spread)).sum(axis=(2, 3))
        + stats.norm.logpdf(Y, mu, 0.5).sum(axis=-1)
        + stats.norm.logpdf(0, beta[..., 0], 100)
    )
    np.testing.assert_allclose(result.sample_stats["lp"], lp, atol=1e-6)


def test_arviz_and_pymc_work_on_the_result(rich, result):
    with rich[0], pytensor.config.change_flags(mode="FAST_COMPILE"):
        predicted = pm.sample_posterior_predictive(result, progressbar=False)
        extended = pm.compute_log_likelihood(result.copy(), progressbar=False)
    assert predicted.posterior_predictive["y"].dims == ("chain", "draw", "day")
    expected = stats.norm.logpdf(Y, result.posterior["mu"], 0.5)
    np.testing.assert_allclose(extended.log_likelihood["y"], expected, atol=1e-6)
    assert "beta[slope]" in az.summary(result, var_names="beta").index


def test_a_result_survives_a_file(result, tmp_path):
    if isinstance(result, xr.DataTree):
        pytest.importorskip("zarr")
        result.to_zarr(tmp_path / "run.zarr")
        loaded = xr.open_datatree(tmp_path / "run.zarr", engine="zarr")
    else:
        pytest.importorskip("h5netcdf")
        pytest.importorskip("h5py")
        loaded = az.from_netcdf(result.to_netcdf(str(tmp_path / "run.nc")))
    assert_same_run(loaded, result)
    np.testing.assert_equal(pymc_smtm.fitted_sphere(loaded), pymc_smtm.fitted_sphere(result))


@pytest.mark.parametrize("tries", [1, 3])
def test_draws_do_not_depend_on_cores(rich, tries):
    one, *others = (sample(rich[1], cores=n, N=tries, **WHOLE) for n in (1, 2, 3, 9, None))
    for other in others:
        assert_same_run(other, one)


def test_compiled_chains_run_on_threads_without_the_gil(rich, monkeypatch):
    kernel, threads = transition.advance, set()

    def spy(*arguments):
        threads.add(threading.get_ident())
        return kernel(*arguments)

    monkeypatch.setattr(transition, "advance", spy)
    sample(rich[1], cores=2, **WHOLE)
    assert threads
    assert threading.get_ident() not in threads
    assert kernel.targetoptions["nogil"]


def test_var_names_choose_the_variables_and_change_no_draw(rich, result, tmp_path):
    path = tmp_path / "run.smtm"
    chosen = sample(rich[1], var_names=["mu", "spread"], checkpoint=path, **WHOLE)
    for found in chosen, load_checkpoint(path):
        assert set(found.posterior.data_vars) == {"mu", "spread"}
        np.testing.assert_allclose(found.posterior["mu"], result.posterior["mu"])
    with pytest.raises(ValueError, match=r"var_names holds 'nu'.*'mu'"):
        sample(rich[1], var_names=["nu"], **WHOLE)


def test_ess_counts_the_sampled_values_even_if_they_are_not_shown(rich):
    whole = sample(rich[1], ess=600, **QUIET)
    assert all(az.ess(whole)[name].min() >= 600 for name in ("beta", "spread"))
    found = sample(rich[1], ess=600, var_names=["rising"], **QUIET)
    np.testing.assert_array_equal(found.posterior["rising"], whole.posterior["rising"])


def test_idata_kwargs_work_as_in_pm_sample(rich, tmp_path):
    extra = {"log_likelihood": True, "log_prior": True, "save_warmup": True}
    extra |= {"include_transformed": True, "dims": {"spread": ["one", "side"]}}
    extra |= {"coords": {"one": [0], "side": ["left", "right"]}}
    found = sample(rich[1], draws=40, idata_kwargs=extra, **QUIET)
    draws = found.posterior
    assert "warmup_posterior" in groups(found)
    assert draws["spread"].sel(side="left").dims == ("chain", "draw", "one")
    np.testing.assert_allclose(np.exp(draws["spread_log__"]), draws["spread"])
    assert found.log_likelihood["y"].dims == ("chain", "draw", "day")
    expected = stats.norm(draws["mu"], 0.5).logpdf(Y)
    np.testing.assert_allclose(found.log_likelihood["y"], expected, rtol=1e-6)
    np.testing.assert_allclose(found.log_prior["beta"], stats.norm.logpdf(draws["beta"]), rtol=1e-6)
    found.to_netcdf(str(tmp_path / "result.nc"))
    assert_same_run(az.from_netcdf(str(tmp_path / "result.nc")), found)

    extra = {"log_likelihood": ["y"]}
    few = sample(rich[1], draws=40, var_names=["rising"], idata_kwargs=extra, **QUIET)
    assert list(few.log_likelihood.data_vars) == ["y"]
    np.testing.assert_allclose(few.log_likelihood["y"], expected, rtol=1e-6)
    with pytest.raises(TypeError, match=r"idata_kwargs.*keys among"):
        sample(rich[1], idata_kwargs={"loglik": True})


def test_max_evals_caps_a_compiled_model(rich, result, tmp_path):
    tuning = int(result.warmup_sample_stats["n_evals"].sum())
    for cap in (10, tuning // 2, (tuning + evals(result)) // 2):
        with pytest.warns(SMTMWarning, match=f"max_evals={cap} ended"):
            short = sample(rich[1], max_evals=cap, checkpoint=tmp_path / f"{cap}.smtm", **WHOLE)
        assert 0 < evals(short) <= cap
    drawn = short.posterior.sizes["draw"]
    assert 0 < drawn < 40
    np.testing.assert_array_equal(short.posterior["beta"], result.posterior["beta"][:, :drawn])


def test_a_final_budget_leaves_a_compiled_model_draws(rich, result):
    cap = int(result.warmup_sample_stats["n_evals"].sum()) // 2
    with pytest.warns(SMTMWarning, match="[Tt]uning"):
        short = sample(rich[1], max_evals=cap, **WHOLE)
    assert evals(short) <= cap
    assert short.posterior.sizes["draw"] > 0


def test_a_compiled_model_resumes_and_extends(rich, result, tmp_path):
    path = tmp_path / "run.smtm"
    for cap in (10, evals(result) // 3):
        with pytest.warns(SMTMWarning, match="max_evals"):
            sample(rich[1], checkpoint=path, max_evals=cap, **WHOLE)
    sample(rich[1], checkpoint=path, cores=1, **WHOLE | {"draws": 7})
    extended = sample(rich[1], checkpoint=path, **WHOLE)
    assert_same_run(extended, result)
    assert groups(extended) == groups(result)
    loaded = load_checkpoint(path)
    assert_same_run(loaded, result)
    assert loaded.posterior.coords.equals(result.posterior.coords)


def test_a_compiled_model_follows_set_data(line):
    model, compiled = line
    for y in (np.full(4, 5.0), np.full(24, -2.0)):
        shift = np.arange(len(y) // 2.0)
        pm.set_data({"y": y, "shift": shift}, model=model)
        result = sample(compiled, chains=16, draws=200, **QUIET)
        mu = result.posterior["mu"].values
        z = (mu - y.sum() / (len(y) + 1)) * np.sqrt(len(y) + 1)
        assert stats.ttest_1samp(z.mean(axis=1), 0).pvalue > 1e-5
        assert stats.ttest_1samp((z**2).mean(axis=1), 1).pvalue > 1e-5
        np.testing.assert_array_equal(result.observed_data["obs"], y)
        np.testing.assert_allclose(result.posterior["shifted"], mu[..., None] + shift)


@pytest.mark.parametrize(("name", "cause"), [("y", "a log density"), ("shift", "a deterministic")])
def test_a_checkpoint_of_other_data_is_refused(line, name, cause, tmp_path):
    (model, compiled), path = line, tmp_path / "run.smtm"
    sample(compiled, checkpoint=path, **WHOLE)
    before = path.read_bytes()
    pm.set_data({name: model[name].get_value() + 0.1}, model=model)
    with pytest.raises(ValueError, match=f"other data: {cause}"):
        sample(compiled, checkpoint=path, **WHOLE)
    assert path.read_bytes() == before


def test_initvals_set_the_starts(line):
    options = QUIET | {"tune": 0, "draws": 1, "chains": 2, "adapt": "none", "step_size": 1e-9}
    for initvals, starts in [({"mu": 3.0}, [3, 3]), ([{"mu": 1.0}, {"mu": -2.0}], [1, -2])]:
        result = sample(line[1], initvals=initvals, **options)
        np.testing.assert_allclose(result.posterior["mu"][:, 0], starts, atol=1e-6)
    with pytest.raises(ValueError, match="each of the 2 chains"):
        sample(line[1], initvals=[{"mu": 1.0}], **options)


def test_single_precision_and_the_model_of_the_context():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Deterministic("twice", 2 * pm.Normal("a", 3, 2))
        result = sample(chains=16, draws=200, **QUIET)
    a = result.posterior["a"].values
    assert a.dtype == result.posterior["twice"].dtype == np.float32
    np.testing.assert_array_equal(result.posterior["twice"], 2 * a)
    assert stats.ttest_1samp(a.mean(axis=1), 3).pvalue > 1e-5


def test_a_frozen_model_samples_and_follows_its_data():
    optimization = pytest.importorskip("pymc.model.transform.optimization")
    if not hasattr(optimization, "freeze_model"):
        pytest.skip("PyMC 5 has no freeze_model.")
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(3))
        pm.Normal("obs", pm.Normal("mu"), observed=y, shape=y.shape)
    with optimization.freeze_model(model):
        compiled = compile_model()
        pm.set_data({"y": np.full(3, 4.0)})
        stepped = pm.sample(step=pymc_smtm.SMTM(), chains=2, cores=1, **QUIET)
        for result in sample(compiled, initvals={"mu": 1.0}, **QUIET), stepped:
            assert_follows(result.posterior["mu"], stats.norm(3, 0.5))


def test_an_absurd_model_is_refused_before_a_point_is_made():
    with pm.Model():
        pm.Normal("x", shape=(10**6, 10**6))
        for sampler in sample, pymc_smtm.SMTM:
            with pytest.raises(ValueError, match="d=1000000000000"):
                sampler()


def test_what_the_driver_cannot_sample_is_refused():
    with pm.Model():
        pm.Poisson("count", pm.HalfNormal("rate"))
        with pytest.raises(ValueError, match=r"discrete 'count'.*adapt='auto'"):
            sample(adapt="paper")
        with pytest.raises(TypeError, match="draws=1000"):
            sample(500)
    with pytest.raises(TypeError, match="sample_logp"):
        sample(lambda x: 0.0)


class TestBlackBox:
    @pytest.fixture(scope="class")
    @staticmethod
    def box():
        calls, limit = [], [np.inf]

        @wrap_py(itypes=[pt.dscalar] * 3, otypes=[pt.dscalar])
        def solver(rate, share, walled):
            calls.append((float(rate), float(share), float(walled)))
            if rate > limit[0]:
                raise SolverError(7, "the solver")
            return np.asarray(-0.5 * np.log(rate) ** 2)

        with pm.Model() as model:
            walled = pm.Uniform("walled", 0, 1, default_transform=None)
            pm.Potential("fit", solver(pm.LogNormal("rate"), pm.Beta("share", 2, 2), walled))
        return compile_model(model), calls, limit

    @pytest.fixture(autouse=True)
    def reset(self, box):
        box[1].clear()
        box[2][0] = np.inf

    def test_it_is_called_only_inside_the_prior_and_once_for_a_draw(self, box):
        compiled, calls, _ = box
        result = sample(compiled, thin=1, **WHOLE)
        rate, share, walled = np.array(calls).T
        assert ((walled >= 0) & (walled <= 1) & (share > 0) & (share < 1)).all()
        assert (np.isfinite(rate) & (rate > 0)).all()
        assert result.sample_stats["n_nonfinite"].sum() > 0
        assert len(calls) < evals(result)
        for value in result.posterior["walled"].values.ravel():
            assert (walled == value).sum() == 1

    def test_a_bound_that_was_tightened_inside_it_is_refused(self, box, tmp_path):
        compiled, _, limit = box
        options = WHOLE | {"checkpoint": tmp_path / "run.smtm", "reject_on": SolverError}
        whole = sample(compiled, **options | {"checkpoint": None})
        for cap in (300, evals(whole) // 2):
            with pytest.warns(SMTMWarning, match="max_evals"):
                sample(compiled, max_evals=cap, **options)
        assert_same_run(sample(compiled, **options), whole)
        limit[0] = 0.999 * float(whole.posterior["rate"].max())
        with pytest.raises(ValueError, match="is now -inf"):
            sample(compiled, **options)

    def test_it_is_spared_overflow_and_underflow(self, box):
        compiled, calls, _ = box
        assert compiled.labels == ["walled", "rate_log__", "share_logodds__"]
        wild = {"loc": [0.5, 0, 0], "scale": [0.1, 1000, 100], "adapt": "none", "step_size": 10}
        with pytest.warns(SMTMWarning, match="not moved"):
            result = sample(compiled, tune=0, draws=100, thin=1, **wild, **QUIET)
        rate, share, _ = np.array(calls).T
        assert (np.isfinite(rate) & (rate > 0) & (share > 0) & (share < 1)).all()
        assert 10 < len(calls) < 0.8 * evals(result)

    def test_its_exceptions_are_rejected_or_come_with_their_point(self, box):
        compiled, _, limit = box
        limit[0] = 2.0
        with pytest.warns(SMTMWarning, match="rate is high"):
            result = sample(compiled, reject_on=(SolverError,), **WHOLE)
        assert 1.5 < result.posterior["rate"].max() <= 2
        with pytest.raises(SolverError) as caught:
            sample(compiled, **WHOLE)
        assert caught.value.code == 7
        assert "rate_log__=" in caught.value.__notes__[-1]


def test_a_start_on_the_saddle_of_a_mixture_hides_neither_mode():
    rng = np.random.default_rng(1995)
    y = np.concatenate([rng.normal(-1, 1, 100), rng.normal(2, 1, 50)])
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 3, shape=2), pm.HalfNormal("sigma", 2)
        weight = pm.Beta("weight", 2, 2)
        pm.NormalMixture("y", [weight, 1 - weight], mu, sigma, observed=y)
    compiled = pymc_smtm.compile_model(model)
    for seed in range(12):
        mu = pymc_smtm.sample(compiled, random_seed=seed, progressbar=False).posterior["mu"].values
        assert (mu[..., 0] < mu[..., 1]).mean() == pytest.approx(0.5, abs=0.1)
