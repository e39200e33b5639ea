"""Finding a model's locals, and compiling the terms by which they are swept."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_smtm.kernel.hierarchy import pattern
from pymc_smtm.kernel.hierarchy.tables import Hierarchy
from pymc_smtm.kernel.native import Native
from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import half_periods, joined, reads, shared_inputs
from pymc_smtm.model.integers import kept_in_range
from pymc_smtm.model.labels import Summation, summable
from pymc_smtm.model.structure import Structure, Terms, colours, is_idle_check, summands
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.settings import Array, Index

#: With fewer locals, one sphere and its warp are cheap, and they also leap between modes.
LEAST_LOCALS = 30
#: A plate has at least this many values for each of its colours.
LEAST_UNITS = 3
#: A smaller variable than this costs less on the sphere than another colour would, and may well be
#: one of scales. It is a plate only if it has parents, with which it would make a funnel there.
LEAST_PLATE = 10
#: The evaluations of a Gaussian grow as the square of the colours, so there are at most this many.
MAX_COLOURS = 8
#: The globals need about one transition for every two of them. Sweeps are not tried if that alone
#: would take more than this many evaluations for each value of the model.
MOST_EVALS_A_VALUE = 10


class Reading(NamedTuple):
    """A `hierarchy`, a graph of its `terms`, and the shared `data` that it was read with."""

    hierarchy: Hierarchy
    terms: Any
    data: list[Any]


class Plates:
    """The `hierarchy` of some `unknowns`, and the compiled function of its terms."""

    def __init__(self, unknowns: Unknowns, reading: Reading, options: Any) -> None:
        self._unknowns, self._options = unknowns, options
        self.hierarchy, self._shared = reading.hierarchy, reading.data
        inputs, [flat] = unknowns.on_vectors([reading.terms])
        self._terms = FlatFunction(unknowns.model, inputs, flat, len(self.hierarchy.terms), options)
        self._data = list(map(np.copy, self._current_data()))

    @classmethod
    def of(cls, unknowns: Unknowns, options: Any) -> "Plates | None":
        """Return them, if sweeps may pay and Numba can compile the terms."""
        if not (reading := read(unknowns)):
            return None
        plates = cls(unknowns, reading, options)
        x = unknowns.place(unknowns.point, np.random.default_rng(0))
        plates._terms.warm_up(x, unknowns.others.flatten(unknowns.point))
        return plates if plates._terms.compiled else None

    def native(self, context: Array) -> Native | None:
        """Return the compiled terms."""
        return self._terms.native(context)

    def _current_data(self) -> list[Any]:
        return [data.get_value(borrow=True) for data in self._shared]

    def current(self) -> "Plates | None":
        """Return these, or others if ``pm.set_data`` has changed which terms hold which values."""
        if not _equal(data := self._current_data(), self._data):
            if not (
                (reading := read(self._unknowns)) and _equal(reading.hierarchy, self.hierarchy)
            ):
                return Plates.of(self._unknowns, self._options)
            self._data = list(map(np.copy, data))
        return self


def _equal(some: Sequence[Any], others: Sequence[Any]) -> bool:
    return all(map(np.array_equal, some, others))


def read(unknowns: Unknowns) -> Reading | None:
    """Return the hierarchy under the data as it is now, if sweeps may pay."""
    model, roles, size = unknowns.model, unknowns.roles, unknowns.layout.size
    places = {name: np.arange(part.start, part.stop) for name, part, _, _ in unknowns.layout.parts}
    candidates = _candidates(unknowns, places)
    if not _enough(candidates, places):
        return None
    discrete = [value for value in unknowns.own if value in model.discrete_value_vars]
    terms = kept_in_range(model, roles.rounded, summands(model, [*discrete, *candidates]))
    terms = [term for term in terms if not is_idle_check(term)]
    reader = _Reader(unknowns, terms)
    if not _enough(plates := _chosen(reader, candidates, places), places):
        return None

    found, own = reader.terms_of(plates), np.concatenate([places[value.name] for value in plates])
    # All the terms that hold no local make one more.
    rest = [term.sum() for term in terms if not reads(term, [*plates, *roles.summed])]
    uses = sparse.vstack([found.matrix, sparse.csr_array((1, len(own)), dtype=bool)], format="csr")
    hierarchy = pattern.build(uses, np.array(_colours(found)), own, size)
    if hierarchy.probes * len(hierarchy.globals) / 2 > MOST_EVALS_A_VALUE * size:
        return None
    vector = joined([*found.vectors, sum(rest, pt.constant(np.float64(0)))])
    return Reading(hierarchy, vector, shared_inputs(terms))


def _chosen(reader: "_Reader", candidates: list[Any], places: Mapping[str, Index]) -> list[Any]:
    """Return those of the `candidates` that need few colours, alone and with the earlier ones."""
    plates: list[Any] = []
    for value in candidates:
        most = min(len(places[value.name]) // LEAST_UNITS, MAX_COLOURS)
        if _colours(reader.terms_of([value]), most) and (
            not plates or _colours(reader.terms_of([*plates, value]))
        ):
            plates.append(value)
    return plates


def _candidates(unknowns: Unknowns, places: Mapping[str, Index]) -> list[Any]:
    """Return the variables that might be plates, the largest first. An angle needs the sphere."""
    model, reach, found = unknowns.model, half_periods(unknowns.model, unknowns.layout), []
    for value in unknowns.roles.on_sphere:
        rv, own = model.values_to_rvs[value], places[value.name]
        centred = reads(rv, set(model.free_RVs) - {rv}) and not model.rvs_to_transforms[rv]
        large = len(own) >= (LEAST_UNITS if centred else LEAST_PLATE)
        if large and value in model.continuous_value_vars and (reach[own] == math.inf).all():
            found.append(value)
    return sorted(found, key=lambda value: -len(places[value.name]))


def _enough(variables: Sequence[Any], places: Mapping[str, Index]) -> bool:
    return sum(len(places[value.name]) for value in variables) >= LEAST_LOCALS


def _colours(terms: Terms, most: int = MAX_COLOURS) -> list[int]:
    """Return the colour of each column, or nothing if that takes more than the `most`."""
    if not terms.uses or np.diff((uses := terms.matrix).indptr).max(initial=0) > most:
        return []
    found = colours(uses)
    return found if max(found) < most else []


class _Reader:
    """Reads `terms` as `Structure` does, but for a block of summed labels gives one term."""

    def __init__(self, unknowns: Unknowns, terms: list[Any]) -> None:
        plain, self._summation = unknowns.plain(terms), unknowns.roles.summation
        self._plain = Structure(unknowns.model, plain, unknowns.point)
        self._labelled = Structure(
            unknowns.model, [t for t in terms if t not in plain], unknowns.point
        )

    def terms_of(self, variables: Sequence[Any]) -> Terms:
        """Return the terms that read `variables`, and those of all the blocks."""
        terms = self._plain.terms_of(variables)
        if not (known := self._summation):
            return terms
        both, count = self._labelled.terms_of([*known.variables, *variables]), known.layout.size
        labels = replace(both, uses=[uses[:, :count] for uses in both.uses])
        low, high = known.configurations.min(axis=0), known.configurations.max(axis=0)
        if not summable(labels.matrix, high - low + 1):
            return Terms([], [])
        summation = Summation.of(known.variables, known.layout, labels, low, high)
        owners = np.concatenate(summation.owners)
        shape = len(summation.counts), len(owners)
        merge = sparse.csr_array(
            (np.ones(len(owners), bool), (owners, np.arange(len(owners)))), shape
        )
        uses = merge @ both.matrix[:, count:]
        return Terms([*terms.vectors, summation.marginals()], [*terms.uses, uses])
