"""What a run's warp has learned, in words."""

from collections import defaultdict
from typing import Any

import numpy as np

from pymc_smtm.results.history import History, shapes_of
from pymc_smtm.results.output import RELATIONS, SPHERE
from pymc_smtm.targets import codes

#: A sentence names at most this many followers, and there are at most this many sentences.
MAX_NAMED, MAX_SENTENCES = 3, 8
_FORMS = {
    codes.SPREAD: "the spread of {} follows {}",
    codes.CENTRE: "the centre of {} bends with {}",
}


def learned(idata: Any, run: History) -> tuple[str, ...]:
    """Say what follows what. ``pm.sample`` keeps only each chain's strongest relation."""
    pairs = np.column_stack([run.follower[:, -1], run.driver[:, -1]])
    pairs = getattr(getattr(idata, SPHERE, None), "data_vars", {}).get(RELATIONS, pairs)
    shapes, followers = shapes_of(idata), defaultdict[tuple[int, int], dict[str, None]](dict)
    for follower, driver in np.asarray(pairs, np.int64).tolist():
        if kind := follower & (codes.SPREAD | codes.CENTRE):
            followers[kind, driver][codes.label(follower, shapes)] = None
    return tuple(
        _FORMS[kind].format(_listed(list(names)), codes.label(driver, shapes))
        for (kind, driver), names in followers.items()
    )[:MAX_SENTENCES]


def _listed(names: list[str]) -> str:
    if len(names) > MAX_NAMED:
        names = [*names[:MAX_NAMED], "others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
