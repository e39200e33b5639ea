"""Spells that a chain spends where the fit has all but missed the posterior.

Such a place is entered seldom and left late, so the draws weigh it wrongly. Short steps may go on
within it, as in a spike, and then the acceptance rate shows nothing. The bridge's sum at the
chain's points does: each transition adds 1 / (1 + r), for r as in `tuning.assess`.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.settings import Array

#: The fit has missed a place where r is above this.
MISSED = 30.0
#: That means something only if leaps overlap with the posterior by this much, out of 0.5.
LEAST_OVERLAP = 0.1
#: A spell spoils the draws from this many autocorrelation times, which count as at least the second
#: number, and this share of the chain's transitions. It can halve their effective size.
TIMES, LEAST_TIME, SHARE = 25.0, 2.0, 0.025
#: From this many times that, they may be wrong.
SERIOUS = 2.0


def missed(transitions: Array, chain_overlap: Array) -> NDArray[np.bool_]:
    """Tell for each draw whether it was spent in such a place, if the run has a bridge."""
    return chain_overlap * (1 + MISSED) < transitions


def longest_run(transitions: Array, held: NDArray[np.bool_]) -> Array:
    """Return each chain's most transitions in consecutive draws for which `held` is true."""
    elapsed = transitions.cumsum(axis=1)
    last_free = np.maximum.accumulate(np.where(held, 0, elapsed), axis=1)
    return np.asarray((elapsed - last_free).max(axis=1, initial=0))


def longest_spells(
    transitions: Array, chain_overlap: Array, leaps: Array, leap_overlap: Array
) -> Array:
    """Return each chain's longest, from statistics of shape (chains, draws)."""
    meant = leap_overlap.sum(axis=1) > LEAST_OVERLAP * leaps.sum(axis=1)
    return meant * longest_run(transitions, missed(transitions, chain_overlap))


def severity(spell: Array, transitions: Array, time: Array | float) -> Array:
    """Return a chain's longest `spell` as a multiple of the shortest that spoils its draws."""
    return np.asarray(spell / np.maximum(TIMES * np.maximum(time, LEAST_TIME), SHARE * transitions))
