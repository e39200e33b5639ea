"""What a worker is sent for a call, and what it sends back.

A worker imports this module, so it imports nothing that takes longer than NumPy.
"""

import contextlib
import math
import os
import pickle
import platform
import threading
import traceback
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from pymc_smtm.errors import ResultError
from pymc_smtm.evaluation.parcel import Function, Parcel, unpack
from pymc_smtm.settings import Array

#: Functions that a worker keeps, so that a long-lived pool neither reloads nor grows for ever.
KEPT_FUNCTIONS = 8

#: The functions that this process holds as a worker, or their pickles until they are called.
_held: OrderedDict[str, Function | bytes] = OrderedDict()
_loading = threading.Lock()


def attempt(density: Any, reject_on: Any, x: Array, context: Array) -> Any:
    """Return the log density at one point, or the exception that it raised: NaN if rejected."""
    try:
        # A copy, because the user's code may write to its argument or keep it.
        if density.vectorized:
            return density(x[None].copy(), context)[0]
        return density(x.copy(), context)
    except Exception as error:
        rejected = isinstance(error, reject_on) and not isinstance(error, ResultError)
        return math.nan if rejected else error


class Worker(NamedTuple):
    """A thread that makes calls, with the ids of its process and of that one's `parent`."""

    host: str
    parent: int
    pid: int
    thread: int

    @classmethod
    def here(cls) -> "Worker":
        """Return this thread."""
        return cls(platform.node(), os.getppid(), os.getpid(), threading.get_ident())


class Job(NamedTuple):
    """A `Call` under a `key`, so that an executor that merges equal calls still makes each one."""

    key: int
    x: Array
    ahead: bool


class Reply(NamedTuple):
    """The `result` of call `key`, and the `worker` that made it."""

    key: int
    result: Any
    worker: Worker


class Task:
    """Evaluates a point in this process; pickling turns it into a small `RemoteTask`."""

    __name__ = "log_density"

    def __init__(self, parcel: Parcel, context: Array, enclose: bool) -> None:
        self._parcel, self._context, self._enclose = parcel, context, enclose

    def enclosing(self) -> "Task":
        """Return the same with the function inside."""
        return Task(self._parcel, self._context, True)

    def __call__(self, job: Job) -> Reply:
        """Reply with the value at a point, or the exception that it raised."""
        try:
            result = self._parcel.function(job.x, self._context)
        except Exception as error:
            result = error
        return Reply(job.key, result, Worker.here())

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = self._parcel
        data = parcel.data() if self._enclose else None
        return RemoteTask, (parcel.token, parcel.path(), data, self._context)


class RemoteTask:
    """Evaluates a point on a worker."""

    def __init__(self, token: str, path: str, data: bytes | None, context: Array) -> None:
        self._token, self._path, self._data, self._context = token, path, data, context

    def deliver(self) -> None:
        """Leave the enclosed function with this worker, for its next call to load."""
        if self._data:
            _held.setdefault(self._token, self._data)

    def _load(self) -> Function | None:
        """Return the function, if this worker holds it or can get at it."""
        with _loading:
            try:
                held = _held.get(self._token)
                if held is None:
                    held = self._data or Path(self._path).read_bytes()
            except OSError:  # This worker is on another machine.
                return None
            if isinstance(held, bytes):
                _held[self._token] = held = unpack(held)
                while len(_held) > KEPT_FUNCTIONS:
                    _held.popitem(last=False)
            return held

    def __call__(self, job: Job) -> Reply:
        """Reply with the value at a point, a `Failure`, or None if the function is not here."""
        return Reply(job.key, self._result(job.x), Worker.here())

    def _result(self, x: Array) -> Any:
        if (function := self._load()) is None:
            return None
        try:
            # Dask leaves arrays inside its message, unaligned, and PyTensor's C code refuses those.
            outcome = function(x.copy(), self._context.copy())
        except Exception as error:
            outcome = error
        return Failure(outcome) if isinstance(outcome, Exception) else outcome


class Failure:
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
        """Return the exception, or the likest that can be made here."""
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
