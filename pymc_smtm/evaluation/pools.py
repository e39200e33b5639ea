"""The kinds of pool that users bring, behind one interface: send calls, and collect their ends."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from pymc_smtm.evaluation.tasks import Task
from pymc_smtm.settings import Array

#: Seconds between two looks at the workers, and at Ctrl-C, while no call returns.
PATROL = 0.1

#: The key that a call was sent with, and its result.
Result = tuple[int, Any]


class Pool(ABC):
    """Calls in flight on an `executor`."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    @property
    def size(self) -> int | None:
        """How many calls it makes at once, if that is known."""
        return None

    @property
    def open(self) -> bool:
        """Whether it takes more calls now."""
        return True

    @abstractmethod
    def send(self, task: Task, points: dict[int, Array]) -> None:
        """Begin to apply `task` to each of the `points`."""

    @abstractmethod
    def collect(self) -> Result:
        """Wait for the next call to end, and return its result."""

    @abstractmethod
    def abandon(self) -> list[Result]:
        """Give up the calls in flight, and return those that have ended all the same."""


class MapPool(Pool):
    """A pool that has only ``map``, and so takes one batch at a time."""

    _results: Iterator[Result] = iter(())
    _left = 0

    @property
    def open(self) -> bool:
        """Whether the last batch is back."""
        return not self._left

    def send(self, task: Task, points: dict[int, Array]) -> None:
        """Map `task` over the `points`."""
        self._results = zip(points, self.executor.map(task, list(points.values())), strict=True)
        self._left = len(points)

    def collect(self) -> Result:
        """Return the next result."""
        self._left -= 1
        return next(self._results)

    def abandon(self) -> list[Result]:
        """Forget the batch."""
        self._results, self._left = iter(()), 0
        return []


class FuturePool(Pool):
    """An executor of ``concurrent.futures``, whose calls come back one by one in any order."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._flying: dict[int, Future[Any]] = {}
        self._ended: SimpleQueue[int] = SimpleQueue()

    @property
    def size(self) -> int | None:
        """Its workers. The standard library and those who follow it have no public word of that."""
        return getattr(self.executor, "_max_workers", None)

    def _submit(self, task: Task, x: Array) -> Future[Any]:
        return self.executor.submit(task, x)

    def _patrol(self) -> None:
        """Look after the workers while waiting."""

    def send(self, task: Task, points: dict[int, Array]) -> None:
        """Submit a call for each of the `points`."""
        for key, x in points.items():
            self._flying[key] = future = self._submit(task, x)
            future.add_done_callback(partial(_announce, self._ended, key))

    def collect(self) -> Result:
        """Return the next call to end, or raise what broke the pool."""
        while True:
            with contextlib.suppress(Empty):
                key = self._ended.get(timeout=PATROL)
                break
            self._patrol()
        return key, self._flying.pop(key).result()

    def abandon(self) -> list[Result]:
        """Cancel what has not begun, and return what has ended."""
        flying, self._flying, self._ended = self._flying, {}, SimpleQueue()
        ended = {key: own for key, own in flying.items() if not own.cancel() and own.done()}
        return [(key, own.result()) for key, own in ended.items() if own.exception() is None]


def _announce(ended: SimpleQueue[int], key: int, _: Future[Any]) -> None:
    ended.put(key)


class WatchedPool(FuturePool):
    """A ``multiprocessing.Pool``, which would wait for ever for a worker that has died."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._processes = set(executor._pool)

    @staticmethod
    def suits(executor: Any) -> bool:
        """Tell whether `executor` is such a pool, or a look-alike such as ``multiprocess``'s."""
        return hasattr(executor, "apply_async") and isinstance(getattr(executor, "_pool", 0), list)

    @property
    def size(self) -> int:
        """Its processes."""
        return int(self.executor._processes)

    def _submit(self, task: Task, x: Array) -> Future[Any]:
        # The pool replaces a dead process at once, so we hold on to those that we have seen.
        self._processes.update(self.executor._pool)
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        self.executor.apply_async(task, (x,), {}, future.set_result, future.set_exception)
        return future

    def _patrol(self) -> None:
        self._processes.update(self.executor._pool)
        for process in [p for p in self._processes if p.exitcode is not None]:
            self._processes.remove(process)
            if process.exitcode or self.executor._maxtasksperchild is None:
                raise BrokenProcessPool(
                    f"A worker of the pool died with exit code {process.exitcode}, and its call "
                    "will never return. Terminate the pool. With a checkpoint, the same call on a "
                    "new pool resumes the run."
                )
