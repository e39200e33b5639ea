"""Whole runs on posteriors where a fit to draws would confirm its own blind spot."""

import warnings

import numpy as np
import pymc as pm
import pytest
from black_boxes import assert_same_run, evals
from known_answers import (
    QUIET,
    assert_follows,
    assert_log_evidence,
    assert_share,
    run,
    tuning_evals,
)
from scipy import special, stats

import pymc_smtm
from pymc_smtm import SMTMWarning
from pymc_smtm.checkpoint import reader
from pymc_smtm.diagnostics import report
from pymc_smtm.results import spells
from pymc_smtm.tuning import schedule


def sample(loglike, prior, **options):
    options = QUIET | {"vectorized": True, "batch_size": 256} | options
    return pymc_smtm.sample_likelihood(loglike, prior, discard_tuned_samples=False, **options)


def normal(x, centre=0.0, width=1.0):
    return (-(((x - centre) / width) ** 2) / 2 - np.log(width * np.sqrt(2 * np.pi))).sum(axis=-1)


def test_a_narrow_mode_with_a_small_basin_is_found():
    centres = np.array([[4.0, -5, 1], [-5, 3, 3], [-2, -4, -5]])
    widths, shares = np.array([[1.0], [0.15], [0.5]]), np.array([0.4, 0.4, 0.2])

    def parts(x):
        return np.log(shares) + normal(x[..., None, :], centres, widths)

    result = sample(lambda x: special.logsumexp(parts(x), axis=-1), [(-10, 10)] * 3)
    assert_share(parts(result.posterior["x"].values).argmax(axis=-1) == 1, 0.4)
    assert_log_evidence(result, -3 * np.log(20))


def test_a_period_is_found_among_hundreds_of_aliases():
    rng = np.random.default_rng(7)
    t = rng.uniform(-120, 120, 50)
    y = 1.5 * np.sin(2 * np.pi * t / 2.71 + 2) + rng.normal(size=len(t))

    def loglike(x):
        phases = 2 * np.pi * t / x[:, :1]
        return normal(y, x[:, 1:2] * np.sin(phases) + x[:, 2:] * np.cos(phases))

    result = sample(loglike, [stats.loguniform(1, 500), stats.norm(0, 3), stats.norm(0, 3)])
    assert (np.abs(result.posterior["x"].values[..., 0] - 2.71) < 0.02).mean() > 0.99


def test_a_ring_is_tiled_and_counts_as_one_mode():
    result = sample(lambda x: normal(np.hypot(*x.T)[:, None], 3, 0.1), [(-5, 5)] * 2)
    x = np.moveaxis(result.posterior["x"].values, -1, 0)
    assert_follows(np.arctan2(*x), stats.uniform(-np.pi, 2 * np.pi))
    assert_log_evidence(result, np.log(2 * np.pi * 3 / 100))
    assert evals(result) < 60_000
    assert not result.sample_stats["smtm_mode"].any()


def inputs_of_funnel(x):
    return np.concatenate([x[..., :1] / 1.5, x[..., 1:] * np.exp(-x[..., :1] / 2)], axis=-1)


def funnel(x):
    return normal(inputs_of_funnel(x)) - np.log(1.5) - (x.shape[-1] - 1) * x[..., 0] / 2


def test_a_rotated_funnel_has_its_neck_and_resumes(tmp_path):
    turn, path = stats.ortho_group.rvs(6, random_state=4), tmp_path / "run.smtm"

    def draws(count, **options):
        return run(lambda x: funnel(x @ turn), np.full(6, 0.3), draws=count, **options)

    draws(10, checkpoint=path)
    assert_same_run(result := draws(1000, checkpoint=path), draws(1000))
    assert_follows(inputs_of_funnel(result.posterior["x"].values @ turn), stats.norm())
    assert_log_evidence(result, 0.0)
    assert result.sample_stats["n_transitions"].max() < 6
    state = reader.read(path).state
    assert [len(neck.combination) for neck in state.findings.necks] == [6]
    assert len(state.needs) == 2


def test_each_of_two_funnels_has_its_share_and_its_neck(tmp_path):
    def own(x):
        return x - 14 * np.sign(x[..., :1]) * np.eye(6)[0]

    def loglike(x):
        return funnel(own(x)) + np.log(np.where(x[:, 0] > 0, 0.25, 0.75))

    result = sample(loglike, [(-30, 30)] * 6, checkpoint=tmp_path / "run.smtm")
    assert_share((x := result.posterior["x"].values)[..., 0] > 0, 0.25)
    assert_follows(inputs_of_funnel(own(x)), stats.norm())
    necks = reader.read(tmp_path / "run.smtm").state.findings.necks
    assert sorted(neck.mode for neck in necks if neck.way < 0) == [0, 1]


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ridge_from_wall_to_wall_is_cheap(seed):
    def loglike(x):
        return normal(x[:, :1] - 2 * np.log(x[:, 1:2]) + x[:, 2:] / 20, 0, 0.01) + normal(x[:, 2:])

    result = sample(loglike, [(-1, 3), (1, 2), (-4, 4)], random_seed=seed)
    assert_follows(result.posterior["x"].values[..., 1], stats.uniform(1, 1))
    assert evals(result) < 30_000


