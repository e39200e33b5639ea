"""Targets with exact draws, and the real kernel behind the interface of the oracle."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numba
import numpy as np
from oracle import Oracle

from pymc_smtm.kernel import geometry, transition
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.jit import as_pointer
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.native import Native
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import JACOBIAN, LP, ROW_SIZE, Move, Tape, Work
from pymc_smtm.kernel.weights import Weigher

SKEWED, WALLED, PERIODIC, GAUSSIAN = range(4)
DIM = 3
#: Neither the centre nor any of the scales fits the targets.
LOC = np.array([0.6, -1.2, 0.3])
SCALES = {
    "diag": Scale.of(np.array([2.5, 1.2, 1.8])),
    "dense": Scale.of(np.array([[2.0, 0.4, 0.0], [0.9, 1.4, -0.3], [-0.6, 0.5, 2.2]])),
    "low_rank": Scale.of(np.array([1.5, 2.0, 1.2])).stretched(
        np.array([[0.6, 0.0, -0.8]]), np.array([2.0]), allow_dense=False
    ),
}


def barker(ratio):
    return -np.logaddexp(0.0, -ratio)


def lopsided(ratio):
    """Not a balancing function, and zero for bad tries: no term of the ratio cancels."""
    return 0.3 * ratio + np.sin(ratio) + np.log(1.0 * (ratio > -3.0))


class Uncompilable:
    """A weight that Numba cannot compile."""

    def __init__(self, function):
        self._function = function

    @np.errstate(divide="ignore")
    def __call__(self, ratio):
        return self._function(ratio)


weigher = cache(Weigher)
#: To Python, the kernel's inner functions are plain. These are compiled, as its callers see them.
project = numba.njit(geometry.project, error_model="numpy")
propose = numba.njit(geometry.propose, error_model="numpy")


@numba.cfunc("int64(uintp, uintp, uintp)")
def _entry(point, out, description):
    table = numba.carray(as_pointer(description), (2,), np.int64)
    kind, x = table[0], numba.carray(as_pointer(point), (table[1],), np.float64)
    total = 0.0
    for i in range(len(x)):
        if kind == GAUSSIAN:
            total -= (x[i] - 0.5) ** 2 / 1.5
        elif kind == PERIODIC and i == 0:
            total += math.cos(x[i] - 3.0)
        else:
            total += x[i] - math.exp(x[i])
    if kind == WALLED:
        total = -math.inf if x[0] < -1.5 else math.nan if x[1] > 0.8 else total
        total = math.inf if x[2] > 1.2 else total
    numba.carray(as_pointer(out), (1,), np.float64)[0] = total
    return 0


@dataclass(frozen=True)
class Target:
    """Logs of exponentials: as they are, between walls of -inf, NaN and +inf, or with an angle."""

    kind: int
    dim: int = DIM

    @np.errstate(over="ignore")
    def logp(self, x):
        if self.kind == GAUSSIAN:
            return -((x - 0.5) ** 2).sum(axis=-1) / 1.5
        terms = x - np.exp(x)
        if self.kind == PERIODIC:
            terms[..., 0] = np.cos(x[..., 0] - 3.0)
        if self.kind == WALLED:
            walls = [x[..., 2] > 1.2, x[..., 0] < -1.5, x[..., 1] > 0.8]
            return np.select(walls, [np.inf, -np.inf, np.nan], terms.sum(axis=-1))
        return terms.sum(axis=-1)

    def draw(self, count, rng):
        if self.kind == GAUSSIAN:
            return rng.normal(0.5, math.sqrt(0.75), (count, self.dim))
        x = np.log(rng.exponential(size=(3 * count, self.dim)))
        if self.kind == PERIODIC:
            x[:, 0] = LOC[0] + rng.vonmises(3.0 - LOC[0], 1.0, len(x))
        return x[np.isfinite(self.logp(x))][:count]

    @property
    def native(self):
        return Native(_entry.address, np.array([self.kind, self.dim]), _entry)


@dataclass(frozen=True)
class Case:
    """A target and a transition."""

    sphere: bool = True
    tries: int = 3
    weight: object = "global"
    scale: str = "dense"
    kind: int = SKEWED
    step_size: float = 0.6
    tail: float = 1.0
    short_share: float = 0.0
    leap_from: float = math.inf
    loc: tuple = tuple(LOC)

    @property
    def target(self):
        return Target(self.kind)

    @property
    def geometry(self):
        reach = np.array([math.pi if self.kind == PERIODIC else math.inf, math.inf, math.inf])
        return Geometry(self.sphere, np.array(self.loc), SCALES[self.scale], self.tail, reach)

    @property
    def move(self):
        code = weigher(self.weight).code
        return Move(self.tries, code, self.short_share, 3.0, self.leap_from)

    def oracle(self, kind=Oracle):
        geometry = self.geometry
        return kind(
            self.target.logp, self.sphere, geometry.loc, geometry.scale.full(), self.tries,
            self.weight, self.step_size, self.tail, geometry.reach, self.short_share, 3.0,
            self.leap_from,
        )  # fmt: skip

    def draw(self, count, rng):
        """Exact draws, with any angle in the period that the kernel keeps to."""
        x = self.target.draw(count, rng)
        return np.array(list(map(self.geometry.window.wrap, x))) if self.kind == PERIODIC else x

    def run(self, x, noise):
        return run_kernel(self.target, self.geometry, self.move, self.step_size, x, noise)


def run_kernel(target, geometry, move, step_size, x, noise):
    """Return every point of chains from the rows of `x`, as `Oracle.run` does."""
    z, jacobians = map(np.array, zip(*map(geometry.lift, x), strict=True))
    path = np.empty((*noise.shape[:2], target.dim))
    work = Work.empty(target.dim, geometry.sphere, move.tries)
    work.registers["log_step"] = math.log(step_size)
    native, stats = target.native, np.zeros((noise.shape[1], ROW_SIZE))
    starts = np.ascontiguousarray(x), z, target.logp(x), jacobians
    _run_all(
        Mixture.of(geometry).atlas,
        move,
        work,
        starts,
        noise,
        path,
        stats,
        native.address,
        native.table,
    )
    return path


@numba.njit
def _run_all(atlas, move, work, starts, noise, path, stats, address, table):
    x, z, lps, jacobians = starts
    state = work.registers[0]
    for c in range(len(x)):
        for i in range(x.shape[1]):
            work.x[0, i] = x[c, i]
        for i in range(z.shape[1]):
            work.z[0, i] = z[c, i]
        work.slots[0, LP], work.slots[0, JACOBIAN] = lps[c], jacobians[c]
        state.cursor = state.row = 0
        tape = Tape(noise[c], 1, path[c], stats, path[c, :0])
        status = transition.advance(atlas, move, work, tape, bool(0), address, table)
        assert status == transition.DONE


_WEIGHTS = {"global": "global", "local": "local", "barker": barker, "lopsided": lopsided}
# Leaps are rarely accepted on a sphere that is far off, so theirs is off by less.
_LEAP = Case(step_size=2.0, leap_from=1.0, scale="diag", loc=(0.0, -0.8, -0.2))
#: Every sampler and weight, and each move or map that the paper lacks.
CASES = {
    "srwm": Case(tries=1),
    "rwm": Case(sphere=False, tries=1, scale="low_rank"),
    **{f"smtm-{name}": Case(weight=weight) for name, weight in _WEIGHTS.items()},
    **{f"mtm-{name}": Case(sphere=False, weight=weight) for name, weight in _WEIGHTS.items()},
    "two-tries-diag": Case(tries=2, scale="diag"),
    "five-tries-low-rank": Case(tries=5, scale="low_rank", weight="local"),
    "walls": Case(kind=WALLED, weight="local"),
    "walls-flat": Case(kind=WALLED, sphere=False),
    "tail": Case(tail=2.5),
    "leap": _LEAP,
    "leap-one-try": replace(_LEAP, tries=1),
    "leap-lopsided": replace(_LEAP, weight=lopsided),
    "short": Case(step_size=2.0, short_share=0.7),
    "short-flat": Case(sphere=False, step_size=2.0, short_share=0.7),
    "reach": Case(kind=PERIODIC),
    "reach-flat": Case(kind=PERIODIC, sphere=False),
    "everything": Case(
        kind=PERIODIC, weight="local", step_size=2.0, tail=1.7, short_share=0.5, leap_from=1.0
    ),
}
