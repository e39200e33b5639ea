"""Models of every kind, and graphs that misbehave."""

import signal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from black_boxes import evals
from pytensor.compile.ops import wrap_py
from pytensor.raise_op import Assert
from scipy import stats
from step_helpers import (
    FIXED,
    BlackBox,
    assert_moments,
    quick_compilation,
    sample,
    short_runs,
    walk,
)

from pymc_smtm import RWM, SMTM, SRWM
from pymc_smtm.diagnostics import report

__all__ = ["quick_compilation"]

DEFAULT_FLAGS = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}
HALF_NORMAL = stats.halfnorm.mean(), stats.halfnorm.std()
#: For a wall that is made of failures, in tests that are not about its finding.
with_a_hole = pytest.mark.filterwarnings("ignore:.*fails in a part")


def is_compiled(step):
    density = step._stepper.density
    return density.native(np.zeros(density.others.size)) is not None


def test_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("x", 3, 2, shape=2)
        step = SMTM()
        x = sample(step, model, 1000, tune=300).posterior["x"]
    assert is_compiled(step)
    assert x.dtype == np.float32
    assert_moments(x, [3.0, 3.0], 2.0)


def test_transforms_that_change_the_size_and_an_angle():
    with pm.Model() as model:
        pm.Dirichlet("shares", [2.0, 3.0, 5.0])
        pm.VonMises("angle", 3.0, 1.0)
    step = SMTM(model=model)
    posterior = sample(step, model, 1000, tune=500).posterior
    assert len(step.labels) == 3
    shares = stats.dirichlet([2, 3, 5])
    assert_moments(posterior["shares"], shares.mean(), shares.var() ** 0.5)
    assert_moments(np.cos(posterior["angle"] - 3), 0.4464, 0.5953)  # From Bessel functions.


@with_a_hole
def test_minus_infinity_and_nan_are_zero_weights_and_counted():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2, initval=[1.0, 1.0])
        pm.Potential("walls", pt.switch(x > 0, 0.0, np.array([-np.inf, np.nan])))
    idata = sample(SMTM(model=model), model, 1000, tune=500)
    assert (idata.posterior["x"] > 0).all()
    assert_moments(idata.posterior["x"], [HALF_NORMAL[0]] * 2, HALF_NORMAL[1])
    assert 0 < idata.sample_stats["n_nonfinite"].sum() < idata.sample_stats["n_evals"].sum()


@with_a_hole
def test_an_exception_in_compiled_code_comes_out_with_its_point_or_is_rejected():
    with pm.Model() as model:
        x = pm.Normal("x", initval=1.0)
        pm.Potential("check", Assert("x must be positive")(0 * x, x > 0))
    step = SMTM(model=model)
    assert is_compiled(step)
    with pytest.raises(AssertionError, match="x must be positive") as caught:
        sample(step, model)
    assert float(caught.value.__notes__[-1].rpartition("x=")[2]) <= 0
    idata = sample(SRWM(model=model, reject_on=AssertionError), model, 1000, tune=500)
    assert_moments(idata.posterior["x"], *HALF_NORMAL)


@with_a_hole
def test_a_graph_that_raises_only_under_numba_gives_what_python_gives():
    with pm.Model() as model:
        x = pm.Normal("x", initval=1.0)
        inverse = pt.linalg.inv(
            np.array([[2.0, 1.0], [0.0, 2.0]]) + pt.sqrt(x) * np.eye(2)[::-1] / 99
        )
        pm.Potential("nan_if_negative", 1e-9 * inverse.sum())
    step = SRWM(model=model)
    assert is_compiled(step)
    assert_moments(sample(step, model, 1000, tune=500).posterior["x"], *HALF_NORMAL)


@pytest.mark.parametrize("result", [float, np.float64, np.float32, np.atleast_1d])
def test_a_python_op_may_return_any_kind_of_number(result, recwarn):
    box = wrap_py([pt.dvector], [pt.dscalar])(lambda x: result(-0.5 * (x[0] - 2) ** 2))
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Flat("x", shape=1)))
    assert_moments(sample(SRWM(model=model), model, 1000, tune=300).posterior["x"], 2.0, 1.0)
    assert not [w for w in recwarn if "object mode" in str(w.message) or "SRWM" in str(w.message)]


