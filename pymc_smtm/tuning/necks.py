"""Necks that slices found, and whether the draws have their share of them.

A chain that never enters a neck looks well mixed, and so do four. Only the density can tell.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.search.slices import Profile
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

    `way` is 1 if the neck lies above them, and -1 if below.
    """

    index: int
    code: int
    way: int
    limits: Array


def necks_of(profiles: tuple[Profile, ...], codes: tuple[int, ...]) -> tuple[Neck, ...]:
    """Return the tails of `profiles` in which the other values are squeezed."""
    necks = []
    for profile in filter(lambda profile: profile.informative, profiles):
        for way, shares in (-1, SHARES), (1, 1 - SHARES):
            limits, median = profile.quantiles(shares), profile.quantiles(np.array(0.5))
            deep, bulk = np.interp([limits[1], median], profile.values, profile.log_volumes)
            if deep < bulk - NARROWING:
                necks.append(Neck(profile.index, codes[profile.index], way, limits))
    return tuple(necks)


def deep_in(necks: tuple[Neck, ...], x: Array) -> NDArray[np.bool_]:
    """Tell for each row of `x` whether it lies in the deepest part of any neck."""
    deep = [neck.way * (x[:, neck.index] - neck.limits[-1]) > 0 for neck in necks]
    return np.asarray(np.any([np.zeros(len(x), bool), *deep], axis=0))


def tally(necks: tuple[Neck, ...], x: Array, before: Array) -> tuple[Array, Array]:
    """Count draws of shape (chains, draws, d) on top of the counts `before`, which may be none.

    Returns the new counts, and after each draw the code of a neck that all so far lack, or 0.
    """
    inside = [n.way * (x[..., n.index, None] - n.limits) > 0 for n in necks]
    each = np.concatenate([np.ones((*x.shape[:2], 1)), *inside], axis=2).sum(axis=0)
    counts: Array = np.cumsum(each, axis=0) + (before if len(before) else 0.0)
    due = counts[:, :1] * np.tile(SHARES, len(necks))
    lacking = counts[:, 1:] < np.minimum(LACKING * due, due - ERRORS * np.sqrt(due))
    codes = np.repeat([neck.code for neck in necks], len(SHARES))
    return counts[-1], codes[lacking.argmax(axis=1)] * lacking.any(axis=1)
