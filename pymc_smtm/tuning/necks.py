"""Necks that the marginals show, and whether the draws have their share of them.

A chain that never enters a neck looks well mixed, and so do four. Only the density can tell.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.search.structure import Structure
from pymc_smtm.settings import Array

#: The draws are counted in the deepest parts of a neck that hold these shares of the mass.
SHARES = np.array([0.1, 0.03, 0.01])
#: A tail is a neck if the other values' volume at its middle share is this many e-folds below the
#: bulk's.
NARROWING = 1.0
#: The draws lack a part if they have less than this share of their due, which allows for Laplace's
#: error, and if that is this many of Poisson's standard deviations too few.
LACKING, ERRORS = 0.4, 4.0


@dataclass(frozen=True)
class Neck:
    """The value at `index`, whose name has this `code`, is in the neck beyond each of `limits`.

    Attributes
    ----------
    way : int
        1 if the neck lies above them, and -1 if below.
    mode, share
        The mode that it is part of, and the share of the posterior that `SHARES` are parts of.
    combination : ndarray
        Unless it is empty, the coefficients of a sum that stands in place of the value.
    """

    index: int
    code: int
    way: int
    limits: Array
    mode: int = 0
    share: float = 1.0
    combination: Array = field(default_factory=lambda: np.zeros(0))

    def holds(self, x: Array, modes: NDArray[Any]) -> NDArray[np.bool_]:
        """Tell for each point, which is in one of the `modes`, whether it is beyond each limit."""
        value = x @ self.combination if len(self.combination) else x[..., self.index]
        beyond = self.way * (value[..., None] - self.limits) > 0
        return np.asarray(beyond & ((modes == self.mode) | (self.share == 1))[..., None])


def necks_of(structure: Structure, codes: tuple[int, ...]) -> tuple[Neck, ...]:
    """Return the tails of the marginals in which the other values are squeezed."""
    necks, rotation = [], structure.rotation
    for own in filter(lambda marginal: marginal.informative, structure.marginals):
        combination = rotation.combination if own.index == rotation.index else np.zeros(0)
        for way, shares in (-1, SHARES), (1, 1 - SHARES):
            limits, median = own.quantiles(shares), own.quantiles(np.array(0.5))
            deep, bulk = np.interp([limits[1], median], own.values, own.log_volumes)
            if deep < bulk - NARROWING:
                necks.append(
                    Neck(own.index, codes[own.index], way, limits, combination=combination)
                )
    return tuple(necks)


def tally(
    necks: tuple[Neck, ...], x: Array, modes: NDArray[Any], before: Array
) -> tuple[Array, Array]:
    """Count draws of shape (chains, draws, d) on top of the counts `before`, which may be none.

    Returns the new counts, and after each draw the code of a neck that all so far lack, or 0.
    """
    inside = [neck.holds(x, modes) for neck in necks]
    each = np.concatenate([np.ones((*x.shape[:2], 1)), *inside], axis=2).sum(axis=0)
    counts: Array = np.cumsum(each, axis=0) + (before if len(before) else 0.0)
    due = counts[:, :1] * np.concatenate([neck.share * SHARES for neck in necks])
    lacking = counts[:, 1:] < np.minimum(LACKING * due, due - ERRORS * np.sqrt(due))
    codes = np.repeat([neck.code for neck in necks], len(SHARES))
    return counts[-1], codes[lacking.argmax(axis=1)] * lacking.any(axis=1)
