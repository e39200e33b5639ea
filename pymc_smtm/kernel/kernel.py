"""The result of tuning: all that a recorded draw depends on."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.transition import Move
from pymc_smtm.settings import Array


@dataclass(frozen=True)
class Kernel:
    """A Markov kernel that leaves the target invariant, and a density that resembles the target.

    Attributes
    ----------
    spheres : tuple of Geometry
        One for each mode that holds a chain, the one with the most mass first.
    weights : ndarray
        Their estimated shares of the mass, which sum to 1.
    homes : tuple of int
        For each chain, the sphere that it walks on.
    move : Move
        What a transition does.
    log_step : float
        The log of the step size.
    fence : Fence or None
        What keeps a black box near its prior.
    thin : int
        Transitions in a draw.
    """

    spheres: tuple[Geometry, ...]
    weights: Array
    homes: tuple[int, ...]
    move: Move
    log_step: float
    fence: Fence | None = None
    thin: int = 1

    @property
    def step_size(self) -> float:
        """The paper's h."""
        return math.exp(self.log_step)

    @property
    def most_evals(self) -> int:
        """The most evaluations that one draw of every chain can take."""
        return len(self.homes) * self.thin * (2 * self.move.tries - 1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws from the mixture of the spheres, as rows."""
        chosen = rng.choice(len(self.spheres), count, p=self.weights)
        x = np.empty((count, len(self.spheres[0].loc)))
        for k, sphere in enumerate(self.spheres):
            x[chosen == k] = sphere.draw(int(np.count_nonzero(chosen == k)), rng)
        return x

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density of `draw` at each row of `x`."""
        parts = np.array([sphere.log_density(x) for sphere in self.spheres])
        return np.asarray(np.logaddexp.reduce(parts + np.log(self.weights)[:, None]))
