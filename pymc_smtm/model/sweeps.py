"""The sites and stages of a model's sweep, and the function that evaluates their terms."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pymc_smtm.kernel.sites import ALL, CHANGE, LOOK, PAIR, PARTNERS, WALK, Sites
from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import joined
from pymc_smtm.model.structure import colours
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.settings import Index
from pymc_smtm.targets.protocol import Sweeps


def sweeps_of(unknowns: Unknowns, black_box: bool, options: Any) -> Sweeps | None:
    """Return how the `unknowns` are swept, if any is. `black_box` says that the model has one."""
    roles = unknowns.roles
    if not roles.swept:
        return None
    table, terms = _table(unknowns), roles.swept_terms
    shades = np.array(colours(terms.matrix) if terms else range(len(table)))
    # The terms are worth compiling if they judge several sites at once, or save the black box.
    if terms and (black_box or shades.max() + 1 < len(table)):
        uses = terms.matrix
        inputs, [flat] = unknowns.on_vectors([joined(terms.vectors)])
        function = FlatFunction(unknowns.model, inputs, flat, uses.shape[0], options)
    else:
        uses, function = sparse.csr_array(np.ones((1, len(table)), bool)), None
    order = np.argsort(shades, kind="stable")
    by_term = sparse.csr_array(uses[:, order])
    by_site = sparse.csc_array(by_term)
    stages = [(LOOK, 0, 0)] * bool(function) + _stages(table[order], shades[order])
    counted = not (function and black_box)
    sites = Sites(table[order], np.array(stages), *_lists(by_site), *_lists(by_term), counted)
    return Sweeps(sites, function)


def _lists(matrix: Any) -> tuple[Index, Index]:
    return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)


def _table(unknowns: Unknowns) -> Index:
    """Return the rows of `Sites.table`, in the order of the variables."""
    places = {name: np.arange(part.start, part.stop) for name, part, _, _ in unknowns.layout.parts}
    swept, rows = unknowns.roles.swept, []
    most = max(len(own.partners) for own in swept)
    for number, own in enumerate(swept):
        first, table = places[own.variable.name], np.full((len(own.low), PARTNERS + most), -1)
        starts = first - np.arange(len(first)) % own.length
        columns = first, own.low, own.high, own.ordered, number, starts, own.length
        for k, column in enumerate([*columns, *(places[value.name] for value in own.partners)]):
            table[:, k] = column
        rows.append(table)
    return np.concatenate(rows).astype(np.intp)


def _stages(table: Index, shades: Index) -> list[tuple[int, int, int]]:
    stages = []
    for start, stop in pairwise(np.cumsum([0, *np.bincount(shades)]).tolist()):
        stages.append((CHANGE, start, stop))
        if (table[start:stop, PARTNERS:] >= 0).any():
            stages.append((WALK, start, stop))
    # With one colour, no two sites share a term.
    return stages + [(PAIR, 0, 0)] * int(shades.max()) + [(ALL, 0, 0)] * (len(table) > 1)
