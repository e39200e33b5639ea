"""Modes that differ only in their labels, as those of a mixture model do.

If one peak's values are another's in a different order, that reordering of any third peak is likely
to be a peak too. Random starts would take many tries to meet the last few of them.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array

#: Such peaks are as high as each other to within this, which is what Newton's method leaves.
SAME_HEIGHT = 0.5
#: Two values are the same within this many deviations, and two places differ past the second.
SAME_VALUE, NEW_PLACE = 1.0, 3.0
#: Triples of peaks that are tried for each image that is wanted.
TRIES = 4
#: Past this many values, matching them takes longer than L-BFGS.
MAX_DIM = 300


def switched_peaks(peaks: Sequence[Peak], count: int, rng: np.random.Generator) -> Array:
    """Return up to `count` points where the best peak may be with its labels switched, as rows."""
    best = max(peaks, key=lambda peak: peak.log_mass)
    twins = [peak for peak in peaks if abs(peak.lp - best.lp) < SAME_HEIGHT]
    places, known = np.array([peak.x for peak in twins]), len(twins)
    if known < 2 or len(best.x) > MAX_DIM:
        return places[:0]
    spreads = [peak.scale.marginal() for peak in twins]
    for a, b, c in rng.integers(known, size=(TRIES * count, 3)):
        gaps = np.abs(places[b][:, None] - places[a]) / spreads[b][:, None]
        order = scipy.optimize.linear_sum_assignment(np.minimum(gaps, NEW_PLACE))[1]
        # Values that are no reordering, such as those of a simplex, are left to L-BFGS.
        matched = gaps[np.arange(len(order)), order] < SAME_VALUE
        image = np.where(matched, places[c][order], places[c])
        distances = (np.abs(places - image) / spreads[c][order])[:, matched].max(axis=1, initial=0)
        if distances.min() > NEW_PLACE and len(places) < known + count:
            places = np.vstack([places, image])
    return places[known:]
