"""The data that a filter or a fit has seen, and how later times stand to them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.calendars import Cadence
from jaxgrid.inference.observations import Observations


class Past(NamedTuple):
    """The rows so far, with all keys' columns side by side."""

    ts: np.ndarray
    dates: np.ndarray | None
    values: Float[np.ndarray, "times columns"]
    cadence: Cadence

    def dates_of(self, ts: np.ndarray) -> np.ndarray | None:
        """The dates of other times, if the data have dates."""
        calendar = self.cadence.calendar
        return None if self.dates is None or calendar is None else calendar.dates_of(ts)

    def times_of(self, ts: ArrayLike) -> np.ndarray:
        """Numbers, from numbers or dates."""
        if np.asarray(ts).dtype.kind not in "MUO":
            return checks.increasing("ts", ts)
        if self.dates is None or self.cadence.calendar is None:
            raise ValueError(
                f"ts must be numbers, since the data have no dates, not {checks.brief(ts)}."
            )
        return checks.increasing("ts", self.cadence.calendar.times_of(ts))

    def _shares_its_clock(self, data: Observations) -> bool:
        """Whether other data have two or more of these rows, and each at the same time.

        Where the unit is an average, as for dates two months apart, a calendar would shift them.
        """
        if self.dates is None or data.dates is None or data.has_only_dates:
            return False
        _, own, theirs = np.intersect1d(self.dates, data.dates, return_indices=True)
        return len(own) > 1 and np.array_equal(self.ts[own], data.ts[theirs])

    def on_its_clock(self, data: Observations) -> Observations:
        """Other data, whose dates decide their times where both have dates."""
        calendar = self.cadence.calendar
        if self.dates is None or calendar is None:
            return data
        if self._shares_its_clock(data):
            return data
        if len(self.ts) == 1 and calendar.unit == "day":  # one row cannot show its unit
            calendar = dataclasses.replace(calendar, unit=data.unit or "day")
        return data.on_calendar(calendar)
