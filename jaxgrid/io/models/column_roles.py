"""What the columns of a table beside a model file are for: names, links, times or an array.

R and pandas put row numbers first unless told not to, and other programs write no header. Neither
may pass for data, nor cost the table its first row.
"""

import io
import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import numerals
from jaxgrid.core.text import as_code, folded
from jaxgrid.io import files
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import is_date, is_value
from jaxgrid.io.cases.options import Options
from jaxgrid.io.cases.times import Column, read_times
from jaxgrid.io.headers import NAMING, counts_up, is_for_names, labels_of, numbers_the_columns
from jaxgrid.io.models.side_tables import SideTable
from jaxgrid.model.commuting import ENDS

COORDINATES = ("x", "y"), ("long", "lat"), ("lon", "lat"), ("longitude", "latitude")


def _with_numbered_header(table: SideTable) -> SideTable:
    """For a table whose first row reads as data."""
    if numbers_the_columns(table.header):
        raise ValueError(
            f"{table.path}: row {table.rows[0].number} could be data, or the numbers of the "
            "columns. Give the table a header of names."
        )
    header = table.rows[0]._replace(cells=[f"column {k + 1}" for k in range(len(table.header))])
    return table._replace(rows=[header, *table.rows])


def _can_name(table: SideTable, column: int) -> bool:
    """Whether a column could hold the sites' names: all differ, and they are text or said to be."""
    cells = table.cells(column)
    is_text = not any(map(is_value, cells))
    return len(set(cells)) == len(cells) and (is_text or is_for_names(table.header[column]))


def naming_column(table: SideTable, asked: str | None = None) -> int:
    """The one asked for, or called name, or the first that holds names or codes."""
    if asked is not None or table.has("name"):
        return table.position("name" if asked is None else asked)
    if not all(map(numerals.looks_numeric, table.cells(0))):
        return 0
    return next((k for k in range(len(table.header)) if _can_name(table, k)), 0)


def site_names(table: SideTable, asked: str | None = None) -> list[str]:
    """From a table with a row for each site."""
    column = naming_column(table, asked)
    name = table.header[column]
    is_headed = any(not numerals.looks_numeric(table.header[k]) for k in table.numeric_columns())
    if asked is None and name and not (is_headed or words.says(name, NAMING)):
        raise ValueError(
            f"{table.path}: {name!r} in row {table.rows[0].number} could be a site or the name of "
            "a column. Give the table a header that calls this column name."
        )
    return table.texts(column)


def labelled_column(table: SideTable, name: str) -> pandas.Series:
    """One column's numbers, with the names of their rows if the table has any."""
    labels = naming_column(table)
    if labels == table.position(name):
        return pandas.Series(table.column(name))
    return pandas.Series(table.column(name), _row_labels(table, labels))


def _row_labels(table: SideTable, column: int) -> list[Any]:
    """Row numbers are integers, which go by position unless the sites' names are numbers too."""
    texts = table.texts(column)
    are_numbers = column == 0 and table.has_row_numbers and counts_up(texts)
    return [int(as_code(text) or 0) for text in texts] if are_numbers else texts


def _begins_with_a_link(table: SideTable, sites: Sequence[str] | None) -> bool:
    """Whether the first row of a list of links is a link, and no header."""

    def form(cell: object) -> str:
        return as_code(cell) or folded(cell)

    first = table.rows[0].cells
    known = set(map(form, sites or table.cells(0) + table.cells(1)))
    if not known.isdisjoint(map(form, first[:2])):
        return True
    has_numbers = any(map(numerals.looks_numeric, first))
    return not sites and has_numbers and (not counts_up(first) or any(map(as_code, known)))


def links(
    table: SideTable, sites: Sequence[str] | None, *, counted: bool = False
) -> pandas.DataFrame:
    """From two columns of sites, and one of numbers, which only `counted` links must have."""
    if table.has_row_numbers and len(table.header) > 2:
        table = table.only(range(1, len(table.header)))
    named = [list(map(table.position, pair)) for pair in ENDS if all(map(table.has, pair))]
    if not named and len(table.header) > 1 and _begins_with_a_link(table, sites):
        table = _with_numbered_header(table)
    ends = named[0] if named else [0, 1]
    others = [k for k in range(len(table.header)) if k not in ends]
    weighing = others
    if len(others) > 1:
        weighing = [column for column in table.numeric_columns() if column in others]
    if len(table.header) < 2 or (others or counted) and len(weighing) != 1:
        raise ValueError(
            f"{table.path} must have the columns from and to, and one of numbers, not "
            f"{table.header}."
        )
    weights = table.numbers(weighing)[:, 0] if others else 1.0
    return pandas.DataFrame(
        {"source": table.texts(ends[0]), "target": table.texts(ends[1]), "rate": weights}
    )


