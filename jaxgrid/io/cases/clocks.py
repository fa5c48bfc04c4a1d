"""Which columns of a table say when: one of numbers or dates, or a year beside a week or month."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.core.numerals import Cell, is_missing
from jaxgrid.core.text import as_code
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import Day, Period, as_ordinal, is_date, is_time
from jaxgrid.io.cases.options import Options
from jaxgrid.io.cases.sheet import Sheet
from jaxgrid.io.cases.times import Column, DoubtfulWeeks, Times, read_times
from jaxgrid.io.tables import Cells, objects


class Clock(NamedTuple):
    """A time for each row, or for each of a wide table's columns."""

    columns: list[int]
    times: Times
    #: The distinct cells that it was read from.
    cells: list[Cell]
    #: Where the times are plain numbers, each one's date if another column gives it.
    dates: np.ndarray | None = None


def _named(sheet: Sheet, free: Collection[int], kind: frozenset[str]) -> int | None:
    """The column of whole numbers whose name says that it holds years, say, and nothing else."""
    others = (words.YEAR | words.MONTH | words.WEEK | words.DAY) - kind - {"mmwr"}
    for k in free:
        name = sheet.header[k]
        cells = sheet.sample(k)
        if words.says(name, kind - {"mmwr"}) and not words.says(name, others) and cells:
            parts = [_part(cell, kind is words.MONTH) for cell in cells]
            least, most = (1900, 2200) if kind is words.YEAR else (1, 53)
            if np.mean([part is not None and least <= part <= most for part in parts]) > 0.7:
                return k
    return None


def _part(cell: Cell, is_month: bool = False) -> int | None:
    """A year's, a month's or a week's number in a cell, or None."""
    code = as_code(as_ordinal(cell))
    if code:
        return int(code)
    return words.months().get(words.plain(cell)) if is_month else None


def calendar_columns(sheet: Sheet, free: Collection[int]) -> list[int]:
    """Those of the year, month and day; the year and week; or the year and month. Or none."""
    year, month, day, week = (
        _named(sheet, free, k) for k in (words.YEAR, words.MONTH, words.DAY, words.WEEK)
    )
    for parts in ((year, month, day), (year, week), (year, month)):
        if None not in parts:
            return [k for k in parts if k is not None]
    return []


def _joined(sheet: Sheet, columns: list[int]) -> Cells:
    """A year in one column and its part in others, as one column of dates or periods."""
    codes, rows = pandas.MultiIndex.from_arrays(list(sheet.column(columns).codes.T)).factorize()
    kind = "week" if words.says(sheet.header[columns[1]], words.WEEK) else "month"
    joined: list[Day | Period] = []
    for k, row in enumerate(rows):
        parts = [_part(sheet.cells.distinct[code], kind == "month") for code in row]
        if None in parts:
            column = columns[parts.index(None)]
            raise ValueError(
                f"{sheet.place(int(np.argmax(codes == k)), column)} holds no whole number."
            )
        year, second, *day = (part or 0 for part in parts)
        joined.append(Day(year, second, day[0]) if day else Period(year, second, kind))
    return Cells(codes, objects(joined))


def read_clock(sheet: Sheet, columns: list[int], options: Options) -> Clock:
    """The times that some columns give."""
    last = columns[-1]
    cells = sheet.column(last).compact() if len(columns) == 1 else _joined(sheet, columns)
    distinct = cells.distinct.tolist()
    column = Column(
        distinct,
        lambda k: sheet.place(cells.first(k)[0], last),
        sheet.header[last],
        sheet.header,
        sheet.delimiter,
    )
    times = read_times(column, options)
    return Clock(columns, times._replace(values=times.values[cells.codes]), distinct)


