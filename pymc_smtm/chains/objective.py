"""What tuning's tasks get of the chains' density, and how the chains go where those say."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_smtm.chains.chain import Chain
from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.search.density import Exhausted, Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.tuner import Tuner


@contextmanager
def objective_for(
    evaluator: Evaluator, chains: list[Chain], tuner: Tuner, settings: Settings, limit: float
) -> Iterator[Objective]:
    """Yield the density, which raises `Exhausted` rather than pass a count of `limit`."""
    level, layout = max(tuner.highest, *(chain.lp for chain in chains)), evaluator.density.layout
    with blas.quietly() as outside:
        evaluate = evaluator if evaluator.native else outside(evaluator)

        def logp(x: Array) -> Array:
            nonlocal level
            if evaluator.count + len(x) > limit:
                raise Exhausted
            lps = without_floors(evaluate(x), level)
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


def land(evaluator: Evaluator, chains: list[Chain], points: Array, lps: Array) -> None:
    """Move the chains. Tasks keep no blobs, so the points are evaluated once more."""
    moved = [c for c, chain in enumerate(chains) if (chain.x != points[c]).any()]
    for c, lp in zip(moved, evaluator.distinct_values(points[moved]), strict=True):
        if math.isfinite(lp):
            chains[c].put(points[c], lp)
        elif not chains[c].blobs:  # A random density may give zero this time.
            chains[c].put(points[c], lps[c])
