"""Hierarchies with hundreds or thousands of values: pymc_smtm against nutpie.

    OMP_NUM_THREADS=1 python examples/benchmarks/hierarchies.py
    OMP_NUM_THREADS=1 python examples/benchmarks/hierarchies.py --scaling

Both samplers get the same model, and run 4 chains on one core with their default tuning. The data
are simulated. Every model is centred but the horseshoe, whose means are scaled from standard
normals as is usual. Seconds and evaluations (gradients, for nutpie) include tuning, and leave out
compiling and a first run of a few draws. ESS is the smallest bulk ESS of any free variable. A run
has converged if R-hat is at most 1.01 and ESS is at least 400. The horseshoe runs only if --models
names it, because pymc_smtm takes over a minute just to tune on it.

With --scaling, pymc_smtm samples the Rasch model at two sizes until it reaches the same ESS, each
in a fresh process. Memory is the peak of the resident set above its size after compiling and that
first run. It includes the draws, with those of tuning.
"""

import argparse
import logging
import multiprocessing
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pymc as pm
from discrete import run_driver, run_nutpie
from peers import QUIET, assess, compile_driver, compile_nutpie, digits, unpack
from scipy.special import expit

import pymc_smtm


def effects(name, size, mean=0.0):
    """Return centred normal effects, whose spread is unknown."""
    return pm.Normal(name, mean, pm.HalfNormal(f"{name}_spread", 1), shape=size)


def slopes(groups=300, each=8):
    """Lines seen through normal noise, with an intercept and a slope for each group."""
    rng = np.random.default_rng(1)
    group, x = np.repeat(np.arange(groups), each), rng.normal(size=groups * each)
    y = rng.normal(rng.normal(1, 1, groups)[group] + rng.normal(0.5, 0.5, groups)[group] * x)
    with pm.Model() as model:
        intercept = effects("intercept", groups, pm.Normal("intercept_mean", 0, 5))
        slope = effects("slope", groups, pm.Normal("slope_mean", 0, 5))
        pm.Normal("y", intercept[group] + slope[group] * x, pm.HalfNormal("sigma", 2), observed=y)
    return model


def rasch(people=1000, items=10):
    """Right and wrong answers, which depend on a person's ability less an item's difficulty."""
    rng = np.random.default_rng(2)
    y = rng.binomial(1, expit(rng.normal(size=(people, 1)) - np.linspace(-2, 2, items)))
    with pm.Model() as model:
        ability, difficulty = effects("ability", people), pm.Normal("difficulty", 0, 2, shape=items)
        pm.Bernoulli("y", logit_p=ability[:, None] - difficulty, observed=y)
    return model


def neck(groups=200, trials=20):
    """Binomial groups that hardly differ, so that the posterior reaches down to no spread."""
    rng = np.random.default_rng(3)
    y = rng.binomial(trials, expit(rng.normal(-1, 0.05, groups)))
    with pm.Model() as model:
        log_odds = effects("log_odds", groups, pm.Normal("mean", 0, 2))
        pm.Binomial("y", trials, logit_p=log_odds, observed=y)
    return model


def crossed(raters=300, films=100, ratings=3000):
    """Ratings with normal noise, each by a random rater of a random film."""
    rng = np.random.default_rng(4)
    who, what = rng.integers(raters, size=ratings), rng.integers(films, size=ratings)
    y = rng.normal(3 + rng.normal(0, 0.5, raters)[who] + rng.normal(0, 0.8, films)[what])
    with pm.Model() as model:
        rater, film = effects("rater", raters), effects("film", films)
        expected = pm.Normal("mean", 0, 5) + rater[who] + film[what]
        pm.Normal("y", expected, pm.HalfNormal("sigma", 2), observed=y)
    return model


def volatility(steps=1000):
    """Daily returns, whose log standard deviation takes a random walk."""
    rng = np.random.default_rng(5)
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.1, steps))))
    with pm.Model() as model:
        step, first = pm.Exponential("step", 10), pm.Normal.dist(0, 2)
        log_sd = pm.GaussianRandomWalk("log_sd", sigma=step, init_dist=first, shape=steps)
        pm.Normal("y", 0, pm.math.exp(log_sd), observed=y)
    return model


def two_parameter(people=100, items=20):
    """Right and wrong answers, where items also differ in how sharply they tell people apart."""
    rng = np.random.default_rng(6)
    lead = rng.normal(size=(people, 1)) - rng.normal(size=items)
    y = rng.binomial(1, expit(rng.lognormal(0, 0.4, items) * lead))
    with pm.Model() as model:
        ability = pm.Normal("ability", 0, 1, shape=people)
        difficulty = effects("difficulty", items, pm.Normal("difficulty_mean", 0, 2))
        sharpness = pm.math.exp(effects("log_sharpness", items))
        pm.Bernoulli("y", logit_p=sharpness * (ability[:, None] - difficulty), observed=y)
    return model


def horseshoe(means=100, signals=10):
    """Means that are each seen once through normal noise, and of which most are zero."""
    y = np.random.default_rng(7).normal(np.where(np.arange(means) < signals, 5.0, 0.0))
    with pm.Model() as model:
        scale = pm.HalfCauchy("overall", 1) * pm.HalfCauchy("own", 1, shape=means)
        pm.Normal("y", scale * pm.Normal("z", shape=means), 1, observed=y)
    return model


