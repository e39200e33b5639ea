"""Building a `Hierarchy`: its cells, an order of elimination, and the entries of the factor."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_smtm.kernel.hierarchy.tables import Hierarchy
from pymc_smtm.settings import Index

#: A factorisation may make this many products for each term that the differences evaluate, and
#: then takes about as long as they do. A dearer one is left incomplete: it gets no new entries.
PRODUCTS_A_TERM = 20


def build(uses: sparse.csr_array, colours: Index, places: Index, size: int) -> Hierarchy:
    """Return the hierarchy of a point of `size` values, whose locals are at these `places`.

    `uses` has a row for each term, and a column for each local.
    """
    if not (pooled := len(places) < size):
        uses, colours, places = uses[:, :-1], colours[:-1], places[:-1]
    held, (terms, members) = np.full((uses.shape[0], colours.max() + 1), -1), uses.nonzero()
    held[terms, colours[members]] = members
    held, cells = np.unique(held, axis=0, return_inverse=True)
    pairs = [p for p in combinations(range(held.shape[1]), 2) if _both(held[:, p]).any()]
    probes = 1 + 2 * (held.shape[1] + len(pairs))
    links = np.concatenate([np.empty((0, 2), np.intp), *(held[:, pair] for pair in pairs)])
    linked, count = _both(links), len(places)
    order, filled = _eliminate(links[linked], count, PRODUCTS_A_TERM * probes * len(cells))

    ranks = np.append(np.argsort(order), -1)
    keys = np.unique(_keys(ranks[filled], count))
    columns, rows = np.divmod(keys, count)
    entries = np.where(linked, np.searchsorted(keys, _keys(ranks[links], count)), -1)
    by_row, cells = np.argsort(rows, kind="stable"), cells.ravel()
    tables = (
        np.setdiff1d(np.arange(size), places), places[order], colours[order],
        np.append(0, np.cumsum(np.bincount(cells))), np.argsort(cells, kind="stable"),
        ranks[held].T, np.reshape(pairs, (-1, 2)), entries.reshape(len(pairs), len(held)),
        np.searchsorted(columns, np.arange(count + 1)), rows, columns,
        np.searchsorted(rows[by_row], np.arange(count + 1)), by_row,
    )  # fmt: skip
    return Hierarchy._make([*(np.ascontiguousarray(table, np.intp) for table in tables), pooled])


def _both(links: Index) -> NDArray[np.bool_]:
    return np.asarray((links >= 0).all(axis=1))


def _keys(links: Index, count: int) -> Index:
    """Return a number for each row of two locals, which sorts as a factor's entries do."""
    return np.asarray(links.min(axis=1) * count + links.max(axis=1))


def _eliminate(links: Index, count: int, products: int) -> tuple[Index, Index]:
    """Return an order of elimination, and all the links that a factor has in it.

    Each round takes many nodes of low degree at once (Liu 1985). So a chain loses every other node,
    and those that are left to the end describe its longest waves.
    """
    graph = sparse.csr_array((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    graph = graph + graph.T
    degrees = np.diff(graph.indptr)
    left, order, filled = np.arange(count), [], []
    while len(left):
        taken = _apart(graph)
        neighbours = graph[taken][:, ~taken]
        products -= int((np.diff(neighbours.indptr).astype(np.intp) ** 2).sum()) // 2
        if products < 0:
            return np.argsort(degrees, kind="stable"), links
        own, others = neighbours.nonzero()
        filled.append(np.column_stack([left[taken][own], left[~taken][others]]))
        order.append(left[taken])
        upper = sparse.triu(graph[~taken][:, ~taken] + neighbours.T @ neighbours, 1)
        graph, left = sparse.csr_array(upper + upper.T), left[~taken]
    return np.concatenate(order), np.concatenate(filled)


def _apart(graph: sparse.csr_array) -> NDArray[np.bool_]:
    """Choose nodes with at most the median degree, of which no two are linked."""
    degrees, starts = np.diff(graph.indptr), graph.indptr
    taken, free = np.zeros(len(degrees), bool), degrees <= np.median(degrees)
    for node in np.argsort(degrees, kind="stable").tolist():
        if free[node]:
            taken[node] = True
            free[graph.indices[starts[node] : starts[node + 1]]] = False
    return taken
