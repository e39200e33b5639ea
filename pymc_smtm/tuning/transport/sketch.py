"""A warp while it is being fitted: its terms, and how its log density depends on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from pymc_smtm.kernel.jit import compiled
from pymc_smtm.kernel.warp import KNOTS, LOG_SCALE, OFFSET, Terms, Warp, feature, from_the_middle
from pymc_smtm.search.derivatives import Mask
from pymc_smtm.settings import Array, Index

#: The log slope of a shape is a sum of these. The first two change the bulk and leave the tails'
#: kind alone. The others give skew, and weight to both tails or one. All are straight beyond the
#: points that a fit sees, so they cannot run wild there.
_BULK = [np.tanh(KNOTS - at) + np.tanh(at) for at in (-0.7, 0.7)]
_TAILS = [KNOTS, *(np.hypot(1, KNOTS - at) - np.hypot(1, at) for at in (0, -2, 2))]
SHAPES = np.array(_BULK + _TAILS)
#: No log slope is below this, or a tail that the fit knows little of could be all but cut off.
FLATTEST = -2.0
#: A term whose sum is this plus k is the coefficient of row k of `SHAPES`.
SHAPE = LOG_SCALE + 1
SUMS = SHAPE + len(SHAPES)
#: A larger derivative counts as none, so that sums of their squares stay finite.
HUGE = 1e50


@dataclass(frozen=True)
class Sketch:
    """The parts of a `Warp`, with its shapes as terms. Methods take points as columns.

    Attributes
    ----------
    order, centre, spread
        As in `Warp`.
    sources : tuple of ndarray
        For each value, those that its terms may depend on, the scale parameters first.
    fixed, free : ndarray of TERM
        The terms that the Gaussian guess settled, and those that a fit chooses and changes. The
        first 2 d of these are each value's centre and spread.
    log_slopes : ndarray
        Each value's shape as conditionals found it, to which its terms add.
    logits : ndarray or bool
        As in `Objective`.
    """

    order: Index
    centre: Array
    spread: Array
    sources: tuple[Index, ...]
    fixed: Terms
    free: Terms
    log_slopes: Array
    logits: Mask | bool = False

    @cached_property
    def warp(self) -> Warp:
        """The map."""
        terms = np.concatenate([self.fixed, self.free[self.free["sum"] < SHAPE]])
        log_slopes = self.log_slopes + self._shaping(self.free)
        shaped = np.flatnonzero(log_slopes.any(axis=1))
        return Warp(self.order, self.centre, self.spread, terms, shaped, log_slopes[shaped])

    def _shaping(self, terms: Terms) -> Array:
        """Return what `terms` add to each value's log slopes."""
        terms, mix = terms[terms["sum"] >= SHAPE], np.zeros((len(self.order), len(SHAPES)))
        mix[terms["target"], terms["sum"] - SHAPE] = terms["coefficient"]
        return mix @ SHAPES

    def moved(self, step: Array) -> "Sketch":
        """Add `step` to the free coefficients."""
        free = self.free.copy()
        free["coefficient"] += step
        easing = FLATTEST / np.minimum(self._shaping(free).min(axis=1), FLATTEST)
        free["coefficient"] *= np.where(free["sum"] >= SHAPE, easing[free["target"]], 1.0)
        return replace(self, free=free)

    def log_densities(self, x: Array) -> Array:
        """Return each value's part in the log density of a warped standard normal."""
        w, jacobians = self.warp.invert_columns(x, np.empty((0, 0, 0)))
        return -0.5 * w * w - jacobians

    def scores(self, x: Array) -> tuple[Array, Array]:
        """Return its derivatives by each sum, of shape (SUMS, d, points), and the inputs."""
        warp, scores = self.warp, np.empty((SUMS, *x.shape))
        w, log_slopes = warp.invert_columns(x, scores)[0], np.zeros_like(self.log_slopes)
        log_slopes[warp.shaped] = warp.log_slopes
        slopes = np.exp(log_slopes[:, :-1]) * exprel(np.diff(log_slopes))
        changes = from_the_middle(slopes[:, None] * (SHAPES[:, :-1] + SHAPES[:, 1:]) / 2)
        _shape_scores(changes, SHAPES, w, scores)
        # Conditionals reach further into a tail than any other points, so their word on it stands.
        scores[SHAPE + len(_BULK) :, self.log_slopes.any(axis=1)] = 0
        return scores, w


def features(terms: Terms, x: Array) -> Array:
    """Return a row for each term: what it multiplies at each column of `x`."""
    rows = np.empty((len(terms), x.shape[1]))
    _features(terms, x, rows)
    return rows


def derivatives(terms: Terms, x: Array, scores: Array) -> Array:
    """Return a row for each term: the derivative by its coefficient at each column of `x`."""
    rows = features(terms, x)
    _times_scores(terms, scores, rows)
    return rows


@compiled
def _features(terms: Terms, x: Array, rows: Array) -> None:
    for t, term in enumerate(terms):
        kind, knot, rate, source = float(term.kind), term.knot, 1 / term.width, x[term.source]
        for n in range(x.shape[1]):
            rows[t, n] = feature(kind, (source[n] - knot) * rate)


@compiled
def _times_scores(terms: Terms, scores: Array, rows: Array) -> None:
    for t, term in enumerate(terms):
        own = scores[term["sum"], term.target]
        for n in range(len(own)):
            product = rows[t, n] * own[n]
            rows[t, n] = product if abs(product) < HUGE else 0.0


@compiled
def _shape_scores(changes: Array, shapes: Array, w: Array, scores: Array) -> None:
    """Fill in the scores of the `shapes`, which move value i by ``changes[i]`` at the knots."""
    last = len(KNOTS) - 1.0
    for i in range(len(w)):
        for n in range(w.shape[1]):
            place = last * (w[i, n] - KNOTS[0]) / (KNOTS[-1] - KNOTS[0])
            place = min(place, last) if place > 0.0 else 0.0
            k = int(min(place, last - 1))
            above, below = place - k, k + 1 - place
            for s in range(len(shapes)):
                change = below * changes[i, s, k] + above * changes[i, s, k + 1]
                own = below * shapes[s, k] + above * shapes[s, k + 1]
                scores[SHAPE + s, i, n] = scores[OFFSET, i, n] * change - own
            for s in range(len(scores)):
                if not abs(scores[s, i, n]) < HUGE:
                    scores[s, i, n] = 0.0
