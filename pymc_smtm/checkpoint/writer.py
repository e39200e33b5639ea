"""What a checkpoint holds, when it is written, and whether it belongs to a run.

A run is a series of steps: a tuning draw, or a block of draws. The file holds the state after
the last whole step, and a journal of the evaluations made since. Resuming repeats the broken step
with the journal's answers, so the draws are the same and no evaluation is paid for twice.
"""

import hashlib
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.checkpoint import store
from pymc_smtm.errors import CheckpointError
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Outcome
from pymc_smtm.results import output
from pymc_smtm.results.output import Block
from pymc_smtm.settings import Array
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.schema import Schema

#: Seconds between writes, or this many times the length of the last write if that is longer.
INTERVAL, REST_FACTOR = 1.0, 20.0
#: The density must agree this closely with its stored value, which allows for another processor.
SAME_DENSITY = 1e-9
#: The same for the recorded variables, which may be single precision.
SAME_VARIABLES = 1e-5

#: Where a state keeps the number of its tuning draws, and of its others.
_COUNTS = {True: "tuning_draws", False: "draws"}


@dataclass(frozen=True)
class _Mark:
    """The run after a whole step. One assignment replaces it, so Ctrl-C cannot tear it."""

    state: dict[str, Any]
    blocks: int
    journal: list[tuple[int, float]] = field(default_factory=list)


