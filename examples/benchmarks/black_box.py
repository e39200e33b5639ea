"""An expensive likelihood on 16 workers: pymc_smtm against emcee.

    OMP_NUM_THREADS=1 python examples/benchmarks/black_box.py

The target is a linear regression on predictors in their own units, whose posterior is known
exactly. Both samplers start at zero. The likelihood sleeps, so 16 workers need few cores.

emcee runs ``DEMove`` with 32 walkers, so that each half of its ensemble fills the pool. It gets
the benefit of hindsight: runs without the sleep find the width of its starting ball, its burn-in
and the fewest steps that give the right answer with our smallest bulk ESS. Only that run is timed.
Starting the workers is timed for neither sampler.
"""

import argparse
import random
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import special

WORKERS, ESS, BATCH_SIZE = 16, 2000, 64
WALKERS, BALLS, MAX_STEPS = 2 * WORKERS, (1e-4, 1e-2, 1.0), 20_000
#: A right answer has every mean and standard deviation within this many posterior standard
#: deviations of the truth. At an ESS of 1,000 that is nearly five standard errors of a mean.
TOLERANCE = 0.15


def simulate(size, rows=200):
    rng = np.random.default_rng(size)
    units = np.geomspace(0.01, 1000, size - 2)
    correlated = rng.normal(size=(rows, size - 2)) + rng.normal(size=(rows, 1))
    X = np.column_stack([np.ones(rows), units * (correlated + 5)])
    return X, X @ np.r_[50, 3 * rng.normal(size=size - 2) / units] + rng.normal(0, 4, rows)


#: A global, so that emcee, which pickles its function for every task, sends no data either.
DATA = {size: simulate(size) for size in range(8, 15)}


class Regression:
    """The posterior of the coefficients and log sigma under flat priors."""

    def __init__(self, size, sleep=0.0):
        self.size, self.sleep = size, sleep

    def __call__(self, theta):
        """Return the log density of a point, or of rows of points."""
        if self.sleep:
            time.sleep(self.sleep)
        X, y = DATA[self.size]
        residuals, log_sigma = y - theta[..., :-1] @ X.T, theta[..., -1]
        with np.errstate(over="ignore"):
            misfit = (residuals**2).sum(axis=-1) * np.exp(-2 * log_sigma)
        return -len(y) * log_sigma - misfit / 2

    def error(self, draws):
        """Return the worst error of a mean or standard deviation, in standard deviations."""
        X, y = DATA[self.size]
        inverse, freedom = np.linalg.pinv(X), len(y) - X.shape[1]
        beta = inverse @ y
        squares = ((y - X @ beta) ** 2).sum()
        mean = np.r_[beta, (np.log(squares / 2) - special.digamma(freedom / 2)) / 2]
        variances = (inverse**2).sum(axis=1) * squares / (freedom - 2)
        sd = np.sqrt(np.r_[variances, special.polygamma(1, freedom / 2) / 4])
        z = (draws.reshape(-1, self.size) - mean) / sd
        return max(np.abs(z.mean(axis=0)).max(), np.abs(z.std(axis=0) - 1).max())


class Uneven(Regression):
    """Its calls vary tenfold in length, and write down when they ran."""

    def __init__(self, size, mean_sleep, log):
        super().__init__(size)
        self.quickest, self.log = mean_sleep / 5.5, log

    def __call__(self, theta):
        """Return the log density of a point."""
        began = time.time()
        time.sleep(self.quickest * random.uniform(1, 10))
        value = super().__call__(theta)
        with open(self.log, "a") as log:
            print(began, time.time(), file=log)
        return value


def smallest_ess(draws):
    import arviz as az  # Imports are local, so that workers start quickly.

    return min(float(az.ess(draws[..., i])) for i in range(draws.shape[-1]))


def run_smtm(logp, size, seed, **options):
    """Return the draws of four chains, and the evaluations after tuning."""
    import pymc_smtm

    result = pymc_smtm.sample_logp(
        logp, np.zeros(size), ess=ESS, random_seed=seed, progressbar=False, **options
    )
    return result.posterior["x"].values, int(result.sample_stats["n_evals"].sum())


def busy_share(size, seed, sleep, executor):
    """Return the share of the sampling phase that the workers spend in uneven calls."""
    with tempfile.NamedTemporaryFile() as log:
        _, calls = run_smtm(Uneven(size, sleep, log.name), size, seed, executor=executor)
        began, ended = np.array(sorted(np.loadtxt(log.name).tolist())[-calls:]).T
    return (ended - began).sum() / (WORKERS * (ended.max() - began.min()))


def count_rounds(size, seed):
    """Print a row for a vectorised run."""
    target, batches = Regression(size), []

    def logp(theta):
        batches.append(len(theta))
        return target(theta)

    draws, _ = run_smtm(logp, size, seed, vectorized=True, batch_size=BATCH_SIZE)
    print(
        f"| {size} | {seed} | {len(batches)} | {max(batches)} | {sum(batches)} "
        f"| {smallest_ess(draws):.0f} | {target.error(draws):.3f} |"
    )


