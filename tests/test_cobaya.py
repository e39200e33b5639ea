"""The sampler inside the real cobaya."""

import logging
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load, yaml_load_file
from scipy import stats

import pymc_smtm

NAME = "pymc_smtm.cobaya.SMTM"
#: CI sets this, so that a missing MPI fails there and is not skipped.
REQUIRED = "PYMC_SMTM_TEST_MPI" in os.environ

X = np.linspace(0, 4, 12)
Y = 1 + 0.7 * X + 0.3 * np.sin(7 * X)
NOISE = 0.3


@pytest.fixture(scope="module", autouse=True)
def contained():
    """Keep cobaya from starting MPI here, and undo what it does to the log and to errors."""
    cobaya.mpi.set_mpi_disabled()
    root = logging.root
    before = root.level, root.handlers[:], sys.excepthook
    yield
    level, root.handlers[:], sys.excepthook = before
    root.setLevel(level)


def sampler(**options):
    return {NAME: {"seed": 1, "progressbar": False, **options}}


def line(a, b):
    return stats.norm.logpdf(Y, a + b * X, NOISE).sum(), {"end": a + b * X[-1]}


def bell(x, y):
    return -0.5 * (x**2 + (y - x) ** 2)


def quick(like=bell, output=None, **options):
    return {
        "likelihood": {"bell": like},
        "params": {
            "x": {"prior": {"min": -9, "max": 9}, "ref": {"dist": "norm", "scale": 0.1}},
            "y": {"prior": {"min": -9, "max": 9}},
        },
        "sampler": sampler(**{"ess": 400, "search": 0} | options),
        "output": output and str(output),
    }


def table(info, **flags):
    return cobaya.run(info, **flags)[1].samples().to_numpy()


def warned(caplog):
    ours = [record for record in caplog.records if record.name == NAME.lower()]
    texts = [record.getMessage() for record in ours if record.levelno == logging.WARNING]
    return [text for text in texts if "SEEDED" not in text]


def assert_evidence(products, truth):
    assert products["logZ_reliable"] and 0 < products["logZstd"] < 0.05
    assert abs(products["logZ"] - truth) < 4 * products["logZstd"]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A line with normal priors, of which the slope's is external."""
    prefix = str(tmp_path_factory.mktemp("chains") / "line")
    info = {
        "likelihood": {"line": {"external": line, "output_params": ["end"], "type": "data"}},
        "params": {
            "a": {"prior": {"dist": "norm", "loc": 0, "scale": 2}, "ref": 1, "latex": r"\alpha"},
            "b": {"prior": {"min": -5, "max": 5}, "ref": [0.5, 0.1], "proposal": 0.1},
            "end": None,
            "ratio": {"derived": "lambda a, b: a / b"},
        },
        "prior": {"slope": "lambda b: stats.norm.logpdf(b, 0.5, 0.1)"},
        "sampler": sampler(),
        "output": prefix,
    }
    return cobaya.run(info)[1], prefix


def test_a_linear_fit_has_the_known_moments_and_evidence(fit):
    products = fit[0].products()
    design, centre, spread = np.c_[np.ones_like(X), X], np.array([0, 0.5]), np.diag([4, 0.01])
    cov = np.linalg.inv(np.linalg.inv(spread) + design.T @ design / NOISE**2)
    mean = cov @ (np.linalg.solve(spread, centre) + design.T @ Y / NOISE**2)
    assert np.all(abs(products["sample"].mean() - mean) < 4 * np.sqrt(np.diag(cov) / 2000))
    np.testing.assert_allclose(products["sample"].cov(), cov, rtol=0.15)
    data = stats.multivariate_normal(
        design @ centre, design @ spread @ design.T + NOISE**2 * np.eye(12)
    )
    assert_evidence(products, data.logpdf(Y) - math.log(10))
    report = pymc_smtm.diagnostics.report(products["result"], var_names=["a", "b"])
    assert report.ok and report.ess >= 2000