class Checkpoint:
    """A checkpoint file, and the journal of an evaluator.

    Attributes
    ----------
    stored : dict or None
        The records that the file held at the start.
    blocks : list of Block
        All draws so far. The driver appends to it.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
            raise ValueError(
                f"checkpoint={path!r} is not the path of a file: give one, as 'run.smtm'."
            )
        self._path = Path(path).absolute()
        self.stored = store.read(self._path) if self._path.exists() else None
        self.blocks = _blocks(self.stored) if self.stored else []
        journal = self.stored["journal"] if self.stored else []
        self._known = {
            k: v
            for part in journal
            for k, v in zip(part["keys"].tolist(), part["values"].tolist(), strict=True)
        }
        self._witness = journal[-1]["witness"] if journal else None
        self._due = time.monotonic() + INTERVAL

    def create(self, identity: dict[str, Any], schema: Schema, state: dict[str, Any]) -> None:
        """Start a new file."""
        header = {
            "identity": identity,
            "variables": [
                [name, shape, dtype.str] for name, _, shape, dtype in schema.layout.parts
            ],
            "dims": dict(schema.dims),
            "coords": {name: _storable(labels) for name, labels in schema.coords.items()},
        }
        state = state | dict.fromkeys(_COUNTS.values(), 0)
        store.create(self._path, [("header", header), ("state", state)])
        self._open(state)

    def resume(
        self, identity: dict[str, Any], evaluator: Evaluator, expand: Callable[[Array], Array]
    ) -> dict[str, Any]:
        """Return the stored state, if it comes from this model and these settings."""
        assert self.stored
        [header], [state] = self.stored["header"], self.stored["state"]
        for name, now in store.decode(store.encode(identity)).items():
            if not np.array_equal(then := header["identity"].get(name), now):
                self._refuse(f"other settings or another model: {name} was {then}, and is {now}")
        witnesses = [self._witness] if self._witness else []
        if state["started"]:
            witnesses.append([state["chains.x"][0], state["chains.slot"][0, 0]])
        for x, then in witnesses:
            now = evaluator(x[None])[0]
            # A random density cannot be recognised by its values.
            if not math.isclose(now, then, rel_tol=SAME_DENSITY) and evaluator(x[None])[0] == now:
                self._refuse(f"another model or other data: a log density of {then} is now {now}")
        if self.blocks:
            x, then = state["chains.x"][:1], self.blocks[-1].values[:1, -1]
            same = np.allclose(now := expand(x), then, rtol=SAME_VARIABLES, equal_nan=True)
            if not same and np.array_equal(now, expand(x), equal_nan=True):
                self._refuse("another model or other data: a deterministic has another value now")
        self._open(state)
        return state

    def _open(self, state: dict[str, Any]) -> None:
        self._mark = _Mark(state, len(self.blocks))
        self._written = self._mark, 0

    def _refuse(self, cause: str) -> None:
        raise CheckpointError(
            f"{self._path} was written with {cause}. It was left untouched: repeat the original "
            "call to resume it, or choose another path."
        )

    def commit(self, state: dict[str, Any]) -> None:
        """Note that a step is whole, with all of `blocks`."""
        counts = {name: self._mark.state[name] for name in _COUNTS.values()}
        for block in self.blocks[self._mark.blocks :]:
            counts[_COUNTS[block.tuning]] += block.table.shape[1]
        self._mark = _Mark(state | counts, len(self.blocks))
        self._write_if_due()

    def recall(self, x: Array) -> float | None:
        """Return the value at `x`, if an earlier process found it."""
        if not self._known or (value := self._known.get(key := _key(x))) is None:
            return None
        self._mark.journal.append((key, value))
        return float(value)

    def note(self, x: Array, outcomes: list[Outcome]) -> None:
        """Remember the values at the rows of `x`."""
        for row, outcome in zip(x, outcomes, strict=True):
            if not isinstance(outcome, Exception):
                self._mark.journal.append((_key(row), outcome))
                if math.isfinite(outcome):
                    self._witness = [row, outcome]
        self._write_if_due()

    def _write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        """Add to the file what it lacks."""
        began, mark, (old, noted) = time.monotonic(), self._mark, self._written
        records: list[tuple[str, Any]] = []
        if mark is not old:
            noted = 0
            for tuning, name in _COUNTS.items():
                if new := [b for b in self.blocks[old.blocks : mark.blocks] if b.tuning == tuning]:
                    draws = {
                        "tuning": tuning,
                        "first": old.state[name],
                        "values": np.concatenate([block.values for block in new], axis=1),
                        "table": np.concatenate([block.table for block in new], axis=1),
                    }
                    records.append(("draws", draws))
            records.append(("state", mark.state))
        if entries := mark.journal[noted:]:
            keys, found = zip(*entries, strict=True)
            part = {
                "keys": np.array(keys, np.uint64),
                "values": np.array(found),
                "witness": self._witness,
            }
            records.append(("journal", part))
        if records:
            store.update(self._path, records, drop=() if mark is old else ("state", "journal"))
        self._written = mark, noted + len(entries)
        self._due = time.monotonic() + max(INTERVAL, REST_FACTOR * (time.monotonic() - began))


def _key(x: Array) -> int:
    return int.from_bytes(hashlib.blake2b(x.tobytes(), digest_size=8).digest())


def _storable(labels: Any) -> Any:
    array = np.asarray(labels)
    if array.ndim == 1:
        array = xr.Variable("label", array).values  # It knows objects that are dates.
    return (
        array if array.ndim == 1 and array.dtype != object else np.array([str(v) for v in labels])
    )


def _blocks(records: dict[str, list[Any]]) -> list[Block]:
    """Return the draws that the stored state has made.

    Some stand twice, or run ahead of it, if Ctrl-C came just after they were written or if the
    same call ran twice at once.
    """
    [state], blocks, count = records["state"], [], {True: 0, False: 0}
    for record in records["draws"]:
        tuning, first = record["tuning"], record["first"]
        new = slice(count[tuning] - first, max(state[_COUNTS[tuning]] - first, 0))
        if (table := record["table"][:, new]).size:
            blocks.append(Block(tuning, record["values"][:, new], table))
            count[tuning] += table.shape[1]
    return blocks


def load_checkpoint(path: str | os.PathLike[str]) -> Any:
    """Read the draws in a checkpoint, whether its run has finished, has died or is still going.

    Parameters
    ----------
    path : str or path-like
        What was given to `sample` or `sample_logp` as ``checkpoint``.

    Returns
    -------
    DataTree or InferenceData
        The draws so far, with those of tuning in the warmup groups. The posterior has no draws
        until tuning has ended. The model's data is not in the file.

    Raises
    ------
    ValueError
        If the file is not a checkpoint, is truncated, or comes from a newer release.
    """
    records = store.read(Path(path))
    [header], [state] = records["header"], records["state"]
    layout = Layout({name: np.empty(shape, dtype) for name, shape, dtype in header["variables"]})
    schema = Schema(layout, header["dims"], header["coords"])
    return output.build(schema, _blocks(records), state, keep_tuning=True)
