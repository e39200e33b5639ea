"""A driver's draws so far."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_smtm.chains.group import Draws
from pymc_smtm.chains.plan import Plan
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Workers
from pymc_smtm.kernel.transition import (
    ROW_ACCEPTED,
    ROW_CHAIN_OVERLAP,
    ROW_CROSSINGS,
    ROW_EVALS,
    ROW_LEAP_OVERLAP,
    ROW_LEAPS,
)
from pymc_smtm.results.conduct import Conduct, lacking_neck
from pymc_smtm.results.convergence import Convergence
from pymc_smtm.results.output import Block
from pymc_smtm.results.spells import longest_run, longest_spells
from pymc_smtm.results.statistics import COLUMNS, NECK, TRANSITIONS
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Target
from pymc_smtm.tuning.findings import Findings

#: Suspects are measured apart if a draw has this many times as many values.
SAVING = 3


class Record:
    """Turns points into the variables of `target`, and adds them to `blocks`."""

    def __init__(
        self, target: Target, plan: Plan, evaluator: Evaluator, blocks: list[Block]
    ) -> None:
        self.blocks, self._target, self._evaluator = blocks, target, evaluator
        # A checkpoint recognises its model at the points, and a point that repeats saves a call.
        self._with_points = plan.checkpoint is not None or bool(target.costly_expand)
        self._chains, self._expanders = plan.chains, None
        if plan.executor is not None and target.costly_expand:
            self._expanders = Workers(plan.executor, target.costly_expand, plan.batch_size)

    def count(self, tuning: bool) -> int:
        """Return how many draws of one kind each chain has."""
        return sum(block.draws for block in self.blocks if block.tuning == tuning)

    def total(self, column: int, tuning: Collection[bool] = (True, False)) -> int:
        """Return the sum of a statistic, over draws of these kinds."""
        return int(sum(b.table[..., column].sum() for b in self.blocks if b.tuning in tuning))

    def start_afresh(self) -> None:
        """Make tuning draws of the recorded ones."""
        self.blocks[:] = [replace(block, tuning=True) for block in self.blocks]

    def conduct(self, draws: float, findings: Findings) -> Conduct:
        """Sum up how the chains moved in the first so many recorded draws."""
        tables = [block.table for block in self.first(draws) if not block.tuning]
        table = np.concatenate([np.empty((self._chains, 0, len(COLUMNS))), *tables], axis=1)
        transitions, shapes = table[..., TRANSITIONS], self._target.density.layout.shapes
        bridge = (table[..., k] for k in (ROW_CHAIN_OVERLAP, ROW_LEAPS, ROW_LEAP_OVERLAP))
        return Conduct.of(
            findings,
            shapes,
            transitions.sum(axis=1),
            longest_run(transitions, table[..., ROW_ACCEPTED] == 0),
            longest_spells(transitions, *bridge),
            lacking_neck(table[:, -1:, NECK].ravel(), shapes),
            table[..., ROW_CROSSINGS].sum(),
            range(self._chains),
        )

    def first(self, draws: float) -> list[Block]:
        """Return the blocks, less any recorded draws past so many; a checkpoint may hold more."""
        blocks, room = [], int(min(draws, self.count(tuning=False)))
        for block in self.blocks:
            if not block.tuning:
                block = block[:room]
                room -= block.draws
            blocks.append(block)
        return blocks

    def measure(self, draws: float, leaving_out: Collection[str]) -> Convergence:
        """Measure the first so many recorded draws. Blobs are not looked at."""
        schema = self._target.schema
        values = np.concatenate([b.values for b in self.first(draws) if not b.tuning], axis=1)
        arrays = {n: a for n, a in schema.layout.split(values).items() if n not in leaving_out}
        return Convergence.of(schema.dataset(arrays, ("chain", "draw")))

    def measure_again(self, draws: float, earlier: Convergence) -> Convergence | None:
        """Measure only the suspects of an `earlier` measurement, if those are few among all."""
        layout = self._target.schema.layout
        if not 0 < SAVING * len(earlier.suspects) < layout.size:
            return None
        starts = {name: part.start for name, part, _, _ in layout.parts}
        columns = [starts[name] + place for name, place in earlier.suspects]
        values = np.concatenate(
            [b.values[..., columns] for b in self.first(draws) if not b.tuning], axis=1
        )
        return Convergence.of(xr.Dataset({"suspects": (("chain", "draw", "k"), values)}))

    def add(self, tuning: bool, draws: Draws) -> None:
        """Keep the next `draws`."""
        x = draws.x
        if self._target.costly_expand:
            values = self._expand_the_moves(draws)
        else:
            values = self._target.expand(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        points = x.copy() if self._with_points and not np.array_equal(x, values) else None
        self.blocks.append(Block(tuning, values, draws.table, points, draws.blobs))

    def _expand_the_moves(self, draws: Draws) -> Array:
        """Call the black box for each draw that differs from the one before, and count that."""
        chains, count, dim = draws.x.shape
        x = np.full((chains, count + 1, dim), np.nan)
        values = np.empty((chains, count + 1, self._target.schema.layout.size))
        if self.blocks and (last := self.blocks[-1]).points is not None:
            x[:, 0], values[:, 0] = last.points[:, -1], last.values[:, -1]
        x[:, 1:] = draws.x
        moved = (x[:, 1:] != x[:, :-1]).any(axis=2)
        if moved.any():
            values[:, 1:][moved] = self._expand(draws.x[moved])
        draws.table[..., ROW_EVALS] += moved
        self._evaluator.count += int(moved.sum())
        latest = np.maximum.accumulate(moved * np.arange(1, count + 1), axis=1)
        return np.take_along_axis(values, latest[..., None], axis=1)

    def _expand(self, x: Array) -> Array:
        if self._expanders is None:
            # One by one, since a batch skips equal neighbours, which have been counted.
            return np.concatenate([self._target.expand(row[None]) for row in x])
        outcomes = self._expanders.map(x, np.empty(0))
        return np.array(list(map(self._evaluator.unwrap, outcomes, x)))
