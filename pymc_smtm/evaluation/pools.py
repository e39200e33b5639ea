"""The kinds of pool that users bring, behind one interface: send calls, and collect their ends."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import cached_property, partial
from queue import Empty, SimpleQueue
from typing import Any

from pymc_smtm.evaluation.roster import Roster, stated_size
from pymc_smtm.evaluation.tasks import Job, Reply, Task

#: Seconds between two looks at the workers, and at Ctrl-C, while no call returns.
PATROL = 0.1
#: Calls in flight for each worker. The surplus spares a worker the wait for its next call, and
#: finds any worker that has yet to make one. More would only delay the steps that chains wait for.
CALLS_A_WORKER = 1.25
#: Calls in flight on a pool that may be of any size: enough for most machines. If it shows more
#: workers, each gets the second number, so that the width doubles until the pool is full.
BLIND_WIDTH, BLIND_CALLS_A_WORKER = 128, 2

#: What to do about any broken pool.
RESUME = "With a checkpoint, the same call on a new pool resumes the run."


class Pool(ABC):
    """Calls in flight on an `executor`."""

    def __init__(self, executor: Any) -> None:
        self.executor, self.roster = executor, Roster()

    @cached_property
    def size(self) -> int | None:
        """How many calls it makes at once, if it says so."""
        return stated_size(self.executor)

    @property
    def width(self) -> int:
        """How many calls in flight keep it busy."""
        return max(BLIND_WIDTH, BLIND_CALLS_A_WORKER * (self.size or len(self.roster)))

    @property
    def turn(self) -> int | None:
        """After how many calls it has dealt one to each worker, if that is known."""
        return None

    @property
    def open(self) -> bool:
        """Whether it takes more calls now."""
        return True

    @abstractmethod
    def send(self, task: Task, jobs: list[Job]) -> None:
        """Begin to apply `task` to each of the `jobs`."""

    @abstractmethod
    def collect(self) -> Reply:
        """Wait for the next call to end, and return its reply."""

    @abstractmethod
    def abandon(self) -> list[Reply]:
        """Give up the calls in flight, and return those that have ended all the same."""


class MapPool(Pool):
    """A pool that has only ``map``, and so takes one batch at a time.

    Its workers idle at the end of each batch, so its batches stay wide once its size is known.
    """

    _replies: Iterator[Reply] = iter(())
    _left = 0

    @property
    def open(self) -> bool:
        """Whether the last batch is back."""
        return not self._left

    def send(self, task: Task, jobs: list[Job]) -> None:
        """Map `task` over the `jobs`."""
        self._replies, self._left = iter(self.executor.map(task, jobs)), len(jobs)

    def collect(self) -> Reply:
        """Return the next reply."""
        self._left -= 1
        return next(self._replies)

    def abandon(self) -> list[Reply]:
        """Forget the batch."""
        self._replies, self._left = iter(()), 0
        return []


class FuturePool(Pool):
    """An executor of ``concurrent.futures``, whose calls come back one by one in any order."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._flying: dict[int, Any] = {}
        self._ended: SimpleQueue[int] = SimpleQueue()

    @property
    def width(self) -> int:
        """A few more calls than it has workers, once those are known."""
        if self.size or self.roster.crowded:
            return math.ceil(CALLS_A_WORKER * (self.size or len(self.roster)))
        return super().width

    @property
    def turn(self) -> int | None:
        """Its size, because the worker that has been idle longest gets the next call."""
        return self.size

    def _patrol(self) -> None:
        """Look after the workers while waiting."""

    def send(self, task: Task, jobs: list[Job]) -> None:
        """Submit a call for each of the `jobs`."""
        for job in jobs:
            self._track(job.key, self._submit(task, job))

    def _submit(self, task: Task, job: Job) -> Any:
        """Return the future of one call."""
        return self.executor.submit(task, job)

    def _track(self, key: int, future: Any) -> None:
        self._flying[key] = future
        future.add_done_callback(partial(_announce, self._ended, key))

    def _wait(self) -> int:
        """Return the key of the next call to end."""
        while True:
            with contextlib.suppress(Empty):
                return self._ended.get(timeout=PATROL)
            self._patrol()

    def collect(self) -> Reply:
        """Return the next call to end, or raise what broke the pool."""
        future: Future[Reply] = self._flying.pop(self._wait())
        # Raised here, that would end the user's program without a word.
        if isinstance(error := future.exception(), SystemExit):
            raise BrokenExecutor(
                "The likelihood called sys.exit on a worker. Have it raise an exception or "
                f"return -inf instead. {RESUME}"
            ) from error
        return future.result()

    def abandon(self) -> list[Reply]:
        """Cancel what has not begun, and return what has ended."""
        flying, self._flying, self._ended = self._flying, {}, SimpleQueue()
        ended = [future for future in flying.values() if not future.cancel() and future.done()]
        return [future.result() for future in ended if future.exception() is None]


def _announce(ended: SimpleQueue[int], key: int, _: Any) -> None:
    ended.put(key)
