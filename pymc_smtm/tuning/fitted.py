"""Fitting the whole sphere (``adapt="auto"``, ``"dense"`` and ``"diag"``).

A search first finds the modes and a Gaussian guess at each. After each epoch their spheres are
refitted to its draws, until that has settled.
"""

from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.transition import Move
from pymc_smtm.search.climb import NOISE_MARGIN
from pymc_smtm.settings import Array
from pymc_smtm.tuning import modes, moves, patches
from pymc_smtm.tuning.exploring import Exploring
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.noise import Noise
from pymc_smtm.tuning.searches import SURPRISE
from pymc_smtm.tuning.sphere import MIN_ESS, refit_with_warp
from pymc_smtm.tuning.strategy import SETTLED_ESS
from pymc_smtm.tuning.warp.bending import Bending
from pymc_smtm.tuning.warp.relations import relations_of

#: On a smooth density, this many effective draws of the slowest value in an epoch are enough.
SMOOTH_ESS = 100.0
#: A density is also rough if the autocorrelation time is above this: the sphere does not fit.
ROUGH_TIME = 5.0
#: A rough density has sticky places that tuning seldom meets, so its time is multiplied by this.
ROUGH_MARGIN = 2.0
#: Tuning goes on if a refit changes more than this (see `refit`): the mixing is out of date.
SMALL_CHANGE = 1.0
#: Where no other step waits for it, a tuning draw is this long or ends its epoch.
HURRIED_DRAW = 250
#: The log density of a log-concave target has a variance of at most d (Fradelizi, Madiman and
#: Wang 2016). This many times that, with a time this long, is not a heavy tail but a funnel.
FUNNEL_VARIANCE, FUNNEL_TIME = 2.0, 20.0


