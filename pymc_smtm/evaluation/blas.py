"""The conditions under which tuning does its linear algebra."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_smtm.targets.protocol import LogDensity

_controller = cache(ThreadpoolController)


@contextlib.contextmanager
def quietly() -> Iterator[Callable[[LogDensity], LogDensity]]:
    """Run BLAS on one thread, so that draws do not depend on the cores, and let overflow pass.

    Yields a decorator that gives a user's function the outer conditions back.
    """
    errors, blas = np.geterr(), _controller().select(user_api="blas").lib_controllers
    busy = [(library, count) for library in blas if (count := library.num_threads) > 1]

    def set_threads(outer: bool) -> None:
        for library, count in busy:
            library.set_num_threads(count if outer else 1)

    def outside(function: LogDensity) -> LogDensity:
        def call(x: np.ndarray) -> np.ndarray:
            set_threads(outer=True)
            try:
                with np.errstate(**errors):
                    return function(x)
            finally:
                set_threads(outer=False)

        return call

    set_threads(outer=False)
    try:
        with np.errstate(all="ignore"):
            yield outside
    finally:
        set_threads(outer=True)
