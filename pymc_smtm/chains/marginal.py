"""What tuning's tasks get of a hierarchy, and how the chains go where those say.

They see the globals alone, and the Laplace approximation to their marginal density.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_smtm.chains.chain import Chain
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.kernel.hierarchy.tables import Expansion
from pymc_smtm.search.density import Exhausted, Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.state import State


def marginal_for(
    evaluator: Evaluator, chains: Sequence[Chain], state: State, settings: Settings, limit: float
) -> Objective:
    """Return that density, which raises `Exhausted` rather than pass a count of `limit`."""
    assert state.expansion
    approximator, own = _approximator(evaluator, limit), state.expansion.globals
    density, prior_draws, size = evaluator.density, evaluator.prior_draws, len(chains[0].x)

    def name_direction(direction: Array) -> str:
        whole = np.zeros(size)
        whole[own] = direction
        return density.layout.name_direction(whole)

    return Objective(
        partial(approximator.marginal, state.expansion),
        state.mixture.main.reach,
        chains[0].rng,
        settings.allow_dense,
        name_direction=name_direction,
        codes=lambda: tuple(np.array(density.layout.codes())[own].tolist()),
        prior_draws=prior_draws and (lambda count, rng: prior_draws(count, rng)[:, own]),
        logits=np.broadcast_to(density.logits, size)[own],
        approximator=approximator,
        whole=chains[0].x,
    )


def land_globals(
    evaluator: Evaluator, chains: Sequence[Chain], expansion: Expansion, points: Array
) -> None:
    """Move the chains to these globals, and their locals to their mean there."""
    approximator = _approximator(evaluator, math.inf)
    for chain, point in zip(chains, points, strict=True):
        x, lp, _ = approximator.given(expansion, point)
        if lp > -math.inf:
            chain.put(x, lp)


def _approximator(evaluator: Evaluator, limit: float) -> Approximator:
    assert evaluator.density.plates and evaluator.native_terms

    def pay(count: int) -> None:
        if evaluator.count + count > limit:
            raise Exhausted
        evaluator.afford(count)
        evaluator.count += count

    return Approximator(evaluator.density.plates.hierarchy, evaluator.native_terms, pay)
