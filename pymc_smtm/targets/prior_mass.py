"""The integral of a prior, by which the evidence is divided."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PriorMass:
    """What a prior integrates to. The defaults describe one that is normalised.

    Attributes
    ----------
    log : float
        The log of the integral. It is NaN if there is none, or if it could not be found.
    error : float
        The standard error of `log`, which is 0 if that is exact.
    improper : tuple of str
        The variables whose prior has no integral.
    unknown : tuple of str
        The variables for which it could not be estimated reliably.
    """

    log: float = 0.0
    error: float = 0.0
    improper: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
