"""The evidence of targets whose log Z is known: pymc_smtm against nautilus.

    OMP_NUM_THREADS=1 python examples/benchmarks/evidence.py

Both samplers are asked for 2,000 effective draws, and every point given to the likelihood counts as
a call. nautilus runs with its default of 2,000 live points, and again with 500, since by default
it explores for long enough to give more draws than were asked for.

The two effective sample sizes (ESS) are each sampler's own. Ours is the smallest bulk ESS of the
chains, and that of nautilus comes from its importance weights. A miss is the estimate of log Z
less the truth. Over several seeds, a row has the median calls and ESS, and the worst miss with the
error stated by that run. A run is flagged if it warned, or called its evidence not reliable.

nautilus takes minutes for a run. With ``--json FILE``, each run is appended to the file as a line,
and the table shows the latest run in it of each target, sampler and seed. So ``--samplers smtm``
renews our rows alone, and ``--samplers`` with no name only prints the table.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special, stats

ESS, MAX_EVALS = 2000, 500_000
#: Every prior is uniform from -EDGE to EDGE in each parameter.
EDGE = 10.0


class Target:
    """A likelihood that integrates to one, with under a millionth of that outside the prior.

    Its evidence is therefore the density of the prior.
    """

    def __init__(self, size, loglike):
        self.size, self.loglike = size, loglike
        self.log_z = -size * np.log(2 * EDGE)


def gaussian(size=8):
    """Return a normal with widths from 0.1 to 1, whose neighbours have a correlation of 0.9."""
    index, widths = np.arange(size), np.geomspace(0.1, 1, size)
    cov = 0.9 ** np.abs(index[:, None] - index) * np.outer(widths, widths)
    normal = stats.multivariate_normal(np.linspace(-3, 3, size), cov)
    return Target(size, lambda x: np.atleast_1d(normal.logpdf(x)))


def bananas(size=4):
    """Return pairs of parameters, each of which lies close to a parabola."""

    def loglike(x):
        along, across = x[:, ::2], x[:, 1::2]
        terms = stats.norm.logpdf(along) + stats.norm.logpdf(across, along**2 / 2 - 4, 0.1)
        return terms.sum(axis=1)

    return Target(size, loglike)


def mixture(weights, centres, widths):
    """Return a mixture of round normals."""
    centres, variances = np.array(centres), np.square(widths)
    size = centres.shape[1]
    heights = np.log(weights / np.sum(weights)) - size / 2 * np.log(2 * np.pi * variances)

    def loglike(x):
        squares = ((x[:, None] - centres) ** 2).sum(axis=2)
        return special.logsumexp(heights - squares / (2 * variances), axis=1)

    return Target(size, loglike)


def lattice(side=5):
    """Return a square grid of narrow modes, whose masses differ by up to a factor of five."""
    line = np.linspace(-8, 8, side)
    return mixture(np.linspace(1, 5, side**2), [(a, b) for a in line for b in line], 0.15)


def ring(radius=5.0, width=0.02):
    """Return a thin circle."""

    def loglike(x):
        return stats.norm.logpdf(np.hypot(*x.T), radius, width) - np.log(2 * np.pi * radius)

    return Target(2, loglike)


TARGETS = {
    "gaussian": gaussian(),
    "bananas": bananas(),
    "unequal-modes": mixture(
        [0.6, 0.3, 0.1], [[-4, -4, 0, 2, 5], [5, 0, -3, -4, 1], [0, 6, 5, 3, -5]], [0.8, 0.3, 0.5]
    ),
    "lattice": lattice(),
    "ring": ring(),
    # Half of the mass is in a spike on the flank of a mode 30 times as wide.
    "needle": mixture([0.5, 0.5], [[0, 0, 0], [1.5, -1, 1]], [1, 1 / 30]),
}


def run_smtm(loglike, size, seed):
    import pymc_smtm

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pymc_smtm.SMTMWarning)
        result = pymc_smtm.sample_likelihood(
            loglike, [(-EDGE, EDGE)] * size, vectorized=True, ess=ESS, max_evals=MAX_EVALS,
            random_seed=seed, progressbar=False,
        )  # fmt: skip
        evidence = pymc_smtm.log_evidence(result)
    return {
        "ess": pymc_smtm.diagnostics.report(result).ess,
        "log_z": evidence.value,
        "error": evidence.error,
        "reliable": evidence.reliable,
        "warnings": [str(w.message) for w in caught if w.category is pymc_smtm.SMTMWarning],
    }


def run_nautilus(loglike, size, seed, **options):
    from nautilus import Sampler

    sampler = Sampler(
        lambda cube: EDGE * (2 * cube - 1), loglike, size, vectorized=True, seed=seed, **options
    )
    sampler.run(n_eff=ESS)
    return {"ess": float(sampler.n_eff), "log_z": float(sampler.log_z)}


SAMPLERS = {
    "smtm": run_smtm,
    "nautilus": run_nautilus,
    "nautilus-500": partial(run_nautilus, n_live=500),
}


def measure(name, sampler, seed):
    """Return the record of one run."""
    target, batches, began = TARGETS[name], [], time.perf_counter()

    def loglike(x):
        batches.append(len(x))
        return target.loglike(x)

    row = SAMPLERS[sampler](loglike, target.size, seed)
    return row | {
        "target": name,
        "sampler": sampler,
        "seed": seed,
        "calls": sum(batches),
        "miss": row["log_z"] - target.log_z,
        "seconds": time.perf_counter() - began,
    }


def summarise(runs):
    """Return the cells of a row, from one sampler's runs on one target."""
    worst = max(runs, key=lambda run: abs(run["miss"]))
    cells = [f"{np.median([run[key] for run in runs]):,.0f}" for key in ("calls", "ess")]
    cells.append(f"{worst['miss']:+.3f}")
    if "error" not in worst:
        return [*cells, "", ""]
    flagged = sum(bool(run["warnings"]) or not run["reliable"] for run in runs)
    return [*cells, f"{worst['error']:.3f}", f"{flagged} of {len(runs)}"]


def print_table(rows):
    latest = {(row["target"], row["sampler"], row["seed"]): row for row in rows}
    print("| Target | Parameters | Sampler | Calls | ESS | Miss | Stated error | Flagged |")
    print("|---|---|---|---|---|---|---|---|")
    for name, target in TARGETS.items():
        for sampler in SAMPLERS:
            if runs := [row for key, row in latest.items() if key[:2] == (name, sampler)]:
                print(f"| {name} | {target.size} | {sampler} | {' | '.join(summarise(runs))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samplers", nargs="*", default=list(SAMPLERS), choices=SAMPLERS)
    parser.add_argument("--targets", nargs="+", default=list(TARGETS), choices=TARGETS)
    parser.add_argument("--seeds", type=int, default=3, help="seeds for pymc_smtm")
    parser.add_argument("--nautilus-seeds", type=int, default=1, help="seeds for nautilus")
    parser.add_argument("--json", type=Path, metavar="FILE", help="a file that keeps the runs")
    options, rows = parser.parse_args(), []
    for sampler in options.samplers:
        for name in options.targets:
            for seed in range(options.seeds if sampler == "smtm" else options.nautilus_seeds):
                rows.append(measure(name, sampler, seed))
                if options.json:
                    with options.json.open("a") as file:
                        print(json.dumps(rows[-1]), file=file)
    if options.json and options.json.exists():
        rows = [json.loads(line) for line in options.json.read_text().splitlines()]
    print_table(rows)


if __name__ == "__main__":
    main()
