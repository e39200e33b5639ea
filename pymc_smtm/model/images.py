"""The values that PyMC's transforms can reach."""

import math
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations

from pymc_smtm.model.families import Support, node_of
from pymc_smtm.model.spans import Spans

#: What the transforms of single values reach, each once: a circular one within its period.
_IMAGES = {
    "circular": (-math.pi, math.pi),
    "log": (0.0, math.inf),
    "log_exp_m1": (0.0, math.inf),
    "logodds": (0.0, 1.0),
}
#: These are monotone, so a chain of them takes the line's ends to those of its image.
_MONOTONE = ("interval", "log", "log_exp_m1", "logodds")


def name_of(transform: Any) -> str | None:
    """Return the name of one of PyMC's own transforms, which ``pymc.dims`` shares."""
    return transform.name if type(transform).__module__.startswith("pymc.") else None


def steps_of(transform: Any) -> list[Any]:
    """Return the transforms that make up this one, from the constrained side on."""
    if name_of(transform) == "chain":
        return [step for link in transform.transform_list for step in steps_of(link)]
    return [] if transform is None else [transform]


def image(steps: list[Any], inputs: list[Any]) -> tuple[Any, Any] | None:
    """Return the bounds that `steps` put on each value, or None if they do more than that."""
    names = list(map(name_of, steps))
    if not steps:
        return -math.inf, math.inf
    if len(steps) == 1 and names[0] in _IMAGES:
        return _IMAGES[names[0]]
    if names == ["interval"]:
        [step] = steps
        lower, upper = (
            step.args_fn(*inputs) if hasattr(step, "args_fn") else (step.lower, step.upper)
        )
        return -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not all(name in _MONOTONE for name in names):
        return None
    ends = [pt.constant(-math.inf, dtype="float64"), pt.constant(math.inf, dtype="float64")]
    for step in reversed(steps):
        ends = [step.backward(end, *inputs) for end in ends]
    return pt.minimum(*ends), pt.maximum(*ends)


def covers(steps: list[Any], rv: Any, regions: list[Support]) -> bool:
    """Tell whether `steps` are known to reach all the `regions` of `rv`."""
    if any(region.chart for region in regions):
        return all([region.chart] == list(map(name_of, steps)) for region in regions)
    if len(steps) > 1 or (bounds := image(steps, node_of(rv).inputs)) is None:
        return False
    return all(_at_most(bounds[0], r.lower) and _at_most(r.upper, bounds[1]) for r in regions)


def _at_most(small: Any, large: Any) -> bool:
    graphs = isinstance(small, Variable) and isinstance(large, Variable)
    if graphs and (small is large or equal_computations([small], [large])):
        return True
    span = Spans()
    return bool((span(small) or (0, math.inf))[1] <= (span(large) or (-math.inf, 0))[0])
