"""The moves of a sweep over a hierarchy. Each leaves the target invariant under any Gaussian."""

import math

from pymc_smtm.kernel.hierarchy.laplace import copy, evaluate, place, whiten
from pymc_smtm.kernel.hierarchy.tables import NEXT, NOW, Memory, Source
from pymc_smtm.kernel.jit import inner
from pymc_smtm.kernel.splitmix import accepts, cauchy, log_uniform, normal, step, uniform
from pymc_smtm.settings import Array

#: A local's circle has a radius of this many spreads, with which a normal accepts the most leaps.
RADIUS = 1.2
#: This share of its moves are steps and not leaps, and the shortest turn through about the second
#: number. They free a local that its Gaussian misses.
STEP_SHARE, SHORTEST_TURN = 0.15, 0.01
#: A joint move renews between this share of its scores' spread and all of it.
LEAST_RENEWED = 0.2


@inner
def adopt(memory: Memory) -> None:
    """Make the `NEXT` point the chain's."""
    copy(memory.points[NEXT], memory.points[NOW])
    copy(memory.cells[NEXT], memory.cells[NOW])
    memory.lps[NOW] = memory.lps[NEXT]


@inner
def _pulls(source: Source, memory: Memory, pulls: Array) -> None:
    """Give each local the Gaussian's slope at the centre, with the other locals where they are."""
    hierarchy, x, fit = source.hierarchy, memory.points[NOW], memory.gaussians
    copy(fit.slopes[NOW], pulls)
    for entry in range(len(hierarchy.rows)):
        row, column, link = hierarchy.rows[entry], hierarchy.columns[entry], fit.links[NOW, entry]
        pulls[row] -= link * (x[hierarchy.locals[column]] - fit.centres[NOW, column])
        pulls[column] -= link * (x[hierarchy.locals[row]] - fit.centres[NOW, row])


@inner
def turn(source: Source, memory: Memory, colour: int) -> None:
    """Move each local of a `colour` on a circle of its own: the projection in one dimension."""
    hierarchy, bits, margins = source.hierarchy, memory.bits, memory.scores
    x, y, pulls = memory.points[NOW], memory.points[NEXT], memory.scratch
    _pulls(source, memory, pulls)
    copy(x, y)
    for j in range(len(pulls)):
        if hierarchy.colours[j] == colour:
            i, curvature = hierarchy.locals[j], memory.gaussians.curvatures[NOW, j]
            middle = memory.gaussians.centres[NOW, j] + pulls[j] / curvature
            radius = RADIUS / math.sqrt(curvature)
            # These are tangents of half an angle. A uniform angle has a Cauchy one.
            old, turned = (x[i] - middle) / radius, cauchy(bits)
            if uniform(bits) < STEP_SHARE:
                turned *= log_uniform(bits, SHORTEST_TURN, 1.0)
            new = (old + turned) / (1 - old * turned)
            y[i], margins[j] = (
                middle + radius * new,
                math.log((1 + new**2) / (1 + old**2) / uniform(bits)),
            )
    evaluate(source, memory)
    holders, now, proposed = hierarchy.holders[colour], memory.cells[NOW], memory.cells[NEXT]
    for cell in range(len(holders)):
        if holders[cell] >= 0:
            margins[holders[cell]] += proposed[cell] - now[cell]
    for j in range(len(pulls)):
        if hierarchy.colours[j] == colour and 0.0 < margins[j] < math.inf:
            x[hierarchy.locals[j]] = y[hierarchy.locals[j]]
    for cell in range(len(holders)):
        i = hierarchy.locals[holders[cell]]
        if holders[cell] >= 0 and x[i] == y[i]:
            now[cell] = proposed[cell]
    memory.lps[NOW] = now.sum()


@inner
def renew(source: Source, memory: Memory) -> None:
    """Move coupled locals together, along the waves and ridges that single ones only creep along.

    The last so many scores take a step that keeps the Gaussian (pCN; Neal 1999). Those belong to
    the locals that the most others follow.
    """
    hierarchy, bits, scores = source.hierarchy, memory.bits, memory.scores
    before = memory.lps[NOW] - whiten(hierarchy, memory, NOW)
    count = int(log_uniform(bits, 1.0, len(scores) + 1.0))
    share = log_uniform(bits, LEAST_RENEWED, 1.0)
    for j in range(len(scores) - count, len(scores)):
        scores[j] = math.sqrt(1 - share**2) * scores[j] + share * normal(bits)
    copy(memory.points[NOW], memory.points[NEXT])
    log_proposal = place(hierarchy, memory, NOW)
    if accepts(bits, evaluate(source, memory) - log_proposal - before):
        adopt(memory)


@inner
def step_alone(source: Source, memory: Memory, i: int) -> None:
    """Move the global at place `i` with the locals held still. The Gaussian is then out of date."""
    copy(memory.points[NOW], memory.points[NEXT])
    memory.points[NEXT, i] += step(memory.bits, source.expansion.widths[i])
    if accepts(memory.bits, evaluate(source, memory) - memory.lps[NOW]):
        adopt(memory)
