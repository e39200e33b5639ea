"""The checkpoint file: an SQLite database of records, each a NumPy archive with no pickle.

Only SQLite opens a file that this process can write. On POSIX, closing it in any other way would
drop the locks of every thread ("How To Corrupt An SQLite Database File", 2.2).
"""

import contextlib
import filecmp
import io
import json
import os
import shutil
import sqlite3
import tempfile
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
#: The bytes of SQLite's header, without which nothing tells what a file is.
HEADER_SIZE = 100

#: What SQLite reports of a file's contents. Its other errors are of the file's surroundings.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR)
_REMEDY = "It was left untouched: restore a copy, or choose another path to start afresh."

#: A database's mark and version, and its rows if those are known to this release.
_Contents = tuple[int, int, list[tuple[str, bytes]]]


def locate(path: str | os.PathLike[str]) -> Path:
    """Return the file that a user means by `path`, which may begin with ``~``."""
    return Path(os.path.expanduser(path)).resolve()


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
            f"checkpoint={str(path)!r} cannot be written ({obstacle(path) or error}). "
            "Choose a writable path."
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
    return _code(error) == sqlite3.SQLITE_BUSY


def _code(error: Exception) -> int:
    """Return SQLite's primary result code, or 0 for an error that is not its own."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def obstacle(path: Path) -> str | None:
    """Name the permission that this process lacks to write the file, if it lacks one."""
    for part in (path, _journal(path), path.parent):
        if os.path.exists(part) and not os.access(part, os.W_OK):
            return f"{part} is read-only for this user"
    return None


def _journal(path: Path) -> Path:
    """Return where SQLite keeps what undoes a write, until that is whole."""
    return path.with_name(f"{path.name}-journal")


def read(path: str | os.PathLike[str]) -> tuple[int, dict[str, list[Any]]]:
    """Return the version of the format, and the records of each kind, oldest first."""
    path = locate(path)
    _check_readable(path)
    try:
        mark, version, rows = _rows(path)
        if mark == APPLICATION_ID and version <= FORMAT_VERSION:
            return version, _records(rows)
    except (
        OSError,
        sqlite3.Error,
        zipfile.BadZipFile,
        ValueError,
        LookupError,
        EOFError,
        TypeError,
    ) as error:
        raise CheckpointError(f"{path} {_explain(error)}") from error
    if mark != APPLICATION_ID:
        raise CheckpointError(f"{path} is not a pymc_smtm checkpoint. {_REMEDY}")
    raise CheckpointError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release "
        "reads. It was left untouched: upgrade pymc-smtm."
    )


def _check_readable(path: Path) -> None:
    """Raise for what SQLite would not tell apart: no file, no permission, and no header."""
    try:
        size = path.stat().st_size
        denied = [p for p in (path, _journal(path)) if not os.access(p, os.R_OK) and p.exists()]
    except PermissionError:
        denied = [path.parent]
    if denied:
        raise CheckpointError(
            f"{path} cannot be read, since this user has no permission to read {denied[0]}. It "
            "was left untouched: grant that permission, or choose another path."
        )
    if not path.is_file():
        raise CheckpointError(f"{path} is not a file. Give the path of the checkpoint itself.")
    if size < HEADER_SIZE:
        raise CheckpointError(
            f"{path} is truncated, or is not a pymc_smtm checkpoint: it has {size} bytes. {_REMEDY}"
        )


def _explain(error: Exception) -> str:
    """Say what an error in reading tells of the file, and what to do."""
    code = _code(error)
    if code == sqlite3.SQLITE_BUSY:
        return (
            f"has been locked by another process for {LOCK_TIMEOUT:g} seconds. It was left "
            "untouched: try again, or end the transaction that holds it."
        )
    if code == sqlite3.SQLITE_NOTADB:
        return f"is not a pymc_smtm checkpoint. {_REMEDY}"
    if isinstance(error, OSError) or (code and code not in _DAMAGE):
        return (
            f"could not be read ({error}). It was left untouched: try again, or copy it and any "
            "-journal file beside it to a local disk with room to spare."
        )
    return f"is truncated or damaged ({error}). {_REMEDY}"


def _rows(path: Path) -> _Contents:
    """Return the file as its last whole write left it, even if it cannot be written."""
    try:
        return _select(path)
    except sqlite3.Error as error:
        if is_busy(error) or not (_journal(path).exists() and obstacle(path)):
            raise
    # A killed run left half a write, which SQLite can undo only in a copy.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        shutil.copyfile(_journal(path), _journal(copy))
        shutil.copyfile(path, copy)
        if not filecmp.cmp(_journal(path), _journal(copy), shallow=False):
            raise OSError("another run wrote to it meanwhile")
        return _select(copy)


def _select(path: Path) -> _Contents:
    with _connect(path, LOCK_TIMEOUT) as connection:
        connection.execute("BEGIN")  # One view of the file, even while a run writes to it.
        mark, version, pages, size = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        if mark != APPLICATION_ID or version > FORMAT_VERSION:
            return mark, version, []
        if path.stat().st_size < pages * size:
            raise ValueError("it is shorter than its header says")
        rows = connection.execute("SELECT kind, data FROM records ORDER BY id").fetchall()
        return mark, version, rows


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
