"""A model's log density as a sum of small terms, and which values each of them depends on."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob import utils
from pymc.pytensorf import constant_fold
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import SpecifyShape
from scipy import sparse

from pymc_smtm.model.graph import factors, plain, reads, shared_inputs
from pymc_smtm.model.patterns import patterns_of
from pymc_smtm.model.spans import EVERYWHERE, Span, Spans, scalar_kind


def summands(model: Any, variables: Collection[Any]) -> list[Any]:
    """Return arrays whose elements add up to the log density.

    Sums that hold any of the `variables` are taken apart. So are PyMC's checks of parameters, each
    of which would make a term depend on every element that it checks.
    """
    terms, checked = map(_bare, model.logp(factors(model), sum=False)), model.check_bounds
    parts = [part for term in terms for part in _parts(term, set(variables), checked)]
    # PyMC rewrites the other checks when it compiles, but it would miss those within a loop.
    rule = (
        utils.local_check_parameter_to_ninf_switch
        if checked
        else utils.local_remove_check_parameter
    )
    graph = FunctionGraph(outputs=parts, copy_inputs=False)
    in2out(rule).rewrite(graph)
    return list(graph.outputs)


def _bare(term: Any) -> Any:
    """Drop the named dimensions of a `term`, so that the tensor beneath them shows."""
    named = term.owner is not None and type(term.owner.op).__name__ == "XTensorFromTensor"
    return term.owner.inputs[0] if named else plain(term)


def _parts(term: Any, variables: set[Any], checked: bool) -> Iterator[Any]:
    # Booleans and narrow integers do not add as reals do.
    if term.owner is None or not reads(term, variables) or not np.can_cast("int16", term.dtype):
        yield term.astype("float64")
        return
    op, inputs = term.owner.op, term.owner.inputs
    kind, whole = scalar_kind(op), [x for x in inputs if _has_shape_of(x, term)]
    unchecked, checks = _without_checks(term)
    if checks:
        yield from _parts(unchecked, variables, checked)
        for check in checks if checked else ():
            yield from (pt.switch(part, 0.0, -np.inf) for part in _conditions(check))
    elif isinstance(op, Sum | DimShuffle | MakeVector) or (kind is ps.Add and whole == inputs):
        for x in inputs:
            yield from _parts(x, variables, checked)
    elif kind is ps.Sub and whole == inputs:
        yield from _parts(inputs[0], variables, checked)
        yield from (-part for part in _parts(inputs[1], variables, checked))
    elif kind is ps.Neg:
        yield from (-part for part in _parts(inputs[0], variables, checked))
    elif kind is ps.TrueDiv and not term.ndim:
        yield from (part / inputs[1] for part in _parts(inputs[0], variables, checked))
    elif kind is ps.Mul and not term.ndim and sum(reads(x, variables) for x in inputs) == 1:
        [own] = [x for x in inputs if reads(x, variables)]
        others = [x for x in inputs if x is not own]
        yield from (pt.mul(part, *others) for part in _parts(own, variables, checked))
    else:
        yield term.astype("float64")


def _without_checks(term: Any) -> tuple[Any, list[Any]]:
    """Take out of `term` the checks whose failure would make all of it -inf, and return those."""
    if term.owner is None:
        return term, []
    op, inputs = term.owner.op, term.owner.inputs
    if isinstance(op, utils.CheckParameterValue) and op.can_be_replaced_by_ninf:
        unchecked, checks = _without_checks(inputs[0])
        return unchecked, checks + inputs[1:]
    if not (isinstance(op, Alloc | DimShuffle | SpecifyShape) or scalar_kind(op) is ps.Add):
        return term, []
    count = len(inputs) if scalar_kind(op) is ps.Add else 1
    found = list(map(_without_checks, inputs[:count]))
    checks = [check for _, own in found for check in own]
    return op(*(x for x, _ in found), *inputs[count:]) if checks else term, checks


def _has_shape_of(x: Any, term: Any) -> bool:
    return getattr(x.type, "broadcastable", None) == term.type.broadcastable


def _conditions(check: Any) -> Iterator[Any]:
    """Yield arrays whose elements are all true just if `check` is."""
    op = check.owner and check.owner.op
    both = scalar_kind(op) is ps.AND and check.dtype == "bool"
    if both or isinstance(op, All | MakeVector | DimShuffle | ScalarFromTensor):
        for x in check.owner.inputs:
            yield from _conditions(x)
    elif isinstance(op, Join):
        for x in (x for x in check.owner.inputs if x.ndim):
            yield from _conditions(x)
    else:
        yield pt.as_tensor(check)


def is_idle_check(term: Any) -> bool:
    """Tell whether one of the `summands` is a check that cannot fail.

    That a sigmoid is at most 1 would take a third of the time of a logistic regression.
    """
    if not (term.owner and scalar_kind(term.owner.op) is ps.Switch):
        return False
    check, passed, _ = term.owner.inputs
    kind = check.owner and scalar_kind(check.owner.op)
    if kind not in (ps.GE, ps.LE):
        return False
    low, high = check.owner.inputs[:: 1 if kind is ps.LE else -1]
    spans = [_fixed_span(x) for x in (passed, low, high)]
    return spans[0] == (0, 0) and spans[1][1] <= spans[2][0]


def _fixed_span(x: Any) -> Span:
    """Return bounds that no data can change."""
    if x.owner and scalar_kind(x.owner.op) is ps.Sigmoid:
        return 0.0, 1.0
    return EVERYWHERE if shared_inputs([x]) else Spans()(x) or EVERYWHERE


@dataclass(frozen=True)
class Terms:
    """Vectors of terms, and which values each element of each depends on.

    Attributes
    ----------
    vectors : list
        Their graphs.
    uses : list of sparse arrays
        For each, a row for an element and a column for a value.
    """

    vectors: list[Any]
    uses: list[sparse.csr_array]

    @property
    def matrix(self) -> sparse.csr_array:
        """All the rows of `uses`."""
        return sparse.csr_array(sparse.vstack(self.uses))


def stand_ins(model: Any, point: Mapping[str, Any]) -> dict[Any, Any]:
    """Return for each value variable a tensor whose static shape is that in `point`."""
    return {v: pt.tensor(dtype=v.dtype, shape=np.shape(point[v.name])) for v in model.value_vars}


def frozen(outputs: Sequence[Any], sources: Mapping[Any, Any]) -> list[Any]:
    """Return `outputs` as graphs of the `sources` from `stand_ins`, with the data as constants."""
    replace = {value: value.type.filter_variable(x) for value, x in sources.items()}
    for data in shared_inputs(outputs):
        if isinstance(data.type, pt.TensorType):
            replace[data] = pt.constant(data.get_value())
    return list(clone_replace(list(outputs), replace, rebuild_strict=False))


class Structure:
    """Reads the `terms` of a `model`, with its data as it is now and the shapes of a `point`."""

    def __init__(self, model: Any, terms: Sequence[Any], point: Mapping[str, Any]) -> None:
        self._terms, self._sources = list(terms), stand_ins(model, point)
        # Folding turns shapes, and indices that are computed from data, into constants.
        self._folded = constant_fold(frozen(terms, self._sources), raise_not_constant=False)

    def terms_of(self, variables: Sequence[Any]) -> Terms:
        """Return the terms that read `variables`, whose elements, end to end, are the columns."""
        patterns = patterns_of(self._folded, [self._sources[value] for value in variables])
        vectors, uses = [], []
        for term, pattern in zip(self._terms, patterns, strict=True):
            if reads(term, variables):
                rows, whole = pattern.rows, pattern.whole().rows
                alike = rows.nnz == rows.shape[0] * whole.nnz
                vectors.append(term.sum()[None] if alike else term.ravel())
                uses.append(whole if alike else rows)
        return Terms(vectors, uses)


def colours(uses: sparse.csr_array) -> list[int]:
    """Give each column a colour, so that no row holds two of one colour."""
    by_column, found = sparse.csc_array(uses), []
    taken = [0] * uses.shape[0]  # For each row, a bit for each colour in it.
    for start, stop in pairwise(by_column.indptr.tolist()):
        rows, barred = by_column.indices[start:stop].tolist(), 0
        for row in rows:
            barred |= taken[row]
        lowest = ~barred & (barred + 1)
        for row in rows:
            taken[row] |= lowest
        found.append(lowest.bit_length() - 1)
    return found
