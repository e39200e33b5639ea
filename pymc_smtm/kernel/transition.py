"""The multiple-try transition (the SMTM algorithm of Wang and Yang), on a sphere or flat.

It is written once, as a machine that `advance` runs until it needs something from outside. So a
compiled loop, a Python loop and a batch on many workers all make the very same transitions.

A transition has 2N slots: 0 is the current point, 1 to N are the candidates, and the rest are the
reference points. Its random numbers are one row of standard normals, whether or not it uses them
all: `HEAD` of them, which are turned into uniforms, and then one vector for each slot after 0.
On several spheres, N more follow, which choose among them.

There, with q for the density of the mixture, a step is made on one sphere, drawn in proportion to
its part of q at the current point, and a leap draws each candidate from q. Both weigh a point by
h, the target's density over q. On one sphere h is the paper's density on the sphere.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel import atlas as atlases
from pymc_smtm.kernel.atlas import Atlas, chart_of, lift, locate, log_add, scratch_for
from pymc_smtm.kernel.geometry import project, propose
from pymc_smtm.kernel.jit import call_address, compiled, inlined, inner
from pymc_smtm.kernel.weights import IN_PYTHON, log_weight
from pymc_smtm.settings import Array

#: Why `advance` returned. It has run out of random numbers; it needs the density of the slots
#: from ``slot`` up to ``placed``; it needs the weight of ``asked``; it has come to a failed slot;
#: a point has values beyond the sphere's, which are due to be swept.
DONE, EVALUATE, WEIGH, FAILED, SWEEP = range(5)
#: Places in a row of random numbers.
SELECT, ACCEPT, MIX, HEAD = range(4)
#: Columns of `Work.slots`. ``RAISED`` is 1 where the density raised an exception. On several
#: spheres, ``JACOBIAN`` is minus the log of q.
LP, JACOBIAN, WEIGHT, RAISED, MODE = range(5)
#: The columns that the kernel fills in a row of statistics, which may have more. The first three
#: describe the draw, and the others are sums over its transitions.
ROW_LP, ROW_LATITUDE, ROW_MODE, ROW_ACCEPTED, ROW_EVALS, ROW_NONFINITE, ROW_CROSSINGS = range(7)
#: The candidates of leaps; their sum of h / (h + c), for c as in `Move.log_level`; and the sum of
#: c / (h + c) at the chain's points. These are the two halves of a bridge to the evidence.
ROW_LEAPS, ROW_LEAP_OVERLAP, ROW_CHAIN_OVERLAP, ROW_SIZE = range(7, 11)

#: The `address` and `table` for a density that Python evaluates.
NO_ADDRESS = 0, np.zeros(1, np.int64)

#: Robbins-Monro gains fall as this power of time, inside the range (1/2, 1] where they converge.
GAIN_DECAY = 0.6
#: The step size that is kept is an average this much slower than the one that is being steered.
SMOOTHING = 0.2

#: The kernel only writes two of these: ``taken``, the slot of the last accepted candidate, and
#: ``spare``, which counts the evaluations that a serial loop would have skipped.
REGISTERS = np.dtype(
    [(name, "i8") for name in ("cursor", "slot", "placed", "chosen", "row", "made", "answered")]
    + [(name, "i8") for name in ("taken", "spare", "sphere", "steers", "swept")]
    + [(name, "f8") for name in ("step", "total", "limit", "asked", "answer")]
    + [(name, "f8") for name in ("log_step", "log_step_mean", "clock")]
)


class Move(NamedTuple):
    """What a transition does.

    Attributes
    ----------
    tries, weight : int
        The paper's N, and a code from `weights`.
    short_share, short_range : float
        This share of transitions shortens the step by a factor that is log-uniform over this
        many e-folds.
    leap_from : float
        A step longer than this becomes a leap, whose candidates are uniform on the sphere. They
        do not depend on the current point, so those not chosen serve as the reference points.
    target, log_max_step : float
        The acceptance rate that steers the step size, or 0 to leave it alone; and its ceiling.
    leap_share : float
        This share of transitions leaps whatever the step size, and does not steer it.
    log_level : float
        A guess at the log of the evidence, or infinity if none is to be estimated.
    """

    tries: int
    weight: int
    short_share: float = 0.0
    short_range: float = 0.0
    leap_from: float = math.inf
    target: float = 0.0
    log_max_step: float = math.inf
    leap_share: float = 0.0
    log_level: float = math.inf


class Work(NamedTuple):
    """One chain's memory, which the kernel mutates."""

    registers: NDArray[np.void]
    z: Array
    x: Array
    slots: Array
    scratch: Array

    @classmethod
    def empty(cls, dim: int, sphere: bool, tries: int, swept: int = 0) -> "Work":
        """Allocate room for up to `tries` tries, of points that end in so many `swept` values."""
        z, x, slots = (np.zeros((2 * tries, n)) for n in (dim + sphere, dim + swept, MODE + 1))
        return cls(np.zeros(1, REGISTERS), z, x, slots, scratch_for(dim, 1))