def test_each_column_is_what_cobaya_defines(fit):
    sample = fit[0].samples()
    a, b = sample["a"].to_numpy(), sample["b"].to_numpy()
    chi2 = -2 * stats.norm.logpdf(Y, a[:, None] + b[:, None] * X, NOISE).sum(axis=1)
    own, slope = math.log(10) - stats.norm.logpdf(a, 0, 2), -stats.norm.logpdf(b, 0.5, 0.1)
    expected = {
        "weight": 1, "minuslogpost": own + slope + chi2 / 2, "a": a, "b": b, "end": a + 4 * b,
        "ratio": a / b, "minuslogprior": own + slope, "minuslogprior__0": own,
        "minuslogprior__slope": slope, "chi2": chi2, "chi2__line": chi2, "chi2__data": chi2,
    }  # fmt: skip
    assert set(sample.columns) == set(expected)
    for name, column in expected.items():
        np.testing.assert_allclose(sample[name], column, atol=1e-10, err_msg=name)


def test_getdist_and_cobaya_load_the_output(fit):
    done, prefix = fit
    sample, products = done.samples(), done.products(to_getdist=True)
    loaded = getdist.loadMCSamples(prefix, no_cache=True)
    assert loaded.sampler == "mcmc" and loaded.paramNames.parWithName("a").label == r"\alpha"
    for chains in loaded, products["sample"]:
        assert len(chains.getSeparateChains()) == 4
        np.testing.assert_allclose(chains["end"], sample["end"], rtol=1e-7)
        np.testing.assert_allclose(chains.loglikes, sample["minuslogpost"], rtol=1e-7)
    again = cobaya.load_samples(prefix, combined=True)
    np.testing.assert_allclose(again.to_numpy(), sample.to_numpy(), rtol=1e-7)
    stored = yaml_load_file(prefix + ".logZ")
    assert stored == {name: products[name] for name in ["logZ", "logZstd", "logZ_reliable"]}


def test_skipping_applies_to_each_chain(fit):
    a = fit[0].products()["result"].posterior["a"].values
    for skip, first in (10, 10), (0.25, round(a.shape[1] / 4)):
        found = fit[0].samples(combined=True, skip_samples=skip)
        np.testing.assert_array_equal(found["a"], a[:, first:].ravel())


def test_two_modes_get_their_shares_from_a_ref_in_the_smaller(caplog):
    def peaks(x0, x1):  # cobaya's own gaussian_mixture takes long to import.
        small = math.log(0.3 / 0.04) - ((x0 + 2) ** 2 + (x1 + 2) ** 2) / 0.08
        large = math.log(0.7 / 0.03) - (x0 - 2) ** 2 / 0.18 - (x1 - 1) ** 2 / 0.02
        return np.logaddexp(small, large) - math.log(math.tau)

    info = {
        "likelihood": {"peaks": peaks},
        "params": {name: {"prior": {"min": -5, "max": 5}, "ref": -2} for name in ["x0", "x1"]},
        "sampler": sampler(),
    }
    products = cobaya.run(info)[1].products()
    draws = products["sample"][["x0", "x1"]].to_numpy()
    right = draws[:, 0] > 0
    assert abs(right.mean() - 0.7) < 4 * math.sqrt(0.21 / 2000)
    np.testing.assert_allclose(draws[right].mean(axis=0), [2, 1], atol=0.035)
    np.testing.assert_allclose(draws[~right].std(axis=0), 0.2, rtol=0.12)
    assert_evidence(products, -math.log(100))
    assert not warned(caplog)


def test_a_periodic_parameter_is_one_mode_across_its_ends(caplog):
    info = {
        "likelihood": {"phase": "lambda t: 20 * np.cos(t)"},
        "params": {"t": {"prior": {"min": 0, "max": math.tau}, "periodic": True}},
        "sampler": sampler(ess=1000),
    }
    products = cobaya.run(info)[1].products()
    t = products["sample"]["t"]
    assert t.between(0, math.tau).all() and abs((t < math.pi).mean() - 0.5) < 0.07
    assert not products["result"].sample_stats["smtm_mode"].any() and not warned(caplog)
    assert_evidence(products, math.log(np.i0(20)))


def test_the_chains_start_at_ref():
    def island(x, y):  # No draw from the prior would find it.
        return bell((x - 3) * 1e4, y) if abs(x - 3) < 1e-3 else -math.inf

    info = quick(island)
    info["params"]["x"] = {"prior": {"min": -900, "max": 900}, "ref": [3, 1e-3]}
    assert cobaya.run(info)[1].samples()["x"].std() == pytest.approx(1e-4, rel=0.15)


