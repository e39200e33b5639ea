"""The part of a prior that lies nearer to a bound, or further out, than doubles can tell.

A vague prior such as gamma(0.001) has half of its mass there. Its density is then a power of the
distance, so in the unconstrained space its logarithm is a straight line. That line meets SciPy's
density at an edge where SciPy is still accurate, and has the mass that SciPy puts beyond it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_smtm.settings import Array
from pymc_smtm.targets.prior import Prior

#: The edge is this many doubles from a bound, which gives its distance to a part in a thousand.
DOUBLES = 1024
#: It keeps within this factor of 1, so that SciPy can divide it by any likely scale.
EXTREME = 1e280
#: A tail with less mass than this is left to SciPy, whose figure for it may be mere rounding.
LEAST_MASS = 1e-10


class Tail(NamedTuple):
    """Past the unconstrained value `edge`, the log density is `height` there, and has `slope`."""

    edge: float
    height: float = 0.0
    slope: float = 0.0

    @property
    def mass(self) -> float:
        """The prior's mass in it."""
        return math.exp(self.height) / abs(self.slope) if self.slope else 0.0


NO_TAILS = Tail(-math.inf), Tail(math.inf)


def tails_of(prior: Prior) -> tuple[Tail, Tail]:
    """Return the tails at the low and the high end of the unconstrained space."""
    support = prior.support
    low, high = support.low, support.high
    if prior.distribution is None or support.angle or (math.isinf(low) and math.isinf(high)):
        return NO_TAILS
    # SciPy measures from the low end, so the width limits its precision at the other.
    width = high - low if support.half < math.inf else 0.0
    below = low + _gap(low) if low > -math.inf else -EXTREME
    above = high - _gap(max(abs(high), width)) if high < math.inf else EXTREME
    lower, upper = _tail(prior, below, upper=False), _tail(prior, above, upper=True)
    if math.isinf(low):  # The unconstrained value then runs the other way.
        lower, upper = upper, lower
    return lower or NO_TAILS[0], upper._replace(slope=-upper.slope) if upper else NO_TAILS[1]


def _gap(size: float) -> float:
    return max(DOUBLES * math.ulp(size), 1 / EXTREME)


def _tail(prior: Prior, x: float, upper: bool) -> Tail | None:
    """Return the tail of the values beyond `x`, with a positive slope, if it has any mass."""
    support = prior.support
    if not support.low < x < support.high:
        return None
    [edge] = support.unconstrain(np.array([x])).tolist()
    height = float(prior.log_density(np.array(x))) + support.log_jacobian(edge)
    # The density comes first, since a user's own distribution may integrate for its mass.
    if not (height > math.log(LEAST_MASS) and (mass := prior.mass_beyond(x, upper)) > LEAST_MASS):
        return None
    return Tail(edge, height, math.exp(height) / mass)


def points_at(prior: Prior, tails: tuple[Tail, Tail], shares: Array) -> Array:
    """Return the unconstrained values at the prior's quantiles of these `shares`."""
    u = prior.support.unconstrain(prior.quantiles(shares))
    rising = shares if prior.support.low > -math.inf else 1 - shares
    for tail, beyond in zip(tails, (rising, 1 - rising), strict=True):
        if (within := (beyond > 0) & (beyond < tail.mass)).any():
            u[within] = tail.edge + np.log(beyond[within] / tail.mass) / tail.slope
    return u
