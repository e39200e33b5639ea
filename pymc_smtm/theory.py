"""Scaling limits of Stereographic Multiple-Try Metropolis as the dimension grows.

This is the sections "Optimal Scaling for SMTM" and "Large N Regime" of Wang and Yang,
"Stereographic Multiple-Try Metropolis". The target is a product of d copies of a density f with
E[X²] = 1 and Fisher information I = E[((log f)')²]; the sphere has radius R = sqrt(λd). The log
density ratios W of the tries and V of the reference points become independent N(-σ²/2, σ²), with

    σ² = ℓ² (I - α),    α = 4λ / (1 + λ)²,

and α = 0 in flat space. So, for given N and weight, acceptance depends on σ alone. Expectations
are taken by deterministic quadrature, to within 0.001 in the acceptance rate.
"""

import math
from functools import cache
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "OptimalScaling",
    "acceptance_rate",
    "ell_to_step_size",
    "esjd",
    "gain",
    "large_n_acceptance_rate",
    "optimal_scaling",
    "phi1",
    "phi2",
    "step_size_to_ell",
]

_Array = NDArray[np.float64]
_Law = tuple[_Array, _Array]  # Ascending nodes and their probabilities.

_POWERS = {"global": 1.0, "local": 0.5}  # A weight is the density ratio to this power.
_NODES = 160
_TAIL = 1e-8  # The probability that a grid may leave out.
_ONE_TRY_SIGMA = 2.3812024966855  # Maximises σ² · 2Φ(-σ/2).


class OptimalScaling(NamedTuple):
    """The scaling ``ell`` that maximises the limiting ``esjd``, and its ``acceptance`` rate."""

    ell: float
    esjd: float
    acceptance: float


def phi1(x: ArrayLike, y: ArrayLike, weight: str = "global", *, j: int = 0) -> _Array:
    """Return the paper's φ₁ʲ: the probability of accepting try ``j`` once it is selected.

    Parameters
    ----------
    x : array_like, shape (..., N)
        Log density ratios of the tries to the current point.
    y : array_like, shape (..., N - 1)
        Log density ratios of the reference points to try ``j``.
    weight : {"global", "local"}
        The density ratio, or its square root.
    j : int
        The try, counted from zero.
    """
    forward, backward = _log_denominators(x, y, weight, j)
    return np.exp(np.minimum(0.0, forward - backward))


def phi2(x: ArrayLike, y: ArrayLike, weight: str = "global", *, j: int = 0) -> _Array:
    """Return the paper's φ₂ʲ: the probability of selecting try ``j`` and accepting it.

    The parameters are those of `phi1`.
    """
    return np.exp(-np.maximum(*_log_denominators(x, y, weight, j)))


def acceptance_rate(
    ell: float,
    N: int,
    weight: str = "global",
    *,
    fisher: float = 1.0,
    radius_factor: float | None = None,
) -> float:
    """Return the limiting acceptance rate, N · E[φ₂(W, V)], at the scaling ``ell`` ≥ 0.

    The other parameters are those of `optimal_scaling`.
    """
    sigma = _number("ell", ell, zero=True) * math.sqrt(_roughness(fisher, radius_factor))
    return _acceptance(sigma, _whole("N", N, 1), _power(weight))


def esjd(
    ell: float,
    N: int,
    weight: str = "global",
    *,
    fisher: float = 1.0,
    radius_factor: float | None = None,
) -> float:
    """Return the limiting expected squared jump distance, N ℓ² · E[φ₂(W, V)].

    The parameters are those of `acceptance_rate`. The paper proves this limit for λ = 1, and
    offers it as an approximation for other radii.
    """
    return acceptance_rate(ell, N, weight, fisher=fisher, radius_factor=radius_factor) * ell * ell


def optimal_scaling(
    N: int, weight: str = "global", *, fisher: float = 1.0, radius_factor: float | None = None
) -> OptimalScaling:
    """Find the scaling ℓ that maximises the limiting expected squared jump distance.

    Parameters
    ----------
    N : int
        The number of tries.
    weight : {"global", "local"}
        The density ratio, or its square root.
    fisher : float
        The paper's E[((log f)')²], which is 1 / variance for a Gaussian. On a sphere f is
        scaled to E[X²] = 1, so this is at least 1.
    radius_factor : float, optional
        The paper's λ = R² / d. None means flat space.

    Returns
    -------
    OptimalScaling
        ``ell``, ``esjd`` and ``acceptance``. The last depends only on ``N`` and ``weight``.

    Raises
    ------
    ValueError
        If no optimum is finite, as for a standard Gaussian at λ = 1.

    Examples
    --------
    >>> round(optimal_scaling(1).acceptance, 3)
    0.234
    """
    roughness = _roughness(fisher, radius_factor)
    if roughness == 0.0:
        raise ValueError(
            f"fisher={fisher!r} with radius_factor={radius_factor!r} has no finite optimum: a "
            "standard Gaussian becomes uniform on that sphere, so every ell is accepted. Pass "
            "fisher > 1 or another radius_factor (None for flat space)."
        )
    sigma, acceptance = _optimum(_whole("N", N, 1), _power(weight))
    ell = sigma / math.sqrt(roughness)
    return OptimalScaling(ell, ell * ell * acceptance, acceptance)


