"""The manual's scripts run as printed, with no warning, and give the answers that it promises."""

import math
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import pytest

DOCS = Path(__file__).parents[1] / "docs"
STRICT = """
import warnings
import pymc_smtm
warnings.simplefilter("error", pymc_smtm.SMTMWarning)
"""
#: Workers that are spawned import the script again, and must not run the page's other examples.
FORKING = """
import multiprocessing
multiprocessing.set_start_method("fork")
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork")


def run_page(name, folder):
    """Run a page's Python blocks as one script, and return what it prints."""
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / name).read_text("utf-8"), re.M | re.S)
    script = folder / "page.py"
    script.write_text("\n".join([STRICT, FORKING, *blocks]), "utf-8")
    done = subprocess.run(
        [sys.executable, "-X", "utf8", script],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_ports_recover_the_true_values(tmp_path):
    printed = run_page("from_emcee.md", tmp_path)
    found = {
        name: (float(mean), float(spread))
        for name, mean, spread in re.findall(r"^(\w+) = (\S+) ± (\S+)$", printed, re.M)
    }
    # Each true value, and the posterior's spread by the Fisher information there.
    expected = {
        "height": (5.0, 0.052),
        "rate": (0.5, 0.008),
        "half_life": (math.log(2) / 0.5, 0.022),
        "amplitude": (2.0, 0.055),
        "offset": (1.0, 0.039),
        "phase": (0.0, 0.028),
    }
    assert set(found) == set(expected)
    for name, (truth, spread) in expected.items():
        error = found[name][0] - truth
        assert abs(math.remainder(error, math.tau) if name == "phase" else error) < 3 * spread, name
        assert found[name][1] == pytest.approx(spread, rel=0.2), name


def test_the_black_box_examples_run(tmp_path):
    printed = run_page("black_boxes.md", tmp_path)
    assert "No problems found" in printed
    assert "(4, 1000, 3)" in printed
    saved = az.from_netcdf(tmp_path / "decay.nc").posterior
    assert set(saved.data_vars) == {"height", "rate"}
    assert float(saved["height"].mean()) == pytest.approx(5.0, abs=0.15)
    assert float(saved["rate"].mean()) == pytest.approx(0.5, abs=0.025)
