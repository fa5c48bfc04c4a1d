"""A column of times: numbers, dates, weeks or months.

A cell such as 2021-01 or 03/04/2024 can be read in two ways. The whole column and its name are
weighed, and where they leave both readings standing the reader names them and stops.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import epiweeks
import numpy as np
import pandas

from jaxgrid.core import numerals
from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import folded
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import (
    NUMERIC_PAIRS,
    Day,
    Period,
    Yearless,
    as_ordinal,
    is_date,
    period_in,
    time_in,
)
from jaxgrid.io.cases.options import Options

# A spreadsheet's day numbers count from here. These are the years 1927 to 2173.
SERIAL_ORIGIN = pandas.Timestamp("1899-12-30")
SERIALS = (10_000, 100_000)
# The years 1990 to 2049, which are taken for dates where no name says what they are.
RECENT_SERIALS = 32_874, 54_789
EPOCH = pandas.Timestamp("1970-01-01")
DAY = pandas.Timedelta(days=1)
SYSTEMS = {"iso": "ISO", "mmwr": "CDC"}
#: The Americas number their epidemiological weeks as the MMWR does, and Europe as ISO does.
MMWR_NAMES = r"mmwr|epi ?week|cdc|semana epi"
ISO_NAMES = r"\biso|\b[km]w\b|woche|settimana|vecka|\bu[gk]e\b|viikko|tydzien|tyden"
#: Counts of seconds since 1970 that are taken for dates: the years 1980 to 2099.
UNIX_SECONDS = 315_532_800, 4_102_444_800


class DoubtfulWeeks(ValueError):
    """Nothing says which calendar the weeks are of, and it matters."""


class Times(NamedTuple):
    """A column's times as numbers, or as days since 1970 if they `are_dates`."""

    #: Plain numbers, or if they `are_dates` days since 1970. A week or a month is its last day.
    values: np.ndarray
    are_dates: bool = False
    #: "ISO weeks", "MMWR weeks", "months" or "".
    periods: str = ""
    #: Whether columns of a year and a week were taken for ISO's, as the MMWR's are headed alike.
    is_doubtful: bool = False


def days_of(date: datetime.date) -> float:
    """A date as days since 1970."""
    return (pandas.Timestamp(date) - EPOCH) / DAY


class Column(NamedTuple):
    """Distinct cells, and what surrounds them."""

    cells: Sequence[Cell]
    place: Callable[[int], str]
    name: Cell
    #: The names of the table's columns.
    header: Sequence[Cell]
    delimiter: str | None
    #: What to do where the day and the month cannot be told apart.
    remedy: str = "Pass dayfirst=True or False, or write dates as YYYY-MM-DD."

    def said(self, k: int) -> str:
        """A cell's place and text. One joined from several columns has no text of its own."""
        cell = self.cells[k]
        return f"{self.place(k)}: " + ("the time" if isinstance(cell, tuple) else repr(str(cell)))


def _day_first(column: Column, days: Sequence[Day]) -> bool:
    """Whether dates such as 03/04/2024 begin with the day, as far as the column itself shows."""
    doubtful = {k: day for k, day in enumerate(days) if day.either_way}
    for day in doubtful.values():
        if max(day.day, day.month) > 12:
            return day.day > 12
    for k, day in doubtful.items():
        if not day.dotted and day.day != day.month:
            raise ValueError(
                f"{column.said(k)} is ambiguous, since it could begin with the day or the month. "
                f"{column.remedy}"
            )
    return True


def _dates(column: Column, days: Sequence[Day], dayfirst: bool | None) -> Times:
    """Some dates, with the order of day and month settled by all of them together."""
    order = _day_first(column, days) if dayfirst is None else dayfirst
    values = []
    for k, day in enumerate(days):
        try:
            values.append(days_of(day.resolved(order)))
        except (ValueError, OverflowError):
            raise ValueError(f"{column.said(k)} is not a date; write it as YYYY-MM-DD.") from None
    return Times(np.array(values), True)


