"""Evaluating a log density at batches of points, here or on workers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from pymc_smtm.errors import ResultError
from pymc_smtm.evaluation.workers import Outcome, Workers
from pymc_smtm.kernel.transition import evaluate_rows
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Density

#: Points handed to workers at once: enough to keep a large pool busy, and few enough that a
#: checkpoint or Ctrl-C never waits long.
MAX_BATCH = 128


class Memory(Protocol):
    """A memory of evaluations, by which a resumed run avoids repeating them."""

    def recall(self, x: Array) -> float | None:
        """Return the value at `x`, if an earlier process found it."""

    def note(self, x: Array, outcomes: list[Outcome]) -> None:
        """Remember the values at the rows of `x`."""


class OutOfBudget(Exception):
    """The next batch would pass ``max_evals``."""


class Evaluator:
    """Evaluates a density, and counts.

    Attributes
    ----------
    native : Native or None
        The compiled density, if the kernel may call it directly.
    prior : callable or None
        The log prior of rows, as in `Density`. It costs no evaluation.
    eager : bool
        Whether one batch is cheaper than its points one by one.
    count, nonfinite : int
        Evaluations so far, but for those inside the compiled loop.
    budget : float
        The count that must not be passed.
    """

    def __init__(
        self,
        density: Density,
        context: Array,
        reject_on: tuple[type[Exception], ...] = (),
        executor: Any = None,
        width: int = 1,
    ) -> None:
        self.density, self.context, self._reject_on = density, context, reject_on
        self._at = partial(_attempt, density, reject_on)
        self._workers = None if executor is None else Workers(executor, self._at)
        self.native = None if self._workers else density.native(context)
        prior = density.prior
        self.prior = (lambda x: prior(x, context)) if prior else None
        self.eager = self._workers is not None or density.vectorized
        self._width = max(width, MAX_BATCH) if self._workers else width
        self.count = self.nonfinite = 0
        self.budget = math.inf
        self.journal: Memory | None = None

    def __call__(self, x: Array) -> Array:
        """Return the log density of each row: -inf where it is not finite. Exceptions escape."""
        values = np.empty(len(x))
        if self.native:
            self.afford(len(x))
            x, row = np.ascontiguousarray(x), 0
            arguments = self.native.address, self.native.table, x, values[:, None]
            while (row := evaluate_rows(*arguments, row)) < len(x):
                values[row] = self.unwrap(self._outcomes(x[row : row + 1])[0], x[row])
                row += 1
            self.count += len(x)
        else:
            width = self._width if self.eager else 1
            for start in range(0, len(x), width):
                rows = x[start : start + width]
                values[start : start + width] = list(map(self.unwrap, self.batch(rows), rows))
        bad = ~np.isfinite(values)
        self.nonfinite += int(np.count_nonzero(bad))
        values[bad] = -np.inf
        return values

    def afford(self, count: int) -> None:
        """Raise `OutOfBudget` unless `count` more evaluations are allowed."""
        if self.count + count > self.budget:
            raise OutOfBudget

    def batch(self, x: Array) -> list[Outcome]:
        """Return each row's value, or the exception that it raised."""
        if not self.native:  # The kernel's own evaluations are planned, and counted, by rows.
            self.afford(len(x))
            self.count += len(x)
        return self._outcomes(x)

    def _outcomes(self, x: Array) -> list[Outcome]:
        if self.journal is None:
            return self._compute(x)
        if not self.eager and len(x) > 1:
            return _until_failure(lambda row: self._outcomes(row[None])[0], x)
        known: list[Any] = [self.journal.recall(row) for row in x]
        missing = [i for i, value in enumerate(known) if value is None]
        if missing:
            found = self._compute(x[missing])
            self.journal.note(x[missing], found)
            for i, outcome in zip(missing, found, strict=True):
                known[i] = outcome
        return known

    def unwrap(self, outcome: Outcome, x: Array) -> float:
        """Return a value, or raise the exception with its point attached."""
        if isinstance(outcome, Exception):
            point = self.density.layout.describe(x)
            outcome.add_note(f"The log density was being evaluated at {point}")
            raise outcome
        return outcome

    def _compute(self, x: Array) -> list[Outcome]:
        if self._workers:
            return self._workers.map(x, self.context)
        if self.density.vectorized:
            try:
                return list(self.density(x.copy(), self.context))
            except ResultError:
                raise
            except Exception as error:
                if len(x) == 1:
                    return [-math.inf if isinstance(error, self._reject_on) else error]
                # Only the points one by one can tell which of them raised.
                outcomes = [self._at(row, self.context) for row in x]
                if isinstance(error, self._reject_on) or any(
                    isinstance(outcome, Exception) for outcome in outcomes
                ):
                    return outcomes
                error.add_note(
                    f"The log density raised this for a batch of shape {x.shape}, but for none of "
                    "its points alone. With vectorized=True it must take any number of rows."
                )
                raise
        return _until_failure(lambda row: self._at(row, self.context), x)


def _attempt(density: Density, reject_on: Any, x: Array, context: Array) -> Outcome:
    """Return the log density at one point, or the exception that it raised."""
    try:
        # A copy, because the user's code may write to its argument or keep it.
        if density.vectorized:
            return float(density(x[None].copy(), context)[0])
        return float(density(x.copy(), context))
    except Exception as error:
        rejected = isinstance(error, reject_on) and not isinstance(error, ResultError)
        return -math.inf if rejected else error


def _until_failure(evaluate: Callable[[Array], Outcome], x: Array) -> list[Outcome]:
    """Evaluate rows in order. A serial caller needs them all, so one exception ends the run."""
    outcomes: list[Outcome] = []
    for row in x:
        outcomes.append(evaluate(row))
        if isinstance(outcomes[-1], Exception):
            return outcomes + [math.nan] * (len(x) - len(outcomes))
    return outcomes
