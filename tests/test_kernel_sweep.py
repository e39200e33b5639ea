"""Each move of a sweep keeps a target that can be enumerated, and fails with a planted bug."""

import inspect
import itertools
import re
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse, special, stats

from pymc_smtm.kernel import site_moves, splitmix, sweep
from pymc_smtm.kernel.sites import ALL, CHANGE, LOOK, PAIR, WALK, Memory, Sites, Sweep
from pymc_smtm.kernel.transition import EVALUATE, LP, ROW_SIZE, Tape, Work

SITES, ROUNDS, DRAWS = 4, 3, 4000
#: A right move fails one of a test's checks about once in ten thousand seeds.
LEVEL = 1e-5


@dataclass(frozen=True)
class Chain:
    """Sites with random couplings between neighbours, and perhaps a normal partner for each.

    Coloured sites have two colours, and a term each. Otherwise each is alone, the partners are
    correlated, and the one term is the whole density. A `total` fixes the sum of their values.
    """

    values: int
    ordered: bool = False
    partnered: bool = False
    coloured: bool = True
    total: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(0)
        own = {
            "couplings": rng.normal(0, 0.7, (SITES, self.values, self.values)),
            "means": rng.normal(0, 1, (SITES, self.values)),
            "spreads": np.tile([1.5, 0.5, 1.0, 1.0][: self.values], (SITES, 1)),
            "whitening": np.eye(SITES) - 0.7 * np.eye(SITES, k=-1) * (not self.coloured),
        }
        vars(self).update(own)

    def whitened(self, x):
        own = np.arange(SITES), x[..., :SITES].astype(int)
        return (x[..., SITES:] - self.means[own]) / self.spreads[own] @ self.whitening.T

    def links(self, z):
        return self.couplings[np.arange(SITES), z, np.roll(z, 1, axis=-1)]

    def terms(self, x):
        z = x[:SITES].astype(int)
        terms = self.links(z)
        if self.partnered:
            terms -= self.whitened(x) ** 2 / 2 + np.log(self.spreads[np.arange(SITES), z])
        return terms if self.coloured else terms.sum(keepdims=True)

    def masses(self):
        every = np.array(list(itertools.product(range(self.values), repeat=SITES)))
        allowed = every.sum(axis=1) == self.total if self.total else True
        return every, special.softmax(np.where(allowed, self.links(every).sum(axis=1), -np.inf))

    def draw(self, rng):
        every, masses = self.masses()
        z = every[rng.choice(len(every), DRAWS, p=masses)]
        if not self.partnered:
            return z.astype(float)
        w, own = rng.normal(size=z.shape) @ np.linalg.inv(self.whitening).T, (np.arange(SITES), z)
        return np.hstack([z, self.means[own] + self.spreads[own] * w])

    def sites(self, kind):
        order = np.array([0, 2, 1, 3])
        row = (0, SITES) if self.total else (order, 1)
        columns = [order, 0, self.values - 1, self.ordered, 0, *row]
        columns += [SITES + order] * self.partnered
        table = np.column_stack(np.broadcast_arrays(*columns))
        ranges = [(0, 2), (2, 4)] if self.coloured else [(s, s + 1) for s in range(SITES)]
        stages = [(kind, *own) for own in (ranges if kind in (CHANGE, WALK) else [(0, 0)] * SITES)]
        ring = np.eye(SITES) + np.roll(np.eye(SITES), -1, axis=1)
        uses = ring[:, order] if self.coloured else np.ones((1, SITES))
        lists = [
            part.astype(np.intp)
            for matrix in (sparse.csc_array(uses), sparse.csr_array(uses))
            for part in (matrix.indptr, matrix.indices)
        ]
        return Sites(
            table, np.array([(LOOK, 0, 0)] * self.coloured + stages * ROUNDS), *lists, True
        )


def wrong_fit(sites):
    rng, blank = np.random.default_rng(1), Sweep.first(sites)
    slopes = rng.normal(0, 0.6, blank.slopes.shape) * (1 - np.eye(len(blank.slopes)))
    spreads = blank.spreads * [1.2, 0.6]
    return (
        0.7 * blank.steps,
        rng.normal(0, 0.5, blank.centres.shape),
        spreads,
        slopes,
        2 * blank.ceilings,
    )


def swept(target, kind, advance):
    """Return exact draws, and what a sweep of these stages makes of them."""
    rng, sites = np.random.default_rng(2), target.sites(kind)
    before, fit, memory = target.draw(rng), wrong_fit(sites), Memory.empty(sites)
    work, after = Work.empty(0, False, 1, sites.size), np.empty_like(before)
    work = work._replace(registers=work.registers.view(np.recarray))  # For plain Python.
    for x, out in zip(before, after, strict=True):
        tape = Tape(rng.normal(size=(1, 1)), 1, work.x, np.zeros((1, ROW_SIZE)), work.x)
        work.x[0], work.slots[0, LP] = x, target.terms(x).sum()
        while advance(sites, fit, memory, work, tape) == EVALUATE:
            memory.terms[1] = target.terms(work.x[1])
        out[:] = work.x[0]
        if advance is sweep.advance:
            assert abs(work.slots[0, LP] - target.terms(out).sum()) < 1e-9
    return before, after


