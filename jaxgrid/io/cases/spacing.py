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
NEEDS_DATES = "start= needs dates, and these times are plain numbers. Leave it out."


class Spacing(NamedTuple):
    #: The observations' times, and the index among them of each of the clock's.
    ts: np.ndarray
    places: np.ndarray
    dates: np.ndarray | None
    #: For the reader's report.
    interval: str


def as_dates(days: np.ndarray) -> np.ndarray:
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


def next_months(dates: np.ndarray, count: int) -> np.ndarray | None:
    """Where the dates are the first or the last days of months, the next such. Otherwise None."""
    days = (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    if _months(days, are_months=False) is None:
        return None
    last = dates[-1].astype("datetime64[D]")
    shift = np.timedelta64(int(last != last.astype("datetime64[M]")), "D")
    months = (last + shift).astype("datetime64[M]") + np.arange(1, count + 1).astype("m8[M]")
    return months.astype("datetime64[D]") - shift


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
    lost = [ts[:1][ts[:1] > step * 1.001] - step]
    for a, b in zip(ts, ts[1:]):
        count = (b - a) / step
        if count > 1.001:
            is_whole = abs(count - round(count)) < 2e-3 and count < longest
            lost.append(
                np.linspace(a, b, round(count) + 1)[1:-1] if is_whole else np.array([b - step])
            )
    return np.sort(np.concatenate([ts, *lost]))


def _for_events(
    ts: np.ndarray, floats: bool, options: Options, weekly: bool
) -> tuple[np.ndarray, float]:
    """The times with the missing ones put back, and by how much all were moved to follow t0."""
    gaps, span = np.diff(ts), options.span
    if span and len(gaps) and gaps.min() < 0.999 * span:
        raise ValueError(f"interval is {span:g}, but two rows are only {gaps.min():g} apart.")
    step = span or _usual_step(gaps)
    shift = (span or (gaps.min() if len(gaps) else 7 if weekly else 1)) if floats else 0.0
    # A running total's rise covers the time since the row before, whatever that is.
    if options.interval == "since_previous" or options.cumulative and not span:
        return ts + shift, shift
    step = step or (7 if weekly and np.any(gaps == 7) and len(gaps) > 1 else None)
    if not span and len(gaps) and np.ptp(gaps) > 2e-3 * gaps.min():
        reading = (
            f"cover {step:g}, with the absent rows missing"
            if step
            else "cover the time since the row before"
        )
        checks.warn(
            f"The rows are unevenly spaced, {gaps.min():g} to {gaps.max():g} apart. Each count is "
            f"taken to {reading}. Say which is meant, "
            f'with interval={step or gaps.min():g} or interval="since_previous".'
        )
    return (_filled(ts + shift, step, LONGEST_GAP) if step else ts + shift), shift


def _binned(values: np.ndarray, step: float, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """For a line list: the end of each case's interval, and of every interval."""
    ends = np.ceil((values - origin) / step - 1e-9)
    checks.fits_in_memory("The intervals", 64 * np.ptp(ends), "Look for a mistyped date.")
    return origin + step * ends, origin + step * np.arange(
        min(ends.min(), 1) if origin else ends.min(), ends.max() + 1
    )


def spacing_of(clock: Clock, options: Options, counts_events: bool) -> Spacing:
    values, are_dates, periods = clock.times
    if options.start is not None and not are_dates:
        raise ValueError(NEEDS_DATES)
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

    every, floats = np.unique(values), are_dates and origin is None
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
        ts = (every if options.cumulative else months[months > origin]) - origin
        ts, interval = np.union1d(ts, every - origin), "a month"
    elif options.line_list:
        step = options.span or (7 if periods else 1)
        first = every[0] - (7 if periods else 1) if floats else origin or 0.0
        values, every = _binned(values, step, every[0] - step if periods else first)
        origin, ts, interval = first, every - first, f"{step:g}"
    else:
        origin = every[0] if floats else origin or 0.0
        ts, shift = (
            _for_events(every - origin, floats, options, "weeks" in periods)
            if counts_events
            else (every - origin, 0.0)
        )
        origin, gaps = origin - shift, np.diff(ts)
        interval = (
            ""
            if not len(gaps)
            else f"{gaps.min():g}" + f" to {gaps.max():g}" * bool(np.ptp(gaps) > 2e-3 * gaps.min())
        )
    index = np.searchsorted((ts[1:] + ts[:-1]) / 2, values - origin)
    dates = as_dates(ts + origin) if are_dates else None
    if clock.dates is not None and np.ptp(values):
        dates = as_dates(
            clock.dates.min() + (ts - values.min()) * np.ptp(clock.dates) / np.ptp(values)
        )
    if are_dates and interval and interval != "a month":
        interval += " day" + "s" * (interval != "1")
    return Spacing(ts, index, dates, interval + f" ({periods})" * ("weeks" in periods))
