"""What becomes of each of a sampler's variables: it is on the sphere, summed out, or swept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.vartypes import discrete_types
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_smtm.model import labels
from pymc_smtm.model.graph import (
    LARGEST_INTEGER,
    black_box_inputs,
    half_periods,
    has_black_box,
    reads,
)
from pymc_smtm.model.integers import fixed_bounds, fixed_sum, is_unordered, kept_in_range
from pymc_smtm.model.labels import Summation
from pymc_smtm.model.structure import Structure, Terms, colours, summands
from pymc_smtm.settings import Index
from pymc_smtm.targets.layout import Layout

#: At most this many integers are on the sphere. Each adds a staircase to the density, and sweeps
#: update any number of them at once.
MAX_ROUNDED = 16
#: Indicators that set the prior of more than this many values, as a spike and slab's do, are swept.
#: Their sum gives each value two widths, and with 15 a draw took 500 transitions.
MAX_SLABS = 5


@dataclass(frozen=True)
class Swept:
    """A discrete `variable` that is swept: its elements' bounds, and their continuous partners.

    Each run of `length` elements has a fixed sum, unless that is 1.
    """

    variable: Any
    low: Index
    high: Index
    ordered: bool
    partners: list[Any]
    length: int


@dataclass(frozen=True)
class Roles:
    """The value variables in each role.

    Attributes
    ----------
    on_sphere : list
        The continuous ones, and the integers that are rounded.
    terms : list
        If any is discrete, arrays whose elements add up to the log density.
    summation : Summation or None
        The labels that are summed out.
    swept, swept_terms
        The others. Their terms have a column for each site, and are None if they need a black box.
    """

    on_sphere: list[Any]
    terms: list[Any] = field(default_factory=list)
    summation: Summation | None = None
    swept: list[Swept] = field(default_factory=list)
    swept_terms: Terms | None = None

    @property
    def summed(self) -> Sequence[Any]:
        """The labels that are summed out."""
        return self.summation.variables if self.summation else []

    @property
    def rounded(self) -> list[Any]:
        """The integers on the sphere."""
        return [value for value in self.on_sphere if value.dtype in discrete_types]

    @property
    def off_sphere(self) -> list[Any]:
        """The variables that sweeps update, in their order in a point."""
        return [value for own in self.swept for value in (own.variable, *own.partners)]

    def agrees_with(self, other: "Roles") -> bool:
        """Tell whether code that was compiled for these roles also serves the `other`."""
        mine, theirs = self._facts(), other._facts()
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def _facts(self) -> list[Any]:
        roles = self.on_sphere, self.summed, self.off_sphere
        facts: list[Any] = [[value.name for value in role] for role in roles]
        facts += [bound for own in self.swept for bound in (own.low, own.high)]
        facts += [self.summation.configurations] if self.summation else []
        for terms in (self.summation and self.summation.terms, self.swept_terms):
            for uses in terms.uses if terms else ():
                facts += [uses.shape, np.sort(np.ravel_multi_index(uses.nonzero(), uses.shape))]
        return facts


def assign(model: Any, variables: Sequence[Any], point: Mapping[str, Any]) -> Roles:
    """Give each of the value `variables` its role, under the model's data as it is now."""
    discrete = [value for value in variables if value in model.discrete_value_vars]
    if not any(np.size(point[value.name]) for value in discrete):
        return Roles(list(variables))
    return _Casting(model, variables, discrete, point).roles()


