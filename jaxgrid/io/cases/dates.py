"""What one cell says about time: a date, a week, a month, or nothing."""

import datetime
import functools
import re
from typing import NamedTuple

import pandas

from jaxgrid.core.numerals import Cell, looks_numeric, without_footnote
from jaxgrid.io.cases.words import months, plain

CLOCK = r"(?:[ T,]+(\d{1,2}:\d\d.*))?"
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?" + CLOCK)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?" + CLOCK)
WEEK_WORD = r"(?:w|kw|cw|ew|wk|se?|sem|v|week|woche|semaine|semana|settimana)"
YEAR_WEEK = re.compile(rf"(?P<year>\d{{4}})[-_/., ]*{WEEK_WORD}[-. ]*(?P<part>\d\d?)", re.I)
WEEK_YEAR = re.compile(rf"{WEEK_WORD}[-. ]*(?P<part>\d\d?)[-_/., ]+(?P<year>\d{{4}})", re.I)
YEAR_MONTH = re.compile(r"(?P<year>\d{4})(?:-?M|年)(?P<part>\d\d?)月?")
#: A year with a week or a month, and nothing to say which.
PAIRS = (
    re.compile(r"(?P<year>(?:19|20)\d\d)[-/_] ?(?P<part>\d\d?)"),
    re.compile(r"(?P<part>\d\d?)[-/_](?P<year>(?:19|20)\d\d)"),
)
#: The same, in forms that are also plain numbers.
NUMERIC_PAIRS = (
    re.compile(r"(?P<year>(?:19|20)\d\d)\.?(?P<part>\d\d)"),
    re.compile(r"(?P<part>\d\d?)\.(?P<year>(?:19|20)\d\d)"),
)
#: "Week 3" or "D12", with no year.
ORDINAL = re.compile(rf"(?:day|d|tag|jour|t|{WEEK_WORD})[-_. ]?(\d+)", re.I)
RANGE = re.compile(r"\s(?:-|–|to|bis|au|al?)\s|–|(?<=\d{4}-\d\d-\d\d)/")


class Period(NamedTuple):
    """A week or a month of a year. `kind` says which, if the cell did."""

    year: int
    part: int
    #: "week", "month", or "" where the cell does not say.
    kind: str = ""


class Day(NamedTuple):
    """A date as written. If `either_way`, the day and the month may have to change places."""

    year: int
    month: int
    day: int
    clock: str = ""
    either_way: bool = False
    #: With dots the day comes first, unless the column shows otherwise.
    dotted: bool = False

    def resolved(self, dayfirst: bool) -> pandas.Timestamp:
        """As a time stamp, once it is known whether days or months come first."""
        swap = self.either_way and not dayfirst
        date = datetime.date(
            self.year, *((self.day, self.month) if swap else (self.month, self.day))
        )
        # The clock on the wall, so that summer time does not make a day 23 hours long.
        return pandas.Timestamp(f"{date} {self.clock}" if self.clock else date).tz_localize(None)


class Yearless(NamedTuple):
    """A month's name and no sure year. In "Jan-21" the number may be one."""

    month: int
    maybe_year: int | None


def full_year(digits: str) -> int:
    """A year of two digits is taken to lie from 1969 to 2068."""
    return int(digits) if len(digits) == 4 else (int(digits) + 31) % 100 + 1969


