"""pymc_smtm against nutpie, emcee and DEMetropolisZ, in effective draws a second.

    OMP_NUM_THREADS=1 python examples/benchmarks/peers.py --output docs/figures

Every sampler runs 4 chains on one core from PyMC's initial point (which nutpie jitters). Seconds
and evaluations (gradients, for nutpie) include tuning. Compiling, with a first run of a few draws,
is timed apart. ESS is the smallest bulk ESS of any parameter. A run has converged if R-hat is at
most 1.01, ESS is at least 400 and, where the answer is known, the draws, mapped to standard
normals, have every mean within 5 / sqrt(ESS) of 0 and every standard deviation within 15 % of 1.

pymc_smtm and nutpie keep their defaults. The other two have a fixed budget, and would converge
more often with a larger one, or from an optimised start:

- emcee gets 160,000 evaluations with ``DEMove``, shared among 32 walkers, or a little over two for
  each dimension if that is more. They start in a ball of width 0.1. The first half of the run is
  dropped, every tenth step is kept, and the walkers are joined into 4 chains. That flatters a
  run that has not converged, whose ESS is still about the number of walkers.
- DEMetropolisZ gets 5,000 tuning steps and 5,000 draws a chain: 40,000 evaluations.

In the plot a marker is the geometric mean over seeds, and hollow unless most of its runs converged.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import arviz as az
import emcee
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.stats import gmean
from targets import TARGETS

import pymc_smtm

CHAINS, EMCEE_EVALS, DEMZ_TUNE, DEMZ_DRAWS = 4, 160_000, 5000, 5000
BASELINE = "nutpie, low-rank"
#: What ``pm.sample`` and ``pymc_smtm.sample`` are both given.
QUIET = {
    "chains": CHAINS,
    "cores": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
    "discard_tuned_samples": False,
}
FEW = {"tune": 5, "draws": 5}


def unpack(result, model, counter=None):
    """Return the draws as (chain, draw, parameter), and the sum of a statistic over the run."""
    arrays = [result["posterior"][variable.name].values for variable in model.free_RVs]
    draws = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)
    groups = result["warmup_sample_stats"], result["sample_stats"]
    if counter is None:  # One evaluation a step.
        return draws, sum(group.sizes["chain"] * group.sizes["draw"] for group in groups)
    return draws, sum(int(group[counter].sum()) for group in groups)


def compile_smtm(model):
    step = pymc_smtm.SMTM(N=5, model=model)
    pm.sample(model=model, step=step, **FEW, **QUIET)
    return step


def run_smtm(model, step, seed):
    return unpack(pm.sample(model=model, step=step, random_seed=seed, **QUIET), model, "n_evals")


def compile_driver(model):
    compiled = pymc_smtm.compile_model(model)
    pymc_smtm.sample(compiled, **FEW, **QUIET)
    return compiled


def run_driver(model, compiled, seed):
    return unpack(pymc_smtm.sample(compiled, random_seed=seed, **QUIET), model, "n_evals")


def compile_nutpie(model):
    compiled = nutpie.compile_pymc_model(model)
    run_nutpie(model, compiled, 0, tune=20, draws=5)
    return compiled


def run_nutpie(model, compiled, seed, **options):
    result = nutpie.sample(
        compiled, chains=CHAINS, cores=1, seed=seed, progress_bar=False, **options
    )
    return unpack(result, model, "n_steps")


def run_low_rank(model, compiled, seed):
    return run_nutpie(model, compiled, seed, adaptation="low_rank")


def compile_emcee(model):
    point = model.initial_point()
    [logp], x = pm.pytensorf.join_nonshared_inputs(point, [model.logp()], model.value_vars)
    logp = pm.math.switch(pm.math.eq(logp, logp), logp, -np.inf)  # emcee stops at a NaN.
    function = pm.compile([x], logp, trust_input=True)
    start = np.concatenate([np.ravel(point[value.name]) for value in model.value_vars])
    function(start)
    return function, start


def run_emcee(model, compiled, seed):
    """Return unconstrained draws, which have the same ranks, and so the same bulk ESS."""
    logp, start = compiled
    size = len(start)
    walkers = max(32, CHAINS * (2 * size // CHAINS + 1))
    steps = EMCEE_EVALS // walkers
    np.random.seed(seed)  # noqa: NPY002 (emcee copies the global state)
    ball = np.random.default_rng(seed).normal(start, 0.1, (walkers, size))
    sampler = emcee.EnsembleSampler(walkers, size, logp, moves=emcee.moves.DEMove())
    sampler.run_mcmc(ball, steps)
    by_walker = sampler.get_chain(discard=steps // 2, thin=10).transpose(1, 0, 2)
    return by_walker.reshape(CHAINS, -1, size), walkers * (steps + 1)


def compile_demz(model):
    step = pm.DEMetropolisZ(model=model)
    pm.sample(model=model, step=step, **FEW, **QUIET)
    return step


def run_demz(model, step, seed):
    options = {"tune": DEMZ_TUNE, "draws": DEMZ_DRAWS, **QUIET}
    return unpack(pm.sample(model=model, step=step, random_seed=seed, **options), model)


#: How each sampler is compiled and run, and its colour and marker.
SAMPLERS = {
    "pm.sample, SMTM(N=5)": (compile_smtm, run_smtm, "#0072B2", "o"),
    "pymc_smtm.sample": (compile_driver, run_driver, "#009E73", "D"),
    "nutpie": (compile_nutpie, run_nutpie, "#000000", "s"),
    BASELINE: (compile_nutpie, run_low_rank, "#56B4E9", "s"),
    "emcee": (compile_emcee, run_emcee, "#D55E00", "^"),
    "DEMetropolisZ": (compile_demz, run_demz, "#7F7F7F", "v"),
}


def assess(draws, to_normal):
    """Return the smallest bulk ESS, the largest R-hat, and whether the run converged."""
    dataset = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    ess, rhat = az.ess(dataset)["x"].values.min(), az.rhat(dataset)["x"].values.max()
    converged = rhat <= 1.01 and ess >= 400
    if converged and to_normal:
        z = to_normal(draws.reshape(-1, draws.shape[2]))
        converged = abs(z.mean(0)).max() <= 5 / ess**0.5 and abs(z.std(0) - 1).max() <= 0.15
    return ess, rhat, bool(converged)


def measure(name, seeds):
    """Yield a record of each run on one target, and print it."""
    title, build = TARGETS[name]
    target, compiled, compile_seconds = build(), {}, {}
    title = f"{title}, d = {target.size}"
    print(title)
    for seed in range(1, seeds + 1):
        for sampler, (prepare, run, *_) in SAMPLERS.items():
            if prepare not in compiled:
                began = time.perf_counter()
                compiled[prepare] = prepare(target.model)
                compile_seconds[prepare] = time.perf_counter() - began
            began = time.perf_counter()
            draws, evals = run(target.model, compiled[prepare], seed)
            seconds = time.perf_counter() - began
            ess, rhat, converged = assess(draws, target.to_normal)
            verdict = "converged" if converged else "NOT converged"
            print(
                f"  {sampler:20} seed {seed}  ESS {ess:5.0f}  R-hat {rhat:.3f}  "
                f"{evals:10,} evaluations  {seconds:5.2f} s  "
                f"compile {compile_seconds[prepare]:4.1f} s  {verdict}",
                flush=True,
            )
            yield title, sampler, ess / seconds, converged


def digits(ratio):
    return np.format_float_positional(ratio, 2, fractional=False, trim="-")


def tabulate(runs):
    """Return the rows of the table, the header first."""
    rows = [["Target", *SAMPLERS]]
    for title, of_target in runs.groupby("target", sort=False):
        rows.append([title])
        for _, own in of_target.groupby("sampler", sort=False):
            failed = (~own.converged).sum()
            mark = f" (✗ {failed}/{len(own)})" if failed else ""
            rows[-1].append(digits(gmean(own.ratio)) + mark)
    return rows


def plot(runs, path):
    figure, axes = plt.subplots(figsize=(8, 5.6), layout="constrained")
    titles = list(runs.target.unique())
    offsets = dict(zip(SAMPLERS, np.linspace(-0.3, 0.3, len(SAMPLERS)), strict=True))
    for (title, sampler), own in runs.groupby(["target", "sampler"]):
        *_, colour, marker = SAMPLERS[sampler]
        y = titles.index(title) + offsets[sampler]
        face = colour if own.converged.mean() > 0.5 else "white"
        axes.plot([own.ratio.min(), own.ratio.max()], [y, y], color=colour, lw=1)
        axes.plot(gmean(own.ratio), y, marker, color=colour, mfc=face, ms=7.5, mew=1.4)
    for row in range(0, len(titles), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
    axes.axvline(1, color=SAMPLERS[BASELINE][2], lw=1, zorder=1)
    axes.set(xscale="log", ylim=(len(titles) - 0.5, -0.5))
    axes.set_yticks(range(len(titles)), [title.replace(", ", "\n") for title in titles])
    axes.xaxis.set_major_formatter(lambda ratio, _: f"{digits(ratio)}×")
    axes.set_xlabel(
        "Effective draws a second, relative to low-rank nutpie (right is faster)", size=11
    )
    axes.grid(axis="x", color="0.85", lw=0.6)
    axes.tick_params(which="both", length=0, labelsize=11)
    axes.spines[:].set_visible(False)
    keys = [
        plt.Line2D([], [], ls="", marker=marker, ms=7.5, color=colour, label=sampler)
        for sampler, (*_, colour, marker) in SAMPLERS.items()
    ]
    hollow = {"ls": "", "marker": "o", "ms": 7.5, "mfc": "white", "mew": 1.4}
    keys.append(plt.Line2D([], [], color="0.3", label="hollow: not converged", **hollow))
    keys.append(plt.Line2D([], [], color="0.3", lw=1, label="range over seeds"))
    figure.legend(
        handles=keys, loc="outside upper center", ncols=4, frameon=False, fontsize=10.5,
        handlelength=1.2, handletextpad=0.5, columnspacing=1.4,
    )  # fmt: skip
    figure.savefig(path, dpi=200)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a folder for peers.csv and peers.png")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # Every sampler is judged by `assess` alone.
    logging.getLogger("pymc").setLevel(logging.ERROR)

    records = [record for name in args.targets for record in measure(name, args.seeds)]
    runs = pd.DataFrame(records, columns=["target", "sampler", "rate", "converged"])
    baseline = runs[runs.sampler == BASELINE].groupby("target").rate.agg(gmean)
    runs["ratio"] = runs.rate / runs.target.map(baseline)
    header, *rows = tabulate(runs)
    print("\nESS a second over low-rank nutpie's: geometric means. ✗ counts unconverged runs.\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(row), "|")
    if args.output:
        args.output.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows, columns=header).to_csv(args.output / "peers.csv", index=False)
        plot(runs, args.output / "peers.png")


if __name__ == "__main__":
    main()
