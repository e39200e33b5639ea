"""A PyMC model's graphs as functions of one flat vector."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_smtm.settings import Array, Index
from pymc_smtm.targets.layout import Layout

#: Doubles hold every integer up to this one, and its neighbours.
LARGEST_INTEGER = 2**52


def on_vectors(
    model: Any, outputs: Sequence[Any], own: Layout, others: Layout
) -> tuple[list[Any], list[Any]]:
    """Rewrite `outputs` to take two flat vectors, laid out as `own` and `others`.

    Integers are rounded. A part that is not one of the model's variables is passed over.
    """
    variables = {value.name: value for value in model.value_vars}
    inputs = [pt.tensor(dtype="float64", shape=(layout.size,)) for layout in (own, others)]
    replace = {}
    for vector, layout in zip(inputs, (own, others), strict=True):
        for name, part, shape, _ in layout.parts:
            if (variable := variables.get(name)) is None:
                continue
            value = vector[part].reshape(shape) if shape else vector[part.start]
            if layout is own and variable in model.discrete_value_vars:
                # What lies beyond stays out of range, without overflow.
                value = pt.round(pt.clip(value, -2.0 * LARGEST_INTEGER, 2.0 * LARGEST_INTEGER))
            replace[variable] = variable.type.filter_variable(value.astype(variable.dtype))
    return inputs, clone_replace(list(outputs), replace, rebuild_strict=False)


def joined(outputs: Sequence[Any]) -> Any:
    """Lay `outputs` end to end as doubles."""
    flat = [plain(out).ravel() for out in outputs]
    return pt.concatenate([part.astype("float64") for part in flat])


def factors(model: Any) -> list[Any]:
    """Return the variables that each add a term to the log density."""
    # PyMC 5's sample_posterior_predictive leaves each observed variable listed twice.
    return list(dict.fromkeys(model.basic_RVs + model.potentials))


def terms(model: Any) -> list[Any]:
    """Return the log density of each of the `factors`, as a scalar."""
    return [plain(term).sum() for term in model.logp(factors(model), sum=False)]


def without_black_boxes(terms: Sequence[Any]) -> Any:
    """Return the sum of those `terms` that have no black box."""
    cheap = (plain(term).sum() for term in terms if not has_black_box(term))
    return sum(cheap, pt.constant(np.float64(0)))


def reads(output: Any, variables: Collection[Any]) -> bool:
    """Tell whether `output` is computed from any of the `variables`."""
    return not set(variables).isdisjoint(ancestors([output]))


def with_failures(logp: Any) -> Any:
    """Make `logp` NaN where it is -inf and a black box gave NaN, which PyMC's checks would hide."""
    results = [v for v in ancestors([logp]) if v.owner and _is_foreign(v.owner.op)]
    for result in results:
        if isinstance(result.type, pt.TensorType) and result.dtype.startswith("float"):
            logp = pt.switch(pt.isinf(logp) & pt.isnan(result).any(), np.nan, logp)
    return logp


def ties(model: Any, variables: Sequence[Any]) -> tuple[list[str], Any]:
    """Return the other variables that share a term with `variables`, or that a black box reads.

    Also returns the sum of the terms that have none of `variables`.
    """
    tied, rest = set[Any](), pt.constant(np.float64(0))
    for term in terms(model):
        read = set(ancestors([term])).intersection(model.value_vars)
        if read.intersection(variables) or has_black_box(term):
            tied |= read
        else:
            rest += term
    others = [value for value in model.value_vars if value in tied and value not in variables]
    return [model.values_to_rvs[value].name for value in others], rest


def has_black_box(output: Any) -> bool:
    """Tell whether `output` depends on code that is not PyTensor's or PyMC's own."""
    return any(map(_is_black_box, _ops([output])))


