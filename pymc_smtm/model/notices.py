"""One warning for a run of ``pm.sample``, whose chains know nothing of each other.

A chain in another process sends its notice along with a draw's statistics. They are unpickled in
the user's process, where the notices of all chains meet and decide what PyMC logs.
"""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.results.conduct import MODES, apart
from pymc_smtm.results.findings import Finding
from pymc_smtm.settings import Array
from pymc_smtm.tuning.modes import EVEN_SHARE, NOTABLE


@dataclass(frozen=True)
class Regions:
    """The modes that one chain knows: rows of their centres and deviations, and their weights."""

    centres: Array
    spreads: Array
    weights: Array

    @classmethod
    def of(cls, mixture: Mixture, radius: float) -> "Regions":
        """Describe affine spheres, which have this `radius` on a standard normal."""
        # An angle's centres may be a whole turn apart in one mode, so it gets no spread.
        spreads = [np.isinf(s.reach) * s.scale.marginal() / radius for s in mixture.spheres]
        return cls(np.array([s.loc for s in mixture.spheres]), np.array(spreads), mixture.weights)

    def lacks(self, other: "Regions") -> bool:
        """Tell whether the modes that only the `other` chain knows hold much of its weight."""
        own = list(zip(self.centres, self.spreads, strict=True))
        unknown = [
            all(apart(*np.swapaxes([mine, theirs], 0, 1)) for mine in own)
            for theirs in zip(other.centres, other.spreads, strict=True)
        ]
        return bool(other.weights[unknown].sum() > NOTABLE + EVEN_SHARE / 2)


@dataclass(frozen=True)
class Notice:
    """A chain's doubts, and once it has fitted spheres, where they are."""

    doubts: list[Finding]
    regions: Regions | None = None


@dataclass
class Audience:
    """What the chains of one run of the `sampler` have told so far."""

    sampler: str
    told: list[Finding] = field(default_factory=list)
    regions: list[Regions] = field(default_factory=list)

    def hear(self, notice: Notice) -> str | None:
        """Return what the user is still to be told."""
        doubts = list(notice.doubts)
        if new := notice.regions:
            if MODES not in doubts and any(
                new.lacks(old) or old.lacks(new) for old in self.regions
            ):
                doubts.append(MODES)
            self.regions.append(new)
        if self.told:
            # More tuning is the remedy for most, but would leave a second mode unmentioned.
            said = any(found.topic == "modes" and found.serious for found in self.told)
            doubts = [d for d in doubts if d.topic == "modes" and d.serious and not said][:1]
        self.told += doubts
        return f"{self.sampler}: {' '.join(map(str, doubts))}" if doubts else None


#: The audience of each step whose chains run in processes, by the step's token.
_audiences: dict[str, Audience] = {}


def begin_run() -> None:
    """Forget earlier runs. PyMC has no hook for this, but it first forks or pickles the step."""
    _audiences.clear()


if os.name == "posix":
    os.register_at_fork(before=begin_run)


class Letter(dict[str, Any]):
    """A draw's statistics, which take a notice to the user's process.

    Until then their ``warning`` is what this chain alone would tell, for a trace that is written
    here.
    """

    def __init__(
        self, stats: dict[str, Any], token: str, audience: Audience, notice: Notice
    ) -> None:
        super().__init__(_with_warning(stats, audience.hear(notice)))
        self._contents = stats, token, audience.sampler, notice

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, self._contents


def _deliver(stats: dict[str, Any], token: str, sampler: str, notice: Notice) -> dict[str, Any]:
    return _with_warning(stats, _audiences.setdefault(token, Audience(sampler)).hear(notice))


def _with_warning(stats: dict[str, Any], text: str | None) -> dict[str, Any]:
    return stats | {"warning": text and SamplerWarning(WarningType.BAD_PARAMS, text, "warn")}
