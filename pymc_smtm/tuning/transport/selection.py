"""Choosing the terms that would best explain what a warp still misses, by forward selection.

The scores of different values are uncorrelated under the warp's own law, so each value chooses
its terms alone.
"""

import math
from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from pymc_smtm.kernel.warp import HINGE, LINEAR, SHIFT, SQUARE, TANH, TANH_SQUARE, Terms, terms_of
from pymc_smtm.search.scales import MAX_NONLINEAR
from pymc_smtm.settings import Array, Index
from pymc_smtm.tuning.transport.sketch import SHAPE, SUMS, Sketch, features

#: What a source offers: the kind, and the knot and the width in its standard deviations.
_SMOOTH = [(LINEAR, 0, 1), (SQUARE, 0, 1), *product([HINGE], (-1, 0, 1), (-1, 1))]
#: These follow a neck that sets in all at once.
_SHARP = [(HINGE, at, math.copysign(0.2, at)) for at in np.linspace(-1.4, 1.4, 8)]
#: These undo a logit. The likelihood sees the parameter itself, which levels off at its bounds.
_BOUNDED = [(TANH, 0, 0), (TANH_SQUARE, 0, 0)]
OFFERS = np.array([*_SMOOTH, *_SHARP, *_BOUNDED])
#: The most terms that a value takes at once. The fit must catch up before more can be judged.
MAX_NEW = 3
#: A term is no use if the value's other terms explain all but this share of it.
NOVELTY = 1e-4


def choose_terms(
    x: Array,
    sketch: Sketch,
    scores: Array,
    design: Array,
    targets: Index,
    residuals: Array,
    least: float,
    most: int = MAX_NEW,
    sharp: bool = True,
) -> Terms:
    """Return terms that each lower the sum of squared `residuals` by over `least`, the best first.

    They use the sources of `sketch`, and may be `sharp`. `x` holds the points as columns, `scores`
    is as in `Sketch.scores`, and `design` has a row of derivatives for each term so far, whose
    values are `targets`. All are weighted alike. `residuals` has one row, or one for each value.
    """
    offers = np.concatenate([_offers(x), terms_of(source=0)])  # The last is a constant.
    rows, places = features(offers, x), np.arange(len(offers) - 1).reshape(len(x), -1)
    suited = (OFFERS[:, 0] < TANH) | np.broadcast_to(sketch.logits, len(x))[:, None]
    suited[:, len(_SMOOTH) : -len(_BOUNDED)] = sharp
    chosen, gains = [offers[:0]], []
    for target, left in enumerate(np.broadcast_to(residuals, x.shape)):
        nonlinear, others = np.split(sketch.sources[target], [MAX_NONLINEAR])
        open_ = np.concatenate([places[nonlinear][suited[nonlinear]], places[others, 0], [-1]])
        which = np.append(np.tile(open_, SHAPE), np.full(SUMS - SHAPE, -1))
        sums = np.append(np.arange(SHAPE).repeat(len(open_)), np.arange(SHAPE, SUMS))
        # A square in a scale's exponent, or times one, would overflow just beyond the points.
        allowed = (offers["kind"][which] != SQUARE) | (sums == SHIFT)
        known = design[targets == target]
        picks = _forward(scores[:, target], rows[open_], sums, allowed, known, left, least)
        for k, gain in islice(picks, most):
            chosen.append(offers[which[k : k + 1]])
            chosen[-1]["target"], chosen[-1]["sum"] = target, sums[k]
            gains.append(gain)
    return np.concatenate(chosen)[np.argsort(np.negative(gains), kind="stable")]


def _offers(x: Array) -> Terms:
    """Return each value's `OFFERS`, in its own units."""
    ranks = (np.array([0.16, 0.5, 0.84]) * x.shape[1]).astype(int)
    low, middle, high = np.sort(x, axis=1)[:, ranks].T[..., None]
    # A value that conditionals hold varies in few of their points.
    spread = np.where(high > low, (high - low) / 2, np.ptp(x, axis=1)[:, None] / 4 + 1e-300)
    (kinds, knots, widths), sources = OFFERS.T, np.arange(len(x))[:, None]
    knots = np.where(kinds < TANH, middle + knots * spread, 0.0)
    widths = np.where(kinds < TANH, widths * spread, 2.0)
    return terms_of(source=sources, kind=kinds, knot=knots, width=widths)


def _forward(
    scores: Array, rows: Array, sums: Index, allowed: Array, known: Array, left: Array, least: float
) -> Iterator[tuple[int, float]]:
    """Choose among one value's terms: each of its sums with each of `rows`, then its shapes."""

    def products(vectors: Array, scores: Array, rows: Array) -> Array:
        """Multiply `vectors` by the derivatives of all terms, which are never formed."""
        mixed = (vectors[:, None] * scores[:SHAPE]).reshape(-1, len(left)) @ rows.T
        return np.hstack([mixed.reshape(len(vectors), -1), vectors @ scores[SHAPE:].T])

    values, vectors = np.linalg.eigh(known @ known.T)
    kept = values > 1e-12 * values[-1]
    basis = (vectors[:, kept] / np.sqrt(values[kept])).T @ known
    left = left - (basis @ left) @ basis
    [whole] = products(np.ones((1, len(left))), scores**2, rows**2)
    found = products(np.vstack([left, basis]), scores, rows)
    along, squares = found[0], whole - (found[1:] ** 2).sum(axis=0)
    while True:
        gains = np.where(allowed & (squares > NOVELTY * whole), along**2 / squares, 0.0)
        if not gains[k := int(gains.argmax())] > least:
            return
        yield k, float(gains[k])
        new = scores[sums[k]] * (rows[k % len(rows)] if sums[k] < SHAPE else 1.0)
        new -= (basis @ new) @ basis
        new /= np.linalg.norm(new)
        [overlap], basis = products(new[None], scores, rows), np.vstack([basis, new])
        along, squares = along - overlap * (new @ left), squares - overlap**2