def _kind_of_period(
    column: Column, periods: Sequence[Period], options: Options, numeric: bool
) -> str:
    """ "week" or "month", from the cells, the options or the column's name."""
    if said := {period.kind for period in periods} - {""}:
        if len(said) > 1:
            raise ValueError(f"{column.place(0)}: the times mix weeks and months.")
        return said.pop()
    if options.weeks or options.interval == "month":
        return "week" if options.weeks else "month"
    if words.says(column.name, words.MONTH):
        return "month"
    if words.says(column.name, words.WEEK) or any(period.part > 12 for period in periods):
        return "week"
    # Weeks would leave most of a year empty between one year's twelfth and the next one's first.
    spans_years = len({period.year for period in periods}) > 1
    hints_at_weeks = any(
        re.search("week|woch|semai|seman|hebdo", words.plain(x)) for x in column.header
    )
    if spans_years or not (numeric or hints_at_weeks):
        return "month"
    raise ValueError(
        f"{column.said(0)} is ambiguous: it could be a week or a month. Pass "
        'weeks="iso" or weeks="mmwr" for weeks, or interval="month".'
    )


def _calendar_named(column: Column) -> str | None:
    """The calendar that the weeks' own column names, or failing that another column."""
    own = words.plain(column.name)
    if re.search(MMWR_NAMES, own):
        return "mmwr"
    if re.search(ISO_NAMES, own) or re.fullmatch(r"\d{4}-?K?W\d\d", str(column.cells[0])):
        return "iso"
    others = [words.plain(name) for name in column.header]
    if any(re.search(r"mmwr|epi ?year|ilitotal", name) for name in others):
        return "mmwr"
    return "iso" if any(re.search(r"\biso ?year", name) for name in others) else None


def _weeks(column: Column, periods: Sequence[Period], asked: str | None) -> Times:
    """Each week's last day, in the calendar that was `asked` for or that the table fits."""
    readings = {}
    invalid = 0
    systems = [asked] if asked else SYSTEMS
    for system in systems:
        ends = []
        for k, period in enumerate(periods):
            try:
                ends.append(
                    days_of(epiweeks.Week(period.year, period.part, SYSTEMS[system]).enddate())
                )
            except ValueError:
                invalid = k
                break
        else:
            readings[system] = np.array(ends)
    if not readings:
        calendar = f"the {asked.upper()} calendar" if asked else "the ISO or the MMWR calendar"
        raise ValueError(f"{column.said(invalid)} is no week of {calendar}.")
    system = next(iter(readings))
    is_doubtful = False
    if len(readings) == 2:
        named = _calendar_named(column)
        days_apart = np.abs(readings["iso"] - readings["mmwr"])
        if named is None and days_apart.max() > 1:
            raise DoubtfulWeeks(
                f"{column.said(int(np.argmax(days_apart)))} is another week in the ISO calendar "
                "than in the MMWR calendar, since a year may have 53 in one calendar and 52 in "
                "the other. "
                'Pass weeks="iso" or weeks="mmwr".'
            )
        system = named or "iso"
        is_doubtful = named is None and isinstance(column.cells[0], Period)
    return Times(readings[system], True, f"{system.upper()} weeks", is_doubtful)


def _periods(
    column: Column, periods: Sequence[Period], options: Options, numeric: bool = False
) -> Times:
    """Each week's or month's last day."""
    if _kind_of_period(column, periods, options, numeric) == "week":
        return _weeks(column, periods, options.weeks)
    for k, period in enumerate(periods):
        if not 1 <= period.part <= 12:
            raise ValueError(
                f'{column.said(k)} is no month. For weeks pass weeks="iso" or weeks="mmwr".'
            )
    ends = (pandas.Timestamp(p.year, p.part, 1) + pandas.offsets.MonthEnd() for p in periods)
    return Times(np.array(list(map(days_of, ends))), True, "months")


