"""Finding several modes, giving each its share, and saying so where that fails."""

import warnings

import numpy as np
import pymc as pm
import pytest
from black_boxes import Recorded, assert_same_run
from known_answers import (
    QUIET,
    assert_follows,
    assert_log_evidence,
    assert_share,
    run,
    tuning_evals,
)
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning, log_evidence, sample_likelihood
from pymc_smtm.diagnostics import report
from pymc_smtm.search.multistart import MAX_MODES

SHARES, WIDTHS = np.array([0.6, 0.3, 0.1]), np.array([0.3, 0.9, 0.5])
CENTRES = np.array([[5.0, 5, -4, 0], [-4, -3, 3, 1], [4, -5, 2, -6]])
BOX = [(-10, 10)] * 4


def normal(x, centre=0.0, width=1.0):
    return (-(((x - centre) / width) ** 2) / 2 - np.log(width * np.sqrt(2 * np.pi))).sum(axis=-1)


def parts(x):
    return np.log(SHARES) + normal(x[..., None, :], CENTRES, WIDTHS[:, None])


def three_modes(x):
    return np.logaddexp.reduce(parts(x), axis=-1)


def sample(loglike=three_modes, prior=BOX, **options):
    options = QUIET | {"vectorized": True, "discard_tuned_samples": False} | options
    return sample_likelihood(loglike, prior, **options)


@pytest.mark.parametrize("options", [{}, {"N": 3, "weight": "local"}, {"adapt": "diag"}])
def test_unequal_modes_get_their_shares_and_their_shapes(options):
    result = sample(**options)
    x, labels = result.posterior["x"].values, result.sample_stats["smtm_mode"].values
    truth, [step] = parts(x).argmax(axis=-1), report(result).steps
    assert_follows((x - CENTRES[truth]) / WIDTHS[truth, None], stats.norm())
    assert len(step.modes) == 3
    for k, share in enumerate(SHARES):
        assert_share(truth == k, share)
        [label] = np.unique(labels[truth == k])
        assert step.modes[label].share == (truth == k).mean()
        assert 0.5 < step.modes[label].error / np.sqrt(share * (1 - share) / truth.size) < 3
    assert step.crossings >= (np.diff(labels) != 0).sum() > 1000
    assert step.searched > 30
    assert report(result).ok
    assert_log_evidence(result, -4 * np.log(20))
    with pytest.warns(SMTMWarning, match="only the largest"):
        loc = pymc_smtm.fitted_sphere(result)["loc"]
    np.testing.assert_allclose(loc, 2 * np.arctanh(CENTRES[0] / 10), atol=0.1)


def test_the_report_and_the_plot_show_the_shares():
    result = sample(draws=300)
    text, shares = str(report(result)), [mode.share for mode in report(result).steps[0].modes]
    assert "3, with" in text
    assert f"share {max(shares):.3f} +/-" in text
    assert "extra starts" in text
    figure = pymc_smtm.plots.plot_modes(result)
    assert [bar.get_width() for bar in figure.axes[0].patches] == shares
    with pytest.raises(ValueError, match="raise search"):
        pymc_smtm.plots.plot_modes(sample(x0=CENTRES[0], search=0, draws=10))


def test_with_no_prior_the_search_widens_the_start():
    def logp(x):
        return np.logaddexp(*(np.log(w) - ((x - c) ** 2).sum(1) / 2 for w, c in ((1, -5), (3, 5))))

    result = run(logp, [4.0, 6.0])
    assert_share(result.posterior["x"].values[..., 0] < 0, 0.25)
    assert_log_evidence(result, np.log(4 * 2 * np.pi))


def lattice(side):
    return lambda x: 30 * np.cos(2 * np.pi * side * x - np.pi).sum(axis=1)


