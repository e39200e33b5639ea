"""The report and the plots, on real runs and on statistics with one planted fault."""

import copy
import math
import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_smtm
from pymc_smtm.diagnostics import report
from pymc_smtm.plots import plot_latitudes, plot_tuning

CHAINS, DRAWS, DIM = 4, 1000, 8
READERS = [report, plot_tuning, plot_latitudes]
#: For runs that are bad on purpose, or too short to be sure of settling.
doubtful = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def gaussian(x):
    return -0.5 * x @ x


def drive(logp=gaussian, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    return pymc_smtm.sample_logp(logp, np.ones(3), **quiet | options)


def sample(steps):
    with pm.Model():
        a, b = pm.Normal("a", shape=3), pm.Normal("b", shape=2)
        return pm.sample(
            step=steps(a, b), chains=2, cores=1, tune=200, draws=200, random_seed=1,
            progressbar=False, compute_convergence_checks=False, discard_tuned_samples=False,
        )  # fmt: skip


@pytest.fixture(scope="module")
def driven():
    return drive(discard_tuned_samples=False)


def bundle(**groups):
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def dataset(**arrays):
    shape = (CHAINS, DRAWS)
    return xr.Dataset(
        {name: (("chain", "draw"), np.broadcast_to(a, shape)) for name, a in arrays.items()},
        {"chain": range(CHAINS), "draw": range(DRAWS)},
    )


def healthy(**changes):
    """Return the statistics of a sound run on a sphere, but for `changes`."""
    z = np.random.default_rng(1).normal(size=(CHAINS, DRAWS, DIM + 1))
    stats = {
        "lp": z[..., 0], "latitude": z[..., -1] / np.linalg.norm(z, axis=-1), "n_evals": 30,
        "n_nonfinite": 0, "n_transitions": 10, "smtm_acceptance_rate": 0.4, "smtm_dim": DIM,
        "smtm_target_accept": 0.4, "smtm_step_size": 0.2, "smtm_settled": True, "smtm_radius": 1.0,
    }  # fmt: skip
    return dataset(**{name: a for name, a in (stats | changes).items() if a is not None})


def planted(x=None, **changes):
    x = np.random.default_rng(2).normal(size=(CHAINS, DRAWS)) if x is None else x
    return bundle(posterior=dataset(x=x, constant=1.0), sample_stats=healthy(**changes))


def in_chain_2(value, usual, draws=slice(None)):
    values = np.full((CHAINS, DRAWS), usual)
    values[2, draws] = value
    return values


def topics(summary):
    return {finding.topic: finding.serious for finding in summary.findings}


def labels(fig):
    fig.canvas.draw()
    return [ax.get_ylabel() for ax in fig.axes]


def test_numbers_of_a_sound_run(driven):
    summary, stats = report(driven), driven.sample_stats
    (step,) = summary.steps
    assert summary.ok and not summary.findings
    assert (summary.chains, summary.draws, step.dim, step.settled) == (4, 1000, 3, (True,) * 4)
    assert summary.ess == pytest.approx(float(az.ess(driven)["x"].min()))
    assert summary.rhat == pytest.approx(float(az.rhat(driven)["x"].max()))
    assert summary.evals_per_ess == pytest.approx(int(stats["n_evals"].sum()) / summary.ess)
    assert step.acceptance_rate == pytest.approx(float(stats["acceptance_rate"].mean()))
    assert step.tuning_evals == int(driven.warmup_sample_stats["n_evals"].sum())
    assert step.at_cap and step.acceptance_rate > step.target_accept
    assert "No problems found" in str(summary) and "fits well" in str(summary)
    assert labels(plot_tuning(driven))[1:] == ["Acceptance", "Step size", "Radius"]


@pytest.mark.parametrize(
    ("changes", "expected", "words"),
    [
        ({"smtm_settled": in_chain_2(False, True)}, {"tuning": True}, "settled in chain 2"),
        ({"smtm_acceptance_rate": in_chain_2(0.1, 0.4)}, {"acceptance": False}, "long in chain 2"),
        ({"smtm_acceptance_rate": 0.9}, {"acceptance": False}, "short in all chains"),
        (
            {"smtm_acceptance_rate": in_chain_2(0.0, 0.4, slice(100, 130))},
            {"stay": True},
            "300 transitions on one point in chain 2",
        ),
        (
            {"smtm_acceptance_rate": in_chain_2(0.0, 0.4)},
            {"stay": True, "acceptance": False},
            "rejected in chain 2",
        ),
        ({"smtm_findings": in_chain_2(32, 0)}, {"modes": True}, "more than one mode"),
        ({"smtm_findings": 64}, {"modes": False}, "moved a chain"),
        ({"smtm_findings": 16}, {"funnel": True}, "funnel"),
        ({"smtm_findings": 8 | 16}, {"thinning": True}, "cap of 1000"),
        ({"n_nonfinite": 1}, {"nonfinite": False}, "4,000 of 120,000"),
        ({"latitude": 0.95}, {"latitude": False}, "too small"),
        ({"latitude": in_chain_2(-0.95, 0.0)}, {"latitude": False}, "too large"),
    ],
)
def test_a_fault_gives_its_own_finding(changes, expected, words):
    summary = report(planted(**changes))
    assert topics(summary) == expected
    assert summary.ok is not any(expected.values())
    assert words in summary.findings[0].message
    assert summary.findings[0].remedy in " ".join(str(summary).split())


def test_high_acceptance_at_the_cap_is_no_fault_on_a_sphere_only():
    capped = {"smtm_acceptance_rate": 0.9, "smtm_step_size": 3.1 / math.sqrt(DIM)}
    assert not report(planted(**capped)).findings
    flat = report(planted(**capped, latitude=None, smtm_radius=None))
    assert topics(flat) == {"acceptance": False}


def test_a_stay_is_judged_against_the_thinning():
    rates = in_chain_2(0.0, 0.4, slice(-5, None))
    summary = report(planted(smtm_acceptance_rate=rates, n_transitions=200))
    assert summary.steps[0].longest_stay == 1000
    assert not summary.findings


def test_chains_that_disagree():
    idata = planted(x=np.random.default_rng(3).normal(size=(CHAINS, DRAWS)) + in_chain_2(5.0, 0.0))
    assert topics(report(idata)) == {"rhat": True, "ess": True}
    assert "for x" in str(report(idata))
    assert "rhat" not in topics(report(idata, var_names="constant"))
    with pytest.raises(ValueError, match="var_names='y'"):
        report(idata, var_names="y")


@doubtful
def test_a_real_stuck_chain():
    idata = drive(lambda x: -1e12 * (x - 1) @ (x - 1), adapt="none", thin=1, tune=0, draws=100)
    summary = report(idata)
    assert topics(summary)["stay"] and summary.steps[0].longest_stay == 100


@pytest.mark.parametrize(
    "options", [{"tune": 0}, {"tune": 1, "scale": 1e-9, "loc": 0, "search": 0}]
)
def test_the_warning_is_made_of_the_report_s_findings(options):
    with pytest.warns(pymc_smtm.SMTMWarning) as caught:
        idata = drive(draws=100, **options)
    found = [f for f in report(idata).findings if f.serious and f.step is not None]
    assert str(caught[0].message) == " ".join(map(str, found))


def test_a_real_wall():
    idata = drive(lambda x: gaussian(x) if x[0] > 0 else -np.inf, draws=100)
    assert report(idata).steps[0].n_nonfinite == int(idata.sample_stats["n_nonfinite"].sum()) > 0
    assert topics(report(idata))["nonfinite"] is False


def test_a_reused_sphere_needs_no_tuning(driven):
    summary = report(drive(tune=0, thin=5, **pymc_smtm.fitted_sphere(driven)))
    assert topics(summary) == {"tuning": False}


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (1, 50), (2, 3)])
def test_tiny_runs(chains, draws):
    idata = drive(chains=chains, draws=draws)
    summary = report(idata)
    assert math.isnan(summary.rhat) and topics(summary)["ess"]
    assert "nan" not in str(summary)
    assert labels(plot_tuning(idata)) and labels(plot_latitudes(idata))


