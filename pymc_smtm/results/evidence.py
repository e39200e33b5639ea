"""The evidence of a run, and all that puts it in doubt."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_smtm.results.bridge import Bridge, pooled
from pymc_smtm.results.conduct import check_conduct
from pymc_smtm.results.convergence import Convergence
from pymc_smtm.results.history import History, group_of, notes_of, read_steps
from pymc_smtm.results.output import BLOBS, IMPROPER_PRIORS
from pymc_smtm.tuning.findings import Found

#: Chains have not mixed past this R-hat, or below this effective sample size. These are looser than
#: the report's limits, since the error already grows with a slight disagreement.
MAX_RHAT, MIN_ESS = 1.05, 100
#: With more than this share of divergences, NUTS misses part of the posterior.
DIVERGENT = 0.01

POOR_OVERLAP = (
    "The fitted density and the posterior overlap too little. Raise draws, or reparameterise the "
    "model."
)
_SKEWED_LOCALS = (
    "This hierarchy has too many values that are not normal given the rest for its own leaps to "
    "tell. Up to 400 values, call log_evidence(result, model). Beyond that, compare models by "
    "cross-validation, as with arviz.loo."
)
_UNNORMALISED = (
    "The model's prior may not integrate to 1, and a run cannot afford to find out. Call "
    "log_evidence(result, model), which estimates its integral."
)
_DISAGREE = "The chains' own estimates disagree, as when they found different modes. Raise search."


@dataclass(frozen=True)
class Evidence:
    """What `log_evidence` returns.

    Attributes
    ----------
    value : float
        The natural log of the evidence.
    error : float
        Its standard error. It knows nothing of a mode that was never found.
    reliable : bool
        False if there is cause to doubt either. A warning then gives the cause.
    n_evals : int
        The evaluations of the log density that the estimate itself took.
    """

    value: float
    error: float
    reliable: bool
    n_evals: int

    def __str__(self) -> str:
        return f"log Z = {self.value:.3f} +/- {self.error:.3f}" + " (not reliable)" * (
            not self.reliable
        )


def improper(names: str) -> str:
    """Return the doubt about improper priors."""
    return (
        f"The prior of {names} is flat, or otherwise improper: the model has no evidence. Give it "
        "a proper prior, and a time series a proper init_dist."
    )


def posterior_of(idata: Any) -> Any:
    """Return the draws of a result that has some."""
    if not (hasattr(idata, "children") or hasattr(idata, "groups")):
        raise TypeError(
            f"result is a {type(idata).__name__}. Pass the whole result of a sampler: a DataTree "
            "or InferenceData."
        )
    if (posterior := group_of(idata, "posterior")) is None:
        raise ValueError("This result has no draws after tuning. Let the run go further.")
    return posterior


def check_mixing(idata: Any, posterior: Any) -> list[str]:
    """Return the doubts about these variables of any sampler's result."""
    measured, stats, doubts = Convergence.of(posterior), group_of(idata, "sample_stats"), []
    if measured.rhat > MAX_RHAT or not measured.ess >= MIN_ESS:
        doubts.append(f"The chains have not mixed. {measured} Raise draws.")
    if stats is not None and "diverging" in stats and stats["diverging"].mean() > DIVERGENT:
        doubts.append(
            f"{float(stats['diverging'].mean()):.0%} of the draws diverged, so they may miss part "
            "of the posterior. Raise target_accept, or reparameterise the model."
        )
    return doubts


def from_leaps(idata: Any) -> tuple[Bridge, list[str]]:
    """Return the estimate from the leaps on record, and the doubts about it."""
    posterior, stats = posterior_of(idata), group_of(idata, "sample_stats")
    run = read_steps(idata)[0][1] if stats is not None and "smtm_log_level" in stats else None
    if run is None or not run.level.all():
        raise ValueError(
            "This result has no leaps on record to tell the evidence from. For a PyMC model, pass "
            "it as log_evidence(result, model). For a plain function, sample again with "
            "adapt='auto', and with a new checkpoint if there was one. Discrete variables that "
            "need sweeps have no evidence either way."
        )
    # Chains with one level shared their tuning.
    levels = run.level[:, 0]
    bridge, agree = pooled([_bridge(run, levels == level) for level in np.unique(levels)])
    conduct, notes = run.conduct(idata), notes_of(idata)
    doubts = [str(finding) for finding in check_conduct(conduct) if finding.serious]
    if (conduct.found & Found.IMPROPER_PRIOR).any():
        doubts.insert(0, improper(notes.get(IMPROPER_PRIORS, "a variable")))
    elif math.isinf(error := run.prior_error[0, 0]):
        doubts.insert(0, _UNNORMALISED)
    else:
        value = float(bridge.value - run.prior_mass[0, 0])
        bridge = replace(bridge, value=value, error=math.hypot(bridge.error, error))
    sampled = posterior.drop_vars(notes.get(BLOBS, "").split("/"), errors="ignore")
    doubts += check_mixing(idata, sampled.assign(lp=(("chain", "draw"), run.lp)))
    poor = _SKEWED_LOCALS if (conduct.found & Found.HIERARCHY).any() else POOR_OVERLAP
    return bridge, doubts + [poor] * (not bridge.overlaps) + [_DISAGREE] * (not agree)


def _bridge(run: History, chains: Any) -> Bridge:
    columns = run.leaps, run.leap_overlap, run.transitions, run.chain_overlap
    return Bridge.of(float(run.level[chains][0, 0]), *(column[chains] for column in columns))
