"""The order of tuning. No other file chooses a task.

A run goes through these tasks, of which a plain posterior needs only the first three.

1. `Multistart` finds peaks. If the density is rugged, `Temper` gives it more starts. Each peak that
   may matter gets a sphere.
2. `Weigh` draws from the spheres, for the modes' masses and for the chains' places.
3. `Walk` is an epoch of the chains, with a `Check` before it. Its draws and its leaps refit the
   mixture. Then `after_epoch` chooses among the other tasks, another epoch, and the end.
4. `Examine` and `Train` give a warp to a mode that has pits, or in which chains are slow.
5. `Grow` adds components where the weights say that chains would stick.

A hierarchy's tasks see the Laplace approximation to the density of its globals.

1. `Expand` and `Climb` take turns until that holds at its own peak. Then comes `Multistart`.
2. `Walk` is an epoch, with an `Expand` before it.
3. Once the chains are in the bulk, `Scan` checks the locals, and the globals get a warp.
4. If there are several modes, or the draws prove dear, sweeps may `GiveWay` to one sphere.

Each round of a task is short, so that a checkpoint can hold the state between any two.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.multistart import Search
from pymc_smtm.search.rotation import in_a_neck
from pymc_smtm.search.tempering import Population
from pymc_smtm.settings import AUTO_DENSE, Settings
from pymc_smtm.tuning import checks, expansion, mixture, modes, paper, placing, warping, weighing
from pymc_smtm.tuning.archive import Archive
from pymc_smtm.tuning.assess import Fit
from pymc_smtm.tuning.elliptical import MIN_ESS
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.moves import LEAST_LEAPS
from pymc_smtm.tuning.state import (
    Agenda,
    Check,
    Climb,
    Examine,
    Expand,
    GiveWay,
    Grow,
    Multistart,
    Scan,
    State,
    Temper,
    Train,
    Walk,
    Weigh,
)
from pymc_smtm.tuning.transport.training import DRAWS

#: Tuning ends once an epoch holds this many effective draws of the slowest value. A fit that is
#: loose has sticky places that a short epoch seldom meets, and needs the second number.
SMOOTH_ESS, SETTLED_ESS = 100.0, 300.0
#: For the same reason, its autocorrelation time is multiplied by this.
LOOSE_MARGIN = 2.0
#: A fit is loose above this time, which a sphere that fits stays under even in a short epoch's
#: estimate, or above the second misfit.
FITTING_TIME, LOOSE_MISFIT = 5.0, 2.5
#: Where leaps are accepted this often, the time is under the second number of times the misfit,
#: less one. A short epoch's own estimate errs far more than the misfit does.
WORKING, TIME_A_MISFIT = 0.25, 3.0
#: A warp waits while a refit leaves under this share of the misfit, as it does while a heavy tail
#: is being stretched.
GAINING = 0.75
#: A pit is this deep, as beside a neck or a bent ridge, or on the steep side of a skewed value. A
#: heavy tail that is off centre has such too, but none of the second depth.
PIT, DEEP_PIT = 4.0, 12.0
#: Pits count in a mode with this share of the mass. A neck in a smaller one would hold about 1 %.
LEAST_PITTED = 0.06
#: Learning a warp costs about this many times the first peak, and this many evaluations a value.
PEAKS, EVALS_A_VALUE = 3.0, 200.0
#: Components can tile any shape in up to this many values. In more, they only help leaps that are
#: at least half working. They are added in at most the second number of rounds between two epochs.
FEW_VALUES, MAX_GROWTH = 8, 12
#: Tuning gives up on chains that do not move in an epoch this long, by when the step size has
#: shrunk by twenty orders of magnitude.
HOPELESS = 10_000

#: A climb has arrived if it went less than this many spreads. There are at most so many climbs.
ARRIVED, MAX_CLIMBS = 2.0, 20
#: One sphere over a hierarchy takes about this many evaluations for each value and effective draw.
SPHERE_EVALS_A_VALUE = 20.0

EPOCH: Agenda = Check(), Walk()
HIERARCHY_EPOCH: Agenda = Expand(), Walk()
HIERARCHY: Agenda = Expand(), Climb(), Multistart(), *HIERARCHY_EPOCH


def first_agenda(settings: Settings, shared: bool, swept: bool) -> Agenda:
    """Return how tuning begins, beside other steps if `shared`, and beside sweeps if `swept`."""
    if swept:  # A search is of no use until the swept values have left their start.
        return EPOCH
    if settings.fitted:  # A sphere that is given says nothing of other modes.
        searches = not (settings.placed and (shared or settings.search == 0))
    else:
        searches = bool(settings.search) and not shared
    return (Check(), Multistart(may_temper=settings.fitted), *EPOCH) if searches else EPOCH


def advance(state: State, settings: Settings, objective: Objective, chains: Points) -> None:
    """Make one round of the first task, and put what that leads to in its place."""
    task, rest = state.agenda[0], state.agenda[1:]
    objective.random = state.noise is not None
    following: Agenda = ()
    if state.expansion and isinstance(task, Climb | Multistart) and not state.search:
        chains = chains[0], objective(chains[0])
        if not np.isfinite(chains[1]).all():  # The locals' mean is beyond a wall.
            state.agenda = (GiveWay(),) if _may_give_way(state) else HIERARCHY_EPOCH
            return
    if state.expansion and isinstance(task, Examine | Train):
        objective = expansion.carrying(state, objective)
    match task:
        case Check():
            following = _check(state, settings, objective, chains)
        case Multistart():
            state.search = state.search or placing.new_search(state, settings, chains)
            following = _multistart(state, settings, objective, state.search, task)
        case Temper(population) if state.search:
            following = _temper(state, objective, state.search, population)
        case Weigh(guesses):
            weighing.weigh(state, settings, objective, chains, guesses)
        case Examine(mode):
            if training := warping.examine(state, settings, objective, mode):
                following = (Train(mode, training),)
        case Train(mode, training):
            if warping.train(state, objective, mode, training):
                following = (task,)
            else:
                warping.install(state, settings, mode, training)
        case Grow(rounds) if rounds < MAX_GROWTH and _may_grow(state, settings):
            if weighing.grow(state, settings, objective, chains):
                searches = _search_again(state)
                following = (Multistart(),) if searches else (Grow(rounds + 1),)
                # A fit that is new in kind needs epochs of its own, even if tuning was to end.
                rest = EPOCH if searches or not state.walked else rest
        case Expand():
            expansion.expand(state, objective)
        case Scan():
            expansion.scan(state, objective)
        case Climb(rounds):
            far = expansion.climb(state, objective, chains) > ARRIVED and rounds < MAX_CLIMBS
            following = (Expand(), Climb(rounds + 1)) if far else ()
    state.agenda = () if state.improper else (*following, *rest)
    if state.found & (Found.MODES | Found.IMPROPER) and _may_give_way(state):
        state.agenda = (GiveWay(),)


def after_epoch(state: State, settings: Settings) -> Agenda:
    """Refit to the epoch that has ended, and return what comes next."""
    agenda = (_after_sweeps if state.expansion else _refit_and_choose)(state, settings)
    if not state.found & Found.CUT:
        return agenda
    state.unfinished |= is_wanting(agenda)
    return (Walk(),) if Walk() in agenda else ()


def is_wanting(agenda: Agenda) -> bool:
    """Tell whether tuning would miss a mode or a neck if it ended before this `agenda`."""
    return any(
        isinstance(task, Multistart | Temper | Examine | Train | Scan | GiveWay) for task in agenda
    )


def _after_sweeps(state: State, settings: Settings) -> Agenda:
    assert state.expansion
    mixing, epoch = state.mixing, state.epoch
    # The effective draws that one sphere might have made for this epoch's evaluations.
    rival = epoch.evals / (SPHERE_EVALS_A_VALUE * len(state.expansion.centre))
    if rival > max(mixing.ess, SMOOTH_ESS) and _may_give_way(state):
        return (GiveWay(),)
    if mixing.stuck and epoch.made > HOPELESS and not state.endless:
        return ()
    state.mixture, change = mixture.refit(state.fit(), settings)
    ready = mixing.typical_ess > MIN_ESS and not (mixing.drifting or state.endless)
    if ready and not state.scanned:
        return Expand(), Scan(), *(Examine(0),) * (settings.dim <= mixture.MAX_DIM), Walk()
    enough = mixing.ess >= (SETTLED_ESS if is_loose(state, settings) else SMOOTH_ESS)
    return () if enough and change < mixture.SMALL_CHANGE and not state.endless else HIERARCHY_EPOCH


def _may_give_way(state: State) -> bool:
    """Tell whether this is a hierarchy that is small enough for a warp."""
    return state.expansion is not None and len(state.expansion.centre) <= AUTO_DENSE


def _refit_and_choose(state: State, settings: Settings) -> Agenda:
    if state.mixing.stuck and state.epoch.made > HOPELESS and not state.endless:
        return ()
    if not settings.fitted:
        if settings.adapt == "paper":
            state.mixture = paper.recentred(state.mixture, state.moments)
        endless = settings.tunes_to_the_end or state.shared
        return EPOCH if endless or state.mixing.ess < SETTLED_ESS else ()

    fit = state.fit()
    _assess(state, settings, fit)
    refitted, change = mixture.refit(fit, settings)
    several, refitted_fit = len(state.modes) > 1, Fit(refitted, fit.sample)
    gaining = change > mixture.SMALL_CHANGE or refitted_fit.misfit < GAINING * state.misfit
    refitting = gaining and modes.is_elliptical(fit, state.modes) and _may_wait(state, settings, 1)
    # Among several modes, a sphere in a neck might be drawn away to another's bulk. So those that
    # are to get a warp are judged, and left, as they were.
    wanting = _want_warps(state, settings, fit if several else refitted_fit, refitting)
    if not (wanting and several):
        weighing.adopt(state, refitted_fit, regroup=not wanting)
    if _search_again(state):
        return Multistart(), *EPOCH
    if wanting:
        return *map(Examine, wanting), *((Weigh(), Grow()) if state.leaps else ()), *EPOCH

    # A step that starts at its cap takes a while to come down to a target of the user's.
    target = 0.0 if state.noise else settings.target_accept or 0.0
    smooth = settings.sphere and not (is_loose(state, settings) or settings.target_accept)
    steered = state.epoch.acceptance >= (1 - LEAST_LEAPS) * target
    enough = steered and state.mixing.ess >= (SMOOTH_ESS if smooth else SETTLED_ESS)
    # Beside other steps the target may yet change.
    done = enough and change < mixture.SMALL_CHANGE and not state.endless
    if not done and state.mixing.time > LOOSE_MARGIN * FITTING_TIME:
        warping.fit_to_draws(state, settings, Fit(state.mixture, fit.sample))
    # A warp does better than many components, so they wait until it has had its chance.
    waiting = refitting and not all(mode.examined for mode in state.modes)
    growth = (Grow(),) if state.leaps and not waiting else ()
    if state.mixing.drifting and state.leaps:  # A chain may be caught far below the others.
        return Weigh(), *growth, *EPOCH
    return growth if done else (*growth, *EPOCH)


def abandon(state: State, settings: Settings) -> None:
    """Make the best of a task that can have no more calls. Only epochs are left."""
    match task := state.agenda[0]:
        case Train(mode, training):
            warping.install(state, settings, mode, training)
        case Multistart() | Temper() if state.search and state.search.known.peaks:
            placing.place(state, settings, state.search)
    state.unfinished |= is_wanting(state.agenda) or isinstance(task, Weigh)
    state.agenda = (Walk(),)


def is_loose(state: State, settings: Settings) -> bool:
    """Tell whether the posterior is far from the mixture."""
    if state.noise:  # Noise alone slows chains, by about the square of what it lets them accept.
        return settings.sphere and state.mixing.time * state.noise.acceptance**2 > FITTING_TIME
    return settings.sphere and (state.mixing.time > FITTING_TIME or state.misfit > LOOSE_MISFIT)


def _assess(state: State, settings: Settings, fit: Fit) -> None:
    """Measure the misfit in the last epoch, and hold its autocorrelation time to that."""
    mixing, state.misfit = state.mixing, fit.misfit if len(state.archive) else math.nan
    time = TIME_A_MISFIT * max(state.misfit, 1) - 1
    leaping = state.leap_acceptance > WORKING and not (state.noise or settings.target_accept)
    if leaping and time < mixing.time and not mixing.drifting:
        state.mixing = replace(mixing, time=time, ess=mixing.ess * mixing.time / time)


def _check(state: State, settings: Settings, objective: Objective, chains: Points) -> Agenda:
    if settings.adapt == "none" and not state.shared:
        return ()
    newly_random = checks.is_newly_random(state, objective, chains)
    if not settings.fitted:
        return ()
    state.fence_in(objective.prior, chains[0])
    if state.epochs and not state.mixing.trusted:
        checks.follow_strays(state, objective, chains)
    if newly_random and state.search:  # The noise has misled it.
        state.search, state.placed, state.archive = None, (), Archive()
        return (Multistart(),)
    return ()


def _multistart(
    state: State, settings: Settings, objective: Objective, search: Search, task: Multistart
) -> Agenda:
    search.advance(objective)
    if search.unbounded is not None and settings.fitted:
        checks.give_up(state, objective, search.unbounded)
    elif task.may_temper and search.rugged(objective):
        # Starts stall all over a funnel too, but that is for its marginals to mend.
        return (Multistart(),) if in_a_neck(objective, search.known.best) else (Temper(),)
    elif not search.finished:
        return (task,)
    elif placing.place(state, settings, search) and state.leaps:
        return (Weigh(placing.guesses(search)),)
    return ()


def _temper(
    state: State, objective: Objective, search: Search, population: Population | None
) -> Agenda:
    objective.visit(np.vstack([search.starts, search.known.best.x]))
    if population is None:
        return (Temper(Population.begin(objective, search.scattered(objective))),)
    if not population.finished:
        return (Temper(population.cooled(objective)),)
    placing.take_population(state, search, objective, population)
    return (Multistart(),)


def _search_again(state: State) -> bool:
    """Tell whether the latest points call for a search, and get it ready if so."""
    if state.search is None:  # The sphere that was given has had its chance.
        poor = state.mixing.ess < MIN_ESS or state.mixing.drifting
        return poor and len(state.mixture) == 1 and not state.modes[0].examined
    if (row := placing.higher_ground(state)) is None:
        return False
    if state.shared:  # Other steps have moved the peaks that it knows.
        state.search = None
    else:
        state.search.look_at(row[:-1], row[-1])
    return True


def _want_warps(state: State, settings: Settings, fit: Fit, refitting: bool) -> list[int]:
    """Return the modes to examine, the largest first. That needs a density that stays as it is."""
    if state.shared or state.noise or not settings.allow_dense:
        return []
    masses = np.bincount(fit.mixture.modes, fit.masses)
    lost = state.mixing.stuck or state.mixing.drifting
    if len(masses) == 1 and lost and _may_wait(state, settings, 2):
        return []  # The chains may yet find higher ground.
    time = state.mixing.time * (LOOSE_MARGIN if is_loose(state, settings) else 1)
    saving = (time - FITTING_TIME * (1 if settings.sphere else settings.dim)) * DRAWS * masses
    wanted = (saving > _cost_of_a_warp(state, settings)) & (not refitting)
    if len(state.archive):
        wanted |= modes.shunned(state.modes, fit.sample.log_evidence, state.mixing.ess * masses)
        wanted |= modes.may_hide_mass(fit, state.modes)
        pitted = fit.pitted(DEEP_PIT if refitting and len(masses) == 1 else PIT)
        large = np.minimum(masses, modes.shares_of(state.modes)) > LEAST_PITTED
        wanted |= pitted & large & (settings.dim > 1)
    return [k for k in np.argsort(-masses).tolist() if wanted[k] and not state.modes[k].examined]


def _cost_of_a_warp(state: State, settings: Settings) -> float:
    return PEAKS * (state.search.cost if state.search else 0) + EVALS_A_VALUE * settings.dim


def _may_wait(state: State, settings: Settings, epochs: int) -> bool:
    """Tell whether the epoch that comes so many `epochs` on would cost less than a warp."""
    latest = len(state.epoch.parts[0]) * state.epoch.made
    return bool(2**epochs * latest < _cost_of_a_warp(state, settings))


def _may_grow(state: State, settings: Settings) -> bool:
    steady = len(state.archive) > 0 and not state.noise and settings.adapt == "auto"
    return steady and (settings.dim <= FEW_VALUES or state.leap_acceptance > WORKING / 2)
