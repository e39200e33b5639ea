"""Likelihood calls inside cobaya: pymc_smtm against cobaya's own mcmc.

    OMP_NUM_THREADS=1 python examples/benchmarks/in_cobaya.py

Both run in one process, start from the same ``ref`` and stop by their default rules. mcmc runs once
with the true widths as ``proposal``, and once with the true covariance as ``covmat``. pymc_smtm
uses neither. Every call counts, with those of tuning and burn-in.

The effective sample size (ESS) is ArviZ's smallest bulk ESS. The chain of mcmc is expanded by its
weights, and loses its first 30 % unless it had the true covariance. A miss is the largest error of
a mean or a standard deviation, in standard deviations. A row has the medians over the seeds, and
the worst miss.
"""

import argparse
import logging

import arviz as az
import cobaya
import numpy as np

SMTM = "pymc_smtm.cobaya.SMTM"
BURN_IN = 0.3

WIDTHS = np.geomspace(0.1, 1, 6)
COV = 0.9 ** abs(np.subtract.outer(range(6), range(6))) * np.outer(WIDTHS, WIDTHS)
PRECISION = np.linalg.inv(COV)


def gaussian(x):
    return -0.5 * x @ PRECISION @ x


def banana(x):
    return -0.5 * (x[0] ** 2 + ((x[1] - x[0] ** 2 + 1) / 0.5) ** 2 + x[2:] @ x[2:])


#: Each log likelihood, with its covariance. All the means are 0.
TARGETS = {
    "Correlated Gaussian, 6 parameters": (gaussian, COV),
    "Banana, 4 parameters": (banana, np.diag([1, 2.25, 1, 1])),
}
SAMPLERS = ["pymc_smtm", "mcmc", "mcmc, true covariance"]


def measure(loglike, cov, sampler, seed):
    """Return one run's calls, ESS, calls for each effective draw, and miss."""
    names, widths, calls = [f"x{i}" for i in range(len(cov))], np.sqrt(np.diag(cov)), 0

    def counted(**point):
        nonlocal calls
        calls += 1
        return loglike(np.array([point[name] for name in names]))

    mcmc = {"seed": seed, "measure_speeds": False}  # Timing the likelihood would add calls.
    block = {
        "pymc_smtm": {SMTM: {"seed": seed, "progressbar": False}},
        "mcmc": {"mcmc": mcmc},
        "mcmc, true covariance": {"mcmc": mcmc | {"covmat": cov, "covmat_params": names}},
    }[sampler]
    info = {
        "likelihood": {"target": {"external": counted, "input_params": names}},
        "params": {
            name: {"prior": [-30 * width, 30 * width], "ref": [0, width], "proposal": width}
            for name, width in zip(names, widths.tolist(), strict=True)
        },
        "sampler": block,
        "debug": logging.ERROR,
    }
    sample = cobaya.run(info, no_mpi=True)[1].samples()
    x = np.repeat(sample[names].to_numpy(), sample["weight"].to_numpy(int), axis=0)
    if sampler == "mcmc":
        x = x[int(BURN_IN * len(x)) :]
    chains = x.reshape(4 if sampler == "pymc_smtm" else 1, -1, len(names))
    ess = min(float(az.ess(chains[..., i])) for i in range(len(names)))
    miss = np.max(abs(np.array([x.mean(axis=0), x.std(axis=0) - widths])) / widths)
    return calls, ess, calls / ess, miss


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(1, parser.parse_args().seeds + 1)
    print("| Target | Sampler | Calls | ESS | Calls for each effective draw | Worst miss |")
    print("|---|---|--:|--:|--:|--:|")
    for target, (loglike, cov) in TARGETS.items():
        for sampler in SAMPLERS:
            runs = np.array([measure(loglike, cov, sampler, seed) for seed in seeds])
            calls, ess, cost, _ = np.median(runs, axis=0)
            figures = f"{calls:,.0f} | {ess:,.0f} | {cost:,.1f} | {runs[:, 3].max():.2f}"
            print(f"| {target} | {sampler} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
