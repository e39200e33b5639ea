"""The archive, the weighted sample, the misfit, and the mixture that they shape."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import check_settings
from pymc_smtm.tuning import archive, mixture, modes, placing, schedule, snapshot
from pymc_smtm.tuning.archive import Archive, Batch
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.sample import Draws, pool
from pymc_smtm.tuning.state import Check, Multistart, State, Walk, Weigh

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SETTINGS, LOG_Z = check_settings(2), 5.0


def objective_of(logp, dim=2):
    return Objective(logp, np.full(dim, math.inf), np.random.default_rng(0), True)


def sphere(loc, width=1.0):
    scale = Scale.of(np.full(len(loc), width * math.sqrt(len(loc))))
    return Geometry(True, np.array(loc, float), scale, 1.0, np.full(len(loc), math.inf))


def even(*spheres, owners=()):
    return Mixture(spheres, np.full(len(spheres), 1 / len(spheres)), owners)


def normal(x, centre=0.0, width=1.0):
    return stats.norm.logpdf(x, centre, width).sum(axis=1) + LOG_Z


def two_modes(x):
    return np.logaddexp(normal(x) + math.log(0.7), normal(x, 9.0, 0.5) + math.log(0.3))


def archived(logp, *proposals, count=1500):
    found, objective = Archive(), objective_of(logp, len(proposals[0].main.loc))
    for proposal in proposals:
        found = found.added(Batch.drawn(objective, proposal, count))
    return found


def fit_of(logp, known, *proposals):
    return Fit(known, pool(archived(logp, known, *proposals), Draws()))


def exact_draws(count, ess):
    x = np.random.default_rng(1).standard_normal((count, 2))
    return Draws(np.column_stack([x, normal(x)]), ess)


def test_batches_that_each_miss_a_mode_weigh_both_together():
    sample = pool(archived(two_modes, even(sphere([0, 0])), even(sphere([9, 9], 0.5))), Draws())
    assert sample.weights[sample.x[:, 0] > 4.5].sum() == pytest.approx(0.3, abs=0.02)
    assert sample.log_evidence == pytest.approx(LOG_Z, abs=0.04)


def test_points_of_zero_density_still_count_as_drawn():
    half = archived(lambda x: np.where(x[:, 0] > 0, normal(x), -np.inf), even(sphere([0, 0])))
    assert pool(half, Draws()).log_evidence == pytest.approx(LOG_Z - math.log(2), abs=0.1)


def test_an_archive_forgets_its_oldest_batches_and_stays_consistent():
    proposals = [even(sphere([k / 9, 0])) for k in range(archive.MAX_BATCHES + 3)]
    found = archived(normal, *proposals, count=20)
    assert [batch.proposal for batch in found.batches] == proposals[3:]
    x = np.concatenate([batch.x for batch in found.batches])
    np.testing.assert_allclose(np.logaddexp.reduce(found.logs), found.log_expected(x))


def test_draws_mend_a_sample_whose_archive_covers_a_corner():
    sample = pool(archived(normal, even(sphere([1.5, 0], 0.1)), count=300), exact_draws(2000, 1000))
    assert sample.log_evidence == pytest.approx(LOG_Z, abs=0.3)
    np.testing.assert_allclose(sample.weights @ sample.x**2, 1, atol=0.12)


def test_without_an_archive_the_draws_keep_their_effective_size():
    sample = pool(Archive(), exact_draws(400, 37.0))
    assert sample.ess(sample.weights) == pytest.approx(37)


def test_a_stuck_chain_does_not_silence_the_archive():
    stuck = Draws(np.tile([1e4, 0, LOG_Z], (500, 1)), 0.0)
    sample = pool(archived(normal, even(sphere([0, 0]))), stuck)
    assert sample.weights[sample.worths == 1].sum() > 0.25


@pytest.mark.parametrize("width", [0.4, 1.0, 4.0])
def test_the_misfit_is_the_mean_ratio(width):
    known = even(sphere([0], width))
    exact, _ = integrate.quad(
        lambda x: stats.norm.pdf(x) ** 2 / stats.cauchy.pdf(x, 0, width), -9, 9
    )
    assert fit_of(normal, known).misfit == pytest.approx(exact, rel=0.06)


def test_a_neck_has_pits_and_a_heavy_tail_has_none():
    def neck(x):
        spread = np.where(x[:, :1] < -1.5, 0.01, 1.0)
        return normal(x[:, :1]) + normal(x[:, 1:], 0, spread)

    known = even(sphere([0] * 4))
    assert fit_of(neck, known).pitted(schedule.DEEP_PIT).all()
    for logp in (normal, lambda x: -2.5 * np.log1p((x**2).sum(axis=1))):
        assert not fit_of(logp, known).pitted(schedule.PIT).any()


def test_em_finds_the_shares_and_the_shapes():
    fit = mixture.converged(fit_of(two_modes, even(sphere([1, 1], 2), sphere([8, 8], 1))), SETTINGS)
    np.testing.assert_allclose(
        [own.loc for own in fit.mixture.spheres], [[0, 0], [9, 9]], atol=0.15
    )
    np.testing.assert_allclose(fit.masses, [0.7, 0.3], atol=0.04)
    assert fit.misfit < 1.5


def test_a_component_starts_at_a_huge_weight_and_nowhere_on_a_good_fit():
    known = even(sphere([0, 0]))
    assert mixture.grown(fit_of(normal, known)) is known
    new = mixture.grown(fit_of(two_modes, known, even(sphere([9, 9], 3)))).spheres[1]
    assert np.linalg.norm(new.loc - 9) < 2


def test_the_far_side_of_a_wide_angle_is_tried():
    angle = replace(sphere([0, 0]), reach=np.array([math.pi, math.inf]))
    near, far = mixture.grown(fit_of(normal, even(angle))).spheres
    np.testing.assert_allclose(np.abs(far.loc - near.loc), [math.pi, 0])


def test_only_the_component_that_adds_nothing_is_dropped():
    known = even(sphere([0, 0]), sphere([-20, 20]), sphere([9, 9], 0.5), owners=(0, 0))
    kept = mixture.pruned(fit_of(two_modes, known)).mixture
    assert [own.loc[0] for own in kept.spheres] == [0, 9]


def test_a_huge_weight_elsewhere_costs_no_component_its_place():
    def logp(x):
        return np.logaddexp(two_modes(x), normal(x, -30.0, 0.1))

    known = even(sphere([0, 0], 0.4), sphere([9, 9], 0.5), sphere([0, 0]), owners=(0,))
    fit = fit_of(logp, known, even(sphere([-30, -30], 0.1)))
    assert fit.misfit > 100
    assert len(mixture.pruned(fit).mixture) == 3


def test_modes_are_the_groups_that_overlap_in_the_order_of_their_places():
    known = even(sphere([0.5, 0]), sphere([-0.5, 0]), sphere([9, 9], 0.5), owners=(1,))
    found, records = modes.regrouped(fit_of(two_modes, known), [Mode(), Mode()])
    assert found.modes[np.argsort([own.loc[0] for own in found.spheres])].tolist() == [0, 0, 1]
    np.testing.assert_allclose(modes.shares_of(records), [0.7, 0.3], atol=0.04)


def test_a_mode_is_negligible_only_if_its_sphere_fits():
    def logp(x):
        return np.logaddexp(normal(x), normal(x, 9.0) - 12)

    for width, negligible in (1.0, True), (30.0, False):
        known = even(sphere([0, 0]), sphere([9, 9], width))
        claimed = [Mode(Peak(own.loc, 0.0, own.scale), -math.inf) for own in known.spheres]
        fit = Fit(known, pool(archived(logp, known, count=200), Draws()))
        assert modes.weighed(fit, claimed)[1].tolist() == [False, negligible]


def test_a_mode_alone_follows_what_it_claims():
    own = modes.alone(
        objective_of(two_modes), even(sphere([0, 0]), sphere([9, 9])), 0, np.zeros((0, 2))
    )
    assert own(np.full((1, 2), 5.5)) == -math.inf
    own.claim(np.full(2, 4.0))
    assert own(np.full((1, 2), 5.5)) == two_modes(np.full((1, 2), 5.5))


def worked_through(state, objective, chains):
    done = []
    while not isinstance(state.agenda[0], Walk):
        done.append(type(state.agenda[0]))
        schedule.advance(state, SETTINGS, objective, chains)
    return list(dict.fromkeys(done))


@pytest.fixture
def searched():
    state = State(
        schedule.first_agenda(SETTINGS, False, False), even(sphere([0, 0])), 0.0, leaps=True
    )
    x, objective = np.full((4, 2), 0.3), objective_of(lambda x: normal(x, 0, 0.1))
    return state, worked_through(state, objective, (x, objective(x)))


def test_a_plain_posterior_needs_three_tasks_and_its_chains_start_apart(searched):
    state, done = searched
    assert done == [Check, Multistart, Weigh]
    assert len(np.unique(state.landing[0], axis=0)) == 4


def test_a_new_peak_keeps_what_the_others_have_learned(searched):
    state, _ = searched
    learned = state.mixture = even(sphere([0.01, 0], 0.11), sphere([0, 0.2], 0.05), owners=(0,))
    known = state.search.known
    known.peaks += (replace(known.best, x=np.full(2, 9.0)),)
    assert placing.place(state, SETTINGS, state.search)
    assert state.mixture.modes.tolist() == [0, 1, 0]
    assert [state.mixture.spheres[k] for k in (0, 2)] == list(learned.spheres)


def test_a_snapshot_is_the_whole_state_and_can_name_no_other_class(searched):
    state, _ = searched
    packed = snapshot.pack(state)
    np.testing.assert_equal(snapshot.pack(snapshot.unpack(packed)), packed)
    for kind in ["os", "system"], ["pymc_smtm.tuning.state", "pool"]:
        with pytest.raises(ValueError, match="damaged"):
            snapshot.unpack({"$kind": kind})