class _Casting:
    """What the choice of roles rests on."""

    def __init__(
        self, model: Any, variables: Sequence[Any], discrete: list[Any], point: Mapping[str, Any]
    ) -> None:
        self._model, self._variables, self._point = model, variables, point
        self._discrete = discrete = [value for value in discrete if self._size(value)]
        self._bounds = {v: fixed_bounds(model, v, point) for v in discrete}
        self._integers = [
            value
            for value in discrete
            if not is_unordered(model.values_to_rvs[value])
            or self._bounds[value][1].max() == LARGEST_INTEGER
        ]
        self._terms = kept_in_range(model, self._integers, summands(model, discrete))
        self._structure = Structure(model, self._terms, point)
        #: The value variables that each term reads.
        self._read = [set(ancestors([term])).intersection(variables) for term in self._terms]

    def roles(self) -> Roles:
        summed = self._summable()
        rounded = self._roundable([value for value in self._integers if value not in summed])
        swept = [value for value in self._discrete if value not in summed + rounded]
        # A sweep evaluates terms as they stand, so labels in those are swept as well.
        while beside := [value for value in summed if self._share_a_term([value], swept)]:
            summed, swept = [value for value in summed if value not in beside], swept + beside
        sites = self._sites([value for value in self._discrete if value in swept], summed)
        elsewhere = summed + [value for own in sites for value in (own.variable, *own.partners)]
        terms = self._terms_of_sites(sites) if sites else None
        return Roles(
            [value for value in self._variables if value not in elsewhere],
            self._terms,
            self._summation(summed) if summed else None,
            sites,
            None if not terms or any(map(has_black_box, terms.vectors)) else terms,
        )

    def _size(self, value: Any) -> int:
        return int(np.size(self._point[value.name]))

    def _share_a_term(self, some: Sequence[Any], others: Sequence[Any]) -> bool:
        return any(read.intersection(some) and read.intersection(others) for read in self._read)

    def _is_joint(self, value: Any) -> bool:
        """Tell whether its elements are drawn together, as a multinomial's, whose sum is fixed."""
        return bool(getattr(self._model.values_to_rvs[value].owner.op, "ndim_supp", 0))

    def _is_two_valued(self, value: Any) -> bool:
        low, high = self._bounds[value]
        return bool((high - low == 1).all())

    def _have_one_shape(self, value: Any, other: Any) -> bool:
        return bool(np.shape(self._point[value.name]) == np.shape(self._point[other.name]))

    def _is_slab(self, value: Any, indicator: Any) -> bool:
        """Tell whether `indicator` is a parent of `value`, with an element for each of many."""
        rv, parent = (self._model.values_to_rvs[own] for own in (value, indicator))
        alike = self._have_one_shape(value, indicator) and self._is_two_valued(indicator)
        return alike and self._size(value) > MAX_SLABS and reads(rv, [parent])

    def _summable(self) -> list[Any]:
        """Return as many labels as keep every block small.

        No black box may read one, since an evaluation calls it once. Nor may a simulator be in its
        terms, which would give other noise when it is drawn again.
        """
        barred = set(ancestors(black_box_inputs(self._terms)))
        for term, read in zip(self._terms, self._read, strict=True):
            if any(x.owner and isinstance(x.owner.op, RandomVariable) for x in ancestors([term])):
                barred |= read
        continuous = [value for value in self._variables if value not in self._discrete]
        barred |= {v for v in self._discrete if any(self._is_slab(c, v) for c in continuous)}
        sizes = {v: np.maximum(high - low + 1, 1) for v, (low, high) in self._bounds.items()}
        few = [v for v in sizes if sizes[v].max() <= labels.MAX_CONFIGURATIONS and v not in barred]
        if not few:
            return []
        uses, chosen = sparse.csc_array(self._structure.terms_of(few).matrix), list[int]()
        owners = np.repeat(np.arange(len(few)), list(map(self._size, few)))
        counts = np.concatenate([sizes[value] for value in few])
        for k in range(len(few)):
            columns = np.flatnonzero(np.isin(owners, [*chosen, k]))
            if labels.summable(sparse.csr_array(uses[:, columns]), counts[columns]):
                chosen.append(k)
        return [few[k] for k in chosen]

    def _summation(self, summed: list[Any]) -> Summation:
        low, high = map(np.concatenate, zip(*(self._bounds[v] for v in summed), strict=True))
        layout = Layout({value.name: self._point[value.name] for value in summed})
        terms = self._structure.terms_of(summed)
        return Summation.of(summed, layout, terms, low, np.maximum(high, low))

    def _roundable(self, integers: list[Any]) -> list[Any]:
        """Return the integers that fit on the sphere, where the smallest variables go first."""
        chosen, room = [], MAX_ROUNDED
        for value in sorted(integers, key=self._size):
            if self._size(value) <= room and not self._is_joint(value):
                chosen.append(value)
                room -= self._size(value)
        return chosen

    def _sites(self, swept: list[Any], summed: list[Any]) -> list[Swept]:
        sites: list[Swept] = []
        free = [value for value in self._variables if value not in self._discrete]
        free = [value for value in free if not self._share_a_term([value], summed)]
        for value in swept:
            (low, high), two_valued = self._bounds[value], self._is_two_valued(value)
            length = self._row_length(value)
            two_valued &= length == 1
            partners = [v for v in free if two_valued and self._is_partner(v, value)]
            free = [v for v in free if v not in partners]
            ordered = value in self._integers and not two_valued
            sites.append(Swept(value, low, high, ordered, partners, length))
        return sites

    def _row_length(self, value: Any) -> int:
        if (total := fixed_sum(self._model.values_to_rvs[value])) is None:
            return 1
        if reads(total, self._model.free_RVs):
            raise ValueError(
                f"The multinomial {value.name!r} is unknown, and so is its n. No move could change "
                "both at once. Make its counts independent, such as Poisson, and n their sum."
            )
        return int(np.shape(self._point[value.name])[-1])

    def _is_partner(self, value: Any, indicator: Any) -> bool:
        """Tell whether each element of `indicator` may switch one of `value` on and off.

        This only guesses, and a wrong guess costs time alone.
        """
        size, layout = self._size(value), Layout({value.name: self._point[value.name]})
        if size == 1 or not self._have_one_shape(value, indicator):
            return False
        if np.isfinite(half_periods(self._model, layout)).any():  # An angle needs its window.
            return False
        uses = self._structure.terms_of([indicator, value]).matrix
        own, other = uses[:, :size], uses[:, size:]
        paired = own.multiply(other).sum(axis=0).all()
        as_few = max(colours(own + other)) <= max(colours(own))
        return bool(paired and (as_few or self._is_slab(value, indicator)))

    def _terms_of_sites(self, sites: list[Swept]) -> Terms:
        """Return the terms of all that is swept. A site's column has all that its move changes."""
        variables, owners, rows, first = [], [], [], 0
        for own in sites:
            for value in (own.variable, *own.partners):
                variables.append(value)
                owners.append(first + np.arange(len(own.low)) // own.length)
            rows.append(owners[-1])
            first += len(own.low)
        terms, columns = self._structure.terms_of(variables), np.concatenate(owners)
        merge = sparse.csr_array((np.ones(len(columns), bool), (np.arange(len(columns)), columns)))
        merge = merge[:, np.concatenate(rows)]
        return Terms(terms.vectors, [uses @ merge for uses in terms.uses])
