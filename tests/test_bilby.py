"""The bilby plugin, through ``bilby.run_sampler``, against known answers."""

import logging
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

bilby = pytest.importorskip("bilby")
prior, SamplerError = bilby.core.prior, bilby.core.sampler.base_sampler.SamplerError

#: Estimates must lie within this many standard errors of the truth.
SIGMAS = 4


@pytest.fixture
def run(tmp_path, monkeypatch):
    # bilby would start pip in every run, to list the packages.
    monkeypatch.setattr("bilby.core.sampler.env_package_list", lambda **_: [])

    def run(likelihood, priors, **options):
        usual = {"outdir": str(tmp_path), "seed": 1, "progressbar": False, "save": False}
        return bilby.run_sampler(likelihood, priors, sampler="smtm", **usual | options)

    return run


@pytest.fixture
def warned(caplog):
    """Return a function that gives the warnings in bilby's log, which does not propagate."""
    bilby.core.utils.logger.addHandler(caplog.handler)
    yield lambda: "\n".join(
        r.getMessage() for r in caplog.records if r.name == "bilby" and r.levelno >= logging.WARNING
    )
    bilby.core.utils.logger.removeHandler(caplog.handler)


class Measured(bilby.Likelihood):
    """Some parameters, each measured once with normal noise."""

    def __init__(self, noise=1.0, **data):
        super().__init__()
        self.noise, self.data, self.calls = noise, data, 0

    def log_likelihood(self, parameters=None):
        self.calls += 1
        squares = sum((parameters[key] - datum) ** 2 for key, datum in self.data.items())
        return -squares / (2 * self.noise**2) - len(self.data) * math.log(
            self.noise * math.sqrt(2 * math.pi)
        )

    def noise_log_likelihood(self):
        return -7.0


def box(*keys):
    return {key: prior.Uniform(-10, 10, key) for key in keys}


def check_mean(result, values, mean, spread):
    assert abs(np.mean(values) - mean) < SIGMAS * spread / math.sqrt(
        result.meta_data["smtm"]["ess"]
    )


def check_evidence(result, log_z, slack=0.0):
    assert result.meta_data["smtm"]["evidence_reliable"]
    assert 0 < result.log_evidence_err < 0.1
    assert abs(result.log_evidence - log_z) < SIGMAS * result.log_evidence_err + slack


def check_normal(result, keys, mean, cov, design, data, noise):
    """Check a linear model whose parameters have a normal prior."""
    total = design @ cov @ design.T + noise**2 * np.eye(len(data))
    gain = cov @ design.T @ np.linalg.inv(total)
    means, spreads = mean + gain @ (data - design @ mean), np.diag(cov - gain @ design @ cov) ** 0.5
    for key, centre, spread in zip(keys, means, spreads, strict=True):
        check_mean(result, result.posterior[key], centre, spread)
        assert result.posterior[key].std() == pytest.approx(spread, rel=0.1)
    check_evidence(result, stats.multivariate_normal.logpdf(data, design @ mean, total))
    log_prior = stats.multivariate_normal.logpdf(result.posterior[keys], mean, cov)
    np.testing.assert_allclose(result.posterior["log_prior"], log_prior)


def line(time, m, c):
    return time * m + c


def test_a_linear_fit_gives_a_whole_result(run, warned, tmp_path):
    time = np.linspace(0, 10, 50)
    data = line(time, 0.5, 0.2) + np.random.default_rng(0).normal(0, 0.5, 50)
    likelihood = bilby.likelihood.GaussianLikelihood(time, data, line, 0.5)
    priors = {"m": prior.Normal(0, 2, "m"), "c": prior.Normal(0, 2, "c")}
    run(likelihood, priors, label="line", save=True)
    result = bilby.read_in_result(outdir=str(tmp_path), label="line")
    design = np.column_stack([time, np.ones(50)])
    check_normal(result, ["m", "c"], np.zeros(2), 4 * np.eye(2), design, data, 0.5)
    fits = result.posterior[["m", "c"]].to_numpy() @ design.T
    expected = stats.norm.logpdf(data, fits, 0.5).sum(axis=1)
    np.testing.assert_allclose(result.posterior["log_likelihood"], expected)
    assert result.meta_data["smtm"]["ess"] >= 2000
    assert result.sampler == "smtm"
    assert result.sampling_time.total_seconds() > 0
    assert "reliable" not in warned()
    sampler = bilby.core.sampler.get_sampler_class("smtm")
    files, folders = sampler.get_expected_outputs(str(tmp_path), "line")
    assert (files, folders) == ([str(path) for path in tmp_path.glob("*.smtm")], [])


