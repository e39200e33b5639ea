"""The paper's tuning, ``adapt="paper"``: a round sphere on the moments of all draws."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.settings import Array


@dataclass
class Moments:
    """The count and the mean of all draws, and the sum of their squared distances from it."""

    count: int = 0
    mean: Array = field(default_factory=lambda: np.zeros(1))
    square: float = 0.0

    def add(self, x: Array) -> None:
        """Take the rows of `x`."""
        mean, total = x.mean(axis=0), self.count + len(x)
        square = float(((x - mean) ** 2).sum())
        if self.count:
            gap = mean - self.mean
            square += self.square + float(gap @ gap) * len(x) * self.count / total
            mean = self.mean + gap * len(x) / total
        self.count, self.mean, self.square = total, mean, square


def epoch_length(epochs: int) -> int:
    """Return the transitions in the epoch after so many.

    The paper gives 1000 k^0.8 as the times, but its text needs them to be the gaps.
    """
    return round(1000 * (epochs + 1) ** 0.8)


def recentred(mixture: Mixture, moments: Moments) -> Mixture:
    """Centre the sphere on the mean, with the root mean square distance as its radius."""
    if not (mixture.main.sphere and 0 < moments.square < math.inf):
        return mixture
    radii = np.full(len(moments.mean), math.sqrt(moments.square / (moments.count - 1)))
    return Mixture.of(replace(mixture.main, loc=moments.mean, scale=Scale.of(radii)))
