"""Telling the user that the kernel is being compiled, which only a first run waits for."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

from pymc_smtm.kernel.jit import SOURCES

#: Parts that most runs do without, by how their modules' names begin.
_PARTS = {
    "pymc_smtm.kernel.hierarchy": "the sampler's moves for hierarchies",
    "pymc_smtm.kernel.sweep": "the sampler's moves for discrete variables",
}


class _Listener(event.Listener):  # type: ignore[misc]
    """Hears of each function that Numba has not found in its cache."""

    def __init__(self, say: Callable[[str], object]) -> None:
        self._say, self._said = say, set[str]()
        #: The function that the collector is paused for.
        self._pausing: Any = None

    def on_start(self, happened: Any) -> None:
        function = happened.data["dispatcher"].py_func
        if not function.__qualname__.endswith(SOURCES):
            return
        named = (part for name, part in _PARTS.items() if function.__module__.startswith(name))
        if (part := next(named, "the sampler")) not in self._said:
            self._said.add(part)
            self._say(f"Compiling {part}. Numba keeps the result, so only a first run waits.")
        # The compiler makes millions of objects, and collecting takes an eighth of its time.
        if gc.isenabled():
            self._pausing = function
            gc.disable()

    def on_end(self, happened: Any) -> None:
        if happened.data["dispatcher"].py_func is self._pausing:
            self._pausing = None
            gc.enable()


@contextlib.contextmanager
def announced(say: Callable[[str], object]) -> Iterator[None]:
    """Meanwhile, `say` what any wait for the compiler is for."""
    with event.install_listener("numba:compile", _Listener(say)):
        yield
