"""Differences of a log density around a point, and the lengths to take them over.

Differences are taken over about one standard deviation, not over a tiny step. So kinks, walls
and the noise of a solver do little harm, and no unit of length is assumed.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.jit import compiled
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import batches
from pymc_smtm.settings import Array, Index
from pymc_smtm.targets.protocol import LogDensity

Mask = NDArray[np.bool_]

#: A probe's length will do once the second difference is within this factor of its goal.
BEND_TOLERANCE = 4.0
#: A probe's length changes by at most this factor at first, so that a black box is not sent
#: absurd values, and then by its powers up to the limit, so that any unit is found soon.
FIRST_GROWTH, MAX_GROWTH = 4.0, 1e4
#: Enough rounds to cross 50 orders of magnitude and then bisect.
MAX_PROBES = 20
#: Differences are rounded to this, so that the last bits of a density cannot change the draws.
GRAIN = 2.0**-16


def rounded(rises: Array) -> Array:
    """Drop the last bits of differences in log density, so that they change no draw."""
    return np.rint(rises / GRAIN) * GRAIN


@dataclass(frozen=True)
class Site:
    """A point, and the fall in log density that counts as one unit around it."""

    logp: LogDensity
    x: Array
    lp: float
    drop: float
    reach: Array

    def rises(self, steps: Array) -> Array:
        """Return the change in log density at each of `steps`, in units of `drop`.

        The steps may be stacked along several axes, and go out as one batch.
        """
        if steps.ndim > 2:
            return self.rises(steps.reshape(-1, len(self.x))).reshape(steps.shape[:-1])
        inside = (np.abs(steps) < self.reach).all(axis=1)
        if inside.all():
            values = self.logp(self.x + steps)
        else:
            values = np.full(len(steps), -np.inf)
            values[inside] = self.logp(self.x + steps[inside])
        return rounded((values - self.lp) / self.drop)

    def both_ways(self, steps: Array) -> Array:
        """Return the rises forwards in one row, and backwards in another."""
        return self.rises(np.concatenate([steps, -steps])).reshape(2, -1)


def axis_rows(indices: Index, lengths: Array | float, dim: int) -> Array:
    """Return a step of each of these `lengths` along each of these axes."""
    rows = np.zeros((len(indices), dim))
    rows[np.arange(len(indices)), indices] = lengths
    return rows


def third_differences(site: Site, offset: Array, steps: Array, wall: float = 1.0) -> Array:
    """Return the size of the third difference along each of the `steps`, or at a wall `wall`."""
    rises = site.rises(np.stack([offset + at * steps for at in (-1.5, -0.5, 0.5, 1.5)], axis=-2))
    return np.nan_to_num(np.abs(rises @ [1, -3, 3, -1]), nan=wall, posinf=wall)


def probe(site: Site, scale: Scale) -> tuple[Scale, Array]:
    """Resize each axis of `scale` until the second difference along it is about one unit.

    Returns the new scale, and the rises one step forwards and backwards along each new axis.
    """
    dim = len(site.x)
    # Columns: the length to try, the longest too short, the shortest too long, the growth allowed.
    hunt = np.tile([1.0, 0.0, np.inf, FIRST_GROWTH], (dim, 1))
    lengths, rises, done = np.ones(dim), np.zeros((2, dim)), np.zeros(dim, bool)
    for _ in range(MAX_PROBES):
        active = np.flatnonzero(~done)
        if not len(active):
            break
        for batch in batches(len(active), dim):
            axes = active[batch]
            found = site.both_ways(scale.apply(axis_rows(axes, hunt[axes, 0], dim)))
            _narrow(axes, found, hunt, lengths, rises, done)
    return scale.times(lengths), rises


@compiled
def _narrow(
    axes: Index, found: Array, hunt: Array, lengths: Array, rises: Array, done: Mask
) -> None:
    """Judge one probe of each of `axes`, keep it if it is the best yet, and choose the next."""
    for k in range(len(axes)):
        i, up, down = axes[k], found[0, k], found[1, k]
        length, short, long, growth = hunt[i]
        # Against a wall, the open side alone must tell the width.
        bend = abs(up + down) if up + down > -math.inf else 2 * abs(max(up, down))
        if bend < BEND_TOLERANCE or short == 0.0:
            lengths[i], rises[0, i], rises[1, i] = length, up, down
        if bend < 1.0:
            short = length
        else:
            long = length
        done[i] = 1 / BEND_TOLERANCE < bend < BEND_TOLERANCE or long < 2 * short
        if short > 0.0 and long < math.inf:
            length = math.sqrt(short * long)
        else:
            length *= min(max(1 / math.sqrt(bend), 1 / growth), growth)
        hunt[i, 0], hunt[i, 1], hunt[i, 2] = length, short, long
        hunt[i, 3] = min(growth * growth, MAX_GROWTH)
