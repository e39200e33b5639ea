"""Draws that are made in blocks and handed out one by one, so that Python costs each one little."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from pymc_smtm.chains.group import Chains

#: Blocks grow by this factor until they hold so many draws, or take so many seconds. The rest of a
#: block is wasted when tuning or the chain ends. The draws do not depend on these.
GROWTH, MOST_DRAWS, MOST_SECONDS = 4, 128, 0.004


class Ahead:
    """The draws that `chains` have made, and that nobody has asked for yet.

    Attributes
    ----------
    draws : list
        Those draws, with the next one last.
    """

    def __init__(self, chains: Chains) -> None:
        self.draws: list[Any] = []
        self._chains, self._size = chains, 1

    def fill(self, make: Callable[[int], list[Any]], steady: bool) -> None:
        """Have `make` make some number of draws: one, unless all is `steady` from draw to draw."""
        size, self._size, began = self._size if steady else 1, 1, time.perf_counter()
        if size > 1:
            self._make, self._made, self._go_back = make, size, self._chains.bookmark()
            # An exception belongs to its own draw, and comes again when that is made alone.
            with contextlib.suppress(Exception):
                self.draws = make(size)[::-1]
            if not self.draws:
                self._go_back()
        self.draws = self.draws or make(1)
        if steady:
            speed = len(self.draws) / max(time.perf_counter() - began, 1e-9)
            most = min(GROWTH * len(self.draws), MOST_DRAWS, speed * MOST_SECONDS)
            self._size = max(1, int(most))

    def rewind(self) -> None:
        """Leave the chains, and their random numbers, as the last draw that was taken left them."""
        if unused := len(self.draws):
            self.draws = []
            self._go_back()
            self._make(self._made - unused)
