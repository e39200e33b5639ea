"""The burn-in experiments of the paper's section "Simulations"."""

import numpy as np
from chains import burn_in, make_step, pilot_step_size, plot_arrivals, plot_traces
from report import Sampler, legend_below, panels
from targets import product

from pymc_smtm import theory

DIM, START, SPHERE_STEP = 100, 200.0, 0.01


def distance(point):
    return np.linalg.norm(point["x"])


def light_and_heavy(report, seeds):
    """Compare six samplers from (200, ..., 200), on a Gaussian and on a product of t densities."""
    targets = {"Gaussian": product(DIM, START), "Product t": product(DIM, START, nu=DIM + 1)}
    samplers = [
        *(Sampler("SMTM", 5, "global"), Sampler("SMTM", 5, "local"), Sampler("SRWM")),
        *(Sampler("MTM", 5, "global"), Sampler("MTM", 5, "local"), Sampler("RWM")),
    ]
    figure, axes = panels(2, 2, height=3.2)
    rows, rates = [], []
    for (name, target), (left, right) in zip(targets.items(), axes, strict=True):
        runs = []
        for sampler in samplers:
            if sampler.on_sphere:
                options = {"step_size": SPHERE_STEP, "horizon": 5000, "thin": 1}
                rates.append({"Target": name} | _stationary_rates(target, sampler, seeds))
            else:
                h = pilot_step_size(target, sampler, target_accept=0.23 if sampler.N == 1 else 0.41)
                options = {"step_size": h, "horizon": 120_000, "thin": 100}
            runs.append(burn_in(target, sampler, seeds, distance, **options))
        plot_traces(left, runs, "‖x‖", f"{name}, first seed")
        left.set_yscale("log")
        plot_arrivals(right, runs)
        rows += [{"Target": name} | run.row() for run in runs]
    legend_below(figure, axes[0, 0], columns=6)
    report.figure("burn_in", figure)
    report.table("burn_in", rows)
    report.table("sphere_acceptance", rates)


def _stationary_rates(target, sampler, seeds):
    optimum = theory.optimal_scaling(sampler.N, sampler.weight).acceptance
    row = {"Sampler": sampler.label, "Optimal rate": f"{optimum:.2f}"}
    for h in (SPHERE_STEP, 1.0):
        step = make_step(target.model, sampler, adapt="none", step_size=h, thin=500)
        rates = []
        for seed in range(seeds):
            step.set_rng(seed)
            rates.append(step.step(target.inside)[1][0]["acceptance_rate"])
        row[f"Rate at h = {h:g}"] = f"{np.mean(rates):.2f}"
    return row


def many_tries(report, seeds):
    """Follow globally balanced MTM and SMTM from (200, ..., 200) as N grows."""
    target, tries = product(DIM, START), (2, 5, 10, 50)

    def run(sampler, h, horizon):
        return burn_in(target, sampler, seeds, distance, step_size=h, horizon=horizon, thin=10)

    flat = [Sampler("MTM", N) for N in tries]
    sphere = [Sampler("SMTM", N) for N in tries]
    groups = {
        "GB-MTM, optimal h": [run(s, pilot_step_size(target, s), 5000) for s in flat],
        "GB-SMTM, the paper's h = 0.01": [run(s, SPHERE_STEP, 5000) for s in sphere],
        "GB-SMTM, h = 0.1": [run(s, 0.1, 1000) for s in sphere],
        "GB-SMTM, h = 1": [run(s, 1.0, 1000) for s in sphere],
    }
    figure, axes = panels(2, 2, height=2.8)
    rows = []
    for ax, (title, runs) in zip(axes.flat, groups.items(), strict=True):
        plot_traces(ax, runs, "‖x‖", f"{title}, first seed")
        ax.legend(ax.lines, [f"N = {N}" for N in tries], ncols=2)
        if runs[0].sampler.on_sphere:
            ax.set(yscale="log", ylim=(5, 4000))
        for one in runs:
            row = one.row() | {"Final ‖x‖": f"{np.median(one.last):,.0f}"}
            del row["Evaluations"]
            rows.append(row)
    report.figure("many_tries", figure)
    report.table("many_tries", rows)
    report.table("first_move", [_first_move(N) for N in tries])


def _first_move(N, repeats=1000):
    """Compute the chance of leaving the start from the paper's formulas, without the sampler."""
    rng = np.random.default_rng(0)

    def propose(z, count):
        noise = SPHERE_STEP * rng.standard_normal((count, DIM + 1))
        moved = z + noise - np.outer(noise @ z, z)
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def log_density(z):
        square = DIM * (1 + z[..., -1]) / (1 - z[..., -1])  # ‖x‖² at R² = d.
        return -square / 2 + DIM * np.log(DIM + square)

    x = np.full(DIM, START)
    z = np.append(2 * np.sqrt(DIM) * x, x @ x - DIM) / (x @ x + DIM)
    row = {"N": N}
    for weight, power in (("global", 1.0), ("local", 0.5)):
        chances = []
        for _ in range(repeats):
            candidates = propose(z, N)
            forward = log_density(candidates) - log_density(z)
            j = int(np.argmax(power * forward + rng.gumbel(size=N)))
            backward = log_density(propose(candidates[j], N - 1)) - log_density(candidates[j])
            chances.append(theory.phi1(forward, backward, weight, j=j))
        row[f"Mean acceptance probability, {weight} weights"] = f"{np.mean(chances):.3g}"
    return row


def mislocated(report, seeds):
    """Compare SRWM and LB-SMTM on a sphere that is centred 100 deviations from the target."""
    dim, mean = 50, 100.0
    target = product(dim, 0.0, mean, nu=dim + 1)
    radius = np.sqrt((1 + mean**2) * dim)
    runs = []
    for sampler in [Sampler("SRWM"), *(Sampler("SMTM", N, "local") for N in (2, 5, 10))]:
        h = pilot_step_size(target, sampler, scale=radius)
        options = {"scale": radius, "step_size": h, "horizon": 25_000, "thin": 50}
        runs.append(burn_in(target, sampler, seeds, lambda point: point["x"].mean(), **options))
    figure, (left, right) = panels(1, 2, height=3.2)
    plot_traces(left, runs, "Mean of the coordinates", "First seed")
    left.set_xscale("linear")
    left.legend()
    plot_arrivals(right, runs, fewest=1000)
    report.figure("mislocated", figure)
    report.table("mislocated", [run.row() for run in runs])
