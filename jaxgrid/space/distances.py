"""Distances between places: straight in the plane, or along great circles on the Earth."""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Float, Int

from jaxgrid.core import checks

#: The Earth's mean radius, as the International Union of Geodesy and Geophysics gives it.
EARTH_KM = 6371.0088
#: About so many pairs are looked at together.
PAIRS_A_BLOCK = 2**21

Places = Float[np.ndarray, "sites axes"]
#: The source, the target and the distance of some pairs.
Block = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Float[np.ndarray, " pairs"]]


def check_lonlat(positions: Places | None) -> None:
    """Refuse positions that are no longitudes and latitudes in degrees."""
    if positions is None or positions.shape[1] != 2:
        raise ValueError("lonlat=True needs positions with two columns: longitude, then latitude.")
    for column, name, most in ((1, "latitude", 90), (0, "longitude", 360)):
        beyond = np.flatnonzero(np.abs(positions[:, column]) > most)
        if len(beyond):
            row = beyond[0]
            raise ValueError(
                f"positions: row {row} has the {name} {positions[row, column]:g}, which is past "
                f"{most}. With lonlat=True each row is a longitude and then a latitude, in degrees."
            )


class Ruler:
    """Measures between some places.

    Parameters
    ----------
    positions
        A row for each site.
    lonlat
        Whether they are longitudes and latitudes. Distances are then in km.
    """

    def __init__(self, positions: Places, lonlat: bool) -> None:
        self._lonlat = lonlat
        self._points = np.asarray(positions, float)
        if lonlat:  # as points in space, between which a chord is straight
            longitude, latitude = np.radians(self._points).T
            around = np.cos(latitude) * np.stack([np.cos(longitude), np.sin(longitude)])
            self._points = EARTH_KM * np.column_stack([*around, np.sin(latitude)])

    def _along_the_ground(self, straight: np.ndarray) -> np.ndarray:
        """The distances that belong to some straight lines between the points."""
        if not self._lonlat:
            return straight
        return 2 * EARTH_KM * np.arcsin(np.minimum(straight / (2 * EARTH_KM), 1))

    def from_sites(self, sources: slice) -> Float[np.ndarray, "sources sites"]:
        """The distances from some sites to all."""
        squares = sum((axis[sources, None] - axis) ** 2 for axis in self._points.T)
        return self._along_the_ground(np.sqrt(squares))

    def _all_pairs(self) -> Iterator[Block]:
        """Every pair, for a few sources at a time."""
        sites = len(self._points)
        rows = max(1, PAIRS_A_BLOCK // sites)
        for first in range(0, sites, rows):
            distances = self.from_sites(slice(first, first + rows))
            sources, targets = np.indices(distances.shape, np.int32)
            yield sources.ravel() + first, targets.ravel(), distances.ravel()

    def pairs_within(self, reach: float) -> Iterator[Block]:
        """The pairs up to about a distance apart, a block at a time, by source and then target."""
        if reach == np.inf:
            yield from self._all_pairs()
            return
        # No chord is longer than its arc, and the margin outweighs rounding.
        radius = reach * (1 + 1e-9)
        tree = scipy.spatial.KDTree(self._points)
        running = np.cumsum(tree.query_ball_point(self._points, radius, return_length=True))
        pairs = int(running[-1])
        checks.fits_in_memory(
            f"A kernel of {pairs:,} pairs", 48 * pairs, "Give it a shorter reach."
        )
        cuts = np.searchsorted(running, np.arange(PAIRS_A_BLOCK, pairs, PAIRS_A_BLOCK))
        for sources in np.split(np.arange(len(self._points), dtype=np.int32), np.unique(cuts)):
            own = scipy.spatial.KDTree(self._points[sources])
            found = own.sparse_distance_matrix(tree, radius, output_type="ndarray")
            found = found[np.argsort(found["i"] * len(self._points) + found["j"])]
            distances = self._along_the_ground(found["v"])
            yield sources[found["i"]], found["j"].astype(np.int32), distances
