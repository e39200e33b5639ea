"""How tuning, a transition and the sphere grow with the dimension.

    OMP_NUM_THREADS=1 python examples/benchmarks/dimensions.py

The targets are Gaussians with scales from 0.1 to 10 and no correlation (diagonal), three
directions ten times as wide as the rest (low rank), a correlation of 0.9 between neighbours
(chain), or random principal axes with widths from 0.3 to 3 (dense).

Each is tuned with the default ``adapt="auto"``, 4 chains on one core,
for at most ``--tune`` tuning draws; "cut short" marks a tuning that needed them all. The ratio
is to the first row. The sphere's memory is that of the arrays in the result's ``smtm_sphere``.

Giving ``loc``, here its default, keeps all the values on one sphere.
Tuning goes to a checkpoint, so that the transitions after it can be timed alone: the time of a
call that adds draws, less that of a call that adds none. A transition includes one evaluation of
the density, whose cost has the same order as a sphere of the target's own form.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.stats import ortho_group
from targets import from_density

import pymc_smtm

RANK, WIDTH, CORRELATION, LARGEST_DENSE = 3, 10, 0.9, 300
#: Draws that are timed, and the transitions in each of them times the dimension.
DRAWS, WORK = 10, 150_000


def gaussian(size, form):
    rng = np.random.default_rng(size)
    scale = np.geomspace(0.1, 10, size)
    centre = scale * rng.normal(size=size)

    def logp(x):
        z = (x - centre) / scale
        if form == "dense":
            z = z @ (ortho_group.rvs(size, random_state=rng) / np.geomspace(0.3, 3, size))
        squares = (z**2).sum()
        if form == "chain":
            squares = z[0] ** 2 + ((z[1:] - CORRELATION * z[:-1]) ** 2).sum() / (1 - CORRELATION**2)
        if form == "low rank":
            wide = np.linalg.qr(rng.normal(size=(size, RANK))).Q.T.copy()
            squares -= (1 - WIDTH**-2) * ((wide @ z) ** 2).sum()
        return -squares / 2

    return from_density(size, logp).model


def measure(size, form, tune):
    """Return the fitted sphere, the statistics of tuning, and the seconds of a transition."""
    compiled = pymc_smtm.compile_model(gaussian(size, form))
    with tempfile.TemporaryDirectory() as folder:

        def run(draws):
            began = time.perf_counter()
            result = pymc_smtm.sample(
                compiled, draws=draws, tune=tune, thin=max(1, WORK // size), cores=1,
                loc=0, random_seed=1, checkpoint=Path(folder, "run"), progressbar=False,
                compute_convergence_checks=False, discard_tuned_samples=False,
            )  # fmt: skip
            return result, time.perf_counter() - began

        run(1)
        (_, idle), (result, busy) = run(1), run(1 + DRAWS)
    transitions = int(result["sample_stats"]["n_transitions"][:, 1:].sum())
    return result["smtm_sphere"], result["warmup_sample_stats"], (busy - idle) / transitions


def form_of(sphere):
    if "link" in sphere.sizes:
        return f"{sphere.sizes['link']:,} links"
    if "row" in sphere.sizes:
        return "dense"
    return f"rank {sphere.sizes['rank']}" if "rank" in sphere.sizes else "diagonal"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", nargs="+", type=int, default=[30, 300, 3000])
    parser.add_argument("--tune", type=int, default=20)
    args, first = parser.parse_args(), None
    print("| d | Covariance | Chosen | Tuning evaluations | µs a transition | Ratio | Sphere, kB |")
    print("| --- " * 7 + "|")
    for size in args.sizes:
        for form in ["diagonal", "low rank", "chain"] + ["dense"] * (size <= LARGEST_DENSE):
            sphere, tuning, seconds = measure(size, form, args.tune)
            evals = f"{int(tuning['n_evals'].sum()):,}"
            evals += " (cut short)" * (tuning.sizes["draw"] == args.tune)
            first = first or seconds
            memory = sum(array.nbytes for array in sphere.data_vars.values())
            print(
                f"| {size:,} | {form} | {form_of(sphere)} | {evals} | {1e6 * seconds:.1f} "
                f"| {seconds / first:.1f} | {memory / 1000:,.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
