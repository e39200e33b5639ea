"""Finite numbers that stand for zero density, as users of nested samplers return them.

A chain rejects such a floor like any low value. But a start on it is no start, and a search would
take it for a plateau with a cliff around it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.settings import Array

#: A floor is at most this. Tuning takes a higher one for a plain part of the density.
HIGHEST = -1e6
#: It is a number of two digits, but for this share of its size or the second number, if that is
#: more: a log prior may have been added to it.
ROUNDING, PRIOR = 1e-6, 100.0
#: Or else it is below this, where doubles have no room for a prior, as is the lowest double.
VAST = -1e15
#: A start is on a floor if the likelihood is the same this share of each value further on, plus as
#: much, but for the second number of doubles.
NUDGE, DOUBLES = 0.01, 4


class Floors:
    """Tells the starts that lie on a floor, for one call on each floor and on each look-alike."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._known = evaluator, list[float]()

    def holds(self, x: Array, lp: float) -> bool:
        """Tell whether `x`, with this finite log density, does."""
        if lp > HIGHEST + PRIOR or not may_be_floor(np.array(own := self._likelihood(x, lp))):
            return False
        margin = DOUBLES * math.ulp(lp)
        if any(abs(own - floor) <= margin for floor in self._known):
            return True
        beside = x + NUDGE * (1 + np.abs(x))
        other = self._likelihood(beside, float(self._evaluator(beside[None])[0]))
        if flat := abs(own - other) <= margin:
            self._known.append(own)
        return flat

    def _likelihood(self, x: Array, lp: float) -> float:
        evaluator = self._evaluator
        prior = evaluator.space.log_prior if evaluator.space else evaluator.prior
        return lp - float(prior(x[None])[0]) if prior else lp


def is_round(lps: Array) -> NDArray[np.bool_]:
    """Tell for each log density whether it looks like a number that someone has typed."""
    low = np.isfinite(lps) & (lps <= HIGHEST + PRIOR)
    sizes = -np.where(low, lps, HIGHEST)
    unit = 10 ** (np.floor(np.log10(sizes)) - 1)
    gaps = abs(sizes / unit - np.rint(sizes / unit)) * unit
    return np.asarray(low & (gaps <= np.maximum(ROUNDING * sizes, PRIOR)))


def may_be_floor(lps: Array) -> NDArray[np.bool_]:
    """Tell for each log density whether it is worth a call to find out."""
    return is_round(lps) | ((lps < VAST) & np.isfinite(lps))


def without_floors(lps: Array, level: float) -> Array:
    """Return `lps` with -inf for each floor. `level` is a log density that is known to be none."""
    if not (lps <= HIGHEST + PRIOR).any():
        return lps
    # A density may have a round constant in it, and a far start may be vastly low.
    below, above = lps / 2 < level, lps > level / 2
    return np.where((below & may_be_floor(lps)) | (above & is_round(lps)), -np.inf, lps)
