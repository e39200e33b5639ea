"""The statistics of a draw: the columns of a table inside, and names outside."""

import math
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.settings import Array
from pymc_smtm.tuning.findings import Findings

#: The kernel fills the first columns, in the order of ``transition.ROW_LP`` and its fellows.
COLUMNS = (
    "lp", "latitude", "smtm_mode", "n_accepted", "n_evals", "n_nonfinite", "smtm_crossings",
    "smtm_leaps", "smtm_leap_overlap", "smtm_chain_overlap",
    "n_transitions", "step_size", "smtm_target_accept", "smtm_settled", "smtm_dim",
    "smtm_radius", "smtm_tail", "smtm_findings", "smtm_autocorr_time", "smtm_log_level",
    "smtm_searched", "smtm_hole", "smtm_prior_mass", "smtm_prior_error",
    "smtm_driver", "smtm_follower", "smtm_driver_input", "smtm_follower_input", "smtm_neck",
)  # fmt: skip
TRANSITIONS, DRIVER, INPUTS, NECK = map(
    COLUMNS.index, ("n_transitions", "smtm_driver", "smtm_driver_input", "smtm_neck")
)
_ON_A_SPHERE = ("latitude", "smtm_radius", "smtm_tail")
_NOT_REAL: dict[str, type] = {
    "n_evals": int, "n_nonfinite": int, "n_transitions": int, "smtm_dim": int, "smtm_settled": bool,
    "smtm_findings": int, "smtm_driver": int, "smtm_follower": int, "smtm_neck": int,
    "smtm_mode": int, "smtm_crossings": int, "smtm_leaps": int, "smtm_searched": int,
    "smtm_hole": int,
}  # fmt: skip


def template(kernel: Kernel, findings: Findings, given_step: float | None) -> Array:
    """Return a row with the columns that transitions leave alone."""
    sphere, step = kernel.mixture.main.affine, kernel.step_size
    if given_step and math.isclose(step, given_step, rel_tol=1e-14):  # It went through a log.
        step = given_step
    row, dim, level = np.zeros(len(COLUMNS)), len(sphere.loc), kernel.move.log_level
    row[TRANSITIONS:DRIVER] = (
        kernel.thin, step, findings.target_accept, findings.settled, dim,
        math.exp(sphere.scale.log_det / dim), sphere.tail, findings.found, findings.time,
        level if level < math.inf else 0.0, findings.searched, findings.hole,
        findings.prior_mass, findings.prior_error,
    )  # fmt: skip
    for strongest in findings.relations[:1]:
        row[DRIVER:INPUTS] = strongest.driver_code, strongest.follower_code
    return row


def set_prior(table: Array, findings: Findings) -> None:
    """Fill in what the prior integrates to, in rows that were made with these `findings`."""
    columns = list(map(COLUMNS.index, ("smtm_findings", "smtm_prior_mass", "smtm_prior_error")))
    table[..., columns] = findings.found, findings.prior_mass, findings.prior_error


def add_inputs(table: Array, x: Array, kernel: Kernel, findings: Findings) -> None:
    """Fill in what the warp makes of the two values in its strongest relation."""
    for strongest in findings.relations[:1]:
        inputs = kernel.mixture.main.unwarp(x.reshape(-1, x.shape[2]))[0].reshape(x.shape)
        table[..., INPUTS:NECK] = inputs[..., [strongest.driver, strongest.follower]]


def _named(columns: Iterable[Any], sphere: bool) -> dict[str, Any]:
    """Name the columns of a row, or of many rows."""
    stats = dict(zip(COLUMNS, columns, strict=True))
    rate = stats.pop("n_accepted") / stats["n_transitions"]
    # Beside NUTS, PyMC overwrites the one plain name and stacks the other.
    stats["acceptance_rate"] = stats["smtm_acceptance_rate"] = rate
    stats["smtm_step_size"] = stats["step_size"]
    if not sphere:
        for name in _ON_A_SPHERE:
            del stats[name]
    return stats


def dtypes(sphere: bool) -> dict[str, Any]:
    """Return the type of each statistic."""
    return {
        name: value.dtype.type
        for name, value in of_table(np.ones((1, len(COLUMNS))), sphere).items()
    }


def of_rows(rows: Array, sphere: bool) -> list[dict[str, Any]]:
    """Return the statistics of each of some draws, as Python's own numbers."""
    first = _named(rows[0].tolist(), sphere)
    for name, kind in _NOT_REAL.items():
        first[name] = kind(first[name])
    draws = [first.copy() for _ in range(len(rows))]
    # Most statistics stay the same, and copying those takes a fraction of the time.
    named = _named(rows.T, sphere)
    columns = np.array(list(named.values()))
    for name in compress(named, (columns != columns[:, :1]).any(axis=1).tolist()):
        values = named[name].astype(_NOT_REAL.get(name, float)).tolist()
        for stats, value in zip(draws, values, strict=True):
            stats[name] = value
    return draws


def of_table(table: Array, sphere: bool) -> dict[str, Any]:
    """Return the statistics of many draws, whose columns are the last axis."""
    stats = _named(np.moveaxis(table, -1, 0), sphere)
    return {name: values.astype(_NOT_REAL.get(name, float)) for name, values in stats.items()}
