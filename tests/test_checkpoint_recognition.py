"""Resuming with a likelihood that is noisy, has changed, or has been mended."""

import itertools

import numpy as np
import pymc as pm
import pytest
from black_boxes import CHECKS, QUIET, START, Recorded, SolverError, assert_same_run, evals, normal

from pymc_smtm import compile_model, load_checkpoint, sample, sample_likelihood, sample_logp

WHOLE = QUIET | {"draws": 30, "discard_tuned_samples": False}
DATA = np.linspace(-1, 1, 20)
#: What is added to `n` log densities at the points `x`.
NOISES = {
    "last digits": lambda rng, x, n: 1e-12 * rng.normal(size=n),
    "single precision": lambda rng, x, n: 1e-3 * rng.integers(-1, 2, n),
    "seldom": lambda rng, x, n: 1e-3 * (rng.random(n) < 0.03),
    "normal": lambda rng, x, n: rng.normal(size=n),
    "uneven": lambda rng, x, n: rng.normal(size=n) * np.clip(5 * x[:, 0], 0, 2),
    "heavy tails": lambda rng, x, n: 0.3 * rng.standard_t(3, n),
    "long lower tail": lambda rng, x, n: -0.3 * np.abs(rng.standard_cauchy(n)),
    "often zero": lambda rng, x, n: zero_at_random(rng, x, 0.7),
}
#: Under these a chain holds values that few calls match.
WILD_NOISES = {
    "wide": lambda rng, x, n: 30 * rng.normal(size=n),
    "Cauchy": lambda rng, x, n: rng.standard_cauchy(n),
    "spikes": lambda rng, x, n: 0.1 * rng.normal(size=n) + 40 * (rng.random(n) < 0.003),
    "mostly zero": lambda rng, x, n: zero_at_random(rng, x, 0.995),
}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.smtm"


def fit(x, shift=0.0):
    return -0.5 * ((DATA + shift - x[:, :1]) ** 2).sum(axis=1) - 0.5 * x[:, 1] ** 2


def zero_at_random(rng, x, share):
    """It spares the start, which must be finite."""
    return np.where((rng.random(len(x)) < share) & x.any(axis=1), -np.inf, 0)


