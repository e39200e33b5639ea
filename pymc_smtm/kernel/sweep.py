"""Metropolis updates of the discrete values that are neither on the sphere nor summed out.

They lie after the sphere's values in a point, and one sweep comes before each transition. A *site*
is one of them, with any continuous *partners* that it switches on and off. No term of the log
density holds two sites of one colour, so one evaluation of the terms judges a proposal for each.

Like the transition, a sweep is a machine that runs until it needs an evaluation. Every proposal is
symmetric, but for the Jacobian of the map that carries partners along.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.atlas import Atlas
from pymc_smtm.kernel.jit import compiled
from pymc_smtm.kernel.transition import (
    DONE,
    EVALUATE,
    LP,
    ROW_EVALS,
    SWEEP,
    Move,
    Tape,
    Work,
    advance_natively,
    evaluate_rows,
)
from pymc_smtm.settings import Array, Index

#: The stages of a sweep. ``LOOK`` evaluates the terms where the chain is. For each site of a
#: colour, ``CHANGE`` proposes another value, and ``WALK`` a step of its partners. ``PAIR`` has two
#: sites trade values, and ``ALL`` changes a whole variable: these cross where no single site can.
LOOK, CHANGE, WALK, PAIR, ALL = range(5)
#: Columns of `Sites.table`: a site's place in the point, its bounds, whether its values have an
#: order, and the number of its variable. The places of its partners follow, or -1.
PLACE, LOW, HIGH, ORDERED, VARIABLE, PARTNERS = range(6)
#: A step is its value's spread times a factor that is log-uniform between these. Given all else a
#: value may be much narrower than its spread, and no acceptance rate need be tuned.
SHORTEST, LONGEST = 0.15, 4.0
#: This share of changes leaves the partners where they are, in case their fit is poor.
UNCARRIED = 0.25
#: Partners follow one another in this share of moves, if there are at most so many sites.
FOLLOWED, MAX_REGRESSED = 0.5, 1000


class Sites(NamedTuple):
    """What a sweep updates. Each pair of ``starts`` and a list is the rows of a sparse matrix.

    Attributes
    ----------
    table : ndarray
        A row for each site, in the order of their colours.
    stages : ndarray
        Rows of a stage, and the range of the sites that it is for.
    term_starts, terms, site_starts, sites : ndarray
        The terms that hold each site, and the sites that each term holds.
    counted : bool
        Whether its evaluations count as the density's.
    """

    table: Index
    stages: Index
    term_starts: Index
    terms: Index
    site_starts: Index
    sites: Index
    counted: bool

    @property
    def size(self) -> int:
        """How many values they have, with their partners."""
        return len(self.table) + int(np.count_nonzero(self.table[:, PARTNERS:] >= 0))


@dataclass(frozen=True)
class Sweep:
    """What tuning has learned of the sites.

    Attributes
    ----------
    steps : ndarray
        The spread of each site's value.
    centres, spreads : ndarray
        Those of each site's partners, while it has its lower value and while it has the other.
    slopes : ndarray
        If each site has a colour of its own, the regression of each one's first partner (column)
        on another's (row), while both have their upper value. Else it is empty.
    most_evals : int
        The most evaluations that one sweep counts.
    """

    steps: Array
    centres: Array
    spreads: Array
    slopes: Array
    most_evals: int

    @classmethod
    def first(cls, sites: Sites) -> "Sweep":
        """Return one that knows nothing yet."""
        shape = len(sites.table), sites.table.shape[1] - PARTNERS, 2
        most = len(sites.stages) * sites.counted
        alone = shape[1] and shape[0] <= MAX_REGRESSED and np.ptp(sites.stages[:, 1:], 1).max() == 1
        slopes = np.zeros((shape[0] * bool(alone),) * 2)
        return cls(np.ones(shape[0]), np.zeros(shape), np.ones(shape), slopes, most)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All that compiled code reads."""
        return self.steps, self.centres, self.spreads, self.slopes


class Memory(NamedTuple):
    """A sweep under way.

    Attributes
    ----------
    stage : ndarray
        One more than the number of the stage whose evaluation is awaited, or 0 between sweeps.
    bits : ndarray
        The state of its random numbers.
    terms : ndarray
        Their values at the chain's point, and at the proposal.
    jacobians : ndarray
        The log Jacobian of each site's proposal.
    """

    stage: Index
    bits: NDArray[np.uint64]
    terms: Array
    jacobians: Array

    @classmethod
    def empty(cls, sites: Sites) -> "Memory":
        """Allocate room for these `sites`."""
        terms, jacobians = np.zeros((2, len(sites.site_starts) - 1)), np.zeros(len(sites.table))
        return cls(np.zeros(1, np.intp), np.zeros(1, np.uint64), terms, jacobians)


