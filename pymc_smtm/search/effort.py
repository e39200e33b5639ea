"""How hard the search for modes looks."""

import math
from dataclasses import dataclass

from pymc_smtm.search.peaks import Landscape

#: The search ends when this many extra starts, and this many more for each known mode, have found
#: no new one. Of many equal basins, one is then missed once in e^4 = 55.
QUIET, QUIET_A_MODE = 24, 4
#: It also ends when they have spent this many evaluations, and this many for each value, up to the
#: third number: about a seventh of a run on an easy posterior.
EVALS, EVALS_A_VALUE, MAX_EVALS = 1000, 80, 5000
#: They may spend this many once any start has led elsewhere than to the best peak, and the second
#: number once there are several modes.
UNEVEN_EVALS, MULTIMODAL_EVALS = 8000, 60_000
#: Each start is chosen from at least this many points. Where there are several modes, another with
#: a small basin is likely. So quiet starts then spend up to the second number, on more such points.
CANDIDATES, THOROUGH_EVALS = 20, 9000
#: L-BFGS is thought to take this many steps until some have been made.
USUAL_STEPS = 24
#: Starts go in waves of at most this many. A wave of fewer than the second number takes as long,
#: and is not worth it.
WAVE, LEAST_WAVE = 48, 6
#: The count of quiet starts begins anew after a wave that finds a mode. So while few modes are
#: known, a wave has only this many more starts than those.
SMALL_WAVE = 18


def plain_budget(dim: int) -> int:
    """Return the evaluations that extra starts may spend on a posterior that seems plain."""
    return min(EVALS + EVALS_A_VALUE * dim, MAX_EVALS)


@dataclass
class Effort:
    """What has been spent on extra starts, of which the user asked for `asked`, or left it open.

    Attributes
    ----------
    starts, evals : int
        Those so far, and the evaluations of their L-BFGS.
    quiet_starts, quiet_evals : int
        The starts since a mode was last found, and all that they have cost.
    futile_evals : int
        Those of Newton's method since then.
    uneven : bool
        Whether there is any sign of other peaks than the best.
    """

    asked: int | None
    starts: int = 0
    evals: int = 0
    quiet_starts: int = 0
    quiet_evals: int = 0
    futile_evals: int = 0
    uneven: bool = False

    def add(self, starts: int, evals: int, screening: int) -> None:
        """Count a wave, whose starts it took `screening` more evaluations to choose."""
        self.starts, self.evals = self.starts + starts, self.evals + evals
        self.quiet_starts += starts
        self.quiet_evals += evals + screening

    def renew(self) -> None:
        """Take note of a new mode."""
        self.quiet_starts = self.quiet_evals = self.futile_evals = 0

    def budget(self, known: Landscape) -> float:
        """Return the evaluations that are left, unless another mode turns up."""
        if self.asked is not None:
            return math.inf
        if len(known.modes) > 1:
            return MULTIMODAL_EVALS - self.quiet_evals
        return (UNEVEN_EVALS if self.uneven else plain_budget(len(known.best.x))) - self.quiet_evals

    def wave(self, known: Landscape) -> tuple[int, int]:
        """Return how many starts come next, and from how many points each is chosen."""
        modes, each = len(known.modes), USUAL_STEPS * (len(known.best.x) + 2.0)
        each = self.evals / self.starts if self.starts else each
        quiet, candidates = QUIET + QUIET_A_MODE * modes, CANDIDATES
        wanted = quiet - self.quiet_starts
        # While each wave finds a mode, few points will do.
        if modes > 1 and self.quiet_starts and wanted > 0:
            candidates = max(candidates, int((THOROUGH_EVALS - self.quiet_evals) / wanted - each))
        if self.asked is not None:
            return min(self.asked - self.starts, WAVE), candidates
        afforded = self.budget(known) / (each + candidates)
        count = max(0, int(min(wanted, afforded, WAVE, SMALL_WAVE + modes + self.quiet_starts)))
        return 0 if self.starts and count < LEAST_WAVE else count, candidates
