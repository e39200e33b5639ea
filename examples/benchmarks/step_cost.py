"""What ``pm.sample`` takes with ``SMTM(N=5)`` on a cheap model, over a step that does nothing.

    OMP_NUM_THREADS=1 python examples/benchmarks/step_cost.py

The model is a regression with five parameters and 400 observations. PyMC spends time on each
statistic that a step reports, so the idle step runs both with ours and with none. The steps take
turns, and each row is the median over the seeds.
"""

import logging
import time

import numpy as np
import pymc as pm
from pymc.step_methods.arraystep import ArrayStepShared

import pymc_smtm

SEEDS = 15


class Idle(ArrayStepShared):
    """Stays where it is, and reports nothing."""

    default_blocked = True

    def __init__(self, vars):
        super().__init__(vars, shared={})
        self.stats = {name: None if name == "warning" else 0 for name in self.stats_dtypes_shapes}

    def astep(self, q0):
        """Return the same point."""
        return q0, [self.stats.copy()]


class Reporting(Idle):
    """Also reports the statistics of SMTM."""

    stats_dtypes_shapes = pymc_smtm.SMTM.stats_dtypes_shapes


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4)) + 1
    y = X @ [1, -2, 0.5, 3] + rng.normal(size=len(X))
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("beta", 0, 10, shape=4), pm.HalfCauchy("sigma", 2), observed=y)
        steps = {
            "Idle, with no statistics": Idle(model.value_vars),
            "Idle, with our statistics": Reporting(model.value_vars),
            "SMTM(N=5, search=0)": pymc_smtm.SMTM(N=5, search=0),
            "SMTM(N=5)": pymc_smtm.SMTM(N=5),
        }
    times = {name: [] for name in steps}
    for seed in range(SEEDS):
        for name, step in steps.items():
            began = time.perf_counter()
            pm.sample(
                model=model, step=step, chains=4, cores=1, random_seed=seed, progressbar=False,
                compute_convergence_checks=False,
            )  # fmt: skip
            times[name].append(time.perf_counter() - began)
    medians = {name: np.median(seconds) for name, seconds in times.items()}
    idle = medians["Idle, with no statistics"]
    print("| Step | Seconds | Over the first |\n|---|---|---|")
    for name, seconds in medians.items():
        print(f"| {name} | {seconds:.2f} | {seconds / idle:.2f} |")


if __name__ == "__main__":
    main()