def count_curve_rounds(seed):
    """Return the batches of a fit of a logistic curve with unknown noise, under uniform priors."""
    import pymc_smtm

    times, batches = np.linspace(0, 10, 60), []

    def curve(p):
        top, rate, middle, base = p.T[:4, :, None]
        return base + top * special.expit(rate * (times - middle))

    y = curve(np.array([[5, 1.2, 5, 1.0]])) + np.random.default_rng(0).normal(0, 0.3, len(times))

    def loglike(p):
        batches.append(len(p))
        return -((y - curve(p)) ** 2).sum(axis=1) * np.exp(-2 * p[:, 4]) / 2 - y.size * p[:, 4]

    prior = [(0, 20), (0, 5), (0, 10), (-5, 5), (-4, 2)]
    options = {"vectorized": True, "batch_size": BATCH_SIZE, "progressbar": False}
    pymc_smtm.sample_likelihood(loglike, prior, ess=ESS, random_seed=seed, **options)
    return len(batches)


def run_emcee(target, seed, ball, steps, **options):
    import emcee

    start = ball * np.random.default_rng(seed).normal(size=(WALKERS, target.size))
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler = emcee.EnsembleSampler(
        WALKERS, target.size, target, moves=emcee.moves.DEMove(), **options
    )
    sampler.run_mcmc(state, steps)
    return sampler.get_chain().swapaxes(0, 1)


def shortest_emcee_run(size, seed, ess, max_steps):
    """Return the steps, burn-in and ball of the shortest run that is good enough, or None."""
    target, best = Regression(size), None
    for ball in BALLS:
        chain = run_emcee(target, seed, ball, best[0] if best else max_steps, vectorize=True)

        def burn_in(steps, chain=chain):
            for burn in (steps * np.arange(0.05, 0.9, 0.05)).astype(int):
                kept = chain[:, burn:steps]
                if target.error(kept) < TOLERANCE and smallest_ess(kept) >= ess:
                    return burn
            return None

        steps = 500
        while steps <= chain.shape[1]:
            if (burn := burn_in(steps)) is not None:
                best = steps, burn, ball
                break
            steps = int(1.05 * steps)
    return best


def race(size, seed, sleep, max_steps):
    """Print the wall time of each way to the same answer."""
    from distributed import Client, LocalCluster

    target, times = Regression(size, sleep), {}
    uneven = sleep, 5 * sleep
    expected, _ = run_smtm(Regression(size), size, seed)
    plan = shortest_emcee_run(size, seed, smallest_ess(expected), max_steps)
    print(f"\n{size} parameters, seed {seed}, a sleep of {1000 * sleep:g} ms\n")
    print("| Sampler | Seconds | Over the first | Smallest bulk ESS | Worst error |")
    print("|---|---|---|---|---|")

    def timed(name, run):
        began = time.perf_counter()
        draws = run()
        times[name] = time.perf_counter() - began
        print(
            f"| {name} | {times[name]:.1f} | {times[name] / next(iter(times.values())):.1f} "
            f"| {smallest_ess(draws):.0f} | {target.error(draws):.3f} |",
            flush=True,
        )
        return draws

    def ours(name, executor):
        draws = timed(
            f"pymc_smtm, {name}", lambda: run_smtm(target, size, seed, executor=executor)[0]
        )
        assert np.array_equal(draws, expected), f"The draws on {name} differ."

    with ProcessPoolExecutor(WORKERS) as pool:
        list(pool.map(time.sleep, [1] * WORKERS))
        ours(f"{WORKERS} processes", pool)
        busy = {("processes", own): busy_share(size, seed, own, pool) for own in uneven}
        if plan:
            steps, burn, ball = plan
            timed(
                f"emcee, {WORKERS} processes ({steps} steps, {burn} of burn-in, ball {ball:g})",
                lambda: run_emcee(target, seed, ball, steps, pool=pool)[:, burn:],
            )
        else:
            print(f"| emcee | not converged in {max_steps} steps | | | |")
    with ProcessPoolExecutor(1) as pool:
        pool.submit(time.sleep, 0).result()
        ours("1 process", pool)
    cluster = LocalCluster(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster) as client:
        ours(f"{WORKERS} Dask workers", client)
        busy |= {("Dask workers", own): busy_share(size, seed, own, client) for own in uneven}
    print("\nThe draws of pymc_smtm were identical on every executor, and without one.")
    for (name, mean), share in busy.items():
        print(f"With uneven calls of {1000 * mean:g} ms, {name} were {share:.0%} busy.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sleep", type=float, default=0.01, help="seconds in each evaluation")
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 11, 14], choices=DATA)
    parser.add_argument("--seeds", type=int, default=3, help="seeds for counting rounds")
    parser.add_argument("--race-size", type=int, default=11, choices=DATA)
    parser.add_argument("--max-steps", type=int, default=MAX_STEPS, help="emcee's limit")
    parser.add_argument("--rounds-only", action="store_true", help="time nothing")
    options = parser.parse_args()
    print(
        "| Parameters | Seed | Rounds | Largest round | Evaluations | Smallest bulk ESS | Error |"
    )
    print("|---|---|---|---|---|---|---|")
    for size in options.sizes:
        for seed in range(options.seeds):
            count_rounds(size, seed)
    print("\nA logistic curve's rounds:", sorted(map(count_curve_rounds, range(1, 17))))
    if not options.rounds_only:
        race(options.race_size, 0, options.sleep, options.max_steps)


if __name__ == "__main__":
    main()
