"""Calls on a Dask cluster, as ordinary tasks.

The scheduler thus knows that the cluster is busy, and repeats the calls of a worker that it has
lost. A message to it costs milliseconds, so calls go out and come back in batches.
"""

import contextlib
import math
import pickle
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from queue import SimpleQueue
from typing import Any

from distributed import get_worker

from pymc_smtm.evaluation.pools import BLIND_WIDTH, FuturePool
from pymc_smtm.evaluation.tasks import Job, RemoteTask, Reply, Task

#: Tasks in flight for each thread: one that runs, and one on its way through the scheduler.
TASKS_A_THREAD = 2
#: Seconds between two counts of the workers, which may come and go. Each costs a round trip.
CENSUS = 1.0

CLOSED = (
    "The Dask client has closed, lost its scheduler or cancelled the calls. With a checkpoint, "
    "the same call on a new client resumes the run."
)


def log_density(data: bytes) -> bytes:
    """Make a call on a worker, and return its address and reply. Dask shows tasks by this name.

    Bytes spare Dask its search of arguments and results for futures and arrays.
    """
    task, job = pickle.loads(data)
    return pickle.dumps((get_worker().address, task(job)))


class DaskPool(FuturePool):
    """A Dask client. A worker that reports that it lacks the function is sent it."""

    _task: Task

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._threads, self._census_due = 0, -math.inf
        self._gathered: deque[Reply] = deque()
        self._jobs: dict[int, Job] = {}
        #: For each worker, the calls that were in flight when it was sent the function. They may
        #: report that it lacks it, and are then out of date.
        self._overtaken: dict[str, set[int]] = {}

    @property
    def width(self) -> int:
        """Enough for all threads. A cluster with none may be waiting for work before it grows."""
        if time.monotonic() > self._census_due:
            self._patrol()
            self._threads = sum(self.executor.nthreads().values())
            self._census_due = time.monotonic() + CENSUS
        return TASKS_A_THREAD * self._threads or BLIND_WIDTH

    @property
    def open(self) -> bool:
        """Whether all that was gathered has been collected, so that new calls can go together."""
        return not self._gathered

    def _submit(self, task: Task, jobs: list[Job]) -> Iterator[Any]:
        self._patrol()
        self._task = task
        self._jobs.update((job[0], job) for job in jobs)
        calls = [pickle.dumps((task, job)) for job in jobs]
        return iter(self.executor.map(log_density, calls, pure=False))

    def _patrol(self) -> None:
        if self.executor.status != "running":
            raise BrokenExecutor(CLOSED)

    def collect(self) -> Reply:
        """Return the next call to end, or raise what broke the cluster."""
        while not self._gathered:
            self._gather()
        return self._gathered.popleft()

    def _gather(self) -> None:
        """Fetch all calls that have ended, and repeat those that found no function."""
        keys = [self._wait()]
        while not self._ended.empty():
            keys.append(self._ended.get())
        self._patrol()
        try:
            answers = self.executor.gather([self._flying[key] for key in keys])
        except CancelledError as error:
            raise BrokenExecutor(CLOSED) from error
        again, lacking = [], set()
        for address, reply in map(pickle.loads, answers):
            del self._flying[reply.key]
            job = self._jobs.pop(reply.key)
            if reply.result is not None:
                self._gathered.append(reply)
                continue
            again.append(job)
            if reply.key in self._overtaken.get(address, ()):
                self._overtaken[address].remove(reply.key)
            else:
                lacking.add(address)
        if again:
            self._supply(sorted(lacking))
            self.send(self._task, again)

    def _supply(self, addresses: list[str]) -> None:
        """Send the function to some workers. One that has died meanwhile needs none."""
        if addresses:
            enclosing = self._task.enclosing()
            self.executor.run(RemoteTask.deliver, enclosing, workers=addresses, on_error="ignore")
            self._overtaken |= {address: set(self._flying) for address in addresses}

    def abandon(self) -> list[Reply]:
        """Cancel the tasks, and return what has ended."""
        replies, futures = list(self._gathered), list(self._flying.values())
        self._gathered, self._flying, self._jobs, self._ended = deque(), {}, {}, SimpleQueue()
        if futures and self.executor.status == "running":
            with contextlib.suppress(OSError):  # It would hide what ended the run.
                ended = [future for future in futures if future.status == "finished"]
                answers = self.executor.gather(ended, errors="skip")
                replies += [pickle.loads(answer)[1] for answer in answers if answer]
                self.executor.cancel(futures)
        return replies
