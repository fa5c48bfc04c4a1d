"""The times of the observations: where they count from, and the span that each count covers.

A count of events covers the time since the row before. So where rows are missing, empty ones are
put back; otherwise a count after a gap would be taken for the events of the whole gap.
"""

from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.io.cases.clocks import Clock
from jaxgrid.io.cases.options import Options
from jaxgrid.io.cases.times import start_of

# A gap of more intervals than this gets only the row that ends it.
LONGEST_GAP = 1000


class NeedsDates(ValueError):
    """A start was given for a table whose times are plain numbers."""


class Spacing(NamedTuple):
    """The times of the observations, where each row of the table goes, and what a count covers."""

    #: The observations' times, and the index among them of each of the clock's.
    ts: np.ndarray
    places: np.ndarray
    dates: np.ndarray | None
    #: For the reader's report.
    interval: str
    #: What each count covers, where that is the same for all: a length of time, or "month".
    covers: float | str | None


def as_dates(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as dates: to the day, or if any has a fraction to the second."""
    seconds = np.round(np.asarray(days) * 86_400).astype("datetime64[s]")
    return seconds if np.any(np.round(days, 6) % 1) else seconds.astype("datetime64[D]")


def _months(days: np.ndarray, are_months: bool) -> np.ndarray | None:
    """For the first or last days of months, every such day from one before them. Otherwise None."""
    if np.any(days % 1) or len(days) < 3 and not are_months:
        return None
    for shift in (1, 0):
        dates = as_dates(days + shift)
        months = dates.astype("datetime64[M]")
        if (months == dates).all() and (are_months or np.median(np.diff(months).astype(int)) == 1):
            one = np.timedelta64(1, "M")
            firsts = np.arange(months[0] - one, months[-1] + one, one)
            return firsts.astype("datetime64[D]").astype(float) - shift
    return None


def _usual_step(gaps: np.ndarray) -> float | None:
    """Where at least half of the gaps are one interval and the rest are multiples of it."""
    if len(gaps) < 2:
        return None
    multiples = gaps / gaps.min()
    single = multiples < 1.5
    whole = np.allclose(multiples, np.round(multiples), atol=1e-3, rtol=0)
    return (
        gaps[single].mean()
        if whole and single.mean() >= 0.5 and single.sum() > (len(gaps) > 2)
        else None
    )


def _filled(ts: np.ndarray, step: float, longest: float) -> np.ndarray:
    """The times, with those put back that absent rows would have had."""
    lost = [ts[:1][ts[:1] > step * 1.001] - step]
    for a, b in zip(ts, ts[1:]):
        count = (b - a) / step
        if count > 1.001:
            is_whole = abs(count - round(count)) < 2e-3 and count < longest
            if is_whole:
                lost.append(np.linspace(a, b, round(count) + 1)[1:-1])
            else:
                lost.append(np.array([b - step]))
    return np.sort(np.concatenate([ts, *lost]))


def _for_events(
    ts: np.ndarray, floats: bool, options: Options, weekly: bool
) -> tuple[np.ndarray, float]:
    """The times with the missing ones put back, and by how much all were moved to follow t0."""
    gaps = np.diff(ts)
    span = options.span
    if span and len(gaps) and gaps.min() < 0.999 * span:
        raise ValueError(f"interval is {span:g}, but two rows are only {gaps.min():g} apart.")
    step = span or _usual_step(gaps)
    if not floats:
        shift = 0.0
    elif span:
        shift = span
    elif len(gaps):
        shift = gaps.min()
    else:
        shift = 7 if weekly else 1
    # A running total's rise covers the time since the row before, whatever that is.
    if options.interval == "since_previous" or options.has_only_running_totals and not span:
        return ts + shift, shift
    step = step or (7 if weekly and np.any(gaps == 7) and len(gaps) > 1 else None)
    if options.absent == 0 and len(gaps):
        return _filled(ts + shift, step or gaps.min(), np.inf), shift
    if not span and len(gaps) and np.ptp(gaps) > 2e-3 * gaps.min():
        reading = (
            f"cover {step:g}, with the absent rows missing"
            if step
            else "cover the time since the row before"
        )
        checks.warn(
            f"The rows are unevenly spaced, {gaps.min():g} to {gaps.max():g} apart. Each count is "
            f"taken to {reading}. Say which is meant, "
            f'with interval={step or gaps.min():g} or interval="since_previous". If an absent '
            "row means no case, pass absent=0."
        )
    return (_filled(ts + shift, step, LONGEST_GAP) if step else ts + shift), shift


def _binned(values: np.ndarray, step: float, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """For a line list: the end of each case's interval, and of every interval."""
    ends = np.ceil((values - origin) / step - 1e-9)
    checks.fits_in_memory("The intervals", 64 * np.ptp(ends), "Look for a mistyped date.")
    return origin + step * ends, origin + step * np.arange(
        min(ends.min(), 1) if origin else ends.min(), ends.max() + 1
    )


def _warn_of_an_unfinished_interval(last_case: float, end: float, step: float) -> None:
    """For a line list that stops before its last interval does."""
    seen, last, before = as_dates(np.array([last_case, end, end - step]))
    checks.warn(
        f"The last case is dated {seen}, and its interval runs to {last}, so the last count may be "
        f'of an unfinished interval. If the list ends there, leave it out with .until("{before}").'
    )


def _covered(ts: np.ndarray, interval: str, options: Options) -> float | str | None:
    """The interval, where every count of events is known to cover just that."""
    if interval == "a month":
        return "month"
    if options.span or not options.events:
        return options.span
    if options.interval == "since_previous" or len(ts) < 2:
        return None
    gaps = np.diff(ts)
    return float(gaps.min()) if np.ptp(gaps) <= 2e-3 * gaps.min() else None


def spacing_of(clock: Clock, options: Options, counts_events: bool) -> Spacing:
    """From a table's times. Only where it `counts_events` does the span of a row matter."""
    values, are_dates, periods, is_doubtful = clock.times
    if is_doubtful:
        checks.warn(
            "The years and weeks are read as ISO weeks, which end on Sundays, a day after the "
            'MMWR\'s. Say which they are, with weeks="iso" or weeks="mmwr".'
        )
    if options.start is not None and not are_dates:
        raise NeedsDates("start= needs dates, and these times are plain numbers. Leave it out.")
    origin = start_of(options, clock.cells) if options.start is not None else None
    if are_dates and counts_events:
        stamps = np.unique(values)
        # The hour of a daily report wanders, and its count is still that day's.
        wanders = np.ptp(stamps % 1) > 1e-6 and len(np.unique(np.floor(stamps))) == len(stamps)
        values = np.floor(values) if wanders or options.line_list else values
    elif periods == "months":  # a level is dated by its month's first day
        values = as_dates(values).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    if origin is not None and values.min() < origin:
        raise ValueError(
            f"{as_dates(values.min())} lies before start, {as_dates(np.array(origin))}."
        )

    every = np.unique(values)
    floats = are_dates and origin is None
    asked = options.interval in (None, "month") and not (options.line_list and not periods)
    months = (
        _months(every, periods == "months" or options.interval == "month")
        if are_dates and asked
        else None
    )
    if options.interval == "month" and months is None:
        raise ValueError('interval="month" needs months, or their first or last days.')
    if counts_events and months is not None:
        origin = months[0] if origin is None else origin
        ts = (every if options.has_only_running_totals else months[months > origin]) - origin
        ts = np.union1d(ts, every - origin)
        interval = "a month"
    elif options.line_list:
        step = options.span or (7 if periods else 1)
        first = every[0] - (7 if periods else 1) if floats else origin or 0.0
        last_case = every[-1]
        values, every = _binned(values, step, every[0] - step if periods else first)
        if are_dates and every[-1] > last_case:
            _warn_of_an_unfinished_interval(last_case, every[-1], step)
        origin = first
        ts = every - first
        interval = f"{step:g}"
    else:
        origin = every[0] if floats else origin or 0.0
        ts, shift = (
            _for_events(every - origin, floats, options, "weeks" in periods)
            if counts_events
            else (every - origin, 0.0)
        )
        origin = origin - shift
        gaps = np.diff(ts)
        interval = (
            ""
            if not len(gaps)
            else f"{gaps.min():g}"
            + (f" to {gaps.max():g}" if np.ptp(gaps) > 2e-3 * gaps.min() else "")
        )
    index = np.searchsorted((ts[1:] + ts[:-1]) / 2, values - origin)
    dates = as_dates(ts + origin) if are_dates else None
    if clock.dates is not None and np.ptp(values):
        dates = as_dates(
            clock.dates.min() + (ts - values.min()) * np.ptp(clock.dates) / np.ptp(values)
        )
    covers = _covered(ts, interval, options)
    if are_dates and interval and interval != "a month":
        interval += " day" + ("s" if interval != "1" else "")
    return Spacing(
        ts, index, dates, interval + (f" ({periods})" if "weeks" in periods else ""), covers
    )
