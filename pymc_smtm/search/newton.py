"""Newton's method on finite differences, from a start to the bulk of the density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective, shorter_way
from pymc_smtm.search.derivatives import BEND_TOLERANCE, Mask, Site, probe
from pymc_smtm.search.hessian import newton_step
from pymc_smtm.settings import Array, Index

#: Bounds the work of one path. A heavy tail gives up about an order of magnitude a step.
MAX_STEPS = 100
#: Steps without a gain in mass before a path gives up; a bending valley takes a few.
PATIENCE = 4
#: A gain in log density below this is lost in the spread of the draws.
SMALL_GAIN = 0.5
#: A path's end is preferred to a point with this much more mass. Beside the middle of a heavy tail
#: the density is nearly straight, which overstates the mass and gives a poor shape.
SUMMIT_BONUS = 4.0
#: A step that widened the guess by more e-folds than this may have left it too narrow still.
LARGE_WIDENING = 2.0
#: The density is level where a Newton step is shorter than this many standard deviations.
LEVEL = 1.5
#: Far from the peak, differences span this share of the gain that is expected, so that noise in
#: a huge log density cannot swamp them; and never less than the rounding of a double allows.
DROP_OF_GAIN, DROP_OF_VALUE = 1e-4, 1e-13
#: A line search begins at most this many probe lengths out, times the root of the dimension. It
#: goes further only while the density rises, so a solver is not sent where nothing leads.
STRIDE = 2.0
#: Shares of its first step that are tried in one batch, and then multiples of the best step.
LADDER = np.array([1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0])
REFINEMENT = np.array([0.7, 0.85, 1.15, 1.4])
#: Enough doublings, and enough ladders downwards, to cross 30 orders of magnitude.
MAX_DOUBLINGS, MAX_LADDERS = 100, 18
#: On a random density, differences span this many times its noise, times the root of the
#: dimension, for the errors of a Hessian's entries add up in its eigenvalues. At 8, a
#: Gaussian of 50 values cost five times as much, and skewed targets no less.
DROP_OF_NOISE = 32.0
#: Noise explains a difference of up to this many of its standard deviations.
NOISE_MARGIN = 5.0
#: No unit makes a value or a width this large, and its square is still far from overflow.
HUGE = 1e100


@dataclass(frozen=True, eq=False)
class Peak:
    """A Gaussian guess at one region of the density: its centre, and a root of its covariance.

    It is a `summit` if the density is level there, and not merely where a path gave up.
    `noise` is the standard deviation of a random log density there.
    """

    x: Array
    lp: float
    scale: Scale
    summit: bool = False
    noise: float = 0.0

    def distance(self, x: Array) -> float:
        """Return how far `x` is from the centre, in standard deviations."""
        return math.hypot(*self.scale.solve((x - self.x)[None])[0])

    def squares(self, x: Array, reach: Array) -> Array:
        """Return the squared distance of each row, with angles the shorter way round."""
        w = self.scale.solve(shorter_way(x - self.x, reach))
        return np.asarray(np.einsum("ij,ij->i", w, w))

    def holds(self, x: Array, lps: Array | float, reach: Array) -> Mask:
        """Tell for each row whether it is as near as a typical draw, and about as much lower.

        A point that is higher than that may be on the slope of another peak.
        """
        squares = self.squares(x, reach)
        return (squares < len(reach)) & (
            lps < self.lp - squares / 4 + 1 + NOISE_MARGIN * self.noise
        )

    def given(self, free: Index) -> "Peak":
        """Return the Gaussian of the `free` values, with the others held at the centre."""
        whitening = self.scale.solve(np.eye(len(self.x)))
        root = np.linalg.inv(np.linalg.qr(whitening[free].T, mode="r"))
        return Peak(self.x[free], self.lp, Scale.of(root))

    @cached_property
    def widths(self) -> Array:
        """About the spread of each value when the others are held."""
        return self.scale.conditional() if self.scale.dense else self.scale.diag

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the region's mass."""
        return self.lp + self.scale.log_det + len(self.x) / 2 * math.log(2 * math.pi)


