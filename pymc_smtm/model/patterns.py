"""Which elements of some variables each element of a graph's value can depend on.

A pattern is carried through the graph by one rule for each kind of Op. Where there is no rule, or
a rule does not apply, every output depends on all that the inputs do. So a pattern may show a
dependence that is not there, but it never lacks one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, special, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import sparse

from pymc_smtm.settings import Index

Shape = tuple[int, ...]

#: A pattern is too large to hold if it has this many entries, and this many for each element.
MAX_ENTRIES, MAX_A_ROW = 2_000_000, 32


class NoRule(Exception):
    """The rule for an Op does not apply to this node."""


@dataclass(frozen=True)
class Pattern:
    """A row for each element of a value with this `shape`, and a column for each that it may use.

    Without a shape, one row stands for all the elements, however many there are.
    """

    rows: sparse.csr_array
    shape: Shape | None

    @property
    def places(self) -> Index:
        """The number of each element's row."""
        if self.shape is None:
            raise NoRule
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def moved(self, places: Index) -> "Pattern":
        """Return that of an array which takes the elements at these `places`; -1 takes none."""
        flat = np.ravel(places)
        entries = np.diff(self.rows.indptr)[flat[flat >= 0]].sum()
        if entries > max(MAX_ENTRIES, MAX_A_ROW * flat.size):
            raise NoRule
        return self.united(np.flatnonzero(flat >= 0), flat[flat >= 0], np.shape(places))

    def spread(self, shape: Shape) -> "Pattern":
        """Return it broadcast to a `shape`."""
        return self if shape == self.shape else self.moved(np.broadcast_to(self.places, shape))

    def reduced(self, axes: Sequence[int] | None) -> "Pattern":
        """Return the union along `axes`, or all axes. They stay, with a length of 1."""
        places = self.places
        along = range(places.ndim) if axes is None else [axis % places.ndim for axis in axes]
        shape = tuple(1 if axis in along else n for axis, n in enumerate(places.shape))
        targets = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), places.shape)
        return self.united(targets.ravel(), places.ravel(), shape)

    def whole(self) -> "Pattern":
        """Return the union of all its rows."""
        count = self.rows.shape[0]
        return Pattern(self.united(np.zeros(count, np.intp), np.arange(count), ()).rows, None)

    def united(self, targets: Index, sources: Index, shape: Shape) -> "Pattern":
        """Return that of an array whose elements at `targets` use those at `sources`."""
        size = math.prod(shape), self.rows.shape[0]
        picks = sparse.csr_array((np.ones(len(targets), bool), (targets, sources)), shape=size)
        return Pattern(picks @ self.rows, shape)

    def __add__(self, other: "Pattern") -> "Pattern":
        return self if other is self else Pattern(self.rows + other.rows, self.shape)


#: The patterns of those inputs of a node that have one, by position.
Given = Mapping[int, Pattern]


def patterns_of(outputs: Sequence[Any], sources: Sequence[Any]) -> list[Pattern]:
    """Return the pattern of each output. Its columns are the elements of `sources`, end to end.

    The sources must have static shapes. Only a constant counts as a known index.
    """
    edges = np.cumsum([0, *(math.prod(source.type.shape) for source in sources)])
    identity = sparse.eye_array(edges[-1], dtype=bool, format="csr")
    known = {
        source: Pattern(identity[start:stop], source.type.shape)
        for source, start, stop in zip(sources, edges, edges[1:], strict=False)
    }
    known = _propagated([x for x in outputs if isinstance(x, Variable)], known)
    nothing = Pattern(sparse.csr_array((1, edges[-1]), dtype=bool), None)
    return [known.get(x, nothing) if isinstance(x, Variable) else nothing for x in outputs]


def _propagated(outputs: Sequence[Any], known: dict[Any, Pattern]) -> dict[Any, Pattern]:
    for node in toposort(outputs):
        if given := {i: known[x] for i, x in enumerate(node.inputs) if x in known}:
            known |= {output: _carried(node, output, given) for output in node.outputs}
    return known


def _carried(node: Any, output: Any, given: Given) -> Pattern:
    if rule := next((rule for kinds, rule in _RULES if isinstance(node.op, kinds)), None):
        with suppress(NoRule):
            return rule(node, output, given)
    everything = reduce(add, (pattern.whole() for pattern in given.values()))
    try:
        return everything.moved(np.zeros(_static_shape(output), np.intp))
    except NoRule:
        return everything


def _static_shape(variable: Any) -> Shape:
    shape: Any = getattr(variable.type, "shape", () if hasattr(variable.type, "dtype") else [None])
    if None in shape:
        raise NoRule
    return tuple(shape)


def _length(variable: Any, axis: int) -> int:
    """Return the length of an axis, if no value of a variable can change it."""
    if (length := variable.type.shape[axis]) is None:
        [length] = constant_fold([variable.shape[axis]], raise_not_constant=False)
    if isinstance(length, Variable):
        raise NoRule
    return int(length)


