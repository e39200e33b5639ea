"""Reading an entry of ``prior``: the independent priors that are sampled for it, and their map."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_smtm.targets.arguments import Ellipsoid, Map, Quantiles, Sticks
from pymc_smtm.targets.prior import Prior, check_prior
from pymc_smtm.targets.support import Support, is_number

#: The shares at which a discrete distribution's values are looked at.
SHARES = np.linspace(0.01, 0.99, 50)


class Entry(NamedTuple):
    """Its `priors`; their `map` unless the one is the value itself; and an `example` of that."""

    priors: list[Prior]
    map: Map | None = None
    example: Any = 0.0


def check_entry(name: str, entry: Any, named: bool) -> Entry:
    """Return what the `entry` called `name` stands for. Only a `named` one may be a vector."""
    if is_number(entry) or isinstance(entry, tuple | list | np.ndarray):  # These need no SciPy.
        return Entry([check_prior(name, entry)])
    # SciPy exports neither its frozen classes, nor the bases of its newer distributions.
    kinds = {kind.__name__ for kind in type(entry).__mro__}
    if isinstance(getattr(entry, "dist", entry), scipy.stats.rv_discrete):
        return _discrete(name, entry, entry.ppf)
    if "DiscreteDistribution" in kinds:
        return _discrete(name, entry, entry.icdf)
    if not kinds & {"multivariate_normal_frozen", "multivariate_t_frozen", "dirichlet_frozen"}:
        return Entry([check_prior(name, entry)])
    if not named:
        raise TypeError(
            f"{name} is the prior of a vector, which needs a name. Give prior as a dict."
        )
    if "dirichlet_frozen" in kinds:
        return _dirichlet(name, np.asarray(entry.alpha, float))
    if "multivariate_t_frozen" in kinds:
        return _elliptical(name, entry.loc, entry.shape, float(entry.df))
    return _elliptical(name, entry.mean, entry.cov, None)


def _discrete(name: str, entry: Any, quantile: Any) -> Entry:
    if getattr(entry, "numargs", 0):
        raise TypeError(
            f"{name} is the family {entry.name}, which is not frozen. Call it with its "
            "parameters, as in scipy.stats.poisson(3)."
        )
    if np.ndim(middle := quantile(0.5)) or not np.isfinite(middle):
        raise ValueError(
            f"{name} has parameters that are arrays, or that SciPy does not allow. Check them, "
            "and give each value an entry of its own."
        )
    values = np.append(quantile(SHARES), getattr(getattr(entry, "dist", entry), "xk", ()))
    dtype = np.int64 if (values == np.rint(values)).all() else np.float64
    return Entry([Prior(Support(0.0, 1.0))], Quantiles(quantile, entry, dtype), dtype(0))


def _elliptical(name: str, loc: Any, matrix: Any, degrees: float | None) -> Entry:
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} has a singular matrix, so it has no density. Leave out the values that "
            "follow from the others."
        ) from None
    normal = check_prior(name, scipy.stats.norm())
    priors = [
        check_prior(name, scipy.stats.t(degrees + k)) if degrees else normal
        for k in range(len(root))
    ]
    return Entry(priors, Ellipsoid(np.asarray(loc, float), root, degrees), np.zeros(len(root)))


def _dirichlet(name: str, alpha: Any) -> Entry:
    if len(alpha) < 2:
        raise ValueError(f"{name} is a Dirichlet of one element, which is 1. Give that number.")
    shapes = [(alpha[k], alpha[k + 1 :].sum()) for k in range(len(alpha) - 1)]
    priors = [check_prior(name, scipy.stats.beta(*own)) for own in shapes]
    return Entry(priors, Sticks(), np.zeros(len(alpha)))
