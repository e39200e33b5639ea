"""The share of the draws in each mode, and how well it is known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_smtm.results.convergence import MAX_RHAT, of_series
from pymc_smtm.results.findings import Finding
from pymc_smtm.results.history import History, bulk_of, group_of, values_of
from pymc_smtm.results.output import SPHERE
from pymc_smtm.settings import Array, Index

#: The n draws that a chain gave one label are in a known mode if their median is within this many
#: of its deviations, plus the second number over the root of n.
SAME, SAME_ERRORS = 2.0, 4.0


@dataclass(frozen=True)
class ModeReport:
    """One mode of the posterior.

    Attributes
    ----------
    share, error : float
        Its share of the draws, and the standard error of that.
    rhat : float
        R-hat of being in it. It is high if the chains disagree about the share.
    """

    share: float
    error: float
    rhat: float


def labels_of(idata: Any, run: History) -> Index:
    """Return the mode of each draw, numbered alike in all chains."""
    labels = run.mode.astype(np.intp)
    if hasattr(idata, SPHERE) or not labels.any():
        return labels
    # Chains that tuned alone may each know other modes.
    draws, matched = values_of(group_of(idata, "posterior")), np.empty_like(labels)
    groups = [(c, own == k) for c, own in enumerate(labels) for k in np.unique(own)]
    known: list[tuple[Array, Array, set[int]]] = []
    for c, rows in sorted(groups, key=lambda group: -group[1].sum()):
        centre, spread = bulk_of(draws[c, rows])
        gaps = [
            np.inf if c in chains else np.max(abs(centre - at)[own > 0] / own[own > 0], initial=0)
            for at, own, chains in known
        ]
        if min(gaps, default=np.inf) > SAME + SAME_ERRORS / np.sqrt(rows.sum()):
            known, gaps = [*known, (centre, spread, set())], [*gaps, 0.0]
        matched[c, rows] = k = int(np.argmin(gaps))
        known[k][2].add(c)
    order = np.argsort([labels[matched == k].mean() for k in range(len(known))], kind="stable")
    return np.asarray(np.argsort(order)[matched])


def shares_of(labels: Index) -> tuple[ModeReport, ...]:
    """Describe each mode, if there are several."""
    if not labels.any():
        return ()
    inside = (labels[..., None] == np.arange(labels.max() + 1)).astype(float)
    shares, (ess, rhat) = inside.mean(axis=(0, 1)), of_series(inside)
    errors = np.sqrt(shares * (1 - shares) / ess)
    return tuple(ModeReport(*row) for row in np.column_stack([shares, errors, rhat]).tolist())


def check_shares(modes: tuple[ModeReport, ...]) -> Iterator[Finding]:
    """Yield a finding if the chains disagree about a share."""
    if (worst := np.nanmax([1.0, *(mode.rhat for mode in modes)])) > MAX_RHAT:
        yield Finding(
            "modes",
            True,
            "The posterior has more than one mode, and the chains disagree about their shares: "
            f"R-hat on a share is {worst:.3f}.",
            "Raise draws. If a chain lacks a mode altogether, raise search. In place of "
            "pm.sample, use pymc_smtm.sample, whose chains share the modes that they find.",
        )
