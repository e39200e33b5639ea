"""The evidence of a model. Only a model makes this import PyMC."""

import warnings
from typing import Any

import numpy as np

from pymc_smtm.errors import SMTMWarning
from pymc_smtm.results.evidence import Evidence, from_leaps
from pymc_smtm.settings import check_executor, check_reject_on, check_seed


def log_evidence(
    result: Any,
    model: Any = None,
    reject_on: Any = (),
    *,
    random_seed: Any = None,
    executor: Any = None,
) -> Evidence:
    """Estimate the log of the evidence, or marginal likelihood, with its standard error.

    For a PyMC model it is the evidence under the normalised prior, with any ``pm.Potential`` as
    part of the likelihood. For `sample_logp` it is the log of the integral of ``exp(logp)``.

    Parameters
    ----------
    result : DataTree or InferenceData
        Without `model`, a result of this package's samplers with a fitted sphere, as by default, or
        of `load_checkpoint`. Its leaps give the estimate, and nothing is evaluated.
    model : pymc.Model or the result of compile_model, optional
        With it, the draws of any sampler will do. A density is fitted to half of them and compared
        with the other half. Discrete variables that need sweeps are refused.
    reject_on : exception type or tuple of them, optional
        With `model`, the exceptions that stand for a density of zero, as for the run.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        With `model`, the estimate depends on it.
    executor : optional
        With `model`, where its evaluations run, as in `sample`.

    Returns
    -------
    Evidence
        It has the attributes ``value``, ``error``, ``reliable`` and ``n_evals``.

    Warns
    -----
    SMTMWarning
        If the estimate is not reliable: the overlap is poor, the chains have not mixed, or a prior
        is improper or has an integral that could not be estimated.

    Examples
    --------
    >>> result = pymc_smtm.sample_likelihood(loglike, prior, ess=2000)
    >>> print(pymc_smtm.log_evidence(result))
    """
    check_executor(executor)
    reject_on = check_reject_on(reject_on)
    rng = np.random.default_rng(None if random_seed is None else check_seed(random_seed))
    if model is None:
        (found, doubts), evals = from_leaps(result), 0
    else:
        from pymc_smtm.model.evidence import from_draws

        found, doubts, evals = from_draws(result, model, rng, executor, reject_on)
    if doubts:
        warnings.warn(
            f"The evidence is not reliable. {' '.join(doubts)}", SMTMWarning, stacklevel=2
        )
    return Evidence(found.value, found.error, not doubts, evals)
