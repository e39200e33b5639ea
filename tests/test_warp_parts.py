"""The parts of a warp's fit: couplings, scales, marginals, and the count of a neck's draws."""

import math

import numpy as np
import pytest
from hierarchies import crossed, crossed_log_scales, schools, schools_log_tau
from scipy import stats

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search import structure
from pymc_smtm.search.density import Objective
from pymc_smtm.search.dependence import couplings
from pymc_smtm.search.newton import Peak, maximise
from pymc_smtm.targets import codes
from pymc_smtm.targets.layout import Layout
from pymc_smtm.tuning.necks import SHARES, Neck, necks_of, tally
from pymc_smtm.tuning.transport.guess import gaussian
from pymc_smtm.tuning.transport.likelihood import fit_draws
from pymc_smtm.tuning.transport.regression import improve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def objective_of(logp, dim):
    return Objective(logp, np.full(dim, math.inf), np.random.default_rng(0), True)


def examined(logp, dim):
    objective, x = objective_of(logp, dim), np.full(dim, 0.1)
    peak = maximise(objective, Peak(x, float(logp(x[None])[0]), Scale.of(np.ones(dim))))
    return structure.examine(objective, peak)


def test_one_factor_of_a_product_is_sliced_though_each_is_normal_given_the_other():
    def logp(x):
        return -(((x[:, 0] * x[:, 1] - 6) / 0.1) ** 2 + ((x - 2.5) ** 2).sum(axis=1)) / 2

    [marginal], grid = examined(logp, 2).marginals, np.linspace(0, 8, 8001)
    masses = np.cumsum(
        stats.norm.pdf(grid, 2.5) * stats.norm.pdf(6, 2.5 * grid, np.hypot(0.1, grid))
    )
    shares = np.array([0.05, 0.5, 0.95])
    assert marginal.quantiles(shares) == pytest.approx(
        np.interp(shares, masses / masses[-1], grid), rel=0.05
    )


def test_correlated_normal_values_are_not_sliced():
    assert not examined(lambda x: -(x**2).sum(axis=1) - 50 * x.sum(axis=1) ** 2, 5).marginals


def test_the_couplings_of_a_chain_cost_a_few_calls_for_each_value():
    dim = 300
    objective = objective_of(lambda x: -(np.diff(np.tanh(x)) ** 2).sum(axis=1), dim)
    found = couplings(objective, np.full(dim, 0.3), np.ones(dim), objective.rng, math.inf)
    assert np.array_equal(found.toarray(), np.eye(dim, k=1) + np.eye(dim, k=-1))
    assert objective.spent < 10 * dim


def test_the_search_for_couplings_gives_up_on_too_many():
    objective = objective_of(lambda x: -(x.sum(axis=1) ** 2), 300)
    assert couplings(objective, np.zeros(300), np.ones(300), objective.rng, 1000) is None
    assert objective.spent < 6000


@pytest.mark.parametrize(
    ("logp", "dim", "exact"),
    [(schools, 10, {1: schools_log_tau()}), (crossed, 13, dict(enumerate(crossed_log_scales())))],
)
def test_slices_find_each_scale_and_the_mass_of_its_neck(logp, dim, exact):
    found = examined(logp, dim)
    assert set(found.order[: len(exact)]) == {p.index for p in found.marginals} == set(exact)
    necks = necks_of(found, tuple(range(dim)))
    assert sorted((neck.index, neck.way) for neck in necks) == [(i, -1) for i in exact]
    for neck in necks:
        np.testing.assert_allclose(exact[neck.index].cdf(neck.limits), SHARES, rtol=0.3)


def test_a_gaussian_has_no_drivers():
    found = examined(lambda x: -(np.cumsum(x, axis=1) ** 2).sum(axis=1), 6)
    assert not found.marginals
    assert sorted(found.order) == list(range(6))


def test_slices_that_cost_too_much_are_given_up(monkeypatch):
    monkeypatch.setattr(structure, "BUDGET", 1)
    found = examined(schools, 10)
    assert not found.marginals
    assert found.order[0] == 1


def bent_funnel(x):
    return -(x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / np.exp(x[:, 0] / 2)) ** 2 + x[:, 0]) / 2


@pytest.mark.parametrize("by", ["values", "draws"])
def test_either_fit_learns_a_bend_and_a_spread(by):
    a, b = np.random.default_rng(1).standard_normal((2, 4000))
    x, order = np.column_stack([a, a**2 + np.exp(a / 2) * b]), np.arange(2)
    sketch = gaussian(Peak(np.zeros(2), 0.0, Scale.of(np.ones(2))), order, (order[:0], order[:1]))

    def misfit():
        return np.std(bent_funnel(x) - sketch.log_densities(x.T).sum(axis=0))

    assert misfit() > 2
    for _ in range(4):
        sketch = (
            improve(sketch, x, bent_funnel(x)) if by == "values" else fit_draws(sketch, x, 4000)
        )
    assert misfit() < 0.2


NECK, ONE_MODE = Neck(1, 77, -1, stats.norm.ppf(SHARES)), np.zeros((4, 1))


def test_draws_that_have_their_share_of_a_neck_pass():
    x = np.random.default_rng(2).standard_normal((4, 1000, 2))
    assert not tally((NECK,), x, ONE_MODE, np.zeros(0))[1].any()


@pytest.mark.parametrize("missed", [0.02, 0.3])
def test_draws_that_lack_a_neck_are_caught_however_they_are_split(missed):
    x = stats.norm.ppf(np.random.default_rng(3).uniform(missed, 1, (4, 1000, 2)))
    counts, verdicts = tally((NECK,), x, ONE_MODE, np.zeros(0))
    assert (verdicts[0], verdicts[-1]) == (0, 77)
    early, first = tally((NECK,), x[:, :300], ONE_MODE, np.zeros(0))
    late, second = tally((NECK,), x[:, 300:], ONE_MODE, early)
    assert np.array_equal(late, counts)
    assert np.array_equal(np.append(first, second), verdicts)


def test_a_code_names_its_value_after_a_trip_through_a_double():
    layout = Layout({"tau_log__": 1.0, "b": np.zeros((2, 3))}, {"tau_log__": "tau"})
    numbers = [int(float(number)) for number in layout.codes()]
    assert [codes.label(n, layout.shapes) for n in numbers] == ["tau", *layout.labels[1:]]
    assert codes.label(numbers[3] | codes.WHOLE | codes.SPREAD, layout.shapes) == "b"
    assert "not in the result" in codes.label(numbers[0], {"b": (2, 3)})
    assert numbers[0] == 0xF030C6CB * 2**20  # Results store it.


def test_a_ridge_beside_a_scale_is_sliced_and_the_scale_keeps_its_marginal():
    def logp(x):
        log_scale, along, *across = x.T
        squares = along**2 + ((across - along**2) ** 2).sum(axis=0) * 16
        return -2 * log_scale**2 - 4 * log_scale - squares * np.exp(-2 * log_scale) / 2

    scale, ridge = examined(logp, 5).marginals
    assert (scale.index, ridge.index) == (0, 1)
    shares = np.array([0.03, 0.5, 0.97])
    assert scale.quantiles(shares) == pytest.approx(stats.norm.ppf(shares, 0, 0.5), abs=0.25)
