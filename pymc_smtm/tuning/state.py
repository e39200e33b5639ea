"""All that tuning knows, as one value, and the tasks that can be on its agenda."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.hierarchy.tables import Expansion
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.sites import Sweep
from pymc_smtm.search.density import Points
from pymc_smtm.search.multistart import Search
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.tempering import Population
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.archive import Archive
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.epoch import Epoch, Mixing
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.noise import Noise
from pymc_smtm.tuning.paper import Moments
from pymc_smtm.tuning.sample import Draws, pool
from pymc_smtm.tuning.transport.training import Training


@dataclass(frozen=True)
class Check:
    """See whether the density is random, and whether a chain has strayed with no bound."""


@dataclass(frozen=True)
class Multistart:
    """Make a round of the search for peaks. It `may_temper` once, if the density is rugged."""

    may_temper: bool = False


@dataclass(frozen=True)
class Temper:
    """Cool a `population` by one stage, or draw it."""

    population: Population | None = None


@dataclass(frozen=True)
class Weigh:
    """Draw from each mode, and from other `guesses` at where mass lies; then move the chains."""

    guesses: tuple[Peak, ...] = ()


@dataclass(frozen=True)
class Examine:
    """Find the scale parameters and the necks of a `mode`."""

    mode: int


@dataclass(frozen=True)
class Train:
    """Make a round of the `training` of a mode's warp."""

    mode: int
    training: Training


@dataclass(frozen=True)
class Grow:
    """Try new components where chains would stick, after so many `rounds` of that."""

    rounds: int = 0


@dataclass(frozen=True)
class Expand:
    """Expand a hierarchy's log density about its draws, or before that about a chain."""


@dataclass(frozen=True)
class Climb:
    """Take a hierarchy's globals to their peak, as so many `rounds` have done before."""

    rounds: int = 0


@dataclass(frozen=True)
class Scan:
    """Look along each of a hierarchy's locals for another mode."""


@dataclass(frozen=True)
class GiveWay:
    """Put all of a hierarchy on the sphere, and begin again. It is the chains that do this."""


@dataclass(frozen=True)
class Walk:
    """Let the chains make an epoch of transitions."""


HierarchyTask = Expand | Climb | Scan | GiveWay
Agenda = tuple[
    Check | Multistart | Temper | Weigh | Examine | Train | Grow | Walk | HierarchyTask, ...
]


@dataclass
class State:
    """How far tuning has got. Its arrays are replaced, never changed, so a snapshot shares them.

    Attributes
    ----------
    agenda : tuple of tasks
        What is left to do, in order. Tuning has settled when there is nothing.
    mixture, log_step, fence, sweep, expansion
        As in `Kernel`.
    modes : tuple of Mode
        One for each of the mixture's.
    shared, endless : bool
        Whether sweeps or other steps change the sphere's target; and whether other steps do, of
        whose settling tuning can know nothing.
    leaps : bool
        Whether chains leap, for which the spheres must be fitted and the target must hold still.
    given : bool
        Whether the chains' starts were given, and are not prior draws.
    archive, draws
        The evaluated points, and the chains' in the last epoch or a tempered population.
    points, starts : ndarray
        For a hierarchy, a few of those draws as whole points, and where its chains began.
    search : Search or None
        The latest, under way or finished.
    placed, dropped : tuple of Peak
        Its peaks that have been given a sphere, and those among them that proved negligible.
    landing : Points or None
        New places for the chains, until they have been told.
    ceiling : float
        A chain whose log density is above this shows that the search stopped short.
    epochs, elapsed : int
        Epochs since the fit last changed in kind, and each chain's transitions in all.
    epoch, mixing, leap_acceptance, misfit
        The epoch under way, and what the last one showed.
    moments : Moments
        Those of all draws, for the paper's tuning.
    noise : Noise or None
        The density's, if it is random.
    nonfinite : bool
        Whether a transition has met a log density that is not finite.
    scanned : bool
        Whether a hierarchy has had its `Scan`.
    unfinished : bool
        Whether a task was given up for want of evaluations.
    found, direction, searched
        As in `Findings`.
    codes : tuple of int
        A number for each value that stands for its name.
    """

    agenda: Agenda
    mixture: Mixture
    log_step: float
    fence: Fence | None = None
    sweep: Sweep | None = None
    expansion: Expansion | None = None
    modes: tuple[Mode, ...] = (Mode(),)
    shared: bool = False
    endless: bool = False
    leaps: bool = False
    given: bool = False
    archive: Archive = field(default_factory=Archive)
    draws: Draws = field(default_factory=Draws)
    points: Array = field(default_factory=lambda: np.zeros((0, 0)))
    starts: Array = field(default_factory=lambda: np.zeros((0, 0)))
    search: Search | None = None
    placed: tuple[Peak, ...] = ()
    dropped: tuple[Peak, ...] = ()
    landing: Points | None = None
    ceiling: float = math.inf
    epochs: int = 0
    elapsed: int = 0
    epoch: Epoch = field(default_factory=Epoch)
    mixing: Mixing = field(default_factory=Mixing)
    leap_acceptance: float = moves.FIRST_ACCEPTANCE
    misfit: float = math.nan
    moments: Moments = field(default_factory=Moments)
    noise: Noise | None = None
    nonfinite: bool = False
    scanned: bool = False
    unfinished: bool = False
    found: int = 0
    direction: str = ""
    searched: int = 0
    codes: tuple[int, ...] = ()

    @property
    def improper(self) -> bool:
        """Whether the density has proved to have no bound."""
        return bool(self.found & Found.IMPROPER)

    @property
    def moving(self) -> bool:
        """Whether the density that tasks see changes as the chains move."""
        return self.endless or bool(self.sweep)

    def fence_in(self, prior: LogDensity | None, x: Array) -> None:
        """Let the fence recede from the rows of `x`, if there is a `prior` to keep near."""
        if prior:
            self.fence = (self.fence or Fence()).widened(prior(x), x.shape[1])

    def fit(self) -> Fit:
        """Return the mixture, as all the points show it."""
        return Fit(self.mixture, pool(self.archive, self.draws))

    @property
    def walked(self) -> bool:
        """Whether an epoch has shown how the chains mix on this fit."""
        return self.mixing != Mixing()

    def start_over(self, epochs: int = 0) -> None:
        """Forget the mixing, since the fit is new, and go on as after so many `epochs`."""
        self.epochs, self.epoch, self.mixing = epochs, Epoch(), Mixing()
        self.leap_acceptance = moves.FIRST_ACCEPTANCE
