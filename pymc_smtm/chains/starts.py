"""Finding the chains points of finite density to start from."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_smtm.chains.group import Chains
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import Floors
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Target

#: Prior draws that are tried in all, or for each chain if that is more. They find a likelihood
#: that is finite on a thousandth of the prior 99 times in 100.
MAX_DRAWS, MAX_DRAWS_A_CHAIN = 5000, 20
#: Once one start is known, chains share it after this many draws each: a rare find is dear.
SHARED_AFTER = 50


def start_at(chains: Chains, evaluator: Evaluator, points: Array) -> None:
    """Put each chain on a point, which must have a density."""
    before, lps, floors = evaluator.count, evaluator.distinct_values(points), Floors(evaluator)
    for x, lp in zip(points, lps, strict=True):
        if not (math.isfinite(lp) and np.isfinite(x).all()):
            raise ValueError(
                f"The log density is not finite at the start {evaluator.describe(x)}. "
                + evaluator.density.blame(x, evaluator.context)
            )
        if floors.holds(x, lp):
            raise ValueError(
                f"The log density is {lp:g} at and around the start {evaluator.describe(x)}. That "
                "stands for -inf, which is not finite. Choose a start that is possible."
            )
    chains.place(points, lps, evaluator.count - before, 0)


def start(chains: Chains, evaluator: Evaluator, target: Target, x: Array) -> Iterator[None]:
    """Put the chains on the rows of `x`, or on other prior draws; yield after each batch."""
    if not target.drawn:
        start_at(chains, evaluator, x)
        return
    count, before = len(x), (evaluator.count, evaluator.nonfinite)
    rngs = [chain.rng.spawn(1)[0] for chain in chains.members]
    found: dict[int, tuple[Array, float]] = {}
    lacking, tried, floors = list(range(count)), 0, Floors(evaluator)
    while True:
        values = evaluator.values(x)
        for c, row, lp in zip(lacking, x, values, strict=True):
            if lp > -math.inf and not floors.holds(row, lp):
                found[c] = row, lp
        lacking, tried = [c for c in lacking if c not in found], tried + len(x)
        yield
        enough = tried >= SHARED_AFTER * count or evaluator.count + len(lacking) > chains.allowance
        if not lacking or (found and enough):
            break
        if tried >= max(MAX_DRAWS, MAX_DRAWS_A_CHAIN * count):
            raise ValueError(
                f"The likelihood is not finite at any of {tried} draws from the prior, such as "
                f"{evaluator.describe(x[0])}. A constant such as -1e300 counts as -inf. Check it "
                "there, narrow the prior, or give x0."
            )
        x = target.starts([int(rngs[c].integers(2**63)) for c in lacking])
    spare = list(found.values())
    points, lps = zip(*(found.get(c, spare[c % len(spare)]) for c in range(count)), strict=True)
    chains.place(
        np.array(points), lps, evaluator.count - before[0], evaluator.nonfinite - before[1]
    )