def least_p_value(target, x):
    every, masses = target.masses()
    found = np.bincount(x[:, :SITES].astype(int) @ target.values ** np.arange(SITES)[::-1])
    found, common = np.pad(found, (0, len(every) - len(found))), masses * DRAWS > 10
    cells = [np.append(a[common], a[~common].sum()) for a in (found, masses * DRAWS)]
    p_values = [stats.chisquare(*(cell[cells[1] > 0] for cell in cells)).pvalue]
    if target.partnered:
        w = target.whitened(x)
        p_values += [stats.kstest(column, "norm").pvalue for column in w.T]
        p_values.append(stats.kstest((w**2).sum(axis=1), stats.chi2(SITES).cdf).pvalue)
    return min(p_values)


def with_bug(right, wrong):
    """Return `sweep.advance` in plain Python, with one piece of its source replaced."""
    scope, planted = {}, 0
    for module in splitmix, site_moves, sweep:
        source = re.sub(r"@(compiled|inner|inlined)\n", "", inspect.getsource(module))
        planted += source.count(right)
        source = re.sub(r"from pymc_smtm.kernel.(site_moves|splitmix) import", "#", source)
        source = source.replace("from pymc_smtm.kernel import splitmix", "")
        exec(source.replace(right, wrong), scope)
        scope["splitmix"] = SimpleNamespace(**scope)
    assert planted == 1
    return scope["advance"]


LABELS, COUNTS = Chain(3), Chain(4, ordered=True)
INDICATORS, SELECTION = Chain(2, partnered=True), Chain(2, partnered=True, coloured=False)
#: A target, a stage, a piece of source, and a bug to put in its place.
MOVES = {
    "change labels": (LABELS, CHANGE, "other + (other >= value)", "other"),
    "change a colour": (
        LABELS,
        CHANGE,
        "                now[t] = proposed[t]",
        "                t",
    ),
    "change counts": (COUNTS, CHANGE, "uniform(bits) < 0.5 else", "uniform(bits) < 0.6 else"),
    "jump to zero": (COUNTS, CHANGE, "(0.0, -math.log(ceiling))", "(0.0, math.log(ceiling))"),
    "keep a sum": (
        Chain(4, True, coloured=False, total=5),
        CHANGE,
        "y[i] + step <= site[HIGH] and",
        "y[i] + step <= 2 and",
    ),
    "carry partners": (INDICATORS, CHANGE, "rise + memory.hastings[s]", "rise"),
    "carry one partner": (SELECTION, CHANGE, "+= memory.hastings[stage[1]]", "+= 0"),
    "walk partners": (
        INDICATORS,
        WALK,
        "y[i] += splitmix.step(",
        "y[i] += abs(y[i]) * splitmix.step(",
    ),
    "follow a walk": (SELECTION, WALK, "* y[i] - _side(site, x[place]) * x[i]", "* y[i]"),
    "follow a change": (SELECTION, CHANGE, "- _side(site, x[place]) * x[i]", "- x[i]"),
    "swap labels": (LABELS, PAIR, "y[i], y[j] = y[j], y[i]", "y[i] = y[j]"),
    "swap partners": (SELECTION, PAIR, "sign * y[two[p]], sign", "sign * y[one[p]], sign"),
    "give counts": (COUNTS, PAIR, "y[j] -= step\n    elif", "y[j] -= abs(step)\n    elif"),
    "trade names": (LABELS, ALL, "y[i] == one or y[i] == other", "y[i] == one"),
    "shift counts": (COUNTS, ALL, "step, one = splitmix.sign(bits),", "step, one = 1,"),
}


@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_its_target(move):
    target, kind, *_ = MOVES[move]
    before, after = swept(target, kind, sweep.advance)
    assert (before != after).any(axis=1).mean() > 0.1
    assert least_p_value(target, after) > LEVEL


@pytest.mark.parametrize("move", MOVES)
def test_a_planted_bug_is_caught(move):
    target, kind, right, wrong = MOVES[move]
    with np.errstate(over="ignore"):
        _, after = swept(target, kind, with_bug(right, wrong))
    assert least_p_value(target, after) < LEVEL


def test_equally_likely_values_do_not_take_turns():
    target = Chain(2)
    target.couplings[:] = 0
    before, after = swept(target, CHANGE, sweep.advance)
    assert (before == after).mean() == pytest.approx(0.5, abs=0.02)
