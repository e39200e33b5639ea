"""Walks of many chains: in lockstep, on threads, or with their leaps evaluated ahead."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing
from itertools import repeat
from typing import Any

import numpy as np

from pymc_smtm.chains.chain import Candidate, Chain
from pymc_smtm.evaluation.evaluator import Answer, Evaluator
from pymc_smtm.evaluation.workers import Call
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.weights import Weigher
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Outcome

#: For each chain, what `Chain.requests` returned.
Runs = dict[Chain, Iterator[list[int]]]
#: A transition, the number of its chain, and a slot. Keys sort as a serial loop would call them.
Key = tuple[int, int, int]


def walk(
    chains: list[Chain],
    kernel: Kernel,
    weigher: Weigher,
    evaluator: Evaluator,
    stats: Array,
    tried: Array | None = None,
    threads: Executor | None = None,
) -> Array:
    """Make a draw for each row of `stats`, fill it and any `tried` in, and return the points.

    The chains must have been lifted on the kernel's mixture. Those of a compiled density run apart,
    on `threads` if given. Others share their batches. All ways give the same draws.
    """
    x = np.empty((*stats.shape[:2], len(chains[0].x)))
    tried = np.empty((len(chains), 0, 0)) if tried is None else tried
    runs = {
        chain: chain.requests(kernel, weigher, evaluator, (x[c], stats[c], tried[c]))
        for c, chain in enumerate(chains)
    }
    # A budget must run out at the same place whatever the batch size.
    most = len(chains) * stats.shape[1] * kernel.most_evals
    afforded = evaluator.count + most <= evaluator.budget
    # A sweep changes what a leap's candidate is, so that cannot be foreseen.
    swept = kernel.sweep or kernel.expansion
    ahead = afforded and not swept and evaluator.gains_ahead(len(chains) * kernel.move.tries)
    for chain in chains:
        chain.foreseen = [] if ahead else None
    if ahead:
        _Ahead(runs, evaluator).finish()
    elif threads and evaluator.native:
        list(threads.map(_in_lockstep, ({c: runs[c]} for c in chains), repeat(evaluator)))
    else:
        _in_lockstep(runs, evaluator)
    return x


def _in_lockstep(runs: Runs, evaluator: Evaluator) -> None:
    while asking := [
        (chain, slots) for chain, run in runs.items() if (slots := next(run, None)) is not None
    ]:
        if wanted := _to_call(asking, evaluator):
            outcomes = evaluator.batch(np.array([chain.work.x[k] for chain, k in wanted]))
            for (chain, k), outcome in zip(wanted, outcomes, strict=True):
                chain.receive(k, outcome)


def _to_call(
    asking: list[tuple[Chain, list[int]]], evaluator: Evaluator
) -> list[tuple[Chain, int]]:
    """Bar the slots that the fence parts from their chain's point, and return those to call."""
    wanted = [(chain, k) for chain, slots in asking for k in slots]
    if not (wanted and evaluator.prior and asking[0][0].level is not None):
        return wanted
    slots = wanted + [(chain, 0) for chain, _ in asking]
    priors = evaluator.prior(np.array([chain.work.x[k] for chain, k in slots])).tolist()
    own, kept = dict(zip(dict(asking), priors[len(wanted) :], strict=True)), []
    for (chain, k), other in zip(wanted, priors, strict=False):
        outside = _outside(other, chain.level)
        if outside == (own[chain] < chain.level) or not math.isfinite(other):
            kept.append((chain, k))
        elif chain.leaping and not outside:  # It may have been called ahead, so it always is.
            chain.bar(k)
            kept.append((chain, k))
        else:
            chain.receive(k, None)
    return kept


def _outside(prior: float, level: Any) -> bool:
    """Tell whether a point is beyond the fence. Where the prior is zero, the evaluator says so."""
    return bool(-math.inf < prior < level)


