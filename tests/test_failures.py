"""Likelihoods that are impossible somewhere, and those that fail there."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from black_boxes import SolverError, evals
from known_answers import QUIET, assert_follows, assert_log_evidence, run
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning, load_checkpoint, log_evidence, sample_likelihood
from pymc_smtm.diagnostics import report

FLOORS = [-1e300, -1e10, -1e6, -9.99e99, np.finfo(float).min]


def on_a_floor(floor):
    """A normal on 4 % of the prior."""
    return lambda x: np.where((abs(x - 1) < 2).all(1), -((x - 1) ** 2).sum(1) / 2, floor)


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_gives_the_draws_that_minus_infinity_gives(seed):
    options = QUIET | {"vectorized": True, "random_seed": seed, "draws": 300}
    expected = sample_likelihood(on_a_floor(-np.inf), [(-10, 10)] * 2, **options)
    assert_follows(expected.posterior["x"], stats.truncnorm(-2, 2, 1))
    for floor in FLOORS:
        result = sample_likelihood(on_a_floor(floor), [(-10, 10)] * 2, **options)
        np.testing.assert_array_equal(result.posterior["x"], expected.posterior["x"])
        assert_log_evidence(result, np.log(2 * np.pi * (2 * stats.norm.cdf(2) - 1) ** 2 / 400))


@pytest.mark.parametrize("floor", [-1e300, -1e10])
def test_a_floor_under_a_prior_of_the_users_own(floor):
    def logp(outside):
        return lambda x: on_a_floor(outside)(x) - (x**2).sum(1) / 50

    found, expected = (run(logp(outside), [0, 0], draws=50) for outside in (floor, -np.inf))
    np.testing.assert_array_equal(found.posterior["x"], expected.posterior["x"])


@pytest.mark.parametrize("floor", FLOORS)
def test_a_start_on_a_floor_is_refused(floor):
    with pytest.raises(ValueError, match=r"stands for -inf.*Choose"):
        run(on_a_floor(floor), [8, 8])
    with pytest.raises(ValueError, match="not finite at any of"):
        sample_likelihood(lambda x: floor, [stats.norm()], **QUIET)


@pytest.mark.parametrize(("constant", "start"), [(-1e10, 0), (-1e10, 3e5), (-1e6, 1), (0, 1e10)])
def test_a_round_constant_or_a_far_start_is_no_floor(constant, start):
    result = run(lambda x: constant - (x**2).sum(1) / 2, [start, 0], draws=500)
    assert_follows(result.posterior["x"], stats.norm())


def failing(where, failure=np.nan):
    def logp(x):
        if failure is SolverError and where(x).any():
            raise SolverError(1, "the solver")
        return np.where(where(x), np.nan if failure is SolverError else failure, -(x**2).sum(1) / 2)

    return logp


def holes(result):
    return [finding for finding in report(result).findings if finding.topic == "hole"]


@pytest.mark.parametrize("failure", [np.nan, np.inf, SolverError])
@pytest.mark.parametrize(
    ("dim", "where", "place"),
    [
        (3, lambda x: x[:, 1] > 1, "x[1] is high"),
        (1, lambda x: x[:, 0] < -1.7, "x[0] is low"),
        (2, lambda x: abs(x[:, 0] - 0.1) < 0.15, "x[0] is in mid-range"),
        (12, lambda x: x[:, 7] > 1.5, "x[7] is high"),
    ],
    ids=["a sixth", "a tail", "a band", "many values"],
)
def test_a_failure_at_plausible_values_is_a_finding_with_its_place(dim, where, place, failure):
    with pytest.warns(SMTMWarning, match="fails in a part") as caught:
        result = run(failing(where, failure), np.full(dim, -0.5), reject_on=SolverError, draws=200)
    [finding] = holes(result)
    assert finding.serious
    assert f"mostly where {place}" in finding.message
    assert finding.message in str(caught[0].message)
    with pytest.warns(SMTMWarning, match="fails in a part"):
        assert not log_evidence(result).reliable


def test_a_hole_is_measured_named_in_the_users_units_and_stored(tmp_path):
    def loglike(p):
        return np.where(p["debt"] < -1.5, np.nan, 0.0)

    prior, path = {"a": stats.norm(), "debt": stats.weibull_max(1)}, tmp_path / "run.smtm"
    with pytest.warns(SMTMWarning, match="debt is low"):
        result = sample_likelihood(loglike, prior, vectorized=True, checkpoint=path, **QUIET)
    [finding] = holes(result)
    share = float(finding.message.split("about ")[1].split("%")[0]) / 100
    assert np.exp(-1.5) / 4 < share < np.exp(-1.5) * 1.5
    assert float(finding.message.split("debt=")[1].split(". ")[0]) < -1.5
    assert holes(load_checkpoint(path)) == [finding]


@pytest.mark.parametrize(
    ("logp", "dim"),
    [
        (failing(lambda x: x[:, 0] > 1, -np.inf), 2),
        (failing(lambda x: x[:, 0] > 1, -1e300), 2),
        (failing(lambda x: abs(x[:, 0]) > 3.5), 1),
        (failing(lambda x: x[:, 0] > 3.2), 6),
        (lambda x: (2 * np.log(x) - x).sum(1), 1),
        (lambda x: (np.log(x) - x).sum(1), 3),
    ],
    ids=["a wall", "a floor", "far tails", "a far tail", "a log of a negative", "three such"],
)
def test_a_wall_or_a_failure_that_loses_nothing_is_no_finding(logp, dim):
    assert report(run(logp, np.full(dim, 0.5))).ok


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
def test_the_check_is_counted_and_keeps_within_the_budget():
    for budget in (3000, 9000):
        calls = []

        def logp(x, calls=calls):
            calls.extend(x)
            return failing(lambda x: x[:, 0] > 1)(x)

        assert evals(run(logp, [0.0], max_evals=budget)) == len(calls) <= budget


def test_a_checkpoint_notices_a_wall_that_has_moved_outwards(tmp_path):
    def until(wall, draws):
        logp = failing(lambda x: x[:, 0] > wall, -np.inf)
        return run(logp, np.zeros(2), checkpoint=tmp_path / "run.smtm", draws=draws)

    until(0.5, 20)
    with pytest.raises(ValueError, match="the density was zero at x="):
        until(1.5, 40)
    assert until(0.5, 40).posterior.sizes["draw"] == 40


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("method", [pymc_smtm.SRWM, pymc_smtm.RWM])
def test_a_solver_whose_failure_a_distribution_hides_is_named_in_pm_sample(method):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def solver(rate):
        return np.where(rate > 4, np.nan, rate)

    with pm.Model(), pytest.warns(SMTMWarning, match="rate is high"):
        pm.Normal("other")
        pm.Poisson("count", solver(pm.Gamma("rate", 3, 1)), observed=4)
        result = pm.sample(100, step=method(), tune=200, chains=1, **QUIET)
    assert "rate is high" in holes(result)[0].message


def test_mass_that_a_log_density_loses_at_its_bound_is_a_finding():
    with pytest.warns(SMTMWarning, match=r"x\[0\] is high.*nearer to a bound"):
        run(lambda x: stats.beta.logpdf(x[:, 0], 3, 0.01), [0.5], bounds=[(0, 1)], draws=200)
