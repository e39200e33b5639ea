"""Summing out labels that are independent given the rest, and drawing them again.

Labels that share a term form a block. One evaluation of the terms, with every block in its own
configuration number c, gives the mass of that configuration in all the blocks.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import truncated_graph_inputs
from scipy import sparse
from scipy.sparse import csgraph

from pymc_smtm.model.structure import Terms
from pymc_smtm.settings import Index
from pymc_smtm.targets.layout import Layout

#: A block is summed out if it has at most this many configurations. Each costs an evaluation of the
#: labels' terms, and past this many an update of one label at a time is the cheaper.
MAX_CONFIGURATIONS = 32


def blocks_of(uses: sparse.csr_array) -> Index:
    """Return the number of the block of each column."""
    count, links = uses.shape[1], uses.tocoo()
    size = (count + uses.shape[0],) * 2
    graph = sparse.csr_array((links.data, (links.col, count + links.row)), shape=size)
    components = csgraph.connected_components(graph, directed=False)[1][:count]
    return np.unique(components, return_inverse=True)[1]


def summable(uses: sparse.csr_array, sizes: Index) -> bool:
    """Tell whether labels with these numbers of values fall into blocks that are all small."""
    logs = np.bincount(blocks_of(uses), np.log(sizes))
    return bool(logs.max(initial=0) < np.log(MAX_CONFIGURATIONS + 0.5))


def _tensors(variables: Iterable[Any]) -> Iterator[Any]:
    """Yield what a loop can be handed for `variables`: not a scalar or a slice, but its inputs."""
    for x in variables:
        if x.owner is not None and not isinstance(x.type, pt.TensorType):
            yield from _tensors(x.owner.inputs)
        elif not isinstance(x, Constant):
            yield x


@dataclass(frozen=True)
class Summation:
    """How some labels are summed out.

    Attributes
    ----------
    variables, layout
        Their value variables, and how those lie end to end.
    terms : Terms
        All the terms that read them.
    blocks : ndarray
        The block of each label.
    configurations : ndarray
        Rows of labels. A block's first rows are all that it can be, and the rest repeat those.
    counts : ndarray
        How many configurations each block has.
    """

    variables: Sequence[Any]
    layout: Layout
    terms: Terms
    blocks: Index
    configurations: Index
    counts: Index

    @classmethod
    def of(
        cls, variables: Sequence[Any], layout: Layout, terms: Terms, low: Index, high: Index
    ) -> "Summation":
        """List the configurations of labels that lie between `low` and `high`."""
        blocks, sizes = blocks_of(terms.matrix), high - low + 1
        # A configuration's number is written with one digit for each label of the block.
        counts, strides = np.ones(blocks.max() + 1, np.intp), np.empty_like(blocks)
        for label, block in enumerate(blocks):
            strides[label] = counts[block]
            counts[block] *= sizes[label]
        numbers = np.arange(counts.max())[:, None]
        return cls(variables, layout, terms, blocks, low + numbers // strides % sizes, counts)

    def _values(self, labels: Any) -> dict[Any, Any]:
        return {
            value: value.type.filter_variable(labels[part].reshape(shape).astype(value.dtype))
            for value, (_, part, shape, _) in zip(self.variables, self.layout.parts, strict=True)
        }

    @property
    def owners(self) -> list[Index]:
        """The block of each element of each term. One that holds no label joins the first."""
        found = []
        for uses in self.terms.uses:
            owners, (rows, labels) = np.zeros(uses.shape[0], np.intp), uses.nonzero()
            owners[rows] = self.blocks[labels]
            found.append(owners)
        return found

    def _log_masses(self) -> Any:
        """Return a graph with a row for each configuration, and a column for each block."""
        count = len(self.counts)
        total = pt.zeros(count)
        for vector, owners in zip(self.terms.vectors, self.owners, strict=True):
            in_order = np.array_equal(owners, np.arange(count))
            total = total + vector if in_order else total[owners].inc(vector)
        # What does not depend on the labels is computed once, outside the loop.
        fixed = (
            x for x in truncated_graph_inputs([total], self.variables) if x not in self.variables
        )
        outside = list(dict.fromkeys(_tensors(fixed)))

        def one(labels: Any, *inside: Any) -> Any:
            replace = self._values(labels) | dict(zip(outside, inside, strict=True))
            return graph_replace(total, replace, strict=False)

        rows = pytensor.scan(
            one, pt.constant(self.configurations), non_sequences=outside, return_updates=False
        )
        repeated = np.arange(len(self.configurations))[:, None] >= self.counts
        return pt.switch(repeated | pt.isnan(rows), -np.inf, rows)

    def _masses(self) -> tuple[Any, Any]:
        """Return the masses over a factor for each block, and the log of that factor."""
        logs = self._log_masses()
        top = logs.max(axis=0)
        top = pt.switch(pt.isinf(top), 0.0, top)
        return pt.exp(logs - top), top

    def marginals(self) -> Any:
        """Return for each block the log of its terms' exponential, summed over all it can be."""
        masses, log_factor = self._masses()
        return pt.log(masses.sum(axis=0)) + log_factor

    def drawn(self, uniforms: Any) -> dict[Any, Any]:
        """Return a draw of each variable given the rest, from one of `uniforms` for each block."""
        below = pt.cumsum(self._masses()[0], axis=0)
        chosen = (below[:-1] <= uniforms * below[-1]).sum(axis=0)
        labels = np.arange(len(self.blocks))
        return self._values(pt.constant(self.configurations)[chosen[self.blocks], labels])
