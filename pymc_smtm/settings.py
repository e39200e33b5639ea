"""The options of a sampler, their defaults, and their checks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Weight = str | Callable[[float], float]

WEIGHTS = ("global", "local")
#: The modes that fit the whole sphere, and may add moves to the paper's transition.
FITTED_MODES = ("auto", "dense", "diag")
MODES = (*FITTED_MODES, "paper", "step_size", "none")
#: Past this size one dense fit takes minutes, and millions of evaluations to feed.
MAX_DENSE = 2000
#: Up to this size "auto" may use a dense matrix, which takes about d^2 evaluations to measure.
AUTO_DENSE = 400
#: Limits that no real run comes near, so that a slip gets an error and not a hang. The first is on
#: chains, on tries and on sampled values; the second on the transitions in a draw.
MAX_COUNT, MAX_TRANSITIONS = 100_000, 10**8
#: Numbers in the points of one transition of all chains (8 GB).
MAX_WORK = 10**9


@dataclass(frozen=True)
class Settings:
    """Checked options. ``None`` stands for a value that is left to tuning or to a default."""

    dim: int
    sphere: bool
    tries: int
    tune_tries: int
    weight: Weight
    adapt: str
    step_size: float | None
    target_accept: float | None
    loc: Array | None
    scale: Array | None
    tail: float | None
    thin: int | None
    reject_on: tuple[type[Exception], ...]
    search: int | None

    @property
    def fitted(self) -> bool:
        """Whether tuning fits the whole sphere."""
        return self.adapt in FITTED_MODES

    @property
    def fits_tail(self) -> bool:
        """Whether the tail's exponent is left to tuning."""
        return self.fitted and self.sphere and not self.tail

    @property
    def placed(self) -> bool:
        """Whether the user has said where the posterior is."""
        return self.loc is not None and self.scale is not None

    @property
    def free_to_sweep(self) -> bool:
        """Whether tuning may take a hierarchy's locals off the sphere."""
        return self.adapt == "auto" and self.sphere and self.loc is None and self.scale is None

    @property
    def tunes_to_the_end(self) -> bool:
        """Whether every tuning draw is made: by the paper's rule, or to show the burn-in."""
        return self.adapt == "paper" or bool(self.thin and not self.fitted)

    @property
    def allow_dense(self) -> bool:
        """Whether the scale may be a full matrix."""
        return self.adapt == "dense" or self.dim <= AUTO_DENSE

    @property
    def radius(self) -> float:
        """The scale that fits a standard normal."""
        return math.sqrt(self.dim) if self.sphere else 1.0

    @property
    def given(self) -> dict[str, Any]:
        """The options that the draws depend on, less those that are left to a default.

        ``reject_on`` is not one: adding to it is how a run that an exception ended is resumed.
        """
        names = ("weight", "adapt", "step_size", "target_accept", "loc", "scale", "tail", "thin")
        options = {"N": self.tries} | {name: getattr(self, name) for name in (*names, "search")}
        if self.tune_tries != _default_tune_tries(self.tries, self.adapt, self.target_accept):
            options["N_tune"] = self.tune_tries
        return {name: value for name, value in options.items() if value is not None}


def check_settings(
    dim: int,
    sphere: bool = True,
    /,
    *,
    N: Any = 1,
    weight: Any = "global",
    N_tune: Any = None,
    adapt: Any = "auto",
    step_size: Any = None,
    target_accept: Any = None,
    loc: Any = None,
    scale: Any = None,
    tail: Any = "auto",
    thin: Any = "auto",
    reject_on: Any = (),
    search: Any = "auto",
    **unknown: Any,
) -> Settings:
    """Check the options of a sampler of `dim` values, on a sphere or in flat space."""
    if unknown:
        raise TypeError(
            f"Unknown option {', '.join(map(repr, unknown))}. The sampler's options are N, weight, "
            "N_tune, adapt, step_size, target_accept, loc, scale, tail, thin, search and reject_on."
        )
    check_dim(dim)
    tries = check_count("N", N, most=MAX_COUNT)
    if not callable(weight):
        _check_choice("weight", weight, WEIGHTS, ", or a function of the log density ratio")
    _check_choice("adapt", adapt, MODES)
    if adapt == "dense" and dim > MAX_DENSE:
        raise ValueError(
            f"adapt='dense' handles at most {MAX_DENSE} values, and this model has {dim}. "
            "Use adapt='auto' or adapt='diag'."
        )
    if step_size is not None:
        step_size = check_real("step_size", step_size, lambda h: h > 0, "a positive number")
    if target_accept is not None:
        target_accept = check_real(
            "target_accept", target_accept, lambda p: 0 < p < 1, "a number strictly between 0 and 1"
        )
    if not _is_auto(tail):
        tail = check_real("tail", tail, lambda a: a >= 1, "'auto' or a number of at least 1")
    if N_tune is None:
        N_tune = _default_tune_tries(tries, adapt, target_accept)
    settings = Settings(
        dim=dim,
        sphere=sphere,
        tries=tries,
        tune_tries=check_count("N_tune", N_tune, most=MAX_COUNT),
        weight=weight,
        adapt=adapt,
        step_size=step_size,
        target_accept=target_accept,
        loc=None if loc is None else _check_loc(loc, dim),
        scale=None if scale is None else _check_scale(scale, dim),
        tail=None if _is_auto(tail) else tail,
        thin=None
        if _is_auto(thin)
        else check_count("thin", thin, also="'auto' or ", most=MAX_TRANSITIONS),
        reject_on=check_reject_on(reject_on),
        search=None
        if _is_auto(search)
        else check_count("search", search, 0, "'auto' or ", MAX_COUNT),
    )
    check_work(settings, chains=1)
    return settings


