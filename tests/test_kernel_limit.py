"""The real kernel in many dimensions, against the paper's scaling limit."""

import math

import numpy as np
import pytest
from kernel_harness import GAUSSIAN, Target, run_kernel, weigher

from pymc_smtm import theory
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import HEAD, Move
from pymc_smtm.settings import check_settings
from pymc_smtm.tuning import moves

#: A product of N(0.5, 0.75) has E[X²] = 1, as the theory asks, and this Fisher information.
FISHER, DIM = 4 / 3, 400


@pytest.mark.parametrize(
    ("tries", "weight", "radius_factor"),
    [(1, "global", 1.0), (3, "global", 1.0), (3, "local", 1.0), (3, "global", None)],
)
def test_acceptance_and_jumps_approach_the_limit(tries, weight, radius_factor):
    rng, target, sphere = np.random.default_rng(5), Target(GAUSSIAN, DIM), bool(radius_factor)
    limit = theory.optimal_scaling(tries, weight, fisher=FISHER, radius_factor=radius_factor)
    step_size = theory.ell_to_step_size(limit.ell, DIM, radius_factor=radius_factor)
    scale = Scale.of(np.full(DIM, math.sqrt(DIM) if sphere else 1.0))
    geometry = Geometry(sphere, np.zeros(DIM), scale, 1.0, np.full(DIM, math.inf))
    move, jumps = Move(tries, weigher(weight).code), []
    for _ in range(10):
        x = target.draw(200, rng)
        noise = rng.standard_normal((200, 8, HEAD + (2 * tries - 1) * (DIM + sphere)))
        path = run_kernel(target, geometry, move, step_size, x, noise)
        jumps.append((np.diff(path, axis=1, prepend=x[:, None]) ** 2).sum(axis=2))
    # Four standard errors are 0.015; the rest allows for the finite dimension.
    assert np.mean(np.array(jumps) > 0) == pytest.approx(limit.acceptance, abs=0.025)
    assert np.mean(jumps) == pytest.approx(limit.esjd, rel=0.1)


@pytest.mark.parametrize("sphere", [True, False])
@pytest.mark.parametrize("weight", ["global", "local"])
@pytest.mark.parametrize("tries", [1, 2, 5, 20])
def test_default_target_acceptance_is_the_optimum_of_the_limit(tries, weight, sphere):
    limit = theory.optimal_scaling(
        tries, weight, fisher=FISHER, radius_factor=1 if sphere else None
    )
    settings = check_settings(DIM, sphere, N=tries, weight=weight)
    assert moves.best_acceptance(settings, tries) == pytest.approx(limit.acceptance, abs=1e-3)
