"""Steps and leaps on several spheres, which overlap, misfit and have the wrong weights."""

import math
from dataclasses import replace

import numpy as np
import pytest
from kernel_harness import LOC, SCALES, lopsided, project, weigher
from scipy import stats
from test_kernel_loops import Density
from test_kernel_warp import LINKS, WARP

from pymc_smtm.chains.chain import Chain
from pymc_smtm.chains.walks import walk
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.kernel import atlas
from pymc_smtm.kernel import transition as kernel
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale

SHARES, WIDTHS = np.array([0.75, 0.25]), np.array([1.0, 0.35])
CENTRES = np.array([[0.0, -0.5, 0.0], [1.4, 0.3, -0.6]])
CHAINS, TRANSITIONS = 2500, 8


class Bumps:
    """Two overlapping normals. With `angle`, the first value is wrapped round a circle."""

    def __init__(self, angle):
        self.turns = 2 * math.pi * np.arange(-4, 5) if angle else np.zeros(1)
        self.reach = np.array([math.pi if angle else math.inf, math.inf, math.inf])

    def parts(self, x):
        gaps = x[..., None, :] - CENTRES
        first = np.logaddexp.reduce(
            -(((gaps[..., :1] + self.turns) / WIDTHS[:, None]) ** 2) / 2, -1
        )
        rest = (gaps[..., 1:] ** 2).sum(axis=-1) / WIDTHS**2
        return np.log(SHARES / (math.sqrt(2 * math.pi) * WIDTHS) ** 3) + first - rest / 2

    def logp(self, x):
        return np.logaddexp.reduce(self.parts(x), axis=-1)

    def draw(self, count, rng):
        k = rng.choice(2, count, p=SHARES)
        return CENTRES[k] + WIDTHS[k, None] * rng.standard_normal((count, 3))

    def summaries(self, x):
        return [np.sin(x[:, 0]), *x.T[1:], self.logp(x), np.diff(self.parts(x))[:, 0]]


def spheres(reach):
    """One of each form. The second mode's has nine times the weight that it should."""
    wide = Geometry(True, LOC, SCALES["dense"], 1.6, reach)
    narrow = Geometry(True, CENTRES[1] + 0.2, SCALES["low_rank"].times(0.3), 1.0, reach)
    warped = replace(wide, loc=np.zeros(3), scale=SCALES["diag"], warp=WARP, outline=wide)
    linked = Geometry(True, -LOC, replace(SCALES["diag"], links=LINKS), 1.0, reach)
    return Mixture((wide, narrow, warped, linked), np.array([0.1, 0.7, 0.12, 0.08]), (0, 0))


def run(target, mixture, move, starts, rng):
    chains = [Chain(3, True, move.tries, generator) for generator in rng.spawn(len(starts))]
    for chain, x, lp in zip(chains, starts, target.logp(starts), strict=True):
        chain.put(x, lp)
        chain.lift(mixture)
        chain.registers["log_step"] = math.log(0.7)
    evaluator = Evaluator(Density(target, "eager"), np.empty(0), batch_size=len(starts))
    table = np.zeros((len(starts), 1, kernel.ROW_SIZE))
    frozen = Kernel(mixture, move, 0.0, thin=TRANSITIONS)
    return walk(chains, frozen, weigher("global"), evaluator, table)[:, 0], table[:, 0]


CASES = {
    "steps-one-try": (1, "global", 0.0, False),
    "steps": (3, "global", 0.0, False),
    "steps-lopsided": (2, lopsided, 0.0, True),
    "leaps-one-try": (1, "global", 1.0, True),
    "leaps": (4, "local", 1.0, False),
    "both": (2, "local", 0.4, True),
}


@pytest.mark.parametrize("name", CASES)
def test_the_target_stays_invariant_and_the_leaps_give_its_integral(name):
    tries, weight, leap_share, angle = CASES[name]
    target, rng = Bumps(angle), np.random.default_rng(3)
    move = kernel.Move(tries, weigher(weight).code, leap_share=leap_share, log_level=0.7)
    starts, mixture = target.draw(CHAINS, rng), spheres(target.reach)
    ends, table = run(target, mixture, move, starts, rng)
    summaries = target.summaries(ends), target.summaries(target.draw(40 * CHAINS, rng))
    p_values = stats.ks_2samp(*summaries, axis=1, method="asymp").pvalue
    assert p_values.min() > 1e-3 / (len(CASES) * len(p_values))
    assert (ends != starts).all(axis=1).mean() > 0.75
    np.testing.assert_array_equal(table[:, kernel.ROW_MODE], mixture.locate(ends)[1])
    changed = mixture.locate(starts)[1] != table[:, kernel.ROW_MODE]
    np.testing.assert_array_equal(table[:, kernel.ROW_CROSSINGS] % 2, changed)
    assert changed.mean() > 0.15
    assert table[:, kernel.ROW_LEAPS].mean() == pytest.approx(
        leap_share * tries * TRANSITIONS, 0.05
    )
    if leap_share:
        leaps, landed, held = table[:, kernel.ROW_LEAPS :].T
        pulls = (landed - landed.sum() / leaps.sum() * leaps) / landed.sum() - held / held.sum()
        log_z = 0.7 + math.log(landed.sum() / leaps.sum() / held.mean() * TRANSITIONS)
        assert abs(log_z) < 4.5 * pulls.std() * math.sqrt(CHAINS) < 0.08


@pytest.mark.parametrize("angle", [False, True])
def test_compiled_code_lifts_and_weighs_as_each_sphere_does(angle):
    mixture = spheres(Bumps(angle).reach)
    x = np.random.default_rng(4).normal(0, 3, (40, 3))
    parts = [sphere.log_density(sphere.window.wrap(x)) for sphere in mixture.spheres]
    expected = np.logaddexp.reduce(np.log(mixture.weights)[:, None] + parts)
    np.testing.assert_allclose(mixture.locate(x)[0], expected)
    z, back, scratch = np.empty(4), np.empty(3), atlas.scratch_for(3, len(mixture))
    for k, sphere in enumerate(mixture.spheres):
        for row in x:
            atlas.lift(mixture.atlas, k, row, z, scratch)
            assert project(sphere.chart, z, back) > -math.inf
            np.testing.assert_allclose(back, sphere.window.wrap(row), atol=1e-8)


def test_a_heavy_sphere_does_not_claim_the_mode_of_a_light_one():
    far = np.full(1, math.inf)
    pair = tuple(
        Geometry(True, np.array([at]), Scale.of(np.ones(1)), 1.0, far) for at in (0.0, 8.0)
    )
    modes = Mixture(pair, np.array([0.99, 0.01])).locate(np.array([[-2.0], [2], [6], [8], [10]]))[1]
    assert modes.tolist() == [0, 0, 1, 1, 1]
