"""How long a run tunes and samples: ``ess``, ``max_tune_evals`` and ``max_evals``."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
from black_boxes import (
    CHECKS,
    COUNTS,
    MEAN,
    PRIOR,
    QUIET,
    SD,
    START,
    Recorded,
    assert_same_run,
    counting,
    evals,
    normal,
    skewed,
)
from hierarchies import schools
from known_answers import assert_follows, run, tuning_evals
from scipy import stats
from stored_runs import two_modes

from pymc_smtm import SMTMWarning, load_checkpoint, sample_likelihood, sample_logp
from pymc_smtm.diagnostics import report

WHOLE = QUIET | {"discard_tuned_samples": False}
doubtful = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")


def smallest_ess(result):
    return float(az.ess(result)["x"].min())


@pytest.mark.parametrize("chains", [1, 4, 32])
@pytest.mark.parametrize("thin", ["auto", 1])
def test_a_run_ends_soon_after_it_has_its_ess(thin, chains):
    result = run(
        lambda x: -0.5 * (x**2).sum(axis=1), np.zeros(4), ess=2000, thin=thin, chains=chains
    )
    assert 2000 <= smallest_ess(result) <= 4000
    assert chains == 1 or float(az.rhat(result)["x"].max()) <= 1.01
    assert_follows(result.posterior["x"], stats.norm())


def test_ess_stops_at_the_same_draw_of_the_same_run():
    result = sample_logp(skewed, START, ess=500, **WHOLE | {"progressbar": True})
    draws = result.posterior.sizes["draw"]
    assert_same_run(result, sample_logp(skewed, START, draws=draws, **WHOLE))
    assert_same_run(result, sample_logp(skewed, START, ess=500, vectorized=True, **WHOLE))


def test_ess_takes_no_notice_of_blobs_or_fixed_values():
    def logp(x):
        return normal(x[:3]), len(calls.points)

    calls, bounds = Recorded(logp), [None, None, None, (1, 1)]
    result = sample_logp(calls, [0, 0, 0, 1], bounds=bounds, ess=500, **WHOLE)
    plain = sample_logp(normal, START, ess=500, **WHOLE)
    np.testing.assert_array_equal(result.posterior["x"][..., :3], plain.posterior["x"])


def test_draws_is_a_cap_on_ess():
    with pytest.warns(SMTMWarning, match=r"draws=50 ended the run, with ess=2000.*size is \d+"):
        result = run(normal, START, ess=2000, draws=50)
    assert result.posterior.sizes["draw"] == 50
    assert "draws=50 ended" in str(report(result))
    assert run(normal, START, ess=500, draws=5000).posterior.sizes["draw"] < 500


def test_a_run_whose_ess_has_stopped_growing_ends_with_a_finding():
    fixed = {"adapt": "none", "scale": 1.0, "loc": 0.0, "step_size": 1e-5, "thin": 1, "tune": 0}
    with pytest.warns(SMTMWarning, match="stopped growing"):
        result = run(two_modes, [[300.0], [-300.0]], chains=2, ess=1000, **fixed)
    assert result.posterior.sizes["draw"] < 5000
    assert "stopped growing" in str(report(result))


@pytest.mark.parametrize("vectorized", [False, True])
def test_ess_may_be_raised_on_resuming(vectorized, tmp_path):
    def count(**options):
        return sample_likelihood(
            counting, PRIOR, periodic=[3], vectorized=vectorized, **WHOLE | options
        )

    path, short = tmp_path / "run.smtm", count(ess=400)
    with pytest.warns(SMTMWarning, match=r"max_evals.*after \d+ draws, with ess=400"):
        count(ess=400, checkpoint=path, max_evals=evals(short) - 100)
    assert_same_run(count(ess=400, checkpoint=path), short)
    assert_same_run(count(ess=1500, checkpoint=path), count(ess=1500))
    assert_same_run(count(ess=400, checkpoint=path), short)


@doubtful
@pytest.mark.parametrize("cap", [0, 30, 300, 3000])
def test_max_tune_evals_caps_tuning_whatever_the_executor(cap):
    options = WHOLE | {"max_tune_evals": cap, "draws": 5, "N": 3, "N_tune": 3}
    logp = Recorded(lambda x: schools(x[None])[0])
    serial = sample_logp(logp, np.zeros(10), **options)
    assert evals(serial) == len(logp.points)
    assert cap / 2 <= tuning_evals(serial) <= max(cap, 1)
    assert serial.posterior.sizes["draw"] == 5
    assert "ran out of evaluations" in str(report(serial))
    batched = sample_logp(schools, np.zeros(10), vectorized=True, **options)
    with ThreadPoolExecutor(2) as pool:
        pooled = sample_logp(logp, np.zeros(10), executor=pool, **options)
    for other in batched, pooled:
        assert_same_run(other, serial, ignore=COUNTS)


def test_an_ample_max_tune_evals_changes_nothing():
    assert_same_run(run(skewed, START, max_tune_evals=10**6), run(skewed, START))


def test_tuning_that_is_cut_short_uses_the_peak_that_it_found():
    with pytest.warns(SMTMWarning, match="ran out of evaluations"):
        result = run(normal, MEAN + 1e4 * SD, max_tune_evals=200)
    assert_follows(result.posterior["x"], stats.norm(MEAN, SD))


@pytest.mark.parametrize("paused", [100, 700])
def test_lowering_max_tune_evals_on_resuming_means_sample_now(paused, tmp_path):
    logp, path = Recorded(schools), tmp_path / "run.smtm"
    with pytest.warns(SMTMWarning, match="during tuning"):
        run(logp, np.zeros(10), checkpoint=path, max_evals=paused)
    with pytest.warns(SMTMWarning, match="ran out of evaluations"):
        result = run(logp, np.zeros(10), checkpoint=path, max_tune_evals=1, draws=20)
    assert result.posterior.sizes["draw"] == 20
    assert tuning_evals(result) <= paused
    assert 0 <= len(logp.points) - evals(result) <= CHECKS
    assert_same_run(load_checkpoint(path), result)


@pytest.mark.parametrize("tries", [1, 3])
@pytest.mark.parametrize("budget", [100, 1000, 5000])
def test_a_final_budget_ends_with_draws_and_says_what_they_are_worth(budget, tries):
    logp = Recorded(schools)
    with pytest.warns(
        SMTMWarning, match=rf"max_evals={budget} ended the run after \d+ of 1000"
    ) as told:
        result = run(logp, np.zeros(10), max_evals=budget, N=tries)
    assert 0.7 * budget < evals(result) == len(logp.points) <= budget
    assert tuning_evals(result) <= budget / 2
    assert result.posterior.sizes["draw"] >= min(100, budget // 50)
    assert any(words in str(told[0].message) for words in ("sample size is", "too few draws"))


def test_with_a_checkpoint_a_budget_is_a_pause(tmp_path):
    whole = run(skewed, START, draws=20)
    with pytest.warns(SMTMWarning, match="during tuning"):
        run(skewed, START, checkpoint=tmp_path / "run.smtm", max_evals=tuning_evals(whole) - 10)
    assert_same_run(run(skewed, START, draws=20, checkpoint=tmp_path / "run.smtm"), whole)


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
def test_a_budget_that_ends_the_first_ascents_keeps_the_height_that_they_gained():
    def loglike(x):
        return -(((x - 1) * np.geomspace(3, 300, 8)) ** 2).sum(axis=-1) / 2

    heights = [
        sample_likelihood(
            loglike, [(-10, 10)] * 8, max_tune_evals=budget, draws=1, thin=1, **QUIET
        ).sample_stats["lp"].max()
        for budget in (20, 600)
    ]  # fmt: skip
    assert heights[0] / 100 < heights[1] < 0
