"""A short report on a run: whether to trust it, what it cost, and what to change."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_smtm.chains.advice import LONG_STAY, LONG_STAY_TIMES, NEVER_MOVED, RESHAPE
from pymc_smtm.results.history import History, group_of, read_steps
from pymc_smtm.results.output import MAX_RHAT, MIN_ESS
from pymc_smtm.settings import Array

__all__ = ["Finding", "Report", "StepReport", "report"]

#: An acceptance rate is off if it is nearer to 0 or to 1 than to its target, and this many
#: standard errors from the target.
ACCEPTANCE_ERRORS = 4.0
#: A mean latitude is off beyond this many standard deviations of a perfect fit. In few dimensions
#: that is past the poles, so the second number bounds it.
LATITUDE_SPREADS, MAX_LATITUDE = 2.0, 0.75
#: ArviZ needs this many draws in each chain.
MIN_DRAWS = 4
WIDTH = 88


@dataclass(frozen=True)
class Finding:
    """Something to know about a run.

    Attributes
    ----------
    topic : str
        One of "tuning", "acceptance", "stay", "nonfinite", "latitude", "rhat" and "ess".
    serious : bool
        Whether it puts the draws in doubt. If not, it concerns their cost or may be intended.
    message, remedy : str
        What was seen, and what to do about it.
    step : int or None
        Its position in `Report.steps`, or None if it concerns the whole run.
    """

    topic: str
    serious: bool
    message: str
    remedy: str
    step: int | None = None

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


@dataclass(frozen=True)
class StepReport:
    """The numbers of one step method, over all chains, and after tuning unless named otherwise.

    Attributes
    ----------
    dim : int
        How many values it samples.
    settled : tuple of bool
        For each chain, whether its tuning rests on enough draws from the bulk.
    acceptance_rate, target_accept : float
        The accepted share of the transitions, and what tuning steered it to.
    step_size : float
        The median of the chains' step sizes.
    at_cap : bool
        Whether that is as long as a step on the sphere usefully gets. Acceptance above its target
        then shows a good fit.
    thin : float
        The mean number of transitions in a draw.
    n_evals, n_nonfinite : int
        Evaluations of the log density, and how many of them were not finite.
    tuning_evals : int or None
        Evaluations while tuning; None if the result has no warmup groups.
    longest_stay : int
        The most transitions that a chain spent on one point, counted in whole draws.
    latitude_mean, latitude_std : float or None
        A perfect fit has 0 and ``1 / sqrt(dim + 1)``. None in flat space.
    """

    dim: int
    settled: tuple[bool, ...]
    acceptance_rate: float
    target_accept: float
    step_size: float
    at_cap: bool
    thin: float
    n_evals: int
    n_nonfinite: int
    tuning_evals: int | None
    longest_stay: int
    latitude_mean: float | None
    latitude_std: float | None


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` found. Print it, or read its attributes.

    Attributes
    ----------
    chains, draws : int
        The size of the run.
    ess, rhat : float
        The smallest bulk effective sample size and the largest R-hat; NaN where the run is too
        short for them, or for R-hat has one chain.
    steps : tuple of StepReport
        One for each step method from this package, in the order in which they ran.
    findings : tuple of Finding
        The serious ones come first.
    """

    chains: int
    draws: int
    ess: float
    rhat: float
    steps: tuple[StepReport, ...]
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no finding is serious."""
        return not any(finding.serious for finding in self.findings)

    @property
    def evals_per_ess(self) -> float:
        """Evaluations by this package's steps after tuning, for each effective draw."""
        return sum(step.n_evals for step in self.steps) / self.ess

    def __repr__(self) -> str:
        lines = [
            f"{_count(self.chains, 'chain')} of {_count(self.draws, 'draw')}",
            _row("Largest R-hat", _known(self.rhat, "{:.3f}")),
            _row("Smallest ESS", _known(self.ess, "{:,.0f}")),
            _row("Cost", _known(self.evals_per_ess, "{:,.1f} evaluations for each effective draw")),
        ]
        several = len(self.steps) > 1
        for index, step in enumerate(self.steps):
            name = f"Step {index}" if several else "Step method"
            lines += [f"{name}, on {_count(step.dim, 'value')}", *_rows(step)]
        lines.append("")
        if self.ok:
            lines.append("No problems found.")
        for finding in self.findings:
            kind = "Problem" if finding.serious else "Note"
            where = f" (step {finding.step})" if several and finding.step is not None else ""
            lines.append(textwrap.fill(f"{kind}{where}: {finding}", WIDTH, subsequent_indent="  "))
        return "\n".join(lines)


