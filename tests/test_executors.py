"""Real pools and a real Dask cluster, under the drivers and the step methods."""

import contextlib
import gc
import itertools
import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from black_boxes import (
    CHECKS,
    COUNTS,
    PRIOR,
    QUIET,
    START,
    Heavy,
    Recorded,
    Reworded,
    SolverError,
    assert_blobs_of_counting,
    assert_same_run,
    counting,
    evals,
    fragile,
    hide_temporary_files,
    mortal,
    normal,
    skewed,
    tallied,
    tally,
    time_limit,
)
from pytensor.compile.ops import wrap_py

from pymc_smtm import MTM, SMTM, compile_model, sample, sample_likelihood, sample_logp
from pymc_smtm.evaluation.workers import Workers

# Rounds on a cluster are slow, so most runs are too short to settle.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")

SPAWN = multiprocessing.get_context("spawn")
WHOLE = QUIET | {"draws": 5, "discard_tuned_samples": False}
SHORT = WHOLE | {"adapt": "step_size", "tune": 3, "thin": 2}
KINDS = ["threads", "processes", "pool", "dask"]


@contextlib.contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):  # fmt: skip
        yield client


@pytest.fixture(scope="module")
def running():
    """Return the executor of a kind, which starts on first use and serves the whole module."""
    makers = {
        "threads": lambda: ThreadPoolExecutor(3),
        "processes": lambda: ProcessPoolExecutor(2, SPAWN),
        "pool": lambda: multiprocessing.Pool(2),
        "dask": dask_client,
    }
    with contextlib.ExitStack() as stack:
        started = {}

        def get(kind):
            if kind not in started:
                started[kind] = stack.enter_context(makers[kind]())
            return started[kind]

        get("pool")  # It may fork, so it comes before any thread.
        yield get


@pytest.fixture(params=KINDS)
def executor(request, running):
    return running(request.param)


class Metered:
    """Passes batches on, and keeps their sizes and the bytes in their tasks."""

    def __init__(self, executor):
        self.executor, self.sizes, self.bytes = executor, [], []

    def map(self, function, points):
        self.sizes.append(len(points))
        self.bytes.append(len(pickle.dumps(function)))
        return self.executor.map(function, points)


@pytest.fixture(scope="module")
def boxed(tmp_path_factory):
    """A model whose Op no worker can import, as in a notebook, and the log of its calls."""
    log = tmp_path_factory.mktemp("boxed") / "calls"

    @wrap_py(itypes=[pt.dvector, pt.dscalar], otypes=[pt.dvector])
    def solver(theta, rate):
        tally(log)
        return theta * np.exp(-rate)

    with pm.Model() as model:
        y = pm.Data("y", np.array([0.3, -0.4]))
        mu = pm.Deterministic("mu", solver(pm.Normal("theta", shape=2), pm.HalfNormal("rate")))
        pm.Normal("obs", mu, observed=y)
    return model, compile_model(model), log


@pytest.mark.parametrize("tries", [1, 3])
def test_sample_logp_gives_the_same_draws(executor, tries):
    options = WHOLE | {"N": tries, "chains": 8, "tune": 1, "thin": 2, "search": 2}
    found = sample_logp(skewed, START, executor=executor, **options)
    assert_same_run(found, sample_logp(skewed, START, **options), COUNTS if tries > 1 else ())


@pytest.mark.parametrize("kind", ["threads", "pool"])
def test_a_whole_tuning_gives_the_same_draws(running, kind):
    options = WHOLE | {"chains": 8, "search": 2}
    found = sample_logp(skewed, START, executor=running(kind), vectorized=True, **options)
    assert found.sample_stats["smtm_settled"].all()
    assert_same_run(found, sample_logp(skewed, START, **options))


@pytest.mark.parametrize("tries", [1, 3])
def test_sample_gives_the_same_draws_and_solves_only_on_workers(executor, boxed, tries):
    _, compiled, log = boxed
    expected = sample(compiled, N=tries, **SHORT)
    log.unlink()
    assert_same_run(sample(compiled, N=tries, executor=executor, **SHORT), expected, COUNTS)
    assert (str(os.getpid()) in tallied(log)) == isinstance(executor, ThreadPoolExecutor)


