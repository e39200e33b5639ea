"""What depends on what: each rule against brute force, and labels that are coupled or not."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import view_op, wrap_py
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.raise_op import Assert
from pytensor.tensor.extra_ops import to_one_hot
from pytensor.tensor.rewriting.basic import topo_unconditional_constant_folding
from scipy import sparse

from pymc_smtm.model import patterns
from pymc_smtm.model.graph import joined
from pymc_smtm.model.roles import assign
from pymc_smtm.model.structure import Structure, colours, is_idle_check, summands
from pymc_smtm.model.unknowns import Unknowns

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning"
)

#: Python alone and next to no rewriting, so that a graph is evaluated as it stands.
PLAIN = pytensor.compile.mode.Mode("py", "merge")


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


# The patterns are of a matrix x and of indices k. The indices j are unknown, but no source.
x = pt.tensor("x", shape=(3, 4))
k, j = (pt.tensor(name, dtype="int64", shape=(3,)) for name in "kj")
A = np.random.default_rng(0).uniform(1, 2, (4, 4))
ROWS, MASK = np.arange(3), np.array([True, False, True])
#: It is not square, and a whole row and a whole column are zero.
HOLES = A[:3] * [[1, 0, 0, 1], [0, 0, 0, 0], [1, 1, 0, 0]]

EXACT = {
    "elementwise": pt.exp(x) * k[:, None],
    "broadcast against a constant": x[0] * A,
    "outer sum": x[:, :1] + x[:1],
    "transposed": x.T[:, None],
    "squeezed": x[:1].squeeze(0),
    "viewed": view_op(x),
    "shape specified": pt.specify_shape(x[j], (3, 4)),
    "asserted": Assert()(x, j[0] >= 0),
    "scalar and back": pt.tensor_from_scalar(pt.scalar_from_tensor(x[1, 2])),
    "reshaped": x.T.reshape((2, -1)),
    "allocated": pt.alloc(x[0], 2, 4),
    "sum": x.sum(),
    "sum of rows": x.sum(axis=-1),
    "product over two axes": x.reshape((3, 2, 2)).prod(axis=(0, 2)),
    "maximum": x.max(axis=0),
    "argmax": x.argmax(axis=1),
    "softmax": pt.special.softmax(x, axis=-1),
    "softmax of all": pt.special.softmax(x, axis=None),
    "log softmax": pt.special.log_softmax(x, axis=0),
    "batched solve": pt.linalg.solve(A, x, b_ndim=1),
    "batched determinant": pt.linalg.det(x.reshape((3, 2, 2))),
    "dot on the left": pt.dot(x, A),
    "dot on the right": pt.dot(A, x.T),
    "dot with itself": pt.dot(x, x.T),
    "dot with a vector": pt.dot(x, A[0]),
    "matmul with a vector": x @ A[0],
    "batched matmul": x.reshape((3, 2, 2)) @ A[:2],
    "zeros on the left": pt.dot(HOLES, x.T),
    "zeros on the right": pt.dot(x, HOLES.T),
    "zeros times a vector": pt.dot(HOLES, x[1]),
    "a vector times zeros": pt.dot(x[:, 1], HOLES),
    "a vector of zeros on the left": pt.dot(HOLES[:, 0], x),
    "a vector of zeros on the right": pt.dot(x, HOLES[0]),
    "matmul with zeros on the left": pt.matmul(HOLES.T, x),
    "matmul with zeros on the right": x.T @ HOLES,
    "matmul of zeros and a vector": pt.matmul(HOLES, x[1]),
    "zeros on both sides": pt.dot(pt.dot(HOLES.T, x), HOLES.T),
    "nothing but zeros": pt.dot(x, np.zeros((4, 2))),
    "first of a split": pt.split(x, [1, 3], n_splits=2, axis=1)[0],
    "middle of a split": pt.split(x, [1, 2, 1], n_splits=3, axis=-1)[1],
    "split after an empty part": pt.split(x, [0, 1, 2], n_splits=3, axis=0)[2],
    "joined": pt.concatenate([x, A, x[::-1]]),
    "joined on the last axis": pt.concatenate([A[:3], x], axis=-1),
    "stacked scalars": pt.stack([x[0, 1], 1.0, x[2, 2]]),
    "sliced": x[::-1, 1:3],
    "repeated index": x[[2, 2, 0, -1]],
    "two indices": x[[0, 2], [1, 1]],
    "indices apart": x.reshape((3, 2, 2))[[0, 2], :, [1, 0]],
    "index and new axis": x[[0, 2], None, 1:],
    "mask": x[MASK],
    "table": pt.constant(A)[k],
    "columns of a table": pt.constant(A)[1:, k],
    "table by two indices": pt.constant(A)[k[:-1], k[1:]],
    "table by indices apart": pt.constant(A.reshape(4, 1, 4))[k[:, None], :, k[:2]],
    "table by a scalar": pt.constant(A)[k[1]],
    "one of each row": x[:, :3][ROWS, k],
    "unknown rows": x[j],
    "unknown row": x[j[0], 1:],
    "set slice": x[1:, :2].set(x[0, 2:]),
    "set constant": x[MASK].set(0.0),
    "set into a constant": pt.constant(A)[[3, 0, 1]].set(x),
    "increment slice": x[1].inc(x[0]),
    "increment twice": pt.zeros(2)[[0, 0, 1]].inc(x[:, 0]),
    "increment pairs": x[[0, 0], [1, 1]].inc(x[2, :2]),
    "one-hot": pt.zeros((3, 3))[ROWS, k].set(1.0),
    "diagonal": pt.diagonal(x.reshape((2, 2, 3)), 1, 0, 2),
    "Op from a graph": OpFromGraph([x, k], [k + 1, x.sum(axis=1) * k])(x[::-1], k)[1],
    "set one of each row": x[:, :3][ROWS, k].set(0.0),
    "increment unknown rows": pt.zeros((3, 4))[j].inc(x),
    "set by a scalar": x[k[0], 1:].set(0.0),
}
COARSE = {
    "cumsum": x.cumsum(axis=1),
    "cumsum of all": x.cumsum(),
    "sorted": pt.sort(x, axis=0),
    "set twice": pt.zeros(2)[[0, 0, 1]].set(x[:, 0]),
    "set unknown rows": x[j].set(x[::-1] * 2),
    "unknown slice": x[j[0] :].sum(axis=0),
    "slice by a source": x[: k[0]].sum(axis=0),
    "unknown mask": x[k > 0].sum(axis=0),
    "set under an unknown mask": x[j > 0].set(0.0),
    "mask and unknown index": x[MASK, k[:2]],
    "new axis and unknown index": x[None, :, k],
    "unknown length": pt.alloc(x[0], k[0], 4).sum(axis=0),
    "unknown shape": x.reshape((j[0] + 1, -1))[0, :4],
    "batched matmul with zeros": x.reshape((3, 1, 4)) @ HOLES.T,
    "a batch of zeros": pt.matmul(HOLES.reshape(3, 1, 4), x.T),
    "unknown zeros": pt.dot(HOLES * j[:, None], x.T),
    "unknown split": pt.split(x, [j[0], 4 - j[0]], n_splits=2, axis=1)[1][:, 0],
    "split by a source": pt.split(x, [k[0], 4 - k[0]], n_splits=2, axis=1)[1][:, 0],
    "lazy branch": pytensor.ifelse(k[0] > 0, x, x[::-1]),
}


def brute_force(output):
    """Return which elements of `output` are seen to change with each of x and k."""
    function = pytensor.function([x, k, j], output.ravel(), mode=PLAIN, on_unused_input="ignore")
    rng, seen = np.random.default_rng(1), False
    for _ in range(30):
        values, unknown = (
            np.r_[rng.normal(size=12), rng.integers(3, size=3)],
            rng.integers(3, size=3),
        )
        others = np.r_[rng.normal(0, 3, 12), (values[12:] + rng.integers(1, 3, 3)) % 3]
        points = [values, *np.where(np.eye(15, dtype=bool), others, values)]
        base, *moved = (function(p[:12].reshape(3, 4), p[12:].astype(int), unknown) for p in points)
        seen = seen | (np.abs(np.array(moved, float) - base) > 1e-9).T
    return seen


def claimed(output, count):
    graph = FunctionGraph(outputs=[output], copy_inputs=False)
    topo_unconditional_constant_folding.apply(graph)
    [pattern] = patterns.patterns_of(graph.outputs, [x, k])
    assert pattern.shape is None or pattern.rows.shape[0] == count
    return np.broadcast_to(pattern.rows.toarray(), (count, 15))


@pytest.mark.parametrize("name", EXACT)
def test_a_rule_gives_the_true_dependence(name):
    truth = brute_force(EXACT[name])
    np.testing.assert_array_equal(claimed(EXACT[name], len(truth)), truth)


@pytest.mark.parametrize("name", COARSE)
def test_a_coarse_pattern_lacks_no_dependence(name):
    truth = brute_force(COARSE[name])
    assert truth.any()
    assert (claimed(COARSE[name], len(truth)) >= truth).all()


def test_a_pattern_too_large_to_hold_becomes_one_row():
    many = pt.tensor(shape=(3000,))
    [pattern] = patterns.patterns_of([many - many.sum()], [many])
    assert pattern.shape is None
    assert pattern.rows.toarray().all()


def test_a_product_with_too_many_nonzeros_lacks_no_dependence(monkeypatch):
    monkeypatch.setattr(patterns, "MAX_ENTRIES", 0)
    many, weights = pt.tensor(shape=(100,)), 1 - np.eye(3, 100)
    [pattern] = patterns.patterns_of([pt.dot(weights, many[:, None])], [many])
    assert pattern.rows.toarray().all()


def test_no_row_holds_two_columns_of_one_colour():
    uses = np.random.default_rng(0).random((60, 100)) < 0.05
    shades = np.array(colours(sparse.csr_array(uses)))
    assert all(len(set(shades[row])) == row.sum() for row in uses)


N = 40
Y = np.random.default_rng(2).normal(size=N)
SITE = np.repeat(np.arange(N), 3)
SEEN = np.random.default_rng(3).binomial(1, 0.2, (N, 3))


def roles_of(model):
    """Return the roles, once their terms are seen to add up and to use only what they claim."""
    point = model.initial_point(0)
    roles = assign(model, model.value_vars, point)
    [value] = roles.summed or [own.variable for own in roles.swept]
    terms = roles.summation.terms if roles.summation else roles.swept_terms
    terms = terms or Structure(model, roles.terms, point).terms_of([value])
    reference = FunctionGraph(outputs=[model.logp()], copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(reference)
    outputs = [*reference.outputs, joined(roles.terms).sum(), joined(terms.vectors)]
    function = pytensor.function(model.value_vars, outputs, mode=PLAIN)
    rng, uses = np.random.default_rng(4), terms.matrix.toarray()
    point = {
        name: start + rng.normal(0, 0.1, start.shape) if start.dtype.kind == "f" else start
        for name, start in point.items()
    }
    shape = point[value.name].shape
    for labels in (np.ones(shape, int), rng.integers(2, size=shape)):
        expected, total, base = function(**point | {value.name: labels})
        np.testing.assert_allclose(total, expected, rtol=1e-12)
        for site in (0, 1, labels.size // 2, labels.size - 1):
            flipped = labels ^ (np.arange(labels.size) == site).reshape(shape)
            moved = function(**point | {value.name: flipped})[2]
            assert uses[~np.isclose(moved, base, rtol=1e-12, equal_nan=True), site].all()
    return roles, np.array(colours(terms.matrix))


def observe(mean, sigma=1.0):
    return pm.Normal("y", mean, sigma, observed=Y)


def penalise(value):
    return pm.Potential("penalty", -(value**2))


@wrap_py(itypes=[pt.lvector], otypes=[pt.dvector])
def rolled(z):
    return z + np.roll(z, 1) / 2


@wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
def doubled(mu):
    return 2 * mu


def filtered(z):
    return pytensor.scan(lambda a, b: a + b / 2, z, pt.zeros((), "float64"), return_updates=False)


def checked(z):
    return check_parameters(pt.as_tensor(Y), z.sum() < N)


#: Each couples all the labels into one block, and the first with the second directly.
COUPLED = {
    "sum": lambda z: observe(z.sum()),
    "mean": lambda z: observe(z - z.mean()),
    "shifted index": lambda z: penalise(z[1:] - z[:-1]),
    "roll": lambda z: observe(z + pt.roll(z, 1)),
    "repeated index": lambda z: observe(z + z[np.zeros(N, int)]),
    "reversed index": lambda z: penalise(z[1:] + z[::-1][1:][::-1] + z[::-1][1:]),
    "dot product": lambda z: observe(pt.dot(z, Y)),
    "matrix product": lambda z: observe(np.outer(Y, Y) @ z),
    "cumsum": lambda z: observe(z.cumsum()),
    "sort": lambda z: observe(pt.sort(z)),
    "softmax": lambda z: observe(pt.special.softmax(z * Y, axis=0)),
    "scan": lambda z: observe(filtered(z)),
    "black box": lambda z: observe(rolled(z)),
    "unknown index": lambda z: observe(z + z[pm.DiscreteUniform("k", 0, N - 1)]),
    "labels as their own index": lambda z: observe(z[z]),
    "rare switch": lambda z: observe(pt.switch(pm.Normal("a") > 5, z.sum(), z)),
    "condition of a check": lambda z: pm.Potential("check", checked(z)),
    "check that cannot be lifted": lambda z: pm.Potential(
        "either", pt.logaddexp(pm.logp(pm.Normal.dist(0, Y + 1.5 + z), Y), -1.0)
    ),
    "unknown slice": lambda z: penalise(z[: pm.DiscreteUniform("k", 0, N)].sum()),
    "mask": lambda z: penalise(pt.as_tensor(Y)[z > 0][:3].sum()),
    "length of a mask": lambda z: observe(z[z > 0].shape[0]),
    "increments of one place": lambda z: penalise(pt.zeros(2)[np.zeros(N, int)].inc(z)),
    "counts": lambda z: penalise(pt.zeros(2)[z].inc(1)),
    "places set twice": lambda z: penalise(pt.zeros(2)[z].set(Y)),
    "product of sums": lambda z: pm.Potential("both", z[::2].sum() * z[1::2].sum()),
    "ratio of sums": lambda z: pm.Potential("ratio", (z * Y).sum() / (1 + z.sum())),
    "sum of booleans": lambda z: pm.Potential("or", pt.add(z[1:] > 0, z[:-1] > 0).sum()),
    "multivariate": lambda z: pm.MvNormal("y", z, np.eye(N) + 1, observed=Y),
}


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_labels_are_not_taken_for_independent(name):
    with pm.Model() as model:
        COUPLED[name](pm.Bernoulli("z", 0.4, shape=N))
    roles, shades = roles_of(model)
    assert "z" not in [value.name for value in roles.summed]
    assert [own.variable.name for own in roles.swept] == ["z"]
    assert shades[0] != shades[1]
    assert (roles.swept_terms is None) == (name == "black box")


HALVES = np.arange(N) // 2
BLOCKS = {
    "mirror": (lambda z: observe(z + z[::-1]), np.minimum(np.arange(N), np.arange(N)[::-1])),
    "neighbours": (lambda z: penalise(z[::2] - z[1::2]), HALVES),
    "increments": (lambda z: penalise(pt.zeros(N // 2)[HALVES].inc(z)), HALVES),
    "set twice": (lambda z: penalise(pt.zeros(N // 2)[HALVES].set(z)), HALVES),
    "rows": (lambda z: penalise(z.reshape((-1, 5)).sum(axis=1)), np.arange(N) // 5),
    "weighted sum": (lambda z: pm.Potential("p", -2 * (z * Y).mean() - z.sum()), np.arange(N)),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_small_blocks_are_summed_jointly(name):
    couple, blocks = BLOCKS[name]
    with pm.Model() as model:
        couple(pm.Bernoulli("z", 0.4, shape=N))
    np.testing.assert_array_equal(roles_of(model)[0].summation.blocks, blocks)


def test_new_data_outdates_the_roles_just_if_it_changes_what_is_coupled():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=N)
        pm.Normal("y", z + z[pm.Data("other", np.arange(N))], observed=pm.Data("data", Y))
    unknowns = Unknowns(model, model.value_vars, model.initial_point())
    assert len(unknowns.roles.summation.counts) == N
    pm.set_data({"data": Y + 1}, model)
    assert not unknowns.outdated()
    pm.set_data({"other": np.arange(N) ^ 1}, model)
    assert unknowns.outdated()
    pm.set_data({"other": np.roll(np.arange(N), 1)}, model)
    assert unknowns.outdated()
    roles, shades = roles_of(model)
    assert not roles.summed
    assert (shades != np.roll(shades, 1)).all()


def classes():
    return pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=N)


def flags():
    return pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=N)


def means():
    return pm.Normal("mu", shape=3)


def scales():
    return pm.HalfNormal("sigma", shape=3)


def chance(**kwargs):
    return pm.Beta("p", 2, 2, **kwargs)


def with_gaps(data):
    return np.where(np.arange(len(data)) % 4, data, np.nan)


def mixture():
    z = classes()
    observe(means()[z], scales()[z])


def multivariate():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    mu = pm.Normal("mu", shape=(3, 2))
    pm.MvNormal("y", mu[classes()], chol=chol, observed=np.c_[Y, -Y])


def covariances():
    chols = np.eye(2) * scales()[:, None, None]
    pm.MvNormal("y", np.zeros(2), chol=chols[classes()], observed=np.c_[Y, -Y])


def per_row():
    logits = np.c_[Y, Y**2] @ pm.Normal("beta", shape=(2, 3))
    observe(means()[pm.Categorical("z", pm.math.softmax(logits, axis=-1))])


def imputed():
    gaps = np.r_[np.full(N, np.nan), SEEN[:, 0]]
    pm.Normal("y", pm.Bernoulli("x", chance(), observed=gaps) * 2, observed=np.r_[Y, Y])


def imputed_outcome():
    z = classes()
    pm.Normal("y", means()[z], scales()[z], observed=with_gaps(Y))


def named():
    pm.modelcontext(None).add_coords({"row": range(N), "kind": range(3)})
    w = pm.Dirichlet("w", pm.Data("prior", np.ones(3), dims="kind"), dims="kind")
    z, slope = pm.Categorical("z", w, dims="row"), pm.Normal("slope", dims="kind")
    mean = slope[z] * pm.Data("x", Y**2, dims="row")
    sigma = pm.HalfNormal("sigma", dims="kind")[z]
    pm.Normal("y", mean, sigma, observed=pm.Data("data", Y, dims="row"), dims="row")


def named_tensors():
    pm.modelcontext(None).add_coords({"row": range(N), "kind": range(3)})
    w = pmd.Dirichlet("w", pmd.as_xtensor(np.ones(3), dims=("kind",)), core_dims="kind")
    z = pmd.Categorical("z", w, core_dims="kind", dims="row")
    mu, sigma = pmd.Normal("mu", dims="kind"), pmd.HalfNormal("sigma", dims="kind")
    data = pmd.as_xtensor(Y, dims=("row",))
    pmd.Normal("y", mu.isel(kind=z), sigma.isel(kind=z), observed=data, dims="row")


def by_hand():
    z = classes()
    pm.Potential("y", pm.logp(pm.Normal.dist(means()[z], scales()[z]), Y).sum())


INDEPENDENT = {
    "means": lambda: observe(means()[classes()]),
    "means and scales": mixture,
    "switch": lambda: observe(0, pt.switch(flags(), pm.HalfNormal("a"), 3.0)),
    "binomial": lambda: pm.Binomial("y", 3, flags() * chance(), observed=SEEN.sum(axis=1)),
    "visits in rows": lambda: pm.Bernoulli("y", flags()[:, None] * chance(), observed=SEEN),
    "visits in a list": lambda: pm.Bernoulli("y", flags()[SITE] * chance(), observed=SEEN.ravel()),
    "visits repeated": lambda: pm.Bernoulli(
        "y", pt.repeat(flags(), 3) * chance(), observed=SEEN.ravel()
    ),
    "probabilities for each row": per_row,
    "multivariate": multivariate,
    "covariances": covariances,
    "latent class": lambda: pm.Bernoulli("y", chance(shape=(3, 3))[classes()], observed=SEEN),
    "raters": lambda: pm.Categorical(
        "y",
        pm.Dirichlet("errors", np.ones(2), shape=(3, 3, 2))[np.tile([0, 1, 2], N), classes()[SITE]],
        observed=SEEN.ravel(),
    ),
    "rows of the identity": lambda: observe(pt.eye(3)[classes()] @ means()),
    "one-hot": lambda: observe(to_one_hot(classes(), 3) @ means()),
    "one-hot by comparison": lambda: observe(pt.dot(pt.eq(classes()[:, None], ROWS), means())),
    "discrete uniform": lambda: observe(means()[pm.DiscreteUniform("z", 0, 2, shape=N)]),
    "imputed": imputed,
    "imputed outcome": imputed_outcome,
    "data and dims": named,
    "pymc.dims": named_tensors,
    "potential": by_hand,
    "mixed with an outlier": lambda: pm.Potential(
        "y", pt.logaddexp(pm.logp(pm.Normal.dist(means()[classes()], scales()[0]), Y), -5.0)
    ),
    "black box upstream": lambda: observe(doubled(means())[classes()]),
}


@pytest.mark.parametrize(
    ("name", "checks"), [*((name, True) for name in INDEPENDENT), ("means and scales", False)]
)
def test_independent_labels_are_summed(name, checks):
    with pm.Model(check_bounds=checks) as model:
        INDEPENDENT[name]()
    roles, _ = roles_of(model)
    assert list(roles.summed) == model.discrete_value_vars
    np.testing.assert_array_equal(roles.summation.blocks, np.arange(N))


def test_a_check_that_is_turned_off_couples_nothing():
    with pm.Model(check_bounds=False) as model:
        COUPLED["check that cannot be lifted"](pm.Bernoulli("z", 0.4, shape=N))
    assert len(assign(model, model.value_vars, model.initial_point()).summation.counts) == N


def test_a_hidden_markov_chain_takes_two_colours():
    with pm.Model() as model:
        s = pm.Categorical("z", np.ones(3) / 3, shape=N)
        log_p = pt.log(pm.Dirichlet("P", np.ones(3), shape=(3, 3)))
        pm.Potential("chain", log_p[s[:-1], s[1:]].sum())
        observe(means()[s], scales()[s])
    roles, _ = roles_of(model)
    assert not roles.summed
    assert colours(roles.swept_terms.matrix) == [0, 1] * (N // 2)


def test_independent_counts_take_one_colour():
    with pm.Model() as model:
        counts = pm.Poisson("z", pm.Exponential("rate", 0.2), shape=N)
        pm.Binomial("y", counts[:, None], chance(), observed=SEEN)
    roles, _ = roles_of(model)
    assert not roles.summed and not roles.rounded
    assert colours(roles.swept_terms.matrix) == [0] * N


def uses_of(model, value):
    """Return which elements of `value` each term holds, once it is seen to move with no others."""
    point, rng = model.initial_point(0), np.random.default_rng(5)
    terms = Structure(model, summands(model, [value]), point).terms_of([value])
    function = pytensor.function(
        model.value_vars, joined(terms.vectors), mode=PLAIN, on_unused_input="ignore"
    )
    start, uses = rng.normal(size=point[value.name].shape), terms.matrix.toarray()
    shifts = np.eye(start.size).reshape(-1, *start.shape)
    base, *moved = (function(**point | {value.name: start + shift}) for shift in (0, *shifts))
    np.testing.assert_array_equal(uses, (np.abs(np.array(moved) - base) > 1e-9).T)
    return uses


WALKS = {
    "scalar": lambda: pm.GaussianRandomWalk(
        "u", pm.Normal("drift"), pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(), steps=7
    ),
    "batched": lambda: pm.GaussianRandomWalk(
        "u", sigma=pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(), shape=(2, 8)
    ),
    "multivariate": lambda: pm.MvGaussianRandomWalk(
        "u",
        mu=np.zeros(2),
        cov=(np.eye(2) + 1) * pm.HalfNormal("sigma"),
        init_dist=pm.MvNormal.dist(np.zeros(2), np.eye(2)),
        steps=7,
    ),
}


@pytest.mark.parametrize("name", WALKS)
def test_the_terms_of_a_random_walk_hold_only_neighbours(name):
    with pm.Model() as model:
        value = model.rvs_to_values[WALKS[name]()]
    times = np.repeat(np.arange(8), 2) if name == "multivariate" else np.arange(16) % 8
    assert {np.ptp(times[row.nonzero()]) for row in uses_of(model, value)} == {0, 1}


DESIGNS = {
    "on the left": lambda design, u: design @ u[:, 0],
    "on the right": lambda design, u: pt.dot(u[:, 0], design.T),
    "on the left of a matrix": lambda design, u: pt.dot(design, u),
    "on the right of a matrix": lambda design, u: u.T @ design.T,
}


@pytest.mark.parametrize("data", [False, True], ids=["constant", "data"])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_of_indicators_gives_each_term_one_effect(name, data):
    indicators = np.eye(5)[np.arange(N) % 5]
    with pm.Model() as model:
        u = pm.Normal("u", shape=(5, 2))
        design = pm.Data("design", indicators) if data else pt.constant(indicators)
        penalise(DESIGNS[name](design, u))
    assert (uses_of(model, model.rvs_to_values[u]).sum(axis=1) == 1).all()
    if data:
        pm.set_data({"design": indicators + np.roll(indicators, 1, axis=1)}, model)
        assert uses_of(model, model.rvs_to_values[u]).sum(axis=1).max() == 2


ONES = np.ones(N, int)


def bounded(condition):
    return pm.Potential("bounded", check_parameters(pt.as_tensor(Y), condition))


def flips(p):
    return pm.Bernoulli("y", p, observed=SEEN[:, 0])


#: Each has checks, of which so many are idle.
CHECKS = {
    "logits": (lambda u: pm.Bernoulli("y", logit_p=u, observed=SEEN[:, 0]), 2),
    "sigmoid": (lambda u: flips(pm.math.invlogit(u)), 2),
    "trials that are data": (
        lambda u: pm.Binomial("y", pm.Data("n", 3), logit_p=u, observed=ONES),
        2,
    ),
    "constant trials, also checked": (lambda u: pm.Binomial("y", 3, logit_p=u, observed=ONES), 3),
    "wider bound": (lambda u: bounded(pt.sigmoid(u) <= 2), 1),
    "bound on the left": (lambda u: bounded(pt.ge(1, pt.sigmoid(u))), 1),
    "no sigmoid": (flips, 0),
    "twice a sigmoid": (lambda u: flips(2 * pt.sigmoid(u) - 0.5), 0),
    "scale": (lambda u: observe(0, u), 0),
    "narrower above": (lambda u: bounded(pt.sigmoid(u) <= 0.9), 0),
    "narrower below": (lambda u: bounded(pt.sigmoid(u) >= 0.1), 0),
    "at least one": (lambda u: bounded(pt.sigmoid(u) >= 1), 0),
    "at most zero": (lambda u: bounded(pt.sigmoid(u) <= 0), 0),
    "strictly below one": (lambda u: bounded(pt.sigmoid(u) < 1), 0),
    "strictly above zero": (lambda u: bounded(pt.sigmoid(u) > 0), 0),
    "one narrower of many": (lambda u: bounded(pt.sigmoid(u) <= np.linspace(0.9, 2, N)), 0),
    "two sigmoids": (lambda u: bounded(pt.sigmoid(u) <= pt.sigmoid(u[::-1])), 0),
    "unknown bound": (lambda u: bounded(pt.sigmoid(u) <= pm.Normal("top", 1)), 0),
    "data above": (lambda u: bounded(pt.sigmoid(u) <= pm.Data("top", 1.0)), 0),
    "data below": (lambda u: bounded(pt.sigmoid(u) >= pm.Data("bottom", 0.0)), 0),
    "a bound made of data": (lambda u: bounded(pt.sigmoid(u) <= 2 * pm.Data("top", 1.0)), 0),
    "a constant term": (lambda u: pm.Potential("p", pt.switch(pt.sigmoid(u) <= 1, 1, -np.inf)), 0),
    "a real term": (lambda u: pm.Potential("p", pt.switch(pt.sigmoid(u) <= 1, u, -np.inf)), 0),
}


@pytest.mark.parametrize("name", CHECKS)
def test_a_check_is_idle_only_if_no_value_or_data_can_fail_it(name):
    check, count = CHECKS[name]
    with pm.Model() as model:
        check(pm.Normal("u", shape=N))
    idle = list(filter(is_idle_check, summands(model, model.value_vars)))
    assert len(idle) == count
    function = pytensor.function(model.value_vars[:1], idle, mode=PLAIN, on_unused_input="ignore")
    assert not any(map(np.any, function(np.sinh(5 * Y)) or ()))
