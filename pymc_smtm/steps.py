"""The step methods for ``pm.sample``: four presets of one transition."""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pymc.blocking import RaveledVars
from pymc.model import modelcontext
from pymc.pytensorf import make_shared_replacements
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_smtm.errors import SMTMWarning
from pymc_smtm.kernel.compiling import announced
from pymc_smtm.model.density import ModelDensity
from pymc_smtm.model.notices import Audience, Mailbox
from pymc_smtm.model.stepper import Stepper
from pymc_smtm.model.unknowns import Unknowns
from pymc_smtm.model.variables import choose_variables
from pymc_smtm.results import statistics
from pymc_smtm.settings import Array, Weight, check_executor, check_settings

_Stats = list[dict[str, Any]]
#: Progress-bar fields, with their headings and formats.
_PROGRESS = {
    "smtm_acceptance_rate": ("Accepted", ".2f"),
    "smtm_step_size": ("Step size", ".2g"),
    "n_evals": ("Evals", ".0f"),
}


def _declared(sphere: bool) -> dict[str, Any]:
    kinds = statistics.dtypes(sphere)
    scalars: dict[str, Any] = {name: (kind, []) for name, kind in kinds.items()}
    return scalars | {"warning": (SamplerWarning, None)}


@dataclass_state
class _State(StepMethodState):
    tune: bool
    _snapshot: dict[str, Any]


