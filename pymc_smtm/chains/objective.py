"""What tuning's tasks get of the chains' density, and how the chains go where those say."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_smtm.chains.chain import Chain
from pymc_smtm.chains.marginal import marginal_for
from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.search.density import Exhausted, Objective, Points
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.tuner import Tuner


@contextmanager
def objective_for(
    evaluator: Evaluator, chains: list[Chain], tuner: Tuner, settings: Settings, limit: float
) -> Iterator[Objective]:
    """Yield the density, which raises `Exhausted` rather than pass a count of `limit`.

    Any swept values are held at those of the first chain.
    """
    if tuner.state.expansion:
        with blas.quietly():
            yield marginal_for(evaluator, chains, tuner.state, settings, limit)
        return
    level, layout = max(tuner.highest, *(chain.lp for chain in chains)), evaluator.density.layout
    with blas.quietly() as outside:
        evaluate = evaluator if evaluator.native else outside(evaluator)

        def logp(x: Array) -> Array:
            nonlocal level
            if evaluator.count + len(x) > limit:
                raise Exhausted
            lps = without_floors(evaluate(chains[0].completed(x)), level)
            level = float(lps.max(initial=level))
            return lps

        yield Objective(
            logp,
            tuner.state.mixture.main.reach,
            chains[0].rng,
            settings.allow_dense,
            evaluator.prior,
            layout.name_direction,
            layout.codes,
            evaluator.prior_draws,
            (evaluator.space or evaluator.density).logits,
        )


def as_tasks_see(chains: list[Chain], settings: Settings) -> Points:
    """Return the points on that density: only the first chain's, if any values are swept."""
    seen = chains if chains[0].work.x.shape[1] == settings.dim else chains[:1]
    return np.array([c.work.x[0, : settings.dim] for c in seen]), np.array([c.lp for c in seen])


def land(evaluator: Evaluator, chains: list[Chain], points: Array, lps: Array) -> None:
    """Move the chains. Tasks keep no blobs, so the points are evaluated once more."""
    if points.shape[1] < len(chains[0].x):
        _offer(evaluator, chains, points[:1])
        return
    moved = [c for c, chain in enumerate(chains) if (chain.x != points[c]).any()]
    for c, lp in zip(moved, evaluator.distinct_values(points[moved]), strict=True):
        if math.isfinite(lp):
            chains[c].put(points[c], lp)
        elif not chains[c].blobs:  # A random density may give zero this time.
            chains[c].put(points[c], lps[c])


def _offer(evaluator: Evaluator, chains: list[Chain], row: Array) -> None:
    """Move the chains that gain by it to a `row` of the sphere's values.

    Each keeps its swept values, so that R-hat can still tell if those are in different modes.
    """
    points = np.vstack([chain.completed(row) for chain in chains])
    for chain, x, lp in zip(chains, points, evaluator.distinct_values(points), strict=True):
        if lp > chain.lp:
            chain.put(x, lp)
