"""The map from the sampler's unconstrained points to the vectors that a function takes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.jit import compiled
from pymc_smtm.settings import Array
from pymc_smtm.targets import table
from pymc_smtm.targets.prior import Prior
from pymc_smtm.targets.support import Support, constrain_one
from pymc_smtm.targets.table import look_up
from pymc_smtm.targets.tails import NO_TAILS, points_at, tails_of

#: A row of rules has a `Support.row`, the number of its table or -1 for none, and its two `Tail`.
_TABLE, _LOWER, _UPPER = 5, 6, 9


class Space:
    """Values within their `supports`, and with `priors` if any are given.

    Attributes
    ----------
    free : ndarray
        The positions of the values that are sampled, and not fixed.
    reach : ndarray
        As in `Geometry`.
    logits : ndarray
        Whether each of those is sampled as the logit of its place between two bounds.
    drawable : bool
        Whether `draw` has anything to go by.
    """

    def __init__(self, supports: Sequence[Support], priors: Sequence[Prior] = ()) -> None:
        self.supports, self.has_prior = supports, bool(priors)
        self.free = np.flatnonzero([not support.fixed for support in supports])
        self.reach = np.array([s.half if s.angle else np.inf for s in supports])[self.free]
        self.logits = np.array([s.half < math.inf and not s.angle for s in supports])[self.free]
        self.drawable = self.has_prior or any(0 < s.half < math.inf for s in supports)
        self._priors = [priors[i] for i in self.free.tolist()] if priors else []
        self._rules = np.array([(*s.row, -1, *NO_TAILS[0], *NO_TAILS[1]) for s in supports])
        shaped = [(i, p) for i, p in enumerate(priors) if p.distribution is not None]
        #: One table serves all the values that share a distribution.
        self._tabled = {prior: k for k, prior in enumerate(dict.fromkeys(p for _, p in shaped))}
        self._tables = np.reshape(list(map(table.tabulate, self._tabled)), (-1, table.SIZE))
        self._tails = {prior: tails_of(prior) for prior in dict.fromkeys(self._priors)}
        for i, prior in shaped:
            self._rules[i, _TABLE] = self._tabled[prior]
            self._rules[i, _LOWER:] = np.ravel(self._tails[prior])
        uniform = (prior for prior in self._priors if prior.distribution is None)
        self._constant = sum((float(prior.log_density(np.zeros(()))) for prior in uniform), 0.0)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """Return the vectors at the rows of `u`, and their log priors plus log Jacobians."""
        x, logs = np.empty((len(u), len(self._rules))), np.empty(len(u))
        lacking, u = np.zeros(x.shape, bool), np.ascontiguousarray(u)  # One layout to compile.
        if _constrain(self._rules, self._tables, self._constant, u, x, logs, lacking):
            numbers, priors = self._rules[:, _TABLE], list(self._tabled)
            for k in np.unique(numbers[lacking.any(axis=0)]):
                rows, columns = np.nonzero(lacking & (numbers == k))
                np.add.at(logs, rows, priors[int(k)].log_density(x[rows, columns]))
        return x, logs

    def values(self, u: Array) -> Array:
        """Return the vectors alone."""
        return self.constrain(u)[0]

    def log_prior(self, u: Array) -> Array:
        """Return the log prior of the rows of `u`, as a density of the unconstrained values."""
        return self.constrain(u)[1]

    def blurred(self, u: Array) -> NDArray[np.bool_]:
        """Tell for each row whether a value is so near a bound that it was rounded off it."""
        x, rules = self.values(u)[:, self.free], self._rules[self.free]
        return np.asarray((((x == rules[:, 2]) | (x == rules[:, 3])) & (rules[:, 4] == 0)).any(1))

    def way(self, index: int) -> int:
        """Return -1 if a free value falls as its unconstrained value rises, and else 1."""
        support = self.supports[self.free[index]]
        return -1 if math.isinf(support.low) and math.isfinite(support.high) else 1

    def unconstrain(self, x: Array, labels: Sequence[str]) -> Array:
        """Return the points for the starts `x`. Any fixed values among them are ignored."""
        for i in self.free.tolist():
            support = self.supports[i]
            if (
                not support.angle
                and (out := (x[:, i] < support.low) | (x[:, i] > support.high)).any()
            ):
                raise ValueError(
                    f"x0 starts {labels[i]} at {x[out, i][0]}, outside its bounds or support "
                    f"({support.low}, {support.high}). Choose a start inside."
                )
        return np.column_stack([self.supports[i].unconstrain(x[:, i]) for i in self.free.tolist()])

    def quantiles(self, shares: Array) -> Array:
        """Return the points at these rows of `shares` of each free value's prior."""
        columns = zip(self._priors, shares.T, strict=True)
        return np.column_stack([points_at(p, self._tails[p], own) for p, own in columns])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return prior draws. With no prior they are uniform within finite bounds, or else NaN."""
        shares = rng.random((count, len(self.free)))
        if self.has_prior:
            return self.quantiles(shares)
        columns = zip((self.supports[i] for i in self.free.tolist()), shares.T, strict=True)
        return np.column_stack([
            s.unconstrain(Prior(s).quantiles(own)) if s.half < math.inf else own * math.nan
            for s, own in columns
        ])  # fmt: skip


@compiled
def _constrain(
    rules: Array, tables: Array, constant: float, u: Array, x: Array, logs: Array, lacking: Array
) -> bool:
    """Fill `x` and `logs`. Mark the values whose tables lack them, and tell if there are any."""
    found = False
    for k in range(len(u)):
        j, logs[k] = 0, constant
        for i in range(len(rules)):
            if rules[i, 0] == rules[i, 1]:
                x[k, i] = rules[i, 0]
                continue
            x[k, i], jacobian = constrain_one(rules[i], u[k, j])
            value, j = u[k, j], j + 1
            if value < rules[i, _LOWER] or value > rules[i, _UPPER]:
                tail = _LOWER if value < rules[i, _LOWER] else _UPPER
                logs[k] += rules[i, tail + 1] + rules[i, tail + 2] * (value - rules[i, tail])
                continue
            logs[k] += jacobian
            if rules[i, _TABLE] >= 0:
                term = look_up(tables[int(rules[i, _TABLE])], x[k, i] if rules[i, 4] else value)
                if math.isnan(term):
                    lacking[k, i] = found = True
                else:
                    logs[k] += term
    return found