class _Step(ArrayStepShared):
    """What the four samplers share: PyMC's hooks, around a `Stepper`."""

    _sphere: ClassVar[bool]
    _state_class = _State
    default_blocked = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if len(args) > 1:
            raise TypeError(
                f"{cls.__name__} takes only vars by position: name the rest, as in N=5."
            )
        model = modelcontext(kwargs.get("model"))
        given = args[0] if args else kwargs.pop("vars", None)
        variables = choose_variables(model, given, kwargs.get("adapt", "auto"))
        return super().__new__(cls, variables, **kwargs)

    def __init__(
        self,
        vars: Any = None,
        *,
        executor: Any = None,
        blocked: bool = True,
        model: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        **options: Any,
    ) -> None:
        self._model = model = modelcontext(model)
        variables = choose_variables(model, vars, options.get("adapt", "auto"))
        point = model.initial_point() if initial_point is None else initial_point
        if not self._sphere and "tail" in options:
            raise TypeError(f"{type(self).__name__} has no sphere, so no tail: use SMTM or SRWM.")
        unknowns = Unknowns(model, variables, point)
        settings = check_settings(unknowns.sphere.size, self._sphere, **options)
        check_executor(executor)
        super().__init__(variables, make_shared_replacements(point, variables, model), blocked, rng)
        with announced(logging.getLogger("pymc").info):
            density = ModelDensity(unknowns, compile_kwargs, settings.free_to_sweep)
        if settings.fitted and self._sphere and not (density.others.size or density.sweeps):
            density.prior_mass()  # Once for all chains, in whatever process.
        self._stepper = Stepper(density, settings, executor, self.rng, compile_kwargs)
        #: The name of each position of ``loc`` and ``scale``.
        self.labels = density.layout.labels
        self.tune = True
        self._executor_pid = None if executor is None else os.getpid()
        self._audience, self._mailbox = Audience(type(self).__name__), Mailbox(type(self).__name__)
        self._in_run = False
        self._restored: Any = None

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.vars,), {"model": self._model}

    def __getstate__(self) -> dict[str, Any]:
        self._stepper.rewind()  # Before the generator is pickled, which the stepper shares.
        # PyMC keeps the constructor's arguments, and an executor among them does not pickle.
        return {k: v for k, v in vars(self).items() if k != "_BlockedStep__newargs"}

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Any:
        """Tell PyMC that any variable will do."""
        return Competence.COMPATIBLE

    def reset_tuning(self) -> None:
        """Forget all that belongs to one chain."""
        self.tune = True
        self._stepper.rewind()
        self._stepper = self._stepper.renewed(self.rng)

    def set_rng(self, rng: Any) -> None:
        """Begin a chain (the hook of PyMC 5)."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()
        # Only pm.sample's loop over chains restores a state first; anything else is a new run.
        self._audience = self._audience if self._in_run else Audience(type(self).__name__)
        self._in_run = False

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain (the hook of PyMC 6)."""
        self.set_rng(rng)

    @property
    def _snapshot(self) -> dict[str, Any]:
        """The chain and its tuning, for PyMC's ``sampling_state``."""
        return self._stepper.state()

    @_snapshot.setter
    def _snapshot(self, state: dict[str, Any]) -> None:
        self._stepper.restore(state, self.rng)

    @property
    def sampling_state(self) -> Any:
        """All that the next draws depend on."""
        self._stepper.rewind()
        return super().sampling_state

    @sampling_state.setter
    def sampling_state(self, state: Any) -> None:
        # pm.sample gives each chain of a run the same object, so a run warns once.
        self._in_run, self._restored = state is self._restored, state
        self._stepper.forget()
        ArrayStepShared.sampling_state.fset(self, state)

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], _Stats]:
        """Return the next draw from `point`, which may be any point, and its statistics."""
        values, stats = self._draw(point)
        return {**point, **values}, stats

    def astep(self, q0: Any) -> tuple[Any, _Stats]:
        """Like `step`, for a raveled point; other variables are read from ``shared``."""
        others = {name: variable.get_value() for name, variable in self.shared.items()}
        layout = self._stepper.density.unknowns.variables
        values, stats = self._draw(others | layout.split(np.asarray(q0.data)))
        return RaveledVars(layout.flatten(values).astype(q0.data.dtype), q0.point_map_info), stats

    def _draw(self, point: Mapping[str, Any]) -> tuple[dict[str, Array], _Stats]:
        if self._executor_pid and self._executor_pid != os.getpid():
            raise ValueError(
                "An executor cannot be used from the processes in which pm.sample runs its chains. "
                "Call pm.sample(cores=1), which leaves the parallel work to the executor, or use "
                "pymc_smtm.sample(executor=...)."
            )
        values, stats, notice = self._stepper.draw(point, self.tune, self.rng)
        stats["warning"] = None
        if notice:
            text, process = self._audience.hear(notice), multiprocessing.current_process().name
            # A warning would stay in the chain's process; PyMC logs this one in the user's.
            if process.startswith("worker_chain") and (text or notice.first):
                stats["warning"] = self._mailbox.warning(process, notice, text)
            elif text:
                warnings.warn(text, SMTMWarning, stacklevel=3)
        return values, [stats]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:{form}}}", table_column=Column(heading, ratio=1))
            for name, (heading, form) in _PROGRESS.items()
        ]
        return columns, {name: [0.0] * n_chains for name in _PROGRESS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Any], dict[str, Any]]]:
        return (lambda stats: {name: stats[name] for name in _PROGRESS},)


