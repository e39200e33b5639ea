"""The peaks that are known, and which of them a new place belongs to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pymc_smtm.search.density import Objective
from pymc_smtm.search.newton import NOISE_MARGIN, SMALL_GAIN, SUMMIT_BONUS, Peak, maximise
from pymc_smtm.search.valleys import MAX_BENDS, VALLEY, dips, joined

#: A peak with less than e^-7, a thousandth, of the mass of the best is negligible. Laplace's
#: estimate of a mass errs by up to the second number for each dimension, as on a Student t.
NEGLIGIBLE, MASS_ERROR = 7.0, 1 / 3
#: A height is promising if it would matter on a peak this many times as wide as the best.
WIDER = 3.0
#: A new peak is compared with this many of the nearest known ones.
NEIGHBOURS = 2


@dataclass
class Landscape:
    """The separate `peaks`, and other `spots` that Newton's method ended on, each with its peak."""

    peaks: tuple[Peak, ...] = ()
    spots: tuple[Peak, ...] = ()
    owners: tuple[int, ...] = ()

    @property
    def places(self) -> list[tuple[int, Peak]]:
        """Each peak and each spot, after the index of the peak that it belongs to."""
        return [*enumerate(self.peaks), *zip(self.owners, self.spots, strict=True)]

    @property
    def best(self) -> Peak:
        """The peak with the most mass."""
        return max(self.peaks, key=lambda peak: peak.log_mass)

    @property
    def modes(self) -> list[Peak]:
        """The peaks that matter, by Laplace's estimates."""
        floor = self.best.log_mass - NEGLIGIBLE if self.peaks else 0.0
        return [peak for peak in self.peaks if not peak.log_mass < floor]

    @property
    def massive(self) -> list[Peak]:
        """Those that may matter, given that those estimates err."""
        return [peak for peak in self.peaks if not peak.log_mass < self._floor]

    @property
    def major(self) -> list[Peak]:
        """Those, and any high peak, for it may be the end of a neck. The best is first."""
        high, massive = self.best.lp - VALLEY, self.massive
        major = (peak for peak in self.peaks if peak in massive or peak.lp > high)
        return sorted(major, key=lambda peak: -peak.log_mass)

    @property
    def _floor(self) -> float:
        best = self.best
        return best.log_mass - NEGLIGIBLE - MASS_ERROR * len(best.x) - NOISE_MARGIN * best.noise

    def promising(self, lp: float) -> bool:
        """Tell whether a peak of this height may matter."""
        best = self.best
        return best.log_mass + lp - best.lp + len(best.x) * math.log(WIDER) > self._floor

    def slopes_of(self, objective: Objective, points: Sequence[Peak]) -> list[int | None]:
        """Return for each point the nearest peak, unless a valley crosses the straight way."""
        nearest = [self._nearest(objective, point)[0] for point in points]
        pairs = [(point, place) for point, (_, place) in zip(points, nearest, strict=True)]
        found = dips(objective, pairs) if pairs else []
        return [None if dip.valley else k for dip, (k, _) in zip(found, nearest, strict=True)]

    def explore(self, objective: Objective, start: Peak) -> int:
        """Go uphill from `start`, remember where that ends, and return the index of its peak."""
        peak = maximise(objective, start, self.peaks)
        if peak in self.peaks:
            return self.peaks.index(peak)
        # Two spots on one curved ridge are not two modes.
        bends = MAX_BENDS if self.peaks and peak.log_mass > self._floor else 0
        for k, place in self._nearest(objective, peak)[:NEIGHBOURS]:
            if joined(objective, peak, place, bends):
                bonus = SUMMIT_BONUS * (peak.summit - self.peaks[k].summit)
                margin = SMALL_GAIN + NOISE_MARGIN * peak.noise - bonus
                if peak.log_mass > self.peaks[k].log_mass + margin:
                    self.peaks, peak = (*self.peaks[:k], peak, *self.peaks[k + 1 :]), self.peaks[k]
                self.spots, self.owners = (*self.spots, peak), (*self.owners, k)
                return k
        self.peaks += (peak,)
        return len(self.peaks) - 1

    def _nearest(self, objective: Objective, point: Peak) -> list[tuple[int, Peak]]:
        """Return each peak's nearest place to `point`, the nearest first."""
        # A low spot may be joined to two peaks, and yet lie in the valley between them.
        high = [(k, p) for k, p in self.places if p.lp >= min(point.lp, self.peaks[k].lp) - VALLEY]
        high.sort(key=lambda pair: pair[1].squares(point.x[None], objective.reach)[0])
        nearest: dict[int, Peak] = {}
        for k, place in high:
            nearest.setdefault(k, place)
        return list(nearest.items())
