"""Sending a function to an executor's workers once, and only vectors after that."""

import contextlib
import pickle
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from pymc_smtm.evaluation.parcel import Function, Parcel, unpack
from pymc_smtm.evaluation.pools import WatchedPool
from pymc_smtm.settings import Array

Outcome = float | Exception

#: Functions that a worker keeps, so that a long-lived pool neither reloads nor grows for ever.
KEPT_FUNCTIONS = 8

#: What this process holds as a worker: functions, or their pickles until they are first needed.
_held: OrderedDict[str, Function | bytes] = OrderedDict()
_loading = threading.Lock()


def _holds(token: str) -> bool:
    return token in _held


def _hold(token: str, function: Function | bytes) -> None:
    _held[token] = function
    while len(_held) > KEPT_FUNCTIONS:
        _held.popitem(last=False)


class _Task:
    """Evaluates a point in this process; pickling turns it into a small `_RemoteTask`."""

    __name__ = "log_density"

    def __init__(self, parcel: Parcel, context: Array, enclose: bool) -> None:
        self._parcel, self._context, self._enclose = parcel, context, enclose

    def __call__(self, x: Array) -> Any:
        try:
            return self._parcel.function(x, self._context)
        except Exception as error:
            return error

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = self._parcel
        data = parcel.data() if self._enclose else None
        return _RemoteTask, (parcel.token, parcel.path(), data, self._context)


class _RemoteTask:
    """Evaluates a point on a worker; returns None if the function has not reached it."""

    def __init__(self, token: str, path: str, data: bytes | None, context: Array) -> None:
        self._token, self._path, self._data, self._context = token, path, data, context

    def __call__(self, x: Array) -> Any:
        with _loading:
            try:
                function = _held.get(self._token) or self._data or Path(self._path).read_bytes()
            except OSError:  # This worker is on another machine.
                return None
            if isinstance(function, bytes):
                _hold(self._token, function := unpack(function))
        try:
            # Dask leaves arrays inside its message, unaligned, and PyTensor's C code refuses those.
            outcome = function(x.copy(), self._context.copy())
        except Exception as error:
            outcome = error
        return _Failure(outcome) if isinstance(outcome, Exception) else outcome


class _Failure:
    """An exception on its way back from a worker.

    Plain pickling loses the traceback. If the exception's class has its own ``__init__`` or
    cannot be imported, it also garbles the message or breaks the pool outright.
    """

    def __init__(self, error: Exception) -> None:
        self._trace = "On a worker:\n" + "".join(traceback.format_exception(error)).rstrip()
        self._message, self._forms = str(error), []
        kind = type(error)
        for form in (error, (kind, error.args, vars(error)), (kind, (self._message,), {})):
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
                if str(error) == self._message:
                    break
        error.add_note(self._trace)
        return error


class Workers:
    """Any executor, pool or Dask client, with a function to evaluate.

    Workers on this machine read the function from a private temporary file. Others, including
    those that join late, report that they lack it. Dask can then send it to just those. Other
    pools cannot address a worker, so it is enclosed in the tasks until a whole batch has had it.
    """

    def __init__(self, executor: Any, function: Function) -> None:
        # The standard library's pools, and those built on them, keep it under this name.
        self._parcel = Parcel(function, getattr(executor, "_initializer", None) is not None)
        self._executor: Any = WatchedPool(executor) if WatchedPool.suits(executor) else executor
        self._dask = hasattr(executor, "gather") and hasattr(executor, "scheduler")
        self._enclose = False
        if self._dask:
            self._parcel.path()  # Dask would bury the cause of a pickling error.

    def map(self, x: Array, context: Array, returned: Callable[[], Any] = int) -> list[Any]:
        """Return the value at each row of `x`, or the exception that it raised.

        `returned` is called as each comes back, if the executor lets that be seen.
        """
        results = self._map(x, context, self._enclose, returned)
        self._enclose = False
        for last_resort in (not self._dask, True):
            if not (missed := [i for i, result in enumerate(results) if result is None]):
                break
            if not last_resort:
                self._broadcast()
            again = self._map(x[missed], context, last_resort, returned)
            for i, result in zip(missed, again, strict=True):
                results[i] = result
            self._enclose = not self._dask
        return [r.rebuild() if isinstance(r, _Failure) else r for r in results]

    def _broadcast(self) -> None:
        client, token = self._executor, self._parcel.token
        holding = client.run(_holds, token, on_error="ignore")
        if lacking := [address for address, holds in holding.items() if not holds]:
            client.run(_hold, token, self._parcel.data(), workers=lacking, on_error="ignore")

    def _map(
        self, x: Array, context: Array, enclose: bool, returned: Callable[[], Any]
    ) -> list[Any]:
        task, rows, results = _Task(self._parcel, context, enclose), list(x), []
        if self._dask:
            futures = self._executor.map(task, rows, pure=False)
            for future in futures:
                future.exception()  # It waits, and fetches no result.
                returned()
            return list(self._executor.gather(futures))
        for result in self._executor.map(task, rows):
            results.append(result)
            returned()
        return results
