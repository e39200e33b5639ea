"""Noticing that a log density is random, as a simulator's is.

Chains keep the value at their point, so they still sample the posterior whose density is the mean
of its exponential (the pseudo-marginal method; Andrieu and Roberts 2009). But a lucky value makes
them reject even the shortest step, which tuning must not try to cure.
"""

from dataclasses import dataclass

import numpy as np

from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity

#: This many calls that agree show that the density is not random.
GLANCE = 4
#: Otherwise it is called this many times, shared among at most this many chains.
CALLS, POINTS = 128, 4
#: Values agree to within this, plus the second share of their size: less harms no search.
SLIGHT, ROUNDING = 0.01, 1e-9


@dataclass(frozen=True)
class Noise:
    """The standard deviation of the finite values at a point, and the acceptance rate it allows."""

    deviation: float = 0.0
    acceptance: float = 1.0


def measure_noise(logp: LogDensity, x: Array, lps: Array) -> Noise | None:
    """Return the noise around the chains' points, or None if there is none."""
    # The calls are one bit away, so that no value that a chain holds is ever asked for twice.
    near = np.nextafter(x[:POINTS], np.inf)
    if _agree(np.append(logp(np.tile(near[0], (GLANCE, 1))), lps[0])):
        return None
    values = logp(np.repeat(near, CALLS // len(near), axis=0)).reshape(len(near), -1)
    if not (varied := [row for row in values if not _agree(row)]):
        return None
    deviation = np.mean([row[np.isfinite(row)].std() for row in varied])
    return Noise(float(deviation), float(np.mean(list(map(_acceptance, varied)))))


def _agree(values: Array) -> bool:
    return bool(np.isclose(values, values[0], rtol=ROUNDING, atol=SLIGHT).all())


def _acceptance(values: Array) -> float:
    """Return how often a chain takes another value, if it holds each as its weight says."""
    weights, count = np.sort(np.exp(values - values.max())), len(values)
    pairs = 2 * weights @ np.arange(count)[::-1]  # The sum of the lesser weight of each pair.
    return max(float(pairs / ((count - 1) * weights.sum())), 1 / count)
