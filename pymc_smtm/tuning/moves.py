"""Which transition a sampler makes, and the step sizes and acceptance rates that suit it."""

import math

from pymc_smtm import theory
from pymc_smtm.kernel.transition import Move
from pymc_smtm.settings import Settings

#: On a sphere, ``h * sqrt(d)`` is the tangent of the angle that a step turns through. Past 3 the
#: old point is all but forgotten, and a leap does as well for half the evaluations. The cap
#: keeps a chain at d = 1 from turning through right angles for ever.
LEAP_TANGENT, MAX_TANGENT = 3.0, 6.0
#: Where the sphere is fitted, this share of steps is shortened, by up to this many e-folds.
#: They free a chain from the narrow places and far tails where the sphere does not fit.
SHORT_SHARE, SHORT_RANGE = 0.1, 4.0
#: In flat space only overflow limits a step.
FLAT_LOG_MAX_STEP = 300.0


def optimum(settings: Settings, tries: int) -> theory.OptimalScaling:
    """Return the scaling limit's optimum. That of global weights stands in for a user's."""
    return theory.optimal_scaling(tries, "local" if settings.weight == "local" else "global")


def target_accept(settings: Settings, tries: int) -> float:
    """Return the acceptance rate to steer to."""
    return settings.target_accept or float(optimum(settings, tries).acceptance)


def log_max_step(settings: Settings) -> float:
    """Return the log of the longest step that tuning may choose."""
    return math.log(MAX_TANGENT / math.sqrt(settings.dim)) if settings.sphere else FLAT_LOG_MAX_STEP


def log_default_step(settings: Settings, tries: int) -> float:
    """Return the log of the best random-walk step for a standard normal target."""
    root = settings.dim if settings.sphere else math.sqrt(settings.dim)
    return min(math.log(optimum(settings, tries).ell / root), log_max_step(settings))


def make_move(settings: Settings, weight_code: int, tries: int, steer: bool) -> Move:
    """Return the transition with `tries` tries, which adapts its step size if `steer`."""
    move = Move(tries, weight_code)
    if settings.fitted:
        move = move._replace(short_share=SHORT_SHARE, short_range=SHORT_RANGE)
        if settings.sphere:
            move = move._replace(leap_from=LEAP_TANGENT / math.sqrt(settings.dim))
    if steer and settings.adapt != "none":
        target = target_accept(settings, tries)
        move = move._replace(target=target, log_max_step=log_max_step(settings))
    return move
