"""Sites that have places and no links."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.space import labels
from jaxgrid.space.network import Network


class Points(Network):
    """Sites at given places, such as farms or villages. Nobody moves between them by `mu`.

    They act on each other through a kernel of distance, a `Matrix`, a `Hop` or `Moves`. Where few
    of many are infected, the samplers' work follows the outbreak.

    Parameters
    ----------
    positions
        Coordinates of shape (sites, axes). A table's index gives the default names.
    names
        One distinct name for each site. Values by site may then be given by label.
    lonlat
        Whether each position is a longitude and then a latitude, in degrees. Distances are then
        great circles, in km.

    Examples
    --------
    >>> cities = Points([[-0.13, 51.51], [2.35, 48.86]], ["London", "Paris"], lonlat=True)
    >>> round(float(cities.distances()[0, 1]))
    343
    """

    def __init__(
        self, positions: ArrayLike, names: Sequence[Any] | None = None, lonlat: bool = False
    ) -> None:
        table: Any = labels.as_pandas(positions)
        if not isinstance(table, dict) and (not np.ndim(table) or not len(table)):
            raise ValueError(f"positions must have a row for each site, not {checks.brief(table)}.")
        if names is None and isinstance(table, dict):
            names = list(table)
        elif names is None and labels.is_frame(table) and not labels.is_default_index(table.index):
            names = list(table.index)
        no_links = scipy.sparse.csr_array((len(table), len(table)))
        super().__init__(no_links, names, table, lonlat=lonlat)

    def describe(self) -> Description:
        described = dict(super().describe())
        del described["rates"]
        return described

    def __repr__(self) -> str:
        return f"Points({self.size:,} sites{', by longitude and latitude' if self.lonlat else ''})"
