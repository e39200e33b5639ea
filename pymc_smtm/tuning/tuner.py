"""What the chains see of tuning: transitions go in, and a kernel and its findings come out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.hierarchy.carry import first_expansion
from pymc_smtm.kernel.hierarchy.tables import Hierarchy
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.sites import Sites, Sweep
from pymc_smtm.kernel.transition import ROW_LP, ROW_NONFINITE, Move
from pymc_smtm.search.density import Exhausted, Objective, Points
from pymc_smtm.settings import Array, Index, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import conclusion, expansion, modes, moves, paper, schedule, snapshot, sweeps
from pymc_smtm.tuning.archive import Batch
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.sample import Draws
from pymc_smtm.tuning.schedule import (
    EPOCH,
    HIERARCHY,
    LOOSE_MARGIN,
    first_agenda,
    is_loose,
    is_wanting,
)
from pymc_smtm.tuning.state import (
    Agenda,
    Climb,
    Examine,
    Expand,
    GiveWay,
    Grow,
    Multistart,
    State,
    Temper,
    Train,
    Walk,
    Weigh,
)

#: The most transitions in a recorded draw. It gets one autocorrelation time, which makes it
#: worth about three quarters of an independent draw.
MAX_THIN = 1000
#: A tuning draw makes this many autocorrelation times of transitions, so that tuning can afford
#: twice what sampling costs; and at least the second number, to hide Python's cost.
DRAW_TIMES, SHORTEST_DRAW = 2.0, 10
#: Where no other step waits for it, a tuning draw is this long or ends its epoch.
HURRIED_DRAW = 250
#: The first epoch makes this many transitions for each dimension, over all chains together:
#: enough to show a misfit that matters. Past the limit the search has a better idea than draws.
FIRST_EPOCH, FIRST_EPOCH_LIMIT = 25, 500
#: Each chain needs this many transitions to steer its step size and show its autocorrelation.
MIN_EPOCH = 24
#: An epoch steers its step size as if this many transitions, plus this share of all earlier
#: ones, had gone before: boldly at first, and ever more gently.
FIRST_CLOCK, CLOCK_SHARE = 4.0, 0.1
#: A target of the user's is lowered to this share of the acceptance rate that noise allows.
REACHABLE = 0.7
#: The fence is widened around one transition in this many.
FENCE_STRIDE = 8
#: A refit takes about this many rows for each effective draw, and at least the second number.
ROWS_A_DRAW, LEAST_ROWS = 4, 500
#: The mixing of at most this many of a hierarchy's locals is measured.
WATCHED = 256

_ACTIVITIES = {
    Multistart: "searching for modes", Temper: "tempering", Weigh: "weighing modes",
    Examine: "fitting a warp", Train: "fitting a warp", Grow: "adding components",
    Expand: "fitting the locals", Climb: "finding the peak",
}  # fmt: skip


def _watched(hierarchy: Hierarchy) -> Index:
    """Return the places of the globals, and of locals from all parts of the order.

    They are the denser towards its end, where the small plates are.
    """
    count = len(hierarchy.locals)
    back = np.unique(np.geomspace(1, count, WATCHED).astype(np.intp)) if count > WATCHED else None
    return np.append(
        hierarchy.globals, hierarchy.locals if back is None else hierarchy.locals[-back]
    )


class Tuner:
    """Turns the transitions of `chains` chains into a `Kernel` and its `Findings`.

    `weight` is the weight's code, and `shared` says that other steps change the target between
    draws. `given` says that the starts are the user's, and not prior draws. A point ends in
    the values of any `sites`. With a `hierarchy`, `settings` and `reach` are for its globals.
    """

    def __init__(
        self,
        settings: Settings,
        weight: int,
        reach: Array,
        chains: int,
        shared: bool,
        given: bool = True,
        sites: Sites | None = None,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        self._settings, self._weight, self._chains, self._shared = settings, weight, chains, shared
        loc = np.zeros(settings.dim) if settings.loc is None else settings.loc
        scale = np.full(settings.dim, settings.radius) if settings.scale is None else settings.scale
        sphere = Geometry(settings.sphere, loc, Scale.of(scale), settings.tail or 1.0, reach)
        self._sites, self._watched = sites, hierarchy and _watched(hierarchy)
        agenda = HIERARCHY if hierarchy else first_agenda(settings, shared, bool(sites))
        self._begin(agenda, Mixture.of(sphere), moves.log_first_step(settings))
        self.state.given, self.state.sweep = given, sites and Sweep.first(sites)
        self.state.expansion = hierarchy and first_expansion(hierarchy)

    def _begin(self, agenda: Agenda, mixture: Mixture, log_step: float) -> None:
        shared = self._shared or bool(self._sites) or self._watched is not None
        leaps = self._settings.fitted and self._settings.sphere and not shared
        self.state = State(
            agenda, mixture, log_step, shared=shared, endless=self._shared, leaps=leaps
        )

    def restart(
        self, kernel: Kernel, findings: Findings, elapsed: int, codes: tuple[int, ...]
    ) -> None:
        """Begin again from a kernel that `elapsed` transitions came to. See `State` for `codes`."""
        if kernel.expansion:  # Any other sphere is a defensive one, which tuning does without.
            kernel = replace(kernel, mixture=Mixture.of(kernel.mixture.spheres[0]))
        self._begin((Walk(),) if kernel.expansion else EPOCH, kernel.mixture, kernel.log_step)
        state, level = self.state, kernel.move.log_level
        state.modes = modes.of_kernel(
            kernel.mixture, findings.necks, level if level < math.inf else 0.0
        )
        state.fence, state.elapsed, state.codes = kernel.fence, elapsed, codes
        state.sweep, state.expansion = kernel.sweep, kernel.expansion
        state.mixing, state.searched = Mixing(time=findings.time), findings.searched
        state.nonfinite = bool(findings.hole or len(findings.walls))
        state.found = findings.found & (Found.MODES | Found.MOVED | Found.CROWDED)

    def snapshot(self) -> Any:
        """Return all that `restore` needs to go on exactly, as numbers and arrays."""
        return snapshot.pack(self.state)

    def restore(self, packed: Any) -> None:
        """Go back to a snapshot that this release took."""
        self.state = snapshot.unpack(packed)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left to learn."""
        return not self.state.agenda

    @property
    def task_due(self) -> bool:
        """Whether `work` must come before the next transition."""
        return not (self.settled or isinstance(self.state.agenda[0], Walk))

    @property
    def gives_way(self) -> bool:
        """Whether that is for the chains to put all of a hierarchy on the sphere."""
        return self.state.agenda[:1] == (GiveWay(),)

    @property
    def activity(self) -> str:
        """What comes next, in words."""
        tasks = (_ACTIVITIES.get(type(task)) for task in self.state.agenda[:1])
        return next(tasks, None) or f"epoch {self.state.epochs + 1}"

    @property
    def highest(self) -> float:
        """The log density of the highest peak that is known."""
        peaks = self.state.search.known.peaks if self.state.search else ()
        return max((peak.lp for peak in peaks), default=-math.inf)

    def cut(self) -> None:
        """Take note that the evaluations have run out. Only epochs are made from here on."""
        self.state.found |= Found.CUT
        if self.task_due:
            schedule.abandon(self.state, self._settings)

    def work(self, objective: Objective, chains: Points) -> None:
        """Make one round of calls between transitions."""
        try:
            schedule.advance(self.state, self._settings, objective, chains)
        except Exhausted:
            if (search := self.state.search) and not search.finished:
                search.cut_short(objective.reached)
            self.cut()

    def take_landing(self, prior: LogDensity | None) -> Points | None:
        """Return any new places for the chains, once."""
        landing, self.state.landing = self.state.landing, None
        if landing:
            self.state.fence_in(prior, landing[0])
        return landing

    @property
    def _epoch_length(self) -> int:
        """Each chain's transitions in this epoch. They double (AIR; Chimisov et al. 2018)."""
        if self._settings.adapt == "paper":
            return paper.epoch_length(self.state.epochs)
        pooled = min(FIRST_EPOCH * (self._settings.dim + 2), FIRST_EPOCH_LIMIT)
        return math.ceil(max(MIN_EPOCH, pooled / self._chains) * 2.0**self.state.epochs)

    @property
    def epoch_left(self) -> int:
        """Each chain's transitions until the epoch ends."""
        return self._epoch_length - self.state.epoch.made

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        length = max(SHORTEST_DRAW, math.ceil(DRAW_TIMES * min(self.state.mixing.time, MAX_THIN)))
        if not self._settings.fitted:  # So that burn-in can be plotted.
            return self._settings.thin or length
        return length if self._shared else min(max(HURRIED_DRAW, length), self.epoch_left)

    @property
    def clock(self) -> float:
        """The time from which an epoch's steering of the step size counts."""
        return FIRST_CLOCK + CLOCK_SHARE * self.state.elapsed

    def _move(self, tries: int) -> Move:
        if not self._settings.fitted:
            return Move(tries, self._weight)
        move, acceptance = (
            moves.fitted_move(self._settings, tries, self._weight),
            self.state.leap_acceptance,
        )
        if self.state.expansion and not self.state.endless:
            # These leaps draw the locals afresh, which pays only where it nearly always works.
            return move._replace(leap_share=max(acceptance**2, moves.LEAST_LEAPS))
        if not self.state.leaps:
            return move
        # Where leaps stick in places, their mean acceptance is no reason to take fewer steps.
        acceptance = min(
            acceptance, moves.FIRST_ACCEPTANCE if is_loose(self.state, self._settings) else 1
        )
        return moves.with_leaps(move, self._settings, acceptance, len(self.state.modes))

    @property
    def steered_move(self) -> Move:
        """The transition of a tuning draw."""
        settings, move = self._settings, self._move(tries := self._settings.tune_tries)
        if settings.adapt == "none":
            return move
        return move._replace(
            target=self._target_accept(tries), log_max_step=moves.log_max_step(settings)
        )

    def _target_accept(self, tries: int) -> float:
        given, noise = self._settings.target_accept, self.state.noise
        target = given or moves.best_acceptance(self._settings, tries)
        if noise is None:
            return target
        # Steering to a rate that no step reaches would shrink the step for ever.
        return min(given, REACHABLE * noise.acceptance) if given else target * noise.acceptance

    def so_far(self, tries: int) -> tuple[Kernel, Findings]:
        """Return the kernel with `tries` tries as it stands, with no thinning."""
        state = self.state
        swept = state.sweep, state.expansion
        kernel = Kernel(state.mixture, self._move(tries), state.log_step, state.fence, 1, *swept)
        found = state.found | conclusion.of_modes(state) | Found.HIERARCHY * bool(state.expansion)
        return kernel, Findings(
            int(found), self.settled, state.mixing.time, self._target_accept(tries),
            state.direction, searched=state.searched,
        )  # fmt: skip

    def observe(
        self, x: Array, table: Array, tried: Array, log_step: float, prior: LogDensity | None = None
    ) -> bool:
        """Take the next transitions, as in a `Tape` for each chain; tell if they end the epoch."""
        settings, state = self._settings, self.state
        if state.expansion:
            state.epoch.keep_points(x, expansion.stride(self._epoch_length * len(x), settings.dim))
            x, table = x[..., self._watched], table.copy()
            table[..., ROW_LP] = tried[..., -1]
        state.epoch.add(x, table, tried, self._epoch_length, self._shared and not settings.thin)
        if settings.adapt == "paper":
            state.moments.add(x.reshape(-1, x.shape[2]))
        if settings.fitted:
            state.fence_in(prior, x[:, ::-FENCE_STRIDE, : settings.dim].reshape(-1, settings.dim))
        state.elapsed, state.log_step = state.elapsed + x.shape[1], log_step
        state.nonfinite |= bool(table[..., ROW_NONFINITE].any())
        if self.epoch_left:
            return False
        self._measure()
        state.agenda = schedule.after_epoch(state, settings)
        state.epochs, state.epoch = state.epochs + 1, Epoch()
        return True

    def _measure(self) -> None:
        state, epoch = self.state, self.state.epoch
        state.mixing = epoch.mixing(state.mixture)
        rows, ess = np.concatenate(epoch.draws), state.mixing.typical_ess
        if self._sites and state.sweep:
            state.sweep = sweeps.refit(state.sweep, self._sites, rows)
        if state.expansion:
            state.points = np.concatenate(epoch.points)
        if state.sweep or state.expansion:
            rows = np.column_stack([rows[:, : self._settings.dim], rows[:, -1]])
        stride = max(1, int(len(rows) / max(ROWS_A_DRAW * ess, LEAST_ROWS)))
        state.draws = Draws(rows[::stride], ess)
        if self.state.leaps:
            x, lps = epoch.candidates
            state.archive = state.archive.added(Batch.of(state.mixture, len(x), x, lps))
        if self.state.leaps or state.expansion:
            state.leap_acceptance = (epoch.accepted + 1) / (epoch.leaps + 1)

    def finish(self, chains: Points, most_thin: int = MAX_THIN) -> tuple[Kernel, Findings]:
        """End tuning, wherever it has got to. `most_thin` is the thinning that can be afforded."""
        settings, state = self._settings, self.state
        # Pits are looked for after an epoch, so without one a neck may lie unseen.
        unseen = state.found & Found.CUT and not (state.walked or state.modes[0].examined)
        wanting = settings.fitted and not state.shared and (unseen or is_wanting(state.agenda))
        wanting |= bool(state.expansion) and is_wanting(state.agenda)
        # A part of an epoch is the better guide once it is about as long as the last whole one.
        if state.epoch.made > (self._epoch_length / 3 if state.epochs else 0):
            self._measure()
        kernel, findings = self.so_far(settings.tries)
        if settings.fitted and is_loose(self.state, self._settings) and not state.shared:
            findings = replace(findings, time=LOOSE_MARGIN * findings.time)
        time = moves.time_after_tuning(settings, findings.time, kernel.move.leap_share)
        needed = max(1, round(findings.time if state.sweep else time))  # Tries speed up no sweep.
        kernel = replace(kernel, thin=settings.thin or min(needed, most_thin, MAX_THIN))
        if settings.adapt != "none" and (state.elapsed or not settings.step_size):
            log_step = moves.log_step_after_tuning(settings, kernel.log_step)
            kernel = replace(kernel, log_step=log_step)
        found = findings.found | Found.UNTUNED * (not state.elapsed)
        found |= Found.SHARED_NOISE * bool(self._shared and state.noise)
        found |= Found.STUCK * state.mixing.stuck
        found |= Found.THINNING * (not settings.thin and needed > MAX_THIN)
        trusted = state.mixing.trusted and not (state.unfinished or wanting)
        if settings.thin and not settings.fitted:  # Nothing rests on the mixing.
            trusted = settings.adapt == "none" or not state.mixing.drifting
        findings = replace(findings, found=int(found), settled=trusted)
        if not settings.fitted:
            return kernel, findings
        return conclusion.concluded(state, settings, kernel, findings, chains)
