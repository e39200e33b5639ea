"""The least and the greatest value of an expression, as far as plain arithmetic tells."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from scipy.special import expit

Span = tuple[float, float]
EVERYWHERE: Span = (-math.inf, math.inf)

#: These only pick or repeat the values of their first input.
_VIEWS = (AdvancedSubtensor, Alloc, DimShuffle, Reshape, SpecifyShape, Subtensor, ViewOp)
#: So do these. PyTensor 3 lacks the first, and to import the others warns under PyMC 5.
_NAMED_VIEWS = ("AdvancedSubtensor1", "Index", "TensorFromXTensor", "XTensorFromTensor")
#: These rise, and have a bound whatever their argument.
_RISING: dict[type, Callable[[Any], Any]] = {
    ps.Exp: np.exp,
    ps.Sigmoid: expit,
    ps.Softplus: functools.partial(np.logaddexp, 0),
}


def _sum(*terms: Span) -> Span:
    return sum(low for low, _ in terms), sum(high for _, high in terms)


def _product(*factors: Span) -> Span:
    corners = [math.prod(ends) if all(ends) else 0.0 for ends in itertools.product(*factors)]
    return min(corners), max(corners)


def _negative(x: Span) -> Span:
    return -x[1], -x[0]


def _reciprocal(x: Span) -> Span:
    low, high = x
    if low < 0 < high:
        return EVERYWHERE
    return 1 / high if high else -math.inf, 1 / low if low else math.inf


def _absolute(x: Span) -> Span:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


def _power(x: Span, exponent: Span) -> Span | None:
    if exponent[0] == exponent[1] and exponent[0] % 2 == 0:
        x = _absolute(x)
    if x[0] < 0:
        return None
    with np.errstate(all="ignore"):
        return _extremes(np.power.outer(np.abs(x), exponent))


_ARITHMETIC: dict[type, Callable[..., Span | None]] = {
    ps.Abs: _absolute,
    ps.Add: _sum,
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Mul: _product,
    ps.Neg: _negative,
    ps.Pow: _power,
    ps.Reciprocal: _reciprocal,
    ps.Sign: lambda x: (float(np.sign(x[0])), float(np.sign(x[1]))),
    ps.Sqr: lambda x: _power(x, (2.0, 2.0)),
    ps.Sqrt: lambda x: _power(x, (0.5, 0.5)),
    ps.Sub: lambda x, y: _sum(x, _negative(y)),
    ps.TrueDiv: lambda x, y: _product(x, _reciprocal(y)),
}


class Spans:
    """Finds spans, or None for no telling. It asks `otherwise` about all that it cannot follow."""

    def __init__(self, otherwise: Callable[[Any], Span | None] = lambda _: None) -> None:
        self._otherwise = otherwise
        self._found: dict[Any, Span | None] = {}

    def __call__(self, variable: Any) -> Span | None:
        """Return bounds on all the values of `variable`, which may also be a number."""
        if isinstance(variable, int | float | np.number | np.ndarray):
            return _extremes(variable)
        if variable not in self._found:
            self._found[variable] = self._find(variable)
        return self._found[variable]

    def _find(self, variable: Any) -> Span | None:
        if isinstance(variable, Constant):
            return _extremes(variable.data)
        if isinstance(variable, SharedVariable):
            return _extremes(variable.get_value(borrow=True))
        if (node := variable.owner) is None:
            return None
        if isinstance(node.op, _VIEWS) or type(node.op).__name__ in _NAMED_VIEWS:
            return self(node.inputs[0])
        kind = scalar_kind(node.op)
        if kind in _RISING:
            with np.errstate(over="ignore"):
                return _extremes(_RISING[kind](self(node.inputs[0]) or EVERYWHERE))
        if kind in _ARITHMETIC:
            spans = list(map(self, node.inputs))
            return None if None in spans else _ARITHMETIC[kind](*spans)
        return self._otherwise(variable)


def scalar_kind(op: Any) -> type:
    """Return the type of the function that an elementwise `op` applies, or else that of None."""
    # A reduction has a scalar function too.
    return type(None if hasattr(op, "axis") else getattr(op, "scalar_op", None))


def _extremes(values: Any) -> Span | None:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not array.size:
        return None
    return float(array.min()), float(array.max())
