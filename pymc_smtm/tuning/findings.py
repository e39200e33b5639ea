"""What tuning learns about a run, besides its kernel."""

import math
from dataclasses import dataclass, field, replace
from enum import IntFlag

import numpy as np

from pymc_smtm.settings import Array
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.tuning.necks import Neck


class Found(IntFlag):
    """The bits of the statistic ``smtm_findings``. Results store them, so none may change."""

    #: There was no tuning; and the sampler needed some, for it was given no scale.
    UNTUNED = 1
    UNFITTED = 2
    #: No chain moved in the last epoch.
    STUCK = 4
    #: A draw needs more transitions than the most that it is thinned by.
    THINNING = 8
    #: The log density varies too widely, and the chains mix too slowly, for a heavy tail.
    FUNNEL = 16
    #: More than one peak holds mass, and chains do not move between them all.
    MODES = 32
    #: A chain was taken from a peak of negligible mass.
    MOVED = 64
    #: The density does not fall along some direction.
    IMPROPER = 128
    #: The density gives different values at the same point.
    RANDOM = 256
    #: The kernel has a warp.
    WARPED = 512
    #: Tuning ran out of evaluations.
    CUT = 1024
    #: The kernel leaps between modes, of which more than one holds much mass.
    LEAPING = 2048
    #: There are more modes than the kernel has spheres for.
    CROWDED = 4096
    #: A prior is improper, so there is no evidence.
    IMPROPER_PRIOR = 8192
    #: The density is random, and other steps evaluate it too.
    SHARED_NOISE = 16384
    #: Discrete values are rounded or swept, so proposals of zero density are to be expected.
    DISCRETE = 32768
    #: The sphere has only the globals of a hierarchy, whose locals are swept.
    HIERARCHY = 65536


@dataclass(frozen=True)
class Relation:
    """Two values of which one follows the other in a warp: their indices, and their codes."""

    follower: int
    driver: int
    follower_code: int
    driver_code: int


@dataclass(frozen=True)
class Findings:
    """How far to trust a kernel.

    Attributes
    ----------
    found : int
        Bits of `Found`.
    settled : bool
        While tuning, whether it can end. Afterwards, whether it rested on enough draws from the
        bulk.
    time : float
        The autocorrelation time that tuning measured, in transitions.
    target_accept : float
        The acceptance rate that suits the kernel.
    direction : str
        With `Found.IMPROPER`, the direction that has no bound, in the user's names.
    necks, relations : tuple
        Once tuning has ended, the necks that the draws must have, and what a warp has learned.
    searched : int
        The extra starts that the search for modes made.
    improper_priors : str
        With `Found.IMPROPER_PRIOR`, the names of their variables.
    prior_mass, prior_error : float
        The log of the prior's integral, and its standard error: infinite if it is not known.
    walls : ndarray
        Rows of points near the draws at which the density is zero, for a checkpoint to tell it by.
    hole : int
        If the density fails in a part of the posterior, the code of the value that tells that
        part best, and else 0.
    hole_detail : str
        Its size and a point in it, in words.
    """

    found: int
    settled: bool
    time: float
    target_accept: float
    direction: str = ""
    necks: tuple[Neck, ...] = ()
    relations: tuple[Relation, ...] = ()
    searched: int = 0
    improper_priors: str = ""
    prior_mass: float = 0.0
    prior_error: float = 0.0
    walls: Array = field(default_factory=lambda: np.empty(0))
    hole: int = 0
    hole_detail: str = ""

    def with_prior(self, mass: PriorMass) -> "Findings":
        """Return the same with what the prior integrates to."""
        known = math.isfinite(mass.log)
        return replace(
            self,
            found=int(self.found | Found.IMPROPER_PRIOR * bool(mass.improper)),
            improper_priors=", ".join(mass.improper),
            prior_mass=mass.log if known else 0.0,
            prior_error=mass.error if known else math.inf,
        )
