"""The evidence of a model, from any sampler's draws."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression

from pymc_smtm.evaluation import blas
from pymc_smtm.evaluation.evaluator import Evaluator
from pymc_smtm.evaluation.floors import without_floors
from pymc_smtm.model.compiled import ANY_MODEL, CompiledModel
from pymc_smtm.model.density import ModelDensity
from pymc_smtm.model.prior_mass import prior_mass
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.model.variables import choose_variables
from pymc_smtm.results import bridge, evidence
from pymc_smtm.results.conduct import lacking_neck
from pymc_smtm.search.density import Objective
from pymc_smtm.settings import Array, check_settings
from pymc_smtm.targets.protocol import Outcome
from pymc_smtm.tuning.imitation import imitate
from pymc_smtm.tuning.necks import tally
from pymc_smtm.tuning.noise import measure_noise

#: Draws are thinned to this many, which give an error of about 0.01 for 12,000 evaluations.
MAX_DRAWS = 8000
#: Each chain needs this many: half for the fit, and half for the estimate.
MIN_DRAWS = 20
#: This share of the draws may have been rounded onto a bound, where they have no density.
ROUNDED = 0.01

_RANDOM = (
    "The log density is random, so its values at the draws are not those that the chains held. "
    "Use log_evidence(result) on a result of pymc_smtm.sample."
)
_MODE = "The posterior has a mode that the draws lack. Use pymc_smtm.sample, which leaps to it."
_NECK = "The posterior has a neck along {} that the draws lack. Use pymc_smtm.sample."
_FOREIGN = (
    "The draws do not follow this model's posterior. Check that the model and its data are those "
    "that were sampled, and that the sampler is exact."
)
_UNKNOWN = (
    "The prior of {} may not integrate to 1, and its integral could not be estimated, so the value "
    "is not divided by it. Write that prior with PyMC's own distributions and default transforms."
)
_REJECT = (
    "log_evidence evaluates the model beyond the draws too. If this exception stands for a density "
    "of zero, pass reject_on=({},), as for the run."
)


class _Evaluator(Evaluator):
    """An evaluator whose exceptions name their remedy."""

    def unwrap(self, outcome: Outcome, x: Array) -> float:
        """Return a value, or raise the exception."""
        if isinstance(outcome, Exception):
            outcome.add_note(_REJECT.format(type(outcome).__name__))
        return super().unwrap(outcome, x)


def from_draws(
    idata: Any,
    model: Any,
    rng: np.random.Generator,
    executor: Any,
    reject_on: tuple[type[Exception], ...],
) -> tuple[bridge.Bridge, list[str], int]:
    """Return the estimate, the doubts about it, and its evaluations.

    A mixture is fitted to the first half of each chain, and bridged to the second. The result is
    divided by the prior's own integral, if that is known.
    """
    posterior, (model, density) = evidence.posterior_of(idata), _density_of(model)
    free, settings = _free_values(model, posterior), check_settings(density.layout.size)
    evaluator = _Evaluator(density, np.empty(0), reject_on, executor)
    doubts = evidence.check_mixing(idata, free)
    density.reseed(rng)
    draws = _with_densities(_unconstrained(density.unknowns, free, rng), evaluator)
    first, second = np.array_split(draws, 2, axis=1)
    with blas.quietly() as outside:
        evaluate = evaluator if evaluator.native else outside(evaluator)

        def logp(x: Array) -> Array:
            return without_floors(evaluate(x), draws[0, 0, -1])

        random = bool(measure_noise(logp, draws[:, 0, :-1], draws[:, 0, -1]))
        objective = Objective(
            logp, density.reach, rng, settings.allow_dense, evaluator.prior,
            codes=density.layout.codes, prior_draws=density.prior_draws, random=random,
        )  # fmt: skip
        fit, rows = imitate(objective, settings, first), np.concatenate(second)
        objective.visit(np.concatenate(draws)[:, :-1])
        x, proposed = fit.mixture.draw(len(rows), rng), np.full(len(rows), -math.inf)
        proposed[: len(x)] = objective(x) - fit.mixture.locate(x)[0]
        drawn = rows[:, -1] - fit.mixture.locate(rows[:, :-1])[0]
    proposed = rng.permutation(np.where(np.isfinite(proposed), proposed, -math.inf))
    found, follows = bridge.from_logs(*np.reshape([proposed, drawn], (2, len(draws), -1)))
    modes = fit.mixture.locate(np.concatenate(draws)[:, :-1])[1].reshape(draws.shape[:2])
    lacked = (
        tally(fit.necks, draws[..., :-1], modes, np.zeros(0))[1][-1:] if fit.necks else np.zeros(0)
    )
    neck = lacking_neck(lacked, density.layout.shapes)
    mass = prior_mass(model, rng, thorough=True, reject_on=reject_on)
    faults = {
        evidence.improper(", ".join(mass.improper)): mass.improper,
        _UNKNOWN.format(", ".join(mass.unknown)): mass.unknown,
        _RANDOM: random,
        _MODE: fit.lacks_a_mode,
        _NECK.format(neck): neck,
        evidence.POOR_OVERLAP: not found.overlaps,
        _FOREIGN: not (follows or doubts or mass.improper),
    }
    if math.isfinite(mass.log):
        error = math.hypot(found.error, mass.error)
        found = replace(found, value=found.value - mass.log, error=error)
    return found, doubts + [text for text, fault in faults.items() if fault], evaluator.count


def _density_of(model: Any) -> tuple[Any, ModelDensity]:
    if isinstance(model, CompiledModel):
        model, density = model._current()
        _check_unswept(density.unknowns)
        return model, density
    if not isinstance(model, ANY_MODEL):
        raise TypeError(
            f"model={model!r} is not a PyMC model. For a plain function leave it out: the result "
            "of sample_likelihood or sample_logp holds all that is needed."
        )
    _check_unswept(
        unknowns := Unknowns(model, choose_variables(model, None), model.initial_point())
    )
    return model, ModelDensity(unknowns, with_plates=False)


def _check_unswept(unknowns: Unknowns) -> None:
    if swept := [repr(own.variable.name) for own in unknowns.roles.swept]:
        raise ValueError(
            f"log_evidence cannot sum over the discrete {', '.join(swept)}, whose elements are too "
            "many, or too closely coupled. Sum them out in the model, as pm.Mixture does."
        )


def _free_values(model: Any, posterior: Any) -> Any:
    """Return the draws of the model's free variables."""
    names = [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The result lacks the model's {', '.join(map(repr, missing))}. Pass the model that "
            "was sampled, and keep all its free variables in var_names."
        )
    if posterior.sizes["draw"] < MIN_DRAWS:
        raise ValueError(
            f"The result has {posterior.sizes['draw']} draws in each chain, and log_evidence "
            f"needs at least {MIN_DRAWS}. Raise draws."
        )
    return posterior[names].transpose("chain", "draw", ...)


