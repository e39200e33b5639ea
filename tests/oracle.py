"""The paper's algorithms in plain NumPy, as a check on the kernel. It imports nothing from it.

Every array has a leading axis of independent chains. Nothing is skipped, cached or guarded
against cancellation, and each idea is a method, so that a test can plant a bug in it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

LOG_WEIGHTS = {"global": lambda ratio: ratio, "local": lambda ratio: ratio / 2}


class Outcome(NamedTuple):
    x: np.ndarray
    chosen: np.ndarray
    alpha: np.ndarray


def square(v):
    return np.einsum("...i,...i", v, v)[..., None]


def log_sum(logs):
    return np.logaddexp.reduce(logs, axis=1)


@dataclass
class Oracle:
    """SMTM, or MTM off the sphere. The defaults of the last five fields give the paper's."""

    logp: Callable
    sphere: bool
    loc: np.ndarray
    matrix: np.ndarray
    tries: int
    weight: str | Callable
    step_size: float
    tail: float = 1.0
    reach: np.ndarray | float = np.inf
    short_share: float = 0.0
    short_range: float = 0.0
    leap_from: float = np.inf

    @property
    def width(self):
        """Normals in a transition: to select, accept and shorten, then a vector for each point."""
        return 3 + (2 * self.tries - 1) * (len(self.loc) + self.sphere)

    def lift(self, x):
        """The inverse stereographic projection."""
        u = (x - self.loc) @ np.linalg.inv(self.matrix).T
        if not self.sphere:
            return u
        if self.tail != 1:
            u = u * np.sqrt(
                ((1 + (2**self.tail - 1) * square(u)) ** (1 / self.tail) - 1) / square(u)
            )
        return np.concatenate([2 * u, square(u) - 1], axis=-1) / (square(u) + 1)

    def project(self, z):
        """The stereographic projection."""
        u = z
        if self.sphere:
            u = z[..., :-1] / (1 - z[..., -1:])
            u = u * np.sqrt(self.stretch(square(u)))
        return self.loc + u @ self.matrix.T

    def stretch(self, u2):
        return 1.0 if self.tail == 1 else ((1 + u2) ** self.tail - 1) / (2**self.tail - 1) / u2

    def log_jacobian(self, u2):
        d = len(self.loc)
        radial = (d / 2 - 1) * np.log(self.stretch(u2)) + (self.tail - 1) * np.log(1 + u2)
        return d * np.log(1 + u2) + radial

    def offsets(self, x):
        """Each value less its regression on the others. Only a single angle's is limited."""
        precision = np.linalg.inv(self.matrix @ self.matrix.T)
        return (x - self.loc) @ precision / np.diag(precision)

    def log_target(self, z):
        """The paper's π_S. Where it is not a finite number, or out of reach, it is zero."""
        x = self.project(z)
        value = np.where((np.abs(self.offsets(x)) < self.reach).all(axis=-1), self.logp(x), -np.inf)
        if self.sphere:
            value = value + self.log_jacobian((1 + z[..., -1]) / (1 - z[..., -1]))
        return np.where(np.isfinite(value), value, -np.inf)

    def log_weight(self, ratio):
        function = LOG_WEIGHTS.get(self.weight, self.weight)
        return np.where(np.isfinite(ratio), function(ratio), -np.inf)

    def step_sizes(self, uniform):
        h = np.full(len(uniform), self.step_size)
        short = uniform < self.short_share
        h[short] *= np.exp(-self.short_range * uniform[short] / self.short_share)
        return h[:, None, None]

    def propose(self, z, h, normals):
        """Draws from Q_S(z, ·), or uniform ones in a leap."""
        z, dz = z[:, None], h * normals
        if not self.sphere:
            return z + dz
        dz = dz - np.einsum("...i,...i", z, dz)[..., None] * z / square(z)
        moved = np.where(h > self.leap_from, normals, z + dz)
        return moved / np.sqrt(square(moved))

    def select(self, log_weights, uniform):
        shares = np.exp(log_weights - log_sum(log_weights)[:, None])
        return (np.cumsum(shares, axis=1) > uniform[:, None]).argmax(axis=1)

    def others(self, candidates, j):
        kept = np.arange(self.tries) != j[:, None]
        return candidates[kept].reshape(len(j), self.tries - 1, candidates.shape[-1])

    def references(self, z, chosen, h, normals):
        return self.propose(chosen, h, normals)

    def log_alpha(self, ratio, forward, total, backward, reference_weights):
        """The paper's equation for α, from log π_S(ẑ)/π_S(z) and the log weights each way."""
        back_total = log_sum(np.column_stack([reference_weights, backward]))
        return (ratio + backward - back_total) - (forward - total)

    @np.errstate(all="ignore")
    def step(self, x, noise):
        """One transition of each chain."""
        rows, n = np.arange(len(x)), self.tries
        to_select, to_accept, to_shorten = ndtr(noise[:, :3]).T
        normals = noise[:, 3:].reshape(len(x), 2 * n - 1, -1)
        z, h = self.lift(x), self.step_sizes(to_shorten)
        candidates = self.propose(z, h, normals[:, :n])
        here, there = self.log_target(z), self.log_target(candidates)
        weights = self.log_weight(there - here[:, None])
        j = self.select(weights, to_select)
        chosen, ratio = candidates[rows, j], there[rows, j] - here
        drawn = self.references(z, chosen, h, normals[:, n:])
        references = np.where(h > self.leap_from, self.others(candidates, j), drawn)
        log_alpha = self.log_alpha(
            ratio,
            weights[rows, j],
            log_sum(weights),
            self.log_weight(-ratio),
            self.log_weight(self.log_target(references) - there[rows, j, None]),
        )
        alpha = np.nan_to_num(np.exp(np.minimum(log_alpha, 0)))
        proposal = self.project(chosen)
        return Outcome(np.where((to_accept < alpha)[:, None], proposal, x), proposal, alpha)

    def run(self, x, noise):
        """Every point of each chain, given noise of shape (chains, transitions, width)."""
        path = []
        for t in range(noise.shape[1]):
            x = self.step(x, noise[:, t]).x
            path.append(x)
        return np.stack(path, axis=1)
