"""Checks that the density is one that tuning can fit: not random, and not improper."""

import math

import numpy as np

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.improper import runaway_direction
from pymc_smtm.settings import Array
from pymc_smtm.tuning.epoch import Mixing
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.noise import measure_noise
from pymc_smtm.tuning.state import State


def is_newly_random(state: State, objective: Objective, chains: Points) -> bool:
    """Measure any noise, which varies from place to place and may be absent at the start."""
    before = state.noise
    state.noise = measure_noise(objective.logp, *chains) or before
    state.found |= Found.RANDOM * bool(state.noise)
    return bool(state.noise and not before)


def follow_strays(state: State, objective: Objective, points: Points) -> None:
    """Give up if one of the `points` has strayed along a direction with no bound."""
    if state.search and state.search.known.peaks and not state.shared:
        peak = state.search.known.best
        objective.visit(np.vstack([points[0], peak.x]))
        if (direction := runaway_direction(objective, peak, *points)) is not None:
            give_up(state, objective, direction)


def give_up(state: State, objective: Objective, direction: Array) -> None:
    """Take note that the density does not fall along `direction`."""
    state.found, state.direction = state.found | Found.IMPROPER, objective.name_direction(direction)
    state.mixture, state.modes = Mixture.of(state.mixture.main.affine), (Mode(),)
    state.mixing, state.misfit = Mixing(), math.nan
