"""Two checks of the transition, and planted bugs which show that each of them can fail."""

import numpy as np
import pytest
from kernel_harness import CASES
from oracle import Oracle, log_sum, square
from scipy import stats
from scipy.special import ndtri

CHAINS, TRANSITIONS = 10_000, 20
#: A sound kernel fails one of the invariance tests of this file for one seed in a thousand.
FALSE_ALARM = 1e-3 / (len(CASES) + 1)


def disagreements(case, run):
    """Count transitions whose candidate or acceptance probability is not the oracle's.

    The acceptance uniform is put just below that probability, and then just above it.
    """
    rng, oracle = np.random.default_rng(1), case.oracle()
    x, noise = case.draw(500, rng), rng.standard_normal((500, oracle.width))
    alpha = oracle.step(x, noise).alpha
    assert ((alpha > 0.01) & (alpha < 0.99)).sum() > 100
    count = 0
    for factor in (1 - 1e-6, 1 + 1e-6):
        noise[:, 1] = ndtri(np.clip(alpha * factor, 1e-12, 1 - 1e-12))
        expected, found = oracle.step(x, noise).x, run(x, noise[:, None].copy())[:, 0]
        count += (~np.isclose(found, expected, rtol=1e-8, atol=1e-8).all(axis=1)).sum()
    return count


def invariance(case, run):
    """Start from exact draws; return a p-value for the ends, and the share of chains that moved."""
    rng, target = np.random.default_rng(2), case.target
    starts, fresh = case.draw(CHAINS, rng), case.draw(10 * CHAINS, rng)
    ends = run(starts, rng.standard_normal((CHAINS, TRANSITIONS, case.oracle().width)))[:, -1]

    def summaries(x):
        return [*x.T, target.logp(x), square(case.geometry.scale.solve(x - case.loc))[:, 0]]

    p_values = stats.ks_2samp(summaries(ends), summaries(fresh), axis=1, method="asymp").pvalue
    return p_values.min() * len(p_values), (ends != starts).all(axis=1).mean()


@pytest.mark.parametrize("name", CASES)
def test_kernel_chooses_and_accepts_as_the_oracle_does(name):
    assert disagreements(CASES[name], CASES[name].run) == 0


@pytest.mark.parametrize("name", CASES)
def test_kernel_leaves_the_target_invariant(name):
    p_value, moved = invariance(CASES[name], CASES[name].run)
    assert p_value > FALSE_ALARM
    assert moved > 0.9


def test_oracle_without_a_bug_leaves_the_target_invariant():
    case = CASES["everything"]
    p_value, moved = invariance(case, case.oracle().run)
    assert p_value > FALSE_ALARM
    assert moved > 0.9


def test_a_kernel_that_never_moves_is_caught():
    _, moved = invariance(CASES["srwm"], lambda x, noise: x[:, None])
    assert moved == 0


class JacobianPowerTooLow(Oracle):
    def log_jacobian(self, u2):
        return super().log_jacobian(u2) - np.log(1 + u2)


class AlwaysTheBestCandidate(Oracle):
    def select(self, log_weights, uniform):
        return log_weights.argmax(axis=1)


class GlobalFormulaForAnyWeight(Oracle):
    def log_alpha(self, ratio, forward, total, backward, reference_weights):
        return total - (log_sum(np.column_stack([reference_weights, backward])) + ratio)


class CurrentPointIsNoReference(Oracle):
    def log_alpha(self, ratio, forward, total, backward, reference_weights):
        return (ratio + backward - log_sum(reference_weights)) - (forward - total)


class ReferencesAroundCurrentPoint(Oracle):
    def references(self, z, chosen, h, normals):
        return self.propose(z, h, normals)


class JacobianIgnoresTail(Oracle):
    def log_jacobian(self, u2):
        return len(self.loc) * np.log(1 + u2)


class LeapKeepsChosenAsReference(Oracle):
    def others(self, candidates, j):
        return candidates[:, :-1]


class ReferencesAreNotShortened(Oracle):
    def references(self, z, chosen, h, normals):
        return self.propose(chosen, np.full_like(h, self.step_size), normals)


class LeapLeansToCurrentPoint(Oracle):
    def propose(self, z, h, normals):
        return super().propose(z, h, normals + 2 * z[:, None])


class ShortensOnlyInTheNorth(Oracle):
    def propose(self, z, h, normals):
        return super().propose(z, np.where(z[:, -1, None, None] > 0, h, self.step_size), normals)


class WrapsInsteadOfRejecting(Oracle):
    def project(self, z):
        x = super().project(z)
        x[..., 0] -= 2 * np.pi * np.round(self.offsets(x)[..., 0] / (2 * np.pi))
        return x


@pytest.mark.parametrize(
    ("bug", "name"),
    [
        (JacobianPowerTooLow, "srwm"),
        (AlwaysTheBestCandidate, "smtm-global"),
        (GlobalFormulaForAnyWeight, "smtm-local"),
        (CurrentPointIsNoReference, "smtm-global"),
        (ReferencesAroundCurrentPoint, "smtm-global"),
        (JacobianIgnoresTail, "tail"),
        (LeapLeansToCurrentPoint, "leap"),
        (ShortensOnlyInTheNorth, "short"),
        (WrapsInsteadOfRejecting, "reach"),
    ],
)
def test_both_checks_catch_a_planted_bug(bug, name):
    case = CASES[name]
    assert disagreements(case, case.oracle(bug).run) > 0
    assert invariance(case, case.oracle(bug).run)[0] < FALSE_ALARM


@pytest.mark.parametrize(
    ("bug", "name"), [(LeapKeepsChosenAsReference, "leap"), (ReferencesAreNotShortened, "short")]
)
def test_the_oracle_catches_a_bug_too_slight_for_the_invariance_check(bug, name):
    assert disagreements(CASES[name], CASES[name].oracle(bug).run) > 0