class SMTM(_Step):
    """Stereographic Multiple-Try Metropolis (Wang and Yang): a step that needs no gradient.

    It projects the posterior onto a sphere, tries `N` candidates there, and fits the sphere
    while PyMC tunes.

    Parameters
    ----------
    vars : list of variables, optional
        What to sample. By default all free variables. Unless `adapt` is "auto", only the
        continuous ones; PyMC assigns the rest.
    N : int, default 5
        Tries in a transition.
    weight : {"global", "local"} or callable, default "global"
        The weight of a try: the density ratio, its square root, or a function from one finite
        log ratio to its log weight, which must not be NaN or +inf.
    N_tune : int, optional
        Tries while tuning. By default one where the whole sphere is fitted and `target_accept` is
        not given, and `N` otherwise.
    adapt : {"auto", "dense", "diag", "paper", "step_size", "none"}, default "auto"
        What is tuned. The first three fit the whole sphere. The last three make the paper's
        transition and no other move, and tune its centre, radius and step size, the step size
        alone, or nothing.
    step_size : float, optional
        The paper's h. Like `loc` and `scale`, only a starting value if it is tuned.
    target_accept : float, optional
        The acceptance rate that steers the step size. By default the optimum for `N` and `weight`.
        Giving it keeps the share of leaps at its least.
    loc : array_like, optional
        The centre, in the unconstrained space, in the order of `labels`.
    scale : float or array_like, optional
        The radius, a radius for each value, or a square root of the paper's matrix Σ.
    tail : "auto" or float, default "auto"
        The exponent of a radial stretch for heavy tails; 1 is the paper's projection. "auto"
        fits it along with the whole sphere, and is 1 otherwise.
    thin : "auto" or int, default "auto"
        Transitions in a recorded draw. "auto" takes the autocorrelation time that tuning
        measured, up to 1000.
    search : "auto" or int, default "auto"
        How many extra starts look for other modes; 0 looks only from the chain's own start. "auto"
        goes on while new modes turn up. It is 0 if the whole sphere is not fitted. Beside other
        steps there is no search.
    executor : optional
        Where batches of evaluations run: a ``concurrent.futures`` executor, a pool with ``map``,
        or a Dask client. It needs ``pm.sample(cores=1)``.
    reject_on : tuple of exception types, optional
        Exceptions from the likelihood that mean zero density.
    blocked : bool, default True
        If false, each variable gets a step of its own.
    model, initial_point, compile_kwargs, rng : optional
        As for PyMC's own steps. With a ``mode`` other than Numba's, Python drives the transitions.

    Attributes
    ----------
    labels : list of str
        The name of each position of `loc` and `scale`.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=pymc_smtm.SMTM(N=5))
    """

    name = "smtm"
    _sphere = True
    stats_dtypes_shapes = _declared(sphere=True)

    def __init__(
        self,
        vars: Any = None,
        *,
        N: int = 5,
        weight: Weight = "global",
        N_tune: int | None = None,
        adapt: str = "auto",
        step_size: float | None = None,
        target_accept: float | None = None,
        loc: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        tail: float | str = "auto",
        thin: int | str = "auto",
        search: int | str = "auto",
        executor: Any = None,
        reject_on: tuple[type[Exception], ...] = (),
        blocked: bool = True,
        model: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(
            vars, N=N, weight=weight, N_tune=N_tune, adapt=adapt, step_size=step_size,
            target_accept=target_accept, loc=loc, scale=scale, tail=tail, thin=thin, search=search,
            executor=executor, reject_on=reject_on, blocked=blocked, model=model,
            initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng,
        )  # fmt: skip


class MTM(_Step):
    """Multiple-try Metropolis in flat space, where a proposal is ``x + step_size * scale @ ε``.

    It takes the arguments of `SMTM` but for ``tail``.
    """

    name = "mtm"
    _sphere = False
    stats_dtypes_shapes = _declared(sphere=False)

    def __init__(self, vars: Any = None, *, N: int = 5, **options: Any) -> None:
        super().__init__(vars, N=N, **options)


class _OneTry(_Step):
    def __init__(self, vars: Any = None, **options: Any) -> None:
        if (tries := options.pop("N", 1)) != 1:
            many = "SMTM" if self._sphere else "MTM"
            raise ValueError(f"{type(self).__name__} makes one try: for N={tries!r}, use {many}.")
        super().__init__(vars, N=1, **options)


class SRWM(_OneTry):
    """Stereographic random-walk Metropolis: `SMTM` with one try, and its other arguments."""

    name = "srwm"
    _sphere = True
    stats_dtypes_shapes = _declared(sphere=True)


class RWM(_OneTry):
    """Random-walk Metropolis: `MTM` with one try, and its other arguments."""

    name = "rwm"
    _sphere = False
    stats_dtypes_shapes = _declared(sphere=False)
