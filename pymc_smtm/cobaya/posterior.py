"""A cobaya model as the arguments of `sample_likelihood`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.conventions import chi2_names, minuslogprior_names
from cobaya.log import LoggedError
from cobaya.model import Model

#: Draws from ``ref`` that may be tried for each start.
MAX_TRIES = 1000


def priors(model: Model) -> dict[str, Any]:
    """Return each sampled parameter's own prior."""
    return dict(zip(model.parameterization.sampled_params(), model.prior.pdf, strict=True))


def angles(model: Model) -> list[str]:
    """Return the names of the periodic parameters."""
    infos = model.parameterization.sampled_params_info()
    return [name for name, info in infos.items() if info.get("periodic")]


def starts(model: Model, chains: int, rng: np.random.Generator) -> list[list[float]] | None:
    """Draw a start for each chain from ``ref``, or return None if no parameter has one."""
    infos = model.parameterization.sampled_params_info()
    if all(info.get("ref") is None for info in infos.values()):
        return None
    tries = MAX_TRIES * len(infos)  # cobaya divides them by the number of parameters.
    return [model.get_valid_point(tries, random_state=rng)[0].tolist() for _ in range(chains)]


def log_likelihood(model: Model, point: Mapping[str, float]) -> Any:
    """Return all of the log posterior that `priors` lacks, with a chain's columns as blobs."""
    # The cache would hide a random likelihood from the check that repeats a point.
    found = model.logposterior(np.array(list(point.values())), cached=False)
    if not math.isfinite(found.logpost):
        return found.logpost
    blobs = {}
    for name, value in zip(model.parameterization.derived_params(), found.derived, strict=True):
        if np.ndim(value):  # Or else it would fail only when the chains are written.
            raise LoggedError(
                model.log,
                "The derived parameter %r is not one number. Give it 'derived: False'.",
                name,
            )
        blobs[name] = math.nan if value is None else value
    blobs |= zip(minuslogprior_names(model.prior), np.negative(found.logpriors), strict=True)
    blobs |= zip(chi2_names(model.likelihood), -2 * found.loglikes, strict=True)
    # The first prior is the product of the parameters' own. The rest are external.
    return found.loglike + sum(found.logpriors[1:]), blobs
