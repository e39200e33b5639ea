"""A plain Python function as a target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_smtm.errors import ResultError
from pymc_smtm.settings import Array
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
        try:
            array = np.asarray(answer)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind in "fiu" and array.shape == x.shape[:-1]:
            return array.astype(float)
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
