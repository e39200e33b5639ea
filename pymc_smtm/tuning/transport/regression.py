"""Fitting a warp to values of the log density, by robust nonlinear least squares.

The warp of a standard normal has a log density in closed form, which should equal the target's up
to a constant. Every evaluation is thus one equation, wherever it lies. A fit to draws learns only
from independent ones, and only where the chains have been.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_smtm.kernel.warp import Terms
from pymc_smtm.settings import Array
from pymc_smtm.tuning.transport.selection import choose_terms
from pymc_smtm.tuning.transport.sketch import Sketch, derivatives

#: Gauss-Newton steps on one set of points. New points are worth more than further steps.
STEPS = 3
#: A term comes in if it explains this many variances of the residual, and goes below the second
#: number. A false one costs little, since the residual shrinks as the fit improves.
ENTER, LEAVE = 10.0, 5.0
#: Residuals below this lose no leap, so no term is spent on them.
EXACT = 0.025
#: The most terms that are fitted. A step's time grows as their cube.
MAX_TERMS = 1500
#: Residuals count as in least squares up to their robust spread, and at least up to this.
LEAST_SPREAD = 0.5
#: A point of zero density counts as this many spreads too low, and one that is off by the second
#: number tells nothing of the bulk.
WALL, FAR = 3.0, 1000.0
#: A point's leverage grows as the fourth powers of its inputs, plus this. None counts for more than
#: the second number of typical ones, however far out it lies.
BASE_LEVERAGE, MAX_LEVERAGE = 20.0, 3.0
#: Levenberg and Marquardt's damping: its first value, its factor, its least, and the most tries.
DAMPING, DAMPING_FACTOR, RIDGE, MAX_TRIES = 1e-3, 8.0, 1e-7, 8
#: A step may lower the typical point's log density by this, and this much more for each value.
#: With a free constant, a warp could else explain the points by a far tail of its own.
TRUST, TRUST_A_VALUE = 1.0, 0.1


def improve(sketch: Sketch, x: Array, lps: Array) -> Sketch:
    """Return `sketch` with terms and coefficients that better explain `lps` at the rows of `x`."""
    x = np.ascontiguousarray(x.T)
    own = sketch.log_densities(x).sum(axis=0)
    inside = np.isfinite(lps - own)
    if np.count_nonzero(inside) <= len(sketch.free):
        return sketch
    errors = lps - own - np.median((lps - own)[inside])
    spread = _spread(errors[inside])
    near = np.where(inside, np.abs(errors), np.abs(own - np.median(own[inside]))) < FAR * spread
    x, own, errors = x.compress(near, axis=1), own[near], np.where(inside, errors, -WALL * spread)
    lps, damping, trust = own + errors[near], DAMPING, TRUST + TRUST_A_VALUE * len(x)
    for made in range(STEPS):
        problem = _Linearised(sketch, x, lps, lps - own, widen=not made)
        for _ in range(MAX_TRIES):
            step = problem.step(damping)
            trial = problem.sketch.moved(step[:-1])
            new = trial.log_densities(x).sum(axis=0)
            if (
                problem.loss_of(lps - step[-1] - new) < problem.loss
                and np.median(own - new) < trust
            ):
                sketch, lps, own = trial, lps - step[-1], new
                damping = max(damping / DAMPING_FACTOR, RIDGE)
                break
            damping = max(damping * DAMPING_FACTOR, DAMPING)
        else:
            return sketch
    return _Linearised(sketch, x, lps, lps - own).narrowed()


def _spread(errors: Array) -> float:
    """Return the standard deviation that the median size of `errors` suggests."""
    return max(1.5 * float(np.median(np.abs(errors))), LEAST_SPREAD)


class _Linearised:
    """The weighted least-squares problem at `sketch`. Its last unknown is the free constant.

    The loss is Huber's smooth one where the warp has too little density, since chains stick
    there. Where it has too much, only proposals are lost, and the loss is Cauchy's.
    """

    def __init__(
        self, sketch: Sketch, x: Array, lps: Array, errors: Array, widen: bool = False
    ) -> None:
        self.sketch, self._x, self._lps, self._spread = sketch, x, lps, _spread(errors)
        scores, w = sketch.scores(x)
        leverage = BASE_LEVERAGE + np.einsum("ij,ij->j", w * w, w * w)
        self._weights = np.minimum(1, MAX_LEVERAGE * np.median(leverage) / leverage)
        sizes = np.hypot(1, errors / self._spread)
        root = np.sqrt(self._weights / np.where(errors > 0, sizes, sizes**2))
        scores *= root
        self._residuals, self.loss = errors * root, self.loss_of(errors)
        self._set(np.vstack([derivatives(sketch.free, x, scores), root]))
        if widen and len(new := self._missing(scores)):
            self.sketch = replace(sketch, free=np.concatenate([sketch.free, new]))
            self._set(np.vstack([self._design[:-1], derivatives(new, x, scores), root]))

    def _set(self, design: Array) -> None:
        self._design, gram = design, design @ design.T
        self._sizes = np.sqrt(np.diag(gram)) + 1e-100
        self._gram = gram / self._sizes / self._sizes[:, None]

    def loss_of(self, errors: Array) -> float:
        """Return the loss, in the units of a sum of squares."""
        sizes = np.hypot(1, errors / self._spread)
        losses = np.where(errors > 0, sizes - 1, np.log(sizes))
        return 2 * self._spread**2 * float(self._weights @ losses)

    def _solve(self, damping: float, right: Array) -> Array:
        damped = self._gram + damping * np.eye(len(self._gram))
        factor = linalg.cho_factor(damped.T, overwrite_a=True, check_finite=False)
        return np.asarray(linalg.cho_solve(factor, right, check_finite=False))

    def step(self, damping: float) -> Array:
        """Return the change in the coefficients, and in the constant."""
        return self._solve(damping, self._design @ self._residuals / self._sizes) / self._sizes

    def _variance(self, residuals: Array) -> float:
        return float(residuals @ residuals) / max(len(residuals) - len(self._gram), 1)

    def _missing(self, scores: Array) -> Terms:
        """Return the terms that the present ones cannot do without."""
        sketch, left = self.sketch, self._residuals - self.step(RIDGE) @ self._design
        least, targets = ENTER * max(self._variance(left), EXACT**2), sketch.free["target"]
        new = choose_terms(self._x, sketch, scores, self._design[:-1], targets, left, least)
        return new[: max(0, min(MAX_TERMS, len(left) // 2) - len(targets))]

    def narrowed(self) -> Sketch:
        """Return the sketch less each value's least useful term, where it can do without."""
        sketch, variance = self.sketch, self._variance(self._residuals)
        covariance = self._solve(RIDGE, np.eye(len(self._gram)))
        coefficients = sketch.free["coefficient"] * self._sizes[:-1]
        worth = coefficients**2 / np.diag(covariance)[:-1]
        worth[: 2 * len(sketch.order)] = np.inf
        idle = np.argsort(worth)[: np.count_nonzero(worth < LEAVE * variance)]
        idle = idle[np.sort(np.unique(sketch.free["target"][idle], return_index=True)[1])]
        while len(idle):
            shares = np.linalg.solve(covariance[np.ix_(idle, idle)], coefficients[idle])
            step = -covariance[:, idle] @ shares / self._sizes
            trial = replace(sketch, free=np.delete(sketch.moved(step[:-1]).free, idle))
            loss = self.loss_of(self._lps - step[-1] - trial.log_densities(self._x).sum(axis=0))
            if loss < self.loss + 2 * LEAVE * variance * len(idle):
                return trial
            idle = idle[: len(idle) // 4]
        return sketch
