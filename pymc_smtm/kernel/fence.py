"""A level of the log prior that a black box is not called below, since solvers hang far out.

A transition draws the fence's level at random, and gives zero density to any point on the other
side of it from the current one. For each level that is a transition on one side alone, so the
target stays invariant; and the level has no lower limit, so no region is closed off.
"""

import math
from dataclasses import dataclass
from functools import cache

from scipy.special import gammainccinv

from pymc_smtm.settings import Array

#: The fence leaves this share of a normal prior outside: 5.7 standard deviations in one dimension.
OUTSIDE = 1e-8
#: It lies this many times as far below the top as any point that the density has led to.
LEAD = 2.0
#: And this share of the log prior's size lower still, so that a far start has room to probe.
SLACK = 0.01
#: A transition deepens it by this share, times the size of a standard normal.
JITTER = 0.1


@dataclass(frozen=True)
class Fence:
    """The highest log prior that has been seen, and the level of the fence."""

    top: float = -math.inf
    level: float = math.inf

    def widened(self, priors: Array, dim: int) -> "Fence":
        """Return one that also has points with these log priors well inside it."""
        top = max(self.top, float(priors.max()))
        depth = max(prior_depth(dim), LEAD * (top - float(priors.min()))) + SLACK * abs(top)
        return Fence(top, min(self.level, top - depth))

    def drawn(self, normal: float) -> float:
        """Return the level for a transition, given a standard normal of its own."""
        return self.level - JITTER * abs(normal) * (self.top - self.level)


@cache
def prior_depth(dim: int) -> float:
    """Return how far the log of a normal prior of `dim` values falls on the way to the fence."""
    return float(gammainccinv(dim / 2, OUTSIDE))