def _holds(sheet: Sheet, column: int, test: Callable[[Cell], bool]) -> bool:
    """Whether at least half of a column's first cells pass a test."""
    cells = [cell for cell in sheet.sample(column) if not is_missing(cell)]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def likeliest_column(sheet: Sheet, taken: Collection[int]) -> int:
    """By its name, or else the first that holds dates, or else the first that holds numbers."""
    free = [
        k for k in range(len(sheet.header)) if k not in taken and any(map(is_time, sheet.sample(k)))
    ]
    if not free:
        raise ValueError("No column holds times or dates; name it with time=.")

    def merit(k: int) -> tuple[bool, ...]:
        name = sheet.header[k]
        beside_index = name != "" and len(free) == 2  # pandas leaves its index unnamed
        is_named = words.plain(name) in words.TIME
        is_other = name != "" and words.says(name, words.NOT_COUNTS - words.YEAR)
        is_timely = _holds(sheet, k, is_date), words.says(name, words.TIME)
        return is_named, *is_timely, not is_other, beside_index

    return max(free, key=merit)


def _in_step(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether one set of times is the other in some unit and from some origin."""
    if np.ptp(a) == 0 or np.ptp(b) == 0:
        return bool(np.ptp(a) == np.ptp(b))
    return bool(
        np.allclose((a - a.min()) / np.ptp(a), (b - b.min()) / np.ptp(b), rtol=0, atol=1e-6)
    )


def _warn_of_another_unit(column: str, numbers: Clock, dates: Clock, is_of_a_year: bool) -> None:
    """Say so if the weeks or months of one year become the unit of time, in place of the day.

    A later table of the same kind, which passes New Year, is counted in days.
    """
    if is_of_a_year and np.ptp(dates.times.values) > 1.5 * np.ptp(numbers.times.values):
        checks.warn(
            f"The unit of time is that of the column {column!r}, and not the day, since all rows "
            "lie in one year. A table that passes New Year is counted in days, so rates would "
            "change their meaning. Give start=, the date of time 0, to count in days always."
        )


def weighed(sheet: Sheet, first: int, taken: Collection[int], options: Options) -> Clock:
    """The table's clock. The likeliest column is held against the others that tell the time.

    Numbers beside dates count only if they keep step with them: a day of the month does not, nor a
    week that starts again at New Year.
    """
    free = [k for k in range(len(sheet.header)) if k not in taken]
    parts = calendar_columns(sheet, free)
    clock = None
    if options.time is not None:
        return read_clock(
            sheet,
            parts if first in parts[1:] and _is_unsteady(sheet, parts, options) else [first],
            options,
        )
    dated = [k for k in free if k != first and _holds(sheet, k, is_date)]
    if first not in parts or not _is_unsteady(sheet, parts, options):
        clock = read_clock(sheet, [first], options)
    rivals = []
    for columns in [*([k] for k in dated), *([parts] if parts else [])]:
        try:
            rivals.append(read_clock(sheet, columns, options))
        except ValueError as error:
            gives_the_only_dates = not rivals and not (clock and clock.times.are_dates)
            if gives_the_only_dates and isinstance(error, DoubtfulWeeks):
                raise
            if clock is None and not rivals and columns is parts:
                raise
    # A stamp of when the table was made is the same in every row.
    rivals = [r for r in rivals if r.times.are_dates and (np.ptp(r.times.values) or clock is None)]
    if clock is None or not rivals:
        return clock or rivals[0]
    if clock.times.are_dates:
        others = [
            r.columns[0]
            for r in rivals
            if len(r.columns) == 1 and not _in_step(r.times.values, clock.times.values)
        ]
        if others and words.plain(sheet.header[first]) not in words.TIME:
            raise ValueError(
                f"The columns {sheet.listed([first, *others])} all hold dates; "
                "choose one with time=."
            )
        return clock
    if options.start is None and _in_step(clock.times.values, rivals[0].times.values):
        _warn_of_another_unit(sheet.header[first], clock, rivals[0], len(rivals[0].columns) > 1)
        times = clock.times._replace(is_doubtful=rivals[0].times.is_doubtful)
        return clock._replace(times=times, dates=rivals[0].times.values)
    if (
        not words.says(sheet.header[first], words.WEEK | words.DAY | words.MONTH)
        and options.start is None
    ):
        return clock
    return rivals[0]


def _is_unsteady(sheet: Sheet, parts: list[int], options: Options) -> bool:
    """Whether the last of the calendar's columns means nothing without the others."""
    years = {_part(cell) for cell in sheet.column(parts[0]).compact().distinct}
    return (
        len(years) > 1 or len(parts) == 3 or options.start is not None or options.weeks is not None
    )
