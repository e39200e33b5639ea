"""Our own drivers, for what ``pm.sample`` cannot do. Only a model makes them import PyMC."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_smtm.chains.driver import drive
from pymc_smtm.settings import check_plan, check_settings
from pymc_smtm.targets.function import PlainDensity, check_names, check_starts
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema

if TYPE_CHECKING:
    from pymc_smtm.model.compiled import CompiledModel


def compile_model(model: Any = None) -> "CompiledModel":
    """Compile a model once, for any number of calls to `sample`.

    The result follows ``pm.set_data``.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block. All its free variables must be
        continuous.

    Returns
    -------
    CompiledModel
        Its ``labels`` name the positions of ``loc`` and ``scale``.
    """
    from pymc_smtm.model.compiled import CompiledModel

    return CompiledModel(model)


def sample(
    model_or_compiled: Any = None,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    N: int | None = None,
    random_seed: Any = None,
    initvals: Any = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evals: int | None = None,
    **step_options: Any,
) -> Any:
    """Sample a PyMC model with chains that share one tuning.

    A compiled model runs on threads. With a black box the chains advance in lockstep, and the
    points of all of them form one batch for the `executor`.

    Parameters
    ----------
    model_or_compiled : pymc.Model or the result of compile_model, optional
        By default the model of the enclosing ``with`` block.
    draws : int, default 1000
        Recorded draws of each chain.
    tune : int, default 1000
        The most tuning draws. Tuning ends as soon as it has settled.
    chains : int, default 4
        With an executor, use as many as it has workers.
    cores : int, optional
        Threads for a compiled model. By default one for each chain, up to the processors.
    N : int, optional
        Tries in a transition. By default one, which gives the most for each evaluation.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        The draws depend on it, and not on `cores` or `executor`.
    initvals : dict or list of dict, optional
        Starting values, as for ``pm.sample``.
    progressbar : bool, default True
        Whether to show progress.
    discard_tuned_samples : bool, default True
        If false, the result has the warmup groups too.
    compute_convergence_checks : bool, default True
        Whether to log a warning for a poor R-hat or effective sample size.
    executor : optional
        Where batches of evaluations run: a ``concurrent.futures`` executor, a pool with ``map``,
        or a Dask client.
    checkpoint : str or path-like, optional
        A file to which the run is saved as it goes. The same call resumes it, and a larger
        `draws` extends it.
    max_evals : int, optional
        The most evaluations of the whole run, which then returns what it has, with a warning.
    **step_options
        ``weight``, ``N_tune``, ``adapt``, ``step_size``, ``target_accept``, ``loc``, ``scale``,
        ``tail``, ``thin`` and ``reject_on``, as for `SMTM`.

    Returns
    -------
    DataTree or InferenceData
        What ``pm.sample`` returns. After Ctrl-C, the draws so far, if there are any. Any other
        exception after the first draw holds them as its attribute ``partial_result``.
    """
    plan = check_plan(
        draws=draws, tune=tune, chains=chains, cores=cores, random_seed=random_seed,
        progressbar=progressbar, discard_tuned_samples=discard_tuned_samples,
        compute_convergence_checks=compute_convergence_checks, executor=executor,
        checkpoint=checkpoint, max_evals=max_evals,
    )  # fmt: skip
    from pymc_smtm.model.compiled import CompiledModel

    compiled = model_or_compiled
    if not isinstance(compiled, CompiledModel):
        compiled = compile_model(step_options.pop("model", None) if compiled is None else compiled)
    target = compiled._target(initvals)
    settings = check_settings(len(target.reach), N=1 if N is None else N, **step_options)
    return drive(target, settings, plan)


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
        ``logp(x, *args, **kwargs)`` returns the log density up to a constant; -inf, NaN or a
        masked value means zero density.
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
    density = PlainDensity(logp, args, kwargs, vectorized, layout)
    target = Target(density, np.full(dim, np.inf), lambda _: starts.copy(), np.copy, Schema(layout))
    return drive(target, settings, plan)
