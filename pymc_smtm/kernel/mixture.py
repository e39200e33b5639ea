"""Several spheres, and the normalised density that they make together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_smtm.kernel.atlas import Atlas, atlas_of, locate_rows, scratch_for
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.settings import Array, Index


@dataclass(frozen=True)
class Mixture:
    """Components, and their `weights`, which sum to 1 and change only how fast chains mix.

    Each mode has a sphere of its own, and those come first. The rest cover parts of a mode that its
    sphere misses, and `owners` tells their modes.

    Flat space is a mixture of one, and has no density.
    """

    spheres: tuple[Geometry, ...]
    weights: Array
    owners: tuple[int, ...] = ()

    @classmethod
    def of(cls, sphere: Geometry) -> "Mixture":
        """Return the mixture of one."""
        return cls((sphere,), np.ones(1))

    @classmethod
    def labelled(cls, spheres: Sequence[Geometry], weights: Array, labels: Index) -> "Mixture":
        """Return one with a mode for each label, in their order. A label's first is its own."""
        _, own, modes = np.unique(labels, return_index=True, return_inverse=True)
        rest = np.delete(np.arange(len(labels)), own)
        order = [*own, *rest]
        spheres, owners = tuple(spheres[k] for k in order), tuple(modes[rest].tolist())
        return cls(spheres, weights[order] / weights.sum(), owners)

    def __len__(self) -> int:
        return len(self.spheres)

    @cached_property
    def modes(self) -> Index:
        """The mode of each sphere."""
        return np.array([*range(len(self) - len(self.owners)), *self.owners], np.intp)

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

    def only(self, kept: Index) -> "Mixture":
        """Return the spheres with these indices."""
        spheres = [self.spheres[k] for k in kept]
        return Mixture.labelled(spheres, self.weights[kept], self.modes[kept])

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
        return self._located(x)[:2]

    def log_parts(self, x: Array) -> Array:
        """Return a row for each row of `x`: the log of each component's part of the density."""
        return self._located(x)[2]

    def _located(self, x: Array) -> tuple[Array, Index, Array]:
        found = np.empty(len(x)), np.empty(len(x), np.intp), np.empty((len(x), len(self)))
        locate_rows(self.atlas, np.array(x, order="C"), scratch_for(x.shape[1], len(self)), *found)
        return found
