"""Fitting a sweep's proposals to the chains' draws."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.sites import LOW, PARTNERS, PLACE, Sites, Sweep
from pymc_smtm.settings import Array

#: A partner needs this many draws with its site at a value. With fewer, it borrows the other
#: value's fit, and so is not carried.
LEAST_DRAWS = 10
#: A spread shrinks by at most this factor at a time, as it does when the value has never moved.
SHRINKAGE = 10.0
#: A count that leaves zero may go to this many times the most that it has been.
HEADROOM = 1.5
#: A partner follows another only if they are this correlated. The noise of many slight slopes
#: would add up to a rejection.
LEAST_CORRELATION = 0.4


def refit(sweep: Sweep, sites: Sites, x: Array) -> Sweep:
    """Return the `sweep` with the spreads, and the partners' centres, of the rows of `x`."""
    values, partners = x[:, sites.table[:, PLACE]], x[:, sites.table[:, PARTNERS:]]
    upper = values > sites.table[:, LOW]
    within = np.stack([~upper, upper], axis=-1)[:, :, None]
    counts = within.sum(axis=0)
    centres = (partners[..., None] * within).sum(axis=0) / np.maximum(counts, 1)
    squares = ((partners[..., None] - centres) ** 2 * within).sum(axis=0)
    spreads = np.maximum(np.sqrt(squares / np.maximum(counts, 1)), sweep.spreads / SHRINKAGE)
    seen = counts >= np.minimum(LEAST_DRAWS, counts.max(axis=-1, keepdims=True))
    return replace(
        sweep,
        steps=np.maximum(values.std(axis=0), sweep.steps / SHRINKAGE),
        ceilings=np.maximum(np.ceil(HEADROOM * values.max(axis=0)), sweep.ceilings),
        centres=np.ascontiguousarray(np.where(seen, centres, centres[..., ::-1])),
        spreads=np.ascontiguousarray(np.where(seen, spreads, spreads[..., ::-1])),
        slopes=_slopes(sites, partners[..., 0], upper) if sweep.slopes.size else sweep.slopes,
    )


def _slopes(sites: Sites, x: Array, upper: NDArray[np.bool_]) -> Array:
    """Regress each column of `x` on each other, in the rows where both are `upper`."""
    on = (upper & (sites.table[:, PARTNERS] >= 0)).astype(float)
    x = on * (x - (x * on).sum(axis=0) / np.maximum(on.sum(axis=0), 1))
    counts = np.maximum(on.T @ on, 1)
    means = x.T @ on / counts
    variances, covariances = (x**2).T @ on / counts - means**2, x.T @ x / counts - means * means.T
    strong = covariances**2 > LEAST_CORRELATION**2 * variances * variances.T
    strong &= (counts >= LEAST_DRAWS) & (variances > 0) & ~np.eye(len(counts), dtype=bool)
    return np.asarray(np.where(strong, covariances / np.where(strong, variances, 1), 0.0))
