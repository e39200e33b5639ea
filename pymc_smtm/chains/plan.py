"""The options of a driver: how long its chains run, and where."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_smtm.settings import (
    MAX_COUNT,
    Settings,
    check_count,
    check_executor,
    check_real,
    check_seed,
    check_work,
)

#: Draws of each chain, unless ``draws`` or ``ess`` is given.
DRAWS = 1000
#: Numbers in a result (800 GB). No real run comes near, so a slip gets an error and not a hang.
MAX_RESULT = 10**11


@dataclass(frozen=True)
class Plan:
    """The checked options of a driver. `entropy` is what ``random_seed`` comes to.

    `draws` is None if `ess` alone ends the run.
    """

    draws: int | None
    ess: float | None
    tune: int
    chains: int
    cores: int | None
    entropy: list[int] | None
    progressbar: bool
    discard_tuned_samples: bool
    compute_convergence_checks: bool
    executor: Any
    batch_size: int | None
    checkpoint: Any
    max_evals: int | None
    max_tune_evals: int | None

    def say(self, text: str) -> None:
        """Tell what the run is waiting for, if it shows its progress."""
        if self.progressbar:
            print(text, flush=True)


def check_plan(given: Mapping[str, Any]) -> Plan:
    """Check the options of a driver, which are among the arguments that it was `given`."""

    def count(name: str, least: int = 1) -> int | None:
        return None if given[name] is None else check_count(name, given[name], least)

    check_executor(given["executor"])
    chains, ess = check_count("chains", given["chains"], most=MAX_COUNT), given["ess"]
    if ess is not None:
        ess = check_real("ess", ess, lambda size: size > 0, "a positive number")
    max_evals, max_tune_evals = count("max_evals", chains), count("max_tune_evals", 0)
    # Without a checkpoint the budget is final, so tuning must leave room for draws.
    if max_tune_evals is None and max_evals and given["checkpoint"] is None:
        max_tune_evals = max_evals // 2
    return Plan(
        draws=count("draws") or (None if ess else DRAWS),
        ess=ess,
        tune=check_count("tune", given["tune"], least=0),
        chains=chains,
        cores=count("cores"),
        entropy=None if given["random_seed"] is None else check_seed(given["random_seed"]),
        progressbar=given["progressbar"],
        discard_tuned_samples=given["discard_tuned_samples"],
        compute_convergence_checks=given["compute_convergence_checks"],
        executor=given["executor"],
        batch_size=count("batch_size"),
        checkpoint=given["checkpoint"],
        max_evals=max_evals,
        max_tune_evals=max_tune_evals,
    )


def check_size(settings: Settings, plan: Plan, width: int) -> None:
    """Refuse a run that no memory could hold, if each draw of a chain is `width` numbers."""
    check_work(settings, plan.chains)
    counts = {"draws": plan.draws} if plan.draws else {"ess": math.ceil(plan.ess or 0)}
    for name, count in (counts | {"tune": plan.tune * settings.tunes_to_the_end}).items():
        # A budget is a common way to end a run whose number of draws does not matter.
        numbers = (
            min(count if name == "ess" else plan.chains * count, plan.max_evals or math.inf) * width
        )
        if numbers > MAX_RESULT:
            raise ValueError(
                f"{name}={count} with chains={plan.chains} makes a result of {numbers:,} numbers, "
                f"and the limit is {MAX_RESULT:,}. Lower {name}, or set max_evals."
            )
