"""The mass along one value, from slices through the density.

Each slice holds that value fixed, and climbs to the peak of the others for Laplace's estimate of
their mass (Tierney and Kadane 1986). So it needs no chain to have gone there. It finds the bulk of
a hierarchy whose density is highest in its neck, and the mass of a neck that chains miss.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.climb import Peak, climb
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.site import rounded
from pymc_smtm.settings import Array, Index

#: Slices go outwards until the mass has fallen by this many nats, which leaves a thousandth.
DEPTH = 7.0
#: Among those within half that depth, no two neighbours differ by more than this.
SMOOTH = 2.0
#: A step outwards grows by the first factor, or by the second if the last changed the mass by
#: less than `SMOOTH`, as all along a neck.
GROWTH, FAST_GROWTH = 1.1, 1.6
#: A wall is found to within this share of the width.
WALL_GAP = 0.02
#: Bounds the work, for a tail can be as heavy as it likes.
MAX_SLICES = 24
#: The most Newton steps in a slice. It starts beside another, so one or two are the rule.
CLIMB_STEPS = 8
#: Points that correct Laplace's estimate of each slice, where it is skewed or its climb went wrong.
WEIGHINGS = 48
#: Points at which the mass is interpolated between two slices.
FINE = 8
#: In a slice the other held values shift at most this often, by at most this many of their widths,
#: and not for a gain in log mass below the third number.
SHIFTS, MAX_SHIFT, SMALL_GAIN = 3, 2.0, 0.15
#: Their slopes are measured over this share of their widths.
NUDGE = 0.05


@dataclass(frozen=True)
class Slice:
    """The `peak` of the free values, where the held ones are `at` these.

    `correction` is what importance sampling adds to Laplace's estimate of its log mass.
    """

    at: Array
    peak: Peak
    correction: float = 0.0

    @property
    def height(self) -> float:
        """Its log mass."""
        return self.peak.log_mass + self.correction

    def holding(self, place: int) -> "Slice":
        """Return the same mass, with the free value at this `place` now held last, at its peak."""
        given = _given(self.peak, np.delete(np.arange(len(self.peak.x)), place))
        return Slice(np.append(self.at, self.peak.x[place]), given, self.height - given.log_mass)


@dataclass(frozen=True)
class Profile:
    """The mass along the value at `index`.

    Attributes
    ----------
    values, shares, log_volumes : ndarray
        Increasing values; the share of the mass below each; the log volume of the others there.
    peak, ends : Peak, and a tuple of two
        Gaussian guesses at all the values: around the slice with the most mass, and around the
        outermost that hold any.
    slices, aside : tuple of Slice
        Those that hold mass; and more beside them, which show how the other held values act there.
    """

    index: int
    values: Array
    shares: Array
    log_volumes: Array
    peak: Peak
    ends: tuple[Peak, ...]
    slices: tuple[Slice, ...]
    aside: tuple[Slice, ...]

    @property
    def informative(self) -> bool:
        """Whether enough slices hold mass to show a shape."""
        return len(self.slices) >= 3

    @property
    def endless(self) -> tuple[Peak, ...]:
        """The `ends` at which the mass has hardly fallen."""
        top = max(cut.height for cut in self.slices)
        outermost = zip(self.ends, (self.slices[0], self.slices[-1]), strict=True)
        return tuple(end for end, cut in outermost if cut.height > top - SMOOTH)

    def quantiles(self, shares: Array) -> Array:
        """Return the values below which these `shares` of the mass lie."""
        return np.asarray(np.interp(shares, self.shares, self.values))

    def holding(self, place: int) -> "Profile":
        """Return the same, with the free value at this `place` held in all its slices."""
        slices, aside = (
            tuple(cut.holding(place) for cut in own) for own in (self.slices, self.aside)
        )
        return replace(self, slices=slices, aside=aside)


def _given(peak: Peak, free: Index) -> Peak:
    """Return the Gaussian of the `free` values, with the others at the `peak`."""
    whitening = peak.scale.solve(np.eye(len(peak.x)))
    root = np.linalg.inv(np.linalg.qr(whitening[free].T, mode="r"))
    return Peak(peak.x[free], peak.lp, Scale.of(root))


class _Slicer:
    """Cuts along ``held[own]``, near the Gaussian guess `start`."""

    def __init__(self, objective: Objective, start: Peak, held: Index, own: int) -> None:
        self._objective, self._held, self._own = objective, held, own
        self.free = free = np.setdiff1d(np.arange(len(start.x)), held)
        self.first = Slice(start.x[held], _given(start, free))
        whitening, given = start.scale.solve(np.eye(len(start.x))), self.first.peak.scale.full()
        #: How the free values follow the held ones, and the standard deviations of those.
        self.tangents = -given @ given.T @ whitening[free] @ whitening[held].T
        self.widths = start.scale.marginal()[held]

    def placed(self, at: Array, rest: Array) -> Array:
        """Return whole points, given rows of the free values."""
        x = np.empty((len(rest), len(at) + len(self.free)))
        x[:, self._held], x[:, self.free] = at, rest
        return x

    def cut(self, value: float, near: Slice, other: Slice | None) -> Slice:
        """Return the slice at `value`. The line from `other` to `near` shows the way."""
        own, at = self._own, near.at.copy()
        way = self.tangents[:, own]
        if other:
            way = (near.peak.x - other.peak.x) / (near.at[own] - other.at[own])
        at[own] = value
        best, reach = self._climbed(at, near, (value - near.at[own]) * way), MAX_SHIFT
        for _ in range(SHIFTS * (len(at) > 1 and best.peak.lp > -math.inf)):
            if (slopes := self._slopes(best)) @ slopes / 2 < SMALL_GAIN:
                break
            step = self.widths * slopes * min(1.0, reach / np.abs(slopes).max())
            trial = self._climbed(best.at + step, best, self.tangents @ step)
            if trial.peak.log_mass > best.peak.log_mass:
                best = trial
            else:
                reach = np.abs(step / self.widths).max() / 3
        return self._weighed(best) if best.peak.lp > -math.inf else best

    def _weighed(self, cut: Slice) -> Slice:
        peak, w = cut.peak, self._objective.rng.standard_normal((WEIGHINGS, len(self.free)))
        lps = self._objective(self.placed(cut.at, peak.x + peak.scale.apply(w)))
        # The peak itself counts as one more point, so some weight is never zero.
        weights = np.append(rounded(lps - peak.lp) + (w * w).sum(axis=1) / 2, 0)
        return replace(cut, correction=float(np.logaddexp.reduce(weights)) - math.log(len(weights)))

    def aside(self, cut: Slice, widths: Array) -> list[Slice]:
        """Return slices near `cut` at random places of the other held values, if there are any."""
        others = np.arange(len(cut.at)) != self._own
        step = others * widths * self._objective.rng.choice([-1.0, 1.0], len(others))
        ways = [step, -step] if others.any() else []
        found = (self._climbed(cut.at + way, cut, 0 * cut.peak.x) for way in ways)
        return [near for near in found if near.peak.log_mass > cut.peak.log_mass - DEPTH]

    def whole(self, cut: Slice, tangent: Array, widths: Array) -> Peak:
        """Return a Gaussian guess at all values around `cut`, which moves along `tangent`."""
        free, held, tangents = self.free, self._held, self.tangents.copy()
        tangents[:, self._own], root = tangent, np.zeros((len(free) + len(held),) * 2)
        root[np.ix_(free, free)], root[held, held] = cut.peak.scale.full(), widths
        root[np.ix_(free, held)] = tangents * widths
        return replace(cut.peak, x=self.placed(cut.at, cut.peak.x[None])[0], scale=Scale.of(root))

    def claim(self, cut: Slice, near: Slice) -> None:
        """Claim for this mode the space around `cut`, as far as the step from `near` was long."""
        if self._objective.claim is None:
            return
        step, widths = (cut.at - near.at)[self._own], self.widths.copy()
        widths[self._own] = abs(step)
        if (place := self.whole(cut, (cut.peak.x - near.peak.x) / step, widths)).scale.sound:
            self._objective.claim(place)

    def _climbed(self, at: Array, near: Slice, ahead: Array) -> Slice:
        within = self._objective.restricted(self.free, lambda rest: self.placed(at, rest))
        points = np.array([near.peak.x, near.peak.x + ahead])
        lps = within(points)
        guess = Peak(points[lps.argmax()], float(lps.max()), near.peak.scale)
        return Slice(at, climb(within, guess, steps=CLIMB_STEPS) if guess.lp > -math.inf else guess)

    def _slopes(self, cut: Slice) -> Array:
        """Return the slope of the log mass along the other held values, in units of their widths.

        It is the mean slope of the log density over the slice (Fisher's identity). One point each
        way along each axis gives that mean exactly, where the slope is quadratic.
        """
        axes, slopes = cut.peak.scale.full().T, np.zeros(len(cut.at))
        rest = cut.peak.x + np.vstack([0 * cut.peak.x, axes, -axes])
        for k, nudge in enumerate(NUDGE * np.diag(self.widths)):
            if k != self._own:
                up, down = (self._objective(self.placed(cut.at + n, rest)) for n in (nudge, -nudge))
                rises = rounded(up - down) / (2 * NUDGE)
                slopes[k] = rises[0] + (rises[1:] - rises[0]).sum() / 2
        return np.where(np.isfinite(slopes), slopes, 0.0)


def profile(
    objective: Objective, start: Peak, index: int, held: Index, budget: int
) -> Profile | None:
    """Slice along `index` from `start`, unless that has no mass or the `budget` runs out first.

    It is one of the `held` values, which no climb moves. The others among them go to where the
    slice has the most mass.
    """
    own = held.tolist().index(index)
    slicer, origin = _Slicer(objective, start, held, own), float(start.x[index])
    slices = {origin: slicer.cut(origin, slicer.first, None)}
    if slices[origin].peak.lp == -math.inf:
        return None
    for _ in range(MAX_SLICES):
        if not (todo := _next(slices, float(slicer.widths[own]), objective.reach[index])):
            break
        if objective.spent > budget:
            return None
        slices[todo[0]] = cut = slicer.cut(*todo)
        if cut.height > max(other.height for other in slices.values()) - DEPTH:
            slicer.claim(cut, todo[1])

    values = np.array(sorted(value for value, cut in slices.items() if cut.peak.lp > -math.inf))
    found = [slices[value] for value in values]
    heights = np.array([cut.height for cut in found])
    heights = rounded(heights - heights.max())
    fine = np.interp(np.arange(FINE * len(values) - FINE + 1) / FINE, range(len(values)), values)
    density = np.exp(_smoothly(fine, values, heights))
    below = np.append(0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1])))
    shares = below / below[-1] if len(values) > 1 else np.ones(1)

    widths, tangents = slicer.widths.copy(), np.tile(slicer.tangents[:, own], (len(values), 1))
    if len(values) > 1:
        tangents = np.gradient([cut.peak.x for cut in found], values, axis=0)
        widths[own] = np.ptp(np.interp([0.16, 0.84], shares, fine)) / 2
    deep = np.flatnonzero(heights > -DEPTH)
    wholes = (
        slicer.whole(found[k], tangents[k], widths) for k in (np.argmax(heights), *deep[[0, -1]])
    )
    peak, *ends = (whole if whole.scale.sound else start for whole in wholes)
    log_volumes = np.interp(fine, values, [cut.peak.scale.log_det for cut in found])
    kept = tuple(found[k] for k in deep)
    aside = tuple(near for cut in kept for near in slicer.aside(cut, widths))
    return Profile(index, fine, shares, log_volumes, peak, tuple(ends), kept, aside)


def _smoothly(at: Array, values: Array, heights: Array) -> Array:
    if len(values) == 1:
        return heights
    return np.asarray(scipy.interpolate.PchipInterpolator(values, heights)(at))


def _next(
    slices: dict[float, Slice], width: float, reach: float
) -> tuple[float, Slice, Slice | None] | None:
    """Return where to slice next, the slice to start from, and another that shows the way."""
    values = sorted(slices)
    heights = np.array([slices[value].height for value in values])
    heights -= heights.max()
    if len(values) == 1:
        return values[0] + width, slices[values[0]], None
    # The higher end first, since it may show that the other is deep enough already.
    for end, inner in sorted([(0, 1), (-1, -2)], key=lambda pair: -heights[pair[0]]):
        growth = FAST_GROWTH if abs(heights[end] - heights[inner]) < SMOOTH else GROWTH
        step = growth * (values[end] - values[inner])
        if heights[end] > -DEPTH and values[-1] - values[0] + abs(step) < 2 * reach:
            return values[end] + step, slices[values[end]], slices[values[inner]]
    gaps = np.diff(values)
    slopes = np.pad(np.diff(heights) / gaps, 1, "edge")
    errors = np.maximum(np.abs(slopes[2:] - slopes[:-2]) * gaps, np.abs(np.diff(heights)))
    for k in np.argsort(-np.maximum(heights[1:], heights[:-1])):
        low, high = sorted((k, k + 1), key=lambda place: heights[place])
        # Beside a wall the mass is highest just where it ends, so that place is sought.
        wall = heights[low] == -math.inf
        coarse = gaps[k] > WALL_GAP * width if wall else 2 * SMOOTH < errors[k] < math.inf
        if heights[high] > -DEPTH / 2 and coarse:
            return (values[low] + values[high]) / 2, slices[values[high]], slices[values[low]]
    return None