def report(idata: Any, *, var_names: str | Sequence[str] | None = None) -> Report:
    """Check a run, and say what to do about anything that looks wrong.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of ``pm.sample`` with at least one step method from this package, or of
        `~pymc_smtm.sample`, `~pymc_smtm.sample_logp` or `~pymc_smtm.load_checkpoint`.
    var_names : str or list of str, optional
        The variables whose R-hat and effective sample size count. By default all of the
        posterior, with deterministics and the variables of other step methods.

    Returns
    -------
    Report
        The numbers and the findings. It prints as a short text.

    Raises
    ------
    TypeError
        If `idata` is not the whole result of a run.
    ValueError
        If no sampler of this package made it, or it has no draws after tuning.

    Examples
    --------
    >>> summary = pymc_smtm.diagnostics.report(idata)
    >>> assert summary.ok, summary
    """
    runs, posterior = read_steps(idata), group_of(idata, "posterior")
    untuned = getattr(posterior, "attrs", {}).get("tuning_steps") == 0
    steps, findings = [], []
    for index, (tuning, sampling) in enumerate(runs):
        if sampling is None or posterior is None:
            raise ValueError(
                "This result has no draws after tuning, so there is nothing to report on. Let the "
                "run go further; plots.plot_tuning shows how far it has got."
            )
        steps.append(_summarise(tuning, sampling))
        findings += [
            Finding(topic, *found, step=index)
            for topic, found in {
                "tuning": _check_tuning(sampling, untuned),
                "stay": _check_stays(sampling),
                "acceptance": _check_acceptance(sampling),
                "nonfinite": _check_nonfinite(sampling),
                "latitude": _check_latitudes(sampling),
            }.items()
            if found
        ]
    ess, rhat = _worst_mixing(posterior, var_names)
    findings += _check_mixing(ess, rhat)
    findings.sort(key=lambda finding: not finding.serious)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    return Report(chains, draws, ess[0], rhat[0], tuple(steps), tuple(findings))


# The numbers.


def _summarise(tuning: History | None, run: History) -> StepReport:
    step_size = float(np.median(run.step_size[:, -1]))
    return StepReport(
        dim=run.dim,
        settled=tuple(map(bool, run.settled[:, -1])),
        acceptance_rate=float(np.average(run.acceptance, weights=run.transitions)),
        target_accept=float(run.target[0, -1]),
        step_size=step_size,
        at_cap=step_size > run.step_cap,
        thin=float(run.transitions.mean()),
        n_evals=int(run.evals.sum()),
        n_nonfinite=int(run.nonfinite.sum()),
        tuning_evals=None if tuning is None else int(tuning.evals.sum()),
        longest_stay=int(_longest_stays(run).max()),
        latitude_mean=None if run.latitude is None else float(run.latitude.mean()),
        latitude_std=None if run.latitude is None else float(run.latitude.std()),
    )


def _longest_stays(run: History) -> Array:
    """Return each chain's most transitions in consecutive draws that accepted nothing."""
    elapsed = run.transitions.cumsum(axis=1)
    last_move = np.maximum.accumulate(np.where(run.acceptance > 0, elapsed, 0), axis=1)
    return np.asarray((elapsed - last_move).max(axis=1))


def _worst_mixing(
    posterior: Any, var_names: str | Sequence[str] | None
) -> tuple[tuple[float, str], tuple[float, str]]:
    """Return the smallest effective sample size and the largest R-hat, each with its variable."""
    import arviz

    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if not names or any(name not in posterior.data_vars for name in names):
            raise ValueError(
                f"var_names={var_names!r} must name some of {list(posterior.data_vars)}."
            )
        posterior = posterior[names]

    def worst(measure: Any, choose: Any, least_chains: int) -> tuple[float, str]:
        if posterior.sizes["draw"] < MIN_DRAWS or posterior.sizes["chain"] < least_chains:
            return math.nan, ""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A constant has no R-hat, and that is no fault.
            measured = measure(posterior.astype(float))
        found = [
            (value, str(name))
            for name, array in measured.data_vars.items()
            for value in np.ravel(array).tolist()
            if not math.isnan(value)
        ]
        value, name = choose(found, default=(math.nan, ""))
        return value, name

    return worst(arviz.ess, min, 1), worst(arviz.rhat, max, 2)


# The findings. A check of one step returns whether it is serious, a message and a remedy.

_Found = tuple[bool, str, str] | None


def _check_tuning(run: History, untuned: bool) -> _Found:
    unsettled = run.settled[:, -1] == 0
    if untuned:
        return (
            False,
            "There was no tuning.",
            "Unless you passed a loc and a scale that fit the posterior, raise tune.",
        )
    if unsettled.any():
        return (
            True,
            f"Tuning ended before it had settled in {run.name(unsettled)}.",
            f"Raise tune and use adapt='auto'. If that does not help, {RESHAPE}.",
        )
    return None


