"""How much of the posterior is lost where the density fails, and where that is.

Points are drawn from the fitted mixture, as for leaps. The weight that a failed one would have had
is extrapolated from the edge of the failure. So nothing is lost far out in a tail, or where the
density falls to zero on the way, as before the logarithm of a negative number.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity

#: A hole matters from this share of the mass, which in a tail moves a mean by 0.03 deviations.
MATTERS = 0.01
#: This many points meet a hole of twice that share 199 times in 200. If one does, there are the
#: second number in all, which measure it to about a third.
GLANCE, POINTS = 256, 1024
#: The edge is sought from this many of the failures, by this many bisections.
EDGES, BISECTIONS = 40, 6
#: The most evaluations of it all.
MOST_EVALS = POINTS + EDGES * BISECTIONS
#: Weights are cut off at this quantile, so that no few points decide.
TRUNCATION = 0.9
#: A hole is at one end of a value if this share of the posterior lies to one side of its middle.
END = 0.8


@dataclass(frozen=True)
class Hole:
    """A `share` of the posterior that is lost, and a point `x` in it.

    The value at `index` tells it best from the rest. `side` is -1 if that is low in it, 1 if it is
    high, and else 0.
    """

    share: float
    x: Array
    index: int
    side: int


def find_hole(logp: LogDensity, mixture: Mixture, rng: np.random.Generator) -> Hole | None:
    """Return the hole in `logp`, which is NaN where it fails, if there is one that matters."""

    def log_weights(x: Array) -> Array:
        return logp(x) - mixture.locate(x)[0]

    x = mixture.draw(GLANCE, rng)
    if not np.isnan(logs := log_weights(x)).any():
        return None
    more = mixture.draw(POINTS - GLANCE, rng)
    x, logs = np.vstack([x, more]), np.append(logs, log_weights(more))
    failed, sound = x[np.isnan(logs)], np.isfinite(logs)
    if not sound.any():
        return None
    x, logs, tried = x[sound], logs[sound], rng.permutation(failed)[:EDGES]
    scale = mixture.main.affine.scale
    nearest = [(scale.solve(x - point) ** 2).sum(axis=1).argmin() for point in tried]
    guesses = _extrapolated(log_weights, x[nearest], logs[nearest], tried)
    most = np.quantile(logs, TRUNCATION)
    kept, lost = (np.exp(np.minimum(own - most, 0)) for own in (logs, guesses))
    mass = lost.mean() * len(failed)
    if (share := float(mass / (mass + kept.sum()))) < MATTERS:
        return None
    likeliest = tried[(guesses + mixture.locate(tried)[0]).argmax()]
    return Hole(share, likeliest, *_place(x, kept, tried, lost))


def _extrapolated(log_weights: LogDensity, starts: Array, logs: Array, ends: Array) -> Array:
    """Return the log weights at the failed `ends`, from the way there from `starts`."""
    count = len(starts)
    low, high, slopes, logs = np.zeros(count), np.ones(count), np.zeros(count), logs.copy()
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        found = log_weights(starts + middle[:, None] * (ends - starts))
        on = ~np.isnan(found) & (logs > -math.inf)  # What lies behind a wall is not lost.
        slopes[on] = (found - logs)[on] / (middle - low)[on]
        low[on], logs[on], high[~on] = middle[on], found[on], middle[~on]
    return np.asarray(logs + np.minimum(slopes, 0) * (1 - low))


def _place(x: Array, weights: Array, failed: Array, lost: Array) -> tuple[int, int]:
    """Return the value whose range among the `failed` holds the fewest of `x`, and their side."""
    low, middle, high = np.quantile(
        failed, [0.1, 0.5, 0.9], axis=0, weights=lost, method="inverted_cdf"
    )
    index = int((weights @ ((low <= x) & (x <= high))).argmin())
    below = np.average(x[:, index] < middle[index], weights=weights)
    return index, int(below > END) - int(below < 1 - END)
