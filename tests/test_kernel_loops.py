"""The compiled, lazy and eager loops make the same transitions, and count them truthfully."""

import math
from dataclasses import replace

import numpy as np
import pytest
from kernel_harness import CASES, Case, Uncompilable, barker, lopsided, weigher

from pymc_smtm.chains import chain as chain_module
from pymc_smtm.chains.chain import Chain
from pymc_smtm.chains.walks import walk
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.transition import (
    ROW_ACCEPTED,
    ROW_EVALS,
    ROW_LATITUDE,
    ROW_LP,
    ROW_NONFINITE,
    ROW_SIZE,
)
from pymc_smtm.kernel.weights import IN_PYTHON

START, SEED, LENGTH = np.array([-0.3, 0.2, -1.0]), 3, 200
LOOPS = ("compiled", "lazy", "eager")


class Density:
    """A target for one of the loops. It lists its points, and raises at those `forbidden`."""

    def __init__(self, target, loop, forbidden=()):
        self.target, self.loop, self.forbidden = target, loop, forbidden
        self.vectorized, self.points = loop == "eager", []
        self.layout, self.prior, self.prior_draws, self.sweeps = self, None, None, None
        self.plates = None

    def __call__(self, x, context):
        points = list(map(tuple, np.atleast_2d(x)))
        self.points += points
        if any(point in self.forbidden for point in points):
            raise KeyError("forbidden")
        return self.target.logp(x)

    def native(self, context):
        return self.target.native if self.loop == "compiled" else None

    def describe(self, x):
        return str(tuple(x))


