"""What a fitted tuning tells of the posterior: its modes, necks and warps, and its evidence."""

import math
from dataclasses import replace

import numpy as np

from pymc_smtm.kernel.kernel import Kernel
from pymc_smtm.search.density import Points
from pymc_smtm.search.multistart import MAX_MODES
from pymc_smtm.settings import Array, Settings
from pymc_smtm.tuning import modes
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.placing import among
from pymc_smtm.tuning.state import State
from pymc_smtm.tuning.transport.relations import relations_of

#: The log density of a log-concave target has a variance of at most d (Fradelizi, Madiman and
#: Wang 2016). This many times that, with a time this long, is not a heavy tail but a funnel.
FUNNEL_VARIANCE, FUNNEL_TIME = 2.0, 20.0


def of_modes(state: State) -> int:
    """Return the bits of `Found` that tell of the modes, as far as they are known."""
    found = _leaping(modes.shares_of(state.modes)) if len(state.modes) > 1 else 0
    if not (state.placed and (search := state.search) and search.known.peaks):
        return found
    # A hierarchy's approximation may have a minor peak of its own, on which all the chains began.
    if search.chosen and (search.apart or not state.expansion):
        homes = (search.known.peaks[k] for k in set(search.homes) - {-1})
        dropped = state.dropped if state.leaps else ()
        found |= Found.MOVED * any(
            home.summit and (home not in search.known.major or among(home, dropped))
            for home in homes
        )
    return found | Found.CROWDED * (state.leaps and len(search.known.modes) > MAX_MODES)


def _leaping(shares: Array) -> int:
    return Found.LEAPING * bool(1 - shares.max() > modes.NOTABLE)


def concluded(
    state: State, settings: Settings, kernel: Kernel, findings: Findings, chains: Points
) -> tuple[Kernel, Findings]:
    """Set the level of the bridge, and add what the fit has learned."""
    mixing, mixture, found = state.mixing, state.mixture, findings.found
    shares, level = modes.shares_of(state.modes), kernel.move.log_level
    if len(state.archive):
        fit = state.fit()
        shares, level = np.bincount(mixture.modes, fit.masses), fit.sample.log_evidence
        found = found & ~Found.LEAPING | _leaping(shares)
        found |= Found.MODES * bool(modes.shunned(state.modes, level, mixing.ess * shares).any())
    elif state.expansion and not state.endless and len(rows := state.draws.rows):
        level = float(np.median(rows[:, -1] - mixture.locate(rows[:, :-1])[0]))
    elif state.leaps:
        level = float(np.median(chains[1] - mixture.locate(chains[0])[0]))
    found |= Found.UNFITTED * (not state.elapsed and settings.scale is None)
    noise = state.noise.deviation if state.noise else 0.0
    wide = mixing.lp_variance > FUNNEL_VARIANCE * (settings.dim + noise**2)
    found |= Found.FUNNEL * (
        wide and mixing.time > FUNNEL_TIME and not (state.sweep or state.expansion)
    )
    found |= Found.WARPED * any(sphere.warp for sphere in mixture.spheres)
    kernel = replace(kernel, move=kernel.move._replace(log_level=level))
    if state.expansion:  # The warp and the necks are those of an approximation.
        return kernel, replace(findings, found=int(found))
    warp = None if found & Found.LEAPING else mixture.main.warp  # Relations hold for the whole.
    return kernel, replace(
        findings,
        found=int(found),
        necks=modes.necks_of_all(state.modes, shares, level if state.leaps else -math.inf),
        relations=relations_of(warp, state.codes) if warp and state.codes else (),
    )
