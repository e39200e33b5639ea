"""A sweep: Metropolis updates of all the sites, which come before each transition.

One evaluation of the terms judges a proposal for every site of a colour. Like the transition, a
sweep is a machine that runs until it needs an evaluation.
"""

import math
from typing import Any

from pymc_smtm.kernel.atlas import Atlas
from pymc_smtm.kernel.jit import compiled, inner
from pymc_smtm.kernel.site_moves import is_two_valued, propose
from pymc_smtm.kernel.sites import ALL, CHANGE, LENGTH, LOOK, PARTNERS, ROW, Memory, Sites
from pymc_smtm.kernel.splitmix import Bits, seed, uniform
from pymc_smtm.kernel.transition import (
    DONE,
    EVALUATE,
    LP,
    ROW_EVALS,
    SWEEP,
    Move,
    Tape,
    Work,
    evaluate_rows,
)
from pymc_smtm.kernel.transition import advance as advance_transition
from pymc_smtm.settings import Array, Index


@inner
def _accepts(bits: Bits, log_ratio: float, lazily: bool) -> bool:
    """Apply Metropolis's rule, or `lazily` Barker's, which for two values is a Gibbs draw.

    Metropolis's would have two equally likely values take turns, which thinning could hide.
    """
    u = uniform(bits)
    return math.log(u / (1.0 - u) if lazily else u) < log_ratio < math.inf


@inner
def _judge_each(sites: Sites, memory: Memory, points: Array, stage: Index) -> float:
    """Accept or reject the proposal of each site of a colour; return the rise in log density."""
    (now, proposed), total = (memory.terms[0], memory.terms[1]), 0.0
    for s in range(stage[1], stage[2]):
        site, own = sites.table[s], sites.terms[sites.term_starts[s] : sites.term_starts[s + 1]]
        rise, two_valued = 0.0, stage[0] == CHANGE and is_two_valued(site)
        for t in own:
            rise += proposed[t] - now[t]
        if _accepts(memory.bits, rise + memory.hastings[s], two_valued):
            total += rise
            for t in own:
                now[t] = proposed[t]
            for i in range(site[ROW], site[ROW] + site[LENGTH]):
                points[0, i] = points[1, i]
            for i in site[PARTNERS:]:
                if i >= 0:
                    points[0, i] = points[1, i]
    return total


@inner
def _judge_whole(sites: Sites, memory: Memory, points: Array, stage: Index) -> float:
    """Accept or reject the whole proposal; return the rise in log density."""
    (now, proposed), rise = (memory.terms[0], memory.terms[1]), 0.0
    if stage[0] != LOOK:
        for t in range(len(now)):
            rise += proposed[t] - now[t]
        log_ratio, lazily = rise, stage[0] == ALL
        if stage[0] == CHANGE:
            log_ratio += memory.hastings[stage[1]]
            lazily = is_two_valued(sites.table[stage[1]])
        if not _accepts(memory.bits, log_ratio, lazily):
            return 0.0
    for t in range(len(now)):
        now[t] = proposed[t]
    for i in range(points.shape[1]):
        points[0, i] = points[1, i]
    return rise


@compiled
def advance(sites: Sites, fit: Any, memory: Memory, work: Work, tape: Tape) -> int:
    """Sweep until it is `DONE`, or needs the terms at the point in slot 1 to be put in `memory`.

    `fit` is `Sweep.arrays`. Without a stage to `LOOK`, the one term is the whole log density.
    """
    state, done = work.registers[0], memory.stage[0]
    if not done:
        seed(memory.bits, tape.noise[state.cursor, -1])
        memory.terms[0, 0] = work.slots[0, LP]
    elif sites.stages[done - 1, 2] - sites.stages[done - 1, 1] > 1:
        work.slots[0, LP] += _judge_each(sites, memory, work.x, sites.stages[done - 1])
    else:
        work.slots[0, LP] += _judge_whole(sites, memory, work.x, sites.stages[done - 1])
    for k in range(done, len(sites.stages)):
        if propose(sites, fit, memory, work.x, sites.stages[k]):
            memory.stage[0] = k + 1
            tape.stats[state.row, ROW_EVALS] += sites.counted
            return EVALUATE
    memory.stage[0], state.swept = 0, 1
    return DONE


@compiled
def alternate(
    transition: tuple[Atlas, Move, int, Any],
    sweep: tuple[Sites, Any, Memory, int, Any],
    work: Work,
    tape: Tape,
) -> int:
    """Run the transition on a compiled density, with the sweeps too.

    Their terms have an address of their own. It returns `SWEEP` only if those raise, and the sweep
    then awaits them.
    """
    (atlas, move, density, data), (sites, fit, memory, address, table) = transition, sweep
    while True:
        status = advance_transition(atlas, move, work, tape, bool(0), density, data)
        if status != SWEEP:
            return int(status)
        while advance(sites, fit, memory, work, tape) == EVALUATE:
            if evaluate_rows(address, table, work.x[:2], memory.terms, 1) == 1:
                return SWEEP
