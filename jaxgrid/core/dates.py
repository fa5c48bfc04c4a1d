"""Dates in the place of times. A date is kept as a number of days since 1970."""

import datetime
import re
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.calendars import DAY, Calendar
from jaxgrid.core.checks import Values

#: One time or several: numbers, dates, or text such as "2020-03-23".
Times = ArrayLike | jax.Array | datetime.date | list[Any] | tuple[Any, ...]

DAY_ZERO = np.datetime64("1970-01-01")
NO_EPOCH = '{} has a date, so t0 must be a date too, as in t0="2020-03-01". Time is then in days.'


def is_date(value: object) -> bool:
    """Whether a value is one date, or text that begins with a year, a month and a day."""
    if isinstance(value, str):
        return re.match(r"\s*\d{4}-\d\d-\d\d", value) is not None
    return isinstance(value, datetime.date | np.datetime64)


def _days_since_1970(name: str, date: Any) -> float:
    """One date, given as text or as any library's date. A time zone is dropped."""
    try:
        if isinstance(date, str):
            date = datetime.datetime.fromisoformat(date.strip())
        if isinstance(date, datetime.datetime):
            date = date.replace(tzinfo=None)  # the day is the one on the local calendar
        return float((np.datetime64(date, "s") - DAY_ZERO) / DAY)
    except (ValueError, TypeError):
        raise ValueError(f"{name} holds {date!r}, which is no date.") from None


def in_days(name: str, times: object) -> tuple[Values, Bool[np.ndarray, "..."]]:
    """Times as numbers, with each date in days since 1970, and which of them were dates."""
    if checks.is_traced(times):
        return checks.as_numbers(name, times), np.False_  # type: ignore[return-value]
    entries = np.asarray(times, object if isinstance(times, list | tuple) else None)
    if entries.dtype.kind == "M":
        return np.asarray((entries - DAY_ZERO) / DAY), np.ones(entries.shape, bool)
    listed = entries.ravel().tolist() if entries.dtype.kind in "OU" else []
    if not any(map(is_date, listed)):
        return checks.as_numbers(name, times), np.zeros(entries.shape, bool)
    days = [_days_since_1970(name, x) if is_date(x) else x for x in listed]
    were_dates = np.reshape([is_date(x) for x in listed], entries.shape)
    return checks.as_numbers(name, days).reshape(entries.shape), were_dates


def _are_floats(times: object) -> bool:
    """Whether some times are plainly no dates."""
    return isinstance(times, float) or isinstance(times, np.ndarray) and times.dtype.kind == "f"


def counted_from(epoch: float | None, name: str, times: object) -> Any:
    """Times with each date as the days since the `epoch`. Plain numbers stay as they are given."""
    if _are_floats(times):
        return times
    days, were_dates = in_days(name, times)
    if not were_dates.any():
        return times
    if epoch is None:
        raise ValueError(NO_EPOCH.format(name))
    return days - epoch * were_dates


def calendar_from(epoch: float) -> Calendar:
    """The calendar on which time is in days, and time 0 is the `epoch`."""
    (date,) = Calendar(0.0, DAY_ZERO).dates_of([epoch])
    return Calendar(0.0, date)


def dates_at(epoch: float | None, ts: Float[Values, "..."]) -> np.ndarray | None:
    """The dates of some times, or None for a run that has no dates."""
    return None if epoch is None else calendar_from(epoch).dates_of(ts)


def epoch_for(own: float | None, t0: Times) -> float | None:
    """The date of time 0, in days since 1970: a model's `own`, or else `t0` if that is a date."""
    if _are_floats(t0):
        return own
    days, is_date = in_days("t0", t0)
    if own is None and is_date.shape == () and is_date:
        return float(checks.finite("t0", days))
    return own


def moment_in_words(ts: np.ndarray, dates: np.ndarray | None, index: int) -> str:
    """One of some times, by its date if they have dates."""
    if dates is None:
        return f"t = {ts[index]:g}"
    return str(dates[index])
