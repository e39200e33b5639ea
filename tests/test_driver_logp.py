"""`sample_logp`, and the parts of the driver that need no PyMC."""

import logging
import subprocess
import sys
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from black_boxes import (
    COUNTS,
    MEAN,
    QUIET,
    SD,
    START,
    Recorded,
    SolverError,
    assert_same_run,
    evals,
    fragile,
    groups,
    normal,
    skewed,
)
from scipy import stats

from pymc_smtm import SMTMWarning, fitted_sphere, sample_logp

WHOLE = QUIET | {"draws": 50, "discard_tuned_samples": False}


def assert_mean(draws, expected):
    """Chains are independent once tuning has ended, so their spread gives the error."""
    means = draws.mean(axis=1)
    assert stats.ttest_1samp(means, expected).pvalue.min() > 1e-5
    assert (means.std(axis=0) < 0.3 * draws.std(axis=(0, 1))).all()


@pytest.mark.parametrize("tries", [None, 3])
def test_draws_have_the_right_moments(tries):
    result = sample_logp(normal, START, vectorized=True, chains=16, draws=300, N=tries, **QUIET)
    z = (result.posterior["x"].values - MEAN) / SD
    assert z.shape == (16, 300, 3)
    assert_mean(z, 0)
    assert_mean(z**2, 1)
    np.testing.assert_allclose(result.sample_stats["lp"], normal(result.posterior["x"].values))


