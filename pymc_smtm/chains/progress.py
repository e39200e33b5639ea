"""The drivers' progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_smtm.settings import Plan

#: Takes the phase, its draws so far, and the most that it will make.
Show = Callable[[str, int, int], None]


@contextlib.contextmanager
def progress_bar(plan: Plan) -> Iterator[Show]:
    """Show a bar, if the plan asks for one."""
    if not plan.progressbar:
        yield lambda *_: None
        return
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(TextColumn("{task.description}"), *columns) as bar:
        task = bar.add_task(f"Tuning {plan.chains} chains", total=plan.tune)
        yield lambda phase, done, total: bar.update(
            task, description=f"{phase} {plan.chains} chains", completed=done, total=total
        )
