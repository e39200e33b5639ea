"""Chains between two draws, and how format 2 writes that down.

The names here are the file's, so each is spelt out: a field that a class gains changes no format.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.hierarchy.tables import Expansion
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.sites import Sweep
from pymc_smtm.kernel.transition import Move
from pymc_smtm.kernel.warp import TANH, Warp
from pymc_smtm.kernel.weights import GLOBAL
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs
from pymc_smtm.targets.protocol import Plated
from pymc_smtm.tuning.findings import Findings, Relation
from pymc_smtm.tuning.necks import Neck
from pymc_smtm.tuning.snapshot import TAG

#: What a release must know to go on with a kernel that has a share of leaps, or several spheres.
MIXTURES = "leaps between modes"
#: The same for a warp that has a combination, and for one that has a tanh among its terms.
ROTATIONS, TANH_TERMS = "warps along combinations of values", "warps with tanh terms"
#: And for a kernel that has a sweep.
SWEEPS = "sweeps of discrete values"
#: And for one that has an expansion.
HIERARCHIES = "sweeps of hierarchies"
FEATURES = MIXTURES, ROTATIONS, TANH_TERMS, SWEEPS, HIERARCHIES

_SPHERE = ("sphere", "loc", "tail", "reach")
_WARP = ("order", "centre", "spread", "terms", "shaped", "log_slopes", "combination")
_SCALE = ("diag", "left", "right", "matrix")
_MOVE = ("tries", "short_share", "short_range", "leap_from", "leap_share", "log_level")
_SWEEP = ("steps", "ceilings", "centres", "spreads", "slopes", "most_evals")
_EXPANSION = (
    "centre",
    "widths",
    "trends",
    "spans",
    "slopes",
    "curvatures",
    "links",
    "globals",
    "most_evals",
)
_FENCE = ("top", "level")
_FINDINGS = (
    "found",
    "settled",
    "time",
    "target_accept",
    "direction",
    "searched",
    "improper_priors",
    "prior_mass",
    "prior_error",
    "walls",
    "hole",
    "hole_detail",
)
_NECK = ("index", "code", "way", "limits", "mode", "share", "combination")
_RELATION = ("follower", "driver", "follower_code", "driver_code")
_CHAINS = ("x", "lp", "z", "jacobian", "rngs", "unreported", "blobs")


@dataclass(frozen=True)
class State:
    """All that later draws depend on. Arrays have a row for each chain.

    Attributes
    ----------
    kernel, findings
        What tuning came to, or has come to so far. A file cannot hold the move's weight.
    frozen, started : bool
        Whether tuning has ended, and whether the chains have been put on their starts.
    x, lp : ndarray
        The points and their log densities.
    z, jacobian : ndarray
        The points on their spheres, since lifting `x` again would round otherwise. The log
        Jacobian is NaN for a chain that is yet to be lifted.
    rngs : list
        The states of the random generators.
    unreported : ndarray
        Evaluations, and those not finite, that the next draw is to report.
    visits : ndarray
        The recorded draws, and those in each part of each neck. It is empty until there are any.
    worst : ndarray
        The recorded draw at which the fit is worst: its point, its log density, and its sum for the
        bridge. It is empty until there is one.
    restarts : tuple of int
        For each time that the record was started afresh, the tuning draws that there were then.
    snapshot : dict or None
        Until tuning ends, the tuner's private state, if this release can read it.
    blobs : dict
        Those at the points.
    spare : int
        The evaluations so far that a serial loop would have skipped.
    """

    kernel: Kernel
    findings: Findings
    frozen: bool
    started: bool
    x: Array
    lp: Array
    z: Array
    jacobian: Array
    rngs: list[Any]
    unreported: Array
    visits: Array
    worst: Array
    restarts: tuple[int, ...]
    snapshot: dict[str, Any] | None
    blobs: Blobs
    spare: int = 0

    @property
    def exact(self) -> bool:
        """Whether chains that go on from here make the draws of an unbroken run."""
        return self.frozen or self.snapshot is not None

    def suits(self, plates: Plated | None) -> bool:
        """Tell whether any expansion that it has is one of these `plates`."""
        if not (expansion := self.kernel.expansion) or not plates:
            return not expansion
        same_links = len(expansion.links) == len(plates.hierarchy.rows)
        return same_links and np.array_equal(expansion.globals, plates.hierarchy.globals)

    @property
    def needs(self) -> list[str]:
        """The features that a release must know in order to go on."""
        warps = [sphere.warp for sphere in self.kernel.mixture.spheres if sphere.warp]
        used = {
            MIXTURES: self.kernel.move.leap_share,
            ROTATIONS: any(len(warp.combination) for warp in warps),
            TANH_TERMS: any((warp.terms["kind"] >= TANH).any() for warp in warps),
            SWEEPS: self.kernel.sweep,
            HIERARCHIES: self.kernel.expansion,
        }
        return [feature for feature in used if used[feature]]

    def to_record(self) -> dict[str, Any]:
        """Return it as numbers, strings, arrays, and lists and dicts of them."""
        return {
            "kernel": _kernel_record(self.kernel) | {"homes": [0] * len(self.x)},
            "findings": _findings_record(self.findings),
            "visits": self.visits,
            "worst": self.worst,
            "restarts": list(self.restarts),
            "spare": self.spare,
            "frozen": self.frozen,
            "started": self.started,
            "chains": _pick(self, _CHAINS),
            "snapshot": self.snapshot,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "State":
        """Undo `to_record`. A snapshot with another tag is left out."""
        snapshot, chains = record["snapshot"], _take(record["chains"], _CHAINS)
        if any(record["kernel"]["homes"]):
            # Each chain walked on one sphere alone, and must now be lifted on the whole mixture.
            chains["jacobian"] = np.full(len(chains["x"]), np.nan)
        return cls(
            kernel=_kernel(record["kernel"]),
            findings=_findings(record["findings"]),
            visits=record.get("visits", np.zeros(0)),
            worst=record.get("worst", np.zeros(0)),
            restarts=tuple(record.get("restarts", ())),
            spare=record.get("spare", 0),
            frozen=record["frozen"],
            started=record["started"],
            snapshot=snapshot if snapshot and snapshot["tag"] == TAG else None,
            **chains,
        )


def _pick(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _take(record: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Return the entries with these `names`. An older file leaves some to their defaults."""
    return {name: record[name] for name in names if name in record}


