"""What a way of tuning must decide, and the progress that it shares with the schedule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.transition import Move
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.epoch import TRUSTED_ESS, Epoch, Mixing
from pymc_smtm.tuning.findings import Findings
from pymc_smtm.tuning.noise import Noise

#: The most transitions in a recorded draw. It gets one autocorrelation time, which makes it
#: worth about three quarters of an independent draw.
MAX_THIN = 1000
#: A tuning draw makes this many autocorrelation times of transitions, so that tuning can afford
#: twice what sampling costs; and at least the second number, to hide Python's cost.
DRAW_TIMES, SHORTEST_DRAW = 2.0, 10
#: The first epoch makes this many transitions for each dimension, over all chains together:
#: enough to show a misfit that matters. Past the limit the search has a better idea than draws.
FIRST_EPOCH, FIRST_EPOCH_LIMIT = 25, 500
#: Each chain needs this many transitions to steer its step size and show its autocorrelation.
MIN_EPOCH = 24
#: Each epoch is this much longer than the last. Only the newest is used, and it holds half of
#: all the draws so far.
GROWTH = 2.0
#: Tuning ends once an epoch holds this many effective draws of the slowest value.
SETTLED_ESS = 300.0
#: Tuning gives up on chains that do not move in an epoch this long, by when the step size has
#: shrunk by twenty orders of magnitude.
HOPELESS = 10_000

#: The points of all chains, as rows, and their log densities.
Positions = tuple[Array, Array]


@dataclass
class Progress:
    """How far tuning has got. Its arrays are replaced, never changed, so a snapshot shares them."""

    #: As in `Kernel`.
    mixture: Mixture
    chains: int
    log_step: float
    fence: Fence | None = None
    #: Whether the chains' starts were given, and are not prior draws.
    given: bool = False
    #: Epochs since the spheres were last placed, and each chain's transitions in all.
    epochs: int = 0
    elapsed: int = 0
    #: The epoch under way, and the mixing in the last one.
    epoch: Epoch = field(default_factory=Epoch)
    mixing: Mixing = field(default_factory=Mixing)
    settled: bool = False
    #: Whether a search was given up for want of evaluations.
    unsearched: bool = False
    #: As in `Findings`.
    found: int = 0
    direction: str = ""
    searched: int = 0
    #: The share of leaps that the last epoch accepted, and its guess at the log evidence.
    leap_acceptance: float = moves.FIRST_ACCEPTANCE
    log_level: float | None = None
    #: Whether a transition has met a log density that is not finite.
    nonfinite: bool = False
    #: The density's noise, if it is random, and whether that is to be measured again.
    noise: Noise | None = None
    noise_due: bool = True

    def start_over(self) -> None:
        """Forget the epochs so far, which are no guide to spheres that are new."""
        self.epochs, self.epoch, self.mixing = 0, Epoch(), Mixing()
        self.leap_acceptance, self.log_level = moves.FIRST_ACCEPTANCE, None


class Strategy(ABC):
    """A way to tune `progress`. `shared` says that other steps change the target between draws.

    Attributes
    ----------
    memory : dataclass
        All else that it must remember, for a snapshot.
    """

    memory: Any

    def __init__(self, settings: Settings, progress: Progress, shared: bool) -> None:
        self.settings, self.progress, self.shared = settings, progress, shared

    @property
    def epoch_length(self) -> int:
        """Each chain's transitions in this epoch. They grow (AIR; Chimisov et al. 2018)."""
        pooled = min(FIRST_EPOCH * (self.settings.dim + 2), FIRST_EPOCH_LIMIT)
        first = max(MIN_EPOCH, pooled / self.progress.chains)
        return math.ceil(first * GROWTH**self.progress.epochs)

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        return max(SHORTEST_DRAW, math.ceil(DRAW_TIMES * min(self.progress.mixing.time, MAX_THIN)))

    @property
    def trusted(self) -> bool:
        """Whether what was tuned rests on enough draws from the bulk."""
        return self.progress.mixing.ess >= TRUSTED_ESS and not self.progress.mixing.drifting

    @property
    def hopeless(self) -> bool:
        """Whether more tuning would not make the chains move."""
        return self.progress.mixing.stuck and self.progress.epoch.made > HOPELESS

    @property
    def activity(self) -> str:
        """What comes next, in words."""
        return f"epoch {self.progress.epochs + 1}"

    @property
    def search_due(self) -> bool:
        """Whether `search` must come before the next transition."""
        return False

    def search(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make one round of a search, and return any new places for the chains."""
        return None

    def abandon(self, objective: Objective, positions: Positions) -> Positions | None:
        """Make the best of a search that can have no more calls; as `search` otherwise."""
        return None

    def observe(self, x: Array, prior: LogDensity | None) -> None:  # noqa: B027
        """Take the next transitions, of shape (chains, rows, d). `prior` is as in `Objective`."""

    def prepare(self, objective: Objective, positions: Positions, newly_random: bool) -> None:  # noqa: B027
        """Get ready for an epoch."""

    @abstractmethod
    def refit(self) -> bool:
        """Learn from a whole epoch, whose mixing has been measured; tell if tuning can end."""

    def move(self, tries: int, weight: int) -> Move:
        """Return the transition with `tries` tries."""
        return Move(tries, weight)

    def target_accept(self, tries: int) -> float:
        """Return the acceptance rate that is best for a density that is not random."""
        return moves.best_acceptance(self.settings, tries)

    def thin(self, time: float) -> int:
        """Return the transitions that a draw needs, given their autocorrelation `time`."""
        return max(1, round(time))

    def tidy_up(self) -> None:  # noqa: B027
        """Make any last change to the spheres, as tuning ends."""

    def concluded(self, findings: Findings) -> Findings:
        """Add to `findings` what only this strategy can tell, once tuning has ended."""
        return findings
