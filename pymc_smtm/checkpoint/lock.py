"""One run for each checkpoint path."""

import contextlib
import os
import sqlite3
from pathlib import Path

from pymc_smtm.checkpoint.store import is_busy
from pymc_smtm.errors import CheckpointError

#: Seconds that a run waits for the lock. With none, two that begin at once could both be refused.
WAIT = 0.1
#: Tries at the lock. The first may only make its file, and each further one means that another
#: run has ended meanwhile.
ATTEMPTS = 10


class Lock:
    """An exclusive transaction on an empty database beside the checkpoint.

    It holds even if the checkpoint is deleted. Unlike a lock by ``flock``, it is not inherited by
    forked workers, which may outlive a run that was killed.

    Only its holder deletes the file, and a lock counts only on the file that the path still names.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._path = checkpoint.with_name(f"{checkpoint.name}-lock")
        self._held = contextlib.ExitStack()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if any(self._acquire() for _ in range(ATTEMPTS)):
                return
        except (OSError, sqlite3.Error) as error:
            # Where no lock can be made, nothing can be written either, but a run can be read.
            if not is_busy(error):
                return
        raise CheckpointError(
            f"{checkpoint} is in use by another run. It was left untouched: wait for that "
            "run to end, or choose another path. load_checkpoint reads it meanwhile."
        )

    def _acquire(self) -> bool:
        """Lock the file, and keep it if the path named it from before it was opened until now."""
        before = self._status()
        with contextlib.ExitStack() as stack:
            connection = sqlite3.connect(self._path, timeout=WAIT)
            stack.callback(connection.close)
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
            after = self._status()
            if not (before and after and os.path.samestat(before, after)):
                return False
            if before.st_ctime_ns != after.st_ctime_ns:  # A new file may get a deleted one's inode.
                return False
            stack.pop_all()
        self._held.callback(self._give_up, connection, after)
        return True

    def _status(self) -> os.stat_result | None:
        try:
            return self._path.stat()
        except FileNotFoundError:
            return None

    def release(self) -> None:
        """Let another run have the path."""
        with contextlib.suppress(OSError):  # A file that is left behind locks nothing.
            self._held.close()

    def _give_up(self, connection: sqlite3.Connection, locked: os.stat_result) -> None:
        try:
            with contextlib.closing(connection):
                # If the user has deleted ours, the path may name another run's.
                if os.path.samestat(locked, self._path.stat()):
                    self._path.unlink()
        except PermissionError:
            # Windows deletes no open file: neither ours until now, nor one that a new run has.
            self._path.unlink()
