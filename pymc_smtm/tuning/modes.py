"""The modes that have spheres: their masses, and the weights that leaps give them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, pdtr, softmax

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.landscape import NEGLIGIBLE
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.site import rounded
from pymc_smtm.settings import Array, Index
from pymc_smtm.tuning.warp.bending import Bending

#: Weighing takes this many points in all, and at least the second number in each mode.
WEIGHINGS, LEAST_WEIGHINGS = 192, 24
#: A mass is sure if its points are worth this share of their number, and it is within the second
#: number of nats of Laplace's estimate or above it.
SURE, AGREEMENT = 0.25, 1.0
#: The estimated masses count for this many effective draws in the weights.
PRIOR_DRAWS = 100.0
#: This share of the weight is spread evenly, so that a mode that was underrated is still tried.
EVEN_SHARE = 0.05
#: A mode is shunned if it has under this share of the effective draws that it should have, and
#: chance would leave any mode so few less often than the second number.
LACKING, CHANCE = 0.2, 1e-3
#: The modes besides the largest are worth a word if they hold this share of the mass.
NOTABLE = 0.02
#: A mode is minor below this share, a few times that at which it is dropped. A value tells two
#: modes apart if they differ by the second number of deviations, which is far above a fit's error.
MINOR, TELLING = 0.004, 1.3
#: The evidence is guessed from this many draws. Past the second number, the spread of their log
#: ratios comes from a tail or from chains that have not arrived.
LEVEL_DRAWS, WIDEST = 200, 3.0


@dataclass
class Mode:
    """What tuning knows of the mode under one sphere.

    Attributes
    ----------
    peak : Peak or None
        What the sphere was placed on, unless the user placed it.
    log_mass : float
        The log of the integral of the density over it.
    angles : tuple of int
        Those whose far side has been given a patch.
    places : tuple of Peak
        Other parts of it that climbs and slices have come to.
    patched : tuple of int
        Those among them that have been given a patch.
    """

    peak: Peak | None = None
    bending: Bending = field(default_factory=Bending)
    log_mass: float = 0.0
    angles: tuple[int, ...] = ()
    places: tuple[Peak, ...] = ()
    patched: tuple[int, ...] = ()


def laplace(peak: Peak) -> float:
    """Return Laplace's estimate of a peak's log mass, with its constant."""
    return peak.log_mass + len(peak.x) / 2 * math.log(2 * math.pi)


def by_place(spheres: Sequence[Geometry], shares: Array) -> Index:
    """Return an order of the modes that chains agree on, though each fitted its own `spheres`.

    Of two modes, the earlier is lower in the first value that tells them apart. Those with minor
    `shares` come last, since a chain may well have dropped them.
    """
    centres = np.array([sphere.loc for sphere in spheres])
    spreads = np.array([sphere.scale.marginal() for sphere in spheres])
    spreads /= math.sqrt(centres.shape[1])
    # An angle has no order, and is known only up to whole turns.
    reach = spheres[0].reach
    angles = np.isfinite(reach)
    turned, blur = (math.pi * own[:, angles] / reach[angles] for own in (centres, spreads))
    centres = np.hstack([centres[:, ~angles], np.cos(turned), np.sin(turned)])
    spreads = np.hstack([spreads[:, ~angles], blur, blur])
    earlier = np.zeros(len(spheres))
    for k in range(len(spheres)):
        gaps = (centres[k] - centres) / np.maximum(spreads[k], spreads)
        telling = np.minimum(np.abs(gaps), TELLING).argmax(axis=1)
        earlier[k] = (gaps[np.arange(len(spheres)), telling] > 0).sum()
    return np.lexsort([earlier, shares < MINOR])


def weigh(objective: Objective, mixture: Mixture, modes: tuple[Mode, ...]) -> NDArray[np.bool_]:
    """Estimate the mass of the `modes` by importance sampling, and tell which are worth a sphere.

    A sphere that fits badly gives too little mass, so then Laplace's estimate stands if higher.
    """
    count = max(WEIGHINGS // len(modes), LEAST_WEIGHINGS)
    spheres = mixture.alone[: len(modes)]
    drawn = [own.draw(count, objective.rng) for own in spheres]
    x, sources = np.concatenate(drawn), np.repeat(range(len(modes)), list(map(len, drawn)))
    wanted, lps = mixture.locate(x)[1] == sources, np.full(len(x), -math.inf)
    lps[wanted] = objective(x[wanted])
    sure = np.zeros(len(modes), bool)
    for k, (mode, own) in enumerate(zip(modes, spheres, strict=True)):
        assert mode.peak
        rough, logs = laplace(mode.peak), lps[sources == k] - own.locate(drawn[k])[0]
        logs = rounded(logs[np.isfinite(logs)] - rough)
        excess = float(logsumexp(logs)) - math.log(count) if len(logs) else -math.inf
        even = len(logs) > 0 and 1 / (softmax(logs) ** 2).sum() > SURE * count
        sure[k] = even and excess > -AGREEMENT
        mode.log_mass = rough + (excess if even else max(excess, 0.0))
    masses = np.array([mode.log_mass for mode in modes])
    return ~sure | (masses > masses[sure].max(initial=-np.inf) - NEGLIGIBLE)


def shares_of(modes: tuple[Mode, ...]) -> Array:
    """Return the share of the mass that each mode is thought to hold."""
    return np.asarray(softmax([mode.log_mass for mode in modes]))


def weights_for(modes: tuple[Mode, ...], draws: Array | float = 0.0) -> Array:
    """Return the weights of the spheres, given the effective `draws` in each mode."""
    counts = PRIOR_DRAWS * shares_of(modes) + draws
    return np.asarray((1 - EVEN_SHARE) * counts / counts.sum() + EVEN_SHARE / len(modes))


def shunned(modes: tuple[Mode, ...], draws: Array) -> NDArray[np.bool_]:
    """Tell for each mode whether it has far fewer effective `draws` than its mass calls for."""
    due = shares_of(modes) * draws.sum()
    return np.asarray((draws < LACKING * due) & (pdtr(draws, due) < CHANCE / len(modes)))


def log_level(mixture: Mixture, x: Array, lps: Array) -> float:
    """Guess the log evidence from draws: the target's density over the mixture's is about that."""
    some = slice(None, None, 1 + len(x) // LEVEL_DRAWS)
    logs = np.sort(lps[some] - mixture.locate(x[some])[0])
    low, middle, high = logs[[len(logs) // 6, len(logs) // 2, -1 - len(logs) // 6]]
    # Where that log is normal, its mean over the target is too high by half its variance.
    return float(middle - min((high - low) / 2, WIDEST) ** 2 / 2)
