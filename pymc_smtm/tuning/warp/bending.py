"""When to learn a warp, and whether to keep it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.structure import examine
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.necks import Neck, deep_in, necks_of
from pymc_smtm.tuning.sphere import pays, refit
from pymc_smtm.tuning.strategy import Positions, Progress
from pymc_smtm.tuning.warp.guess import gaussian
from pymc_smtm.tuning.warp.likelihood import fit_draws
from pymc_smtm.tuning.warp.sketch import Sketch
from pymc_smtm.tuning.warp.training import DRAWS, LOOSE, USABLE, Training

#: A sphere that fits has an autocorrelation time of up to this, in a short epoch's estimate.
FITTING_TIME = 5.0
#: On a density that the search found rough, the first look comes at this many times less.
ROUGH_DOUBT = 2.0
#: Learning a warp costs about this many climbs, and this many more evaluations for each value.
CLIMBS, EVALS_A_VALUE = 3.0, 200.0
#: A heavy tail is slow too, until it has been stretched, but its log density depends on the radius
#: alone. A warp needs the rest to exceed this, and this share of it after each further epoch.
LOPSIDED, EASING = 0.6, 0.75
#: It needs this many times more where the search saw heavy tails, whose peak is hard to measure.
HEAVY_DOUBT = 5.0
#: One mode among several needs this many draws to show whether it is the one that is slow.
LEAST_ROWS = 50
#: A chain that has sunk into a neck is put on one of this many points of the first warp.
LANDING = 32
#: A warp is trained again, with the draws, while chains are this many times slower than on a
#: sphere that fits, and once the typical value has the second number of effective draws.
SLOW, ENOUGH_ESS = 2.0, 10.0
#: A value's law given the earlier ones is learned from about this many times its effective draws,
#: since it mixes faster than they do.
CONDITIONAL_GAIN = 5.0


@dataclass
class Bending:
    """The work on a warp.

    Attributes
    ----------
    climb_cost, rough, heavy
        The evaluations of the search's first climb, and what it saw, as in `Survey`.
    due : bool
        Whether `advance` must come before the next transition.
    training : Training or None
        The latest fit, once the density has been examined.
    necks, codes
        What the slices found, and the code of each value's name. There are no codes until then.
    endless : tuple of Peak
        The last slices along any way in which the mass never fell.
    top : float
        The log density, as the sphere sees it through the warp, that its peak should have. It is
        infinite while no fit to values has been of use.
    """

    climb_cost: int = 0
    rough: bool = False
    heavy: bool = False
    due: bool = False
    training: Training | None = None
    necks: tuple[Neck, ...] = ()
    codes: tuple[int, ...] = ()
    endless: tuple[Peak, ...] = ()
    top: float = math.inf

    @property
    def loose(self) -> bool:
        """Whether the warp leaves a misfit large enough for chains to stick in places."""
        return self.top == math.inf or bool(self.training and self.training.misfit > LOOSE)

    def consider(
        self,
        settings: Settings,
        progress: Progress,
        sphere: Geometry,
        draws: Array,
        share: float,
        guess: Peak,
    ) -> Geometry:
        """After an epoch, make the work due if it would pay. Returns the sphere for the next.

        `draws` are those in the sphere's mode, which are this `share` of all.
        """
        time, ess = progress.mixing.time, share * progress.mixing.typical_ess
        fitting = FITTING_TIME * (1 if settings.sphere else settings.dim)
        # Chains may mix fairly well on a rough density just because they miss its neck.
        fitting /= ROUGH_DOUBT if self.rough and not self.codes else 1
        seen = share == 1 or draws[..., 0].size >= LEAST_ROWS
        if not (time > fitting and seen and settings.allow_dense):
            return sphere
        rows = draws.reshape(-1, settings.dim + 1)
        if not self.codes:
            least = LOPSIDED * EASING**progress.epochs * (HEAVY_DOUBT if self.heavy else 1)
            cost = CLIMBS * self.climb_cost + EVALS_A_VALUE * settings.dim
            lopsided = self.rough or not _lopsidedness(guess, rows) < least
            self.due = lopsided and (time - fitting) * DRAWS * share > cost
        elif self.training and time > SLOW * fitting and ess > ENOUGH_ESS:
            if self.top == math.inf:
                return _fitted_to_draws(self.training, sphere, settings, draws[..., :-1], ess)
            self.training.resume(rows)
            self.due = True
        return sphere

    def advance(
        self, objective: Objective, settings: Settings, sphere: Geometry, guess: Peak
    ) -> Geometry | None:
        """Make one round of calls. After the last, return the warped sphere if it is of use."""
        if (training := self.training) is None:
            structure, self.codes = examine(objective, guess), objective.codes()
            self.necks = necks_of(structure.profiles, self.codes)
            self.endless = tuple(end for own in structure.profiles for end in own.endless)
            self.due = settings.adapt == "auto"
            self.training = Training.begin(objective, structure) if self.due else None
            return None
        objective.visit(np.vstack([training.best.centre, training.known[:, :-1]]))
        if training.advance(objective, sphere.affine.scale):
            return None
        self.due = False
        return self.so_far(settings, sphere)

    def imitate(
        self, objective: Objective, settings: Settings, sphere: Geometry, guess: Peak, draws: Array,
        ess: float,
    ) -> Geometry:  # fmt: skip
        """Do all the work at once, given sound `draws`. Returns the sphere that fits them best."""
        self.advance(objective, settings, sphere, guess)
        assert self.training
        rows, warped = np.concatenate(draws), None
        self.training.resume(rows)
        while self.due:
            warped = self.advance(objective, settings, sphere, guess)
        warped = warped or _fitted_to_draws(self.training, sphere, settings, draws[..., :-1], ess)
        return warped if pays(warped, rows[:, :-1]) else sphere

    def so_far(self, settings: Settings, sphere: Geometry) -> Geometry | None:
        """Return the sphere under the best fit yet, if that is of use."""
        if (training := self.training) is None or not training.misfits:
            return None
        warped, visited = _warped(sphere, training.best, settings), training.visited[:, :-1]
        if not (pays(warped, visited) if len(visited) else training.misfit < USABLE):
            return None
        self.top = training.top
        return warped

    def rescued(self, objective: Objective, sphere: Geometry, positions: Positions) -> Positions:
        """Return the chains' places on the first warp.

        On a sphere alone, chains sink into a neck and stay. Those in its last hundredth of the mass
        are moved. The others stay put, since one of them may be in another mode.
        """
        x, lps = (part.copy() for part in positions)
        for c in np.flatnonzero(deep_in(self.necks, x)):
            points = sphere.draw(LANDING, objective.rng)
            points = points[sphere.window.holds(points)]
            found = objective(points)
            # Gumbel's trick chooses by weight.
            weights = found - sphere.log_density(points) + objective.rng.gumbel(size=len(points))
            if (usable := np.isfinite(weights)).any():
                k = np.where(usable, weights, -np.inf).argmax()
                x[c], lps[c] = points[k], found[k]
        return x, lps


def _lopsidedness(guess: Peak, draws: Array) -> float:
    """Return the typical error of the draws' log densities, as foretold by their distance alone."""
    draws = draws[np.unique(draws[:, 0], return_index=True)[1]]
    radii = np.log1p((guess.scale.solve(draws[:, :-1] - guess.x) ** 2).sum(axis=1))
    radii, lps = np.sort(radii), draws[np.argsort(radii), -1]
    errors = np.interp(radii[1::2], radii[::2], lps[::2]) - lps[1::2]
    return float(np.median(np.abs(errors))) if len(errors) else math.inf


