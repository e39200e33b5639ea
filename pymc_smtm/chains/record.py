"""A driver's draws so far."""

from collections.abc import Collection

import numpy as np

from pymc_smtm.chains.group import Draws
from pymc_smtm.chains.plan import Plan
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.workers import Workers
from pymc_smtm.results.convergence import Convergence
from pymc_smtm.results.output import Block
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Target


class Record:
    """Turns points into the variables of `target`, and adds them to `blocks`."""

    def __init__(
        self, target: Target, plan: Plan, evaluator: Evaluator, blocks: list[Block]
    ) -> None:
        self.blocks, self._target, self._evaluator = blocks, target, evaluator
        # A checkpoint recognises its model by the density at the points.
        self._with_points = plan.checkpoint is not None
        self._expanders = None
        if plan.executor is not None and target.costly_expand:
            self._expanders = Workers(plan.executor, target.costly_expand, plan.batch_size)

    def count(self, tuning: bool) -> int:
        """Return how many draws of one kind each chain has."""
        return sum(block.draws for block in self.blocks if block.tuning == tuning)

    def total(self, column: int, tuning: Collection[bool] = (True, False)) -> int:
        """Return the sum of a statistic, over draws of these kinds."""
        return int(sum(b.table[..., column].sum() for b in self.blocks if b.tuning in tuning))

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

    def add(self, tuning: bool, draws: Draws) -> None:
        """Keep the next `draws`."""
        x = draws.x
        values = self._expand(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        points = x.copy() if self._with_points and not np.array_equal(x, values) else None
        self.blocks.append(Block(tuning, values, draws.table, points, draws.blobs))

    def _expand(self, x: Array) -> Array:
        if self._expanders is None:
            return self._target.expand(x)
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        outcomes = self._expanders.map(distinct, np.empty(0))
        return np.array(list(map(self._evaluator.unwrap, outcomes, distinct)))[places.ravel()]
