"""Write the checkpoints of format version 1, and the values that they hold.

Once a release has written version 1, its users have such files: do not run this again to make a
test pass.

    python tests/data/make_checkpoint_v1.py
"""

import contextlib
import json
import sqlite3
import sys
from pathlib import Path

from pymc_smtm import load_checkpoint, sample_logp
from pymc_smtm.checkpoint.store import FORMAT_VERSION

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from black_boxes import QUIET, START, Recorded, skewed  # noqa: E402

OPTIONS = QUIET | {"chains": 2, "draws": 5, "discard_tuned_samples": False}
KEPT = {"posterior": ["x"], "sample_stats": ["lp", "n_evals", "step_size"]}


def write(name, fail_at):
    path = HERE / f"checkpoint_v1_{name}.smtm"
    path.unlink(missing_ok=True)
    with contextlib.suppress(KeyboardInterrupt):
        sample_logp(Recorded(skewed, fail_at), START, checkpoint=path, **OPTIONS)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("VACUUM")
    result = load_checkpoint(path)
    prefixes = ["warmup_", ""] if fail_at is None else ["warmup_"]
    return {
        prefix + group: {name: result[prefix + group][name].values.tolist() for name in names}
        for prefix in prefixes
        for group, names in KEPT.items()
    }


if __name__ == "__main__":
    assert FORMAT_VERSION == 1
    finished = write("finished", None)
    # Ten calls into the second tuning draw, so that the file has draws and a journal.
    first_draw = sum(chain[0] for chain in finished["warmup_sample_stats"]["n_evals"])
    stored = {"options": OPTIONS, "finished": finished, "tuning": write("tuning", first_draw + 10)}
    (HERE / "checkpoint_v1.json").write_text(json.dumps(stored) + "\n")
