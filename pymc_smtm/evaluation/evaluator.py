"""Evaluating a log density at batches of points, here or on workers."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, Protocol

import numpy as np

from pymc_smtm.errors import ResultError
from pymc_smtm.evaluation.tasks import attempt
from pymc_smtm.evaluation.workers import Call, Workers
from pymc_smtm.kernel.transition import evaluate_rows
from pymc_smtm.settings import Array
from pymc_smtm.targets.blobs import BlobForm, Evaluation, blobs_of
from pymc_smtm.targets.protocol import Density, LogDensity, Outcome
from pymc_smtm.targets.space import Space

#: What a point was asked for under, and its outcome: None where the prior is zero, with no call.
Answer = tuple[Any, Outcome | None]

#: Near here the exponential function leaves the range of doubles.
MAX_EXPONENT = 700.0

RANDOM_ON_WORKERS = (
    "The log density is random: it gives different values at one point. Worker processes hold "
    "copies of its random generators, and can repeat each other's numbers, which would bias the "
    "draws. Leave the executor out, or use a ThreadPoolExecutor."
)


class Memory(Protocol):
    """A memory of evaluations, by which a resumed run avoids repeating them."""

    def recall(self, x: Array) -> float | None:
        """Return the value at `x`, if an earlier process found it."""

    def note(self, calls: Iterable[tuple[Array, Outcome]]) -> None:
        """Remember the value at each point."""


class OutOfBudget(Exception):
    """The next batch would pass ``max_evals``."""


class Evaluator:
    """Evaluates a density at unconstrained points, and counts.

    `batch_size` is the most points in a vectorised call, or in flight on the `executor`.

    Attributes
    ----------
    native : Native or None
        The compiled density, if the kernel may call it directly.
    native_terms : Native or None
        The compiled terms of any sweep. They are never sent to workers.
    prior : callable or None
        The log prior of rows, as in `Density`. It costs no evaluation.
    prior_draws : callable or None
        As in `Density`.
    space : Space or None
        What turns points into the density's arguments.
    blurred : callable or None
        Tells the rows that doubles cannot tell from a bound, if the density cannot allow for that.
    remote : bool
        Whether copies of the density make the calls, in other processes.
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
        batch_size: int | None = None,
        space: Space | None = None,
    ) -> None:
        self.density, self.context, self._reject_on = density, context, reject_on
        self._at, self.space = partial(attempt, density, reject_on), space
        self._workers = None if executor is None else Workers(executor, self._at, batch_size)
        self.native = None if self._workers else density.native(context)
        terms = density.sweeps.terms if density.sweeps else density.plates
        self.native_terms = terms.native(context) if terms else None
        self.prior: LogDensity | None = space.log_prior if space and space.has_prior else None
        if prior := density.prior:
            self.prior = lambda x: prior(x, context)
        self.prior_draws = space.draw if space and space.drawable else density.prior_draws
        self.blurred = space.blurred if space and not space.has_prior else None
        self.remote = not (executor is None or isinstance(executor, ThreadPoolExecutor))
        self.eager = self._workers is not None or density.vectorized
        self._batch_size = (density.vectorized and batch_size) or 1
        self.count = self.nonfinite = self.pending = self.recalled = 0
        self.budget, self.form = math.inf, BlobForm()
        self.journal: Memory | None = None

    @property
    def width(self) -> int:
        """The most points that are evaluated at once."""
        return self._workers.width if self._workers else self._batch_size

    def gains_ahead(self, lockstep: int) -> bool:
        """Tell whether calls ahead of the chains pay, if in `lockstep` they ask for so many."""
        return self._workers is not None or self._batch_size > lockstep

    def __call__(self, x: Array) -> Array:
        """Return the log density of each row: -inf where it is not finite. Exceptions escape."""
        return self._array(x, failed=-math.inf)

    def with_failures(self, x: Array) -> Array:
        """Return the same, but NaN where the density fails and does not mean to be zero."""
        values = self._array(x, failed=math.nan)
        if self.blurred:
            values[self.blurred(x) & (values > -math.inf)] = math.nan
        # The exponential of an unconstrained value may have overflowed, or be zero.
        overflowed = (np.abs(x[:, self.density.transformed]) > MAX_EXPONENT).any(axis=1)
        values[overflowed & (values == -math.inf)] = math.nan
        return values

    def _array(self, x: Array, failed: float) -> Array:
        if not self.native:
            return np.array(self.values(x, failed))
        self.afford(len(x))
        x, values, row = np.ascontiguousarray(x), np.empty(len(x)), 0
        arguments = self.native.address, self.native.table, x, values[:, None]
        while (row := evaluate_rows(*arguments, row)) < len(x):
            values[row] = self.unwrap(self._at(x[row], self.context), x[row])
            row += 1
        self.count += len(x)
        self.nonfinite += len(x) - int(np.count_nonzero(np.isfinite(values)))
        values[~(values < np.inf)] = failed
        return values

    def values(self, x: Array, failed: float = -math.inf) -> list[float]:
        """Return a list of them, in which a value keeps its blobs, and NaN or +inf is `failed`."""
        if self.native:
            return list(self._array(x, failed))
        values: list[float] = []
        while len(values) < len(x):
            # A budget runs out at the same point whatever the batch size.
            rows = x[len(values) :][: int(min(len(x), max(self.budget - self.count, 1)))]
            for outcome, row in zip(self.batch(rows, needed=True), rows, strict=True):
                value = -math.inf if outcome is None else self.unwrap(outcome, row)
                self.nonfinite += not (outcome is None or math.isfinite(value))
                values.append(value if value < math.inf else failed)
        return values

    def distinct_values(self, x: Array) -> list[float]:
        """Return `values`, with one evaluation for rows that are equal."""
        distinct = {row.tobytes(): row for row in x}
        found = self.values(np.array(list(distinct.values()))) if distinct else []
        known = dict(zip(distinct, found, strict=True))
        return [known[row.tobytes()] for row in x]

    def afford(self, count: int) -> None:
        """Raise `OutOfBudget` unless `count` more evaluations are allowed."""
        if self.count + count > self.budget:
            raise OutOfBudget

    def batch(self, u: Array, needed: bool = False) -> list[Outcome | None]:
        """Return each row's outcome.

        If they are all `needed`, as in a serial loop, an exception leaves later rows uncalled.
        """
        outcomes: list[Outcome | None] = [math.nan] * len(u)
        known, calls = self.admit(u, range(len(u)))
        for k, outcome in known:
            outcomes[k] = outcome
        with closing(self.serve(queue := deque(calls))) as stream:
            for answers in stream:
                for k, outcome in answers:
                    outcomes[k] = outcome
                    if isinstance(outcome, Exception) and (needed or not self.eager):
                        queue.clear()
        return outcomes

    def admit(self, u: Array, keys: Sequence[Any]) -> tuple[list[Answer], list[Call]]:
        """Count the rows of `u`. Return the answers that need no call, and calls for the rest."""
        x, offsets = u, [0.0] * len(u)
        if self.space:
            x, logs = self.space.constrain(u)
            offsets = logs.tolist()
        if not self.native:  # The kernel's own evaluations are planned, and counted, by rows.
            self.afford(len(u) - offsets.count(-math.inf))
        known: list[Answer] = []
        calls, journal = [], self.journal
        for i, (key, offset) in enumerate(zip(keys, offsets, strict=True)):
            if not offset > -math.inf:
                known.append((key, None))
            elif journal and (value := journal.recall(u[i])) is not None:
                known.append((key, self._checked(value, 0.0)))
                self.count, self.recalled = self.count + 1, self.recalled + 1
            else:
                calls.append(Call(x[i], (key, offset, journal and u[i])))
        if not self.native:
            self.count, self.pending = self.count + len(calls), self.pending + len(calls)
        return known, calls

    def serve(self, queue: deque[Call]) -> Generator[list[Answer], None, None]:
        """Make the calls in `queue`, which may change meanwhile, and yield answers as they come."""
        if self._workers:
            yield from self._workers.serve(queue, self.context, lambda *one: self._keep([one]))
        while queue and self.eager:
            calls = [queue.popleft() for _ in range(min(len(queue), self._batch_size))]
            outcomes = self._together(np.array([call.x for call in calls]))
            yield self._keep(zip(calls, outcomes, strict=True))
        while queue:
            call = queue.popleft()
            yield self._keep([(call, self._at(call.x, self.context))])

    def _keep(self, ended: Iterable[tuple[Call, Outcome]]) -> list[Answer]:
        """Complete the outcomes of calls, and note them in the journal."""
        answers: list[Answer] = []
        noted = []
        for call, raw in ended:
            key, offset, u = call.purpose
            answers.append((key, outcome := self._checked(raw, offset)))
            noted.append((u, outcome))
        self.pending = max(self.pending - len(answers), 0)
        if self.journal:
            self.journal.note(noted)
        return answers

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
        return self.density.layout.describe(self.space.values(u[None])[0] if self.space else u)

    def unwrap(self, outcome: Outcome, x: Array) -> float:
        """Return a value, or raise the exception with its point attached."""
        if isinstance(outcome, Exception):
            outcome.add_note(f"The log density was being evaluated at {self.describe(x)}")
            raise outcome
        return outcome

    def _together(self, x: Array) -> Iterable[Outcome]:
        try:
            return list(self.density(x.copy(), self.context))
        except ResultError:
            raise
        except Exception as error:
            if len(x) == 1:
                return [math.nan if isinstance(error, self._reject_on) else error]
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