class Tape(NamedTuple):
    """Random numbers to read, and a row of `x` and `stats` to fill every `stride` transitions.

    Unless it has no rows, `tried` gets each transition's first candidate and its log density.
    """

    noise: Array
    stride: int
    x: Array
    stats: Array
    tried: Array


def noise_width(work: Work, tries: int, spheres: int) -> int:
    """Return how many standard normals a transition takes."""
    return HEAD + (2 * tries - 1) * work.z.shape[1] + tries * (spheres > 1)


@inner
def _uniform(normal: float) -> float:
    return 0.5 * math.erfc(-normal * math.sqrt(0.5))


@inner
def _log_excess(atlas: Atlas, move: Move, slot: Array) -> float:
    """Return the log of h over the level, with all its constants."""
    constant = atlas.numbers[0, atlases.LOG_FACTOR] if len(atlas.numbers) == 1 else 0.0
    return float((slot[LP] - move.log_level) + (slot[JACOBIAN] - constant))


@inner
def _overlap(log_excess: float) -> float:
    return 1.0 / (1.0 + math.exp(-log_excess))


@inlined
def _begin(atlas: Atlas, move: Move, work: Work, noise: Array) -> None:
    """Choose the length of a transition's step, and for a finite one its sphere."""
    state, mix = work.registers[0], _uniform(noise[MIX])
    step, state.steers = math.exp(state.log_step), 1.0 - mix >= move.leap_share
    if mix < move.short_share:
        step *= math.exp(-(mix / move.short_share) * move.short_range)
    state.step = step if state.steers and step <= move.leap_from else math.inf
    state.slot = state.placed = 1
    state.chosen, state.total, state.sphere = 0, -math.inf, 0
    if len(atlas.numbers) > 1 and state.step < math.inf:
        total, parts = locate(atlas, work.x[0], work.scratch)[0], work.scratch[2]
        left = _uniform(noise[HEAD + (2 * move.tries - 1) * work.z.shape[1]])
        for k in range(len(atlas.numbers) - 1):
            left -= math.exp(parts[k] - total)
            state.sphere += left >= 0.0
        lift(atlas, state.sphere, work.x[0], work.z[0], work.scratch)


