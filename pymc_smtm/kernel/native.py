"""A compiled function of a vector, as the kernel calls it."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Native:
    """The address of a function for `evaluate_rows`, and the table that describes its data.

    `owners` keeps alive the code and the arrays that the addresses point to. `foreign` says that
    some of the code is the user's own.
    """

    address: int
    table: NDArray[np.int64]
    owners: Any
    foreign: bool = False

    @property
    def thread_safe(self) -> bool:
        """Whether several threads may call it at once. Ask after its first call.

        A user's code may have parallel loops, and Numba's ``workqueue`` layer aborts the process
        if two threads enter one.
        """
        try:
            return not (self.foreign and numba.threading_layer() == "workqueue")
        except ValueError:  # No parallel loop has been compiled.
            return True
