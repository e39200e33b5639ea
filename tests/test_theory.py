import math

import numpy as np
import pytest
from scipy.special import ndtr, softmax

from pymc_smtm import theory

both_weights = pytest.mark.parametrize("weight", ["global", "local"])

# (ESJD, acceptance) for N = 1 to 5 on a product of N(0.1, 0.99) at λ = 1.
OPTIMA = {
    "global": [(131.2, 0.234), (221.5, 0.320), (291.0, 0.365), (347.9, 0.392), (396.1, 0.411)],
    "local": [(131.2, 0.234), (213.3, 0.305), (275.3, 0.344), (325.7, 0.371), (368.5, 0.391)],
}


def printed_phis(x, y, weight, j):
    """φ₁ and φ₂ as the paper prints them, without logarithms."""
    ex, ey, exj = np.exp(x), np.exp(y), np.exp(x[:, [j]])
    if weight == "global":
        forward, backward = ex.sum(1), (exj * ey).sum(1) + 1
    else:
        forward, backward = np.sqrt(ex * exj).sum(1), np.sqrt(exj * ey).sum(1) + 1
    return np.minimum(1, forward / backward), exj[:, 0] / np.maximum(forward, backward)


@both_weights
@pytest.mark.parametrize(("N", "j"), [(1, 0), (2, 1), (5, 0), (5, 3)])
def test_phis_are_the_papers(weight, N, j):
    x, y = np.split(np.random.default_rng(0).normal(-1, 3, (200, 2 * N - 1)), [N], axis=1)
    one, two = printed_phis(x, y, weight, j)
    np.testing.assert_allclose(theory.phi1(x, y, weight, j=j), one, rtol=1e-12)
    np.testing.assert_allclose(theory.phi2(x, y, weight, j=j), two, rtol=1e-12)


@both_weights
def test_phis_do_not_overflow(weight):
    assert theory.phi1([5000, -5000], [-5000], weight) == 1
    assert theory.phi2([5000, -5000], [-5000], weight, j=1) == 0


