"""Leaps evaluated ahead: fewer and wider batches, and nothing else changes."""

import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from black_boxes import (
    PRIOR,
    QUIET,
    START,
    Recorded,
    SolverError,
    assert_blobs_of_counting,
    assert_same_run,
    counting,
    evals,
    normal,
    skewed,
)

from pymc_smtm import sample_likelihood, sample_logp

pytestmark = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")

WHOLE = QUIET | {"draws": 60, "search": 2, "discard_tuned_samples": False}


class Shuffled(Executor):
    """Has calls end in a random order, and notes the most that were in flight."""

    def __init__(self):
        self.most, self._calls, self._rng = 0, [], np.random.default_rng(0)
        self._changed = threading.Condition()
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, function, x):
        with self._changed:
            self._calls.append((future := Future(), function, x))
            self.most = max(self.most, len(self._calls))
            self._changed.notify()
        return future

    def _work(self):
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._calls)
                future, function, x = self._calls.pop(self._rng.integers(len(self._calls)))
            if future.set_running_or_notify_cancel():
                future.set_result(function(x))


@pytest.mark.parametrize("tries", [1, 3])
def test_draws_blobs_and_counts_do_not_depend_on_the_batch_size(tries):
    options = WHOLE | {"periodic": ["angle"], "vectorized": True, "N": tries}
    expected = sample_likelihood(counting, PRIOR, **options)
    for size in (1, 7, 200):
        assert_same_run(sample_likelihood(counting, PRIOR, batch_size=size, **options), expected)
    pool = Shuffled()
    found = sample_likelihood(counting, PRIOR, executor=pool, batch_size=30, **options)
    assert_same_run(found, expected)
    assert_blobs_of_counting(found.posterior)
    assert 4 * tries < pool.most <= 30


def test_batches_are_as_wide_as_allowed_and_no_call_is_wasted():
    serial, wide, usual = Recorded(skewed), Recorded(skewed), Recorded(skewed)
    expected = sample_logp(serial, START, **WHOLE)
    assert_same_run(sample_logp(wide, START, vectorized=True, batch_size=50, **WHOLE), expected)
    sample_logp(usual, START, vectorized=True, **WHOLE)
    assert (max(wide.batches), max(usual.batches)) == (50, 4)
    assert sorted(map(tuple, wide.points)) == sorted(map(tuple, serial.points))
    assert len(wide.points) == evals(expected)


def test_chains_leap_between_modes_alike_in_wide_batches():
    def two(x):
        return np.logaddexp(normal(x), normal(x - [12, 0, 0]) - 1)

    options = WHOLE | {"vectorized": True, "bounds": [(-9, 20), (-50, 9), (-1, 1)], "search": 24}
    expected = sample_logp(two, START, **options)
    assert expected.sample_stats["smtm_crossings"].sum() > 10
    assert_same_run(sample_logp(two, START, batch_size=64, **options), expected)


@pytest.mark.parametrize("budget", [{"max_evals": 900}, {"max_tune_evals": 333}])
def test_budgets_end_at_the_same_draw(budget):
    options = WHOLE | budget | {"draws": 200, "vectorized": True}
    logp = Recorded(skewed)
    found = sample_logp(logp, START, batch_size=64, **options)
    assert_same_run(found, sample_logp(skewed, START, **options))
    assert len(logp.points) == evals(found) <= budget.get("max_evals", np.inf)


def test_a_run_resumes_with_other_batch_sizes(tmp_path):
    options, logp = WHOLE | {"vectorized": True, "draws": 150}, Recorded(skewed)
    expected = sample_logp(skewed, START, **options)
    for share, size in ((0.2, 64), (0.5, 3), (0.9, 17), (1.0, 64)):
        cap = None if share == 1 else int(share * evals(expected))
        found = sample_logp(
            logp, START, batch_size=size, max_evals=cap, checkpoint=tmp_path / "run", **options
        )
    assert_same_run(found, expected)


def test_the_exception_is_the_one_that_a_serial_run_meets_first():
    def logp(x):
        if np.any(x[..., 0] > 4.5):
            raise SolverError(7, "the solver")
        return normal(x)

    options = WHOLE | {"loc": [1, -20, 0], "scale": [1.7, 8, 0.17], "tune": 0, "search": 0}
    caught = []
    for ways in ({}, {"vectorized": True, "batch_size": 64}, {"executor": Shuffled()}):
        with pytest.raises(SolverError) as error:
            sample_logp(logp, [1, -20, 0], **options | ways | {"draws": 5000})
        caught.append(error.value.__notes__[-1])
    assert len(set(caught)) == 1


def test_one_slow_call_does_not_hold_the_other_workers():
    options = WHOLE | {"draws": 400}
    expected = sample_logp(normal, START, **options)
    slow = evals(expected) - int(expected.sample_stats["n_evals"][:, 150:].sum())
    made, lock, overtaken, waited = [], threading.Lock(), threading.Event(), []

    def logp(x):
        with lock:
            made.append(x)
            number = len(made)
        if number == slow:
            waited.append(overtaken.wait(30))
        if number == slow + 50:
            overtaken.set()
        return normal(x)

    with ThreadPoolExecutor(16) as pool:
        assert_same_run(sample_logp(logp, START, executor=pool, **options), expected)
    assert waited == [True]


TIMES = np.linspace(0, 10, 200)


def ringing(p):
    height, decay, frequency, phase, *trend = p.T[:7, :, None]
    wave = height * np.exp(-decay * TIMES) * np.cos(frequency * TIMES + phase)
    return wave + trend[0] + trend[1] * TIMES + trend[2] * TIMES**2


def test_a_curve_fit_of_eight_parameters_takes_at_most_600_batches():
    truth = np.array([[3, 0.2, 2, 0.5, 1, 0.1, -0.01, np.log(0.2)]])
    y = ringing(truth) + np.random.default_rng(0).normal(0, 0.2, len(TIMES))

    def loglike(p):
        return -0.5 * ((y - ringing(p)) ** 2).sum(axis=1) * np.exp(-2 * p[:, 7]) - y.size * p[:, 7]

    prior = [(0, 10), (0, 1), (1.5, 2.5), (-1.5, 1.5), (-5, 5), (-1, 1), (-0.1, 0.1), (-4, 2)]
    counted = Recorded(loglike)
    found = sample_likelihood(counted, prior, vectorized=True, batch_size=64, ess=2000, **QUIET)
    assert len(counted.batches) <= 600
    serial = sample_likelihood(lambda p: loglike(p[None])[0], prior, ess=2000, **QUIET)
    np.testing.assert_array_equal(found.posterior["x"], serial.posterior["x"])


@pytest.mark.parametrize("size", [0, -1, 2.5, "wide", True])
def test_a_batch_size_must_be_a_positive_whole_number(size):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        sample_logp(normal, START, vectorized=True, batch_size=size)


def test_a_worker_needs_no_heavy_import_for_a_plain_function():
    code = (
        "import sys, pymc_smtm.evaluation.tasks, pymc_smtm.targets.function;"
        "print(*{'numba', 'scipy', 'xarray'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).split()