@inlined
def _place(atlas: Atlas, tries: int, work: Work, noise: Array, stats: Array, stop: int) -> None:
    """Propose the points from the present slot up to `stop`, around the chosen one."""
    state, size, slots = work.registers[0], work.z.shape[1], work.slots
    several, dim = len(atlas.numbers) > 1, size - atlas.sphere
    for k in range(state.slot, stop):
        sphere, mode = state.sphere, 0
        if several and state.step == math.inf:
            left = _uniform(noise[HEAD + (2 * tries - 1) * size + k - 1])
            for other in range(len(atlas.numbers) - 1):
                left -= atlas.numbers[other, atlases.WEIGHT]
                sphere += left >= 0.0
        normals = noise[HEAD + (k - 1) * size : HEAD + k * size]
        propose(atlas.sphere, work.z[state.chosen], state.step, normals, work.z[k])
        jacobian = project(chart_of(atlas, sphere), work.z[k], work.x[k, :dim])
        for i in range(dim, work.x.shape[1]):
            work.x[k, i] = work.x[0, i]
        if several and jacobian > -math.inf:
            total, mode = locate(atlas, work.x[k], work.scratch)
            jacobian = -total if total > -math.inf else total
        slots[k, LP], slots[k, JACOBIAN] = -math.inf, jacobian
        slots[k, RAISED], slots[k, MODE] = 0, mode
        stats[ROW_EVALS] += jacobian > -math.inf
    state.placed = stop


@inner
def _ratio(slots: Array, to: int, base: int) -> float:
    """Return the log ratio of the densities on the sphere; -inf unless it is finite."""
    ratio = (slots[to, LP] - slots[base, LP]) + (slots[to, JACOBIAN] - slots[base, JACOBIAN])
    return ratio if math.isfinite(ratio) else -math.inf


@inner
def _select(slots: Array, tries: int, total: float, uniform: float) -> int:
    """Return a candidate, with probability in proportion to its weight."""
    chosen = 0
    for k in range(1, tries + 1):
        if slots[k, WEIGHT] > -math.inf:
            chosen = k
            uniform -= math.exp(slots[k, WEIGHT] - total)
            if uniform < 0.0:
                break
    return chosen


@inlined
def _finish(atlas: Atlas, move: Move, work: Work, tape: Tape, accepted: bool) -> None:
    """End a transition: move, steer the step size, and record."""
    state, z, x, slots = work.registers[0], work.z, work.x, work.slots
    stats = tape.stats[state.row]
    if len(tape.tried):
        for i in range(x.shape[1]):
            tape.tried[state.row, i] = x[1, i]
        tape.tried[state.row, -1] = slots[1, LP] if slots[1, JACOBIAN] > -math.inf else -math.inf
    moved = False  # An accepted step can be too small to change anything.
    if accepted:
        for i in range(z.shape[1]):
            z[0, i] = z[state.chosen, i]
        for i in range(x.shape[1]):
            moved |= x[0, i] != x[state.chosen, i]
            x[0, i] = x[state.chosen, i]
        slots[0, LP], slots[0, JACOBIAN] = slots[state.chosen, LP], slots[state.chosen, JACOBIAN]
        state.taken = state.chosen
        stats[ROW_CROSSINGS] += slots[0, MODE] != slots[state.chosen, MODE]
        slots[0, MODE] = slots[state.chosen, MODE]
    stats[ROW_ACCEPTED] += moved
    if move.log_level < math.inf:
        stats[ROW_CHAIN_OVERLAP] += _overlap(-_log_excess(atlas, move, slots[0]))
    if move.target > 0.0 and state.steers:
        state.clock += 1.0
        gain = state.clock**-GAIN_DECAY
        state.log_step = min(state.log_step + gain * (accepted - move.target), move.log_max_step)
        state.log_step_mean += SMOOTHING * gain * (state.log_step - state.log_step_mean)
    state.slot = state.swept = 0
    state.cursor += 1
    state.made += 1
    if state.made == tape.stride:
        for i in range(x.shape[1]):
            tape.x[state.row, i] = x[0, i]
        if len(atlas.numbers) > 1:
            lift(atlas, int(slots[0, MODE]), x[0], z[0], work.scratch)
        stats[ROW_LP], stats[ROW_LATITUDE] = slots[0, LP], z[0, z.shape[1] - 1]
        stats[ROW_MODE] = slots[0, MODE]
        state.made = 0
        state.row += 1


