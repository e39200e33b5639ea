"""Checkpoints: exact resumption, refusals, and the file."""

import contextlib
import io
import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from black_boxes import (
    CHECKS,
    QUIET,
    START,
    Recorded,
    assert_same_run,
    evals,
    groups,
    normal,
    skewed,
    tallied,
)

from pymc_smtm import SMTMWarning, fitted_sphere, load_checkpoint, sample_logp
from pymc_smtm.checkpoint import store
from pymc_smtm.checkpoint import writer as checkpoint

WHOLE = QUIET | {"draws": 30, "discard_tuned_samples": False}
TESTS = Path(__file__).parent
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.smtm"


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"N": 3, "weight": "local", "vectorized": True},
        {"N": 2, "N_tune": 4, "chains": 1, "adapt": "diag"},
        {"adapt": "dense", "tune": 2},
        {"adapt": "paper", "tune": 150, "thin": 8, "chains": 2, "vectorized": True},
        {"adapt": "none", "tune": 0, "thin": 5, "N": 2, "weight": lambda ratio: ratio / 3},
    ],
    ids=lambda options: "-".join(options) or "default",
)
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_run_broken_again_and_again_equals_an_unbroken_one(options, error, path):
    options, unbroken = WHOLE | options, Recorded(skewed)
    expected = sample_logp(unbroken, START, **options)
    # Short lives at first, for the start and the search; then through tuning and the draws.
    lives = [0, 1, 3, 4, 9, 17, 40] + [CHECKS + max(len(unbroken.batches) // 12, 20)] * 11
    calls = 0
    for life in lives:
        logp = Recorded(skewed, fail_at=life, error=error)
        with contextlib.suppress(error):
            sample_logp(logp, START, checkpoint=path, **options)
        calls += len(logp.points)
    logp = Recorded(skewed)
    assert_same_run(sample_logp(logp, START, checkpoint=path, **options), expected)
    assert_same_run(load_checkpoint(path), expected)
    # Each life checks the density at some stored points, and repeats nothing else.
    assert 0 <= calls + len(logp.points) - len(unbroken.points) <= CHECKS * len(lives)


@pytest.mark.filterwarnings("ignore:The log density fails in a part")
def test_an_exception_is_resumed_with_reject_on(path):
    def fragile(x):
        if x[0] > 3:
            raise FloatingPointError
        return normal(x)

    with pytest.raises(FloatingPointError):
        sample_logp(fragile, START, checkpoint=path, **WHOLE)
    options = WHOLE | {"reject_on": FloatingPointError}
    found = sample_logp(fragile, START, checkpoint=path, **options)
    assert_same_run(found, sample_logp(fragile, START, **options))


def test_draws_extends_and_shortens_a_finished_run(path):
    short = sample_logp(skewed, START, checkpoint=str(path), **WHOLE)
    logp, longer = Recorded(skewed), WHOLE | {"draws": 75}
    extended = sample_logp(logp, START, checkpoint=path, **longer)
    assert_same_run(extended, sample_logp(skewed, START, **longer))
    assert len(logp.points) <= evals(extended) - evals(short) + CHECKS
    before = path.read_bytes()
    assert_same_run(sample_logp(skewed, START, checkpoint=path, **WHOLE), short)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_a_run_without_a_seed_resumes(path):
    options = WHOLE | {"random_seed": None, "checkpoint": path}
    first = sample_logp(normal, START, **options)
    longer = sample_logp(normal, START, **options | {"draws": 40})
    np.testing.assert_array_equal(longer.posterior["x"][:, :30], first.posterior["x"])


def test_max_evals_counts_earlier_calls_and_can_be_raised(path):
    expected = sample_logp(skewed, START, **WHOLE)
    calls = 0
    for life, cap in enumerate((20, 200, evals(expected) // 2, evals(expected) - 20)):
        logp = Recorded(skewed)
        with pytest.warns(SMTMWarning, match="max_evals"):
            result = sample_logp(logp, START, checkpoint=path, max_evals=cap, **WHOLE)
        calls += len(logp.points)
        assert calls - CHECKS * life <= evals(result) <= cap
    assert_same_run(sample_logp(skewed, START, checkpoint=path, **WHOLE), expected)


def test_a_running_checkpoint_can_be_read(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "REST_FACTOR", 0.0)
    options = WHOLE | {"adapt": "step_size", "tune": 5, "thin": 1, "draws": 20, "vectorized": True}
    seen = []

    def logp(x):
        seen.append(load_checkpoint(path))
        return -0.5 * (x**2).sum(axis=1)

    whole = sample_logp(logp, START, checkpoint=path, **options)
    assert groups(seen[0]) == {"posterior", "sample_stats", "smtm_sphere"}
    assert any("warmup_posterior" in groups(s) and not s.posterior.sizes["draw"] for s in seen)
    drawn = seen[-1].posterior.sizes["draw"]
    assert 0 < drawn < 20
    np.testing.assert_array_equal(seen[-1].posterior["x"], whole.posterior["x"][:, :drawn])
    np.testing.assert_equal(fitted_sphere(seen[-1]), fitted_sphere(whole))


def test_a_write_holds_only_the_new_draws(path, monkeypatch):
    update, written = store.update, []

    def spy(path, records, *rest):
        written.append(sum(len(store.encode(record)) for _, record in records))
        update(path, records, *rest)

    options = WHOLE | {"vectorized": True, "checkpoint": path, "thin": 1}
    sample_logp(normal, START, **options | {"draws": 3000})
    old = query(path, "SELECT * FROM records WHERE kind = 'draws'")
    monkeypatch.setattr(store, "update", spy)
    sample_logp(normal, START, **options | {"draws": 3005})
    assert 0 < sum(written) < path.stat().st_size / 20
    assert query(path, "SELECT * FROM records WHERE kind = 'draws'")[: len(old)] == old


def test_ctrl_c_just_after_a_write_repeats_no_draw(path, monkeypatch):
    update, lives = store.update, [True]

    def interrupted(path, records, *rest):
        update(path, records, *rest)
        if any(kind == "draws" for kind, _ in records) and lives and lives.pop():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "INTERVAL", 0.0)
        patch.setattr(checkpoint, "REST_FACTOR", 0.0)
        patch.setattr(store, "update", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sample_logp(normal, START, checkpoint=path, vectorized=True, **WHOLE)
    found = sample_logp(normal, START, checkpoint=path, **WHOLE)
    assert_same_run(found, sample_logp(normal, START, **WHOLE))


@posix
@pytest.mark.parametrize("sent", ["SIGKILL", "SIGINT"])
def test_a_process_that_gets_a_signal_is_resumed(sent, path, tmp_path):
    options, log, unbroken = WHOLE | {"draws": 100}, tmp_path / "calls", Recorded()
    expected = sample_logp(unbroken, START, **options)
    last = len(unbroken.points) - 100 if sent == "SIGKILL" else 300
    code = f"""
import signal, black_boxes, pymc_smtm, pymc_smtm.checkpoint.writer as checkpoint
signal.signal(signal.SIGINT, signal.default_int_handler)
checkpoint.INTERVAL, checkpoint.REST_FACTOR = 0.1, 0.0
pymc_smtm.sample_logp(
    black_boxes.stalling, black_boxes.START, args=({str(log)!r}, {last}),
    checkpoint={str(path)!r}, **{options!r},
)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=TESTS, stderr=subprocess.PIPE) as child:
        try:
            while not Path(f"{log}.stalled").exists():
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.05)
            assert load_checkpoint(path).posterior.sizes["draw"] < 100
            child.send_signal(getattr(signal, sent))
            assert child.wait(120) == -getattr(signal, sent)
        finally:
            child.kill()
    logp = Recorded()
    assert_same_run(sample_logp(logp, START, checkpoint=path, **options), expected)
    # A call takes a millisecond or more, so an interval holds at most 100. Ctrl-C loses none.
    repeated = len(tallied(log)) + len(logp.points) - len(unbroken.points)
    assert repeated <= 1 + CHECKS + (100 if sent == "SIGKILL" else 0)


@posix
def test_a_process_killed_inside_a_write_leaves_the_last_whole_one(path):
    expected = sample_logp(normal, START, checkpoint=path, **WHOLE)
    before = path.read_bytes()
    code = f"""
import os, signal, sqlite3
connection = sqlite3.connect({str(path)!r})
connection.execute("PRAGMA cache_size = 1")
connection.execute("DELETE FROM records WHERE kind = 'state'")
connection.execute("INSERT INTO records (kind, data) VALUES ('draws', zeroblob(3000000))")
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    assert path.read_bytes() != before
    assert_same_run(load_checkpoint(path), expected)


class TestRefusals:
    @pytest.fixture(autouse=True)
    def finished(self, path):
        sample_logp(normal, START, checkpoint=path, **WHOLE)

    def refused(self, path, cause, **changes):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=f"(?s){cause}.*left untouched"):
            sample_logp(**{"logp": normal, "x0": START, "checkpoint": path} | WHOLE | changes)
        if not changes:
            with pytest.raises(ValueError, match=cause):
                load_checkpoint(path)
        assert path.read_bytes() == before

    @pytest.mark.parametrize(
        ("changes", "cause"),
        [
            ({"N": 2}, "N was 1, and is 2"),
            ({"chains": 3}, "chains was 4, and is 3"),
            ({"tune": 500}, "tune was 1000"),
            ({"random_seed": 2}, "random_seed was"),
            ({"weight": "local"}, "weight was global"),
            ({"weight": lambda ratio: ratio / 3}, "weight was global"),
            ({"adapt": "diag"}, "adapt was auto"),
            ({"thin": 2}, "thin was"),
            ({"scale": 2.0}, "scale was"),
            ({"x0": START + 0.1}, "starts was"),
            ({"x0": np.zeros(4)}, "variables was"),
            ({"names": ["a", "b", "c"]}, "variables was"),
            ({"logp": lambda x: 1.0001 * normal(x)}, "another model or other data"),
        ],
        ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
    )
    def test_another_run(self, path, changes, cause):
        self.refused(path, cause, **changes)

    def test_another_model_before_the_first_tuning_draw(self, path):
        path.unlink()
        with pytest.raises(KeyboardInterrupt):
            sample_logp(Recorded(fail_at=10), START, checkpoint=path, **WHOLE)
        self.refused(path, "another model", logp=skewed)

    def test_a_truncated_file(self, path):
        data = path.read_bytes()
        for size in (len(data) - 1, len(data) - 4096, len(data) // 2, 4096, 100, 70, 10, 0):
            path.write_bytes(data[:size])
            self.refused(path, "truncated")

    def test_a_changed_bit(self, path):
        data = bytearray(path.read_bytes())
        data[data.index(load_checkpoint(path).posterior["x"].values[0, 0, 0].tobytes())] ^= 1
        path.write_bytes(data)
        self.refused(path, "damaged")

    def test_a_newer_version(self, path):
        query(path, "PRAGMA user_version = 3")
        self.refused(path, "version 3, newer")

    def test_another_kind_of_file(self, path):
        query(path, "PRAGMA application_id = 0")
        self.refused(path, "not a pymc_smtm checkpoint")
        path.write_text("a night's notes")
        self.refused(path, "not a pymc_smtm checkpoint")

    def test_a_pickled_record(self, path):
        buffer = io.BytesIO()
        np.savez(buffer, json=np.array([{}], dtype=object))
        query(path, f"UPDATE records SET data = x'{buffer.getvalue().hex()}' WHERE kind = 'state'")
        self.refused(path, "damaged.*allow_pickle")

    def test_a_path_that_cannot_be_written_fails_before_the_run(self, path):
        logp = Recorded()
        with pytest.raises(ValueError, match="cannot be written"):
            sample_logp(logp, START, checkpoint=path / "below_a_file", **WHOLE)
        assert not logp.points


def test_the_file_reads_as_documented_without_the_package(path):
    result = sample_logp(normal, START, checkpoint=path, **WHOLE)
    assert query(path, "PRAGMA user_version") == [(2,)]
    parts = []
    for (data,) in query(path, "SELECT data FROM records WHERE kind = 'draws' ORDER BY id"):
        archive = np.load(io.BytesIO(data), allow_pickle=False)
        record = json.loads(archive["json"].tobytes())
        if not record["tuning"]:
            parts.append(archive[record["values"]["$array"]])
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), result.posterior["x"])
