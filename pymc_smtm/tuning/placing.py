"""The search for peaks as tuning runs it, and the spheres that it leads to."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_smtm.kernel.fence import Fence
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.search.density import Objective, Points
from pymc_smtm.search.effort import UNEVEN_EVALS, WAVE, Effort
from pymc_smtm.search.multistart import FIRST_SCALE, MAX_MODES, Search
from pymc_smtm.search.newton import NOISE_MARGIN, Peak
from pymc_smtm.search.tempering import Population
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import moves
from pymc_smtm.tuning.elliptical import alike, around
from pymc_smtm.tuning.findings import Found
from pymc_smtm.tuning.mixture import MAX_DIM, shared_out
from pymc_smtm.tuning.modes import Mode, shares_of
from pymc_smtm.tuning.sample import Draws
from pymc_smtm.tuning.state import State

#: A log density this far above the highest peak shows that the search stopped short.
SURPRISE = 5.0
#: The most guesses that are weighed besides the peaks.
MAX_GUESSES = 16


def new_search(state: State, settings: Settings, chains: Points) -> Search:
    """Return a search from the `chains`."""
    guess = state.mixture.main.affine.scale.times(1 / settings.radius)
    if not (state.elapsed or (settings.fitted and settings.scale is not None)):
        guess = Scale.of(np.full(settings.dim, FIRST_SCALE))
    chosen = (state.given and not state.elapsed) or not settings.fitted
    return Search(*chains, guess, Effort(0 if state.moving else settings.search), chosen)


def take_population(state: State, search: Search, objective: Objective, cooled: Population) -> None:
    """Give the search starts from a tempered population, and keep that as draws."""
    rows = np.column_stack(cooled.points)
    starts = np.vstack([cooled.records, rows[:: math.ceil(len(rows) / WAVE) or 1]])
    search.effort.futile_evals = 0
    search.take(objective, (starts[:, :-1], starts[:, -1]), UNEVEN_EVALS)
    # A true peak is the better guide, for the population may well have missed it.
    if state.leaps and cooled.beta == 1 and search.ridged:
        state.draws = Draws(rows, len(rows) / 2)


def place(state: State, settings: Settings, search: Search) -> bool:
    """Put spheres and chains on the peaks that the search has found, and tell if any was new."""
    known, major = search.known, search.known.major[:MAX_MODES]
    ends = [known.peaks[k] if k >= 0 else major[0] for k in search.homes or [-1] * len(search.lps)]
    homes = [end if end in major else major[0] for end in ends]
    state.searched = max(state.searched, search.effort.starts)
    if not state.leaps:
        several = len(known.massive) > 1 or (homes != ends and not settings.fitted)
        state.found = state.found & ~Found.MODES | Found.MODES * several
    highest = max(peak.lp for peak in major) + SURPRISE
    state.ceiling = max(highest, state.ceiling) if state.placed else highest

    new = [peak for peak in (major if state.leaps else homes[:1]) if not among(peak, state.placed)]
    if state.shared and state.placed:  # Other steps move every peak a little.
        new = [peak for peak in new if peak.log_mass > state.placed[-1].log_mass + SURPRISE / 2]
    if not (new and settings.fitted):
        return False
    if state.elapsed:
        state.draws = Draws()
    _add_modes(state, settings, new, major)
    state.landing = np.array([home.x for home in homes]), np.array([home.lp for home in homes])
    if state.elapsed or not settings.step_size:
        state.log_step = moves.log_fitted_step(settings)
    # A far start is no reason to call a black box far out, now that the chains leave it.
    state.fence = state.fence and Fence(state.fence.top)
    state.start_over()
    return True


def _add_modes(state: State, settings: Settings, new: list[Peak], major: list[Peak]) -> None:
    """Add the `new` peaks. Other modes keep what they have learned, if they are still `major`."""
    old = state.mixture
    spheres = [around(peak, settings, old.main.reach) for peak in new]
    if settings.placed and not state.elapsed:
        spheres = [old.main if alike(old.main, sphere) else sphere for sphere in spheres]
    known = state.modes if state.leaps and state.placed else ()
    kept = [k for k, mode in enumerate(known) if not mode.peak or among(mode.peak, major)]
    own = np.flatnonzero(np.isin(old.modes, kept))
    mixture = Mixture.labelled(
        [*(old.spheres[k] for k in own), *spheres],
        np.append(old.weights[own], np.ones(len(new))),
        np.append(old.modes[own], len(known) + np.arange(len(new))),
    )
    state.modes = *(known[k] for k in kept), *(Mode(peak, peak.log_mass) for peak in new)
    state.mixture, state.placed = shared_out(mixture, shares_of(state.modes)), (*state.placed, *new)


def guesses(search: Search) -> tuple[Peak, ...]:
    """Return the places besides the peaks where the search saw mass, the highest first."""
    known = search.known
    places = [
        place
        for place in (*known.spots, *search.unmeasured)
        if known.promising(place.lp) or place.log_mass > known.best.log_mass
    ]
    room = MAX_GUESSES if len(known.best.x) <= MAX_DIM else 0
    return tuple(sorted(places, key=lambda place: -place.lp)[:room])


def higher_ground(state: State) -> Array | None:
    """Return one of the latest points, as a row, if they show a top far above every known peak."""
    dim = len(state.mixture.main.loc)
    rows, noise = state.draws.rows.reshape(-1, dim + 1), state.noise.deviation if state.noise else 0
    if not any(sphere.warp for sphere in state.mixture.spheres):
        latest = [np.column_stack([batch.x, batch.lps]) for batch in state.archive.batches[-1:]]
        rows = np.vstack([rows, *latest])
        row, below = rows[rows[:, -1].argmax()], 0.0
    elif len(rows):
        # The highest may be in a neck, where there is no mass to find. A typical draw is not, and
        # lies about d / 2 below the top of its own peak.
        row, below = rows[np.argsort(rows[:, -1])[len(rows) // 2]], dim / 2
    else:
        return None
    lp = row[-1] + below - noise * (noise + NOISE_MARGIN)  # Chains hold a random density's luck.
    if lp < state.ceiling:
        return None
    # Each alarm raises the bar, for a funnel is full of false ones.
    state.ceiling = lp + SURPRISE * (state.epochs + 1)
    return np.asarray(row)


def among(peak: Peak, peaks: Sequence[Peak]) -> bool:
    """Tell whether `peak` is one of the `peaks`, of which a snapshot makes copies."""
    return any(np.array_equal(peak.x, other.x) for other in peaks)
