"""The variables of a draw, as xarray labels them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.targets.layout import Layout

#: Before version 1, ArviZ reads ``InferenceData`` and not a ``DataTree``.
OLD_ARVIZ = version("arviz").startswith("0.")


@dataclass(frozen=True)
class Schema:
    """The variables of a draw, the names of their axes, and the labels along those.

    The `hidden` variables are kept for the checks, and left out of the result.
    """

    layout: Layout
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    hidden: Sequence[str] = ()

    def dataset(self, arrays: Mapping[str, Any], lead: tuple[str, ...] = ()) -> xr.Dataset:
        """Label `arrays`, whose first axes are named `lead`."""
        variables, coords = {}, {}
        for name, array in arrays.items():
            given, extra = self.dims.get(name) or (), np.ndim(array) - len(lead)
            axes = [
                *lead,
                *(
                    (given[i] if i < len(given) else None) or f"{name}_dim_{i}"
                    for i in range(extra)
                ),
            ]
            variables[name] = (axes, array)
            for axis, size in zip(axes, np.shape(array), strict=True):
                labels = self.coords.get(axis)
                coords[axis] = np.arange(size) if labels is None else labels
        return xr.Dataset(variables, coords)

    def check(self, data: Mapping[str, Mapping[str, Any]]) -> set[str]:
        """Return the names of a draw's variables and axes, unless xarray refuses a result."""
        none = self.layout.split(np.empty((0, 0, self.layout.size)))
        datasets = [self.dataset(none, ("chain", "draw")), *map(self.dataset, data.values())]
        for dataset in () if OLD_ARVIZ else datasets:
            xr.DataTree(dataset)
        return set(map(str, datasets[0].variables))
