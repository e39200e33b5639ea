"""The parts of the search, each on a density whose answer is known."""

import math

import numpy as np
import pytest
from scipy import stats

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search import structure
from pymc_smtm.search.density import Objective, shorter_way
from pymc_smtm.search.derivatives import Site, probe, third_differences
from pymc_smtm.search.effort import MULTIMODAL_EVALS, Effort, plain_budget
from pymc_smtm.search.hessian import newton_step
from pymc_smtm.search.improper import unbounded_direction
from pymc_smtm.search.label_switching import switched_peaks
from pymc_smtm.search.lbfgs import lbfgs
from pymc_smtm.search.multistart import Search
from pymc_smtm.search.newton import Peak, maximise
from pymc_smtm.search.outskirts import far_starts
from pymc_smtm.search.peaks import Landscape
from pymc_smtm.search.profiles import profile_maxima, wavy_axes
from pymc_smtm.search.rotation import Rotation, find_rotation, in_a_neck
from pymc_smtm.search.scales import unpinned
from pymc_smtm.search.sparse_hessian import linked
from pymc_smtm.search.starts import extra_starts
from pymc_smtm.search.tempering import Population, resample
from pymc_smtm.search.valleys import MAX_BENDS, joined

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def objective_of(logp, dim, box=None, **options):
    draws = box and (lambda count, rng: rng.uniform(-box, box, (count, dim)))
    reach, rng = np.full(dim, math.inf), np.random.default_rng(0)
    return Objective(logp, reach, rng, True, prior_draws=draws, **options)


def peak_at(objective, x, widths=1.0):
    x = np.array(x, float)
    return Peak(x, float(objective.logp(x[None])[0]), Scale.of(widths * np.ones(len(x))), True)


def normal(x):
    return -(x**2).sum(axis=-1) / 2


def bumps(centres, widths, weights):
    centres, widths = np.array(centres, float), np.array(widths, float)

    def logp(x):
        parts = normal((x[:, None] - centres) / widths[:, None])
        return np.logaddexp.reduce(parts + np.log(weights / widths ** x.shape[1]), axis=1)

    return logp


def banana(x):
    return -(x[:, 0] ** 2 / 4 + ((x[:, 1] - x[:, 0] ** 2) / 0.1) ** 2) / 2


def funnel(x):
    return -(x[:, 0] ** 2) / 4.5 - (x[:, 1:] ** 2 / np.exp(x[:, :1]) + x[:, :1]).sum(axis=1) / 2


def test_an_angle_goes_the_shorter_way_round():
    ways = shorter_way(np.array([[5.0, 5.0]]), np.array([math.pi, math.inf]))
    np.testing.assert_allclose(ways, [[5 - 2 * math.pi, 5]])


def test_probes_find_widths_in_any_units():
    widths = np.array([1e-9, 1.0, 1e12])
    site = Site(lambda x: normal(x / widths), np.zeros(3), 0.0, 1.0, np.full(3, math.inf))
    assert (np.abs(np.log(probe(site, Scale.of(np.ones(3)))[0].diag / widths)) < math.log(2)).all()


def test_a_third_difference_sees_only_the_cubic_part():
    site = Site(lambda x: x[:, 0] ** 3 + normal(x), np.zeros(2), 0.0, 1.0, np.full(2, math.inf))
    np.testing.assert_allclose(third_differences(site, np.ones(2), np.eye(2)), [6, 0], atol=1e-3)


def test_a_newton_step_is_exact_on_a_correlated_normal():
    objective = objective_of(lambda x: normal(np.cumsum(x - 1, axis=1)), 4)
    site = Site(objective, np.zeros(4), -15.0, 1.0, objective.reach)
    step = newton_step(site, *probe(site, Scale.of(np.ones(4))), objective)[1]
    np.testing.assert_allclose(step, 1, atol=0.01)


def test_links_whiten_a_chain_of_values():
    objective = objective_of(lambda x: normal(np.diff(x, prepend=0)), dim := 60)
    site = Site(objective, np.zeros(dim), 0.0, 1.0, objective.reach)
    scale, _ = linked(site, Scale.of(np.ones(dim)), objective)
    np.testing.assert_allclose(np.linalg.svd(np.diff(scale.full().T, prepend=0))[1], 1, atol=0.01)


