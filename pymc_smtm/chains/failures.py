"""The check, as tuning ends, for a part of the posterior in which the density fails."""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.chains.chain import Chain
from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.holes import GLANCE, MATTERS, find_hole
from pymc_smtm.settings import Array
from pymc_smtm.targets import codes
from pymc_smtm.tuning.findings import Findings

#: This many points of zero density are kept, by which a checkpoint notices a wall that has moved.
WALLS = 8


def with_any_hole(
    findings: Findings, kernel: Kernel, evaluator: Evaluator, chain: Chain, nonfinite: bool
) -> Findings:
    """Add word of a hole. Nothing is called unless chains met `nonfinite` values, or near a limit.

    Any swept values are the `chain`'s. The random numbers are its own, so it changes no draw.
    """
    mixture, rng, zeros = _as_density(kernel.mixture), np.random.default_rng(0), list[Array]()
    with blas.quietly() as outside:
        evaluate = outside(evaluator.with_failures)

        def logp(x: Array) -> Array:
            lps, wanted = np.full(len(x), -math.inf), np.isfinite(x).all(axis=1)
            if kernel.fence and evaluator.prior:
                wanted &= evaluator.prior(x) >= kernel.fence.level
            lps[wanted] = without_floors(evaluate(chain.completed(x[wanted])), chain.lp)
            zeros.extend(x[wanted & (lps == -math.inf)])
            return lps

        blurred = (
            evaluator.blurred and evaluator.blurred(mixture.draw(GLANCE, rng)).mean() > MATTERS
        )
        hole = find_hole(logp, mixture, rng) if nonfinite or blurred else None
        if zeros:
            nearest = np.argsort(-mixture.locate(np.array(zeros))[0])[:WALLS]
            findings = replace(findings, walls=chain.completed(np.array(zeros)[nearest]))
    if hole is None:
        return findings
    side = hole.side * (evaluator.space.way(hole.index) if evaluator.space else 1)
    place = kernel.expansion.globals[hole.index] if kernel.expansion else hole.index
    code = evaluator.density.layout.codes()[place] | {-1: codes.LOW, 0: 0, 1: codes.HIGH}[side]
    detail = (
        f"That is about {hole.share:.0%} of its mass or more, and one such point is "
        f"{evaluator.describe(chain.completed(hole.x[None])[0])}."
    )
    return replace(findings, hole=code, hole_detail=detail)


def _as_density(mixture: Mixture) -> Mixture:
    """Return the mixture, or for flat space the sphere with the same fit."""
    if (main := mixture.main).sphere:
        return mixture
    return Mixture.of(replace(main, sphere=True, scale=main.scale.times(math.sqrt(len(main.loc)))))
