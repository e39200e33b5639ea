"""A short report on a run: whether to trust it, what it cost, and what to change."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_smtm.results.conduct import MODES, Conduct, apart, check_conduct
from pymc_smtm.results.convergence import MAX_RHAT, Convergence
from pymc_smtm.results.efficiency import check_efficiency
from pymc_smtm.results.findings import Finding
from pymc_smtm.results.history import History, bulk_of, group_of, notes_of, read_steps, values_of
from pymc_smtm.results.learned import learned
from pymc_smtm.results.output import BLOBS, SHORTFALL, SPHERE, TUNING_EVALS
from pymc_smtm.results.shares import ModeReport, check_shares, labels_of, shares_of
from pymc_smtm.tuning.findings import Found

__all__ = ["Finding", "ModeReport", "Report", "StepReport", "report"]

WIDTH = 88
#: The text lists this many modes, the largest first.
MAX_LISTED = 8


@dataclass(frozen=True)
class StepReport:
    """The numbers of one step method, over all chains, and after tuning unless named otherwise.

    Attributes
    ----------
    dim : int
        How many values are on its sphere.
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
        Evaluations while tuning; None for a result of ``pm.sample`` with no warmup groups.
    longest_stay : int
        The most transitions that a chain spent on one point, counted in whole draws.
    latitude_mean, latitude_std : float or None
        A perfect fit has 0 and ``1 / sqrt(dim + 1)``. None in flat space.
    warped : tuple of bool
        For each chain, whether it had a warp.
    learned : tuple of str
        What the warps found, such as "the spread of theta follows tau".
    searched : int
        The extra starts of the search for modes, over all chains.
    modes : tuple of ModeReport
        The modes that hold draws, if there are several, in the order of ``smtm_mode``.
    crossings : int
        How often a chain changed mode.
    swept : tuple of bool
        For each chain, whether it swept the locals of a hierarchy.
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
    warped: tuple[bool, ...] = ()
    learned: tuple[str, ...] = ()
    searched: int = 0
    modes: tuple[ModeReport, ...] = ()
    crossings: int = 0
    swept: tuple[bool, ...] = ()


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
    ess_of : str
        The variable with that effective sample size.
    """

    chains: int
    draws: int
    ess: float
    rhat: float
    steps: tuple[StepReport, ...]
    findings: tuple[Finding, ...]
    ess_of: str = ""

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
            _row("Calls", _calls(self.steps)),
            _row("Largest R-hat", _known(self.rhat, "{:.3f}")),
            _row(
                "Smallest ESS",
                _known(self.ess, "{:,.0f}") + (self.ess_of and f", for {self.ess_of}"),
            ),
            _row("Cost", _known(self.evals_per_ess, "{:,.1f} evaluations for each effective draw")),
        ]
        several = len(self.steps) > 1
        for index, step in enumerate(self.steps):
            name = f"Step {index}" if several else "Step method"
            lines += [f"{name}, on {_count(step.dim, 'value')}", *_rows(step, self.ok)]
        lines.append("")
        if self.ok:
            lines.append("No problems found.")
        for finding in self.findings:
            kind = "Problem" if finding.serious else "Note"
            where = f" (step {finding.step})" if several and finding.step is not None else ""
            text = f"{kind}{where}: {finding}"
            lines.append(textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False))
        return "\n".join(lines)


def report(idata: Any, *, var_names: str | Sequence[str] | None = None) -> Report:
    """Check a run, and say what to do about anything that looks wrong.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of ``pm.sample`` with at least one step method from this package, or of
        `~pymc_smtm.sample`, `~pymc_smtm.sample_likelihood`, `~pymc_smtm.sample_logp` or
        `~pymc_smtm.load_checkpoint`.
    var_names : str or list of str, optional
        The variables whose R-hat and effective sample size count. By default all but blobs,
        with deterministics and the variables of other step methods.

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
    steps, findings = [], []
    for index, (tuning, sampling) in enumerate(runs):
        if sampling is None or posterior is None:
            raise ValueError(
                "This result has no draws after tuning, so there is nothing to report on. Let the "
                "run go further; plots.plot_tuning shows how far it has got."
            )
        conduct = sampling.conduct(idata)
        steps.append(_summarise(idata, tuning, sampling, conduct))
        found = *check_conduct(conduct), *check_shares(steps[-1].modes), *check_efficiency(sampling)
        findings += [replace(finding, step=index) for finding in found]
    posterior = _chosen(idata, var_names)
    convergence = Convergence.of(posterior)
    # Chains that had not settled may be apart for want of time.
    unexplained = not {"modes", "tuning", "improper"} & {f.topic for f in findings if f.serious}
    if convergence.rhat > MAX_RHAT and unexplained and apart(*bulk_of(values_of(posterior))):
        findings.append(MODES)
    findings += convergence.check()
    if shortfall := notes_of(idata).get(SHORTFALL):
        findings.append(Finding("ess", True, *shortfall.split("\n")))
    findings.sort(key=lambda finding: not finding.serious)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    figures = convergence.ess, convergence.rhat
    return Report(chains, draws, *figures, tuple(steps), tuple(findings), convergence.ess_of)


