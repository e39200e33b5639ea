"""Sampling a plain Python function, without PyMC."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_smtm.errors import ResultError
from pymc_smtm.run.driver import Target, drive
from pymc_smtm.run.layout import Layout
from pymc_smtm.run.result import Schema
from pymc_smtm.settings import Array, check_names, check_plan, check_settings, check_starts


class _Function:
    """A user's log density, whose answers are checked."""

    def __init__(
        self, logp: Callable[..., Any], args: Any, kwargs: Any, vectorized: bool, layout: Layout
    ) -> None:
        if not callable(logp):
            raise TypeError(f"logp={logp!r} is not a function. For a PyMC model, use sample().")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}: write args=(value,)."
            )
        self._logp, self._args, self._kwargs = logp, args, dict(kwargs or {})
        self.vectorized, self.describe = bool(vectorized), layout.describe

    def __call__(self, x: Array, context: Array) -> Any:
        answer = self._logp(x, *self._args, **self._kwargs)
        if isinstance(answer, float) and not self.vectorized:
            return answer
        try:
            array = np.asarray(answer)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind in "fiu" and array.shape == x.shape[:-1]:
            return array.astype(float)
        shape = f" of shape {array.shape} and type {array.dtype}" if array.ndim else ""
        wanted = (
            f"With vectorized=True it must map points of shape {x.shape} to real numbers of "
            f"shape {x.shape[:-1]}: sum over the last axis only."
            if self.vectorized
            else "It must return one real number: sum the terms, and return -inf for zero "
            "density. If it takes a batch of points, pass vectorized=True."
        )
        raise ResultError(f"logp returned {type(answer).__name__}{shape}. {wanted}")

    def native(self, context: Array) -> None:
        return None

    def blame(self, x: Array, context: Array) -> str:
        return "Choose an x0 where logp is finite."


def sample_logp(
    logp: Callable[..., Any],
    x0: ArrayLike,
    *,
    vectorized: bool = False,
    names: Sequence[str] | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    N: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evals: int | None = None,
    **step_options: Any,
) -> Any:
    """Sample a log density that is a plain function of a vector. PyMC is not imported.

    Parameters
    ----------
    logp : callable
        ``logp(x, *args, **kwargs)`` returns the log density up to a constant; -inf or NaN means
        zero density.
    x0 : array_like of shape (d,) or (chains, d)
        Where the chains start.
    vectorized : bool, default False
        Whether `logp` maps shape (k, d) to shape (k,). k is at most ``chains * N``.
    names : list of str, optional
        A name for each value. Without them the result holds one vector, ``x``.
    args, kwargs : optional
        Passed on to `logp`.
    draws, tune, chains, cores, N, random_seed, progressbar, discard_tuned_samples
        As in `sample`.
    compute_convergence_checks, executor, checkpoint, max_evals, **step_options
        As in `sample`.

    Returns
    -------
    DataTree or InferenceData
        Whichever the installed ArviZ reads.

    Examples
    --------
    >>> result = pymc_smtm.sample_logp(lambda x: -0.5 * x @ x, np.zeros(3))
    """
    plan = check_plan(
        draws=draws, tune=tune, chains=chains, cores=cores, random_seed=random_seed,
        progressbar=progressbar, discard_tuned_samples=discard_tuned_samples,
        compute_convergence_checks=compute_convergence_checks, executor=executor,
        checkpoint=checkpoint, max_evals=max_evals,
    )  # fmt: skip
    if step_options.pop("initvals", None) is not None:
        raise TypeError("sample_logp takes no initvals: give the starts as x0.")
    starts = check_starts(x0, plan.chains)
    dim = starts.shape[1]
    settings = check_settings(dim, N=1 if N is None else N, **step_options)
    layout = Layout(
        {"x": starts[0]} if names is None else dict.fromkeys(check_names(names, dim), 0.0)
    )
    density = _Function(logp, args, kwargs, vectorized, layout)
    target = Target(density, np.full(dim, np.inf), lambda _: starts, np.copy, Schema(layout))
    return drive(target, settings, plan)
