"""The integral of a prior: PyMC's distributions against the truth, and every way to lose mass."""

import importlib.util
import logging
import math
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from known_answers import QUIET, Z_LIMIT
from pymc.distributions import transforms
from pymc.pytensorf import collect_default_updates, find_rng_nodes
from pytensor.graph import Apply, Op
from scipy import stats

import pymc_smtm
from pymc_smtm.model.batches import in_numpy
from pymc_smtm.model.prior_mass import prior_mass
from pymc_smtm.model.priors import improper_priors
from pymc_smtm.model.sampled_mass import Block, Budget, Integral
from pymc_smtm.targets.prior_mass import PriorMass

with warnings.catch_warnings(action="ignore"):
    import pymc.dims as pmd

PYMC_5 = pm.__version__.startswith("5.")
ORDERED, LOG, NORMAL = transforms.ordered, transforms.log, pm.Normal.dist
COV, LOG_ROOT = np.array([[2.0, 0.6], [0.6, 1.0]]), math.log(2 * math.pi) / 2
#: Quadrature of a smooth density, or of one with a kink, is good to this.
EXACT = 1e-3


def model_of(build):
    with pm.Model(coords={"row": range(3), "column": range(2)}) as model:
        build()
    return model


def path(n):
    return np.eye(n, k=1, dtype=int) + np.eye(n, k=-1, dtype=int)


def cases(table, fast=None):
    """Mark those that are not `fast` as slow."""
    return [
        pytest.param(case, id=name, marks=[pytest.mark.slow] * (name not in (fast or table)))
        for name, case in table.items()
    ]


def assert_near(found, truth, most_error=0.02):
    assert not (found.improper or found.unknown)
    assert abs(found.log - truth) < Z_LIMIT * found.error + EXACT
    assert found.error < most_error


SINGLE = {
    "AsymmetricLaplace": {"b": 2, "kappa": 0.7, "mu": 0.5},
    "Beta": {"alpha": 2, "beta": 3},
    "Cauchy": {"alpha": 1, "beta": 2},
    "ChiSquared": {"nu": 3},
    "ExGaussian": {"mu": 0.5, "sigma": 2, "nu": 3},
    "Exponential": {"lam": 2},
    "Gamma": {"alpha": 3, "beta": 2},
    "Gumbel": {"mu": 1, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "HalfNormal": {"sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "Interpolated": {"x_points": np.array([0, 1, 3.0]), "pdf_points": np.array([1, 5, 2.0])},
    "InverseGamma": {"alpha": 3, "beta": 2},
    "Kumaraswamy": {"a": 2, "b": 3},
    "Laplace": {"mu": 1, "b": 2},
    "LogNormal": {"mu": 0.5, "sigma": 2},
    "Logistic": {"mu": 1, "s": 2},
    "LogitNormal": {"mu": 0.5, "sigma": 0.8},
    "Mixture": {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(2, 3), pm.HalfNormal.dist(2)]},
    "Moyal": {"mu": 1, "sigma": 2},
    "Normal": {"mu": 1, "sigma": 2},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [-1, 2], "sigma": [0.5, 2]},
    "Pareto": {"alpha": 3, "m": 0.5},
    "Rice": {"nu": 1, "sigma": 2},
    "SkewNormal": {"mu": 1, "sigma": 2, "alpha": 3},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 1, "sigma": 2},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "Triangular": {"lower": -1, "c": 0.5, "upper": 3},
    "Truncated": {"dist": pm.Gamma.dist(3, 2), "lower": 0.5, "upper": 2},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "upper": 1.5},
    "Uniform": {"lower": -1, "upper": 3},
    "VonMises": {"mu": 1, "kappa": 2},
    "Wald": {"mu": 1, "lam": 2, "alpha": 0.2},
    "Weibull": {"alpha": 3, "beta": 2},
}
if importlib.util.find_spec("polyagamma"):
    SINGLE["PolyaGamma"] = {"h": 2, "z": 1}

