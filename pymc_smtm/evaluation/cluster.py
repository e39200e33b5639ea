"""Calls on a Dask cluster.

A task costs Dask tens of milliseconds, on the scheduler that all workers share. So quick calls go
straight to the workers' threads, over the client's own connections. Slow ones are ordinary tasks,
and so is any call whose worker died or cannot be reached: the scheduler then finds it another.
"""

import asyncio
import contextvars
import math
import pickle
import time
from collections.abc import Coroutine
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from distributed import get_worker
from distributed.core import send_recv

from pymc_smtm.evaluation.pools import FuturePool
from pymc_smtm.evaluation.tasks import Failure, Task
from pymc_smtm.settings import Array

#: A call is quick if it takes less than this many seconds. A task adds little to a slower one.
QUICK = 0.5
#: Seconds between two looks for workers that have joined, and that one may take to pick up.
CENSUS, PICK_UP = 5.0, 2.0
#: The name of the workers' handler for direct calls.
HANDLER = "pymc_smtm_call"


def log_density(data: bytes) -> bytes:
    """Make a call on a worker, and return its seconds and result. Dask shows tasks by this name."""
    (task, x), began = pickle.loads(data), time.perf_counter()
    try:
        result = task(x)
    except Exception as error:
        return pickle.dumps((None, Failure(error)))
    return pickle.dumps((time.perf_counter() - began, result))


async def _load(task: Any) -> bool:
    """Tell whether a worker has the function, or can read it."""
    return await asyncio.to_thread(task.load) is not None


def _take_direct_calls() -> str:
    """Add the handler to this worker, and return its address."""
    # As a task's, this context lets a likelihood call `get_worker`.
    worker, context = get_worker(), contextvars.copy_context()

    async def handle(data: bytes) -> bytes:
        call = worker.executor.submit(context.copy().run, log_density, data)
        return await asyncio.wrap_future(call)

    worker.handlers[HANDLER] = handle
    return str(worker.address)


class DaskPool(FuturePool):
    """A Dask client. The coroutines run on its event loop."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        #: The threads of each worker, and the workers that have been sent the function.
        self._threads: dict[str, int] = executor.nthreads()
        self._supplied: set[str] = set()
        self._census_due, self._counting = -math.inf, asyncio.Lock()
        #: The workers that take direct calls, and an entry for each of their idle threads.
        self._direct: set[str] = set()
        self._idle: asyncio.Queue[str] = asyncio.Queue()
        self._quick, self._chores = False, set[asyncio.Future[None]]()

    @property
    def size(self) -> int | None:
        """The threads of all workers."""
        return sum(self._threads.values()) or None

    def _submit(self, task: Task, x: Array) -> Future[Any]:
        call = self._call(task, pickle.dumps((task, x)))
        return asyncio.run_coroutine_threadsafe(call, self.executor.loop.asyncio_loop)

    def _patrol(self) -> None:
        if self.executor.status == "closed":
            raise BrokenExecutor(
                "The Dask client has closed. With a checkpoint, the same call on a new client "
                "resumes the run."
            )

    def _begin(self, chore: Coroutine[Any, Any, None]) -> None:
        """Start work that no call waits for."""
        self._chores.add(future := asyncio.ensure_future(chore))
        future.add_done_callback(self._chores.discard)

    async def _call(self, task: Task, data: bytes) -> Any:
        if not self._supplied:
            await self._census(task, first=True)
        elif time.monotonic() > self._census_due and not self._counting.locked():
            self._begin(self._census(task))
        if (result := await self._route(data)) is None:  # The worker is new.
            await self._census(task)
            result = await self._route(data)
        return result

    async def _route(self, data: bytes) -> Any:
        answer = None
        while self._quick and self._direct:
            if (address := await self._idle.get()) in self._direct:
                answer = await self._ask(address, HANDLER, data=data)
                break
            if not self._direct:  # The next call that waits must hear of that too.
                self._idle.put_nowait(address)
        if answer is None:
            answer = await self.executor.submit(log_density, data, pure=False)
        seconds, result = pickle.loads(answer)
        if seconds is None:
            raise result.rebuild()
        self._quick = seconds < QUICK
        return result

    async def _ask(self, address: str, handler: str, **message: Any) -> Any:
        """Return a worker's answer, or None if it is lost. Either way its thread is given back."""
        connections = self.executor.rpc
        try:
            comm = await connections.connect(address, timeout=PICK_UP)
            try:
                return await send_recv(comm, op=handler, **message)
            finally:
                connections.reuse(address, comm)
        except OSError:
            self._direct.discard(address)
            return None
        finally:
            self._idle.put_nowait(address)

    async def _census(self, task: Task, first: bool = False) -> None:
        """Count the workers, and send the function to those that are new and lack it."""
        client = self.executor
        async with self._counting:
            if first and self._supplied:  # Another call has seen to it.
                return
            self._census_due, self._threads = time.monotonic() + CENSUS, await client.nthreads()
            if not (new := [address for address in self._threads if address not in self._supplied]):
                return
            holding = await client.run(_load, task, workers=new, on_error="ignore")
            if lacking := [address for address, holds in holding.items() if not holds]:
                await client.run(_load, task.enclosing(), workers=lacking, on_error="ignore")
            self._supplied.update(new)
        for address in new if client.direct_to_workers is not False else ():
            self._begin(self._connect(address, self._threads[address]))

    async def _connect(self, address: str, threads: int) -> None:
        """Open a worker's threads to direct calls, if it can be reached."""
        where = {"workers": [address], "allow_other_workers": True}
        if await self.executor.submit(_take_direct_calls, pure=False, **where) != address:
            return
        if await self._ask(address, "identity") is not None:
            self._direct.add(address)
            for _ in range(threads - 1):
                self._idle.put_nowait(address)
