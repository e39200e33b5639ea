"""The paper's tuning (``adapt="paper"``), and its parts: ``"step_size"`` and ``"none"``."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.targets.protocol import LogDensity
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.searches import FIRST_SCALE, Searches
from pymc_smtm.tuning.strategy import SETTLED_ESS, Positions, Progress, Strategy


@dataclass
class Moments:
    """The count and the mean of all draws, and the sum of their squared distances from it."""

    count: int = 0
    mean: Array = field(default_factory=lambda: np.zeros(1))
    square: float = 0.0

    def add(self, x: Array) -> None:
        """Take the rows of `x`."""
        mean, total = x.mean(axis=0), self.count + len(x)
        square = float(((x - mean) ** 2).sum())
        if self.count:
            gap = mean - self.mean
            square += self.square + float(gap @ gap) * len(x) * self.count / total
            mean = self.mean + gap * len(x) / total
        self.count, self.mean, self.square = total, mean, square


@dataclass
class Notes:
    """The draws' moments, and a search if the user has asked for one."""

    moments: Moments
    searches: Searches


class Paper(Strategy):
    """Makes the paper's transition and no other move.

    A whole-number ``thin`` applies to tuning draws too, so that burn-in can be plotted.
    """

    memory: Notes

    def __init__(self, settings: Settings, progress: Progress, shared: bool) -> None:
        super().__init__(settings, progress, shared)
        self.memory = Notes(Moments(), Searches(due=bool(settings.search) and not shared))
        self._recentres = settings.adapt == "paper"

    @property
    def search_due(self) -> bool:
        """Whether `search` must come before the next transition."""
        return self.memory.searches.due

    def search(self, objective: Objective, positions: Positions) -> None:
        """Make one round of a search that moves nothing, and only tells of other modes."""
        searches, guess = self.memory.searches, Scale.of(np.full(self.settings.dim, FIRST_SCALE))
        if searches.current is None:
            searches.begin(positions, guess, self.settings.search, given=True)
        assert searches.current
        if survey := searches.current.advance(objective):
            searches.end(survey, self.shared)
            self.progress.searched = survey.searched
            self.progress.found |= Found.MODES * (len(survey.peaks) > 1 or survey.moved)

    @property
    def epoch_length(self) -> int:
        """The paper gives 1000 k^0.8 as the times, but its text needs them to be the gaps."""
        if self._recentres:
            return round(1000 * (self.progress.epochs + 1) ** 0.8)
        return super().epoch_length

    @property
    def draw_length(self) -> int:
        """Each chain's transitions in the next tuning draw."""
        return self.settings.thin or super().draw_length

    @property
    def trusted(self) -> bool:
        """With the thinning given, nothing rests on the mixing, so arriving is enough."""
        if self.settings.thin:
            return self.settings.adapt == "none" or not self.progress.mixing.drifting
        return super().trusted

    def observe(self, x: Array, prior: LogDensity | None) -> None:
        """Add the transitions to the moments."""
        if self._recentres:
            self.memory.moments.add(x.reshape(-1, x.shape[2]))

    def refit(self) -> bool:
        """Centre the sphere on the mean of all draws, with their root mean square as its radius."""
        progress, moments = self.progress, self.memory.moments
        if self.settings.sphere and 0 < moments.square < math.inf:
            radii = np.full(self.settings.dim, math.sqrt(moments.square / (moments.count - 1)))
            sphere = replace(progress.mixture.main, loc=moments.mean, scale=Scale.of(radii))
            progress.mixture = Mixture.of(sphere)
        if self.settings.tunes_to_the_end:
            return False
        return progress.mixing.ess >= SETTLED_ESS or self.hopeless