@with_a_hole
def test_a_masked_result_of_a_python_op_is_zero_density():
    box = BlackBox(lambda x: np.ma.masked if x[0] < 0 else -5.0)
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Normal("x", shape=1, initval=[1.0])))
    assert_moments(sample(SRWM(model=model), model, 1000, tune=300).posterior["x"], *HALF_NORMAL)


def test_a_python_op_with_the_default_compilers():
    box = BlackBox(lambda x: -2 * float(x[0] - 2) ** 2)
    with pytensor.config.change_flags(**DEFAULT_FLAGS), pm.Model() as model:
        pm.Potential("fit", box(pm.Flat("x", shape=1)) / 4)
        assert_moments(sample(SRWM(), model, 1000, tune=300).posterior["x"], 2.0, 1.0)


@short_runs
def test_a_simulator_is_reproducible_and_near_its_posterior():
    def simulate(rng, x, size):
        return rng.normal(x, 0.5, size=size)

    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("x"), epsilon=0.75**0.5, observed=[1.0])
    step = SRWM(model=model, **FIXED)
    first, second = (sample(step, model, 1000, cores=n, mp_ctx="fork") for n in (1, 2))
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])
    assert_moments(first.posterior["x"], 0.5, 0.5**0.5)


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("black_box", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_named_dimensions(black_box):
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        x = pmd.Normal("x", 1.0, 2.0, dims="k")
        pmd.HalfNormal("s", 1.0, dims="k")
        if black_box:
            pm.Potential("fit", BlackBox(lambda x: 0.0)(x.values))
    step = SRWM(model=model)
    posterior = sample(step, model, 1000, tune=300, chains=1).posterior
    assert is_compiled(step) != black_box
    assert_moments(posterior["x"], [1.0, 1.0], 2.0)
    assert_moments(posterior["s"], [HALF_NORMAL[0]] * 2, HALF_NORMAL[1])


def test_a_step_can_be_built_after_posterior_prediction():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=[1.0])
        options = FIXED | {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        pm.sample_posterior_predictive(sample(RWM(**options), model, 5), progressbar=False)
        point, [row] = RWM(**options).step({"x": np.array(0.0)})
    assert row["lp"] == pytest.approx(stats.norm.logpdf([point["x"], point["x"] - 1]).sum())


def test_bambi():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    x = np.linspace(-1, 1, 20)
    flat = {name: bambi.Prior("Normal", mu=0, sigma=100) for name in ("Intercept", "x")}
    model = bambi.Model(
        "y ~ x", pandas.DataFrame({"x": x, "y": 1 + 2 * x}), priors=flat | {"sigma": 1}
    )
    model.build()
    step = SMTM(model=model.backend.model)
    idata = model.fit(step=step, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    assert "latitude" in idata.sample_stats
    assert_moments(idata.posterior["x"], 2.0, (x @ x) ** -0.5)
    assert_moments(idata.posterior["Intercept"], 1.0, 20**-0.5)


def test_the_report_names_the_offsets_that_bambi_leaves_out():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), 6)
    y = rng.normal(0, 2, 8)[groups] + rng.normal(0, 0.5, 48)
    model = bambi.Model("y ~ (1|g)", pandas.DataFrame({"g": groups.astype(str), "y": y}))
    model.build()
    step = SMTM(model=model.backend.model)
    idata = model.fit(200, step=step, chains=1, random_seed=1, progressbar=False)
    [sentence] = report(idata).steps[0].learned
    assert "1|g_offset" in sentence
    assert "not in the result" not in sentence


def test_ctrl_c_keeps_the_draws_so_far():
    def likelihood(x):
        if len(box.calls) == 200:
            signal.raise_signal(signal.SIGINT)
        return -0.5 * x @ x

    box = BlackBox(likelihood)
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Flat("x", shape=1)))
    step = RWM(model=model, **FIXED)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        cut, whole = (sample(step, model, tune=10, chains=1).posterior["x"][0] for _ in range(2))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 0 < len(cut) < len(whole)
    np.testing.assert_array_equal(cut, whole[: len(cut)])


