"""Fitting a mixture to draws that another sampler made, by the tasks of tuning."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective
from pymc_smtm.search.multistart import FIRST_SCALE, MAX_MODES
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import mixture, modes, placing, warping, weighing
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.epoch import Epoch
from pymc_smtm.tuning.necks import Neck
from pymc_smtm.tuning.sample import Draws
from pymc_smtm.tuning.schedule import LOOSE_MISFIT
from pymc_smtm.tuning.state import State

#: The search for modes starts from this many of the draws.
STARTS = 8


@dataclass(frozen=True)
class Imitation:
    """A density like the draws', and what the target says that they should have.

    Attributes
    ----------
    lacks_a_mode : bool
        Whether the target has a mode that the draws all but miss.
    necks : tuple of Neck
    """

    mixture: Mixture
    lacks_a_mode: bool
    necks: tuple[Neck, ...]


def imitate(objective: Objective, settings: Settings, draws: Array) -> Imitation:
    """Fit a mixture to `draws` of shape (chains, rows, d + 1), with the log density last."""
    rows = np.concatenate(draws)
    x, starts = rows[:, :-1], rows[:: math.ceil(len(rows) / STARTS)]
    spread = Scale.of(np.maximum(x.std(axis=0), 1e-300) * FIRST_SCALE * settings.radius)
    first = Mixture.of(Geometry(True, x[0], spread, 1.0, objective.reach))
    state, chains = State((), first, 0.0, leaps=True, elapsed=1), (starts[:, :-1], starts[:, -1])
    search = placing.new_search(state, settings, chains)
    while not search.finished:
        search.advance(objective)
    placing.place(state, settings, search)
    # The modes are weighed before the draws come in, so that those can be judged by them.
    weighing.weigh(state, settings, objective, chains, ())
    state.draws = Draws(rows, Epoch(draws.shape[1], (draws,)).mixing(first).typical_ess)
    fit = mixture.converged(state.fit(), settings)
    state.mixture, sample = fit.mixture, fit.sample
    counts = np.bincount(fit.mixture.locate(x)[1], minlength=len(state.modes)).astype(float)
    log_evidence = float(np.logaddexp.reduce([mode.log_mass for mode in state.modes]))
    lacking = modes.shunned(state.modes, log_evidence, counts).any()
    if settings.allow_dense and fit.misfit > LOOSE_MISFIT:
        for k in np.flatnonzero(counts > modes.NOTABLE * len(x)).tolist():
            if training := warping.examine(state, settings, objective, k):
                while warping.train(state, objective, k, training):
                    pass
                warping.install(state, settings, k, training)
        warping.fit_to_draws(state, settings, Fit(state.mixture, sample))
        state.mixture = mixture.converged(Fit(state.mixture, sample), settings).mixture
    crowded = len(search.known.modes) > MAX_MODES
    necks = modes.necks_of_all(state.modes, counts, sample.log_evidence)
    return Imitation(state.mixture, bool(lacking or crowded), necks)
