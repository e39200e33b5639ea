"""What a likelihood is given, for the values that are sampled. Workers load this module.

Each sampled value has an independent, continuous prior. Any other prior is a map of such values.
All maps take one point, or rows of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_smtm.settings import Array


@dataclass(frozen=True)
class Quantiles:
    """The value of a discrete prior at one uniform share: its `quantile` function."""

    quantile: Callable[[Array], Array]
    distribution: Any
    dtype: type

    def __call__(self, shares: Array) -> Any:
        """Return the value."""
        return np.asarray(self.quantile(shares[..., 0])).astype(self.dtype)[()]

    def inverse(self, value: Array) -> Array:
        """Return the middle of the shares that give a `value`, or NaN if none does."""
        mass = self.distribution.pmf(value)
        return np.where(mass > 0, self.distribution.cdf(value) - mass / 2, np.nan)[..., None]


@dataclass(frozen=True)
class Ellipsoid:
    """A multivariate normal from standard normals, or a multivariate t from Student's.

    Given the first k values of a t, the next is a t with k more `degrees` of freedom.
    """

    loc: Array
    root: Array
    degrees: float | None

    def __call__(self, scores: Array) -> Array:
        """Return the vector."""
        white = np.array(scores)
        for k in range(white.shape[-1] if self.degrees else 0):
            white[..., k] *= self._spread(white, k)
        return np.asarray(self.loc + white @ self.root.T)

    def inverse(self, value: Array) -> Array:
        """Return the scores that give a `value`."""
        white = np.linalg.solve(self.root, (value - self.loc).T).T
        if not self.degrees:
            return white
        return white / np.stack([self._spread(white, k) for k in range(len(self.loc))], axis=-1)

    def _spread(self, white: Array, k: int) -> Array:
        assert self.degrees
        return np.sqrt((self.degrees + (white[..., :k] ** 2).sum(axis=-1)) / (self.degrees + k))


class Sticks:
    """A Dirichlet vector from beta values, each of which is a share of what is left."""

    def __call__(self, shares: Array) -> Array:
        """Return the vector, which has one more element."""
        one = np.ones((*shares.shape[:-1], 1))
        left = np.cumprod(np.concatenate([one, 1 - shares], axis=-1), axis=-1)
        # A product of small shares may underflow, and the support has no zero.
        return np.maximum(left * np.concatenate([shares, one], axis=-1), np.finfo(float).tiny)

    def inverse(self, value: Array) -> Array:
        """Return the shares that give a `value`, or NaN unless it sums to 1."""
        left = np.cumsum(value[..., ::-1], axis=-1)[..., ::-1]
        return np.where(np.isclose(left[..., :1], 1), (value / left)[..., :-1], np.nan)


Map = Quantiles | Ellipsoid | Sticks


@dataclass(frozen=True)
class Entries:
    """The values of a list or a dict of priors.

    Attributes
    ----------
    parts : dict
        For each entry, its place among the sampled values; or their range and a map of them.
    named : bool
        Whether the likelihood takes a dict, and not a vector.
    fixed : dict
        Entries that stand in that dict as they were given.
    """

    parts: Mapping[Any, int | tuple[slice, Map]]
    named: bool
    fixed: Mapping[str, Any]

    def __call__(self, x: Array) -> Any:
        """Return the likelihood's argument."""
        columns = x.T
        values = {
            key: columns[part] if isinstance(part, int) else part[1](x[..., part[0]])
            for key, part in self.parts.items()
        }
        if not self.named:
            return np.stack(list(values.values()), axis=-1)
        return values | dict(self.fixed) if x.ndim == 1 else values


@dataclass(frozen=True)
class Transformed:
    """The values that a user's `function` gives a point of the unit cube."""

    function: Callable[[Array], Any]

    def __call__(self, cube: Array) -> Any:
        """Return the likelihood's argument. The function may change its own."""
        return self.function(cube.copy())
