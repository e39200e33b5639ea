"""A sphere for each mode, and the normalised density that they make together."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.atlas import Atlas, atlas_of, locate_rows, scratch_for
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.settings import Array, Index


@dataclass(frozen=True)
class Mixture:
    """Spheres, and their `weights`, which sum to 1 and change only how fast chains mix.

    Each mode has a sphere of its own, and those come first. The rest are patches on parts of a mode
    that its sphere misses, and `patches` tells their modes.

    Flat space is a mixture of one, and has no density.
    """

    spheres: tuple[Geometry, ...]
    weights: Array
    patches: tuple[int, ...] = ()

    @classmethod
    def of(cls, sphere: Geometry) -> "Mixture":
        """Return the mixture of one."""
        return cls((sphere,), np.ones(1))

    def __len__(self) -> int:
        return len(self.spheres)

    @cached_property
    def modes(self) -> Index:
        """The mode of each sphere."""
        return np.array([*range(len(self) - len(self.patches)), *self.patches], np.intp)

    @cached_property
    def main_mode(self) -> int:
        """The mode with the most weight."""
        return int(np.bincount(self.modes, self.weights).argmax())

    @property
    def main(self) -> Geometry:
        """Its own sphere."""
        return self.spheres[self.main_mode]

    @cached_property
    def atlas(self) -> Atlas:
        """The form that compiled code reads."""
        return atlas_of(self.spheres, self.weights, self.modes)

    @cached_property
    def alone(self) -> tuple["Mixture", ...]:
        """Each sphere as a mixture of one."""
        return tuple(map(Mixture.of, self.spheres))

    @property
    def affine(self) -> "Mixture":
        """The same with no warps and no patches."""
        weights = np.bincount(self.modes, self.weights)
        return Mixture(tuple(sphere.affine for sphere in self.spheres[: len(weights)]), weights)

    def only(self, kept: NDArray[np.bool_]) -> "Mixture":
        """Return the spheres that are `kept`, which must include the mode of any such patch."""
        modes = (np.cumsum(kept) - 1)[self.modes[kept]]
        patches, weights = modes[modes != np.arange(len(modes))], self.weights[kept]
        spheres = tuple(compress(self.spheres, kept))
        return Mixture(spheres, weights / weights.sum(), tuple(patches.tolist()))

    def renumbered(self, order: Index) -> "Mixture":
        """Return the same density, with its modes in this `order`."""
        every = [*order.tolist(), *range(len(order), len(self))]
        patches = tuple(every.index(mode) for mode in self.patches)
        return Mixture(tuple(self.spheres[k] for k in every), self.weights[every], patches)

    def with_sphere(self, k: int, sphere: Geometry) -> "Mixture":
        """Return the same with another sphere in place `k`."""
        return replace(self, spheres=(*self.spheres[:k], sphere, *self.spheres[k + 1 :]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws as rows, less those that left their sphere's window."""
        counts = rng.multinomial(count, self.weights)
        drawn = ((s, s.draw(n, rng)) for s, n in zip(self.spheres, counts, strict=True))
        return np.concatenate([x[sphere.window.holds(x)] for sphere, x in drawn])

    def locate(self, x: Array) -> tuple[Array, Index]:
        """Return the log density of `draw` at each row of `x`, and the mode that the row is in."""
        logs, modes = np.empty(len(x)), np.empty(len(x), np.intp)
        scratch = scratch_for(x.shape[1], len(self))
        locate_rows(self.atlas, np.array(x, order="C"), scratch, logs, modes)
        return logs, modes
