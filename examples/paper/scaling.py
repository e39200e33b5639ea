"""The stationary phase: expected squared jump distance (ESJD), in the limit and simulated."""

from functools import cache

import numpy as np
import pymc as pm
from chains import make_step
from report import WEIGHT_PREFIXES, Sampler, four_samplers, legend_below, panels

import pymc_smtm
from pymc_smtm import theory

#: The paper's curves are limits. The simulation beside them has this size.
DIM, TRANSITIONS = 1000, 250
#: Where it is simulated, as multiples of the optimal ℓ.
MULTIPLES = (0.5, 1.0, 1.5)
SAMPLERS = four_samplers(3)

#: The paper's table for N = 1 to 5: ℓ, ESJD and acceptance rate.
PUBLISHED = {
    "local": [
        (23.17, 135.94, 0.24), (25.34, 221.27, 0.32), (27.60, 284.22, 0.36),
        (29.90, 338.22, 0.36), (31.20, 378.95, 0.38),
    ],
    "global": [
        (23.17, 135.94, 0.24), (26.06, 230.93, 0.32), (28.32, 299.92, 0.37),
        (28.97, 359.95, 0.39), (31.48, 405.31, 0.40),
    ],
}  # fmt: skip
#: The table names no target. A product of N(0.1, 0.99) at λ = 1 fits it.
TABLE_TARGET = {"fisher": 1 / 0.99, "radius_factor": 1.0}


def robustness(report, seeds):
    """Vary the sphere's location and its radius, on products of N(μ, 1 - μ²)."""
    means, factors = np.linspace(0.15, 0.9, 60), np.geomspace(0.02, 50, 61)

    figure, sweep, rows = _curves([(mean, 1.0) for mean in (0.2, 0.5, 0.8)], seeds)
    for sampler in SAMPLERS:
        sweep.plot(means, [_best(sampler, mean, 1.0).esjd for mean in means], **sampler.style)
    sweep.set(xlabel="Location μ", ylabel="Best ESJD", yscale="log", title="The limit at λ = 1")
    report.figure("esjd_location", figure)
    report.table("esjd_location", rows)

    figure, sweep, rows = _curves([(0.5, factor) for factor in (0.1, 1.0, 10.0)], seeds)
    for sampler in SAMPLERS:
        sweep.plot(factors, [_best(sampler, 0.5, f).esjd for f in factors], **sampler.style)
    sweep.set(xlabel="λ = R² / d", ylabel="Best ESJD", xscale="log", title="The limit at μ = 0.5")
    report.figure("esjd_radius", figure)
    report.table("esjd_radius", rows)


def _limit_options(sampler, mean, factor):
    return {"fisher": 1 / (1 - mean**2), "radius_factor": factor if sampler.on_sphere else None}


def _best(sampler, mean, factor):
    options = _limit_options(sampler, mean, factor)
    return theory.optimal_scaling(sampler.N, sampler.weight, **options)


def _curves(cases, seeds):
    """Draw ESJD against acceptance for three cases; return the figure, a spare panel, and rows."""
    figure, axes = panels(2, 2)
    rows = []
    for ax, (mean, factor) in zip(axes.flat, cases, strict=False):
        row = {"μ": f"{mean:g}", "λ": f"{factor:g}"}
        for sampler in SAMPLERS:
            best, options = _best(sampler, mean, factor), _limit_options(sampler, mean, factor)
            ells = best.ell * np.linspace(0, 3, 61)
            rates = [theory.acceptance_rate(e, sampler.N, sampler.weight, **options) for e in ells]
            ax.plot(rates, ells**2 * rates, label=sampler.label, **sampler.style)
            for multiple in MULTIPLES:
                jumps, accepted = _simulate(sampler, mean, factor, multiple, seeds)
                error = jumps.std(ddof=1) / np.sqrt(seeds)
                marks = {"fmt": "o", "markersize": 4, "color": sampler.style["color"]}
                ax.errorbar(accepted.mean(), jumps.mean(), 2 * error, **marks)
                if multiple == 1.0:
                    row[sampler.label] = f"{best.esjd:#.3g}; {jumps.mean():#.3g} ± {error:.2g}"
        ax.set(xlabel="Acceptance rate", ylabel="ESJD", title=f"μ = {mean:g}, λ = {factor:g}")
        rows.append(row)
    legend_below(figure, axes[0, 0])
    return figure, axes[1, 1], rows


def _simulate(sampler, mean, factor, multiple, seeds):
    """Return the ESJD and the acceptance rate of each seed's chain, from an exact draw."""
    if sampler.on_sphere:
        return _on_sphere(sampler, mean, factor, multiple, seeds)
    # A flat sampler does not see the mean, and its jumps scale with the deviation.
    jumps, accepted = _in_flat_space(sampler, multiple, seeds)
    return (1 - mean**2) * jumps, accepted


@cache
def _gaussian(mean):
    with pm.Model() as model:
        pm.Normal("x", mean, np.sqrt(1 - mean**2), shape=DIM, initval="prior")
    return model


@cache
def _compiled(mean):
    return pymc_smtm.compile_model(_gaussian(mean))


