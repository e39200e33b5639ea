"""Regenerate the figures and the table of Wang and Yang's Stereographic Multiple-Try Metropolis."""

import argparse
import time
import warnings
from pathlib import Path

import ideal
import regressions
import scaling
import simulations
from report import Report

import pymc_smtm

EXPERIMENTS = {
    "burn_in": simulations.light_and_heavy,
    "many_tries": simulations.many_tries,
    "mislocated": simulations.mislocated,
    "esjd": scaling.robustness,
    "optima": scaling.optima,
    "large_n": scaling.large_n,
    "ideal": ideal.ideal_scheme,
    "lasso": regressions.lasso,
    "student": regressions.student,
}
MANUAL_FIGURES = Path(__file__).resolve().parents[2] / "docs" / "figures" / "paper"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), metavar="NAME",
        help=f"experiments to run, from {', '.join(EXPERIMENTS)} (default: all)",
    )  # fmt: skip
    parser.add_argument("--seeds", type=int, default=20, help="chains in each case (default: 20)")
    parser.add_argument(
        "--output", type=Path, default=MANUAL_FIGURES,
        help="folder for the PNG and CSV files (default: the manual's, docs/figures/paper)",
    )  # fmt: skip
    arguments = parser.parse_args()
    if arguments.seeds < 2:
        parser.error(f"--seeds {arguments.seeds} gives no standard error: use at least 2")
    arguments.output.mkdir(parents=True, exist_ok=True)

    # A chain that never moves is a result here, and the tables show it.
    warnings.filterwarnings("ignore", ".*has not moved", pymc_smtm.SMTMWarning)
    for name in arguments.only:
        began = time.process_time()
        EXPERIMENTS[name](Report(arguments.output), arguments.seeds)
        print(f"{name}: {time.process_time() - began:.0f} CPU seconds", flush=True)
    print(f"Wrote to {arguments.output} in {time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
