"""Files that earlier releases wrote, and tuning that another release began."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from black_boxes import CHECKS, QUIET, START, Recorded, assert_same_run, evals, skewed
from hierarchies import schools_log_tau
from known_answers import assert_follows, assert_share
from scipy import stats
from stored_runs import DRAWS, LATER_RUNS, RUNS

from pymc_smtm import SMTMWarning, load_checkpoint, sample_logp
from pymc_smtm.checkpoint import store
from pymc_smtm.diagnostics import report

DATA = Path(__file__).parent / "data"
each_format = pytest.mark.parametrize("version", range(1, store.FORMAT_VERSION + 1))
doubtful = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.smtm"


def stored(version, name, path):
    """Copy a fixture to `path`, and return the values that all of its format hold."""
    shutil.copy(DATA / f"checkpoint_v{version}_{name}.smtm", path)
    return json.loads((DATA / f"checkpoint_v{version}.json").read_text())


def assert_begins_with(result, groups, rtol=0):
    for group, variables in groups.items():
        for name, values in variables.items():
            np.testing.assert_allclose(result[group][name][:, : len(values[0])], values, rtol)


def edit_state(path, change):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        [(data,)] = connection.execute("SELECT data FROM records WHERE kind = 'state'")
        change(state := store.decode(data))
        connection.execute(
            "UPDATE records SET data = ? WHERE kind = 'state'", [store.encode(state)]
        )


def assert_skewed(result):
    assert result.sample_stats["smtm_settled"].all()
    assert_follows(np.exp(result.posterior["x"].values[..., 0] - 1), stats.gamma(4))


@doubtful
@each_format
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_file_loads_whole_and_goes_on(version, name, path):
    values, before = stored(version, name, path), path.read_bytes()
    loaded = load_checkpoint(path)
    assert_begins_with(loaded, values[name])
    assert loaded.posterior.sizes["draw"] == (0 if name == "tuning" else DRAWS)
    assert path.read_bytes() == before
    for draws in (2 * DRAWS, 3 * DRAWS):  # The second call reads what the first has written.
        resumed = RUNS[name](checkpoint=path, draws=draws)
        assert_begins_with(resumed, values[name])
        assert_same_run(load_checkpoint(path), resumed)
    if name != "tuning":
        assert resumed.warmup_posterior.sizes == loaded.warmup_posterior.sizes
        for statistic in ("n_transitions", "step_size", "smtm_target_accept", "smtm_settled"):
            np.testing.assert_allclose(
                resumed.sample_stats[statistic], loaded.sample_stats[statistic][0, 0]
            )


@doubtful
@each_format
def test_chains_that_kept_to_their_own_spheres_go_on_between_them(version, path):
    stored(version, "modes", path)
    x = RUNS["modes"](checkpoint=path, draws=1000).posterior["x"].values
    assert_follows(x - 300 * np.sign(x), stats.norm())
    for chain in x[..., 0] > 0:
        assert_share(chain[None], 0.5)


@doubtful
@each_format
@pytest.mark.parametrize("name", ["paper", "model"])
def test_a_frozen_file_makes_the_draws_that_its_release_made(version, name, path):
    values = stored(version, name, path)
    resumed = RUNS[name](checkpoint=path, draws=2 * DRAWS)
    assert_begins_with(resumed, values[f"{name}, extended"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*crossed between them too seldom")
@pytest.mark.parametrize("version", range(2, store.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", LATER_RUNS)
def test_stored_warps_links_leaps_and_blobs_make_the_draws_that_their_release_made(
    version, name, path
):
    values = stored(version, name, path)
    assert_begins_with(loaded := load_checkpoint(path), values[name])
    assert ("link" in loaded.smtm_sphere.sizes) == (name == "links")
    assert bool(report(loaded).steps[0].learned) == (name == "warp")
    assert bool(loaded.sample_stats["smtm_leaps"].any()) == (name == "leaps")
    resumed = LATER_RUNS[name](checkpoint=path, draws=2 * DRAWS)
    assert_begins_with(resumed, values[f"{name}, extended"], rtol=1e-9)


def test_tuning_under_another_tag_learns_its_warp_again(path):
    run = LATER_RUNS["warp"]
    with pytest.warns(SMTMWarning, match="during tuning"):
        run(checkpoint=path, max_evals=evals(run()) - 100)
    edit_state(path, lambda state: state["snapshot"].update(tag="another", tuner="unreadable"))
    result = run(checkpoint=path, draws=1000)
    assert report(result).steps[0].learned
    assert_follows(result.posterior["x"].values[..., 1], schools_log_tau())


@each_format
@pytest.mark.parametrize("name", ["finished", "tuning"])
def test_a_stored_file_goes_on_to_the_right_answer(version, name, path):
    stored(version, name, path)
    assert_skewed(RUNS[name](checkpoint=path, draws=1000))


@each_format
def test_a_stored_file_keeps_its_findings(version, path):
    stored(version, "modes", path)
    assert "modes" in [finding.topic for finding in report(load_checkpoint(path)).findings]
    with pytest.warns(SMTMWarning, match="more than one mode"):
        RUNS["modes"](checkpoint=path)


@each_format
def test_a_stored_file_still_refuses_another_run(version, path):
    stored(version, "finished", path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="N_tune was the default, and is 2"):
        RUNS["finished"](checkpoint=path, N_tune=2)
    RUNS["finished"](checkpoint=path, N_tune=1)
    assert path.read_bytes() == before


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5, 0.95])
def test_tuning_under_another_tag_keeps_its_draws_and_counts(share, path):
    options = QUIET | {"discard_tuned_samples": False, "vectorized": True, "search": 0}
    whole = sample_logp(skewed, START, draws=1, **options)
    first, second = Recorded(skewed), Recorded(skewed)
    with pytest.warns(SMTMWarning, match="during tuning"):
        sample_logp(first, START, checkpoint=path, max_evals=int(share * evals(whole)), **options)
    before = load_checkpoint(path)
    edit_state(path, lambda state: state["snapshot"].update(tag="another", tuner="unreadable"))
    result = sample_logp(second, START, checkpoint=path, **options)
    assert_skewed(result)
    assert 0 <= len(first.points) + len(second.points) - evals(result) <= CHECKS
    assert_same_run(load_checkpoint(path), result)
    if share > 0.1:
        assert_begins_with(result, {"warmup_posterior": {"x": before.warmup_posterior["x"].values}})


def test_a_file_that_needs_a_later_release_is_read_but_not_resumed(path):
    values = stored(2, "finished", path)
    edit_state(path, lambda state: state.update(needs=["wings"]))
    assert_begins_with(load_checkpoint(path), values["finished"])
    with pytest.raises(ValueError, match=r"a newer release.*wings"):
        RUNS["finished"](checkpoint=path)
