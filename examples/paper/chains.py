"""Running chains from a bad start until they reach the bulk, and showing how long that took."""

from dataclasses import dataclass

import numpy as np
from report import Sampler

import pymc_smtm

PILOT_DRAWS, PILOT_THIN = 20, 1000


def make_step(model, sampler, **options):
    """Return a step method. Its sphere has μ = 0 and R = √d unless `options` say otherwise."""
    method = getattr(pymc_smtm, sampler.name)
    return method(model=model, N=sampler.N, weight=sampler.weight, **options)


def pilot_step_size(target, sampler, **options):
    """Return the h that gives the target acceptance rate to a chain that is in the bulk."""
    step = make_step(target.model, sampler, adapt="step_size", thin=PILOT_THIN, rng=0, **options)
    point = target.inside
    for _ in range(PILOT_DRAWS):
        point, [stats] = step.step(point)
    return stats["step_size"]


@dataclass(frozen=True)
class BurnIn:
    """One sampler's chains, with an entry for each seed in each of the first four arrays.

    Attributes
    ----------
    transitions, evaluations : ndarray
        The cost of reaching the bulk; infinite where `horizon` came first.
    acceptance, last : ndarray
        The acceptance rate and the watched quantity, up to that moment.
    times, trace : ndarray
        The watched quantity along the first seed's chain.
    """

    transitions: np.ndarray
    evaluations: np.ndarray
    acceptance: np.ndarray
    last: np.ndarray
    times: np.ndarray
    trace: np.ndarray
    sampler: Sampler
    step_size: float | None
    horizon: int

    def row(self):
        """Return the cells of a table."""
        low, middle, high = _quartiles(self.transitions)
        reached = np.isfinite(self.transitions)
        spread = f" ({self._count(low)} to {self._count(high)})" if np.isfinite(middle) else ""
        evaluations = _quartiles(self.evaluations)[1]
        return {
            "Sampler": self.sampler.label,
            "h": f"{self.step_size:.3g}" if self.step_size else "steered",
            "Arrived": f"{reached.sum()}/{reached.size}",
            "Transitions": self._count(middle) + spread,
            "Evaluations": f"{evaluations:,.0f}" if np.isfinite(evaluations) else "–",
            "Accepted": f"{self.acceptance.mean():.3f}",
        }

    def _count(self, value):
        return f"{value:,.0f}" if np.isfinite(value) else f"over {self.horizon:,}"


def _quartiles(values):
    return np.quantile(values, [0.25, 0.5, 0.75], method="inverted_cdf")


def burn_in(target, sampler, seeds, watch, *, horizon, thin, adapt="none", **options):
    """Run a chain for each seed, looking every `thin` transitions for its arrival in the bulk.

    `watch` maps a point to the number that is plotted. The first chain goes on to `horizon`.
    """
    step = make_step(target.model, sampler, adapt=adapt, thin=thin, **options)
    outcomes, trace = [], [watch(target.start)]
    for seed in range(seeds):
        step.set_rng(seed)
        step.tune = adapt != "none"
        point, evaluations, accepted, cost = target.start, 0, [], (np.inf, np.inf)
        while len(accepted) * thin < horizon:
            point, [stats] = step.step(point)
            evaluations += stats["n_evals"]
            accepted.append(stats["acceptance_rate"])
            if seed == 0:
                trace.append(watch(point))
            if stats["lp"] > target.bulk:
                cost = len(accepted) * thin, evaluations
                break
        outcomes.append((*cost, np.mean(accepted), watch(point)))
        while seed == 0 and len(trace) * thin <= horizon:
            point, _ = step.step(point)
            trace.append(watch(point))
    times = thin * np.arange(len(trace))
    step_size = options.get("step_size")
    return BurnIn(*np.transpose(outcomes), times, np.array(trace), sampler, step_size, horizon)


def plot_traces(ax, runs, ylabel, title):
    """Draw each run's first chain. Tries that share a colour and a style differ in width."""
    for k, run in enumerate(runs):
        alike = sum(other.sampler.style == run.sampler.style for other in runs[:k])
        style = run.sampler.style | {"linewidth": 1.0 + 0.7 * alike}
        ax.plot(run.times, run.trace, label=run.sampler.label, **style)
    ax.set_xscale("symlog", linthresh=10, linscale=0.5)
    ax.set(xlabel="Transitions", ylabel=ylabel, title=title)
    ax.set_xlim(0, max(run.horizon for run in runs))


def plot_arrivals(ax, runs, fewest=20):
    """Draw a dot for each chain's arrival, or an arrowhead where it was stopped.

    The axis begins at `fewest` transitions.
    """
    for k, run in enumerate(runs):
        height = k + np.linspace(-0.25, 0.25, run.transitions.size)
        reached, colour = np.isfinite(run.transitions), run.sampler.style["color"]
        ax.plot(run.transitions[reached], height[reached], ".", color=colour, markersize=4)
        if stopped := (~reached).sum():
            ax.plot(run.horizon, k, ">", color=colour)
            note = f"{stopped} of {reached.size} not there yet   "
            ax.text(run.horizon, k, note, ha="right", va="center", fontsize=9)
    ax.set_yticks(range(len(runs)), [run.sampler.label for run in runs])
    ax.set(xscale="log", xlabel="Transitions to reach the bulk", ylim=(len(runs) - 0.5, -0.5))
    ax.set_xlim(fewest, 1.5 * max(run.horizon for run in runs))
    ax.set_title("Every seed")
