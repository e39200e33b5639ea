"""Sending a density to an executor's workers once, and only vectors after that."""

import contextlib
import math
import os
import pickle
import tempfile
import threading
import traceback
import uuid
import weakref
from collections import OrderedDict
from typing import Any

import cloudpickle

from pymc_smtm.errors import ResultError
from pymc_smtm.settings import Array

Outcome = float | Exception

#: Densities that a worker keeps, so that a long-lived pool neither reloads nor grows for ever.
KEPT_DENSITIES = 8

_loaded: OrderedDict[str, Any] = OrderedDict()
_loading = threading.Lock()


def attempt(density: Any, x: Array, context: Array, reject_on: Any) -> Outcome:
    """Return the log density at one point, or the exception that it raised."""
    try:
        # A copy, because the user's code may write to its argument or keep it.
        if density.vectorized:
            return float(density(x[None].copy(), context)[0])
        return float(density(x.copy(), context))
    except Exception as error:
        rejected = isinstance(error, reject_on) and not isinstance(error, ResultError)
        return -math.inf if rejected else error


class _Parcel:
    """The density and ``reject_on``, pickled to a file when a worker first needs them."""

    def __init__(self, contents: tuple[Any, Any]) -> None:
        self.contents, self.token = contents, uuid.uuid4().hex
        self._path: str | None = None
        self._lock = threading.Lock()

    def path(self) -> str:
        with self._lock:
            if self._path is None:
                data = _pickled(self.contents)
                handle, self._path = tempfile.mkstemp(prefix="pymc_smtm-", suffix=".pickle")
                weakref.finalize(self, _remove, self._path, os.getpid())
                with os.fdopen(handle, "wb") as file:
                    file.write(data)
            return self._path


def _pickled(contents: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(contents))
    except Exception as error:
        # A script's function whose globals do not pickle can still be sent by name.
        with contextlib.suppress(Exception):
            return pickle.dumps(contents)
        raise TypeError(
            f"The likelihood cannot be pickled for the executor's workers ({error}). "
            "Open files, locks and connections inside it, or use a ThreadPoolExecutor."
        ) from error


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker inherits the finaliser.
        with contextlib.suppress(OSError):
            os.remove(path)


class _Task:
    """Evaluates a point in this process; pickling turns it into a small `_RemoteTask`."""

    __name__ = "log_density"

    def __init__(self, parcel: _Parcel, context: Array, enclose: bool) -> None:
        self._parcel, self._context, self._enclose = parcel, context, enclose

    def __call__(self, x: Array) -> Outcome:
        density, reject_on = self._parcel.contents
        return attempt(density, x, self._context, reject_on)

    def __reduce__(self) -> tuple[Any, ...]:
        path, data = self._parcel.path(), None
        if self._enclose:
            with open(path, "rb") as file:
                data = file.read()
        return _RemoteTask, (self._parcel.token, path, data, self._context)


class _RemoteTask:
    """Evaluates a point on a worker; returns None if the density has not reached it."""

    def __init__(self, token: str, path: str, data: bytes | None, context: Array) -> None:
        self._token, self._path, self._data, self._context = token, path, data, context

    def __call__(self, x: Array) -> Outcome | None:
        with _loading:
            if self._token not in _loaded and not self._load():
                return None
            density, reject_on = _loaded[self._token]
        outcome = attempt(density, x, self._context, reject_on)
        return _Failure(outcome) if isinstance(outcome, Exception) else outcome  # type: ignore[return-value]

    def _load(self) -> bool:
        data = self._data
        if data is None:
            try:
                with open(self._path, "rb") as file:
                    data = file.read()
            except OSError:  # This worker is on another machine.
                return False
        _loaded[self._token] = pickle.loads(data)
        while len(_loaded) > KEPT_DENSITIES:
            _loaded.popitem(last=False)
        return True


class _Failure:
    """An exception on its way back from a worker.

    Plain pickling loses the traceback, and breaks a pool outright if the exception's class has
    its own ``__init__`` or cannot be imported.
    """

    def __init__(self, error: Exception) -> None:
        self._trace = "On a worker:\n" + "".join(traceback.format_exception(error)).rstrip()
        self._forms = []
        for form in (
            error,
            (type(error), error.args, vars(error)),
            (type(error), (str(error),), {}),
        ):
            with contextlib.suppress(Exception):
                self._forms.append(cloudpickle.dumps(form))

    def rebuild(self) -> Exception:
        error: Any = RuntimeError("The likelihood raised an exception that cannot be pickled.")
        for data in self._forms:
            with contextlib.suppress(Exception):
                form = pickle.loads(data)
                if isinstance(form, tuple):
                    error = form[0].__new__(form[0])
                    error.args = form[1]
                    vars(error).update(form[2])
                else:
                    error = form
                break
        error.add_note(self._trace)
        return error


class Workers:
    """Any executor, pool or Dask client, with a density to evaluate.

    Workers on this machine read the density from a private temporary file. Others, including
    those that join late, report that they lack it and are sent it with their task.
    """

    def __init__(self, executor: Any, density: Any, reject_on: Any) -> None:
        self._executor, self._parcel = executor, _Parcel((density, reject_on))
        self._dask = hasattr(executor, "gather") and hasattr(executor, "scheduler")
        if self._dask:
            self._parcel.path()  # Dask would bury the cause of a pickling error.

    def map(self, x: Array, context: Array) -> list[Outcome]:
        """Evaluate the rows of `x` as one batch."""
        results = self._map(x, context, enclose=False)
        missed = [i for i, result in enumerate(results) if result is None]
        if missed:
            for i, result in zip(missed, self._map(x[missed], context, enclose=True), strict=True):
                results[i] = result
        return [r.rebuild() if isinstance(r, _Failure) else r for r in results]

    def _map(self, x: Array, context: Array, enclose: bool) -> list[Any]:
        task, rows = _Task(self._parcel, context, enclose), list(x)
        if self._dask:
            return list(self._executor.gather(self._executor.map(task, rows, pure=False)))
        return list(self._executor.map(task, rows))
