"""A sphere for each mode, and the normalised density that they make together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_smtm.kernel.atlas import Atlas, atlas_of, locate_rows, scratch_for
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.settings import Array, Index


@dataclass(frozen=True)
class Mixture:
    """Spheres, and their `weights`, which sum to 1 and change only how fast chains mix.

    Flat space is a mixture of one, and has no density.
    """

    spheres: tuple[Geometry, ...]
    weights: Array

    @classmethod
    def of(cls, sphere: Geometry) -> "Mixture":
        """Return the mixture of one."""
        return cls((sphere,), np.ones(1))

    def __len__(self) -> int:
        return len(self.spheres)

    @property
    def main(self) -> Geometry:
        """The sphere with the most weight."""
        return self.spheres[self.weights.argmax()]

    @cached_property
    def atlas(self) -> Atlas:
        """The form that compiled code reads."""
        return atlas_of(self.spheres, self.weights)

    @cached_property
    def alone(self) -> tuple["Mixture", ...]:
        """Each sphere as a mixture of one."""
        return tuple(map(Mixture.of, self.spheres))

    @property
    def affine(self) -> "Mixture":
        """The same with no warps."""
        return replace(self, spheres=tuple(sphere.affine for sphere in self.spheres))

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
