"""The conditions under which the sampler does its own linear algebra."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property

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
        outer = {info["prefix"]: info["num_threads"] for info in libraries.info()}

        def outside(function: LogDensity) -> LogDensity:
            def call(x: Array) -> Array:
                with libraries.limit(limits=outer), np.errstate(**errors):
                    return function(x)

            return call

        with libraries.limit(limits=1), np.errstate(all="ignore"):
            yield outside
