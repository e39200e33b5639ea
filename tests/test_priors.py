"""`sample_likelihood`, and the bounds and angles of `sample_logp`."""

import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from black_boxes import PRIOR, QUIET, Recorded, assert_same_run, counting, evals
from known_answers import assert_follows, run
from scipy import special, stats

from pymc_smtm import sample_likelihood, sample_logp
from pymc_smtm.diagnostics import report
from pymc_smtm.targets.prior import check_prior
from pymc_smtm.targets.space import Space

WHOLE = QUIET | {"draws": 30, "discard_tuned_samples": False}
TURN = 2 * np.pi
FAMILIES = [
    stats.norm(1e6, 1e-3),
    stats.cauchy(),
    stats.laplace(2, 3),
    stats.gamma(0.5),
    stats.gamma(200, scale=1e-8),
    stats.beta(0.5, 3),
    stats.loguniform(1e-6, 1e3),
    stats.loguniform(1, 1000, loc=-1),
    stats.truncnorm(-1, 8),
    stats.triang(0.3),
    stats.weibull_max(2),
    stats.pareto(1.5),
    stats.uniform(-3, 5),
    stats.rv_histogram(([1, 3, 2], [0.0, 1, 2, 4]), density=False),
]


def flat(x):
    return np.zeros(len(x))


def assert_angle(draws, centre, concentration):
    assert_follows((draws - centre + np.pi) % TURN - np.pi, stats.vonmises_line(concentration))


@pytest.mark.parametrize(
    "family", FAMILIES, ids=lambda family: getattr(family, "dist", family).name
)
def test_the_log_prior_is_that_of_scipy_with_its_jacobian(family):
    prior = check_prior("prior", family)
    space, shares = Space([prior.support], [prior]), special.expit(np.linspace(-12, 12, 301))
    u = space.quantiles(shares[:, None])
    x, logs = space.constrain(u)
    np.testing.assert_allclose(x[:, 0], family.ppf(shares), rtol=1e-9, atol=1e-12)
    low, high = family.support()
    gaps = [abs(x[:, 0] - end) for end in (low, high) if np.isfinite(end)]
    slope = np.prod(gaps, axis=0) / (high - low if len(gaps) == 2 else 1)
    np.testing.assert_allclose(logs, family.logpdf(x[:, 0]) + np.log(slope), atol=1e-6)


def test_scipy_is_seldom_asked_for_a_named_family(monkeypatch):
    priors, asked = [stats.norm(0, 3), stats.gamma(2), stats.loguniform(0.1, 10)], []
    original = type(priors[0]).logpdf
    monkeypatch.setattr(type(priors[0]), "logpdf", lambda *a: asked.append(a) or original(*a))
    result = sample_likelihood(lambda x: -((x - 1) ** 2).sum(), priors, **QUIET)
    assert len(priors) <= len(asked) < evals(result) / 50


def test_a_flat_likelihood_gives_back_the_prior():
    families = FAMILIES[3:]
    draws = sample_likelihood(flat, families, vectorized=True, **QUIET).posterior["x"].values
    for k, family in enumerate(families):
        assert_follows(draws[..., k], family)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy 1.15 brought these")
def test_the_newer_distributions_of_scipy_are_priors():
    prior = [stats.Normal(mu=3, sigma=2), stats.Uniform(a=1, b=4)]
    draws = sample_likelihood(flat, prior, vectorized=True, **QUIET).posterior["x"].values
    for k, family in enumerate(prior):
        assert_follows(draws[..., k], family)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_of_priors_gives_the_conjugate_posterior(vectorized):
    result = sample_likelihood(counting, PRIOR, periodic=["angle"], vectorized=vectorized, **QUIET)
    draws = result.posterior
    assert list(draws.data_vars) == ["rate", "share", "angle", "wait", "pair", "likely"]
    assert_follows(draws["rate"], stats.gamma(14, scale=1 / 4))
    assert_follows(draws["share"], stats.beta(8, 4))
    assert_angle(draws["angle"].values, np.pi, 4)
    assert not report(result).findings


def test_a_list_gives_the_draws_of_a_dict_and_keeps_its_fixed_values():
    def of_vector(x, keys, *, scale):
        return scale * counting(dict(zip(keys, x, strict=True)))[0]

    extras = {"args": (list(PRIOR),), "kwargs": {"scale": 1}}
    listed = sample_likelihood(of_vector, list(PRIOR.values()), periodic=[3], **extras, **WHOLE)
    named = sample_likelihood(counting, PRIOR, periodic=["angle"], **WHOLE).posterior
    x = listed.posterior["x"].values
    assert (x[..., 2] == 3).all()
    for k, name in (0, "rate"), (1, "share"), (3, "angle"):
        np.testing.assert_array_equal(x[..., k], named[name])


