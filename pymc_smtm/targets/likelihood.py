"""The target of `sample_likelihood`, whose prior is a list, a dict or a transform."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_smtm.settings import Array, check_count, check_dim
from pymc_smtm.targets.arguments import Entries, Quantiles, Transformed
from pymc_smtm.targets.entries import Entry, check_entry
from pymc_smtm.targets.layout import Layout, MappedLayout
from pymc_smtm.targets.plain import MakeDensity, within
from pymc_smtm.targets.prior import Prior
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.targets.space import Space
from pymc_smtm.targets.support import Support, with_angles
from pymc_smtm.targets.x0 import check_starts, in_order

#: A transform is tried on this many points, to see what it returns.
TRIALS = 8


def likelihood_target(make: MakeDensity, prior: Any, x0: Any, periodic: Any, chains: int) -> Target:
    """Return the target for a list or a dict of priors."""
    named = isinstance(prior, Mapping)
    if not (named or isinstance(prior, Sequence | np.ndarray)) or isinstance(prior, str):
        raise TypeError(
            f"prior={prior!r} must be a list or a dict with an entry for each value, as in "
            "{'a': (0, 1), 'b': scipy.stats.norm(0, 1)}, or a function of the unit cube."
        )
    check_dim(len(prior), "prior")
    given: dict[Any, Any] = dict(prior) if named else dict(enumerate(prior))
    entries = {key: check_entry(f"prior[{key!r}]", entry, named) for key, entry in given.items()}
    priors = [own for entry in entries.values() for own in entry.priors]
    sampled = {"x": np.zeros(len(priors))}
    if named:
        shapes = (len(e.priors) if np.ndim(e.example) else () for e in entries.values())
        sampled = dict(zip(map(_check_key, entries), map(np.zeros, shapes), strict=True))
    space = _space(priors, periodic, Layout(sampled).labels)
    fixed = {
        key: given[key] if np.isscalar(given[key]) else entry.priors[0].support.low
        for key, entry in entries.items()
        if named and entry.priors[0].support.fixed
    }
    arguments = Entries(_parts(entries), named, fixed)
    starts = None if x0 is None else _starts(x0, entries, arguments, chains)
    shown = {key: entry.example for key, entry in entries.items() if key not in fixed}
    if not named:
        shown = {"x": np.array(list(shown.values()))}
    if not any(entry.map for entry in entries.values()):
        target = within(
            space, make(Layout(sampled, free=space.free), arguments if named else None), starts
        )
        kept = space.free if named else slice(None)
        return replace(
            target, schema=Schema(Layout(shown)), expand=lambda u: space.values(u)[:, kept]
        )
    rough = any(isinstance(entry.map, Quantiles) for entry in entries.values())
    rows = _Rows(arguments, Layout(shown), vectorized=True)
    return _mapped(make, space, sampled, rows, rough, starts)


def transform_target(
    make: MakeDensity, function: Any, ndim: Any, x0: Any, periodic: Any, vectorized: bool
) -> Target:
    """Return the target for a `function` of the unit cube."""
    if ndim is None:
        raise TypeError(
            f"prior={function!r} is taken for a function of the unit cube, which needs ndim: the "
            "number of values that it takes."
        )
    if x0 is not None:
        raise ValueError(
            "x0 cannot be used with a prior transform, since its place in the cube is not known. "
            "Leave it out to start at prior draws, or give prior as a dict."
        )
    check_dim(ndim := check_count("ndim", ndim), "prior")
    arguments, cubes = Transformed(function), np.random.default_rng(0).random((TRIALS, ndim))
    tried = _values(arguments, cubes, vectorized)
    rows = _Rows(arguments, Layout({key: own[0] for key, own in tried.items()}), vectorized)
    values = rows(cubes)
    rough = bool(((values == np.rint(values)).all(axis=0) & (np.ptp(values, axis=0) > 0)).any())
    # Findings name a position of the cube by its parameter, if it plainly has one.
    moved = np.where(np.eye(ndim, dtype=bool), (cubes[0] + 0.5) % 1, cubes[0])
    aligned = rows.layout.size == ndim and (rows(moved).diagonal() != values[0]).all()
    sampled = {key: np.zeros(own.shape[1:]) for key, own in tried.items()}
    sampled = sampled if aligned else {"cube": np.zeros(ndim)}
    space = _space([Prior(Support(0.0, 1.0))] * ndim, periodic, Layout(sampled).labels)
    return _mapped(make, space, sampled, rows, rough, None)


class _Rows:
    """From rows of the sampled values to rows of the result's, which have this `layout`."""

    def __init__(self, arguments: Callable[[Array], Any], layout: Layout, vectorized: bool) -> None:
        self.arguments, self.layout, self._vectorized = arguments, layout, vectorized

    def __call__(self, x: Array) -> Array:
        values, rows = (
            _values(self.arguments, x, self._vectorized),
            np.empty((len(x), self.layout.size)),
        )
        for name, part, shape, _ in self.layout.parts:
            if name not in values or values[name].shape[1:] != shape:
                raise ValueError(
                    f"The prior transform gave {name!r} the shape {shape} at first, and then none "
                    "or another. Return the same names and shapes for every point."
                )
            rows[:, part] = values[name].reshape(len(x), -1)
        return rows


