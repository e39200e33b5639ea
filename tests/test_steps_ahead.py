"""A step makes the draws of a compiled model in blocks, and nobody can tell."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from step_helpers import FIXED, quick_compilation, walk  # noqa: F401

from pymc_smtm import SMTM
from pymc_smtm.model import ahead

pytestmark = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("a", shape=2), pm.Gamma("s", 9, 9), observed=pm.Data("d", [1.0, 2.0])
        )
    return model


def both_ways(run, monkeypatch):
    """Return what `run` gives in blocks, and draw by draw."""
    monkeypatch.setattr(ahead, "MOST_SECONDS", 1e9)
    found = run()
    monkeypatch.setattr(ahead, "MOST_DRAWS", 1)
    return found, run()


def test_blocks_change_no_draw_whatever_happens_between_draws(model, monkeypatch):
    step = SMTM(model=model, search=0)

    def run():
        pm.set_data({"d": [1.0, 2.0]}, model=model)
        step.set_rng(np.random.default_rng(1))
        points, stats, states = [model.initial_point()], [], []

        def go(step, count, **changes):
            more = walk(step, points[-1] | changes, count)
            points.extend(more[0]), stats.extend(more[1])

        go(step, 150)
        states.append(step.sampling_state)
        go(step, 30)
        step.stop_tuning()
        go(step, 30)
        go(step, 30, a=np.array([0.1, 0.2]))
        points[-1]["a"][0] += 1
        go(step, 30)
        pm.set_data({"d": [5.0, 6.0]}, model=model)
        go(step, 30)
        go(cloudpickle.loads(cloudpickle.dumps(step)), 30)
        go(step, 30)
        step.sampling_state = states[0]
        go(step, 30)
        return points, stats

    found, expected = both_ways(run, monkeypatch)
    np.testing.assert_equal(found, expected)
    assert [type(value) for value in found[1][-1].values()] == [
        type(value) for value in found[1][0].values()
    ]


def test_an_exception_waits_for_its_own_draw(monkeypatch):
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Potential("p", Assert("too far")(0 * a, pt.abs(a) < 4))
        step = SMTM(N=1, **FIXED | {"thin": 1, "step_size": 0.2})

    def run():
        step.set_rng(np.random.default_rng(1))
        step.stop_tuning()
        points = [model.initial_point()]
        with pytest.raises(AssertionError, match="too far"):
            for _ in range(10_000):
                points.append(step.step(points[-1])[0])
        return points

    found, expected = both_ways(run, monkeypatch)
    assert len(expected) > 5
    np.testing.assert_equal(found, expected)
