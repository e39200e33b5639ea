"""How many workers a pool has: what it says, or else what its calls show."""

import os
from numbers import Integral
from typing import Any

import psutil

from pymc_smtm.evaluation.tasks import Worker

#: The public names under which mpi4py, schwimmbad and pathos give a pool's size.
SIZE_NAMES = ("num_workers", "size", "nodes")


def stated_size(executor: Any) -> int | None:
    """Return the number of workers that `executor` says it has. The standard library's do not."""
    for name in SIZE_NAMES:
        size = getattr(executor, name, None)
        if isinstance(size, Integral) and int(size) > 0:
            return int(size)
    return None


class Roster:
    """The workers that have made calls, less those that their pool has retired.

    Attributes
    ----------
    crowded : bool
        Whether a worker has made two calls that were in flight together. Until then, no call has
        had to wait, and the pool may be far larger than it has shown.
    """

    def __init__(self) -> None:
        #: For each worker, the newest call that had been sent when its last one came back.
        self._freed_at: dict[Worker, int] = {}
        self.crowded = False

    def __len__(self) -> int:
        """Count the workers."""
        return len(self._freed_at)

    def note(self, worker: Worker, key: int, newest: int) -> None:
        """Note that `worker` has made call `key`, and that calls up to `newest` have been sent."""
        if worker not in self._freed_at:  # It may have taken another's place.
            self._forget_the_retired()
        elif key <= self._freed_at[worker]:
            self.crowded = True
        self._freed_at[worker] = newest

    def made_calls(self, pid: int) -> bool:
        """Tell whether a process is among the workers."""
        return any(worker.pid == pid for worker in self._freed_at)

    def _forget_the_retired(self) -> None:
        host = Worker.here().host
        gone = [w for w in self._freed_at if w.host == host and not psutil.pid_exists(w.pid)]
        if not gone:
            return
        # A container can share our host name and hide its processes, so only those count that we
        # started, or our fork server did.
        family = {os.getpid(), *(child.pid for child in psutil.Process().children())}
        for worker in gone:
            if worker.parent in family:
                del self._freed_at[worker]
                self.crowded = True  # Or else workers that make one call each would never show it.
