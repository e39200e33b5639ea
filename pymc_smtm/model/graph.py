"""A PyMC model's graphs as functions of one flat vector."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_smtm.run.layout import Layout
from pymc_smtm.settings import Array


def on_vectors(
    model: Any, outputs: Sequence[Any], own: Layout, others: Layout
) -> tuple[list[Any], list[Any]]:
    """Rewrite `outputs` to take two flat vectors, laid out as `own` and `others`."""
    variables = {value.name: value for value in model.value_vars}
    inputs = [pt.tensor(dtype="float64", shape=(layout.size,)) for layout in (own, others)]
    replace = {}
    for vector, layout in zip(inputs, (own, others), strict=True):
        for name, part, shape, _ in layout.parts:
            variable = variables[name]
            value = vector[part].reshape(shape) if shape else vector[part.start]
            replace[variable] = variable.type.filter_variable(value.astype(variable.dtype))
    return inputs, clone_replace(list(outputs), replace, rebuild_strict=False)


def joined(outputs: Sequence[Any]) -> Any:
    """Lay `outputs` end to end as doubles."""
    flat = [pt.as_tensor(getattr(out, "values", out)).ravel() for out in outputs]
    return pt.concatenate([part.astype("float64") for part in flat])


def guard(model: Any) -> Any | None:
    """Return a graph that is finite only where the model's black boxes are worth calling.

    None if the model has no black box.
    """
    terms = model.logp(sum=False)
    plain = [term for term in terms if not has_black_box(term)]
    if len(plain) == len(terms):
        return None
    free = [rv for rv in model.free_RVs if model.rvs_to_transforms.get(rv) is not None]
    for rv in free:
        value, *parameters = model.replace_rvs_by_values([rv, *rv.owner.inputs])
        # A value that overflowed, or was rounded onto a bound, has no finite way back. The
        # switch keeps PyTensor from cancelling the two transforms.
        value = pt.switch(pt.isinf(value), np.nan, value)
        back = model.rvs_to_transforms[rv].forward(value, *parameters)
        if not has_black_box(back):
            plain.append(pt.switch(pt.isinf(back) | pt.isnan(back), -np.inf, 0.0))
    return sum((term.sum() for term in plain), pt.constant(0.0))


def has_black_box(output: Any) -> bool:
    """Tell whether `output` depends on code that is not PyTensor's or PyMC's own."""
    for op in _ops([output]):
        module = type(op).__module__
        foreign = module.partition(".")[0] not in ("pytensor", "pymc")
        if (
            foreign
            or module.startswith("pymc.ode")
            or isinstance(op, FromFunctionOp | RandomVariable)
        ):
            return True
    return False


def _ops(outputs: Sequence[Any]) -> Iterator[Any]:
    for variable in ancestors(outputs):
        if variable.owner is not None:
            op = getattr(variable.owner.op, "core_op", variable.owner.op)
            yield op
            yield from _ops(getattr(op, "inner_outputs", ()))


def half_periods(model: Any, layout: Layout) -> Array:
    """Return half the period of each position: finite for the angles that PyMC leaves unbounded."""
    reach = np.full(layout.size, np.inf)
    transforms = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms.get(rv) for rv in model.free_RVs
    }
    for name, part, _, _ in layout.parts:
        if getattr(transforms[name], "name", None) == "circular":
            reach[part] = math.pi
    return reach


def shared_inputs(outputs: Sequence[Any]) -> list[Any]:
    """Return the data and the lengths of dimensions that `outputs` depend on."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and hasattr(v, "ndim")]