@compiled
def evaluate_rows(address: int, table: Any, x: Array, out: Array, start: int) -> int:
    """Apply a compiled function to the rows of `x` from `start`; return the first that fails.

    The function takes the addresses of a row of `x`, of a row of `out` and of `table`, which
    describes its data, and returns 0 unless it raised.
    """
    for k in range(start, len(x)):
        if call_address(
            address, np.int64, (x[k].ctypes.data, out[k].ctypes.data, table.ctypes.data)
        ):
            return k
    return len(x)


@inlined
def _answer(work: Work, address: int, table: Any) -> bool:
    """Evaluate the slots that were just placed, and tell whether none raised."""
    state = work.registers[0]
    for k in range(state.slot, state.placed):
        wanted = work.slots[k, JACOBIAN] > -math.inf
        if wanted and evaluate_rows(address, table, work.x[: k + 1], work.slots, k) == k:
            return False
    return True


@compiled
def advance(
    atlas: Atlas, move: Move, work: Work, tape: Tape, eager: bool, address: int, table: Any
) -> int:
    """Make transitions until something is needed, and say what. Mutates `work` and `tape`.

    The reference sum only grows, so a rejection is certain as soon as it passes a limit that is
    known in advance. Reference points are therefore asked for one by one, unless `eager`. Those
    past the limit are never looked at, so `eager` changes the counts and nothing else.

    Unless `address` is 0, it is that of a compiled density, as for `evaluate_rows`. The caller is
    then asked only where that raises.
    """
    state, slots, tries = work.registers[0], work.slots, move.tries
    while state.cursor < len(tape.noise):
        noise, stats = tape.noise[state.cursor], tape.stats[state.row]
        if state.slot == 0:
            if work.x.shape[1] > work.z.shape[1] - atlas.sphere and not state.swept:
                return SWEEP
            _begin(atlas, move, work, noise)

        # Find the point to weigh next, as seen from the current point and then from the chosen.
        k = state.slot
        if state.chosen and k == tries:
            k = 0
        elif k > tries and state.step == math.inf:
            k -= tries
            k += k >= state.chosen
        elif k >= state.placed:
            stop = tries + 1 if k == 1 else 2 * tries if eager else k + 1
            _place(atlas, tries, work, noise, stats, stop)
            if not (address and _answer(work, address, table)):
                return EVALUATE
        if slots[k, RAISED]:
            return FAILED

        weight = _ratio(slots, k, state.chosen)
        if weight == -math.inf:
            if k == state.slot and slots[k, JACOBIAN] > -math.inf:
                stats[ROW_NONFINITE] += 1
        elif tries == 1:
            weight = 0.0  # With one try the weights cancel.
        elif state.answered:
            weight, state.answered = state.answer, 0
        else:
            state.asked = weight
            weight = math.nan if move.weight == IN_PYTHON else log_weight(move.weight, weight)
            if not weight < math.inf:
                return WEIGH
        state.total = log_add(state.total, weight)

        if not state.chosen:
            slots[k, WEIGHT] = weight
            if state.step == math.inf:
                stats[ROW_LEAPS] += 1
                excess = _log_excess(atlas, move, slots[k])
                if math.isfinite(excess):
                    stats[ROW_LEAP_OVERLAP] += _overlap(excess)
            if k < tries:
                state.slot += 1
                continue
            if state.total > -math.inf:
                # The slot stays at N, which now stands for the way back to the current point.
                j = _select(slots, tries, state.total, _uniform(noise[SELECT])) if tries > 1 else 1
                state.limit = (state.total - slots[j, WEIGHT]) - math.log(_uniform(noise[ACCEPT]))
                state.chosen, state.total = j, -math.inf
                continue
            accepted = False
        else:
            if k == 0:
                state.limit += _ratio(slots, state.chosen, 0) + weight
            state.slot += 1
            accepted = state.total < state.limit
            if accepted and state.slot < 2 * tries:
                continue
            for unneeded in range(state.slot, state.placed):
                state.spare += slots[unneeded, JACOBIAN] > -math.inf
        _finish(atlas, move, work, tape, accepted)
    return DONE
