"""Whether a checkpoint comes from this call: the same options, model and data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_smtm.checkpoint import store
from pymc_smtm.checkpoint.reader import Stored
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.transition import ROW_LP
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import blobs_of
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.tuning.findings import Found

#: The log density must agree with its stored value to this share, which allows for another
#: processor, and this much: PyMC's releases differ in the constants that they round to float32.
SAME_DENSITY, SAME_CONSTANTS = 1e-9, 1e-5
#: The same for the recorded variables, which may be single precision.
SAME_VARIABLES = 1e-5
#: The density is checked at this many stored points at most: first the extremes, which a tighter
#: bound cuts off, and then points from all over the run.
EXTREMES, ORDINARY = 32, 8
#: The extremes are chosen among this many at each end of each coordinate.
TAIL = 16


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
    if stored.state.findings.found & Found.RANDOM:
        return None  # A random density cannot be recognised by its values.

    x, lps = _witnesses(stored, target.expand)
    found = logp(x)
    changed = ~np.isclose(found, lps, rtol=SAME_DENSITY, atol=SAME_CONSTANTS)
    if changed.any() and np.array_equal(logp(x[changed]), found[changed]):
        k = int(changed.argmax())
        return (
            f"another model or other data: a log density of {lps[k]} is now {found[k]}, "
            f"at {logp.describe(x[k])}"
        )
    if stored.blocks and not _same_variables(stored, target.expand):
        return "another model or other data: a deterministic has another value now"
    if name := stored.state.blobs and _changed_blob(stored, logp):
        return f"another model or other data: the blob {name!r} has another value now"
    return None


def _changed_blob(stored: Stored, logp: Evaluator) -> str | None:
    """Name a blob that differs at the first chain's point, unless it is random, as a timing is."""
    now, again = map(blobs_of, logp.values(stored.state.x[[0, 0]]))
    for name, blob in now.items():
        same = np.allclose(blob, stored.state.blobs[name][0], rtol=SAME_VARIABLES, equal_nan=True)
        if not same and np.array_equal(blob, again.get(name, ()), equal_nan=True):
            return name
    return None


def _variables(schema: Schema) -> dict[str, Any]:
    variables = [f"{name}{list(shape)}" for name, _, shape, _ in schema.layout.parts]
    return {"variables": variables, "what var_names leaves out": list(schema.hidden)}


def _same_variables(stored: Stored, expand: Callable[[Array], Array]) -> bool:
    """Tell whether the first chain's last draw still has its values, or they are random."""
    block, state = stored.blocks[-1], stored.state
    if block.points is None and state.lp[0] != block.table[0, -1, ROW_LP]:
        return True  # A search has moved the chain since, so the draw's point is not at hand.
    x = state.x[:1] if block.points is None else block.points[:1, -1]
    values = expand(x)
    same = np.allclose(values, block.values[:1, -1], rtol=SAME_VARIABLES, equal_nan=True)
    return same or not np.array_equal(values, expand(x), equal_nan=True)


def _witnesses(stored: Stored, expand: Callable[[Array], Array]) -> tuple[Array, Array]:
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
    spread = np.linspace(0, len(x) - 1, ORDINARY).astype(int)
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
