"""Seeded property tests of the scale and of the map to the sphere."""

import math

import numpy as np
import pytest
from kernel_harness import project, propose
from scipy.linalg import null_space

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import MAX_RANK, Scale
from pymc_smtm.kernel.window import Window

FORMS = ("diag", "low_rank", "dense")
TAILS = (1.0, 1.3, 4.0, 20.0)


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def orthonormal(count, dim, rng):
    return np.linalg.qr(rng.standard_normal((dim, count)))[0].T


def random_scale(form, dim, rng, decades=1.0):
    """Return a scale, and the matrix that it should stand for."""
    matrix = np.diag(10 ** rng.uniform(-decades, decades, dim))
    scale = Scale.of(np.diag(matrix).copy())
    if form == "dense":
        matrix = matrix @ (np.eye(dim) + 0.4 * rng.standard_normal((dim, dim)) / math.sqrt(dim))
        scale = Scale.of(matrix)
    elif form == "low_rank":
        for _ in range(2):  # The second stretch makes the core unsymmetric.
            axes, factors = orthonormal(1, dim, rng), rng.uniform(0.3, 3, 1)
            scale = scale.stretched(axes, factors, allow_dense=False)
            matrix = matrix @ stretch_matrix(axes, factors)
    return scale, matrix


def stretch_matrix(axes, factors):
    return np.eye(axes.shape[1]) + axes.T @ np.diag(factors - 1) @ axes


def assert_same_rows(found, expected):
    """Compare matrices in the units of each row."""
    units = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(found / units, expected / units, atol=1e-10)


def geometry_of(scale, tail=1.0, sphere=True, loc=0.0, reach=math.inf):
    dim = len(scale.diag)
    return Geometry(sphere, np.full(dim, loc), scale, tail, np.full(dim, reach))


def projected(geometry, z):
    x = np.empty(len(geometry.loc))
    return x, project(geometry.chart, z, x)


@pytest.mark.parametrize("decades", [1, 25])
@pytest.mark.parametrize("dim", [1, 2, 9])
@pytest.mark.parametrize("form", FORMS)
def test_a_scale_acts_as_its_matrix(form, dim, decades, rng):
    scale, matrix = random_scale(form, dim, rng, decades)
    w, units = rng.standard_normal((5, dim)), np.linalg.norm(matrix, axis=1)
    core = matrix / units[:, None]
    assert scale.dense == (form == "dense")
    assert_same_rows(scale.full(), matrix)
    assert_same_rows(scale.apply(w).T, matrix @ w.T)
    np.testing.assert_allclose(scale.solve(w @ matrix.T), w, atol=1e-10)
    np.testing.assert_allclose(scale.marginal(), units)
    assert scale.log_det == pytest.approx(np.log(units).sum() + np.linalg.slogdet(core)[1])
    if form == "diag":
        np.testing.assert_allclose(scale.factor(), units)
    else:
        assert_same_rows(scale.factor(), units[:, None] * np.linalg.cholesky(core @ core.T))
    x, jacobian = projected(geometry_of(scale, sphere=False), w[0])
    np.testing.assert_allclose(x / units, core @ w[0], atol=1e-10)
    assert jacobian == 0


