"""Which values the log density couples, found from its values alone.

Two groups of values are coupled if moving both changes it by other than the sum of moving each.
Only coupled groups are halved and tried again, so a chain or a hierarchy costs a few evaluations
for each value, where trying every pair would cost d / 2.
"""

import numpy as np
from scipy import sparse

from pymc_smtm.search.density import batches
from pymc_smtm.settings import Array, Index
from pymc_smtm.targets.protocol import LogDensity

#: Each value moves by between this share of its width and twice that, at random so that
#: couplings cannot cancel.
NUDGE = 0.1
#: A coupling shows above this, as one that is faint here may be strong elsewhere, and above the
#: rounding of the log density.
FAINT, ROUNDING = 1e-9, 1e-13


def couplings(
    logp: LogDensity, x: Array, widths: Array, rng: np.random.Generator, most: float
) -> sparse.csr_array | None:
    """Return the symmetric pattern of coupled pairs, or None if there are more than `most`.

    `widths` are the conditional standard deviations at `x`.
    """
    dim = len(x)
    nudges = NUDGE * widths * rng.uniform(1, 2, dim) * rng.choice([-1, 1], dim)
    lp = float(logp(x[None])[0])

    def rises(size: int, first: Index, second: Index) -> Array:
        group = np.arange(dim) // size
        moved = (
            (group == first[batch, None]) | (group == second[batch, None])
            for batch in batches(len(first), dim)
        )
        return np.concatenate([logp(x + nudges * mask) for mask in moved]) - lp

    pairs: Index = np.zeros((1, 2), np.intp)
    size = 1 << (dim - 1).bit_length()
    while size > 1:
        size //= 2
        pairs = (2 * pairs[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(-1, 2)
        pairs = pairs[(pairs[:, 0] <= pairs[:, 1]) & (pairs[:, 1] * size < dim)]
        own = pairs[:, 0] == pairs[:, 1]
        alone, (first, second) = rises(size, *np.sort(pairs[own], axis=0).T), pairs[~own].T
        excess = rises(size, first, second) - alone[first] - alone[second]
        coupled = ~(np.abs(excess) < FAINT + ROUNDING * abs(lp))
        if coupled.sum() > most:
            return None
        pairs = np.vstack([pairs[own], pairs[~own][coupled]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    upper = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(dim, dim))
    return upper + upper.T