def black_box_inputs(outputs: Sequence[Any]) -> list[Any]:
    """Return all that is passed to a black box, or to a loop that holds one."""
    nodes = {variable.owner for variable in ancestors(outputs)} - {None}
    return [x for node in nodes if any(map(_is_black_box, _within(node.op))) for x in node.inputs]


def calls_black_box(outputs: Sequence[Any]) -> bool:
    """Tell whether drawing `outputs` runs a black box, other than a distribution's own sampler."""
    return any(_is_foreign(op) and not isinstance(op, MeasurableOp) for op in _ops(outputs))


def inner_functions(function: Any) -> list[Any]:
    """Return the Ops of a compiled `function`, at any depth, that run a function of their own."""
    return [op for op in _ops(function.maker.fgraph.outputs) if hasattr(op, "inner_outputs")]


class _AsArray(Op):
    """Copies whatever it is handed into an array of the declared type."""

    __props__ = ()

    def make_node(self, value: Any) -> Any:
        return Apply(self, [value], [value.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        [value], [result] = inputs, node.outputs
        if np.ma.is_masked(value):  # NumPy would hand over whatever lies under the mask.
            value = value.astype(float).filled(np.nan)
        array = np.array(value, dtype=result.dtype)
        outputs[0][0] = array.reshape(()) if array.size == 1 and not result.ndim else array


def tolerant(output: Any) -> Any:
    """Rewrite `output` so that its black boxes may return Python numbers, lists or any dtype."""
    graph = FunctionGraph(outputs=[output], copy_inputs=False)
    for node in graph.toposort():
        if _is_foreign(node.op):
            for result in node.outputs:
                if isinstance(result.type, pt.TensorType):
                    graph.replace(result, _AsArray()(result))
    return graph.outputs[0]


def plain(variable: Any) -> Any:
    """Drop the named dimensions of a variable from ``pymc.dims``."""
    return pt.as_tensor(getattr(variable, "values", variable))


def _is_foreign(op: Any) -> bool:
    module = type(op).__module__
    ours = module.partition(".")[0] in ("pytensor", "pymc") and not module.startswith("pymc.ode")
    return not ours or isinstance(op, FromFunctionOp)


def _is_black_box(op: Any) -> bool:
    return _is_foreign(op) or isinstance(op, RandomVariable)


def _within(op: Any) -> Iterator[Any]:
    yield (op := getattr(op, "core_op", op))
    yield from _ops(getattr(op, "inner_outputs", ()))


def _ops(outputs: Sequence[Any]) -> Iterator[Any]:
    for variable in ancestors(outputs):
        if variable.owner is not None:
            yield from _within(variable.owner.op)


def half_periods(model: Any, layout: Layout) -> Array:
    """Return half the period of each position: finite for the angles that PyMC leaves unbounded."""
    return np.where(_under(model, layout, ("circular",)), math.pi, np.inf)


def _under(model: Any, layout: Layout, kinds: tuple[str, ...]) -> NDArray[np.bool_]:
    """Tell for each position whether its transform has one of these names."""
    mask = np.zeros(layout.size, bool)
    transforms = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms.get(rv) for rv in model.free_RVs
    }
    for name, part, _, _ in layout.parts:
        mask[part] = getattr(transforms.get(name), "name", None) in kinds
    return mask


def transformed_positions(model: Any, layout: Layout) -> Index:
    """Return the positions of the variables that are sampled under a transform."""
    names = {model.rvs_to_values[rv].name for rv, how in model.rvs_to_transforms.items() if how}
    parts = (part for name, part, _, _ in layout.parts if name in names)
    return np.array([i for part in parts for i in range(part.start, part.stop)], np.intp)


def logit_mask(model: Any, layout: Layout) -> NDArray[np.bool_]:
    """Tell for each position whether its transform may be a logit, as that between bounds is."""
    return _under(model, layout, ("interval", "logodds"))


def shared_inputs(outputs: Sequence[Any]) -> list[Any]:
    """Return the data and the lengths of dimensions that `outputs` depend on."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and hasattr(v, "ndim")]
