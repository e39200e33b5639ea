"""The part of space that belongs to one mode, for the work on its warp.

A point belongs to the mode whose sphere is densest there. A sphere is straight, so that alone would
give the arms of a bent mode to its neighbours. So each place that is known to be in a mode has a
sphere too, and a mode gains places as its slices follow it outwards.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.search.climb import Peak
from pymc_smtm.search.objective import Objective
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.modes import Mode
from pymc_smtm.tuning.sphere import around

#: The modes together have at most this many places, whose matrices hold at most the second number
#: of entries. Each place adds to the cost of every point.
MAX_PLACES, MAX_ENTRIES = 256, 10**6


def within(
    objective: Objective, settings: Settings, mixture: Mixture, modes: tuple[Mode, ...], k: int
) -> Objective:
    """Return the density of mode `k` alone. What it claims is added to that mode's places."""
    if len(modes) == 1:
        return objective
    room = min(MAX_PLACES, MAX_ENTRIES // settings.dim**2) // len(modes)

    def charted() -> Mixture:
        outlines, places = mixture.affine, [mode.places[:room] for mode in modes]
        owners = tuple(j for j, own in enumerate(places) for _ in own)
        spheres = (around(place, settings, objective.reach) for own in places for place in own)
        weights = outlines.weights[[*range(len(modes)), *owners]]
        return Mixture((*outlines.spheres, *spheres), weights / weights.sum(), owners)

    chart = charted()

    def holds(x: Array) -> NDArray[np.bool_]:
        return np.asarray(chart.locate(x)[1] == k)

    def claim(place: Peak) -> None:
        nonlocal chart
        if len(modes[k].places) < room:
            modes[k].places += (place,)
            chart = charted()

    return replace(objective.confined(holds), claim=claim)
