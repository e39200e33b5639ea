"""Default tuning gives the exact answer, and no warning, on each kind of awkward target."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from known_answers import QUIET, assert_follows, run, tuning_evals
from scipy import stats

import pymc_smtm

UNITS = np.array([1e-15, 1e-7, 1.0, 1e12, 1e30])
WIDTHS = np.array([1e-12, 1e20])
OFFSETS, SPREADS = np.array([2459000.5, -1e12]), np.array([1e-3, 1.0])


def inside(allowed, terms):
    return np.where(allowed, terms, -np.inf)


# Each value's log density, its distribution, and the start.
INDEPENDENT = {
    "any_units": (lambda x: -((x / UNITS - 3) ** 2) / 2, stats.norm(3 * UNITS, UNITS), [0.0] * 5),
    "large_offset": (
        lambda x: -(((x - OFFSETS) / SPREADS) ** 2) / 2,
        stats.norm(OFFSETS, SPREADS),
        [0.0, 0.0],
    ),
    "tiny_and_far": (lambda x: -((x / 1e-15) ** 2) / 2, stats.norm(0, 1e-15), [1.0]),
    "far_start": (lambda x: -(x**2) / 2, stats.norm(), [1e30, -1e12, 5.0]),
    "farther_than_any_peak": (lambda x: -(x**2) / 2, stats.norm(), [1e120, 5.0]),
    "far_in_a_straight_tail": (lambda x: -np.abs(x), stats.laplace(), [1e15, -1e8]),
    "far_in_a_heavy_tail": (lambda x: -3 * np.log1p(x**2 / 5), stats.t(5), [1e20, -1e8, 5.0]),
    "start_beside_walls": (
        lambda x: inside((x > 0) & (x < WIDTHS), 0.0),
        stats.uniform(0, WIDTHS),
        1e-9 * WIDTHS,
    ),
    "start_on_a_wall": (lambda x: inside(x >= 0, -x), stats.expon(), [0.0]),
    "mode_on_a_wall": (lambda x: inside(x > 5, -(x**2) / 2), stats.truncnorm(5, np.inf), [20.0]),
    "skewed_and_huge": (lambda x: 2 * np.log(x) - x / 1e25, stats.gamma(3, scale=1e25), [1.0]),
}


@pytest.mark.parametrize("name", INDEPENDENT)
def test_units_starts_and_walls(name):
    terms, distribution, x0 = INDEPENDENT[name]
    assert_follows(run(lambda x: terms(x).sum(axis=1), x0, draws=400).posterior["x"], distribution)


@pytest.mark.parametrize("chains", [1, 2])
def test_a_flat_axis_between_walls_never_derails_tuning(chains):
    def logp(x):
        return inside((x[:, 0] > 0) & (x[:, 0] < 1) & (x[:, 1] < 0.7), -(x[:, 1:] ** 2).sum(axis=1))

    for seed in range(20):
        result = run(
            logp, [0.5, 0.5, 0], chains=chains, draws=1, random_seed=seed, max_evals=50_000
        )
        assert result.sample_stats["n_transitions"].max() < 50


def test_a_region_of_nan_is_counted_and_avoided():
    result = run(lambda x: 2 * np.log(x[:, 0]) - x[:, 0], [1.0])
    assert_follows(result.posterior["x"], stats.gamma(3))
    assert result.sample_stats["n_nonfinite"].sum() > 0


@pytest.mark.parametrize(("dim", "condition"), [(10, 1e10), (40, 1e6)])
def test_bad_conditioning_costs_a_few_hessians(dim, condition):
    rng = np.random.default_rng(dim)
    whiten = np.linalg.qr(rng.normal(size=(dim, dim)))[0] / np.geomspace(1, condition**0.5, dim)
    result = run(lambda x: -0.5 * (((x - 3) @ whiten) ** 2).sum(axis=1), np.zeros(dim))
    assert_follows(((result.posterior["x"].values - 3) @ whiten)[..., :: dim // 5], stats.norm())
    assert tuning_evals(result) < 6 * dim**2 + 5000


@pytest.mark.parametrize(("dim", "nu"), [(1, 0.5), (4, 1), (20, 2)])
def test_heavy_tails_mix_like_light_ones(dim, nu):
    result = run(lambda x: -(nu + dim) / 2 * np.log1p((x**2).sum(axis=1) / nu), np.full(dim, 1e6))
    x = result.posterior["x"].values
    assert_follows((x**2).mean(axis=2), stats.f(dim, nu))
    assert_follows(x[..., 0], stats.t(nu))
    assert pymc_smtm.fitted_sphere(result)["tail"] > 1.3
    assert result.sample_stats["n_transitions"].max() < 20


def test_light_tails_keep_the_papers_projection():
    result = run(lambda x: -0.5 * (x**2).sum(axis=1), np.ones(8), draws=10)
    assert pymc_smtm.fitted_sphere(result)["tail"] == 1


@pytest.mark.parametrize(("dim", "rank"), [(500, 0), (150, 2), (500, 2)])
def test_many_dimensions_take_the_cheapest_form(dim, rank):
    axes = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, 2)))[0][:, :rank]
    scales, change = np.geomspace(0.1, 10, dim), np.array([1 / 20, 8])[:rank] - 1

    def white(x):
        return x / scales + ((x / scales) @ axes * change) @ axes.T

    result = run(lambda x: -0.5 * (white(x) ** 2).sum(axis=1), np.ones(dim), chains=16, draws=100)
    sizes = result.smtm_sphere.sizes
    assert "row" not in sizes
    assert rank <= sizes.get("rank", 0) <= 8 * rank
    w = white(result.posterior["x"].values)
    assert_follows(np.concatenate([w[..., :2], w @ axes], axis=2), stats.norm())
    assert_follows((w**2).sum(axis=2), stats.chi2(dim))


def test_a_sphere_far_too_narrow_along_one_axis_is_widened():
    scale = np.array([0.05, 1, 1, 1, 1, 1]) * 6**0.5
    result = run(lambda x: -0.5 * (x**2).sum(axis=1), np.zeros(6), loc=0, scale=scale)
    assert_follows(result.posterior["x"], stats.norm())


@pytest.mark.parametrize("sampler", ["SMTM", "MTM"])
def test_angles_wherever_their_mode_lies(sampler):
    kappa = np.array([0.1, 2.0, 50.0])
    with pm.Model():
        pm.VonMises("angle", 3.1, kappa, initval=np.zeros(3))
        result = pm.sample(step=getattr(pymc_smtm, sampler)(), cores=1, chains=2, **QUIET)
    around_the_mode = (result.posterior["angle"].values - 3.1 + np.pi) % (2 * np.pi) - np.pi
    assert_follows(around_the_mode, stats.vonmises(kappa))


def test_transforms_that_change_shape():
    counts = np.array([1.0, 2, 5])
    with pm.Model():
        pm.Dirichlet("w", counts)
        pm.ZeroSumNormal("z", shape=3)
        result = pm.sample(step=pymc_smtm.SMTM(), cores=1, chains=2, **QUIET)
    assert_follows(result.posterior["w"], stats.beta(counts, 8 - counts))
    assert_follows(result.posterior["z"], stats.norm(0, (2 / 3) ** 0.5))


def test_a_curved_ridge_is_sampled_and_not_taken_for_two_modes():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("across", (pm.Normal("y", x**2, 0.5) - x**2) / 0.5)
        result = pymc_smtm.sample(cores=1, **QUIET)
    assert_follows(result.posterior["x"], stats.norm())
    assert_follows(result.posterior["across"], stats.norm())


def test_a_funnel_warns_where_there_is_no_warp():
    with pm.Model(), pytest.warns(pymc_smtm.SMTMWarning, match="non-centred"):
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=4)
        pymc_smtm.sample(cores=1, draws=100, adapt="dense", **QUIET)


def test_each_chain_of_pm_sample_leaves_a_minor_mode():
    with pm.Model():
        x = pm.Flat("x", shape=2, initval=np.array([4.0, 3.0]))
        minor = -30 - 2 * pt.sum((x - np.array([4.0, 3.0])) ** 2)
        pm.Potential("modes", pt.logaddexp(-0.5 * pt.sum((x / 0.5) ** 2), minor - 5))
        result = pm.sample(step=pymc_smtm.SMTM(), cores=1, draws=300, **QUIET)
    assert_follows(result.posterior["x"], stats.norm(0, 0.5))