JOINT = {
    "AR": lambda: pm.AR("x", [0.2, 0.5], 2, constant=True, init_dist=NORMAL(1, 2), shape=3),
    "CAR": lambda: pm.CAR("x", np.ones(4), path(4), 0.6, 2),
    "CAR, sparse": lambda: pm.CAR("x", np.ones(3), scipy.sparse.csr_matrix(path(3)), 0.6, 2),
    "Dirichlet": lambda: pm.Dirichlet("x", [1, 2, 3.0]),
    "EulerMaruyama": lambda: pm.EulerMaruyama(
        "x", 0.3, lambda x, a: (-a * x, 2.0), [0.5], init_dist=NORMAL(1, 2), steps=2
    ),
    "GARCH11": lambda: pm.GARCH11("x", 1.0, 0.2, 0.3, 2.0, shape=3),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk("x", 1, 2, init_dist=NORMAL(), steps=2),
    "ICAR": lambda: pm.ICAR("x", 1 - np.eye(4, dtype=int), 2, 0.1),
    "KroneckerNormal": lambda: pm.KroneckerNormal("x", np.ones(4), covs=[COV, COV], sigma=0.5),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Gamma.dist(9, 2)),
    "LKJCholeskyCov, 3": lambda: pm.LKJCholeskyCov("x", n=3, eta=1, sd_dist=pm.Gamma.dist(9, 2)),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=3),
    "LKJCorr, 4": lambda: pm.LKJCorr("x", n=4, eta=4),
    "MatrixNormal": lambda: pm.MatrixNormal("x", np.ones((2, 2)), rowcov=COV, colcov=2 * COV),
    "MvGaussianRandomWalk": lambda: pm.MvGaussianRandomWalk(
        "x", np.ones(2), cov=COV, init_dist=pm.MvNormal.dist(np.ones(2), COV), steps=1
    ),
    "MvNormal": lambda: pm.MvNormal("x", np.ones(2), tau=COV),
    "MvStudentT": lambda: pm.MvStudentT("x", 4, mu=np.ones(2), scale=COV),
    "MvStudentTRandomWalk": lambda: pm.MvStudentTRandomWalk(
        "x", nu=4, mu=np.ones(2), scale=COV, init_dist=pm.MvNormal.dist(np.ones(2), COV), steps=1
    ),
    "RandomWalk": lambda: pm.RandomWalk(
        "x", init_dist=pm.Logistic.dist(), innovation_dist=pm.Laplace.dist(1, 2), steps=2
    ),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("x", 2.0, 3),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", 2, shape=(2, 3)),
    "ZeroSumNormal, 2 axes": lambda: pm.ZeroSumNormal("x", 2, n_zerosum_axes=2, shape=(3, 3)),
    "dims": lambda: [
        pmd.ZeroSumNormal("x", 2, core_dims="row", dims="row"),
        pmd.Dirichlet("y", pmd.as_xtensor(np.arange(1.0, 4), dims=("row",)), core_dims="row"),
        pmd.Uniform("u", -1, 3),
        pmd.Beta("b", 2, 3),
        pmd.HalfNormal("h", 2),
    ],
}
if not PYMC_5:  # There it cannot be sampled.
    JOINT["Wishart"] = lambda: pm.Wishart("x", 5, COV)


def test_no_continuous_distribution_of_pymc_is_left_out():
    kinds = {name: getattr(pm, name) for name in pm.distributions.__all__}
    listed = {kinds[name] for name in [*SINGLE, *JOINT] if name in kinds}
    continuous = {
        name
        for name, kind in kinds.items()
        if isinstance(kind, type) and issubclass(kind, pm.Continuous) and kind not in listed
    }
    assert continuous <= {"Continuous", "Flat", "HalfFlat", "PolyaGamma", "Wishart"}


