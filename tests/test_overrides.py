"""What a user gives is used, or the user is told."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from black_boxes import START, Recorded, assert_same_run, evals, normal
from known_answers import QUIET, assert_share, run
from scipy import stats
from step_helpers import BlackBox

import pymc_smtm
from pymc_smtm import SMTMWarning, fitted_sphere, sample_likelihood, sample_logp
from pymc_smtm.diagnostics import report
from pymc_smtm.settings import check_settings
from pymc_smtm.tuning.epoch import Mixing
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.tuner import Tuner

WHOLE = QUIET | {"draws": 20, "discard_tuned_samples": False}


def bumps(centres, log_weights):
    def logp(x):
        squares = ((x[:, None] - np.array(centres)) ** 2).sum(axis=2)
        return np.logaddexp.reduce(log_weights - squares / 2, axis=1)

    return logp


def test_a_run_from_a_fitted_sphere_finds_the_other_modes_again():
    loglike, prior = bumps([[-6, 5], [6, -4]], np.log([0.7, 0.3])), [(-10, 10)] * 2
    first = sample_likelihood(loglike, prior, vectorized=True, draws=200, **QUIET)
    with pytest.warns(SMTMWarning, match="only the largest"):
        sphere = fitted_sphere(first)
    again = sample_likelihood(loglike, prior, x0=[-6, 5], vectorized=True, **sphere, **QUIET)
    assert_share(again.posterior["x"].values[..., 0] > 0, 0.3)


@pytest.mark.parametrize(("time", "capped"), [(400, False), (700, True), (1500, True)])
def test_thinning_is_never_capped_without_a_word(time, capped):
    settings = check_settings(1)
    tuner = Tuner(settings, 0, np.array([np.inf]), chains=1, shared=False)
    tuner.state.mixing = Mixing(time=time, ess=100)
    kernel, findings = tuner.finish((np.zeros((1, 1)), np.zeros(1)))
    assert (kernel.thin, bool(findings.found & Found.THINNING)) == (min(2 * time, 1000), capped)


def test_a_start_in_a_minor_mode_is_told_of_beside_several_others():
    logp = bumps([[-30, 0], [0, 30], [30, 0]], np.array([0, 0, -50]))
    with pytest.warns(SMTMWarning, match="moved a chain"):
        result = run(logp, [[-30, 1], [1, 30], [30, 1]], chains=3, search=0, draws=300)
    assert_share(result.posterior["x"].values[..., 0] < -15, 0.5)


def test_a_lone_chain_that_is_moved_from_its_start_says_so():
    with pm.Model(), pytest.warns(SMTMWarning, match="moved a chain"):
        pm.NormalMixture("x", w=[1e-9, 1 - 1e-9], mu=[-20, 20], sigma=1.0)
        result = pm.sample(50, step=pymc_smtm.SRWM(), chains=1, initvals={"x": -20.0}, **QUIET)
    assert (result.posterior["x"] > 0).all()


def test_a_prior_draw_in_a_minor_mode_is_no_news():
    loglike = bumps([[-5], [5]], np.array([0, -50]))
    result = sample_likelihood(loglike, [(-10, 30)], vectorized=True, **QUIET)
    assert not report(result).findings


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning", "ignore:Numba will use object mode")
def test_max_evals_counts_the_calls_for_deterministics():
    box = BlackBox(np.sum)
    with pm.Model():
        pm.Normal("y", pm.Deterministic("mu", box(pm.Normal("x", shape=2))), observed=1.0)
        compiled = pymc_smtm.compile_model()
    options = QUIET | {"discard_tuned_samples": False}
    for budget in (20, 700, 4000):
        box.calls.clear()
        result = pymc_smtm.sample(compiled, max_evals=budget, **options)
        assert evals(result) == len(box.calls) <= budget
    np.testing.assert_array_equal(result.posterior["mu"], result.posterior["x"].sum("x_dim_0"))
    box.calls.clear()
    pymc_smtm.sample(compiled, max_evals=4000, idata_kwargs={"log_likelihood": True}, **options)
    assert 3900 < len(box.calls) <= 4000


def across_the_cut():
    angle = pm.VonMises("x", 0, 0.01)
    pm.Potential("two", 20 * pt.cos(2 * angle))
    return np.cos


def bent():
    x = pm.Normal("x", 0, 3, shape=2)
    pm.Potential("two", -(((x[0] * x[1] + 2) / 0.1) ** 2) / 2)
    return lambda x: x[..., 0]


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
@pytest.mark.parametrize("body", [across_the_cut, bent])
def test_chains_of_pm_sample_number_their_modes_alike(body):
    with pm.Model():
        side = body()
        result = pm.sample(100, step=pymc_smtm.SRWM(), tune=300, chains=8, cores=1, **QUIET)
    upper, labels = side(result.posterior["x"].values) > 0, result.sample_stats["smtm_mode"].values
    same_modes = labels.max(axis=1) == 1  # Now and then a chain takes one ridge for two modes.
    assert same_modes.sum() >= 6
    assert ((labels == upper).mean(axis=1) > 0.9)[same_modes].all()


def test_counts_may_be_written_as_floats():
    plain = {"draws": 20, "tune": 100, "chains": 2, "max_evals": 100_000, "N": 2, "search": 3}
    floats = {name: float(value) for name, value in plain.items()}
    assert_same_run(*(sample_logp(normal, START, **WHOLE | given) for given in (floats, plain)))


def test_pandas_starts_are_read_by_label():
    pandas = pytest.importorskip("pandas")
    series, prior = pandas.Series({"b": 0.5, "a": 2.0}), {"a": stats.norm(), "c": 7, "b": (0, 3)}
    for x0 in series, [series] * 4, pandas.DataFrame([series] * 4):
        seen, logp = [], Recorded(lambda x: -x @ x)
        sample_likelihood(lambda p, seen=seen: seen.append(p) or 0.0, prior, x0=x0, **WHOLE)
        assert seen[0] == pytest.approx({"a": 2.0, "c": 7, "b": 0.5})
        sample_logp(logp, x0, names=["a", "b"], **WHOLE)
        assert logp.points[0].tolist() == [2.0, 0.5]
    with pytest.raises(ValueError, match="x0 and names differ in 'b', 'z'"):
        sample_logp(logp, series, names=["a", "z"])


@pytest.mark.parametrize("loc", [0.0, 3.0, -8.0])
def test_a_von_mises_prior_has_the_range_of_scipys_draws(loc):
    prior = stats.vonmises(2, loc=loc)
    result = sample_likelihood(lambda x: 0 * x[:, 0], [prior], vectorized=True, **QUIET)
    x = result.posterior["x"].values.ravel()
    assert np.abs(x).max() <= np.pi
    assert stats.ks_2samp(x[::4], prior.rvs(4000, random_state=0)).pvalue > 1e-4
    assert pymc_smtm.log_evidence(result).value == pytest.approx(0, abs=0.03)
