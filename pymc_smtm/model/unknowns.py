"""The variables that one sampler owns, and the vector of reals that stands for them.

A point holds the values on the sphere, and then those that are swept. An integer on the sphere is a
real that is rounded. Its density is flat on each cell, so that the cell has the integer's mass.
Labels that are summed out are not in the point, and are drawn when it is turned into variables.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_smtm.model.graph import factors, has_black_box, joined, on_vectors, reads, shared_inputs
from pymc_smtm.model.roles import assign
from pymc_smtm.settings import Array
from pymc_smtm.targets.layout import Layout

#: A sphere needs a value. If the model leaves it none, it gets a standard normal of this name.
PLACEHOLDER = "smtm_placeholder"


class Unknowns:
    """Some value `variables` of a `model`, whose shapes are those in `point`.

    Attributes
    ----------
    model, point, roles
    own : list
        Those variables.
    variables, others : Layout
        Their values, and those of the model's other ones, which are the context.
    layout : Layout
        A point. Only the positions on the sphere have labels.
    sphere : Layout
        The start of a point, which is on the sphere.
    """

    def __init__(self, model: Any, variables: Sequence[Any], point: Mapping[str, Any]) -> None:
        values = {v.name: np.asarray(point[v.name], dtype=v.dtype) for v in model.value_vars}
        self.model, self.own, self.point = model, list(variables), values
        self.roles = roles = assign(model, variables, values)
        self.variables = Layout({v.name: values[v.name] for v in variables})
        self.others = Layout(
            {v.name: values[v.name] for v in model.value_vars if v not in variables}
        )
        on_sphere = {v.name: values[v.name] for v in roles.on_sphere}
        self._placeholder = not Layout(on_sphere).size
        if self._placeholder:
            on_sphere = {PLACEHOLDER: np.zeros(())} | on_sphere
        shown = {v.name: model.values_to_rvs[v].name for v in variables}
        self.sphere = Layout(on_sphere, shown)
        swept = {v.name: values[v.name] for v in roles.off_sphere}
        self.layout = Layout(on_sphere | swept, shown, np.arange(self.sphere.size))
        self._data = list(map(np.copy, self._current_data()))

    @property
    def discrete(self) -> bool:
        """Whether any is discrete, so that a point is not just their values."""
        return bool(self.roles.terms)

    @property
    def if_random(self) -> str:
        """Why the density must not prove to be random, if it must not."""
        summation = self.roles.summation
        if not (summation and any(map(has_black_box, summation.terms.vectors))):
            return ""
        names = ", ".join(repr(value.name) for value in summation.variables)
        return (
            f"The log density is random, and drawing the labels {names} would call its black box "
            "again, with other noise. Sum them out in the model, as pm.Mixture does, or make the "
            "noise a variable of the model."
        )

    def _current_data(self) -> list[Any]:
        return [data.get_value(borrow=True) for data in shared_inputs(self.roles.terms)]

    def outdated(self) -> bool:
        """Tell whether ``pm.set_data`` has changed their roles, their ranges or what is coupled."""
        data = self._current_data()
        if all(map(np.array_equal, data, self._data)):
            return False
        point = self.model.initial_point(0)
        if any(np.shape(point[name]) != value.shape for name, value in self.point.items()):
            return True
        if not assign(self.model, self.own, self.point).agrees_with(self.roles):
            return True
        self._data = list(map(np.copy, data))
        return False

    def on_vectors(self, outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Rewrite `outputs`, which read no label that is summed out, for a point and a context."""
        return on_vectors(self.model, outputs, self.layout, self.others)

    def logp(self) -> Any:
        """Return the log density, as a graph of the value variables that are not summed out."""
        if not self.discrete:
            return self.model.logp(factors(self.model))
        summation = self.roles.summation
        total = sum(term.sum() for term in self.plain(self.roles.terms))
        return total + summation.marginals().sum() if summation else total

    def plain(self, terms: Sequence[Any]) -> list[Any]:
        """Return those of the `terms` that read no label which is summed out."""
        return [term for term in terms if not reads(term, self.roles.summed)]

    def with_placeholder(self, logp: Any, x: Any) -> Any:
        """Add the term of any placeholder to the `logp` of a point `x`."""
        return logp - (x[0] ** 2 + math.log(2 * math.pi)) / 2 if self._placeholder else logp

    def place(self, point: Mapping[str, Any], rng: np.random.Generator) -> Array:
        """Return a point for these values of the variables, drawn from all that stand for them."""
        x = self.layout.flatten({PLACEHOLDER: 0.0, **point})
        for name, part, _, dtype in self.sphere.parts:
            if name == PLACEHOLDER:
                x[part] = rng.standard_normal()
            elif dtype.kind in "iub":
                x[part] += rng.uniform(-0.5, 0.5, part.stop - part.start)
        return x

    def drawing(self, outputs: Sequence[Any]) -> tuple[list[Any], Any]:
        """Return `outputs` end to end, for a context and a point that is followed by `uniforms`."""
        flat, summation = joined(outputs), self.roles.summation
        if not summation:
            inputs, [flat] = self.on_vectors([flat])
            return inputs, flat
        uniforms = pt.tensor(dtype="float64", shape=(len(summation.counts),))
        flat = graph_replace(flat, summation.drawn(uniforms), strict=False)
        (x, context), [flat] = self.on_vectors([flat])
        both = pt.tensor(dtype="float64", shape=(self.layout.size + len(summation.counts),))
        parts = {x: both[: self.layout.size], uniforms: both[self.layout.size :]}
        return [both, context], graph_replace(flat, parts, strict=False)

    def with_uniforms(self, x: Array, rng: np.random.Generator | None = None) -> Array:
        """Append to rows of points the random numbers that draw their labels.

        Without `rng`, a hash of a point seeds its own. So labels are drawn afresh whenever the
        chain moves, and a checkpoint can check them. That is a Metropolis step of all variables,
        whose proposal draws the labels from their exact conditional.
        """
        if not self.roles.summation:
            return x
        count, rows = len(self.roles.summation.counts), []
        for row in x:
            seed = int.from_bytes(hashlib.blake2b(row.tobytes(), digest_size=16).digest())
            rows.append((rng or np.random.default_rng(seed)).random(count))
        return np.hstack([x, np.reshape(rows, (len(x), count))])
