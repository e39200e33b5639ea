"""Our own drivers, for what ``pm.sample`` cannot do. Only a model makes them import PyMC."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from pymc_smtm.chains.driver import drive
from pymc_smtm.chains.plan import check_plan
from pymc_smtm.kernel.compiling import announced
from pymc_smtm.settings import Settings, check_settings
from pymc_smtm.targets.function import PlainDensity
from pymc_smtm.targets.likelihood import likelihood_target, transform_target
from pymc_smtm.targets.plain import logp_target
from pymc_smtm.targets.protocol import Target

if TYPE_CHECKING:
    from pymc_smtm.model.compiled import CompiledModel


def compile_model(model: Any = None) -> "CompiledModel":
    """Compile a model once, for any number of calls to `sample`.

    The result follows ``pm.set_data``.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    CompiledModel
        Its ``labels`` name the positions of ``loc`` and ``scale``.
    """
    from pymc_smtm.model.compiled import CompiledModel

    with announced(logging.getLogger("pymc").info):
        return CompiledModel(model)


def sample(
    model: Any = None,
    *,
    draws: int | None = None,
    ess: float | None = None,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    N: int | None = None,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evals: int | None = None,
    max_tune_evals: int | None = None,
    **step_options: Any,
) -> Any:
    """Sample a PyMC model with chains that share one tuning.

    A compiled model runs on threads. With an `executor`, the candidates of leaps are evaluated
    ahead of the chains, on any number of workers.

    Parameters
    ----------
    model : pymc.Model or the result of compile_model, optional
        By default the model of the enclosing ``with`` block.
    draws : int, optional
        Recorded draws of each chain, by default 1000. With `ess` it is a cap, by default none.
    ess : float, optional
        Sample until the smallest bulk effective sample size of the sampled values reaches this,
        and their R-hat is at most 1.01. A run that stops gaining ends with a warning.
    tune : int, default 1000
        The most tuning draws, each time that it tunes. Tuning ends as soon as it has settled.
    chains : int, default 4
        Where the sphere fits, each can keep several workers busy.
    cores : int, optional
        Threads for a compiled model. By default one for each chain, up to the processors.
    N : int, optional
        Tries in a transition. By default one, which gives the most for each evaluation.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        The draws depend on it, and not on `cores`, `executor` or `batch_size`.
    initvals : dict or list of dict, optional
        Starting values, as for ``pm.sample``.
    var_names : list of str, optional
        The variables that the posterior holds; by default all. Other deterministics are not
        computed.
    idata_kwargs : dict, optional
        ``log_likelihood``, ``log_prior``, ``coords``, ``dims``, ``include_transformed`` and
        ``save_warmup``, as for ``pm.sample``.
    progressbar : bool, default True
        Whether to show progress.
    discard_tuned_samples : bool, default True
        If false, the result has the warmup groups too.
    compute_convergence_checks : bool, default True
        Whether to log a warning for a poor R-hat or effective sample size.
    executor : optional
        Where batches of evaluations run: a ``concurrent.futures`` executor, a pool with ``map``,
        or a Dask client.
    batch_size : int, optional
        The most points in flight on the executor, or in one call of a vectorised function. By
        default a few more than the executor has workers, or else ``chains * N``. No draw depends
        on it.
    checkpoint : str or path-like, optional
        A file to which the run is saved as it goes. The same call resumes it, and a larger
        `draws` or `ess` extends it.
    max_evals : int, optional
        The most evaluations of the whole run, which then returns what it has, with a warning.
    max_tune_evals : int, optional
        Tuning ends at this many evaluations, with the best fit so far. Without a checkpoint, the
        default is half of `max_evals`.
    **step_options
        ``weight``, ``N_tune``, ``adapt``, ``step_size``, ``target_accept``, ``loc``, ``scale``,
        ``tail``, ``thin``, ``search`` and ``reject_on``, as for `SMTM`.

    Returns
    -------
    DataTree or InferenceData
        What ``pm.sample`` returns. After Ctrl-C, the draws so far, if there are any. Any other
        exception after the first draw holds them as its attribute ``partial_result``.
    """
    plan = check_plan(locals())
    from pymc_smtm.model.compiled import CompiledModel

    with announced(plan.say):
        if not isinstance(model, CompiledModel):
            plan.say("Compiling the model.")
            model = CompiledModel(model)
        target = model._target(initvals, var_names, idata_kwargs, step_options.get("adapt", "auto"))
        if (keep := (idata_kwargs or {}).get("save_warmup")) is not None:
            plan = replace(plan, discard_tuned_samples=not keep)
        return drive(target, _settings(target, N, step_options), plan)


def sample_logp(
    logp: Callable[..., Any],
    x0: ArrayLike,
    *,
    bounds: Sequence[Any] | None = None,
    periodic: Sequence[int | str] = (),
    vectorized: bool = False,
    names: Sequence[str] | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    draws: int | None = None,
    ess: float | None = None,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    N: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evals: int | None = None,
    max_tune_evals: int | None = None,
    **step_options: Any,
) -> Any:
    """Sample a log density that is a plain function of a vector. PyMC is not imported.

    Parameters
    ----------
    logp : callable
        ``logp(x, *args, **kwargs)`` returns the log density up to a constant; -inf, NaN or a
        masked value means zero density. It may return ``(value, extra, ...)``: these blobs become
        the variables ``blob_0``, ``blob_1`` and so on, or for one dict a variable for each key.
    x0 : array_like of shape (d,) or (chains, d)
        Where the chains start.
    bounds : list of (low, high), optional
        A pair for each value, outside which `logp` is never called. None or an infinity is no
        bound, and equal ends fix the value.
    periodic : list of int or str
        The positions or names of angles, whose bounds give their period.
    vectorized : bool, default False
        Whether `logp` maps shape (k, d) to shape (k,). k is at most `batch_size`.
    names : list of str, optional
        A name for each value. Without them the result holds one vector, ``x``.
    args, kwargs : optional
        Passed on to `logp`.
    draws, ess, tune, chains, cores, N, random_seed, progressbar, discard_tuned_samples
        As in `sample`.
    compute_convergence_checks, executor, batch_size, checkpoint, max_evals, max_tune_evals
        As in `sample`.
    **step_options
        As in `sample`.

    Returns
    -------
    DataTree or InferenceData
        Whichever the installed ArviZ reads.

    Examples
    --------
    >>> result = pymc_smtm.sample_logp(lambda x: -0.5 * x @ x, np.zeros(3))
    """
    plan = check_plan(locals())
    make = partial(PlainDensity, "logp", logp, args, kwargs, vectorized)
    with announced(plan.say):
        target = logp_target(make, x0, names, bounds, periodic, plan.chains)
        return drive(target, _settings(target, N, step_options), plan)


def sample_likelihood(
    loglike: Callable[..., Any],
    prior: Sequence[Any] | Mapping[str, Any] | Callable[..., Any],
    *,
    ndim: int | None = None,
    periodic: Sequence[int | str] = (),
    x0: Any = None,
    vectorized: bool = False,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    draws: int | None = None,
    ess: float | None = None,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    N: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evals: int | None = None,
    max_tune_evals: int | None = None,
    **step_options: Any,
) -> Any:
    """Sample the posterior of a plain log likelihood and a prior. PyMC is not imported.

    Parameters
    ----------
    loglike : callable
        ``loglike(x, *args, **kwargs)`` returns the log likelihood and any blobs, as ``logp`` does
        in `sample_logp`. It is never called outside the prior's support.
    prior : list, dict or callable
        An entry for each value: a SciPy distribution, continuous or discrete; ``(low, high)`` for
        a uniform prior; or a number for a fixed value. With a list, `loglike` gets a vector and the
        result holds ``x``. With a dict, it gets a dict, and the result holds each free name. There,
        an entry may also be a multivariate normal, t or Dirichlet. Or a prior transform, which maps
        a point of the unit cube to such a vector or dict.
    ndim : int, optional
        The dimension of that cube.
    periodic : list of int or str
        The positions or names of angles, whose prior's support gives their period. With a
        transform, they are positions in the cube.
    x0 : array_like, dict or list of dict, optional
        One start, or one for each chain. By default, and always with a transform, they are prior
        draws.
    vectorized : bool, default False
        Whether `loglike` takes k points at once, as rows or as a dict of arrays, and returns k
        values. k is at most `batch_size`. A transform then takes rows too.
    args, kwargs : optional
        Passed on to `loglike`.
    draws, ess, tune, chains, cores, N, random_seed, progressbar, discard_tuned_samples
        As in `sample`.
    compute_convergence_checks, executor, batch_size, checkpoint, max_evals, max_tune_evals
        As in `sample`.
    **step_options
        As in `sample`.

    Returns
    -------
    DataTree or InferenceData
        Whichever the installed ArviZ reads.

    Examples
    --------
    >>> prior = {"mean": scipy.stats.norm(0, 10), "sigma": (0.1, 5)}
    >>> result = pymc_smtm.sample_likelihood(loglike, prior, ess=2000)
    """
    plan = check_plan(locals())
    make = partial(PlainDensity, "loglike", loglike, args, kwargs, vectorized)
    with announced(plan.say):
        if callable(prior) and not isinstance(prior, Mapping):
            target = transform_target(make, prior, ndim, x0, periodic, bool(vectorized))
        elif ndim is not None:
            raise TypeError(f"ndim={ndim!r} is only for a prior that is a function. Leave it out.")
        else:
            target = likelihood_target(make, prior, x0, periodic, plan.chains)
        return drive(target, _settings(target, N, step_options), plan)


def _settings(target: Target, tries: int | None, options: dict[str, Any]) -> Settings:
    if options.pop("initvals", None) is not None:
        raise TypeError("A plain function takes no initvals: give the starts as x0.")
    return check_settings(len(target.reach), N=1 if tries is None else tries, **options)
