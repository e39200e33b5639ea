"""A whole model, compiled for the driver."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.initial_point import make_initial_point_fn, make_initial_point_fns_per_chain

from pymc_smtm.model.density import ModelDensity
from pymc_smtm.model.graph import has_black_box, shared_inputs
from pymc_smtm.model.recording import Recorder, check_idata_kwargs, log_densities, shown_names
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.model.variables import choose_variables
from pymc_smtm.settings import Array
from pymc_smtm.targets.protocol import Target
from pymc_smtm.targets.schema import Schema

#: In PyMC 6 a frozen model is no ``Model``, but shares its base.
ANY_MODEL = getattr(pm.model.core, "BaseModel", pm.Model)


class CompiledModel:
    """What `compile_model` returns, to be passed to `sample`.

    Attributes
    ----------
    labels : list of str
        The name of each position of ``loc`` and ``scale``.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model := pm.modelcontext(model), ANY_MODEL):
            raise TypeError(
                f"{model!r} is not a PyMC model. Give the number of draws by name, as draws=1000; "
                "for a plain function, use sample_logp()."
            )
        self._model = model
        choose_variables(model, None)  # Before an absurd size is allocated.
        self._compile()

    def _compile(self) -> None:
        model = self._model
        self._initial = make_initial_point_fn(model=model, return_transformed=True)
        unknowns = Unknowns(model, choose_variables(model, None), self._initial(0))
        self._density = density = ModelDensity(unknowns)
        self.labels = density.layout.labels
        if not density.sweeps:
            density.prior_mass()  # Once for all runs.
        self._recorders: dict[frozenset[str], Recorder] = {}
        self._recorder(shown_names(model))
        self._shared = shared_inputs(
            [*model.unobserved_value_vars, *model.basic_RVs, *model.potentials]
        )
        self._sizes = self._current_sizes()

    def _recorder(self, shown: list[str]) -> Recorder:
        """Return one for the variables that are `shown`, and the free ones that the checks need."""
        names = frozenset(shown).union(variable.name for variable in self._model.free_RVs)
        if names not in self._recorders:
            self._recorders[names] = Recorder(self._density.unknowns, [*names])
        return self._recorders[names]

    def _current_sizes(self) -> list[Any]:
        """Return the shapes of the data, and the integers among them that may be lengths."""
        values = [variable.get_value(borrow=True) for variable in self._shared]
        return [v.item() if v.ndim == 0 and v.dtype.kind in "iu" else v.shape for v in values]

    def _current(self) -> tuple[Any, ModelDensity]:
        """Return the model and its density, compiled again if its data calls for that."""
        if self._sizes != self._current_sizes() or self._density.unknowns.outdated():
            self._compile()
        self._density.follow_data()
        return self._model, self._density

    def _target(self, initvals: Any, var_names: Any, idata_kwargs: Any, adapt: Any) -> Target:
        """Return the model with its data as it is now."""
        choose_variables(self._model, self._model.value_vars, adapt)
        model, density = self._current()
        unknowns = density.unknowns
        options = check_idata_kwargs(model, idata_kwargs)
        shown = shown_names(model, var_names, options.get("include_transformed", False))
        recorder, free = self._recorder(shown), [variable.name for variable in model.free_RVs]

        def starts(seeds: list[int]) -> Array:
            functions = [self._initial] * len(seeds)
            if initvals is not None:
                _check_initvals(initvals, len(seeds))
                functions = make_initial_point_fns_per_chain(
                    model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
                )
            density.reseed(np.random.default_rng(seeds))
            pairs = zip(functions, seeds, strict=True)
            return np.array([unknowns.place(f(s), np.random.default_rng(s)) for f, s in pairs])

        def expand(x: Array) -> Array:
            return recorder.rows(x, np.empty(0))

        coords, dims = coords_and_dims_for_inferencedata(model)
        data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
        coords, dims = (
            coords | dict(options.get("coords") or {}),
            dims | dict(options.get("dims") or {}),
        )
        schema = Schema(recorder.layout, dims, coords, [name for name in free if name not in shown])
        pointwise = [names for key in ("log_likelihood", "log_prior") if (names := options[key])]
        costly = [has_black_box(model.logp([model[n] for n in names])) for names in pointwise]
        return Target(
            density, density.reach, starts, expand, schema, data,
            costly_expand=recorder if recorder.costly else None,
            derived=set(shown) - set(free) | {value.name for value in unknowns.roles.summed},
            more_groups=partial(log_densities, model, options, any(costly)) if pointwise else None,
            calls_for_groups=sum(costly), if_random=unknowns.if_random,
        )  # fmt: skip


def _check_initvals(initvals: Any, chains: int) -> None:
    if isinstance(initvals, Mapping):
        return
    if not isinstance(initvals, list | tuple) or len(initvals) != chains:
        raise ValueError(
            f"initvals={initvals!r} must be a dict of starting values, or a list of one dict "
            f"for each of the {chains} chains."
        )