class Fitted(Exploring):
    """Adds leaps and short steps to the paper's transition."""

    @property
    def _rough(self) -> bool:
        """Whether the density is far from any that a sphere fits."""
        # Noise alone slows chains, by about the square of the acceptance rate that it allows.
        time = self.progress.mixing.time * (self.progress.noise or Noise()).acceptance ** 2
        mixture = self.progress.mixture
        bending = self.memory.modes[mixture.main_mode].bending
        known = bending.loose if mixture.main.warp else bending.rough
        return known or bool(mixture.patches) or (self.settings.sphere and time > ROUGH_TIME)

    @property
    def _noise(self) -> float:
        return (self.progress.noise or Noise()).deviation

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        if self.shared:
            return super().draw_length
        left = self.epoch_length - self.progress.epoch.made
        return min(max(HURRIED_DRAW, super().draw_length), left)

    def refit(self) -> bool:
        """Refit each sphere to the draws that it explains, and decide what else is to be done."""
        settings, progress, memory = self.settings, self.progress, self.memory
        mixing, parts = progress.mixing, progress.epoch.by_sphere(progress.mixture)
        shares = np.array([part[..., 0].size for part in parts], float)
        shares /= shares.sum()
        change = sum(
            shares[k] * self._refit(k, parts[k], shares[k]) for k in np.flatnonzero(shares).tolist()
        )
        if not memory.searches.count:  # The sphere that was given has had its chance.
            memory.searches.due = mixing.ess < MIN_ESS or mixing.drifting
        # A step that starts at its cap takes a while to come down to a target of the user's.
        smooth = settings.sphere and not (self._rough or settings.target_accept)
        enough = SMOOTH_ESS if smooth else SETTLED_ESS
        draws = mixing.ess * np.bincount(progress.mixture.modes, shares)
        shunned = modes.shunned(memory.modes, draws)
        # A warp needs a density that stays as it is.
        for k, mode in enumerate(() if self.shared or progress.noise else memory.modes):
            bending, sphere = mode.bending, progress.mixture.spheres[k]
            if shunned[k]:
                bending.due = settings.allow_dense and not bending.codes
            # Once the next epoch would end tuning, it is too late to gain by a better warp.
            elif shares[k] and not (bending.codes and mixing.ess > enough / 2):
                own = parts[k], float(shares[k]), self._guess(k)
                sphere = bending.consider(settings, progress, sphere, *own)
                progress.mixture = progress.mixture.with_sphere(k, sphere)
        memory.shunned, weights = bool(shunned.any()), modes.weights_for(memory.modes, draws)
        progress.mixture = patches.reweighted(progress.mixture, weights, shares)
        done = mixing.ess >= enough and change < SMALL_CHANGE and not self.search_due
        if progress.leap_acceptance < patches.LEAST_ACCEPTANCE:
            done &= not progress.mixture.patches
            kept = np.arange(len(progress.mixture)) < len(memory.modes)
            progress.mixture = progress.mixture.only(kept)
        elif self._may_patch:
            done &= not self._patch(slow=not done)
        if not done:
            memory.searches.resume(progress.elapsed * progress.chains)
        return done or self.hopeless

    def _patch(self, slow: bool) -> bool:
        """Add any patches that are called for, and tell if there were any."""
        progress, before = self.progress, len(self.progress.mixture)
        rows = np.concatenate(progress.epoch.draws)
        for k, mode in enumerate(self.memory.modes):
            progress.mixture = patches.on_places(progress.mixture, self.settings, rows, k, mode)
            progress.mixture, mode.angles = patches.far_sides(progress.mixture, k, mode.angles)
        if slow:
            progress.mixture = patches.patched(progress.mixture, rows, progress.mixing.time)
        return len(progress.mixture) > before

    @property
    def _may_patch(self) -> bool:
        """Whether a warp, which would do better, has had its chance."""
        bendings = [mode.bending for mode in self.memory.modes]
        pending = self.memory.searches.due or any(own.due and not own.codes for own in bendings)
        steady = self._leaps and not self.progress.noise
        return steady and self.settings.adapt == "auto" and not pending

    def _refit(self, k: int, draws: Array, share: float) -> float:
        """Refit sphere `k` to this `share` of the `draws`, and return the size of the change."""
        progress, mixture = self.progress, self.progress.mixture
        ess = share * progress.mixing.typical_ess
        # Few draws of one sphere among several are no sign that it is misplaced.
        ess *= len(mixture) == 1 or ess > MIN_ESS
        sphere, change, highest = refit_with_warp(mixture.spheres[k], draws, ess, self.settings)
        progress.mixture = mixture.with_sphere(k, sphere)
        if k < len(self.memory.modes):
            self._watch_for_higher_ground(self.memory.modes[k].bending, sphere, highest)
        return change

    def _watch_for_higher_ground(self, bending: Bending, sphere: Geometry, highest: float) -> None:
        """Make a search due if the `highest` density that `sphere` has seen is a surprise."""
        searches = self.memory.searches
        highest -= self._noise * (self._noise + NOISE_MARGIN)  # Chains hold its high values.
        if not searches.count:
            return
        if sphere.warp:
            if highest > bending.top + SURPRISE * searches.count:
                searches.due, bending.top = True, highest
        elif highest > searches.ceiling:
            searches.due, searches.ceiling = True, highest

    def move(self, tries: int, weight: int) -> Move:
        """Return the transition with `tries` tries."""
        move, progress = moves.fitted_move(self.settings, tries, weight), self.progress
        if not self._leaps:
            return move
        # Where leaps stick in places, their mean acceptance is no reason to take fewer steps.
        acceptance = min(progress.leap_acceptance, moves.FIRST_ACCEPTANCE if self._rough else 1)
        return moves.with_leaps(move, self.settings, acceptance, len(self.memory.modes))

    def thin(self, time: float) -> int:
        """Return the transitions that a draw needs, given their autocorrelation `time`."""
        return super().thin(time * ROUGH_MARGIN if self._rough and not self.shared else time)

    def concluded(self, findings: Findings) -> Findings:
        """Add word of a sphere that nothing has fitted, of modes, of funnels, and of a warp."""
        progress, memory = self.progress, self.memory
        mixing, mixture, found = progress.mixing, progress.mixture, findings.found
        found |= Found.UNFITTED * (not progress.elapsed and self.settings.scale is None)
        wide = mixing.lp_variance > FUNNEL_VARIANCE * (self.settings.dim + self._noise**2)
        found |= Found.FUNNEL * (wide and mixing.time > FUNNEL_TIME)
        found |= Found.WARPED * any(sphere.warp for sphere in mixture.spheres)
        found |= Found.MODES * memory.shunned
        if found & Found.LEAPING:  # Necks and relations describe the whole posterior.
            return replace(findings, found=found)
        bending, warp = memory.modes[mixture.main_mode].bending, mixture.main.warp
        relations = relations_of(warp, bending.codes) if warp else ()
        return replace(findings, found=found, necks=bending.necks, relations=relations)
