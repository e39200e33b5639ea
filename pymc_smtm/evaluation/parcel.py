"""Pickling a likelihood for workers, with the globals that it should see there."""

import contextlib
import copyreg
import io
import os
import pickle
import sys
import tempfile
import threading
import types
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from pymc_smtm.settings import Array

#: From a point and its context to anything but None.
Function = Callable[[Array, Array], Any]


class Parcel:
    """A function, pickled to a file when a worker first needs it.

    A function from a script goes with a copy of the globals that it uses. If the workers are
    `initialized`, theirs take precedence, as they would for the pool's own ``map``.
    """

    def __init__(self, function: Function, initialized: bool) -> None:
        self.function, self.token, self._initialized = function, uuid.uuid4().hex, initialized
        self._path: str | None = None
        self._lock = threading.Lock()

    def path(self) -> str:
        """Return the file's name."""
        with self._lock:
            if self._path is None:
                data = _pickled(self.function, self._initialized)
                handle, path = tempfile.mkstemp(prefix="pymc_smtm-", suffix=".pickle")
                weakref.finalize(self, _remove, path, os.getpid())
                with os.fdopen(handle, "wb") as file:
                    file.write(data)
                self._path = path
            return self._path

    def data(self) -> bytes:
        """Return the pickle."""
        return Path(self.path()).read_bytes()


def unpack(data: bytes) -> Function:
    """Load a parcel on a worker."""
    try:
        function, handle, script = pickle.loads(data)
    except Exception as error:
        raise ValueError(
            f"A worker cannot load the likelihood ({type(error).__name__}: {error}). Give the "
            "workers the same packages as this process, and make your own modules importable there."
        ) from error
    if handle and script == _script():
        handle.__globals__.update(_script_globals())
    return function


def _pickled(function: Function, initialized: bool) -> bytes:
    # In one pickle, all the script's functions share one copy of its globals. This one is empty,
    # and serves to find that copy again.
    handle = types.FunctionType((lambda: None).__code__, vars(sys.modules["__main__"]))
    try:
        _Pickler(buffer := io.BytesIO()).dump((function, initialized and handle, _script()))
    except Exception as error:
        # A script's function whose globals do not pickle can still be sent by name.
        with contextlib.suppress(Exception):
            return pickle.dumps((function, None, None))
        raise TypeError(
            f"The likelihood cannot be pickled for the executor's workers ({error}). "
            "Open files, locks and connections inside it, or use a ThreadPoolExecutor."
        ) from error
    return buffer.getvalue()


def _script() -> str:
    """Return the name of the program that this process runs; empty for a notebook."""
    return os.path.basename(getattr(sys.modules["__main__"], "__file__", ""))


def _script_globals() -> dict[str, Any]:
    """Return the globals of the script's functions. After a spawn, its module has only a copy."""
    main = sys.modules["__main__"]
    functions = (value for value in vars(main).values() if isinstance(value, types.FunctionType))
    return next((f.__globals__ for f in functions if f.__module__ == main.__name__), vars(main))


class _Pickler(cloudpickle.Pickler):
    """Also sends a ``wrap_py`` Op that a worker could not import, as from a notebook."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__name__ == "FromFunctionOp":
            with contextlib.suppress(pickle.PicklingError):
                _, (module, _) = by_name = obj.__reduce__()
                if module != "__main__":
                    return by_name
            return copyreg.__newobj__, (type(obj),), vars(obj)  # type: ignore[attr-defined]
        return super().reducer_override(obj)


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker inherits the finaliser.
        with contextlib.suppress(OSError):
            os.remove(path)
