"""The points that were drawn from known densities and evaluated, whatever they were drawn for."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.density import Objective
from pymc_smtm.settings import Array

#: The oldest batches go when there are more batches, points or numbers than these. They came from
#: worse fits, and each adds to the cost of every point.
MAX_BATCHES, MAX_POINTS, MAX_NUMBERS = 12, 6000, 500_000


@dataclass(frozen=True)
class Batch:
    """The points `x` whose log densities `lps` are finite, of `count` draws from a `proposal`."""

    proposal: Mixture
    count: int
    x: Array
    lps: Array

    @classmethod
    def of(cls, proposal: Mixture, count: int, x: Array, lps: Array) -> "Batch":
        """Leave out the points of zero density."""
        return cls(proposal, count, x[np.isfinite(lps)], lps[np.isfinite(lps)])

    @classmethod
    def drawn(cls, objective: Objective, proposal: Mixture, count: int) -> "Batch":
        """Draw one, and evaluate it."""
        x = proposal.draw(count, objective.rng)
        x = x[np.isfinite(x).all(axis=1)]
        return cls.of(proposal, count, x, objective(x))

    def log_expected(self, x: Array) -> Array:
        """Return the log of the number of its draws for each unit of volume at `x`."""
        return math.log(self.count) + self.proposal.locate(x)[0]


@dataclass(frozen=True)
class Archive:
    """Batches, with a row of `logs` for each: its `log_expected` at the points of them all.

    Each point is weighed as if it came from all the proposals together (Veach and Guibas 1995;
    Cornuet, Marin, Mira and Robert 2012). So a lucky point of a poor fit loses its huge weight once
    a better fit has been there.
    """

    batches: tuple[Batch, ...] = ()
    logs: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return self.logs.shape[1]

    def added(self, batch: Batch) -> "Archive":
        """Return it with one more batch."""
        if not batch.count:
            return self
        batches, logs = list(self.batches), self.logs
        room = min(MAX_POINTS, MAX_NUMBERS // batch.x.shape[1]) - len(batch.x)
        while batches and (len(batches) >= MAX_BATCHES or logs.shape[1] > room):
            logs = logs[1:, len(batches.pop(0).x) :]
        columns = np.reshape(
            [old.log_expected(batch.x) for old in batches], (len(batches), len(batch.x))
        )
        batches.append(batch)
        row = batch.log_expected(np.concatenate([own.x for own in batches]))
        return Archive(tuple(batches), np.vstack([np.hstack([logs, columns]), row]))

    def log_expected(self, x: Array) -> Array:
        """Return that of all the batches together, at other points."""
        return np.asarray(np.logaddexp.reduce([own.log_expected(x) for own in self.batches]))
