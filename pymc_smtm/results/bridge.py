"""The evidence, by bridge sampling between the posterior and a mixture (Meng and Wong 1996).

Let h be the target's density over the mixture's. For any level c, the evidence is c times the mean
of h / (h + c) over the mixture, divided by the mean of c / (h + c) over the posterior. A level near
the evidence gives the least error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pymc_smtm.results.convergence import of_series
from pymc_smtm.settings import Array

#: The overlap is poor if either side's sum is below this, or the error above the second number:
#: both then rest on a few dozen points, too few to tell the error by.
LEAST_OVERLAP, MAX_ERROR = 25.0, 0.2
#: Two figures that should agree do not if they are this many errors apart.
ERRORS = 5.0
#: And for the mean log of h, this far: less biases the evidence by less than a typical error.
SLIGHT = 0.1
#: Rounds that move the level to the estimate. Each roughly squares the error.
ROUNDS = 20


@dataclass(frozen=True)
class Bridge:
    """An estimate of the log evidence, its standard error, and whether the overlap is enough."""

    value: float
    error: float
    overlaps: bool

    @classmethod
    def of(cls, level: float, points: Array, sums: Array, steps: Array, held: Array) -> "Bridge":
        """Estimate it from arrays with axes for chain and draw.

        Each draw has `points` from the mixture, which add up to `sums`, and `steps` of its chain,
        which add up to `held`. The error comes from the series of both together, since a chain goes
        to the points that add most.
        """
        if not (sums.sum() > 0 and held.sum() > 0):
            return cls(math.nan, math.inf, False)
        means = sums.sum() / points.sum(), held.sum() / steps.sum()
        pulls = (sums - means[0] * points) / sums.sum() - (held - means[1] * steps) / held.sum()
        error = _error_of_sum(pulls)
        overlaps = min(sums.sum(), held.sum()) >= LEAST_OVERLAP and error <= MAX_ERROR
        return cls(level + math.log(means[0] / means[1]), error, bool(overlaps))


def pooled(parts: list[Bridge]) -> tuple[Bridge, bool]:
    """Return the mean of independent estimates, and whether they agree."""
    values, errors = np.array([(part.value, part.error) for part in parts]).T
    value, error = float(values.mean()), math.hypot(*errors) / len(parts)
    agree = not (np.abs(values - value) > ERRORS * np.hypot(errors, error)).any()
    return Bridge(value, error, all(part.overlaps for part in parts)), agree


def from_logs(proposed: Array, drawn: Array) -> tuple[Bridge, bool]:
    """Estimate it from the log of h at points from the mixture and from the posterior.

    Both have axes for chain and draw. Also tells whether the draws look like the posterior's: the
    two sides of a bridge must agree on the mean of any function, such as the log of h.
    """
    level = float(np.median(drawn))
    for _ in range(ROUNDS):
        sides = expit(proposed - level), expit(level - drawn)
        if not (sides[0].any() and sides[1].any()):
            break
        level += math.log(sides[0].mean() / sides[1].mean())
    sides, ones = (expit(proposed - level), expit(level - drawn)), np.ones(drawn.shape)
    if not (bridge := Bridge.of(level, ones, sides[0], ones, sides[1])).overlaps:
        return bridge, True
    logs = np.where(sides[0] > 0, proposed - level, 0.0), drawn - level
    means = [np.average(own, weights=side) for own, side in zip(logs, sides, strict=True)]
    pulls = [s * (own - mean) / s.sum() for own, s, mean in zip(logs, sides, means, strict=True)]
    limit = max(ERRORS * math.hypot(*map(_error_of_sum, pulls)), SLIGHT)
    return bridge, not abs(means[0] - means[1]) > limit


def _error_of_sum(series: Array) -> float:
    [ess], _ = of_series(series[..., None] / (series.std() or 1.0))
    return math.inf if math.isnan(ess) else float(series.size * series.std() / math.sqrt(ess))
