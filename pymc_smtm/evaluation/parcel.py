"""Pickling a likelihood for workers, with the globals that it should see there."""

import contextlib
import copyreg
import importlib
import io
import os
import pickle
import platform
import shutil
import sys
import tempfile
import threading
import types
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from pymc_smtm.evaluation.namespaces import (
    SCRIPT,
    Offer,
    is_initialized,
    offers,
    script_globals,
    script_name,
)
from pymc_smtm.evaluation.reach import Reach, calling_code, held_by
from pymc_smtm.settings import Array

#: From a point and its context to anything but None.
Function = Callable[[Array, Array], Any]


class Globals(NamedTuple):
    """What a worker needs to know of the caller's globals."""

    #: The host and id of the caller's process, and the name of its script.
    process: tuple[str, int]
    script: str
    #: An empty function of the script. In one pickle all of those share one copy of its globals,
    #: and this one serves to find that copy again.
    handle: Callable[[], None]
    #: The script's globals that the pool's initializer may have set.
    initialized: list[str]
    #: The modules that the function will import, which must be there to take their offers.
    imports: set[str]
    offers: list[Offer]

    def settle(self) -> None:
        """On a worker, choose between the caller's values and its own."""
        same_script = self.script == script_name()
        if self.process != _process():  # Dask's workers may be threads of the caller.
            for name in sorted(self.imports):
                with contextlib.suppress(ImportError):  # The function may never come to it.
                    importlib.import_module(name)
            for offer in self.offers:
                if offer.path != SCRIPT or same_script:
                    offer.settle()
        if same_script:
            own, copy = script_globals(), self.handle.__globals__
            copy.update({n: v for n, v in own.items() if n in self.initialized or n not in copy})


class Parcel:
    """A function, pickled to a file when a worker of the `executor` first needs it.

    Workers see the caller's values of the globals that it uses, but for those that they set up.
    """

    def __init__(self, function: Function, executor: Any) -> None:
        self.function, self.token = function, uuid.uuid4().hex
        # A thread of the pool may be the one to pickle, so these are noted now.
        self._held, self._calling = held_by(executor), calling_code()
        self._path: Path | None = None
        self._lock = threading.Lock()

    def path(self) -> str:
        """Return the file's name."""
        with self._lock:
            if self._path is None:
                data = self._pickled()
                path = private_folder(self) / f"pymc_smtm-{self.token}.pickle"
                path.write_bytes(data)
                self._path = path
            return str(self._path)

    def data(self) -> bytes:
        """Return the pickle."""
        return Path(self.path()).read_bytes()

    def _pickled(self) -> bytes:
        try:
            return self._dump(by_name=False)
        except Exception as error:
            # A script's function whose globals do not pickle can still be sent by name.
            with contextlib.suppress(Exception):
                return self._dump(by_name=True)
            raise TypeError(
                f"The likelihood cannot be pickled for the executor's workers ({error}). "
                "Open files, locks and connections inside it, or use a ThreadPoolExecutor."
            ) from error

    def _dump(self, by_name: bool) -> bytes:
        """Return two pickles that share their objects: the function, and its `Globals`."""
        pickler = _Pickler(buffer := io.BytesIO(), by_name)
        pickler.dump(self.function)
        main, initializer = sys.modules["__main__"], Reach(self._held)
        initialized = [
            name
            for name, value in list(vars(main).items())
            if is_initialized(initializer, (main, name), value)
        ]
        # What an initializer made, or what goes by name, runs in the worker's own script.
        with_script = by_name or bool(initializer.codes)
        used = Reach([*pickler.callables, *self._held])
        program = Reach(sources=self._calling, without=Reach(pickler.callables).codes)
        handle = types.FunctionType((lambda: None).__code__, vars(main))
        found = offers(used, initializer, program, with_script)
        pickler.by_name = False
        pickler.dump(Globals(_process(), script_name(), handle, initialized, used.imports, found))
        return buffer.getvalue()


def unpack(data: bytes) -> Function:
    """Load a parcel on a worker."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    try:
        function, its_globals = unpickler.load(), unpickler.load()
    except Exception as error:
        raise ValueError(
            f"A worker cannot load the likelihood ({type(error).__name__}: {error}). Give the "
            "workers the same packages as this process, and make your own modules importable there."
        ) from error
    its_globals.settle()
    return function


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


class _Pickler(cloudpickle.Pickler):
    """Notes the code that it meets, and sends functions and classes `by_name` if asked to.

    It also sends a ``wrap_py`` Op that a worker could not import, as from a notebook.
    """

    def __init__(self, file: io.BytesIO, by_name: bool) -> None:
        super().__init__(file)
        self.by_name = by_name
        self.callables: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        if callable(obj) or isinstance(obj, types.ModuleType):
            self.callables.append(obj)
        if self.by_name:
            return NotImplemented
        if type(obj).__name__ == "FromFunctionOp":
            with contextlib.suppress(pickle.PicklingError):
                _, (module, _) = by_name = obj.__reduce__()
                if module != "__main__":
                    return by_name
            return copyreg.__newobj__, (type(obj),), vars(obj)  # type: ignore[attr-defined]
        return super().reducer_override(obj)


def private_folder(owner: object) -> Path:
    """Make a temporary folder that lasts as long as its `owner`."""
    folder = tempfile.mkdtemp(prefix="pymc_smtm-")
    weakref.finalize(owner, _remove, folder, os.getpid())
    return Path(folder)


def _remove(folder: str, pid: int) -> None:
    if os.getpid() == pid:  # A forked worker inherits the finaliser.
        shutil.rmtree(folder, ignore_errors=True)
