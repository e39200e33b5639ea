"""When a driver has drawn enough: at a number of draws, or at an effective sample size."""

import math
from collections.abc import Callable, Iterator

from pymc_smtm.chains.plan import Plan
from pymc_smtm.results.convergence import MAX_RHAT, Convergence
from pymc_smtm.results.findings import Finding

#: Checks begin at this many draws of each chain, since fewer say little of their autocorrelation,
#: and come at counts that grow by the second number, which bounds what is drawn in excess.
FIRST_CHECK, CHECK_GROWTH = 20, 1.1
#: A run has stalled if this many times the draws took it less than the second factor further.
#: One that mixes gets further in proportion to its draws.
STALL_SPAN, STALL_GAIN = 4.0, 2.0
#: That is judged from this many autocorrelation times on, and as many draws: before that, even
#: sound chains gain little.
STALL_TIMES = 250
#: A run looks for a chain that has stuck at this many draws, and whenever they have grown by the
#: second number since. The counts are fixed, so that no draw depends on the blocks.
FIRST_REVIEW, REVIEW_GROWTH = 64, 1.5


def next_review(draws: int) -> int:
    """Return the first count from `draws` on at which the record is reviewed."""
    count = FIRST_REVIEW
    while count < draws:
        count = math.ceil(count * REVIEW_GROWTH)
    return count


class Stopping:
    """The end of a run. `measure` takes a number of draws, and measures the first so many.

    `measure_again` is `Record.measure_again`. Thousands of values take longer to measure than to
    draw, so they all wait until the last measurement's suspects pass.

    Attributes
    ----------
    end : float
        The draws that the result holds at most.
    shortfall : Finding or None
        Why the run ended without the draws or the ``ess`` that was asked for, if it did.
    """

    def __init__(
        self,
        plan: Plan,
        measure: Callable[[int], Convergence],
        measure_again: Callable[[int, Convergence], Convergence | None],
    ) -> None:
        self._ess, self._chains, self._measure = plan.ess, plan.chains, measure
        self._draws, self._measure_again = plan.draws, measure_again
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget what earlier draws have shown."""
        self.end = self._draws or math.inf
        self.shortfall: Finding | None = None

    def counts(self, time: float) -> Iterator[int]:
        """Yield each number of draws to reach. `time` is their autocorrelation time, in draws."""
        if not self._ess:
            yield int(self.end)
            return
        history: list[tuple[int, float]] = []
        whole = None
        for count in self._checks(self._ess):
            yield count
            measured = self._measure_again(count, whole) if whole else None
            if not measured or self._progress(measured) >= 1:
                measured = whole = self._measure(count)
            history.append((count, progress := self._progress(measured)))
            if progress >= 1:
                self.end = count
                return
            if count == self.end:
                cause, remedy = f"draws={count} ended the run", "Raise draws, or leave it out."
            elif self.end == math.inf and _stalled(history, STALL_TIMES * max(time, 1)):
                cause = (
                    f"The effective sample size stopped growing, so the run ended at {count} draws"
                )
                remedy = "Plot each chain, and look for modes or a stuck one. Give draws to run on."
            else:
                continue
            self.end = count
            self.fall_short(cause, remedy, count)
            return

    def fall_short(self, cause: str, remedy: str, count: int) -> None:
        """Take note that the run has ended at `count` draws, and say what they are worth."""
        goal = f", with ess={self._ess:g} asked for" if self._ess else ""
        worth = f" {self._measure(count)}" if count else ""
        self.shortfall = Finding("ess", True, f"{cause}{goal}.{worth}", remedy)

    def _checks(self, ess: float) -> Iterator[int]:
        count = FIRST_CHECK
        while count < self.end:
            if count * self._chains >= ess:
                yield count
            count = math.ceil(count * CHECK_GROWTH)
        yield int(self.end)

    def _progress(self, measured: Convergence) -> float:
        """Return the share of the way to both goals; R-hat's excess falls as the draws grow."""
        assert self._ess
        if math.isnan(measured.ess):
            return 0.0
        share = measured.ess / self._ess
        return (
            min(share, (MAX_RHAT - 1) / (measured.rhat - 1)) if measured.rhat > MAX_RHAT else share
        )

    def expected(self, count: int, measured: Convergence | None) -> float:
        """Return about how many draws the run will end with, given what `count` have come to."""
        if not self._ess:
            return self.end
        if measured is None or not (progress := self._progress(measured)):
            return min(self.end, max(count, self._ess / self._chains))
        return min(self.end, count / min(progress, 1))


def _stalled(history: list[tuple[int, float]], least: float) -> bool:
    earlier = [entry for entry in history if least <= entry[0] <= history[-1][0] / STALL_SPAN]
    if not earlier:
        return False
    then, progress = earlier[-1]
    return not max(later for count, later in history if count > then) > STALL_GAIN * progress
