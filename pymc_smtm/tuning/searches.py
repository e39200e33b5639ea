"""When to search for modes, and whether a search has found anything new."""

import math
from dataclasses import dataclass

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.effort import Effort
from pymc_smtm.search.landscape import Landscape
from pymc_smtm.search.survey import Search, Survey
from pymc_smtm.tuning.strategy import Positions

#: A log density this far above the best known peak shows that the search stopped short.
SURPRISE = 5.0
#: The first guess at every scale. Not a round number, so probes do not land exactly on walls.
FIRST_SCALE = math.exp(-1)
#: A run costs about three times its tuning. So a search that spends this share of tuning's
#: transitions costs a sixth of the run.
SEARCH_SHARE = 0.5
#: A peak is a known one if it is within this many deviations, and e-folds of volume, of that.
SAME = 0.1


@dataclass
class Searches:
    """Whether a search is due, the one under way, and what those that have ended found."""

    due: bool
    current: Search | None = None
    count: int = 0
    #: Another is due above this log density.
    ceiling: float = -math.inf
    #: All the peaks that are known, and those that last mattered.
    peaks: tuple[Peak, ...] = ()
    placed: tuple[Peak, ...] = ()
    #: Whether the search under way is from one chain, to see if one from all is called for.
    trial: bool = False
    #: The first search, which may be taken up again.
    first: Search | None = None

    def begin(self, positions: Positions, guess: Scale, extra: int | None, given: bool) -> None:
        """Begin a search from the chains. Only the first has `extra` starts, or `given` ones."""
        # Most later alarms are false, and the highest chain alone can tell.
        self.trial = bool(self.count) and not self.trial and len(positions[0]) > 1
        chosen = positions[1].argmax(keepdims=True) if self.trial else slice(None)
        starts = positions[0][chosen], positions[1][chosen]
        effort = Effort(0 if self.count else extra)
        self.current = Search(
            *starts, guess, effort, Landscape(self.peaks), given and not self.count
        )

    def resume(self, transitions: int) -> None:
        """Take the first search up again, if tuning's `transitions` so far pay for a wave."""
        if (search := self.first) and search.effort.asked is None and not self.due:
            search.known.peaks, search.effort.bonus = self.peaks, SEARCH_SHARE * transitions
            if search.wave:
                self.due, self.current, self.first = True, search, None

    def end(self, survey: Survey, shared: bool) -> bool:
        """Take what the search found, and tell whether that is final: a trial may not be.

        `placed` is replaced if the spheres are to be placed again. `shared` says that other steps
        will move the peaks, so that none is remembered.
        """
        assert self.current
        if not self.count:
            news = True
        elif shared:
            news = survey.peaks[0].log_mass > self.placed[0].log_mass + SURPRISE / 2
        else:
            news = not all(map(self._is_placed, survey.peaks))
        self.first = self.first or self.current
        self.peaks, self.current = () if shared else self.current.known.peaks, None
        if self.trial and news:
            return False
        self.due, self.trial, self.count = False, False, self.count + 1
        # Each false alarm raises the bar, for a funnel is full of them.
        highest = max(peak.lp for peak in survey.peaks)
        self.ceiling = max(self.ceiling, highest) + SURPRISE * self.count
        self.placed = tuple(survey.peaks) if news else self.placed
        return True

    def _is_placed(self, peak: Peak) -> bool:
        """Tell whether a sphere was placed on `peak`. A spike may have the same centre."""
        return any(
            old.distance(peak.x) < SAME and abs(old.scale.log_det - peak.scale.log_det) < SAME
            for old in self.placed
        )
