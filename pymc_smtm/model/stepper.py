"""One chain that ``pm.sample`` drives a draw at a time, while the model may change under it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import is_not
from typing import Any

import numpy as np

from pymc_smtm.chains.group import Chains
from pymc_smtm.chains.starts import start_at
from pymc_smtm.checkpoint.state import State
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.transition import ROW_EVALS
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.model.ahead import Ahead
from pymc_smtm.model.density import ModelDensity
from pymc_smtm.model.notices import Notice, Regions
from pymc_smtm.model.recording import Recorder
from pymc_smtm.results import spells, statistics
from pymc_smtm.results.conduct import Conduct, doubts, lacking_neck
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.epoch import NEVER_MOVED
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.moves import LEAPS_AN_ACCEPTANCE

#: A step is not told which draw is its last, so it speaks of a lacking neck, or of too few changes
#: of mode, every this many draws. It takes itself for one of the second number of chains.
CHECKS, CHAINS = 500, 4

#: A draw's values, its statistics, and its bytes with those of its context.
_Draw = tuple[dict[str, Array], dict[str, Any], bytes]


def _beside_other_steps(tied: list[str]) -> str:
    """Say why a random density is refused, if other steps move the `tied` variables, or ours."""
    names = ", ".join(map(repr, tied)) or "this step's variables"
    return (
        f"The log density is random, and another step moves {names}. That step draws the noise "
        "afresh, which would bias all the draws. Give every variable to one step of pymc_smtm, "
        "with adapt='auto'. Or make the noise a variable of the model."
    )


_OUTDATED = (
    "pm.set_data has changed the range of a discrete variable, or which terms its elements are in. "
    "Build the step again, or use pymc_smtm.sample, which then compiles the model anew."
)


class Stepper:
    """One chain with its own tuning, and what its log density was last computed from."""

    def __init__(
        self,
        density: ModelDensity,
        settings: Settings,
        executor: Any,
        rng: np.random.Generator,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.density, self._settings, self._executor = density, settings, executor
        self._weigher = Weigher(settings.weight)
        self._context = np.zeros(density.others.size)
        self._evaluator: Evaluator | None = None
        self._data: list[Any] = []
        self._variables, summed = density.unknowns.variables, density.unknowns.roles.summed
        self._doubles = all(dtype == np.float64 for *_, dtype in self._variables.parts)
        names = [value.name for value in summed]
        self._labels = Recorder(density.unknowns, names, compile_kwargs) if summed else None
        self._begin(rng)

    def _begin(self, rng: np.random.Generator) -> None:
        shared, density = len(self._context) > 0, self.density
        self._plates = density.plates
        self._chains = Chains(
            self._settings, self._weigher, density.reach, [rng], shared, density=density
        )
        self._ahead = Ahead(self._chains)
        self._names = [name for name, *_ in self._variables.parts]
        #: The point that was last returned and its context, while the chain's density holds.
        self._seen = b""
        #: The transitions since tuning; the last of them that have not moved the chain; and the
        #: last that were in a place that the fit has missed.
        self._transitions = self._stay = self._spell = self._crossings = 0

    def renewed(self, rng: np.random.Generator) -> "Stepper":
        """Return one for a new chain. Steps that PyMC copied shallowly then share no state."""
        twin = object.__new__(Stepper)
        vars(twin).update(vars(self))
        twin._begin(rng)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # The chain holds addresses of machine code, which mean nothing in another process.
        chains = self.state(), self._chains.members[0].rng
        left_behind = dict.fromkeys(("_ahead", "_evaluator", "_executor"))
        return vars(self) | left_behind | {"_chains": chains}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.restore(*state["_chains"])

    def rewind(self) -> None:
        """Take back any draws that were made ahead, and the random numbers that they used."""
        self._ahead.rewind()

    def forget(self) -> None:
        """Drop any draws that were made ahead, where `rewind` would be wasted."""
        if self._ahead.draws:
            self._ahead.draws, self._seen = [], b""

    def state(self) -> dict[str, Any]:
        """Return a snapshot for `restore`. The step keeps the random generator's."""
        self.rewind()
        record = replace(self._chains.state(), rngs=[]).to_record()
        return record | {
            "seen": self._seen,
            "stays": [self._transitions, self._stay, self._spell],
            "crossings": self._crossings,
        }

    def restore(self, record: dict[str, Any], rng: np.random.Generator) -> None:
        """Go back to a snapshot."""
        self._begin(rng)
        if not (state := State.from_record(record)).suits(self._plates):
            return  # New data has made other locals, for which tuning must begin again.
        self._chains.restore(replace(state, rngs=[rng.bit_generator.state]))
        self._transitions, self._stay, self._spell = record["stays"]
        self._seen, self._crossings = record["seen"], record["crossings"]

    def draw(
        self, point: Mapping[str, Any], tune: bool, rng: np.random.Generator
    ) -> tuple[dict[str, Array], dict[str, Any], Notice | None]:
        """Return the draw after `point`, its statistics, and what the run should hear of."""
        frozen = self._chains.frozen
        freezing = not (tune or frozen)
        if freezing or not (self._ahead.draws and self._holds(point, rng)):
            self._fill(point, freezing, rng)
        values, stats, self._seen = self._ahead.draws.pop()
        return values, stats, self._notice(stats, freezing) if frozen or freezing else None

    def _holds(self, point: Mapping[str, Any], rng: np.random.Generator) -> bool:
        """Tell whether `point` is the last draw, and nothing else has changed since."""
        seen = b"".join([np.asarray(point[name], float).tobytes() for name in self._names])
        return seen == self._seen and rng is self._chains.members[0].rng and not self._new_data()

    def _new_data(self) -> bool:
        return any(map(is_not, self.density.data(), self._data))

    def _fill(self, point: Mapping[str, Any], freezing: bool, rng: np.random.Generator) -> None:
        """Make the next draws from `point`."""
        self.rewind()
        values, evaluator = self._variables.flatten(point).tobytes(), self._current_evaluator()
        if self._plates is not self.density.plates:  # All that was tuned is for other locals.
            self._begin(rng)
        chains = self._chains
        [chain] = chains.members
        chain.rng = rng
        if len(self._context):
            self._context[:] = self.density.others.flatten(point)
        seen, self._seen = self._seen, b""
        if not chains.started:
            self.density.reseed(rng)
        if disturbed := values + self._context.tobytes() != seen:
            self._catch_up(evaluator, point, values, seen)
        if freezing:
            chains.freeze(evaluator)
        # A black box is never called for a draw that may not be wanted.
        cheap = evaluator.native and not (evaluator.native.foreign or self._costly_labels)
        steady = (chains.frozen or chains.settled) and not (disturbed or len(self._context))
        self._ahead.fill(partial(self._make, evaluator), bool(cheap and steady))

    def _catch_up(
        self, evaluator: Evaluator, point: Mapping[str, Any], values: bytes, seen: bytes
    ) -> None:
        """Put the chain on `point`, whose own `values` were last `seen` before their context."""
        chains, density = self._chains, self.density
        [chain], unmoved = chains.members, seen.startswith(values)
        x = chain.x.copy() if unmoved else density.unknowns.place(point, chain.rng)
        if unmoved and density.rest:
            # Any noise in the black box is part of the chain's state, and must not be drawn again.
            contexts = self._context, np.frombuffer(seen[len(values) :]).copy()
            now, before = (float(density.rest(x, context)[0]) for context in contexts)
            if math.isfinite(now - before):
                chain.put(x, chain.lp + (now - before))
                return
        if seen and chains.random:
            raise ValueError(_beside_other_steps(density.tied if unmoved else []))
        start_at(chains, evaluator, x[None])

    def _make(self, evaluator: Evaluator, count: int) -> list[_Draw]:
        """Make `count` draws; only one while there is something to learn."""
        chains, layout = self._chains, self.density.layout
        if chains.frozen:
            [x], [table], _ = chains.draw(evaluator, count)
        elif chains.settled:
            [x], [table] = chains.idle(evaluator, count)
        else:
            [x], [table], _ = chains.tune(evaluator)
        arrays, context = layout.split(x), self._context.tobytes()
        if self._labels:
            arrays |= self._draw_labels(self._labels, x)
            table[:, ROW_EVALS] += self._costly_labels
        points = [{name: arrays[name][k, ...] for name in self._names} for k in range(count)]
        # The chain keeps all its digits; PyMC hands back the rounded point.
        columns = (arrays[name].reshape(count, -1) for name in self._names)
        rounded = x if self._doubles else np.concatenate([*columns], axis=1, dtype=float)
        stats = statistics.of_rows(table, self._settings.sphere)
        return list(zip(points, stats, [row.tobytes() + context for row in rounded], strict=True))

    @property
    def _costly_labels(self) -> bool:
        return bool(self._labels and self._labels.costly)

    def _draw_labels(self, labels: Recorder, x: Array) -> dict[str, Any]:
        """Draw the labels that are summed out, for each row of `x`."""
        if labels.costly and self._chains.random:
            raise ValueError(self.density.unknowns.if_random)
        # Other steps may lead back to the very same point, and read the labels there.
        rng = self._chains.members[0].rng if len(self._context) else None
        return labels.layout.split(labels.rows(x, self._context, rng))

    def _notice(self, stats: dict[str, Any], first: bool) -> Notice | None:
        """Check the chain after its `first` recorded draw, and whenever there is cause to."""
        self._transitions += stats["n_transitions"]
        self._stay = 0 if stats["acceptance_rate"] else self._stay + stats["n_transitions"]
        held = spells.missed(stats["n_transitions"], stats["smtm_chain_overlap"])
        self._spell = self._spell + stats["n_transitions"] if held and self._leaps_work else 0
        self._crossings += stats["smtm_crossings"]
        due = self._transitions // stats["n_transitions"] % CHECKS == 0
        lacking, leaping = stats["smtm_neck"] * due, stats["smtm_findings"] & Found.LEAPING.value
        quiet = self._stay < NEVER_MOVED and self._spell < NEVER_MOVED
        if quiet and not (first or lacking or (due and leaping)):
            return None
        settings, (kernel, findings), regions = self._settings, self._chains.outcome, None
        # Beside other steps the sphere fits a conditional, which need not be another chain's.
        if first and settings.fitted and findings.settled and not len(self._context):
            regions = Regions.of(kernel.mixture)
        shapes = self.density.layout.shapes
        neck = lacking_neck(np.array([lacking]), shapes)
        transitions, stay, spell = np.array([[self._transitions], [self._stay], [self._spell]])
        crossings = CHAINS * self._crossings if due else math.inf
        conduct = Conduct.of(findings, shapes, transitions, stay, spell, neck, crossings)
        return Notice(doubts(conduct), first, regions)

    @property
    def _leaps_work(self) -> bool:
        return self._chains.outcome[0].move.leap_share > LEAPS_AN_ACCEPTANCE * spells.LEAST_OVERLAP

    def _current_evaluator(self) -> Evaluator:
        """Return the evaluator, made anew if ``pm.set_data`` has replaced any data."""
        if (changed := self._new_data()) or self._evaluator is None:
            if self.density.unknowns.outdated():
                raise ValueError(_OUTDATED)
            self.density.follow_data()
            reject_on = self._settings.reject_on
            self._evaluator = Evaluator(self.density, self._context, reject_on, self._executor)
            self._data, self._seen = self.density.data(), b"" if changed else self._seen
        return self._evaluator
