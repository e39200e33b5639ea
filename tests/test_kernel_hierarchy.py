"""A hierarchy's moves keep its law under wrong fits, and its Gaussians match dense algebra."""

import ctypes
import inspect
import itertools
import math
import re
from functools import cache, partial
from types import SimpleNamespace
from unittest import mock

import numba
import numpy as np
import pytest
from scipy import sparse, special, stats

from pymc_smtm.kernel import splitmix, transition
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.hierarchy import carry, laplace, moves, pattern
from pymc_smtm.kernel.hierarchy.approximator import Approximator
from pymc_smtm.kernel.hierarchy.tables import NEXT, NOW, Memory, Source
from pymc_smtm.kernel.jit import as_pointer
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.native import Native
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import JACOBIAN, ROW_EVALS, ROW_LP, ROW_SIZE, Move, Tape, Work
from pymc_smtm.tuning.mixture import defended

#: A planted bug must show in fewer draws than a right move is given.
DRAWS, FEW_DRAWS = 3000, 1000
#: Under such fits, only about one leap in twenty is accepted.
TRANSITIONS = 14
#: A right move fails one of a test's checks about once in three thousand seeds.
LEVEL = 1e-5
NO_TABLE = np.zeros(1, np.int64)
MIXED = Move(1, 0, short_share=0.3, short_range=2.0, leap_share=0.3)

# The skewed target. Each value is its parents' pull, plus its spread times the log of a gamma.
SIZE, MEAN, SCALE, SHAPE = 7, 2, 6, 3.0
ANCESTRY = np.array([MEAN, SCALE, 0, 1, 3, 4, 5])
LOCALS, COLOURS = ANCESTRY[2:], np.array([0, 1, 0, 1, 2])
#: The locals 0, 1, 3 and 4 make a ring, which a factor has to fill in.
PULLS = np.zeros((SIZE, SIZE))
PULLS[[0, 1, 3, 4, 5, 5, 3], [MEAN, 0, 1, 3, 4, 0, MEAN]] = 1.0, 0.9, -0.8, 0.9, 0.7, -0.6, 0.5


@numba.cfunc("int64(uintp, uintp, uintp)")
def _skewed(point, out, table):
    x = numba.carray(as_pointer(point), (SIZE,), np.float64)
    terms = numba.carray(as_pointer(out), (2 * SIZE,), np.float64)
    for i in range(SIZE):
        gap, log_spread = x[i], 0.0 if i in (MEAN, SCALE) else x[SCALE]
        for parent in range(SIZE):
            gap -= PULLS[i, parent] * x[parent]
        noise = gap * math.exp(-log_spread)
        terms[i], terms[SIZE + i] = SHAPE * noise - log_spread, -SHAPE * math.exp(noise)
    return 0


def draw(count, rng):
    x = np.log(rng.gamma(SHAPE, 1 / SHAPE, (count, SIZE)))
    for i in LOCALS:
        x[:, i] = x @ PULLS[i] + np.exp(x[:, SCALE]) * x[:, i]
    return x


def least_p_value(x):
    """Test that the noise behind each value is independent, and has its law."""
    noise = x - x @ PULLS.T
    noise[:, LOCALS] /= np.exp(x[:, [SCALE]])
    shares = special.gammainc(SHAPE, SHAPE * np.exp(np.minimum(noise, 10)))
    w = special.ndtri(np.clip(shares, 1e-15, 1 - 1e-15))
    squares = (w**2).sum(axis=0)
    p_values = [stats.kstest(column, "norm").pvalue for column in w.T]
    p_values += [*2 * np.minimum(stats.chi2.cdf(squares, len(x)), stats.chi2.sf(squares, len(x)))]
    p_values += [stats.pearsonr(*pair).pvalue for pair in itertools.combinations(w.T, 2)]
    return min(*p_values, stats.kstest((w**2).sum(axis=1), stats.chi2(SIZE).cdf).pvalue)


