"""The peaks that are known, and which of them a new place belongs to."""

import math
from dataclasses import dataclass

from pymc_smtm.search.climb import MAX_STEPS, NOISE_MARGIN, Peak, climb
from pymc_smtm.search.objective import Objective
from pymc_smtm.search.valleys import MAX_BENDS, VALLEY, joined

#: A peak with less than e^-7, a thousandth, of the mass of the best is negligible. Laplace's
#: estimate of a mass errs by up to the second number for each dimension, as on a Student t.
NEGLIGIBLE, MASS_ERROR = 7.0, 1 / 3
#: A height is promising if it would matter on a peak this many times as wide as the best.
WIDER = 3.0
#: A new peak is looked for on the slopes of this many of the nearest known places or modes.
NEIGHBOURS = 2
#: Two summits with no valley between them still need a sphere each if one is this many times as
#: wide as the other, and their masses are within the second number of nats.
UNLIKE, COMPARABLE = 4.0, 4.0
#: The narrow one must lie within this many deviations more than a typical draw of the wide one.
UPON = 3.0


@dataclass
class Landscape:
    """The separate `peaks`, and other `spots` that climbs ended on, each joined to its owner."""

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
    def summits(self) -> int:
        """How many of the peaks are level, and not merely where a climb gave up."""
        return sum(peak.summit for peak in self.peaks)

    @property
    def modes(self) -> list[Peak]:
        """The peaks that matter, by Laplace's estimates."""
        return self._above(self.best.log_mass - NEGLIGIBLE) if self.peaks else []

    @property
    def major(self) -> list[Peak]:
        """Those that may matter, given that those estimates err."""
        return self._above(self._floor) if self.peaks else []

    def _above(self, floor: float) -> list[Peak]:
        return [peak for peak in self.peaks if not peak.log_mass < floor]

    @property
    def _floor(self) -> float:
        best = self.best
        return best.log_mass - NEGLIGIBLE - MASS_ERROR * len(best.x) - NOISE_MARGIN * best.noise

    def spots_of(self, peak: Peak) -> tuple[Peak, ...]:
        """Return the spots that belong to `peak`."""
        return tuple(p for k, p in self.places if self.peaks[k] is peak and p is not peak)

    def promising(self, lp: float) -> bool:
        """Tell whether a peak of this height may matter."""
        best = self.best
        return lp + best.scale.log_det + len(best.x) * math.log(WIDER) > self._floor

    def recognise(self, objective: Objective, start: Peak) -> int | None:
        """Return the peak that `start` is in, or on the slope of, if it takes no climb to tell."""
        for k, place in self.places:
            if place.holds(start.x[None], start.lp, objective.reach)[0]:
                return k
        found = self._region(objective, start, bends=0)
        return None if found is None or start.lp > self.peaks[found].lp + VALLEY else found

    def explore(self, objective: Objective, start: Peak, steps: int = MAX_STEPS) -> int:
        """Climb, for more than `steps` only if that looks worth it, and return the peak reached."""
        peak = climb(objective, start, self.peaks, steps)
        if steps < MAX_STEPS and not peak.summit and peak.log_mass > self._floor:
            peak = climb(objective, peak, self.peaks)
        if peak in self.peaks:
            return self.peaks.index(peak)
        # Two spots on one curved ridge are not two modes.
        matters = self.peaks and (peak.summit or peak.log_mass > self._floor)
        k = self._region(objective, peak, MAX_BENDS if matters else 0)
        if k is None or _unlike(peak, self.peaks[k]):
            self.peaks += (peak,)
            return len(self.peaks) - 1
        if peak.log_mass > self.peaks[k].log_mass + VALLEY + NOISE_MARGIN * peak.noise:
            self.peaks, peak = (*self.peaks[:k], peak, *self.peaks[k + 1 :]), self.peaks[k]
        self.spots, self.owners = (*self.spots, peak), (*self.owners, k)
        return k

    def _region(self, objective: Objective, start: Peak, bends: int) -> int | None:
        """Return the index of a peak that no valley parts from `start`."""
        # A low spot may be joined to two peaks, and yet lie in the valley between them.
        high = [(k, p) for k, p in self.places if p.lp > min(start.lp, self.peaks[k].lp) - VALLEY]
        high.sort(key=lambda pair: pair[1].squares(start.x[None], objective.reach)[0])
        if bends:  # On a bent ridge, the nearest places may all be another mode's.
            nearest: dict[int, Peak] = {}
            for k, place in high:
                nearest.setdefault(k, place)
            high = list(nearest.items())
        for k, place in high[:NEIGHBOURS]:
            if joined(objective, start, place, bends):
                return k
        return None


def _unlike(one: Peak, other: Peak) -> bool:
    narrow, wide = sorted((one, other), key=lambda peak: peak.scale.log_det)
    narrowing = (wide.scale.log_det - narrow.scale.log_det) / len(one.x)
    comparable = abs(one.log_mass - other.log_mass) < COMPARABLE
    # Widths vary along a bent ridge too, but there neither lies on the other.
    upon = wide.distance(narrow.x) < math.sqrt(len(one.x)) + UPON
    return one.summit and other.summit and comparable and upon and narrowing > math.log(UNLIKE)
