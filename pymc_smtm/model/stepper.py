"""One chain that ``pm.sample`` drives a draw at a time, while the model may change under it."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_smtm.chains import advice
from pymc_smtm.chains.group import Pool
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.model.density import ModelDensity
from pymc_smtm.results import statistics
from pymc_smtm.settings import Array, Settings


class Stepper:
    """A pool of one chain, and what its log density was last computed from."""

    def __init__(
        self, density: ModelDensity, settings: Settings, executor: Any, rng: np.random.Generator
    ) -> None:
        self.density, self._settings, self._executor = density, settings, executor
        self._weigher = Weigher(settings.weight)
        self._context = np.zeros(density.others.size)
        self._evaluator: Evaluator | None = None
        self._data: list[Any] = []
        self._single = any(dtype != np.float64 for *_, dtype in density.own.parts)
        self._begin(rng)

    def _begin(self, rng: np.random.Generator) -> None:
        shared = len(self._context) > 0
        self._pool = Pool(self._settings, self._weigher, self.density.reach, [rng], shared)
        #: The point that was last returned and its context, while the chain's density holds.
        self._seen = b""

    def renewed(self, rng: np.random.Generator) -> "Stepper":
        """Return one for a new chain. Steps that PyMC copied shallowly then share no state."""
        twin = object.__new__(Stepper)
        vars(twin).update(vars(self))
        twin._begin(rng)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # The pool holds addresses of machine code, which mean nothing in another process.
        pool = self._pool.state(), self._pool.chains[0].rng
        return vars(self) | {"_pool": pool, "_evaluator": None, "_executor": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.restore({**state["_pool"][0], "seen": state["_seen"]}, state["_pool"][1])

    def state(self) -> dict[str, Any]:
        """Return a snapshot for `restore`. The step keeps the random generator's."""
        return self._pool.state() | {"seen": self._seen, "chains.rng": None}

    def restore(self, state: dict[str, Any], rng: np.random.Generator) -> None:
        """Go back to a snapshot."""
        self._begin(rng)
        self._pool.restore(state | {"chains.rng": [copy.deepcopy(rng.bit_generator.state)]})
        self._seen = state["seen"]

    def draw(
        self, x: Array, others: Mapping[str, Any], tune: bool, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Any], list[str]]:
        """Return the draw after `x`, its statistics, and any doubts about the chain."""
        pool, evaluator, doubts = self._pool, self._current_evaluator(), []
        pool.chains[0].rng = rng
        if len(self._context):
            self._context[:] = self.density.others.flatten(others)
        context, seen, self._seen = self._context.tobytes(), self._seen, b""
        if not pool.started:
            self.density.reseed(rng)
        if x.tobytes() + context != seen:
            unmoved = seen.startswith(x.tobytes())
            pool.start(evaluator, (pool.chains[0].x.copy() if unmoved else x)[None])
        if not tune and not pool.frozen:
            pool.freeze()
            doubts = advice.after_tuning(pool)
        if pool.frozen:
            points, table = pool.draw(evaluator, 1)
            doubts += advice.while_sampling(pool)
        else:
            points, table = pool.tune(evaluator)
        x = points[0, 0]
        if self._single:  # The chain keeps all its digits; PyMC hands back the rounded point.
            x = self.density.own.flatten(self.density.own.split(x))
        self._seen = x.tobytes() + context
        return x, statistics.of_row(table[0, 0], self._settings.sphere), doubts

    def _current_evaluator(self) -> Evaluator:
        """Return the evaluator, made anew if ``pm.set_data`` has replaced any data."""
        data = self.density.data()
        changed = any(now is not then for now, then in zip(data, self._data, strict=False))
        if changed or self._evaluator is None:
            settings = self._settings
            self._evaluator = Evaluator(
                self.density, self._context, settings.reject_on, self._executor, settings.tries
            )
            self._data, self._seen = data, b"" if changed else self._seen
        return self._evaluator