def test_one_selected_chain_keeps_its_label():
    idata = planted(smtm_settled=False).sel(chain=2)
    assert "chain 2" in report(idata).findings[0].message


@doubtful
def test_a_run_that_ended_while_tuning():
    idata = drive(max_evals=300, max_tune_evals=1000)
    for reader in report, plot_latitudes:
        with pytest.raises(ValueError, match="draws after tuning"):
            reader(idata)
    assert labels(plot_tuning(idata))


@doubtful
def test_beside_nuts():
    idata = sample(lambda a, b: pymc_smtm.SMTM([a]))
    (step,), stats = report(idata).steps, idata.sample_stats
    assert step.dim == 3
    assert step.step_size == pytest.approx(float(stats["smtm_step_size"].median()))
    ours = np.average(stats["smtm_acceptance_rate"], weights=stats["n_transitions"])
    assert step.acceptance_rate == pytest.approx(ours)
    assert len(labels(plot_tuning(idata))) == 4 and len(labels(plot_latitudes(idata))) == 1


@doubtful
def test_two_spheres():
    idata = sample(lambda a, b: [pymc_smtm.SMTM([a]), pymc_smtm.SRWM([b])])
    summary, stats = report(idata), idata.sample_stats
    assert [step.dim for step in summary.steps] == [3, 2]
    assert [step.n_evals for step in summary.steps] == list(stats["n_evals"].values.sum((0, 1)))
    assert "Step 1, on 2 values" in str(summary)
    assert len(labels(plot_tuning(idata))) == 8 and len(labels(plot_latitudes(idata))) == 2
    assert len(labels(plot_tuning(idata, step=1))) == 4
    with pytest.raises(ValueError, match=r"step=2.*\[0, 1\]"):
        plot_latitudes(idata, step=2)


