"""What a run found, told through cobaya's log."""

import math
from logging import Logger
from typing import Any

import pymc_smtm

NO_EVIDENCE = {"logZ": math.nan, "logZstd": math.nan, "logZ_reliable": False}


def tell_report(log: Logger, result: Any, sampled: list[str], told: list[str]) -> None:
    """Log the report, and warn of each serious finding that has not been `told`."""
    report = pymc_smtm.diagnostics.report(result, var_names=sampled)
    log.info("%s", report)
    for finding in report.findings:
        if finding.serious and not any(finding.message in text for text in told):
            log.warning("%s", finding)


def tell_evidence(log: Logger, result: Any) -> dict[str, Any]:
    """Log the evidence, and return it under the names that cobaya's PolyChord uses."""
    try:
        evidence = pymc_smtm.log_evidence(result)
    except ValueError as error:  # Some settings of `adapt` make no leaps.
        log.info("There is no evidence. %s", error)
        return NO_EVIDENCE
    log.info("%s", evidence)
    return {
        "logZ": float(evidence.value),
        "logZstd": float(evidence.error),
        "logZ_reliable": evidence.reliable,
    }
