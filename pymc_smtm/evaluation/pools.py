"""Mapping over a ``multiprocessing.Pool``, which waits for ever for a worker that has died."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any

#: Seconds between two looks at the workers.
PATROL = 0.1


class WatchedPool:
    """A pool whose `map` raises if one of its processes dies. It has no public word of that."""

    def __init__(self, pool: Any) -> None:
        self._pool, self._processes = pool, set(pool._pool)

    @staticmethod
    def suits(executor: Any) -> bool:
        """Tell whether `executor` is such a pool, or a look-alike such as ``multiprocess``'s."""
        return hasattr(executor, "apply_async") and isinstance(getattr(executor, "_pool", 0), list)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Apply `function` to each of `items`, and yield the results as they come."""
        self._processes.update(self._pool._pool)
        for pending in [self._pool.apply_async(function, (item,)) for item in items]:
            while pending.wait(PATROL) or not pending.ready():
                self._check()
            yield pending.get()

    def _check(self) -> None:
        # The pool replaces a dead process at once, so we hold on to those that we have seen.
        self._processes.update(self._pool._pool)
        for process in [p for p in self._processes if p.exitcode is not None]:
            self._processes.remove(process)
            if process.exitcode or self._pool._maxtasksperchild is None:
                raise BrokenProcessPool(
                    f"A worker of the pool died with exit code {process.exitcode}, and its call "
                    "will never return. Terminate the pool. With a checkpoint, the same call on a "
                    "new pool resumes the run."
                )
