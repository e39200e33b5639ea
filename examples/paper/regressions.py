"""Burn-in on the two posteriors of the paper's section "Real Applications"."""

import targets
from chains import burn_in, pilot_step_size, plot_arrivals, plot_traces
from report import four_samplers, legend_below, panels

#: The paper's two settings: the tries, and the acceptance rates for one try and for several.
SETTINGS = {"air": (2, 0.24, 0.32), "fixed": (10, 0.30, 0.30)}
#: The paper does not say how h was tuned, so each setting runs under two readings. Each has a
#: title, the value of ``adapt``, and whether h comes from a pilot run.
READINGS = {
    "air": [
        ("h from a pilot, then steered", "paper", True),
        ("default h, then steered", "paper", False),
    ],
    "fixed": [
        ("h from a pilot, held", "none", True),
        ("default h, then steered", "step_size", False),
    ],
}


def lasso(report, seeds):
    _compare(report, seeds, "lasso", targets.lasso(), coefficient=3, horizon=5000)


def student(report, seeds):
    _compare(report, seeds, "student", targets.student(), coefficient=1, horizon=30_000)


def _compare(report, seeds, name, target, coefficient, horizon):
    def watch(point):
        return point["beta"][coefficient - 1]

    for setting, (N, one_try_rate, many_tries_rate) in SETTINGS.items():
        figure, axes = panels(2, 2, height=2.8)
        rows = []
        for (title, adapt, pilot), (left, right) in zip(READINGS[setting], axes, strict=True):
            runs = []
            for sampler in four_samplers(N):
                rate = one_try_rate if sampler.N == 1 else many_tries_rate
                h = pilot_step_size(target, sampler, target_accept=rate) if pilot else None
                options = {"adapt": adapt, "step_size": h, "target_accept": rate}
                runs.append(
                    burn_in(target, sampler, seeds, watch, horizon=horizon, thin=20, **options)
                )
            plot_traces(left, runs, rf"$\beta_{coefficient}$", f"{title}; first seed")
            plot_arrivals(right, runs)
            rows += [run.row() for run in runs]
        legend_below(figure, axes[0, 0])
        report.figure(f"{name}_{setting}", figure)
        report.table(f"{name}_{setting}", rows)
