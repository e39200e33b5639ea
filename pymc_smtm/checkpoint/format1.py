"""Reading format 1, whose state was the fields of that release's tuner.

Its kernel was derived from those fields, so that release's constants and formulas stand here,
apart from tuning, which is free to change.
"""

import math
from typing import Any

import numpy as np

from pymc_smtm import theory
from pymc_smtm.settings import Array
from pymc_smtm.tuning.findings import Found

_COLUMNS = (
    "lp", "latitude", "n_accepted", "n_evals", "n_nonfinite", "n_transitions", "step_size",
    "smtm_target_accept", "smtm_settled", "smtm_dim", "smtm_radius", "smtm_tail",
)  # fmt: skip
_FITTED = ("auto", "dense", "diag")


def upgraded(records: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Return the records of format 2 that stand for those of format 1."""
    [header], [old] = records["header"], records["state"]
    options = dict(header["identity"])
    state = _state(old, options)
    for name in ("dim", "variables"):
        del options[name]
    # It stored the tries of tuning even where the user had left them to the default.
    one_try = options["adapt"] in _FITTED and options["target_accept"] is None
    if options["N_tune"] == (1 if one_try else options["N"]):
        del options["N_tune"]
    header = {name: header[name] for name in ("variables", "dims", "coords")}
    header["options"] = {name: value for name, value in options.items() if value is not None}
    draws = [_draws(record, state["findings"]) for record in records["draws"]]
    return records | {"header": [header], "state": [state], "draws": draws}


def _draws(record: dict[str, Any], findings: dict[str, Any]) -> dict[str, Any]:
    table = record.pop("table")
    stats = dict(zip(_COLUMNS, np.moveaxis(table, -1, 0), strict=True))
    final = (0, math.nan) if record["tuning"] else (findings["found"], findings["time"])
    for name, value in zip(("smtm_findings", "smtm_autocorr_time"), final, strict=True):
        stats[name] = np.full(table.shape[:2], float(value))
    return record | {"statistics": stats, "points": None}


def _state(old: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    tuner = {name.removeprefix("tuner."): value for name, value in old.items()}
    dim, tries, fitted = options["dim"], options["N"], options["adapt"] in _FITTED
    rough = fitted and (tuner["rough"] or tuner["time"] > 5)
    weight = "local" if options["weight"] == "local" else "global"
    best, tuning = (theory.optimal_scaling(n, weight) for n in (tries, options["N_tune"]))
    gain = best.esjd / tuning.esjd
    time = 1 + (tuner["time"] - 1) / min(gain, gain**0.85)
    move = {"tries": tries, "short_share": 0.0, "short_range": 0.0, "leap_from": math.inf}
    if fitted:
        move["short_share"] = 0.5 if rough else 0.1
        move["short_range"], move["leap_from"] = math.log(20 * math.sqrt(dim)), 3 / math.sqrt(dim)
    kernel = _spheres(old) | {
        "move": move,
        "fence": None,
        "log_step": tuner["log_step"],
        "thin": options["thin"] or min(max(1, round(time * (2 if rough else 1))), 1000),
    }

    settled = tuner["ess"] >= 50 and not tuner["drifting"]
    if options["thin"] and not fitted:
        settled = options["adapt"] == "none" or not tuner["drifting"]
    raised = {
        Found.UNTUNED: not tuner["elapsed"],
        Found.UNFITTED: not tuner["elapsed"] and fitted and options["scale"] is None,
        Found.STUCK: not (settled or tuner["ess"]) and tuner["elapsed"] >= 40,
        Found.THINNING: not options["thin"] and time > 1000,
        Found.FUNNEL: fitted and tuner["lp_variance"] > 2 * dim and tuner["time"] > 20,
        Found.MODES: tuner["rivals"],
        Found.MOVED: tuner["moved"] and options["chains"] > 1,
    }
    target = best.acceptance + (0.5 * (0.7 - best.acceptance) if rough else 0.0)
    findings = {
        "found": sum(bit for bit, is_raised in raised.items() if is_raised),
        "settled": settled,
        "time": tuner["time"],
        "target_accept": options["target_accept"] or float(target),
        "direction": "",
    }
    chains = {
        "x": old["chains.x"],
        "lp": old["chains.slot"][:, 0],
        "z": old["chains.z"],
        "jacobian": np.where(old["chains.lifted"], old["chains.slot"][:, 1], np.nan),
        "rngs": old["chains.rng"],
        "unreported": old["chains.owed"],
    }
    kept = {name: old[name] for name in ("frozen", "started", "tuning_draws", "draws")}
    return kept | {
        "kernel": kernel,
        "findings": findings,
        "chains": chains | {"blobs": {}},
        "snapshot": None,
    }


def _spheres(old: dict[str, Any]) -> dict[str, Any]:
    """Give each distinct centre a sphere. Chains in separate modes had offsets from the best."""
    offsets: Array = old["tuner.offsets"]
    offsets = offsets[:, :-1] if offsets.size else np.zeros_like(old["chains.x"])
    distinct = sorted({tuple(row) for row in offsets}, key=lambda row: (any(row), row))
    sphere = {
        "sphere": True,
        "scale": {name: old[f"scale.{name}"] for name in ("diag", "left", "right", "matrix")},
        "tail": old["tail"],
        "reach": np.full(len(old["loc"]), np.inf),  # Not stored: the model tells its angles.
    }
    return {
        "spheres": [sphere | {"loc": old["loc"] + np.array(row)} for row in distinct],
        "weights": np.full(len(distinct), 1 / len(distinct)),
        "homes": [distinct.index(tuple(row)) for row in offsets],
    }
