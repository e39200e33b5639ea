"""The proposals of a sweep. One that is not symmetric leaves its Hastings ratio in the memory."""

import math
from typing import Any

import numpy as np

from pymc_smtm.kernel import splitmix
from pymc_smtm.kernel.jit import inner
from pymc_smtm.kernel.sites import (
    ALL,
    CHANGE,
    HIGH,
    LENGTH,
    LOOK,
    LOW,
    ORDERED,
    PAIR,
    PARTNERS,
    PLACE,
    ROW,
    VARIABLE,
    Memory,
    Sites,
)
from pymc_smtm.kernel.splitmix import Bits, uniform
from pymc_smtm.settings import Array, Index

#: This share of a count's changes is to zero or from it. Zero-inflated counts have a mode there.
TO_ZERO = 0.15
#: This share of changes leaves the partners where they are, in case their fit is poor.
UNCARRIED = 0.25
#: Partners follow one another in this share of moves. The others do not rest on the slopes.
FOLLOWED = 0.5


@inner
def _pick(bits: Bits, start: int, stop: int) -> int:
    return start + int(uniform(bits) * (stop - start))


@inner
def _whole_step(bits: Bits, spread: float) -> float:
    step = splitmix.step(bits, spread)
    return math.copysign(max(np.floor(abs(step)), 1.0), step)


@inner
def _other_value(bits: Bits, site: Index, value: float) -> float:
    other = _pick(bits, site[LOW], site[HIGH])
    return float(other + (other >= value))


@inner
def is_two_valued(site: Index) -> bool:
    """Tell whether a row of `Sites.table` is that of an indicator."""
    return bool(site[HIGH] - site[LOW] == 1)


@inner
def _side(site: Index, value: float) -> int:
    """Return which fit of its partners holds while a site has this `value`."""
    return 1 if value > site[LOW] else 0


@inner
def _to_or_from_zero(bits: Bits, count: float, ceiling: float) -> tuple[float, float]:
    """Return a proposal for a `count`, and the log of its Hastings ratio."""
    if count == 0:
        return 1.0 + np.floor(uniform(bits) * ceiling), math.log(ceiling)
    return (0.0, -math.log(ceiling)) if 0 < count <= ceiling else (count, 0.0)


@inner
def _give(site: Index, step: float, bits: Bits, y: Array) -> None:
    """Propose that another element of its row give a `step` to a `site`, which keeps their sum."""
    i, j = site[PLACE], site[ROW] + _pick(bits, 0, site[LENGTH] - 1)
    j += j >= i
    if site[LOW] <= y[i] + step <= site[HIGH] and site[LOW] <= y[j] - step <= site[HIGH]:
        y[i] += step
        y[j] -= step


@inner
def _change(sites: Sites, fit: Any, memory: Memory, y: Array, s: int) -> None:
    """Propose another value for site `s` of `y`, and carry its partners to their place there."""
    (steps, centres, spreads, _, ceilings), site, bits = fit, sites.table[s], memory.bits
    old = y[site[PLACE]]
    if site[LENGTH] > 1:
        _give(site, _whole_step(bits, steps[s]), bits, y)
        return
    if not site[ORDERED]:
        new = _other_value(bits, site, old)
    elif uniform(bits) < TO_ZERO:
        new, memory.hastings[s] = _to_or_from_zero(bits, old, ceilings[s])
    else:
        new = old + _whole_step(bits, steps[s])
    if not site[LOW] <= new <= site[HIGH]:
        return
    y[site[PLACE]] = new
    if len(site) > PARTNERS and uniform(bits) > UNCARRIED:
        before, after = _side(site, old), _side(site, new)
        for p in range(len(site) - PARTNERS):
            i = site[PARTNERS + p]
            if i >= 0:
                stretch = spreads[s, p, after] / spreads[s, p, before]
                y[i] = centres[s, p, after] + stretch * (y[i] - centres[s, p, before])
                memory.hastings[s] += math.log(stretch)


@inner
def _walk(sites: Sites, fit: Any, memory: Memory, y: Array, s: int) -> None:
    site, spreads = sites.table[s], fit[2]
    for p in range(len(site) - PARTNERS):
        i = site[PARTNERS + p]
        if i >= 0:
            y[i] += splitmix.step(memory.bits, spreads[s, p, _side(site, y[site[PLACE]])])


@inner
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


@inner
def _pair(sites: Sites, fit: Any, bits: Bits, y: Array) -> None:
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
    if one[ORDERED] and two[ORDERED] and uniform(bits) < 0.5:
        step = _whole_step(bits, fit[0][s])
        y[i] += step
        y[j] -= step
    elif y[i] != y[j]:
        y[i], y[j] = y[j], y[i]
        sign = splitmix.sign(bits)  # A predictor may stand in for one that it is opposed to.
        for p in range(PARTNERS, len(one)):
            if one[p] >= 0 and two[p] >= 0:
                y[one[p]], y[two[p]] = sign * y[two[p]], sign * y[one[p]]


@inner
def _all(sites: Sites, bits: Bits, y: Array) -> None:
    """Propose that all of a variable go up or down by one, or that two labels trade names."""
    chosen = sites.table[_pick(bits, 0, len(sites.table))]
    step, one = splitmix.sign(bits), float(_pick(bits, chosen[LOW], chosen[HIGH] + 1))
    other = _other_value(bits, chosen, one)
    for s in range(len(sites.table)):
        if sites.table[s, VARIABLE] == chosen[VARIABLE]:
            i = sites.table[s, PLACE]
            if chosen[ORDERED]:
                y[i] += step
            elif y[i] == one or y[i] == other:
                y[i] = one + other - y[i]


@inner
def propose(sites: Sites, fit: Any, memory: Memory, points: Array, stage: Index) -> bool:
    """Make the second of the `points` a proposal from the first; tell if it is worth evaluating."""
    x, y, kind = points[0], points[1], stage[0]
    for i in range(len(x)):
        y[i] = x[i]
    for s in range(stage[1], stage[2]):
        memory.hastings[s] = 0.0
        if kind == CHANGE:
            _change(sites, fit, memory, y, s)
        else:
            _walk(sites, fit, memory, y, s)
        if len(fit[3]) and uniform(memory.bits) < FOLLOWED:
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