def test_workers_follow_set_data(running, boxed):
    (model, compiled, _), pool = boxed, running("pool")
    before = sample(compiled, executor=pool, **SHORT)
    pm.set_data({"y": model["y"].get_value() + 1}, model=model)
    after = sample(compiled, executor=pool, **SHORT)
    assert_same_run(after, sample(compiled, **SHORT))
    assert not np.array_equal(after.sample_stats["lp"], before.sample_stats["lp"])


def test_a_compiled_model_gives_the_same_draws_on_workers(running):
    with pm.Model() as model:
        pm.Gumbel("a", 1, 2, shape=2)
    compiled = compile_model(model)
    options = WHOLE | {"N": 2, "search": 2}
    expected = sample(compiled, **options)
    for kind in ("threads", "pool"):
        assert_same_run(sample(compiled, executor=running(kind), **options), expected, COUNTS)


@pytest.mark.parametrize(
    ("method", "tries", "kinds"), [(SMTM, 3, KINDS), (SMTM, 1, KINDS), (MTM, 2, ["pool"])]
)
def test_steps_give_the_same_draws(running, boxed, method, tries, kinds):
    model = boxed[0]
    start = model.initial_point()

    def draws(executor):
        step = method(
            [model["theta"]], N=tries, adapt="step_size", thin=2, executor=executor, model=model,
            initial_point=start, rng=np.random.default_rng(1),
        )  # fmt: skip
        point, found = start, []
        for i in range(10):  # Another step's variable changes between draws.
            point, [stats] = step.step(point | {"rate_log__": np.array(i / 10)})
            found.append([*point["theta"], stats["lp"], stats["step_size"]])
        return np.array(found)

    expected = draws(None)
    assert len(np.unique(expected[:, 0])) > 1
    for kind in kinds:
        np.testing.assert_array_equal(draws(running(kind)), expected, kind)


# PyMC 6 records the deterministic with a Numba function of its own.
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pm_sample_sends_candidates_and_then_reference_points_as_batches(running, boxed):
    options = WHOLE | {"tune": 3, "chains": 2, "cores": 1}
    flat = {"N": 4, "adapt": "none", "step_size": 0.2, "thin": 2}
    metered = Metered(running("pool"))
    with boxed[0]:
        found = pm.sample(step=SMTM(executor=metered, **flat), **options)
        assert_same_run(found, pm.sample(step=SMTM(**flat), **options), COUNTS)
    assert metered.sizes == 2 * ([1] + [4, 3] * 16)
    assert evals(found) == sum(metered.sizes)


