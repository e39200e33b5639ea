"""What a result holds of a model: ``var_names`` and ``idata_kwargs``, as in ``pm.sample``."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_default_varnames

from pymc_smtm.model.function import FlatFunction
from pymc_smtm.model.graph import has_black_box
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.settings import Array
from pymc_smtm.targets.layout import Layout

_KEYS = ("log_likelihood", "log_prior", "coords", "dims", "include_transformed", "save_warmup")


class Recorder:
    """The compiled map from a point to the variables with these `names`.

    Attributes
    ----------
    costly : bool
        Whether it calls a black box.
    """

    def __init__(self, unknowns: Unknowns, names: Sequence[str], options: Any = None) -> None:
        model = unknowns.model
        outputs = [output for output in model.unobserved_value_vars if output.name in names]
        shapes = [output.type.shape for output in outputs]
        if any(None in shape for shape in shapes):
            measure = model.compile_fn(
                [getattr(output, "values", output).shape for output in outputs],
                inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE",
            )  # fmt: skip
            shapes = measure(unknowns.point)
        self.layout = Layout(
            {
                out.name: np.empty(tuple(shape), out.dtype)
                for out, shape in zip(outputs, shapes, strict=True)
            }
        )
        inputs, flat = unknowns.drawing(outputs)
        self._unknowns, self.costly = unknowns, has_black_box(flat)
        self._function = FlatFunction(model, inputs, flat, self.layout.size, options)

    def __call__(self, x: Array, context: Array) -> Any:
        """Return the variables at one point, end to end."""
        return self.rows(x[None], context)[0]

    def rows(self, x: Array, context: Array, rng: np.random.Generator | None = None) -> Array:
        """Return them for each row. See `Unknowns.with_uniforms` for `rng`."""
        return self._function.rows(self._unknowns.with_uniforms(x, rng), context)


def shown_names(model: Any, var_names: Any = None, include_transformed: bool = False) -> list[str]:
    """Return the names of the variables that the posterior is to hold."""
    names = [output.name for output in model.unobserved_value_vars]
    if var_names is None:
        return list(get_default_varnames(names, include_transformed))
    return _among("var_names", var_names, names)


def check_idata_kwargs(model: Any, given: Any) -> dict[str, Any]:
    """Return the options, with a list of names for each of the log densities."""
    if not isinstance(given := given or {}, Mapping) or set(given) - set(_KEYS):
        raise TypeError(f"idata_kwargs={given!r} must be a dict with keys among {_KEYS}.")
    options = dict(given)
    for key, variables in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        # PyMC 5's posterior predictive sampling lists a model's observed variables again.
        names, wanted = list(dict.fromkeys(v.name for v in variables)), given.get(key) or False
        options[key] = (
            names * wanted
            if isinstance(wanted, bool)
            else _among(f"idata_kwargs[{key!r}]", wanted, names)
        )
    return options


def log_densities(
    model: Any, options: Mapping[str, Any], black_box: bool, result: Any
) -> dict[str, Any]:
    """Return the groups of pointwise log densities that the `options` ask for."""
    computers = {
        "log_likelihood": pm.compute_log_likelihood,
        "log_prior": pm.stats.compute_log_prior,
    }
    return {
        key: compute(
            result,
            var_names=options[key],
            extend_inferencedata=False,
            model=model,
            progressbar=False,
            # Compiled code refuses a black box that returns a plain number.
            compile_kwargs={"mode": "FAST_COMPILE"} if black_box else None,
        )
        for key, compute in computers.items()
        if options[key]
    }


def _among(option: str, given: Any, names: list[str]) -> list[str]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if wrong := [name for name in listed if not (isinstance(name, str) and name in names)]:
        raise ValueError(f"{option} holds {wrong[0]!r}, which is not one of the names {names}.")
    if not listed:
        raise ValueError(f"{option} is empty: give some of {names}, or leave it out.")
    return list(dict.fromkeys(listed))
