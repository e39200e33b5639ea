"""A model's prior: draws from it, as starts for the search for modes, and whether it is proper."""

import contextlib
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.traversal import ancestors

from pymc_smtm.model.families import is_flat
from pymc_smtm.model.graph import calls_black_box
from pymc_smtm.settings import Array
from pymc_smtm.targets.layout import Layout

#: A draw is made in Python, and takes as long as a hundred compiled evaluations. So past this many
#: in a batch, rows repeat them with their values shuffled.
MAX_DRAWS = 24


def improper_priors(model: Any) -> tuple[str, ...]:
    """Return the names of the variables whose prior is flat, or has a flat part at any depth."""
    every = set(model.basic_RVs)
    return tuple(rv.name for rv in model.free_RVs if is_flat([rv], every - {rv}))


class PriorDraws:
    """Draws the free variables in this `layout` of unconstrained values.

    A value is NaN where that cannot be done: if its prior is flat, or has no way to draw.
    """

    def __init__(self, model: Any, layout: Layout) -> None:
        self._layout, self._function, flat = layout, None, improper_priors(model)
        names = {name for name, _, _, _ in layout.parts}
        own = set(ancestors([rv for rv in model.free_RVs if model.rvs_to_values[rv].name in names]))
        rvs = [rv for rv in model.free_RVs if rv in own]
        self._names = [model.rvs_to_values[rv].name for rv in rvs]
        self._flat = [model.rvs_to_values[model[name]].name for name in flat]
        if not rvs or calls_black_box(rvs):  # Its calls would go uncounted, and past the fence.
            return
        ways = {rv: "support_point" if rv.name in flat else "prior" for rv in rvs}
        with warnings.catch_warnings(action="ignore"):
            values = make_initial_point_expression(
                free_rvs=rvs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=ways,
                return_transformed=True,
            )
            self._function = pm.compile([], replace_rng_nodes(values), mode="FAST_COMPILE")
        self._rngs = find_rng_nodes(self._function.maker.fgraph.outputs)

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` rows."""
        x = np.full((min(count, MAX_DRAWS), self._layout.size), np.nan)
        if self._function is not None:
            reseed_rngs(self._rngs, int(rng.integers(2**63)))
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                for row in x:
                    # A distribution may have no way to draw, or refuse a vague parent's value.
                    with contextlib.suppress(Exception):
                        values = dict(zip(self._names, self._function(), strict=True))
                        row[:] = self._layout.flatten(values)
        for name, part, _, _ in self._layout.parts:
            x[:, part] = np.nan if name in self._flat else x[:, part]
        copies = [rng.permuted(x, axis=0) for _ in range((count - 1) // MAX_DRAWS)]
        return np.concatenate([x, *copies])[:count]
