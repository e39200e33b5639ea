"""What the sampler needs to know of a function or a model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.kernel.hierarchy.tables import Hierarchy
from pymc_smtm.kernel.native import Native
from pymc_smtm.kernel.sites import Sites
from pymc_smtm.settings import Array, Index
from pymc_smtm.targets.layout import Layout
from pymc_smtm.targets.prior_mass import PriorMass
from pymc_smtm.targets.schema import Schema
from pymc_smtm.targets.space import Space

#: A log density, which may be an `Evaluation`, or the exception that the call raised.
Outcome = float | Exception
#: From rows of points to their log densities.
LogDensity = Callable[[Array], Array]
#: From a count and a generator to rows of prior draws, in which a value with no prior is NaN.
PriorDraws = Callable[[int, np.random.Generator], Array]


class Vector(Protocol):
    """A function of a point and a context that has several values."""

    def __call__(self, x: Array, context: Array) -> Any:
        """Return them."""

    def native(self, context: Array) -> Native | None:
        """Return the compiled form, if there is one."""


class Sweeps(NamedTuple):
    """The `sites` that end a point, and their `terms`: None if those are the whole density."""

    sites: Sites
    terms: Vector | None


class Plated(Protocol):
    """The `hierarchy` of a point's values, and the terms that it describes."""

    hierarchy: Hierarchy

    def native(self, context: Array) -> Native | None:
        """Return the compiled terms."""


class Density(Protocol):
    """A log density of a flat vector, given the `context` of values that others sample."""

    #: Whether a call takes rows of points, and returns one value for each.
    vectorized: bool
    #: The variables of a point.
    layout: Layout
    #: From rows and a context to their log priors, if a black box is to be kept near the prior.
    prior: Callable[[Array, Array], Array] | None
    #: Where the search for modes starts from, if the density has a prior of its own.
    prior_draws: PriorDraws | None
    #: The positions that the density itself maps from the unconstrained space.
    transformed: Index
    #: Whether each position is one that it may map from between two bounds.
    logits: NDArray[np.bool_] | bool
    #: Whether it rounds any value on the sphere to an integer.
    rough: bool
    #: The values that are not on the sphere, if a point has any.
    sweeps: Sweeps | None

    @property
    def plates(self) -> Plated | None:
        """The locals, if there are many and they can be swept."""

    def __call__(self, x: Array, context: Array) -> Any:
        """Return the log density, which may be an `Evaluation`."""

    def native(self, context: Array) -> Native | None:
        """Return the compiled form, if there is one. It reads `context` in place."""

    def prior_mass(self) -> PriorMass:
        """Return what the prior in it integrates to."""

    def blame(self, x: Array, context: Array) -> str:
        """Say what is not finite at a start, and how to choose another."""


@dataclass(frozen=True)
class Target:
    """What is sampled, and how a draw is shown.

    Attributes
    ----------
    starts : callable
        From a seed for each chain to their starts, as rows.
    expand : callable
        From rows of points to rows of the variables in `schema`.
    data : dict
        Groups of the result that have no chains.
    costly_expand : callable, optional
        `expand` for one point and an empty context, if that calls a black box.
    space : Space, optional
        What turns points into the density's arguments, and adds to its values.
    drawn : bool
        Whether the starts are prior draws, so that other seeds may replace one of zero density.
    derived : collection of str
        The variables in `schema` that are not sampled, but computed from those that are.
    more_groups : callable, optional
        From a result with every variable in `schema` to further datasets by name.
    calls_for_groups : int
        The calls of a black box that those take for each draw.
    if_random : str
        Why the density must not prove to be random, if it must not.
    """

    density: Density
    reach: Array
    starts: Callable[[list[int]], Array]
    expand: Callable[[Array], Array]
    schema: Schema
    data: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    costly_expand: Callable[[Array, Array], Array] | None = None
    space: Space | None = None
    drawn: bool = False
    derived: Collection[str] = ()
    more_groups: Callable[[Any], dict[str, Any]] | None = None
    calls_for_groups: int = 0
    if_random: str = ""
