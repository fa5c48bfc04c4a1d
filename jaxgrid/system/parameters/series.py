"""A parameter given at points in time, such as the weather or a census."""

from typing import ClassVar

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import get
from jaxgrid.core.dates import Times
from jaxgrid.formula.bound import Interval, hull
from jaxgrid.system.parameters.base import Breaks, Place
from jaxgrid.system.parameters.table import Timetable


class Series(Timetable):
    """Straight lines between points, and flat before the first and after the last.

    Parameters
    ----------
    times
        Increasing times, or dates.
    values
        Of shape `(times,)` or `(times, *space.shape)`.

    Examples
    --------
    >>> population = Series([0, 365, 730], [10_000, 10_400, 10_650])
    """

    drifts: ClassVar[bool] = True

    def __init__(self, times: Times, values: object) -> None:
        super().__init__(times, values)

    def described(self) -> Description:
        return super().described() | {"kind": "Series"}

    def prepared(self, name: str, t0: Numbers, span: Numbers) -> Values:
        times = self.times_since(t0)
        return times.high + times.low

    def breaks(self, name: str, t0: Values, span: Numbers) -> Breaks:
        return Breaks(self.times_since(t0), np.arange(len(self.times) + 1))

    def _between(self, place: Place, time: Numbers) -> tuple[Values, Values, Values]:
        """The points before and after a time, and how far it lies from one to the other."""
        xp = checks.namespace(place, time)
        points = xp.asarray(place.prepared)
        passed = place.segment
        if passed is None:
            passed = xp.searchsorted(points, time, side="right")
        before = xp.maximum(passed - 1, 0)
        after = xp.minimum(passed, len(points) - 1)
        gap = points[after] - points[before]
        share = (time - points[before]) / xp.where(gap > 0, gap, 1)
        # Not `clip`, whose derivative is a half at the points themselves.
        return before, after, xp.where(share < 0, 0, xp.where(share > 1, 1, share))

    def at(self, place: Place, time: Numbers) -> Values:
        before, after, share = self._between(place, time)
        return self.row(before) + share * (self.row(after) - self.row(before))

    def at_site(self, place: Place, time: Values, site: Values) -> Values:
        if not self.is_field:
            return self.at(place, time)
        before, after, share = self._between(place, time)
        sites = self.values[0].size
        cells = self.values.ravel()
        first, last = (get(cells, row * sites + site.astype(row.dtype)) for row in (before, after))
        return first + share * (last - first)

    def bounds(self, place: Place, begin: Numbers, end: Numbers) -> Interval:
        ends = self.at(place, begin), self.at(place, end)
        return hull(checks.namespace(ends), *ends)
