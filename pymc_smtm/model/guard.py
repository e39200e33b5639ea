"""Keeping a model's black box from values that it should never see."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import has_black_box, joined, plain, terms, without_black_boxes
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.settings import Array

#: Bisections that find the last value off a bound: to a thousandth, from a thousand times as far.
BISECTIONS = 26
#: A prior has no mass where it has fallen by this much, as a uniform one has before it is rounded.
NO_MASS = 30.0


class Guard:
    """The terms of a model that have no black box, and no label that is summed out."""

    def __init__(self, unknowns: Unknowns, options: Any) -> None:
        model, own = unknowns.model, unknowns.layout
        rounded = {model.rvs_to_values[rv].name: _rounded(model, rv) for rv in model.free_RVs}
        cheap = without_black_boxes(unknowns.plain(unknowns.roles.terms or terms(model)))
        for name, *_ in unknowns.others.parts:
            cheap = pt.switch(rounded[name].any(), -np.inf, cheap)
        outputs = [cheap, *(rounded.get(name, np.zeros(1)) for name, *_ in own.parts)]
        inputs, [flat] = unknowns.on_vectors([joined(outputs)])
        self._function = FlatFunction(model, inputs, flat, 1 + own.size, options, try_numba=False)

    def allows(self, x: Array, context: Array) -> bool:
        """Tell whether the black box may be called at `x` itself."""
        cheap, rounded = self._look(x, context)
        return math.isfinite(cheap) and not rounded.any()

    def around(self, logp: Callable[[Array, Array], Array], x: Array, context: Array) -> float:
        """Return `logp` at `x`, with no call where the other terms make the density zero.

        A vague prior has mass where values overflow, or are rounded onto a bound. There those
        terms are exact, and the black box gets the nearest values that are not.
        """
        cheap, rounded = self._look(x, context)
        if not math.isfinite(cheap):
            return -math.inf
        if not rounded.any():
            return float(logp(x, context)[0])
        inside, outside = np.where(rounded, 0.0, x), x
        if cheap < self._look(inside, context)[0] - NO_MASS:
            return -math.inf
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            beyond = self._look(middle, context)[1]
            inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
        there, rounded = self._look(inside, context)
        # A prior that does not fall out here is improper, and only the black box could end it.
        if rounded.any() or not cheap < there < math.inf:
            return -math.inf
        return float(logp(inside, context)[0]) - (there - cheap)

    def _look(self, x: Array, context: Array) -> tuple[float, Array]:
        """Return the sum of the terms, and whether each value has been rounded."""
        with np.errstate(all="ignore"):
            found = self._function(x, context)
        return float(found[0]), found[1:] > 0


def _rounded(model: Any, rv: Any) -> Any:
    """Return a graph that tells which unconstrained values of `rv` have no finite way back."""
    never = pt.zeros_like(plain(model.rvs_to_values[rv]), dtype=bool)
    if (transform := model.rvs_to_transforms.get(rv)) is None:
        return never
    value, *parameters = model.replace_rvs_by_values([rv, *rv.owner.inputs])
    # The switch keeps PyTensor from cancelling the two transforms.
    finite = pt.switch(pt.isinf(plain(value)), np.nan, plain(value))
    if hasattr(value, "dims"):
        from pytensor.xtensor import as_xtensor  # The import warns under PyMC 5.

        finite = as_xtensor(finite, dims=value.dims)
    back = plain(transform.forward(finite, *parameters))
    return never if has_black_box(back) else pt.isinf(back) | pt.isnan(back)
