"""A triangular map that bends the sphere's ellipsoid to the shape of the target.

In a chosen order, each value is made from its own input ``w`` and from the values before it:

    x = centre + spread * (shift + e^s * (offset + shape(w) + e^s * pull))

`shift`, `offset`, `pull` and `s` are short sums of terms, each a function of one earlier value. A
mean may thus follow the earlier values alone, as on a bent ridge; the width, as in a non-centred
hierarchy; or the variance, as in a centred one. `shape` is increasing, so the map has an inverse.

The first value in the order may stand for a linear combination of the values, as when the scale of
a funnel is no parameter itself. A last step then takes the other parts out of it again.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from pymc_smtm.kernel.jit import compiled, inner
from pymc_smtm.settings import Array, Index

#: The sums that a term can belong to. Checkpoints store these codes, and those below.
SHIFT, OFFSET, PULL, LOG_SCALE = range(4)
#: A term is its coefficient times 1, u, u^2 or a hinge, for u = (earlier - knot) / width. The hinge
#: is 0 below -1, u above 1, and a parabola between. The last two kinds are tanh(u) and its square.
CONSTANT, LINEAR, SQUARE, HINGE, TANH, TANH_SQUARE = range(6)
TERM = np.dtype(
    [(name, "i8") for name in ("target", "sum", "kind", "source")]
    + [(name, "f8") for name in ("knot", "width", "coefficient")]
)
Terms = NDArray[np.void]
#: The log slope of a shape is linear between these inputs, so that it has a closed form both ways.
KNOTS = np.linspace(-5.0, 5.0, 41)
#: No log scale is below this. Rounding would lose the input of a narrower value, and the map would
#: have no inverse.
LEAST_LOG_SCALE = -25.0
_SPACING = float(KNOTS[1] - KNOTS[0])
_LOG_SLOPE, _SLOPE, _VALUE, _RATE = range(4)


def terms_of(**fields: Array | Index | float) -> Terms:
    """Return terms with these fields, which are broadcast. The others are those of a constant."""
    terms = np.zeros(np.broadcast(*fields.values()).shape, TERM)
    terms["width"] = 1.0
    for name, value in fields.items():
        terms[name] = value
    return terms.ravel()


class Tables(NamedTuple):
    """A `Warp` as compiled code reads it. It has no rows if there is no warp."""

    #: In order: a value's index, the end of its terms, and its row of `shapes` or -1.
    nodes: Index
    #: In order: its centre and its spread.
    units: Array
    #: The sum, kind, source, knot, inverse width and coefficient.
    terms: Array
    shapes: Array


NO_WARP = Tables(
    np.empty((0, 3), np.intp), np.empty((0, 2)), np.empty((0, 6)), np.empty((0, 4, len(KNOTS) + 1))
)


@dataclass(frozen=True)
class Warp:
    """The map. Methods take and return points as rows.

    Attributes
    ----------
    order : ndarray
        The indices of the values, each after the sources of its terms.
    centre, spread : ndarray
        Each value's units.
    terms : ndarray of TERM
    shaped, log_slopes : ndarray
        The values whose shape is not the identity, and a row of its log slope at the `KNOTS`.
    combination : ndarray
        Unless it is empty, the coefficients of the first value in the order. Its own is 1.
    """

    order: Index
    centre: Array
    spread: Array
    terms: Terms
    shaped: Index
    log_slopes: Array
    combination: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def linear(cls, order: Index, targets: Index, sources: Index, slopes: Array) -> "Warp":
        """Return the map that adds multiples of earlier values, and so keeps volumes."""
        terms = terms_of(target=targets, sum=SHIFT, kind=LINEAR, source=sources, coefficient=slopes)
        dim, unshaped = len(order), (np.zeros(0, np.intp), np.zeros((0, len(KNOTS))))
        return cls(order.astype(np.intp), np.zeros(dim), np.ones(dim), terms, *unshaped)

    def around(self, centre: Array) -> "Warp":
        """Return the same map, with `centre` added to its values."""
        terms = self.terms.copy()
        terms["knot"] += centre[terms["source"]]
        return replace(self, centre=self.centre + centre, terms=terms)

    @cached_property
    def tables(self) -> Tables:
        """The form that compiled code reads."""
        tables, first = self._triangular, self.order[0]
        if not len(self.combination):
            return tables
        others = self.order[1:]
        terms = np.tile([SHIFT, LINEAR, 0.0, 0.0, 1.0, 0.0], (len(others), 1))
        terms[:, 2], terms[:, 5] = others, -self.combination[others]
        return tables._replace(
            nodes=np.vstack([tables.nodes, [first, len(tables.terms) + len(terms), -1]]),
            units=np.vstack([tables.units, [0.0, 1.0]]),
            terms=np.vstack([tables.terms, terms]),
        )

    @cached_property
    def _triangular(self) -> Tables:
        order, rows = self.order, np.full(len(self.order), -1)
        rows[self.shaped] = np.arange(len(self.shaped))
        places = np.argsort(order)[self.terms["target"]]
        ends = np.bincount(places, minlength=len(order)).cumsum()
        terms = self.terms[np.argsort(places, kind="stable")]
        columns = [terms[name] for name in ("sum", "kind", "source", "knot")]
        return Tables(
            np.column_stack([order, ends, rows[order]]),
            np.column_stack([self.centre[order], self.spread[order]]),
            np.column_stack([*columns, 1 / terms["width"], terms["coefficient"]]),
            _shape_tables(self.log_slopes),
        )

    def apply(self, w: Array) -> tuple[Array, Array]:
        """Return the values that the inputs `w` map to, and the log Jacobians."""
        x, jacobians = np.array(w, order="C"), np.empty(len(w))
        _apply_rows(self.tables, x, jacobians)
        return x, jacobians

    def invert(self, x: Array) -> tuple[Array, Array]:
        """Return the inputs that map to `x`, and the log Jacobians of `apply` there."""
        w, jacobians = self.invert_columns(x.T, np.empty((0, 0, 0)))
        return w.T, jacobians.sum(axis=0)

    def invert_columns(self, x: Array, scores: Array) -> tuple[Array, Array]:
        """Like `invert`, for points as columns, and with each value's own log Jacobian.

        Unless `scores` is empty, it gets the derivatives of the log density of a warped standard
        normal by each sum of each value. Its shape is (sums, d, points).
        """
        w, jacobians, sums = np.empty(x.shape), np.empty(x.shape), np.empty((4, x.shape[1]))
        if len(self.combination):
            x = np.where(np.arange(len(x))[:, None] == self.order[0], self.combination @ x, x)
        _invert(self._triangular, np.ascontiguousarray(x), w, jacobians, sums, scores)
        return w, jacobians


def _shape_tables(log_slopes: Array) -> Array:
    """Tabulate each shape at its knots. Rate k is that of the log slope just below knot k."""
    tables, rises = np.zeros((len(log_slopes), 4, len(KNOTS) + 1)), np.diff(log_slopes)
    slopes = np.exp(log_slopes)
    tables[:, _LOG_SLOPE, :-1], tables[:, _SLOPE, :-1] = log_slopes, slopes
    tables[:, _VALUE, :-1] = from_the_middle(slopes[:, :-1] * exprel(rises))
    tables[:, _RATE, 1:-1] = rises / _SPACING
    # Past the knots a slope may go on growing. If it went on falling, the shape would be bounded.
    tables[:, _RATE, 0] = np.minimum(tables[:, _RATE, 1], 0)
    tables[:, _RATE, -1] = np.maximum(tables[:, _RATE, -2], 0)
    return tables


def from_the_middle(means: Array) -> Array:
    """Integrate from 0 to each knot, given the mean between each two along the last axis."""
    below, above = np.split(means * _SPACING, 2, axis=-1)
    below = -below[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.concatenate([below, np.zeros_like(above[..., :1]), above.cumsum(axis=-1)], axis=-1)


@inner
def feature(kind: float, u: float) -> float:
    """Return the function of `u` that a term of this `kind` multiplies."""
    if kind == LINEAR:
        return u
    if kind == HINGE:
        return u if u > 1.0 else 0.25 * max(u + 1.0, 0.0) ** 2
    if kind >= TANH:
        bounded = math.tanh(u)
        return bounded if kind == TANH else bounded * bounded
    return u * u if kind == SQUARE else 1.0


@inner
def _sums(terms: Array, start: int, stop: int, x: Array) -> tuple[float, float, float, float]:
    shift = offset = pull = log_scale = 0.0
    for t in range(start, stop):
        u = (x[int(terms[t, 2])] - terms[t, 3]) * terms[t, 4]
        value = terms[t, 5] * feature(terms[t, 1], u)
        if terms[t, 0] == SHIFT:
            shift += value
        elif terms[t, 0] == LOG_SCALE:
            log_scale += value
        elif terms[t, 0] == OFFSET:
            offset += value
        else:
            pull += value
    return shift, offset, pull, max(log_scale, LEAST_LOG_SCALE)


@inner
def _shape(table: Array, w: float) -> tuple[float, float]:
    """Return the shape at `w`, and its log slope."""
    above = int(min((w - KNOTS[0]) / _SPACING + 1.0, len(KNOTS))) if w > KNOTS[0] else 0
    k, rate = max(above - 1, 0), table[_RATE, above]
    past = w - KNOTS[k]
    run = math.expm1(rate * past) / rate if rate else past
    return table[_VALUE, k] + table[_SLOPE, k] * run, table[_LOG_SLOPE, k] + rate * past


@inner
def _unshape(table: Array, value: float) -> tuple[float, float, float]:
    """Return the input at which the shape has `value`, its log slope there, and that one's rate."""
    above, high = 0, len(KNOTS)
    while above < high:
        middle = (above + high) // 2
        above, high = (middle + 1, high) if table[_VALUE, middle] <= value else (above, middle)
    k, rate = max(above - 1, 0), table[_RATE, above]
    run = (value - table[_VALUE, k]) / table[_SLOPE, k]
    past = math.log1p(rate * run) / rate if rate else run
    return KNOTS[k] + past, table[_LOG_SLOPE, k] + rate * past, rate


