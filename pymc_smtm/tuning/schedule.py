"""When to adapt. Epochs grow, so adaptation is increasingly rare (AIR; Chimisov et al. 2018)."""

import math

#: The first epoch makes this many transitions for each dimension, over all chains together:
#: enough to show a misfit that matters. Past the limit the search has a better idea than draws.
FIRST_EPOCH, FIRST_EPOCH_LIMIT = 25, 500
#: Each chain needs this many transitions to steer its step size and show its autocorrelation.
MIN_EPOCH = 24
#: Each epoch is this much longer than the last. Only the newest is used, and it holds half of
#: all the draws so far.
GROWTH = 2.0
#: A tuning draw makes this many autocorrelation times of transitions, so that tuning can afford
#: twice what sampling costs; and at least the one or the other number, to hide Python's cost.
DRAW_TIMES, SHORTEST_DRAW, HURRIED_DRAW = 2.0, 10, 250


def epoch_length(index: int, dim: int, chains: int, paper: bool) -> int:
    """Return each chain's transitions in the epoch of this index, which starts from 0."""
    if paper:
        # The paper gives 1000 k^0.8 as the times, but its text needs them to be the gaps.
        return round(1000 * (index + 1) ** 0.8)
    first = max(MIN_EPOCH, min(FIRST_EPOCH * (dim + 2), FIRST_EPOCH_LIMIT) / chains)
    return math.ceil(first * GROWTH**index)


def draw_length(time: float, hurry: bool) -> int:
    """Return the transitions in a tuning draw, given the autocorrelation `time`.

    A `hurry` suits tuning that stops once it has settled, and that no other step waits for.
    """
    return max(HURRIED_DRAW if hurry else SHORTEST_DRAW, math.ceil(DRAW_TIMES * time))