def gain(*, fisher: float, radius_factor: float | None = 1.0) -> float:
    """Return 1 / (1 - αβγ): the best ESJD of SMTM over that of flat MTM, for any N and weight.

    With m the mean of f, the paper's β = 1 - m² and γ = 1 / (β I) multiply to 1 / I, so m enters
    only through ``fisher``. The gain is infinite for a standard Gaussian at λ = 1. The parameters
    are those of `optimal_scaling`.
    """
    roughness = _roughness(fisher, radius_factor)
    return fisher / roughness if roughness else math.inf


def large_n_acceptance_rate(
    ell: float, weight: str = "global", *, fisher: float = 1.0, radius_factor: float | None = None
) -> float:
    """Return the limit of `acceptance_rate` as N grows at a fixed ``ell``.

    By the paper's proposition it is E[1 ∧ exp(W)], the rate of one try, for global weights, and 1
    for local ones. The limit of the ESJD is ℓ² times this.

    Notes
    -----
    The limit is not uniform in ℓ. The best ℓ grows with N, and the optimal acceptance rate of
    global weights does not return to 0.234: it is about 0.52 from N = 1,000 to N = 1,000,000.
    """
    one_try = acceptance_rate(ell, 1, weight, fisher=fisher, radius_factor=radius_factor)
    return one_try if weight == "global" else 1.0


def ell_to_step_size(ell: float, d: int, *, radius_factor: float | None = None) -> float:
    """Return the step size h of the scaling ``ell`` in ``d`` dimensions.

    On a sphere of radius sqrt(``radius_factor`` · d), h solves the paper's reparametrisation
    1 / sqrt(1 + h²(d - 1)) = 1 - αℓ² / (2d), which needs d > αℓ² / 2. In flat space
    (``radius_factor=None``) it is ℓ / sqrt(d).
    """
    ell = _number("ell", ell, zero=True)
    if radius_factor is None:
        return ell / math.sqrt(_whole("d", d, 1))
    d, alpha = _whole("d", d, 2), _alpha(radius_factor)
    drop = alpha * ell * ell / (2 * d)
    if drop >= 1.0:
        raise ValueError(
            f"ell={ell!r} is a longer jump than any step size makes at d={d}. Pass ell below "
            f"{math.sqrt(2 * d / alpha):.6g} or d above {drop * d:.6g}."
        )
    return math.sqrt(drop * (2.0 - drop) / (d - 1)) / (1.0 - drop)


def step_size_to_ell(step_size: float, d: int, *, radius_factor: float | None = None) -> float:
    """Return the scaling ℓ of the step size h; the inverse of `ell_to_step_size`."""
    h = _number("step_size", step_size, zero=True)
    if radius_factor is None:
        return h * math.sqrt(_whole("d", d, 1))
    drop = -math.expm1(-0.5 * math.log1p(h * h * (_whole("d", d, 2) - 1)))
    return math.sqrt(2 * d * drop / _alpha(radius_factor))


def _log_denominators(x: ArrayLike, y: ArrayLike, weight: str, j: int) -> tuple[_Array, _Array]:
    """Return minus the logs of the two terms whose minimum is φ₂."""
    power, x, y = _power(weight), np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if x.ndim == 0 or y.ndim == 0 or y.shape[-1] != x.shape[-1] - 1:
        raise ValueError(
            f"x has shape {x.shape} and y has shape {y.shape}. Pass N values on the last axis "
            "of x and N - 1 on that of y."
        )
    for name, values in (("x", x), ("y", y)):
        if (bad := values[~np.isfinite(values)]).size:
            raise ValueError(f"{name} contains {bad[0]}. Pass finite log density ratios.")
    if _whole("j", j, 0) >= x.shape[-1]:
        raise ValueError(f"j={j} is not one of the {x.shape[-1]} tries. Count them from zero.")
    others = np.logaddexp.reduce(power * np.delete(x, j, axis=-1), axis=-1)
    return _from_sums(x[..., j], others, np.logaddexp.reduce(power * y, axis=-1), power)


def _from_sums(x: _Array, others: _Array, back: _Array, power: float) -> tuple[_Array, _Array]:
    """Do the same from the log total weights of the other tries and of the reference points."""
    return np.logaddexp(0.0, others - power * x), np.logaddexp(-x, back + (power - 1.0) * x)