@inner
def bend(tables: Tables, x: Array) -> float:
    """Turn the inputs in `x` into values, in place, and return the log Jacobian in their units."""
    start, jacobian = 0, 0.0
    for place in range(len(tables.nodes)):
        i, stop, row = tables.nodes[place]
        shift, offset, pull, log_scale = _sums(tables.terms, start, stop, x)
        value, log_slope = _shape(tables.shapes[row], x[i]) if row >= 0 else (x[i], 0.0)
        scale = math.exp(log_scale) if log_scale else 1.0
        value = shift + scale * (offset + value + scale * pull)
        x[i] = tables.units[place, 0] + tables.units[place, 1] * value
        start, jacobian = stop, jacobian + log_scale + log_slope
    return jacobian


@inner
def unbend(tables: Tables, x: Array) -> float:
    """Undo `bend`, last value first, and return the same log Jacobian."""
    jacobian = 0.0
    for place in range(len(tables.nodes) - 1, -1, -1):
        i, stop, row = tables.nodes[place]
        start = tables.nodes[place - 1, 1] if place else 0
        shift, offset, pull, log_scale = _sums(tables.terms, start, stop, x)
        scale = math.exp(log_scale) if log_scale else 1.0
        value = (x[i] - tables.units[place, 0]) / tables.units[place, 1]
        value, log_slope = (value - shift) / scale - offset - scale * pull, 0.0
        if row >= 0:
            value, log_slope, _ = _unshape(tables.shapes[row], value)
        x[i], jacobian = value, jacobian + log_scale + log_slope
    return jacobian


