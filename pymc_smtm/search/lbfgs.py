"""L-BFGS on forward differences, from many points side by side.

A step takes one batch of d + 1 evaluations, where one of Newton's takes d^2. A path only
tells which peak a point leads to; `maximise` then measures those that are new.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import dot
from pymc_smtm.kernel.jit import compiled, inner
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Exhausted, Objective, batches
from pymc_smtm.search.derivatives import Mask, axis_rows
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Index

#: Differences span this share of a standard deviation: enough to outweigh a solver's error.
NUDGE = 0.01
#: They are rounded to this, so that the last bits of a density cannot change the draws. Far from a
#: peak those bits are large, so only this many are kept of the largest difference at a point.
GRAIN, BITS = 2.0**-22, 16
#: Steps that the curvature is learned from (L-BFGS; Nocedal 1980).
MEMORY = 12
#: The first step is at most this share of the starts' spread, since a long one jumps over narrow
#: basins. Each later one is at most the second number of times as long as the longest so far.
FIRST_STRIDE, STRIDE_GROWTH = 0.25, 2.0
#: A step that fails is shortened to the top of a parabola, within these factors. Where the density
#: does not curve down, each step is the third number of times as long as the last.
SHORTEST, LEAST_SHORTENING, LENGTHENING = 0.03, 0.5, 3.0
#: A step over this many times as long as the last often fails, so its slopes wait for its value.
BOLD = 2.0
#: A path is level after this many steps in a row that gain less than the second number.
PATIENCE, SMALL_GAIN = 2, 0.02
#: It has met a wall or a kink after this many steps in a row that gain nothing.
MAX_FAILURES = 5
#: The most batches, and that many more for each value, up to the third number.
STEPS, STEPS_A_VALUE, MAX_STEPS = 50, 6, 220
#: Once the budget is spent, this many of the highest go on, for this share of it more.
FINALISTS, OVERTIME = 2, 0.25

_MOVING, _LEVEL, _BLOCKED = -1, -2, -3
#: What is known of each path: the longest step allowed, the multiple of the quasi-Newton step to
#: try, and the size of that trial; the width to take differences over; and some counts.
_STRIDE, _MULTIPLE, _SIZE, _WIDTH, _STALE, _FAILURES, _PAIRS = range(7)


@dataclass(frozen=True)
class End:
    """Where a path stopped: in the known peak number `home`, or else `level` or not."""

    x: Array
    lp: float
    home: int | None
    level: bool


def lbfgs(
    objective: Objective,
    starts: tuple[Array, Array],
    widths: Array,
    spread: Array,
    known: Sequence[Peak] = (),
    across: Array | None = None,
    budget: float = math.inf,
) -> list[End]:
    """Go uphill from each of the `starts`, which are points and their log densities.

    `widths` is a guess at a peak's width along each value, and `spread` at how far apart peaks may
    be. A known peak's correlations would mislead far from it. If a displacement is given as
    `across`, all steps are at right angles to it. Most paths stop where they are once
    `budget` evaluations are spent.
    """
    x, lps = (np.array(part, float) for part in starts)
    (count, dim), budget, overtime = x.shape, budget + objective.spent, OVERTIME * budget
    fates, memory = np.full(count, _MOVING), np.zeros((count, MEMORY, 2, dim))
    state = np.tile([FIRST_STRIDE, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0], (count, 1))
    slopes, steps, trials, normal = np.zeros_like(x), np.zeros_like(x), x.copy(), np.zeros(dim)
    # Whether each one asks next for the value a step ahead, and for the slopes where it then is.
    asks = np.tile([False, True], (count, 1))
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
        stepping, sloping = on[asks[on, 0]], on[asks[on, 1]]
        trials[stepping] = x[stepping] + steps[stepping] * widths
        nudges = NUDGE * state[sloping, _WIDTH]
        try:
            values, nudged = _evaluate(objective, trials[stepping], trials[sloping], nudges, widths)
        except Exhausted:
            if not known and across is None:  # This is all that the search has to show.
                objective.reached = Peak(x[lps.argmax()], float(lps.max()), Scale.of(widths))
            raise
        _judge(stepping, trials, values, x, lps, slopes, steps, state, fates)
        _learn(sloping, nudged, nudges, normal, lps, slopes, steps, memory, state, fates)
        _aim(on, units, slopes, steps, memory, state, asks, np.empty(MEMORY))
    return [
        End(point, float(lp), int(fate) if fate >= 0 else None, bool(fate == _LEVEL))
        for point, lp, fate in zip(x, lps, fates, strict=True)
    ]


def _evaluate(
    objective: Objective, plain: Array, centres: Array, nudges: Array, widths: Array
) -> tuple[Array, Array]:
    """Return the log density of the `plain` rows, and a nudge along each axis from `centres`."""
    dim, found, values = len(widths), np.empty_like(centres), []
    for batch in batches(dim, max(centres.size, 1)):
        axes = axis_rows(np.arange(dim)[batch], widths[batch], dim)
        points = centres[:, None] + nudges[:, None, None] * axes
        answers = objective(np.concatenate([plain, points.reshape(-1, dim)]))
        found[:, batch] = answers[len(plain) :].reshape(points.shape[:2])
        values.append(answers[: len(plain)])
        plain = plain[:0]
    return values[0], found


@inner
def _rounded(rise: float, largest: float) -> float:
    grain = max(GRAIN, 2.0 ** (math.frexp(largest)[1] - BITS))
    return float(np.rint(rise / grain) * grain)


@compiled
def _judge(
    stepping: Index, trials: Array, values: Array, x: Array, lps: Array, slopes: Array,
    steps: Array, state: Array, fates: Index,
) -> None:  # fmt: skip
    """Move to the `trials` that gain, shorten the others, and end the paths that have stalled."""
    dim = x.shape[1]
    for n, c in enumerate(stepping):
        own, gain = state[c], _rounded(values[n] - lps[c], values[n] - lps[c])
        if gain > 0:
            for i in range(dim):
                x[c, i] = trials[c, i]
            own[_STRIDE] = max(own[_STRIDE] * (not own[_FAILURES]), STRIDE_GROWTH * own[_SIZE])
            own[_STALE] = own[_STALE] + 1 if gain < SMALL_GAIN else 0
            lps[c], own[_FAILURES] = values[n], 0
        else:
            promised = dot(steps[c], slopes[c], dim)
            top = promised / (2 * max(promised - gain, 1e-300))
            own[_MULTIPLE] *= min(max(top, SHORTEST), LEAST_SHORTENING)
            own[_FAILURES] += 1
        if own[_STALE] >= PATIENCE or own[_FAILURES] >= MAX_FAILURES:
            fates[c] = _LEVEL if own[_STALE] else _BLOCKED


@compiled
def _learn(
    sloping: Index, nudged: Array, nudges: Array, normal: Array, lps: Array, slopes: Array,
    steps: Array, memory: Array, state: Array, fates: Index,
) -> None:  # fmt: skip
    """Keep the slopes of those that moved, and each step along which the density curves down."""
    dim = slopes.shape[1]
    for n, c in enumerate(sloping):
        own, new = state[c], nudged[n]
        if own[_FAILURES]:
            continue
        largest = 0.0
        for i in range(dim):
            largest = max(largest, abs(new[i] - lps[c])) if math.isfinite(new[i]) else largest
        for i in range(dim):
            # Near a peak of the given widths, the second term undoes a forward difference's bias.
            slope = _rounded(new[i] - lps[c], largest) / nudges[n] + nudges[n] / 2
            new[i] = slope if math.isfinite(slope) else 0.0
        along = dot(new, normal, dim)
        for i in range(dim):
            new[i] -= along * normal[i]
        if 0 < dot(steps[c], slopes[c], dim) - dot(steps[c], new, dim) < math.inf:
            pair = memory[c, int(own[_PAIRS]) % MEMORY]
            for i in range(dim):
                pair[0, i], pair[1, i] = steps[c, i], slopes[c, i] - new[i]
            own[_PAIRS], own[_MULTIPLE] = own[_PAIRS] + 1, 1.0
        elif own[_SIZE]:
            own[_MULTIPLE] *= LENGTHENING
        for i in range(dim):
            slopes[c, i] = new[i]
        if not dot(new, new, dim):
            fates[c] = _LEVEL


@compiled
def _aim(
    on: Index, units: Array, slopes: Array, steps: Array, memory: Array, state: Array, asks: Mask,
    shares: Array,
) -> None:  # fmt: skip
    """Choose what each one asks for next, and any step. A step's size is its length in `units`."""
    dim = steps.shape[1]
    for c in on:
        own, way, size = state[c], steps[c], 0.0
        if not (asks[c, 1] or own[_FAILURES]):
            asks[c, 0], asks[c, 1] = False, True
            continue
        for i in range(dim):
            way[i] = slopes[c, i]
        variance = _two_loops(way, memory[c], int(own[_PAIRS]), shares)
        own[_WIDTH] = min(max(math.sqrt(variance), NUDGE), 1.0) if variance > 0 else 1.0
        for i in range(dim):
            way[i] = way[i] if math.isfinite(way[i]) else 0.0
            size += (way[i] * units[i]) ** 2
        size = math.sqrt(size) + 1e-300
        own[_MULTIPLE] = min(own[_MULTIPLE], own[_STRIDE] / size)
        for i in range(dim):
            way[i] *= own[_MULTIPLE]
        size *= own[_MULTIPLE]
        asks[c, 0], asks[c, 1], own[_SIZE] = True, size < BOLD * own[_SIZE], size


@inner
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
