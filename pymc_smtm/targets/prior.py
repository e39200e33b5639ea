"""The prior of one value: a SciPy distribution, an interval or a fixed number."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads scipy.stats, which takes long, only for those who use it.

from pymc_smtm.settings import Array
from pymc_smtm.targets.support import Support, check_interval, is_number

_FORMS = (
    "Give a frozen SciPy distribution such as scipy.stats.norm(0, 1), (low, high) for a uniform "
    "prior, or a number for a fixed value. A vector may be multivariate normal, t or Dirichlet."
)


@dataclass(frozen=True)
class Prior:
    """A `distribution` on a `support`; without one, the prior is uniform."""

    support: Support
    distribution: Any = None

    @property
    def standard(self) -> bool:
        """Whether it is one of SciPy's named families, which have no hidden spikes or gaps."""
        family = getattr(self.distribution, "dist", None)
        name = getattr(family, "name", None)
        return bool(name and type(family) is type(getattr(scipy.stats, name, None)))

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density, and -inf where SciPy gives nothing finite."""
        if self.distribution is None:
            return np.full(x.shape, -math.log(self.support.half) - math.log(2))
        with np.errstate(all="ignore"):
            values = self.distribution.logpdf(x)
        return np.where(np.isfinite(values), values, -np.inf)

    def mass_beyond(self, x: float, upper: bool) -> float:
        """Return the mass below `x`, or the `upper` mass above it."""
        distribution = self.distribution
        above = distribution.sf if hasattr(distribution, "sf") else distribution.ccdf
        with np.errstate(all="ignore"):
            return float((above if upper else distribution.cdf)(x))

    def quantiles(self, shares: Array) -> Array:
        """Return the values below which these `shares` of the mass lie."""
        support, distribution = self.support, self.distribution
        if distribution is None:
            return support.low * (1 - shares) + support.high * shares
        with np.errstate(all="ignore"):
            x = (
                distribution.ppf(shares)
                if hasattr(distribution, "ppf")
                else distribution.icdf(shares)
            )
        # A vague prior's may underflow or overflow. An angle's may lie in another period.
        return x if support.angle else np.clip(x, *support.row[2:4])


def check_prior(name: str, entry: Any) -> Prior:
    """Return the prior that the `entry` called `name` stands for."""
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    if is_number(entry):
        if not math.isfinite(entry):
            raise ValueError(f"{name} is {entry}, which is not finite. {_FORMS}")
        return Prior(Support(float(entry), float(entry)))
    if isinstance(entry, tuple | list):
        if math.isinf((support := check_interval(name, entry)).half):
            raise ValueError(
                f"{name} is {entry!r}, but a uniform prior needs two finite ends. Give those or a "
                "distribution; for an improper prior, use sample_logp with bounds."
            )
        return Prior(support)
    distribution = _check_distribution(name, entry)
    circular = getattr(getattr(distribution, "dist", None), "name", None) == "vonmises"
    if circular:  # SciPy repeats this one's density over the whole line.
        distribution = scipy.stats.vonmises_line(*entry.args, **entry.kwds)
    low, high = distribution.support()
    if np.ndim(low):
        raise ValueError(
            f"{name} has parameters of shape {np.shape(low)}, but an entry is the prior of one "
            "value. Give each value an entry of its own."
        )
    if not low < high:
        raise ValueError(
            f"{name} has parameters that SciPy does not allow, such as a scale that is not "
            "positive. Check them: scipy.stats.uniform takes (low, high - low)."
        )
    if circular and low != -math.pi and math.isclose(high - low, 2 * math.pi):
        # SciPy's own draws lie within pi of 0, so their range cuts through the density.
        return Prior(Support(-math.pi, math.pi, angle=True), entry)
    return Prior(Support(float(low), float(high)), distribution)


def _check_distribution(name: str, entry: Any) -> Any:
    if isinstance(entry, scipy.stats.rv_histogram):  # It has no parameters to freeze.
        return entry()
    family = getattr(entry, "dist", entry)
    # SciPy exports no base class of its newer distributions, such as Normal.
    kinds = {kind.__name__ for kind in type(entry).__mro__}
    if isinstance(entry, scipy.stats.rv_continuous):
        raise TypeError(
            f"{name} is the family {entry.name}, which is not frozen. Call it with its "
            "parameters, as in scipy.stats.norm(0, 1)."
        )
    if not (
        isinstance(family, scipy.stats.rv_continuous)
        or kinds & {"ContinuousDistribution", "Mixture"}
    ):
        raise TypeError(f"{name} is {entry!r}, which is not a prior that is known here. {_FORMS}")
    return entry