@pytest.mark.parametrize("seed", range(3))
def test_a_high_spike_with_no_mass_does_not_hide_the_bulk(seed):
    def logp(x):
        return np.logaddexp(normal(x), normal(x, 3.0, 1e-4) - 9)

    options = {"x0": np.full(6, 3.0), "random_seed": seed}
    with pytest.warns(SMTMWarning, match="moved a chain"):
        result = sample(logp, [(-8, 8)] * 6, **options)
    assert_follows(result.posterior["x"], stats.norm())


SPIKE = np.array([1.0, 0, 0])


def needle(x):
    """Half of the mass is in a spike that about one leap in 3,000 meets."""
    return np.logaddexp(normal(x), normal(x, SPIKE, 0.025))


@pytest.fixture(scope="module")
def late_find(tmp_path_factory):
    """A run that met the spike only after tuning, its options and its checkpoint."""
    for seed in range(20):
        path, options = tmp_path_factory.mktemp("late") / "run", {"random_seed": seed, "search": 0}
        result = run(needle, np.zeros(3), draws=2500, checkpoint=path, **options)
        if reader.read(path).state.restarts:
            return result, options, path
    pytest.fail("No run tuned again.")


def test_a_driver_that_meets_missed_mass_tunes_again(late_find):
    result, _, path = late_find
    assert_share(np.linalg.norm(result.posterior["x"].values - SPIKE, axis=2) < 0.12, 0.5)
    assert_log_evidence(result, np.log(2))
    assert report(result).ok
    assert result.warmup_posterior.sizes["draw"] > 64
    assert evals(pymc_smtm.load_checkpoint(path)) == evals(result)


def test_tuning_again_does_not_depend_on_pauses(late_find, tmp_path):
    whole, options, _ = late_find
    options = options | {"draws": 2500, "checkpoint": tmp_path / "run.smtm"}
    with warnings.catch_warnings(action="ignore", category=SMTMWarning):
        for budget in np.linspace(0, evals(whole), 7)[1:-1].astype(int).tolist():
            run(needle, np.zeros(3), max_evals=budget, **options)
    assert_same_run(run(needle, np.zeros(3), **options), whole)


def test_a_step_that_meets_missed_mass_says_so():
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = pm.Flat("x", shape=3)
        spike = pm.logp(pm.Normal.dist(SPIKE, 0.025), x).sum()
        pm.Potential("needle", pm.math.logaddexp(pm.logp(pm.Normal.dist(), x).sum(), spike))
        step = pymc_smtm.SRWM(search=0, loc=0.0, scale=3**0.5)
        result = pm.sample(4000, step=step, tune=5, chains=3, cores=1, **QUIET)
    assert any("tuning had missed" in str(warning.message) for warning in caught)
    assert any(found.serious and found.topic == "stay" for found in report(result).findings)


def test_tuning_that_ends_before_it_has_examined_a_neck_has_not_settled():
    with pytest.warns(SMTMWarning, match="before it had settled"):
        run(funnel, np.full(4, 0.1), tune=1, draws=100, chains=64)


def test_a_search_that_the_budget_ends_between_rounds_still_moves_the_chains():
    for budget in range(100, 400, 25):
        options = {"max_tune_evals": budget, "N": 8, "N_tune": 8, "draws": 1}
        with warnings.catch_warnings(action="ignore", category=SMTMWarning):
            result = run(lambda x: normal(x, 1000), np.zeros(3), **options)
        assert result.posterior["x"].min() > 900


def test_growth_does_not_keep_the_epochs_short(monkeypatch):
    """On many low aliases, each new component is soon outdone by another."""
    rng, lengths, after_epoch = np.random.default_rng(3), [], schedule.after_epoch
    waves = rng.uniform(20, 200, (30, 1))

    def noting(state, settings):
        lengths.append(state.epoch.made)
        return after_epoch(state, settings)

    monkeypatch.setattr(schedule, "after_epoch", noting)
    with warnings.catch_warnings(action="ignore", category=SMTMWarning):
        run(lambda x: normal(x) + np.cos(waves * x[:, 0]).sum(0) / 2, [0.0], search=0, draws=1)
    assert len(lengths) < 16


def test_a_diagonal_posterior_of_many_values_gains_no_correlations():
    widths = np.geomspace(0.1, 10, 1500)
    result = run(lambda x: normal(x, 0, widths), np.zeros(1500), draws=2, search=0)
    assert tuning_evals(result) < 20_000


def test_a_spell_counts_only_where_leaps_work():
    ones, overlaps = np.ones((2, 8)), np.tile([0.5, 0.01, 0.01, 0.5, 0.01, 0.01, 0.01, 0.5], (2, 1))
    assert spells.longest_spells(ones, overlaps, ones, ones * [[0.4], [0.01]]).tolist() == [3, 0]
