"""Calls of the likelihood inside bilby: pymc_smtm against dynesty.

    OMP_NUM_THREADS=1 python examples/benchmarks/in_bilby.py

Every run goes through ``bilby.run_sampler``, and the likelihood counts its own calls. pymc_smtm has
its defaults. dynesty has 500 live points, which is half of bilby's default. It runs with bilby's
default walk, and again with uniform draws from ellipsoids, which suit so few parameters.

The effective sample sizes (ESS) are each sampler's own. Ours is the smallest bulk ESS of the
chains, and that of dynesty comes from its importance weights. A miss is the estimate of log Z less
the truth.
"""

import argparse
import math
import tempfile

import bilby

#: Every prior is uniform from -EDGE to EDGE. Each likelihood integrates to one within that.
EDGE = 10.0
QUIET = {"print_progress": False, "check_point": False, "check_point_plot": False}
SAMPLERS = {
    "smtm": {"sampler": "smtm", "progressbar": False},
    "dynesty-walk": {"sampler": "dynesty", "nlive": 500, **QUIET},
    "dynesty-unif": {
        "sampler": "dynesty",
        "nlive": 500,
        "sample": "unif",
        "bound": "multi",
        **QUIET,
    },
}


def log_normal(x, mean, spread):
    return -0.5 * ((x - mean) / spread) ** 2 - math.log(spread * math.sqrt(2 * math.pi))


def correlated(a, b, c):
    """Return a normal in which each parameter follows the one before."""
    return log_normal(a, 1, 1) + log_normal(b, a, 0.5) + log_normal(c, -b, 0.5)


def ring(a, b):
    """Return a ring of radius 3 and width 0.1."""
    return log_normal(math.hypot(a, b), 3, 0.1) - math.log(2 * math.pi * 3)


TARGETS = {"correlated": (correlated, "abc"), "ring": (ring, "ab")}


class Counted(bilby.Likelihood):
    """A `function` of named parameters, and the number of its calls."""

    def __init__(self, function):
        super().__init__()
        self.function, self.calls = function, 0

    def log_likelihood(self, parameters=None):
        """Call the function."""
        self.calls += 1
        return self.function(**parameters)


def row(target, sampler, seed):
    function, keys = TARGETS[target]
    likelihood, priors = Counted(function), {k: bilby.prior.Uniform(-EDGE, EDGE) for k in keys}
    bilby.core.utils.random.seed(seed)
    with tempfile.TemporaryDirectory() as outdir:
        result = bilby.run_sampler(
            likelihood, priors, outdir=outdir, seed=seed, save=False, **SAMPLERS[sampler]
        )
    if sampler == "smtm":
        verdict = result.meta_data["smtm"]
        ess, flag = verdict["ess"], "" if verdict["ok"] and verdict["evidence_reliable"] else " (!)"
    else:
        weights = result.nested_samples["weights"]
        ess, flag = weights.sum() ** 2 / (weights**2).sum(), ""
    miss = result.log_evidence + len(keys) * math.log(2 * EDGE)
    return (
        f"| {target} | {sampler}{flag} | {likelihood.calls:,} | {ess:,.0f} | "
        f"{likelihood.calls / ess:,.1f} | {miss:+.3f} ± {result.log_evidence_err:.3f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    bilby.core.utils.setup_logger(log_level="WARNING")
    print("| Target | Sampler | Calls | ESS | Calls for each effective draw | Miss in log Z |")
    print("|---|---|--:|--:|--:|--:|")
    for target in options.targets:
        for sampler in options.samplers:
            print(row(target, sampler, options.seed), flush=True)


if __name__ == "__main__":
    main()