def _unconstrained(unknowns: Unknowns, free: Any, rng: np.random.Generator) -> Array:
    """Return the points that the sampler would see, with axes for chain and draw."""
    model, chains, count = unknowns.model, free.sizes["chain"], free.sizes["draw"]
    stride = max(1, min(math.ceil(chains * count / MAX_DRAWS), count // MIN_DRAWS))
    rvs = model.free_RVs
    arrays = [free[rv.name].values[:, ::stride].astype(rv.dtype) for rv in rvs]
    inputs = [pt.tensor(dtype=a.dtype.name, shape=a.shape[2:]) for a in arrays]
    names = [model.rvs_to_values[rv].name for rv in rvs]
    try:
        values = make_initial_point_expression(
            free_rvs=rvs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=dict(zip(rvs, inputs, strict=True)),
            return_transformed=True,
        )
        forward = pm.compile(inputs, values, mode="FAST_COMPILE", on_unused_input="ignore")
        with np.errstate(all="ignore"):
            draws = zip(*map(np.concatenate, arrays), strict=True)
            points = (dict(zip(names, forward(*draw), strict=True)) for draw in draws)
            rows = [unknowns.place(point, rng) for point in points]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The draws do not have the shapes of the model's variables ({error}). Pass the model "
            "that was sampled."
        ) from error
    return np.reshape(rows, (chains, -1, unknowns.layout.size))


def _with_densities(x: Array, evaluator: Evaluator) -> Array:
    """Append each point's log density. One that has none gives way to the draw before it."""
    rows = np.concatenate(x)
    finite, lps = np.isfinite(rows).all(axis=1), np.full(len(rows), -math.inf)
    distinct, places = np.unique(rows[finite], axis=0, return_inverse=True)
    lps[finite] = evaluator(distinct)[places.ravel()]
    if (lost := lps == -math.inf).mean() > ROUNDED:
        raise ValueError(
            f"The model's density is zero at {lost.mean():.0%} of the draws. Pass the model and "
            "the data that were sampled."
        )
    kept = np.maximum.accumulate(np.where(lost, lost.argmin(), np.arange(len(rows))))
    return np.column_stack([rows, lps])[kept].reshape(*x.shape[:2], -1)