def test_resume_extends_a_run_and_force_replaces_it(tmp_path):
    prefix = tmp_path / "run"
    short = table(quick(output=prefix, seed=None)).reshape(4, -1, 8)
    with pytest.raises(LoggedError, match="Delete the previous output"):
        table(quick(output=prefix, seed=None))
    with pytest.raises(LoggedError, match="not compatible"):
        table(quick(output=prefix, seed=None, chains=3), resume=True)
    long = table(quick(output=prefix, seed=None, ess=1500), resume=True).reshape(4, -1, 8)
    assert long.shape[1] > short.shape[1]
    np.testing.assert_allclose(np.loadtxt(f"{prefix}.4.txt"), long[3], rtol=1e-7)
    # Without a seed a chain may stick, and the run then takes back its draws to tune again.
    if pymc_smtm.load_checkpoint(f"{prefix}.smtm").warmup_posterior.sizes["draw"] < short.shape[1]:
        np.testing.assert_array_equal(long[:, : short.shape[1]], short)

    Path(f"{prefix}.smtm").unlink()
    with pytest.raises(LoggedError, match=r"cannot resume without .*run\.smtm"):
        table(quick(output=prefix, seed=None), resume=True)
    assert len(list(tmp_path.glob("*.txt"))) == 4
    forced = table(quick(output=prefix, chains=2), force=True)
    assert len(list(tmp_path.glob("*.txt"))) == 2
    np.testing.assert_array_equal(forced, table(quick(chains=2)))
    assert forced[0, 2] != table(quick(chains=2, seed=2))[0, 2]


def test_a_budget_pauses_tuning_and_the_run_goes_on(tmp_path, caplog):
    folder = f"{tmp_path}/"
    products = cobaya.run(quick(output=folder, max_evals=30))[1].products()
    assert len(products["sample"]) == 0 and math.isnan(products["logZ"])
    assert "during tuning" in warned(caplog)[0]
    np.testing.assert_array_equal(table(quick(output=folder), resume=True), table(quick()))
    assert (tmp_path / "1.txt").exists()


def test_findings_reach_the_log_once(caplog):
    products = cobaya.run(quick(draws=10))[1].products()
    texts = warned(caplog)
    assert not products["logZ_reliable"]
    for start in "The smallest effective sample size is", "The evidence is not reliable":
        assert sum(text.startswith(start) for text in texts) == 1, texts
    assert sum("ess=400" in text for text in texts) == 1, texts


def test_a_random_likelihood_is_found_and_its_own_warnings_pass(caplog):
    rng = np.random.default_rng(1)

    def noisy(x, y):
        warnings.warn("A rough solve.", RuntimeWarning, stacklevel=1)
        return bell(x, y) + rng.normal()

    with pytest.warns(RuntimeWarning, match="rough"):
        cobaya.run(quick(noisy, max_evals=2000))
    assert "Note: The log density is random" in caplog.text


def test_a_run_without_leaps_has_draws_and_no_evidence():
    products = cobaya.run(quick(adapt="paper", ess=None, draws=20, tune=20))[1].products()
    assert len(products["sample"]) == 80 and math.isnan(products["logZ"])


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"sampler": sampler(Rminus1_stop=0.01)}, LoggedError, "does not recognize"),
        ({"sampler": sampler(chains="many")}, LoggedError, "chains='many'"),
        ({"sampler": sampler(ess=-1)}, ValueError, "ess=-1"),
        ({"params": {"x": 0, "y": 0}}, LoggedError, "nothing to sample"),
        (
            {"params": {"x": {"prior": [0, 1]}, "y": 0, "v": {"derived": "lambda x: [x, x]"}}},
            LoggedError,
            "'v' is not one number",
        ),
    ],
)
def test_bad_input_is_refused(change, error, text):
    with pytest.raises(error, match=text):
        cobaya.run(quick() | change)


