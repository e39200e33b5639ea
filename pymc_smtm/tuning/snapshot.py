"""The tuner's private state as plain data, which only the code that wrote it may read."""

from dataclasses import fields, is_dataclass
from typing import Any

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.sources import digest
from pymc_smtm.kernel.warp import Warp
from pymc_smtm.search.ascent import End
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.effort import Effort
from pymc_smtm.search.landscape import Landscape
from pymc_smtm.search.soundings import Soundings
from pymc_smtm.search.survey import Lead, Search
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.exploring import Knowledge
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.necks import Neck
from pymc_smtm.tuning.noise import Noise
from pymc_smtm.tuning.paper import Moments, Notes
from pymc_smtm.tuning.searches import Searches
from pymc_smtm.tuning.strategy import Progress
from pymc_smtm.tuning.warp.bending import Bending
from pymc_smtm.tuning.warp.sketch import Sketch
from pymc_smtm.tuning.warp.training import Training

#: Follows the code, so that nobody can change what a snapshot means and forget to change this.
TAG = digest("kernel", "search", "tuning", "chains")

_KINDS = {
    kind.__name__: kind
    for kind in (
        Bending, Effort, End, Epoch, Fence, Geometry, Knowledge, Landscape, Lead, Mixing, Mixture,
        Mode, Moments, Neck, Noise, Notes, Peak, Progress, Scale, Search, Searches, Sketch,
        Soundings, Training, Warp,
    )
}  # fmt: skip


def pack(value: Any) -> Any:
    """Turn dataclasses and tuples into dicts and lists. Arrays are shared, not copied."""
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"$kind": type(value).__name__, **pack(parts)}
    if isinstance(value, dict):
        return {name: pack(part) for name, part in value.items()}
    return list(map(pack, value)) if isinstance(value, tuple) else value


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, dict):
        parts = {name: unpack(part) for name, part in value.items() if name != "$kind"}
        return _KINDS[value["$kind"]](**parts) if "$kind" in value else parts
    return tuple(map(unpack, value)) if isinstance(value, list) else value