def by_quadrature(build, reach=11):
    """Return the log of the integral of PyMC's own density. `build` takes the variable's shape."""
    grid = np.sinh(np.linspace(-reach, reach, 2801)) / 3
    model = model_of(lambda: build(grid.shape))
    if getattr(model.rvs_to_transforms[model["x"]], "name", None) == "circular":
        grid = np.linspace(-np.pi, np.pi, len(grid))
    [term] = model.logp(sum=False)
    with np.errstate(all="ignore"):
        density = np.exp(in_numpy(model, *model.value_vars, term)(grid))
    return np.log(np.trapezoid(np.where(np.isfinite(density), density, 0.0), grid))


@pytest.mark.parametrize("name", SINGLE)
def test_a_listed_distribution_of_single_values_is_normalised(name):
    def build(shape=()):
        getattr(pm, name)("x", **SINGLE[name], shape=shape)

    assert prior_mass(model_of(build)) == PriorMass()
    assert abs(by_quadrature(build)) < EXACT


@pytest.mark.slow
@pytest.mark.parametrize("name", SINGLE)
def test_a_transform_that_cuts_off_single_values_loses_their_mass(name):
    def build(shape=()):
        cut = transforms.Interval(0.6, 0.9)
        getattr(pm, name)("x", **SINGLE[name], shape=shape, default_transform=cut)

    assert_near(prior_mass(model_of(build), thorough=True), by_quadrature(build))


@pytest.mark.slow
@pytest.mark.parametrize("upper", [0.9, None])
@pytest.mark.parametrize("name", [name for name in SINGLE if name != "Truncated"])
def test_a_truncation_has_the_mass_that_is_found(name, upper):
    def build(shape=()):
        pm.Truncated("x", getattr(pm, name).dist(**SINGLE[name]), 0.6, upper, shape=shape)

    try:
        (model := model_of(build)).logp()
    except NotImplementedError:
        pytest.skip("PyMC cannot truncate it.")
    # The grid is too coarse for a density that jumps to zero within it.
    if upper or name not in ("TruncatedNormal", "Uniform"):
        # Beyond this reach the square in PyMC's SkewStudentT overflows, and its density rises.
        assert_near(prior_mass(model, thorough=True), by_quadrature(build, reach=6))


@pytest.mark.parametrize("build", cases(JOINT, fast=["CAR", "ICAR", "LKJCholeskyCov", "LKJCorr"]))
def test_the_formula_for_a_joint_distribution_agrees_with_sampling(build):
    model = model_of(build)
    exact = prior_mass(model)
    assert exact.error == 0
    integral = Integral(model, Block(model.free_RVs, [], ("x",)), np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        quick = integral.quick(Budget())
        assert_near(integral.thorough(()) if quick.unknown else quick, exact.log, 0.03)


def autoregression(rho, size):
    def step(last, rho):
        new = NORMAL(rho * last)
        return new, collect_default_updates([new])

    return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[rho], n_steps=50)[0]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_the_usual_model_compiles_nothing(monkeypatch):
    with pm.Model(coords={"row": range(3), "column": range(2)}) as model:
        level, scale, share = pm.Normal("level"), pm.HalfNormal("scale"), pm.Beta("share", 2, 2)
        pm.Normal("effects", level, 2 * scale, shape=1000)
        pm.Beta("rates", share * scale, (1 - share) * scale, dims="row")
        pm.Uniform("below", 0, scale)
        pm.HalfNormal("untransformed", default_transform=None)
        pm.Uniform("wider", 0, 5, default_transform=LOG)
        pm.Mixture("mixed", pm.Dirichlet("w", np.ones(2)), pm.Gamma.dist([1, 2], scale))
        pm.Truncated("cut", pm.StudentT.dist(3, mu=level), lower=level)
        pm.GaussianRandomWalk("walk", 0, scale, init_dist=NORMAL(level), steps=500)
        pm.CustomDist(
            "formula", level, dist=lambda m, size: pt.exp(NORMAL(m, size=size)), transform=LOG
        )
        pm.CustomDist("scanned", share, dist=autoregression)
        pm.Poisson("count", scale)
        pm.Normal("gaps", level, observed=[1, np.nan])
        pm.MvNormal("joint gaps", np.zeros(2), COV, observed=[1, np.nan])
        pmd.Normal(
            "named", pmd.Normal("mean", dims="row"), pmd.Gamma("sd", 2, 2), dims=("column", "row")
        )
        pm.CustomDist("data", level, logp=lambda x, m: -((x - m) ** 2), observed=1.0)
        pm.Potential("penalty", -(level**2))
    compiled = []
    monkeypatch.setattr(pytensor, "function", lambda *given, **_: compiled.append(given))
    assert (prior_mass(model), compiled) == (PriorMass(), [])


