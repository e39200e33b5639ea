"""Checking which of a model's variables a sampler is to take."""

import math
from typing import Any

import numpy as np
from pymc.util import get_value_vars_from_user_vars

from pymc_smtm.settings import check_dim


def choose_variables(model: Any, variables: Any, adapt: Any = "auto") -> list[Any]:
    """Return the value variables to sample, in the model's order."""
    if variables is None:
        if not model.value_vars:
            raise ValueError("The model has no free variable, so there is nothing to sample.")
        if adapt != "auto" and model.continuous_value_vars:
            return _of_sane_size(list(model.continuous_value_vars))
        variables = model.value_vars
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
    discrete = [value.name for value in chosen if value in model.discrete_value_vars]
    if discrete and adapt != "auto":
        raise ValueError(
            f"adapt={adapt!r} cannot move the discrete {', '.join(map(repr, discrete))}. Use "
            "adapt='auto'. Or give a step the continuous variables alone, and pm.sample gives the "
            "others a step of their own."
        )
    return _of_sane_size([value for value in model.value_vars if value in chosen])


def _of_sane_size(variables: list[Any]) -> list[Any]:
    """Check the sizes that are known without a point, which might not fit in memory."""
    check_dim(max(1, sum(math.prod(n or 1 for n in value.type.shape) for value in variables)))
    return variables
