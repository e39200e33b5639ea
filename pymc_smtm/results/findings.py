"""Something that a check has to tell the user."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """Something to know about a run.

    Attributes
    ----------
    topic : str
        One of "tuning", "thinning", "funnel", "modes", "improper", "random", "hole", "stay",
        "rhat", "ess", "acceptance", "nonfinite" and "latitude".
    serious : bool
        Whether it puts the draws in doubt. If not, it concerns their cost or may be intended.
    message, remedy : str
        What was seen, and what to do about it.
    step : int or None
        Its position in `Report.steps`, or None if it concerns the whole run.
    """

    topic: str
    serious: bool
    message: str
    remedy: str
    step: int | None = None

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"
