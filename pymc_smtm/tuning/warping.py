"""Giving one mode a warp: from the density's values, or failing that from the draws."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.search import structure
from pymc_smtm.search.density import Objective
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.tempering import resample
from pymc_smtm.settings import Settings
from pymc_smtm.tuning import checks, modes, moves
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.elliptical import MIN_ESS, refit_with_warp, under
from pymc_smtm.tuning.epoch import MAX_ROWS
from pymc_smtm.tuning.mixture import shared_out
from pymc_smtm.tuning.necks import necks_of
from pymc_smtm.tuning.sample import Draws
from pymc_smtm.tuning.state import State
from pymc_smtm.tuning.transport.likelihood import diagonal, fit_draws
from pymc_smtm.tuning.transport.training import USABLE, Training

#: A value's law given the earlier ones is learned from about this many times its effective draws,
#: since it mixes faster than they do.
CONDITIONAL_GAIN = 5.0


def examine(state: State, settings: Settings, objective: Objective, k: int) -> Training | None:
    """Find the scale parameters and the necks of mode `k`, and return any start for its warp."""
    mode, sphere = state.modes[k], state.mixture.spheres[k].affine
    objective.visit(sphere.loc[None])
    scale = sphere.scale.times(1 / settings.radius)
    start = Peak(sphere.loc, float(objective(sphere.loc[None])[0]), scale)
    # The peak may lie deep in a neck. But the sphere may rest on few draws, or span a valley.
    sound = state.mixing.typical_ess > MIN_ESS and start.lp > np.median(state.draws.rows[:, -1])
    start = start if sound else mode.peak or start
    log_evidence = float(np.logaddexp.reduce([own.log_mass for own in state.modes]))
    if start.lp == -math.inf or modes.taken_in(state.mixture, log_evidence, k, start):
        _note(state, k, necks=())
        return None
    own = modes.alone(objective, state.mixture, k, start.x[None])
    found, state.codes = structure.examine(own, start), objective.codes()
    _note(state, k, necks=necks_of(found, state.codes), log_examined=found.peak.log_mass)
    if found.marginals and mode.peak:
        _note(state, k, log_mass=found.peak.log_mass)
    if ends := found.endless:
        points = np.array([end.x for end in ends]), np.array([end.lp for end in ends])
        checks.follow_strays(state, objective, points)
    return Training.begin(own, found) if settings.adapt == "auto" and not state.improper else None


def train(state: State, objective: Objective, k: int, training: Training) -> bool:
    """Make a round of the `training` of mode `k`'s warp, and tell whether another would pay."""
    known = training.rotation.inverse.rows(training.anchors[:, :-1])
    own = modes.alone(objective, state.mixture, k, known)
    return training.advance(own, state.mixture.spheres[k].affine.scale)


def install(state: State, settings: Settings, k: int, training: Training) -> None:
    """Put mode `k`'s own sphere under the best warp of a `training`, if that is of use."""
    if not training.misfit < USABLE:
        _note(state, k, sketch=None if training.rotation else training.best)
        return
    mixture = state.mixture.with_sphere(k, under(state.mixture.spheres[k], training.warp, settings))
    # The mode's other components made up for what the warp now does.
    kept = np.flatnonzero((mixture.modes != k) | (np.arange(len(mixture)) == k))
    state.mixture = shared_out(mixture.only(kept), np.bincount(mixture.modes, mixture.weights))
    # So far the chains may have been held in a neck, or kept out of one.
    state.draws, state.log_step = Draws(), moves.log_fitted_step(settings)
    state.start_over()


def fit_to_draws(state: State, settings: Settings, fit: Fit) -> None:
    """Fit the warp of each mode that has a sketch to the sample."""
    sample = fit.sample
    for k, mode in enumerate(state.modes):
        weights, sphere = sample.weights * fit.responsibilities[k], state.mixture.spheres[k]
        if mode.sketch and (ess := sample.ess(weights)) > MIN_ESS:
            x = sphere.window.wrap(sample.x[resample(weights, min(len(weights), MAX_ROWS))])
            sketch = mode.sketch if sphere.warp else diagonal(mode.sketch, x)
            sketch = fit_draws(sketch, x, CONDITIONAL_GAIN * ess)
            sphere = refit_with_warp(under(sphere, sketch.warp, settings), x, ess, settings)[0]
            state.mixture = state.mixture.with_sphere(k, sphere)
            _note(state, k, sketch=sketch)


def _note(state: State, k: int, **changes: Any) -> None:
    state.modes = (*state.modes[:k], replace(state.modes[k], **changes), *state.modes[k + 1 :])
