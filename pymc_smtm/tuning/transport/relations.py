"""What a warp has learned: whose spread, or whose centre, follows which value."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.warp import CONSTANT, LINEAR, LOG_SCALE, OFFSET, PULL, SHIFT, Warp
from pymc_smtm.targets import codes as names
from pymc_smtm.tuning.findings import Relation
from pymc_smtm.tuning.transport.sketch import features

#: Draws from the warp, over which the effects of its terms are measured.
POINTS = 256
#: A value is said to follow another if that moves its log spread by this standard deviation; or
#: its centre, off a straight line, by the second number of its spreads.
SPREAD_EFFECT, CENTRE_EFFECT = 0.15, 0.4
#: The most relations that are told.
MAX_RELATIONS = 24


def relations_of(warp: Warp, codes: tuple[int, ...]) -> tuple[Relation, ...]:
    """Return the relations, the strongest first. Without any, return a pair worth plotting."""
    effects = sorted(_effects(replace(warp, combination=np.zeros(0))), reverse=True)
    if not effects:
        by_shape = warp.shaped[np.argsort(-np.ptp(warp.log_slopes, axis=1))]
        driver, follower = np.resize(list(dict.fromkeys([*by_shape, *warp.order])), 2).tolist()
        return (Relation(follower, driver, codes[follower], codes[driver]),)
    sizes = Counter(map(names.variable, codes))
    groups = Counter((names.variable(codes[i]), j, kind) for _, i, j, kind in effects)
    relations: dict[tuple[int, int, int], Relation] = {}
    for _, i, j, kind in effects:
        variable = names.variable(codes[i])
        whole = (
            variable != names.variable(codes[j]) and groups[variable, j, kind] > sizes[variable] / 2
        )
        relation = Relation(i, j, codes[i] | kind | names.WHOLE * whole, codes[j])
        relations.setdefault((variable if whole else codes[i], j, kind), relation)
    return tuple(relations.values())[:MAX_RELATIONS]


def _effects(warp: Warp) -> list[tuple[float, int, int, int]]:
    """Return the size, the follower, the driver and the kind of each effect that matters."""
    w = np.random.default_rng(0).standard_normal((POINTS, len(warp.order)))
    x, effects = np.ascontiguousarray(warp.apply(w)[0].T), []
    for i in range(len(x)):
        terms = warp.terms[warp.terms["target"] == i]
        parts = terms["coefficient"][:, None] * features(terms, x)
        scale = np.exp(parts[terms["sum"] == LOG_SCALE].sum(axis=0))
        shifts = np.zeros((LOG_SCALE + 1, POINTS))
        shifts[SHIFT], shifts[OFFSET], shifts[PULL] = 1, scale, scale**2
        linear = (terms["kind"] == LINEAR) & (terms["sum"] == SHIFT)
        for j in np.unique(terms["source"][(terms["kind"] != CONSTANT) & ~linear]).tolist():
            own = (terms["source"] == j) & (terms["kind"] != CONSTANT)
            spread = parts[own & (terms["sum"] == LOG_SCALE)].sum(axis=0).std() / SPREAD_EFFECT
            shift = (parts[own] * shifts[terms["sum"][own]]).sum(axis=0) / np.median(scale)
            shift, line = shift - shift.mean(), x[j] - x[j].mean()
            centre = (shift - line * (shift @ line) / (line @ line)).std() / CENTRE_EFFECT
            if spread > 1 or centre > 1:
                kind = names.SPREAD if spread > 1 else names.CENTRE
                effects.append((float(spread if spread > 1 else centre), i, j, kind))
    return effects
