"""How wide a pool is kept, and what happens when one of its workers stops."""

import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from black_boxes import time_limit

from pymc_smtm.evaluation.workers import Workers

NONE = np.empty(0)


def points(count):
    return np.arange(count, dtype=float)[:, None]


def first(x, context):
    return x[0]


def stop(x, context):
    return os._exit(0) if x[0] == 5 else x[0]


def leave(x, context):
    return sys.exit(0) if x[0] == 5 else x[0]


def process(x, context):
    return os.getpid()


@pytest.fixture(autouse=True)
def limited():
    with time_limit(60):
        yield


@pytest.mark.parametrize("function", [stop, leave])
@pytest.mark.parametrize("calls_each", [None, 2])
def test_a_worker_that_exits_with_zero_is_an_error(function, calls_each):
    with multiprocessing.Pool(2, maxtasksperchild=calls_each) as pool:
        workers = Workers(pool, function)
        assert workers.map(points(5), NONE) == [0, 1, 2, 3, 4]
        with pytest.raises(BrokenExecutor, match=r"died in the likelihood.*STOP"):
            workers.map(points(8), NONE)


@pytest.mark.parametrize("kind", [ProcessPoolExecutor, ThreadPoolExecutor, ThreadPool])
def test_sys_exit_on_a_worker_does_not_end_the_program_in_silence(kind):
    with kind(2) as pool, pytest.raises(BaseException, match=r"called sys\.exit") as caught:
        Workers(pool, leave).map(points(8), NONE)
    assert caught.type is BrokenExecutor


def stop_soon(code):
    time.sleep(0.15)  # Past one look at the workers.
    os._exit(code)


@pytest.mark.parametrize(("code", "message"), [(3, "exit code 3"), (0, "initializer")])
def test_workers_that_stop_in_their_initializer_are_an_error(code, message):
    pool = multiprocessing.Pool(2, stop_soon, (code,), maxtasksperchild=2)
    with pool, pytest.raises(BrokenExecutor, match=message):
        Workers(pool, first).map(points(2), NONE)


class Sized:
    """Has only ``map`` and a size, as schwimmbad's MPIPool does."""

    def __init__(self, size):
        self.size, self.batches = size, []

    def map(self, function, jobs):
        self.batches.append(len(jobs))
        return list(map(function, jobs))


def test_a_pool_with_only_map_gets_whole_rounds_for_all_its_workers():
    pool = Sized(511)
    assert Workers(pool, first).map(points(2044), NONE) == list(range(2044))
    assert pool.batches == [1022, 1022]


def test_an_executor_that_states_its_size_is_believed():
    class Stated(ThreadPoolExecutor):
        num_workers = 400

    with Stated(1) as pool:
        assert Workers(pool, first).width == 500


class OnlyMap:
    def __init__(self, pool):
        self.map = pool.map


class OnlySubmit(Executor):
    def __init__(self, pool):
        self.pool = pool

    def submit(self, function, job):
        return self.pool.submit(function, job)


@pytest.mark.parametrize("hide", [OnlyMap, OnlySubmit])
def test_a_large_pool_that_hides_its_size_is_filled(hide):
    def meet(x, barrier):
        return barrier.wait(20)

    with ThreadPoolExecutor(200) as pool:
        workers = Workers(hide(pool), meet)
        for count in (128, 200):  # All of these calls must be under way at once.
            assert sorted(workers.map(points(count), threading.Barrier(count))) == [*range(count)]


def test_a_small_pool_is_not_flooded_once_it_has_shown_its_size():
    with ThreadPoolExecutor(4) as pool:
        workers = Workers(OnlySubmit(pool), lambda x, barrier: barrier.wait(20))
        workers.map(points(12), threading.Barrier(4))
    assert workers.width == 5


def test_retired_workers_do_not_add_to_a_pools_size():
    with multiprocessing.Pool(2, maxtasksperchild=1) as pool:
        workers = Workers(pool, process)
        assert len(set(workers.map(points(12), NONE))) == 12
    assert workers.width <= 5
