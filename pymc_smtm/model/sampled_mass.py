"""The integral of part of a prior, by this package's own sampler and bridge."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph.traversal import ancestors

from pymc_smtm.chains.plan import check_plan
from pymc_smtm.chains.run import Run
from pymc_smtm.evaluation.tasks import attempt
from pymc_smtm.model.batches import Batches
from pymc_smtm.model.families import family
from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import calls_black_box, half_periods, has_black_box, joined, on_vectors
from pymc_smtm.model.images import name_of, steps_of
from pymc_smtm.model.priors import PriorDraws
from pymc_smtm.results.evidence import from_leaps, posterior_of
from pymc_smtm.results.history import group_of
from pymc_smtm.settings import Array, check_settings
from pymc_smtm.targets.function import PlainDensity
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema
from pymc_smtm.tuning.findings import Found


@dataclass(frozen=True)
class Effort:
    """The most values that are tried, and the options of their run."""

    size: int
    chains: int
    draws: int
    thin: int | str
    evals: int


#: In NumPy a batch costs little more than a point, so there are many chains. One value takes
#: 11,000 evaluations and a second. Ten that are far from normal take more than these.
QUICK = Effort(size=10, chains=16, draws=500, thin=1, evals=28_000)
#: Compiled, a block of this size takes up to a few minutes.
THOROUGH = Effort(size=200, chains=4, draws=4000, thin="auto", evals=5_000_000)
#: The most evaluations of a prior that cannot be compiled, such as one with a black box.
UNCOMPILED_EVALS = 100_000
#: All the quick runs for a model share this many evaluations: about five seconds.
QUICK_EVALS = 48_000
#: The sampler's own work for an evaluation, in the units of `Batches.cost`.
SAMPLER_COST = 500
#: With fewer evaluations than this, the draws alone would use them up.
LEAST_EVALS = 12_000
#: As for the drivers. And a batch of this many points hides Python's cost.
TUNE, BATCH = 1000, 1024
#: The error that is aimed at. A thorough search for the integral goes on above it.
GOOD_ERROR = 0.01
#: Random points that are tried as a start, if the model's own has no density.
STARTS = 64
#: A transformed value beyond this stands for one beyond 1e43 or below 1e-43. Not much further on,
#: overflow cuts the density off, and would make any integral finite.
FAR = 100.0
#: An integral is not trusted if more than this share of it lies so far out.
FAR_SHARE = 0.01
#: Draws are moved this many times as far from their centre, to see the mass of the tails.
STRETCH, STRETCHED = 1e12, 64
#: The mass there, against that around the draws, stays above the first if the integral diverges.
#: Above the second, a tail is heavier than that of a Student t with 1/3 degree of freedom, and
#: holds more than the chains reach.
DIVERGENT, HEAVY = 0.1, 1e-4
#: The transforms that take a value's exponential.
EXPONENTIAL = ("interval", "log", "logodds", "simplex")

_NO_CONTEXT = np.empty(0)


@dataclass(frozen=True)
class Block:
    """Free `variables` with all their parents, and `extras` that add to their log density.

    `suspects` names those on whose account the integral may not be 1.
    """

    variables: list[Any]
    extras: list[Any]
    suspects: tuple[str, ...]


@dataclass
class Budget:
    """The evaluations that are left for quick runs. A costly one counts as several."""

    left: float = QUICK_EVALS


class _Compiled(PlainDensity):
    """A density that the kernel may call at its address."""

    def __init__(self, function: FlatFunction, layout: Layout) -> None:
        super().__init__("prior", lambda x: function(x, _NO_CONTEXT)[0], (), None, False, layout)
        self._flat = function

    def native(self, context: Array) -> Any:
        """Return the compiled density, if Numba could compile it."""
        return self._flat.native(context)


class Integral:
    """The integral of a `block`, which may be sought with little effort or with much."""

    def __init__(self, model: Any, block: Block, rng: np.random.Generator) -> None:
        self._model, self._block, self._rng = model, block, rng
        self._unknown = PriorMass(math.nan, unknown=block.suspects)

    def quick(self, budget: Budget) -> PriorMass:
        """Estimate it out of this `budget`, with no call of a black box."""
        return self._or_unknown(self._quick, budget)

    def thorough(self, reject_on: tuple[type[Exception], ...]) -> PriorMass:
        """Estimate it with a compiled density and a long run."""
        return self._or_unknown(self._thorough, reject_on)

    def _or_unknown(self, method: Callable[[Any], PriorMass], argument: Any) -> PriorMass:
        # A prior may have no initial point, a density that raises, or a run with no draws.
        with contextlib.suppress(Exception):
            return method(argument)
        return self._unknown

    def _quick(self, budget: Budget) -> PriorMass:
        if budget.left < LEAST_EVALS or calls_black_box(self._block.variables):
            return self._unknown
        if not self._prepare(QUICK) or has_black_box(self._logp):
            return self._unknown
        batches = Batches(self._model, self._inputs[0], self._logp)
        price = 1 + batches.cost / SAMPLER_COST
        if (evals := min(QUICK.evals, budget.left / price)) < LEAST_EVALS:
            return self._unknown

        def rows(x: Array) -> Array:
            budget.left -= price * len(x)
            return batches(x)

        density = PlainDensity("prior", rows, (), None, True, self._vector)
        return self._run(density, rows, replace(QUICK, evals=int(evals)), ())

    def _thorough(self, reject_on: tuple[type[Exception], ...]) -> PriorMass:
        if not self._prepare(THOROUGH):
            return self._unknown
        function = FlatFunction(self._model, self._inputs, self._logp, 1)
        density = _Compiled(function, self._vector)
        effort = THOROUGH if function.compiled else replace(THOROUGH, evals=UNCOMPILED_EVALS)

        def rows(x: Array) -> Array:
            # These points are only probes, so any exception stands for no density.
            return np.array([attempt(density, (Exception,), row, _NO_CONTEXT) for row in x])

        return self._run(density, rows, effort, reject_on)

    def _prepare(self, effort: Effort) -> bool:
        """Build the graph of the log density, unless the block is beyond this `effort`."""
        model, rvs = self._model, self._block.variables
        values = [model.rvs_to_values[rv] for rv in rvs]
        known_size = sum(math.prod(n or 1 for n in value.type.shape) for value in values)
        if known_size > effort.size or set(values) & set(model.discrete_value_vars):
            return False
        # PyMC counts the density of such imputed values in the term of the observed ones.
        if any(family(rv) is PartialObservedRV for rv in rvs):
            return False
        point = dict(zip([value.name for value in values], self._initial_values(), strict=True))
        self._layout = layout = Layout(point)
        if layout.size > effort.size:
            return False
        self._start = layout.flatten(point)
        self._vector = Layout({"x": self._start})
        total = sum([term.sum() for term in self._terms()] + self._block.extras)
        self._inputs, [self._logp] = on_vectors(model, [total], layout, Layout({}))
        return True

    def _terms(self) -> list[Any]:
        """Return the block's own terms. ``model.logp`` would build those of the likelihood too."""
        model, rvs = self._model, self._block.variables
        needed = [rv for rv in ancestors(rvs) if rv in model.rvs_to_values]
        terms = transformed_conditional_logp(
            rvs,
            rvs_to_values={rv: model.rvs_to_values[rv] for rv in needed},
            rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in needed},
        )
        return [joined([term]) for term in terms]

    def _initial_values(self) -> Any:
        model, rvs = self._model, self._block.variables
        values = make_initial_point_expression(
            free_rvs=rvs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        return pm.compile([], replace_rng_nodes(values), mode="FAST_COMPILE", random_seed=0)()

    def _run(
        self,
        density: PlainDensity,
        rows: Callable[[Array], Array],
        effort: Effort,
        reject_on: tuple[type[Exception], ...],
    ) -> PriorMass:
        model, layout, rng = self._model, self._layout, self._rng
        density.prior_draws = PriorDraws(model, layout)
        if (start := self._finite_start(rows)) is None:
            return self._unknown
        target = Target(
            density,
            half_periods(model, layout),
            lambda seeds: np.tile(start, (len(seeds), 1)),
            np.copy,
            Schema(self._vector),
        )
        settings = check_settings(layout.size, thin=effort.thin, reject_on=reject_on)
        options = {
            "draws": effort.draws, "ess": None, "tune": TUNE, "chains": effort.chains, "cores": 1,
            "random_seed": rng, "progressbar": False, "discard_tuned_samples": True,
            "compute_convergence_checks": False, "executor": None, "batch_size": BATCH,
            "checkpoint": None, "max_evals": effort.evals, "max_tune_evals": effort.evals * 3 // 4,
        }  # fmt: skip
        run = Run(target, settings, check_plan(options), None)
        run.advance()
        return self._judge(run.result(), rows, target.reach)

    def _finite_start(self, rows: Callable[[Array], Array]) -> Array | None:
        """Return a point with a density. Equal values under an ordered transform have none."""
        own = np.where(np.isfinite(self._start), self._start, 0.0)
        points = np.vstack([own, own + self._rng.standard_normal((STARTS, len(own)))])
        finite = np.isfinite(rows(points))
        return points[finite.argmax()] if finite.any() else None

    def _judge(self, result: Any, rows: Callable[[Array], Array], reach: Array) -> PriorMass:
        draws = np.concatenate(posterior_of(result)["x"].values)
        far = (np.abs(draws[:, self._transformed()]) > FAR).any(axis=1).mean()
        tails = _tail_weight(rows, draws, np.isinf(reach))
        findings = group_of(result, "sample_stats")["smtm_findings"].values.astype(np.int64)
        if (findings & Found.IMPROPER).any() or far == 1 or tails > DIVERGENT:
            return PriorMass(math.nan, improper=self._block.suspects)
        found, doubts = from_leaps(result)
        if doubts or far > FAR_SHARE or tails > HEAVY:
            return self._unknown
        return PriorMass(found.value, found.error)

    def _transformed(self) -> Any:
        """Tell for each position whether it is under a transform that takes its exponential."""
        model, mask = self._model, np.zeros(self._layout.size, bool)
        for rv, (_, part, _, _) in zip(self._block.variables, self._layout.parts, strict=True):
            steps = steps_of(model.rvs_to_transforms[rv])
            mask[part] = any(name_of(step) in EXPONENTIAL for step in steps)
        return mask


def _tail_weight(rows: Callable[[Array], Array], draws: Array, unbounded: Any) -> float:
    """Return the mass far out, against that near the `draws`: along an axis, or all at once.

    A density like 1 / |x| falls, so that the sampler takes it for proper, but has no integral.
    """
    centre, x = np.median(draws, axis=0), draws[:: math.ceil(len(draws) / STRETCHED)]
    here, heaviest = rows(x), -math.inf
    for moved in [unbounded, *np.diag(unbounded)[unbounded]] * bool(unbounded.any()):
        there = rows(np.where(moved, centre + STRETCH * (x - centre), x))
        gains = there - here + moved.sum() * math.log(STRETCH)
        gains = np.where(np.isfinite(gains), gains, -math.inf)
        # One side alone may be heavy, and then holds half the draws.
        heaviest = max(heaviest, np.quantile(gains, 0.75, method="lower"))
    return float(np.exp(heaviest))