def check_dim(dim: int, name: str = "The model") -> None:
    """Refuse to sample no values, or absurdly many."""
    if dim == 0:
        raise ValueError("There is nothing to sample: give at least one continuous value.")
    if dim > MAX_COUNT:
        raise ValueError(
            f"{name} has d={dim} values to sample, and the limit on the dimension is "
            f"{MAX_COUNT:,}. Check its shape, or use a sampler with gradients."
        )


def check_work(settings: Settings, chains: int) -> None:
    """Refuse a transition of all `chains` that no memory could hold."""
    name, tries = max(("N", settings.tries), ("N_tune", settings.tune_tries), key=lambda n: n[1])
    if (numbers := chains * tries * settings.dim) > MAX_WORK:
        raise ValueError(
            f"{name}={tries} with chains={chains} and d={settings.dim} needs {numbers:,} numbers "
            f"for one transition, and the limit is {MAX_WORK:,}. Lower {name} or chains."
        )


def _default_tune_tries(tries: int, adapt: str, target_accept: float | None) -> int:
    # One try fits a sphere for the fewest evaluations, but cannot steer N tries to a rate.
    return 1 if adapt in FITTED_MODES and target_accept is None else tries


def check_count(
    name: str, value: Any, least: int = 1, also: str = "", most: float = math.inf
) -> int:
    """Return `value` if it is a whole number from `least` to `most`. It may be written as 1e5."""
    message = f"{name}={value!r} is not allowed: use {also}a whole number of at least {least}."
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)
    if int(value) > most:
        raise ValueError(f"{name}={value} is too large: the limit is {most:,}.")
    return int(value)


def check_executor(executor: Any) -> None:
    """Refuse anything that cannot map a function over points."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "map")):
        raise TypeError(
            f"executor={executor!r} is not a running pool. Pass a concurrent.futures executor, "
            "a pool with a map method, or a Dask client."
        )


def check_seed(seed: Any) -> list[int]:
    """Return the entropy that a ``random_seed`` stands for."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return np.frombuffer(seed.bytes(16), np.uint32).tolist()
    if isinstance(seed, np.random.SeedSequence):
        return seed.generate_state(4).tolist()
    seeds = seed if isinstance(seed, list | tuple | np.ndarray) else [seed]
    return [check_count("random_seed", one, 0, "a NumPy Generator or ") for one in seeds]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_choice(name: str, value: Any, choices: Sequence[str], also: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown: choose one of {listed}{also}.")


def check_real(name: str, value: Any, allowed: Callable[[float], bool], remedy: str) -> float:
    """Return `value` as a finite float that is `allowed`."""
    message = f"{name}={value!r} is not allowed: use {remedy}."
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not (np.isfinite(float(value)) and allowed(float(value))):
        raise ValueError(message)
    return float(value)


def check_numbers(name: str, value: Any) -> Array:
    """Return `value` as an array of finite doubles."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name}={value!r} is not numeric: pass an array of numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name}={value!r} holds NaN or infinity: use finite numbers.")
    return array


def _check_loc(value: Any, dim: int) -> Array:
    loc = check_numbers("loc", value)
    if loc.shape not in ((), (dim,)):
        raise ValueError(
            f"loc has shape {loc.shape}, but must be a number or have shape ({dim},): "
            "one entry for each unconstrained value, in the order of step.labels."
        )
    return np.full(dim, loc)


def _check_scale(value: Any, dim: int) -> Array:
    scale = check_numbers("scale", value)
    if scale.shape not in ((), (dim,), (dim, dim)):
        raise ValueError(
            f"scale has shape {scale.shape}, but must be a number or have shape ({dim},) or "
            f"({dim}, {dim}), over the unconstrained values in the order of step.labels."
        )
    if not (_is_positive_definite(scale) if scale.ndim == 2 else (scale > 0).all()):
        raise ValueError(
            f"scale={np.array2string(scale, threshold=20)} is not positive definite. Use positive "
            "numbers, or a square root of a covariance matrix such as its Cholesky factor."
        )
    return scale if scale.ndim == 2 else np.full(dim, scale)


def _is_positive_definite(matrix: Array) -> bool:
    diagonal = np.diag(matrix)
    if not (diagonal > 0).all():
        return False
    if not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()):
        return True
    # Balanced first, so that the answer does not depend on the units.
    root = np.sqrt(diagonal)
    values = np.linalg.eigvals(matrix / root / root[:, None]).real
    return bool(values.min() > len(values) * np.finfo(float).eps * values.max())


def check_reject_on(value: Any) -> tuple[type[Exception], ...]:
    """Return the exception types that stand for zero density."""
    kinds = tuple(value) if isinstance(value, tuple | list | set) else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"reject_on={value!r} must hold subclasses of Exception, "
            "as in reject_on=(ArithmeticError,)."
        )
    return kinds