@pytest.mark.parametrize("start_method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_pymcs_chain_processes_refuse_an_executor_with_the_remedy(running, start_method):
    if start_method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {start_method} here")
    with pm.Model():
        pm.Normal("a")
        step = SMTM(executor=running("processes"), compile_kwargs={"mode": "FAST_COMPILE"})
        with pytest.raises(Exception, match=r"pm\.sample\(cores=1\)"):
            pm.sample(step=step, chains=2, cores=2, mp_ctx=start_method, **WHOLE)


def test_all_chains_share_a_batch_and_n_evals_adds_up(running):
    metered, logp = Metered(running("threads")), Recorded()
    options = SHORT | {"chains": 5, "N": 3, "adapt": "none", "step_size": 0.01}
    result = sample_logp(logp, START, executor=metered, **options)
    assert metered.sizes == [1] + [15, 10] * 16
    assert evals(result) == len(logp.points) == sum(metered.sizes)


@pytest.mark.parametrize("vectorized", [False, True])
def test_priors_angles_blobs_and_budgets_resume_on_workers(executor, vectorized, tmp_path):
    options = WHOLE | {
        "periodic": ["angle"],
        "vectorized": vectorized,
        "N": 2,
        "thin": 1,
        "search": 2,
    }
    options |= {"max_tune_evals": 250, "ess": 10, "draws": 25}
    on_workers = options | {"executor": executor, "checkpoint": tmp_path / "run.smtm"}
    for cap in (100, 350, None):
        result = sample_likelihood(counting, PRIOR, max_evals=cap, **on_workers)
    assert_same_run(result, sample_likelihood(counting, PRIOR, **options), ignore=COUNTS)
    assert_blobs_of_counting(result.posterior)


def test_max_evals_holds_on_workers(running):
    logp = Recorded()
    with pytest.warns(UserWarning, match="max_evals"):
        result = sample_logp(logp, START, executor=running("threads"), max_evals=300, N=3, **WHOLE)
    assert evals(result) == len(logp.points) <= 300


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_model_reaches_each_worker_once(running, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    executor = running(kind) if kind == "dask" else Metered(running(kind))
    sample_logp(Heavy(tmp_path / "loads"), START, executor=executor, **SHORT)
    loads = tallied(tmp_path / "loads")
    assert 1 <= len(loads) == len(set(loads)) <= 2
    if kind != "dask":
        assert max(executor.bytes) < 1000
    gc.collect()
    assert not list(tmp_path.glob("pymc_smtm-*"))


class Addressed:
    """Deals the points out in turn, as an MPI pool does when all its workers are idle."""

    def __init__(self, workers):
        self.workers = workers

    def map(self, function, points):
        futures = [w.submit(function, x) for w, x in zip(itertools.cycle(self.workers), points)]
        return [future.result() for future in futures]


def test_workers_on_other_machines_are_sent_the_model_and_then_only_vectors(tmp_path):
    options = SHORT | {"chains": 2, "draws": 20}
    with (
        ProcessPoolExecutor(1, SPAWN, hide_temporary_files) as first,
        ProcessPoolExecutor(1, SPAWN, hide_temporary_files) as second,
    ):
        metered = Metered(Addressed([first, second]))
        found = sample_logp(Heavy(tmp_path / "loads"), START, executor=metered, **options)
    assert_same_run(found, sample_logp(normal, START, **options))
    loads = tallied(tmp_path / "loads")
    assert len(loads) == len(set(loads)) == 2
    assert max(metered.bytes[:5]) > Heavy.SIZE
    assert max(metered.bytes[5:]) < 1000


@pytest.mark.parametrize(
    ("error", "arguments"),
    [(SolverError, (7, "the solver")), (Reworded, (7,)), (FileNotFoundError, (2, "no", "mesh"))],
)
def test_an_exception_keeps_its_type_message_and_point(executor, error, arguments):
    with pytest.raises(error) as caught:
        sample_logp(fragile, START + 3, args=(error, arguments), executor=executor, **SHORT)
    assert str(caught.value) == str(error(*arguments))
    assert "x=[3., 3., 3.]" in caught.value.__notes__[-1]
    if not isinstance(executor, ThreadPoolExecutor):
        assert "in fragile" in caught.value.__notes__[0]


def test_reject_on_works_on_workers(executor):
    options = SHORT | {"reject_on": SolverError, "N": 3, "x0": [1.9, -20, 0], "loc": [2, -20, 0]}
    found = sample_logp(fragile, executor=executor, **options)
    assert_same_run(found, sample_logp(fragile, **options), COUNTS)
    assert found.sample_stats["n_nonfinite"].sum() > 0


def test_a_wrong_result_is_named_on_workers(executor):
    with pytest.raises(TypeError, match="one real number"):
        sample_logp(np.square, START, executor=executor, reject_on=Exception, **SHORT)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_likelihood_that_cannot_travel_gets_a_remedy(running, kind):
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_that_only_the_driver_has",)

    def logp(x, _):
        return normal(x)

    with pytest.raises(TypeError, match=r"cannot be pickled.*ThreadPoolExecutor"):
        sample_logp(logp, START, args=(threading.Lock(),), executor=running(kind), **SHORT)
    with pytest.raises(ValueError, match=r"only_the_driver_has.*importable"):
        sample_logp(logp, START, args=(Unloadable(),), executor=running(kind), **SHORT)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_whose_worker_died_resumes_on_a_new_pool(tmp_path):
    options, log = WHOLE | {"checkpoint": tmp_path / "run.smtm"}, tmp_path / "calls"
    expected = sample_logp(normal, START, **WHOLE)
    with ProcessPoolExecutor(2, SPAWN) as pool, pytest.raises(BrokenExecutor):
        sample_logp(mortal, START, args=(log, evals(expected) - 10), executor=pool, **options)
    with ThreadPoolExecutor(2) as pool:
        found = sample_logp(mortal, START, args=(log, np.inf), executor=pool, **options)
    assert_same_run(found, expected)
    # Lost: the broken batch. Added: the checks of the density.
    assert len(tallied(log)) <= evals(expected) + 4 + CHECKS


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_dask_goes_on_without_a_worker_that_died(running, tmp_path):
    log, client = tmp_path / "calls", running("dask")
    found = sample_logp(mortal, START, args=(log, 30), executor=client, **SHORT)
    assert (tmp_path / "calls.died").exists()
    assert_same_run(found, sample_logp(normal, START, **SHORT))
    client.wait_for_workers(2)


def test_dask_workers_on_other_machines_are_sent_the_model_once(running, tmp_path, monkeypatch):
    client, sent = running("dask"), []
    client.run(hide_temporary_files)
    plain_map, plain_run = client.map, client.run

    def metered_map(function, points, **options):
        assert max(len(pickle.dumps((function, point))) for point in points) < Heavy.SIZE / 5
        return plain_map(function, points, **options)

    def metered_run(function, *arguments, **options):
        if len(pickle.dumps(arguments)) > Heavy.SIZE:
            sent.extend(options["workers"])
        return plain_run(function, *arguments, **options)

    monkeypatch.setattr(client, "map", metered_map)
    monkeypatch.setattr(client, "run", metered_run)
    found = sample_logp(Heavy(tmp_path / "loads"), START, executor=client, **SHORT)
    assert_same_run(found, sample_logp(normal, START, **SHORT))
    assert sorted(sent) == sorted(client.nthreads())
    loads = tallied(tmp_path / "loads")
    assert 1 <= len(loads) == len(set(loads))


def test_dasks_scheduler_sees_tasks_with_a_readable_name_that_quick_calls_share(running):
    def logp(x):
        from distributed import get_worker

        assert get_worker().address
        return normal(x)

    client = running("dask")
    with pytest.importorskip("distributed").get_task_stream(client) as stream:
        found = sample_logp(logp, START, executor=client, **SHORT)
    assert_same_run(found, sample_logp(normal, START, **SHORT))
    assert 0 < sum(task["key"].startswith("log_density-") for task in stream.data) < evals(found)


def test_a_dask_task_hands_back_the_calls_that_follow_a_slow_one(running):
    from pymc_smtm.evaluation.cluster import OVERRUN, TASK_SECONDS

    def sleeps(x, context):
        from distributed import get_worker

        time.sleep(x[0])
        return x[1], get_worker().get_current_task()

    workers = Workers(running("dask"), sleeps)
    x = np.column_stack([np.zeros(8), np.arange(8)])
    workers.map(x, np.empty(0))
    x[:, 0] = 1.1 * OVERRUN * TASK_SECONDS
    numbers, tasks = zip(*workers.map(x, np.empty(0)), strict=True)
    assert numbers == tuple(range(8))
    assert len(set(tasks)) == 8


@pytest.mark.parametrize("wrap", [lambda executor: executor, Metered])
def test_dasks_executor_makes_each_of_several_calls_at_one_point(running, wrap):
    workers = Workers(wrap(running("dask").get_executor()), lambda x, context: os.urandom(8))
    assert len(set(workers.map(np.zeros((6, 2)), np.empty(0)))) == 6


def test_a_dask_client_that_closes_under_a_run_is_an_error(running):
    def logp(x):
        from distributed import Event

        Event("begun").set()
        Event("closed").wait(60)
        return normal(x)

    def close():
        distributed.Event("begun", client).wait(60)
        other.close()
        distributed.Event("closed", client).set()

    distributed, client = pytest.importorskip("distributed"), running("dask")
    other = distributed.Client(client.cluster, set_as_default=False)
    (closer := threading.Thread(target=close)).start()
    with time_limit(), pytest.raises(BrokenExecutor, match="client has closed"):
        sample_logp(logp, START, executor=other, **SHORT)
    closer.join()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
def test_dask_goes_on_without_a_worker_that_froze(tmp_path):
    dask, options = pytest.importorskip("dask"), SHORT | {"draws": 15}
    arguments = tmp_path / "calls", 60, signal.SIGSTOP
    with dask.config.set({"distributed.scheduler.worker-ttl": "10s"}), dask_client() as client:
        with time_limit():
            found = sample_logp(mortal, START, args=arguments, executor=client, **options)
        assert (tmp_path / "calls.died").exists()
    assert_same_run(found, sample_logp(normal, START, **options))
