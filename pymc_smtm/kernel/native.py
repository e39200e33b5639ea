"""A compiled function of a vector, as the kernel calls it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Native:
    """The address of a function for `evaluate_rows`, and the table that describes its data.

    `owners` keeps alive the code and the arrays that the addresses point to.
    """

    address: int
    table: NDArray[np.int64]
    owners: Any