def _shape(variable: Any, pattern: Pattern | None = None) -> Shape:
    if pattern:
        return pattern.places.shape
    return tuple(_length(variable, axis) for axis in range(getattr(variable.type, "ndim", 0)))


def _first(given: Given) -> Pattern:
    """Return the pattern of the first input, where the others only say what to do with it."""
    if set(given) != {0}:
        raise NoRule
    return given[0]


def _same(node: Any, output: Any, given: Given) -> Pattern:
    return _first(given)


def _elementwise(node: Any, output: Any, given: Given) -> Pattern:
    shapes, lengths = {i: pattern.places.shape for i, pattern in given.items()}, []
    for axis in range(output.ndim):
        # Only an axis that is declared to have a length of 1 is ever broadcast.
        own = [shapes[i][axis] for i in given if not node.inputs[i].type.broadcastable[axis]]
        lengths.append(max(own) if own else _length(output, axis))
    return reduce(add, (pattern.spread(tuple(lengths)) for pattern in given.values()))


def _shuffled(node: Any, output: Any, given: Given) -> Pattern:
    places, order = given[0].places, node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(places.ndim) if axis not in kept]
    shape = [1 if axis == "x" else places.shape[axis] for axis in order]
    return given[0].moved(places.transpose(kept + dropped).reshape(shape))


def _reshaped(node: Any, output: Any, given: Given) -> Pattern:
    return _first(given).moved(given[0].places.reshape(_shape(output)))


def _broadcast(node: Any, output: Any, given: Given) -> Pattern:
    return _first(given).spread(_shape(output))


def _reduced(node: Any, output: Any, given: Given) -> Pattern:
    united, axes = given[0].reduced(node.op.axis), node.op.axis
    return united.moved(united.places.squeeze(None if axes is None else tuple(axes)))


def _along_axis(node: Any, output: Any, given: Given) -> Pattern:
    axes = None if node.op.axis is None else np.ravel(node.op.axis).tolist()
    if output.ndim != given[0].places.ndim:
        raise NoRule
    return given[0].reduced(axes).spread(given[0].places.shape)


def _batched(node: Any, output: Any, given: Given) -> Pattern:
    """Unite the core axes of a generalised ufunc, and broadcast the others."""
    if isinstance(node.op.core_op, Dot):
        return _product(node, output, given)
    shape, batch, parts = _shape(output), node.op.batch_ndim(node), []
    for pattern in given.values():
        united = pattern.reduced(range(batch, pattern.places.ndim))
        lead = united.places.shape[:batch] + (1,) * (len(shape) - batch)
        parts.append(united.moved(np.broadcast_to(united.places.reshape(lead), shape)))
    return reduce(add, parts)


def _product(node: Any, output: Any, given: Given) -> Pattern:
    """Give each entry a row of the first matrix, and a column of the second.

    A constant's zeros hide what they multiply, as in a design matrix of indicators.
    """
    shape = _shape(output)
    for i, known in enumerate(node.inputs):
        if isinstance(known, Constant) and len(shape) == known.ndim == 2 and not known.data.all():
            places, entries = given[1 - i].places, np.arange(math.prod(shape)).reshape(shape)
            rows, columns = known.data.nonzero()
            picks = (
                (entries[rows], places[columns]) if i == 0 else (entries.T[columns], places.T[rows])
            )
            if picks[0].size <= max(MAX_ENTRIES, MAX_A_ROW * entries.size):
                return given[1 - i].united(picks[0].ravel(), picks[1].ravel(), shape)
    return reduce(add, (pattern.reduced([-1 - i]).spread(shape) for i, pattern in given.items()))


def _diagonal(node: Any, output: Any, given: Given) -> Pattern:
    return given[0].moved(given[0].places.diagonal(node.op.offset, node.op.axis1, node.op.axis2))


def _composed(node: Any, output: Any, given: Given) -> Pattern:
    """Follow the graph that defines the Op."""
    inner = node.op.inner_outputs[output.index]
    known = _propagated([inner], {node.op.inner_inputs[i]: given[i] for i in given})
    if inner not in known:
        raise NoRule
    return known[inner]


def _joined(node: Any, output: Any, given: Given) -> Pattern:
    # Before PyTensor 3 the axis of a join is its first input.
    first = int(isinstance(node.op, basic.Join) and not hasattr(node.op, "axis"))
    axis = int(_constant(node.inputs[0])) if first else getattr(node.op, "axis", 0)
    inputs = list(enumerate(node.inputs))[first:]
    blanks = {i: np.full(_shape(x, given.get(i)) or 1, -1) for i, x in inputs}
    parts = []
    for i, pattern in given.items():
        pieces = blanks | {i: np.atleast_1d(pattern.places)}
        parts.append(pattern.moved(np.concatenate(list(pieces.values()), axis)))
    return reduce(add, parts)


