"""Reading the statistics of each step method back from a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_smtm.results.conduct import Conduct, lacking_neck, name_hole
from pymc_smtm.results.output import HOLE, SPHERE, UNBOUNDED
from pymc_smtm.results.spells import longest_run, longest_spells
from pymc_smtm.settings import Array
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.moves import LEAP_TANGENT

#: The statistic behind each field of a `History`. These names survive beside NUTS.
_STATISTICS = {
    "transitions": "n_transitions", "evals": "n_evals", "nonfinite": "n_nonfinite",
    "acceptance": "smtm_acceptance_rate", "target": "smtm_target_accept",
    "step_size": "smtm_step_size", "settled": "smtm_settled", "dim": "smtm_dim",
}  # fmt: skip
#: The same for those that older results lack, where they count as 0.
_NEWER = {"level": "smtm_log_level"} | {
    key: f"smtm_{key}"
    for key in (
        "neck", "driver", "follower", "driver_input", "follower_input", "mode", "crossings",
        "searched", "leaps", "leap_overlap", "chain_overlap", "hole", "prior_mass", "prior_error",
    )
}  # fmt: skip


@dataclass(frozen=True)
class History:
    """One step method's statistics in one phase of a run, each of shape (chains, draws)."""

    chains: list[Any]
    dim: int
    transitions: Array
    evals: Array
    nonfinite: Array
    acceptance: Array
    target: Array
    step_size: Array
    settled: Array
    found: Array
    time: Array
    lp: Array
    #: The codes of a lacking neck and of the warp's strongest relation, and that one's inputs.
    neck: Array
    driver: Array
    follower: Array
    driver_input: Array
    follower_input: Array
    #: The code of a hole.
    hole: Array
    #: Each draw's mode, the changes of mode that led to it, and the search's extra starts.
    mode: Array
    crossings: Array
    searched: Array
    #: The bridge to the evidence: its log level, the candidates of leaps, and its two sums.
    level: Array
    leaps: Array
    leap_overlap: Array
    chain_overlap: Array
    #: The log of the prior's integral, and its error.
    prior_mass: Array
    prior_error: Array
    #: These two are None in flat space.
    latitude: Array | None
    radius: Array | None

    @property
    def step_cap(self) -> float:
        """The step size past which a proposal all but forgets where it came from."""
        return math.inf if self.latitude is None else LEAP_TANGENT / math.sqrt(self.dim)

    def conduct(self, idata: Any) -> Conduct:
        """Sum up the sampling phase of `idata`."""
        found, notes = self.found[:, -1].astype(int), notes_of(idata)
        shapes = sampled_shapes(idata)
        if group_of(idata, "posterior").attrs.get("tuning_steps") == 0:
            found |= Found.UNTUNED
        return Conduct(
            found=found,
            settled=self.settled[:, -1] > 0,
            time=self.time[:, -1],
            target_accept=self.target[:, -1],
            direction=notes.get(UNBOUNDED, ""),
            hole=name_hole(int(self.hole[:, -1].max()), shapes, notes.get(HOLE, "")),
            transitions=self.transitions.sum(axis=1),
            longest_stay=longest_run(self.transitions, self.acceptance == 0),
            longest_spell=longest_spells(
                self.transitions, self.chain_overlap, self.leaps, self.leap_overlap
            ),
            neck=lacking_neck(self.neck[:, -1], shapes),
            crossings=float(self.crossings.sum()),
            chains=self.chains,
        )


