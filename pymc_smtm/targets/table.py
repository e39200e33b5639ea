"""A log prior as a piecewise polynomial, since one call of SciPy outlasts a cheap likelihood.

The pieces are even in ``asinh((u - centre) / spread)``, for the unconstrained value u. Each is
checked against SciPy, which is still asked wherever the check fails or the table ends.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pymc_smtm.kernel.jit import inner
from pymc_smtm.settings import Array
from pymc_smtm.targets.prior import Prior

#: The table ends 200 interquartile ranges out, and its pieces are this short and of this order:
#: enough for SciPy's smooth families to pass the check wherever they have mass.
END, PIECES, TERMS = 6.0, 64, 10
#: A piece may err by this much, plus the second share of the log prior.
TOLERANCE, ROUNDING = 1e-10, 1e-12
#: A table is one row: its centre and spread, and then each piece's coefficients.
SIZE = 2 + PIECES * TERMS

_NODES, _CHECKS = chebyshev.chebpts1(TERMS), chebyshev.chebpts2(TERMS + 1)
_FIT = np.linalg.inv(polynomial.polyvander(_NODES, TERMS - 1))


def tabulate(prior: Prior) -> Array:
    """Return the table of `prior`. It is NaN where it cannot be trusted."""
    if not prior.standard:
        return np.full(SIZE, np.nan)
    with np.errstate(all="ignore"):
        low, centre, high = prior.support.unconstrain(prior.quantiles(np.array([0.25, 0.5, 0.75])))
        places = np.arange(PIECES)[:, None] + (1 + np.append(_NODES, _CHECKS)) / 2
        u = centre + (high - low) * np.sinh(END * (2 * places / PIECES - 1))
        known, checked = np.hsplit(prior.log_density(prior.support.constrain(u)), [TERMS])
        # The fit loses fewer digits without the constant.
        coefficients = (known - known[:, :1]) @ _FIT.T
        coefficients[:, 0] += known[:, 0]
        fitted = polynomial.polyval(_CHECKS, coefficients.T)
        sound = np.abs(fitted - checked) < TOLERANCE + ROUNDING * np.abs(checked)
    coefficients[~sound.all(axis=1)] = np.nan
    return np.append([centre, high - low], coefficients)


@inner
def look_up(table: Array, u: float) -> float:
    """Return the log prior at the unconstrained value `u`, or NaN if the table lacks it."""
    place = (math.asinh((u - table[0]) / table[1]) / END + 1) * (PIECES / 2)
    if not 0 <= place < PIECES:
        return math.nan
    piece, total = int(place), 0.0
    within = 2 * (place - piece) - 1
    for term in range(TERMS - 1, -1, -1):
        total = total * within + table[2 + piece * TERMS + term]
    return total
