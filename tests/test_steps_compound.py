"""The step methods beside other steps."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from step_helpers import FIXED, assert_moments, quick_compilation, sample, short_runs, walk

from pymc_smtm import RWM, SMTM

__all__ = ["quick_compilation"]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a", 3, 1) / 2, 1)
    return model


@pytest.fixture(scope="module")
def step(model):
    return SMTM([model["b"]], model=model)


def assert_joint(idata):
    a, b = idata.posterior["a"], idata.posterior["b"]
    assert_moments(a, 3.0, 1.0)
    assert_moments(b - a / 2, 0.0, 1.0)
    assert_moments(b, 1.5, 1.25**0.5)


def test_beside_nuts_the_statistics_survive(model, step):
    idata = sample([step, pm.NUTS([model["a"]], model=model)], model, 600, tune=500)
    assert_joint(idata)
    for name in ("smtm_acceptance_rate", "smtm_step_size", "n_evals"):
        assert idata.sample_stats[name].dims == ("chain", "draw")
        assert idata.sample_stats[name].mean() > 0


def test_beside_a_population_sampler_chains_keep_their_own_state(model, step):
    # PyMC's DEMetropolis works only on all the variables.
    idata = sample([step, pm.DEMetropolis(model=model)], model, 1000, tune=500, chains=6)
    assert_joint(idata)
    assert len(np.unique(idata.sample_stats["smtm_radius"])) == 6


@short_runs
def test_in_a_compound_every_chain_tunes_in_any_process(model, step):
    both = [step, RWM([model["a"]], model=model)]
    first, *others = (sample(both, model, cores=n, mp_ctx="fork") for n in (1, 2, 1))
    for other in others:
        np.testing.assert_array_equal(other.posterior["b"], first.posterior["b"])


def test_unblocked_gives_each_variable_a_step(model):
    compound = SMTM(blocked=False, N=2, model=model)
    assert [method.labels for method in compound.methods] == [["a"], ["b"]]
    assert_joint(sample(compound, model, 1000, tune=500, progressbar=True))


def test_the_density_follows_the_other_variables(model):
    step, point = SMTM([model["b"]], model=model, rng=0, **FIXED), model.initial_point()
    for a in (0.0, 0.0, 5.0, -20.0):
        [point], [row] = walk(step, point | {"a": np.array(a)}, 1)
        assert point["a"] == a
        assert row["lp"] == pytest.approx(stats.norm.logpdf([a - 3, point["b"] - a / 2]).sum())


def test_variables_are_taken_in_the_model_s_order(model):
    assert SMTM([model["b"], model["a"]], model=model).labels == ["a", "b"]


@pytest.mark.parametrize("named", [False, True])
def test_pymc_assigns_a_discrete_variable_that_is_left_out(named):
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.3)
        pm.Normal("x", k, 1)
    step = SMTM([model["x"]], model=model) if named else SMTM(adapt="dense", model=model)
    assert [value.name for value in step.vars] == ["x"]
    posterior = sample(step, model, 1000, tune=500).posterior
    assert set(np.unique(posterior["k"])) == {0, 1}
    assert_moments(posterior["k"], 0.3, 0.21**0.5)
    assert_moments(posterior["x"] - posterior["k"], 0.0, 1.0)
    assert_moments(posterior["x"], 0.3, 1.1)