def _acceptance(sigma: float, N: int, power: float) -> float:
    """Integrate N φ₂ over one try and two independent sums of N - 1 weights."""
    one_try = math.erfc(sigma / math.sqrt(8.0))
    if N == 1 or sigma < 1e-6 or one_try == 0.0:
        return one_try
    z = np.linspace(-6.5, math.sqrt(2.0 * (math.log(N) - math.log(_TAIL))), _NODES)
    x, x_mass = sigma * (z - sigma / 2.0), np.exp(-z * z / 2.0)
    x_mass /= x_mass.sum()
    sums, mass = _log_sum_law((power * x, x_mass), N - 1)
    forward, backward = _from_sums(x[:, None], sums, sums, power)
    # Each row ascends, so running totals give E[exp(-max(forward, backward))] without a third axis.
    split = np.array([np.searchsorted(b, f) for f, b in zip(forward, backward, strict=True)])
    below = np.append(0.0, np.cumsum(mass))[split]
    above = np.cumsum(np.pad(mass * np.exp(-backward), ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
    mean_phi2 = x_mass @ (below * np.exp(-forward) + np.take_along_axis(above, split, 1)) @ mass
    return min(1.0, max(0.0, N * float(mean_phi2)))


def _log_sum_law(term: _Law, count: int) -> _Law:
    """Return the law of the log-sum-exp of ``count`` independent terms, by repeated doubling."""
    law, done = term, 1
    for bit in f"{count:b}"[1:]:
        done *= 2
        # What is cut from a partial sum is cut from each of its count / done copies.
        law = _log_add(law, law, _TAIL * done / count)
        if bit == "1":
            done += 1
            law = _log_add(law, term, _TAIL * done / count)
    return law


def _log_add(a: _Law, b: _Law, tail: float) -> _Law:
    """Return the law of logaddexp(a, b) on an even grid that omits ``tail`` at its upper end."""
    values, mass = np.logaddexp.outer(a[0], b[0]).ravel(), np.outer(a[1], b[1]).ravel()
    low, width = values.min(), np.ptp(values) / _NODES
    coarse = np.abs(np.bincount(((values - low) / width).astype(np.intp), mass))
    first = np.searchsorted(np.cumsum(coarse), _TAIL)
    last = coarse.size - np.searchsorted(np.cumsum(coarse[::-1]), tail)
    nodes, spacing = np.linspace(low + first * width, low + last * width, _NODES, retstep=True)
    # Sharing a value among three nodes keeps mean and variance; two would blur at each doubling.
    position = np.clip((values - nodes[0]) / spacing, 0, _NODES - 1)
    nearest = np.clip(np.rint(position), 1, _NODES - 2).astype(np.intp)
    t = position - nearest
    shares = ((-1, t * (t - 1.0) / 2.0), (0, 1.0 - t * t), (1, t * (t + 1.0) / 2.0))
    total = np.sum([np.bincount(nearest + k, mass * share, _NODES) for k, share in shares], axis=0)
    return nodes, total / total.sum()


@cache
def _optimum(N: int, power: float) -> tuple[float, float]:
    """Return the σ that maximises σ² times the acceptance rate, and that rate."""
    if N == 1:
        return _ONE_TRY_SIGMA, _acceptance(_ONE_TRY_SIGMA, 1, power)
    # With many global tries there is a second, far lower peak near the one-try optimum. Start by
    # the high one, where the best of the N tries has a log ratio near zero, and climb.
    slope = 0.36 + 0.22 * power  # Fitted to the optima; it only shortens the climb.
    sigma = min(_ONE_TRY_SIGMA + slope * math.log(N), math.sqrt(8.0 * math.log(N + 1)))
    step = 0.02 * _ONE_TRY_SIGMA

    @cache
    def height(k: int) -> float:
        return (sigma + k * step) ** 2 * _acceptance(sigma + k * step, N, power)

    k = 0
    while (best := max((k, k - 1, k + 1), key=height)) != k:
        k = best
    left, middle, right = height(k - 1), height(k), height(k + 1)
    peak = sigma + step * (k + 0.5 * (left - right) / (left - 2.0 * middle + right))
    return peak, _acceptance(peak, N, power)


def _alpha(radius_factor: float) -> float:
    factor = _number("radius_factor", radius_factor)
    return 4.0 / (factor + 2.0 + 1.0 / factor)


def _roughness(fisher: float, radius_factor: float | None) -> float:
    """Return σ² / ℓ² = I - α."""
    fisher = _number("fisher", fisher)
    if radius_factor is None:
        return fisher
    factor = _number("radius_factor", radius_factor)
    if fisher < 1.0:
        raise ValueError(
            f"fisher={fisher!r} is impossible on a sphere, where f has E[X²] = 1 and so "
            "fisher >= 1. Multiply fisher by E[X²] and divide radius_factor by it."
        )
    return fisher - 1.0 + ((1.0 - factor) / (1.0 + factor)) ** 2


def _power(weight: str) -> float:
    if isinstance(weight, str) and weight in _POWERS:
        return _POWERS[weight]
    error = ValueError if isinstance(weight, str) else TypeError
    raise error(f"weight={weight!r} has no known scaling limit. Pass 'global' or 'local'.")


def _number(name: str, value: object, *, zero: bool = False) -> float:
    wanted = f"Pass a finite number {'>=' if zero else '>'} 0."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a real number. {wanted}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name}={value!r} is out of range. {wanted}")
    return float(value)


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} is not an integer. Pass an int >= {least}.")
    if value < least:
        raise ValueError(f"{name}={value!r} is too small. Pass an int >= {least}.")
    return int(value)