def test_lbfgs_leads_each_start_to_its_own_peak_and_stops_in_a_known_one():
    objective = objective_of(bumps([[-5, 0], [5, 1]], [1, 1], [1, 1]), 2)
    x, known = np.array([[-3.0, 3], [4, -3]]), [peak_at(objective, [-5, 0])]
    first, second = lbfgs(objective, (x, objective(x)), np.ones(2), np.full(2, 5.0), known)
    assert (first.home, second.home) == (0, None)
    np.testing.assert_allclose(second.x, [5, 1], atol=0.1)


def test_a_bent_way_joins_the_arms_of_a_ridge_but_not_two_modes():
    ridge, apart = (
        objective_of(banana, 2),
        objective_of(bumps([[-5, 0], [5, 0]], [1, 1], [1, 1]), 2),
    )
    arms = [peak_at(ridge, [x, 4], 0.05) for x in (-2, 2)]
    assert not joined(ridge, *arms, bends=0)
    assert joined(ridge, *arms, MAX_BENDS)
    assert not joined(apart, *(peak_at(apart, [x, 0]) for x in (-5, 5)), MAX_BENDS)


def test_a_landscape_keeps_each_peak_once_and_ranks_them_by_mass():
    objective = objective_of(bumps([[-9], [0], [19]], [0.2, 1, 1], [3, 1, 1e-9]), 1)
    known = Landscape()
    found = [known.explore(objective, peak_at(objective, [x], 0.1)) for x in (1, -9.2, -1, 19.5)]
    assert found == [0, 1, 0, 2]
    assert [round(peak.x[0]) for peak in known.major] == [-9, 0]
    assert known.best.log_mass == pytest.approx(math.log(3 * math.sqrt(2 * math.pi)), abs=0.1)


def test_two_labellings_of_a_peak_tell_of_the_others():
    objective = objective_of(lambda x: normal(np.sort(x) - [-9, 0, 9]), 3)
    peaks = [peak_at(objective, x) for x in ([-9, 0, 9], [0, -9, 9], [-9, 9, 0])]
    found = switched_peaks(peaks, 20, objective.rng)
    assert len(found) == 3
    assert not objective(found).any()


def test_screening_picks_the_few_starts_in_a_small_basin():
    objective = objective_of(bumps([[0, 0], [7, 7]], [1, 0.1], [1, 1]), 2, box=10)
    peak = peak_at(objective, [0, 0])
    (x, _), _ = extra_starts(objective, 6, 200, (peak,), peak.x[None])
    assert np.linalg.norm(x[0] - 7) < 1.5


def test_effort_grows_with_the_signs_of_other_modes():
    objective = objective_of(bumps([[-5], [5]], [1, 1], [1, 1]), 1)
    one, two = (Landscape(tuple(peak_at(objective, [x]) for x in at)) for at in ([5], [5, -5]))
    budgets = [Effort(None).budget(one), Effort(None, uneven=True).budget(one)]
    assert plain_budget(1) == budgets[0] < budgets[1] < Effort(None).budget(two) == MULTIMODAL_EVALS
    quiet = Effort(None, quiet_starts=10)
    assert quiet.wave(one)[1] == Effort(None).wave(two)[1] < quiet.wave(two)[1]
    assert (Effort(7).wave(one)[0], Effort(7, starts=7).wave(one)[0]) == (7, 0)


@pytest.mark.parametrize(
    ("logp", "rugged"), [(normal, False), (lambda x: 9 * np.cos(9 * x).sum(1) + normal(x), True)]
)
def test_a_search_is_rugged_if_its_starts_end_apart(logp, rugged):
    objective, x = objective_of(logp, 3, box=8), np.full((1, 3), 0.1)
    search, seen = Search(x, logp(x), Scale.of(np.full(3, 0.1)), Effort(None)), False
    while not (search.finished or seen):
        search.advance(objective)
        seen = search.rugged(objective)
    assert seen == rugged


def test_only_a_density_with_many_maxima_along_an_axis_is_wavy():
    scattered = np.random.default_rng(0).uniform(-9, 9, (500, 2))
    for logp, wavy in (normal, []), (lambda x: np.cos(50 * x[:, 0]) + normal(x[:, 1:]), [0]):
        objective = objective_of(logp, 2)
        assert wavy_axes(objective, peak_at(objective, [0, 0]), scattered) == wavy


def test_a_profile_finds_the_best_of_hundreds_of_aliases():
    t = np.random.default_rng(1).uniform(-200, 200, 60)

    def logp(x):
        waves = x[:, 1:2] * np.sin(x[:, :1] * t) + x[:, 2:] * np.cos(x[:, :1] * t)
        return normal(waves - 2 * np.sin(3.3 * t + 1))

    objective = objective_of(logp, 3)
    alias = maximise(objective, peak_at(objective, [1.0, 0.1, 0.1], 1e-3))
    x, _ = profile_maxima(objective, alias, objective.rng.uniform(0.01, 6, (1000, 3)), 5)
    assert x[0, 0] == pytest.approx(3.3, abs=0.005)