BY_FORMULA = {
    "ordered": (
        lambda: pm.Normal("x", pm.Normal("m"), shape=30, transform=ORDERED),
        -math.lgamma(31),
    ),
    "ordered rows": (
        lambda: pm.Gamma("x", 2, np.ones(2), dims=("row", "column"), transform=ORDERED),
        -3 * math.log(2),
    ),
    "ordered and positive": (
        lambda: pm.Normal("x", shape=3, transform=transforms.Ordered(positive=True)),
        -math.log(6 * 8),
    ),
    "ordered, unlike": (lambda: pm.Exponential("x", [1, 2, 3], transform=ORDERED), -math.log(15)),
    "descending, unlike": (
        lambda: pm.Exponential("x", [1, 2, 3], transform=transforms.Ordered(ascending=False)),
        -math.log(3),
    ),
    "ordered against the odds": (
        lambda: pm.Normal("x", [1005, 995], transform=ORDERED),
        stats.norm.logcdf(-10 / math.sqrt(2)),
    ),
    "ordered under a falling transform": (
        lambda: pm.TruncatedNormal("x", [0, 1], 1, upper=50, transform=ORDERED),
        stats.norm.logcdf(-1 / math.sqrt(2)),
    ),
    "ordered mixture": (
        lambda: pm.NormalMixture("x", [0.5, 0.5], [-5, 5], 1, shape=12, transform=ORDERED),
        -math.lgamma(13),
    ),
    "log": (lambda: pm.Normal("x", shape=3, transform=LOG), -3 * math.log(2)),
    "log on log": (lambda: pm.Exponential("x", 2, transform=LOG), -2.0),
    "log_exp_m1": (lambda: pm.Cauchy("x", 0, 1, transform=transforms.log_exp_m1), -math.log(2)),
    "logodds": (lambda: pm.Uniform("x", 0, 4, default_transform=transforms.logodds), -math.log(4)),
    "circular": (
        lambda: pm.Normal("x", 0, np.pi, transform=transforms.circular),
        math.log(math.erf(0.5**0.5)),
    ),
    "large CAR": (
        lambda: pm.CAR("x", np.zeros(500), path(500), pm.Beta("a", 1, 1), pm.Gamma("t", 2, 2)),
        500 * LOG_ROOT - 249 * math.log(2),
    ),
    "large ICAR": (lambda: pm.ICAR("x", path(500)), 499 * LOG_ROOT - math.log(500)),
}


@pytest.mark.parametrize("case", cases(BY_FORMULA))
def test_a_formula_gives_the_mass_that_is_lost_or_gained(case):
    build, truth = case
    assert prior_mass(model_of(build)) == PriorMass(pytest.approx(truth, abs=EXACT))


def bell(x, centre=0.0):
    return -((x - centre) ** 2) / 2


def lognormal(scale, size):
    return pt.exp(NORMAL(0, scale, size=size))