def _time_column(table: SideTable) -> int:
    """The first that holds dates, or else the first that does more than number the rows."""
    for k in range(len(table.header)):
        if is_date(table.rows[-1].cells[k]):
            return k
    if not table.has_row_numbers or len(table.header) < 3:
        return 0
    for k, name in enumerate(table.header):
        if words.plain(name) in words.TIME:
            return k
    second = table.numeric_columns().get(1)
    if second is not None and (np.diff(second) > 0).all():
        raise ValueError(
            f"{table.path}: the times could be the first column, which has no name, or "
            f'{table.header[1]!r}. Say which, with time = "" or time = "{table.header[1]}".'
        )
    return 0


def times_in(table: SideTable, column: int, origin: float | None) -> np.ndarray:
    """A column of times, with any dates counted from the `origin`."""
    cells = table.cells(column)
    if not any(map(is_date, cells)) and not words.says(table.header[column], words.DATE):
        return table.numbers([column])[:, 0]

    def place(k: int) -> str:
        return f"{table.path}, row {table.rows[k + 1].number}"

    remedy = "Write dates as YYYY-MM-DD."
    dated = Column(cells, place, table.header[column], table.header, table.delimiter, remedy)
    times = read_times(dated, Options({"": None}, decimal=table.decimal))
    if times.periods:
        raise ValueError(f"{dated.said(0)} is a week or a month. Give each value a day's date.")
    if times.are_dates and origin is None:
        raise ValueError(f"{table.path} has dates, so [run] needs date, that of time 0.")
    return times.values - (origin or 0) * times.are_dates


def over_time(
    table: SideTable, time: object, column: object, origin: float | None
) -> tuple[np.ndarray, Any]:
    """The times, and for each a value or a row by site. Dates count days from the `origin`."""
    is_bare = time is None and column is None and all(map(is_value, table.rows[0].cells))
    if is_bare:
        table = _with_numbered_header(table)
    when = _time_column(table) if time is None else table.position(time)
    others = [k for k in range(table.has_row_numbers, len(table.header)) if k != when]
    others = others if column is None else [table.position(column)]
    if not others or len(table.rows) == 1:
        raise ValueError(f"{table.path} needs a column of times and one of values.")
    times = times_in(table, when, origin)
    values = table.numbers(others)
    if len(others) == 1:
        return times, values[:, 0]
    labels = None if is_bare else [table.header[k] for k in others]
    return times, pandas.DataFrame(values, None, labels)


def _is_a_numbered_list(values: np.ndarray) -> bool:
    """Whether the first of two columns only counts the rows, from 0 or from 1.

    Two rows could as well be a matrix.
    """
    rows, columns = values.shape
    counts = (np.array_equal(values[:, 0], first + np.arange(rows)) for first in (0, 1))
    return columns == 2 and rows > 2 and any(counts)


def _array(table: SideTable) -> Any:
    """Numbers alone as an array, and with labels above or beside them as a DataFrame."""
    if len(table.rows) > 1 and (labels := naming_column(table)):
        rest = range(table.has_row_numbers, len(table.header))
        table = table.only([labels, *(k for k in rest if k != labels)])
    width = len(table.header)
    has_header, has_rows, _ = labels_of(table.rows)
    if has_rows and width == 1:
        raise ValueError(f"{table.path} has no column of numbers.")
    values = table.numbers(range(has_rows, width), has_header)
    index: Any = None
    if has_rows and has_header:
        index = _row_labels(table, 0)
    elif has_rows:
        index = [str(row.cells[0]) for row in table.rows]
    elif _is_a_numbered_list(values):
        values = values[:, 1:]
    if values.shape[1] == 1:
        return pandas.Series(values[:, 0], index)
    first_column = 1 if has_rows else 0
    columns: Any = table.header[first_column:] if has_header else None
    if columns and counts_up(columns) and not (index and isinstance(index[0], str)):
        columns = [int(as_code(folded(name).lstrip("vx")) or 0) for name in columns]
    return pandas.DataFrame(values, index, columns)


def array_in(path: pathlib.Path, decimal: str | None) -> Any:
    """The numbers in a table or an `.npy` file."""
    if path.suffix.lower() != ".npy":
        return _array(SideTable.read(path, decimal))
    try:
        return np.load(io.BytesIO(files.contents(path)), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not an array of numbers: {error}") from None
