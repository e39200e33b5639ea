"""The marginal mass along one value, from conditional Laplace approximations.

Each holds that value fixed, and finds the peak of the others for Laplace's estimate of their mass
(Tierney and Kadane 1986). So it needs no chain to have gone there. It finds the bulk of a hierarchy
whose density is highest in its neck, and the mass of a neck that chains miss.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import rounded
from pymc_smtm.search.newton import Peak, maximise
from pymc_smtm.settings import Array, Index

#: Conditionals go outwards until the mass has fallen by this many nats, which leaves a thousandth.
DEPTH = 7.0
#: Among those within half that depth, no two neighbours differ by more than this.
SMOOTH = 2.0
#: A step outwards grows by the first factor, or by the second if the last changed the mass by
#: less than `SMOOTH`, as all along a neck.
GROWTH, FAST_GROWTH = 1.1, 1.6
#: A wall is found to within this share of the width.
WALL_GAP = 0.02
#: Bounds the work, for a tail can be as heavy as it likes.
MAX_CONDITIONALS = 24
#: The most Newton steps in a conditional. It starts beside another, so one or two are the rule.
NEWTON_STEPS = 8
#: Points at which the mass is interpolated between two conditionals.
FINE = 8


@dataclass(frozen=True)
class Conditional:
    """The `peak` of the free values, where the held ones are `at` these, and its log mass."""

    at: Array
    peak: Peak
    height: float = -math.inf


@dataclass(frozen=True)
class Marginal:
    """The mass along the value at `index`.

    Attributes
    ----------
    values, shares, log_volumes : ndarray
        Increasing values; the share of the mass below each; the log volume of the others there.
    peak, ends : Peak, and a tuple of two
        Gaussian guesses at all the values: around the conditional with the most mass, and around
        the outermost that hold any.
    conditionals, aside : tuple of Conditional
        Those that hold mass; and more beside them, which show how the other held values act there.
    """

    index: int
    values: Array
    shares: Array
    log_volumes: Array
    peak: Peak
    ends: tuple[Peak, ...]
    conditionals: tuple[Conditional, ...]
    aside: tuple[Conditional, ...]

    @property
    def informative(self) -> bool:
        """Whether enough conditionals hold mass to show a shape."""
        return len(self.conditionals) >= 3

    @property
    def endless(self) -> tuple[Peak, ...]:
        """The `ends` at which the mass has hardly fallen."""
        top = max(cut.height for cut in self.conditionals)
        outermost = zip(self.ends, (self.conditionals[0], self.conditionals[-1]), strict=True)
        return tuple(end for end, cut in outermost if cut.height > top - SMOOTH)

    def quantiles(self, shares: Array) -> Array:
        """Return the values below which these `shares` of the mass lie."""
        return np.asarray(np.interp(shares, self.shares, self.values))


class _Tracer:
    """Makes conditionals, or cuts, along ``held[own]``, near the Gaussian guess `start`."""

    def __init__(
        self, objective: Objective, start: Peak, held: Index, own: int, squeezed: int
    ) -> None:
        self._objective, self._held, self._own, self._squeezed = objective, held, own, squeezed
        self.free = free = np.setdiff1d(np.arange(len(start.x)), held)
        self.first = Conditional(start.x[held], start.given(free))
        whitening, given = start.scale.solve(np.eye(len(start.x))), self.first.peak.scale.full()
        #: How the free values follow the held ones, and the standard deviations of those.
        self.tangents = -given @ given.T @ whitening[free] @ whitening[held].T
        self.widths = start.scale.marginal()[held]

    def placed(self, at: Array, rest: Array) -> Array:
        """Return whole points, given rows of the free values."""
        x = np.empty((len(rest), len(at) + len(self.free)))
        x[:, self._held], x[:, self.free] = at, rest
        return x

    def cut(self, value: float, near: Conditional, other: Conditional | None) -> Conditional:
        """Return the conditional at `value`. The line from `other` to `near` shows the way."""
        own, at = self._own, near.at.copy()
        way = self.tangents[:, own]
        if other:
            way = (near.peak.x - other.peak.x) / (near.at[own] - other.at[own])
        at[own] = value
        return self._maximised(at, near, (value - near.at[own]) * way)

    def aside(self, cut: Conditional, widths: Array) -> list[Conditional]:
        """Return conditionals near `cut` at random places of any other held values."""
        others = np.arange(len(cut.at)) != self._own
        step = others * widths * self._objective.rng.choice([-1.0, 1.0], len(others))
        ways = [step, -step] if others.any() else []
        found = (self._maximised(cut.at + way, cut, 0 * cut.peak.x) for way in ways)
        return [near for near in found if near.peak.log_mass > cut.peak.log_mass - DEPTH]

    def whole(self, cut: Conditional, tangent: Array, widths: Array) -> Peak:
        """Return a Gaussian guess at all values around `cut`, which moves along `tangent`."""
        free, held, tangents = self.free, self._held, self.tangents.copy()
        tangents[:, self._own], root = tangent, np.zeros((len(free) + len(held),) * 2)
        root[np.ix_(free, free)], root[held, held] = cut.peak.scale.full(), widths
        root[np.ix_(free, held)] = tangents * widths
        return replace(cut.peak, x=self.placed(cut.at, cut.peak.x[None])[0], scale=Scale.of(root))

    def _maximised(self, at: Array, near: Conditional, ahead: Array) -> Conditional:
        within = self._objective.restricted(self.free, lambda rest: self.placed(at, rest))
        points = np.array([near.peak.x, near.peak.x + ahead])
        lps = within(points)
        guess = Peak(points[lps.argmax()], float(lps.max()), near.peak.scale)
        peak = maximise(within, guess, steps=NEWTON_STEPS) if guess.lp > -math.inf else guess
        log_width = (peak.scale.log_det - self.first.peak.scale.log_det) / len(self.free)
        return Conditional(at, peak, peak.log_mass + self._squeezed * log_width)


def marginal(
    objective: Objective, start: Peak, index: int, held: Index, squeezed: int, budget: float
) -> Marginal | None:
    """Return the marginal along `index`, unless `start` has no mass or the `budget` runs out.

    It is one of the `held` values. The others among them stay where `start` has them. So many
    of those are taken to be `squeezed` as the free values are, which counts in the mass.
    """
    own = held.tolist().index(index)
    tracer, origin = _Tracer(objective, start, held, own, squeezed), float(start.x[index])
    conditionals = {origin: tracer.cut(origin, tracer.first, None)}
    if conditionals[origin].peak.lp == -math.inf:
        return None
    for _ in range(MAX_CONDITIONALS):
        if not (todo := _next(conditionals, float(tracer.widths[own]), objective.reach[index])):
            break
        if objective.spent > budget:
            return None
        conditionals[todo[0]] = cut = tracer.cut(*todo)
        if (
            objective.claim
            and cut.height > max(own.height for own in conditionals.values()) - DEPTH
        ):
            objective.claim(tracer.placed(cut.at, cut.peak.x[None])[0])

    values = np.array(
        sorted(value for value, cut in conditionals.items() if cut.peak.lp > -math.inf)
    )
    found = [conditionals[value] for value in values]
    heights = np.array([cut.height for cut in found])
    heights = rounded(heights - heights.max())
    fine = np.interp(np.arange(FINE * len(values) - FINE + 1) / FINE, range(len(values)), values)
    density = np.exp(_smoothly(fine, values, heights))
    below = np.append(0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1])))
    shares = below / below[-1] if len(values) > 1 else np.ones(1)

    widths, tangents = tracer.widths.copy(), np.tile(tracer.tangents[:, own], (len(values), 1))
    if len(values) > 1:
        tangents = np.gradient([cut.peak.x for cut in found], values, axis=0)
        widths[own] = np.ptp(np.interp([0.16, 0.84], shares, fine)) / 2
    deep = np.flatnonzero(heights > -DEPTH)
    wholes = (
        tracer.whole(found[k], tangents[k], widths) for k in (np.argmax(heights), *deep[[0, -1]])
    )
    peak, *ends = (whole if whole.scale.sound else start for whole in wholes)
    log_volumes = np.interp(fine, values, [cut.peak.scale.log_det for cut in found])
    kept = tuple(found[k] for k in deep)
    aside = tuple(near for cut in kept[::2] for near in tracer.aside(cut, widths))
    return Marginal(index, fine, shares, log_volumes, peak, tuple(ends), kept, aside)


def _smoothly(at: Array, values: Array, heights: Array) -> Array:
    if len(values) == 1:
        return heights
    return np.asarray(scipy.interpolate.PchipInterpolator(values, heights)(at))


def _next(
    conditionals: dict[float, Conditional], width: float, reach: float
) -> tuple[float, Conditional, Conditional | None] | None:
    """Return the next value, the conditional to start from, and another that shows the way."""
    values = sorted(conditionals)
    heights = np.array([conditionals[value].height for value in values])
    heights -= heights.max()
    if len(values) == 1:
        return values[0] + width, conditionals[values[0]], None
    # The higher end first, since it may show that the other is deep enough already.
    for end, inner in sorted([(0, 1), (-1, -2)], key=lambda pair: -heights[pair[0]]):
        growth = FAST_GROWTH if abs(heights[end] - heights[inner]) < SMOOTH else GROWTH
        step = growth * (values[end] - values[inner])
        if heights[end] > -DEPTH and values[-1] - values[0] + abs(step) < 2 * reach:
            return values[end] + step, conditionals[values[end]], conditionals[values[inner]]
    gaps, peaks = np.diff(values), [conditionals[value].peak for value in values]
    # The errors of the others' log widths add up in a warp's misfit as a random walk does.
    volumes = np.array([peak.scale.log_det for peak in peaks]) * math.sqrt(2 / len(peaks[0].x))
    slopes = np.pad(np.diff([heights, volumes]) / gaps, ((0, 0), (1, 1)), "edge")
    bends = np.fmax(*np.abs(slopes[:, 2:] - slopes[:, :-2])) * gaps
    errors = np.maximum(np.where(np.isfinite(bends), bends, 0.0), np.abs(np.diff(heights)))
    for k in np.argsort(-np.maximum(heights[1:], heights[:-1])):
        low, high = sorted((k, k + 1), key=lambda place: heights[place])
        # Beside a wall the mass is highest just where it ends, so that place is sought.
        wall = heights[low] == -math.inf
        coarse = gaps[k] > WALL_GAP * width if wall else 2 * SMOOTH < errors[k] < math.inf
        if heights[high] > -DEPTH / 2 and coarse:
            return (
                (values[low] + values[high]) / 2,
                conditionals[values[high]],
                conditionals[values[low]],
            )
    return None
