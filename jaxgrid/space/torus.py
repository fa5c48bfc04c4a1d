"""The continuous torus, with a mesh to count on."""

from collections.abc import Sequence

import numpy as np

from jaxgrid.core.arrays import Description
from jaxgrid.space.grid import Grid


class Torus(Grid):
    """Individuals at continuous positions, each a Brownian motion with variance 2μt an axis.

    `Exact` follows the positions themselves. `shape` is the mesh on which results are counted,
    and on which `TauLeap`, `solve` and `fluctuations` work.

    Parameters
    ----------
    shape
        The cells along each of 1 to 3 axes.
    extent
        The length of each side, or of all.

    Examples
    --------
    >>> Torus((32, 32))
    Torus((32, 32), extent=(1.0, 1.0))
    """

    continuous = True

    def __init__(self, shape: int | Sequence[int], extent: float | Sequence[float] = 1.0) -> None:
        super().__init__(shape, "periodic", extent)

    def describe(self) -> Description:
        return {"shape": self.shape, "extent": self.extent}

    def __repr__(self) -> str:
        return f"Torus({self.shape}, extent={self.extent})"

    def _spread_in_cell(self) -> np.ndarray:
        """Quantiles of the gap between two individuals placed evenly in their cells."""
        points = {1: 32, 2: 8, 3: 4}[len(self.shape)]
        levels = (np.arange(points // 2) + 0.5) / points
        gaps = 1 - np.sqrt(2 * levels)
        gaps /= np.sqrt(6 * np.mean(gaps**2))  # the triangular law's variance is 1/6
        return np.concatenate([-gaps, gaps])
