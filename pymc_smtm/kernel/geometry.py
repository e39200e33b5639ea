"""The map between the parameters and the space where proposals are made.

On a sphere, a point ``z`` projects to plane coordinates ``u = z[:d] / (1 - z[d])``, is stretched
radially to ``w`` with ``|w|^2 = ((1 + |u|^2)^a - 1) / (2^a - 1)``, and lands on
``x = loc + scale @ w``. With ``a = 1`` that is the generalised projection of Wang and Yang.
In flat space ``z`` is ``w``. If there is a warp, that point is its input, and ``x`` its output.

A uniform sphere projects to a t with d degrees of freedom. Heavier tails would pile up at the north
pole, where chains stick, and the stretch spreads them out. It is the same in every direction, so
independent heavy tails are left to the warp.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_smtm.kernel.jit import compiled, inner, vectorised
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.warp import NO_WARP, Tables, Warp, bend
from pymc_smtm.kernel.window import Window
from pymc_smtm.settings import Array

LOG_2 = math.log(2.0)
#: Plane radii are kept within this factor of 1, so that their squares stay representable.
MAX_RADIUS = 1e150


class Chart(NamedTuple):
    """A `Geometry` as compiled code reads it."""

    sphere: bool
    tail: float
    loc: Array
    centre: Array
    reach: Array
    shear: Array
    diag: Array
    left: Array
    right: Array
    matrix: Array
    warp: Tables


@dataclass(frozen=True)
class Geometry:
    """A sphere, or flat space.

    `reach` is half the period of each coordinate along which the density repeats, and infinite
    elsewhere. Chains stay within its `window`.

    Under a `warp`, `loc` and `scale` describe its input, and `outline` is the best sphere without.
    """

    sphere: bool
    loc: Array
    scale: Scale
    tail: float
    reach: Array
    warp: Warp | None = None
    outline: "Geometry | None" = None

    @property
    def affine(self) -> "Geometry":
        """The best sphere with no warp."""
        return self.outline or self

    @cached_property
    def window(self) -> Window:
        """The period of each angle that chains keep to."""
        centre = self.warp.centre if self.warp else self.loc
        return Window.around(centre, self.affine.scale, self.reach)

    @cached_property
    def chart(self) -> Chart:
        """The form that compiled code reads."""
        scale, loc, warp = self.scale, self.loc, self.warp
        if scale.links:  # They are a linear warp, and a sphere under a warp has none.
            loc, warp = np.zeros_like(loc), scale.links.around(loc)
        arrays = {name: getattr(scale, name) for name in ("diag", "left", "right", "matrix")}
        arrays |= {name: getattr(self.window, name) for name in ("centre", "reach", "shear")}
        arrays |= {"loc": loc}
        arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        return Chart(self.sphere, float(self.tail), warp=warp.tables if warp else NO_WARP, **arrays)

    def unwarp(self, x: Array) -> tuple[Array, Array]:
        """Return the rows of `x` as the sphere sees them, and the warp's log Jacobians."""
        return self.warp.invert(x) if self.warp else (x, np.zeros(len(x)))

    def lift(self, x: Array) -> tuple[Array, float]:
        """Return the point ``z`` above `x`, and the log Jacobian: the inverse of `project`."""
        plain, [bent] = self.unwarp(x[None])
        w = self.scale.solve(plain - self.loc)[0]
        if not self.sphere:
            return w, bent
        dim, length = len(w), math.hypot(*w)
        if length == 0:
            return np.append(w, -1.0), bent + log_jacobian(dim, self.tail, 0.0, 0.0)
        log_u2 = float(log_plane_square(self.tail, 2 * math.log(length)))
        u2 = math.exp(min(max(log_u2, -2 * math.log(MAX_RADIUS)), 2 * math.log(MAX_RADIUS)))
        z = np.append(w / length * (2 * math.sqrt(u2) / (1 + u2)), (u2 - 1) / (u2 + 1))
        return z, bent + log_jacobian(dim, self.tail, u2, log_stretch(self.tail, u2))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return the images of uniform points on the sphere, or of standard normals if flat.

        Angles are not wrapped, so some may be outside the window.
        """
        w = rng.standard_normal((count, len(self.loc)))
        if self.sphere:
            # A uniform point projects to a normal vector over the root of a chi-square.
            square = (w**2).sum(axis=1)
            power = self.tail * np.log1p(square / rng.chisquare(len(self.loc), count))
            log_w2 = power + np.log(-np.expm1(-power)) - log_span(self.tail)
            w *= np.exp(0.5 * (log_w2 - np.log(square)))[:, None]
        x = self.loc + self.scale.apply(w)
        return self.warp.apply(x)[0] if self.warp else x

    @cached_property
    def log_constant(self) -> float:
        """The log density of `draw` on a sphere, plus the log Jacobian that `project` returns."""
        half, tail = len(self.loc) / 2, self.tail
        volume = math.lgamma(half) - math.lgamma(2 * half) + half * math.log(math.pi)
        return half * float(log_span(tail) - math.log(tail)) - volume - self._log_units

    @property
    def _log_units(self) -> float:
        return self.scale.log_det + (float(np.log(self.warp.spread).sum()) if self.warp else 0.0)

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density of `draw` at each row of `x`."""
        plain, bent = self.unwarp(x)
        half, square = len(self.loc) / 2, (self.scale.solve(plain - self.loc) ** 2).sum(axis=1)
        constant = self._log_units + half * math.log(math.pi)
        if not self.sphere:
            return np.asarray(-0.5 * square - half * LOG_2 - constant - bent)
        constant += math.lgamma(half) - math.lgamma(2 * half)
        log_square = np.log(np.maximum(square, MAX_RADIUS**-1))
        return log_radial_density(len(self.loc), self.tail, log_square) - constant - bent


