"""Whether a checkpoint comes from this call: the same options, model and data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_smtm.checkpoint import store
from pymc_smtm.checkpoint.reader import Stored
from pymc_smtm.checkpoint.repeats import changed_density, changed_records
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.kernel.transition import ROW_ACCEPTED, ROW_LP
from pymc_smtm.results.spells import longest_run
from pymc_smtm.results.statistics import TRANSITIONS
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import Blobs, blobs_of, pick
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.tuning.findings import Found

#: The density is checked at this many stored points at most: first the extremes, which a tighter
#: bound cuts off, and then points from all over the run.
EXTREMES, ORDINARY = 32, 8
#: A random density has more of the latter, since a change must show at several.
ORDINARY_IF_RANDOM = 64
#: The extremes are chosen among this many at each end of each coordinate.
TAIL = 16
#: A blob or a deterministic must have changed for this many chains, since one may be a fluke.
RECORDED = 2
#: A wall has moved if over this share of its points have a density. One may have failed by chance.
OPENED = 0.25


def difference(
    stored: Stored, options: dict[str, Any], target: Target, logp: Evaluator
) -> str | None:
    """Say how the run that wrote `stored` differs from this one, if it does."""
    then = _variables(stored.schema) | stored.header["options"]
    now = _variables(target.schema) | store.decode(store.encode(options))
    for name in now | then:
        old, new = (given.get(name, "the default") for given in (then, now))
        if np.asarray(old).tolist() != np.asarray(new).tolist():
            return f"other settings or another model: {name} was {old}, and is {new}"
    if stored.state.started:
        logp.form.shapes = {name: blob.shape[1:] for name, blob in stored.state.blobs.items()}

    random = bool(stored.state.findings.found & Found.RANDOM)
    x, lps = _witnesses(stored, target.expand, ORDINARY_IF_RANDOM if random else ORDINARY)
    if change := changed_density(logp, x, lps, random, _longest_stay(stored)):
        k, found = change
        return (
            f"another model or other data: a log density of {lps[k]} is now {found}, "
            f"at {logp.describe(x[k])}"
        )
    if not random and len(walls := stored.state.findings.walls):
        opened = without_floors(logp(walls), lps.max()) > -np.inf
        if opened.mean() > OPENED:
            place = logp.describe(walls[opened.argmax()])
            return f"another model or other data: the density was zero at {place}, and is not now"
    if stored.blocks and _changed_variables(stored, target.expand):
        return "another model or other data: a deterministic has another value now"
    state = stored.state
    if names := _changed(lambda x: blobs_of(logp.values(x)[0]), state.x, state.blobs):
        return f"another model or other data: the blob {min(names)!r} has another value now"
    return None


def _longest_stay(stored: Stored) -> float:
    """Return the most calls that a chain made without moving, or that a finite value took."""
    calls, failed = stored.state.unreported.sum(axis=0)
    for part in stored.journal:
        calls += len(part["values"])
        failed += np.count_nonzero(~np.isfinite(part["values"]))
    stay = calls / max(calls - failed, 1)
    if stored.blocks:
        transitions, accepted = (
            np.hstack([block.table[..., column] for block in stored.blocks])
            for column in (TRANSITIONS, ROW_ACCEPTED)
        )
        within_draws = transitions / np.maximum(accepted, 1)
        longest = max(longest_run(transitions, accepted == 0).max(), within_draws.max())
        stay = max(stay, longest * stored.state.kernel.move.tries)
    return float(stay)


def _changed(compute: Callable[[Array], Blobs], x: Array, recorded: Blobs) -> set[str]:
    """Name what was `recorded` at the rows of `x`, and is now computed otherwise."""
    names = set(recorded)
    for c in range(min(RECORDED, len(x))):
        if then := pick({name: recorded[name] for name in names}, c):
            names = changed_records(partial(compute, x[c : c + 1]), then)
    return names


def _variables(schema: Schema) -> dict[str, Any]:
    variables = [f"{name}{list(shape)}" for name, _, shape, _ in schema.layout.parts]
    return {"variables": variables, "what var_names leaves out": list(schema.hidden)}


def _changed_variables(stored: Stored, expand: Callable[[Array], Array]) -> bool:
    """Tell whether the points of the last draws now have other values."""
    block, state = stored.blocks[-1], stored.state
    x, values = state.x if block.points is None else block.points[:, -1], block.values[:, -1]
    if block.points is None:
        # If a search has moved a chain since, its draw's point is not at hand.
        stayed = state.lp == block.table[:, -1, ROW_LP]
        x, values = x[stayed], values[stayed]
    split = stored.schema.layout.split
    return len(x) > 0 and bool(_changed(lambda x: pick(split(expand(x)), 0), x, split(values)))


def _witnesses(
    stored: Stored, expand: Callable[[Array], Array], ordinary: int
) -> tuple[Array, Array]:
    """Return a few dozen stored points, and their log densities."""
    state, dim = stored.state, stored.state.x.shape[1]
    parts = [(state.x, state.lp)] if state.started else []
    parts += [(w[0], w[1]) for part in stored.journal[-1:] if (w := part["witness"])]
    if bare := [block for block in stored.blocks if block.points is None]:
        # Such draws are their own points, unless format 1 stored them for a transformed model.
        first = bare[0].values[0, :1]
        if first.size == dim and np.array_equal(expand(first), first):
            parts += [(block.values, block.table[..., ROW_LP]) for block in bare]
    parts += [(b.points, b.table[..., ROW_LP]) for b in stored.blocks if b.points is not None]
    if not parts:
        return np.empty((0, dim)), np.empty(0)
    x = np.concatenate([np.reshape(points, (-1, dim)) for points, _ in parts])
    lps = np.concatenate([np.ravel(values) for _, values in parts])
    spread = np.linspace(0, len(x) - 1, ordinary).astype(int)
    # A bound may be oblique, so any room that the coordinates leave goes to other directions.
    oblique = np.random.default_rng(0).standard_normal((dim, max(EXTREMES // 2 - dim - 1, 0)))
    across = (x - x[-1]) / np.maximum(np.ptp(x, axis=0), 1e-300) @ oblique
    chosen = np.union1d(_extremes(np.column_stack([x, lps, across])), spread)
    chosen = chosen[np.unique(x[chosen], axis=0, return_index=True)[1]]
    return x[chosen], lps[chosen]


def _extremes(rows: Array) -> list[int]:
    """Return rows that come as near as a few can to both ends of every column.

    With few columns they are the very extremes. With many, a row stands for several. Past about
    30 columns, some ends have none near them.
    """
    order = np.argsort(rows, axis=0)
    ends = np.hstack([order[:TAIL], order[::-1][:TAIL]])
    worth = (TAIL - np.arange(len(ends)))[:, None] * np.ones(ends.shape)
    chosen: list[int] = []
    while len(chosen) < EXTREMES and worth.any():
        chosen.append(int(np.bincount(ends.ravel(), worth.ravel()).argmax()))
        worth = np.maximum(worth - (worth * (ends == chosen[-1])).max(axis=0), 0)
    return chosen