class _Ahead:
    """A walk in which each chain waits only for its own calls.

    The candidates of leaps are queued as soon as they are foreseen. Those of local steps, which a
    chain is waiting for, go to the head of the queue. Every call is one that a chain needs.
    """

    def __init__(self, runs: Runs, evaluator: Evaluator) -> None:
        self._runs, self._evaluator = runs, evaluator
        self._numbers = {chain: c for c, chain in enumerate(runs)}
        self._queue: deque[Call] = deque()
        #: The calls that no chain has come to yet, and the outcomes of those that are back.
        self._ahead: set[Key] = set()
        self._back: dict[Key, Outcome | None] = {}
        #: The chain that waits for a call, and the number of calls that each waits for.
        self._awaited: dict[Key, Chain] = {}
        self._waits = dict.fromkeys(runs, 0)
        self._ready = list(runs)
        #: The exceptions that chains have come to, by transition and chain.
        self._failures: dict[tuple[int, int], Exception] = {}

    def finish(self) -> None:
        """Walk to the end, or raise the exception that a serial loop would have met first."""
        self._advance()
        with closing(self._evaluator.serve(self._queue)) as stream:
            for answers in stream:
                self._take(answers)
                self._advance()
        if self._failures:
            raise self._failures[min(self._failures)]

    def _advance(self) -> None:
        """Walk each chain until it must wait for a call."""
        while ready := self._ready:
            self._ready = []
            asking = [(chain, slots) for chain in ready if (slots := self._next(chain)) is not None]
            self._queue_the_foreseen(ready)
            fresh: dict[Key, Array] = {}
            for chain, k in _to_call(asking, self._evaluator):
                key = chain.transition, self._numbers[chain], k
                if key in self._back:
                    chain.receive(k, self._back.pop(key))
                else:
                    self._awaited[key], self._waits[chain] = chain, self._waits[chain] + 1
                    if key not in self._ahead:
                        fresh[key] = chain.work.x[k]
                self._ahead.discard(key)
            self._ready += [chain for chain, _ in asking if not self._waits[chain]]
            self._queue.extendleft(reversed(self._admit(fresh)))

    def _next(self, chain: Chain) -> list[int] | None:
        """Return the slots that `chain` asks for next, unless it has ended or need not go on."""
        try:
            slots = next(self._runs[chain], None)
        except Exception as error:
            self._failures[chain.transition, self._numbers[chain]] = error
            earlier = [call for call in self._queue if not self._too_late(call.purpose[0][0])]
            self._queue.clear()
            self._queue += earlier
            return None
        return None if self._failures and self._too_late(chain.transition) else slots

    def _too_late(self, transition: int) -> bool:
        return bool(self._failures) and transition > min(self._failures)[0]

    def _queue_the_foreseen(self, chains: list[Chain]) -> None:
        found: dict[Key, Candidate] = {}
        for chain in chains:
            if chain.foreseen:
                c = self._numbers[chain]
                found |= {(one.transition, c, one.slot): one for one in chain.foreseen}
                chain.foreseen = []
        keys = sorted(key for key in found if not self._too_late(key[0]))
        if keys and (prior := self._evaluator.prior):
            priors = zip(
                keys, prior(np.array([found[key].x for key in keys])).tolist(), strict=True
            )
            keys = [key for key, own in priors if not _outside(own, found[key].level)]
        self._ahead.update(keys)
        calls = self._admit({key: found[key].x for key in keys})
        self._queue += [Call(call.x, call.purpose, ahead=True) for call in calls]

    def _admit(self, points: dict[Key, Array]) -> list[Call]:
        """Take the answers that need no call, and return the calls for the other `points`."""
        if not points:
            return []
        known, calls = self._evaluator.admit(np.array(list(points.values())), list(points))
        self._take(known)
        return calls

    def _take(self, answers: list[Answer]) -> None:
        for key, outcome in answers:
            if (chain := self._awaited.pop(key, None)) is None:
                self._back[key] = outcome
                continue
            chain.receive(key[2], outcome)
            self._waits[chain] -= 1
            if not self._waits[chain]:
                self._ready.append(chain)
