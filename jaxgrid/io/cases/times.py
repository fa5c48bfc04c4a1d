"""A column of times: numbers, or dates counted in days."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.io import tables

CLOCK = r"(?:[ T,]+(\d{1,2}:\d\d.*))?"
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)[.日]?)?" + CLOCK)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + CLOCK)
WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)", re.IGNORECASE)
MONTH_NAME = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])",
    re.IGNORECASE,
)
# A spreadsheet's day numbers count from here. These are the years 1927 to 2173.
SERIAL_ORIGIN, SERIALS = pandas.Timestamp("1899-12-30"), (10_000, 100_000)


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    year_first = YEAR_FIRST.fullmatch(cell)
    if year_first and (year_first[3] or cell[4] != "."):  # 2020.5 is a number
        return True
    # A weekday and a month at most, so that a title which names a month is not taken for a date.
    brief = len(re.findall(r"[A-Za-z]{3,}", cell)) <= 2
    named = brief and MONTH_NAME.search(cell) and re.search(r"\d", cell)
    return bool(YEAR_LAST.fullmatch(cell) or WEEK.fullmatch(cell) or named)


def _day_first(cells: Sequence[Any], places: Sequence[str]) -> bool:
    """Whether dates such as 03/04/2024 begin with the day, as far as the column itself shows."""
    found = [
        (m, place)
        for c, place in zip(cells, places)
        if isinstance(c, str) and (m := YEAR_LAST.fullmatch(c))
    ]
    for match, _ in found:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for match, place in found:
        if match[2] != "." and int(match[1]) != int(match[3]):  # with dots the day comes first
            raise ValueError(
                f"{place}: the date {match[0]!r} is ambiguous, since it could begin with the day "
                "or the month. Pass dayfirst=True or False, or write dates as YYYY-MM-DD."
            )
    return True


def _date(cell: Any, place: str, dayfirst: bool) -> pandas.Timestamp:
    try:
        if isinstance(cell, str):
            if week := WEEK.fullmatch(cell):
                cell = datetime.date.fromisocalendar(int(week[1]), int(week[2]), 7)
            elif match := YEAR_LAST.fullmatch(cell):
                day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
                year = int(match[4]) if len(match[4]) == 4 else (int(match[4]) + 31) % 100 + 1969
                cell = f"{datetime.date(year, int(month), int(day))} {match[5] or ''}"
            elif match := YEAR_FIRST.fullmatch(cell):
                date = datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
                cell = f"{date} {match[4] or ''}"
            elif not re.search(r"\d{4}|\d\D+\d", cell):
                raise ValueError("it has no year")
        # The clock on the wall, so that summer time does not make a day 23 hours long.
        return pandas.Timestamp(cell).tz_localize(None)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{place}: {str(cell)!r} is not a date ({error}); write it as YYYY-MM-DD."
        ) from None


def read_times(
    cells: Sequence[Any],
    places: Sequence[str],
    delimiter: str | None,
    start: Any,
    dayfirst: bool | None,
    decimal: str | None,
) -> tuple[np.ndarray, bool]:
    """The times, and whether they are dates that count from the first for want of a `start`."""
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", str(cell)) for cell in cells):
        cells = [f"{str(c)[:4]}-{str(c)[4:6]}-{str(c)[6:]}" for c in cells]
    if any(map(is_date, cells)):
        order = _day_first(cells, places) if dayfirst is None else dayfirst
        known = dict(zip(reversed(cells), reversed(places)))
        parsed = {
            cell: _date(cell if is_date(cell) else str(cell) + "?", known[cell], order)
            for cell in dict.fromkeys(cells)
        }
        dates = [parsed[cell] for cell in cells]
    else:
        plain = [
            re.sub(r"(?i)^(day|week) ?(?=\d)", "", c) if isinstance(c, str) else c for c in cells
        ]
        values = np.array(tables.numbers(plain, places, delimiter, decimal, counts=False))
        if start is None or not (SERIALS[0] <= values.min() and values.max() < SERIALS[1]):
            return values, False
        dates = [SERIAL_ORIGIN + pandas.Timedelta(days=value) for value in values]
    if start is None:
        origin = min(dates)
    elif is_date(start) or isinstance(start, np.datetime64):
        origin = _date(
            start,
            "start",
            _day_first([start, *cells], ["start", *places]) if dayfirst is None else dayfirst,
        )
    else:
        raise ValueError(f"start must be a date such as '2024-01-31', not {start!r}.")
    days = np.array([(date - origin) / pandas.Timedelta(days=1) for date in dates])
    for k in np.flatnonzero(days < 0)[:1]:
        raise ValueError(f"{places[k]}: {dates[k].date()} lies before start, {origin.date()}.")
    return days, start is None
