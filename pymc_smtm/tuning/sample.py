"""One weighted sample of the posterior, from the archive and the chains' latest draws.

The draws count as one more batch, whose proposal is the posterior itself (Vardi 1985; Meng and
Wong 1996). So the archive rules where leaps work, and the draws where they do not, as in many
dimensions; and no single point can outweigh an effective draw.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from pymc_smtm.search.derivatives import rounded
from pymc_smtm.settings import Array
from pymc_smtm.tuning.archive import Archive

#: The log evidence lies no further than this beyond the points' own guesses at it.
MARGIN = 40.0
#: No draw is worth more than this share of an independent point, since leaps are rejected at times.
MAX_WORTH = 0.9


@dataclass(frozen=True)
class Draws:
    """Rows of points that end with their log densities, chain after chain, and their worth."""

    rows: Array = field(default_factory=lambda: np.zeros((0, 0)))
    ess: float = 0.0


@dataclass(frozen=True)
class Sample:
    """Points whose `weights` sum to 1. Its two halves are independent, if it has several chains.

    Attributes
    ----------
    logs : ndarray
        The log densities less `log_evidence`, which is NaN if the archive is empty.
    worths : ndarray
        The share of an independent point that each is: 1 in the archive, and less for a draw.
    """

    x: Array
    logs: Array
    weights: Array
    worths: Array
    log_evidence: float

    def ess(self, weights: Array) -> float:
        """Return the effective size under any `weights` of its points (Kish 1965)."""
        weights = weights / (weights.max() or 1.0)
        return float(weights.sum() ** 2 / max(float(weights @ (weights / self.worths)), 1.0))


def pool(archive: Archive, draws: Draws) -> Sample:
    """Return the sample, of which either part may be empty."""
    parts = [(batch.x, batch.lps) for batch in archive.batches if len(batch.x)]
    count, ess = len(draws.rows), max(draws.ess, 1.0)
    if count:
        parts.append((draws.rows[:, :-1], draws.rows[:, -1]))
    x, lps = map(np.concatenate, zip(*parts, strict=True))
    worths = np.append(np.ones(len(archive)), np.full(count, min(ess / max(count, 1), MAX_WORTH)))
    if not len(archive):
        return Sample(x, np.full(count, math.nan), np.full(count, 1 / count), worths, math.nan)
    top = float(lps.max())
    expected = np.logaddexp.reduce(archive.logs)
    logs = rounded(lps - top)
    if count:
        expected = np.append(expected, archive.log_expected(x[-count:]))
    # Far enough out, a proposal's density underflows. Such a point gets the largest ratio known.
    ratios = logs - expected
    ratios = np.minimum(ratios, ratios[np.isfinite(ratios)].max(initial=0.0))
    if count:
        odds = math.log(worths[-1] * count) + ratios
        level = _level(odds[:-count], odds[-count:], worths[-1])
        weights = worths * expit(odds - level)
    else:
        level, weights = float(logsumexp(ratios)), softmax(ratios)
    # Each batch is in the order of its chains.
    order = np.argsort(
        np.concatenate([np.arange(len(own)) / len(own) for own, _ in parts]), kind="stable"
    )
    weights = weights[order] / weights.sum()
    return Sample(x[order], logs[order] - level, weights, worths[order], top + level)


def _level(proposed: Array, drawn: Array, worth: float) -> float:
    """Return the log evidence, from the log odds that a point is a draw, were that evidence 1."""

    def surplus(level: float) -> float:
        # The half settles it where the two do not overlap at all.
        return float(expit(proposed - level).sum() - worth * expit(level - drawn).sum()) - 0.5

    known = np.nan_to_num([proposed.max(), drawn.min(), drawn.max()])
    return float(brentq(surplus, known.min() - MARGIN, known.max() + MARGIN, xtol=1e-3, disp=False))
