"""Evaluating a log density at batches of points, here or on workers."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol

import numpy as np

from pymc_smtm.errors import ResultError
from pymc_smtm.evaluation.workers import Outcome, Workers
from pymc_smtm.kernel.transition import evaluate_rows
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import BlobForm, Evaluation, blobs_of
from pymc_smtm.targets.protocol import Density, LogDensity
from pymc_smtm.targets.space import Space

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
    """Evaluates a density at unconstrained points, and counts.

    Attributes
    ----------
    native : Native or None
        The compiled density, if the kernel may call it directly.
    prior : callable or None
        The log prior of rows, as in `Density`. It costs no evaluation.
    prior_draws : callable or None
        As in `Density`.
    eager : bool
        Whether one batch is cheaper than its points one by one.
    count, nonfinite : int
        Evaluations so far. Whoever runs the compiled loop adds those inside it, if they matter.
    pending, recalled : int
        Those among them that have yet to return, and those that the journal answered.
    budget : float
        The count that must not be passed.
    form : BlobForm
        What all blobs must look like.
    """

    def __init__(
        self,
        density: Density,
        context: Array,
        reject_on: tuple[type[Exception], ...] = (),
        executor: Any = None,
        width: int = 1,
        space: Space | None = None,
    ) -> None:
        self.density, self.context, self._reject_on = density, context, reject_on
        self._at, self._space = partial(_attempt, density, reject_on), space
        self._workers = None if executor is None else Workers(executor, self._at)
        self.native = None if self._workers else density.native(context)
        self.prior: LogDensity | None = space.log_prior if space and space.has_prior else None
        if prior := density.prior:
            self.prior = lambda x: prior(x, context)
        self.prior_draws = space.draw if space and space.drawable else density.prior_draws
        self.eager = self._workers is not None or density.vectorized
        self._width = max(width, MAX_BATCH) if self._workers else width
        self.count = self.nonfinite = self.pending = self.recalled = 0
        self.budget, self.form = math.inf, BlobForm()
        self.journal: Memory | None = None

    def __call__(self, x: Array) -> Array:
        """Return the log density of each row: -inf where it is not finite. Exceptions escape."""
        if not self.native:
            return np.array(self.values(x))
        self.afford(len(x))
        x, values, row = np.ascontiguousarray(x), np.empty(len(x)), 0
        arguments = self.native.address, self.native.table, x, values[:, None]
        while (row := evaluate_rows(*arguments, row)) < len(x):
            values[row] = self.unwrap(self._at(x[row], self.context), x[row])
            row += 1
        bad = ~np.isfinite(values)
        self.count += len(x)
        self.nonfinite += int(np.count_nonzero(bad))
        values[bad] = -np.inf
        return values

    def values(self, x: Array) -> list[float]:
        """Return the same as a list, in which a value keeps its blobs."""
        if self.native:
            return list(self(x))
        values, width = [], self._width if self.eager else 1
        for start in range(0, len(x), width):
            rows = x[start : start + width]
            for outcome, row in zip(self.batch(rows), rows, strict=True):
                value = -math.inf if outcome is None else self.unwrap(outcome, row)
                self.nonfinite += not (outcome is None or math.isfinite(value))
                values.append(value if math.isfinite(value) else -math.inf)
        return values

    def afford(self, count: int) -> None:
        """Raise `OutOfBudget` unless `count` more evaluations are allowed."""
        if self.count + count > self.budget:
            raise OutOfBudget

    def batch(self, u: Array) -> list[Outcome | None]:
        """Return each row's value, or the exception that it raised.

        Where the prior is zero there is no call, and so no outcome.
        """
        x, offsets, rows = u, [0.0] * len(u), list(range(len(u)))
        if self._space:
            x, logs = self._space.constrain(u)
            offsets = logs.tolist()
            rows = [i for i in rows if offsets[i] > -math.inf]
        if not self.native:  # The kernel's own evaluations are planned, and counted, by rows.
            self.afford(len(rows))
            self.count, self.pending = self.count + len(rows), len(rows)
        outcomes: list[Any] = [None] * len(u)
        if journal := self.journal:
            for i in rows:
                if (value := journal.recall(u[i])) is not None:
                    outcomes[i] = self._checked(value, 0.0)
                    self.recalled, self.pending = self.recalled + 1, self.pending - 1
            rows = [i for i in rows if outcomes[i] is None]
        if not self.eager:
            for i in rows:
                outcomes[i] = outcome = self._checked(self._at(x[i], self.context), offsets[i])
                self._returned()
                if journal:
                    journal.note(u[i : i + 1], [outcome])
                if isinstance(outcome, Exception):  # A serial caller needs them all: the run ends.
                    return [math.nan if found is None else found for found in outcomes]
        elif rows:
            for i, outcome in zip(rows, self._together(x[rows]), strict=True):
                outcomes[i] = self._checked(outcome, offsets[i])
            self.pending = 0
            if journal:
                journal.note(u[rows], [outcomes[i] for i in rows])
        return outcomes

    def _returned(self) -> None:
        self.pending -= self.pending > 0

    def _checked(self, outcome: Outcome, offset: float) -> Outcome:
        """Add `offset` to a value, unless its blobs are not like the others."""
        if isinstance(outcome, Exception):
            return outcome
        value, blobs = outcome + offset, blobs_of(outcome)
        if (blobs or self.form.shapes != {}) and math.isfinite(value):
            try:
                self.form.check(blobs)
            except ResultError as error:
                return error
        return Evaluation(value, blobs) if blobs and math.isfinite(value) else value

    def describe(self, u: Array) -> str:
        """Show a point as the density got it."""
        return self.density.layout.describe(self._space.values(u[None])[0] if self._space else u)

    def unwrap(self, outcome: Outcome, x: Array) -> float:
        """Return a value, or raise the exception with its point attached."""
        if isinstance(outcome, Exception):
            outcome.add_note(f"The log density was being evaluated at {self.describe(x)}")
            raise outcome
        return outcome

    def _together(self, x: Array) -> Iterable[Outcome]:
        if self._workers:
            return self._workers.map(x, self.context, self._returned)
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


def _attempt(density: Density, reject_on: Any, x: Array, context: Array) -> Any:
    """Return the log density at one point, or the exception that it raised."""
    try:
        # A copy, because the user's code may write to its argument or keep it.
        if density.vectorized:
            return density(x[None].copy(), context)[0]
        return density(x.copy(), context)
    except Exception as error:
        rejected = isinstance(error, reject_on) and not isinstance(error, ResultError)
        return -math.inf if rejected else error
