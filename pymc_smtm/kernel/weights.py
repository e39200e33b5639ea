"""The weight of a try, as a function from its log density ratio to its log weight."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pymc_smtm.kernel.jit import call_address, inner
from pymc_smtm.settings import Weight

#: Codes for a weight. Any larger code is the address of a compiled function.
GLOBAL, LOCAL, IN_PYTHON = 0, 1, 2


@inner
def log_weight(code: int, ratio: float) -> float:
    """Return the log weight for any code but `IN_PYTHON`."""
    if code == GLOBAL:
        return ratio
    if code == LOCAL:
        return 0.5 * ratio
    return float(call_address(code, np.float64, (ratio,)))


class Weigher:
    """A weight, compiled if Numba can compile it.

    Attributes
    ----------
    code : int
        What the kernel is told.
    """

    def __init__(self, weight: Weight) -> None:
        self._weight = weight
        if isinstance(weight, str):
            self.code = GLOBAL if weight == "global" else LOCAL
        else:
            self._native = _compile(weight)
            self.code = self._native.address if self._native else IN_PYTHON

    def __reduce__(self) -> tuple[Any, ...]:
        return Weigher, (self._weight,)

    def __call__(self, ratio: float) -> float:
        """Ask the user's function in Python, where it can raise, and check its answer."""
        assert callable(self._weight)
        answer = self._weight(ratio)
        try:
            value = float(answer)
        except (TypeError, ValueError):
            value = math.nan
        if not value < math.inf:
            raise ValueError(
                f"weight returned {answer!r} for the log ratio {ratio!r}. It must return a log "
                "weight, never NaN or +inf: work in logs, for example with np.logaddexp."
            )
        return value


def _compile(function: Callable[[float], float]) -> Any:
    def guarded(ratio: float) -> float:
        # A C function cannot raise. NaN sends the kernel to Python, which can.
        try:
            return float(jitted(ratio))
        except Exception:
            return math.nan

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            jitted = function if numba.extending.is_jitted(function) else numba.njit(function)
            return numba.cfunc("float64(float64)")(guarded)
    except Exception:  # Numba has no one type for "cannot compile".
        return None
