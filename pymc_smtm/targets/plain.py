"""The target of `sample_logp`, made from its arguments."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pymc_smtm.settings import Array, check_dim
from pymc_smtm.targets.function import PlainDensity
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.targets.space import Space
from pymc_smtm.targets.support import Support, check_bounds, with_angles
from pymc_smtm.targets.x0 import check_starts, in_order

#: Makes the density, given its layout and, unless it takes the values themselves, a map of them.
MakeDensity = Callable[..., PlainDensity]


def logp_target(
    make: MakeDensity, x0: Any, names: Any, bounds: Any, periodic: Any, chains: int
) -> Target:
    """Return the target of `sample_logp`."""
    if names is not None:
        names = _check_names(names)
        x0 = in_order(x0, dict.fromkeys(names, ()), {}, "names")
    starts = check_starts(x0, chains)
    dim = starts.shape[1]
    if names is not None and len(names) != dim:
        raise ValueError(f"names={names!r} must hold {dim} different names, one for each of x0.")
    values = {"x": starts[0]} if names is None else dict.fromkeys(names, 0.0)
    layout = Layout(values)
    supports = with_angles(check_bounds(bounds, layout.labels), periodic, layout.labels)
    if set(supports) == {Support()}:
        reach = np.full(dim, np.inf)
        return Target(make(layout), reach, lambda _: starts.copy(), np.copy, Schema(layout))
    space = Space(supports)
    return within(space, make(Layout(values, free=space.free)), starts)


def within(space: Space, density: PlainDensity, x0: Array | None) -> Target:
    """Return a target in `space` that starts at `x0`, or else at prior draws."""
    check_dim(len(space.free))
    whole = density.layout.whole()
    given = None if x0 is None else space.unconstrain(x0, whole.labels)

    def starts(seeds: list[int]) -> Array:
        if given is not None:
            return given.copy()
        shares = [np.random.default_rng(seed).random(len(space.free)) for seed in seeds]
        return space.quantiles(np.array(shares))

    schema = Schema(whole)
    return Target(density, space.reach, starts, space.values, schema, space=space, drawn=x0 is None)


def _check_names(names: Any) -> list[str]:
    """Return a list of distinct names."""
    listed = list(names) if isinstance(names, Collection) and not isinstance(names, set) else []
    if isinstance(names, str) or not listed or not all(isinstance(n, str) for n in listed):
        raise TypeError(f"names={names!r} is not a list of strings: give one for each value of x0.")
    if len(set(listed) - {"chain", "draw"}) != len(listed):
        raise ValueError(
            f"names={names!r} must hold different names, one for each value of x0, "
            "and neither 'chain' nor 'draw'."
        )
    return [str(name) for name in listed]