BY_SAMPLING = {
    "own density": (lambda: pm.CustomDist("x", pm.Normal("m"), logp=bell, shape=2), 2 * LOG_ROOT),
    "separate blocks": (
        lambda: [
            pm.CustomDist("x", logp=bell),
            pm.Censored("y", NORMAL(), 0, None, initval=1),
            pm.Normal("z", shape=2, transform=ORDERED),
        ],
        LOG_ROOT - math.log(4),
    ),
    "ordered parent": (
        lambda: pm.CustomDist("x", pm.Normal("m", shape=2, transform=ORDERED)[0], logp=bell),
        LOG_ROOT - math.log(2),
    ),
    "ordered joint": (
        lambda: pm.MvNormal("x", np.zeros(3), np.eye(3) + 1, transform=ORDERED),
        -math.log(6),
    ),
    "ordered simplex": (lambda: pm.Dirichlet("x", np.ones(3), transform=ORDERED), -math.log(2)),
    "random mean": (lambda: pm.Normal("x", pm.Normal("m"), shape=50, transform=LOG), -math.log(51)),
    "negative scale": (lambda: pm.Normal("x", 0, 2 * pm.Normal("s"), shape=50), -math.log(2)),
    "negative scale in a walk": (
        lambda: pm.GaussianRandomWalk("x", 0, pm.Uniform("s", -1, 3), init_dist=NORMAL(), steps=50),
        math.log(0.75),
    ),
    "negative scale in a formula": (
        lambda: pm.CustomDist("x", pm.Normal("s"), dist=lognormal, shape=50),
        -math.log(2),
    ),
    "negative scale in dims": (
        lambda: pmd.Normal("x", 0, pmd.Normal("s"), dims="row"),
        -math.log(2),
    ),
    "negative precision": (lambda: pm.Normal("x", tau=pm.Normal("t"), shape=50), -math.log(2)),
    "too wide a Beta": (lambda: pm.Beta("x", mu=0.5, sigma=pm.Uniform("s", 0, 2)), -math.log(4)),
    "crossing bounds": (lambda: pm.Uniform("x", pm.Normal("a"), pm.Normal("b")), -math.log(2)),
    "ICAR's scale": (
        lambda: pm.ICAR("x", path(21), pm.Exponential("s", 1)),
        20 * LOG_ROOT + math.lgamma(21) - math.log(21),
    ),
    "heavy tails": (lambda: pm.CustomDist("x", logp=lambda x: -pt.log1p(x**2)), math.log(math.pi)),
    "own part": (
        lambda: pm.Mixture("x", [0.5, 0.5], [NORMAL(), pm.CustomDist.dist(logp=bell)]),
        math.log((1 + math.exp(LOG_ROOT)) / 2),
    ),
    "clipped formula": (
        lambda: pm.CustomDist("x", dist=lambda size: pt.clip(NORMAL(size=size), 0, 50), initval=1),
        -math.log(2),
    ),
}
SAMPLED_FAST = [
    "separate blocks",
    "ordered parent",
    "random mean",
    "negative scale",
    "ICAR's scale",
]


@pytest.mark.parametrize("case", cases(BY_SAMPLING, SAMPLED_FAST))
def test_sampling_gives_the_rest(case):
    build, truth = case
    assert_near(prior_mass(model_of(build)), truth)


FLAT = {
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3),
    "AR": lambda: pm.AR("x", [0.5], init_dist=pm.Flat.dist(), steps=3),
    "deep": lambda: pm.GaussianRandomWalk(
        "x", init_dist=pm.Mixture.dist([0.5, 0.5], [NORMAL(), pm.Flat.dist()]), steps=3
    ),
    "formula": lambda: pm.CustomDist("x", dist=lambda size: 2 * pm.HalfFlat.dist(size=size)),
    "dims": lambda: pmd.Flat("x", dims="row"),
    "parent": lambda: pm.Normal("child", pm.Flat("x")),
}
ENDLESS = {
    "constant": lambda: pm.CustomDist("x", logp=lambda x: 0 * x),
    "Jeffreys": lambda: pm.CustomDist("x", logp=lambda x: -pt.log(x), transform=LOG, initval=1),
    "slow tail": lambda: pm.CustomDist("x", logp=lambda x: -pt.log1p(abs(x))),
    "islands": lambda: pm.ICAR("x", np.kron(np.eye(2, dtype=int), path(2))),
    "ICAR's scale": lambda: pm.ICAR("x", path(20), pm.HalfCauchy("s", 1)),
}


