"""A chain on a hierarchy: sweeps, and transitions of the globals that carry the locals along.

The transition sees only the globals. A candidate gets the locals that have the same scores under
its Gaussian as the chain's have now, and its density is the target's over that Gaussian's. If the
locals are normal given the globals, that is the marginal density of the globals, in a neck as well
as anywhere, and however the model is written (Knorr-Held and Rue 2002; Kleppe 2019).
Each try would need a Gaussian of its own, so a transition makes one.
"""

import math

import numpy as np

from pymc_smtm.kernel import atlas as atlases
from pymc_smtm.kernel import splitmix, transition
from pymc_smtm.kernel.atlas import Atlas
from pymc_smtm.kernel.hierarchy import moves
from pymc_smtm.kernel.hierarchy.laplace import approximate, copy, evaluate, place, whiten
from pymc_smtm.kernel.hierarchy.tables import NEXT, NOW, Expansion, Hierarchy, Memory, Source
from pymc_smtm.kernel.jit import compiled, inlined, inner
from pymc_smtm.kernel.transition import (
    EVALUATE,
    JACOBIAN,
    LP,
    ROW_EVALS,
    ROW_LEAP_OVERLAP,
    ROW_LEAPS,
    ROW_LP,
    Move,
    Tape,
    Work,
)
from pymc_smtm.settings import Array

#: In this share of sweeps each global also steps with the locals held still. That costs another
#: Gaussian, but it rests on none, so it leads a chain out of a place where they are poor.
HOLDING_SHARE = 0.1
#: Once through the colours leaves a third of the scores as they were. Where a transition pays for a
#: new Gaussian, a sweep therefore goes through them this often.
PASSES = 2


def first_expansion(hierarchy: Hierarchy) -> Expansion:
    """Return one that knows nothing yet."""
    sweep = PASSES * (len(hierarchy.holders) + len(hierarchy.pairs))
    most = 2 * hierarchy.probes + len(hierarchy.globals) + sweep + 1
    centre, spans = np.zeros(hierarchy.size), np.zeros(len(hierarchy.globals))
    none, links = np.zeros(len(hierarchy.locals)), np.zeros(len(hierarchy.rows))
    trends = np.zeros((2, len(spans), len(none)))
    return Expansion(centre, centre + 1, trends, spans, none, none, links, hierarchy.globals, most)


@inner
def _keep_gaussian(memory: Memory) -> None:
    fit = memory.gaussians
    for part in fit[:-1]:
        copy(part[NEXT], part[NOW])
    fit.log_peaks[NOW] = fit.log_peaks[NEXT]


@compiled
def refresh(source: Source, memory: Memory) -> None:
    """Work out the Gaussian at the chain's globals. Without pooling, one serves for all."""
    x = memory.points[NOW] if source.hierarchy.pooled else source.expansion.centre
    copy(x, memory.points[NEXT])
    approximate(source, memory)
    _keep_gaussian(memory)


@compiled
def carried(source: Source, memory: Memory, x: Array, anew: bool) -> float:
    """Return the density that the transition sees at the globals `x`, with the scores as they are.

    The whole point becomes the `NEXT`, and so does its Gaussian if that is made `anew`.
    """
    for k in range(len(x)):
        memory.points[NEXT, source.hierarchy.globals[k]] = x[k]
    if anew:
        approximate(source, memory)
    log_proposal = place(source.hierarchy, memory, NEXT if anew else NOW)
    return float(evaluate(source, memory) - log_proposal)


@inlined
def _step_globals(atlas: Atlas, source: Source, memory: Memory, work: Work) -> None:
    """Move each global with the locals held still, unless that could leave an angle's window."""
    places, x, sphere = source.hierarchy.globals, work.x[0], work.registers[0].sphere
    for reach in atlases.chart_of(atlas, sphere).reach:
        if reach < math.inf:
            return
    for k in range(len(x)):
        moves.step_alone(source, memory, places[k])
        x[k] = memory.points[NOW, places[k]]
    refresh(source, memory)
    # On one sphere the transition leaves out that one's constant.
    constant = atlas.numbers[0, atlases.LOG_FACTOR] if len(atlas.numbers) == 1 else 0.0
    work.slots[0, JACOBIAN] = constant - atlases.locate(atlas, x, work.scratch)[0]
    atlases.lift(atlas, sphere, x, work.z[0], work.scratch)


@inlined
def _sweep(atlas: Atlas, source: Source, memory: Memory, work: Work) -> None:
    if source.hierarchy.pooled and splitmix.uniform(memory.bits) < HOLDING_SHARE:
        _step_globals(atlas, source, memory, work)
    for _ in range(PASSES if source.hierarchy.pooled else 1):
        for colour in range(len(source.hierarchy.holders)):
            moves.turn(source, memory, colour)
        for _ in range(len(source.hierarchy.pairs)):
            moves.renew(source, memory)


@inlined
def _transit(
    atlas: Atlas, move: Move, source: Source, memory: Memory, work: Work, tape: Tape
) -> None:
    """Make the one transition that is left on the `tape`.

    A leap that does not steer the step size draws its scores afresh. It is then a draw from a known
    density of the whole point, and only such leaps tell of the evidence.
    """
    state = work.registers[0]
    stats = tape.stats[state.row]
    work.slots[0, LP] = memory.lps[NOW] - whiten(source.hierarchy, memory, NOW)
    leaps, overlap, state.taken = stats[ROW_LEAPS], stats[ROW_LEAP_OVERLAP], 0
    # Numba would compile the transition once more for literals.
    eager, address = bool(0), np.int64(0)
    while transition.advance(atlas, move, work, tape, eager, address, source.table) == EVALUATE:
        if work.slots[1, JACOBIAN] > -math.inf:
            for j in range(0 if state.steers else len(memory.scores)):
                memory.scores[j] = splitmix.normal(memory.bits)
            work.slots[1, LP] = carried(source, memory, work.x[1], source.hierarchy.pooled)
    if state.steers:
        stats[ROW_LEAPS], stats[ROW_LEAP_OVERLAP] = leaps, overlap
    if state.taken:
        moves.adopt(memory)
    if state.taken and source.hierarchy.pooled:
        _keep_gaussian(memory)


@compiled
def advance(
    atlas: Atlas, move: Move, source: Source, memory: Memory, work: Work, tape: Tape
) -> None:
    """Make all the transitions of a `tape`, each after a sweep, and record whole points.

    The move has one try, and the atlas one mode. A sweep's seed ends each row of random numbers.
    The last column of ``tried`` gets the density that the transition sees at the chain's point.
    """
    state = work.registers[0]
    for cursor in range(state.cursor, len(tape.noise)):
        row, before = state.row, memory.evals[0]
        evals = tape.stats[row, ROW_EVALS]
        splitmix.seed(memory.bits, tape.noise[cursor, -1])
        _sweep(atlas, source, memory, work)
        one = Tape(tape.noise[: cursor + 1], tape.stride, tape.x, tape.stats, tape.tried)
        _transit(atlas, move, source, memory, work, one)
        tape.stats[row, ROW_EVALS] = evals + (memory.evals[0] - before)
        if len(tape.tried):
            tape.tried[row, -1] = work.slots[0, LP]
        if state.row > row:
            copy(memory.points[NOW], tape.x[row])
            tape.stats[row, ROW_LP] = memory.lps[NOW]
