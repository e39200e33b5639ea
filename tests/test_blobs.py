"""What a function returns besides its value, and priors and blobs in checkpoints and files."""

import arviz as az
import numpy as np
import pytest
from black_boxes import (
    CHECKS,
    COUNTS,
    PRIOR,
    QUIET,
    START,
    Recorded,
    assert_blobs_of_counting,
    assert_same_run,
    counting,
    evals,
    groups,
    skewed,
)
from scipy import stats

from pymc_smtm import SMTMWarning, fitted_sphere, load_checkpoint, sample_likelihood, sample_logp
from pymc_smtm.diagnostics import report

WHOLE = QUIET | {"draws": 40, "discard_tuned_samples": False}


def with_extras(x):
    return skewed(x), x[..., 0] ** 2, 2 * x


def count(loglike=counting, prior=PRIOR, **options):
    return sample_likelihood(loglike, prior, **WHOLE | {"periodic": ["angle"]} | options)


@pytest.mark.parametrize("tries", [1, 3])
@pytest.mark.parametrize(
    ("logp", "vectorized"),
    [(with_extras, False), (with_extras, True), (lambda x: list(map(with_extras, x)), True)],
)
def test_extras_belong_to_their_draws_and_change_nothing_else(logp, vectorized, tries):
    logp = Recorded(logp)
    result = sample_logp(logp, START, vectorized=vectorized, N=tries, **WHOLE)
    assert_same_run(result, sample_logp(skewed, START, vectorized=vectorized, N=tries, **WHOLE))
    assert evals(result) == len(logp.points)
    for draws in result.posterior, result.warmup_posterior:
        np.testing.assert_allclose(draws["blob_0"], draws["x"][..., 0] ** 2, rtol=1e-15)
        np.testing.assert_array_equal(draws["blob_1"], 2 * draws["x"])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_gives_a_variable_for_each_key(vectorized):
    result = count(vectorized=vectorized)
    assert_blobs_of_counting(result.posterior)
    assert_blobs_of_counting(result.warmup_posterior)
    assert_same_run(result, count(), ignore=COUNTS)


def test_zero_density_needs_no_blobs_and_an_array_may_be_reused():
    scratch = np.empty(3)

    def logp(x):
        scratch[:] = x
        return -np.inf if x[0] > 2 else (skewed(x), scratch)

    result = sample_logp(logp, START, **WHOLE)
    assert result.sample_stats["n_nonfinite"].sum() > 0
    np.testing.assert_array_equal(result.posterior["blob_0"], result.posterior["x"])


@pytest.mark.parametrize("chains", [1, 2, 4])
def test_a_tuple_of_a_number_for_each_point_is_no_blob(chains):
    options = WHOLE | {"vectorized": True, "chains": chains}
    found = sample_logp(lambda x: tuple(skewed(x)), START, **options)
    assert list(found.posterior.data_vars) == ["x"]
    assert_same_run(found, sample_logp(skewed, START, **options))


def test_a_blob_that_is_first_a_whole_number_loses_no_digits():
    result = sample_logp(lambda x: (skewed(x), max(0, x[0] - 2)), START, **WHOLE)
    expected = np.maximum(0, result.posterior["x"][..., 0] - 2)
    np.testing.assert_array_equal(result.posterior["blob_0"], expected)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"rate": 1.0}, "'rate' clashes.*Rename"),
        ({"chain": 1.0}, "'chain' clashes"),
        ({"note": "text"}, "'note' is str.*numbers"),
        ({1: 1.0}, "strings"),
        (None, "'blob_0' is NoneType"),
    ],
)
def test_a_blob_that_a_result_cannot_hold_is_refused_at_once(extra, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        count(lambda p: calls.append(p) or (0.0, extra), reject_on=Exception)
    assert len(calls) == 1


@pytest.mark.parametrize(("late", "now"), [((np.zeros(4),), r"of shape \(4,\)"), ((), "missing")])
def test_a_blob_that_changes_its_shape_is_an_error_that_keeps_the_run(late, now, tmp_path):
    options = WHOLE | {"checkpoint": tmp_path / "run.smtm"}
    whole = sample_logp(lambda x: (skewed(x), x), START, **WHOLE)
    change = evals(whole) - 9
    logp = Recorded(lambda x: (skewed(x), *([x] if len(logp.points) < change else late)))
    with pytest.raises(TypeError, match=rf"'blob_0' is {now}, but was of shape \(3,\)") as caught:
        sample_logp(logp, START, **options)
    kept = caught.value.partial_result.posterior["blob_0"]
    assert 0 < kept.shape[1] < 40
    np.testing.assert_array_equal(kept, whole.posterior["blob_0"][:, : kept.shape[1]])
    assert_same_run(sample_logp(lambda x: (skewed(x), x), START, **options), whole)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_run_with_priors_and_blobs_resumes_from_anywhere(vectorized, tmp_path):
    options, calls = {"vectorized": vectorized, "N": 2}, []
    whole, path = count(**options), tmp_path / "run.smtm"

    def loglike(p):
        calls.extend(np.ravel(p["rate"]))
        return counting(p)

    caps = [5, 50, evals(whole) // 4, evals(whole) // 2, evals(whole) - 60]
    for cap in caps:
        with pytest.warns(SMTMWarning, match=f"max_evals={cap} ended"):
            count(loglike, checkpoint=path, max_evals=cap, **options)
    assert_same_run(count(loglike, checkpoint=path, **options), whole)
    assert_same_run(load_checkpoint(path), whole)
    assert len(calls) - evals(whole) <= (CHECKS + 2) * len(caps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": PRIOR | {"rate": stats.gamma(3)}}, "another model"),
        ({"prior": PRIOR | {"share": (0, 0.999)}}, "bounds and angles"),
        ({"prior": PRIOR | {"exposure": 4}}, "bounds and angles"),
        ({"periodic": ()}, "bounds and angles"),
        ({"loglike": lambda p: (counting(p)[0], counting(p)[1] | {"wait": 1.0})}, "blob 'wait'"),
        ({"loglike": lambda p: counting(p)[0]}, "'wait' is missing"),
    ],
)
def test_a_checkpoint_refuses_another_prior_or_other_blobs(options, message, tmp_path):
    count(checkpoint=(path := tmp_path / "run.smtm"))
    before = path.read_bytes()
    with pytest.raises((TypeError, ValueError), match=message):
        count(checkpoint=path, draws=50, **options)
    assert path.read_bytes() == before


def test_a_result_survives_netcdf(tmp_path):
    result = count()
    result.to_netcdf(str(path := tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(path))
    assert groups(loaded) == groups(result)
    assert_same_run(loaded, result)
    np.testing.assert_equal(fitted_sphere(loaded), fitted_sphere(result))
    assert str(report(loaded)) == str(report(result))
