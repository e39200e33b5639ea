"""The conditions under which the sampler does its own linear algebra."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity


class Blas:
    """The BLAS libraries of one run. Looking for them takes milliseconds, so a run does it once."""

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def quietly(self) -> Iterator[Callable[[LogDensity], LogDensity]]:
        """Run them on one thread, so that draws do not depend on the cores, and let overflow pass.

        Yields a decorator that gives a user's function the outer conditions back.
        """
        errors, libraries = np.geterr(), self._libraries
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
