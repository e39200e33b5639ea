"""Calling a PyTensor function from several threads, though each function holds its own state."""

import queue
import threading
from collections.abc import Callable
from typing import Any

from pymc_smtm.model.graph import inner_functions

#: PyTensor's compiler is not thread-safe.
linking = threading.RLock()


class Copies:
    """Functions of one graph, one for each thread that needs one. `build` compiles another."""

    def __init__(self, build: Callable[[], Any], first: Any = None) -> None:
        self._build, self._made = build, [] if first is None else [first]
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._separable = True
        for function in self._made:
            self._idle.put(function)

    def __call__(self, *arguments: Any) -> Any:
        """Call a function that no other thread is using."""
        try:
            function = self._idle.get_nowait()
        except queue.Empty:
            function = self._another() or self._idle.get()
        try:
            return function(*arguments)
        finally:
            self._idle.put(function)

    def _another(self) -> Any:
        """Return one more function, or None if it would share state, and threads must take turns.

        An Op such as ``scan`` keeps its inner function on itself. A copy shares that Op. A new
        compilation does not, unless the Op lies inside another.
        """
        with linking:
            if not self._separable:
                return None
            taken = {id(op) for made in self._made for op in inner_functions(made)}
            function = self._made[0].copy() if self._made and not taken else self._build()
            if taken & set(map(id, inner_functions(function))):
                self._separable = False
                return None
            function.trust_input = True
            self._made.append(function)
            return function