def period_in(text: str, patterns: tuple[re.Pattern[str], ...], kind: str = "") -> Period | None:
    """The period that the first matching pattern finds in a text, or None."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return None if found is None else Period(int(found["year"]), int(found["part"]), kind)


def _with_a_name(text: str) -> Day | Period | Yearless | None:
    """A date or a month that is written with the month's name, or None."""
    clock = re.search(r"[ T,]+(\d{1,2}:\d\d.*)$", text)
    written = text[: clock.start()] if clock else text
    tokens = re.findall(
        r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", plain(written + " "))
    )
    names = [k for k, token in enumerate(tokens) if token in months()]
    others = [
        token
        for token in tokens
        if len(token) > 2 and not token.isdigit() and token not in months()
    ]
    numbers = [token for token in tokens if token.isdigit()]
    # A weekday beside it at most, so that a title which names a month is not taken for a date.
    if (
        not names
        or not numbers
        or len(others) > 1
        or len(numbers) > 4
        or max(map(len, numbers)) > 4
    ):
        return None
    month = months()[tokens[names[-1]]]
    years = [n for n in numbers if len(n) == 4]
    days = [int(n) for n in numbers if len(n) <= 2]
    if years and not days:
        return None if others else Period(int(years[-1]), month, "month")
    if years:  # of a range such as "Jan 1-7, 2021", its end
        return Day(int(years[-1]), month, days[-1], clock[1] if clock else "")
    name_first = not any(token.isdigit() for token in tokens[: names[0]])
    is_range = len(names) > 1 or re.search(r"(?:^|\s)\d\d? ?[-–] ?\d\d?(?:\s|$)", written)
    if len(numbers) == 2 and len(numbers[1]) == 2 and not is_range:
        return Day(full_year(numbers[1]), month, days[0], clock[1] if clock else "")
    could_be_year = name_first and len(numbers) == 1 and len(numbers[0]) == 2
    return Yearless(month, full_year(numbers[0]) if could_be_year else None)


@functools.lru_cache(maxsize=2**14)
def _in_text(text: str) -> Day | Period | Yearless | None:
    """The date, week or month in a text, or None."""
    text = without_footnote(text)
    if mangled := re.fullmatch(r"X(\d[\d.W]*)", text):  # what R makes of a date in a header
        text = mangled[1].replace(".", "/" if YEAR_LAST.fullmatch(mangled[1]) else "-")
    if found := YEAR_FIRST.fullmatch(text):
        return Day(int(found[1]), int(found[2]), int(found[3]), found[4] or "")
    if found := YEAR_LAST.fullmatch(text):
        year = full_year(found[4])
        return Day(year, int(found[3]), int(found[1]), found[5] or "", True, found[2] == ".")
    for patterns, kind in (((YEAR_WEEK, WEEK_YEAR), "week"), ((YEAR_MONTH,), "month"), (PAIRS, "")):
        if period := period_in(text, patterns, kind):
            return period
    if len(text) > 60 or not re.search(r"\d", text):
        return None
    ends = RANGE.split(text)
    if (
        len(ends) == 2
        and ends[0][:1].isdigit()
        and isinstance(end := _in_text(ends[1].strip()), Day)
    ):
        return end
    return _with_a_name(text) if re.search(r"[^\W\d]{3}", text) else None


def time_in(cell: Cell) -> Day | Period | Yearless | None:
    """The time that a cell of any type holds, if it holds one."""
    if isinstance(cell, Day | Period):
        return cell
    if isinstance(cell, datetime.date):
        clock = cell.time() if isinstance(cell, datetime.datetime) else datetime.time()
        return Day(cell.year, cell.month, cell.day, "" if clock == datetime.time() else str(clock))
    return _in_text(cell) if isinstance(cell, str) and not cell.isdigit() else None


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date, a week or a month."""
    return time_in(cell) is not None


def is_value(cell: Cell) -> bool:
    """Whether it holds such a time or a number, as a cell of data does and a header's does not."""
    return looks_numeric(cell) or is_date(cell)


def as_ordinal(cell: Cell) -> Cell:
    """The number in "Week 3", or in R's "X3". Any other cell stays as it is."""
    found = isinstance(cell, str) and (ORDINAL.fullmatch(cell) or re.fullmatch(r"X(\d+)", cell))
    return found[1] if found else cell


def is_time(cell: Cell) -> bool:
    """Whether a cell holds a time, or an ordinal such as "week 3"."""
    return is_value(as_ordinal(cell))