def _values(arguments: Callable[[Array], Any], x: Array, vectorized: bool) -> dict[str, Any]:
    """Return the variables at the rows of `x`, each with a first axis for those."""
    answers = [_by_name(answer) for answer in ([arguments(x)] if vectorized else map(arguments, x))]
    if not vectorized:
        return {key: np.array([answer[key] for answer in answers]) for key in answers[0]}
    # A fixed value may be given once for all the rows.
    values = {key: own if own.ndim else np.full(len(x), own) for key, own in answers[0].items()}
    if wrong := [own.shape for own in values.values() if len(own) != len(x)]:
        raise ValueError(
            f"The prior transform returned the shape {wrong[0]} for {len(x)} points. With "
            "vectorized=True it must return a row for each row that it takes."
        )
    return values


def _by_name(answer: Any) -> dict[str, Any]:
    named = answer if isinstance(answer, Mapping) else {"x": answer}
    values = {_check_key(key): np.array(value) for key, value in named.items()}
    if not values or any(value.dtype.kind not in "biuf" for value in values.values()):
        raise TypeError(
            f"The prior transform returned {answer!r}. It must return a vector of real numbers, or "
            "a dict of them, even if it changes its argument in place."
        )
    return values


def _mapped(
    make: MakeDensity,
    space: Space,
    sampled: Mapping[str, Any],
    rows: _Rows,
    rough: bool,
    starts: Array | None,
) -> Target:
    """Return a target whose variables are `rows` of the values that are `sampled`."""
    density = make(MappedLayout(sampled, space.free, rows, rows.layout), rows.arguments)
    density.rough = rough
    target = within(space, density, starts)
    return replace(target, schema=Schema(rows.layout), expand=lambda u: rows(space.values(u)))


def _space(priors: list[Prior], periodic: Any, labels: list[str]) -> Space:
    supports = with_angles([prior.support for prior in priors], periodic, labels)
    return Space(supports, [replace(p, support=s) for p, s in zip(priors, supports, strict=True)])


def _parts(entries: Mapping[Any, Entry]) -> dict[Any, Any]:
    parts, start = dict[Any, Any](), 0
    for key, entry in entries.items():
        parts[key] = (slice(start, start + len(entry.priors)), entry.map) if entry.map else start
        start += len(entry.priors)
    return parts


def _starts(x0: Any, entries: Mapping[Any, Entry], arguments: Entries, chains: int) -> Array:
    """Return the sampled values that `x0` stands for, as a row for each chain."""
    shapes = {key: np.shape(entry.example) for key, entry in entries.items()}
    if arguments.named:
        x0 = in_order(x0, shapes, arguments.fixed, "prior")
    starts, whole = (
        check_starts(x0, chains),
        Layout({str(k): np.zeros(s) for k, s in shapes.items()}),
    )
    if arguments.named and starts.shape[1] == whole.size - len(arguments.fixed):
        places = [part.start for name, part, _, _ in whole.parts if name in arguments.fixed]
        before = np.array(places, np.intp) - np.arange(len(places))
        starts = np.insert(starts, before, list(arguments.fixed.values()), axis=1)
    if starts.shape[1] != whole.size:
        raise ValueError(
            f"x0 has {starts.shape[1]} values and prior has {whole.size} entries: give a start for "
            "each entry, or leave x0 out to start at prior draws."
        )
    columns = []
    for (key, entry), value in zip(entries.items(), whole.split(starts).values(), strict=True):
        columns.append(entry.map.inverse(value) if entry.map else value)
        if np.isnan(columns[-1]).any():
            raise ValueError(
                f"x0 starts {key!r} at {value.tolist()}, of which its prior does not allow all. "
                "Choose a start that is possible."
            )
    return np.column_stack(columns)


def _check_key(key: Any) -> str:
    if not isinstance(key, str):
        raise TypeError(f"prior has the key {key!r}: use strings as names, or give a list.")
    if re.fullmatch(r"chain|draw|blob_\d+|.*/.*|", key):
        raise ValueError(
            f"prior has the name {key!r}, but a result keeps 'chain' and 'draw' for its axes and "
            "'blob_0' and so on for blobs, and cannot hold a slash. Rename the entry."
        )
    return key
