"""A function on the workers of any executor: it is sent to each once, and only vectors after."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

from pymc_smtm.evaluation.parcel import Function, Parcel
from pymc_smtm.evaluation.pools import FuturePool, MapPool, Pool
from pymc_smtm.evaluation.tasks import Failure, Job, Task
from pymc_smtm.evaluation.watch import WatchedPool, library_of
from pymc_smtm.settings import Array


class Call(NamedTuple):
    """A point `x` for the function, and the `purpose` that the caller knows it by.

    It is `ahead` if no chain waits for it yet.
    """

    x: Array
    purpose: Any
    ahead: bool = False


def _pool_of(executor: Any, parcel: Parcel) -> Pool:
    if hasattr(executor, "gather") and hasattr(executor, "scheduler"):
        from pymc_smtm.evaluation.cluster import DaskPool

        parcel.path()  # Dask would bury the cause of a pickling error.
        return DaskPool(executor)
    if library := library_of(executor):
        return WatchedPool(executor, library)
    submits = getattr(type(executor), "submit", Executor.submit) is not Executor.submit
    return FuturePool(executor) if submits else MapPool(executor)


def _outcome(result: Any) -> Any:
    return result.rebuild() if isinstance(result, Failure) else result


class Workers:
    """An executor, pool or Dask client, with a function to evaluate.

    Workers on this machine read the function from a private temporary file. Others report that
    they lack it. A pool cannot address a worker, but deals calls out in turn, so the function is
    then enclosed in as many calls as there are workers. One that joins later asks again.
    """

    def __init__(self, executor: Any, function: Function, batch_size: int | None = None) -> None:
        self._parcel = Parcel(function, executor)
        self._pool, self._batch_size = _pool_of(executor, self._parcel), batch_size
        self._keys, self._newest = itertools.count(), -1
        #: The calls that are yet to enclose the function, and the key from which they began to.
        self._enclosures, self._enclosed_from = 0, -1

    @property
    def width(self) -> int:
        """The most calls in flight."""
        return self._batch_size or self._pool.width

    def serve(
        self, queue: deque[Call], context: Array, keep: Callable[[Call, Any], Any]
    ) -> Iterator[Any]:
        """Make the calls in `queue`, which may change meanwhile, and yield as each one ends.

        What is yielded is what `keep` makes of a call and its value or exception. `keep` also gets
        the calls that have ended when this is closed, or the pool breaks.
        """
        pool, flying = self._pool, dict[int, Call]()
        try:
            while queue or flying:
                while pool.open and (count := min(self.width - len(flying), len(queue))) > 0:
                    flying |= self._send(queue, count, context)
                key, result, worker = pool.collect()
                pool.roster.note(worker, key, self._newest)
                if result is None:
                    queue.appendleft(flying.pop(key))
                    self._lacked(key, len(flying))
                else:
                    yield keep(flying.pop(key), _outcome(result))
        finally:
            for key, result, _ in pool.abandon():
                if result is not None and key in flying:
                    keep(flying[key], _outcome(result))

    def _send(self, queue: deque[Call], count: int, context: Array) -> dict[int, Call]:
        """Send up to `count` calls from the head of `queue`, and return them by key."""
        task = Task(self._parcel, context, self._enclosures > 0)
        if self._enclosures and self._pool.turn:
            count = min(count, self._enclosures)
        self._enclosures = max(self._enclosures - count, 0)
        calls = {next(self._keys): queue.popleft() for _ in range(count)}
        self._pool.send(task, [Job(key, call.x, call.ahead) for key, call in calls.items()])
        self._newest = max(calls)
        return calls

    def _lacked(self, key: int, others: int) -> None:
        """Take note that a worker lacked the function, with so many `others` in flight."""
        if key < self._enclosed_from:
            return
        if not (turn := self._pool.turn):  # The repeats, and one whole batch after them.
            self._enclosures, self._enclosed_from = others + 2, next(self._keys)
        elif self._enclosed_from < 0:
            self._enclosures, self._enclosed_from = turn, next(self._keys)
        else:
            self._enclosures += 1

    def map(self, x: Array, context: Array) -> list[Any]:
        """Return the value at each row of `x`, or the exception that it raised."""
        queue = deque(Call(row, k) for k, row in enumerate(x))
        found = dict(self.serve(queue, context, lambda call, outcome: (call.purpose, outcome)))
        return [found[k] for k in range(len(x))]
