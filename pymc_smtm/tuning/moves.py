"""Which transition a sampler makes, and the step sizes and acceptance rates that suit it."""

import math

from pymc_smtm import theory
from pymc_smtm.kernel.transition import Move
from pymc_smtm.settings import Settings

#: On a sphere, ``h * sqrt(d)`` is the tangent of the angle that a step turns through. Past 3 the
#: old point is all but forgotten, and a leap does as well for half the evaluations. The cap
#: keeps a chain at d = 1 from turning through right angles for ever.
LEAP_TANGENT, MAX_TANGENT = 3.0, 6.0
#: Where the sphere is fitted, this share of transitions is shortened, and at most the second share
#: of those that need not leap. They free a chain from narrow places and tails that it misses.
SHORT_SHARE, MOST_SHORT = 0.1, 0.5
#: The shortest is this many times sqrt(d) shorter: from the cap, an eighth of a random walk's.
SHORTENING = 20.0
#: Whatever the step size, the share of leaps is this many times their acceptance rate, and at least
#: the second number, which gives the evidence. Between modes it is at least the third.
LEAPS_AN_ACCEPTANCE, LEAST_LEAPS, LEAST_LEAPS_BETWEEN = 3.0, 0.05, 0.25
#: The other transitions are at least this share of the leaps' rejection rate, and at least the
#: second number. Each one makes a chain wait for its call, but they free it where leaps stick.
STEPS_A_REJECTION, LEAST_STEPS = 1 / 3, 0.08
#: Until it has been measured, leaps are taken to be accepted this often.
FIRST_ACCEPTANCE = 0.4
#: Above this share of leaps, mixing gains in proportion to the tries: each is a fresh chance.
MOSTLY_LEAPS = 0.5
#: More tries free a chain from a sticky place less well than the scaling limit promises.
GAIN_EXPONENT = 0.85
#: In flat space only overflow limits a step.
FLAT_LOG_MAX_STEP = 300.0


def _optimum(settings: Settings, tries: int) -> theory.OptimalScaling:
    """Return the scaling limit's optimum. That of global weights stands in for a user's."""
    return theory.optimal_scaling(tries, "local" if settings.weight == "local" else "global")


def best_acceptance(settings: Settings, tries: int) -> float:
    """Return the acceptance rate of the scaling limit's best step."""
    return float(_optimum(settings, tries).acceptance)


def _gain_over_tuning(settings: Settings) -> tuple[float, float]:
    """Return how much longer the best step, and faster the mixing, is with N than with N_tune."""
    tuning, sampling = _optimum(settings, settings.tune_tries), _optimum(settings, settings.tries)
    return sampling.ell / tuning.ell, sampling.esjd / tuning.esjd


def log_max_step(settings: Settings) -> float:
    """Return the ceiling of a steered log step size."""
    return math.log(MAX_TANGENT / math.sqrt(settings.dim)) if settings.sphere else FLAT_LOG_MAX_STEP


def _log_walk_step(settings: Settings, tries: int) -> float:
    """Return the log of the best random-walk step for a standard normal target."""
    root = settings.dim if settings.sphere else math.sqrt(settings.dim)
    return min(math.log(_optimum(settings, tries).ell / root), log_max_step(settings))


def log_first_step(settings: Settings) -> float:
    """Return the log step size to start from."""
    if settings.step_size:
        return math.log(settings.step_size)
    return _log_walk_step(
        settings, settings.tries if settings.adapt == "none" else settings.tune_tries
    )


def log_fitted_step(settings: Settings) -> float:
    """Return the log step size that suits a geometry that fits."""
    return (
        log_max_step(settings) if settings.sphere else _log_walk_step(settings, settings.tune_tries)
    )


def log_step_after_tuning(settings: Settings, log_step: float) -> float:
    """Convert a log step size that was tuned with N_tune tries to one for N."""
    if settings.sphere and log_step > math.log(LEAP_TANGENT / math.sqrt(settings.dim)):
        return log_step
    return log_step + math.log(_gain_over_tuning(settings)[0])


def time_after_tuning(settings: Settings, time: float, leap_share: float) -> float:
    """Convert an autocorrelation time that was measured with N_tune tries to one for N."""
    gain = _gain_over_tuning(settings)[1]
    if leap_share > MOSTLY_LEAPS:
        gain = settings.tries / settings.tune_tries
    # No number of tries takes the time below 1, that of independent draws.
    return 1 + (time - 1) / min(gain, gain**GAIN_EXPONENT)


def fitted_move(settings: Settings, tries: int, weight: int) -> Move:
    """Return the paper's transition with short steps, and on a sphere with leaps."""
    root = math.sqrt(settings.dim)
    return Move(
        tries,
        weight,
        short_share=SHORT_SHARE,
        short_range=math.log(SHORTENING * root),
        leap_from=LEAP_TANGENT / root if settings.sphere else math.inf,
    )


def with_leaps(move: Move, settings: Settings, acceptance: float, modes: int) -> Move:
    """Add the share of transitions that must leap, if leaps have this `acceptance` rate."""
    least = LEAST_LEAPS if modes == 1 else LEAST_LEAPS_BETWEEN
    most = 1 - max(STEPS_A_REJECTION * (1 - acceptance), LEAST_STEPS)
    if settings.target_accept:  # Leaps cannot be steered to a rate that the user wants.
        most = least
    share = min(max(LEAPS_AN_ACCEPTANCE * acceptance, least), most)
    return move._replace(leap_share=share, short_share=min(SHORT_SHARE, MOST_SHORT * (1 - share)))
