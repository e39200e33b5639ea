"""Chains that share one tuning. A step method is a pool of one."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pymc_smtm.chains.chain import Chain, walk
from pymc_smtm.evaluation.blas import quietly
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import (
    ROW_ACCEPTED,
    ROW_EVALS,
    ROW_LP,
    ROW_NONFINITE,
    ROW_SIZE,
    Move,
)
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.results.statistics import COLUMNS, TRANSITIONS
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.epoch import MAX_NUMBERS, Epoch
from pymc_smtm.tuning.tuner import Progress, Tuner

#: An epoch steers its step size as if this many transitions, plus this share of all earlier
#: ones, had gone before: boldly at first, and ever more gently.
FIRST_CLOCK, CLOCK_SHARE = 4.0, 0.1
#: The registers of a chain that outlast a transition.
_STAYS = ("moves", "stay", "longest_stay")
_LASTING = ("log_step", "log_step_mean", "clock", *_STAYS)


class Pool:
    """Chains, their tuner, and whether tuning has ended.

    Draws come as points of shape (chains, draws, d), and a table with `statistics.COLUMNS`.
    """

    def __init__(
        self,
        settings: Settings,
        weigher: Weigher,
        reach: Array,
        rngs: Sequence[np.random.Generator],
        shared: bool = False,
    ) -> None:
        self.settings, self._weigher = settings, weigher
        tries = max(settings.tries, settings.tune_tries)
        self.chains = [Chain(settings.dim, settings.sphere, tries, rng) for rng in rngs]
        self.tuner = Tuner(settings, reach, len(rngs), shared)
        self.frozen = self.started = False
        self.threads: Executor | None = None
        #: Evaluations, and those not finite, that the next draw of each chain is to report.
        self._owed = np.zeros((len(rngs), 2))
        #: The move, stride and statistics that stay the same once tuning has settled, or ended.
        self._idling: tuple[Move, int, Array] | None = None
        self._sampling: tuple[Move, int, Array] | None = None
        self._share_step()

    def start(self, evaluator: Evaluator, points: Array) -> None:
        """Put each chain on a point."""
        first = {x.tobytes(): c for c, x in reversed(list(enumerate(points)))}
        distinct = sorted(first.values())
        found = dict(zip(distinct, evaluator(points[distinct]), strict=True))
        self._owed[distinct, 0] += 1
        for chain, x in zip(self.chains, points, strict=True):
            lp = found[first[x.tobytes()]]
            if not (math.isfinite(lp) and np.isfinite(x).all()):
                density = evaluator.density
                raise ValueError(
                    f"The log density is not finite at the start {density.describe(x)}. "
                    + density.blame(x, evaluator.context)
                )
            chain.put(x, lp)
        self.started = True

    def tune(self, evaluator: Evaluator) -> tuple[Array, Array]:
        """Make one tuning draw, which is a bounded amount of work."""
        tuner, settings = self.tuner, self.settings
        if tuner.progress.settled:
            # Nothing is left to learn, so the draw costs as little as it can.
            if self._idling is None:
                self._idling = self._move(1, steer=False), 1, self._template(1, 1)
            return self._walk(evaluator, 1, *self._idling)
        if tuner.progress.search_due:
            self._search(evaluator)
        move = self._move(settings.tune_tries, steer=True)
        left = length = tuner.draw_length
        totals = np.zeros((len(self.chains), ROW_SIZE))
        while left:
            rows = min(left, tuner.epoch_length - tuner.epoch.made)
            rows = min(rows, max(1, MAX_NUMBERS // (settings.dim * len(self.chains))))
            x, table = self._walk(evaluator, rows, move, 1, np.zeros(ROW_SIZE))
            totals[:, :ROW_ACCEPTED] = table[:, -1, :ROW_ACCEPTED]
            totals[:, ROW_ACCEPTED:] += table[..., ROW_ACCEPTED:].sum(axis=1)
            left -= rows
            log_step = sum(float(chain.registers["log_step_mean"]) for chain in self.chains)
            with quietly():
                ended = tuner.observe(x, table[..., ROW_LP], log_step / len(self.chains))
            if ended:
                self._share_step()
        table = np.tile(self._template(length, settings.tune_tries), (len(self.chains), 1, 1))
        table[:, 0, :ROW_SIZE] = totals
        return x[:, -1:], table

    def freeze(self) -> None:
        """End tuning. From here on the transition is fixed."""
        if not self.frozen:
            with quietly():
                self.tuner.finish()
            self.frozen = True
            self._share_step()
            for chain in self.chains:
                for name in _STAYS:
                    chain.registers[name] = 0

    def draw(self, evaluator: Evaluator, count: int) -> tuple[Array, Array]:
        """Make `count` recorded draws, after `freeze`."""
        if self._sampling is None:
            tries, thin = self.settings.tries, self.tuner.thin
            move = self._move(tries, steer=False)
            self._sampling = move, thin, self._template(thin, tries)
        return self._walk(evaluator, count, *self._sampling)

    @property
    def unreported(self) -> int:
        """Evaluations that no draw has reported yet."""
        return int(self._owed[:, 0].sum())

    def standstill(self, evals: int) -> tuple[Array, Array]:
        """Return a draw that stays put, to account for `evals` evaluations that were cut short."""
        table = np.tile(self._template(1, self.settings.tune_tries), (len(self.chains), 1, 1))
        table[:, 0, ROW_LP], table[0, 0, ROW_EVALS] = [chain.lp for chain in self.chains], evals
        return np.array([chain.x for chain in self.chains])[:, None], table

    def _move(self, tries: int, steer: bool) -> Move:
        return moves.make_move(self.settings, self._weigher.code, tries, self.tuner.rough, steer)

    def _walk(
        self, evaluator: Evaluator, rows: int, move: Move, stride: int, template: Array
    ) -> tuple[Array, Array]:
        table = np.empty((len(self.chains), rows, len(template)))
        table[:] = template
        for chain, geometry in zip(self.chains, self.tuner.geometries, strict=True):
            if chain.lifted_on is not geometry:
                with quietly():
                    chain.lift(geometry)
        # The compiled loop cannot stop for the budget, so it must be able to afford the worst.
        planned = evaluator.native and evaluator.budget < math.inf
        if planned:
            evaluator.afford(len(self.chains) * rows * stride * (2 * move.tries - 1))
        x = walk(self.chains, move, self._weigher, evaluator, stride, table, self.threads)
        if planned:
            evaluator.count += int(table[..., ROW_EVALS].sum())
        if self._owed[0, 0]:
            table[:, 0, ROW_EVALS : ROW_NONFINITE + 1] += self._owed
            self._owed[:] = 0
        return x, table

    def _search(self, evaluator: Evaluator) -> None:
        before = evaluator.count, evaluator.nonfinite
        x, lps = np.array([c.x for c in self.chains]), np.array([c.lp for c in self.chains])
        with quietly() as outside:
            logp = evaluator if evaluator.native else outside(evaluator)
            x, lps = self.tuner.search(logp, x, lps, self.chains[0].rng)
        for chain, point, lp in zip(self.chains, x, lps, strict=True):
            chain.put(point, lp)
        self._owed[0] += evaluator.count - before[0], evaluator.nonfinite - before[1]
        self._share_step()

    def _share_step(self) -> None:
        progress = self.tuner.progress
        for chain in self.chains:
            registers = chain.registers
            registers["log_step"] = registers["log_step_mean"] = progress.log_step
            registers["clock"] = FIRST_CLOCK + CLOCK_SHARE * progress.elapsed

    def _template(self, transitions: int, tries: int) -> Array:
        """Return a row of statistics with the columns that the kernel leaves alone."""
        settings, tuner = self.settings, self.tuner
        step = math.exp(tuner.progress.log_step)
        if settings.step_size and math.isclose(step, settings.step_size, rel_tol=1e-14):
            step = settings.step_size
        row = np.zeros(len(COLUMNS))
        row[TRANSITIONS:] = (
            transitions,
            step,
            moves.target_accept(settings, tries, tuner.rough),
            tuner.trusted if self.frozen else tuner.progress.settled,
            settings.dim,
            math.exp(tuner.geometry.scale.log_det / settings.dim),
            tuner.geometry.tail,
        )
        return row

    def state(self) -> dict[str, Any]:
        """Return a snapshot in numbers, arrays and lists, from which `restore` goes on exactly."""
        geometry, chains = self.tuner.geometry, self.chains
        return {
            **{f"tuner.{f.name}": getattr(self.tuner.progress, f.name) for f in fields(Progress)},
            **{f"epoch.{f.name}": getattr(self.tuner.epoch, f.name) for f in fields(Epoch)},
            **{f"scale.{f.name}": getattr(geometry.scale, f.name) for f in fields(Scale)},
            **{f"chains.{n}": np.array([c.registers[n] for c in chains]) for n in _LASTING},
            "chains.x": np.array([chain.x for chain in chains]),
            "chains.z": np.array([chain.work.z[0] for chain in chains]),
            "chains.slot": np.array([chain.work.slots[0] for chain in chains]),
            "chains.lifted": [
                c.lifted_on is g for c, g in zip(chains, self.tuner.geometries, strict=True)
            ],
            "chains.rng": [chain.rng.bit_generator.state for chain in chains],
            "chains.owed": self._owed.copy(),
            "loc": geometry.loc,
            "tail": geometry.tail,
            "started": self.started,
            "frozen": self.frozen,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a snapshot."""
        tuner = self.tuner
        tuner.progress = Progress(**{f.name: state[f"tuner.{f.name}"] for f in fields(Progress)})
        tuner.epoch = Epoch(**{f.name: state[f"epoch.{f.name}"] for f in fields(Epoch)})
        scale = Scale(*(state[f"scale.{f.name}"] for f in fields(Scale)))
        tuner.geometry = replace(tuner.geometry, loc=state["loc"], scale=scale, tail=state["tail"])
        for c, chain in enumerate(self.chains):
            for name in _LASTING:
                chain.registers[name] = state[f"chains.{name}"][c]
            chain.work.x[0], chain.work.z[0] = state["chains.x"][c], state["chains.z"][c]
            chain.work.slots[0] = state["chains.slot"][c]
            chain.lifted_on = tuner.geometries[c] if state["chains.lifted"][c] else None
            chain.rng.bit_generator.state = state["chains.rng"][c]
        self._owed = state["chains.owed"].copy()
        self.started, self.frozen = state["started"], state["frozen"]
        self._idling = self._sampling = None
