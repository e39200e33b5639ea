"""Fitting a mixture to draws that another sampler made."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.effort import Effort
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.survey import Search
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import modes
from pymc_smtm.tuning.epoch import Epoch
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.necks import Neck
from pymc_smtm.tuning.searches import FIRST_SCALE
from pymc_smtm.tuning.sphere import MIN_ESS, around, refit
from pymc_smtm.tuning.territory import within

#: The search for modes climbs from this many of the draws.
STARTS = 8
#: A refit moves a sphere only so far, so it is repeated this often.
REFITS = 4
#: A warp is fitted if the log of the target's density over the sphere's has a standard deviation
#: above this. Below it, a bridge's error is within twice that of a perfect fit.
LOOSE = 1.2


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
    starts = rows[:: math.ceil(len(rows) / STARTS)]
    guess = Scale.of(np.maximum(rows[:, :-1].std(axis=0), 1e-300) * FIRST_SCALE)
    search = Search(starts[:, :-1], starts[:, -1], guess, Effort(settings.search))
    while (survey := search.advance(objective)) is None:
        pass
    known = tuple(
        Mode(peak, log_mass=modes.laplace(peak), places=survey.spots[peak]) for peak in survey.peaks
    )
    spheres = tuple(around(peak, settings, objective.reach) for peak in survey.peaks)
    mixture, epoch = Mixture(spheres, modes.weights_for(known)), Epoch(draws.shape[1], (draws,))
    if len(known) > 1:
        modes.weigh(objective, mixture, known)
    parts, ess = epoch.by_sphere(mixture), epoch.mixing(mixture).typical_ess
    shares = np.array([part[..., 0].size for part in parts]) / len(rows)
    for k in np.flatnonzero(shares).tolist():
        own = within(objective, settings, mixture, known, k)
        own.visit(rows[:, :-1])
        sphere = _fitted(own, settings, known[k], spheres[k], parts[k], shares[k] * ess)
        mixture = mixture.with_sphere(k, sphere)
    lacking = survey.crowded or modes.shunned(known, shares * len(rows)).any()
    mixture = Mixture(mixture.spheres, modes.weights_for(known, shares * len(rows)))
    return Imitation(mixture, bool(lacking), known[0].bending.necks if len(known) == 1 else ())


def _fitted(
    objective: Objective, settings: Settings, mode: Mode, sphere: Geometry, draws: Array, ess: float
) -> Geometry:
    if ess < MIN_ESS:
        return sphere
    for _ in range(REFITS):
        sphere = refit(sphere, draws[..., :-1], ess, True, settings.allow_dense, True)[0]
    rows = np.concatenate(draws)
    if not settings.allow_dense or np.std(rows[:, -1] - sphere.log_density(rows[:, :-1])) < LOOSE:
        return sphere
    assert mode.peak
    return mode.bending.imitate(objective, settings, sphere, mode.peak, draws, ess)
