"""The checkpoint file: an SQLite database of records, each a NumPy archive with no pickle."""

import contextlib
import io
import json
import os
import sqlite3
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from pymc_smtm.errors import CheckpointError

FORMAT_VERSION = 2
#: "SMTM" in ASCII, in the place that SQLite's header keeps for an application's mark.
APPLICATION_ID = 0x534D544D
#: Seconds that a reader and the writer wait for each other.
LOCK_TIMEOUT = 10.0
#: A record longer than this many bytes goes on in further rows, since SQLite limits a row.
MAX_ROW = 2**22
#: What a row takes besides its data, generously.
ROW_OVERHEAD = 256
#: Ends the kind of a row that continues the one before.
MORE = "+"

_MAGIC = b"SQLite format 3\0"
_REMEDY = "It was left untouched: restore a copy, or choose another path to start afresh."


def encode(record: Any) -> bytes:
    """Pack numbers, strings, arrays, and lists and dicts of them."""
    arrays: dict[str, Any] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := f"a{len(arrays)}"] = value
        return {"$array": name}

    text = json.dumps(record, default=refer).encode()
    buffer = io.BytesIO()
    np.savez(buffer, json=np.frombuffer(text, np.uint8), **arrays)
    return buffer.getvalue()


def decode(data: bytes) -> Any:
    """Unpack what `encode` made. The archive's checksums catch damage."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return json.loads(
            archive["json"].tobytes(),
            object_hook=lambda item: archive[item["$array"]] if "$array" in item else item,
        )


def create(path: Path, records: Sequence[tuple[str, Any]], owner: str) -> None:
    """Make a new file, which appears whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.executescript(
                f"PRAGMA application_id = {APPLICATION_ID};"
                "CREATE TABLE records (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, data BLOB);"
                "CREATE INDEX by_kind ON records (kind);"
            )
        update(draft, records, (), owner, None, LOCK_TIMEOUT)
        # SQLite would roll what a killed run left of a deleted file into this one.
        for suffix in ("-journal", "-wal"):
            path.with_name(path.name + suffix).unlink(missing_ok=True)
        os.replace(draft, path)
    except (OSError, sqlite3.Error) as error:
        raise CheckpointError(
            f"checkpoint={str(path)!r} cannot be written ({error}). Choose a writable path."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def update(
    path: Path,
    records: Sequence[tuple[str, Any]],
    drop: Sequence[str],
    owner: str,
    previous: str | None,
    wait: float,
) -> None:
    """Delete the records of the kinds in `drop` and add `records`, in one transaction.

    The file must have been written last by `owner`, or by the `previous` run that it resumes.
    """
    with _connect(path, wait) as connection, connection:
        connection.execute("BEGIN EXCLUSIVE")
        row = connection.execute("SELECT data FROM records WHERE kind = 'owner'").fetchone()
        if (found := row and decode(row[0])) != owner:
            if found != previous:
                raise CheckpointError("another run has taken the path")
            records, drop = [*records, ("owner", owner)], [*drop, "owner"]
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        for kind in drop:
            connection.execute("DELETE FROM records WHERE kind IN (?, ?)", (kind, kind + MORE))
        size = min(MAX_ROW, connection.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) - ROW_OVERHEAD)
        for kind, record in records:
            data = memoryview(encode(record))
            rows = ((kind + MORE * (i > 0), data[i : i + size]) for i in range(0, len(data), size))
            connection.executemany("INSERT INTO records (kind, data) VALUES (?, ?)", rows)


def is_busy(error: Exception) -> bool:
    """Tell whether `error` only means that another connection holds the file."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def read(path: Path) -> tuple[int, dict[str, list[Any]]]:
    """Return the version of the format, and the records of each kind, oldest first."""
    with open(path, "rb") as file:
        head = file.read(100)
    if head[:16] != _MAGIC[: len(head)] or (len(head) == 100 and head[68:72] != b"SMTM"):
        raise CheckpointError(f"{path} is not a pymc_smtm checkpoint. {_REMEDY}")
    try:
        version, rows = _rows(path)
        if version <= FORMAT_VERSION:
            return version, _records(rows)
    except (
        sqlite3.Error,
        zipfile.BadZipFile,
        ValueError,
        LookupError,
        EOFError,
        TypeError,
    ) as error:
        if is_busy(error):
            raise CheckpointError(
                f"{path} has been locked by another process for {LOCK_TIMEOUT:g} seconds. It was "
                "left untouched: try again, or end the transaction that holds it."
            ) from error
        raise CheckpointError(f"{path} is truncated or damaged ({error}). {_REMEDY}") from error
    raise CheckpointError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release "
        "reads. It was left untouched: upgrade pymc-smtm."
    )


def _rows(path: Path) -> tuple[int, list[tuple[str, bytes]]]:
    with _connect(path, LOCK_TIMEOUT) as connection:
        connection.execute("BEGIN")  # One view of the file, even while a run writes to it.
        version, pages, size = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("user_version", "page_count", "page_size")
        )
        if version > FORMAT_VERSION:
            return version, []
        if path.stat().st_size < max(pages * size, 100):
            raise ValueError("it is shorter than its header says")
        return version, connection.execute("SELECT kind, data FROM records ORDER BY id").fetchall()


def _records(rows: list[tuple[str, bytes]]) -> dict[str, list[Any]]:
    """Decode `rows`, which are dropped one by one so that a large file is not held twice."""
    records: dict[str, list[Any]] = defaultdict(list)
    pieces: list[bytes] = []
    while rows:
        kind, data = rows.pop()
        pieces.insert(0, data)
        if not kind.endswith(MORE):
            records[kind].insert(0, decode(b"".join(pieces)))
            pieces = []
    if not len(records["header"]) == len(records["state"]) == 1:
        raise ValueError("a record is missing")
    return records


def address(path: PurePath) -> str:
    """Return the URI that opens `path` and never creates it.

    All slashes are escaped, or SQLite would take the server of a network path for a host.
    """
    return f"file:{quote(os.fsencode(path), safe='')}?mode=rw"


def _connect(path: Path, wait: float) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(address(path), timeout=wait, uri=True))
