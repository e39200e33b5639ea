"""What compiled code knows of a hierarchy, and what it remembers along a chain.

A *local* is a value that shares its terms with few others, and the other values are *globals*. No
term holds two locals of one colour. Terms that hold the same locals add up to a *cell*. Locals are
numbered in the order in which a Cholesky factor eliminates them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.settings import Array, Index

#: The rows of the arrays in `Memory`. For each of Python's integers, Numba would compile anew.
NOW, NEXT = np.intp(0), np.intp(1)


class Hierarchy(NamedTuple):
    """Which values are local, and how they are coupled.

    Attributes
    ----------
    globals, locals : ndarray
        Their places in a point.
    colours : ndarray
        That of each local.
    cell_starts, terms : ndarray
        The terms, cell after cell, and where each cell starts among them.
    holders : ndarray
        For each colour and each cell, the local that it holds, or -1.
    pairs : ndarray
        Rows of two colours that share a cell.
    entries : ndarray
        For each pair and each cell, the entry of the factor that links its two locals, or -1.
    starts, rows, columns : ndarray
        The factor's entries below its diagonal, column after column: where each column starts, and
        each entry's row and column.
    row_starts, by_row : ndarray
        The same entries, row after row.
    pooled : bool
        False if all values could be local, and there is a global only since a sphere needs one.
    """

    globals: Index
    locals: Index
    colours: Index
    cell_starts: Index
    terms: Index
    holders: Index
    pairs: Index
    entries: Index
    starts: Index
    rows: Index
    columns: Index
    row_starts: Index
    by_row: Index
    pooled: bool

    @property
    def size(self) -> int:
        """The values in a point."""
        return len(self.globals) + len(self.locals)

    @property
    def probes(self) -> int:
        """The evaluations that one Laplace approximation takes."""
        return 1 + 2 * (len(self.holders) + len(self.pairs))


class Expansion(NamedTuple):
    """Where the log density is expanded to second order. That is all that is tuned of the locals.

    Attributes
    ----------
    centre : ndarray
        A point in the bulk.
    widths : ndarray
        The spread of each of its values when all others are held, which differences span.
    trends, spans : ndarray
        How the locals' centres (first block) and the logs of their widths follow each global (row),
        for as far as its span.
    slopes, curvatures, links : ndarray
        Corrections to those of `Gaussians`: their mean over the posterior, less the centre's.
    globals : ndarray
        As in `Hierarchy`.
    most_evals : int
        The most evaluations of one transition, with its sweep.
    """

    centre: Array
    widths: Array
    trends: Array
    spans: Array
    slopes: Array
    curvatures: Array
    links: Array
    globals: Index
    most_evals: int


class Source(NamedTuple):
    """All that compiled code reads: the terms are at an `address`, as for `evaluate_rows`."""

    hierarchy: Hierarchy
    expansion: Expansion
    address: int
    table: Any


class Gaussians(NamedTuple):
    """Laplace approximations of the locals, with a row for the globals `NOW`, and for the `NEXT`.

    Attributes
    ----------
    centres : ndarray
        The expansion's, at those globals.
    slopes, curvatures, links : ndarray
        The gradient of the log density at the centre; and minus its Hessian, on the diagonal and
        at the entries below it.
    pivots, factor : ndarray
        The same two parts of that matrix's Cholesky factor.
    modes : ndarray
        The means.
    log_peaks : ndarray
        The log density at the mean.
    """

    centres: Array
    slopes: Array
    curvatures: Array
    links: Array
    pivots: Array
    factor: Array
    modes: Array
    log_peaks: Array


class Memory(NamedTuple):
    """One chain's memory, which the kernel mutates.

    Attributes
    ----------
    points, cells, lps : ndarray
        The chain's point and another, their cells, and their log densities.
    gaussians : Gaussians
    terms, base, bends : ndarray
        The latest terms; the cells at the centre; and their second differences for each colour.
    widths, scores, scratch : ndarray
        For each local: its latest width, what the Gaussian makes of it, and working memory.
    bits : ndarray
        The state of a sweep's random numbers.
    evals : ndarray
        The evaluations so far.
    """

    points: Array
    cells: Array
    lps: Array
    gaussians: Gaussians
    terms: Array
    base: Array
    bends: Array
    widths: Array
    scores: Array
    scratch: Array
    bits: NDArray[np.uint64]
    evals: Index

    @classmethod
    def empty(cls, hierarchy: Hierarchy) -> "Memory":
        """Allocate room for a `hierarchy`."""
        count, entries = len(hierarchy.locals), len(hierarchy.rows)
        cells = hierarchy.holders.shape[1]
        sizes = count, count, count, entries, count, entries, count
        return cls(
            points=np.zeros((2, hierarchy.size)),
            cells=np.zeros((2, cells)),
            lps=np.zeros(2),
            gaussians=Gaussians._make([*(np.zeros((2, size)) for size in sizes), np.zeros(2)]),
            terms=np.zeros((1, len(hierarchy.terms))),
            base=np.zeros(cells),
            bends=np.zeros(hierarchy.holders.shape),
            widths=np.zeros(count),
            scores=np.zeros(count),
            scratch=np.zeros(count),
            bits=np.zeros(1, np.uint64),
            evals=np.zeros(1, np.intp),
        )
