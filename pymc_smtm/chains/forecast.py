"""What the progress display is told: how far a run has got, and how much is left."""

import math
import time

from pymc_smtm.chains.group import Chains
from pymc_smtm.chains.progress import Status
from pymc_smtm.chains.stopping import Stopping
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.results.convergence import Convergence

#: The effective sample size is measured for the display after this many seconds, or after this
#: many times the length of the last measurement if that is longer.
MEASURE_INTERVAL, REST_FACTOR = 1.0, 20.0


class Forecast:
    """The run's thread tells it of draws, and the display's thread reads its `status`."""

    def __init__(self, chains: Chains, evaluator: Evaluator, stopping: Stopping) -> None:
        self._chains, self._evaluator, self._stopping = chains, evaluator, stopping
        self._inherited, self._due = evaluator.count, time.monotonic() + MEASURE_INTERVAL
        #: The draws so far, and the evaluator's count then; and its count before the first draw.
        self._drawn, self._origin = (0, 0), math.nan
        self._measured: tuple[int, Convergence | None] = 0, None
        self.ended = False

    def begin(self, count: int, calls: int) -> None:
        """Take note that sampling begins, or goes on from `count` draws that took `calls`."""
        self.drew(count)
        self._origin = self._evaluator.count - calls

    def start_afresh(self) -> None:
        """Take note that tuning has begun again."""
        self._drawn, self._origin, self._measured = (0, 0), math.nan, (0, None)

    def drew(self, count: int) -> None:
        """Take note that each chain has `count` draws."""
        self._drawn = count, self._evaluator.count

    @property
    def due(self) -> bool:
        """Whether the draws are to be measured again."""
        return time.monotonic() >= self._due

    def measured(self, count: int, convergence: Convergence, seconds: float) -> None:
        """Take note of a measurement of `count` draws, which took this many `seconds`."""
        self._measured = count, convergence
        self._due = time.monotonic() + max(MEASURE_INTERVAL, REST_FACTOR * seconds)

    def status(self) -> Status:
        """Return how things stand."""
        chains, evaluator, size = self._chains, self._evaluator, len(self._chains.members)
        calls = evaluator.count - evaluator.pending + chains.under_way
        (count, by_then), convergence = self._drawn, self._measured[1]
        total = count if self.ended else math.ceil(self._stopping.expected(*self._measured))
        room = max(evaluator.budget - calls, 1)
        if math.isnan(self._origin):
            phase = f"Tuning {size} chains: {chains.activity}"
            left, bound, total = room, "at most", 0  # Only a budget tells how long tuning can last.
        else:
            phase, bound = f"Sampling {size} chains", "about"
            worst = size * chains.outcome[0].most_evals
            cost = max(1, (by_then - self._origin) / count if count else worst)
            total = max(int(min(total, count + (evaluator.budget - by_then) / cost)), count, 1)
            left = max((total - count) * cost - (calls - by_then), 1)
        return Status(
            phase, calls, calls - self._inherited - evaluator.recalled, count, total,
            convergence.ess if convergence else math.nan, 0 if self.ended else left, bound,
        )  # fmt: skip
