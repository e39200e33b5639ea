"""How hard the search for modes looks."""

import math
from dataclasses import dataclass

from pymc_smtm.search.landscape import Landscape

#: The search ends when this many extra starts, and this many more for each known summit, have
#: found no new mode. Of many equal basins, one is then missed once in e^4 = 55.
QUIET, QUIET_A_SUMMIT = 32, 4
#: Where two modes are known, a third with a small basin is likely. So if starts are cheap, up to
#: this many must be quiet, for up to the second number of evaluations.
THOROUGH, THOROUGH_EVALS = 160, 8000
#: It also ends when they have spent this many evaluations, and this many for each value, up to the
#: third number: about a seventh of a run on an easy posterior.
EVALS, EVALS_A_VALUE, MAX_EVALS = 1000, 80, 5000
#: That is multiplied by this where the density is rough. Where there are several summits, or the
#: second number of separate peaks of any kind, they may spend the third.
ROUGH, RUGGED_PEAKS, RUGGED = 1.5, 3, 60_000
#: An ascent is thought to take this many steps until some have been made.
USUAL_STEPS = 24
#: Starts are climbed from in waves of at most this many. A wave of fewer than the second number
#: takes as long, and is not worth it.
WAVE, LEAST_WAVE = 48, 6
#: The count of quiet starts begins anew after a wave that finds a mode. So while few summits are
#: known, a wave has only this many more starts than those.
SMALL_WAVE = 18


@dataclass
class Effort:
    """What has been spent on extra starts, of which the user asked for `asked`, or left it open.

    Attributes
    ----------
    starts, evals : int
        Those so far.
    quiet_starts, quiet_evals : int
        Those since a mode was last found.
    bonus : float
        Evaluations that they may spend besides, since the run is dear in any case.
    overspent : bool
        Whether a climb has been made with none left, and found no mode.
    """

    asked: int | None
    starts: int = 0
    evals: int = 0
    quiet_starts: int = 0
    quiet_evals: int = 0
    bonus: float = 0.0
    overspent: bool = False

    def add(self, starts: int, evals: int, found: bool) -> None:
        """Count a round, which may have `found` a mode."""
        self.starts, self.evals = self.starts + starts, self.evals + evals
        self.quiet_starts, self.quiet_evals = self.quiet_starts + starts, self.quiet_evals + evals
        if found:
            self.quiet_starts, self.quiet_evals, self.overspent = 0, 0, False

    def budget(self, known: Landscape, rough: bool) -> float:
        """Return the evaluations that are left, unless another mode turns up."""
        if self.asked is not None:
            return math.inf
        if known.summits > 1 or len(known.peaks) >= RUGGED_PEAKS:
            return RUGGED - self.quiet_evals
        calm = (EVALS + EVALS_A_VALUE * len(known.best.x)) * (ROUGH if rough else 1)
        return min(calm, MAX_EVALS) + self.bonus - self.quiet_evals

    def wave(self, known: Landscape, rough: bool) -> int:
        """Return how many starts come next."""
        if self.asked is not None:
            return min(self.asked - self.starts, WAVE)
        each = self.evals / self.starts if self.starts else USUAL_STEPS * (len(known.best.x) + 2)
        thorough = min(THOROUGH, THOROUGH_EVALS // max(each, 1)) * (len(known.modes) > 1)
        wanted = max(QUIET + QUIET_A_SUMMIT * known.summits, thorough) - self.quiet_starts
        afforded = self.budget(known, rough) / max(each, 1)
        count = max(
            0, int(min(wanted, afforded, WAVE, SMALL_WAVE + known.summits + self.quiet_starts))
        )
        return 0 if self.starts and count < min(wanted, LEAST_WAVE) else count
