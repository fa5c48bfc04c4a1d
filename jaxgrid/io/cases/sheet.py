"""A table of cases as its header and its rows of data."""

import collections
import dataclasses
from collections.abc import Collection, Container, Sequence

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import folded, loosely
from jaxgrid.io.cases.dates import is_date, is_value
from jaxgrid.io.headers import Expected, find_table, reads_as_data
from jaxgrid.io.tables import Cells, Table

# What a column holds is judged from this many of its cells.
SAMPLE = 60


@dataclasses.dataclass
class Sheet:
    """A table's cells, with each row's number in the file and a count of those left out."""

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
            found = [index for index, cell in enumerate(self.header) if form(cell) == wanted]
            if len(found) > 1:
                raise ValueError(f"Column {name!r} appears {len(found)} times; rename all but one.")
            if found:
                return found[0]
        return None

    def require(self, name: Cell) -> int:
        """The index of a column, or an error that lists those there are."""
        if (found := self.find(name)) is not None:
            return found
        raise ValueError(
            f"There is no column {name!r}; the columns are {self.listed(range(len(self.header)))}."
        )

    def listed(self, columns: Sequence[int]) -> str:
        """Some columns' names, for a message."""
        names = [repr(str(self.header[k])) for k in columns if self.header[k] != ""]
        return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")

    def column(self, index: int | Sequence[int]) -> Cells:
        """The cells of one column, or of several."""
        return Cells(self.cells.codes[:, index], self.cells.distinct)

    def sample(self, index: int) -> list[Cell]:
        """Some of a column's cells that are not empty, from top to bottom."""
        codes = self.cells.codes[:, index]
        codes = codes[codes != 0]
        return self.cells.distinct[codes[:: max(len(codes) // SAMPLE, 1)]].tolist()

    def lacks_a_header(self) -> bool:
        """Whether the row that was taken for it is data, and not times above their counts."""
        below = self.cells.distinct[self.cells.codes[0]].tolist()
        is_in_doubt = len(self.numbers) > 1 or any(map(is_date, self.header))
        return is_in_doubt and reads_as_data(self.header, below)

    def place(self, row: int, column: int) -> str:
        """A cell's place as the user sees it in the file."""
        return f"Row {self.numbers[row]}, column {str(self.header[column])!r}"

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Leave some rows out, and note why."""
        if rows.any():
            self.left_out[reason] += int(rows.sum())
            self.cells = Cells(self.cells.codes[~rows], self.cells.distinct)
            self.numbers = self.numbers[~rows]
        if not len(self.numbers):
            raise ValueError("The table has a header but no rows of data.")


def _chosen_sheet(tables: list[Table], sheet: str | int | None) -> list[Table]:
    """The one that `sheet=` names, or all if it names none."""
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
    expected = Expected(columns, sites, has_times=timely, has_header=True)
    reading = find_table(_chosen_sheet(tables, sheet), expected)
    if reading is None:
        raise ValueError("The file needs a header with the columns' names, and rows below it.")
    table, top, _ = reading

    (codes, distinct), numbers, lengths = table.body()
    header = []
    for cell in top.cells:  # a header may be written as a comment
        header.append(cell.lstrip("# ") if isinstance(cell, str) else cell)
    # pandas gives this name to a column that has none.
    header = ["" if str(cell).startswith("Unnamed: ") else cell for cell in header]
    repeats = (codes == codes[np.argmax(numbers == top.number)]).all(axis=1)
    comments = Cells(codes[:, 0], distinct).map(
        lambda cell: isinstance(cell, str) and cell[:2] == "# "
    )
    kept = (numbers > top.number) & codes.any(axis=1) & ~repeats & ~comments
    codes = codes[kept]
    numbers = numbers[kept]
    lengths = lengths[kept]
    width = len(header)
    # R leaves the column of row names without a name.
    if table.delimiter and (lengths == width + 1).all() and codes[:, width : width + 1].any():
        header = ["", *header]
        width = width + 1
    if table.delimiter:
        for k in np.flatnonzero(codes[:, width:].any(axis=1)):
            if is_value(distinct[codes[k, 0]]) or distinct[codes[k, 0]] in sites:
                raise ValueError(
                    f"Row {numbers[k]} has {lengths[k]} cells, and the header {width}. "
                    f"If a number holds a {table.delimiter!r}, put it in quotes."
                )
    found = Sheet(header, Cells(codes[:, :width], distinct), numbers, table.delimiter, table.name)
    found.drop(np.zeros(len(numbers), bool), "")
    return found
