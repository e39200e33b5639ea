"""Cheap climbs from many points side by side, by quasi-Newton steps on forward differences.

A step takes d + 2 evaluations where one of Newton's takes d^2. An ascent only tells which peak a
point leads to; `climb` then measures those that are new.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import dot
from pymc_smtm.kernel.jit import compiled
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Objective, batches
from pymc_smtm.search.site import axis_rows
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
#: A parabola through a trial step may shorten or lengthen it by these factors. If it changes the
#: step by less than the third, that is not worth an evaluation.
SHORTEST, LONGEST, CLOSE = 0.1, 3.0, 1.3
#: An ascent is level after this many steps in a row that gain less than the second number.
PATIENCE, SMALL_GAIN = 2, 0.02
#: It has met a wall or a kink after this many steps in a row that gain nothing.
MAX_FAILURES = 4
#: The most steps, and that many more for each value, up to the third number.
STEPS, STEPS_A_VALUE, MAX_STEPS = 30, 4, 150
#: Once the budget is spent, this many of the highest go on, for this share of it more.
FINALISTS, OVERTIME = 2, 0.25

_MOVING, _LEVEL = -2, -1
_STRIDE, _SHRINK, _WIDTH, _STALE, _FAILURES, _PAIRS = range(6)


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
    state = np.tile([FIRST_STRIDE, 1.0, 1.0, 0.0, 0.0, 0.0], (count, 1))
    slopes, steps, normal = np.zeros_like(x), np.zeros_like(x), np.zeros(dim)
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
        moved = on[state[on, _FAILURES] == 0]
        found = _slopes(objective, x[moved], lps[moved], widths, state[moved, _WIDTH])
        _learn(moved, found - np.outer(found @ normal, normal), slopes, steps, memory, state)
        ways = _directions(on, slopes, memory, state)
        shifts = ways * widths
        sizes = np.sqrt(((shifts / spread) ** 2).mean(axis=1)) + 1e-300
        room = state[on, _STRIDE] / sizes
        lengths, found = _line_search(
            objective, (x[on], lps[on]), shifts, (ways * slopes[on]).sum(axis=1),
            np.minimum(1, room) * state[on, _SHRINK], room,
        )  # fmt: skip
        x[on] += lengths[:, None] * shifts
        steps[on], gains, lps[on] = lengths[:, None] * ways, found - lps[on], found
        _judge(on, gains, lengths * sizes, state, fates)
    return [
        End(point, float(lp), int(fate) if fate >= 0 else None, bool(fate == _LEVEL))
        for point, lp, fate in zip(x, lps, fates, strict=True)
    ]


def _slopes(objective: Objective, x: Array, lps: Array, widths: Array, shares: Array) -> Array:
    """Return the slopes at each row, in units of `widths`; 0 towards a wall."""
    rises, dim, nudges = np.empty_like(x), x.shape[1], NUDGE * shares[:, None]
    for batch in batches(dim, x.size) if len(x) else ():
        axes = axis_rows(np.arange(dim)[batch], widths[batch], dim)
        points = x[:, None] + nudges[..., None] * axes
        rises[:, batch] = objective(points.reshape(-1, dim)).reshape(len(x), -1) - lps[:, None]
    # Near a peak of those widths, the second term undoes the bias of a forward difference.
    return np.where(np.isfinite(rises), _rounded(rises) / nudges + nudges / 2, 0.0)


def _rounded(rises: Array) -> Array:
    return np.rint(rises / GRAIN) * GRAIN


def _line_search(
    objective: Objective, at: tuple[Array, Array], shifts: Array, slopes: Array, first: Array,
    room: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the multiple of each shift that is best among 0, `first` and a parabola's top.

    Also returns the log densities there.
    """
    (x, lps), promised = at, slopes * first
    best = objective(x + first[:, None] * shifts)
    shortfall = np.maximum(promised - _rounded(best - lps), 1e-300)
    second = np.minimum(first * np.clip(promised / (2 * shortfall), SHORTEST, LONGEST), room)
    lengths, best = first * (best > lps), np.maximum(best, lps)
    if len(again := np.flatnonzero((second > CLOSE * first) | (CLOSE * second < first))):
        found = objective(x[again] + second[again, None] * shifts[again])
        better = again[found > best[again]]
        lengths[better], best[again] = second[better], np.maximum(best[again], found)
    return lengths, best


@compiled
def _learn(
    moved: Index, found: Array, slopes: Array, steps: Array, memory: Array, state: Array
) -> None:
    """Keep the slopes that were `found`, and each last step along which the density curves down."""
    dim = slopes.shape[1]
    for n, c in enumerate(moved):
        bend = dot(steps[c], slopes[c], dim) - dot(steps[c], found[n], dim)
        if 0 < bend < math.inf:
            pair = memory[c, int(state[c, _PAIRS]) % MEMORY]
            for i in range(dim):
                pair[0, i], pair[1, i] = steps[c, i], slopes[c, i] - found[n, i]
            state[c, _PAIRS] += 1
        elif state[c, _PAIRS]:  # What was learned does not hold here, and keeps the steps short.
            state[c, _PAIRS] = 0
        for i in range(dim):
            slopes[c, i] = found[n, i]


def _directions(on: Index, slopes: Array, memory: Array, state: Array) -> Array:
    ways = slopes[on]
    _two_loops(on, ways, memory, state, np.empty(MEMORY))
    return np.where(np.isfinite(ways), ways, 0.0)


@compiled
def _two_loops(on: Index, ways: Array, memory: Array, state: Array, shares: Array) -> None:
    """Turn each row of slopes into a quasi-Newton step, in place."""
    dim = ways.shape[1]
    for n, c in enumerate(on):
        way, pairs, variance = ways[n], int(state[c, _PAIRS]), 1.0
        oldest = max(pairs - MEMORY, 0)
        for age in range(pairs - 1, oldest - 1, -1):
            step, change = memory[c, age % MEMORY, 0], memory[c, age % MEMORY, 1]
            bend = dot(step, change, dim)
            shares[age % MEMORY] = dot(step, way, dim) / bend
            for i in range(dim):
                way[i] -= shares[age % MEMORY] * change[i]
            if age == pairs - 1:
                variance = bend / dot(change, change, dim)
        for i in range(dim):
            way[i] *= variance
        for age in range(oldest, pairs):
            step, change = memory[c, age % MEMORY, 0], memory[c, age % MEMORY, 1]
            share = shares[age % MEMORY] - dot(change, way, dim) / dot(step, change, dim)
            for i in range(dim):
                way[i] += share * step[i]
        state[c, _WIDTH] = min(max(math.sqrt(variance), NUDGE), 1.0) if variance > 0 else 1.0


@compiled
def _judge(on: Index, gains: Array, sizes: Array, state: Array, fates: Index) -> None:
    """Take note of steps of these `sizes` and `gains`, and end the ascents that have stalled."""
    for n, c in enumerate(on):
        own = state[c]
        if gains[n] > 0:
            own[_STRIDE] = max(own[_STRIDE] * (not own[_FAILURES]), STRIDE_GROWTH * sizes[n])
            own[_SHRINK], own[_FAILURES] = 1.0, 0
            own[_STALE] = own[_STALE] + 1 if gains[n] < SMALL_GAIN else 0
        else:
            own[_SHRINK] *= SHORTEST**2
            own[_FAILURES] += 1
        if own[_STALE] >= PATIENCE or own[_FAILURES] >= MAX_FAILURES:
            fates[c] = _LEVEL
