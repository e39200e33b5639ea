"""The files of a run, under cobaya's output prefix."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cobaya.model import Model
from cobaya.output import Output
from cobaya.yaml import yaml_dump

from pymc_smtm.cobaya.draws import collect, shape_of

CHECKPOINT, STARTS, EVIDENCE = "smtm", "smtm-starts", "logZ"


def path(output: Output, extension: str) -> Path:
    """Return the file with this `extension`."""
    return Path(output.add_suffix(extension, separator="."))


def patterns(output: Output, minimal: bool) -> list[re.Pattern[str]]:
    """Return patterns for all the files, or if `minimal` for those that show an earlier run."""
    extensions = [CHECKPOINT]
    if not minimal:
        extensions += [f"{CHECKPOINT}-journal", f"{CHECKPOINT}-lock", STARTS, EVIDENCE]
    own = [re.compile(re.escape(path(output, one).name) + "$") for one in extensions]
    return [output.collection_regexp(), *own]


def kept_starts(output: Output, draw: Callable[[], Any]) -> Any:
    """Return the starts that the run began with, and `draw` them if it begins now.

    A checkpoint resumes only with the same starts, and ``ref`` would give others.
    """
    file = path(output, STARTS)
    if not path(output, CHECKPOINT).exists():
        file.write_text(json.dumps(draw()))
    return json.loads(file.read_text())


def write(output: Output, model: Model, result: Any, evidence: dict[str, Any]) -> None:
    """Replace the chains and the evidence."""
    # They are not appended to, since a run that tunes again takes back its earlier draws.
    output.delete_with_regexp(output.collection_regexp())
    for chain in range(shape_of(result)[0]):
        collect(model, result, [chain], output=output, name=str(chain + 1)).out_update()
    path(output, EVIDENCE).write_text(yaml_dump(evidence))