def wrong_expansion(hierarchy, corrected=True):
    rng, blank = np.random.default_rng(1), carry.first_expansion(hierarchy)
    return blank._replace(
        centre=rng.normal(0, 0.2, hierarchy.size),
        widths=rng.uniform(0.3, 0.9, hierarchy.size),
        trends=rng.normal(0, 0.2, blank.trends.shape),
        spans=rng.uniform(0.5, 1.0, blank.spans.shape),
        slopes=corrected * rng.normal(0, 0.5, blank.slopes.shape),
        curvatures=corrected * rng.normal(0, 0.7, blank.curvatures.shape),
        links=corrected * rng.normal(0, 0.4, blank.links.shape),
    )


@cache
def skewed(kind):
    """Return the skewed target with a wrong expansion, and a sphere that does not fit."""
    uses = np.eye(SIZE, dtype=bool) | (PULLS != 0)
    uses[LOCALS, SCALE] = True
    places, colours = LOCALS, COLOURS
    if kind == "unpooled":
        places, colours = np.r_[LOCALS, MEAN, SCALE], np.r_[COLOURS, 2, 3]
    uses = sparse.csr_array(np.tile(uses[:, places], (2, 1)))
    products = 0 if kind == "incomplete" else pattern.PRODUCTS_A_TERM
    with mock.patch.object(pattern, "PRODUCTS_A_TERM", products):
        hierarchy = pattern.build(uses, colours, places, SIZE)
    dim = len(hierarchy.globals)
    scale = Scale.of(np.array([[1.3, 0.3], [-0.4, 0.8]])[:dim, :dim])
    sphere = Geometry(True, np.array([0.4, -0.5])[:dim], scale, 0.7, np.full(dim, math.inf))
    return Source(hierarchy, wrong_expansion(hierarchy), _skewed.address, NO_TABLE), sphere


