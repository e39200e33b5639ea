"""A sweep's random numbers: SplitMix64 (Steele, Lea and Flood 2014).

One number of the chain's seeds a whole sweep, which so takes a fixed count of those.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.jit import inner

Bits = NDArray[np.uint64]

#: A step is its value's spread times a factor that is log-uniform between these. Given all else a
#: value may be much narrower than its spread, and no acceptance rate need be tuned.
SHORTEST, LONGEST = 0.15, 4.0


@inner
def seed(bits: Bits, noise: float) -> None:
    """Start afresh from a standard normal."""
    bits[0] = np.uint64(abs(noise) * 2.0**58)


@inner
def uniform(bits: Bits) -> float:
    """Return the next number, strictly inside (0, 1)."""
    bits[0] += np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits[0] ^ (bits[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inner
def log_uniform(bits: Bits, low: float, high: float) -> float:
    """Return a number whose log is uniform."""
    return low * math.exp(uniform(bits) * math.log(high / low))


@inner
def normal(bits: Bits) -> float:
    """Return a standard normal, by Box and Muller's formula."""
    return math.sqrt(-2 * math.log(uniform(bits))) * math.cos(2 * math.pi * uniform(bits))


@inner
def cauchy(bits: Bits) -> float:
    """Return a standard Cauchy number."""
    return math.tan(math.pi * (uniform(bits) - 0.5))


@inner
def sign(bits: Bits) -> float:
    """Return 1 or -1."""
    return 1.0 if uniform(bits) < 0.5 else -1.0


@inner
def step(bits: Bits, spread: float) -> float:
    """Return a symmetric step for a value with about this `spread`."""
    return float(sign(bits) * spread * log_uniform(bits, SHORTEST, LONGEST))


@inner
def accepts(bits: Bits, log_ratio: float) -> bool:
    """Apply Metropolis's rule. A ratio that is not finite is rejected."""
    return math.log(uniform(bits)) < log_ratio < math.inf
