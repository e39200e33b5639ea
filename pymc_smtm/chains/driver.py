"""What `sample` and `sample_logp` do around a run: how it may end, and what the user is told."""

import contextlib
import logging
import warnings
from typing import Any

from pymc_smtm.chains.run import Run
from pymc_smtm.checkpoint.writer import Checkpoint
from pymc_smtm.errors import SMTMWarning
from pymc_smtm.evaluation.evaluator import OutOfBudget
from pymc_smtm.results.convergence import MIN_DRAWS, Convergence
from pymc_smtm.results.history import group_of
from pymc_smtm.settings import Plan, Settings
from pymc_smtm.targets.protocol import Target

_log = logging.getLogger("pymc_smtm")


def drive(target: Target, settings: Settings, plan: Plan) -> Any:
    """Tune, draw, and return the result."""
    saved = None if plan.checkpoint is None else Checkpoint(plan.checkpoint)
    with saved or contextlib.nullcontext():
        run = Run(target, settings, plan, saved)
        try:
            told = _finish(run, plan)
            result = run.result()
            if plan.compute_convergence_checks and run.count(tuning=False) >= MIN_DRAWS:
                for finding in Convergence.of(group_of(result, "posterior")).check():
                    _log.warning("%s", finding)
            told += map(str, run.doubts())
            told += [saved.trouble] if saved and saved.trouble else []
            if told:
                warnings.warn(" ".join(told), SMTMWarning, stacklevel=3)
        except BaseException as error:
            if run.count(tuning=True) or run.count(tuning=False):
                vars(error)["partial_result"] = run.result()
            raise
    return result


def _finish(run: Run, plan: Plan) -> list[str]:
    """Take the run as far as it can go, and say why if that is not to its end."""
    try:
        run.advance()
    except OutOfBudget:
        cause, remedy = f"max_evals={plan.max_evals} ended the run", "Raise max_evals."
        run.account_for_the_rest()
    except KeyboardInterrupt:
        if not run.count(tuning=False):
            raise
        cause = "The run was interrupted"
        remedy = "Repeat the call to finish." if plan.checkpoint else "A checkpoint would resume."
    else:
        return []
    drawn = f"after {run.count(tuning=False)} of {plan.draws} draws"
    return [f"{cause} {drawn if run.chains.frozen else 'during tuning'}. {remedy}"]
