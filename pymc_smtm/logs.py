"""Sending our warnings to the log of a framework that runs the sampler."""

import contextlib
import warnings
from collections.abc import Iterator
from logging import Logger
from typing import Any

from pymc_smtm.errors import SMTMWarning


@contextlib.contextmanager
def logging_warnings(log: Logger) -> Iterator[list[str]]:
    """Send each `SMTMWarning` to the `log`, and yield the list of their texts."""
    told: list[str] = []
    with warnings.catch_warnings(action="always", category=SMTMWarning):
        usual = warnings.showwarning

        # Recording them all would hold back the likelihood's own warnings until the end.
        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, SMTMWarning):
                told.append(str(message))
                log.warning("%s", message)
            else:
                usual(message, category, *where, **more)

        warnings.showwarning = show
        yield told
