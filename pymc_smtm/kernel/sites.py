"""The discrete values that are neither on the sphere nor summed out, and what a sweep knows.

They lie after the sphere's values in a point. A *site* is one of them, with any continuous
*partners* that it switches on and off. No term of the log density holds two sites of one colour.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.settings import Array, Index

#: The stages of a sweep. ``LOOK`` evaluates the terms where the chain is. For each site of a
#: colour, ``CHANGE`` proposes another value, and ``WALK`` a step of its partners. ``PAIR`` has two
#: sites trade values, and ``ALL`` changes a whole variable: these cross where no single site can.
LOOK, CHANGE, WALK, PAIR, ALL = range(5)
#: Columns of `Sites.table`: a site's place in the point, its bounds, whether its values have an
#: order, and the number of its variable. Then come the first place and the length of its row, if
#: that has a fixed sum, and else its own place and 1. The places of its partners follow, or -1.
PLACE, LOW, HIGH, ORDERED, VARIABLE, ROW, LENGTH, PARTNERS = range(8)
#: Partners follow one another among at most this many sites, since that takes a dense matrix.
MAX_REGRESSED = 1000


class Sites(NamedTuple):
    """What a sweep updates. Each pair of ``starts`` and a list is the rows of a sparse matrix.

    Attributes
    ----------
    table : ndarray
        A row for each site, in the order of their colours.
    stages : ndarray
        Rows of a stage, and the range of the sites that it is for.
    term_starts, terms, site_starts, sites : ndarray
        The terms that hold each site, and the sites that each term holds.
    counted : bool
        Whether its evaluations count as the density's.
    """

    table: Index
    stages: Index
    term_starts: Index
    terms: Index
    site_starts: Index
    sites: Index
    counted: bool

    @property
    def size(self) -> int:
        """How many values they have, with their partners."""
        return len(self.table) + int(np.count_nonzero(self.table[:, PARTNERS:] >= 0))


@dataclass(frozen=True)
class Sweep:
    """What tuning has learned of the sites.

    Attributes
    ----------
    steps, ceilings : ndarray
        The spread of each site's value, and a whole number that it seldom passes.
    centres, spreads : ndarray
        Those of each site's partners, while it has its lower value and while it has the other.
    slopes : ndarray
        If each site has a colour of its own, the regression of each one's first partner (column)
        on another's (row), while both have their upper value. Else it is empty.
    most_evals : int
        The most evaluations that one sweep counts.
    """

    steps: Array
    ceilings: Array
    centres: Array
    spreads: Array
    slopes: Array
    most_evals: int

    @classmethod
    def first(cls, sites: Sites) -> "Sweep":
        """Return one that knows nothing yet."""
        shape = len(sites.table), sites.table.shape[1] - PARTNERS, 2
        most = len(sites.stages) * sites.counted
        alone = shape[1] and shape[0] <= MAX_REGRESSED and np.ptp(sites.stages[:, 1:], 1).max() == 1
        slopes = np.zeros((shape[0] * bool(alone),) * 2)
        return cls(
            np.ones(shape[0]), np.ones(shape[0]), np.zeros(shape), np.ones(shape), slopes, most
        )

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All that compiled code reads."""
        return self.steps, self.centres, self.spreads, self.slopes, self.ceilings


class Memory(NamedTuple):
    """A sweep under way.

    Attributes
    ----------
    stage : ndarray
        One more than the number of the stage whose evaluation is awaited, or 0 between sweeps.
    bits : ndarray
        The state of its random numbers.
    terms : ndarray
        Their values at the chain's point, and at the proposal.
    hastings : ndarray
        The log of the Hastings ratio, or of the Jacobian, of each site's proposal.
    """

    stage: Index
    bits: NDArray[np.uint64]
    terms: Array
    hastings: Array

    @classmethod
    def empty(cls, sites: Sites) -> "Memory":
        """Allocate room for these `sites`."""
        terms, hastings = np.zeros((2, len(sites.site_starts) - 1)), np.zeros(len(sites.table))
        return cls(np.zeros(1, np.intp), np.zeros(1, np.uint64), terms, hastings)
