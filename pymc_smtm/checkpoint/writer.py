"""Saving a run as it goes.

A run is a series of steps: a round of a search, a tuning draw, or a block of draws. The file holds
the state after the last whole step, and a journal of the evaluations made since. Resuming repeats
the broken step with the journal's answers, so the draws are the same and no answer is paid for
twice.
"""

import logging
import os
import sqlite3
import time
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.checkpoint import reader, recognition, store
from pymc_smtm.checkpoint.journal import Journal
from pymc_smtm.checkpoint.lock import Lock
from pymc_smtm.checkpoint.state import State
from pymc_smtm.errors import CheckpointError
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.results import statistics
from pymc_smtm.results.output import Block
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Outcome, Target
from pymc_smtm.targets.schema import Schema

#: Seconds between writes, or this many times the length of the last write if that is longer.
INTERVAL, REST_FACTOR = 1.0, 20.0
#: Seconds that a write waits for a reader, unless it is the last: the next write makes up for it.
SHORT_WAIT = 0.05

_log = logging.getLogger("pymc_smtm")


@dataclass(frozen=True)
class _Mark:
    """The run after a whole step. One assignment replaces it, so Ctrl-C cannot tear it."""

    state: State
    blocks: tuple[Block, ...]
    journal: Journal


class Checkpoint:
    """A checkpoint file that this run owns, within a ``with`` block; and an evaluator's memory.

    Attributes
    ----------
    stored : Stored or None
        What the file held at the start, unless its run could not start.
    blocks : list of Block
        All draws so far. The driver appends to it.
    trouble : str or None
        What to tell the user, if a write failed. That never ends the run.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or os.path.isdir(store.locate(path)):
            raise ValueError(
                f"checkpoint={path!r} is not the path of a file: give one, as 'run.smtm'."
            )
        self._path, self._token = store.locate(path), uuid.uuid4().hex
        self.trouble: str | None = None

    def __enter__(self) -> "Checkpoint":
        self._lock = Lock(self._path)
        try:
            self.stored = self._read()
        except BaseException:
            self._lock.release()
            raise
        self.blocks = list(self.stored.blocks) if self.stored else []
        self._outdated = bool(self.stored and self.stored.version < store.FORMAT_VERSION)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _read(self) -> reader.Stored | None:
        """Return the run that the file holds, if there is one to go on with."""
        try:
            stored = reader.read(self._path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return None if _could_not_start(stored) else stored

    def create(self, options: dict[str, Any], schema: Schema, state: State) -> None:
        """Start a new file."""
        header = {
            "options": options,
            "variables": [
                [name, shape, dtype.str] for name, _, shape, dtype in schema.layout.parts
            ],
            "dims": dict(schema.dims),
            "coords": {name: _storable(labels) for name, labels in schema.coords.items()},
            "hidden": list(schema.hidden),
        }
        self._open(state, Journal())
        store.create(self._path, [("header", header), *self._step(self._mark, 0)], self._token)

    def resume(self, options: dict[str, Any], target: Target, evaluator: Evaluator) -> State:
        """Return the stored state, if it comes from this model and these options."""
        assert self.stored
        state, journal = self.stored.state, Journal.from_records(self.stored.journal)
        cause = f"a newer release, which added {self.stored.needs}" if self.stored.needs else None
        cause = cause or recognition.difference(self.stored, options, target, evaluator)
        if not (cause or state.suits(target.density.plates)):
            cause = "a model whose hierarchy had other locals"
        if cause:
            raise CheckpointError(
                f"{self._path} was written with {cause}. It was left untouched: repeat the "
                "original call to resume it, or choose another path."
            )
        mixture, expansion = state.kernel.mixture, state.kernel.expansion
        reach = target.reach[expansion.globals] if expansion else target.reach
        spheres = tuple(replace(sphere, reach=reach) for sphere in mixture.spheres)
        kernel = replace(state.kernel, mixture=replace(mixture, spheres=spheres))
        state = replace(state, kernel=kernel)
        if state.frozen and kernel.move.leap_share:  # An older file lacks the prior's integral.
            state = replace(state, findings=state.findings.with_prior(target.density.prior_mass()))
            for block in self.blocks:
                if not block.tuning:
                    statistics.set_prior(block.table, state.findings)
        if state.exact:
            self._open(state, journal)
            return state
        # Tuning takes another course, which would not ask for these calls; but they were made.
        unreported = state.unreported.copy()
        unreported[0, 0] += len(journal.entries)
        unreported[0, 1] += sum(not np.isfinite(value) for _, value in journal.entries)
        self._open(state, journal)
        self._mark = _Mark(replace(state, unreported=unreported), tuple(self.blocks), Journal())
        return self._mark.state

    def _open(self, state: State, journal: Journal) -> None:
        self._mark = _Mark(state, tuple(self.blocks), journal)
        #: The mark that the file holds, and how many entries of its journal.
        self._written = self._mark, len(journal.entries)
        self._due = time.monotonic() + INTERVAL

    def commit(self, state: State) -> None:
        """Note that a step is whole, with all of `blocks`."""
        self._mark = _Mark(state, tuple(self.blocks), self._mark.journal.successor())
        self._write_if_due()

    def write_off(self) -> int:
        """Return how many stored calls were not replayed, and keep none for the next step."""
        mark = self._mark
        self._mark = replace(mark, journal=Journal())
        return mark.journal.unclaimed

    def recall(self, x: Array) -> float | None:
        """Return the value at `x`, if an earlier process found it."""
        return self._mark.journal.recall(x)

    def note(self, calls: Iterable[tuple[Array, Outcome]]) -> None:
        """Remember the value at each point."""
        for row, outcome in calls:
            if not isinstance(outcome, Exception):
                self._mark.journal.note(row, outcome)
        self._write_if_due()

    def _write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write(last=False)

    def write(self, last: bool = True) -> None:
        """Add to the file what it lacks, if that can be done."""
        began = time.monotonic()
        try:
            self._write(store.LOCK_TIMEOUT if last else SHORT_WAIT)
        except (OSError, sqlite3.Error, CheckpointError) as error:
            if last or not store.is_busy(error):
                cause = store.obstacle(self._path) or error
                failure = f"The checkpoint {self._path} could not be written ({cause})."
                if not (last or self.trouble):
                    _log.warning("%s The run goes on, and keeps trying.", failure)
                self.trouble = f"{failure} It lacks the newest draws, so save this result."
        else:
            if self.trouble:
                self.trouble = f"The checkpoint {self._path} could not be written for a while."
        self._due = time.monotonic() + max(INTERVAL, REST_FACTOR * (time.monotonic() - began))

    def _write(self, wait: float) -> None:
        mark, (old, noted) = self._mark, self._written
        entries = mark.journal.entries[:]
        if mark is old and len(entries) == noted:
            return
        records: list[tuple[str, Any]] = []
        drop: Sequence[str] = ()
        if self.stored and self._outdated:
            records = [("header", self.stored.header), *self._step(mark, 0)]
            drop, noted = ("header", "draws", "state", "journal"), 0
        elif mark.state.restarts != old.state.restarts:  # Recorded draws have become tuning draws.
            records, drop, noted = self._step(mark, 0), ("draws", "state", "journal"), 0
        elif mark is not old:
            records, drop, noted = self._step(mark, len(old.blocks)), ("state", "journal"), 0
        if entries[noted:]:
            records.append(("journal", mark.journal.to_record(entries[noted:])))
        previous = self.stored.owner if self.stored else self._token
        store.update(self._path, records, drop, self._token, previous, wait)
        self._written, self._outdated = (mark, len(entries)), False

    def _step(self, mark: _Mark, since: int) -> list[tuple[str, Any]]:
        """Return the records of `mark` and of its blocks from number `since`."""
        records: list[tuple[str, Any]] = []
        state: dict[str, Any] = mark.state.to_record() | {"needs": mark.state.needs}
        for tuning, name in reader.COUNTS.items():
            first = sum(b.draws for b in mark.blocks[:since] if b.tuning == tuning)
            new = [b for b in mark.blocks[since:] if b.tuning == tuning]
            for _, alike in groupby(new, lambda block: block.points is None):
                block = Block.join(list(alike))
                records.append(("draws", _draws_record(block, first)))
                first += block.draws
            state[name] = first
        return [*records, ("state", state)]


def _could_not_start(stored: reader.Stored) -> bool:
    """Tell whether the run was left without a start of finite density for each chain.

    Such a file holds nothing to go on from, and must not stand in the way of any remedy: a mended
    likelihood, another prior or other starts.
    """
    if stored.state.started:
        return False
    values = [value for part in stored.journal for value in part["values"]]
    finite = np.count_nonzero(np.isfinite(values))
    return bool(finite == 0 or finite < min(len(values), len(stored.state.x)))


def _draws_record(block: Block, first: int) -> dict[str, Any]:
    columns = np.moveaxis(block.table, -1, 0)
    return {
        "tuning": block.tuning,
        "first": first,
        "values": block.values,
        "points": block.points,
        "blobs": block.blobs,
        "statistics": dict(zip(statistics.COLUMNS, columns, strict=True)),
    }


def _storable(labels: Any) -> Any:
    array = np.asarray(labels)
    if array.ndim == 1:
        array = xr.Variable("label", array).values  # It knows objects that are dates.
    return (
        array if array.ndim == 1 and array.dtype != object else np.array([str(v) for v in labels])
    )
