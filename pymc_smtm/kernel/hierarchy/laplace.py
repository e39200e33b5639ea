"""The Laplace approximation of the locals given the globals, from differences of the terms.

One evaluation shifts all the locals of a colour, so the count does not grow with their number. The
differences are taken at the expansion's centre, which follows the globals. So the Gaussian is a
function of those alone, and any error in it costs time but not exactness.
"""

import math

import numpy as np

from pymc_smtm.kernel.hierarchy.tables import NEXT, Expansion, Gaussians, Hierarchy, Memory, Source
from pymc_smtm.kernel.jit import compiled, inner, vectorised
from pymc_smtm.kernel.transition import evaluate_rows
from pymc_smtm.settings import Array

#: A local's spread is at most this many times its width. A curvature that passes through zero as
#: the globals change would otherwise fling it away, and bar them from going on.
WIDEST = 10.0
#: A pivot below this share of its curvature is rounding, or shows that the Hessian is indefinite.
LEAST_PIVOT = 1e-12
#: Its links are then weakened by this share, which grows by the second number (Manteuffel 1980).
FIRST_DAMPING, DAMPING_GROWTH = 0.02, 3.0
#: No colour.
NONE = np.intp(-1)


@inner
def copy(source: Array, target: Array) -> None:
    """Copy a vector. Assigning to a slice might allocate."""
    for i in range(len(source)):
        target[i] = source[i]


@vectorised
def _add_up(hierarchy: Hierarchy, terms: Array, cells: Array) -> None:
    for cell in range(len(cells)):
        total = 0.0
        # An index with no sign needs no test for one, which would cost more than the sum.
        for k in range(hierarchy.cell_starts[cell], hierarchy.cell_starts[cell + 1]):
            total += terms[np.uintp(hierarchy.terms[np.uintp(k)])]
        cells[cell] = total


@compiled
def evaluate(source: Source, memory: Memory) -> float:
    """Return the log density at the `NEXT` point, and keep its cells. An exception gives NaN."""
    cells = memory.cells[NEXT]
    if evaluate_rows(source.address, source.table, memory.points[NEXT:], memory.terms, 0):
        _add_up(source.hierarchy, memory.terms[0], cells)
    else:
        cells[:] = math.nan
    memory.evals[0] += 1
    memory.lps[NEXT] = cells.sum()
    return float(memory.lps[NEXT])


@compiled
def follow(source: Source, memory: Memory) -> None:
    """Set the `NEXT` centres, and the widths, for the globals of the `NEXT` point."""
    hierarchy, expansion = source.hierarchy, source.expansion
    centres, widths = memory.gaussians.centres[NEXT], memory.widths
    centres[:] = widths[:] = 0.0
    for k in range(len(hierarchy.globals)):
        i, span = hierarchy.globals[k], expansion.spans[k]
        gap = min(max(memory.points[NEXT, i] - expansion.centre[i], -span), span)
        for j in range(len(centres)):
            centres[j] += gap * expansion.trends[0, k, j]
            widths[j] += gap * expansion.trends[1, k, j]
    for j in range(len(centres)):
        centres[j] += expansion.centre[hierarchy.locals[j]]
        widths[j] = expansion.widths[hierarchy.locals[j]] * math.exp(widths[j])


@inner
def _probe(source: Source, memory: Memory, one: int, other: int, sign: float) -> None:
    """Evaluate the centre, with the locals of `one` colour and of an `other` shifted."""
    hierarchy, y, centres = source.hierarchy, memory.points[NEXT], memory.gaussians.centres[NEXT]
    for j in range(len(centres)):
        shifted = (hierarchy.colours[j] == one) | (hierarchy.colours[j] == other)
        y[hierarchy.locals[j]] = centres[j] + sign * memory.widths[j] * shifted
    evaluate(source, memory)


@inner
def _differences(source: Source, memory: Memory) -> None:
    """Take central differences, in units of the widths."""
    hierarchy, fit, cells = source.hierarchy, memory.gaussians, memory.cells[NEXT]
    slopes, curvatures, links = fit.slopes[NEXT], fit.curvatures[NEXT], fit.links[NEXT]
    base, bends = memory.base, memory.bends
    slopes[:] = curvatures[:] = links[:] = bends[:] = 0.0
    _probe(source, memory, NONE, NONE, 0.0)
    copy(cells, base)
    for colour in range(len(hierarchy.holders)):
        for sign in (1.0, -1.0):
            _probe(source, memory, colour, colour, sign)
            for cell in range(len(cells)):
                j, rise = hierarchy.holders[colour, cell], cells[cell] - base[cell]
                if j >= 0:
                    bends[colour, cell] += rise
                    slopes[j] += sign * rise / 2
                    curvatures[j] -= rise
    for pair in range(len(hierarchy.pairs)):
        one, other = hierarchy.pairs[pair, 0], hierarchy.pairs[pair, 1]
        for sign in (1.0, -1.0):
            _probe(source, memory, one, other, sign)
            for cell in range(len(cells)):
                entry = hierarchy.entries[pair, cell]
                if entry >= 0:
                    alone = (bends[one, cell] + bends[other, cell]) / 2
                    links[entry] -= (cells[cell] - base[cell] - alone) / 2


@compiled
def differentiate(source: Source, memory: Memory) -> None:
    """Measure the `NEXT` slopes, curvatures and links at the centre, for the `NEXT` globals."""
    hierarchy, widths, fit = source.hierarchy, memory.widths, memory.gaussians
    _differences(source, memory)
    for j in range(len(hierarchy.locals)):
        fit.slopes[NEXT, j] /= widths[j]
        fit.curvatures[NEXT, j] /= widths[j] ** 2
    for entry in range(len(hierarchy.rows)):
        fit.links[NEXT, entry] /= widths[hierarchy.rows[entry]] * widths[hierarchy.columns[entry]]


