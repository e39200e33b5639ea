"""Showing how a driver's run is going, in a terminal, a notebook or a log file."""

import contextlib
import datetime
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

#: Seconds between two updates of a display, and between two lines of a log.
REFRESH, LOG_INTERVAL = 0.25, 3.0
BAR_WIDTH = 30


@dataclass(frozen=True)
class Status:
    """A run at one moment.

    Attributes
    ----------
    phase : str
        What it is doing.
    calls, fresh : int
        The calls that have returned, and those of them that this process paid for.
    draws, total : int
        Each chain's recorded draws, and how many it is expected to end with; 0 while tuning.
    ess : float
        The smallest bulk effective sample size, or NaN until it has been measured.
    calls_left, bound : float and str
        The calls still to come, and whether that is "about" or "at most" the number.
    """

    phase: str
    calls: int
    fresh: int
    draws: int
    total: int
    ess: float
    calls_left: float
    bound: str

    @property
    def count(self) -> str:
        """The draws, out of their total."""
        return f"{self.draws}/{self.total} draws" if self.total else ""

    def figures(self, seconds: float) -> str:
        """Return the numbers in words, after this many `seconds`."""
        rate = self.fresh / seconds
        ess = "not yet known" if math.isnan(self.ess) else f"{self.ess:,.0f}"
        known = rate and self.calls_left < math.inf
        left = (
            f"{self.bound} {_clock(self.calls_left / rate)} left" if known else "time left unknown"
        )
        return ", ".join([
            f"{self.calls:,} calls",
            f"{rate:,.0f} calls/s" if rate >= 100 else f"{rate:.3g} calls/s",
            f"ESS {ess}",
            left if self.calls_left else f"took {_clock(seconds)}",
        ])  # fmt: skip


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=math.ceil(min(seconds, 1e12))))


@contextlib.contextmanager
def showing(status: Callable[[], Status], began: float) -> Iterator[None]:
    """Show the `status` of a run from another thread, so that it moves during any long step."""
    console, stop = Console(), threading.Event()
    live = console.is_jupyter or console.is_interactive
    with (_redrawn if live else _logged)(console) as show:

        def update() -> None:
            show(status(), time.perf_counter() - began)

        def keep_updating() -> None:
            while not stop.wait(REFRESH if live else LOG_INTERVAL):
                update()

        update()
        thread = threading.Thread(target=keep_updating, name="pymc_smtm progress", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            update()


Show = Callable[[Status, float], None]


@contextlib.contextmanager
def _logged(console: Console) -> Iterator[Show]:
    shown = None

    def show(status: Status, seconds: float) -> None:
        nonlocal shown
        # A call may take an hour, and the log should not fill meanwhile.
        if shown != (shown := (status.phase, status.calls, status.count, not status.calls_left)):
            parts = filter(None, [status.phase, status.count, status.figures(seconds)])
            console.out(f"[{_clock(seconds - 0.5)}] {', '.join(parts)}", highlight=False)

    yield show


@contextlib.contextmanager
def _redrawn(console: Console) -> Iterator[Show]:
    if console.is_jupyter:  # Rich's own display would need ipywidgets.
        from IPython.display import display

        handle = display(Text(), display_id=True)
        yield lambda *shown: handle.update(_panel(*shown))
        return
    with Live(console=console, auto_refresh=False) as live:
        yield lambda *shown: live.update(_panel(*shown), refresh=True)


def _panel(status: Status, seconds: float) -> Table:
    head = Table.grid(padding=(0, 1))
    head.add_row(
        status.phase, ProgressBar(status.total or None, status.draws, BAR_WIDTH), status.count
    )
    panel = Table.grid()
    panel.add_row(Group(head, Text(status.figures(seconds))))
    return panel