def maximise(
    objective: Objective, start: Peak, known: Sequence[Peak] = (), steps: int = MAX_STEPS
) -> Peak:
    """Return the point of most mass on a path uphill from `start`, or a `known` peak it meets.

    Mass, not height: the density of a hierarchical model grows without bound down a funnel
    that holds none.
    """
    x, lp, scale = start.x, start.lp, start.scale
    gain, stride = abs(lp), STRIDE * math.sqrt(len(x))
    best, best_mass, stale = start, -math.inf, 0
    horizon = max(HUGE, 1e20 * np.abs(x).max())  # A start may be farther out than any peak.
    for _ in range(steps):
        for peak in known:
            if peak.summit and peak.holds(x[None], lp, objective.reach)[0]:
                # The way to the end of a neck leads through the bulk.
                passed = best_mass > -math.inf and best.log_mass > peak.log_mass + SMALL_GAIN
                return best if passed else peak
        objective.visit(x[None])
        lp, noise = objective.level(x, lp)
        small_gain = SMALL_GAIN + NOISE_MARGIN * noise
        least = max(1.0, DROP_OF_VALUE * abs(lp), DROP_OF_NOISE * noise * math.sqrt(len(x)))
        wanted = max(least, DROP_OF_GAIN * min(gain, abs(lp)))
        site = Site(objective, x, lp, 2.0 ** math.floor(math.log2(wanted)), objective.reach)
        root = math.sqrt(site.drop)
        probed, rises = probe(site, scale.times(root))
        if not probed.sound:
            break
        if rises.max(axis=0).min() < -BEND_TOLERANCE:
            # The probes have not shrunk far enough, as down a neck, and would overstate the mass.
            scale = probed.times(1 / root)
            continue
        whitened, direction = newton_step(site, probed, rises, objective)
        if not whitened.sound:
            break
        # A level ridge among angles seems endless, but comes round again within a period.
        whitened = whitened.within(objective.reach * root, objective.allow_dense)
        scale = whitened.times(1 / root)
        # The probed widths were measured, whereas a Hessian near a saddle can promise too much.
        mass = lp + min(probed.log_det, whitened.log_det) - len(x) * math.log(root)
        stale = 0 if mass > best_mass + small_gain else stale + 1
        length = math.hypot(*whitened.solve(direction[None])[0])
        here = Peak(x, lp, scale, length * root < LEVEL, noise)
        if mass > best_mass - small_gain:
            objective.reached = best = here
            best_mass = max(mass, best_mass)
        if stale > PATIENCE or max(np.abs(x).max(), scale.diag.max()) > horizon:
            break

        gain = 0.0
        if length > 0:
            # A power of 2, so that Newton's own step is among those tried.
            room = stride / math.hypot(*probed.solve(direction[None])[0])
            multiple, rise = _line_search(site, direction, min(2.0, 2 ** np.floor(np.log2(room))))
            if rise > 0:
                x = x + multiple * direction
                lp, gain = float(objective(x[None])[0]), rise * site.drop
        if best.x is site.x:
            objective.reached = replace(best, x=x, lp=lp)
        widening = whitened.log_det - probed.log_det
        whitening = widening > LARGE_WIDENING or len(whitened.left) > len(probed.left)
        if gain < small_gain and not whitening and site.drop <= least:
            ended = best is here or (here.summit and mass > best_mass - SUMMIT_BONUS)
            return replace(here, x=x, lp=lp) if ended else best
    return best


def _line_search(site: Site, direction: Array, first: float) -> tuple[float, float]:
    """Return the best multiple of `direction` that was found, and the rise there."""
    best, height, multiples = 0.0, 0.0, first * LADDER
    for _ in range(MAX_LADDERS):
        rises = site.rises(multiples[:, None] * direction)
        if rises.max() > 0:
            best, height = float(multiples[rises.argmax()]), float(rises.max())
        if best or rises[0] > -SMALL_GAIN:
            break
        multiples = multiples * LADDER[0] / 2
    for _ in range(MAX_DOUBLINGS if best == first else 0):
        if not (rise := float(site.rises(2 * best * direction[None])[0])) > height:
            break
        best, height = 2 * best, rise
    if height * site.drop > SMALL_GAIN:
        rises = site.rises(best * REFINEMENT[:, None] * direction)
        if rises.max() > height:
            best, height = best * float(REFINEMENT[rises.argmax()]), float(rises.max())
    return best, height
