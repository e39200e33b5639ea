"""The log density of a PyMC model, over the variables that one sampler owns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.util import get_value_vars_from_user_vars

from pymc_smtm.chains.preload import load_kernel
from pymc_smtm.kernel.native import Native
from pymc_smtm.model import priors
from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import (
    factors,
    half_periods,
    has_black_box,
    log_prior,
    logit_mask,
    on_vectors,
    shared_inputs,
    terms,
    ties,
    transformed_positions,
    with_failures,
)
from pymc_smtm.model.guard import Guard
from pymc_smtm.model.prior_mass import prior_mass
from pymc_smtm.settings import Array, check_dim
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.targets.protocol import PriorDraws


def choose_variables(model: Any, variables: Any) -> list[Any]:
    """Return the value variables to sample, in the model's order."""
    if variables is None:
        if not model.continuous_value_vars:
            raise ValueError(
                "The model has no continuous variable: let pm.sample choose its steps."
            )
        return _of_sane_size(list(model.continuous_value_vars))
    listed = list(variables) if isinstance(variables, tuple | list) else [variables]
    for variable in listed:
        if isinstance(variable, int | np.integer):
            raise TypeError(
                f"vars={variables!r} is not a list of variables. The number of tries is given "
                f"by name: write N={variable}."
            )
        if not hasattr(variable, "owner"):
            raise TypeError(
                f"vars holds {variable!r}, which is not a variable. Pass the model's variables "
                "themselves, as in vars=[model['mu']]."
            )
    if not listed:
        raise ValueError("vars is empty: name at least one variable, or leave it out.")
    chosen = get_value_vars_from_user_vars(listed, model)
    if discrete := [value.name for value in chosen if value in model.discrete_value_vars]:
        raise ValueError(
            f"vars holds the discrete {', '.join(map(repr, discrete))}, which this sampler cannot "
            "move. Leave discrete variables out, and pm.sample gives them a step of their own."
        )
    return _of_sane_size([value for value in model.value_vars if value in chosen])


def _of_sane_size(variables: list[Any]) -> list[Any]:
    """Check the sizes that are known without a point, which might not fit in memory."""
    check_dim(max(1, sum(math.prod(n or 1 for n in value.type.shape) for value in variables)))
    return variables


def layouts(
    model: Any, variables: Sequence[Any], point: Mapping[str, Any]
) -> tuple[Layout, Layout]:
    """Return the layout of `variables`, and that of the model's other variables."""
    values = {v.name: np.asarray(point[v.name], dtype=v.dtype) for v in model.value_vars}
    shown = {v.name: model.values_to_rvs[v].name for v in variables}
    return Layout({v.name: values.pop(v.name) for v in variables}, shown), Layout(values)


class ModelDensity:
    """The model's log density at `variables`, with all others as the context.

    Attributes
    ----------
    layout, others : Layout
        How the point and the context are flattened.
    reach : ndarray
        Half the period of each position of the point.
    tied : list of str
        If there is a black box, the other variables that it reads or that share a term with these.
    rest : FlatFunction or None
        If there is a black box and a context that is not tied, the terms that the context changes.
    """

    vectorized = False
    prior: Callable[[Array, Array], Array] | None = None
    prior_draws: PriorDraws | None = None
    logits: NDArray[np.bool_] | bool

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Mapping[str, Any],
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.layout, self.others = layouts(model, variables, point)
        self.reach = half_periods(model, self.layout)
        self._model, options = model, compile_kwargs
        self.transformed = transformed_positions(model, self.layout)
        self.logits = logit_mask(model, self.layout)
        logp = with_failures(model.logp(factors(model)))
        inputs, [logp] = on_vectors(model, [logp], self.layout, self.others)
        self._logp = FlatFunction(model, inputs, logp, 1, options)
        self._guard: Guard | None = None
        self.tied: list[str] = []
        self.rest: FlatFunction | None = None
        if has_black_box(logp):
            self._guard = Guard(model, self.layout, self.others, options)
        if self._guard and self.others.size:
            self.tied, rest = ties(model, variables)
            if not self.tied:
                inputs, [rest] = on_vectors(model, [rest], self.layout, self.others)
                self.rest = FlatFunction(model, inputs, rest, 1, options, try_numba=False)
        # A compiled loop has no fence, and an Op that Numba compiles is no solver's wrapper.
        if self._guard and not self._logp.compiled:
            own = [rv for rv in model.free_RVs if model.rvs_to_values[rv] in variables]
            inputs, [total] = on_vectors(model, [log_prior(model, own)], self.layout, self.others)
            self._prior = FlatFunction(model, inputs, total, 1, options)
            self.prior = self._log_priors
        self._mass: tuple[list[Any], PriorMass] | None = None
        if not self.others.size:  # Beside other steps there is no search.
            self.prior_draws = priors.PriorDraws(model, self.layout)
        load_kernel()
        self._logp.warm_up(self.layout.flatten(point), self.others.flatten(point))

    def _log_priors(self, x: Array, context: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._prior.rows(x, context)[:, 0]

    def __call__(self, x: Array, context: Array) -> float:
        """Return the log density, without troubling a black box where it is zero anyway."""
        if self._guard:
            return self._guard.around(self._logp, x, context)
        return float(self._logp(x, context)[0])

    def native(self, context: Array) -> Native | None:
        """Return the compiled density, if Numba could compile it."""
        return self._logp.native(context)

    def data(self) -> list[Any]:
        """Return the arrays of ``pm.Data`` that the density reads now."""
        return self._logp.data()

    def prior_mass(self) -> PriorMass:
        """Return what the prior integrates to, which is worked out again if its data changes."""
        data = [v.get_value(borrow=True) for v in shared_inputs(self._model.free_RVs)]
        if self._mass is None or not all(map(np.array_equal, data, self._mass[0])):
            self._mass = list(map(np.copy, data)), prior_mass(self._model)
        return self._mass[1]

    def reseed(self, rng: np.random.Generator) -> None:
        """Seed a random likelihood."""
        self._logp.reseed(rng)

    def blame(self, x: Array, context: Array) -> str:
        """Name the variables whose log density is not finite at a start."""
        model, bad = self._model, []
        inputs, logps = on_vectors(model, terms(model), self.layout, self.others)
        guarded = self._guard and not self._guard.allows(x, context)
        for variable, term in zip(factors(model), logps, strict=True):
            if not (guarded and has_black_box(term)):
                function = FlatFunction(model, inputs, term, 1, {"mode": "FAST_COMPILE"}, False)
                try:
                    with np.errstate(all="ignore"):
                        value = float(function(x, context)[0])
                except Exception as error:  # It is one of reject_on, or we would not be here.
                    bad.append(f"{variable.name!r} raises {type(error).__name__}")
                else:
                    bad += [] if math.isfinite(value) else [f"{variable.name!r} gives {value}"]
        cause = ", ".join(bad) or "a transformed value lies on its bound"
        return f"There, {cause}. Choose another start with initvals, or check the data."
