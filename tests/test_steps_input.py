"""A refusal names the argument, the value and the remedy."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from step_helpers import quick_compilation, sample

from pymc_smtm import MTM, RWM, SMTM, SRWM
from pymc_smtm.settings import MAX_DENSE, check_settings

__all__ = ["quick_compilation"]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
        pm.Poisson("count", 3)
    return model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"N": 0}, "N=0 .* at least 1"),
        ({"N": 2.5}, "N=2.5 .* whole number"),
        ({"N": True}, "N=True .* whole number"),
        ({"N_tune": -1}, "N_tune=-1 .* at least 1"),
        ({"weight": "best"}, "weight='best' .* 'global', 'local', or a function"),
        (
            {"adapt": "full"},
            "adapt='full' .* 'auto', 'dense', 'diag', 'paper', 'step_size', 'none'",
        ),
        ({"adapt": False}, "adapt=False .* 'none'"),
        ({"step_size": 0}, "step_size=0 .* positive"),
        ({"step_size": np.nan}, "step_size=nan .* positive"),
        ({"target_accept": 1}, "target_accept=1 .* between 0 and 1"),
        ({"tail": 0.5}, "tail=0.5 .* at least 1"),
        ({"thin": 0}, "thin=0 .* 'auto' or a whole number"),
        ({"thin": "none"}, "thin='none' .* 'auto' or a whole number"),
        ({"loc": [0, 0, 0]}, r"loc has shape \(3,\).* \(2,\).* step.labels"),
        ({"loc": [0, np.inf]}, r"loc=\[0, inf\] .* finite"),
        ({"loc": {"x": 0}}, "loc={'x': 0} .* array of numbers"),
        ({"scale": np.eye(3)}, r"scale has shape \(3, 3\).* \(2, 2\)"),
        ({"scale": -1}, "scale=-1.* not positive definite"),
        ({"scale": [1, 0]}, "scale=.* not positive definite"),
        ({"scale": [[1, 2], [2, 1]]}, "(?s)scale=.* not positive definite.* Cholesky"),
        ({"scale": [[1, 1], [1, 1]]}, "(?s)scale=.* not positive definite"),
        ({"executor": 4}, "executor=4 .* concurrent.futures"),
        ({"reject_on": ("oops",)}, "reject_on=.*oops.* subclasses of Exception"),
        ({"tries": 3}, "'tries'"),
        ({"vars": ["x"]}, r"vars holds 'x'.*model\["),
        ({"vars": []}, "vars is empty"),
    ],
    ids=str,
)
def test_a_bad_option(options, message, model):
    with pytest.raises((TypeError, ValueError), match=message):
        SMTM(model=model, **{"vars": [model["x"]]} | options)


@pytest.mark.parametrize(
    "scale", [[[1e-15, 0], [5e29, 1e30]], [[2e-30, 1], [1, 2e30]], [[2, 1], [1, 2]]], ids=str
)
def test_a_square_root_is_accepted_in_any_units(scale):
    np.testing.assert_array_equal(check_settings(2, scale=scale).scale, scale)


@pytest.mark.parametrize("kind", [SMTM, MTM])
def test_tries_by_position(kind, model):
    with model, pytest.raises(TypeError, match="N=5"):
        kind(5)
    with model, pytest.raises(TypeError, match="N=5"):
        kind([model["x"]], 5)


def test_an_option_of_another_sampler(model):
    with pytest.raises(ValueError, match="N=3, use SMTM"):
        SRWM(N=3, model=model)
    with pytest.raises(ValueError, match="N=3, use MTM"):
        RWM(N=3, model=model)
    with pytest.raises(TypeError, match="no tail: use SMTM"):
        MTM(tail=2, model=model)


def test_discrete_variables(model):
    with pytest.raises(ValueError, match=r"discrete 'count'.*adapt='auto'"):
        SMTM([model["x"], model["count"]], adapt="paper", model=model)
    with pm.Model(model=None):
        pm.Poisson("count", 3)
        with pytest.raises(ValueError, match="adapt='diag' cannot move the discrete 'count'"):
            SMTM(adapt="diag")
    with pm.Model(model=None), pytest.raises(ValueError, match="no free variable"):
        SMTM()


def test_dense_tuning_of_a_huge_model_is_refused_and_auto_takes_no_matrix():
    size = 5 * MAX_DENSE
    with pm.Model() as model:
        pm.Normal("x", shape=size)
    options = {"model": model, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"adapt='dense' .* {MAX_DENSE} .* {size}.*'diag'"):
            SMTM(adapt="dense", **options)
        assert len(SMTM(**options).labels) == size
        assert tracemalloc.get_traced_memory()[1] < size**2
    finally:
        tracemalloc.stop()


def test_a_start_of_zero_density_names_its_variable():
    with pm.Model() as model:
        pm.Normal("fine")
        pm.Uniform("bounded", 0, 1, default_transform=None)
    step = SMTM(model=model)
    with pytest.raises(ValueError, match=r"bounded=2.*'bounded' gives -inf.* initvals") as caught:
        sample(step, model, initvals={"bounded": 2.0})
    assert "'fine'" not in str(caught.value)
    with pytest.raises(ValueError, match="'fine' gives nan"):
        step.step({"fine": np.nan, "bounded": 0.5})


def test_a_free_variable_that_changed_size():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", np.zeros(2)))
        step = SMTM(compile_kwargs={"mode": "FAST_COMPILE"})
        pm.set_data({"centre": np.zeros(3)})
    with pytest.raises(ValueError, match=r"'x' has shape \(3,\).* build the sampler again"):
        sample(step, model)