def test_tempering_ends_on_the_posterior():
    objective = objective_of(bumps([[-5, 2], [5, 2]], [0.2, 0.2], [1, 1]), 2)
    population = Population.begin(objective, objective.rng.uniform(-10, 10, (1000, 2)))
    while not population.finished:
        population = population.cooled(objective)
    x = population.x
    assert population.beta == 1
    assert 0.25 < (x[:, 0] > 0).mean() < 0.75
    assert np.std([np.abs(x[:, 0]) - 5, x[:, 1] - 2]) == pytest.approx(0.2, rel=0.2)


def test_resampling_follows_the_weights_to_within_one():
    weights = np.array([0.0, 0.26, 0.0, 0.74])
    assert np.abs(np.bincount(resample(weights, 50)) - 50 * weights).max() < 1


@pytest.mark.parametrize("depth", [0.0, -8.0])
def test_the_scale_of_a_rotated_funnel_is_found_even_from_its_neck(depth):
    turn = stats.ortho_group.rvs(6, random_state=2)
    objective = objective_of(lambda x: funnel(x @ turn), 6)
    root = turn * np.exp(np.r_[0, np.full(5, depth / 2)])
    x = turn[:, 0] * depth + root @ np.full(6, 0.2)
    found = structure.examine(objective, Peak(x, objective(x[None])[0], Scale.of(root)))
    rotation, [marginal] = found.rotation, found.marginals
    unit = turn[rotation.index, 0]
    np.testing.assert_allclose(rotation.combination * unit, turn[:, 0], atol=0.01)
    quantiles = np.abs(marginal.quantiles(np.array([0.02, 0.98])) * unit)
    np.testing.assert_allclose(quantiles, stats.norm.ppf(0.98, 0, 1.5), rtol=0.1)


@pytest.mark.parametrize("logp", [funnel, banana, normal])
def test_there_is_no_rotation_where_the_values_will_do(logp):
    objective = objective_of(logp, 2 if logp is banana else 5)
    assert not find_rotation(objective, peak_at(objective, np.full(len(objective.reach), 0.1), 0.3))


def test_a_rotation_has_an_inverse():
    rotation, x = Rotation(1, np.array([0.5, 1.0, -2.0])), np.arange(6.0).reshape(2, 3)
    assert rotation.rows(x)[:, 1].tolist() == [-3.0, -4.5]
    np.testing.assert_allclose(rotation.inverse.rows(rotation.rows(x)), x)


def test_the_top_of_a_funnel_is_in_a_neck_and_that_of_a_ridge_is_not():
    objective, top = objective_of(funnel, 8), -7 * 2.25 / 2
    widths = np.r_[1.5, np.full(7, math.exp(top / 2))]
    assert in_a_neck(objective, peak_at(objective, [top, *[0] * 7], widths))
    objective = objective_of(banana, 2)
    assert not in_a_neck(objective, peak_at(objective, [0, 0], np.array([0.3, 0.1])))


def test_a_held_value_pins_its_close_follower():
    root = np.array([[1.0, 0, 0], [1, 0.1, 0], [0.5, 0, 1]])
    assert unpinned(Peak(np.zeros(3), 0.0, Scale.of(root)), [0]).tolist() == [False, False, True]


def test_a_plateau_has_no_bound_and_a_normal_has():
    cliff = objective_of(lambda x: -np.exp(x[:, 0]) - x[:, 1] ** 2, 2)
    assert np.sign(unbounded_direction(cliff, peak_at(cliff, [-9, 0]), np.zeros(2))).tolist() == [
        -1,
        0,
    ]
    plain = objective_of(normal, 2)
    assert unbounded_direction(plain, peak_at(plain, [0, 0]), np.ones(2)) is None


@pytest.mark.parametrize("far_mass", [0.0, 1.0])
def test_rays_pass_the_fence_only_towards_a_mode(far_mass):
    objective = objective_of(bumps([[0], [8]], [0.45, 0.45], [1, far_mass]), 1, prior=normal)
    objective.visit(np.zeros((1, 1)))
    x, _ = far_starts(objective, peak_at(objective, [0], 0.45))
    assert (x[:, 0] > 6).sum() == len(x) == far_mass
