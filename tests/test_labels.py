"""Summed labels against enumeration with PyMC's own density, and integers out of their range."""

import itertools

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp, softmax

from pymc_smtm.model import labels
from pymc_smtm.model.unknowns import Unknowns

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning"
)

Y = np.array([-1.2, 0.3, 2.0])
W = np.array([0.2, 0.5, 0.3])


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def compiled(model, inputs, output):
    with model:
        return pm.compile(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")


# Each model is of a real `a`, which is an invalid scale or chance at some of the values tried.
def mixture(a):
    z = pm.Categorical("z", W, shape=3)
    pm.Normal("y", pt.as_tensor(Y)[z], (a + np.arange(3))[z], observed=Y)


def unequal_blocks(a):
    z, k = pm.Bernoulli("z", W), pm.DiscreteUniform("k", [0, 1], [2, 2])
    pm.Normal("y", pt.stack([z[0] + z[2] * k[0], z[1], k[1]]), a, observed=Y)


def occupancy(a):
    z = pm.Bernoulli("z", 0.4, shape=(2, 2))
    pm.Binomial("y", 3, z * a, observed=[[0, 2], [1, 0]])


def impossible_pairs(a):
    z = pm.Categorical("z", [0.5, 0.0, 0.5], shape=3)
    pm.Potential("differ", pt.switch(pt.eq(z[0], z[1]), -np.inf, a * z[0]))


def nested_counts(a):
    n = pm.Binomial("n", 2, a, shape=2)
    pm.Binomial("y", n, 0.5, observed=[1, 0])


def inner_check(a):
    z = pm.Bernoulli("z", W)
    pm.Potential("y", pt.logaddexp(pm.logp(pm.Normal.dist(z, a), Y), -3.0 * z))


def inner_check_of_labels(a):
    z = pm.Bernoulli("z", W)
    pm.Potential("y", pt.logaddexp(pm.logp(pm.Normal.dist(0, a + z), Y), -3.0))


def imputed(a):
    x = pm.Bernoulli("x", a, observed=[1, np.nan, np.nan])
    pm.Normal("y", x, observed=Y)


def censored(a):
    z = pm.Bernoulli("z", W)
    pm.Censored("y", pm.Normal.dist(z, a), lower=None, upper=2.0, observed=Y)


def one_hot(a):
    z = pm.Multinomial("z", 1, [0.3, 0.7], shape=(3, 2))
    pm.Normal("y", z @ pt.as_tensor(Y[:2]), a, observed=Y)


def shares(a):
    z = pm.DirichletMultinomial("z", [1, 2], [0.5, 2.0], shape=(2, 2))
    pm.Normal("y", z[:, 0], a, observed=Y[:2])


def named_counts(a):
    pm.modelcontext(None).add_coords({"row": range(2), "column": range(2)})
    most = pmd.as_xtensor(np.array([1, 2]), dims=("row",))
    z = pmd.Binomial("z", n=most, p=0.3, dims=("row", "column"))
    pm.Normal("y", z.values, a, observed=np.eye(2))


def scalar_index(a):
    k, z = pm.DiscreteUniform("k", -1, 1), pm.Bernoulli("z", 0.3)
    pm.Normal("y", pt.as_tensor(Y)[k] + pt.as_tensor(W)[: k + z].sum(), a, observed=Y)


def known_scalar_index(a):
    z = pm.Bernoulli("z", W)
    pm.Normal("y", pt.outer(pt.as_tensor(W), z)[pm.Data("row", np.int64(1))], a, observed=Y)


def named_tensors(a):
    pm.modelcontext(None).add_coords({"row": range(3), "kind": range(3)})
    z = pmd.Categorical("z", pmd.as_xtensor(W, dims=("kind",)), core_dims="kind", dims="row")
    sigma = pmd.as_xtensor(a + np.arange(3), dims=("kind",)).isel(kind=z)
    pmd.Normal("y", 0, sigma, observed=pmd.as_xtensor(Y, dims=("row",)), dims="row")


#: The values to enumerate for every label, and the number of configurations of each block.
MODELS = {
    mixture: (range(3), [3, 3, 3]),
    unequal_blocks: (range(3), [12, 2, 2]),
    occupancy: (range(2), [2, 2, 2, 2]),
    impossible_pairs: (range(3), [9, 3]),
    nested_counts: (range(-1, 4), [3, 3]),
    inner_check: (range(2), [2, 2, 2]),
    inner_check_of_labels: (range(2), [8]),
    imputed: (range(2), [2, 2]),
    censored: (range(2), [2, 2, 2]),
    one_hot: (range(2), [4, 4, 4]),
    scalar_index: (range(-1, 2), [6]),
    known_scalar_index: (range(2), [2, 2, 2]),
    named_tensors: (range(3), [3, 3, 3]),
    shares: (range(3), [4, 9]),
}
if hasattr(pmd, "Binomial"):  # PyMC 5 lacks it.
    MODELS[named_counts] = range(3), [2, 2, 3, 3]


class Enumerated:
    def __init__(self, build):
        with pm.Model() as self.model:
            build(pm.Normal("a", 0.5))
        model, (values, counts) = self.model, MODELS[build]
        self.unknowns = Unknowns(model, model.value_vars, model.initial_point(0))
        self.summation = self.unknowns.roles.summation
        assert list(self.summation.variables) == model.discrete_value_vars
        assert list(self.summation.counts) == counts
        self.rows = np.array(list(itertools.product(values, repeat=len(self.summation.blocks))))
        self._logp = compiled(model, model.value_vars, model.logp())

    def logps(self, a):
        parts = self.summation.layout.parts
        points = (
            {name: row[at].reshape(shape) for name, at, shape, _ in parts} for row in self.rows
        )
        return np.array([self._logp(a=a, **point) for point in points])


@pytest.mark.parametrize("build", MODELS)
def test_the_summed_density_is_the_sum_over_all_configurations(build):
    case = Enumerated(build)
    inputs, [logp] = case.unknowns.on_vectors([case.unknowns.logp()])
    function = compiled(case.model, inputs, logp)
    assert np.isfinite(function([0.6], []))
    for a in (0.6, -0.5):
        np.testing.assert_allclose(function([a], []), logsumexp(case.logps(a)), rtol=1e-12)


@pytest.mark.parametrize("build", [mixture, unequal_blocks, occupancy, impossible_pairs])
def test_labels_are_drawn_from_their_exact_conditional(build):
    case, steps = Enumerated(build), 200
    function = compiled(case.model, *case.unknowns.drawing(case.summation.variables))
    chances, blocks = softmax(case.logps(0.6)), case.summation.blocks
    # On an even grid of uniforms, a configuration's share is within one step of its chance.
    rng = np.random.default_rng(0)
    uniforms = np.transpose([rng.permutation(steps) / steps for _ in case.summation.counts])
    draws = np.array([function(np.r_[0.6, row], []) for row in uniforms])
    same = draws[:, None] == case.rows
    assert (same.all(axis=-1) @ chances > 0).all()
    for block in range(blocks.max() + 1):
        own = blocks == block
        _, first, counts = np.unique(draws[:, own], axis=0, return_index=True, return_counts=True)
        exact = same[first][..., own].all(axis=-1) @ chances
        np.testing.assert_allclose(counts / steps, exact, rtol=0, atol=1 / steps + 1e-12)
        # No other block's uniform has a say.
        alone = np.where(np.arange(blocks.max() + 1) == block, uniforms[0], uniforms[1])
        np.testing.assert_array_equal(function(np.r_[0.6, alone], []), np.where(own, *draws[:2]))


@pytest.mark.parametrize(
    "check",
    [
        test_the_summed_density_is_the_sum_over_all_configurations,
        test_labels_are_drawn_from_their_exact_conditional,
    ],
)
def test_a_bug_that_couples_no_labels_is_caught(check, monkeypatch):
    monkeypatch.setattr(labels, "blocks_of", lambda uses: np.arange(uses.shape[1]))
    with pytest.raises(AssertionError):
        check(unequal_blocks)


#: More entries than are ever summed over.
SIZE = 50
POISSON = pm.Poisson.dist(20)

#: Each makes an index k into a table of SIZE, and has its own values (n, k) that are out of range.
RANGES = {
    "uniform": (lambda n: pm.DiscreteUniform("k", 0, SIZE - 1), []),
    "truncated above": (lambda n: pm.Truncated("k", POISSON, upper=SIZE - 1), []),
    "binomial": (lambda n: pm.Binomial("k", n, 0.4), [(9, 10), (SIZE + 9, SIZE), (-3, -2)]),
    "beta-binomial": (lambda n: pm.BetaBinomial("k", n=n, alpha=1, beta=2), [(9, 10)]),
    "hypergeometric": (lambda n: pm.HyperGeometric("k", N=100, k=60, n=n), [(9, 10)]),
    "above another": (
        lambda n: pm.DiscreteUniform("k", n + 1, SIZE - 1),
        [(9, 9), (SIZE - 1, SIZE - 1), (SIZE - 1, SIZE), (SIZE, 3)],
    ),
    "below another": (lambda n: pm.DiscreteUniform("k", 0, n - 1), [(9, 9), (0, 0), (0, -1)]),
    "truncated": (lambda n: pm.Truncated("k", POISSON, lower=2, upper=n), [(9, 1), (9, 10)]),
    "censored": (lambda n: pm.Censored("k", POISSON, lower=2, upper=n), [(9, 1), (9, 10)]),
    "zero-inflated": (lambda n: pm.ZeroInflatedBinomial("k", 0.7, n, 0.4), [(9, 10)]),
}


@pytest.mark.parametrize("name", RANGES)
def test_an_integer_out_of_range_has_no_mass_and_does_not_raise(name):
    make, invalid = RANGES[name]
    with pm.Model() as model:
        n = pm.DiscreteUniform("n", 0, SIZE - 1)
        k = make(n)
        pm.Normal("y", pt.linspace(0, 1, SIZE)[k] + pt.ones(k).cumsum().sum() / 100, observed=0.3)
    point = model.initial_point(0)
    unknowns = Unknowns(model, model.value_vars, point)
    assert unknowns.roles.rounded == model.value_vars
    inputs, [logp] = unknowns.on_vectors([unknowns.logp()])
    function = compiled(model, inputs, logp)
    expected = compiled(model, model.value_vars, model.logp())(**point)
    assert np.isfinite(expected)
    np.testing.assert_allclose(function([point["n"] + 0.4, point["k"] - 0.4], []), expected, 1e-12)
    for values in [(9, -1), (9, SIZE), (9, -1e30), (9, 1e30), (1e30, 1e30), *invalid]:
        assert function(values, []) == -np.inf, values
