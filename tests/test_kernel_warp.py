"""The warp as a map, as a density, and inside the transition."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from kernel_harness import LOC, PERIODIC, SCALES, SKEWED, WALLED, Case, project
from scipy import stats
from test_kernel_exactness import invariance

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.warp import (
    CONSTANT,
    HINGE,
    KNOTS,
    LINEAR,
    LOG_SCALE,
    OFFSET,
    PULL,
    SHIFT,
    SQUARE,
    TANH,
    TANH_SQUARE,
    TERM,
    Warp,
    terms_of,
)
from pymc_smtm.tuning.transport.sketch import SHAPE, SUMS, Sketch, derivatives

ORDER = np.array([2, 0, 1])
#: Every kind of term, in every sum. None of it fits the targets.
TERMS = np.array(
    [
        (2, LOG_SCALE, CONSTANT, 0, 0.0, 1.0, -0.2),
        (0, SHIFT, SQUARE, 2, -0.5, 2.0, 0.3),
        (0, LOG_SCALE, HINGE, 2, 0.0, -1.5, 0.25),
        (0, OFFSET, CONSTANT, 0, 0.0, 1.0, -0.3),
        (1, SHIFT, LINEAR, 0, 0.2, 1.0, 0.2),
        (1, LOG_SCALE, LINEAR, 2, 0.0, 2.0, 0.3),
        (1, PULL, HINGE, 0, -1.0, 1.0, 0.15),
        (1, OFFSET, LINEAR, 2, 0.0, 1.0, -0.2),
        (1, SHIFT, TANH, 2, 0.0, 2.0, 0.3),
        (1, LOG_SCALE, TANH_SQUARE, 0, 0.0, 2.0, -0.2),
    ],
    TERM,
)
LOG_SLOPES = np.array([-0.2 * KNOTS, 0.3 * np.tanh(KNOTS) + 0.03 * KNOTS**2])
WARP = Warp(ORDER, LOC, np.array([0.8, 1.1, 0.7]), TERMS, np.array([2, 1]), LOG_SLOPES)
LINKS = Warp.linear(ORDER, np.array([0, 1, 1]), np.array([2, 2, 0]), np.array([0.5, -0.3, 0.4]))
FAR = np.full(3, math.inf)


@dataclass(frozen=True)
class Warped(Case):
    linked: bool = False
    combined: bool = False

    @property
    def geometry(self):
        plain = super().geometry
        if self.linked:
            return replace(plain, scale=replace(SCALES["low_rank"], links=LINKS))
        warp = replace(WARP, combination=np.array([0.3, -0.4, 1.0])) if self.combined else WARP
        return replace(plain, loc=np.array([-0.5, 0.3, -0.4]), warp=warp, outline=plain)


CASES = {
    "one-try": Warped(tries=1),
    "tries": Warped(weight="local"),
    "flat": Warped(sphere=False, step_size=0.4),
    "leap": Warped(step_size=2.0, leap_from=1.0, scale="diag"),
    "walls": Warped(kind=WALLED),
    "everything": Warped(kind=PERIODIC, step_size=2.0, tail=1.7, short_share=0.5, leap_from=1.0),
    "combination": Warped(combined=True),
    "links": Warped(kind=SKEWED, linked=True),
    "links-and-angle": Warped(kind=PERIODIC, linked=True),
}


@pytest.mark.parametrize("name", CASES)
def test_a_warped_kernel_leaves_the_target_invariant(name):
    p_value, moved = invariance(CASES[name], CASES[name].run)
    assert p_value > 1e-3 / len(CASES)
    assert moved > 0.9


@pytest.mark.parametrize("width", [1.0, 4.0])
def test_the_inverse_is_exact_within_the_knots_and_beyond(width):
    w = width * np.random.default_rng(0).standard_normal((500, 3))
    x, jacobians = WARP.apply(w)
    back, again = WARP.invert(x)
    np.testing.assert_allclose(back, w, atol=1e-9)
    np.testing.assert_allclose(again, jacobians, atol=1e-9)


def test_the_jacobian_is_that_of_the_map():
    for w in 3 * np.random.default_rng(1).standard_normal((50, 3)):
        up, down = (WARP.apply(w + step * np.eye(3))[0] for step in (1e-6, -1e-6))
        expected = np.linalg.slogdet((up - down) / 2e-6)[1] - np.log(WARP.spread).sum()
        assert WARP.apply(w[None])[1][0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["tries", "flat", "everything", "combination", "links"])
def test_projecting_undoes_lifting(name):
    case, back = CASES[name], np.empty(3)
    for x in case.draw(50, np.random.default_rng(2)):
        z, jacobian = case.geometry.lift(x)
        assert project(case.geometry.chart, z, back) == pytest.approx(jacobian)
        np.testing.assert_allclose(back, x, atol=1e-9)


def test_a_scale_that_would_round_away_still_has_an_inverse():
    steep = terms_of(target=1, sum=LOG_SCALE, kind=LINEAR, source=0, coefficient=20.0)
    warp = Warp(np.arange(2), np.ones(2), np.ones(2), steep, np.zeros(0, int), LOG_SLOPES[:0])
    x, jacobians = warp.apply(w := np.array([[-5.0, 0.7]]))
    back, again = warp.invert(x)
    np.testing.assert_allclose([*back[0], *again], [*w[0], *jacobians], atol=1e-3)


def test_a_point_that_overflows_is_not_evaluated():
    geometry = Geometry(False, np.zeros(3), Scale.of(np.ones(3)), 1.0, FAR, WARP)
    assert project(geometry.chart, np.array([0.0, 0.0, -1e4]), np.empty(3)) == -math.inf


@pytest.mark.parametrize("name", ["tries", "links"])
def test_the_density_is_normalised_and_is_that_of_the_draws(name):
    geometry = CASES[name].geometry
    x = geometry.draw(200_000, np.random.default_rng(3))
    with np.errstate(all="ignore"):
        ratios = np.exp(stats.norm(0, 0.6).logpdf(x).sum(axis=1) - geometry.log_density(x))
    ratios = np.nan_to_num(ratios)  # A few draws overflow, where the normal has no mass.
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


def test_links_are_part_of_the_scale():
    scale = CASES["links"].geometry.scale
    full = scale.full()
    np.testing.assert_allclose(scale.solve(full.T), np.eye(3), atol=1e-12)
    np.testing.assert_allclose(scale.factor() @ scale.factor().T, full @ full.T)
    np.testing.assert_allclose(scale.times(np.array([1.0, 2, 3])).full(), full * [1, 2, 3])
    np.testing.assert_allclose(scale.marginal(), np.linalg.norm(full, axis=1), rtol=0.15)
    assert scale.log_det == pytest.approx(np.linalg.slogdet(full)[1])


def test_the_scores_are_the_derivatives_of_the_log_density():
    shapes = terms_of(target=1, sum=np.arange(SHAPE, SUMS), coefficient=0.05)
    free, none = np.concatenate([TERMS, shapes]), np.zeros((3, len(KNOTS)))
    sketch = Sketch(ORDER, LOC, WARP.spread, (), TERMS[:0], free, none)
    x = sketch.warp.apply(np.random.default_rng(4).standard_normal((200, 3)))[0].T.copy()
    found = derivatives(free, x, sketch.scores(x)[0])
    for term, row, step in zip(free, found, 1e-6 * np.eye(len(free)), strict=True):
        up, down = (sketch.moved(way).log_densities(x).sum(axis=0) for way in (step, -step))
        # Those of a shape are interpolated between its knots.
        tolerance = 0.05 if term["sum"] >= SHAPE else 1e-5
        np.testing.assert_allclose(row, (up - down) / 2e-6, rtol=tolerance, atol=tolerance)
