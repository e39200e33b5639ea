"""Choosing where a hierarchy's log density is expanded, and climbing to its globals' peak."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import sparse

from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.kernel.hierarchy.tables import Expansion, Hierarchy
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.local_modes import has_a_far_mode
from pymc_smtm.search.newton import Peak, maximise
from pymc_smtm.settings import Array
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.state import State

#: A refit takes at least this many draws, and this many more for each global.
POINTS, POINTS_A_GLOBAL = 64, 8
#: A long epoch gives one in this many, which adds a fifth to its cost, up to the second number.
STRIDE, MOST_POINTS = 16, 512
#: The centre follows a global for this many of its standard deviations. A trend ends in a neck.
SPAN = 4.0
#: The penalty on a trend in units of that, which tames those of globals that have moved together.
RIDGE = 0.5
#: No refit is made under this `_loss`, or under this autocorrelation time, for it would not pay.
SMALL_LOSS, SHORT_TIME = 0.1, 3.0
#: In `_loss`, a gap of this many roots is no fault, and a change of the second number is the worst.
USUAL_GAP, HOPELESS_CHANGE = 2.0, 1e12
#: Newton's method on the locals makes at most this many steps, each halved at most so often.
MAX_STEPS, MAX_HALVINGS = 30, 12
#: It ends once no local moves by this share of its width, and no width by this many e-folds.
SMALL_MOVE, SMALL_CHANGE = 0.3, 0.3
#: A global's width changes by at most this factor at a time, in at most so many rounds.
MOST_CHANGE, ROUNDS = 30.0, 4


def stride(transitions: int, globals_: int) -> int:
    """Return the stride between the draws to keep, in an epoch of so many `transitions` in all."""
    count = max(POINTS + POINTS_A_GLOBAL * globals_, min(transitions // STRIDE, MOST_POINTS))
    return max(1, transitions // count)


def expand(state: State, objective: Objective) -> None:
    """Fit the expansion to the last epoch's points, or until there are any at the first chain."""
    assert state.expansion and objective.approximator and objective.whole is not None
    if len(state.points) and state.mixing.time < SHORT_TIME and not state.mixing.drifting:
        return
    if len(state.points):
        found = _refitted(state.expansion, objective.approximator, state.points)
    else:
        found = _at_the_peak(state.expansion, objective.approximator, objective.whole.copy())
    widths, x = found.widths.copy(), found.centre
    lp = objective.approximator.log_density(x)
    widths[found.globals] = [
        _width(objective.approximator, x, lp, i, widths[i]) for i in found.globals
    ]
    state.expansion = found._replace(widths=widths)


def climb(state: State, objective: Objective, chains: Points) -> float:
    """Take the first chain uphill, and those that are with it. Return how far, in spreads."""
    assert state.expansion
    (x, lps), widths = chains, state.expansion.widths[state.expansion.globals]
    peak = maximise(objective, Peak(x[0], float(lps[0]), Scale.of(widths)))
    together = (x == x[0]).all(axis=1)
    state.landing = np.where(together[:, None], peak.x, x), np.where(together, peak.lp, lps)
    return peak.distance(x[0])


def scan(state: State, objective: Objective) -> None:
    """Take note of any local that has a mode which no chain would find."""
    assert state.expansion and objective.approximator and objective.whole is not None
    far = has_a_far_mode(objective.approximator, objective.whole, state.expansion.widths)
    state.found, state.scanned = state.found | Found.MODES * far, True


def carrying(state: State, objective: Objective) -> Objective:
    """Return the density with the first chain's scores.

    At the locals' mean, each one's skew adds to the error. In a draw they mostly cancel.
    """
    approximator = objective.approximator
    assert state.expansion and approximator and objective.whole is not None
    scores = approximator.seen(state.expansion, objective.whole)[1]
    return replace(objective, logp=partial(approximator.marginal, state.expansion, scores=scores))


def _at_the_peak(expansion: Expansion, approximator: Approximator, start: Array) -> Expansion:
    """Return the expansion at the globals of the point `start`, and at the locals' peak there."""
    globals_, locals_ = approximator.hierarchy.globals, approximator.hierarchy.locals
    centre = expansion.centre.copy()
    centre[globals_] = start[globals_]
    lp, centre = max(
        ((approximator.log_density(x), x) for x in (start, centre)), key=lambda p: p[0]
    )
    for _ in range(MAX_STEPS):
        expansion = expansion._replace(centre=centre)
        goal, height, spreads = approximator.given(expansion, centre[globals_])
        for _ in range(MAX_HALVINGS):
            if height >= lp or _is_near(goal, centre, expansion.widths):
                break
            height = approximator.log_density(goal := (goal + centre) / 2)
        widths, arrived = expansion.widths.copy(), True
        widths[locals_] = spreads
        if height >= lp:
            arrived, centre, lp = _is_near(goal, centre, widths), goal, height
        steady = np.abs(np.log(widths / expansion.widths)).max() < SMALL_CHANGE
        expansion = expansion._replace(centre=centre, widths=widths)
        if arrived and steady:
            break
    return expansion