def _summarise(idata: Any, tuning: History | None, run: History, conduct: Conduct) -> StepReport:
    step_size = float(np.median(run.step_size[:, -1]))
    tuning_evals = notes_of(idata).get(TUNING_EVALS) if tuning is None else tuning.evals.sum()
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
        tuning_evals=None if tuning_evals is None else int(tuning_evals),
        longest_stay=int(conduct.longest_stay.max()),
        latitude_mean=None if run.latitude is None else float(run.latitude.mean()),
        latitude_std=None if run.latitude is None else float(run.latitude.std()),
        warped=tuple(map(bool, conduct.found & Found.WARPED)),
        learned=learned(idata, run),
        # A driver's chains share one search.
        searched=int(run.searched[0, -1] if hasattr(idata, SPHERE) else run.searched[:, -1].sum()),
        modes=shares_of(labels_of(idata, run), _chosen(idata, None)),
        crossings=int(conduct.crossings),
        swept=tuple(map(bool, conduct.found & Found.HIERARCHY)),
    )


def _chosen(idata: Any, var_names: str | Sequence[str] | None) -> Any:
    posterior = group_of(idata, "posterior")
    if var_names is None:
        return posterior.drop_vars(notes_of(idata).get(BLOBS, "").split("/"), errors="ignore")
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or any(name not in posterior.data_vars for name in names):
        raise ValueError(f"var_names={var_names!r} must name some of {list(posterior.data_vars)}.")
    return posterior[names]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _known(number: float, form: str) -> str:
    return "not available" if math.isnan(number) else form.format(number)


def _row(label: str, text: str) -> str:
    return f"  {label:<15}{text}"


def _calls(steps: Sequence[StepReport]) -> str:
    after = sum(step.n_evals for step in steps)
    if any(step.tuning_evals is None for step in steps):
        return f"{after:,} after tuning; those of tuning were discarded"
    return f"{after + sum(step.tuning_evals or 0 for step in steps):,} in all, with tuning"


def _modes(step: StepReport) -> Iterator[str]:
    if step.searched:
        yield _row("Search", f"from {_count(step.searched, 'extra start')}")
    if not step.modes:
        return
    yield _row(
        "Modes", f"{len(step.modes)}, with {_count(step.crossings, 'crossing')} between them"
    )
    for k, mode in sorted(enumerate(step.modes), key=lambda pair: -pair[1].share)[:MAX_LISTED]:
        rhat = "" if math.isnan(mode.rhat) else f", R-hat {mode.rhat:.3f}"
        yield _row("", f"mode {k}: share {mode.share:.3f} +/- {mode.error:.3f}{rhat}")
        if mode.place:
            yield _row("", "  at " + ", ".join(f"{name} = {x:.4g}" for name, x in mode.place))
    if len(step.modes) > MAX_LISTED:
        yield _row("", f"and {len(step.modes) - MAX_LISTED} more")


def _rows(step: StepReport, sound: bool) -> Iterator[str]:
    tuning = f"settled in {sum(step.settled)} of {_count(len(step.settled), 'chain')}"
    if step.tuning_evals is not None:
        tuning += f"; {_count(step.tuning_evals, 'evaluation')}"
    yield _row("Tuning", tuning)
    if any(step.swept):
        chains = f"{sum(step.swept)} of {_count(len(step.swept), 'chain')}"
        yield _row("Hierarchy", f"only its globals are on the sphere, in {chains}")
    yield from _modes(step)
    if any(step.warped):
        yield _row("Warp", f"in {sum(step.warped)} of {_count(len(step.warped), 'chain')}")
        yield from (_row("", text) for text in step.learned or ["for skew and tails"])
    good = sound and step.at_cap and step.acceptance_rate > step.target_accept
    yield _row(
        "Acceptance",
        f"{step.acceptance_rate:.2f} (target {step.target_accept:.2f}"
        f"{'; above it because the sphere fits well' if good else ''})",
    )
    yield _row("Step size", f"{step.step_size:.3g}{' (at its cap)' if step.at_cap else ''}")
    yield _row("Thinning", f"{step.thin:,.1f} transitions a draw")
    yield _row(
        "Evaluations", f"{step.n_evals:,} after tuning, of which {step.n_nonfinite:,} not finite"
    )
    yield _row("Longest stay", _count(step.longest_stay, "transition"))
    if step.latitude_mean is not None:
        yield _row(
            "Latitude",
            f"{step.latitude_mean:z.2f} +/- {step.latitude_std:.2f} "
            f"(a perfect fit: 0.00 +/- {(step.dim + 1) ** -0.5:.2f})",
        )
