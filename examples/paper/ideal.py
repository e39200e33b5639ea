"""SMTM against the paper's ideal scheme, in one dimension, where the sphere is a circle."""

import numpy as np
import pymc as pm
from report import WEIGHT_PREFIXES, Sampler, panels
from scipy import stats

import pymc_smtm

#: On the circle of R = 1 this Cauchy density is far from uniform, but bounded above and below,
#: so the weights have the moments that the theorem needs.
CENTRE, WIDTH, STEP_SIZE = 1.5, 0.5, 1.0
TRIES, TRANSITIONS = (1, 2, 4, 16, 64, 256), 2000
#: The circle is cut into this many cells. A jump never passes a quarter of it.
CELLS = 2000
CELL = 2 * np.pi / CELLS


def ideal_jump_law(power):
    """Return the stationary chance that the ideal scheme moves by at most 0, 1, 2, ... cells.

    The weight is the density ratio to this `power`. The first entry is the rejection rate.
    """
    x = np.tan(((np.arange(CELLS) + 0.5) * CELL - np.pi) / 2)
    density = stats.cauchy.pdf(x, CENTRE, WIDTH) * (1 + x**2)
    density /= density.sum()
    apart = np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
    apart = np.minimum(apart, CELLS - apart)
    # SRWM turns through the angle arctan(h ε).
    angles = np.arange(CELLS // 2 + 1) * CELL
    walk = stats.norm.pdf(np.tan(angles) / STEP_SIZE) / np.cos(angles) ** 2 * (angles < np.pi / 2)
    proposal = walk[apart] * density**power
    flow = density[:, None] * proposal / proposal.sum(axis=1, keepdims=True)
    moves = np.bincount(apart.ravel(), np.minimum(flow, flow.T).ravel())
    # Half of each cell's mass lies below its centre, but for the first, which is half a cell.
    below = np.append(0.0, (np.cumsum(moves) - moves / 2)[1:])
    return (1 - moves.sum() + below)[: CELLS // 4 + 1]


def _simulated_jump_law(compiled, N, weight, seeds):
    result = pymc_smtm.sample(
        compiled, N=N, weight=weight, adapt="none", step_size=STEP_SIZE, scale=1.0, thin=1,
        tune=0, draws=TRANSITIONS + 1, chains=seeds, cores=1, random_seed=N, progressbar=False,
        compute_convergence_checks=False,
    )  # fmt: skip
    turns = np.abs(np.diff(2 * np.arctan(result.posterior["x"].values), axis=1)).ravel()
    turns = np.sort(np.minimum(turns, 2 * np.pi - turns))
    return np.searchsorted(turns, np.arange(CELLS // 4 + 1) * CELL, side="right") / turns.size


def ideal_scheme(report, seeds):
    """Compare the law of one stationary transition's angle with that of the ideal scheme."""
    with pm.Model():
        pm.Cauchy("x", CENTRE, WIDTH, initval="prior")
        compiled = pymc_smtm.compile_model()
    figure, (left, right) = panels(1, 2, height=3.2)
    rows = {N: {"N": N} for N in (*TRIES, "Ideal")}
    for weight, power in (("global", 1.0), ("local", 0.5)):
        ideal = ideal_jump_law(power)
        laws = np.array([_simulated_jump_law(compiled, N, weight, seeds) for N in TRIES])
        gaps = np.abs(laws - ideal).max(axis=1)
        prefix, style = WEIGHT_PREFIXES[weight], Sampler("SMTM", weight=weight).style
        marks = {"marker": "o", "markersize": 3, "label": f"{prefix}-SMTM"}
        left.plot(TRIES, 1 - laws[:, 0], **style, **marks)
        left.axhline(1 - ideal[0], **style | {"color": "grey"}, label=f"{prefix} ideal scheme")
        right.plot(TRIES, gaps, **style, **marks)
        for row, law, gap in zip(rows.values(), [*laws, ideal], [*gaps, 0.0], strict=True):
            row |= {f"{prefix} acceptance": f"{1 - law[0]:.3f}", f"{prefix} distance": f"{gap:.3f}"}
    noise = stats.kstwobign.ppf(0.95) / np.sqrt(seeds * TRANSITIONS)
    right.axhline(noise, color="grey", linestyle=":", label="Sampling noise")
    left.set(xscale="log", xlabel="Tries N", ylabel="Acceptance rate")
    right.set(xscale="log", yscale="log", xlabel="Tries N", ylabel="Distance from the ideal scheme")
    left.legend()
    right.legend()
    report.figure("ideal", figure)
    report.table("ideal", [rows[N] for N in (1, 4, 16, 64, 256, "Ideal")])