#: A likelihood that cannot be pickled, notes its calls, and can die or fail at one of them.
MODULE = """
import os, signal, time
from cobaya import Likelihood

class Bell(Likelihood):
    params = {"x": None, "y": None}
    calls = 0

    def __reduce_ex__(self, protocol):
        raise TypeError("This model must not be pickled.")

    def logp(self, x, y, **_):
        self.calls += 1
        with open(f"calls.{os.getpid()}", "a") as file:
            print(x, y, file=file)
        last = int(os.getenv("DIE_AT", 0))
        if self.calls == last:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.calls == last - 50:
            time.sleep(2)  # The checkpoint is written by the clock.
        if self.calls == int(os.getenv("FAIL_AT", 0)):
            raise KeyError("no such table")
        return -0.5 * (x**2 + (y - x) ** 2)
"""
SCRIPT = """
import sys
import pymc_smtm

assert "cobaya" not in sys.modules
import cobaya
import numpy as np

info = {info!r} | {{"likelihood": {{"bell": {{"class": "slow.Bell"}}}}}}
products = cobaya.run(info, resume=True)[1].products()
np.save(f"rank{{cobaya.mpi.rank()}}", products["sample"].to_numpy())
assert np.isfinite(products["logZ"]) and "pymc" not in sys.modules
"""
SHORT = {"ess": None, "draws": 50, "max_tune_evals": 400}


def launch(folder, *command, output="run", **environment):
    info = quick(None, output, **SHORT)
    (folder / "slow.py").write_text(MODULE)
    (folder / "script.py").write_text(SCRIPT.format(info=info))
    # Open MPI otherwise refuses more ranks than cores.
    environment |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    done = subprocess.run(
        [*command, sys.executable, "script.py"], cwd=folder, capture_output=True, text=True,
        env=os.environ | environment | {"COBAYA_NOMPI": "" if command else "1"}, timeout=300,
    )  # fmt: skip
    calls = []
    for file in folder.glob("calls.*"):
        calls.append(file.read_text().splitlines())
        file.unlink()
    return done, calls


@pytest.fixture(scope="module")
def unbroken():
    """The draws and the calls of the script's run, made here in one go."""
    calls = []

    def counted(x, y):
        calls.append(f"{x} {y}")
        return bell(x, y)

    return table(quick(counted, **SHORT)), calls


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_without_repeating_its_calls(tmp_path, unbroken):
    expected, calls = unbroken
    done, [before] = launch(tmp_path, DIE_AT=str(len(calls) - 20))
    assert done.returncode == -signal.SIGKILL, done.stdout
    done, [after] = launch(tmp_path)
    assert done.returncode == 0, done.stdout
    np.testing.assert_array_equal(np.load(tmp_path / "rank0.npy"), expected)
    # It repeats those since the last write, and up to 48 by which it recognises the model.
    assert len(before) > 500 and len(before) + len(after) <= len(calls) + 50 + 48


needs_mpi = pytest.mark.skipif(
    not (REQUIRED or (shutil.which("mpiexec") and find_spec("mpi4py"))), reason="needs MPI"
)


@needs_mpi
def test_mpi_gives_every_rank_the_same_draws_as_one_process(tmp_path, unbroken):
    expected, serial = unbroken
    done, calls = launch(tmp_path, "mpiexec", "-n", "3")
    assert done.returncode == 0, done.stdout + done.stderr
    for rank in range(3):
        np.testing.assert_array_equal(np.load(tmp_path / f"rank{rank}.npy"), expected)
    assert len(list(tmp_path.glob("run.*.txt"))) == 4
    # The first rank only tries the starts.
    first, *others = sorted(map(len, calls))
    assert first == 4 and len(others) == 2 and first + sum(others) == len(serial)


@needs_mpi
def test_an_error_on_a_serving_rank_ends_them_all(tmp_path):
    done, _ = launch(tmp_path, "mpiexec", "-n", "2", output=None, FAIL_AT="10")
    assert done.returncode and "no such table" in done.stdout
    assert "Aborting MPI" not in done.stdout


def test_the_manuals_example_runs(tmp_path, caplog):
    page = (Path(__file__).parents[1] / "docs" / "cobaya.md").read_text("utf-8")
    info = yaml_load(re.search(r"^```yaml\n(.*?)^```", page, re.M | re.S)[1])
    products = cobaya.run(info, output=str(tmp_path / "run"))[1].products()
    assert products["logZ_reliable"] and not warned(caplog)