@doubtful
def test_latitudes_go_to_the_step_that_has_a_sphere():
    idata = sample(lambda a, b: [pymc_smtm.MTM([a]), pymc_smtm.SRWM([b])])
    flat, sphere = report(idata).steps
    assert flat.latitude_mean is None and not flat.at_cap
    assert sphere.latitude_mean == pytest.approx(float(idata.sample_stats["latitude"].mean()))
    assert labels(plot_tuning(idata)).count("Radius") == 1
    assert [ax.get_title() for ax in plot_latitudes(idata).axes] == ["Step 1"]


@doubtful
def test_a_flat_sampler():
    idata = sample(lambda a, b: pymc_smtm.RWM())
    assert "Latitude" not in str(report(idata))
    assert len(labels(plot_tuning(idata))) == 3
    with pytest.raises(ValueError, match="no sphere"):
        plot_latitudes(idata)


def test_without_warmup_groups():
    assert report(planted()).steps[0].tuning_evals is None
    assert "discard_tuned_samples=False" in plot_tuning(planted()).get_suptitle()


def test_idle_tuning_draws_are_left_out():
    working = np.arange(DRAWS) < 10
    warmup = healthy(
        n_transitions=np.where(working, 250, 1),
        smtm_acceptance_rate=np.where(working, 0.4, 1.0),
        smtm_settled=np.arange(DRAWS) >= 9,
    )
    fig = plot_tuning(bundle(sample_stats=healthy(), warmup_sample_stats=warmup))
    time, rates = fig.axes[1].lines[0].get_data()
    assert (time[0], time[9], time[-1]) == (-2250, 0, 2500)
    np.testing.assert_allclose(rates[~np.isnan(rates)], 0.4)


@pytest.mark.parametrize("dim", [1, 2, 30])
def test_the_perfect_fit_is_uniform_on_the_sphere(dim):
    (ax,) = plot_latitudes(planted(smtm_dim=dim, latitude=0.0)).axes
    density, edges, _ = ax.patches[0].get_data()
    z = np.random.default_rng(4).normal(size=(100_000, dim + 1))
    shares = np.histogram(z[:, -1] / np.linalg.norm(z, axis=1), edges)[0] / len(z)
    # Five standard errors of the fullest bin.
    np.testing.assert_allclose(density * np.diff(edges), shares, atol=5 * math.sqrt(0.12 / len(z)))


def test_reading_leaves_the_result_alone(driven):
    before = copy.deepcopy(driven)
    for reader in READERS:
        reader(driven)
    for group in "posterior", "sample_stats", "warmup_sample_stats":
        assert driven[group].identical(before[group])


@pytest.mark.parametrize("reader", READERS)
def test_results_that_are_not_ours(reader):
    with pytest.raises(ValueError, match="does not come from pymc_smtm"):
        reader(bundle(posterior=dataset(x=0.0), sample_stats=dataset(lp=0.0, step_size=1.0)))
    with pytest.raises(ValueError, match="sample_stats"):
        reader(bundle(posterior=dataset(x=0.0)))
    for wrong in None, np.zeros(3), {}, healthy():
        with pytest.raises(TypeError, match="whole result"):
            reader(wrong)


@pytest.mark.parametrize("plot", [plot_tuning, plot_latitudes])
def test_without_matplotlib(plot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"the extra 'plots'"):
        plot(planted())


def test_importing_needs_neither_pymc_nor_matplotlib():
    code = "import sys, pymc_smtm.plots; assert not {'pymc', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