def log_span(tail: Array | float) -> Array:
    """Return ``log(2^a - 1)``."""
    return np.asarray(tail * LOG_2 + np.log1p(-np.exp2(-tail)))


def log_plane_square(tail: Array | float, log_w2: Array | float) -> Array:
    """Undo the radial stretch: map ``log |w|^2`` to ``log |u|^2``."""
    log_1p = np.maximum(np.logaddexp(0.0, log_span(tail) + log_w2) / tail, MAX_RADIUS**-2)
    return np.asarray(log_1p + np.log(-np.expm1(-log_1p)))


def log_radial_density(dim: int, tail: Array | float, log_w2: Array) -> Array:
    """Return the log density of ``w`` for a uniform ``z``, up to a constant that `dim` sets."""
    log_u2 = log_plane_square(tail, log_w2)
    jacobian = (dim + tail - 1) * np.logaddexp(0, log_u2) + (dim / 2 - 1) * (log_w2 - log_u2)
    return np.asarray(log_span(tail) - np.log(tail) - jacobian)


@compiled
def log_stretch(tail: float, u2: float) -> float:
    """Return ``log(|w|^2 / |u|^2)``, up to the constant that `project` adds."""
    if tail == 1.0 or u2 == 0.0:
        return 0.0
    power = tail * math.log1p(u2)
    return power + math.log(-math.expm1(-power) / (tail * u2))


@compiled
def log_jacobian(dim: int, tail: float, u2: float, stretch: float) -> float:
    """Return the log Jacobian of the map from the sphere, up to a constant."""
    return (dim + tail - 1.0) * math.log1p(u2) + (0.5 * dim - 1.0) * stretch


@vectorised
def dot(a: Array, b: Array, size: int) -> float:
    """Return the inner product of the first `size` entries."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@vectorised
def multiply(matrix: Array, left: Array, right: Array, w: Array, out: Array) -> None:
    """Write the core of a `Scale` times `w` into `out`."""
    dim = len(out)
    if len(matrix):
        for i in range(dim):
            total = 0.0
            for j in range(dim):
                total += matrix[i, j] * w[j]
            out[i] = total
        return
    for i in range(dim):
        out[i] = w[i]
    for k in range(len(left)):
        along = dot(right[k], w, dim)
        for i in range(dim):
            out[i] += along * left[k, i]


@inner
def project(chart: Chart, z: Array, x: Array) -> float:
    """Write the parameters under `z` into `x`, and return the log Jacobian.

    That is -inf where `x` has overflowed or is outside the window: the density is not to be asked.
    """
    dim, factor, jacobian = len(x), 1.0, 0.0
    if chart.sphere:
        square, height, tail = dot(z, z, dim), z[dim], chart.tail
        # Near the north pole, 1 - height would cancel.
        factor = (1.0 + height) / square if height > 0.0 else 1.0 / (1.0 - height)
        u2 = square * factor * factor
        stretch = log_stretch(tail, u2)
        jacobian = log_jacobian(dim, tail, u2, stretch)
        if tail != 1.0:
            factor *= math.exp(0.5 * (stretch - tail * LOG_2 + math.log(tail / (1.0 - 0.5**tail))))
    multiply(chart.matrix, chart.left, chart.right, z, x)
    for i in range(dim):
        x[i] = chart.loc[i] + x[i] * factor * chart.diag[i]
    if len(chart.warp.nodes):
        jacobian += bend(chart.warp, x)
    inside = True
    for i in range(dim):
        inside &= abs(x[i] - chart.centre[i]) < chart.reach[i]
    for k in range(len(chart.shear)):
        offset = 0.0
        for i in range(dim):
            offset += chart.shear[k, i] * (x[i] - chart.centre[i])
        inside &= abs(offset) < 1.0
    return jacobian if inside and math.isfinite(jacobian) else -math.inf


@inner
def propose(sphere: bool, z: Array, step_size: float, noise: Array, out: Array) -> None:
    """Write a proposal around `z` into `out` (the paper's SRWM, steps 2 and 3).

    On a sphere an infinite step is a leap: a uniform draw that forgets `z`.
    """
    size = len(z)
    keep, step = 1.0, step_size
    if step_size == math.inf:
        keep, step = 0.0, 1.0
    elif sphere:
        keep -= step * dot(z, noise, size)
    for i in range(size):
        out[i] = keep * z[i] + step * noise[i]
    if sphere:
        shrink = 1.0 / math.sqrt(dot(out, out, size))
        for i in range(size):
            out[i] *= shrink
