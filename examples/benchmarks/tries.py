"""What more tries give for each evaluation, on one core.

    OMP_NUM_THREADS=1 python examples/benchmarks/tries.py

A cell is the smallest bulk ESS of 4 chains over all their evaluations, tuning included, as a
geometric mean over the seeds. With one try the weight plays no part.
"""

import argparse

import arviz as az
from scipy.stats import gmean
from targets import TARGETS

import pymc_smtm

#: N, N_tune and the weight.
SETTINGS = [
    (1, 1, "global"),
    *((N, N, weight) for N in (2, 5, 10) for weight in ("global", "local")),
    (5, 1, "global"),
]


def efficiency(compiled, seed, N, N_tune, weight):
    result = pymc_smtm.sample(
        compiled, N=N, N_tune=N_tune, weight=weight, cores=1, random_seed=seed,
        progressbar=False, compute_convergence_checks=False, discard_tuned_samples=False,
    )  # fmt: skip
    ess = min(float(array.min()) for array in az.ess(result).data_vars.values())
    groups = result["warmup_sample_stats"], result["sample_stats"]
    return ess / sum(int(group["n_evals"].sum()) for group in groups)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--targets", nargs="+", choices=TARGETS, default=["student_t", "logistic", "cauchy"]
    )
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()

    titles, builders = zip(*(TARGETS[name] for name in args.targets), strict=True)
    models = [pymc_smtm.compile_model(build().model) for build in builders]
    seeds = range(1, args.seeds + 1)
    print("| N | N_tune | Weight |", " | ".join(titles), "|")
    print("| --- " * (3 + len(titles)) + "|")
    for setting in SETTINGS:
        means = [gmean([efficiency(model, seed, *setting) for seed in seeds]) for model in models]
        print("|", " | ".join([*map(str, setting), *(f"{m:.3f}" for m in means)]), "|", flush=True)


if __name__ == "__main__":
    main()
