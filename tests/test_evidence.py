"""The evidence: right with all its constants, honest in its error, and doubted with cause."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from known_answers import QUIET, Z_LIMIT, run
from pytensor.graph import Apply, Op
from scipy import stats

import pymc_smtm
from pymc_smtm import SMTMWarning, log_evidence
from pymc_smtm.model.density import ModelDensity
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.targets.schema import OLD_ARVIZ

Y = np.array([0.3, -1.2, 2.0, 0.9, 1.4])
#: Under y ~ N(mu, 1 / rate), mu ~ N(0, 4 / rate) and rate ~ Gamma(3, 2), y is a Student t.
LOG_Z = stats.multivariate_t(np.zeros(5), (np.eye(5) + 4) * 2 / 3, 6).logpdf(Y)


def assert_near(found, log_z, most_error=0.04):
    assert found.reliable
    assert abs(found.value - log_z) < Z_LIMIT * found.error < Z_LIMIT * most_error


def result_of(**draws):
    """What another sampler might return."""
    axes = {name: ("chain", "draw", f"{name}_dim")[: x.ndim] for name, x in draws.items()}
    posterior = xr.Dataset({name: (axes[name], x) for name, x in draws.items()})
    return (
        az.InferenceData(posterior=posterior)
        if OLD_ARVIZ
        else xr.DataTree.from_dict({"posterior": posterior})
    )


def exact_draws(rng, shape=(4, 500)):
    precision = len(Y) + 1 / 4
    mean = Y.sum() / precision
    rate = rng.gamma(3 + len(Y) / 2, 1 / (2 + (Y @ Y - precision * mean**2) / 2), shape)
    return {"rate": rate, "mu": rng.normal(mean, (precision * rate) ** -0.5)}


@pytest.fixture(scope="module")
def model():
    with pm.Model():
        rate = pm.Gamma("rate", 3, 2)
        pm.Normal("y", pm.Normal("mu", 0, tau=rate / 4), tau=rate, observed=Y)
        return pymc_smtm.compile_model()


def assert_honest(estimates):
    scores = np.array([(found.value - LOG_Z) / found.error for found in estimates])
    assert all(found.reliable for found in estimates)
    assert abs(scores.mean()) < Z_LIMIT / np.sqrt(len(scores))
    assert 0.7 < scores.std() < 1.4


@pytest.mark.parametrize("tries", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_the_error_is_honest_for_a_drivers_result(model, tries):
    options = QUIET | {"N": tries, "draws": 400, "cores": 1, "search": 0}
    results = (pymc_smtm.sample(model, **options | {"random_seed": seed}) for seed in range(60))
    assert_honest(list(map(log_evidence, results)))


@pytest.mark.slow
def test_the_error_is_honest_for_another_samplers_draws(model):
    rngs = np.random.default_rng(0).spawn(60)
    assert_honest([log_evidence(result_of(**exact_draws(r)), model, random_seed=r) for r in rngs])


def test_any_samplers_draws_will_do_with_the_model(model):
    result = result_of(**exact_draws(np.random.default_rng(1)))
    assert_near(found := log_evidence(result, model, random_seed=2), LOG_Z)
    assert 3000 < found.n_evals < 8000
    with ThreadPoolExecutor(2) as pool:
        shared = log_evidence(result, model, random_seed=2, executor=pool)
    assert (shared.value, shared.n_evals) == (pytest.approx(found.value), found.n_evals)


def test_priors_bounds_and_fixed_values_all_count_and_nothing_is_called(tmp_path):
    calls = []

    def loglike(p):
        calls.append(p)
        return (
            -(((1 - p["a"]) / p["sd"]) ** 2) / 2
            - np.log(p["sd"] * np.sqrt(2 * np.pi))
            + np.log(p["b"] ** 3 / 6)
            - p["b"]
            + np.log(p["c"])
        )

    prior = {"a": stats.norm(0, 2), "b": stats.gamma(2), "c": (1, 4), "sd": 0.5}
    result = pymc_smtm.sample_likelihood(loglike, prior, vectorized=True, **QUIET)
    calls.clear()
    log_z = stats.norm.logpdf(1, 0, np.hypot(2, 0.5)) + stats.nbinom.logpmf(3, 2, 0.5) + np.log(2.5)
    assert_near(found := log_evidence(result), log_z)
    assert (found.n_evals, calls) == (0, [])
    assert str(found) == f"log Z = {found.value:.3f} +/- {found.error:.3f}"
    result.to_netcdf(tmp_path / "run.nc")
    assert log_evidence(az.from_netcdf(tmp_path / "run.nc")) == found


def funnel(x):
    return 300 - x[:, 0] ** 2 / 8 - (x[:, 1:] ** 2).sum(1) / np.exp(x[:, 0]) / 2 - 2 * x[:, 0]


@pytest.mark.parametrize(
    ("logp", "dim", "options", "log_z"),
    [
        (funnel, 5, {}, 300 + np.log(2) + 2.5 * np.log(2 * np.pi)),
        (lambda x: -2 * np.log1p((x**2).sum(1)), 3, {"N": 3}, 2 * np.log(np.pi)),
        (lambda x: np.where(x.min(1) > -1, -x.sum(1), -np.inf), 2, {}, 2.0),
        (lambda x: -x[:, 0], 1, {"bounds": [(0, None)]}, 0.0),
        (lambda x: -(x**2).sum(1), 2, {"target_accept": 0.8, "draws": 2000}, np.log(np.pi)),
    ],
    ids=["warp", "tail", "wall", "bound", "short steps"],
)
def test_for_a_log_density_it_is_the_integral(logp, dim, options, log_z):
    assert_near(log_evidence(run(logp, np.full(dim, 0.5), **options)), log_z, 0.06)


def test_a_random_likelihood_gives_the_evidence_of_its_mean():
    rng = np.random.default_rng(0)
    result = run(lambda x: rng.normal(-(x**2).sum(1) - 0.125, 0.5), np.zeros(2))
    assert_near(log_evidence(result), np.log(np.pi))


def test_a_model_of_priors_alone_has_the_evidence_one():
    """So every transform's Jacobian has its constant, and the model's density fits its funnel."""
    with pm.Model() as priors:
        scale = pm.LogNormal("scale", 0, 1.5)
        pm.Normal("effect", 0, scale, shape=4)
        pm.Dirichlet("shares", [1, 2, 3.0])
        pm.VonMises("angle", 3, 2)
        pm.Uniform("below", 0, scale)
        compiled = pymc_smtm.compile_model()
    assert_near(log_evidence(pymc_smtm.sample(compiled, **QUIET)), 0.0)
    rng, shape = np.random.default_rng(3), (4, 1000)
    scales = rng.lognormal(0, 1.5, shape)
    result = result_of(
        scale=scales, effect=rng.normal(0, scales[..., None], (*shape, 4)),
        shares=rng.dirichlet([1, 2, 3], shape), angle=rng.vonmises(3, 2, shape),
        below=rng.uniform(0, scales),
    )  # fmt: skip
    assert len(priors.free_RVs) == len(result.posterior.data_vars)
    assert_near(log_evidence(result, compiled, random_seed=4), 0.0)


RING = np.roll(np.eye(4, dtype=int), 1, axis=0) + np.roll(np.eye(4, dtype=int), -1, axis=0)


def unnormalised_priors():
    transforms = pm.distributions.transforms
    pm.Normal("ordered", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
    pm.Normal("positive", shape=3, transform=transforms.log, initval=np.ones(3))
    pm.CAR("field", np.zeros(4), RING, 0.5, 1.0)
    pm.CustomDist("own", logp=lambda x: -(x**2))


def test_a_runs_own_evidence_is_that_of_the_normalised_prior(tmp_path):
    with pm.Model():
        unnormalised_priors()
        result = pymc_smtm.sample(checkpoint=tmp_path / "run.smtm", **QUIET)
        stepped = pm.sample(500, step=pymc_smtm.SMTM(), chains=2, cores=1, **QUIET)
    for run_ in (result, stepped, pymc_smtm.load_checkpoint(tmp_path / "run.smtm")):
        assert_near(log_evidence(run_), 0.0)


def test_a_file_that_lacks_the_priors_integral_gains_it_on_resuming(tmp_path, monkeypatch):
    with pm.Model():
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        compiled, path = pymc_smtm.compile_model(), tmp_path / "run.smtm"
    with monkeypatch.context() as earlier:
        earlier.setattr(ModelDensity, "prior_mass", lambda _: PriorMass())
        assert_near(log_evidence(pymc_smtm.sample(compiled, checkpoint=path, **QUIET)), -np.log(2))
    assert_near(log_evidence(pymc_smtm.sample(compiled, checkpoint=path, **QUIET)), 0.0)


def test_a_run_that_cannot_afford_the_priors_integral_asks_for_the_model():
    with pm.Model():
        pm.CustomDist("x", logp=lambda x: -(x**2), shape=12)
        compiled = pymc_smtm.compile_model()
    doubted(r"log_evidence\(result, model\)", result := pymc_smtm.sample(compiled, **QUIET))
    assert_near(log_evidence(result, compiled, random_seed=1), 0.0)


def doubted(words, *arguments):
    with pytest.warns(SMTMWarning, match=words):
        assert not log_evidence(*arguments, random_seed=5).reliable


def test_a_flat_prior_is_named(tmp_path):
    with pm.Model() as flat:
        pm.Normal("y", pm.Flat("level"), pm.HalfFlat("noise"), observed=Y)
        compiled = pymc_smtm.compile_model(flat)
    result = pymc_smtm.sample(compiled, checkpoint=tmp_path / "run.smtm", draws=300, **QUIET)
    doubted("level, noise is flat", result)
    doubted("level, noise is flat", pymc_smtm.load_checkpoint(tmp_path / "run.smtm"))
    doubted("level, noise is flat", result, compiled)


def test_a_prior_whose_integral_is_unknown_is_named():
    with pm.Model() as large:
        pm.CustomDist("own", logp=lambda x: -(x**2) / 2, shape=201)
    rng = np.random.default_rng(11)
    doubted("prior of own may not integrate", result_of(own=rng.normal(size=(2, 20, 201))), large)


def test_the_evidence_is_that_of_the_normalised_prior_and_a_potential_is_likelihood():
    with pm.Model() as unnormalised:
        pm.Normal(
            "sorted", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
        )
        own = pm.CustomDist("own", logp=lambda x: -(x**2) / 2)
        pm.Potential("likelihood", -(own**2) / 2)
    rng = np.random.default_rng(12)
    result = result_of(
        sorted=np.sort(rng.normal(size=(4, 500, 3))), own=rng.normal(0, 0.5**0.5, (4, 500))
    )
    assert_near(log_evidence(result, unnormalised, random_seed=13), np.log(0.5) / 2)


class Fragile(Op):
    """A likelihood of 1 that raises for a negative value."""

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        if inputs[0] < 0:
            raise FloatingPointError("No solution.")
        outputs[0][0] = np.array(0.0)


def test_a_model_that_raises_needs_reject_on_and_is_told_so():
    with pm.Model():
        pm.Potential("likelihood", Fragile()(pm.Normal("x", 1)))
        compiled = pymc_smtm.compile_model()
    x = stats.truncnorm.rvs(-1, np.inf, 1, size=(4, 500), random_state=14)
    found = log_evidence(result_of(x=x), compiled, (FloatingPointError,), random_seed=15)
    assert_near(found, stats.norm.logcdf(1))
    with pytest.raises(FloatingPointError, match=r"reject_on=\(FloatingPointError,\)"):
        log_evidence(result_of(x=x), compiled, random_seed=15)
    with pytest.raises(TypeError, match="subclasses of Exception"):
        log_evidence(result_of(x=x), compiled, reject_on="FloatingPointError")


def test_chains_that_have_not_mixed_are_doubted(model):
    draws = exact_draws(np.random.default_rng(6))
    draws["mu"][0] += 1.5
    doubted("have not mixed", result_of(**draws), model)
    doubted("have not mixed", run(lambda x: -(x**2).sum(1), np.zeros(2), draws=10))


def test_draws_of_another_posterior_are_doubted(model):
    draws = exact_draws(np.random.default_rng(7))
    doubted("do not follow this model", result_of(**draws | {"mu": draws["mu"] + 0.5}), model)


@pytest.mark.filterwarnings("ignore::pymc_smtm.SMTMWarning")
def test_a_poor_overlap_is_doubted():
    result = run(lambda x: -(x**2).sum(1), np.zeros(30), loc=3.0, scale=1.0, tune=0, draws=200)
    doubted("overlap too little", result)


def test_draws_that_lack_a_mode_are_doubted_and_those_that_have_both_are_not():
    with pm.Model():
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[-20, 20], sigma=1.0)
        compiled = pymc_smtm.compile_model()
    rng = np.random.default_rng(8)
    x = rng.normal(20, 1, (4, 400))
    doubted("a mode that the draws lack", result_of(x=x), compiled)
    both = result_of(x=x - 40 * (rng.random(x.shape) < 0.3))
    assert_near(log_evidence(both, compiled, random_seed=9), 0.0)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_from_before_leaps_were_kept_gets_the_remedy(version, tmp_path):
    path = shutil.copy(
        Path(__file__).parent / f"data/checkpoint_v{version}_finished.smtm", tmp_path
    )
    with pytest.raises(ValueError, match=r"no leaps on record.*log_evidence\(result, model\)"):
        log_evidence(pymc_smtm.load_checkpoint(path))


def test_bad_input_is_refused_with_a_remedy(model):
    draws = exact_draws(np.random.default_rng(10))
    paper = run(lambda x: -(x**2).sum(1), np.zeros(2), adapt="step_size", draws=10)
    with pm.Model() as discrete:
        pm.Poisson("count", 3, shape=50)
    for arguments, error, words in [
        ((paper,), ValueError, "adapt='auto'"),
        ((result_of(**draws),), ValueError, "no leaps on record"),
        ((draws,), TypeError, "whole result"),
        ((paper, np.sum), TypeError, "not a PyMC model"),
        ((paper, discrete), ValueError, "'count'.*Sum them out"),
        ((result_of(mu=draws["mu"]), model), ValueError, "lacks the model's 'rate'"),
        ((result_of(**{k: x[:, :5] for k, x in draws.items()}), model), ValueError, "Raise draws"),
        ((result_of(**draws | {"rate": -draws["rate"]}), model), ValueError, "density is zero"),
        ((result_of(**draws | {"mu": np.ones((4, 500, 2))}), model), ValueError, "shapes"),
    ]:
        with pytest.raises(error, match=words):
            log_evidence(*arguments)
