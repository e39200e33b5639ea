"""A plain Python function as a density."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.settings import Array
from pymc_smtm.targets.answers import read_many, read_one
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.prior_mass import PriorMass

if TYPE_CHECKING:  # Workers load this module, and need no Numba or xarray.
    from pymc_smtm.targets.protocol import PriorDraws, Sweeps


class PlainDensity:
    """A user's `function`, known to them as `name`, whose answers are checked.

    It takes what `arguments` makes of the values, if that is given.
    """

    prior: Callable[[Array, Array], Array] | None = None
    prior_draws: "PriorDraws | None" = None
    sweeps: "Sweeps | None" = None
    plates = None
    rough = False
    transformed = np.empty(0, np.intp)
    logits: NDArray[np.bool_] | bool = False

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: Any,
        kwargs: Any,
        vectorized: bool,
        layout: Layout,
        arguments: Callable[[Array], Any] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"{name}={function!r} is not a function. For a PyMC model, use sample()."
            )
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}: write args=(value,)."
            )
        self._name, self._function = name, function
        self._args, self._kwargs = args, dict(kwargs or {})
        self.vectorized, self.layout = bool(vectorized), layout
        self._arguments = arguments

    def __call__(self, x: Array, context: Array) -> Any:
        """Return the log density, or a list of them."""
        given = self._arguments(x) if self._arguments else x
        answer = self._function(given, *self._args, **self._kwargs)
        if self.vectorized:
            return read_many(answer, x.shape, self._name)
        return read_one(answer, self._name)

    def native(self, context: Array) -> None:
        """Return nothing, for a Python function has no compiled form."""
        return None

    def prior_mass(self) -> PriorMass:
        """Return that of a normalised prior."""
        return PriorMass()

    def blame(self, x: Array, context: Array) -> str:
        """Say how to choose another start."""
        return f"Choose an x0 where {self._name} is finite."
