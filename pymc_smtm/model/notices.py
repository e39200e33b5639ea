"""One warning for a run of ``pm.sample``, whose chains know nothing of each other.

A chain in another process can only set the statistic ``warning``, which PyMC logs in the user's
process. A filter on that log compares the chains, and drops what has been said.
"""

import logging
import uuid
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.results.conduct import MODES, apart
from pymc_smtm.results.findings import Finding
from pymc_smtm.settings import Array
from pymc_smtm.tuning.mixture import EVEN_SHARE
from pymc_smtm.tuning.modes import NOTABLE, extents


@dataclass(frozen=True)
class Regions:
    """The modes that one chain knows: rows of their centres and deviations, and their weights."""

    centres: Array
    spreads: Array
    weights: Array

    @classmethod
    def of(cls, mixture: Mixture) -> "Regions":
        """Describe the modes of a mixture."""
        centres, spreads = extents(mixture, mixture.modes)
        # An angle's centres may be a whole turn apart in one mode, so it gets no spread.
        weights = np.bincount(mixture.modes, mixture.weights)
        return cls(centres, np.isinf(mixture.main.reach) * spreads, weights)

    def lacks(self, other: "Regions") -> bool:
        """Tell whether the modes that only the `other` chain knows hold much of its weight."""
        if self.centres.shape[1] != other.centres.shape[1]:  # Only one has a hierarchy's locals.
            return False
        own = list(zip(self.centres, self.spreads, strict=True))
        unknown = [
            all(apart(*np.swapaxes([mine, theirs], 0, 1)) for mine in own)
            for theirs in zip(other.centres, other.spreads, strict=True)
        ]
        return bool(other.weights[unknown].sum() > NOTABLE + EVEN_SHARE / 2)


@dataclass(frozen=True)
class Notice:
    """A chain's doubts. The `first` comes when tuning ends, and tells of any fitted spheres."""

    doubts: list[Finding]
    first: bool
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


class Letter(str):
    """The text that one `chain` would log alone, with its `notice` for the `Mailbox` `address`."""

    address: str
    chain: str
    notice: Notice


class Mailbox:
    """Where the letters of one step's chains meet, in the user's process."""

    def __init__(self, sampler: str) -> None:
        self._address, self._audience = uuid.uuid4().hex, Audience(sampler)
        self._chains: set[str] = set()
        _mailboxes[self._address] = self
        logging.getLogger("pymc.stats.convergence").addFilter(_read_letters)

    def warning(self, chain: str, notice: Notice, text: str | None) -> SamplerWarning:
        """Return the statistic that takes a notice there."""
        letter = Letter(text or f"{self._audience.sampler}: A chain has finished tuning.")
        letter.address, letter.chain, letter.notice = self._address, chain, notice
        return SamplerWarning(WarningType.BAD_PARAMS, letter, "warn")

    def read(self, letter: Letter) -> str | None:
        """Return what the user is still to be told."""
        # PyMC has no hook for a new run, but each chain of a run has just one first notice.
        if letter.notice.first and letter.chain in self._chains:
            self._audience, self._chains = Audience(self._audience.sampler), set()
        self._chains.add(letter.chain)
        return self._audience.hear(letter.notice)


_mailboxes: WeakValueDictionary[str, Mailbox] = WeakValueDictionary()


def _read_letters(record: logging.LogRecord) -> bool:
    """Filter PyMC's log, so that it tells of a letter only what is new."""
    if isinstance(record.msg, Letter) and (mailbox := _mailboxes.get(record.msg.address)):
        record.msg = mailbox.read(record.msg)
        return record.msg is not None
    return True
