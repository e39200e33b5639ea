"""Refitting the sphere to draws: its centre, shape, radius and tail.

Each part moves only as far as the draws support, so a good fit survives a short epoch.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.geometry import Geometry, log_radial_density
from pymc_smtm.kernel.scale import MAX_RANK, Scale
from pymc_smtm.kernel.warp import Warp
from pymc_smtm.search.newton import Peak
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning.mixing import QUANTILE_ROWS

#: With fewer effective draws than this a chain has seen only a corner of the bulk. Taking that
#: for the whole would shrink the sphere around the chain, so only the shape is refitted.
MIN_ESS = 10.0
#: Rounds of reweighting for the centre; each one roughly halves the error.
CENTRE_ROUNDS = 3
#: A variance changes by at most this many e-folds an epoch, in case the chain hardly moved.
MAX_LOG_CHANGE = 8.0
#: The tail exponents that are tried: about 12 % apart, up to what a Cauchy needs at d = 300.
TAILS = np.geomspace(1.0, 128.0, 43)
#: A stretch is used once it adds this much to the log likelihood of the effective draws.
TAIL_EVIDENCE = 2.0
#: The likeliest stretch leaves the far tail too light, where a chain then sticks. Stretching
#: this much more cut the autocorrelation time on a Cauchy at d = 10 from 50 to 3.5.
TAIL_MARGIN = 1.6
#: Quantiles of the radius that stand in for all draws when the tail is fitted.
TAIL_QUANTILES = 100
#: One refit multiplies the exponent by at most this, for a chain that sticks looks heavy-tailed.
TAIL_GROWTH = 6.0
#: In judging a warp, no draw counts for more than this many nats.
MAX_EVIDENCE = 4.0
#: Skew and heavy tails make a fit to draws differ from a peak's curvature by up to this factor.
ALIKE = 3.0


def around(peak: Peak, settings: Settings, reach: Array) -> Geometry:
    """Return the sphere that suits the Gaussian guess at `peak`."""
    scale = peak.scale
    if settings.adapt != "auto":
        scale = Scale.of(scale.marginal() if settings.adapt == "diag" else scale.full())
    return Geometry(
        settings.sphere, peak.x, scale.times(settings.radius), settings.tail or 1.0, reach
    )


def alike(given: Geometry, guess: Geometry) -> bool:
    """Tell whether a sphere that was `given` has about the place and the size of a `guess`."""
    [offset] = given.scale.solve((given.window.wrap(guess.loc) - given.loc)[None])
    ratios = given.scale.marginal() / guess.scale.marginal()
    return bool(offset @ offset < 1 and np.abs(np.log(ratios)).max() < math.log(ALIKE))


def pays(sphere: Geometry, x: Array) -> bool:
    """Tell whether draws, as rows, are likelier under the warp than without it."""
    evidence = sphere.log_density(x) - sphere.affine.log_density(x)
    return bool(np.clip(evidence, -MAX_EVIDENCE, MAX_EVIDENCE).mean() > 0)


def under(sphere: Geometry, warp: Warp, settings: Settings) -> Geometry:
    """Return the sphere that suits a standard normal, under a `warp`, with `sphere` as outline."""
    loc, scale = np.zeros(settings.dim), Scale.of(np.full(settings.dim, settings.radius))
    tail = settings.tail or 1.0
    return replace(sphere, loc=loc, scale=scale, tail=tail, warp=warp, outline=sphere.affine)


def refit_with_warp(
    sphere: Geometry, x: Array, ess: float, settings: Settings
) -> tuple[Geometry, float]:
    """Like `refit`, for a sphere that may be under a warp. One that does not pay is dropped."""
    options = ess, settings.adapt != "diag", settings.allow_dense, settings.fits_tail
    if sphere.outline:
        sphere = replace(sphere, outline=refit(sphere.outline, x, *options)[0])
    fitted, change = refit(sphere, sphere.unwarp(x)[0], *options)
    return (sphere.affine, math.inf) if sphere.warp and not pays(fitted, x) else (fitted, change)


def refit(
    geometry: Geometry, rows: Array, ess: float, rotate: bool, allow_dense: bool, fit_tail: bool
) -> tuple[Geometry, float]:
    """Fit `geometry` to `rows` that are worth `ess` independent draws, in two independent halves.

    Also returns the size of the change: roughly, the variance that it takes out of the log
    density on the sphere.
    """
    dim, scale = rows.shape[1], geometry.scale
    w = scale.solve(rows - geometry.loc)
    centre, squashed = _centre_and_squash(w)
    if not np.isfinite(squashed).all():
        return geometry, math.inf
    halves = [half - half.mean(axis=0) for half in np.array_split(squashed, 2)]
    change = 0.0
    if not scale.dense:
        logs = _supported(_log_variances(np.concatenate(halves)), ess)
        scale, change = scale.times(np.exp(logs / 2)), float(logs @ logs) / 2
        halves = [half * np.exp(-logs / 2) for half in halves]
    if rotate and dim > 1:
        axes, logs = _principal_changes(halves, ess, dim if allow_dense else MAX_RANK)
        scale = scale.stretched(axes, np.exp(logs / 2), allow_dense).pruned()
        change += float(logs @ logs) / 2
    if not scale.sound:
        return geometry, math.inf
    if ess < MIN_ESS:
        # A stretch may be the very cause of such slow mixing, so it is eased.
        tail = math.sqrt(geometry.tail) if fit_tail else geometry.tail
        return replace(geometry, scale=scale, tail=tail), math.inf

    # James and Stein's rule: the part of the shift that noise would explain is not taken.
    shift = dim * (centre @ centre) / _middle(_squares(w - centre))
    share = max(0.0, 1 - dim / ess / shift) if shift > 0 else 0.0
    loc = geometry.loc + geometry.scale.apply(share * centre[None])[0]
    squares = _squares(scale.solve(rows - loc))
    radius2, tail = _middle(squares), geometry.tail
    if not 0 < radius2 < math.inf:
        return geometry, math.inf
    if fit_tail:
        tail = min(_best_tail(squares / radius2, dim, ess), TAIL_GROWTH * tail)
    radius2 /= 1 if geometry.sphere else dim
    change += share**2 * shift + dim / 2 * (math.log(radius2) / tail) ** 2
    change += math.log(tail / geometry.tail) ** 2
    return replace(geometry, loc=loc, scale=scale.times(math.sqrt(radius2)), tail=tail), change


def _squares(w: Array) -> Array:
    return np.einsum("ij,ij->i", w, w)


def _middle(values: Array) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _centre_and_squash(w: Array) -> tuple[Array, Array]:
    """Return a centre, and the deviations from it, under the weights of a multivariate t."""
    few = np.sort(w[:: max(1, len(w) // QUANTILE_ROWS)], axis=0)
    centre = few[len(few) // 2]
    for _ in range(CENTRE_ROUNDS):
        squares = _squares(w - centre)
        weights = 1 / (squares + _middle(squares))
        centre = weights @ w / weights.sum()
    return centre, (w - centre) * np.sqrt(weights)[:, None]


def _log_variances(deviations: Array, typical: float | None = None) -> Array:
    variances = np.maximum(_squares(deviations.T), 1e-300)
    logs = np.log(variances / (typical or float(np.median(variances))))
    return np.clip(logs, -MAX_LOG_CHANGE, MAX_LOG_CHANGE)


def _supported(logs: Array, ess: float) -> Array:
    """Shrink log variances, and zero those that the largest of as many errors could explain."""
    noise = 2 / ess * 2 * math.log(len(logs) + 1)
    return logs * (1 - noise / np.maximum(logs**2, noise))


def _principal_changes(halves: list[Array], ess: float, most: int) -> tuple[Array, Array]:
    """Return orthonormal axes, and the change in log variance that each needs.

    Axes found in one half of the draws are measured in the other (Lam 2016). Axes that were
    only noise then show no change, which is what chooses the rank.
    """
    found, changes = [], []
    for train, test in (halves, halves[::-1]):
        if len(train) >= train.shape[1]:
            axes = np.linalg.eigh(train.T @ train)[1].T
        else:  # Too few rows to see narrow directions, but enough for the widest.
            vectors = np.linalg.eigh(train @ train.T)[1][:, -min(most, len(train) // 2) :]
            axes = np.linalg.qr(train.T @ vectors)[0].T
        typical = None if len(axes) == train.shape[1] else _middle(_squares(test.T))
        logs = _supported(_log_variances(test @ axes.T, typical), ess / 2)
        found.append(axes[logs != 0])
        changes.append(logs[logs != 0])
    axes, logs = np.vstack(found), np.concatenate(changes) / 2
    if not len(axes):
        return axes, logs
    basis, coordinates = np.linalg.qr(axes.T)
    logs, vectors = np.linalg.eigh(coordinates * logs @ coordinates.T)
    kept = logs**2 > 2 / ess
    return (basis @ vectors[:, kept]).T, logs[kept]


def _best_tail(squares: Array, dim: int, ess: float) -> float:
    """Return the likeliest tail exponent for squared radii whose median is 1."""
    ranks = ((np.arange(TAIL_QUANTILES) + 0.5) * len(squares) / TAIL_QUANTILES).astype(int)
    log_w2, tails = np.log(np.maximum(np.sort(squares)[ranks], 1e-300)), TAILS[:, None]
    # Chains start on the very centre, so small radii count no more than the large ones do.
    log_w2 = np.maximum(log_w2, -log_w2[::-1])
    fit = log_radial_density(dim, tails, log_w2).mean(axis=1)
    best = int(fit.argmax())
    stretched = ess * (fit[best] - fit[0]) > TAIL_EVIDENCE
    return 1 + TAIL_MARGIN * (float(TAILS[best]) - 1) if stretched else 1.0