def run(case, loop, stride=1, forbidden=(), tried=None):
    density = Density(case.target, loop, forbidden)
    chain = Chain(len(START), case.sphere, case.tries, np.random.default_rng(SEED))
    chain.put(START, float(case.target.logp(START)))
    chain.lift(Mixture.of(case.geometry))
    chain.registers["log_step"] = math.log(case.step_size)
    table, evaluator = np.zeros((1, LENGTH // stride, ROW_SIZE)), Evaluator(density, np.empty(0))
    kernel = Kernel(chain.lifted_on, case.move, 0.0, thin=stride)
    x = walk([chain], kernel, weigher(case.weight), evaluator, table, tried)
    return x[0], table[0], density.points


@pytest.mark.parametrize("loop", ["compiled", "eager"])
def test_the_candidates_are_recorded_whether_or_not_they_are_taken(loop):
    case, tried = CASES["leap-one-try"], np.empty((1, LENGTH, len(START) + 1))
    x, table, _ = run(case, loop, tried=tried)
    candidates, taken = tried[0, :, :-1], table[:, ROW_ACCEPTED] == 1
    np.testing.assert_allclose(tried[0, :, -1], case.target.logp(candidates))
    np.testing.assert_array_equal((candidates == x).all(axis=1), taken)
    assert 0 < taken.sum() < LENGTH


@pytest.mark.parametrize("name", CASES)
def test_every_loop_follows_the_oracle(name):
    case = CASES[name]
    compiled, lazy, eager = (run(case, loop)[0] for loop in LOOPS)
    np.testing.assert_array_equal(lazy, compiled)
    np.testing.assert_array_equal(eager, compiled)
    noise = np.random.default_rng(SEED).standard_normal((LENGTH, case.oracle().width))
    expected = case.oracle().step(np.vstack([START, compiled[:-1]]), noise).x
    np.testing.assert_allclose(compiled, expected, rtol=1e-8, atol=1e-8)
    assert len(np.unique(compiled, axis=0)) > 20


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("name", ["smtm-barker", "mtm-lopsided", "leap-lopsided"])
def test_a_python_weight_gives_the_draws_of_its_compiled_form(name, loop):
    case = CASES[name]
    slow = replace(case, weight=Uncompilable(case.weight))
    assert slow.move.weight == IN_PYTHON != case.move.weight
    np.testing.assert_array_equal(run(slow, loop)[0], run(case, "compiled")[0])


def test_a_weight_sees_only_finite_ratios():
    ratios = []
    run(replace(CASES["walls"], weight=Uncompilable(lambda r: ratios.append(r) or r)), "lazy")
    assert len(ratios) > LENGTH
    assert np.isfinite(ratios).all()


@pytest.mark.parametrize("weight", ["local", barker, lopsided])
def test_one_try_is_random_walk_metropolis_for_any_weight(weight):
    np.testing.assert_array_equal(
        run(Case(tries=1, weight=weight), "compiled")[0], run(Case(tries=1), "compiled")[0]
    )


@pytest.mark.parametrize(
    "weight",
    [lambda r: math.nan, lambda r: math.inf, Uncompilable(lambda r: None)],
    ids=["nan", "inf", "none"],
)
def test_a_weight_that_is_no_log_weight_is_an_error(weight):
    with pytest.raises(ValueError, match=r"weight returned .* for the log ratio"):
        run(Case(weight=weight), "compiled")


def test_an_exception_in_a_compiled_weight_comes_out():
    def weight(ratio):
        if ratio < 0:
            raise ArithmeticError("downhill")
        return ratio

    assert Case(weight=weight).move.weight != IN_PYTHON
    with pytest.raises(ArithmeticError, match="downhill"):
        run(Case(weight=weight), "compiled")


@pytest.mark.parametrize("name", ["smtm-global", "walls", "leap", "everything"])
def test_statistics_describe_the_chain(name):
    case = CASES[name]
    x, table, points = run(case, "lazy")
    moved = (np.diff(np.vstack([START, x]), axis=0) != 0).any(axis=1)
    np.testing.assert_array_equal(table[:, ROW_ACCEPTED], moved)
    np.testing.assert_allclose(table[:, ROW_LP], case.target.logp(x))
    np.testing.assert_allclose(table[:, ROW_LATITUDE], case.oracle().lift(x)[:, -1], atol=1e-10)
    assert table[:, ROW_EVALS].sum() == len(points) == len(set(points))
    assert table[:, ROW_NONFINITE].sum() == (~np.isfinite(case.target.logp(np.array(points)))).sum()
    np.testing.assert_allclose(run(case, "compiled")[1], table, atol=1e-10)


def test_the_lazy_loop_saves_evaluations_and_a_leap_needs_no_reference_points():
    lazy, eager = (run(CASES["smtm-global"], loop) for loop in ("lazy", "eager"))
    assert set(lazy[2]) < set(eager[2])
    assert eager[1][:, ROW_EVALS].sum() == len(eager[2])
    # The weight of the way back may reject a try before any reference point is drawn.
    assert set(eager[1][:, ROW_EVALS]) == {3, 5}
    assert len(run(CASES["leap"], "eager")[2]) == 3 * LENGTH


def test_only_a_point_that_the_lazy_loop_needs_can_raise():
    case = CASES["smtm-global"]
    x, _, needed = run(case, "lazy")
    skippable = set(run(case, "eager")[2]) - set(needed)
    np.testing.assert_array_equal(run(case, "eager", forbidden=skippable)[0], x)
    for point in needed[:12]:
        for loop in ("lazy", "eager"):
            with pytest.raises(KeyError, match="forbidden") as caught:
                run(case, loop, forbidden={point})
            assert str(point) in caught.value.__notes__[-1]


def test_the_density_is_not_asked_out_of_reach():
    _, table, points = run(CASES["reach-flat"], "eager")
    assert np.abs(CASES["reach-flat"].oracle().offsets(np.array(points))[:, 0]).max() < math.pi
    assert table[:, ROW_EVALS].min() < 5


def test_thinning_and_blocks_of_noise_do_not_change_the_chain(monkeypatch):
    case = CASES["everything"]
    x, table, _ = run(case, "compiled")
    monkeypatch.setattr(chain_module, "NOISE_BLOCK", 100)
    thinned, totals, _ = run(case, "compiled", stride=10)
    np.testing.assert_array_equal(thinned, x[9::10])
    counts = table[:, ROW_ACCEPTED:].reshape(len(totals), 10, -1).sum(axis=1)
    np.testing.assert_array_equal(totals[:, ROW_ACCEPTED:], counts)


def test_a_constant_added_to_the_log_density_changes_nothing(monkeypatch):
    case = CASES["smtm-local"]
    expected, logp = run(case, "lazy")[0], type(case.target).logp
    monkeypatch.setattr(type(case.target), "logp", lambda self, x: logp(self, x) - 1e6)
    np.testing.assert_array_equal(run(case, "lazy")[0], expected)
