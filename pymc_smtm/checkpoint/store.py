"""The checkpoint file: an SQLite database of records, each a NumPy archive with no pickle."""

import contextlib
import io
import json
import os
import sqlite3
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_smtm.errors import CheckpointError

FORMAT_VERSION = 1
#: "SMTM" in ASCII, in the place that SQLite's header keeps for an application's mark.
APPLICATION_ID = 0x534D544D
#: Seconds that a reader and the writer wait for each other.
LOCK_TIMEOUT = 60.0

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


def create(path: Path, records: Sequence[tuple[str, Any]]) -> None:
    """Make a new file, which appears whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.executescript(
                f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
                "CREATE TABLE records (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, data BLOB);"
                "CREATE INDEX by_kind ON records (kind);"
            )
        update(draft, records, drop=())
        os.replace(draft, path)
    except (OSError, sqlite3.Error) as error:
        raise CheckpointError(
            f"checkpoint={str(path)!r} cannot be written ({error}). Choose a writable path."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def update(path: Path, records: Sequence[tuple[str, Any]], drop: Sequence[str]) -> None:
    """Delete the records of the kinds in `drop` and add `records`, in one transaction."""
    rows = [(kind, encode(record)) for kind, record in records]
    with _connect(path) as connection, connection:
        connection.executemany("DELETE FROM records WHERE kind = ?", [(kind,) for kind in drop])
        connection.executemany("INSERT INTO records (kind, data) VALUES (?, ?)", rows)


def read(path: Path) -> dict[str, list[Any]]:
    """Return the records of each kind, oldest first."""
    with open(path, "rb") as file:
        head = file.read(100)
    if head[:16] != _MAGIC[: len(head)] or (len(head) == 100 and head[68:72] != b"SMTM"):
        raise CheckpointError(f"{path} is not a pymc_smtm checkpoint. {_REMEDY}")
    if (found := int.from_bytes(head[60:64])) > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {found}, newer than the {FORMAT_VERSION} that this release "
            "reads. It was left untouched: upgrade pymc-smtm."
        )
    records: dict[str, list[Any]] = {"header": [], "state": [], "draws": [], "journal": []}
    try:
        with _connect(path) as connection:
            connection.execute("BEGIN")  # One view of the file, even while a run writes to it.
            pages, size = (
                connection.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size")
            )
            if path.stat().st_size < max(pages * size, 100):
                raise ValueError("it is shorter than its header says")
            for kind, data in connection.execute("SELECT kind, data FROM records ORDER BY id"):
                records[kind].append(decode(data))
        if not len(records["header"]) == len(records["state"]) == 1:
            raise ValueError("a record is missing")
    except (sqlite3.Error, zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError) as error:
        raise CheckpointError(f"{path} is truncated or damaged ({error}). {_REMEDY}") from error
    return records


@contextlib.contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    address = f"{path.absolute().as_uri()}?mode=rw"  # Never create a file here.
    with contextlib.closing(sqlite3.connect(address, timeout=LOCK_TIMEOUT, uri=True)) as connection:
        yield connection
