"""Rounds of importance sampling between epochs: for the modes' masses, and for new components."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Settings
from pymc_smtm.tuning import mixture, modes
from pymc_smtm.tuning.archive import Batch
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.elliptical import MIN_ESS, around
from pymc_smtm.tuning.sample import Sample
from pymc_smtm.tuning.state import State

#: Weighing draws this many points from each component and each guess, and with several of them or a
#: warp at least the second number in all.
WEIGHINGS, LEAST_WEIGHINGS = 32, 256
#: A sphere under a warp is also tried this many times as wide, for a warp errs most in the tails.
WIDER = 1.6
#: Each new component is tried on this many points, and this many more for each value.
TRIALS, TRIALS_A_VALUE = 64, 8
#: They are kept if they leave less than this power of the misfit, less the second number, which
#: pays for their calls. Below the third share of it, the epochs so far are no guide to the new fit.
LEFT_OVER, LEAST_GAIN, NEW_FIT = 0.9, 0.1, 0.6
#: No chain is put on a point with less than this share of the largest weight.
LEAST_WEIGHT = 1e-4


def weigh(
    state: State,
    settings: Settings,
    objective: Objective,
    chains: Points,
    guesses: tuple[Peak, ...],
) -> None:
    """Measure the modes' masses, drop those that prove negligible, and spread the chains out."""
    known = state.mixture
    spheres = (*known.spheres, *(around(guess, settings, objective.reach) for guess in guesses))
    if settings.dim <= mixture.MAX_DIM:
        spheres += tuple(replace(s, scale=s.scale.times(WIDER)) for s in known.spheres if s.warp)
    count = max(WEIGHINGS * len(spheres), 2 * len(chains[0]))
    if len(spheres) > 1 or known.main.warp:
        count = max(count, LEAST_WEIGHINGS)
    centres = np.array([sphere.affine.loc for sphere in known.spheres])
    objective.visit(np.vstack([chains[0], centres]))
    _draw(state, objective, spheres, count)
    if not len(state.archive):
        return
    fit = state.fit()
    if len(state.modes) > 1:
        weighed, negligible = modes.weighed(fit, state.modes)
        kept = ~negligible | modes.may_hide_mass(fit, weighed)
        state.modes = tuple(compress(weighed, kept))
        state.dropped += tuple(m.peak for m in compress(weighed, ~kept) if m.peak)
        state.fence_in(objective.prior, centres[kept[known.modes]])
        known = known.only(np.flatnonzero(kept[known.modes]))
        state.mixture = mixture.shared_out(known, modes.shares_of(state.modes))
    # Among several modes, a sphere in a neck might be drawn away to another's bulk.
    refits = len(state.draws.rows) or (guesses and len(state.modes) == 1)
    if refits and fit.sample.ess(fit.sample.weights) > MIN_ESS:
        adopt(state, mixture.converged(Fit(state.mixture, fit.sample), settings), regroup=True)
    state.landing = _spread_out(fit.sample, len(chains[0]), objective.rng)


def grow(state: State, settings: Settings, objective: Objective, chains: Points) -> bool:
    """Try new components on fresh points, and keep them if they lower the misfit."""
    trial = mixture.grown(state.fit())
    if not (new := trial.spheres[len(state.mixture) :]):
        return False
    objective.visit(chains[0])
    _draw(state, objective, new, len(new) * (TRIALS + TRIALS_A_VALUE * settings.dim))
    before = state.fit()
    fit = mixture.pruned(mixture.converged(Fit(trial, before.sample), settings))
    if not fit.misfit < before.misfit**LEFT_OVER - LEAST_GAIN:
        return False
    state.mixture, state.misfit = fit.mixture, fit.misfit
    if fit.misfit < NEW_FIT * before.misfit:
        # Components may come and go without end, so the epochs must go on growing.
        state.start_over(state.epochs)
        state.landing = _spread_out(fit.sample, len(chains[0]), objective.rng)
    return True


def adopt(state: State, fit: Fit, regroup: bool) -> None:
    """Take a refitted mixture, less what it can do without, and `regroup` it into modes."""
    fit = mixture.pruned(fit)
    state.mixture = fit.mixture
    if regroup and len(fit.mixture) > 1:
        state.mixture, state.modes = modes.regrouped(fit, state.modes)


def _draw(state: State, objective: Objective, spheres: tuple[Geometry, ...], count: int) -> None:
    proposal = Mixture(spheres, np.full(len(spheres), 1 / len(spheres)))
    state.archive = state.archive.added(Batch.drawn(objective, proposal, count))


def _spread_out(sample: Sample, count: int, rng: np.random.Generator) -> Points:
    """Return a different point for each chain, chosen by weight.

    That takes chains out of necks and minor modes, and lets R-hat see what they do not share.
    """
    distinct = np.sort(np.unique(sample.x[:, 0], return_index=True)[1])
    weights = sample.weights[distinct]
    usable = distinct[weights >= LEAST_WEIGHT * weights.max()]
    # Gumbel's trick chooses without replacement.
    keys = np.log(sample.weights[usable]) + rng.gumbel(size=len(usable))
    chosen = np.resize(usable[np.argsort(-keys)], count)
    return sample.x[chosen], sample.logs[chosen] + sample.log_evidence
