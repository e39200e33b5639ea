"""Turning draws into what the installed ArviZ reads."""

import datetime
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.results import statistics
from pymc_smtm.settings import Array
from pymc_smtm.targets.schema import OLD_ARVIZ, Schema

#: The group that holds a run's fitted sphere.
SPHERE = "smtm_sphere"
#: The usual limits for R-hat and the effective sample size (Vehtari et al. 2021).
MAX_RHAT, MIN_ESS = 1.01, 400

_log = logging.getLogger("pymc_smtm")
_VERSION = version("pymc-smtm")


@dataclass(frozen=True)
class Block:
    """Consecutive draws of all chains: their variables, and their table of statistics."""

    tuning: bool
    values: Array
    table: Array


def build(
    schema: Schema,
    blocks: Sequence[Block],
    state: Mapping[str, Any],
    keep_tuning: bool,
    data: Mapping[str, Mapping[str, Any]] | None = None,
    seconds: float | None = None,
) -> Any:
    """Return a ``DataTree`` under ArviZ 1, and ``InferenceData`` before it.

    `state` is a pool's snapshot, and `data` holds groups of arrays that have no chains.
    """
    chains, groups = len(state["chains.x"]), {}
    for tuning, prefix in [(False, ""), (True, "warmup_")][: 1 + keep_tuning]:
        own = [block for block in blocks if block.tuning == tuning]
        if own or not tuning:
            values = _joined([block.values for block in own], chains, schema.layout.size)
            table = _joined([block.table for block in own], chains, len(statistics.COLUMNS))
            stats, lead = statistics.of_table(table, sphere=True), ("chain", "draw")
            groups[f"{prefix}posterior"] = schema.dataset(schema.layout.split(values), lead)
            groups[f"{prefix}sample_stats"] = Schema(schema.layout).dataset(stats, lead)
    for group, arrays in (data or {}).items():
        if OLD_ARVIZ and group == "observed_data":  # There, a lone observation gets an axis.
            arrays = {name: np.atleast_1d(array) for name, array in arrays.items()}
        if arrays:
            groups[group] = schema.dataset(arrays)
    groups[SPHERE] = _sphere(state)
    attrs = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_smtm",
        "inference_library_version": _VERSION,
        "tuning_steps": sum(block.table.shape[1] for block in blocks if block.tuning),
    } | ({} if seconds is None else {"sampling_time": seconds})
    for dataset in groups.values():
        dataset.attrs.update(attrs)
    if not OLD_ARVIZ:
        return xr.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def _joined(parts: list[Array], chains: int, width: int) -> Array:
    return np.concatenate([np.empty((chains, 0, width)), *parts], axis=1)


def _sphere(state: Mapping[str, Any]) -> xr.Dataset:
    rows = {"left": "rank", "right": "rank", "matrix": "row"}
    variables: dict[str, Any] = {
        "loc": ("value", state["loc"]),
        "diag": ("value", state["scale.diag"]),
        "tail": state["tail"],
        "step_size": np.exp(state["tuner.log_step"]),
    }
    for name, axis in rows.items():
        if len(state[f"scale.{name}"]):
            variables[name] = ((axis, "value"), state[f"scale.{name}"])
    return xr.Dataset(variables)


def fitted_sphere(result: Any) -> dict[str, Any]:
    """Return the sphere that a run ended with, as options for a later run.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `sample`, `sample_logp` or `load_checkpoint` returned.

    Returns
    -------
    dict
        ``loc``, ``scale`` (a vector, or a lower-triangular matrix), ``tail`` and ``step_size``.

    Examples
    --------
    >>> again = pymc_smtm.sample(model, **pymc_smtm.fitted_sphere(result))
    """
    sphere = getattr(result, SPHERE, None)
    if sphere is None:
        raise ValueError(
            f"This {type(result).__name__} holds no fitted sphere. Pass the whole result of "
            "pymc_smtm.sample, sample_logp or load_checkpoint; pm.sample does not keep one."
        )
    arrays = {name: np.array(array.values) for name, array in sphere.data_vars.items()}
    empty = np.empty((0, len(arrays["loc"])))
    scale = Scale(*(arrays.get(part.name, empty) for part in fields(Scale)))
    numbers = {name: float(arrays[name]) for name in ("tail", "step_size")}
    return {"loc": arrays["loc"], "scale": scale.factor(), **numbers}


def log_convergence(result: Any) -> None:
    """Log a warning, as ``pm.sample`` does, if R-hat or the effective sample size is poor."""
    import arviz

    if result["posterior"].sizes["draw"] < 4:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A constant has no R-hat, and that is no fault.
        rhat, ess = (
            np.concatenate([np.ravel(array) for array in measure(result).data_vars.values()])
            for measure in (arviz.rhat, arviz.ess)
        )
    if (rhat > MAX_RHAT).any():
        _log.warning(
            "The largest R-hat is %.3f, above %s: the chains may not have converged. Raise draws, "
            "and look at the traces.", np.nanmax(rhat), MAX_RHAT,
        )  # fmt: skip
    if (ess < MIN_ESS).any():
        _log.warning(
            "The smallest effective sample size is %.0f, below %d: raise draws.",
            np.nanmin(ess),
            MIN_ESS,
        )
