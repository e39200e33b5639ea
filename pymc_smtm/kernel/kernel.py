"""The result of tuning: all that a recorded draw depends on."""

import math
from dataclasses import dataclass

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.hierarchy.tables import Expansion
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.sites import Sweep
from pymc_smtm.kernel.transition import Move


@dataclass(frozen=True)
class Kernel:
    """A Markov kernel that leaves the target invariant, and a density that resembles the target.

    Attributes
    ----------
    mixture : Mixture
        A sphere for each mode.
    move : Move
        What a transition does.
    log_step : float
        The log of the step size.
    fence : Fence or None
        What keeps a black box near its prior.
    thin : int
        Transitions in a draw.
    sweep : Sweep or None
        What comes before each transition, if a point has values beyond the sphere's.
    expansion : Expansion or None
        What the locals' Gaussian comes from, if the sphere has only the globals of a hierarchy.
    """

    mixture: Mixture
    move: Move
    log_step: float
    fence: Fence | None = None
    thin: int = 1
    sweep: Sweep | None = None
    expansion: Expansion | None = None

    @property
    def step_size(self) -> float:
        """The paper's h."""
        return math.exp(self.log_step)

    @property
    def most_evals(self) -> int:
        """The most evaluations that one draw of one chain can take."""
        if self.expansion:
            return self.thin * self.expansion.most_evals
        return self.thin * (2 * self.move.tries - 1 + (self.sweep.most_evals if self.sweep else 0))