@both_weights
@pytest.mark.parametrize(("N", "sigma"), [(1, 2), (2, 0.3), (3, 3), (10, 4), (100, 5), (1000, 6)])
def test_quadrature_agrees_with_monte_carlo(weight, N, sigma):
    rng, size = np.random.default_rng(0), min(100_000, 2_000_000 // N)
    x, y = np.split(rng.normal(-(sigma**2) / 2, sigma, (size, 2 * N - 1)), [N], axis=1)
    # Select a try as the sampler does and move it to the front.
    odds = softmax(x if weight == "global" else x / 2, axis=1)
    rows, chosen = np.arange(size), (odds.cumsum(1) > rng.random((size, 1))).argmax(1)
    x[rows, 0], x[rows, chosen] = x[rows, chosen], x[rows, 0]
    accepted, _ = printed_phis(x, y, weight, 0)
    assert theory.acceptance_rate(sigma, N, weight) == pytest.approx(
        accepted.mean(), abs=4 * accepted.std() / math.sqrt(size)
    )


@both_weights
@pytest.mark.parametrize("N", range(1, 6))
def test_table_of_optima(weight, N):
    esjd, acceptance = OPTIMA[weight][N - 1]
    best = theory.optimal_scaling(N, weight, fisher=1 / 0.99, radius_factor=1)
    assert best.esjd == pytest.approx(esjd, rel=0.01)
    assert best.acceptance == pytest.approx(acceptance, abs=0.01)


@both_weights
@pytest.mark.parametrize("N", [1, 7, 2000])
def test_optimum_is_the_highest_peak(weight, N):
    target = {"fisher": 1.5, "radius_factor": 3.0}
    best = theory.optimal_scaling(N, weight, **target)
    assert theory.esjd(best.ell, N, weight, **target) == pytest.approx(best.esjd)
    for factor in (0.2, 0.35, 0.5, 0.75, 0.98, 1.02, 1.5):
        assert theory.esjd(factor * best.ell, N, weight, **target) < best.esjd


def test_one_try_is_random_walk_metropolis():
    assert theory.optimal_scaling(1) == pytest.approx((2.381, 1.326, 0.234), abs=5e-4)
    assert theory.acceptance_rate(1.5, 1, fisher=4) == pytest.approx(2 * ndtr(-1.5))


@pytest.mark.parametrize(("mean", "factor"), [(0.5, 1.0), (0.1, 0.2), (0.0, 4.0)])
def test_gain_over_flat_space(mean, factor):
    fisher = 1 / (1 - mean**2)
    alpha, beta = 4 * factor / (1 + factor) ** 2, 1 - mean**2
    gamma = 1 / (beta * fisher)
    gain = theory.gain(fisher=fisher, radius_factor=factor)
    assert gain == pytest.approx(1 / (1 - alpha * beta * gamma))
    sphere = theory.optimal_scaling(3, fisher=fisher, radius_factor=factor)
    assert sphere.esjd == pytest.approx(gain * theory.optimal_scaling(3, fisher=fisher).esjd)


def test_a_perfect_sphere_has_no_optimum():
    assert theory.acceptance_rate(50, 4, radius_factor=1) == 1
    assert theory.gain(fisher=1) == math.inf
    with pytest.raises(ValueError, match="no finite optimum"):
        theory.optimal_scaling(4, radius_factor=1)


@both_weights
def test_limits_in_ell(weight):
    rates = [theory.acceptance_rate(ell, 6, weight) for ell in (0, 1e-5, 30, 70, 1e300)]
    assert rates == pytest.approx([1, 1, 0, 0, 0], abs=1e-4)


@both_weights
def test_limit_as_n_grows(weight):
    limit = theory.large_n_acceptance_rate(2, weight)
    assert limit == pytest.approx(2 * ndtr(-1) if weight == "global" else 1)
    assert theory.acceptance_rate(2, 10**6, weight) == pytest.approx(limit, abs=1e-3)


def test_optimal_global_acceptance_does_not_return_to_that_of_one_try():
    assert theory.optimal_scaling(2000).acceptance > 0.5


@pytest.mark.parametrize("factor", [None, 0.3, 1.0, 5.0])
@pytest.mark.parametrize("ell", [0.0, 1e-9, 2.4, 14.0])
def test_step_size_round_trip(ell, factor):
    h = theory.ell_to_step_size(ell, 100, radius_factor=factor)
    assert theory.step_size_to_ell(h, 100, radius_factor=factor) == pytest.approx(ell, 1e-12, 0)
    if factor is None:
        assert h == pytest.approx(ell / 10)
    else:
        alpha = 4 * factor / (1 + factor) ** 2
        assert (1 + 99 * h**2) ** -0.5 == pytest.approx(1 - alpha * ell**2 / 200)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: theory.optimal_scaling(0), ValueError, "N=0"),
        (lambda: theory.optimal_scaling(2.0), TypeError, "N=2.0"),
        (lambda: theory.optimal_scaling(True), TypeError, "N=True"),
        (lambda: theory.optimal_scaling(2, "sqrt"), ValueError, "weight='sqrt'"),
        (lambda: theory.optimal_scaling(2, abs), TypeError, "'global' or 'local'"),
        (lambda: theory.optimal_scaling(2, fisher=0), ValueError, "fisher=0"),
        (lambda: theory.optimal_scaling(2, fisher=math.nan), ValueError, "fisher=nan"),
        (lambda: theory.optimal_scaling(2, radius_factor=-1), ValueError, "radius_factor=-1"),
        (lambda: theory.gain(fisher=0.5), ValueError, "fisher=0.5"),
        (lambda: theory.esjd(-1, 2), ValueError, "ell=-1"),
        (lambda: theory.esjd("1", 2), TypeError, "ell='1'"),
        (lambda: theory.ell_to_step_size(31, 100, radius_factor=1), ValueError, "d above 480.5"),
        (lambda: theory.ell_to_step_size(1, 1, radius_factor=1), ValueError, "d=1"),
        (lambda: theory.step_size_to_ell(math.inf, 5), ValueError, "step_size=inf"),
        (lambda: theory.phi1([0, 0], [0, 0]), ValueError, "N - 1"),
        (lambda: theory.phi1([0, 0], [math.nan]), ValueError, "y contains nan"),
        (lambda: theory.phi2([0, 0], [0], j=2), ValueError, "j=2"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
