"""What a driver's result and its report say of the run."""

import numpy as np
import pytest

from pymc_smtm import sample_likelihood
from pymc_smtm.chains.run import PRIOR_DRAWS
from pymc_smtm.diagnostics import report

PRIOR = {"a": (-5, 5), "b": (-5, 5)}


def run(loglike, **options):
    return sample_likelihood(loglike, PRIOR, **{"random_seed": 1, "progressbar": False} | options)


def normal(p):
    return -0.5 * (p["a"] ** 2 + p["b"] ** 2)


def test_the_report_counts_every_call_and_no_blob():
    calls = []

    def loglike(p):
        calls.append(p)
        return normal(p), {"slow": len(calls)}

    result = run(loglike, ess=500)
    told = report(result)
    assert f"Calls          {len(calls):,} in all" in str(told)
    assert told.ok and told.ess >= 500 and f"for {told.ess_of}" in str(told)
    assert report(result, var_names="slow").ess < 50


def test_the_report_says_where_each_mode_is():
    result = run(lambda p: -50 * (abs(p["a"]) - 3) ** 2 - 50 * (p["b"] - 1) ** 2)
    told = report(result)
    places = sorted((dict(mode.place) for mode in told.steps[0].modes), key=lambda at: at["a"])
    assert places == [pytest.approx({"a": a, "b": 1}, abs=0.02) for a in (-3, 3)]
    assert "at a = -" in str(told)


@pytest.mark.parametrize("seed", [None, 0, [3, 2**70 + 5]])
def test_the_seed_on_record_repeats_the_run(seed):
    first = run(normal, random_seed=seed, draws=20)["posterior"]
    again = run(normal, random_seed=first.attrs["random_seed"], draws=20)["posterior"]
    np.testing.assert_array_equal(again["a"], first["a"])


def test_a_transform_that_raises_at_a_prior_draw_costs_only_the_prior_group(caplog):
    def transform(cube):
        if len(cube) == PRIOR_DRAWS:
            raise ZeroDivisionError
        return 10 * cube - 5

    options = {"ndim": 2, "vectorized": True, "random_seed": 1, "progressbar": False}
    result = sample_likelihood(lambda x: -(x**2).sum(axis=1), transform, draws=700, **options)
    assert result.posterior["x"].shape == (4, 700, 2)
    assert not hasattr(result, "prior")
    assert "no prior draws" in caplog.text