def _refitted(expansion: Expansion, approximator: Approximator, points: Array) -> Expansion:
    """Return the best for these draws: the same, or a new one with trends or without.

    Half the draws fit them, and the other half judge them.
    """
    points, held_out = points[::2], points[1::2]
    if (loss := _loss(expansion, approximator, held_out)) < SMALL_LOSS:
        return expansion
    best = loss, expansion
    for guess in _amid(expansion, approximator, points):
        new = _corrected(guess, approximator, points)
        best = min(best, (_loss(new, approximator, held_out), new), key=itemgetter(0))
    return best[1]


def _loss(expansion: Expansion, approximator: Approximator, points: Array) -> float:
    """Measure on pairs of draws how ill the globals carry the locals, and how ill these are fitted.

    Under a perfect Gaussian, swapping a pair's scores would change nothing. And their densities
    would differ only as those of the globals do, by about the root of their number.
    """
    changes, half, usual = [], len(points) // 2, USUAL_GAP * math.sqrt(len(expansion.globals))
    for pair in zip(points[:half], points[half:], strict=False):
        (own, one), (other, two) = (approximator.seen(expansion, x) for x in pair)
        swapped = (
            float(approximator.marginal(expansion, x[None, expansion.globals], scores)[0])
            for x, scores in zip(pair, (two, one), strict=True)
        )
        changes += [abs(sum(swapped) - own - other), max(abs(own - other) - usual, 0.0)]
    return float(np.log1p(np.fmin(changes, HOPELESS_CHANGE)).mean()) if changes else 0.0


def _amid(expansion: Expansion, approximator: Approximator, points: Array) -> Iterator[Expansion]:
    """Yield expansions about the middle of these draws, with the trends that they show and none."""
    globals_, locals_ = approximator.hierarchy.globals, approximator.hierarchy.locals
    middle, spreads = np.median(points[:, globals_], axis=0), points[:, globals_].std(axis=0)
    log_widths = np.log([approximator.given(expansion, x[globals_])[2] for x in points])
    both, units = np.array([points[:, locals_], log_widths]), np.where(spreads > 0, spreads, 1.0)
    gaps = points[:, globals_] - middle
    design = (gaps - gaps.mean(axis=0)) / units
    solver = np.linalg.solve(design.T @ design + RIDGE * np.eye(len(units)), design.T)
    for trends in (solver / units[:, None]) @ both, np.zeros_like(expansion.trends):
        centre, widths = np.median(points, axis=0), expansion.widths.copy()
        centre[locals_], log_widths = np.median(both - gaps @ trends, axis=1)
        widths[locals_] = np.exp(log_widths)
        yield expansion._replace(centre=centre, widths=widths, trends=trends, spans=SPAN * spreads)


def _corrected(expansion: Expansion, approximator: Approximator, points: Array) -> Expansion:
    """Return the expansion with the corrections that these draws show.

    A peak may be far from typical, as where two locals multiply. The mean slopes and curvatures
    over the posterior are the better guide (Opper and Archambeau 2009). Only their differences from
    those at the centre are averaged, which have no noise where the locals are normal.
    """
    hierarchy, count = approximator.hierarchy, len(expansion.slopes)
    sums, counts = np.zeros((2, 2 * count + len(expansion.links)))
    offset = np.zeros(count)
    for x in points:
        (centres, widths), own = approximator.followed(expansion, x), x[hierarchy.locals]
        there, here = (approximator.derivatives(x, at, widths) for at in (own, centres))
        with np.errstate(all="ignore"):
            errors = np.concatenate(there) - np.concatenate(here)
            errors[:count] += _times(hierarchy, *here[1:], own - centres)
        sums += np.where(np.isfinite(errors), errors, 0)
        counts += np.isfinite(errors)
        offset += (own - centres) / len(points)
    slopes, curvatures, links = np.split(sums / np.maximum(counts, 1), [count, 2 * count])
    slopes += _times(hierarchy, curvatures, links, offset)
    return expansion._replace(slopes=slopes, curvatures=curvatures, links=links)


def _times(hierarchy: Hierarchy, curvatures: Array, links: Array, v: Array) -> Array:
    """Multiply `v` by the symmetric matrix with this diagonal, and these entries below it."""
    lower = sparse.csc_array((links, hierarchy.rows, hierarchy.starts), shape=(len(v),) * 2)
    return np.asarray(curvatures * v + lower @ v + v @ lower)


def _is_near(one: Array, other: Array, widths: Array) -> bool:
    return bool((np.abs(one - other) < SMALL_MOVE * widths).all())


def _width(approximator: Approximator, x: Array, lp: float, i: int, width: float) -> float:
    """Measure the spread of the value at place `i`, from a guess at it."""
    for _ in range(ROUNDS):
        shift = width * (np.arange(len(x)) == i)
        fall = 2 * lp - approximator.log_density(x + shift) - approximator.log_density(x - shift)
        if not fall > 0:  # It is no peak, or a rounded integer has not changed.
            return width
        factor = min(max(fall**-0.5, 1 / MOST_CHANGE), MOST_CHANGE)
        width *= factor
        if abs(math.log(factor)) < SMALL_CHANGE:
            break
    return width