@cache
def _on_sphere(sampler, mean, factor, multiple, seeds):
    ell = multiple * _best(sampler, mean, factor).ell
    result = pymc_smtm.sample(
        _compiled(mean), N=sampler.N, weight=sampler.weight, adapt="none", thin=1, tune=0,
        step_size=theory.ell_to_step_size(ell, DIM, radius_factor=factor),
        scale=np.sqrt(factor * DIM), draws=TRANSITIONS + 1, chains=seeds, cores=1, random_seed=0,
        progressbar=False, compute_convergence_checks=False,
    )  # fmt: skip
    return _summarise(result.posterior["x"].values)


@cache
def _in_flat_space(sampler, multiple, seeds):
    h = theory.ell_to_step_size(multiple * _best(sampler, 0.0, None).ell, DIM)
    step = make_step(_gaussian(0.0), sampler, adapt="none", step_size=h, thin=1)
    x = np.empty((seeds, TRANSITIONS + 1, DIM))
    for seed, rng in enumerate(np.random.default_rng(0).spawn(seeds)):
        x[seed, 0] = rng.standard_normal(DIM)
        step.set_rng(rng)
        step.tune = False
        for t in range(TRANSITIONS):
            x[seed, t + 1] = step.step({"x": x[seed, t]})[0]["x"]
    return _summarise(x)


def _summarise(x):
    squares = (np.diff(x, axis=1) ** 2).sum(axis=2)
    return squares.mean(axis=1), (squares > 0).mean(axis=1)


def optima(report, seeds):
    """Recompute the table of optima, and ESJD against N. Nothing here is random."""
    figure, (left, right) = panels(1, 2, height=3.2)
    tries, rows = np.arange(1, 11), []
    for weight, published in PUBLISHED.items():
        ours = [theory.optimal_scaling(int(N), weight, **TABLE_TARGET) for N in tries]
        for N, (ell, esjd, rate), best in zip(tries, published, ours, strict=False):
            rows.append(
                {
                    "Weight": weight,
                    "N": N,
                    "ℓ, paper": f"{ell:.2f}",
                    "ℓ, ours": f"{best.ell:.2f}",
                    "ESJD, paper": f"{esjd:.1f}",
                    "ESJD, ours": f"{best.esjd:.1f}",
                    "Rate, paper": f"{rate:.2f}",
                    "Rate, ours": f"{best.acceptance:.3f}",
                }
            )
        style, label = Sampler("SMTM", weight=weight).style, f"{WEIGHT_PREFIXES[weight]}-SMTM"
        jumps = np.array([best.esjd for best in ours])
        left.plot(tries, jumps, label=label, **style)
        right.plot(tries, jumps / (2 * tries - 1), label=label, **style)
        marks = {"color": "black", "fillstyle": "full" if weight == "global" else "none"}
        theirs = [esjd for _, esjd, _ in published]
        left.plot(tries[:5], theirs, "o", markersize=4, label=f"{label}, paper's table", **marks)
    left.set(xlabel="Tries N", ylabel="Best ESJD", title="For each transition", xticks=tries)
    right.set(xlabel="Tries N", ylabel="Best ESJD / (2N − 1)", title="For each evaluation")
    right.set(xticks=tries, ylim=(0, None))
    left.legend()
    right.legend()
    report.figure("optima", figure)
    report.table("optima", rows)


def large_n(report, seeds):
    """Follow the limiting acceptance rate as N grows, at a fixed ℓ and at the best one."""
    tries = [1, 2, 3, 5, 10, 30, 100, 1000, 10**4, 10**5, 10**6]
    one_try = theory.optimal_scaling(1, **TABLE_TARGET)
    figure, (left, right) = panels(1, 2, height=3.2, sharey=True)
    rows = {N: {"N": f"{N:,}"} for N in tries}
    for weight, prefix in WEIGHT_PREFIXES.items():
        fixed = [theory.acceptance_rate(one_try.ell, N, weight, **TABLE_TARGET) for N in tries]
        best = [theory.optimal_scaling(N, weight, **TABLE_TARGET) for N in tries]
        style = Sampler("SMTM", weight=weight).style | {"label": f"{prefix}-SMTM"}
        left.plot(tries, fixed, **style)
        right.plot(tries, [optimum.acceptance for optimum in best], **style)
        for N, rate, optimum in zip(tries, fixed, best, strict=True):
            rows[N][f"{prefix} rate, fixed ℓ"] = f"{rate:.3f}"
            rows[N][f"{prefix} best ℓ"] = f"{optimum.ell:.1f}"
            rows[N][f"{prefix} rate, best ℓ"] = f"{optimum.acceptance:.3f}"
    for ax, title in ((left, f"At the fixed ℓ = {one_try.ell:.1f}"), (right, "At the best ℓ")):
        ax.axhline(one_try.acceptance, color="grey", linestyle=":", label="0.234")
        ax.set(xscale="log", xlabel="Tries N", title=title, ylim=(0, 1.02))
    left.set_ylabel("Limiting acceptance rate")
    right.legend()
    report.figure("large_n", figure)
    report.table("large_n", [rows[N] for N in (1, 10, 100, 1000, 10**6)])