@inner
def _correct(expansion: Expansion, fit: Gaussians, widths: Array) -> None:
    """Add the expansion's corrections, and replace what no Gaussian has."""
    for j in range(len(widths)):
        slope = fit.slopes[NEXT, j] + expansion.slopes[j]
        curvature, width = abs(fit.curvatures[NEXT, j] + expansion.curvatures[j]), widths[j]
        if not math.isfinite(slope + curvature):  # A probe met a wall, so keep nearer.
            slope, curvature = 0.0, (2 / width) ** 2
        fit.slopes[NEXT, j], fit.curvatures[NEXT, j] = slope, max(curvature, (WIDEST * width) ** -2)
    for entry in range(len(expansion.links)):
        link = fit.links[NEXT, entry] + expansion.links[entry]
        fit.links[NEXT, entry] = link if math.isfinite(link) else 0.0


@inner
def _factorise(hierarchy: Hierarchy, fit: Gaussians, damping: float, column: Array) -> bool:
    """Make the Cholesky factor with the links weakened by a `damping`, and tell if there is one.

    What falls outside its entries is dropped.
    """
    starts, rows, factor = hierarchy.starts, hierarchy.rows, fit.factor[NEXT]
    for j in range(len(column)):
        pivot = curvature = fit.curvatures[NEXT, j]
        for entry in range(starts[j], starts[j + 1]):
            column[rows[entry]] = fit.links[NEXT, entry] / (1 + damping)
        for own in hierarchy.by_row[hierarchy.row_starts[j] : hierarchy.row_starts[j + 1]]:
            weight = factor[own]
            pivot -= weight**2
            for entry in range(own + 1, starts[hierarchy.columns[own] + 1]):
                column[np.uintp(rows[np.uintp(entry)])] -= weight * factor[np.uintp(entry)]
        if pivot < LEAST_PIVOT * curvature:
            return False
        fit.pivots[NEXT, j] = root = math.sqrt(pivot)
        for entry in range(starts[j], starts[j + 1]):
            factor[entry] = column[rows[entry]] / root
    return True


@inner
def _solve_upper(hierarchy: Hierarchy, fit: Gaussians, k: int, v: Array) -> None:
    """Divide `v` in place by the transpose of the factor in row `k`."""
    for j in range(len(v) - 1, -1, -1):
        rest = v[j]
        for entry in range(hierarchy.starts[j], hierarchy.starts[j + 1]):
            rest -= fit.factor[k, entry] * v[hierarchy.rows[entry]]
        v[j] = rest / fit.pivots[k, j]


@inner
def approximate(source: Source, memory: Memory) -> None:
    """Make the `NEXT` Gaussian, for the globals of the `NEXT` point. Its locals are overwritten."""
    hierarchy, fit = source.hierarchy, memory.gaussians
    follow(source, memory)
    differentiate(source, memory)
    _correct(source.expansion, fit, memory.widths)
    damping = 0.0
    while not _factorise(hierarchy, fit, damping, memory.scratch):
        damping = max(FIRST_DAMPING, DAMPING_GROWTH * damping)
    step, log_peak = fit.modes[NEXT], 0.0
    copy(fit.slopes[NEXT], step)
    for j in range(len(step)):
        step[j] /= fit.pivots[NEXT, j]
        for entry in range(hierarchy.starts[j], hierarchy.starts[j + 1]):
            step[hierarchy.rows[entry]] -= fit.factor[NEXT, entry] * step[j]
        log_peak += math.log(fit.pivots[NEXT, j] / math.sqrt(2 * math.pi))
    _solve_upper(hierarchy, fit, NEXT, step)
    for j in range(len(step)):
        step[j] += fit.centres[NEXT, j]
    fit.log_peaks[NEXT] = log_peak


@inner
def _log_density(hierarchy: Hierarchy, memory: Memory, k: int, x: Array, scores: Array) -> float:
    """Return that of Gaussian `k` at the point `x`, and write the `scores` of its locals."""
    fit, square = memory.gaussians, 0.0
    for j in range(len(scores)):
        scores[j] = x[hierarchy.locals[j]] - fit.modes[k, j]
    for j in range(len(scores)):
        score = fit.pivots[k, j] * scores[j]
        for entry in range(hierarchy.starts[j], hierarchy.starts[j + 1]):
            score += fit.factor[k, entry] * scores[hierarchy.rows[entry]]
        scores[j] = score
        square += score**2
    return float(fit.log_peaks[k] - square / 2)


@compiled
def whiten(hierarchy: Hierarchy, memory: Memory, k: int) -> float:
    """Keep the scores of point `k`, and return its Gaussian's log density there."""
    return _log_density(hierarchy, memory, k, memory.points[k], memory.scores)


@inner
def place(hierarchy: Hierarchy, memory: Memory, k: int) -> float:
    """Give the `NEXT` point the locals that have the scores under Gaussian `k`.

    Returns that one's log density at the point as it is rounded. Far down a neck each local rounds
    to its mean, and the scores that were meant would make that look far likelier than it is.
    """
    fit, gaps, y = memory.gaussians, memory.scratch, memory.points[NEXT]
    copy(memory.scores, gaps)
    _solve_upper(hierarchy, fit, k, gaps)
    for j in range(len(gaps)):
        y[hierarchy.locals[j]] = fit.modes[k, j] + gaps[j]
    return _log_density(hierarchy, memory, k, y, gaps)
