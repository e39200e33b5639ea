"""Likelihoods for the drivers' tests, in a module that worker processes can import."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

MEAN, SD = np.array([1.0, -20.0, 0.0]), np.array([1.0, 5.0, 0.1])
START = np.zeros(3)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
#: The statistics that a batch may change, since it evaluates points that a loop skips.
COUNTS = ("n_evals", "n_nonfinite")
#: The most calls with which a resumed run recognises its model.
CHECKS = 40


def normal(x):
    return -0.5 * (((x - MEAN) / SD) ** 2).sum(axis=-1)


def skewed(x):
    """Neither normal nor independent, so that tuning has work to do."""
    z = (x - MEAN) / SD
    # A scalar's ** goes through pow, which may round otherwise than an array's.
    return (4 * z[..., 0] - np.exp(np.minimum(z[..., 0], 50))) - 0.5 * (
        np.square(z[..., 1] - z[..., 0]) + np.square(z[..., 2])
    )


class SolverError(Exception):
    """Plain pickling cannot rebuild this."""

    def __init__(self, code, where):
        super().__init__(f"code {code} in {where}")
        self.code = code


class Reworded(Exception):
    """Plain pickling gives this its prefix twice."""

    def __init__(self, code):
        super().__init__(f"code {code}")


def fragile(x, error=SolverError, arguments=(7, "the solver")):
    if np.any(x[..., 0] > 2):
        raise error(*arguments)
    return normal(x)


class Recorded:
    """Keeps every point, and raises `error` in place of call number `fail_at`."""

    def __init__(self, logp=normal, fail_at=None, error=KeyboardInterrupt):
        self.logp, self.fail_at, self.error = logp, fail_at, error
        self.points, self.batches = [], []

    def __call__(self, x):
        if len(self.batches) == self.fail_at:
            raise self.error
        self.batches.append(len(np.atleast_2d(x)))
        self.points.extend(np.atleast_2d(x).copy())
        return self.logp(x)


def tally(path):
    """Note this process in a file that any number of processes append to."""
    with open(path, "a") as file:
        file.write(f"{os.getpid()}\n")


def tallied(path):
    return Path(path).read_text().split() if Path(path).exists() else []


class Heavy:
    """Carries `SIZE` bytes, and notes each process that unpickles it."""

    SIZE = 200_000

    def __init__(self, log):
        self.log, self.ballast = log, bytes(self.SIZE)

    def __setstate__(self, state):
        vars(self).update(state)
        tally(self.log)

    def __call__(self, x):
        return normal(x)


def mortal(x, log, last_call, blow=None):
    """Kill the worker that makes call number `last_call`, once."""
    tally(log)
    if len(tallied(log)) >= last_call:
        try:
            Path(f"{log}.died").touch(exist_ok=False)
        except FileExistsError:
            return normal(x)
        os.kill(os.getpid(), blow or signal.SIGKILL)
    return normal(x)


def stalling(x, log, last_call):
    """Take a millisecond or more, and never return from call number `last_call`."""
    tally(log)
    if len(tallied(log)) >= last_call:
        Path(f"{log}.stalled").touch()
        time.sleep(600)
    time.sleep(0.001)
    return normal(x)


@contextlib.contextmanager
def time_limit(seconds=120):
    """Fail a test that hangs, where the system has alarms."""

    def fail(*_):
        raise TimeoutError(f"The test hung for {seconds} seconds.")

    if not hasattr(signal, "SIGALRM"):
        yield
        return
    before = signal.signal(signal.SIGALRM, fail)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def kill_a_write(path, row_bytes=100_000):
    """Kill a process halfway through a write, so that it leaves a journal."""
    code = f"""
import os, signal, sqlite3
connection = sqlite3.connect({str(path)!r})
connection.execute("PRAGMA cache_size = 1")
connection.execute("UPDATE records SET data = zeroblob({row_bytes})")
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL


def hide_temporary_files():
    """Stand for another machine: this worker cannot open the driver's temporary files."""

    def refuse(event, arguments):
        if event == "open" and Path(str(arguments[0])).match("pymc_smtm-*.pickle"):
            raise FileNotFoundError(arguments[0])

    sys.addaudithook(refuse)


def groups(result):
    return set(result.children if hasattr(result, "children") else result.groups())


def evals(result):
    """Return the evaluations that a result reports, in tuning and after."""
    names = groups(result) & {"sample_stats", "warmup_sample_stats"}
    return sum(int(result[name]["n_evals"].sum()) for name in names)


def assert_same_run(found, expected, ignore=()):
    """Compare every draw and statistic of the groups that `expected` has, to the last bit."""
    for group in groups(expected) - {"observed_data", "constant_data", "prior"}:  # Not in a file.
        for name, values in expected[group].data_vars.items():
            if name not in ignore:
                np.testing.assert_array_equal(
                    found[group][name].values, values.values, f"{group}.{name}", strict=True
                )


#: A rate with 12 events in 3 units of time, a share with 7 successes in 10, and an angle.
PRIOR = {"rate": stats.gamma(2), "share": (0, 1), "exposure": 3, "angle": (-np.pi, np.pi)}


def counting(p):
    """A likelihood for `PRIOR`, of a dict of numbers or of arrays, with blobs."""
    rate, share, angle = p["rate"], p["share"], p["angle"]
    assert np.all((rate > 0) & (share > 0) & (share < 1) & (np.abs(angle) <= np.pi))
    value = 12 * np.log(rate) - p["exposure"] * rate + 7 * np.log(share) + 3 * np.log1p(-share)
    blobs = {"wait": 1 / rate, "pair": np.stack([rate, share], axis=-1), "likely": share > 0.5}
    return value - 4 * np.cos(angle), blobs


def assert_blobs_of_counting(draws):
    np.testing.assert_array_equal(draws["wait"], 1 / draws["rate"])
    np.testing.assert_array_equal(draws["pair"], np.stack([draws["rate"], draws["share"]], -1))
    np.testing.assert_array_equal(draws["likely"], draws["share"] > 0.5, strict=True)
