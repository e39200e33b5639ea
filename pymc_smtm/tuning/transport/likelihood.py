"""Fitting a warp to draws, by maximum likelihood.

A fit to the density's values needs a start that covers the mass. This serves where the conditionals
give none.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.newton import Peak
from pymc_smtm.search.starts import spread_of
from pymc_smtm.settings import Array
from pymc_smtm.tuning.transport.guess import gaussian
from pymc_smtm.tuning.transport.selection import choose_terms
from pymc_smtm.tuning.transport.sketch import Sketch, derivatives

#: Terms are added in this many rounds, each followed by this many steps.
ROUNDS, STEPS = 3, 4
#: A term comes in if it gains this deviance over the effective draws: three standard errors.
ENTER = 9.0
#: The multiples of a step that are tried, and its damping.
LENGTHS, DAMPING = np.array([0.0, 0.1, 0.4, 1.0, 2.5]), 1e-3


def diagonal(sketch: Sketch, x: Array) -> Sketch:
    """Return a sketch with the order and sources of `sketch`, and only the widths of the rows."""
    guess = Peak(np.median(x, axis=0), math.nan, Scale.of(np.maximum(spread_of(x), 1e-300)))
    alone = tuple(own[:0] for own in sketch.sources)
    return replace(
        gaussian(guess, sketch.order, alone), sources=sketch.sources, logits=sketch.logits
    )


def fit_draws(sketch: Sketch, x: Array, ess: float) -> Sketch:
    """Return `sketch` fitted to the rows of `x`, which are worth `ess` independent draws.

    A step regresses 1 on the scores (Berndt, Hall, Hall and Hausman 1974), for each value alone.
    """
    x, ones = np.ascontiguousarray(x.T), np.ones(len(x))
    for made in range(ROUNDS * STEPS):
        scores, free = sketch.scores(x)[0], sketch.free
        rows = derivatives(free, x, scores)
        if made % STEPS == 1:
            least = ENTER * len(ones) / ess
            # Draws are too few in the tails to place a sharp bend.
            new = choose_terms(x, sketch, scores, rows, free["target"], ones, least, 1, sharp=False)
            sketch = replace(sketch, free=np.concatenate([free, new]))
            rows = np.vstack([rows, derivatives(new, x, scores)])
        targets, step = sketch.free["target"], np.empty(len(rows))
        for own in targets == np.arange(len(x))[:, None]:
            gram = rows[own] @ rows[own].T
            damped = gram + np.diag(DAMPING * np.diag(gram) + 1e-100)
            step[own] = np.linalg.solve(damped, rows[own].sum(axis=1))
        fits = [sketch.moved(length * step).log_densities(x).sum(axis=1) for length in LENGTHS]
        sketch = sketch.moved(LENGTHS[np.nan_to_num(fits, nan=-np.inf).argmax(0)][targets] * step)
    return sketch
