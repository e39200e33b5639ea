"""What to tell the user when a run cannot be trusted."""

from pymc_smtm.chains.group import Pool
from pymc_smtm.tuning.tuner import MAX_THIN

#: A chain that accepts a quarter of its moves fails this many in a row once in 100,000 times.
NEVER_MOVED = 40
#: A stay is long from this many autocorrelation times, and at least this many transitions.
LONG_STAY_TIMES, LONG_STAY = 25, 250
#: The log density of a log-concave target has a variance of at most d (Fradelizi, Madiman and
#: Wang 2016). This many times that, with a time this long, is not a heavy tail but a funnel.
FUNNEL_VARIANCE, FUNNEL_TIME = 2.0, 20.0

STUCK = (
    "A chain has not moved at all: every proposal was rejected. Raise tune, use adapt='auto', "
    "weight='local' or a smaller step_size, and check that the density is finite around the start "
    "and that the posterior is proper."
)
RESHAPE = "reparameterise the model (a non-centred form removes a funnel)"


def after_tuning(pool: Pool) -> list[str]:
    """Return the doubts that tuning has left. They hold no figures, so chains agree on them."""
    settings, tuner, progress = pool.settings, pool.tuner, pool.tuner.progress
    doubts = []
    if not progress.elapsed:
        if settings.fitted and settings.scale is None:
            doubts.append(
                "There was no tuning, so the sampler is not fitted to the posterior. Raise tune, "
                "or pass loc and scale, or choose adapt='none'."
            )
    elif not tuner.trusted and not progress.ess and progress.elapsed >= NEVER_MOVED:
        doubts.append(STUCK)
    elif not tuner.trusted:
        remedy = RESHAPE if settings.fitted else "use adapt='auto'"
        doubts.append(
            "Tuning ended before it had settled, so the draws may be wrong. Raise tune, "
            f"or {remedy}."
        )
    if settings.thin is None and tuner.time > MAX_THIN:
        doubts.append(
            f"Thinning hit its cap of {MAX_THIN} transitions a draw, so the draws are correlated "
            f"and may miss part of the posterior. Raise draws, set a larger thin, or {RESHAPE}."
        )
    funnel = progress.lp_variance > FUNNEL_VARIANCE * settings.dim and progress.time > FUNNEL_TIME
    if funnel and settings.fitted and not doubts:
        doubts.append(
            "The posterior is far narrower in some places than in others, as in a funnel. Chains "
            f"reach such places rarely, and the draws may miss them. Raise draws, or {RESHAPE}."
        )
    if progress.rivals:
        doubts.append(
            "Tuning found separate regions that each hold mass: the posterior has more than one "
            "mode, and the draws may miss one or weigh them wrongly. Run each mode from its own "
            "start, add a constraint that leaves one, or use a tempering sampler such as SMC."
        )
    elif progress.moved and len(pool.chains) > 1:
        doubts.append(
            "Tuning moved a chain from a separate, minor mode to a better one. If that mode may "
            "matter, run chains from its start alone with adapt='step_size' and compare."
        )
    return doubts


def while_sampling(pool: Pool) -> list[str]:
    """Return the doubts that the draws so far raise."""
    settings, progress = pool.settings, pool.tuner.progress
    for chain in pool.chains:
        registers = chain.registers
        longest = registers["longest_stay"]
        if longest < NEVER_MOVED:
            continue
        tuned = settings.fitted and progress.elapsed
        if not registers["moves"] and not (tuned and longest < 4 * progress.time):
            return [] if progress.elapsed and not (progress.ess or pool.tuner.trusted) else [STUCK]
        if tuned and longest > max(LONG_STAY, LONG_STAY_TIMES * progress.time):
            return [
                "A chain stayed on one point far longer than tuning predicted, so part of the "
                f"posterior is sampled badly. Raise tune and thin, or {RESHAPE}."
            ]
    return []