def _fitted_to_draws(
    training: Training, sphere: Geometry, settings: Settings, x: Array, ess: float
) -> Geometry:
    """Return a warped sphere for draws of shape (chains, rows, d), and keep its sketch."""
    sketch, rows = training.best, x.reshape(-1, settings.dim)
    sketch = sketch if sphere.warp else _diagonal(sketch, sphere, settings)
    training.best = fit_draws(sketch, rows, CONDITIONAL_GAIN * ess)
    sphere = _warped(sphere, training.best, settings)
    w = sphere.unwarp(rows)[0].reshape(x.shape)
    return refit(sphere, w, ess, rotate=True, allow_dense=True, fit_tail=settings.fits_tail)[0]


def _diagonal(sketch: Sketch, sphere: Geometry, settings: Settings) -> Sketch:
    """Return a sketch with the order and sources of `sketch`, and only the widths of `sphere`."""
    guess = Peak(sphere.loc, math.nan, sphere.scale.times(1 / settings.radius))
    alone = tuple(own[:0] for own in sketch.sources)
    return replace(gaussian(guess, sketch.order, alone), sources=sketch.sources)


def _warped(sphere: Geometry, sketch: Sketch, settings: Settings) -> Geometry:
    """Return the sphere that suits a standard normal, under the warp of `sketch`."""
    loc, scale = np.zeros(settings.dim), Scale.of(np.full(settings.dim, settings.radius))
    tail = settings.tail or 1.0
    return replace(sphere, loc=loc, scale=scale, tail=tail, warp=sketch.warp, outline=sphere.affine)
