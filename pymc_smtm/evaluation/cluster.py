"""Calls on a Dask cluster, as ordinary tasks.

The scheduler thus knows that the cluster is busy, and repeats the calls of a worker that it has
lost. A task costs it milliseconds, so quick calls share one.
"""

import contextlib
import itertools
import math
import pickle
import time
from collections import Counter, deque
from concurrent.futures import BrokenExecutor, CancelledError
from queue import SimpleQueue
from typing import Any

from distributed import get_worker

from pymc_smtm.evaluation.pools import BLIND_WIDTH, FuturePool
from pymc_smtm.evaluation.tasks import Job, RemoteTask, Reply, Task

#: A task holds calls for about this many seconds, which hides what it costs the scheduler. A longer
#: one would keep a waiting chain from its thread. The second number bounds its calls.
TASK_SECONDS, MOST_CALLS = 0.2, 100
#: A task that has taken this many times as long hands back the rest of its calls.
OVERRUN = 1.5
#: The time of a call is a mean that forgets this share of its past with each task.
FORGETTING = 0.1
#: Tasks in flight for each thread: one that runs, and one on its way through the scheduler.
TASKS_A_THREAD = 2
#: Seconds between two counts of the workers, which may come and go. Each costs a round trip.
CENSUS = 1.0

CLOSED = (
    "The Dask client has closed, lost its scheduler or cancelled the calls. With a checkpoint, "
    "the same call on a new client resumes the run."
)


def log_density(data: bytes) -> bytes:
    """Make calls on a worker, and return its address, their mean time and their replies.

    Dask shows tasks by this name. Bytes spare it a search of them for futures and arrays.
    """
    task, jobs = pickle.loads(data)
    began, replies = time.perf_counter(), []
    for job in jobs:
        replies.append(task(job))
        if (seconds := time.perf_counter() - began) > OVERRUN * TASK_SECONDS:
            break
    return pickle.dumps((get_worker().address, seconds / len(replies), replies))


class DaskPool(FuturePool):
    """A Dask client. A worker that reports that it lacks the function is sent it."""

    _task: Task

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._census, self._census_due = 0, -math.inf
        self._call_seconds: float | None = None
        #: The calls that are in no task yet, by whether they are ahead of their chains.
        self._unsent = {False: deque[Job](), True: deque[Job]()}
        #: The calls of each task in flight, by its number.
        self._jobs: dict[int, list[Job]] = {}
        self._numbers = itertools.count()
        self._gathered: deque[Reply] = deque()
        #: For each worker, the tasks that were in flight when it was sent the function. They may
        #: report that it lacks it, and are then out of date.
        self._overtaken: dict[str, set[int]] = {}

    @property
    def width(self) -> int:
        """Enough for all threads. A cluster with none may be waiting for work before it grows."""
        return TASKS_A_THREAD * self._threads * self._calls_a_task or BLIND_WIDTH

    @property
    def _threads(self) -> int:
        if time.monotonic() > self._census_due:
            self._patrol()
            self._census = sum(self.executor.nthreads().values())
            self._census_due = time.monotonic() + CENSUS
        return self._census

    @property
    def _calls_a_task(self) -> int:
        if self._call_seconds is None:
            return 1
        return max(1, int(TASK_SECONDS / max(self._call_seconds, TASK_SECONDS / MOST_CALLS)))

    def send(self, task: Task, jobs: list[Job]) -> None:
        """Keep the `jobs` until all that was gathered has been collected, to send them together."""
        self._task = task
        for job in jobs:
            self._unsent[job.ahead].append(job)

    def collect(self) -> Reply:
        """Return the next call to end, or raise what broke the cluster."""
        while not self._gathered:
            self._dispatch()
            self._gather()
        return self._gathered.popleft()

    def _dispatch(self) -> None:
        """Make tasks of the unsent calls, as far as the threads have room for them.

        An awaited call goes at once, and shares no task with calls that can wait.
        """
        threads, tasks = self._threads or BLIND_WIDTH, list[list[Job]]()
        flying = Counter(job.ahead for jobs in self._jobs.values() for job in jobs)
        for ahead, unsent in self._unsent.items():
            # Few calls are spread over all threads, and not packed onto some.
            size = min(self._calls_a_task, math.ceil((len(unsent) + flying[ahead]) / threads))
            room = TASKS_A_THREAD * threads - len(self._jobs) if ahead else math.inf
            while unsent and len(tasks) < room:
                tasks.append([unsent.popleft() for _ in range(min(size, len(unsent)))])
        if not tasks:
            return
        self._patrol()
        data = [pickle.dumps((self._task, jobs)) for jobs in tasks]
        futures = self.executor.map(log_density, data, pure=False)
        for jobs, future in zip(tasks, futures, strict=True):
            self._jobs[number := next(self._numbers)] = jobs
            self._track(number, future)

    def _patrol(self) -> None:
        if self.executor.status != "running":
            raise BrokenExecutor(CLOSED)

    def _gather(self) -> None:
        """Fetch all tasks that have ended, and take back the calls that they did not make."""
        numbers = [self._wait()]
        while not self._ended.empty():
            numbers.append(self._ended.get())
        self._patrol()
        try:
            answers = self.executor.gather([self._flying[number] for number in numbers])
        except CancelledError as error:
            raise BrokenExecutor(CLOSED) from error
        lacking = set()
        for number, answer in zip(numbers, answers, strict=True):
            address, seconds, replies = pickle.loads(answer)
            made = {reply.key: reply for reply in replies if reply.result is not None}
            del self._flying[number]
            self._gathered += made.values()
            for job in reversed(self._jobs.pop(number)):
                if job.key not in made:
                    self._unsent[job.ahead].appendleft(job)
            if len(made) == len(replies):
                past = seconds if self._call_seconds is None else self._call_seconds
                self._call_seconds = past + FORGETTING * (seconds - past)
            elif number not in self._overtaken.get(address, ()):
                lacking.add(address)
        self._supply(sorted(lacking))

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
        self._unsent = {False: deque(), True: deque()}
        if futures and self.executor.status == "running":
            with contextlib.suppress(OSError):  # It would hide what ended the run.
                ended = [future for future in futures if future.status == "finished"]
                for answer in filter(None, self.executor.gather(ended, errors="skip")):
                    replies += pickle.loads(answer)[-1]
                self.executor.cancel(futures)
        return replies