def _findings_record(findings: Findings) -> dict[str, Any]:
    return _pick(findings, _FINDINGS) | {
        "necks": [_pick(neck, _NECK) for neck in findings.necks],
        "relations": [_pick(relation, _RELATION) for relation in findings.relations],
    }


def _findings(record: dict[str, Any]) -> Findings:
    return Findings(
        necks=tuple(Neck(**_take(neck, _NECK)) for neck in record.get("necks", ())),
        relations=tuple(Relation(**_take(r, _RELATION)) for r in record.get("relations", ())),
        **_take(record, _FINDINGS),
    )


def _sphere_record(sphere: Geometry) -> dict[str, Any]:
    warp, links = sphere.warp, sphere.scale.links
    return _pick(sphere, _SPHERE) | {
        "scale": _pick(sphere.scale, _SCALE) | {"links": links and _pick(links, _WARP)},
        "warp": warp and _pick(warp, _WARP) | {"outline": _sphere_record(sphere.affine)},
    }


def _sphere(record: dict[str, Any]) -> Geometry:
    warp, links = record.get("warp"), record["scale"].get("links")
    return Geometry(
        scale=Scale(links=links and Warp(**_take(links, _WARP)), **_take(record["scale"], _SCALE)),
        warp=warp and Warp(**_take(warp, _WARP)),
        outline=warp and _sphere(warp["outline"]),
        **_take(record, _SPHERE),
    )


def _kernel_record(kernel: Kernel) -> dict[str, Any]:
    return _pick(kernel, ("log_step", "thin")) | {
        "spheres": list(map(_sphere_record, kernel.mixture.spheres)),
        "weights": kernel.mixture.weights,
        "patches": list(kernel.mixture.owners),
        "move": _pick(kernel.move, _MOVE),
        "fence": kernel.fence and _pick(kernel.fence, _FENCE),
        "sweep": kernel.sweep and _pick(kernel.sweep, _SWEEP),
        "expansion": kernel.expansion and _pick(kernel.expansion, _EXPANSION),
    }


def _kernel(record: dict[str, Any]) -> Kernel:
    spheres, owners = tuple(map(_sphere, record["spheres"])), tuple(record.get("patches", ()))
    mixture = Mixture(spheres, record["weights"], owners)
    move = Move(weight=GLOBAL, **_take(record["move"], _MOVE))
    fence = record["fence"] and Fence(**_take(record["fence"], _FENCE))
    sweep = record.get("sweep") and Sweep(**_take(record["sweep"], _SWEEP))
    expansion = record.get("expansion") and Expansion(**_take(record["expansion"], _EXPANSION))
    plain = _take(record, ("log_step", "thin"))
    return Kernel(mixture, move=move, fence=fence, sweep=sweep, expansion=expansion, **plain)
