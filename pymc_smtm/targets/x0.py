"""The starts that a user gives for a plain function, by position or by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_smtm.settings import Array, check_dim, check_numbers


def check_starts(x0: Any, chains: int) -> Array:
    """Return one start for each chain, as rows."""
    if shape := getattr(x0, "shape", ()):  # Before a copy of it fills the memory.
        check_dim(shape[-1], "x0")
    starts = check_numbers("x0", x0)
    if starts.ndim == 1:
        check_dim(len(starts), "x0")
        return np.broadcast_to(starts, (chains, len(starts)))
    if starts.ndim != 2 or len(starts) != chains:
        raise ValueError(
            f"x0 has shape {starts.shape}, but must have shape (d,) or (chains, d) with "
            f"chains={chains}. Change x0 or chains."
        )
    return starts


def in_order(
    x0: Any, shapes: Mapping[str, tuple[int, ...]], fixed: Mapping[str, Any], source: str
) -> Any:
    """Turn starts that have names into vectors in the order of `shapes`, and leave others alone.

    Dicts have names, and so do pandas' Series and DataFrames if their labels are strings. Those
    that are `fixed` may be left out. `source` is the option that gave the names.
    """
    if isinstance(x0, list | tuple):
        return [in_order(start, shapes, fixed, source) for start in x0]
    if not (hasattr(x0, "keys") and any(isinstance(key, str) for key in x0.keys())):  # noqa: SIM118
        return x0
    given = {**fixed, **x0}
    if wrong := set(shapes) ^ set(given):
        raise ValueError(
            f"x0 and {source} differ in {', '.join(sorted(map(repr, wrong)))}: give a start for "
            f"each of {[name for name in shapes if name not in fixed]}."
        )
    columns = []
    for name, shape in shapes.items():
        value = check_numbers(f"x0[{name!r}]", given[name])
        if shape and value.shape[-1:] != shape:
            raise ValueError(f"x0[{name!r}] has shape {value.shape}: give {shape[0]} values.")
        columns += list(np.moveaxis(value, -1, 0)) if shape else [value]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)
