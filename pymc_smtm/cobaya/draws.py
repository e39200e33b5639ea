"""A result's draws as cobaya's collections of samples."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from cobaya.collection import SampleCollection
from cobaya.model import Model
from cobaya.output import Output


def shape_of(result: Any) -> tuple[int, int]:
    """Return the chains and the draws of each, or zeros if the run stopped during tuning."""
    sizes = result.posterior.sizes if hasattr(result, "posterior") else {}
    return (sizes["chain"], sizes["draw"]) if sizes.get("draw") else (0, 0)


def collect(
    model: Model,
    result: Any,
    chains: Iterable[int],
    first: int = 0,
    output: Output | None = None,
    name: str | None = None,
) -> SampleCollection:
    """Return these `chains` end to end, each from its draw `first`, with weights of 1."""
    collection = SampleCollection(model, output, name=name, sample_type="mcmc")
    groups = (
        collection.sampled_params,
        collection.minuslogprior_names,
        collection.chi2_names,
        collection.derived_params,
    )
    for chain in chains:
        tables = [_table(result.posterior, names, chain)[first:] for names in groups]
        for values, minuslogpriors, chi2, derived in zip(*tables, strict=True):
            collection.add(values, logpriors=-minuslogpriors, loglikes=-chi2 / 2, derived=derived)
    return collection


def _table(posterior: Any, names: list[str], chain: int) -> np.ndarray:
    columns = np.array([posterior[name].values[chain] for name in names], float)
    return columns.reshape(len(names), posterior.sizes["draw"]).T
