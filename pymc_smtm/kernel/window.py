"""One period of each angle, to which chains keep so that a density that repeats is proper.

Each angle's period is centred on its regression on the other values. So a ridge along which only a
sum of angles is known lies whole in the window, where a box would cut off its ends.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from pymc_smtm.kernel.scale import Scale
from pymc_smtm.settings import AUTO_DENSE, Array, Index


@dataclass(frozen=True)
class Window:
    """The points that lie within `reach` of `centre`, after a shear.

    Attributes
    ----------
    reach : ndarray
        Half the period of each angle that is not sheared, and infinity elsewhere.
    angles, shear : ndarray
        The other angles, and for each the row that maps a displacement to its offset in half
        periods. A row ignores the later angles, so each point has just one image in the window.
    """

    centre: Array
    reach: Array
    angles: Index
    shear: Array

    @classmethod
    def around(cls, centre: Array, scale: Scale, reach: Array) -> "Window":
        """Return the one that suits a Gaussian with this `scale`."""
        dim, count = len(centre), int(np.isfinite(reach).sum())
        if not (count and dim <= AUTO_DENSE and (scale.dense or len(scale.left) or scale.links)):
            return cls(centre, reach, np.empty(0, np.intp), np.empty((0, dim)))
        # The widest angle comes last, since it may turn several times along the ridge.
        spreads = scale.marginal()
        order = np.argsort(spreads / reach, kind="stable")
        lower = np.linalg.qr(scale.full()[order].T / spreads[order], mode="r").T
        residuals = solve_triangular(lower / np.diag(lower), np.eye(dim), lower=True)[-count:]
        angles, shear = order[-count:], np.empty((count, dim))
        shear[:, order] = residuals / spreads[order] * (spreads / reach)[angles, None]
        return cls(centre, np.full(dim, np.inf), angles, shear)

    def holds(self, x: Array) -> NDArray[np.bool_]:
        """Tell for each row whether it is inside."""
        offsets = x - self.centre
        return (abs(offsets) < self.reach).all(axis=1) & (abs(offsets @ self.shear.T) < 1).all(1)

    def wrap(self, x: Array) -> Array:
        """Shift the angles of a point, or of rows, by whole periods into the window."""
        x, plain = x.copy(), np.isfinite(self.reach)
        periods = 2 * self.reach[plain]
        x[..., plain] -= periods * np.round((x - self.centre)[..., plain] / periods)
        for i, row in zip(self.angles, self.shear, strict=True):
            x[..., i] -= 2 / row[i] * np.round((x - self.centre) @ row / 2)
        return x