@pytest.mark.parametrize("allow_dense", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_lengthening_a_scale_multiplies_its_matrix_and_leaves_it_alone(form, allow_dense, rng):
    scale, matrix = random_scale(form, 9, rng, decades=25)
    factors, axes = rng.uniform(0.2, 5, 9), orthonormal(4, 9, rng)
    assert_same_rows(scale.times(2.5).full(), 2.5 * matrix)
    assert_same_rows(scale.times(factors).full(), matrix * factors)
    stretched = scale.stretched(axes, factors[:4], allow_dense)
    assert_same_rows(stretched.full(), matrix @ stretch_matrix(axes, factors[:4]))
    assert stretched.dense == (allow_dense or form == "dense")
    assert scale.stretched(axes[:0], factors[:0], allow_dense) is scale
    assert_same_rows(scale.full(), matrix)


def test_too_high_a_rank_keeps_the_strongest_stretches(rng):
    dim, count = 3 * MAX_RANK, MAX_RANK + 6
    axes = orthonormal(count, dim, rng)
    factors = np.exp(np.linspace(2, 0.1, count) * rng.choice([-1, 1], count))
    scale = Scale.of(np.ones(dim)).stretched(axes, factors, allow_dense=False)
    assert len(scale.left) == MAX_RANK
    assert_same_rows(scale.full(), stretch_matrix(axes[:MAX_RANK], factors[:MAX_RANK]))


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("form", FORMS)
def test_round_trip_from_the_centre_to_the_far_tails(form, tail, rng):
    for dim in (1, 2, 9):
        scale, matrix = random_scale(form, dim, rng, decades=15)
        geometry = geometry_of(scale, tail)
        for radius in 10.0 ** np.array([-100, -12, -3, 0, 1, 4, 9, 17, 40, 100]):
            x = matrix @ rng.standard_normal(dim) * radius
            z, jacobian = geometry.lift(x)
            back, again = projected(geometry, z)
            assert z @ z == pytest.approx(1, abs=1e-14)
            np.testing.assert_allclose((back - x) / scale.diag / radius, 0, atol=1e-10)
            assert again == pytest.approx(jacobian, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("tail", TAILS)
def test_centre_equator_and_north_pole(tail, rng):
    scale, matrix = random_scale("dense", 4, rng)
    geometry = geometry_of(scale, tail, loc=2.0)
    south, jacobian = geometry.lift(geometry.loc)
    np.testing.assert_array_equal(south, [0, 0, 0, 0, -1])
    np.testing.assert_array_equal(projected(geometry, south)[0], geometry.loc)
    assert jacobian == pytest.approx(geometry.lift(geometry.loc + 1e-9)[1], abs=1e-6)
    assert geometry.lift(2 + matrix @ orthonormal(1, 4, rng)[0])[0][-1] == pytest.approx(
        0, abs=1e-12
    )
    assert projected(geometry, -south)[1] == -math.inf


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("form", FORMS)
def test_jacobian_matches_finite_differences_up_to_a_constant(form, tail, rng):
    for dim in (1, 2, 5):
        geometry, gaps = geometry_of(random_scale(form, dim, rng)[0], tail), []
        for height in (-0.95, -0.5, 0.0, 0.4, 0.9):
            z = np.append(orthonormal(1, dim, rng)[0] * math.sqrt(1 - height**2), height)
            columns = []
            for tangent in null_space(z[None]).T:
                ahead, behind = (z * math.cos(t) + tangent * math.sin(t) for t in (1e-6, -1e-6))
                columns.append(projected(geometry, ahead)[0] - projected(geometry, behind)[0])
            gaps.append(np.linalg.slogdet(columns)[1] - projected(geometry, z)[1])
        assert np.ptp(gaps) < 1e-5


def test_an_overflowed_point_has_zero_density():
    scale = Scale.of(np.array([1e300, 1.0]))
    assert projected(geometry_of(scale), np.array([1e-20, 0, 1.0]))[1] == -math.inf
    assert projected(geometry_of(scale, sphere=False), np.array([1e20, 0]))[1] == -math.inf


@pytest.mark.parametrize("step_size", [1e-12, 0.3, 1e6, math.inf])
def test_proposals_stay_on_the_sphere(step_size, rng):
    z, out = orthonormal(1, 6, rng)[0], np.empty(6)
    for _ in range(200):
        propose(True, z, step_size, rng.standard_normal(6), out)
        assert out @ out == pytest.approx(1, abs=1e-14)
        assert not np.array_equal(out, z)
        z = out.copy()


@pytest.mark.parametrize("dense", [False, True])
def test_each_point_has_one_image_in_the_window(dense, rng):
    reach = np.array([math.pi, 0.5, math.inf])
    scale = Scale.of(rng.normal(size=(3, 3)) if dense else np.ones(3))
    window = Window.around(np.array([2.0, -1.0, 0.0]), scale, reach)
    turns = np.array([(i, j, 0) for i in range(-3, 4) for j in range(-3, 4)])
    for x in rng.normal(0, 30, (50, 3)):
        wrapped = window.wrap(x)
        periods = (wrapped - x)[:2] / (2 * reach[:2])
        np.testing.assert_allclose(periods, periods.round(), atol=1e-10)
        assert wrapped[2] == x[2]
        inside = window.holds(wrapped + turns * [2 * math.pi, 1.0, 0.0])
        np.testing.assert_array_equal(inside, ~turns.any(axis=1))


def test_a_ridge_of_two_angles_lies_whole_in_the_window():
    root = np.array([[1.5, 0.0], [-3.0, 0.05]])
    window = Window.around(np.zeros(2), Scale.of(root), np.full(2, math.pi))
    assert window.holds(np.linspace(-3.1, 3.1, 20)[:, None] * [1, -2]).all()
