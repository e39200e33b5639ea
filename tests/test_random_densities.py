"""Random densities beside other steps, and on workers."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from known_answers import QUIET, assert_follows, assert_share
from scipy import stats
from step_helpers import BlackBox, quick_compilation, sample, walk

from pymc_smtm import SMTM, SMTMWarning, sample_logp
from pymc_smtm.diagnostics import report

__all__ = ["quick_compilation"]


def noise(x, in_graph=False):
    """Its exponential has the mean 1 everywhere, so it leaves the posterior as it is."""
    size = pt.switch(x > 0, 1.5, 0.3)
    if in_graph:
        return size * pm.Normal.dist() - size**2 / 2
    rng = np.random.default_rng(5)
    return BlackBox(lambda s: s[0] * rng.normal() - s[0] ** 2 / 2)(size.astype(float)[None])


@pytest.mark.parametrize("in_graph", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_beside_another_step_the_noise_is_part_of_the_state(in_graph):
    with pm.Model() as model:
        pm.Potential("noise", noise(pm.Normal("x"), in_graph))
        pm.Bernoulli("k", 0.5)
    with pytest.warns(SMTMWarning, match="biases its own"):
        result = sample(SMTM([model["x"]], N=1, thin=2, model=model), model, 2500, tune=100)
    assert_share(result.posterior["x"].values > 0, 0.5, least_ess=400)
    assert not report(result).ok


def test_the_log_density_follows_the_other_variable_with_no_call():
    with pm.Model() as model:
        pm.Potential("fit", (box := BlackBox(lambda x: 0.0))(pm.Normal("x", shape=1)))
        pm.Poisson("k", 3)
    step, point = SMTM(N=1, adapt="step_size", thin=1, model=model), model.initial_point()
    [point], _ = walk(step, point, 1)
    for k in (0, 5, 5, 2):
        box.calls.clear()
        [point], [row] = walk(step, point | {"k": np.array(k)}, 1)
        assert row["lp"] == pytest.approx(
            stats.norm.logpdf(point["x"][0]) + stats.poisson.logpmf(k, 3)
        )
        assert len(box.calls) == row["n_evals"] == 1


@pytest.mark.parametrize("options", [{}, {"adapt": "none"}])
@pytest.mark.parametrize("tie", ["noise", "prior"])
def test_another_step_that_bears_on_ours_is_refused(tie, options):
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5)
        x = pm.Normal("x", k if tie == "prior" else 0)
        pm.Potential("noise", noise(x + k if tie == "noise" else x))
    with pytest.raises(ValueError, match=r"random, and another step moves 'k'.*every variable"):
        sample(SMTM([x], model=model, **options), model)


def test_two_of_our_own_steps_are_refused_too():
    with pm.Model() as model:
        pm.Potential("noise", noise(pm.Normal("x")))
        pm.Normal("y")
    with pytest.raises(ValueError, match="one step of pymc_smtm"):
        sample(SMTM(model=model, blocked=False), model)


def simulated(x, rng):
    return -x @ x / 2 + rng.normal()


def test_worker_processes_are_refused_and_threads_are_right(tmp_path):
    options = QUIET | {"args": (np.random.default_rng(0),), "draws": 300}
    saved = options | {"checkpoint": tmp_path / "run.smtm"}
    with multiprocessing.Pool(2) as pool:
        with pytest.raises(ValueError, match=r"random.*repeat each other.*ThreadPoolExecutor"):
            sample_logp(simulated, [0.0], executor=pool, **options)
        sample_logp(simulated, [0.0], **saved | {"draws": 1})
        with pytest.raises(ValueError, match="repeat each other"):
            sample_logp(simulated, [0.0], executor=pool, **saved)
    with ThreadPoolExecutor(1) as threads:
        result = sample_logp(simulated, [0.0], executor=threads, **saved)
    assert_follows(result.posterior["x"], stats.norm())
