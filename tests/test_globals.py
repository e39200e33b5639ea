"""Workers see the caller's globals, but for those that they have set up themselves."""

import multiprocessing
import os
import subprocess
import sys

import pytest

MODULE = """
import os
import numpy as np

CENTRE, OPTIONS = 0, {"shift": 0}
DATA = np.zeros(2)
FOLDER = f"run-{os.getpid()}"
DEVICE, MODEL, MASK, TABLE, CALLS = 0, None, None, None, 0

class Units:
    scale = 1

def set_device(number):
    global DEVICE
    DEVICE = number

def load():
    global MODEL
    MODEL = "loaded"

def centre(x, context):
    return int(Units.scale * (CENTRE + OPTIONS["shift"] + DATA.sum()))

def own(x, context):
    global CALLS
    CALLS += 1
    return FOLDER == f"run-{os.getpid()}", MODEL, CALLS

def device(x, context):
    return DEVICE

def mask(x, context):
    return str(MASK)

def table(x, context):
    return len(TABLE)
"""

SCRIPT = """
import functools, multiprocessing, signal, sys, threading
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import simulator
from pymc_smtm.evaluation.workers import Workers

CENTRE, SEED, SOLVER, LOCK = 0, 0, None, threading.Lock()

class Solver:
    def __init__(self, offset):
        self.CENTRE = offset

    def solve(self):
        return self.CENTRE + CENTRE

def quiet(inner=None):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    np.random.seed(SEED)
    if inner:
        inner(100)

def make_solver(offset):
    global SOLVER
    SOLVER = Solver(offset)

def by_dict(values):
    globals().update(values)

def move(centre):
    global CENTRE
    CENTRE = centre

def centre(x, context):
    return CENTRE + SEED

def solved(x, context):
    return SOLVER.solve()

def locked(x, context):
    with LOCK:
        return CENTRE

def importing(x, context):
    import late
    return late.CENTRE

def show(label, pool, function):
    try:
        [found] = Workers(pool, function).map(np.zeros((1, 1)), np.empty(0))
    except ValueError as error:
        found = error
    print(f"{label}: {found}")

if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    with context.Pool(1, quiet) as pool:
        move(4)
        SEED = 1
        show("unrelated initializer", pool, centre)
        show("sent by name", pool, locked)
    with context.Pool(1, functools.partial(quiet, make_solver)) as pool:
        move(7)
        show("made by the initializer", pool, solved)
    with context.Pool(1, by_dict, ({"CENTRE": 20, "SEED": 2},)) as pool:
        show("set without a name", pool, centre)

    simulator.CENTRE, simulator.MASK = 3, 8
    with ProcessPoolExecutor(1, context, simulator.set_device, (2,)) as pool:
        show("module before the start", pool, simulator.centre)
        show("module's initializer", pool, simulator.device)
        simulator.CENTRE = 0
        show("module back at its default", pool, simulator.centre)
        simulator.OPTIONS["shift"], simulator.DATA, simulator.Units.scale = 1, np.ones(2), 10
        show("module's data", pool, lambda x, context: simulator.centre(x, context))
        show("mask", pool, simulator.mask)
        simulator.MASK = None
        show("mask back at None", pool, simulator.mask)
        pool.submit(simulator.load).result()
        for label in ("the worker's own", "the worker's own again"):
            show(label, pool, simulator.own)
        simulator.TABLE = np.zeros(3_000_000)
        show("large", pool, simulator.table)
    with context.Pool(1) as pool:
        pool.apply(simulator.set_device, (6,))
        show("set up by a call", pool, simulator.device)
        simulator.set_device(1)
        show("set by both", pool, simulator.device)
        import late
        late.CENTRE = 9
        show("imported in the call", pool, importing)
        sys.path.append("only_here")
        import driver
        show("from a module that workers lack", pool, driver.make())
"""


@pytest.fixture(scope="module", params=["fork", "spawn"])
def shown(request, tmp_path_factory):
    """What the script printed under each label, with the start `method`."""
    if request.param not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {request.param} here")
    folder = tmp_path_factory.mktemp("globals")
    (folder / "simulator.py").write_text(MODULE)
    (folder / "late.py").write_text("CENTRE = 0")
    (folder / "only_here").mkdir()
    (folder / "only_here" / "driver.py").write_text("A = 6\ndef make(): return lambda x, _: A")
    (folder / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py", request.param],
        cwd=folder, env=os.environ, capture_output=True, text=True, timeout=300,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    return dict(line.split(": ", 1) for line in lines) | {"method": request.param}


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("unrelated initializer", 5),
        ("sent by name", 4),
        ("made by the initializer", 107),
        ("module before the start", 3),
        ("module back at its default", 0),
        ("module's data", 30),
        ("imported in the call", 9),
        ("from a module that workers lack", 6),
        ("mask", 8),
        ("mask back at None", None),
    ],
)
def test_workers_follow_what_the_caller_has_changed(shown, label, expected):
    assert shown[label] == str(expected)


def test_workers_keep_what_they_have_set_up(shown):
    assert shown["set without a name"] == "22"
    assert shown["module's initializer"] == "2"
    own_folder = shown["method"] == "spawn"
    assert shown["the worker's own"] == str((own_folder, "loaded", 1))
    assert shown["the worker's own again"] == str((own_folder, "loaded", 2))


def test_a_difference_that_cannot_be_settled_is_refused_by_name(shown):
    assert "simulator.TABLE" in shown["large"] and "too large" in shown["large"]
    if shown["method"] == "spawn":
        assert shown["set up by a call"] == "6"
        assert "simulator.DEVICE" in shown["set by both"]
    else:
        assert "simulator.DEVICE" in shown["set up by a call"]
        assert shown["set by both"] == "1"


MULTIPOOL = """
from schwimmbad import MultiPool
import pymc_smtm

CENTRE = 0.0

def logp(x):
    return -50 * (x[0] - CENTRE) ** 2

if __name__ == "__main__":
    with MultiPool(1) as pool:
        CENTRE = 5.0
        result = pymc_smtm.sample_logp(
            logp, [0.0], executor=pool, tune=1, draws=10, random_seed=1, progressbar=False
        )
    print(round(float(result.posterior["x"].mean())))
"""


def test_schwimmbads_pool_follows_the_script(tmp_path):
    pytest.importorskip("schwimmbad")
    (tmp_path / "script.py").write_text(MULTIPOOL)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, timeout=300)
    assert printed.split() == [b"5"]
