"""How long a first run waits for Numba, against the same run once that is cached.

    OMP_NUM_THREADS=1 python examples/benchmarks/first_run.py

Each run is a new process, and its time leaves out the imports. PyTensor's own cache stays warm.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from numba.core import event

import pymc_smtm

QUIET = {"random_seed": 1, "progressbar": False}


def function():
    y, prior = np.array([4.8, 5.3, 5.1, 4.6]), {"mean": (0, 10), "noise": (0.01, 5)}
    sample = pymc_smtm.sample_likelihood

    def loglike(p):
        return -0.5 * np.sum(((y - p["mean"]) / p["noise"]) ** 2) - y.size * np.log(p["noise"])

    return lambda: sample(loglike, prior, **QUIET)


def model(groups=1):
    import pymc as pm

    y = np.random.default_rng(0).normal(size=(8, groups))
    with pm.Model() as built:
        mean = pm.Normal("mean", 0, pm.HalfNormal("spread") if groups > 1 else 1, shape=groups)
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)
    return lambda: pymc_smtm.sample(built, **QUIET)


CASES = {"A function": function, "A PyMC model": model, "A hierarchy": lambda: model(50)}


def run_here(case):
    run, compiling = CASES[case](), []
    began = time.perf_counter()
    with event.install_timer("numba:compile", compiling.append):
        run()
    print(sum(compiling), time.perf_counter() - began)


def run_apart(case, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.check_output([sys.executable, __file__, case], env=environment, text=True)
    return [float(seconds) for seconds in output.split()[-2:]]


def main():
    print("| Target | Compiling, s | First run, s | Second run, s |\n|---|--:|--:|--:|")
    for case in CASES:
        run_apart(case, os.environ.get("NUMBA_CACHE_DIR", ""))  # This fills PyTensor's cache.
        with tempfile.TemporaryDirectory() as cache:
            (compiling, first), (_, second) = run_apart(case, cache), run_apart(case, cache)
        print(f"| {case} | {compiling:.1f} | {first:.1f} | {second:.1f} |", flush=True)


if __name__ == "__main__":
    run_here(sys.argv[1]) if sys.argv[1:] else main()
