"""Prior transforms, discrete priors and priors of vectors, against exact answers."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import special, stats
from step_helpers import assert_moments

from pymc_smtm import SMTMWarning, log_evidence, sample_likelihood

CENTRE, NOISE = np.array([1.0, -2.0]), 0.5


def run(loglike, prior, **options):
    return sample_likelihood(loglike, prior, **{"random_seed": 1, "progressbar": False} | options)


def assert_evidence(result, truth):
    found = log_evidence(result)
    assert found.value == pytest.approx(truth, abs=4 * found.error)


def normal_loglike(x):
    return -0.5 * np.sum(((x - CENTRE) / NOISE) ** 2, axis=-1) - np.log(2 * np.pi * NOISE**2)


def in_place(u):
    u[..., 0] = 3 * special.ndtri(u[..., 0])
    u[..., 1] = 20 * u[..., 1] - 10
    return u


def assert_normal(draws, result):
    variance = 1 / (1 / 9 + NOISE**-2)
    assert_moments(draws, [variance / NOISE**2, -2], [math.sqrt(variance), NOISE])
    assert_evidence(result, stats.norm.logpdf(1, 0, math.hypot(3, NOISE)) - math.log(20))


@pytest.fixture(scope="module")
def transformed():
    return run(normal_loglike, in_place, ndim=2)


def test_a_transform_may_change_its_argument(transformed):
    assert_normal(transformed["posterior"]["x"], transformed)


def test_the_result_holds_draws_of_the_prior(transformed):
    assert_moments(transformed["prior"]["x"], [0, 0], [3, 20 / math.sqrt(12)])


def test_its_draws_depend_on_no_batch_executor_or_checkpoint(transformed, tmp_path):
    with pytest.warns(SMTMWarning, match="max_evals"):
        run(normal_loglike, in_place, ndim=2, checkpoint=tmp_path / "run", max_evals=3000)
    with ProcessPoolExecutor(2) as pool:
        for options in {"vectorized": True}, {"executor": pool}, {"checkpoint": tmp_path / "run"}:
            again = run(normal_loglike, in_place, ndim=2, draws=100, **options)
            np.testing.assert_allclose(again["prior"]["x"], transformed["prior"]["x"])
            np.testing.assert_allclose(
                again["posterior"]["x"], transformed["posterior"]["x"][:, :100]
            )


def test_a_checkpoint_refuses_another_transform(tmp_path):
    run(normal_loglike, in_place, ndim=2, draws=20, checkpoint=tmp_path / "run")
    with pytest.raises(Exception, match="was written with"):
        run(normal_loglike, lambda u: 20 * u - 10, ndim=2, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_gives_a_variable_for_each_key(vectorized):
    def transform(u):
        return {"pair": in_place(u), "sign": np.where(u[..., 0] > 0, 1, -1), "unit": 2.5}

    def loglike(p):
        return normal_loglike(p["pair"]), {"total": p["pair"].sum(axis=-1)}

    result = run(loglike, transform, ndim=2, vectorized=vectorized)
    draws = result["posterior"]
    assert_normal(draws["pair"], result)
    assert draws["sign"].dtype.kind == "i" and (draws["unit"] == 2.5).all()
    np.testing.assert_array_equal(draws["sign"], np.sign(draws["pair"][..., 0]))
    np.testing.assert_allclose(draws["total"], draws["pair"].sum("pair_dim_0"))


def test_an_angle_is_a_position_in_the_cube():
    result = run(lambda x: 8 * np.cos(x[1]), lambda u: 2 * np.pi * u, ndim=2, periodic=[1])
    angle = result["posterior"]["x"].values[..., 1]
    assert (angle > np.pi).mean() == pytest.approx(0.5, abs=0.05)
    assert not result["sample_stats"]["smtm_mode"].any()
    assert_evidence(result, math.log(special.i0(8)))


def test_an_exception_shows_the_parameters():
    with pytest.raises(ZeroDivisionError) as caught:
        run(lambda p: 1 / 0, lambda u: {"mass": 100 + u[0]}, ndim=1)
    assert "mass=100." in caught.value.__notes__[0]


DISCRETE = {
    "frozen": stats.poisson(12),
    "shifted": stats.randint(-5, 20),
    "listed": stats.rv_discrete(values=([2, 9, 10, 30], [0.2, 0.3, 0.1, 0.4])),
} | ({"newer": stats.Binomial(n=30, p=0.4)} if hasattr(stats, "Binomial") else {})


@pytest.mark.parametrize("kind", DISCRETE)
def test_a_discrete_prior_gives_integers(kind):
    def loglike(p):
        assert p["k"].dtype.kind == "i"
        return -0.5 * (p["k"] + p["shift"] - 8) ** 2

    prior = {"k": DISCRETE[kind], "shift": stats.norm(0, 2)}
    result, values = run(loglike, prior, vectorized=True), np.arange(-5, 60)
    masses = DISCRETE[kind].pmf(values) * np.exp(-((values - 8) ** 2) / 10) / math.sqrt(5)
    mean, square = masses @ np.c_[values, values**2] / masses.sum()
    assert result["posterior"]["k"].dtype.kind == "i"
    assert_moments(result["posterior"]["k"], mean, math.sqrt(square - mean**2))
    assert_evidence(result, math.log(masses.sum()))


def test_a_list_of_discrete_priors_gives_a_vector_of_integers():
    table = np.log([[1.0, 2.0, 3.0], [4.0, 5.0, 15.0]])
    result = run(
        lambda x: table[x[0], x[1]], [stats.bernoulli(0.5), stats.randint(0, 3)], draws=500
    )
    assert (result["posterior"]["x"].values == [1, 2]).all(-1).mean() == pytest.approx(
        0.5, abs=0.06
    )


SHAPE = np.array([[4.0, -3.0, 1.0], [-3.0, 9.0, 0.0], [1.0, 0.0, 1.0]])
VECTORS = {
    "normal": stats.multivariate_normal([1, 2, 3], SHAPE),
    "t": stats.multivariate_t([1, 2, 3], SHAPE, df=3),
    "dirichlet": stats.dirichlet([0.5, 2, 3]),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_a_vector_has_its_prior(kind):
    def loglike(p):
        return -0.5 * np.sum((p["v"] - [0.8, 0.1, 0.1]) ** 2, axis=-1) / width**2

    width, drawn = 0.3 if kind == "dirichlet" else 2.0, VECTORS[kind].rvs(400_000, random_state=0)
    weights = np.exp(loglike({"v": drawn}))
    mean, square = weights @ drawn / weights.sum(), weights @ drawn**2 / weights.sum()
    result = run(loglike, {"fixed": 1, "v": VECTORS[kind]})
    assert list(result["posterior"].data_vars) == ["v"]
    assert_moments(result["posterior"]["v"], mean, np.sqrt(square - mean**2))
    assert_evidence(result, math.log(weights.mean()))


@pytest.mark.parametrize("kind", VECTORS)
@pytest.mark.parametrize("by_name", [True, False])
def test_x0_is_the_first_point(kind, by_name):
    prior = {"k": stats.poisson(3), "one": 1, "v": VECTORS[kind], "u": (0, 1)}
    x0 = {"v": [0.2, 0.3, 0.5], "k": 7, "u": 0.25} if by_name else [7, 0.2, 0.3, 0.5, 0.25]
    seen = []
    with pytest.raises(ZeroDivisionError):
        run(lambda p: seen.append(p) or 1 / 0, prior, x0=x0)
    assert seen[0]["k"] == 7 and seen[0]["one"] == 1
    np.testing.assert_allclose([*seen[0]["v"], seen[0]["u"]], [0.2, 0.3, 0.5, 0.25])


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (in_place, {}, "needs ndim"),
        (in_place, {"ndim": 0}, "ndim=0"),
        (in_place, {"ndim": 2, "x0": [0, 0]}, "x0 cannot be used"),
        ([(0, 1)], {"ndim": 1}, "only for a prior that is a function"),
        (lambda u: None, {"ndim": 2}, "even if it changes its argument"),
        (lambda u: {"draw": u[0]}, {"ndim": 2}, "Rename"),
        (lambda u: u[0], {"ndim": 2, "vectorized": True}, "a row for each row"),
        ([VECTORS["t"]], {}, "needs a name"),
        ({"k": stats.poisson([1, 2])}, {}, "entry of its own"),
        ({"k": stats.poisson(-1)}, {}, "does not allow"),
        ({"k": stats.poisson(1)}, {"x0": {"k": 1.5}}, "its prior does not allow"),
        ({"v": VECTORS["dirichlet"]}, {"x0": {"v": [1, 1, 1]}}, "its prior does not allow"),
        ({"v": VECTORS["normal"]}, {"x0": {"v": [1, 1]}}, "give 3 values"),
        ({"v": stats.multivariate_normal([0, 0], np.ones((2, 2)), True)}, {}, "singular"),
    ],
)
def test_a_bad_prior_is_refused(prior, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(normal_loglike, prior, **options)
