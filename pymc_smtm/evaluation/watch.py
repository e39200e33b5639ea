"""Calls on a ``multiprocessing.Pool``, which would wait for ever for a worker that has died.

An exit code cannot tell a worker that ``maxtasksperchild`` retired from one that the likelihood
stopped. So a worker keeps an empty file for as long as it is in a call.
"""

import contextlib
import os
import signal
import sys
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import psutil

from pymc_smtm.evaluation.parcel import private_folder
from pymc_smtm.evaluation.pools import RESUME, FuturePool
from pymc_smtm.evaluation.tasks import Job, Reply, Task

#: If so many new workers end before any begins a call, their initializer stops them. Fewer may
#: have retired after other work that was ahead in the pool's queue.
FALSE_STARTS = 8


def library_of(executor: Any) -> ModuleType | None:
    """Return ``multiprocessing``, or a copy such as ``multiprocess``, if this is its pool."""
    for kind in type(executor).__mro__:
        package, _, module = kind.__module__.partition(".")
        if module == "pool" and hasattr(sys.modules.get(package), "active_children"):
            return sys.modules[package]
    return None


class WatchedPool(FuturePool):
    """A pool of the `library`, whose workers are children of this process."""

    def __init__(self, executor: Any, library: ModuleType) -> None:
        super().__init__(executor)
        self._library, self._folder = library, private_folder(self)
        # The pool replaces a dead process at once, so we hold on to those that we have seen.
        self._children = self._living()
        self._newcomers: set[Any] = set()

    def _submit(self, task: Task, job: Job) -> Future[Reply]:
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()
        arguments = task, job, str(self._folder), os.getpid()
        self.executor.apply_async(
            _marked_call, arguments, {}, partial(_settle, future), future.set_exception
        )
        return future

    def _living(self) -> set[Any]:
        """Return the workers of all pools, for the library does not say whose each one is."""
        return {child for child in self._library.active_children() if "PoolWorker" in child.name}

    def _patrol(self) -> None:
        marks, newcomers = list(self._folder.glob("*")), self._living() - self._children
        self._children |= newcomers
        self._check_exit_codes()
        self._check_marks(marks)
        if not (marks or self.roster):
            self._newcomers |= newcomers
            if len(self._newcomers - self._children) >= FALSE_STARTS:
                raise BrokenProcessPool(
                    "The pool's workers exit before they make a call. Look in its initializer for "
                    "an exit such as sys.exit or Fortran's STOP. Terminate the pool."
                )

    def _check_exit_codes(self) -> None:
        """Raise if a worker has crashed. Even an idle one may hold the lock of the pool's queue."""
        for child in [child for child in self._children if child.exitcode is not None]:
            self._children.remove(child)
            # One that has made no call for us may be of another pool, which may terminate it.
            excused = child.exitcode == -signal.SIGTERM and not self.roster.made_calls(child.pid)
            if child.exitcode and not excused:
                raise BrokenProcessPool(
                    f"A worker of the pool died with exit code {child.exitcode}, and its call "
                    f"will never return. Terminate the pool. {RESUME}"
                )

    def _check_marks(self, marks: list[Path]) -> None:
        """Raise if a worker has ended in the middle of a call that we wait for."""
        for mark in marks:
            pid, key = map(int, mark.name.split("-"))
            # The second look is for a worker that has ended its call and retired meanwhile.
            if key in self._flying and not psutil.pid_exists(pid) and mark.exists():
                raise BrokenProcessPool(
                    "A worker of the pool died in the likelihood, and its call will never return. "
                    "Look there for a crash, or for an exit such as sys.exit or Fortran's STOP, "
                    f"and return -inf instead. Terminate the pool. {RESUME}"
                )


def _marked_call(task: Task, job: Job, folder: str, caller: int) -> Reply | SystemExit:
    """Make a call on a worker, and leave a mark if it never ends."""
    mark = Path(folder, f"{os.getpid()}-{job.key}")
    with contextlib.suppress(OSError):  # The folder goes when the run does.
        mark.touch()
    try:
        reply: Reply | SystemExit = task(job)
    except Exception:
        mark.unlink(missing_ok=True)
        raise
    except SystemExit as error:
        if os.getpid() != caller:
            raise
        reply = error  # A thread of a ThreadPool would end unseen.
    mark.unlink(missing_ok=True)
    return reply


def _settle(future: Future[Reply], reply: Reply | SystemExit) -> None:
    if isinstance(reply, SystemExit):
        future.set_exception(reply)
    else:
        future.set_result(reply)