def _split(node: Any, output: Any, given: Given) -> Pattern:
    # Before PyTensor 3 the axis is the second input.
    axis = node.op.axis if hasattr(node.op, "axis") else int(_constant(node.inputs[1]))
    edges = np.cumsum(_constant(node.inputs[-1]))[:-1]
    return _first(given).moved(np.split(given[0].places, edges, axis)[output.index])


def _constant(item: Any) -> Any:
    """Return the value of an index, or of a slice, that is known."""
    if isinstance(item, slice):
        return slice(*map(_constant, (item.start, item.stop, item.step)))
    if isinstance(item, Constant):
        return _constant(item.data)
    if isinstance(item, Variable):
        raise NoRule
    return item


def _is_unknown(item: Any) -> bool:
    integer = isinstance(item, Variable) and "int" in getattr(item.type, "dtype", "")
    return integer and not isinstance(item, Constant)


def _index(node: Any, first: int, given: Given) -> tuple[Any, Shape, list[int], list[Pattern]]:
    """Read the index that starts at a node's `first` input, with zeros for what is unknown.

    Also returns the shape of the indexed array with a length of 1 along the axes of unknown
    indices, those axes, and each index's pattern laid out as the elements that are picked.
    """
    items, own = node.inputs[first:], {node.inputs[i]: given[i] for i in given if i >= first}
    if hasattr(node.op, "idx_list"):
        items = subtensor.indices_from_subtensor(items, node.op.idx_list)
    unknown = [axis for axis, item in enumerate(items) if _is_unknown(item)]
    index = tuple(
        np.zeros(_shape(item, own.get(item)), np.intp) if axis in unknown else _constant(item)
        for axis, item in enumerate(items)
    )
    # A new axis or a mask would put the items out of step with the axes.
    if unknown and any(item is None or np.asarray(item).dtype == bool for item in index):
        raise NoRule
    table, parts = node.inputs[0], []
    length = given[0].places.shape.__getitem__ if 0 in given else partial(_length, table)
    shape = tuple(1 if axis in unknown else length(axis) for axis in range(table.ndim))
    for axis in (axis for axis in unknown if items[axis] in own):
        # Pick from a table that holds, along this axis, the places of the index's own elements.
        places = own[items[axis]].places
        along = places.reshape([places.size if n == axis else 1 for n in range(table.ndim)])
        stand_in = np.broadcast_to(along, (*shape[:axis], places.size, *shape[axis + 1 :]))
        parts.append(own[items[axis]].moved(stand_in[(*index[:axis], places, *index[axis + 1 :])]))
    return index, shape, unknown, parts


def _picked(node: Any, output: Any, given: Given) -> Pattern:
    """Give each element its index, and all that an unknown index could pick."""
    index, _, unknown, parts = _index(node, 1, given)
    if 0 in given:
        united = given[0].reduced(unknown)
        parts.append(united.moved(united.places[index]))
    return reduce(add, parts)


def _assigned(node: Any, output: Any, given: Given) -> Pattern:
    """Give each element what was there, unless it is surely set, and all that may be put there."""
    index, narrow, unknown, put = _index(node, 2, given)
    shape, targets = _shape(output, given.get(0)), np.arange(math.prod(narrow)).reshape(narrow)
    targets, sources = np.ravel(targets[index]), np.shape(targets[index])
    put += [given[1].spread(sources)] if 1 in given else []
    parts = [part.united(targets, part.places.ravel(), narrow).spread(shape) for part in put]
    if 0 in given:
        kept = given[0].places
        if node.op.set_instead_of_inc and not unknown:
            kept[index] = -1
        parts.append(given[0].moved(kept))
    return reduce(add, parts)


def _indexing(*names: str) -> tuple[type, ...]:
    """Return these Ops, less any that this release of PyTensor has dropped."""
    return tuple(kind for name, kind in vars(subtensor).items() if name in names)


_RULES: list[tuple[tuple[type, ...], Callable[[Any, Any, Given], Pattern]]] = [
    ((Elemwise,), _elementwise),
    ((DimShuffle,), _shuffled),
    ((ViewOp, SpecifyShape, CheckAndRaise, basic.ScalarFromTensor, basic.TensorFromScalar), _same),
    ((Reshape,), _reshaped),
    ((basic.Alloc,), _broadcast),
    ((CAReduce, Argmax), _reduced),
    ((special.Softmax, special.LogSoftmax, CumOp), _along_axis),
    ((Blockwise,), _batched),
    ((Dot,), _product),
    ((basic.ExtractDiag,), _diagonal),
    ((basic.Split,), _split),
    ((basic.Join, basic.MakeVector), _joined),
    (_indexing("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), _picked),
    (_indexing("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), _assigned),
    ((OpFromGraph,), _composed),
]
