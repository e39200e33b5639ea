"""A square root of a covariance: diagonal, plus low rank, with a sparse inverse, or dense."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_smtm.kernel.warp import Warp
from pymc_smtm.settings import Array

#: Directions kept when a dense matrix is ruled out; each costs as much as two diagonals.
MAX_RANK = 32
#: A direction that is stretched by less than this share is not worth its cost.
SLIGHT = 0.05
#: A core whose inverse is larger than this keeps fewer than two digits through a round trip.
MAX_CONDITION = 1e14
#: Past this share of the dimension, two thin products lose to one dense product.
DENSE_RANK_SHARE = 0.25
#: Under links, spreads come from this many draws, to 4 %. Exact ones would take d^2 operations.
MARGINAL_DRAWS = 256


@dataclass(frozen=True)
class Scale:
    """The matrix ``links @ diag(diag) @ core``, which is never changed in place.

    The core is `matrix` if that is not empty, and ``I + left.T @ right`` otherwise. The units
    stay in `diag`, so the core is well scaled even where they span fifty orders of magnitude.
    `links`, if any, adds multiples of a few earlier values to each, as along a time series.
    Methods take and return vectors as rows.
    """

    diag: Array
    left: Array
    right: Array
    matrix: Array
    links: Warp | None = None

    @classmethod
    def of(cls, value: Array) -> "Scale":
        """Build one from a vector of scales or from a square matrix."""
        empty = np.empty((0, len(value)))
        if value.ndim == 1:
            return cls(value, empty, empty, empty)
        diag = np.abs(value).max(axis=1)
        return cls(diag, empty, empty, np.ascontiguousarray(value / diag[:, None]))

    @property
    def dense(self) -> bool:
        """Whether the core is a full matrix."""
        return len(self.matrix) > 0

    @cached_property
    def log_det(self) -> float:
        """The log of the absolute determinant."""
        return float(np.log(self.diag).sum() + np.linalg.slogdet(self._small)[1])

    @property
    def sound(self) -> bool:
        """Whether it can be inverted in floating point. A fit far out in a tail may not be."""
        return math.isfinite(self.log_det) and np.abs(self._inverse).max(initial=0) < MAX_CONDITION

    @property
    def condition(self) -> float:
        """Roughly, the ratio of its longest axis to its shortest, once the units are taken out."""
        return float(np.abs(self._small).max(initial=1) * np.abs(self._inverse).max(initial=1))

    @property
    def _small(self) -> Array:
        """The matrix with the core's determinant, whose inverse gives the core's (Woodbury)."""
        return self.matrix if self.dense else np.eye(len(self.left)) + self.right @ self.left.T

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._small).astype(float, copy=False)

    @property
    def inverse_core(self) -> Array:
        """What takes the place of `matrix`, or else of `left`, in the core's inverse."""
        return self._inverse if self.dense else -self._inverse.T @ self.left

    def _core(self, w: Array) -> Array:
        return w @ self.matrix.T if self.dense else w + (w @ self.right.T) @ self.left

    def apply(self, w: Array) -> Array:
        """Map whitened vectors to displacements."""
        v = self._core(w) * self.diag
        return self.links.apply(v)[0] if self.links else v

    def solve(self, displacement: Array) -> Array:
        """Map displacements to whitened vectors."""
        v = (self.links.invert(displacement)[0] if self.links else displacement) / self.diag
        if self.dense:
            return v @ self._inverse.T
        return v - ((v @ self.right.T) @ self._inverse.T) @ self.left

    def full(self) -> Array:
        """Return the whole matrix."""
        return self.apply(np.eye(len(self.diag))).T

    def marginal(self) -> Array:
        """Return the length of each row: the spread of each coordinate on its own."""
        if self.links:
            w = np.random.default_rng(0).standard_normal((MARGINAL_DRAWS, len(self.diag)))
            return np.asarray(np.sqrt((self.apply(w) ** 2).mean(axis=0)))
        if self.dense:
            return self.diag * np.linalg.norm(self.matrix, axis=1)
        cross = 2 * self.right + (self.right @ self.right.T) @ self.left
        return self.diag * np.sqrt(np.maximum(1 + (self.left * cross).sum(axis=0), 1e-16))

    def conditional(self) -> Array:
        """Return the spread of each coordinate when all the others are held."""
        return self.diag / np.linalg.norm(self.solve(np.diag(self.diag)), axis=1)

    def factor(self) -> Array:
        """Return the scales if there is no correlation, and the Cholesky factor otherwise."""
        if not (self.dense or len(self.left) or self.links):
            return self.diag.copy()
        lower = np.linalg.qr(self.full().T / self.diag, mode="r").T
        return self.diag[:, None] * lower * np.sign(np.diag(lower))

    def times(self, factors: Array | float) -> "Scale":
        """Lengthen all whitened axes by one factor, or each by its own."""
        if np.ndim(factors) == 0:
            return replace(self, diag=self.diag * factors)
        if self.dense:
            return Scale.of(self.diag[:, None] * self.matrix * factors)
        return replace(
            self, diag=self.diag * factors, left=self.left / factors, right=self.right * factors
        )

    def stretched(self, axes: Array, factors: Array, allow_dense: bool) -> "Scale":
        """Lengthen orthonormal whitened `axes` by `factors`, in the cheapest form that will do."""
        if not len(axes):
            return self
        change = (factors - 1)[:, None] * axes
        rank = len(self.left) + len(axes)
        if self.dense or (allow_dense and rank > DENSE_RANK_SHARE * len(self.diag)):
            return Scale.of(self.full() + self.apply(change).T @ axes)
        left, right = np.vstack([self.left, self._core(change)]), np.vstack([self.right, axes])
        wider = replace(self, left=left, right=right)
        return wider if allow_dense or rank <= MAX_RANK else wider.pruned(MAX_RANK)

    def within(self, reach: Array, allow_dense: bool) -> "Scale":
        """Shorten any axis that is longer than `reach`, which is infinite for most values."""
        if np.isinf(reach).all() or (self.marginal() <= reach).all():
            return self
        limited = np.isfinite(reach)
        _, lengths, axes = np.linalg.svd(self.full()[limited] / reach[limited, None], False)
        return self.stretched(axes[lengths > 1], 1 / lengths[lengths > 1], allow_dense)

    def pruned(self, most: int | None = None) -> "Scale":
        """Return nearly the same covariance at the least rank, or at `most`."""
        if not len(self.left):
            return self
        basis = np.linalg.qr(np.vstack([self.left, self.right]).T)[0].T
        vectors, values, _ = np.linalg.svd(basis @ self._core(basis).T)
        sizes = np.abs(np.log(values))
        kept = np.argsort(-sizes)[: np.count_nonzero(sizes > SLIGHT)][:most]
        axes = vectors.T[kept] @ basis
        return replace(self, left=(values[kept] - 1)[:, None] * axes, right=axes)
