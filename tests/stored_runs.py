"""The calls that wrote the checkpoints in ``data``. A change here orphans those files."""

from functools import cache, partial

import numpy as np
from black_boxes import PRIOR, QUIET, START, counting, skewed
from hierarchies import schools

import pymc_smtm

DRAWS = 5
OPTIONS = QUIET | {"chains": 2, "draws": DRAWS, "discard_tuned_samples": False}


def two_modes(x):
    return np.logaddexp(*(-0.5 * ((x - centre) ** 2).sum(axis=-1) for centre in (-300, 300)))


def chain(x):
    return -(x[:, 0] ** 2 + (np.diff(x) ** 2).sum(axis=1)) / 2


def two_rings(x):
    """Two modes, in each of which an angle is wide enough to get a second component."""
    return 2 * np.cos(x[:, 0]) + np.logaddexp(*(-0.5 * (x[:, 1] - at) ** 2 for at in (-9, 9)))


@cache
def angle_and_rate():
    import pymc as pm

    with pm.Model(coords={"side": ["left", "right"]}):
        pm.VonMises("angle", 3.0, 2.0)
        pm.Deterministic("wait", 1 / pm.Gamma("rate", 8, 2, dims="side"), dims="side")
        return pymc_smtm.compile_model()


def of_function(logp, x0, **options):
    return pymc_smtm.sample_logp(logp, x0, vectorized=True, **OPTIONS | options)


RUNS = {
    "finished": partial(of_function, skewed, START),
    "tuning": partial(of_function, skewed, START),
    "modes": partial(of_function, two_modes, [[299.0, 301.0], [-301.0, -302.0]], N=3),
    "paper": partial(of_function, skewed, START, adapt="paper", N=2, weight="local", tune=8),
    "model": lambda **options: pymc_smtm.sample(angle_and_rate(), **OPTIONS | options),
}
#: Those that format 1 could not hold.
LATER_RUNS = {
    "warp": partial(of_function, schools, np.zeros(10)),
    "links": partial(of_function, chain, np.zeros(130)),
    "leaps": partial(
        of_function, two_rings, [0.5, 8], bounds=[(-np.pi, np.pi), None], periodic=[0]
    ),
    "priors": lambda **options: pymc_smtm.sample_likelihood(
        counting, PRIOR, periodic=["angle"], **OPTIONS | options
    ),
}