def test_two_modes_get_their_shares(run):
    class TwoModes(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            x, y = parameters["x"], parameters["y"]
            left = math.log(0.3) - 2 * ((x + 4) ** 2 + (y + 4) ** 2)
            right = math.log(0.7) - 2 * ((x - 4) ** 2 + (y - 4) ** 2)
            return np.logaddexp(left, right) + math.log(2 / math.pi)

    result = run(TwoModes(), box("x", "y"))
    right = result.posterior["x"] > 0
    check_mean(result, right, 0.7, math.sqrt(0.21))
    assert result.posterior["y"][right].std() == pytest.approx(0.5, rel=0.1)
    check_evidence(result, -math.log(400))


@pytest.mark.parametrize("use_ratio", [False, True])
def test_fixed_values_the_ratio_and_the_count_of_calls(run, use_ratio):
    likelihood = Measured(a=1, b=2, c=3)
    priors = {"b": prior.DeltaFunction(2.5), **box("a"), "c": 3}
    result = run(likelihood, priors, use_ratio=use_ratio, ess=500, soft_init=True)
    log_z = stats.norm.logpdf([0.5, 0]).sum() - math.log(20)
    check_evidence(result, log_z)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 7)
    assert (result.posterior[["b", "c"]] == [2.5, 3]).all(axis=None)
    first = result.posterior.iloc[0]
    assert result.num_likelihood_evaluations == likelihood.calls
    assert first["log_likelihood"] == pytest.approx(
        likelihood.log_likelihood(first) + 7 * use_ratio
    )


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_likelihood_that_keeps_its_parameters(run):
    class Older(bilby.Likelihood):
        def log_likelihood(self):
            return -0.5 * self.parameters["a"] ** 2

    check_evidence(run(Older(), box("a"), ess=500), math.log(math.sqrt(2 * math.pi) / 20))