def test_a_fixed_value_reaches_the_likelihood_as_it_was_given():
    def loglike(p):
        return -sum(p["a"] ** 2 for _ in range(p["terms"]))

    result = sample_likelihood(loglike, {"a": stats.norm(), "terms": 4}, **QUIET)
    assert_follows(result.posterior["a"], stats.norm(0, 1 / 3))


def test_starts_are_prior_draws_unless_they_are_given():
    prior, drawn, given = [stats.norm(50, 2), (3, 4)], Recorded(lambda x: 0.0), Recorded(np.sum)
    sample_likelihood(drawn, prior, chains=200, **QUIET | {"draws": 1})
    for values, family in zip(
        np.array(drawn.points[:200]).T, [prior[0], stats.uniform(3)], strict=True
    ):
        assert stats.kstest(values, family.cdf).pvalue > 1e-4
    sample_likelihood(given, prior, x0=[49, 3.25], **WHOLE)
    np.testing.assert_allclose(given.points[0], [49, 3.25])


@pytest.mark.parametrize("x0", [{"b": 0.5, "a": 2.0}, [{"a": 2.0, "b": 0.5}] * 4, [2.0, 0.5]])
def test_a_start_for_a_dict_of_priors(x0):
    seen, prior = [], {"a": stats.norm(), "fixed": 7.0, "b": (0, 1)}
    sample_likelihood(lambda p: seen.append(p) or 0.0, prior, x0=x0, **WHOLE)
    assert seen[0] == {"a": 2.0, "fixed": 7.0, "b": 0.5}


def test_prior_draws_are_repeated_until_the_likelihood_is_finite():
    calls = Recorded(lambda x: np.where(x[0] < 0.01, -0.5 * (x[1] / 0.1) ** 2, -np.inf))
    result = sample_likelihood(calls, [(0, 1), (-5, 5)], discard_tuned_samples=False, **QUIET)
    assert_follows(result.posterior["x"][..., 0], stats.uniform(0, 0.01))
    assert evals(result) == len(calls.points)
    with pytest.raises(ValueError, match=r"not finite at any of \d+ draws.*give x0"):
        sample_likelihood(lambda x: -np.inf, [(0, 1)], **QUIET)


def test_a_likelihood_is_not_called_far_out_in_the_prior():
    calls = Recorded(lambda x: -0.5 * ((np.log(x) - 0.3) ** 2).sum() / 0.1**2)
    sample_likelihood(calls, [stats.lognorm(0.5)] * 3, **QUIET)
    assert np.abs(np.log(calls.points)).max() < 10 * 0.5


