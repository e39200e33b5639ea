"""Checks of how tuning went and how the chains moved. The warnings and the report read them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_smtm.results import spells
from pymc_smtm.results.findings import Finding
from pymc_smtm.search.multistart import MAX_MODES
from pymc_smtm.settings import Array
from pymc_smtm.targets import codes
from pymc_smtm.tuning.epoch import NEVER_MOVED
from pymc_smtm.tuning.findings import Findings, Found
from pymc_smtm.tuning.tuner import MAX_THIN

#: A chain that has not moved in this many autocorrelation times is stuck.
STUCK_TIMES = 4
#: A stay is long from this many autocorrelation times, and at least this many transitions.
LONG_STAY_TIMES, LONG_STAY = 25, 250
#: On a random density both are this many times longer: even a noise of 1, which is the best that
#: simulations can buy, gave stays past the plain limits in one sound run of ten.
RANDOM_STAYS = 4
#: Two chains are in separate regions if their centres are this many of both their spreads apart.
APART = 3.0
#: With fewer changes of mode than this, a half share is uncertain by more than 0.05.
FEW_CROSSINGS = 100

_RESHAPE = (
    "reparameterise the model: where the data fix only a combination of parameters, sample that; "
    "in a hierarchy, use the non-centred form"
)
_STUCK = Finding(
    "stay",
    True,
    "A chain has not moved at all: every proposal was rejected{where}.",
    "Raise tune, use adapt='auto', weight='local' or a smaller step_size, and check that the "
    "density is finite around the start.",
)
_LONG_STAY = Finding(
    "stay",
    True,
    "A chain stayed on one point far longer than tuning predicted: up to {stay:,.0f} transitions "
    "on one point{where}. So part of the posterior is sampled badly.",
    f"Raise the options tune (1000 by default) and thin, or {_RESHAPE}.",
)
_SPELL = Finding(
    "stay",
    True,
    "Sampling came to a part of the posterior that tuning had missed, and was held there{where}. "
    "So the draws weigh that part wrongly.",
    "Use pymc_smtm.sample, which then tunes again. If that is what ran, raise its budgets and "
    f"search, or {_RESHAPE}.",
)
_NECK = Finding(
    "funnel",
    True,
    "The posterior has a neck along {neck}, where the other values are squeezed. It holds mass "
    "that the draws lack, so they are too narrow in {neck}.",
    f"Raise draws and use adapt='auto', or {_RESHAPE}.",
)
_HOLE = Finding(
    "hole",
    True,
    "The log density fails in a part of the posterior, mostly where {hole} The draws and the "
    "evidence leave that part out.",
    "Mend the likelihood where it gives NaN or raises an exception in reject_on. If those values "
    "are impossible, return -inf for them, or bound the prior. If they lie nearer to a bound than "
    "doubles can tell, sample the logarithm or the logit of the value.",
)
_UNSETTLED = Finding(
    "tuning",
    True,
    "Tuning ended before it had settled{where}, so the draws may be wrong.",
    f"Raise tune and use adapt='auto'. If that does not help, {_RESHAPE}.",
)
_CUT = Finding(
    "tuning",
    True,
    "Tuning ran out of evaluations before it had settled, so the draws may be wrong.",
    "Raise max_tune_evals, which without a checkpoint is half of max_evals by default.",
)
MODES = Finding(
    "modes",
    True,
    "Tuning found separate regions that each hold mass: the posterior has more than one mode, and "
    "the draws may miss one or weigh them wrongly.",
    "Only SMTM or SRWM on the whole model, with adapt='auto', leaps between modes, and not in a "
    "hierarchy of over 400 values. If that is what ran, raise search and tune, or add a constraint "
    "that leaves one mode.",
)
_CROSSINGS = Finding(
    "modes",
    True,
    "The posterior has more than one mode, and the chains crossed between them too seldom for "
    "their shares to be known.",
    "Raise draws, or add a constraint that leaves one mode.",
)
_FOUND = {
    Found.IMPROPER: Finding(
        "improper",
        True,
        "The posterior has no bound along {direction}: the density does not fall that way for as "
        "far as floating point can follow it. So it is improper, and the draws mean nothing.",
        "Give those values a proper prior, or remove one that the data cannot tell from the rest.",
    ),
    Found.UNFITTED: Finding(
        "tuning",
        True,
        "There was no tuning, so the sampler is not fitted to the posterior.",
        "Raise tune, or pass loc and scale, or choose adapt='none'.",
    ),
    Found.UNTUNED: Finding(
        "tuning",
        False,
        "There was no tuning.",
        "Unless you passed a loc and a scale that fit the posterior, raise tune.",
    ),
    Found.THINNING: Finding(
        "thinning",
        True,
        f"Thinning hit its cap of {MAX_THIN} transitions a draw, so the draws are correlated and "
        "may miss part of the posterior.",
        f"Raise draws, set a larger thin, or {_RESHAPE}.",
    ),
    Found.FUNNEL: Finding(
        "funnel",
        True,
        "The posterior is far narrower in some places than in others, as in a funnel. Chains reach "
        "such places rarely, and the draws may miss them.",
        f"Raise draws, or {_RESHAPE}.",
    ),
    Found.CUT: Finding(
        "tuning",
        False,
        "Tuning ran out of evaluations, though it had seen enough of the bulk.",
        "With a higher max_tune_evals, the draws might cost less.",
    ),
    Found.MODES: MODES,
    Found.CROWDED: Finding(
        "modes",
        True,
        f"The posterior has more than {MAX_MODES} modes that hold mass, which is the most that get "
        "a sphere. The draws miss the others, and so does the evidence.",
        "Narrow the prior, or add a constraint, such as an order, that leaves fewer modes.",
    ),
    Found.MOVED: Finding(
        "modes",
        False,
        "Tuning moved a chain from a separate, minor mode to a better one.",
        "If that mode may matter, run chains from its start alone with adapt='step_size' and "
        "compare.",
    ),
    Found.RANDOM: Finding(
        "random",
        False,
        "The log density is random. The draws are from the posterior whose density is its "
        "exponential's mean, and noise makes chains stick.",
        "If they stick for long, average more simulations, until the log density's standard "
        "deviation is about 1.",
    ),
    Found.SHARED_NOISE: Finding(
        "random",
        True,
        "Other steps run beside this one on a random log density. This step's variables are "
        "sampled exactly, but a step that evaluates the density afresh, as PyMC's do, biases its "
        "own.",
        "Those variables do not bear on this step's, so sample them in a model of their own.",
    ),
}
#: A finding is left out beside those that say more.
_SUPERSEDED = {
    Found.UNTUNED: Found.UNFITTED,
    Found.FUNNEL: Found.THINNING | Found.STUCK,
    Found.MOVED: Found.MODES,
}


@dataclass(frozen=True)
class Conduct:
    """How one step method fared. Arrays have an entry for each chain.

    Attributes
    ----------
    found, settled, time, target_accept, direction
        As in `Findings`.
    hole : str
        Where the density fails, if that matters.
    transitions, longest_stay, longest_spell : ndarray
        The transitions since tuning; the most in consecutive draws that did not move; and the most
        in a place that the fit has missed.
    neck : str
        The value whose neck the draws lack, if any.
    crossings : float
        How often the chains changed mode.
    chains : sequence
        The chains' labels; empty for a chain that does not know its own.
    """

    found: NDArray[np.int64]
    settled: NDArray[np.bool_]
    time: Array
    target_accept: Array
    direction: str
    hole: str
    transitions: Array
    longest_stay: Array
    longest_spell: Array
    neck: str
    crossings: float
    chains: Sequence[Any]

    @property
    def long_stays(self) -> NDArray[np.bool_]:
        """Whether each chain has stayed on a point far longer than tuning predicted."""
        limit = LONG_STAY_TIMES * np.maximum(self.time, 1 / self.target_accept)
        luck = np.where(self.found & Found.RANDOM, RANDOM_STAYS, 1)
        return np.asarray(self.longest_stay > luck * np.maximum(LONG_STAY, limit))

    @property
    def spell_severity(self) -> Array:
        """As in `spells.severity`. On a random density a high ratio is mere luck."""
        severity = spells.severity(self.longest_spell, self.transitions, self.time)
        return np.where(self.found & Found.RANDOM, 0.0, severity)

    @classmethod
    def of(
        cls,
        findings: Findings,
        shapes: codes.Shapes,
        transitions: Array,
        longest_stay: Array,
        longest_spell: Array,
        neck: str,
        crossings: float,
        chains: Sequence[Any] = (),
    ) -> "Conduct":
        """Describe chains that shared their tuning, on variables with these `shapes`."""
        shared = findings.found, findings.settled, findings.time, findings.target_accept
        found, settled, time, target = (np.full(len(transitions), value) for value in shared)
        return cls(
            found,
            settled,
            time,
            target,
            findings.direction,
            name_hole(findings.hole, shapes, findings.hole_detail),
            transitions,
            longest_stay,
            longest_spell,
            neck,
            crossings,
            chains,
        )


def lacking_neck(verdicts: Array, shapes: codes.Shapes) -> str:
    """Name the neck that half the chains or more lack, given each one's last ``smtm_neck``.

    One chain of several may miss a neck by chance, and the others make up for it.
    """
    lacked = verdicts[verdicts > 0]
    return codes.label(int(lacked[0]), shapes) if 2 * len(lacked) >= max(len(verdicts), 1) else ""


def name_hole(code: int, shapes: codes.Shapes, detail: str) -> str:
    """Say where the hole with this `code` is, if there is one."""
    side = "is low" if code & codes.LOW else "is high" if code & codes.HIGH else "is in mid-range"
    return f"{codes.label(code, shapes)} {side}. {detail}".strip() if code else ""


def name_chains(labels: Sequence[Any], chosen: NDArray[np.bool_]) -> str:
    """Name the chains for which `chosen` is true."""
    picked = [str(label) for label, pick in zip(labels, chosen, strict=True) if pick]
    if len(picked) == 1:
        return f"chain {picked[0]}"
    return "all chains" if chosen.all() else f"chains {', '.join(picked)}"


def check_conduct(run: Conduct) -> Iterator[Finding]:
    """Yield what tuning found, and what the chains' stays show."""

    def filled(finding: Finding, chosen: NDArray[np.bool_]) -> Finding:
        message = finding.message.format(
            where=f" in {name_chains(run.chains, chosen)}" if len(run.chains) else "",
            neck=run.neck,
            hole=run.hole,
            stay=run.longest_stay[chosen].max(initial=0),
            direction=run.direction or "a direction that the run's warning names",
        )
        return replace(finding, message=message)

    found = int(np.bitwise_or.reduce(run.found))
    if found & Found.IMPROPER:  # All else follows from that.
        yield filled(_FOUND[Found.IMPROPER], run.settled)
        return
    patience = np.maximum(NEVER_MOVED, STUCK_TIMES * run.time)
    stuck = (run.longest_stay == run.transitions) & (run.transitions >= patience)
    stuck |= run.found & Found.STUCK > 0
    if stuck.any():
        yield filled(_STUCK, stuck)
    elif run.long_stays.any():
        yield filled(_LONG_STAY, run.long_stays)
    elif (trapped := run.spell_severity > spells.SERIOUS).any():
        yield filled(_SPELL, trapped)
    if found & Found.CUT and not run.settled.all():
        yield _CUT
        found &= ~(Found.CUT | Found.UNTUNED | Found.UNFITTED)
    elif (unsettled := ~run.settled & (run.found & (Found.UNTUNED | Found.STUCK) == 0)).any():
        yield filled(_UNSETTLED, unsettled)
    if found & Found.LEAPING and run.crossings < FEW_CROSSINGS and not found & Found.MODES:
        yield _CROSSINGS
    if run.hole:
        yield filled(_HOLE, run.settled)
    if run.neck:
        yield filled(_NECK, run.settled)
        found &= ~Found.FUNNEL
    for bit, finding in _FOUND.items():
        if found & bit and not found & _SUPERSEDED.get(bit, 0):
            yield finding


def doubts(run: Conduct) -> list[Finding]:
    """Return the findings that call for a warning: the problems, and any word of other modes."""
    return [found for found in check_conduct(run) if found.serious or found.topic == "modes"]


def apart(centres: Array, spreads: Array) -> bool:
    """Tell whether chains lie in separate regions, from rows of their centres and deviations.

    Chains that tune alone can each find one mode, and know of no other.
    """
    margins = np.where(spreads > 0, APART * spreads, np.inf)
    return bool(((centres - margins).max(axis=0) > (centres + margins).min(axis=0)).any())
