"""The calls made since the last state, which a resumed run does not pay for again."""

import hashlib
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Evaluation, blobs_of, gather, pick

#: A resumed run has taken another course once it has made this many calls in a row that an earlier
#: process did not. Fewer may be gaps, since that one's calls ahead came back in any order.
ASTRAY = 1000

#: The hash of a point, and the log density that a call gave there, with any blobs.
Entry = tuple[int, float]


class Journal:
    """Calls by point and occurrence: a random density's n-th call at a point gets its n-th value.

    A call that failed, with NaN or a rejected exception, is made again. It may have been mended,
    which no finite witness can tell.

    Attributes
    ----------
    entries : list
        All calls since the last state, in order.
    witness : list or None
        One point of finite density among them and its value, by which a model is recognised.
    """

    def __init__(self, inherited: Sequence[Entry] = (), witness: Any = None) -> None:
        self.entries, self.witness = list(inherited), witness
        self._unclaimed: dict[int, deque[float]] = defaultdict(deque)
        for key, value in inherited:
            if not math.isnan(value):
                self._unclaimed[key].append(value)
        self._misses = 0

    @classmethod
    def from_records(cls, records: list[dict[str, Any]]) -> "Journal":
        """Return the journal that a file holds."""
        entries: list[Entry] = []
        for record in records:
            values, blobs = record["values"].tolist(), record.get("blobs", {})
            # Blobs have a row for each finite value.
            for row, i in enumerate(np.flatnonzero(np.isfinite(values)) if blobs else ()):
                values[i] = Evaluation(values[i], pick(blobs, row))
            entries += zip(record["keys"].tolist(), values, strict=True)
        return cls(entries, records[-1]["witness"] if records else None)

    def to_record(self, entries: list[Entry]) -> dict[str, Any]:
        """Return a record of some of the entries."""
        keys, values = zip(*entries, strict=True)
        arrays = {"keys": np.array(keys, np.uint64), "values": np.array(values)}
        blobs = gather([blobs_of(value) for value in values if math.isfinite(value)])
        return arrays | {"blobs": blobs, "witness": self.witness}

    @property
    def unclaimed(self) -> int:
        """How many calls of an earlier process have not been asked for again."""
        return sum(map(len, self._unclaimed.values()))

    def recall(self, x: Array) -> float | None:
        """Return the next value at `x` that an earlier process found, if there is one."""
        if not self._unclaimed or not (values := self._unclaimed.get(_key(x))):
            self._misses += 1
            return None
        self._misses = 0
        return values.popleft()

    def note(self, x: Array, value: float) -> None:
        """Remember a call."""
        self.entries.append((_key(x), value))
        if math.isfinite(value):
            self.witness = [x.copy(), float(value)]

    def successor(self) -> "Journal":
        """Return the journal of the next state.

        A resumed run may take shorter steps than the broken one, so it keeps what it has yet to
        replay, for as long as it is replaying.
        """
        left = self._unclaimed.items() if self._misses < ASTRAY else ()
        journal = Journal([(key, value) for key, values in left for value in values])
        journal._misses = self._misses
        return journal


def _key(x: Array) -> int:
    return int.from_bytes(hashlib.blake2b(x.tobytes(), digest_size=8).digest())
