"""What a run's warp has learned, in words."""

from collections import defaultdict
from typing import Any

import numpy as np

from pymc_smtm.results.history import History, sampled_shapes
from pymc_smtm.results.output import RELATIONS, SPHERE
from pymc_smtm.targets import codes

#: A sentence names at most this many followers, and there are at most this many sentences.
MAX_NAMED, MAX_SENTENCES = 3, 8
_KINDS = codes.SPREAD | codes.CENTRE
_FORMS = {
    codes.SPREAD: "the spread of {} follows {}",
    codes.CENTRE: "the centre of {} bends with {}",
}


def learned(idata: Any, run: History) -> tuple[str, ...]:
    """Say what follows what. ``pm.sample`` keeps only each chain's strongest relation."""
    pairs = np.column_stack([run.follower[:, -1], run.driver[:, -1]])
    pairs = getattr(getattr(idata, SPHERE, None), "data_vars", {}).get(RELATIONS, pairs)
    shapes, followers = sampled_shapes(idata), defaultdict[tuple[int, int], dict[str, None]](dict)
    related = [pair for pair in np.asarray(pairs, np.int64).tolist() if pair[0] & _KINDS]
    for follower, driver in related:
        if codes.locate(follower, shapes) and codes.locate(driver, shapes):
            followers[follower & _KINDS, driver][codes.label(follower, shapes)] = None
    if related and not followers:
        return ("for variables that the result leaves out",)
    return tuple(
        _FORMS[kind].format(_listed(list(names)), codes.label(driver, shapes))
        for (kind, driver), names in followers.items()
    )[:MAX_SENTENCES]


def _listed(names: list[str]) -> str:
    if len(names) > MAX_NAMED:
        names = [*names[:MAX_NAMED], "others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
