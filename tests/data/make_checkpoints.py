"""Write checkpoints in the format of the installed release, and the values that they hold.

Once a release has written a format, its users have such files: do not run this again to make a
test pass. It leaves existing files alone.

    python tests/data/make_checkpoints.py
"""

import contextlib
import json
import sqlite3
import sys
import tempfile
import warnings
from pathlib import Path

from pymc_smtm import load_checkpoint

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from stored_runs import DRAWS, LATER_RUNS, RUNS  # noqa: E402

STATISTICS = ["lp", "n_evals", "step_size"]


def values(result):
    return {
        prefix + group: {name: result[prefix + group][name].values.tolist() for name in names}
        for prefix in ("warmup_", "")
        for group, names in (("posterior", result.posterior), ("sample_stats", STATISTICS))
        if result[prefix + group].sizes["draw"]
    }


def write(name, folder):
    draft, run = folder / name, (RUNS | LATER_RUNS)[name]
    if name == "tuning":  # Some calls into the second tuning draw, so that it has a journal.
        first_draw = int(run().warmup_sample_stats["n_evals"][:, 0].sum())
        run(checkpoint=draft, max_evals=first_draw + 20)
    else:
        run(checkpoint=draft)
    with contextlib.closing(sqlite3.connect(draft)) as connection:
        [(version,)] = connection.execute("PRAGMA user_version")
        if (path := HERE / f"checkpoint_v{version}_{name}.smtm").exists():
            return
        connection.execute("VACUUM INTO ?", (str(path),))
    index = HERE / f"checkpoint_v{version}.json"
    stored = json.loads(index.read_text()) if index.exists() else {}
    stored[name] = values(load_checkpoint(path))
    if name != "tuning":
        longer = run(checkpoint=draft, draws=2 * DRAWS)
        stored[f"{name}, extended"] = {"posterior": values(longer)["posterior"]}
    index.write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name in RUNS | LATER_RUNS:
            write(name, Path(folder))