def _months_of_short_years(column: Column, found: Sequence[Yearless]) -> list[Period]:
    """Jan-21, Feb-21 and Mar-21 are months, where Jan-21, Jan-22 and Jan-23 are days."""
    months = sorted(12 * (x.maybe_year or 0) + x.month for x in found)
    follow = len(months) > 1 and np.median(np.diff(months)) == 1
    if all(x.maybe_year for x in found) and (follow or words.says(column.name, words.MONTH)):
        return [Period(x.maybe_year or 0, x.month, "month") for x in found]
    raise ValueError(f"{column.said(0)} has no year; write dates as YYYY-MM-DD.")


def _day_in_digits(text: str) -> Day:
    """The day of 20240131, or of 202401311830 with its hour and any minutes and seconds."""
    year, month, day = int(text[:4]), int(text[4:6]), int(text[6:8])
    if len(text) == 8:
        return Day(year, month, day)
    minutes = text[10:12] or "00"
    seconds = text[12:] or "00"
    return Day(year, month, day, f"{text[8:10]}:{minutes}:{seconds}")


def _from_numbers(column: Column, options: Options) -> Times:
    """Times that are all digits, which may still spell dates, weeks or seconds."""
    texts = [folded(cell) for cell in column.cells]
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text) for text in texts):
        return _dates(column, list(map(_day_in_digits, texts)), None)
    pairs = [pair for text in texts if (pair := period_in(text, NUMERIC_PAIRS))]
    if len(pairs) == len(texts) and all(1 <= pair.part <= 53 for pair in pairs):
        # 2020.25 is a number, unless the column's name says otherwise.
        named = words.says(column.name, words.WEEK | words.MONTH) or options.weeks
        if named or all(text.isdigit() for text in texts):
            return _periods(column, pairs, options, numeric=True)
    values = numerals.numbers(
        list(map(as_ordinal, column.cells)),
        column.place,
        column.delimiter,
        options.decimal,
        counts=False,
        remedy="Write times as numbers, as YYYY-MM-DD or as YYYY-Www.",
    )
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d)([0-5]\d){0,2}", x) for x in texts):
        return _dates(column, list(map(_day_in_digits, texts)), None)
    for ticks_a_second in (1, 1e3, 1e6, 1e9):
        seconds = values / ticks_a_second
        if UNIX_SECONDS[0] <= seconds.min() and seconds.max() < UNIX_SECONDS[1]:
            return Times(seconds / 86_400, True)
    dated = options.start is not None or words.says(column.name, words.DATE)
    first, last = SERIALS if dated else RECENT_SERIALS
    if (dated or column.name == "") and first <= values.min() and values.max() < last:
        return Times(values + days_of(SERIAL_ORIGIN), True)
    return Times(values)


def read_times(column: Column, options: Options) -> Times:
    """A column of times, which must all be of one kind."""
    found = [time_in(cell) for cell in column.cells]
    if not any(found):
        return _from_numbers(column, options)
    first = next(filter(None, found))
    for k, each in enumerate(found):
        if isinstance(each, Yearless) and not isinstance(first, Yearless):
            raise ValueError(f"{column.said(k)} has no year; write dates as YYYY-MM-DD.")
        if type(each) is not type(first):
            raise ValueError(
                f"{column.said(k)} is not a date like the others; write it as YYYY-MM-DD."
            )
    if days := [x for x in found if isinstance(x, Day)]:
        return _dates(column, days, options.dayfirst)
    periods = [x for x in found if isinstance(x, Period)]
    yearless = [x for x in found if isinstance(x, Yearless)]
    return _periods(column, periods or _months_of_short_years(column, yearless), options)


def start_of(options: Options, cells: Sequence[Cell]) -> float:
    """`start` in days since 1970. The column's own dates show whether its day comes first."""
    start = (
        pandas.Timestamp(options.start)
        if isinstance(options.start, np.datetime64)
        else options.start
    )
    if not is_date(start):
        raise ValueError(f"start must be a date such as 2024-01-31, not {start!r}.")
    alike = [
        cell for cell in cells if isinstance(time_in(start), Day) and isinstance(time_in(cell), Day)
    ]
    times = read_times(Column([start, *alike], lambda _: "start", "", (), None), options)
    if times.periods == "months":
        return days_of((EPOCH + times.values[0] * DAY).replace(day=1))
    return times.values[0]
