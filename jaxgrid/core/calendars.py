"""How a model's time stands to dates, and how often its data come.

Time is counted in a unit of the user's choice. A day or a week is a fixed number of days. A month
or a year is not, so those are counted on the calendar: one month after 31 January is 28 February.
"""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgrid.core import checks

#: The units that have a name, in days and in calendar months.
DAYS_IN = {"day": 1.0, "week": 7.0}
MONTHS_IN = {"month": 1.0, "quarter": 3.0, "half-year": 6.0, "year": 12.0}
DAY = np.timedelta64(1, "D")
#: A span within this share of an interval of a whole number of them is that number. It lets
#: months of 28 to 31 days pass as equal.
NEARLY_WHOLE = 0.12

#: One of the names above, or a number of days.
Unit = str | float


def _shift_to_a_first(dates: np.ndarray) -> int | None:
    """The days that take every date to the first of a month, where one number does."""
    days = dates.astype("datetime64[D]")
    day_of_month = int((days[0] - days[0].astype("datetime64[M]")) / DAY) + 1
    for shift in (1, 1 - day_of_month):
        shifted = dates + shift * DAY
        if (shifted == shifted.astype("datetime64[M]")).all():
            return shift
    return None


def _in_months(dates: np.ndarray) -> np.ndarray:
    """Months since 1970, with the days as a fraction of their own month."""
    month = dates.astype("datetime64[M]")
    length = (month + np.timedelta64(1, "M")).astype("datetime64[D]") - month
    return month.astype(float) + (dates - month) / length


def _after_days(dates: np.ndarray, days: np.ndarray) -> np.ndarray:
    """To the day where all are whole, and otherwise to the second."""
    if np.allclose(days, np.round(days), rtol=0, atol=1e-3):
        return dates + np.round(days).astype("timedelta64[D]")
    return dates + np.round(days * 86_400).astype("timedelta64[s]")


def _from_months(months: np.ndarray) -> np.ndarray:
    """The inverse of `_in_months`."""
    whole = np.floor(months + 1e-6).astype(int)
    first = whole.astype("datetime64[M]").astype("datetime64[D]")
    length = ((whole + 1).astype("datetime64[M]") - first) / DAY
    return _after_days(first, (months - whole) * length)


def checked_unit(unit: object) -> Unit:
    """A unit's name, or its length in days."""
    if isinstance(unit, numbers.Real):
        return float(checks.positive("unit", unit))
    checks.one_of("unit, unless a number of days", unit, [*DAYS_IN, *MONTHS_IN])
    return str(unit)


def unit_shown_by(ts: np.ndarray, dates: np.ndarray) -> Unit | None:
    """The unit of time that pairs of times and dates imply, or None if there is only one pair."""
    if len(ts) < 2:
        return None
    elapsed = ts - ts[0]
    days = (dates - dates[0]) / DAY
    for name, length in DAYS_IN.items():
        if np.allclose(days, length * elapsed, rtol=0, atol=1e-3):
            return name
    shift = _shift_to_a_first(dates)
    if shift is not None:
        months = _in_months(dates + shift * DAY)
        for name, length in MONTHS_IN.items():
            if np.allclose(months - months[0], length * elapsed, rtol=0, atol=0.02):
                return name
    return float(days[-1] / elapsed[-1])


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Turns times into dates and back.

    Attributes
    ----------
    time, date
        One time, and its date.
    unit
        The unit of time.
    shift
        Months are counted from the day that lies so many days before the first: 1 for month ends.
    """

    time: float
    date: np.datetime64
    unit: Unit = "day"
    shift: int = 0

    @classmethod
    def through(cls, ts: np.ndarray, dates: np.ndarray, unit: Unit) -> "Calendar":
        """The one on which the last of these times has the last of these dates."""
        shift = _shift_to_a_first(dates)
        if shift is None:
            shift = _shift_to_a_first(dates[-1:])
        return cls(float(ts[-1]), dates[-1], unit, shift or 0)

    @property
    def _days_in_a_unit(self) -> float:
        return DAYS_IN[self.unit] if isinstance(self.unit, str) else self.unit

    def months_at(self, dates: ArrayLike) -> np.ndarray:
        """Dates as a count of months, which is whole on this calendar's own day of the month."""
        return _in_months(np.asarray(dates, "datetime64") + self.shift * DAY)

    def dates_at(self, months: np.ndarray) -> np.ndarray:
        """The inverse of `months_at`."""
        return _from_months(months) - self.shift * DAY

    def dates_of(self, ts: ArrayLike) -> np.ndarray:
        """The date of each time: to the day where all are whole days, or else the second."""
        elapsed = np.asarray(ts, float) - self.time
        if self.unit in MONTHS_IN:
            return self.dates_at(self.months_at(self.date) + elapsed * MONTHS_IN[str(self.unit)])
        return _after_days(np.asarray(self.date), elapsed * self._days_in_a_unit)

    def times_of(self, dates: ArrayLike) -> np.ndarray:
        """The time of each date."""
        if self.unit in MONTHS_IN:
            months = self.months_at(dates) - self.months_at(self.date)
            return self.time + months / MONTHS_IN[str(self.unit)]
        days = (np.asarray(dates, "datetime64") - self.date) / DAY
        return self.time + days / self._days_in_a_unit


def interval_shown_by(ts: np.ndarray, dates: np.ndarray | None) -> float | str | None:
    """The usual gap between rows: a length of time, "month", or None if there is only one row."""
    if len(ts) < 2:
        return None
    gaps = np.diff(ts)
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    if dates is None or (shift := _shift_to_a_first(dates)) is None:
        return usual
    months = np.diff(_in_months(dates + shift * DAY))
    is_monthly = np.quantile(months, 0.5, method="lower") == 1
    return "month" if is_monthly and unit_shown_by(ts, dates) not in MONTHS_IN else usual


class Cadence(NamedTuple):
    """How often data come: every so many units of time, or every "month" of a calendar."""

    interval: float | str
    calendar: Calendar | None = None

    def _position(self, ts: ArrayLike) -> np.ndarray:
        """Times as a running count of intervals, from an origin that does not matter."""
        if not isinstance(self.interval, str):
            return np.asarray(ts, float) / self.interval
        assert self.calendar is not None
        return self.calendar.months_at(self.calendar.dates_of(ts))

    def intervals(self, begin: ArrayLike, end: ArrayLike) -> np.ndarray:
        """How many intervals lie between two times, fractions included."""
        return self._position(end) - self._position(begin)

    def whole_intervals(self, begin: ArrayLike, end: ArrayLike) -> np.ndarray:
        """How many intervals lie between two times, or zero where that is no whole number."""
        count = self.intervals(begin, end)
        return np.where(abs(count - np.round(count)) <= NEARLY_WHOLE, np.round(count), 0).astype(
            int
        )

    def after(self, time: float, intervals: ArrayLike) -> np.ndarray:
        """The times so many intervals after one, or for negative numbers before it."""
        if not isinstance(self.interval, str):
            return time + self.interval * np.asarray(intervals)
        assert self.calendar is not None
        return self.calendar.times_of(self.calendar.dates_at(self._position(time) + intervals))

    def __str__(self) -> str:
        return "a month" if isinstance(self.interval, str) else f"{self.interval:g}"
