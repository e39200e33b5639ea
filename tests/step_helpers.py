"""What the tests of the step methods share."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op

#: For runs too short to tune, in tests that are not about the warning.
short_runs = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
#: Options that make a step a fixed transition.
FIXED = {"adapt": "none", "step_size": 0.5, "thin": 5}


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """Spare PyMC's own functions the compilers. The steps still compile with Numba."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def sample(step, model, draws=50, **options):
    defaults = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    options = defaults | options
    return pm.sample(draws, step=step, model=model, compute_convergence_checks=False, **options)


def walk(step, point, count):
    """Make `count` draws outside ``pm.sample``; return the points and their statistics."""
    points, stats = [], []
    for _ in range(count):
        point, [row] = step.step(point)
        points.append(point)
        stats.append(row)
    return points, stats


def assert_moments(draws, mean, sd):
    """Compare with the truth, to four standard errors of 400 independent draws."""
    values = np.asarray(draws).reshape(-1, *np.shape(mean))
    np.testing.assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(values.std(axis=0) / sd, 1, atol=0.2)


class BlackBox(Op):
    """A Python function of a vector, which lists its calls and stores its result as it comes."""

    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def __init__(self, function):
        self.function, self.calls = function, []

    def perform(self, node, inputs, outputs):
        self.calls.append(inputs[0].copy())
        outputs[0][0] = self.function(inputs[0])
