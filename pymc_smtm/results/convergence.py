"""R-hat and the effective sample size. The drivers' log and the report both read them."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from heapq import nlargest, nsmallest
from typing import Any

import numpy as np
import xarray as xr

from pymc_smtm.results.findings import Finding
from pymc_smtm.settings import Array

#: The usual limits for R-hat and the effective sample size (Vehtari et al. 2021).
MAX_RHAT, MIN_ESS = 1.01, 400
#: ArviZ needs this many draws in each chain.
MIN_DRAWS = 4
#: A measurement remembers this many of the worst values by each figure, which are quick to redo.
SUSPECTS = 50

_LONGER = "Raise draws, or outside pm.sample pass ess=1000."


@dataclass(frozen=True)
class Convergence:
    """The smallest bulk effective sample size and the largest R-hat, and their variables.

    Either is NaN where the run is too short for it. The `suspects` are the worst few values by
    each measure, as a variable and a place in it.
    """

    ess: float
    ess_of: str
    rhat: float
    rhat_of: str
    suspects: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, posterior: Any) -> "Convergence":
        """Measure a dataset with chains and draws."""
        import arviz

        sizes = nsmallest(SUSPECTS, _each(posterior, arviz.ess, 1))
        rhats = nlargest(SUSPECTS, _each(posterior, arviz.rhat, 2))
        (ess, ess_of, _), (rhat, rhat_of, _) = (
            worst[0] if worst else (math.nan, "", 0) for worst in (sizes, rhats)
        )
        return cls(ess, ess_of, rhat, rhat_of, tuple(own[1:] for own in sizes + rhats))

    def __str__(self) -> str:
        if math.isnan(self.ess):
            return "There are too few draws to tell whether they can be trusted."
        rhat = "" if math.isnan(self.rhat) else f", and the largest R-hat {self.rhat:.3f}"
        doubt = ", so do not rely on the draws yet" if any(self.check()) else ""
        return f"The smallest effective sample size is {self.ess:,.0f}{rhat}{doubt}."

    def check(self) -> Iterator[Finding]:
        """Yield a finding for each that is past its limit."""
        if self.rhat > MAX_RHAT:
            yield Finding(
                "rhat",
                True,
                f"The largest R-hat is {self.rhat:.3f} for {self.rhat_of}, above {MAX_RHAT}: the "
                "chains disagree.",
                f"{_LONGER} If it stays high, plot each chain and look for separate modes.",
            )
        if math.isnan(self.ess):
            message = "The effective sample size cannot be measured."
            yield Finding("ess", True, message, "Raise draws.")
        elif self.ess < MIN_ESS:
            yield Finding(
                "ess",
                True,
                f"The smallest effective sample size is {self.ess:.0f} for {self.ess_of}, below "
                f"{MIN_ESS}.",
                _LONGER,
            )


def of_series(series: Array) -> tuple[Array, Array]:
    """Return the effective sample size of the mean of each series, and its R-hat, or NaN.

    `series` has the shape (chains, draws, series).
    """
    import arviz

    (chains, draws, count), data = series.shape, xr.Dataset({"s": (("chain", "draw", "k"), series)})
    ess = rhat = np.full(count, math.nan)
    with warnings.catch_warnings(action="ignore"):  # A constant has no R-hat.
        if draws >= MIN_DRAWS:
            ess = arviz.ess(data, method="mean")["s"].values
            rhat = arviz.rhat(data, method="split")["s"].values if chains > 1 else rhat
    return ess, rhat


def _each(posterior: Any, measure: Any, least_chains: int) -> list[tuple[float, str, int]]:
    if posterior.sizes["draw"] < MIN_DRAWS or posterior.sizes["chain"] < least_chains:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A constant has no R-hat, and that is no fault.
        measured = measure(posterior.astype(float))
    return [
        (value, str(name), place)
        for name, array in measured.data_vars.items()
        for place, value in enumerate(np.ravel(array).tolist())
        if not math.isnan(value)
    ]
