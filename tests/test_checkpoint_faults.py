"""A run beside other runs, readers and failing disks loses nothing."""

import contextlib
import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
from pathlib import PureWindowsPath
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from black_boxes import (
    CHECKS,
    QUIET,
    START,
    Recorded,
    assert_same_run,
    evals,
    kill_a_write,
    normal,
    skewed,
)

from pymc_smtm import SMTMWarning, load_checkpoint, sample_logp
from pymc_smtm.checkpoint import store, writer
from pymc_smtm.checkpoint.journal import Journal

WHOLE = QUIET | {"draws": 30, "discard_tuned_samples": False}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs #1?" / "run.smtm"


@pytest.fixture(scope="module")
def expected():
    return sample_logp(normal, START, **WHOLE)


@pytest.fixture
def frequent_writes(monkeypatch):
    monkeypatch.setattr(writer, "INTERVAL", 0.0)
    monkeypatch.setattr(writer, "REST_FACTOR", 1.0)
    monkeypatch.setattr(store, "LOCK_TIMEOUT", 0.2)


def meanwhile(events):
    """Return a density that calls the function in `events` for the number of each call."""
    calls = iter(range(10**9))

    def logp(x):
        events.get(next(calls), lambda: None)()
        return normal(x)

    return logp


@pytest.mark.parametrize("deleted", [False, True])
def test_a_second_run_is_refused_and_damages_nothing(deleted, path, expected):
    def second():
        with pytest.raises(ValueError, match="in use by another run"):
            sample_logp(normal, START, checkpoint=path.parent / "." / path.name, **WHOLE)

    def intrude():
        if deleted:
            path.unlink()
        second(), second()

    with pytest.warns(SMTMWarning, match="lacks") if deleted else contextlib.nullcontext():
        result = sample_logp(meanwhile({300: intrude}), START, checkpoint=path, **WHOLE)
    assert_same_run(result, expected)
    assert os.listdir(path.parent) == ([] if deleted else [path.name])
    assert_same_run(sample_logp(normal, START, checkpoint=path, **WHOLE), expected)


def test_a_run_in_another_process_is_refused(path):
    code = f"import pymc_smtm; pymc_smtm.sample_logp(sum, [0], checkpoint={str(path)!r})"
    errors = []

    def intrude():
        errors.append(subprocess.run([sys.executable, "-c", code], capture_output=True).stderr)

    sample_logp(meanwhile({5: intrude}), START, checkpoint=path, **WHOLE)
    assert b"in use by another run" in errors[0]


def test_a_run_whose_path_was_cleared_and_taken_leaves_the_new_file_alone(path, expected):
    other = []

    def take_over():
        shutil.rmtree(path.parent)
        other.append(sample_logp(skewed, START, checkpoint=path, **WHOLE))

    with pytest.warns(SMTMWarning, match="another run has taken the path"):
        result = sample_logp(meanwhile({300: take_over}), START, checkpoint=path, **WHOLE)
    assert_same_run(result, expected)
    assert_same_run(load_checkpoint(path), other[0])


@posix
def test_a_worker_that_outlives_its_run_does_not_hold_the_path(path, expected):
    with contextlib.ExitStack() as stack:

        def fork():
            stack.enter_context(multiprocessing.get_context("fork").Pool(1))

        sample_logp(meanwhile({5: fork}), START, checkpoint=path, **WHOLE | {"draws": 5})
        assert_same_run(sample_logp(normal, START, checkpoint=path, **WHOLE), expected)


@pytest.mark.usefixtures("frequent_writes")
def test_a_folder_that_vanishes_costs_no_draw(path, expected, caplog):
    logp = meanwhile({300: lambda: shutil.rmtree(path.parent)})
    with pytest.warns(SMTMWarning, match="could not be written.*save this result"):
        assert_same_run(sample_logp(logp, START, checkpoint=path, **WHOLE), expected)
    assert caplog.text.count("The run goes on") == 1