class Walker:
    """One chain on the skewed target. Its moves come from `code`, which may hold a bug."""

    def __init__(self, kind, code):
        self.source, self.sphere = skewed("complete" if kind == "defended" else kind)
        self.mixture = Mixture.of(self.sphere)
        self.mixture = defended(self.mixture) if kind == "defended" else self.mixture
        self.hierarchy, self.atlas = self.source.hierarchy, self.mixture.atlas
        self.code, self.rng = code, np.random.default_rng(2)
        self.memory, self.work = Memory.empty(self.hierarchy), Work.empty(self.dim, True, 1)
        if not inspect.ismodule(code):
            self.work = self.work._replace(registers=self.work.registers.view(np.recarray))

    @property
    def dim(self):
        return len(self.hierarchy.globals)

    @property
    def x(self):
        return self.memory.points[NOW]

    def put(self, x):
        self.memory.points[NEXT] = x
        laplace.evaluate(self.source, self.memory)
        moves.adopt(self.memory)
        carry.refresh(self.source, self.memory)
        splitmix.seed(self.memory.bits, self.rng.normal())

    def lift(self):
        work = self.work
        work.x[0] = self.x[self.hierarchy.globals]
        work.z[0], work.slots[0, JACOBIAN] = self.sphere.lift(work.x[0])
        if len(self.mixture) > 1:
            work.slots[0, JACOBIAN] = -self.mixture.locate(work.x[:1])[0][0]

    def tape(self, length, stride=1):
        self.lift()
        self.work.registers.view(np.ndarray)[:] = 0
        width = transition.noise_width(self.work, 1, len(self.mixture)) + 1
        noise = self.rng.normal(size=(length, width))
        widths = SIZE, ROW_SIZE, self.dim + 1
        return Tape(noise, stride, *(np.zeros((length // stride, width)) for width in widths))

    def turn(self):
        for colour in 2 * [*range(len(self.hierarchy.holders))]:
            self.code.turn(self.source, self.memory, colour)

    def renew(self):
        for _ in range(6):
            self.code.renew(self.source, self.memory)

    def step_alone(self):
        for i in 4 * self.hierarchy.globals.tolist():
            self.code.step_alone(self.source, self.memory, i)

    def transit(self, move, length=TRANSITIONS):
        tape = self.tape(length)
        for stop in range(1, len(tape.noise) + 1):
            one = tape._replace(noise=tape.noise[:stop])
            self.code._transit(self.atlas, move, self.source, self.memory, self.work, one)

    def advance(self, length=TRANSITIONS, stride=1, move=MIXED):
        tape = self.tape(length, stride)
        self.code.advance(self.atlas, move, self.source, self.memory, self.work, tape)
        return tape


#: A module, and how a walker applies its move.
MOVES = {
    "turn": (moves, Walker.turn),
    "renew": (moves, Walker.renew),
    "step alone": (moves, Walker.step_alone),
    "step": (carry, partial(Walker.transit, move=Move(1, 0), length=6)),
    "holding leap": (carry, partial(Walker.transit, move=Move(1, 0, leap_from=0.0))),
    "fresh leap": (carry, partial(Walker.transit, move=Move(1, 0, leap_share=1.0))),
    "advance": (carry, Walker.advance),
}


def assert_up_to_date(walker, fresh, move):
    """Compare what a `walker` remembers with what a `fresh` one works out at its point."""
    fresh.put(walker.x)
    fresh.lift()
    same = partial(np.allclose, rtol=1e-8, atol=1e-8)
    assert same(walker.memory.cells[NOW], fresh.memory.cells[NOW]), "stale cells"
    assert same(walker.memory.lps[NOW], fresh.memory.lps[NOW]), "stale density"
    if move != "step alone":
        for kept, made in zip(walker.memory.gaussians, fresh.memory.gaussians, strict=True):
            assert same(kept[NOW], made[NOW]), "stale Gaussian"
    if MOVES[move][0] is carry:
        assert same(walker.work.x[0], fresh.work.x[0]), "stale globals"
        # Among several spheres, each step lifts the point for itself.
        assert len(walker.mixture) > 1 or same(walker.work.z[0], fresh.work.z[0]), "stale lift"
        assert same(walker.work.slots[0, JACOBIAN], fresh.work.slots[0, JACOBIAN]), "stale lift"


def assert_invariant(move, kind, code, count):
    """Apply a move to exact draws, and return the share of them in which each value changed."""
    walker, fresh = Walker(kind, code), Walker(kind, carry)
    before = draw(count, np.random.default_rng(3))
    after = np.empty_like(before)
    for n, x in enumerate(before):
        walker.put(x)
        MOVES[move][1](walker)
        after[n] = walker.x
        if n < 200:
            assert_up_to_date(walker, fresh, move)
    assert least_p_value(after) > LEVEL, "wrong law"
    return (np.abs(after - before) > 1e-6).mean(axis=0)


@pytest.mark.parametrize("kind", ["complete", "incomplete", "unpooled"])
@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_its_target(move, kind):
    changed, hierarchy = assert_invariant(move, kind, MOVES[move][0], DRAWS), skewed(kind)[0][0]
    holds_scores = move in ("step", "holding leap")
    if move == "step alone" or (holds_scores and not hierarchy.pooled):
        moving = hierarchy.globals
    else:
        moving = hierarchy.locals if move in ("turn", "renew") else np.arange(SIZE)
    assert (changed[moving] > 0.1).all()
    assert not np.delete(changed, moving).any()


def test_a_chain_on_two_spheres_keeps_its_target():
    assert (assert_invariant("advance", "defended", carry, DRAWS) > 0.1).all()


def test_the_skewed_target_has_the_three_kinds_of_hierarchy():
    complete, incomplete, unpooled = (
        skewed(kind)[0].hierarchy for kind in ("complete", "incomplete", "unpooled")
    )
    assert len(complete.rows) > len(incomplete.rows) == 6
    assert complete.pooled and incomplete.pooled and not unpooled.pooled


def with_bug(module, right, wrong):
    """Return a `module` in plain Python, with one piece of its source replaced."""
    source, scope = re.sub(r"@(compiled|inner|inlined)\n", "", inspect.getsource(module)), {}
    assert source.count(right) == 1
    exec(source.replace(right, wrong), scope)
    return SimpleNamespace(**scope)


#: A move, what gives the bug away, a piece of source, and the bug to put in its place.
BUGS = {
    "no Jacobian of the circle": ("turn", "wrong law", "(1 + new**2) / (1 + old**2)", "1"),
    "a circle that follows its local": (
        "turn",
        "wrong law",
        "memory.gaussians.centres[NOW, j] + pulls[j] / curvature",
        "x[i]",
    ),
    "cells not kept": ("turn", "stale cells", "now[cell] = proposed[cell]", "pass"),
    "sum not kept": ("turn", "stale density", "memory.lps[NOW] = now.sum()", "pass"),
    "scores not shrunk": ("renew", "wrong law", "math.sqrt(1 - share**2) * ", ""),
    "no Hastings ratio": (
        "renew",
        "wrong law",
        "- log_proposal - before",
        "- memory.lps[NOW]",
    ),
    "cells not adopted": (
        "renew",
        "stale cells",
        "copy(memory.cells[NEXT], memory.cells[NOW])",
        "pass",
    ),
    "lopsided step": ("step alone", "wrong law", "i] += step(", "i] += 0.2 + step("),
    "no Jacobian of the scores": (
        "step",
        "wrong law",
        "memory) - log_proposal)",
        "memory) - log_proposal + np.diff(memory.gaussians.log_peaks)[0])",
    ),
    "Gaussian not kept": (
        "step",
        "stale Gaussian",
        "pooled:\n        _keep_gaussian(memory)",
        "pooled:\n        pass",
    ),
    "locals left behind": ("holding leap", "stale Gaussian", "moves.adopt(memory)", "pass"),
    "candidate not divided": ("holding leap", "wrong law", "memory) - log_proposal)", "memory))"),
    "narrow fresh scores": ("fresh leap", "wrong law", "= splitmix.n", "= 0.5 * splitmix.n"),
    "Gaussian not refreshed": ("advance", "stale Gaussian", "    refresh(source, memory)\n", ""),
    "not lifted": ("advance", "stale lift", "atlases.lift(atlas, ", "("),
    "Jacobian not renewed": ("advance", "stale lift", "work.slots[0, JACOBIAN] =", "_ ="),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug):
    move, symptom, right, wrong = BUGS[bug]
    code = with_bug(MOVES[move][0], right, wrong)
    with np.errstate(all="ignore"), pytest.raises(AssertionError, match=f"^{symptom}"):
        assert_invariant(move, "complete", code, FEW_DRAWS)


@pytest.mark.parametrize("kind", ["complete", "unpooled"])
def test_a_tape_gets_whole_points_and_true_counts(kind):
    tapes = []
    for stride in 1, 3:
        walker = Walker(kind, carry)
        walker.put(np.zeros(SIZE))
        walker.memory.evals[0] = 0
        tapes.append(walker.advance(300, stride))
        assert tapes[-1].stats[:, ROW_EVALS].sum() == walker.memory.evals[0]
    every, thinned = tapes
    np.testing.assert_array_equal(thinned.x, every.x[2::3])
    assert every.stats[:, ROW_EVALS].max() <= walker.source.expansion.most_evals
    for x, lp in zip(every.x, every.stats[:, ROW_LP], strict=True):
        walker.put(x)
        assert lp == pytest.approx(walker.memory.lps[NOW])


@pytest.mark.parametrize("kind", ["complete", "unpooled"])
def test_only_fresh_leaps_are_counted_and_they_bridge_to_the_evidence(kind):
    log_evidence = SIZE * (math.lgamma(SHAPE) - SHAPE * math.log(SHAPE))
    walker, move = Walker(kind, carry), MIXED._replace(leap_from=0.5, log_level=log_evidence)
    walker.put(np.zeros(SIZE))
    rows = walker.advance(40_000, 1000, move).stats
    leaps = rows[:, transition.ROW_LEAPS]
    assert leaps.mean() / 1000 == pytest.approx(move.leap_share, abs=0.01)
    halves = (
        rows[:, transition.ROW_LEAP_OVERLAP] / leaps,
        rows[:, transition.ROW_CHAIN_OVERLAP] / 1000,
    )
    assert stats.ttest_rel(*halves).pvalue > LEVEL


def chain(length):
    """Return the locals that each coupling term holds, and the colour of each local."""
    return np.c_[: length - 1, 1:length], np.arange(length) % 2


def crossed(side, each):
    rng = np.random.default_rng(4)
    others = [side + rng.choice(side, each, replace=False) for _ in range(side)]
    return np.c_[np.repeat(np.arange(side), each), np.ravel(others)], np.repeat([0, 1], side)


def nested(tops):
    leaves = np.arange(6 * tops)
    held = np.c_[leaves // 6, tops + leaves // 3, 3 * tops + leaves]
    return held, np.repeat([0, 1, 2], [tops, 2 * tops, 6 * tops])


GRAPHS = {
    "independent": (np.arange(5)[:, None], np.zeros(5, int)),
    "chain": chain(23),
    "crossed": crossed(8, 3),
    "nested": nested(3),
}


def built(held, colours):
    """Return a hierarchy with two globals first, and its terms' uses: each local's own are last."""
    terms, count = np.repeat(np.arange(len(held)), held.shape[1]), len(colours)
    couplings = sparse.csr_array((np.ones(held.size), (terms, held.ravel())), (len(held), count))
    uses = sparse.csr_array(sparse.vstack([couplings, sparse.eye_array(count)]))
    return pattern.build(uses, colours, 2 + np.arange(count), 2 + count), uses


def links_of(hierarchy, uses):
    ordered = uses[:, hierarchy.locals - 2]
    return set(zip(*sparse.tril(ordered.T @ ordered, -1).nonzero(), strict=True))


def entries_of(hierarchy):
    return set(zip(hierarchy.rows, hierarchy.columns, strict=True))


@pytest.mark.parametrize("name", GRAPHS)
def test_a_pattern_has_just_the_entries_that_elimination_fills(name):
    hierarchy, uses = built(*GRAPHS[name])
    filled = links_of(hierarchy, uses)
    for j in range(len(hierarchy.locals)):
        below = sorted((row for row, column in filled if column == j), reverse=True)
        filled |= set(itertools.combinations(below, 2))
    assert entries_of(hierarchy) == filled
    assert len(hierarchy.rows) == len(filled)
    assert sorted([*hierarchy.globals, *hierarchy.locals]) == list(range(hierarchy.size))


@pytest.mark.parametrize(
    ("graph", "growth"),
    [(chain(20_000), 2), (nested(1000), 1), (crossed(2000, 10), 1)],
    ids=["chain", "nested", "crossed"],
)
def test_a_large_factor_has_about_as_many_entries_as_there_are_links(graph, growth):
    hierarchy, uses = built(*graph)
    links = links_of(hierarchy, uses)
    assert links <= entries_of(hierarchy)
    assert len(hierarchy.rows) <= growth * len(links)


class Quadratic:
    """Normal locals on a graph. One global shifts the terms, and the other scales some of them."""

    def __init__(self, name):
        rng, (self.hierarchy, uses) = np.random.default_rng(5), built(*GRAPHS[name])
        self.design = (uses.toarray() * rng.normal(size=uses.shape))[:, self.hierarchy.locals - 2]
        self.data, self.signs = rng.normal(size=uses.shape[0]), np.ones(uses.shape[0])
        self.couplings = np.arange(uses.shape[0]) < len(GRAPHS[name][0])
        self.expansion = wrong_expansion(self.hierarchy, corrected=False)
        self.expansion.widths[:] *= 10  # No spread is then cut down to `WIDEST` widths.
        self.memory, self.calls, self.spoil = Memory.empty(self.hierarchy), 0, lambda x, terms: 0
        callback = ctypes.CFUNCTYPE(ctypes.c_int64, *3 * [ctypes.POINTER(ctypes.c_double)])(self)
        self.native = Native(ctypes.cast(callback, ctypes.c_void_p).value, NO_TABLE, callback)
        self.source = Source(self.hierarchy, self.expansion, self.native.address, NO_TABLE)

    def __call__(self, point, out, table):
        x = np.ctypeslib.as_array(point, (self.hierarchy.size,))
        terms = np.ctypeslib.as_array(out, self.data.shape)
        gaps = self.design @ x[self.hierarchy.locals] - self.data - x[0]
        terms[:] = -self.weights(x) * gaps**2 / 2
        self.calls += 1
        return self.spoil(x, terms)

    def weights(self, x):
        return self.signs * np.exp(-2 * x[1] * self.couplings)

    def exact(self, x):
        """Return the locals' precision and mean, and the marginal density of the globals `x`."""
        weights, data = self.weights(x), self.data + x[0]
        precision = self.design.T * weights @ self.design
        mean = np.linalg.solve(precision, self.design.T @ (weights * data))
        top = -weights @ (self.design @ mean - data) ** 2 / 2
        return precision, mean, top - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2

    def approximated(self, x):
        """Return the kernel's factor as a dense matrix, its mean and its log peak."""
        self.memory.points[NEXT, :2], fit = x, self.memory.gaussians
        laplace.approximate(self.source, self.memory)
        factor = np.diag(fit.pivots[NEXT])
        factor[self.hierarchy.rows, self.hierarchy.columns] = fit.factor[NEXT]
        return factor, fit.modes[NEXT], fit.log_peaks[NEXT]


GLOBALS = np.array([[0.3, 0.0], [-2.0, -2.5], [1.5, 0.7]])
assert_close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_gaussian_of_normal_locals_is_their_law(name):
    target = Quadratic(name)
    for x in GLOBALS:
        (precision, mean, _), (factor, mode, log_peak) = target.exact(x), target.approximated(x)
        assert_close(factor, np.linalg.cholesky(precision))
        assert_close(mode, mean)
        assert_close(log_peak, np.linalg.slogdet(precision / (2 * np.pi))[1] / 2)
    assert target.calls == len(GLOBALS) * target.hierarchy.probes


@pytest.mark.parametrize("name", GRAPHS)
def test_globals_that_carry_normal_locals_see_their_marginal_whatever_the_scores(name):
    target, rng, paid = Quadratic(name), np.random.default_rng(6), []
    approximator = Approximator(target.hierarchy, target.native, paid.append)
    marginals = [target.exact(x)[2] for x in GLOBALS]
    for spread in 0, 1, 5:
        scores = rng.normal(0, spread, len(target.hierarchy.locals))
        assert_close(approximator.marginal(target.expansion, GLOBALS, scores), marginals)
    for x, marginal in zip(GLOBALS, marginals, strict=True):
        whole, (precision, mean, _) = np.r_[x, rng.normal(size=len(scores))], target.exact(x)
        seen, found = approximator.seen(target.expansion, whole)
        assert_close(seen, marginal)
        assert_close(found, (whole[target.hierarchy.locals] - mean) @ np.linalg.cholesky(precision))
    assert sum(paid) == target.calls


def test_an_incomplete_factor_matches_the_precision_at_its_own_entries(monkeypatch):
    monkeypatch.setattr(pattern, "PRODUCTS_A_TERM", 0)
    target, x = Quadratic("crossed"), GLOBALS[2]
    factor, precision = target.approximated(x)[0], target.exact(x)[0]
    assert_close((factor @ factor.T)[precision != 0], precision[precision != 0])
    assert not np.allclose(factor @ factor.T, precision)


def assert_proper(target):
    """Check that the Gaussian is finite, and that scores and locals determine each other."""
    factor, mode, log_peak = target.approximated(GLOBALS[0])
    assert np.isfinite([*factor.ravel(), *mode, log_peak]).all()
    hierarchy, memory = target.hierarchy, target.memory
    memory.scores[:] = scores = np.random.default_rng(7).normal(size=len(mode))
    placed = laplace.place(hierarchy, memory, NEXT)
    assert_close(placed, stats.norm.logpdf(scores).sum() + np.log(np.diag(factor)).sum())
    assert_close(laplace.whiten(hierarchy, memory, NEXT), placed)
    assert_close(memory.scores, scores)


@pytest.mark.parametrize("name", GRAPHS)
def test_an_indefinite_hessian_gives_a_proper_gaussian(name):
    target = Quadratic(name)
    target.signs[target.couplings] = -3.0
    assert np.linalg.eigvalsh(target.exact(GLOBALS[0])[0])[0] < 0
    assert_proper(target)


def test_a_flat_density_gives_a_proper_gaussian():
    target = Quadratic("chain")
    target.signs[:] = 0.0
    assert_proper(target)


@pytest.mark.parametrize("wall", [-1e3, 1.0], ids=["everywhere", "beside the centre"])
@pytest.mark.parametrize("beyond", [-math.inf, math.inf, math.nan, "raise"])
def test_probes_that_fail_give_a_proper_gaussian(beyond, wall):
    target, met = Quadratic("crossed"), []

    def spoil(x, terms):
        met.append(x[2] > wall)
        if met[-1] and beyond != "raise":
            terms[0] = beyond
        return int(met[-1] and beyond == "raise")

    target.spoil = spoil
    assert_proper(target)
    assert any(met) and all(met) == (wall < 0)
