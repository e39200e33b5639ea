"""What the drivers do around a run: own its checkpoint, and tell the user how it went."""

import contextlib
import logging
import warnings
from typing import Any

from pymc_smtm.chains.plan import Plan
from pymc_smtm.chains.run import Run
from pymc_smtm.checkpoint.writer import Checkpoint
from pymc_smtm.errors import SMTMWarning
from pymc_smtm.results.convergence import MIN_DRAWS
from pymc_smtm.settings import Settings
from pymc_smtm.targets.protocol import Target

_log = logging.getLogger("pymc_smtm")


def drive(target: Target, settings: Settings, plan: Plan) -> Any:
    """Tune, draw, and return the result."""
    saved = None if plan.checkpoint is None else Checkpoint(plan.checkpoint)
    with saved or contextlib.nullcontext():
        run = Run(target, settings, plan, saved)
        try:
            run.advance()
            result = run.result(whole=True)
            if plan.compute_convergence_checks and run.record.count(tuning=False) >= MIN_DRAWS:
                for finding in run.convergence().check():
                    _log.warning("%s", finding)
            told = list(map(str, run.doubts()))
            told += [saved.trouble] if saved and saved.trouble else []
            if told:
                warnings.warn(" ".join(told), SMTMWarning, stacklevel=3)
        except BaseException as error:
            if run.record.blocks:
                vars(error)["partial_result"] = run.result()
            raise
    return result