@compiled
def _uniform(bits: NDArray[np.uint64]) -> float:
    """Return the next number of SplitMix64 (Steele, Lea and Flood 2014), strictly inside (0, 1).

    One number of the chain's seeds a whole sweep, which so takes a fixed count of those.
    """
    bits[0] += np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits[0] ^ (bits[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52)


@compiled
def _pick(bits: NDArray[np.uint64], start: int, stop: int) -> int:
    return start + int(_uniform(bits) * (stop - start))


@compiled
def _sign(bits: NDArray[np.uint64]) -> float:
    return 1.0 if _uniform(bits) < 0.5 else -1.0


@compiled
def _step(bits: NDArray[np.uint64], spread: float) -> float:
    return _sign(bits) * spread * SHORTEST * math.exp(_uniform(bits) * math.log(LONGEST / SHORTEST))


@compiled
def _whole_step(bits: NDArray[np.uint64], spread: float) -> float:
    step = _step(bits, spread)
    return math.copysign(max(np.floor(abs(step)), 1.0), step)


@compiled
def _other_value(bits: NDArray[np.uint64], site: Index, value: float) -> float:
    other = _pick(bits, site[LOW], site[HIGH])
    return float(other + (other >= value))


@compiled
def _is_two_valued(site: Index) -> bool:
    return bool(site[HIGH] - site[LOW] == 1)


@compiled
def _side(site: Index, value: float) -> int:
    """Return which fit of its partners holds while a site has this `value`."""
    return 1 if value > site[LOW] else 0


@compiled
def _change(sites: Sites, fit: Any, memory: Memory, y: Array, s: int) -> None:
    """Propose another value for site `s` of `y`, and carry its partners to their place there."""
    (steps, centres, spreads, _), site, bits = fit, sites.table[s], memory.bits
    old = y[site[PLACE]]
    new = old + _whole_step(bits, steps[s]) if site[ORDERED] else _other_value(bits, site, old)
    if not site[LOW] <= new <= site[HIGH]:
        return
    y[site[PLACE]] = new
    if len(site) > PARTNERS and _uniform(bits) > UNCARRIED:
        before, after = _side(site, old), _side(site, new)
        for p in range(len(site) - PARTNERS):
            i = site[PARTNERS + p]
            if i >= 0:
                stretch = spreads[s, p, after] / spreads[s, p, before]
                y[i] = centres[s, p, after] + stretch * (y[i] - centres[s, p, before])
                memory.jacobians[s] += math.log(stretch)


@compiled
def _walk(sites: Sites, fit: Any, memory: Memory, y: Array, s: int) -> None:
    site, spreads = sites.table[s], fit[2]
    for p in range(len(site) - PARTNERS):
        i = site[PARTNERS + p]
        if i >= 0:
            y[i] += _step(memory.bits, spreads[s, p, _side(site, y[site[PLACE]])])


@compiled
def _follow(sites: Sites, slopes: Array, x: Array, y: Array, s: int) -> None:
    """Shift the partners that are on, to make up for a change in that of site `s` from `x` to `y`.

    So correlated predictors move along their ridge. The way back undoes the shift.
    """
    site = sites.table[s]
    place, i = site[PLACE], site[PARTNERS]
    change = _side(site, y[place]) * y[i] - _side(site, x[place]) * x[i]
    for other in range(len(slopes)):
        own = sites.table[other]
        if slopes[s, other] and _side(own, x[own[PLACE]]):
            y[own[PARTNERS]] += slopes[s, other] * change


@compiled
def _pair(sites: Sites, fit: Any, bits: NDArray[np.uint64], y: Array) -> None:
    """Propose that two sites which share a term swap values, or that one count give to another."""
    s = _pick(bits, 0, len(sites.table))
    if sites.term_starts[s] == sites.term_starts[s + 1]:
        return
    term = sites.terms[_pick(bits, sites.term_starts[s], sites.term_starts[s + 1])]
    one = sites.table[s]
    two = sites.table[
        sites.sites[_pick(bits, sites.site_starts[term], sites.site_starts[term + 1])]
    ]
    i, j = one[PLACE], two[PLACE]
    if one[ORDERED] and two[ORDERED] and _uniform(bits) < 0.5:
        step = _whole_step(bits, fit[0][s])
        y[i] += step
        y[j] -= step
    elif y[i] != y[j]:
        y[i], y[j] = y[j], y[i]
        sign = _sign(bits)  # A predictor may stand in for one that it is opposed to.
        for p in range(PARTNERS, len(one)):
            if one[p] >= 0 and two[p] >= 0:
                y[one[p]], y[two[p]] = sign * y[two[p]], sign * y[one[p]]


@compiled
def _all(sites: Sites, bits: NDArray[np.uint64], y: Array) -> None:
    """Propose that all of a variable go up or down by one, or that two labels trade names."""
    chosen = sites.table[_pick(bits, 0, len(sites.table))]
    step, one = _sign(bits), float(_pick(bits, chosen[LOW], chosen[HIGH] + 1))
    other = _other_value(bits, chosen, one)
    for s in range(len(sites.table)):
        if sites.table[s, VARIABLE] == chosen[VARIABLE]:
            i = sites.table[s, PLACE]
            if chosen[ORDERED]:
                y[i] += step
            elif y[i] == one or y[i] == other:
                y[i] = one + other - y[i]


@compiled
def _propose(sites: Sites, fit: Any, memory: Memory, points: Array, stage: Index) -> bool:
    """Make the second of the `points` a proposal from the first; tell if it is worth evaluating."""
    x, y, kind = points[0], points[1], stage[0]
    for i in range(len(x)):
        y[i] = x[i]
    for s in range(stage[1], stage[2]):
        memory.jacobians[s] = 0.0
        if kind == CHANGE:
            _change(sites, fit, memory, y, s)
        else:
            _walk(sites, fit, memory, y, s)
        if len(fit[3]) and _uniform(memory.bits) < FOLLOWED:
            _follow(sites, fit[3], x, y, s)
    if kind == PAIR:
        _pair(sites, fit, memory.bits, y)
    elif kind == ALL:
        _all(sites, memory.bits, y)
    if kind in (PAIR, ALL):
        for s in range(len(sites.table)):
            if not sites.table[s, LOW] <= y[sites.table[s, PLACE]] <= sites.table[s, HIGH]:
                return False
    changed = kind == LOOK
    for i in range(len(x)):
        changed |= y[i] != x[i]
    return bool(changed)


@compiled
def _accepts(bits: NDArray[np.uint64], log_ratio: float, lazily: bool) -> bool:
    """Apply Metropolis's rule, or `lazily` Barker's, which for two values is a Gibbs draw.

    Metropolis's would have two equally likely values take turns, which thinning could hide.
    """
    uniform = _uniform(bits)
    return math.log(uniform / (1.0 - uniform) if lazily else uniform) < log_ratio < math.inf


@compiled
def _judge_each(sites: Sites, memory: Memory, points: Array, stage: Index) -> float:
    """Accept or reject the proposal of each site of a colour; return the rise in log density."""
    (now, proposed), total = (memory.terms[0], memory.terms[1]), 0.0
    for s in range(stage[1], stage[2]):
        site, own = sites.table[s], sites.terms[sites.term_starts[s] : sites.term_starts[s + 1]]
        rise, two_valued = 0.0, stage[0] == CHANGE and _is_two_valued(site)
        for t in own:
            rise += proposed[t] - now[t]
        if _accepts(memory.bits, rise + memory.jacobians[s], two_valued):
            total += rise
            for t in own:
                now[t] = proposed[t]
            points[0, site[PLACE]] = points[1, site[PLACE]]
            for i in site[PARTNERS:]:
                if i >= 0:
                    points[0, i] = points[1, i]
    return total


@compiled
def _judge_whole(sites: Sites, memory: Memory, points: Array, stage: Index) -> float:
    """Accept or reject the whole proposal; return the rise in log density."""
    (now, proposed), rise = (memory.terms[0], memory.terms[1]), 0.0
    if stage[0] != LOOK:
        for t in range(len(now)):
            rise += proposed[t] - now[t]
        log_ratio, lazily = rise, stage[0] == ALL
        if stage[0] == CHANGE:
            log_ratio += memory.jacobians[stage[1]]
            lazily = _is_two_valued(sites.table[stage[1]])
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
        memory.bits[0] = np.uint64(abs(tape.noise[state.cursor, -1]) * 2.0**58)
        memory.terms[0, 0] = work.slots[0, LP]
    elif sites.stages[done - 1, 2] - sites.stages[done - 1, 1] > 1:
        work.slots[0, LP] += _judge_each(sites, memory, work.x, sites.stages[done - 1])
    else:
        work.slots[0, LP] += _judge_whole(sites, memory, work.x, sites.stages[done - 1])
    for k in range(done, len(sites.stages)):
        if _propose(sites, fit, memory, work.x, sites.stages[k]):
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
    """Like `advance_natively`, with the sweeps too, whose terms have an address of their own.

    It returns `SWEEP` only if those raise, and the sweep then awaits them.
    """
    (atlas, move, density, data), (sites, fit, memory, address, table) = transition, sweep
    while True:
        status = advance_natively(atlas, move, work, tape, density, data)
        if status != SWEEP:
            return int(status)
        while advance(sites, fit, memory, work, tape) == EVALUATE:
            if evaluate_rows(address, table, work.x[:2], memory.terms, 1) == 1:
                return SWEEP
