"""Pools, threads, BLAS, Rich and Numba's cache, as users and contributors have them set up."""

import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import rich
from black_boxes import QUIET, START, assert_same_run, evals, mortal, normal
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from rich.progress import Progress

import pymc_smtm
from pymc_smtm import compile_model, sample, sample_logp

WHOLE = QUIET | {"draws": 20, "discard_tuned_samples": False}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


def run_script(folder, code, *arguments, **environment):
    """Run `code` as a user's script, and return what it printed."""
    (folder / "script.py").write_text(code)
    done = subprocess.run(
        [sys.executable, "script.py", *arguments],
        cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


INITIALIZED = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import pymc_smtm

CENTRE, SETTINGS = 0.0, {"shift": 0.0}

def initialize(centre):
    global CENTRE, ONLY_ON_WORKERS
    CENTRE, SETTINGS["shift"], ONLY_ON_WORKERS = centre, 1.0, 0.1

def residual(x):
    return x[0] - CENTRE - SETTINGS["shift"]

def logp(x):
    return -0.5 * (residual(x) / ONLY_ON_WORKERS) ** 2

def centre(function, pool):
    result = pymc_smtm.sample_logp(
        function, [0.0], executor=pool, tune=1, draws=10, random_seed=1, progressbar=False
    )
    return round(float(result.posterior["x"].mean()))

if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    with context.Pool(1, initialize, (5.0,)) as pool:
        print(centre(logp, pool), centre(lambda x: -50 * (x[0] - CENTRE) ** 2, pool))
    with ProcessPoolExecutor(1, context, initialize, (7.0,)) as pool:
        print(centre(logp, pool))
    with context.Pool(1) as pool:  # With no initializer, the script's own values count.
        CENTRE, ONLY_ON_WORKERS = -4.0, 0.1
        print(centre(logp, pool))
"""


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_keep_the_globals_that_their_initializer_set(method, tmp_path):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method} here")
    assert run_script(tmp_path, INITIALIZED, method) == ["6", "5", "8", "-4"]


@posix
def test_a_worker_of_a_plain_pool_that_dies_is_an_error_that_keeps_the_run(tmp_path):
    expected, log = sample_logp(normal, START, **WHOLE), tmp_path / "calls"
    options = WHOLE | {"checkpoint": tmp_path / "run.smtm", "args": (log, evals(expected) - 3)}
    with multiprocessing.Pool(2) as pool, pytest.raises(BrokenExecutor, match="died") as caught:
        sample_logp(mortal, START, executor=pool, **options)
    assert caught.value.partial_result.posterior.sizes["draw"] > 0
    assert_same_run(sample_logp(mortal, START, **options), expected)


def test_workers_that_a_pool_retires_have_not_died():
    def slow(x):
        time.sleep(0.12)  # Past one look at the workers.
        return normal(x)

    options = QUIET | {"adapt": "none", "tune": 0, "draws": 3, "thin": 1, "chains": 2}
    with multiprocessing.Pool(2, maxtasksperchild=1) as pool:
        found = sample_logp(slow, START, executor=pool, **options)
    assert_same_run(found, sample_logp(normal, START, **options))


@wrap_py([pt.dscalar, pt.dscalar], [pt.dscalar])
def slow_step(state, rate):
    time.sleep(1e-4)  # Lets another thread in.
    return np.asarray(0.5 * state + rate)


def scanned(step, rate):
    start = pt.constant(np.float64(1))
    return pytensor.scan(
        step, outputs_info=start, non_sequences=rate, n_steps=3, return_updates=False
    )[-1]


def in_scan(rate):
    return scanned(lambda state, rate: slow_step(state, rate) * rate, rate)


def in_two_scans(rate):
    return scanned(lambda state, rate: 0.1 * in_scan(rate) + state * rate, rate)


def in_a_subgraph(rate):
    inner = pt.dscalar()
    return OpFromGraph([inner], [slow_step(inner, inner) + slow_step(2 * inner, inner)])(rate)


@pytest.mark.parametrize("build", [in_scan, in_two_scans, in_a_subgraph])
def test_threads_do_not_share_an_inner_function(build):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("path", build(pm.Normal("rate"))), observed=1.0)
        compiled = compile_model()
    options = QUIET | {"adapt": "none", "tune": 0, "draws": 30, "thin": 1}
    with ThreadPoolExecutor(4) as pool:
        assert_same_run(sample(compiled, executor=pool, **options), sample(compiled, **options))


PARALLEL = """
import numba, numpy as np, pymc as pm, pymc_smtm, pytensor.tensor as pt
from pytensor.graph import Op
from pytensor.link.numba.dispatch import numba_funcify

@numba.njit(parallel=True)
def total(x):
    value = 0.0
    for i in numba.prange(2000):
        value -= (x[0] - 3) ** 2 / 4000
    return value

class Parallel(Op):
    itypes, otypes = [pt.dvector], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(total(inputs[0]))

@numba_funcify.register(Parallel)
def _(op, **kwargs):
    return numba.njit(lambda x: np.asarray(total(x)))

with pm.Model():
    pm.Potential("fit", Parallel()(pm.Flat("x", shape=1)))
    result = pymc_smtm.sample(cores=4, random_seed=1, progressbar=False)
print(numba.threading_layer(), round(float(result.posterior["x"].mean())))
"""


def test_an_op_with_parallel_loops_on_the_workqueue_layer(tmp_path):
    environment = {"NUMBA_THREADING_LAYER": "workqueue", "NUMBA_NUM_THREADS": "2"}
    assert run_script(tmp_path, PARALLEL, **environment) == ["workqueue", "3"]


BLAS = """
import threading
import numpy as np, pymc_smtm
from threadpoolctl import threadpool_info, threadpool_limits
from pymc_smtm.tuning import mixture

def threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

def limit_elsewhere():
    with threadpool_limits(1):
        print(*threads())

def run(seen):
    def logp(x):
        if not x[0] * 1e6 % 50 // 1:
            seen.update(threads())
        return -x @ x
    pymc_smtm.sample_logp(logp, [0.0, 0.0], draws=5, random_seed=1, progressbar=False)

run(by_the_user := set())
print(*by_the_user)
thread = threading.Thread(target=limit_elsewhere)
thread.start(), thread.join()

refit, in_tuning = mixture.refit_with_warp, set()
mixture.refit_with_warp = lambda *arguments: in_tuning.update(threads()) or refit(*arguments)
run(set())
print(*in_tuning, *threads())
"""


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs Linux's OpenBLAS")
def test_blas_is_limited_only_while_tuning_computes_and_then_released(tmp_path):
    environment = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert run_script(tmp_path, BLAS, **environment) == ["2", "1", "1", "2"]


def test_the_bar_works_inside_a_user_s_own(monkeypatch):
    console = rich.console.Console(file=io.StringIO())
    monkeypatch.setattr(rich, "_console", console)
    with Progress():
        result = sample_logp(normal, START, **WHOLE | {"progressbar": True})
    assert result.posterior.sizes["draw"] == 20


def test_an_edit_to_the_kernel_leaves_no_stale_code_in_its_callers(tmp_path):
    code = """
import numpy as np
from pymc_smtm.tuning.mixing import _times, autocorrelation_times
time = autocorrelation_times(np.resize([0.0, 1.0], (1, 8, 1)))[0, 0]
print(time, sum(_times.stats.cache_hits.values()))
"""
    package, caches = tmp_path / "pymc_smtm", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_smtm.__file__).parent, package, ignore=caches)
    assert [run_script(tmp_path, code) for _ in range(2)] == [["1.0", "0"], ["1.0", "1"]]
    callee = package / "kernel" / "geometry.py"
    callee.write_text(callee.read_text().replace("+= a[i] * b[i]", "+= 0 * a[i] * b[i]"))
    assert run_script(tmp_path, code) == ["8.0", "0"]
