"""Reading a checkpoint of any format."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pymc_smtm.checkpoint import format1, store
from pymc_smtm.checkpoint.state import FEATURES, State
from pymc_smtm.results import output, statistics
from pymc_smtm.results.output import Block
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.schema import Schema

#: Where a state record keeps the number of its tuning draws, and of its others.
COUNTS = {True: "tuning_draws", False: "draws"}


@dataclass(frozen=True)
class Stored:
    """What a file holds.

    Attributes
    ----------
    version : int
        Its format. The other attributes are those of today's, whatever this is.
    header, journal
        Its header, and the records of its journal.
    owner : str or None
        The token of the run that last wrote to it.
    needs : list of str
        Features of a later release, without which the run cannot go on.
    """

    version: int
    header: dict[str, Any]
    state: State
    blocks: list[Block]
    journal: list[dict[str, Any]]
    owner: str | None
    needs: list[str]

    @property
    def schema(self) -> Schema:
        """The variables of a draw."""
        header = self.header
        layout = Layout({name: np.empty(shape, kind) for name, shape, kind in header["variables"]})
        return Schema(layout, header["dims"], header["coords"], header.get("hidden", ()))


def read(path: Path) -> Stored:
    """Return what the file at `path` holds."""
    version, records = store.read(path)
    if version == 1:
        records = format1.upgraded(records)
    [header], [state] = records["header"], records["state"]
    return Stored(
        version, header, State.from_record(state), _blocks(records["draws"], state),
        records["journal"], next(iter(records["owner"]), None),
        [feature for feature in state.get("needs", []) if feature not in FEATURES],
    )  # fmt: skip


def _blocks(records: list[dict[str, Any]], state: dict[str, Any]) -> list[Block]:
    """Return the draws that the stored state has made.

    Some stand twice, or run ahead of it, if Ctrl-C came just after they were written.
    """
    blocks, count = [], {True: 0, False: 0}
    for record in records:
        tuning, first = record["tuning"], record["first"]
        stats = record["statistics"]  # One that is newer than the file is 0.
        blank = np.zeros_like(stats["lp"])
        table = np.stack([stats.get(name, blank) for name in statistics.COLUMNS], axis=-1)
        block = Block(tuning, record["values"], table, record["points"], record.get("blobs", {}))
        block = block[count[tuning] - first : max(state[COUNTS[tuning]] - first, 0)]
        if block.draws:
            blocks.append(block)
            count[tuning] += block.draws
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
        until tuning has ended. The model's data and the prior are not in the file.

    Raises
    ------
    ValueError
        If the file is not a checkpoint, is truncated, cannot be read, stays locked, or comes from
        a newer release.
    """
    stored = read(Path(path))
    state = stored.state
    run = stored.blocks, len(state.x), state.kernel, state.findings
    return output.build(stored.schema, *run, True, entropy=stored.header["options"]["random_seed"])
