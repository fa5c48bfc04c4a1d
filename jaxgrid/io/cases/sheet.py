"""Finds the table in a file: its delimiter or sheet, its header, and its rows of data."""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import folded, loosely
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import is_date, is_value
from jaxgrid.io.tables import Cells, Frame, Row, Table

# The header is looked for among this many rows, and fewer where they hold many cells.
TOP, TOP_CELLS = 200, 20_000
# What a column holds is judged from this many of its cells.
SAMPLE = 60


@dataclasses.dataclass
class Sheet:
    header: list[Cell]
    #: A row for each row of data, as wide as the header.
    cells: Cells
    #: Each row's number in the file.
    numbers: np.ndarray
    delimiter: str | None
    name: str | None = None
    #: How many rows have been left out, by the reason.
    left_out: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def find(self, name: Cell) -> int | None:
        """The index of the column with this name. An exact match beats a loose one."""
        for form in (lambda x: x, folded, loosely):
            wanted = form(name)
            if found := [k for k, cell in enumerate(self.header) if form(cell) == wanted]:
                if len(found) > 1:
                    raise ValueError(
                        f"Column {name!r} appears {len(found)} times; rename all but one."
                    )
                return found[0]
        return None

    def require(self, name: Cell) -> int:
        if (found := self.find(name)) is not None:
            return found
        raise ValueError(
            f"There is no column {name!r}; the columns are {self.listed(range(len(self.header)))}."
        )

    def listed(self, columns: Sequence[int]) -> str:
        names = [repr(str(self.header[k])) for k in columns if self.header[k] != ""]
        return ", ".join(names[:20]) + ", ..." * (len(names) > 20)

    def column(self, index: int | Sequence[int]) -> Cells:
        return Cells(self.cells.codes[:, index], self.cells.distinct)

    def sample(self, index: int) -> list[Cell]:
        """Some of a column's cells that are not empty, from top to bottom."""
        codes = self.cells.codes[:, index]
        codes = codes[codes != 0]
        return self.cells.distinct[codes[:: max(len(codes) // SAMPLE, 1)]].tolist()

    def lacks_a_header(self) -> bool:
        """Whether the row that was taken for it is data, and not times above their counts."""
        below = self.cells.distinct[self.cells.codes[0]]
        if any(map(is_date, self.header)):
            return any(is_date(a) and is_date(b) for a, b in zip(self.header, below))
        is_numbered = list(map(str, self.header)) == list(map(str, range(len(self.header))))
        return len(self.numbers) > 1 and all(map(is_value, self.header)) and not is_numbered

    def place(self, row: int, column: int) -> str:
        return f"Row {self.numbers[row]}, column {str(self.header[column])!r}"

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            self.left_out[reason] += int(rows.sum())
            self.cells, self.numbers = (
                Cells(self.cells.codes[~rows], self.cells.distinct),
                self.numbers[~rows],
            )
        if not len(self.numbers):
            raise ValueError("The table has a header but no rows of data.")


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


class Candidate(NamedTuple):
    merit: tuple[int, ...]
    header: Row
    table: Table


def _top(table: Table) -> list[Row]:
    rows, size = [], 0
    for row in itertools.islice(filter(_filled, table.rows()), TOP + 1):
        rows.append(row)
        if (size := size + len(row.cells)) > TOP_CELLS and len(rows) > 12:
            break
    return rows


def _best_header(
    table: Table, columns: Collection[str], sites: Container[Cell], timely: bool
) -> Candidate | None:
    """The row that looks most like a header with these columns or sites."""
    rows, wanted = _top(table), {loosely(name) for name in columns}
    has_values = [any(map(is_value, row.cells)) for row in rows]
    widths = collections.Counter(len(row.cells) for row, has in zip(rows, has_values) if has)
    usual = widths.most_common(1)[0][0] if widths else 0

    def candidate(k: int) -> Candidate:
        row, below = rows[k], rows[k + 1]
        names = {str(cell).lstrip("# ") for cell in row.cells}
        many_sites = sum(name in sites for name in names) > 1
        names = names if many_sites or not has_values[k] else set()
        sites_below = (
            many_sites and widths and any(c in sites for c in below.cells if not is_value(c))
        )
        merit = (
            len(row.cells) > 1 or usual == 2,
            sum(
                loosely(name) in wanted or timely and words.plain(name) in words.TIME
                for name in names
            ),
            many_sites
            and not sites_below
            and not (k and has_values[k - 1] and len(rows[k - 1].cells) == usual),
            _filled(row) >= max(_filled(below) - 1, 1 + (len(row.cells) > 2))
            and usual - len(row.cells) <= 1,
            has_values[k + 1],
        )
        return Candidate(tuple(map(int, merit)), row, table)

    count = min(len(rows) - 1, 1) if isinstance(table, Frame) else len(rows) - 1
    return max(map(candidate, range(count)), key=lambda found: found.merit, default=None)


def _chosen_sheet(tables: list[Table], sheet: str | int | None) -> list[Table]:
    if sheet is None:
        return tables
    names = [table.name for table in tables if table.name is not None]
    if not names:
        raise ValueError("sheet= is for a workbook, and this is none.")
    found = [t for t in tables if t.name == str(sheet)] or [
        t for t in tables if folded(t.name) == folded(sheet)
    ]
    if not found and isinstance(sheet, int) and 0 <= sheet < len(tables):
        return [tables[sheet]]
    if not found:
        checks.one_of("sheet", sheet, names)
    return found


def find_sheet(
    tables: list[Table],
    columns: Collection[str],
    sites: Container[Cell],
    timely: bool,
    sheet: str | int | None,
) -> Sheet:
    """The best reading, from its header down. If `timely`, a name for time marks a header."""
    candidates = [
        c for t in _chosen_sheet(tables, sheet) if (c := _best_header(t, columns, sites, timely))
    ]
    if not candidates:
        raise ValueError("The file needs a header with the columns' names, and rows below it.")
    # Of two delimiters, the one that a stray cell holds does not split the rows below it.
    merit, top, table = max(
        candidates, key=lambda found: (found.merit, len(found.header.cells) > 1)
    )
    rivals = [
        c.table.name for c in candidates if c.merit == merit and c.table.name and not c.table.hidden
    ]
    if len(rivals) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, rivals))} all match; choose one with sheet=."
        )

    (codes, distinct), numbers, lengths = table.body()
    header = [cell.lstrip("# ") if isinstance(cell, str) else cell for cell in top.cells]
    # pandas gives this name to a column that has none.
    header = ["" if str(cell).startswith("Unnamed: ") else cell for cell in header]
    repeats = (codes == codes[np.argmax(numbers == top.number)]).all(axis=1)
    comments = Cells(codes[:, 0], distinct).map(
        lambda cell: isinstance(cell, str) and cell[:2] == "# "
    )
    kept = (numbers > top.number) & codes.any(axis=1) & ~repeats & ~comments
    codes, numbers, lengths, width = codes[kept], numbers[kept], lengths[kept], len(header)
    # R leaves the column of row names without a name.
    if table.delimiter and (lengths == width + 1).all() and codes[:, width : width + 1].any():
        header, width = ["", *header], width + 1
    for k in np.flatnonzero(codes[:, width:].any(axis=1)) if table.delimiter else ():
        if is_value(distinct[codes[k, 0]]) or distinct[codes[k, 0]] in sites:
            raise ValueError(
                f"Row {numbers[k]} has {lengths[k]} cells, and the header {width}. "
                f"If a number holds a {table.delimiter!r}, put it in quotes."
            )
    found = Sheet(header, Cells(codes[:, :width], distinct), numbers, table.delimiter, table.name)
    found.drop(np.zeros(len(numbers), bool), "")
    return found
