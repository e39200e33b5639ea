"""Plots of how tuning went, of how well the sphere fits, and of the modes. They need Matplotlib."""

import math
from collections import Counter
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betainc

from pymc_smtm.results.history import History, group_of, read_steps, shapes_of
from pymc_smtm.results.shares import labels_of, shares_of
from pymc_smtm.settings import Array
from pymc_smtm.targets import codes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_latitudes", "plot_modes", "plot_tuning", "plot_warp"]

#: A curve has about this many points in each phase at most. A point spans at least the second
#: number of transitions, so that its acceptance rate means something.
MAX_POINTS, MIN_TRANSITIONS = 60, 50
#: The histogram of latitudes: its bins, and how many standard deviations of a perfect fit it spans.
BINS, SPREADS = 30, 4.0
#: With more chains than this, the legend does not name them.
MAX_NAMED = 8
#: Each chain's mode is shown for this many draws, so that single ones can be told apart.
MAX_TRACED = 200

_GUIDE = {"color": "0.2", "linestyle": "--", "linewidth": 1.0}
_DOTS = {"s": 6, "alpha": 0.35, "linewidths": 0}
_Phases = tuple[History | None, History | None]


def plot_tuning(idata: Any, *, step: int | None = None) -> "Figure":
    """Plot each chain's log density, acceptance rate, step size and radius as tuning went on.

    Time is counted in transitions, with zero at the end of tuning, and an equal stretch of
    sampling follows for comparison. The idle draws with which ``pm.sample`` fills up ``tune`` once
    tuning has settled are left out. A flat sampler has no radius.

    Parameters
    ----------
    idata : DataTree or InferenceData
        As for `~pymc_smtm.diagnostics.report`. Unless it was sampled with
        ``discard_tuned_samples=False``, there is only the sampling to show.
    step : int, optional
        Which of this package's step methods to show, counted from 0 in the order in which they
        ran. By default each gets a column.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    plt, steps = _pyplot(), _chosen(idata, step)
    rows = 3 + any(_either(phases).radius is not None for phases in steps.values())
    size = (2.5 + 4.5 * len(steps), 0.8 + 1.5 * rows)
    fig, axes = plt.subplots(
        rows, len(steps), figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for column, (index, phases) in zip(axes.T, steps.items(), strict=True):
        _draw_tuning(column, phases)
        if len(steps) > 1:
            column[0].set_title(f"Step {index}")
    if any(tuning is None for tuning, _ in steps.values()):
        fig.suptitle(
            "Sampling only: to see tuning, sample with discard_tuned_samples=False", size="medium"
        )
    _legend(fig)
    return fig


def plot_latitudes(idata: Any, *, step: int | None = None) -> "Figure":
    """Plot each chain's latitudes on the sphere against those of a perfect fit.

    Latitude runs from -1 at the sphere's centre ``loc`` to 1 infinitely far from it. A perfect fit
    spreads the posterior uniformly over the sphere; a Gaussian posterior is somewhat narrower.
    Draws far to the right show a sphere that is too small or misplaced, and far to the left one
    that is too large.

    Parameters
    ----------
    idata : DataTree or InferenceData
        As for `~pymc_smtm.diagnostics.report`.
    step : int, optional
        Which of this package's step methods to show, counted from 0 in the order in which they
        ran. By default each one with a sphere gets a panel.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Raises
    ------
    ValueError
        If there are no latitudes: `~pymc_smtm.MTM` and `~pymc_smtm.RWM` have no sphere.
    """
    plt, steps = _pyplot(), _chosen(idata, step)
    spheres = [
        (index, run, run.latitude)
        for index, (_, run) in steps.items()
        if run is not None and run.latitude is not None
    ]
    if not spheres:
        raise ValueError(
            "There are no latitudes to plot. They need draws after tuning from SMTM or SRWM; "
            "MTM and RWM have no sphere."
        )
    size = (2.5 + 4.5 * len(spheres), 3.5)
    fig, axes = plt.subplots(1, len(spheres), figsize=size, squeeze=False, layout="constrained")
    for ax, (index, run, latitudes) in zip(axes[0], spheres, strict=True):
        reach = min(1.0, SPREADS / math.sqrt(run.dim + 1))
        edges = np.linspace(min(-reach, latitudes.min()), max(reach, latitudes.max()), BINS + 1)
        ax.stairs(_perfect_fit(edges, run.dim), edges, fill=True, color="0.8", label="perfect fit")
        for values, style in zip(latitudes, _chain_styles(run), strict=True):
            ax.stairs(np.histogram(values, edges, density=True)[0], edges, **style)
        ax.set(xlabel="Latitude (−1: the centre, 1: infinitely far)", ylabel="Density")
        if len(steps) > 1:
            ax.set_title(f"Step {index}")
    _legend(fig)
    return fig


def plot_warp(idata: Any, *, step: int | None = None) -> "Figure":
    """Plot the draws of the two values that the warp links most strongly, with and without it.

    On the left they are as in the posterior, on a log axis if they are positive and span over a
    decade. On the right they are as the sphere sees them through the warp. A round cloud there,
    of the width of a standard normal, shows a warp that fits.

    Parameters
    ----------
    idata : DataTree or InferenceData
        As for `~pymc_smtm.diagnostics.report`. Under ``pm.sample`` each chain has a warp of its
        own, and only the chains that chose the commonest pair of values are shown.
    step : int, optional
        Which of this package's step methods to show, counted from 0 in the order in which they
        ran. By default the first that has a warp.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Raises
    ------
    ValueError
        If the run had no warp, or the result lacks the two values.
    """
    plt, runs = _pyplot(), (run for _, run in _chosen(idata, step).values())
    if not (run := next((run for run in runs if run and run.driver.any()), None)):
        raise ValueError(
            "There is no warp to plot. Tuning learns one only under adapt='auto', and only where a "
            "sphere alone mixes slowly; those of several modes are not shown. plot_latitudes shows "
            "how well the sphere fits."
        )
    chosen = np.column_stack([run.driver[:, -1], run.follower[:, -1]]).astype(np.int64)
    pairs = list(map(tuple, codes.unflagged(chosen).tolist()))
    [(pair, _)] = Counter(pair for pair in pairs if pair[0]).most_common(1)
    shown, shapes = [own == pair for own in pairs], shapes_of(idata)
    fig, (before, after) = plt.subplots(1, 2, figsize=(9.0, 4.0), layout="constrained")
    values = [_draws_of(idata, code)[shown].ravel() for code in pair]
    before.scatter(*values, **_DOTS)
    after.scatter(run.driver_input[shown].ravel(), run.follower_input[shown].ravel(), **_DOTS)
    for axis, code, draws in zip("xy", pair, values, strict=True):
        label, logged = codes.label(code, shapes), 0 < 10 * draws.min() < draws.max()
        before.set(**{f"{axis}label": label, f"{axis}scale": "log" if logged else "linear"})
        after.set(**{f"{axis}label": f"Input of {label}"})
    before.set_title("The posterior")
    after.set(title="Through the warp", aspect="equal", adjustable="datalim")
    return fig


def plot_modes(idata: Any) -> "Figure":
    """Plot each mode's share of the draws, and the mode of each chain's first draws.

    On the left, a bar is the share over all chains, with two standard errors, and a dot is one
    chain's share. On the right, chains that cross often fill every row.

    Parameters
    ----------
    idata : DataTree or InferenceData
        As for `~pymc_smtm.diagnostics.report`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Raises
    ------
    ValueError
        If the run found only one mode.
    """
    plt, runs = _pyplot(), (run for _, run in read_steps(idata))
    if not (run := next((run for run in runs if run and run.mode.any()), None)):
        raise ValueError(
            "There are no modes to plot: all draws are in one. If you expect more, raise search."
        )
    modes = shares_of(labels := labels_of(idata, run), group_of(idata, "posterior"))
    rows, size = np.arange(len(modes)), (9.0, 2.5 + 0.15 * len(modes))
    fig, (left, right) = plt.subplots(1, 2, figsize=size, sharey=True, layout="constrained")
    left.barh(rows, [m.share for m in modes], xerr=[2 * m.error for m in modes], color="0.8")
    offsets = np.linspace(-0.3, 0.3, len(labels) + 2)[1:-1]
    for own, offset, style in zip(labels, offsets, _chain_styles(run), strict=True):
        left.plot(np.bincount(own, minlength=len(modes)) / len(own), rows + offset, ".", **style)
        right.plot(own[:MAX_TRACED] + offset, "|", markersize=4, color=style["color"])
    left.set(xlabel="Share of the draws", ylabel="Mode")
    left.yaxis.get_major_locator().set_params(integer=True)
    right.set_xlabel("Draw")
    _legend(fig)
    return fig


def _draws_of(idata: Any, code: int) -> Array:
    if not (found := codes.locate(code, shapes_of(idata))):
        raise ValueError(
            "idata lacks a variable that the warp links. Pass the result with all free variables."
        )
    draws = np.asarray(group_of(idata, "posterior")[found[0]].transpose("chain", "draw", ...))
    return draws.reshape(*draws.shape[:2], -1)[..., found[1]]


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib: pip install matplotlib, or install the extra 'plots'."
        ) from error
    return plt


def _chosen(idata: Any, step: int | None) -> dict[int, _Phases]:
    steps = dict(enumerate(read_steps(idata)))
    if step is None:
        return steps
    if not isinstance(step, Integral) or step not in steps:
        raise ValueError(f"step={step!r} is not a step of this run: choose from {list(steps)}.")
    return {step: steps[step]}


def _either(phases: _Phases) -> History:
    return next(phase for phase in phases if phase is not None)


def _chain_styles(run: History) -> list[dict[str, Any]]:
    colours = _pyplot().get_cmap("magma")(np.linspace(0.15, 0.75, len(run.chains)))
    named = len(run.chains) <= MAX_NAMED
    return [
        {"color": colour, "linewidth": 1.2, "label": f"chain {chain}" if named else None}
        for chain, colour in zip(run.chains, colours, strict=True)
    ]


def _legend(fig: Any) -> None:
    entries = {
        label: handle
        for ax in fig.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    fig.legend(entries.values(), entries, loc="outside right center", frameon=False)


def _perfect_fit(edges: Array, dim: int) -> Array:
    """Return the mean density in each bin of a coordinate of a uniform point on the sphere."""
    return np.asarray(np.diff(betainc(dim / 2, dim / 2, (1 + edges) / 2)) / np.diff(edges))


def _curves(run: History, chain: int, draws: int) -> Array:
    """Return rows of time, log density, acceptance, step size and radius for the first `draws`."""
    transitions = run.transitions[chain, :draws]
    time = transitions.cumsum()
    span = max(MIN_TRANSITIONS, time[-1] / MAX_POINTS)
    ends = np.unique(np.searchsorted(time, np.linspace(0, time[-1], int(time[-1] / span) + 2)[1:]))
    accepted = (transitions * run.acceptance[chain, :draws]).cumsum()
    rates = np.diff(accepted[ends], prepend=0) / np.diff(time[ends], prepend=0)
    if ends[0]:  # The first draw shows the start, though it is too short to have a rate.
        ends, rates = np.append(0, ends), np.append(np.nan, rates)
    radius = np.full(len(ends), np.nan) if run.radius is None else run.radius[chain, ends]
    return np.array([time[ends], run.lp[chain, ends], rates, run.step_size[chain, ends], radius])


def _draw_tuning(axes: Any, phases: _Phases) -> None:
    (tuning, sampling), run = phases, _either(phases)
    tuned, longest = [], math.inf
    if tuning is not None:
        for chain, settled in enumerate(tuning.settled):
            working = int(settled.argmax()) + 1 if settled.any() else len(settled)
            tuned.append(_curves(tuning, chain, working))
        longest = max(curves[0, -1] for curves in tuned)
        for curves in tuned:
            curves[0] -= curves[0, -1]
    # The best chain sets the level, for others may not have arrived.
    typical = np.median(run.lp[:, -1:] if sampling is None else sampling.lp, axis=1).max()

    for chain, style in enumerate(_chain_styles(run)):
        parts = tuned[chain : chain + 1]
        if sampling is not None:
            draws = int(np.searchsorted(sampling.transitions[chain].cumsum(), longest)) + 1
            parts.append(_curves(sampling, chain, draws))
        time, lp, *rest = np.concatenate(parts, axis=1)
        for ax, values in zip(axes, [lp - typical, *rest], strict=False):
            ax.plot(time, values, marker=".", markersize=3, **style)

    # Linear over the usual spread of the log density, so that a far start does not flatten it.
    usual = 10.0 ** math.ceil(math.log10(5 * math.sqrt(run.dim)))
    if np.abs(axes[0].get_ylim()).max() > 3 * usual:
        axes[0].set_yscale("symlog", linthresh=usual)
        axes[0].yaxis.get_major_locator().set_params(numticks=5)
        axes[0].autoscale(axis="y")
    axes[0].set_ylabel("Log density\n− typical")
    targets = {float(phase.target[0, 0]) for phase in phases if phase is not None}
    for target in targets:
        axes[1].axhline(target, label="target", **_GUIDE)
    axes[1].set(ylabel="Acceptance", ylim=(-0.03, 1.03))
    axes[2].set_ylabel("Step size")
    if run.radius is not None:
        axes[2].axhline(run.step_cap, label="at its cap\nabove this", **_GUIDE | {"linestyle": ":"})
        axes[3].set_ylabel("Radius")
    else:
        for ax in axes[3:]:
            ax.remove()
        axes = axes[:3]
    for ax in axes[2:]:
        _scale_to_fit(ax)
    if tuning is not None:
        for ax in axes:
            ax.axvspan(-longest, 0, color="0.5", alpha=0.15, linewidth=0, label="tuning")
    axes[-1].set_xlabel("Transitions since the end of tuning")
    axes[-1].locator_params(axis="x", nbins=6)
    axes[-1].tick_params(labelbottom=True)


def _scale_to_fit(ax: Any) -> None:
    """Show positive values from zero, or on a log scale if they span more than a factor of 100."""
    low, high = ax.dataLim.intervaly
    if high > 100 * low:
        ax.set_yscale("log")
        ax.tick_params(axis="y", which="minor", labelleft=False)
    else:
        ax.set_ylim(0, 1.15 * high)
