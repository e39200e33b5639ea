"""The density as a search sees it: counted, kept near the prior, and perhaps random."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity, PriorDraws

#: A random density is called this many times to tell its mean and its noise at a point, and at
#: most this many times again where it gives zero.
REPEATS = 8
#: Numbers held at a time in a batch of points, which bounds memory in many dimensions.
BATCH_NUMBERS = 2**19

#: Points as rows, and their log densities.
Points = tuple[Array, Array]


class Exhausted(Exception):
    """The next batch would pass ``max_tune_evals``."""


def batches(count: int, dim: int) -> Iterator[slice]:
    """Split `count` points into batches."""
    size = max(1, BATCH_NUMBERS // dim)
    return (slice(start, start + size) for start in range(0, count, size))


def shorter_way(gaps: Array, reach: Array) -> Array:
    """Return rows of displacements, with each angle's the shorter way round."""
    if len(half := reach[angles := reach < math.inf]):
        gaps = gaps.copy()
        gaps[:, angles] = (gaps[:, angles] + half) % (2 * half) - half
    return gaps


@dataclass
class Objective:
    """A log density of rows, and what a search may do with it.

    Attributes
    ----------
    reach : ndarray
        As in `Geometry`.
    allow_dense : bool
        Whether its whole Hessian may be measured.
    prior : callable or None
        The log prior of rows, if the density has a black box that it should keep from far values.
    name_direction : callable
        Shows a direction in the user's terms.
    codes : callable
        Returns a number for each value that stands for its name.
    prior_draws : callable or None
        As in `Density`.
    logits : ndarray or bool
        Whether each value is the logit of one that lies between two bounds, if that is known.
    random : bool
        Whether it gives different values at one point.
    pattern : sparse array or None
        The pairs of values that are coupled, once that is known.
    dense : bool
        Whether they have proved too many to list.
    spent : int
        Evaluations so far.
    reached : Peak or None
        The best that the latest way uphill has come to, in case `logp` raises `Exhausted`.
    claim : callable or None
        If the density is that of one mode among several, this takes a point that is part of it.
    approximator : Approximator or None
        The whole density, if this is its Laplace approximation for the globals of a hierarchy.
    whole : ndarray or None
        The first chain's whole point, likewise.
    fence : Fence
        Where calls end, if there is a `prior`.
    """

    logp: LogDensity
    reach: Array
    rng: np.random.Generator
    allow_dense: bool
    prior: LogDensity | None = None
    name_direction: Callable[[Array], str] = str
    codes: Callable[[], tuple[int, ...]] = tuple
    prior_draws: PriorDraws | None = None
    logits: NDArray[np.bool_] | bool = False
    random: bool = False
    pattern: sparse.csr_array | None = None
    dense: bool = False
    spent: int = 0
    reached: Any = None
    claim: Callable[[Array], None] | None = None
    approximator: Approximator | None = None
    whole: Array | None = None
    fence: Fence = field(default_factory=Fence)

    def __call__(self, x: Array) -> Array:
        """Return the log density of each row, and -inf beyond the fence."""
        if not (self.prior or self.random):
            self.spent += len(x)
            return self.logp(x)
        values, wanted = np.full(len(x), -math.inf), self.inside(x)
        for _ in range(1 + REPEATS * self.random):
            if wanted.any():
                self.spent += int(wanted.sum())
                values[wanted] = self.logp(x[wanted])
                wanted &= values == -math.inf
        return values

    def restricted(self, free: NDArray[np.intp], place: Callable[[Array], Array]) -> "Objective":
        """Return the density of the `free` values alone, which `place` completes to whole rows."""
        prior, claim = self.prior, self.claim

        def logp(rest: Array) -> Array:
            self.spent += len(rest)
            return self.logp(place(rest))

        return replace(
            self,
            logp=logp,
            reach=self.reach[free],
            prior_draws=None,
            logits=False,
            claim=claim and (lambda rest: claim(place(rest[None])[0])),
            prior=prior and (lambda rest: prior(place(rest))),
            pattern=None if self.pattern is None else self.pattern[free][:, free],
        )

    @property
    def angles(self) -> NDArray[np.bool_]:
        """Whether each value is an angle."""
        return np.isfinite(self.reach)

    def visit(self, x: Array) -> None:
        """Put the fence around the rows of `x`, to which the density has led."""
        if self.prior:
            self.fence = Fence(self.fence.top).widened(self.prior(x), x.shape[1])

    def inside(self, x: Array, share: float = 1.0) -> NDArray[np.bool_]:
        """Tell for each row whether it is within this `share` of the fence's depth."""
        if not self.prior:
            return np.ones(len(x), bool)
        top, level, priors = self.fence.top, self.fence.level, self.prior(x)
        return (priors >= top - share * (top - level)) | ~np.isfinite(priors)

    def level(self, x: Array, lp: float) -> tuple[float, float]:
        """Return the mean and the noise of the log density at `x`, where one call gave `lp`."""
        if not self.random:
            return lp, 0.0
        values = np.append(self(np.tile(x, (REPEATS, 1))), lp)
        values = values[values > -math.inf]
        return (float(values.mean()), float(values.std())) if len(values) else (lp, 0.0)
