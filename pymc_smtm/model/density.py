"""The log density of a PyMC model, over the variables that one sampler owns."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.chains.preload import load_hierarchy, load_kernel, load_sweeps
from pymc_smtm.kernel.native import Native
from pymc_smtm.model import priors
from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import (
    factors,
    half_periods,
    has_black_box,
    logit_mask,
    on_vectors,
    reads,
    shared_inputs,
    terms,
    ties,
    transformed_positions,
    with_failures,
    without_black_boxes,
)
from pymc_smtm.model.guard import Guard
from pymc_smtm.model.integers import kept_in_range
from pymc_smtm.model.plates import Plates
from pymc_smtm.model.prior_mass import prior_mass
from pymc_smtm.model.sweeps import sweeps_of
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.settings import Array
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.targets.protocol import PriorDraws


class ModelDensity:
    """The model's log density at a point of its `unknowns`, with all others as the context.

    Attributes
    ----------
    layout, others : Layout
        How the point and the context are flattened.
    reach : ndarray
        Half the period of each position on the sphere.
    tied : list of str
        If there is a black box, the other variables that it reads or that share a term with these.
    plates : Plates or None
        The locals, if there are many.
    rest : FlatFunction or None
        If there is a black box and a context that is not tied, the terms that the context changes.
    """

    vectorized = False
    prior: Callable[[Array, Array], Array] | None = None
    prior_draws: PriorDraws | None = None
    logits: NDArray[np.bool_] | bool

    def __init__(
        self, unknowns: Unknowns, options: dict[str, Any] | None = None, with_plates: bool = True
    ) -> None:
        self.unknowns, self.layout, self.others = unknowns, unknowns.layout, unknowns.others
        self._model = model = unknowns.model
        self.reach = half_periods(model, unknowns.sphere)
        self.rough = bool(unknowns.roles.rounded)
        self.transformed = transformed_positions(model, self.layout)
        self.logits = logit_mask(model, unknowns.sphere)
        inputs, [logp] = unknowns.on_vectors([with_failures(unknowns.logp())])
        logp = unknowns.with_placeholder(logp, inputs[0])
        self._logp = FlatFunction(model, inputs, logp, 1, options)
        self._guard = Guard(unknowns, options) if has_black_box(logp) else None
        self.sweeps = sweeps_of(unknowns, bool(self._guard), options)
        # A hierarchy's terms are evaluated many times a transition, and only by compiled code.
        swept = with_plates and self._logp.compiled and not (self._guard or self.sweeps)
        self.plates = Plates.of(unknowns, options) if swept else None
        self.tied: list[str] = []
        self.rest: FlatFunction | None = None
        if self._guard and self.others.size:
            self.tied, rest = ties(model, unknowns.own)
            if not self.tied:
                inputs, [rest] = unknowns.on_vectors([rest])
                self.rest = FlatFunction(model, inputs, rest, 1, options, try_numba=False)
        # A compiled loop has no fence, and an Op that Numba compiles is no solver's wrapper.
        if self._guard and not self._logp.compiled:
            self._prior, self.prior = self._compile_prior(options), self._log_priors
        self._mass: tuple[list[Any], PriorMass] | None = None
        if not (self.others.size or self.sweeps):  # Beside other moves there is no search.
            self.prior_draws = priors.PriorDraws(model, self.layout)
        load_kernel()
        if self.sweeps:
            load_sweeps()
        if self.plates:
            load_hierarchy()
        x = unknowns.place(unknowns.point, np.random.default_rng(0))
        self._logp.warm_up(x, self.others.flatten(unknowns.point))

    def _compile_prior(self, options: dict[str, Any] | None) -> FlatFunction:
        """Compile the prior of the values on the sphere, less any term that needs other values."""
        model, roles = self._model, self.unknowns.roles
        own = [model.values_to_rvs[value] for value in roles.on_sphere]
        logps = kept_in_range(model, roles.rounded, model.logp(own, sum=False) if own else [])
        elsewhere = [*roles.summed, *roles.off_sphere]
        total = without_black_boxes([logp for logp in logps if not reads(logp, elsewhere)])
        inputs, [total] = on_vectors(model, [total], self.unknowns.sphere, self.others)
        return FlatFunction(model, inputs, total, 1, options)

    def _log_priors(self, x: Array, context: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._prior.rows(x[:, : len(self.reach)], context)[:, 0]

    def __call__(self, x: Array, context: Array) -> float:
        """Return the log density, without troubling a black box where it is zero anyway."""
        if self._guard:
            return self._guard.around(self._logp, x, context)
        return float(self._logp(x, context)[0])

    def native(self, context: Array) -> Native | None:
        """Return the compiled density, if Numba could compile it."""
        return self._logp.native(context)

    def follow_data(self) -> None:
        """Find the locals again if ``pm.set_data`` has changed their terms."""
        self.plates = self.plates and self.plates.current()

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

    def _summed_without_fault(self, x: Array, context: Array) -> list[Any]:
        """Return the factors that read labels which are summed out, unless their sum fails."""
        model, summation = self._model, self.unknowns.roles.summation
        if not summation:
            return []
        inputs, [total] = self.unknowns.on_vectors([summation.marginals().sum()])
        function = FlatFunction(model, inputs, total, 1, {"mode": "FAST_COMPILE"}, False)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The caller names it.
            if math.isfinite(function(x, context)[0]):
                pairs = zip(factors(model), terms(model), strict=True)
                return [factor for factor, term in pairs if reads(term, summation.variables)]
        return []

    def blame(self, x: Array, context: Array) -> str:
        """Name the variables whose log density is not finite at a start."""
        model, unknowns, bad = self._model, self.unknowns, []
        guarded = self._guard and not self._guard.allows(x, context)
        inputs, logps = on_vectors(model, terms(model), unknowns.variables, self.others)
        spared = self._summed_without_fault(x, context) if not guarded else []
        # Labels that are summed out keep their initial values, which fail if all values do.
        x = unknowns.variables.flatten(unknowns.point | self.layout.split(x))
        for variable, term in zip(factors(model), logps, strict=True):
            if not (guarded and has_black_box(term)) and variable not in spared:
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
