"""The progress display, in a log, a terminal and a notebook."""

import io
import os
import re
import subprocess
import sys
import threading
import types

import pytest
from black_boxes import QUIET, START, Recorded, evals, skewed
from rich.console import Console

from pymc_smtm import SMTMWarning, sample_logp
from pymc_smtm.chains import forecast, progress
from pymc_smtm.chains.progress import Status

SHOWN = QUIET | {"progressbar": True, "draws": 30, "discard_tuned_samples": False}


def calls_in(line):
    return int(re.search(r"([\d,]+) calls,", line)[1].replace(",", ""))


@pytest.fixture
def in_step(monkeypatch):
    """Return a wrapper that makes every 20th call wait for the display, so no clock matters."""
    updated, figures = threading.Semaphore(0), Status.figures
    monkeypatch.setattr(progress, "LOG_INTERVAL", 1e-3)
    monkeypatch.setattr(progress, "REFRESH", 1e-3)
    monkeypatch.setattr(forecast, "MEASURE_INTERVAL", 0)
    monkeypatch.setattr(forecast, "REST_FACTOR", 0)
    seen = []

    def noting(status, seconds):
        seen.append(status)
        updated.release()
        return figures(status, seconds)

    def waiting(x):
        while len(logp.points) % 20 == 0 and seen[-1].calls < len(logp.points) - 1:
            assert updated.acquire(timeout=60)
        return skewed(x)

    monkeypatch.setattr(Status, "figures", noting)
    logp = Recorded(waiting)
    return logp


def test_a_log_has_a_line_for_each_update_through_the_search_too(in_step, capsys):
    result = sample_logp(in_step, START, **SHOWN)
    text = capsys.readouterr().out
    lines = text.splitlines()
    assert "\x1b" not in text and "\r" not in text
    calls = list(map(calls_in, lines))
    assert calls == sorted(calls) and calls[-1] == evals(result) == len(in_step.points)
    assert set(range(19, calls[-1], 20)) <= set(calls)
    assert sum("searching" in line for line in lines) > 3
    assert any(re.search(r"Tuning 4 chains: epoch 1.*calls/s.*time left unknown", s) for s in lines)
    assert any(
        re.search(r"Sampling.* \d+/30 draws.*calls/s, ESS \d+, about .* left", s) for s in lines
    )
    assert re.search(r"30/30 draws.*ESS \d+, took", lines[-1])


def test_a_terminal_is_redrawn(in_step, monkeypatch):
    screen = io.StringIO()
    console = Console(file=screen, force_terminal=True, force_interactive=True, width=100)
    monkeypatch.setattr(progress, "Console", lambda: console)
    result = sample_logp(in_step, START, **SHOWN)
    assert "searching" in screen.getvalue()
    assert f"{evals(result):,} calls" in screen.getvalue().splitlines()[-2]


def test_a_notebook_has_one_display_that_is_updated(monkeypatch):
    shown, handles = [], []

    def display(first, display_id):
        handles.append(types.SimpleNamespace(update=shown.append))
        return handles[-1]

    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "Console", lambda: Console(force_jupyter=True))
    sample_logp(skewed, START, **SHOWN)
    Console(file=(screen := io.StringIO()), width=100).print(shown[-1])
    assert len(handles) == 1 and len(shown) >= 2
    assert "30/30 draws" in screen.getvalue()


def test_a_resumed_run_counts_all_calls_and_takes_its_rate_from_its_own(tmp_path, monkeypatch):
    options, last = SHOWN | {"checkpoint": tmp_path / "run.smtm"}, []
    with pytest.warns(SMTMWarning, match="max_evals"):
        before = sample_logp(skewed, START, max_evals=500, **options)
    monkeypatch.setattr(Status, "figures", lambda status, seconds: last.append(status) or "")
    result = sample_logp(skewed, START, **options)
    assert (last[-1].calls, last[-1].fresh) == (evals(result), evals(result) - evals(before))


def test_the_time_left_follows_from_the_rate():
    status = Status("Sampling", 1500, 500, 10, 100, 37.2, 1000, "about")
    assert status.figures(250.0) == "1,500 calls, 2 calls/s, ESS 37, about 0:08:20 left"


COLD = """
import gc, numpy as np, pymc_smtm
for shown in {shown}:
    print("run", flush=True)
    pymc_smtm.sample_logp(lambda x: -x @ x, np.zeros(2), random_seed=1, progressbar=shown)
assert gc.isenabled()
"""


def test_only_a_first_run_says_that_it_compiles(tmp_path):
    def runs(cache, *shown):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-c", COLD.format(shown=shown)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.split("run\n")[1:]

    first, second = runs("one", True, True)
    [cached] = runs("one", True)
    assert [text.count("Compiling the sampler") for text in (first, second, cached)] == [1, 0, 0]
    assert runs("other", False) == [""]
