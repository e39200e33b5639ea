"""Parameters that the prior lets stray out of their domain, as a normal scale can be negative.

There the density is zero, so the prior loses that mass.
"""

from collections.abc import Iterator
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_smtm.model import families
from pymc_smtm.model.batches import inlined
from pymc_smtm.model.images import covers, steps_of
from pymc_smtm.model.spans import Span, Spans, scalar_kind

#: Which input of a comparison should be the smaller.
_SMALLER = {ps.LT: 0, ps.LE: 0, ps.GT: 1, ps.GE: 1}


class Domains:
    """Reads PyMC's own checks of the parameters in a `model`.

    A check is taken to hold where `Spans` cannot follow its terms, as for a covariance function.
    """

    def __init__(self, model: Any) -> None:
        self._model, self._free = model, set(model.free_RVs)
        self._given = set(model.basic_RVs)
        self._span = Spans(self._span_of_variable)

    def doubtful(self, rv: Any) -> list[Any]:
        """Return the checks on the parameters of `rv` that some prior values may fail."""
        return [check for part in self._pieces(rv) for check in self._failing(part)]

    def _span_of_variable(self, variable: Any) -> Span | None:
        if variable not in self._free or (regions := families.supports(variable)) is None:
            return None
        steps = steps_of(self._model.rvs_to_transforms[variable])
        return families.span_of(variable) if covers(steps, variable, regions) else None

    def _pieces(self, rv: Any) -> Iterator[Any]:
        """Yield the distributions within `rv` for which PyMC has a formula at hand."""
        node = families.node_of(rv)
        if families.is_derived(rv):
            for variable in ancestors(inlined(node)[:1], node.inputs):
                drawn = families.is_distribution(variable) and hasattr(variable, "ndim")
                if drawn and variable not in node.inputs:
                    yield from self._pieces(variable)
            return
        for part in (parts := families.parts(rv)):
            yield from self._pieces(part)
        if hasattr(node.op, "core_op"):
            yield from _without_dims(node)
        elif not parts or families.family(rv) in (pm.AR.rv_type, pm.Truncated.rv_type):
            yield rv

    def _failing(self, rv: Any) -> Iterator[Any]:
        inputs = rv.owner.inputs
        if not any(self._is_random(x) and self._span(x) for x in inputs):
            return
        value = rv.type()
        for variable in ancestors([pm.logp(rv, value, warn_rvs=False)], inputs):
            if variable.owner is not None and isinstance(variable.owner.op, CheckParameterValue):
                for check in variable.owner.inputs[1:]:
                    terms = set(ancestors([check], inputs)).difference(inputs)
                    if value not in terms and any(map(self._may_fail, terms)):
                        yield check

    def _is_random(self, variable: Any) -> bool:
        return any(v in self._free for v in ancestors([variable], self._given))

    def _may_fail(self, variable: Any) -> bool:
        if (node := variable.owner) is None or (kind := scalar_kind(node.op)) not in _SMALLER:
            return False
        small, large = (self._span(node.inputs[i]) for i in (_SMALLER[kind], 1 - _SMALLER[kind]))
        return bool(small and large and small[1] > large[0] and self._is_random(variable))


def _without_dims(node: Any) -> Iterator[Any]:
    """Yield the plain twin of a distribution of single values from ``pymc.dims``."""
    op = node.op.core_op
    if isinstance(op, RandomVariable) and not any(op.ndims_params):
        parameters = node.inputs[-len(op.ndims_params) :]
        dims = list(dict.fromkeys(dim for x in parameters for dim in x.dims))
        aligned = [
            x.values.dimshuffle([x.dims.index(dim) if dim in x.dims else "x" for dim in dims])
            for x in parameters
        ]
        yield op.make_node(None, None, *aligned).default_output()
