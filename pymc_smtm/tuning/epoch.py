"""The draws of one epoch, and what they say about mixing."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.transition import ROW_ACCEPTED, ROW_EVALS, ROW_LEAPS, ROW_LP
from pymc_smtm.settings import Array
from pymc_smtm.tuning.mixing import autocorrelation_times

#: An epoch keeps at most this many rows and numbers, which bounds memory and time.
MAX_ROWS, MAX_NUMBERS = 4000, 2_000_000
#: But it may always keep this many rows, or it could never show enough effective draws to end.
ENOUGH_ROWS = 1000
#: Fewer rows of a chain than this say nothing about autocorrelation.
MIN_ROWS = 4
#: The variance of the log of an estimated time, times the effective draws: 2 (2 M + 1) / time,
#: for a window M of about two times (Sokal 1997).
LOG_TIME_VARIANCE = 8.0
#: In equilibrium the log density has a spread of about sqrt(d / 2). A change in its median of
#: this many spreads, and this much more, means that a chain has not arrived.
DRIFT_SPREADS, DRIFT_SLACK = 4.0, 5.0
#: With this many effective draws of the slowest value in an epoch, what was tuned can be trusted.
TRUSTED_ESS = 50.0
#: A chain that accepts a quarter of its moves fails this many in a row once in 100,000 times.
NEVER_MOVED = 40
#: A swept value that is away from its median in under this share of the draws is not measured. Its
#: few changes say nothing of its time, and a label may rightly never change.
RARE = 0.05


@dataclass(frozen=True)
class Mixing:
    """How the chains mixed. The defaults stand for draws that tell nothing.

    Attributes
    ----------
    time, ess : float
        The autocorrelation time in transitions, and the effective draws, of the slowest among the
        values, their distances from the median and the log density. The slowness of other steps,
        which thinning cannot mend, is left out.
    typical_ess : float
        The effective draws of the median value.
    lp_variance : float
        The variance of the log density.
    drifting : bool
        Whether a chain's log density was still rising, or far below another's.
    stuck : bool
        Whether no chain moved, though they had time to.
    """

    time: float = 1.0
    ess: float = 0.0
    typical_ess: float = 0.0
    lp_variance: float = 0.0
    drifting: bool = False
    stuck: bool = False

    @property
    def trusted(self) -> bool:
        """Whether what was tuned rests on enough draws from the bulk."""
        return self.ess >= TRUSTED_ESS and not self.drifting


@dataclass
class Epoch:
    """An epoch under way. Its arrays are replaced, never changed.

    Attributes
    ----------
    made : int
        Each chain's transitions so far.
    parts : tuple of ndarray
        Thinned draws of shape (chains, rows, d + 1), with the log density last.
    jumps : ndarray
        Beside other steps, each value's squared deviations and squared jumps within draws.
    tried : tuple of ndarray
        Like `parts`, the candidates of leaps. The log density is NaN for any other transition.
    points : tuple of ndarray
        A few whole points of a hierarchy, as rows.
    leaps, accepted : int
        The leaps that were tried, and those that were accepted.
    moved, evals : float
        The mean number of a chain's transitions that were accepted, and the evaluations of all.
    """

    made: int = 0
    parts: tuple[Array, ...] = ()
    jumps: Array = field(default_factory=lambda: np.zeros(0))
    tried: tuple[Array, ...] = ()
    points: tuple[Array, ...] = ()
    leaps: int = 0
    accepted: int = 0
    moved: float = 0.0
    evals: float = 0.0

    def add(self, x: Array, table: Array, tried: Array, length: int, shared: bool) -> None:
        """Take the next transitions of an epoch of `length`, as in a `Tape` for each chain."""
        draws = np.concatenate([x, table[..., ROW_LP, None]], axis=2)
        (chains, count, width), leaps = draws.shape, table[..., ROW_LEAPS] > 0
        rows = max(min(MAX_ROWS, max(MAX_NUMBERS // width, ENOUGH_ROWS)) // chains, 2 * MIN_ROWS)
        stride = math.ceil(length / rows)
        kept = slice(-self.made % stride, None, stride)
        self.parts, self.made = (*self.parts, draws[:, kept].copy()), self.made + count
        self.moved += float(table[..., ROW_ACCEPTED].sum()) / chains
        self.evals += (
            chains * count * float(np.median(table[..., ROW_EVALS]))
        )  # A task's are in one row.
        if tried.shape[1]:
            lps = np.nan_to_num(tried[..., -1], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            tried[..., -1] = np.where(leaps, lps, np.nan)
            self.tried = (*self.tried, tried[:, kept].copy())
            self.leaps += int(leaps.sum())
            self.accepted += int(table[leaps, ROW_ACCEPTED].sum())
        if shared:
            sums = np.stack([count * x.var(axis=1), (np.diff(x, axis=1) ** 2).sum(axis=1)]).sum(1)
            self.jumps = self.jumps + sums if self.jumps.size else sums

    def keep_points(self, x: Array, stride: int) -> None:
        """Keep one in `stride` of the next transitions' whole points. Call it before `add`."""
        self.points += (x[:, (-self.made - 1) % stride :: stride].reshape(-1, x.shape[2]).copy(),)

    @property
    def acceptance(self) -> float:
        """The share of its transitions that were accepted."""
        return self.moved / max(self.made, 1)

    @property
    def draws(self) -> Array:
        """The thinned draws, of shape (chains, rows, d + 1)."""
        return np.concatenate(self.parts, axis=1)

    @property
    def candidates(self) -> tuple[Array, Array]:
        """The points that thinned leaps tried, chain after chain, and their log densities."""
        rows = np.concatenate(np.concatenate(self.tried, axis=1))
        rows = rows[~np.isnan(rows[:, -1])]
        return rows[:, :-1], rows[:, -1]

    def mixing(self, mixture: Mixture) -> Mixing:
        """Measure the draws, as the `mixture` that they were made on sees them."""
        window = self.draws
        if len(mixture) == 1:
            window = unwarped(window, mixture.main)
        else:  # The values themselves show how slowly chains change modes.
            window[..., -1] -= mixture.locate(np.concatenate(window)[:, :-1])[0].reshape(
                len(window), -1
            )
        (chains, rows, width), dim = window.shape, len(mixture.main.loc)
        if rows < MIN_ROWS:
            return Mixing()
        if (window[:, :, :dim] == window[:, :1, :dim]).all():
            return Mixing(stuck=chains * self.made >= NEVER_MOVED)
        if (swept := window[..., dim:-1]).size:
            rare = (swept != np.median(swept, axis=(0, 1))).mean(axis=(0, 1)) < RARE
            window = np.delete(window, dim + np.flatnonzero(rare), axis=2)
        times, lps = autocorrelation_times(window) * (self.made / rows), window[..., -1]
        transitions, typical = chains * self.made, float(np.sort(times[0, :dim])[dim // 2])
        times[1, dim:-1] = 1.0  # A label may always be equally far from its median.
        # A flat density never changes, which is no sign of slow mixing.
        slowest = float(max(times[:, :-1].max(), times[0, -1] * (np.ptp(lps) > 1e-6)))
        # The largest of many estimates is too large, by a number of errors that grows with them.
        errors = math.sqrt(2 * math.log(times.size)) - 1
        error = math.sqrt(LOG_TIME_VARIANCE * slowest / transitions)
        time = max(typical, slowest * math.exp(-errors * error))
        if self.jumps.size:
            # For an autoregression, this ratio is the autocorrelation time plus one.
            own = max(1.0, float((4 * self.jumps[0] / (self.jumps[1] + 1e-300)).max()))
            time, slowest = min(time, own), min(slowest, own)
        early, late = (np.sort(half)[:, half.shape[1] // 2] for half in np.array_split(lps, 2, 1))
        margin = DRIFT_SPREADS * math.sqrt((width - 1) / 2) + DRIFT_SLACK
        ess, moving = transitions / slowest, max(np.ptp(late) / 2, (late - early).max()) > margin
        drifting = bool(moving and ess < TRUSTED_ESS)
        return Mixing(time, ess, transitions / typical, float(lps.var()), drifting)


def unwarped(draws: Array, sphere: Geometry) -> Array:
    """Return `draws`, whose last axis ends with the log density, as `sphere` sees them."""
    if not sphere.warp:
        return draws
    rows, dim = draws.reshape(-1, draws.shape[-1]), len(sphere.loc)
    inputs, jacobians = sphere.unwarp(rows[:, :dim])
    return np.column_stack([inputs, rows[:, dim:-1], rows[:, -1] + jacobians]).reshape(draws.shape)