def noisy(noise, logp=fit, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: logp(x) + (NOISES | WILD_NOISES)[noise](rng, x, len(x))


def run(logp, path, **options):
    options = WHOLE | {"vectorized": True, "max_tune_evals": 4000, "thin": 5} | options
    return sample_logp(logp, np.zeros(2), checkpoint=path, **options)


def assert_refused(logp, path, cause, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other data: {cause}"):
        run(logp, path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("paused", [None, 300])
def test_other_data_is_refused_through_noise(noise, paused, path):
    first = run(noisy(noise), path, max_evals=paused)
    assert_refused(noisy(noise, lambda x: fit(x, 3), seed=1), path, "a log density")
    assert run(noisy(noise, seed=2), path).posterior.sizes["draw"] == 30
    if not paused:
        assert_same_run(load_checkpoint(path), first)


@pytest.mark.parametrize("noise", NOISES | WILD_NOISES)
def test_noise_alone_is_never_refused(noise, path):
    first = run(noisy(noise), path)
    for seed in range(1, 11):
        assert_same_run(run(noisy(noise, seed=seed), path), first)


@pytest.mark.parametrize("noise", ["last digits", "single precision", "normal"])
@pytest.mark.parametrize("drop", [500, np.inf])
def test_a_change_in_one_part_is_refused_through_noise(noise, drop, path):
    run(noisy(noise), path, draws=300)
    changed = noisy(noise, lambda x: fit(x) - np.where(x[:, 1] > 1, drop, 0), seed=1)
    assert_refused(changed, path, "a log density")


def test_a_slight_change_is_refused_if_the_noise_is_slighter(path):
    run(noisy("last digits"), path)
    assert_refused(noisy("last digits", lambda x: fit(x, 1e-3), seed=1), path, "a log density")


def test_a_plain_density_is_checked_once_at_each_point(path):
    run(fit, path)
    run(logp := Recorded(fit), path)
    assert len(np.unique(logp.points, axis=0)) == len(logp.points) <= CHECKS


@pytest.mark.parametrize("noise", ["last digits", "single precision", "often zero"])
def test_another_blob_is_refused_through_noise(noise, path):
    def with_blobs(shift, seed):
        logp, rng, clock = noisy(noise, seed=seed), np.random.default_rng(seed), itertools.count()

        def blobs(x):
            return {
                "forecast": x + shift + 1e-4 * rng.normal(size=x.shape),
                "seconds": (1 + seed) * rng.lognormal(size=len(x)),
                "clock": np.full(len(x), 1e9 * seed + next(clock)),
                "outbreaks": rng.random((len(x), 300)) < 0.02,
                "unused": np.full(len(x), np.nan),
            }

        return lambda x: (logp(x), blobs(x))

    first = run(with_blobs(0, seed=0), path)
    assert_same_run(run(with_blobs(0, seed=1), path), first)
    assert_refused(with_blobs(3, seed=2), path, "the blob 'forecast'")


def test_another_deterministic_is_refused_through_noise(path):
    with pm.Model() as model:
        jitter = pm.Normal.dist(sigma=1e-4)
        pm.Deterministic("forecast", pm.Normal("mu") + pm.Data("shift", 0.0) + jitter)
        compiled = compile_model()
    first = sample(compiled, checkpoint=path, **WHOLE)
    assert_same_run(sample(compiled, checkpoint=path, **WHOLE), first)
    pm.set_data({"shift": 3.0}, model=model)
    with pytest.raises(ValueError, match="other data: a deterministic"):
        sample(compiled, checkpoint=path, **WHOLE)


def broken(failure, logp, where=lambda x: True):
    def solver(x):
        if not where(x):
            return logp(x)
        if failure is SolverError:
            raise SolverError(7, "the solver")
        return failure

    return solver


each_failure = pytest.mark.parametrize("failure", [np.nan, -np.inf, SolverError])
MENDED = WHOLE | {"reject_on": SolverError}


@each_failure
def test_a_likelihood_that_failed_at_every_prior_draw_is_mended(failure, path):
    def loglike(p):
        return -50 * p["a"] ** 2

    prior = {"a": (-1, 1)}
    with pytest.raises(ValueError, match="not finite at any"):
        sample_likelihood(broken(failure, loglike), prior, checkpoint=path, **MENDED)
    found = sample_likelihood(loglike, prior, checkpoint=path, **MENDED)
    assert_same_run(found, sample_likelihood(loglike, prior, **MENDED))
    assert_same_run(load_checkpoint(path), found)


@each_failure
@pytest.mark.parametrize("limit", [-1, 0.25], ids=["everywhere", "in part"])
@pytest.mark.parametrize("remedy", ["the solver", "the starts"])
def test_a_start_that_failed_is_mended(failure, limit, remedy, path):
    starts = START + np.arange(4)[:, None] / 10
    solver = broken(failure, lambda x: normal(x) + 1, lambda x: x[0] > limit)
    with pytest.raises(ValueError, match="not finite at the start"):
        sample_logp(solver, starts, checkpoint=path, **MENDED)
    logp, starts = (normal, starts) if remedy == "the solver" else (solver, starts - 2)
    options = MENDED | {"max_tune_evals": 500}
    found = sample_logp(logp, starts, checkpoint=path, **options)
    assert_same_run(found, sample_logp(logp, starts, **options))


@pytest.mark.parametrize("failure", [np.nan, SolverError])
def test_calls_that_failed_in_a_broken_step_are_made_again(failure, path):
    whole = sample_logp(normal, START, **MENDED)
    # The solver goes down for the last calls before the run is stopped.
    last = evals(whole) - 20
    first = Recorded(broken(failure, normal, lambda _: len(first.points) == last), fail_at=last)
    sample_logp(first, START, checkpoint=path, **MENDED)
    assert_same_run(sample_logp(normal, START, checkpoint=path, **MENDED), whole)


def test_a_density_of_zero_is_not_asked_for_again(path):
    first = Recorded(broken(-np.inf, normal, lambda x: x[0] > 0.01), fail_at=200)
    with pytest.raises(KeyboardInterrupt):
        sample_logp(first, START, checkpoint=path, **WHOLE)
    sample_logp(second := Recorded(first.logp), START, checkpoint=path, **WHOLE)
    sample_logp(unbroken := Recorded(first.logp), START, **WHOLE)
    zeros = [sum(x[0] > 0.01 for x in logp.points) for logp in (first, second, unbroken)]
    assert 0 < zeros[0] == zeros[2] - zeros[1]