def test_dozens_of_modes_are_all_found():
    result = sample(lattice(6), [(0, 1)] * 2)
    counts = np.bincount((result.posterior["x"].values * 6).astype(int).reshape(-1, 2) @ [6, 1])
    assert len(report(result).steps[0].modes) == len(counts) == 36
    assert np.abs(counts / counts.mean() - 1).max() < 0.6
    assert_log_evidence(result, 2 * np.log(np.i0(30)))


def test_too_many_modes_are_told_of():
    with pytest.warns(SMTMWarning, match=f"more than {MAX_MODES} modes"):
        result = sample(lattice(10), [(0, 1)] * 2, draws=100)
    with pytest.warns(SMTMWarning, match=f"more than {MAX_MODES} modes"):
        assert not log_evidence(result).reliable


def test_a_needle_on_the_slope_of_a_wide_mode_gets_its_share():
    def loglike(x):
        return np.logaddexp(normal(x), normal(x, 0.9, 0.1))

    result = sample(loglike, [(-6, 6)] * 2, x0=[[0.9, 1.0], [-1, -1], [-2, 1], [1, -2]])
    near = np.abs(result.posterior["x"].values - 0.9).max(axis=2) < 0.4
    assert_share(near, 0.5 + 0.5 * (stats.norm.cdf(1.3) - stats.norm.cdf(0.5)) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_bent_modes_get_warps_of_their_own(seed):
    def inputs(x):
        side = np.sign(x[..., 0])
        return np.stack(
            [x[..., 0] - 20 * side, 5 * (x[..., 1] - side * (x[..., 0] - 20 * side) ** 2)], -1
        )

    result = sample(
        lambda x: -(inputs(x) ** 2).sum(1) / 2 + (x[:, 0] > 0), [(-40, 40)] * 2, random_seed=seed
    )
    assert_follows(inputs(x := result.posterior["x"].values), stats.norm())
    assert_share(x[..., 0] < 0, 1 / (1 + np.e))
    assert report(result).steps[0].warped[0]
    assert_log_evidence(result, np.log((1 + np.e) * 2 * np.pi / 5 / 80**2))


@pytest.mark.parametrize("seed", range(6))
def test_bounds_do_not_hide_which_value_leads_a_ridge(seed):
    def loglike(x):
        return -(x[:, ::2] ** 2 + ((x[:, 1::2] - x[:, ::2] ** 2 / 2 + 4) / 0.1) ** 2).sum(1) / 2

    result = sample(loglike, [(-10, 10)] * 4, max_evals=60_000, batch_size=64, random_seed=seed)
    assert_follows(result.posterior["x"].values[..., ::2], stats.norm())
    assert report(result).evals_per_ess < 20


def test_modes_on_a_circle_keep_their_shares_across_its_cut():
    def loglike(x):
        bumps = (np.log(w) + 30 * np.cos(x[:, 0] - at) for w, at in ((3, 0.1), (1, 3)))
        return np.logaddexp(*bumps)

    result = sample(loglike, [(0, 2 * np.pi), stats.norm()], periodic=[0])
    assert_share(np.cos(result.posterior["x"].values[..., 0]) < 0, 0.25)
    assert_log_evidence(result, np.log(4 * np.i0(30)))


def test_the_far_side_of_an_angle_is_covered():
    """An orbit's eccentricity and angle: a normal in the plane, off the origin."""

    def plane(x):
        return x[..., :1] * np.stack([np.cos(x[..., 1]), np.sin(x[..., 1])], axis=-1)

    def loglike(x):
        return normal(plane(x), [1.5, 0]) + np.log(x[:, 0])

    result = sample(loglike, [(0, 20), (0, 2 * np.pi)], periodic=[1])
    assert result.sample_stats["n_transitions"].max() <= 5
    assert_follows(plane(result.posterior["x"].values) - [1.5, 0], stats.norm())
    assert not result.sample_stats["smtm_mode"].any()
    assert_log_evidence(result, -np.log(40 * np.pi))


def test_shares_that_rest_on_few_crossings_are_a_finding():
    with pytest.warns(SMTMWarning, match="crossed between them too seldom"):
        result = sample(draws=8, thin=1)
    assert any(found.serious and found.topic == "modes" for found in report(result).findings)


def test_search_sets_the_number_of_extra_starts():
    def searched(**options):
        result = sample(lambda x: -(x**2).sum(1), draws=1, **options)
        return int(result.sample_stats["smtm_searched"][0, 0]), tuning_evals(result)

    (none, plain), (auto, cost) = searched(search=0), searched()
    assert none == 0 < auto
    assert cost < plain + 2500
    assert searched(search=70)[0] == 70
    assert searched(loc=0.0, scale=0.3)[0] > searched(adapt="step_size")[0] == 0
    assert searched(loc=0.0, scale=0.3, search=5)[0] == 5


@pytest.mark.parametrize(
    ("search", "error"), [(-1, ValueError), ("all", TypeError), (2.5, TypeError), (True, TypeError)]
)
def test_a_bad_search_is_refused(search, error):
    with pytest.raises(error, match=r"search=.*'auto' or a whole number"):
        sample(search=search)


def test_the_papers_transition_only_tells_of_modes_that_it_is_asked_to_find():
    with pytest.warns(SMTMWarning, match="more than one mode"):
        result = sample(adapt="step_size", search=20, x0=CENTRES[0], tune=50, draws=20)
    assert not result.sample_stats["smtm_leaps"].any()


def test_climbs_run_side_by_side_and_no_draw_depends_on_that():
    logp = Recorded(three_modes)
    assert_same_run(sample(logp, batch_size=500, draws=60), sample(vectorized=False, draws=60))
    assert max(logp.batches[:100]) > 40


@pytest.mark.parametrize("pause", [700, 2500, 7000])
def test_a_checkpoint_resumes_within_the_search_and_after_it(pause, tmp_path):
    path = tmp_path / "run.smtm"
    with warnings.catch_warnings(action="ignore"):
        sample(checkpoint=path, max_evals=pause, draws=40)
        sample(checkpoint=path, draws=40)
    resumed = sample(checkpoint=path, draws=100)
    assert_same_run(resumed, sample(draws=100))
    assert log_evidence(pymc_smtm.load_checkpoint(path)) == log_evidence(resumed)


def pm_sample(step, **options):
    return pm.sample(step=step, cores=1, **QUIET | {"chains": 2, "tune": 300} | options)


@pytest.fixture(scope="module")
def vague_mixture():
    rng = np.random.default_rng(3)
    y = np.concatenate([rng.normal(-1, 1, 100), rng.normal(2, 1, 50)])
    with pm.Model() as model:
        means, weight = pm.Normal("mu", 0, 300, shape=2), pm.Beta("weight", 2, 2)
        pm.NormalMixture("y", [weight, 1 - weight], means, pm.HalfNormal("sigma", 2), observed=y)
    return pymc_smtm.compile_model(model)


@pytest.mark.parametrize("seed", range(8))
def test_both_labellings_are_found_where_most_starts_leave_a_component_empty(vague_mixture, seed):
    means = pymc_smtm.sample(vague_mixture, **QUIET | {"random_seed": seed}).posterior["mu"].values
    assert_share(means[..., 0] < means[..., 1], 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_both_labellings_are_found_where_a_component_has_several_values(seed):
    rng = np.random.default_rng(4)
    y = np.vstack([rng.normal([-1, 3, 0], 1, (50, 3)), rng.normal([2, -1, 3], 1, (30, 3))])

    def loglike(x):
        squares = ((y - x[:, :6].reshape(-1, 2, 1, 3)) ** 2).sum(axis=-1)
        weights = np.column_stack([x[:, 6], 1 - x[:, 6]])[..., None]
        return np.logaddexp.reduce(np.log(weights) - squares / 2, axis=1).sum(axis=1)

    prior = [*[stats.norm(0, 100)] * 6, stats.beta(2, 2)]
    result = sample_likelihood(loglike, prior, vectorized=True, **QUIET | {"random_seed": seed})
    assert_share(result.posterior["x"].values[..., 6] < 0.5, 0.5)


def test_each_chain_of_pm_sample_finds_every_labelling_of_a_mixture():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(at, 0.7, size) for at, size in ((-4, 25), (0, 15), (5, 20))])
    with pm.Model():
        means = pm.Normal("mu", 0, 5, shape=3)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), means, 0.7, observed=y)
        result = pm_sample(pymc_smtm.SMTM(N=2))
    orders = result.posterior["mu"].values.argsort(axis=2) @ [9, 3, 1]
    assert len(np.unique(orders)) == 6
    for order in np.unique(orders):
        assert_share(orders == order, 1 / 6)
    assert [round(12 * mode.share) for mode in report(result).steps[0].modes] == [2] * 6
    assert log_evidence(result).reliable


