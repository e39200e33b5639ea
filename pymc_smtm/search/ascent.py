"""Cheap climbs from many points side by side, by quasi-Newton steps on forward differences.

A step takes one batch of d + 1 evaluations, where one of Newton's takes d^2. An ascent only
tells which peak a point leads to; `climb` then measures those that are new.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import dot
from pymc_smtm.kernel.jit import compiled
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Exhausted, Objective, batches
from pymc_smtm.settings import Array, Index

#: Differences span this share of a standard deviation: enough to outweigh a solver's error.
NUDGE = 0.01
#: They are rounded to this, so that the last bits of a density cannot change the draws.
GRAIN = 2.0**-22
#: Steps that the curvature is learned from (L-BFGS; Nocedal 1980).
MEMORY = 12
#: The first step is at most this share of the starts' spread, since a long one jumps over narrow
#: basins. Each later one is at most the second number of times as long as the longest so far.
FIRST_STRIDE, STRIDE_GROWTH = 0.25, 2.0
#: A step that fails is shortened to the top of a parabola, within these factors. Where the density
#: does not curve down, each step is the third number of times as long as the last.
SHORTEST, LEAST_SHORTENING, LENGTHENING = 0.03, 0.5, 3.0
#: An ascent is level after this many steps in a row that gain less than the second number.
PATIENCE, SMALL_GAIN = 2, 0.02
#: It has met a wall or a kink after this many steps in a row that gain nothing.
MAX_FAILURES = 5
#: The most steps, and that many more for each value, up to the third number.
STEPS, STEPS_A_VALUE, MAX_STEPS = 40, 5, 180
#: Once the budget is spent, this many of the highest go on, for this share of it more.
FINALISTS, OVERTIME = 2, 0.25

_MOVING, _LEVEL = -2, -1
#: What is known of each ascent: the longest step allowed, the multiple of the quasi-Newton step to
#: try, and the size of that trial; the width to take differences over; and some counts.
_STRIDE, _MULTIPLE, _SIZE, _WIDTH, _STALE, _FAILURES, _PAIRS = range(7)


@dataclass(frozen=True)
class End:
    """Where an ascent stopped: in the known peak number `home`, or else `level` or not."""

    x: Array
    lp: float
    home: int | None
    level: bool


def ascend(
    objective: Objective,
    starts: tuple[Array, Array],
    widths: Array,
    spread: Array,
    known: Sequence[Peak] = (),
    across: Array | None = None,
    budget: float = math.inf,
) -> list[End]:
    """Climb from each of the `starts`, which are points and their log densities.

    `widths` is a guess at a peak's width along each value, and `spread` at how far apart peaks may
    be. A known peak's correlations would mislead far from it. If a displacement is given as
    `across`, all steps are at right angles to it. Most ascents stop where they are once
    `budget` evaluations are spent.
    """
    x, lps = (np.array(part, float) for part in starts)
    (count, dim), budget, overtime = x.shape, budget + objective.spent, OVERTIME * budget
    fates, memory = np.full(count, _MOVING), np.zeros((count, MEMORY, 2, dim))
    state = np.tile([FIRST_STRIDE, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0], (count, 1))
    slopes, steps, normal = np.zeros_like(x), np.zeros_like(x), np.zeros(dim)
    units = widths / spread / math.sqrt(dim)
    if across is not None:
        normal = across / widths / math.hypot(*across / widths)
    for _ in range(0 if objective.random else min(STEPS + STEPS_A_VALUE * dim, MAX_STEPS)):
        on = np.flatnonzero(fates == _MOVING)
        for k, peak in enumerate(known):
            fates[on[peak.holds(x[on], lps[on], objective.reach)]] = k
        on = on[fates[on] == _MOVING]
        if objective.spent > budget:
            on = on[np.argsort(-lps[on])[:FINALISTS]]
        if not len(on) or objective.spent > budget + overtime:
            break
        trials, nudges = x[on] + steps[on] * widths, NUDGE * state[on, _WIDTH]
        try:
            found = _around(objective, trials, widths, nudges)
        except Exhausted:  # The caller keeps what has been gained, and its next call says the same.
            break
        _judge(on, trials, found, nudges, normal, x, lps, slopes, steps, memory, state, fates)
        _aim(on, units, slopes, steps, memory, state, np.empty(MEMORY))
    return [
        End(point, float(lp), int(fate) if fate >= 0 else None, bool(fate == _LEVEL))
        for point, lp, fate in zip(x, lps, fates, strict=True)
    ]


def _around(objective: Objective, x: Array, widths: Array, nudges: Array) -> Array:
    """Return the log density a nudge along each axis from each row, and last at the row itself."""
    count, dim = x.shape
    found = np.empty((count, dim + 1))
    for batch in batches(dim + 1, x.size):
        axes = np.eye(len(range(dim + 1)[batch]), dim, batch.start) * widths
        points = x[:, None] + nudges[:, None, None] * axes
        found[:, batch] = objective(points.reshape(-1, dim)).reshape(count, -1)
    return found


@compiled
def _rounded(rise: float) -> float:
    return float(np.rint(rise / GRAIN) * GRAIN)


@compiled
def _judge(
    on: Index, trials: Array, found: Array, nudges: Array, normal: Array, x: Array, lps: Array,
    slopes: Array, steps: Array, memory: Array, state: Array, fates: Index,
) -> None:  # fmt: skip
    """Move to the `trials` that gain, learn from their slopes, and end the ascents that stall."""
    dim = x.shape[1]
    for n, c in enumerate(on):
        own, new, lp = state[c], found[n], found[n, dim]
        gain, promised = _rounded(lp - lps[c]), dot(steps[c], slopes[c], dim)
        if own[_SIZE] and not gain > 0:
            top = promised / (2 * max(promised - gain, 1e-300))
            own[_MULTIPLE] *= min(max(top, SHORTEST), LEAST_SHORTENING)
            own[_FAILURES] += 1
            fates[c] = _LEVEL if own[_FAILURES] >= MAX_FAILURES else _MOVING
            continue
        for i in range(dim):
            # Near a peak of the given widths, the second term undoes a forward difference's bias.
            slope = _rounded(new[i] - lp) / nudges[n] + nudges[n] / 2
            new[i] = slope if math.isfinite(slope) else 0.0
        along = dot(new, normal, dim)
        for i in range(dim):
            new[i] -= along * normal[i]
        if 0 < promised - dot(steps[c], new, dim) < math.inf:
            pair = memory[c, int(own[_PAIRS]) % MEMORY]
            for i in range(dim):
                pair[0, i], pair[1, i] = steps[c, i], slopes[c, i] - new[i]
            own[_PAIRS], own[_MULTIPLE] = own[_PAIRS] + 1, 1.0
        elif own[_SIZE]:
            own[_MULTIPLE] *= LENGTHENING
        for i in range(dim):
            x[c, i], slopes[c, i] = trials[n, i], new[i]
        if own[_SIZE]:
            own[_STRIDE] = max(own[_STRIDE] * (not own[_FAILURES]), STRIDE_GROWTH * own[_SIZE])
            own[_STALE] = own[_STALE] + 1 if gain < SMALL_GAIN else 0
        lps[c], own[_FAILURES] = lp, 0
        fates[c] = _LEVEL if own[_STALE] >= PATIENCE or not dot(new, new, dim) else _MOVING


@compiled
def _aim(
    on: Index, units: Array, slopes: Array, steps: Array, memory: Array, state: Array, shares: Array
) -> None:
    """Choose each one's next step. Its size is its length in `units`."""
    dim = steps.shape[1]
    for c in on:
        own, way, size = state[c], steps[c], 0.0
        for i in range(dim):
            way[i] = slopes[c, i]
        variance = _two_loops(way, memory[c], int(own[_PAIRS]), shares)
        own[_WIDTH] = min(max(math.sqrt(variance), NUDGE), 1.0) if variance > 0 else 1.0
        for i in range(dim):
            way[i] = way[i] if math.isfinite(way[i]) else 0.0
            size += (way[i] * units[i]) ** 2
        size = math.sqrt(size) + 1e-300
        own[_MULTIPLE] = min(own[_MULTIPLE], own[_STRIDE] / size)
        own[_SIZE] = max(own[_MULTIPLE] * size, 1e-300)
        for i in range(dim):
            way[i] *= own[_MULTIPLE]


@compiled
def _two_loops(way: Array, memory: Array, pairs: int, shares: Array) -> float:
    """Turn slopes into a quasi-Newton step, in place, and return the variance that it assumes."""
    dim, oldest, variance = len(way), max(pairs - MEMORY, 0), 1.0
    for age in range(pairs - 1, oldest - 1, -1):
        step, change = memory[age % MEMORY, 0], memory[age % MEMORY, 1]
        bend = dot(step, change, dim)
        shares[age % MEMORY] = dot(step, way, dim) / bend
        for i in range(dim):
            way[i] -= shares[age % MEMORY] * change[i]
        if age == pairs - 1:
            variance = bend / dot(change, change, dim)
    for i in range(dim):
        way[i] *= variance
    for age in range(oldest, pairs):
        step, change = memory[age % MEMORY, 0], memory[age % MEMORY, 1]
        share = shares[age % MEMORY] - dot(change, way, dim) / dot(step, change, dim)
        for i in range(dim):
            way[i] += share * step[i]
    return variance