def _check_stays(run: History) -> _Found:
    stays, totals = _longest_stays(run), run.transitions.sum(axis=1)
    stuck = (stays == totals) & (totals >= NEVER_MOVED)
    if stuck.any():
        return (
            True,
            f"Every proposal was rejected in {run.name(stuck)}.",
            "Raise tune, use adapt='auto' or a smaller step_size, and check that the log density "
            "is finite around the start.",
        )
    # Automatic thinning is the autocorrelation time that tuning measured.
    usual = np.maximum(run.transitions[:, -1], 1 / run.target[:, -1])
    long = stays > np.maximum(LONG_STAY, LONG_STAY_TIMES * usual)
    if long.any():
        return (
            True,
            f"There were stays of up to {stays[long].max():,.0f} transitions on one point in "
            f"{run.name(long)}, so part of the posterior is sampled badly.",
            f"Raise tune and thin, or {RESHAPE}.",
        )
    return None


def _check_acceptance(run: History) -> _Found:
    rates, target = np.average(run.acceptance, axis=1, weights=run.transitions), run.target[0, -1]
    errors = np.sqrt(target * (1 - target) / run.transitions.sum(axis=1))
    clear = np.abs(rates - target) > ACCEPTANCE_ERRORS * errors
    low = clear & (rates < target / 2)
    high = clear & (rates > (1 + target) / 2) & (run.step_size[:, -1] <= run.step_cap)
    for off, extreme, fault, cure in (low, min, "long", "smaller"), (high, max, "short", "larger"):
        if off.any():
            return (
                False,
                f"The steps are too {fault} in {run.name(off)}: acceptance is "
                f"{extreme(rates[off]):.2f} against a target of {target:.2f}.",
                f"Raise tune; with adapt='none', choose a {cure} step_size.",
            )
    return None


def _check_nonfinite(run: History) -> _Found:
    if not (count := run.nonfinite.sum()):
        return None
    return (
        False,
        f"The log density was not finite in {count:,.0f} of {run.evals.sum():,.0f} evaluations, "
        "which counted as zero density.",
        "That is right at a hard bound, though a transform would save the evaluations. If the "
        "likelihood fails at plausible values, mend it: the draws leave those values out.",
    )


def _check_latitudes(run: History) -> _Found:
    if run.latitude is None:
        return None
    means = run.latitude.mean(axis=1)
    off = np.abs(means) > min(LATITUDE_SPREADS / math.sqrt(run.dim + 1), MAX_LATITUDE)
    if not off.any() or run.latitude.shape[1] < MIN_DRAWS:
        return None
    worst = means[np.abs(means).argmax()]
    fault = "too small or in the wrong place" if worst > 0 else "too large"
    return (
        False,
        f"The draws lie far from the equator in {run.name(off)} (mean latitude {worst:.2f}): the "
        f"sphere is {fault}, which slows the sampler.",
        "Use adapt='auto' and raise tune, or pass a better loc and scale.",
    )


def _check_mixing(ess: tuple[float, str], rhat: tuple[float, str]) -> Iterator[Finding]:
    if rhat[0] > MAX_RHAT:
        yield Finding(
            "rhat",
            True,
            f"The chains disagree: R-hat is {rhat[0]:.3f} for {rhat[1]}, above {MAX_RHAT}.",
            "Raise draws. If it stays high, look in the traces for separate modes.",
        )
    if math.isnan(ess[0]):
        yield Finding("ess", True, "The effective sample size cannot be measured.", "Raise draws.")
    elif ess[0] < MIN_ESS:
        yield Finding(
            "ess",
            True,
            f"The effective sample size is {ess[0]:.0f} for {ess[1]}, below {MIN_ESS}.",
            "Raise draws or thin.",
        )


# The text.


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _known(number: float, form: str) -> str:
    return "not available" if math.isnan(number) else form.format(number)


def _row(label: str, text: str) -> str:
    return f"  {label:<15}{text}"


def _rows(step: StepReport) -> Iterator[str]:
    tuning = f"settled in {sum(step.settled)} of {_count(len(step.settled), 'chain')}"
    if step.tuning_evals is not None:
        tuning += f"; {_count(step.tuning_evals, 'evaluation')}"
    yield _row("Tuning", tuning)
    good = step.at_cap and step.acceptance_rate > step.target_accept
    yield _row(
        "Acceptance",
        f"{step.acceptance_rate:.2f} (target {step.target_accept:.2f}"
        f"{'; above it because the sphere fits well' if good else ''})",
    )
    yield _row("Step size", f"{step.step_size:.3g}{' (at its cap)' if step.at_cap else ''}")
    yield _row("Thinning", f"{step.thin:,.1f} transitions a draw")
    yield _row("Evaluations", f"{step.n_evals:,}, of which {step.n_nonfinite:,} not finite")
    yield _row("Longest stay", _count(step.longest_stay, "transition"))
    if step.latitude_mean is not None:
        yield _row(
            "Latitude",
            f"{step.latitude_mean:z.2f} +/- {step.latitude_std:.2f} "
            f"(a perfect fit: 0.00 +/- {(step.dim + 1) ** -0.5:.2f})",
        )
