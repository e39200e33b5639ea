"""Reaching a checkpoint: its path, its locks and its permissions."""

import contextlib
import os
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from black_boxes import QUIET, START, assert_same_run, kill_a_write, normal

from pymc_smtm import SMTMWarning, load_checkpoint, sample_logp
from pymc_smtm.checkpoint import store
from pymc_smtm.checkpoint.lock import Lock

WHOLE = QUIET | {"draws": 30, "discard_tuned_samples": False}
#: The user who stands in for root, whom no permission binds.
NOBODY = 65534
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture
def path():
    # The folders above tmp_path are closed to other users.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "run.smtm").resolve()


def run(path, **options):
    return sample_logp(normal, START, checkpoint=path, **WHOLE | options)


def test_a_tilde_is_the_home_folder(path, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(path.parent))
    monkeypatch.chdir(tmp_path)
    result = run("~/run.smtm")
    assert (os.listdir(path.parent), os.listdir(tmp_path)) == (["run.smtm"], [])
    assert_same_run(load_checkpoint(Path("~/run.smtm")), result)
    with pytest.raises(ValueError, match="not the path of a file"):
        run("~")


def test_a_reader_in_another_thread_leaves_the_writer_its_lock(path):
    expected = run(path)
    code = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('BEGIN IMMEDIATE')"
    with contextlib.closing(sqlite3.connect(path)) as writer, ThreadPoolExecutor(1) as thread:
        writer.execute("BEGIN IMMEDIATE")
        assert_same_run(thread.submit(load_checkpoint, path).result(), expected)
        other = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert b"database is locked" in other.stderr


def assert_locked(path):
    with pytest.raises(ValueError, match="in use by another run"):
        Lock(path)


@posix
def test_a_lock_holds_until_its_file_is_gone(path, monkeypatch):
    lock, unlink = Lock(path), Path.unlink

    def watched(file):
        assert_locked(path)
        unlink(file)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", watched)
        lock.release()
    assert not os.listdir(path.parent)


@posix
@pytest.mark.parametrize("overtaken", [False, True])
def test_a_run_that_opened_the_lock_as_it_was_released(overtaken, path, monkeypatch):
    first, connect, holders = Lock(path), sqlite3.connect, []

    def slow(*arguments, **options):
        monkeypatch.undo()
        connection = connect(*arguments, **options)
        first.release()
        if overtaken:
            holders.append(Lock(path))
        return connection

    monkeypatch.setattr(sqlite3, "connect", slow)
    with contextlib.suppress(ValueError):
        holders.append(Lock(path))
    [holder] = holders
    assert_locked(path)
    holder.release()


@posix
def test_a_run_whose_lock_was_deleted_leaves_the_next_one_alone(path):
    first = Lock(path)
    os.unlink(f"{path}-lock")
    second = Lock(path)
    first.release()
    assert_locked(path)
    second.release()


def test_a_lock_is_cleared_where_an_open_file_cannot_be_deleted(path, monkeypatch):
    lock, unlink = Lock(path), Path.unlink

    def as_on_windows(file):
        with contextlib.closing(sqlite3.connect(file, timeout=0)) as connection:
            try:
                connection.execute("PRAGMA user_version")
            except sqlite3.OperationalError:
                raise PermissionError(file) from None
        unlink(file)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", as_on_windows)
        lock.release()
    assert not os.listdir(path.parent)


@contextlib.contextmanager
def restricted(path, modes):
    """Act as an ordinary owner of the folder, with these modes on the files that it names."""
    root = os.getuid() == 0
    for file in [path.parent, *path.parent.iterdir()] if root else ():
        os.chown(file, NOBODY, -1)
    for name, mode in modes.items():
        (path.parent / name).chmod(mode)
    try:
        if root:
            os.setresuid(NOBODY, NOBODY, 0)
        yield
    finally:
        if root:
            os.setresuid(0, 0, 0)
        path.parent.chmod(0o700)


@pytest.mark.skipif(not hasattr(os, "setresuid"), reason="needs to change its user")
class TestPermissions:
    @pytest.fixture(autouse=True)
    def expected(self, path):
        run(path)
        load_checkpoint(path)
        return run(path)  # All is imported now, from folders that another user may not read.

    @pytest.mark.parametrize("killed", [False, True])
    @pytest.mark.parametrize(
        "modes", [{"run.smtm": 0o444}, {".": 0o555}, {"run.smtm": 0o444, ".": 0o555}], ids=str
    )
    def test_a_read_only_file_loads_and_resumes(self, modes, killed, path, expected):
        longer = run(None, draws=40)
        if killed:
            kill_a_write(path)
        with restricted(path, modes):
            assert_same_run(load_checkpoint(path), expected)
            assert_same_run(run(path), expected)
            with pytest.warns(SMTMWarning, match="is read-only for this user.*save this result"):
                assert_same_run(run(path, draws=40), longer)
        assert_same_run(load_checkpoint(path), expected)

    def test_a_read_only_journal_is_undone(self, path, expected):
        kill_a_write(path)
        with restricted(path, {"run.smtm-journal": 0o444}):
            assert_same_run(load_checkpoint(path), expected)

    @pytest.mark.parametrize("name", ["run.smtm", "run.smtm-journal", "."])
    def test_no_permission_to_read_is_named(self, name, path, expected):
        kill_a_write(path)
        with restricted(path, {name: 0}):
            for call in (load_checkpoint, run):
                with pytest.raises(ValueError, match="grant that permission") as caught:
                    call(path)
                assert f"no permission to read {path.parent / name}." in str(caught.value)
        assert_same_run(load_checkpoint(path), expected)

    def test_a_new_file_in_a_read_only_folder(self, path):
        with restricted(path, {".": 0o555}), pytest.raises(ValueError, match="is read-only"):
            run(path.with_name("new.smtm"))


def test_a_file_that_the_system_cannot_open_is_not_called_damaged(path, monkeypatch):
    run(path)
    monkeypatch.setattr(store, "address", lambda _: f"file:{path}.absent?mode=rw")
    with pytest.raises(ValueError, match=r"could not be read \(unable to open.*try again"):
        load_checkpoint(path)
