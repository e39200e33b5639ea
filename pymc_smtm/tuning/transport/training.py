"""Rounds that draw points from a warp, evaluate them, and fit the warp to their values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.warp import Warp
from pymc_smtm.kernel.window import Window
from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.rotation import Rotation
from pymc_smtm.search.structure import Structure
from pymc_smtm.settings import Array
from pymc_smtm.tuning.transport.guess import from_marginals, gaussian, sources_of
from pymc_smtm.tuning.transport.regression import improve
from pymc_smtm.tuning.transport.sketch import Sketch

#: A round evaluates this many points for each term, and at least the second number.
POINTS_A_TERM, MIN_POINTS = 1.5, 300
#: A fit uses the points of this many rounds. Older ones lie where a worse warp put them.
ROUNDS_KEPT = 3
#: Inputs are drawn this many times too wide: one in each point, and this many first values each
#: with this chance. So the fit sees necks and tails that hold too little mass for draws to show.
WIDENING, WIDENED, WIDE_CHANCE = 2.0, 4, 0.25
#: An input that is widened past this holds no mass, and is drawn in again.
FARTHEST = 4.5
#: In the misfit no error counts for more than this many medians, or its square if it is one that
#: makes chains stick.
MAX_ERROR = 5.0
#: Below this misfit, the sphere loses more leaps than the warp does: its own is about 0.5.
GOOD_FIT = 0.35
#: Above this misfit, chains stick in places, so more rounds are worth a try. Above the second, the
#: conditionals have misled the fit, and it is of no use.
LOOSE, USABLE = 0.6, 3.0
#: A fit that is this many times worse than the best is no place to go on from.
SETBACK = 2.0
#: Training ends when this many rounds have not saved their cost in a run of this many draws. A fit
#: of no use yet gets twice the rounds.
PATIENCE, DRAWS = 4, 4000
#: A close fit gets only this many, unless it began far off and has false terms to shed.
CLOSE_PATIENCE = 2
#: Bounds the work where the misfit is vast and falls slowly.
MAX_ROUNDS = 40


@dataclass
class Training:
    """A warp in training. Its arrays are replaced, never changed.

    Attributes
    ----------
    sketch, best : Sketch
        The latest fit, and the one whose own points it missed least.
    level : float
        A log density near the peak, from which the others are counted.
    anchors : ndarray
        Points from the conditionals, as rows that end with the log density. Every fit keeps them,
        so none can forget a neck.
    batches : tuple of ndarray
        The same for the latest rounds.
    rotation : Rotation
        The coordinates that all those are in.
    misfits : tuple of float
        The least misfit after each round: about the standard deviation of the log ratio of the
        target's density to the warp's.
    """

    sketch: Sketch
    best: Sketch
    level: float
    anchors: Array
    rotation: Rotation
    batches: tuple[Array, ...] = ()
    misfits: tuple[float, ...] = ()

    @classmethod
    def begin(cls, objective: Objective, structure: Structure) -> "Training":
        """Start from the conditionals, or without any from the Gaussian guess."""
        sketch = gaussian(structure.peak, structure.order, sources_of(structure))
        objective = structure.rotation.density(objective)
        sketch = replace(sketch, logits=objective.logits)
        x, level = np.empty((0, len(sketch.order))), structure.peak.lp
        if structure.marginals:
            sketch, x = from_marginals(sketch, structure.marginals, objective.rng)
        rises = _rises(objective, x, level, sketch, structure.peak.scale)
        anchors = np.column_stack([x, rises])[rises > -math.inf]
        return cls(sketch, sketch, level, anchors, structure.rotation)

    @property
    def misfit(self) -> float:
        """That of the best fit."""
        return min(self.misfits, default=math.inf)

    @property
    def warp(self) -> Warp:
        """The best fit, as a map to the density's own coordinates."""
        return replace(self.best.warp, combination=self.rotation.combination)

    def advance(self, objective: Objective, outline: Scale) -> bool:
        """Make one round, and tell whether another would pay. `outline` is the affine fit's."""
        sketch, least, objective = self.sketch, self.misfit, self.rotation.density(objective)
        objective.visit(np.vstack([self.best.centre, self.anchors[:, :-1]]))
        count = max(MIN_POINTS, round(POINTS_A_TERM * len(sketch.free)))
        x, jacobians = sketch.warp.apply(w := _widened(objective.rng, sketch, count))
        rises = _rises(objective, x, self.level, sketch, outline)
        errors = np.where(rises > -math.inf, rises + jacobians + (w * w).sum(1) / 2, -math.inf)
        batch = np.column_stack([x, rises])[np.isfinite(x).all(axis=1)]
        self.batches = (*self.batches[1 - ROUNDS_KEPT :], batch)
        known = self.anchors[:: 1 + len(self.anchors) // count].T
        missed = known[-1] - sketch.log_densities(known[:-1]).sum(axis=0)
        misfit = _misfit(np.append(errors, missed))
        if misfit < least:
            self.best = sketch
        self.misfits += (min(misfit, least),)
        if misfit < GOOD_FIT or len(self.misfits) == MAX_ROUNDS:
            return False
        patience = PATIENCE * (1 if self.misfit < USABLE else 2)
        if self.misfit < LOOSE and self.misfits[0] < USABLE:
            patience = CLOSE_PATIENCE
        if len(self.misfits) > patience:
            saving = _time(self.misfits[-1 - patience]) - _time(self.misfit)
            if not saving * DRAWS > patience * count:
                return False
        points = np.concatenate([self.anchors, *self.batches])
        start = sketch if misfit < SETBACK * least else self.best
        self.sketch = improve(start, points[:, :-1], points[:, -1])
        return True


def _widened(rng: np.random.Generator, sketch: Sketch, count: int) -> Array:
    dim = len(sketch.order)
    chances = np.full(dim, min(WIDE_CHANCE, 1 / dim))
    chances[sketch.order[:WIDENED]] = WIDE_CHANCE
    w = rng.standard_normal((count, dim))
    return np.where(
        (rng.random(w.shape) < chances) & (WIDENING * abs(w) < FARTHEST), WIDENING * w, w
    )


def _rises(objective: Objective, x: Array, level: float, sketch: Sketch, outline: Scale) -> Array:
    """Return the log densities above `level`."""
    lps = np.full(len(x), -math.inf)
    if (inside := Window.around(sketch.centre, outline, objective.reach).holds(x)).any():
        lps[inside] = objective(x[inside])
    return rounded(lps - level)


def _misfit(errors: Array) -> float:
    """Return the spread of `errors`. One of -inf is a point beyond a wall."""
    if not (inside := np.isfinite(errors)).any():
        return math.inf
    middle = float(np.median(errors[inside]))
    limit = max(1, MAX_ERROR * np.median(np.abs(errors[inside] - middle)))
    clipped = np.clip(np.nan_to_num(errors - middle, nan=-limit), -limit, MAX_ERROR * limit)
    return math.sqrt(np.mean(clipped**2) / inside.mean())


def _time(misfit: float) -> float:
    """Return about the autocorrelation time that a misfit allows: by leaps, then by steps."""
    return 1 + 2 * misfit + 4 * misfit * misfit