def test_sample_likelihood_does_not_import_pymc(tmp_path):
    code = """
import sys, scipy.stats, pymc_smtm
prior = {"a": scipy.stats.norm(), "b": (0, 1)}
pymc_smtm.sample_likelihood(lambda p: (-p["a"] ** 2, p["b"]), prior, ess=100, checkpoint="run.smtm")
print("imported:", sorted({"pymc", "pytensor"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "imported: []" in done.stdout


def test_bounds_of_every_kind_cut_the_density_off():
    bounds = [(0.5, None), (-np.inf, -1), (-1, 2), (None, None), (4, 4)]
    logp = Recorded(lambda x: -0.5 * (x**2).sum(axis=1))
    result = run(logp, [1, -2, 0, 0, 4], bounds=bounds)
    low, high = np.array([[0.5, -np.inf, -1, -np.inf], [np.inf, -1, 2, np.inf]])
    points, draws = np.array(logp.points), result.posterior["x"].values
    assert ((points[:, :4] > low) & (points[:, :4] < high)).all()
    assert (points[:, 4] == 4).all() and (draws[..., 4] == 4).all()
    assert_follows(draws[..., :4], stats.truncnorm(low, high))
    assert evals(result) == len(points)


def test_no_bounds_at_all_change_no_draw():
    def logp(x):
        return -x @ x

    found = sample_logp(logp, [0, 1], bounds=[(None, np.inf), None], **WHOLE)
    assert_same_run(found, sample_logp(logp, [0, 1], **WHOLE))


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_posterior_piled_against_its_bounds_is_sampled_well(start):
    rates = np.array([1e4, 1e2, 30.0])
    result = run(
        lambda x: -np.abs(x) @ rates, [start, start, -start], bounds=[(0, 1), (0, None), (-1, 0)]
    )
    assert_follows(np.abs(result.posterior["x"]) * rates, stats.expon())
    assert float(az.ess(result)["x"].min()) > evals(result) / 20


@pytest.mark.parametrize("low", [0.0, -np.pi, 100.0])
@pytest.mark.parametrize("concentration", [0.5, 50.0])
def test_an_angle_across_its_cut_is_one_mode(low, concentration):
    logp = Recorded(lambda x: concentration * np.cos(x[:, 0] - low) - x[:, 1] ** 2)
    starts = [[low + 0.1, 0], [low + TURN - 0.1, 0]] * 2
    result = run(logp, starts, bounds=[(low, low + TURN), None], periodic=["a"], names=["a", "b"])
    for values in np.array(logp.points)[:, 0], result.posterior["a"].values:
        assert ((low <= values) & (values <= low + TURN)).all()
    assert_angle(result.posterior["a"].values, low, concentration)
    assert not report(result).findings


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("each", [0.0, 1.0])
def test_two_angles_of_which_only_the_sum_is_well_measured(each, seed):
    def loglike(x):
        return 400 * np.cos(x[:, 0] + x[:, 1] - 1) + each * np.cos(x[:, 0]) - x[:, 2] ** 2

    prior, options = [(0, TURN), (0, TURN), stats.norm()], QUIET | {"random_seed": seed}
    result = sample_likelihood(
        loglike, prior, periodic=[0, 1], vectorized=True, discard_tuned_samples=False, **options
    )
    first, second, _ = np.moveaxis(result.posterior["x"].values, -1, 0)
    assert_angle(first + second, 1, 400)
    assert_angle(first, 0, each or 1e-9)
    assert not report(result).findings
    assert evals(result) < 100_000


def test_the_prior_of_an_angle_need_not_be_uniform():
    prior = {"angle": stats.vonmises(3.0, loc=1.0)}
    result = sample_likelihood(
        lambda p: 2 * np.cos(p["angle"] - 1), prior, periodic=["angle"], **QUIET
    )
    assert_angle(result.posterior["angle"].values, 1, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"k": stats.poisson}}, r"prior\['k'\] is the family poisson"),
        ({"prior": [(0, 1), stats.norm]}, r"prior\[1\] is the family norm.*not frozen"),
        ({"prior": {"a": (2, 1)}}, r"prior\['a'\].*low below high"),
        ({"prior": {"a": (0, np.inf)}}, r"prior\['a'\].*two finite ends"),
        ({"prior": {"a": (0, 1, 2)}}, r"prior\['a'\].*\(low, high\)"),
        ({"prior": {"a": stats.norm(0, -1)}}, r"prior\['a'\].*not positive"),
        ({"prior": {"a": stats.norm([0, 1])}}, r"prior\['a'\].*entry of its own"),
        ({"prior": {"a": stats.wishart(3, np.eye(2))}}, r"prior\['a'\].*normal, t or Dirichlet"),
        ({"prior": {"a": np.nan}}, r"prior\['a'\] is nan"),
        ({"prior": {"a": "uniform"}}, r"prior\['a'\].*frozen SciPy"),
        ({"prior": {"a": 1.0}}, "nothing to sample"),
        ({"prior": {"blob_0": (0, 1)}}, "'blob_0'.*Rename"),
        ({"prior": {"draw": (0, 1)}}, "'draw'.*Rename"),
        ({"prior": stats.norm()}, "list or a dict"),
        ({"x0": {"a": 2.0, "b": 0.0}}, r"starts a at 2.0, outside.*Choose a start inside"),
        ({"x0": {"a": 0.5}}, "differ in 'b'"),
        ({"x0": [0.5, 0, 0]}, "x0 has 3 values"),
        ({"periodic": ["b"]}, "'b'.*no period.*finite bounds"),
        ({"periodic": ["c"]}, "'c', which is not one of the values"),
        ({"periodic": [2]}, "positions from 0 to 1"),
        ({"ess": -1}, "ess=-1"),
        ({"max_tune_evals": 0.5}, "max_tune_evals=0.5"),
    ],
)
def test_a_bad_prior_is_named_before_the_first_call(options, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        sample_likelihood(calls.append, **{"prior": {"a": (0, 1), "b": stats.norm()}} | options)
    assert not calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)]}, "bounds has 1 entries and x0 has 2"),
        ({"bounds": [(0, 1), (1, 0)]}, r"bounds\[1\], for x\[1\].*low below high"),
        ({"bounds": (0, 1)}, r"bounds\[0\].*no interval"),
        ({"bounds": [(0, 1), (1, 2)]}, r"starts x\[1\] at 0.5, outside"),
        ({"periodic": [0]}, "no period"),
        ({"bounds": [(0, None), None], "periodic": [0]}, "no period"),
    ],
)
def test_bad_bounds_are_named_before_the_first_call(options, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        sample_logp(calls.append, [0.5, 0.5], **options)
    assert not calls
