"""A plain Python function as a target."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.errors import ResultError
from pymc_smtm.settings import Array, check_dim, check_numbers
from pymc_smtm.targets.layout import Layout


class PlainDensity:
    """A user's log density, whose answers are checked."""

    prior: Callable[[Array, Array], Array] | None = None

    def __init__(
        self, logp: Callable[..., Any], args: Any, kwargs: Any, vectorized: bool, layout: Layout
    ) -> None:
        if not callable(logp):
            raise TypeError(f"logp={logp!r} is not a function. For a PyMC model, use sample().")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}: write args=(value,)."
            )
        self._logp, self._args, self._kwargs = logp, args, dict(kwargs or {})
        self.vectorized, self.layout = bool(vectorized), layout

    def __call__(self, x: Array, context: Array) -> Any:
        """Return the log density."""
        answer = self._logp(x, *self._args, **self._kwargs)
        if isinstance(answer, float) and not self.vectorized:
            return answer
        array = _real_array(answer)
        if array.dtype.kind in "fiu":
            if not self.vectorized and array.size == 1:
                return float(array.item())
            # Arithmetic on points of one value keeps their last axis.
            if self.vectorized and array.size == len(x) and array.shape in (x.shape[:1], x.shape):
                return array.astype(float).ravel()
        shape = f" of shape {array.shape} and type {array.dtype}" if array.ndim else ""
        wanted = (
            f"With vectorized=True it must map points of shape {x.shape} to real numbers of "
            f"shape {x.shape[:-1]}: sum over the last axis only."
            if self.vectorized
            else "It must return one real number: sum the terms, and return -inf for zero "
            "density. If it takes a batch of points, pass vectorized=True."
        )
        raise ResultError(f"logp returned {type(answer).__name__}{shape}. {wanted}")

    def native(self, context: Array) -> None:
        """Return nothing, for a Python function has no compiled form."""
        return None

    def blame(self, x: Array, context: Array) -> str:
        """Say how to choose another start."""
        return "Choose an x0 where logp is finite."


def check_starts(x0: Any, chains: int) -> Array:
    """Return one start for each chain, as rows."""
    if shape := getattr(x0, "shape", ()):  # Before a copy of it fills the memory.
        check_dim(shape[-1], "x0")
    starts = check_numbers("x0", x0)
    if starts.ndim == 1:
        check_dim(len(starts), "x0")
        return np.broadcast_to(starts, (chains, len(starts)))
    if starts.ndim != 2 or len(starts) != chains:
        raise ValueError(
            f"x0 has shape {starts.shape}, but must have shape (d,) or (chains, d) with "
            f"chains={chains}. Change x0 or chains."
        )
    return starts


def check_names(names: Any, dim: int) -> list[str]:
    """Return one distinct name for each of `dim` values."""
    listed = list(names) if isinstance(names, Sequence | np.ndarray) else []
    if isinstance(names, str) or not listed or not all(isinstance(n, str) for n in listed):
        raise TypeError(f"names={names!r} is not a list of strings: give one for each value of x0.")
    if len(listed) != dim or len(set(listed) - {"chain", "draw"}) != dim:
        raise ValueError(
            f"names={names!r} must hold {dim} different names, one for each value of x0, "
            "and neither 'chain' nor 'draw'."
        )
    return [str(name) for name in listed]


def _real_array(answer: Any) -> NDArray[Any]:
    """Return `answer` as an array, which is of a real type if it holds real numbers.

    A masked entry becomes NaN: NumPy would hand over whatever lies under the mask.
    """
    if np.ma.is_masked(answer):
        return np.asarray(answer.astype(float).filled(np.nan))
    if isinstance(answer, list | tuple):
        answer = [_real_array(item) if np.ma.is_masked(item) else item for item in answer]
    try:
        array = np.asarray(answer)
    except ValueError:  # It is ragged.
        return np.asarray(None)
    if array.dtype == object and all(isinstance(item, SupportsFloat) for item in array.flat):
        with contextlib.suppress(TypeError, ValueError):  # A Decimal or a Fraction is real too.
            return array.astype(float)
    return array
