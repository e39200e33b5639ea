"""The conditions under which the sampler does its own linear algebra."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before we look.
from threadpoolctl import ThreadpoolController

from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity


@cache
def _libraries() -> ThreadpoolController:
    """Return NumPy's and SciPy's BLAS. Looking for them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def quietly() -> Iterator[Callable[[LogDensity], LogDensity]]:
    """Run BLAS on one thread, so that draws do not depend on the cores, and let overflow pass.

    Yields a decorator that gives a user's function the outer conditions back.
    """
    errors, libraries = np.geterr(), _libraries()
    outer = {library.prefix: library.num_threads for library in libraries.lib_controllers}

    def limit(limits: Any) -> contextlib.AbstractContextManager[Any]:
        idle = all(count == 1 for count in outer.values())
        return contextlib.nullcontext() if idle else libraries.limit(limits=limits)

    def outside(function: LogDensity) -> LogDensity:
        def call(x: Array) -> Array:
            with limit(outer), np.errstate(**errors):
                return function(x)

        return call

    with limit(1), np.errstate(all="ignore"):
        yield outside
