"""The manual's scripts run as printed, with no warning, and give the answers that it promises."""

import math
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import pytest

import pymc_smtm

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


def run_page(name, folder, until=None):
    """Run a page's Python blocks, up to a heading, as one script, and return what it prints."""
    text = (DOCS / name).read_text("utf-8")
    if until:
        text = text[: text.index(f"\n## {until}\n")]
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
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
        "lower": (3.0, 0.024),
        "upper": (6.5, 0.024),
    }
    assert set(found) == set(expected)
    for name, (truth, spread) in expected.items():
        assert abs(found[name][0] - truth) < 3 * spread, name
        assert found[name][1] == pytest.approx(spread, rel=0.2), name


def test_the_first_tutorial_shows_a_sound_run_and_a_short_one(tmp_path):
    printed = run_page("tutorial_black_box.md", tmp_path)
    sound, short = printed.split("4 chains of 50 draws")
    assert "No problems found" in sound
    assert "Problem: The smallest effective sample size" in short
    page = (DOCS / "tutorial_black_box.md").read_text("utf-8")
    labels = re.findall(r"^  (\w[\w -]*?)  +\S", sound, re.M)
    assert "Largest R-hat" in labels
    assert [label for label in labels if f"**{label}**" not in page] == []
    saved = az.from_netcdf(tmp_path / "decay.nc").posterior
    assert set(saved.data_vars) == {"height", "rate", "noise"}
    assert float(saved["height"].mean()) == pytest.approx(5.0, abs=0.15)
    assert float(saved["rate"].mean()) == pytest.approx(0.5, abs=0.025)
    assert float(saved["noise"].mean()) == pytest.approx(0.1, abs=0.025)


def test_the_shares_and_evidences_are_those_of_the_grid(tmp_path):
    printed = run_page("modes.md", tmp_path)
    assert "No problems found" in printed
    shares = sorted(map(float, re.findall(r"share (\S+) \+/-", printed)))
    assert shares == pytest.approx([0.410, 0.590], abs=0.04)
    evidences = list(map(float, re.findall(r"^log Z = (\S+)", printed, re.M)))
    assert evidences == pytest.approx([-4.522, -0.814], abs=0.03)


def test_the_pool_example_leaves_a_checkpoint(tmp_path):
    assert "No problems found" in run_page("workers.md", tmp_path, until="On a cluster")
    saved = pymc_smtm.load_checkpoint(tmp_path / "run.smtm").posterior
    assert float(saved["b"].mean()) == pytest.approx(1.0, abs=0.2)
    assert float(saved["b"].std()) == pytest.approx(math.sqrt(2), rel=0.1)


def test_a_result_reaches_figures_and_a_table(tmp_path):
    printed = run_page("results.md", tmp_path)
    assert re.search(r"^rate +0\.5\d{3} ± 0\.00\d\d$", printed, re.M)
    assert re.search(r"^Best fit: height = 5\.0", printed, re.M)
    assert float(re.search(r"p_loo +(\S+)", printed)[1]) == pytest.approx(3, abs=1)
    assert {file.name for file in tmp_path.glob("*.pdf")} == {
        "corner.pdf",
        "bands.pdf",
        "prior.pdf",
    }