@pytest.mark.parametrize("build", cases(FLAT))
def test_a_flat_part_is_seen_at_any_depth(build):
    model = model_of(build)
    assert improper_priors(model) == prior_mass(model).improper == ("x",)


@pytest.mark.parametrize("build", cases(ENDLESS))
def test_other_priors_with_no_integral_are_improper_too(build):
    found = prior_mass(model_of(build))
    assert math.isnan(found.log)
    assert (found.improper, found.unknown) == (("x",), ())


def test_a_large_block_is_left_to_a_thorough_estimate():
    model = model_of(lambda: pm.CustomDist("x", logp=bell, shape=20))
    assert prior_mass(model).unknown == ("x",)
    assert_near(prior_mass(model, thorough=True), 20 * LOG_ROOT)


class Counted(Op):
    """A black box that passes its value on."""

    calls = 0

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.as_tensor(x).type()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = inputs[0].copy()


def test_it_is_silent_repeatable_and_leaves_black_boxes_and_generators_alone(caplog, capsys):
    box = Counted()
    with pm.Model() as model:
        level = pm.Normal("level", initval="prior")
        pm.CustomDist("own", level, logp=bell)
        pm.CustomDist("boxed", logp=lambda x: bell(box(x)))
        pm.Normal("fed", box(np.arange(3.0)), transform=ORDERED)
        pm.CustomDist("raising", logp=lambda x: 1 / 0)
        pm.Normal("y", box(level), observed=1.0)
    generators = find_rng_nodes(model.basic_RVs)
    states, box.calls = [g.get_value().bit_generator.state for g in generators], 0
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.INFO):
        found = prior_mass(model)
    assert found.unknown == ("boxed", "fed", "raising")
    assert found.error == prior_mass(model).error > 0
    assert (box.calls, caplog.records, tuple(capsys.readouterr())) == (0, [], ("", ""))
    assert states == [g.get_value().bit_generator.state for g in generators]


def test_it_follows_the_data():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("means", np.zeros(3)), transform=ORDERED)
        assert prior_mass(model).log == pytest.approx(-math.log(6))
        pm.set_data({"means": [0.0, 1.0]})
    assert prior_mass(model).log == pytest.approx(stats.norm.logcdf(0.5**0.5), abs=EXACT)


WITHOUT_DATA = {
    "transforms": lambda: [
        pm.Normal("a", [-1, 0, 1], transform=ORDERED, initval=[-1, 0, 1]),
        pm.Beta("b", 2, 2, shape=2, transform=ORDERED, initval=[0.3, 0.6]),
        pm.Normal("c", shape=3, transform=LOG, initval=np.ones(3)),
        pm.Normal("d", 0, 3, transform=transforms.circular),
    ],
    "spatial": lambda: [
        pm.CAR("a", np.zeros(4), path(4), pm.Beta("alpha", 2, 2), 2),
        pm.ICAR("b", path(4), pm.Gamma("sigma", 20, 10)),
    ],
    "correlations": lambda: [
        pm.LKJCorr("a", n=3, eta=3),
        pm.LKJCholeskyCov("b", n=2, eta=2, sd_dist=pm.Gamma.dist(9, 2)),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("build", cases(WITHOUT_DATA))
def test_a_model_with_no_data_has_the_evidence_one(build):
    compiled = pymc_smtm.compile_model(model_of(build))
    found = pymc_smtm.log_evidence(pymc_smtm.sample(compiled, **QUIET), compiled, random_seed=1)
    assert found.reliable
    assert abs(found.value) < Z_LIMIT * found.error < Z_LIMIT * 0.05
