"""The pieces of tuning, each against an exact answer."""

import numpy as np
import pytest
from scipy import signal

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import ROW_LP, ROW_SIZE
from pymc_smtm.search.density import Objective
from pymc_smtm.search.newton import Peak, maximise
from pymc_smtm.settings import check_settings
from pymc_smtm.tuning.elliptical import refit
from pymc_smtm.tuning.mixing import autocorrelation_times
from pymc_smtm.tuning.paper import Moments
from pymc_smtm.tuning.tuner import Tuner


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def standard_sphere(dim):
    scale = Scale.of(np.full(dim, dim**0.5))
    return Geometry(True, np.zeros(dim), scale, 1.0, np.full(dim, np.inf))


def climbed(logp, x, rng):
    start = Peak(x, logp(x[None])[0], Scale.of(np.ones(len(x))))
    with np.errstate(all="ignore"):
        return maximise(Objective(logp, np.full(len(x), np.inf), rng, allow_dense=True), start)


@pytest.mark.parametrize("adapt", ["auto", "paper"])
def test_adaptation_is_increasingly_rare(adapt, rng):
    tuner, lengths = Tuner(check_settings(2, adapt=adapt), 0, np.full(2, np.inf), 4, True), []
    for _ in range(8):
        lengths.append(tuner.epoch_left)
        x = rng.normal(size=(4, lengths[-1], 2))
        table = np.zeros((*x.shape[:2], ROW_SIZE))
        table[..., ROW_LP] = -0.5 * (x**2).sum(axis=2)
        assert tuner.observe(x, table, x[:, :0], 0.0)
    assert (np.diff(lengths) > 0).all()


def test_online_moments_equal_those_of_the_batch(rng):
    x, moments = 1e8 + rng.normal(size=(100, 3)), Moments()
    for part in np.split(x, [1, 40]):
        moments.add(part)
    expected = [100, 100 * x.var(axis=0).sum(), *x.mean(axis=0)]
    np.testing.assert_allclose([moments.count, moments.square, *moments.mean], expected, 1e-6)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.95])
def test_the_autocorrelation_time_of_an_autoregression(rho, rng):
    series = signal.lfilter([1], [1, -rho], rng.normal(size=(4, 50_000, 1)), axis=1)
    assert autocorrelation_times(series)[0, 0] == pytest.approx((1 + rho) / (1 - rho), rel=0.2)


def test_chains_that_disagree_count_as_slow(rng):
    series = rng.normal(size=(2, 500, 1)) + np.array([0, 10])[:, None, None]
    assert autocorrelation_times(series)[0, 0] > 500


def test_a_climb_is_exact_on_a_gaussian(rng):
    root = np.tril(rng.normal(size=(6, 6))) + 4 * np.eye(6)
    whiten = np.linalg.inv(root).T
    peak = climbed(lambda x: -0.5 * (((x - 100) @ whiten) ** 2).sum(axis=1), np.zeros(6), rng)
    assert peak.summit
    assert np.linalg.norm((peak.x - 100) @ whiten) < 0.5
    np.testing.assert_allclose(np.linalg.svd(whiten.T @ peak.scale.full())[1], 1, atol=0.25)


def test_a_climb_does_not_dive_down_a_funnel(rng):
    def funnel(x):  # Its density is greatest at v = -40.5, where there is no mass.
        v = x[:, 0]
        return -(v**2) / 18 - 4.5 * v - 0.5 * np.exp(-v) * (x[:, 1:] ** 2).sum(axis=1)

    assert abs(climbed(funnel, np.zeros(10), rng).x[0]) < 6


def test_a_climb_stops_where_its_scale_would_be_singular(rng):
    def knife_edge(x):
        return -0.5 * (1e20 * (x[:, 0] - x[:, 1])) ** 2 - 0.5 * (x[:, 0] + x[:, 1]) ** 2

    peak = climbed(knife_edge, np.zeros(2), rng)
    assert np.isfinite(peak.scale.solve(np.ones((1, 2)))).all()


def test_a_refit_finds_the_centre_and_the_covariance(rng):
    root = np.tril(rng.normal(size=(5, 5))) + 3 * np.eye(5)
    x, geometry = 2 + rng.normal(size=(4000, 5)) @ root.T, standard_sphere(5)
    for _ in range(3):
        geometry, change = refit(geometry, x, 4000, rotate=True, allow_dense=True, fit_tail=True)
    assert change < 0.1
    assert np.linalg.norm(np.linalg.solve(root, geometry.loc - 2)) < 0.15
    ratios = np.linalg.svd(np.linalg.solve(root, geometry.scale.full()))[1] / 5**0.5
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_noise_does_not_spoil_a_good_fit(rng):
    x = rng.normal(size=(400, 100))
    geometry, change = refit(standard_sphere(100), x, 400, True, allow_dense=True, fit_tail=True)
    assert change < 0.5
    assert len(geometry.scale.left) < 4
    assert not geometry.scale.dense