@pytest.mark.usefixtures("frequent_writes")
@pytest.mark.parametrize("freed", [False, True])
def test_a_full_disk_costs_no_draw_and_spoils_no_file(freed, path, expected, monkeypatch):
    connect = sqlite3.connect

    def full(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 1")  # That is, no more than it has.
        return connection

    events = {30: lambda: monkeypatch.setattr(sqlite3, "connect", full)}
    events |= {evals(expected) - 5: monkeypatch.undo} if freed else {}
    with pytest.warns(SMTMWarning, match="for a while" if freed else "disk is full"):
        assert_same_run(sample_logp(meanwhile(events), START, checkpoint=path, **WHOLE), expected)
    monkeypatch.undo()
    assert (load_checkpoint(path).posterior.sizes["draw"] == 30) == freed
    assert_same_run(sample_logp(normal, START, checkpoint=path, **WHOLE), expected)


@pytest.mark.usefixtures("frequent_writes")
@pytest.mark.parametrize("released", [False, True])
def test_a_write_that_a_reader_blocks_waits_for_the_next(released, path, expected):
    with contextlib.ExitStack() as reader:

        def select():
            connection = reader.enter_context(contextlib.closing(sqlite3.connect(path)))
            cursor = reader.enter_context(contextlib.closing(connection.cursor()))
            cursor.execute("SELECT * FROM records").fetchone()

        logp = meanwhile({30: select} | ({evals(expected) - 5: reader.close} if released else {}))
        with contextlib.nullcontext() if released else pytest.warns(SMTMWarning, match="locked"):
            assert_same_run(sample_logp(logp, START, checkpoint=path, **WHOLE), expected)
    assert (load_checkpoint(path).posterior.sizes["draw"] == 30) == released


@pytest.mark.usefixtures("frequent_writes")
def test_a_locked_file_is_not_called_damaged(path):
    sample_logp(normal, START, checkpoint=path, **WHOLE)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        with pytest.raises(ValueError, match="has been locked") as caught:
            load_checkpoint(path)
    assert "damaged" not in str(caught.value).replace(str(path), "")


@posix
def test_a_new_file_is_not_spoilt_by_the_journal_of_a_deleted_one(path, expected):
    sample_logp(skewed, START, checkpoint=path, vectorized=True, **WHOLE | {"draws": 500})
    kill_a_write(path, 1_000_000)
    path.unlink()
    assert os.listdir(path.parent) == [f"{path.name}-journal"]
    sample_logp(normal, START, checkpoint=path, **WHOLE)
    assert_same_run(load_checkpoint(path), expected)


@pytest.mark.parametrize("limit", ["ours", "SQLite's"])
def test_no_row_passes_the_limit_however_large_a_write(limit, path, expected, monkeypatch):
    connect, size = sqlite3.connect, 2000

    def limited(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, size)
        return connection

    monkeypatch.setattr(
        *(store, "MAX_ROW", size) if limit == "ours" else (sqlite3, "connect", limited)
    )
    with pytest.warns(SMTMWarning, match="during tuning"):
        sample_logp(normal, START, checkpoint=path, max_evals=600, **WHOLE)
    sample_logp(normal, START, checkpoint=path, **WHOLE)
    assert_same_run(load_checkpoint(path), expected)
    with contextlib.closing(connect(path)) as connection:
        [(longest,)] = connection.execute("SELECT max(length(data)) FROM records")
    assert size / 2 < longest <= size


def test_a_network_path_is_not_taken_for_a_host():
    path = PureWindowsPath(r"\\server\share\run 1.smtm")
    address = urlsplit(store.address(path))
    assert (address.netloc, unquote(address.path)) == ("", str(path))


@pytest.mark.parametrize(
    ("dim", "measure"),
    [
        (3, lambda x: x[..., 1]),
        (3, lambda x: -x[..., 2]),
        (2, lambda x: x[..., 0] - x[..., 1]),
        (12, lambda x: x[..., 7]),
        (20, lambda x: -x[..., 17]),
    ],
)
def test_a_bound_that_cuts_off_a_few_stored_draws_is_refused(dim, measure, path):
    def gaussian(x):
        return -0.5 * (x**2).sum(axis=-1)

    options = WHOLE | {"draws": 500, "checkpoint": path, "vectorized": True}
    draws = sample_logp(gaussian, np.zeros(dim), **options).posterior["x"].values
    bound, before = np.quantile(measure(draws), 0.995), path.read_bytes()
    with pytest.raises(ValueError, match="is now -inf"):
        sample_logp(
            lambda x: np.where(measure(x) < bound, gaussian(x), -np.inf), np.zeros(dim), **options
        )
    assert path.read_bytes() == before
    sample_logp(unchanged := Recorded(gaussian), np.zeros(dim), **options)
    assert 12 < len(unchanged.points) <= CHECKS


def test_a_search_resumes_from_its_last_climb(path):
    """So the journal holds no more than one wave of starts, and nothing is paid for twice."""
    starts = np.random.default_rng(0).normal(size=(4, 3))
    options = WHOLE | {"vectorized": True, "x0": starts, "search": 200}
    whole = sample_logp(skewed, **options)
    searching = int(whole.warmup_sample_stats["n_evals"][0, 0]) - 100
    with pytest.warns(SMTMWarning, match="during tuning"):
        sample_logp(skewed, checkpoint=path, max_evals=searching, **options)
    assert len(Journal.from_records(store.read(path)[1]["journal"]).entries) < searching / 4
    assert_same_run(sample_logp(skewed, checkpoint=path, **options), whole)


def test_the_journal_gives_a_repeated_point_its_values_in_turn():
    x, journal = np.ones(2), Journal()
    for value in (1.0, 2.0, 3.0):
        journal.note(x, value)
    resumed = Journal.from_records([journal.to_record(journal.entries)])
    assert (resumed.recall(2 * x), resumed.recall(x)) == (None, 1.0)
    later = resumed.successor()
    assert [later.recall(x) for _ in range(3)] == [2.0, 3.0, None]
