"""Checks of what a run cost, which only the report makes."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_smtm.results.conduct import name_chains
from pymc_smtm.results.convergence import MIN_DRAWS
from pymc_smtm.results.findings import Finding
from pymc_smtm.results.history import History
from pymc_smtm.tuning.findings import Found

#: An acceptance rate is off if it is nearer to 0 or to 1 than to its target, and this many
#: standard errors from the target.
ACCEPTANCE_ERRORS = 4.0
#: A mean latitude is off beyond this many standard deviations of a perfect fit. In few dimensions
#: that is past the poles, so the second number bounds it.
LATITUDE_SPREADS, MAX_LATITUDE = 2.0, 0.75


def check_efficiency(run: History) -> Iterator[Finding]:
    """Yield notes on the acceptance rate, wasted evaluations and the sphere's fit."""
    for check in _check_acceptance, _check_nonfinite, _check_latitudes:
        yield from check(run)


def _check_acceptance(run: History) -> Iterator[Finding]:
    rates, target = np.average(run.acceptance, axis=1, weights=run.transitions), run.target[0, -1]
    errors = np.sqrt(target * (1 - target) / run.transitions.sum(axis=1))
    clear = np.abs(rates - target) > ACCEPTANCE_ERRORS * errors
    low = clear & (rates < target / 2)
    high = clear & (rates > (1 + target) / 2) & (run.step_size[:, -1] <= run.step_cap)
    for off, extreme, fault, cure in (low, min, "long", "smaller"), (high, max, "short", "larger"):
        if off.any():
            yield Finding(
                "acceptance",
                False,
                f"The steps are too {fault} in {name_chains(run.chains, off)}: acceptance is "
                f"{extreme(rates[off]):.2f} against a target of {target:.2f}.",
                f"Raise tune; with adapt='none', choose a {cure} step_size.",
            )
            return


def _check_nonfinite(run: History) -> Iterator[Finding]:
    if not (count := run.nonfinite.sum()) or int(run.found[0, -1]) & Found.DISCRETE:
        return
    yield Finding(
        "nonfinite",
        False,
        f"The log density was not finite in {count:,.0f} of {run.evals.sum():,.0f} evaluations, "
        "which counted as zero density.",
        "That is right at a hard bound, though a transform would save the evaluations. Where the "
        "likelihood fails, let it give NaN and not -inf, so that any loss is measured.",
    )


def _check_latitudes(run: History) -> Iterator[Finding]:
    if run.latitude is None:
        return
    means = run.latitude.mean(axis=1)
    off = np.abs(means) > min(LATITUDE_SPREADS / math.sqrt(run.dim + 1), MAX_LATITUDE)
    if not off.any() or run.latitude.shape[1] < MIN_DRAWS:
        return
    worst = means[np.abs(means).argmax()]
    fault = "too small or in the wrong place" if worst > 0 else "too large"
    yield Finding(
        "latitude",
        False,
        f"The draws lie far from the equator in {name_chains(run.chains, off)} (mean latitude "
        f"{worst:.2f}): the sphere is {fault}, which slows the sampler.",
        "Use adapt='auto' and raise tune, or pass a better loc and scale.",
    )
