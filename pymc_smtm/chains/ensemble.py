"""What a group of chains holds, and how that is saved and put back."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_smtm.chains.carrying import CarryingChain
from pymc_smtm.chains.chain import Chain
from pymc_smtm.checkpoint.state import State
from pymc_smtm.kernel.hierarchy.tables import Hierarchy
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.transition import (
    JACOBIAN,
)
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.blobs import Blobs, Evaluation, gather, pick
from pymc_smtm.targets.protocol import Density
from pymc_smtm.tuning.findings import Findings
from pymc_smtm.tuning.snapshot import TAG
from pymc_smtm.tuning.tuner import Tuner

#: The registers that tuning depends on.
_STEERING = ("log_step", "log_step_mean", "clock", "spare")


class Ensemble:
    """Chains and their tuner, or the kernel that it came to.

    `shared` and `given` are as for `Tuner`. The `density` says what is swept.
    """

    def __init__(
        self,
        settings: Settings,
        weigher: Weigher,
        reach: Array,
        rngs: Sequence[np.random.Generator],
        shared: bool = False,
        given: bool = True,
        density: Density | None = None,
    ) -> None:
        self._weigher, self._asked = weigher, (settings, reach, shared, given)
        self._sites = density.sweeps.sites if density and density.sweeps else None
        plates = density.plates if density and settings.free_to_sweep else None
        self._hierarchy = plates.hierarchy if plates else None
        self.started = False
        self._tuned: tuple[Kernel, Findings] | None = None
        #: Evaluations, and those not finite, that the next draw of each chain is to report.
        self._unreported = np.zeros((len(rngs), 2))
        #: The draws so far, and those in each part of each neck.
        self._visits = np.zeros(0)
        #: As in `State`.
        self._worst, self.restarts = np.zeros(0), tuple[int, ...]()
        #: The kernel and statistics that stay the same once tuning has settled, or ended.
        self._steady: tuple[Kernel, Array] | None = None
        self._arrange(rngs, self._hierarchy)

    def _arrange(self, rngs: Sequence[np.random.Generator], hierarchy: Hierarchy | None) -> None:
        """Make new chains and a new tuner. Of a `hierarchy`, the sphere gets only the globals."""
        (settings, reach, shared, given), sites = self._asked, self._sites
        self.members: list[Chain]
        if hierarchy:
            # Each try would cost a Gaussian of its own, and would speed up no sweep.
            settings = replace(settings, dim=len(hierarchy.globals), tries=1, tune_tries=1)
            self.members = [CarryingChain(hierarchy, rng) for rng in rngs]
            reach = reach[hierarchy.globals]
        else:
            tries = max(settings.tries, settings.tune_tries)
            self.members = [Chain(settings.dim, settings.sphere, tries, rng, sites) for rng in rngs]
        self._settings, weight = settings, self._weigher.code
        self._tuner = Tuner(settings, weight, reach, len(rngs), shared, given, sites, hierarchy)
        self._share_step()

    def _put_all_on_the_sphere(self) -> None:
        before = self.members
        self._arrange([chain.rng for chain in before], None)
        for chain, old in zip(self.members, before, strict=True):
            chain.put(old.x, old.lp)

    @property
    def frozen(self) -> bool:
        """Whether tuning has ended."""
        return self._tuned is not None

    @property
    def outcome(self) -> tuple[Kernel, Findings]:
        """What tuning came to, or has come to so far."""
        return self._tuned or self._tuner.so_far(self._settings.tune_tries)

    def _blobs(self, *axes: None) -> Blobs:
        """Return the blobs at the chains' points, with any more `axes` after the chain's."""
        return pick(gather([chain.blobs for chain in self.members]), slice(None), *axes)

    def _positions(self) -> tuple[Array, Array]:
        return np.array([c.x for c in self.members]), np.array([c.lp for c in self.members])

    def _share_step(self) -> None:
        log_step, clock = self.outcome[0].log_step, self._tuner.clock
        for chain in self.members:
            registers = chain.registers
            registers["log_step"] = registers["log_step_mean"] = log_step
            registers["clock"] = clock

    def bookmark(self) -> Callable[[], None]:
        """Return a function that takes back the draws from here on, if they learn nothing."""
        marks = [chain.bookmark() for chain in self.members]
        counts = self._visits, self._worst, self._unreported.copy()

        def go_back() -> None:
            self._visits, self._worst, self._unreported = counts
            for mark in marks:
                mark()

        return go_back

    def state(self) -> State:
        """Return all that later draws depend on."""
        (kernel, findings), members, snapshot = self.outcome, self.members, None
        if not self.frozen:
            steering = np.array([[c.registers[name] for name in _STEERING] for c in members])
            snapshot = {"tag": TAG, "tuner": self._tuner.snapshot(), "steering": steering}
        lifted = [len(kernel.mixture) == 1 and c.lifted_on is kernel.mixture for c in members]
        z = np.array([chain.work.z[0] for chain in members])
        jacobian = np.where(lifted, [chain.work.slots[0, JACOBIAN] for chain in members], np.nan)
        rngs = [chain.rng.bit_generator.state for chain in members]
        return State(
            kernel, findings, self.frozen, self.started, *self._positions(), z, jacobian, rngs,
            self._unreported.copy(), self._visits, self._worst, self.restarts, snapshot,
            self._blobs(), sum(int(chain.registers["spare"]) for chain in members),
        )  # fmt: skip

    def restore(self, state: State, elapsed: int = 0, codes: tuple[int, ...] = ()) -> None:
        """Go on from `state`, in fresh chains.

        If another release left it in tuning, after `elapsed` transitions, tuning begins again.
        `codes` then stand for the names of the values.
        """
        if self._hierarchy and not state.kernel.expansion:
            self._put_all_on_the_sphere()
        if state.frozen:
            move = state.kernel.move._replace(weight=self._weigher.code)
            self._tuned = replace(state.kernel, move=move), state.findings
        elif state.snapshot:
            self._tuner.restore(state.snapshot["tuner"])
        elif elapsed:
            self._tuner.restart(state.kernel, state.findings, elapsed, codes)
        self._share_step()
        mixture = self.outcome[0].mixture
        for c, chain in enumerate(self.members):
            chain.put(state.x[c], Evaluation(state.lp[c], pick(state.blobs, c)))
            if state.exact and not np.isnan(state.jacobian[c]):
                chain.work.z[0], chain.work.slots[0, JACOBIAN] = state.z[c], state.jacobian[c]
                chain.lifted_on = mixture
            if state.snapshot:
                for name, value in zip(_STEERING, state.snapshot["steering"][c], strict=True):
                    chain.registers[name] = value
            chain.rng.bit_generator.state = state.rngs[c]
        if not state.snapshot:
            self.members[0].registers["spare"] = state.spare
        self._unreported, self.started = state.unreported.copy(), state.started
        self._visits, self._worst, self.restarts = state.visits, state.worst, state.restarts
