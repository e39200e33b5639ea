"""The targets of `sample_logp` and `sample_likelihood`, made from their arguments."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.settings import Array, check_dim
from pymc_smtm.targets.function import PlainDensity
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.prior import check_prior
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.targets.space import Space
from pymc_smtm.targets.support import Support, check_bounds, with_angles
from pymc_smtm.targets.x0 import check_starts, in_order

#: Makes the density, given its layout and, if it takes a dict, the fixed entries.
MakeDensity = Callable[..., PlainDensity]


def logp_target(
    make: MakeDensity, x0: Any, names: Any, bounds: Any, periodic: Any, chains: int
) -> Target:
    """Return the target of `sample_logp`."""
    if names is not None:
        names = _check_names(names)
        x0 = in_order(x0, names, {}, "names")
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
    return _within(space, make(Layout(values, free=space.free)), starts)


def likelihood_target(make: MakeDensity, prior: Any, x0: Any, periodic: Any, chains: int) -> Target:
    """Return the target of `sample_likelihood`."""
    named = isinstance(prior, Mapping)
    if not (named or isinstance(prior, Sequence | np.ndarray)) or isinstance(prior, str):
        raise TypeError(
            f"prior={prior!r} must be a list or a dict with an entry for each value, as in "
            "{'a': (0, 1), 'b': scipy.stats.norm(0, 1)}."
        )
    check_dim(len(prior), "prior")
    entries: dict[Any, Any] = dict(prior) if named else dict(enumerate(prior))
    priors = [check_prior(f"prior[{key!r}]", entry) for key, entry in entries.items()]
    values = dict.fromkeys(map(_check_key, entries), 0.0) if named else {"x": np.zeros(len(prior))}
    supports = with_angles([p.support for p in priors], periodic, Layout(values).labels)
    space = Space(supports, [replace(p, support=s) for p, s in zip(priors, supports, strict=True)])
    layout = Layout(values, free=space.free)
    if not named:
        return _within(space, make(layout), None if x0 is None else check_starts(x0, chains))
    fixed = {
        key: entry if np.isscalar(entry) else support.low
        for (key, entry), support in zip(entries.items(), supports, strict=True)
        if support.fixed
    }
    starts = None if x0 is None else check_starts(in_order(x0, [*values], fixed, "prior"), chains)
    if starts is not None and starts.shape[1] == len(space.free):  # It may leave the fixed out.
        starts, free = np.tile([support.low for support in supports], (chains, 1)), starts
        starts[:, space.free] = free
    schema = Schema(Layout({key: 0.0 for key in values if key not in fixed}))
    target = _within(space, make(layout, fixed), starts)
    return replace(target, schema=schema, expand=lambda u: space.values(u)[:, space.free])


def _within(space: Space, density: PlainDensity, x0: Array | None) -> Target:
    """Return a target in `space` that starts at `x0`, or else at prior draws."""
    check_dim(len(space.free))
    whole = density.layout.whole()
    if x0 is not None and x0.shape[1] != whole.size:
        raise ValueError(
            f"x0 has {x0.shape[1]} values and prior has {whole.size} entries: give a start for "
            "each entry, or leave x0 out to start at prior draws."
        )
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


def _check_key(key: Any) -> str:
    if not isinstance(key, str):
        raise TypeError(f"prior has the key {key!r}: use strings as names, or give a list.")
    if re.fullmatch(r"chain|draw|blob_\d+|.*/.*|", key):
        raise ValueError(
            f"prior has the name {key!r}, but a result keeps 'chain' and 'draw' for its axes and "
            "'blob_0' and so on for blobs, and cannot hold a slash. Rename the entry."
        )
    return key
