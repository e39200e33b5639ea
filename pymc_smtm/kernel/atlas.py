"""The spheres of a mixture as compiled code reads them, and the way from a point up to each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_smtm.kernel.geometry import (
    LOG_2,
    MAX_RADIUS,
    Chart,
    Geometry,
    dot,
    log_jacobian,
    log_stretch,
    multiply,
)
from pymc_smtm.kernel.jit import compiled, inner
from pymc_smtm.kernel.warp import Tables, unbend
from pymc_smtm.settings import Array, Index

#: Columns of `Atlas.numbers`. ``LOG_FACTOR`` is the log of the weight times the density's constant.
TAIL, WEIGHT, LOG_FACTOR, MODE = range(4)
#: Columns of `Atlas.bounds`: where each part of a sphere begins in `rows`, and then the ranges of
#: its warp in the other arrays. Its sheared angles come last.
_SHEAR, _LEFT, _RIGHT, _MATRIX, _INVERSE, _END = range(6)
_NODES, _TERMS, _SHAPES, _ANGLES = 6, 8, 10, 12


class Atlas(NamedTuple):
    """The `Chart` of each sphere, laid end to end, since Numba needs a fixed number of arrays."""

    sphere: bool
    numbers: Array
    #: For each sphere: its loc, centre, reach and diag.
    vectors: Array
    rows: Array
    bounds: Index
    nodes: Index
    units: Array
    terms: Array
    shapes: Array


def atlas_of(spheres: Sequence[Geometry], weights: Array, modes: Index) -> Atlas:
    """Return the atlas of a mixture."""
    charts, bounds = [sphere.chart for sphere in spheres], []
    rows: list[Array] = []
    angles, ends, end = np.isfinite(spheres[0].reach).sum(), np.zeros(3, np.intp), 0
    for sphere, chart in zip(spheres, charts, strict=True):
        parts = chart.shear, chart.left, chart.right, chart.matrix, sphere.scale.inverse_core
        starts = end + np.cumsum([0, *map(len, parts)])
        ranges = np.add(ends, [[0, 0, 0], [len(chart.warp[i]) for i in (0, 2, 3)]])
        bounds.append([*starts, *ranges.T.ravel(), *np.resize(sphere.window.angles, angles)])
        rows, end, ends = [*rows, *parts], starts[-1], ranges[1]
    return Atlas(
        spheres[0].sphere,
        np.array([
            (sphere.tail, weight, math.log(weight) + sphere.log_constant, mode)
            for sphere, weight, mode in zip(spheres, weights, modes, strict=True)
        ]),
        np.array([(chart.loc, chart.centre, chart.reach, chart.diag) for chart in charts]),
        np.ascontiguousarray(np.concatenate(rows)),
        np.array(bounds, np.intp),
        *map(np.concatenate, zip(*(chart.warp for chart in charts), strict=True)),
    )  # fmt: skip


def scratch_for(dim: int, spheres: int) -> Array:
    """Return the working memory that `lift` and `locate` need."""
    return np.zeros((3, max(dim, spheres)))


@inner
def chart_of(atlas: Atlas, k: int) -> Chart:
    """Return the chart of sphere `k`."""
    at, rows, vectors = atlas.bounds[k], atlas.rows, atlas.vectors[k]
    warp = Tables(
        atlas.nodes[at[_NODES] : at[_NODES + 1]],
        atlas.units[at[_NODES] : at[_NODES + 1]],
        atlas.terms[at[_TERMS] : at[_TERMS + 1]],
        atlas.shapes[at[_SHAPES] : at[_SHAPES + 1]],
    )
    return Chart(
        atlas.sphere, atlas.numbers[k, TAIL], vectors[0], vectors[1], vectors[2],
        rows[at[_SHEAR] : at[_LEFT]], vectors[3], rows[at[_LEFT] : at[_RIGHT]],
        rows[at[_RIGHT] : at[_MATRIX]], rows[at[_MATRIX] : at[_INVERSE]], warp,
    )  # fmt: skip


@inner
def _whiten(atlas: Atlas, k: int, x: Array, scratch: Array) -> tuple[float, float, float]:
    """Write the ``w`` of `x` on sphere `k` into the first row of `scratch`.

    Returns its square, the square of the plane radius, and the log Jacobian of `project`.
    """
    chart, at, dim = chart_of(atlas, k), atlas.bounds[k], len(x)
    w, v = scratch[0, :dim], scratch[1, :dim]
    for i in range(dim):
        v[i], gap, reach = x[i], x[i] - chart.centre[i], chart.reach[i]
        if abs(gap) > reach:
            v[i] -= 2 * reach * np.rint(gap / (2 * reach))
    for j in range(len(chart.shear)):
        offset = 0.0
        for i in range(dim):
            offset += chart.shear[j, i] * (v[i] - chart.centre[i])
        v[at[_ANGLES + j]] -= 2 / chart.shear[j, at[_ANGLES + j]] * np.rint(offset / 2)
    bent = unbend(chart.warp, v)
    for i in range(dim):
        v[i] = (v[i] - chart.loc[i]) / chart.diag[i]
    inverse = atlas.rows[at[_INVERSE] : at[_END]]
    multiply(inverse[: len(chart.matrix)], inverse, chart.right, v, w)
    u2 = square = dot(w, w, dim)
    if chart.tail != 1.0:
        u2 = math.expm1(math.log1p(square * math.expm1(chart.tail * LOG_2)) / chart.tail)
    return square, u2, bent + log_jacobian(dim, chart.tail, u2, log_stretch(chart.tail, u2))


@inner
def lift(atlas: Atlas, k: int, x: Array, z: Array, scratch: Array) -> None:
    """Write the point of sphere `k` that lies above `x` into `z`."""
    square, u2, _ = _whiten(atlas, k, x, scratch)
    factor = 2 * math.sqrt(u2 / max(square, MAX_RADIUS**-2)) / (1 + u2)
    for i in range(len(x)):
        z[i] = factor * scratch[0, i]
    z[len(x)] = (u2 - 1) / (u2 + 1)


@inner
def log_add(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``."""
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@inner
def locate(atlas: Atlas, x: Array, scratch: Array) -> tuple[float, int]:
    """Return the mixture's log density at `x`, and the mode that `x` is in.

    The last row of `scratch` gets each sphere's part of that density. The mode is judged as if the
    spheres had normal tails, or a heavy one would claim the very middle of a light neighbour.
    """
    total, best, mode = -math.inf, -math.inf, 0
    for k in range(len(atlas.numbers)):
        _, u2, jacobian = _whiten(atlas, k, x, scratch)
        part = atlas.numbers[k, LOG_FACTOR] - jacobian if math.isfinite(jacobian) else -math.inf
        scratch[2, k], total = part, log_add(total, part)
        claim = part + len(x) * (math.log1p(u2) - u2 / 2)
        if claim > best:
            best, mode = claim, int(atlas.numbers[k, MODE])
    return total, mode


@compiled
def locate_rows(
    atlas: Atlas, x: Array, scratch: Array, logs: Array, modes: Index, parts: Array
) -> None:
    """Apply `locate` to each row of `x`, and keep the spheres' `parts`."""
    for n in range(len(x)):
        logs[n], modes[n] = locate(atlas, x[n], scratch)
        for k in range(parts.shape[1]):
            parts[n, k] = scratch[2, k]
