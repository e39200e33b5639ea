"""A `Kernel` as a density, and its fence."""

import math

import numpy as np
import pytest
from kernel_harness import CASES, LOC, SCALES, weigher
from scipy import integrate, stats
from test_kernel_loops import Density

from pymc_smtm.chains.chain import Chain
from pymc_smtm.chains.walks import walk
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.transition import ROW_EVALS, ROW_SIZE


def sphere_of(loc, scale, tail=1.0, sphere=True):
    return Geometry(sphere, np.array(loc), scale, tail, np.full(len(loc), math.inf))


@pytest.mark.parametrize("form", SCALES)
def test_the_paper_s_sphere_is_a_student_t_and_flat_space_a_normal(form):
    x, covariance = np.random.default_rng(0).normal(0, 5, (20, 3)), SCALES[form].full()
    covariance = covariance @ covariance.T
    found = Mixture.of(sphere_of(LOC, SCALES[form])).locate(x)[0]
    np.testing.assert_allclose(found, stats.multivariate_t(LOC, covariance / 3, 3).logpdf(x))
    found = sphere_of(LOC, SCALES[form], sphere=False).log_density(x)
    np.testing.assert_allclose(found, stats.multivariate_normal(LOC, covariance).logpdf(x))


@pytest.mark.parametrize("tail", [1.0, 1.7, 4.0])
@pytest.mark.parametrize("dim", [1, 2, 7])
def test_the_density_is_normalised_and_is_that_of_the_draws(dim, tail):
    mixture = Mixture.of(sphere_of(np.zeros(dim), Scale.of(np.full(dim, 2.0)), tail))
    log_radii = np.linspace(-25, 80, 4001)
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    along = mixture.locate(x := np.exp(log_radii)[:, None] * np.eye(dim)[0])[0]
    np.testing.assert_allclose(mixture.main.log_density(x), along, atol=1e-6)
    mass = integrate.cumulative_simpson(np.exp(along + dim * log_radii + log_area), x=log_radii)
    assert mass[-1] == pytest.approx(1, abs=1e-6)
    drawn = np.log(np.linalg.norm(mixture.draw(20_000, np.random.default_rng(1)), axis=1))
    assert stats.kstest(drawn, lambda r: np.interp(r, log_radii[1:], mass)).pvalue > 1e-4


def test_several_spheres_make_a_mixture():
    parts = [sphere_of([loc], Scale.of(np.array([width]))) for loc, width in ((-5, 1.0), (9, 0.2))]
    mixture, exact = Mixture(tuple(parts), np.array([0.7, 0.3])), stats.cauchy([-5, 9], [1.0, 0.2])
    x = mixture.draw(20_000, np.random.default_rng(2))
    np.testing.assert_allclose(np.exp(mixture.locate(x[:50])[0]), exact.pdf(x[:50]) @ [0.7, 0.3])
    assert stats.kstest(x[:, 0], lambda t: exact.cdf(t[:, None]) @ [0.7, 0.3]).pvalue > 1e-4


@pytest.mark.parametrize("name", ["srwm", "smtm-local", "leap"])
def test_a_fence_through_the_bulk_keeps_the_target_invariant(name):
    """Its levels lie from 0 to about 1.5 in the first value, and spare the density its calls."""
    case, rng, count, steps = CASES[name], np.random.default_rng(7), 3000, 12
    density = Density(case.target, "eager")
    density.prior = lambda x, context: -x[:, 0]
    mixture, starts = Mixture.of(case.geometry), case.target.draw(count, rng)
    starts = starts[np.argsort(inside := starts[:, 0] < 0)[::-1]]  # Those inside ask first.
    chains = [Chain(3, True, case.tries, generator) for generator in rng.spawn(count)]
    for chain, x in zip(chains, starts, strict=True):
        chain.put(x, float(case.target.logp(x)))
        chain.lift(mixture)
        chain.registers["log_step"] = math.log(case.step_size)
    kernel = Kernel(mixture, case.move, 0.0, Fence(6.0, 0.0), steps)
    table, evaluator = (
        np.zeros((count, 1, ROW_SIZE)),
        Evaluator(density, np.empty(0), batch_size=count),
    )
    ends = walk(chains, kernel, weigher(case.weight), evaluator, table)[:, 0]
    for values in ends.T:
        assert stats.kstest(np.exp(values), "expon").pvalue > 1e-4
    assert table[..., ROW_EVALS].sum() == len(density.points)
    first_tries = np.array(density.points)[: int(inside.sum()) // 2, 0]
    assert first_tries.max() < 3.5
    assert ((starts[:, 0] < 0) & (ends[:, 0] > 0)).mean() > 0.05