def test_an_angle_across_its_ends_is_one_mode(run):
    class Angle(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return 20 * math.cos(parameters["phase"]) - 0.5 * parameters["a"] ** 2

    priors = {"b": 1.0, **box("a"), "phase": prior.Uniform(0, 2 * np.pi, boundary="periodic")}
    result = run(Angle(), priors, ess=500)
    check_mean(result, result.posterior["phase"] < np.pi, 0.5, 0.5)
    check_evidence(result, math.log(np.i0(20) * math.sqrt(2 * math.pi) / 20))
    assert "Modes" not in result.meta_data["smtm"]["report"]


def around_a(reference_params, a):
    return {"mu": a, "sigma": reference_params["sigma"]}


def conditional():
    b = prior.ConditionalGaussian(condition_func=around_a, mu=0, sigma=0.5)
    return prior.ConditionalPriorDict({"b": b, "a": prior.Normal(1, 1)})


def test_a_conditional_prior(run):
    result = run(Measured(a=0, b=3), conditional(), ess=1000)
    cov = np.array([[1, 1], [1, 1.25]])
    check_normal(result, ["a", "b"], np.ones(2), cov, np.eye(2), np.array([0, 3]), 1)


@pytest.mark.parametrize("kind", [prior.PriorDict, prior.ConditionalPriorDict])
def test_a_joint_prior_whose_keys_are_apart_and_out_of_order(run, kind):
    mean, cov = np.array([1.0, -2, 0]), np.array([[1, 1.2, 0], [1.2, 4, 0], [0, 0, 1]])
    dist = prior.MultivariateGaussianDist(["a", "b"], mus=mean[:2], covs=cov[:2, :2])
    a, b = (prior.MultivariateGaussian(dist, name) for name in "ab")
    result = run(Measured(a=0, b=1, c=2), kind({"b": b, "c": prior.Normal(0, 1), "a": a}), ess=1000)
    check_normal(result, ["a", "b", "c"], mean, cov, np.eye(3), np.arange(3), 1)


def test_a_joint_prior_that_is_a_mixture_with_bounds(run):
    dist = prior.MultivariateGaussianDist(
        ["a", "b"], nmodes=2, mus=[[-1, 0], [2, 0]], covs=[np.eye(2)] * 2, weights=[0.25, 0.75],
        bounds=[(-np.inf, np.inf), (0, np.inf)],
    )  # fmt: skip
    result = run(Measured(a=0), {k: prior.MultivariateGaussian(dist, k) for k in "ab"}, ess=500)
    masses = [0.25, 0.75] * stats.norm.pdf(0, [-1, 2], math.sqrt(2))
    check_mean(result, result.posterior["a"], masses @ [-0.5, 1] / masses.sum(), 1.03)
    assert result.posterior["b"].min() >= 0
    check_evidence(result, math.log(masses.sum() / 2))


def with_gap(parameters):
    return parameters | {"gap": parameters["a"] - parameters["b"]}


def test_a_constraint_renormalises_the_prior(run):
    priors = prior.PriorDict(
        {**box("a", "b"), "gap": prior.Constraint(0, 20)}, conversion_function=with_gap
    )
    result = run(Measured(a=0.5, b=0), priors, ess=1000)
    gap, truth = result.posterior.eval("a - b"), stats.truncnorm(-(8**-0.5), np.inf, 0.5, 2**0.5)
    assert gap.min() > 0
    check_mean(result, gap, truth.mean(), truth.std())
    # bilby estimates the factor of 2 from draws, and rounds it to two decimals.
    check_evidence(result, math.log(stats.norm.cdf(8**-0.5) / 200), slack=0.005)
    np.testing.assert_allclose(result.posterior["log_prior"], -math.log(200), atol=0.01)


def test_a_prior_that_rescales_at_random_is_refused(run):
    class Erratic(prior.Uniform):
        def rescale(self, val):
            return bilby.core.utils.random.rng.uniform(size=np.shape(val))

    with pytest.raises(ValueError, match=r"\['a'\] rescales one point to different values"):
        run(Measured(a=0), {"a": Erratic(0, 1)})


def test_the_draws_depend_on_the_seed_alone(run):
    likelihood = Measured(a=0, b=3)

    def draws(**options):
        likelihood.calls = 0
        usual = {"ess": 400, "resume": False, "soft_init": True}
        return run(likelihood, conditional(), **usual, **options).samples

    alone = draws()
    np.testing.assert_array_equal(draws(npool=2, seed=None, sampling_seed=1), alone)
    assert likelihood.calls == 0  # The workers made them.
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(draws(pool=pool, seed=None, random_seed=1, save=True), alone)
        assert pool.submit(int).result() == 0
    assert not np.array_equal(draws(seed=2)[:10], alone[:10])


@pytest.mark.parametrize("alias", ["n_pool", "cores"])
def test_an_alias_of_npool_overrides_its_default(tmp_path, alias):
    sampler = bilby.core.sampler.get_sampler_class("smtm")
    assert sampler(Measured(a=0), box("a"), outdir=str(tmp_path), npool=1, **{alias: 2}).npool == 2


def test_a_saved_result_is_reused_extended_or_replaced(run):
    def calls(**options):
        likelihood = Measured(a=0)
        result = run(likelihood, box("a"), seed=None, soft_init=True, save=True, **options)
        return likelihood.calls, result

    bilby.core.utils.random.seed(1)
    first, short = calls(ess=400)
    assert calls(ess=400)[0] == 0
    more, long = calls(ess=1000)
    assert len(long.samples) > len(short.samples)
    assert first + more < long.num_likelihood_evaluations + 100
    bilby.core.utils.random.seed(1)
    again, fresh = calls(ess=1000, resume=False)
    assert again == long.num_likelihood_evaluations
    np.testing.assert_array_equal(fresh.samples, long.samples)


class Doomed(Measured):
    """It signals its own process at the `last` call, after a `pause` some calls before."""

    def __init__(self, number, last, pause):
        super().__init__(a=0, b=1)
        self.number, self.last, self.pause = number, last, pause

    def log_likelihood(self, parameters=None):
        if self.calls == self.last - 50:
            time.sleep(self.pause)
        if self.calls == self.last:
            os.kill(os.getpid(), self.number)
        return super().log_likelihood(parameters)


#: The pause lets the checkpoint be written, so that a known number of calls is lost.
KILLED = """
import signal, sys
import bilby
from test_bilby import Doomed, box

bilby.core.sampler.env_package_list = lambda **_: []
likelihood = Doomed(signal.SIGKILL, int(sys.argv[2]), pause=1.5)
bilby.run_sampler(
    likelihood, box("a", "b"), sampler="smtm", outdir=sys.argv[1], seed=1, ess=1000, soft_init=True
)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(("name", "lost"), [("SIGKILL", 50), ("SIGTERM", 1), ("SIGINT", 1)])
def test_a_killed_run_resumes_without_repeating_its_calls(run, tmp_path, name, lost):
    whole = run(Measured(a=0, b=1), box("a", "b"), ess=1000, label="whole")
    last = whole.num_likelihood_evaluations * 2 // 3
    if name == "SIGKILL":
        command = [sys.executable, "-c", KILLED, str(tmp_path), str(last)]
        done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=150)
        assert done.returncode == -signal.SIGKILL, done.stderr.decode()
    else:
        doomed = Doomed(getattr(signal, name), last, pause=0)
        with pytest.raises(SystemExit, match="77"):
            run(doomed, box("a", "b"), ess=1000, soft_init=True, exit_code=77)
    likelihood = Measured(a=0, b=1)
    resumed = run(likelihood, box("a", "b"), ess=1000, soft_init=True)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.log_evidence == whole.log_evidence
    assert resumed.num_likelihood_evaluations == whole.num_likelihood_evaluations
    # Recognising the model takes up to 48 stored points, and the blobs of the four chains.
    assert likelihood.calls <= whole.num_likelihood_evaluations - last + lost + 52


def test_findings_reach_the_log_and_other_warnings_pass(run, warned):
    class Noisy(Measured):
        def log_likelihood(self, parameters=None):
            if not self.calls:
                warnings.warn("The solver is old.", UserWarning, stacklevel=1)
            return super().log_likelihood(parameters)

    with pytest.warns(UserWarning, match="The solver is old"):
        result = run(Noisy(a=0), box("a"), draws=15, soft_init=True)
    assert "draws=15" in warned()
    assert "effective sample size" in warned()
    assert "The evidence is not reliable" in warned()
    assert not result.meta_data["smtm"]["ok"]
    assert not result.meta_data["smtm"]["evidence_reliable"]


def test_a_run_without_leaps_has_no_evidence(run, warned):
    result = run(Measured(a=0), box("a"), adapt="paper", tune=100, ess=None, draws=100)
    assert math.isnan(result.log_evidence)
    assert len(result.posterior) == 400
    assert "There is no evidence" in warned()


def test_a_budget_that_leaves_no_draw_is_an_error(run):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(SamplerError, match="max_evals ended the run"):
        run(Measured(a=0), box("a"), max_evals=20)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nlive": 500}, "Unknown option 'nlive'.*max_evals"),
        ({"checkpoint": "run.smtm"}, "Unknown option 'checkpoint'"),
        ({"sampling_seed": 2}, "sampling_seed and seed name the same option"),
    ],
)
def test_bad_options_are_refused_before_any_call(run, options, message):
    likelihood = Measured(a=0)
    with pytest.raises(TypeError, match=message):
        run(likelihood, box("a"), **options)
    assert likelihood.calls == 0


def test_the_package_imports_no_bilby_and_the_plugin_no_pymc():
    code = (
        "import sys, pymc_smtm; assert 'bilby' not in sys.modules;"
        "import pymc_smtm.bilby; assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=150)