@compiled
def _apply_rows(tables: Tables, x: Array, jacobians: Array) -> None:
    for n in range(len(x)):
        jacobians[n] = bend(tables, x[n])


@compiled
def _invert(
    tables: Tables, x: Array, w: Array, jacobians: Array, sums: Array, scores: Array
) -> None:
    """Work on all points at once, a term at a time, which the processor can do in parallel."""
    start, count = 0, x.shape[1]
    for place in range(len(tables.nodes)):
        i, stop, row = tables.nodes[place]
        centre, spread = tables.units[place]
        sums[:] = 0.0
        for t in range(start, stop):
            which, kind, source, knot, rate, coefficient = tables.terms[t]
            total, earlier = sums[int(which)], x[int(source)]
            for n in range(count):
                total[n] += coefficient * feature(kind, (earlier[n] - knot) * rate)
        start = stop
        for n in range(count):
            sums[LOG_SCALE, n] = max(sums[LOG_SCALE, n], LEAST_LOG_SCALE)
            scale = math.exp(sums[LOG_SCALE, n]) if sums[LOG_SCALE, n] else 1.0
            gap = ((x[i, n] - centre) / spread - sums[SHIFT, n]) / scale
            value = gap - sums[OFFSET, n] - scale * sums[PULL, n]
            log_slope = rate = 0.0
            if row >= 0:
                value, log_slope, rate = _unshape(tables.shapes[row], value)
            w[i, n], jacobians[i, n] = value, sums[LOG_SCALE, n] + log_slope
            if len(scores):
                score = (value + rate) * math.exp(-log_slope) if row >= 0 else value
                scores[SHIFT, i, n], scores[OFFSET, i, n] = score / scale, score
                scores[PULL, i, n] = score * scale
                scores[LOG_SCALE, i, n] = score * (gap + scale * sums[PULL, n]) - 1.0