@pytest.fixture(scope="module")
def lopsided_pair():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.2, 0.8], mu=[-30, 30], sigma=0.5, initval=30.0)
    return model


def test_a_model_is_searched_from_its_prior_and_not_from_its_initial_values(lopsided_pair):
    with lopsided_pair:
        assert_share(pm_sample(pymc_smtm.SMTM()).posterior["x"].values < 0, 0.2)


def test_a_flat_sampler_cannot_leap_and_says_so(lopsided_pair):
    with lopsided_pair, pytest.warns(SMTMWarning, match="more than one mode"):
        result = pm_sample(pymc_smtm.RWM(), draws=50)
    assert (result.posterior["x"] > 0).all()


def test_the_report_matches_modes_that_chains_number_differently(lopsided_pair):
    with lopsided_pair:
        result = pm_sample(pymc_smtm.SMTM(), chains=3)
    x, labels = result.posterior["x"].values, result.sample_stats["smtm_mode"].values
    labels[1] = 1 - labels[1]
    assert [mode.share for mode in report(result).steps[0].modes] == [
        (x < 0).mean(),
        (x > 0).mean(),
    ]
    x[2], labels[2] = np.abs(x[2]), 0  # As if that chain had found only the upper mode.
    assert min(mode.share for mode in report(result).steps[0].modes) == (x < 0).mean()
    assert "disagree about their shares" in report(result).findings[0].message