def test_pymc_is_not_imported(tmp_path):
    code = """
import sys, numpy as np, pymc_smtm
result = pymc_smtm.sample_logp(lambda x: -x @ x, np.zeros(2), draws=20, checkpoint="run.smtm")
pymc_smtm.fitted_sphere(pymc_smtm.load_checkpoint("run.smtm"))
print("imported:", sorted({"pymc", "pytensor", "dask.distributed"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "imported: []" in done.stdout


def test_names_args_and_kwargs():
    def logp(x, mean, *, sd):
        return -0.5 * (((x - mean) / sd) ** 2).sum()

    named = sample_logp(
        logp, START, names=["a", "b", "c"], args=(MEAN,), kwargs={"sd": SD}, **WHOLE
    )
    plain = sample_logp(normal, START, **WHOLE).posterior["x"]
    assert list(named.posterior.data_vars) == ["a", "b", "c"]
    assert plain.dims == ("chain", "draw", "x_dim_0")
    np.testing.assert_array_equal(named.posterior["b"], plain[..., 1])


def test_each_chain_has_its_own_start():
    starts, logp = MEAN + np.arange(12).reshape(4, 3) / 100, Recorded()
    sample_logp(logp, starts, **WHOLE)
    np.testing.assert_array_equal(logp.points[:4], starts)


def test_the_seed_decides_the_draws():
    def draws(seed):
        return sample_logp(normal, START, **WHOLE | {"random_seed": seed}).posterior["x"].values

    np.testing.assert_array_equal(draws(np.random.default_rng(3)), draws(np.random.default_rng(3)))
    assert not np.isin(draws(1), draws(2)).any()
    assert not np.isin(draws(None), draws(None)).any()
    assert not np.isin(*draws(1)[:2, 10:]).any()


@pytest.mark.parametrize("tries", [1, 3])
def test_a_vectorised_function_gives_the_same_draws_in_bounded_batches(tries):
    logp = Recorded(skewed)
    found = sample_logp(logp, START, vectorized=True, N=tries, **WHOLE)
    assert_same_run(found, sample_logp(skewed, START, N=tries, **WHOLE), ignore=COUNTS)
    assert max(logp.batches) == 4 * tries


def test_chains_share_their_tuning():
    def cost(chains):
        result = sample_logp(skewed, START, vectorized=True, chains=chains, **WHOLE)
        assert np.ptp(result.sample_stats["step_size"].values) == 0
        assert result.warmup_posterior.sizes["draw"] < 1000
        return int(result.warmup_sample_stats["n_evals"].sum())

    assert cost(32) < 16 * cost(1)


def test_a_function_may_write_to_its_argument():
    def vandal(x):
        value = normal(x)
        x[...] = np.nan
        return value

    expected = sample_logp(normal, START, **WHOLE)
    for vectorized in (False, True):
        assert_same_run(sample_logp(vandal, START, vectorized=vectorized, **WHOLE), expected)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("tries", [1, 4])
def test_n_evals_adds_up_to_the_calls(tries, vectorized):
    logp = Recorded(skewed)
    result = sample_logp(logp, START, vectorized=vectorized, N=tries, **WHOLE)
    assert evals(result) == len(logp.points)


@pytest.mark.parametrize("tries", [1, 4])
def test_no_current_point_is_evaluated_twice(tries):
    logp = Recorded(skewed)
    result = sample_logp(logp, START, N=tries, thin=1, **WHOLE)
    points = np.array(logp.points)
    assert np.isfinite(points).all()
    for x in [START, *result.posterior["x"].values.reshape(-1, 3)]:
        assert (points == x).all(axis=1).sum() == 1


@pytest.mark.parametrize(
    ("answer", "vectorized", "message"),
    [
        (lambda x: -(x**2), False, r"ndarray of shape \(3,\).*one real number"),
        (lambda x: None, False, "returned NoneType"),
        (lambda x: "1.0", False, "returned str"),
        (lambda x: 1j, False, "returned complex"),
        (lambda x: (x, 0.0), False, r"ndarray of shape \(3,\)"),
        (lambda x: -np.sum(x**2), True, "sum over the last axis"),
        (lambda x: normal(x)[:, None], True, r"shape \(1, 1\)"),
        (lambda x: normal(x)[:1], True, r"shape \(1,\)"),
    ],
)
def test_a_wrong_result_is_named_and_never_rejected(answer, vectorized, message):
    with pytest.raises(TypeError, match=message):
        sample_logp(answer, START, vectorized=vectorized, reject_on=Exception, **QUIET)


@pytest.mark.parametrize(
    "wrap",
    [
        np.atleast_1d,
        np.atleast_2d,
        np.array,
        np.ma.array,
        lambda v: [v],
        lambda v: (v,),
        Decimal,
        Fraction,
    ],
)
def test_any_result_that_holds_one_real_number_will_do(wrap):
    found = sample_logp(lambda x: wrap(float(normal(x))), START, **WHOLE)
    assert_same_run(found, sample_logp(normal, START, **WHOLE))


@pytest.mark.parametrize("vectorized", [False, True])
def test_arithmetic_on_one_value_needs_no_sum(vectorized):
    found = sample_logp(lambda x: -np.square(x - 2) / 2, [0], vectorized=vectorized, **WHOLE)
    assert_same_run(found, sample_logp(lambda x: -np.square(x[0] - 2) / 2, [0], **WHOLE))


def masked_sum(x):
    terms = -0.5 * ((x - MEAN) / SD) ** 2
    return np.ma.array(terms, mask=np.broadcast_to(x[..., :1] > 2, x.shape)).sum(axis=-1)


@pytest.mark.parametrize(
    ("logp", "vectorized"),
    [
        (masked_sum, False),
        (lambda x: masked_sum(x[None]), False),
        (masked_sum, True),
        (lambda x: list(map(masked_sum, x)), True),
    ],
)
def test_a_masked_result_is_zero_density_and_counted(logp, vectorized):
    with pytest.warns(SMTMWarning, match="fails in a part"):
        found = sample_logp(logp, START, vectorized=vectorized, **WHOLE)
    with pytest.warns(SMTMWarning, match="fails in a part"):
        expected = sample_logp(lambda x: np.nan if x[0] > 2 else normal(x), START, **WHOLE)
    assert_same_run(found, expected)
    assert found.sample_stats["n_nonfinite"].sum() > 0


@pytest.mark.parametrize(
    ("options", "name"),
    [
        *(({name: 10**12}, name) for name in ("draws", "chains", "N", "N_tune", "thin")),
        ({"tune": 10**12, "adapt": "paper"}, "tune"),
        ({"chains": 10**5, "N": 10**5}, "N"),
        ({"x0": np.broadcast_to(0.0, 10**12)}, "x0 has d"),
        ({"x0": [0.0] * 10**6}, "x0 has d"),
    ],
)
def test_an_absurd_size_is_refused_by_name(options, name):
    logp = Recorded()
    with pytest.raises(ValueError, match=f"^{name}=.*limit"):
        sample_logp(**{"logp": logp, "x0": START} | QUIET | options)
    assert not logp.points


def test_a_budget_or_settling_makes_any_number_of_draws_sane():
    with pytest.warns(SMTMWarning, match="max_evals"):
        result = sample_logp(normal, START, draws=10**12, tune=10**12, max_evals=3000, **QUIET)
    assert result.posterior.sizes["draw"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logp": 3}, "not a function"),
        ({"x0": np.zeros((3, 3))}, "x0 has shape"),
        ({"x0": [np.nan, 0, 0]}, "NaN"),
        ({"logp": lambda x: -np.inf}, "not finite at the start x="),
        ({"names": ["a", "a", "b"]}, "different names"),
        ({"args": MEAN}, r"args=\(value,\)"),
        ({"initvals": {}}, "x0"),
        ({"executor": 4}, "not a running pool"),
        ({"max_evals": 0}, "max_evals=0"),
        ({"checkpoint": True}, "not the path of a file"),
        ({"nwalkers": 8}, "Unknown option 'nwalkers'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_logp(**{"logp": normal, "x0": START} | QUIET | options)


def test_a_name_that_the_result_cannot_hold_fails_before_the_run():
    logp = Recorded()
    try:
        result = sample_logp(logp, START, names=["a/b", "c", "d"], **WHOLE)
    except ValueError:
        assert not logp.points
    else:  # InferenceData allows it, and DataTree does not.
        assert "a/b" in result.posterior


@pytest.mark.parametrize("vectorized", [False, True])
def test_reject_on_means_zero_density(vectorized):
    def walled(x):
        return np.where(x[..., 0] > 2, -np.inf, normal(x))

    with pytest.warns(SMTMWarning, match="fails in a part"):
        found = sample_logp(fragile, START, vectorized=vectorized, reject_on=SolverError, **WHOLE)
    assert_same_run(found, sample_logp(walled, START, **WHOLE), ignore=(*COUNTS, "smtm_hole"))
    assert found.sample_stats["n_nonfinite"].sum() > 0
    assert found.posterior["x"][..., 0].max() <= 2


@pytest.mark.parametrize("vectorized", [False, True])
def test_any_other_exception_comes_out_with_its_point(vectorized):
    with pytest.raises(SolverError) as caught:
        sample_logp(fragile, START, vectorized=vectorized, reject_on=KeyError, **QUIET)
    [note] = caught.value.__notes__
    assert float(note.partition("x=[")[2].partition(",")[0]) > 2


def test_an_exception_that_only_a_batch_raises_is_not_hidden():
    def one_row_only(x):
        return normal(x) if x[:, 0] < 1e9 else np.full(len(x), -np.inf)

    with pytest.raises(ValueError, match="truth value") as caught:
        sample_logp(one_row_only, START, vectorized=True, **QUIET)
    assert "none of its points alone" in caught.value.__notes__[0]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("tries", [1, 3])
def test_max_evals_caps_the_whole_run(tries, vectorized):
    options = WHOLE | {"N": tries, "vectorized": vectorized, "thin": 2, "max_tune_evals": 10**9}
    whole = sample_logp(normal, START, **options)
    tuning = int(whole.warmup_sample_stats["n_evals"].sum())
    for cap in (4, 30, tuning // 2, (tuning + evals(whole)) // 2):
        logp, when = Recorded(), "during tuning" if cap < tuning else r"after \d+ of 50 draws"
        with pytest.warns(SMTMWarning, match=f"max_evals={cap} ended the run {when}"):
            result = sample_logp(logp, START, max_evals=cap, **options)
        assert evals(result) == len(logp.points) <= cap
        drawn = result.posterior.sizes["draw"]
        assert (drawn > 0) == (cap > tuning)
        np.testing.assert_array_equal(result.posterior["x"], whole.posterior["x"][:, :drawn])
    assert_same_run(sample_logp(normal, START, max_evals=10**9, **options), whole)


def test_a_run_cut_short_in_tuning_keeps_its_tuning_draws():
    with pytest.warns(SMTMWarning, match="during tuning"):
        result = sample_logp(normal, START, max_evals=150, max_tune_evals=200, random_seed=1)
    assert "warmup_posterior" in groups(result)


@pytest.mark.parametrize("error", [OSError, SystemExit])
def test_an_exception_carries_the_run_so_far(error):
    whole = sample_logp(skewed, START, **WHOLE)
    with pytest.raises(error) as caught:
        sample_logp(Recorded(skewed, evals(whole) - 5, error), START, **WHOLE)
    partial = caught.value.partial_result
    drawn = partial.posterior.sizes["draw"]
    assert 0 < drawn < 50
    np.testing.assert_array_equal(partial.posterior["x"], whole.posterior["x"][:, :drawn])
    np.testing.assert_equal(fitted_sphere(partial), fitted_sphere(whole))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_an_exception_in_tuning_carries_the_tuning_draws_if_there_are_any(error):
    whole = sample_logp(skewed, START, **WHOLE)
    first_draw = int(whole.warmup_sample_stats["n_evals"][:, 0].sum())
    with pytest.raises(error) as caught:
        sample_logp(Recorded(skewed, first_draw + 50, error), START, **QUIET)
    found = caught.value.partial_result.warmup_posterior["x"]
    np.testing.assert_array_equal(found, whole.warmup_posterior["x"][:, :1])
    with pytest.raises(error) as caught:
        sample_logp(Recorded(skewed, 10, error), START, **QUIET)
    assert not hasattr(caught.value, "partial_result")


def test_a_warning_that_is_raised_as_an_error_carries_the_run():
    with warnings.catch_warnings(), pytest.raises(SMTMWarning) as caught:
        warnings.simplefilter("error", SMTMWarning)
        sample_logp(normal, START, **WHOLE | {"tune": 0})
    assert caught.value.partial_result.posterior.sizes["draw"] == 50


def test_ctrl_c_returns_the_draws_so_far():
    whole = sample_logp(normal, START, **WHOLE)
    with pytest.warns(SMTMWarning, match=r"interrupted after \d+ of 50"):
        result = sample_logp(Recorded(fail_at=evals(whole) - 5), START, **WHOLE)
    drawn = result.posterior.sizes["draw"]
    assert 0 < drawn < 50
    np.testing.assert_array_equal(result.posterior["x"], whole.posterior["x"][:, :drawn])
    with pytest.raises(KeyboardInterrupt):
        sample_logp(Recorded(fail_at=20), START, **WHOLE)


@pytest.mark.parametrize("adapt", ["auto", "dense", "diag"])
def test_a_fitted_sphere_serves_a_later_run(adapt):
    first = sample_logp(normal, START, adapt=adapt, **WHOLE)
    sphere = fitted_sphere(first)
    assert set(sphere) == {"loc", "scale", "tail", "step_size"}
    assert (np.abs(sphere["loc"] - MEAN) < SD).all()
    options = {"vectorized": True, "chains": 16, "draws": 200, "tune": 0, "thin": 2}
    again = sample_logp(normal, sphere["loc"], adapt="none", **options, **sphere, **QUIET)
    assert_mean((again.posterior["x"].values[:, 20:] - MEAN) / SD, 0)
    for name, value in fitted_sphere(again).items():
        np.testing.assert_allclose(value, sphere[name], atol=1e-12)
    tuned_on = sample_logp(normal, sphere["loc"], **sphere, **WHOLE)
    assert tuned_on.sample_stats["smtm_settled"].all()


def test_fitted_sphere_refuses_other_results():
    with pytest.raises(ValueError, match="no fitted sphere"):
        fitted_sphere(sample_logp(normal, START, **WHOLE).posterior)


def test_the_progress_bar_can_be_turned_off(capsys):
    sample_logp(normal, START, **WHOLE)
    assert capsys.readouterr().out == ""
    sample_logp(normal, START, **WHOLE | {"progressbar": True})
    assert "50/50" in capsys.readouterr().out


@pytest.mark.parametrize("chains", [1, 4])
def test_a_short_run_logs_its_poor_convergence(chains, caplog):
    with caplog.at_level(logging.WARNING, "pymc_smtm"):
        sample_logp(normal, START, chains=chains, draws=20, progressbar=False, random_seed=1)
    assert "effective sample size" in caplog.text