MODELS = {
    "slopes": ("Intercepts and slopes, 300 groups", slopes),
    "rasch": ("Rasch, 1,000 people, 10 items", rasch),
    "neck": ("Binomial with a neck, 200 groups", neck),
    "crossed": ("Crossed effects, 300 by 100", crossed),
    "volatility": ("Stochastic volatility, 1,000 steps", volatility),
    "two_parameter": ("Two-parameter items, 100 people, 20 items", two_parameter),
    "horseshoe": ("Horseshoe, 100 means", horseshoe),
}

#: How each sampler is compiled and run, and the statistic that counts its evaluations.
SAMPLERS = {
    "pymc_smtm": (compile_driver, run_driver, "n_evals"),
    "nutpie": (compile_nutpie, run_nutpie, "n_steps"),
}


def silence():
    warnings.simplefilter("ignore")  # Every sampler is judged by `assess` alone.
    logging.getLogger("pymc").setLevel(logging.ERROR)


def compare(name, seed, n_draws):
    """Return one row of the table, and print each of its runs."""
    title, build = MODELS[name]
    print(title, flush=True)
    model, costs, rates, rhats = build(), [], [], []
    for sampler, (prepare, run, counter) in SAMPLERS.items():
        compiled = prepare(model)
        began = time.perf_counter()
        result = run(model, compiled, seed, n_draws)
        seconds = time.perf_counter() - began
        draws, evals = unpack(result, model, counter)
        ess, rhat, converged = assess(draws, None)
        print(
            f"  {sampler:9}  ESS {ess:5.0f}  R-hat {rhat:.3f}  {evals:10,} evaluations  "
            f"{seconds:6.2f} s  {'converged' if converged else 'NOT converged'}",
            flush=True,
        )
        costs.append(f"{evals / ess:,.0f}")
        rates.append(ess / seconds)
        rhats.append(f"{rhat:.3f}" + ("" if converged else " ✗"))
    speeds = map(digits, [*rates, rates[0] / rates[1]])
    return [title, f"{draws.shape[2]:,}", *costs, *speeds, *rhats]


def comparison(names, seed, draws):
    """Return the table of both samplers on each model, the header first."""
    header = ["Model", "Values", "Evaluations / ESS", "nutpie's gradients / ESS"]
    header += ["ESS / s", "nutpie's ESS / s", "Ratio", "R-hat", "nutpie's R-hat"]
    return [header, *(compare(name, seed, draws) for name in names)]


def peak_growth(finished):
    """Watch this process until an event is set, and return the most bytes that it gained."""
    process = psutil.Process()
    peak = before = process.memory_info().rss
    while not finished.wait(0.02):
        peak = max(peak, process.memory_info().rss)
    return peak - before


def measure_size(people, seed, target):
    """Return the figures of one run of the Rasch model, by their headings."""
    model, finished = rasch(people, items=5), threading.Event()
    compiled = compile_driver(model)
    with ThreadPoolExecutor(1) as watcher:
        growth = watcher.submit(peak_growth, finished)
        began = time.perf_counter()
        try:
            result = pymc_smtm.sample(compiled, ess=target, random_seed=seed, **QUIET)
        finally:
            finished.set()
        seconds = time.perf_counter() - began
    draws, evals = unpack(result, model, "n_evals")
    return {
        "Draws": draws.shape[0] * draws.shape[1],
        "ESS": assess(draws, None)[0],
        "Tuning evaluations": int(result["warmup_sample_stats"]["n_evals"].sum()),
        "All evaluations": evals,
        "Seconds": seconds,
        "µs an evaluation": 1e6 * seconds / evals,
        "Peak memory, MB": growth.result() / 1e6,
    }


def scaling(sizes, seed, target):
    """Return the table of the Rasch model at two sizes, the header first."""
    runs, fresh = [], multiprocessing.get_context("spawn")
    for people in sizes:
        print(f"Rasch, {people:,} people", flush=True)
        with ProcessPoolExecutor(1, mp_context=fresh, initializer=silence) as pool:
            runs.append(pool.submit(measure_size, people, seed, target).result())
    rows = [["Rasch, 5 items", *(f"{people:,} people" for people in sizes), "Ratio"]]
    for heading in runs[0]:
        small, large = (run[heading] for run in runs)
        cells = (f"{value:,.{1 if value < 100 else 0}f}" for value in (small, large))
        rows.append([heading, *cells, f"{large / small:.2f}" if small else "–"])
    return rows


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    quick = [name for name in MODELS if name != "horseshoe"]
    parser.add_argument("--models", nargs="+", choices=MODELS, default=quick)
    parser.add_argument("--draws", type=int, default=1000, help="in each chain, after tuning")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scaling", action="store_true", help="time one model at two sizes")
    parser.add_argument("--people", type=int, nargs=2, default=[1000, 10_000], help="for --scaling")
    parser.add_argument("--ess", type=float, default=400, help="the target, for --scaling")
    args = parser.parse_args()
    silence()

    if args.scaling:
        caption = f"pymc_smtm.sample(ess={args.ess:g}). A ratio is the second size over the first."
        header, *rows = scaling(args.people, args.seed, args.ess)
    else:
        caption = "A ratio above 1 means that pymc_smtm is faster. ✗ marks an unconverged run."
        header, *rows = comparison(args.models, args.seed, args.draws)
    print(f"\n{caption}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