def read_steps(idata: Any) -> list[tuple[History | None, History | None]]:
    """Return the tuning and the sampling of each of our steps; None for a phase with no draws."""
    if not (hasattr(idata, "children") or hasattr(idata, "groups")):
        raise TypeError(
            f"idata is a {type(idata).__name__}. Pass the whole result of pm.sample or of "
            "pymc_smtm.sample: a DataTree or InferenceData."
        )
    groups = [group_of(idata, name) for name in ("warmup_sample_stats", "sample_stats")]
    present = [group for group in groups if group is not None]
    if not present:
        raise ValueError(
            "idata holds no sampler statistics of any draw. Pass the whole result of pm.sample or "
            "of pymc_smtm.sample, with its sample_stats group."
        )
    if missing := [n for n in (*_STATISTICS.values(), "lp") if any(n not in g for g in present)]:
        raise ValueError(
            f"idata lacks the statistic {missing[0]!r}, so it does not come from pymc_smtm. Sample "
            "with pm.sample(step=pymc_smtm.SMTM()) or pymc_smtm.sample()."
        )
    spheres = _steps_on_spheres(present[-1])

    def history(stats: Any, step: int) -> History | None:
        if stats is None:
            return None
        own: dict[str, Any] = {key: _stack(stats, name)[step] for key, name in _STATISTICS.items()}
        # Results of the first release lack these two. Automatic thinning is about the time.
        own["found"], own["time"] = (
            _stack(stats, name)[step] if name in stats else share * own["transitions"]
            for name, share in (("smtm_findings", 0), ("smtm_autocorr_time", 1))
        )
        for key, name in _NEWER.items():
            own[key] = _stack(stats, name)[step] if name in stats else 0 * own["transitions"]
        own["dim"] = int(own["dim"][0, 0])
        for key, name in (("latitude", "latitude"), ("radius", "smtm_radius")):
            own[key] = _stack(stats, name)[spheres.index(step)] if step in spheres else None
        # Whichever step wrote it, this is the log density of the whole model.
        return History(stats["chain"].values.tolist(), lp=_stack(stats, "lp")[-1], **own)

    count = len(_stack(present[-1], "smtm_dim"))
    return [(history(groups[0], step), history(groups[1], step)) for step in range(count)]


def group_of(idata: Any, name: str) -> Any:
    """Return a group as a dataset with chains and draws, or None if it has none."""
    group: Any = getattr(idata, name, None)
    if hasattr(group, "children"):
        group = group.to_dataset()
    if group is None or not group.sizes.get("draw"):
        return None
    return group if "chain" in group.dims else group.expand_dims("chain")


def notes_of(idata: Any) -> Mapping[str, Any]:
    """Return the texts that a driver's result holds beside its statistics."""
    return getattr(getattr(idata, SPHERE, None), "attrs", {})


def values_of(posterior: Any) -> Array:
    """Return all the variables of a group as one array of shape (chains, draws, values)."""
    arrays = [
        np.asarray(a.transpose("chain", "draw", ...), float) for a in posterior.data_vars.values()
    ]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def bulk_of(draws: Array) -> tuple[Array, Array]:
    """Return the centre and the deviation of rows. Unlike moments, heavy tails have these."""
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=-2)
    return middle, (high - low) / 2


def shapes_of(idata: Any) -> dict[str, tuple[int, ...]]:
    """Return the shape of one draw of each variable."""
    variables = group_of(idata, "posterior").transpose("chain", "draw", ...).data_vars
    return {name: array.shape[2:] for name, array in variables.items()}


def sampled_shapes(idata: Any) -> dict[str, tuple[int, ...]]:
    """Return those shapes, and those of the offsets that Bambi samples and then leaves out."""
    shapes = shapes_of(idata)
    return {f"{name}_offset": shape for name, shape in shapes.items()} | shapes


def _stack(stats: Any, name: str) -> Array:
    """Return a statistic with shape (steps that record it, chains, draws)."""
    values = np.asarray(stats[name].transpose(..., "chain", "draw"), dtype=float)
    return values.reshape(-1, *values.shape[-2:])


def _steps_on_spheres(stats: Any) -> list[int]:
    """Return the steps that the latitudes belong to, or none if that cannot be told."""
    if "latitude" not in stats:
        return []
    latitudes, rates = _stack(stats, "latitude"), _stack(stats, "smtm_acceptance_rate")
    if len(latitudes) == len(rates):
        return list(range(len(rates)))
    # Flat steps are mixed in, and PyMC keeps no names. A latitude changes just when its step moves.
    changed = np.abs(np.diff(latitudes)) > 1e-12
    owners = [
        step
        for step, moved in enumerate(rates[..., 1:] > 0)
        if (changed == moved).all(axis=(1, 2)).any()
    ]
    return owners if len(owners) == len(latitudes) else []
