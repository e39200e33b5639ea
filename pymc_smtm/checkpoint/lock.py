"""One run for each checkpoint path."""

import contextlib
import sqlite3
from pathlib import Path

from pymc_smtm.checkpoint.store import is_busy
from pymc_smtm.errors import CheckpointError


class Lock:
    """An exclusive transaction on an empty database beside the checkpoint.

    It holds even if the checkpoint is deleted. Unlike a lock by ``flock``, it is not inherited by
    forked workers, which may outlive a run that was killed.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._path = checkpoint.with_name(f"{checkpoint.name}-lock")
        self._held = contextlib.ExitStack()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            connection = sqlite3.connect(self._path, timeout=0)
            self._held.callback(connection.close)
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            self._held.close()
            # Where no lock can be made, nothing can be written either, but a run can be read.
            if is_busy(error):
                raise CheckpointError(
                    f"{checkpoint} is in use by another run. It was left untouched: wait for that "
                    "run to end, or choose another path. load_checkpoint reads it meanwhile."
                ) from None

    def release(self) -> None:
        """Let another run have the path."""
        self._held.close()
        with contextlib.suppress(OSError):
            self._path.unlink()
