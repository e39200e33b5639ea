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
from pymc_smtm.targets.layout import Layout

#: The n draws that a chain gave one label are in a known mode if their median is within this many
#: of its deviations, plus the second number over the root of n.
SAME, SAME_ERRORS = 2.0, 4.0
#: A mode's place is given by this many values.
TELLING = 3


@dataclass(frozen=True)
class ModeReport:
    """One mode of the posterior.

    Attributes
    ----------
    share, error : float
        Its share of the draws, and the standard error of that.
    rhat : float
        R-hat of being in it. It is high if the chains disagree about the share.
    place : tuple of (str, float)
        The values that tell the modes apart best, with their medians in it.
    """

    share: float
    error: float
    rhat: float
    place: tuple[tuple[str, float], ...] = ()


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


def shares_of(labels: Index, posterior: Any) -> tuple[ModeReport, ...]:
    """Describe each mode of the draws in `posterior`, if there are several."""
    if not labels.any():
        return ()
    inside = (labels[..., None] == np.arange(labels.max() + 1)).astype(float)
    shares, (ess, rhat) = inside.mean(axis=(0, 1)), of_series(inside)
    errors = np.sqrt(shares * (1 - shares) / ess)
    rows = zip(
        np.column_stack([shares, errors, rhat]).tolist(), _places(labels, posterior), strict=True
    )
    return tuple(ModeReport(share, error, own, place) for (share, error, own), place in rows)


def _places(labels: Index, posterior: Any) -> list[tuple[tuple[str, float], ...]]:
    draws, held = values_of(posterior), np.unique(labels).tolist()
    first = posterior.transpose("chain", "draw", ...).isel(chain=0, draw=0)
    names = Layout({str(name): array.values for name, array in first.data_vars.items()}).labels
    centres, spreads = np.swapaxes([bulk_of(draws[labels == k]) for k in held], 0, 1)
    gaps = np.ptp(centres, axis=0)
    apart = gaps / (gaps + spreads.mean(axis=0) + np.finfo(float).tiny)
    telling = np.sort(np.argsort(-apart, kind="stable")[:TELLING]).tolist()
    places = {
        k: tuple((names[i], float(own[i])) for i in telling)
        for k, own in zip(held, centres, strict=True)
    }
    return [places.get(k, ()) for k in range(labels.max() + 1)]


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
