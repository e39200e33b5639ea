"""Under MPI, the first rank samples and the others answer its calls with their own models."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from cobaya import mpi
from cobaya.model import Model

from pymc_smtm.cobaya.posterior import log_likelihood

#: This rank's model. A function that held it would be pickled with it, which few models allow.
_model: Model | None = None


def _own_log_likelihood(point: Mapping[str, float]) -> Any:
    return log_likelihood(_model, point)


@contextlib.contextmanager
def serving(model: Model) -> Iterator[tuple[Callable[..., Any], Any]]:
    """Yield the log likelihood, and the executor for it if there are other ranks.

    Every rank must enter. The others serve until the first has left, and only then run the block.
    """
    global _model
    if not mpi.more_than_one_process():
        yield partial(log_likelihood, model), None
        return
    from mpi4py.futures import MPICommExecutor

    _model = model
    try:
        with MPICommExecutor(mpi.get_mpi_comm()) as executor:
            yield _own_log_likelihood, executor
    finally:
        _model = None
