"""The density as a search sees it."""

from dataclasses import dataclass

import numpy as np

from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity


@dataclass
class Objective:
    """A log density of rows, and what a search may do with it.

    Attributes
    ----------
    reach : ndarray
        As in `Geometry`.
    allow_dense : bool
        Whether its whole Hessian may be measured.
    spent : int
        Evaluations so far.
    """

    logp: LogDensity
    reach: Array
    rng: np.random.Generator
    allow_dense: bool
    spent: int = 0

    def __call__(self, x: Array) -> Array:
        """Return the log density of each row."""
        self.spent += len(x)
        return self.logp(x)