@short_runs
def test_a_black_box_is_not_called_where_the_prior_is_zero():
    box = BlackBox(lambda x: -0.5 * (x[0] - 3.9) ** 2)
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Uniform("k", 0, 4, default_transform=None, shape=1)))
    step = SRWM(model=model)
    idata = sample(step, model, 1000, tune=300)
    truth = stats.truncnorm(-3.9, 0.1, loc=3.9)
    assert_moments(idata.posterior["k"], truth.mean(), truth.std())
    assert idata.sample_stats["n_nonfinite"].sum() > 0
    with pytest.raises(ValueError, match="'k' gives -inf"):
        step.step({"k": np.array([5.0])})
    assert 0 <= np.min(box.calls) <= np.max(box.calls) <= 4


@short_runs
@pytest.mark.parametrize(
    ("prior", "inside"),
    [
        (lambda: pm.HalfFlat("v", shape=1), lambda v: (v > 0) & (v < np.inf)),
        (lambda: pm.Uniform("v", 1, 2, shape=1), lambda v: (v > 1) & (v < 2)),
        (lambda: pm.Beta("v", 1, 1, shape=1), lambda v: (v > 0) & (v < 1)),
        (lambda: pm.Dirichlet("v", np.ones(2)), lambda v: v > 0),
        (
            lambda: pm.Flat(
                "v", shape=2, transform=pm.distributions.transforms.ordered, initval=[1, 2]
            ),
            lambda v: np.isfinite(v) & (np.diff(v) > 0),
        ),
    ],
    ids=["log", "interval", "logodds", "simplex", "ordered"],
)
def test_a_black_box_sees_no_value_that_overflowed_or_fell_on_a_bound(prior, inside):
    box = BlackBox(lambda v: -np.abs(np.log(np.abs(v))).sum())
    with pm.Model() as model:
        pm.Potential("fit", box(prior()))
    for step_size in (30.0, 1000.0):
        step = RWM(model=model, adapt="none", step_size=step_size, thin=300, rng=0)
        row = walk(step, model.initial_point(), 1)[1][0]
    assert row["n_nonfinite"] > 0
    assert len(box.calls) > 100
    assert inside(np.array(box.calls)).all()


@short_runs
def test_every_call_of_a_black_box_is_counted_and_none_is_for_the_current_point():
    box = BlackBox(lambda x: -0.5 * (x - 1) @ (x - 1))
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Flat("x", shape=2)))
        pm.Normal("other")
    step = SMTM([model["x"]], N=2, model=model, rng=0)
    point, evals = model.initial_point(), 0
    for draw in range(100):
        if draw == 70:
            step.stop_tuning()
        before, current = len(box.calls), point["x"]
        point, [row] = step.step(point)
        evals += row["n_evals"]
        repeats = sum(np.array_equal(call, current) for call in box.calls[before:])
        assert repeats == (draw == 0)
    assert evals == len(box.calls)


@with_a_hole
def test_reject_on_hides_only_the_named_exceptions():
    class Diverged(ArithmeticError):
        def __init__(self, message, steps=None):
            super().__init__(message)
            self.steps = steps

    def likelihood(x):
        if x[0] < 0:
            raise Diverged("no solution", steps=7)
        return 0.0

    box = BlackBox(likelihood)
    with pm.Model() as model:
        pm.Potential("fit", box(pm.Normal("x", shape=1, initval=[1.0])))
    with pytest.raises(Diverged, match="no solution") as caught:
        sample(SMTM(model=model, reject_on=(KeyError,)), model)
    assert float(caught.value.__notes__[-1].rpartition("x=")[2].strip("[]")) == box.calls[-1][0] < 0
    assert (caught.value.args, caught.value.steps) == (("no solution",), 7)

    box.calls.clear()
    step = SRWM(model=model, reject_on=(ArithmeticError,))
    idata = sample(step, model, 1000, tune=300, discard_tuned_samples=False)
    assert_moments(idata.posterior["x"], *HALF_NORMAL)
    rejected = (
        idata.sample_stats["n_nonfinite"].sum() + idata.warmup_sample_stats["n_nonfinite"].sum()
    )
    # A point at which the prior is zero counts too, and costs no call.
    assert rejected == (np.array(box.calls) < 0).sum() + evals(idata) - len(box.calls)
    with pytest.raises(ValueError, match="'fit' raises Diverged"):
        step.step({"x": np.array([-1.0])})
