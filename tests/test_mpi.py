"""A real ``mpi4py.futures`` pool under ``mpiexec``."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

#: CI sets this, so that a missing MPI fails there and is not skipped.
REQUIRED = "PYMC_SMTM_TEST_MPI" in os.environ

SCRIPT = """
import os, sys
from mpi4py import MPI
from mpi4py.futures import MPIPoolExecutor
import black_boxes as boxes

if MPI.COMM_WORLD.rank and sys.argv[1] == "far":
    boxes.hide_temporary_files()

class Counting(boxes.Heavy):
    def __call__(self, p):
        boxes.tally("calls")
        return boxes.counting(p)

if __name__ == "__main__":
    from pymc_smtm import sample_likelihood, sample_logp

    options = boxes.QUIET | {"periodic": ["angle"], "draws": 50, "search": 2, "max_tune_evals": 800}
    expected = sample_likelihood(boxes.counting, boxes.PRIOR, **options)
    with MPIPoolExecutor() as pool:
        found = sample_likelihood(
            Counting("loads"), boxes.PRIOR, executor=pool, checkpoint="run.smtm", **options
        )
        try:
            sample_logp(boxes.fragile, boxes.START + 3, executor=pool, **boxes.QUIET)
        except boxes.SolverError as error:
            print(error.code)
    boxes.assert_same_run(found, expected)
    callers, loaders = sorted(set(boxes.tallied("calls"))), sorted(boxes.tallied("loads"))
    print(len(callers), str(os.getpid()) in callers, loaders == callers)
"""


@pytest.mark.skipif(
    not (REQUIRED or (shutil.which("mpiexec") and find_spec("mpi4py"))), reason="needs MPI"
)
@pytest.mark.parametrize("workers_are", ["near", "far"])
def test_mpi_gives_the_same_draws_and_each_worker_loads_the_function_once(workers_are, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))
    # Open MPI otherwise refuses more ranks than cores.
    environment = {"PYTHONPATH": path, "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    done = subprocess.run(
        ["mpiexec", "-n", "4", sys.executable, "-m", "mpi4py.futures", "script.py", workers_are],
        cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["7", "3", "False", "True"]