def product(x):
    return -(((x[:, 0] * x[:, 1] - 2) / 0.1) ** 2) / 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("width", [3, 6])
def test_both_branches_of_a_product_are_followed_to_their_ends(width, seed):
    result = sample(product, [stats.norm(0, width)] * 2, max_evals=150_000, random_seed=seed)
    # With one factor fixed, the integral over the other is a normal density.
    grid = np.linspace(-8 * width, 8 * width, 200_001)
    density = stats.norm.pdf(grid, 0, width) * stats.norm.pdf(2, 0, np.hypot(0.1, grid * width))
    far = density[abs(grid) > 1.5 * width].sum() / density.sum()
    for factor in np.moveaxis(result.posterior["x"].values, -1, 0):
        assert_share(factor > 1.5 * width, far / 2)
        assert_share(factor < -1.5 * width, far / 2)
    assert len(report(result).steps[0].modes) == 2
    assert_log_evidence(result, np.log(np.trapezoid(density, grid) * 0.1 * np.sqrt(2 * np.pi)))


def test_a_run_on_bent_modes_resumes_with_the_same_draws(tmp_path):
    prior, options = [stats.norm(0, 6)] * 2, {"draws": 60, "random_seed": 0}
    whole, path = sample(product, prior, **options), tmp_path / "run.smtm"
    for budget in np.linspace(500, tuning_evals(whole), 8, endpoint=False, dtype=int).tolist():
        with pytest.warns(SMTMWarning, match="during tuning"):
            sample(product, prior, checkpoint=path, max_evals=budget, **options)
    resumed = sample(product, prior, checkpoint=path, **options)
    assert np.array_equal(resumed.posterior["x"], whole.posterior["x"])
