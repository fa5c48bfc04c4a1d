"""Finds the table in a file: its delimiter or sheet, its header, and its rows of data."""

import collections
import dataclasses
from collections.abc import Collection, Container, Iterable
from typing import Any

from jaxgrid.io.cases.times import is_date
from jaxgrid.io.tables import Row, Table, folded, looks_numeric

# The header is looked for among this many rows.
TOP = 200
#: Labels of the rows and columns that sum up the others.
TOTALS = {"total", "totals", "sum", "grand total", "all", "gesamt", "summe", "mean", "average"}


def is_value(cell: Any) -> bool:
    return looks_numeric(cell) or is_date(cell)


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


@dataclasses.dataclass
class Sheet:
    header: list[Any]
    #: Each as long as the header.
    rows: list[Row]
    delimiter: str | None

    def find(self, name: Any) -> int | None:
        """The index of the column with this name. An exact match beats a loose one."""
        found = [k for k, cell in enumerate(self.header) if cell == name]
        found = found or [k for k, cell in enumerate(self.header) if folded(cell) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"Column {name!r} appears {len(found)} times; rename all but one.")
        return found[0] if found else None

    def column(self, index: int) -> list[Any]:
        return [row.cells[index] for row in self.rows]

    def places(self, index: int) -> list[str]:
        return [f"Row {row.number}, column {str(self.header[index])!r}" for row in self.rows]

    def require(self, name: Any) -> int:
        if (found := self.find(name)) is not None:
            return found
        listed = ", ".join(repr(str(cell)) for cell in self.header[:20])
        raise ValueError(f"There is no column {name!r}; the columns are {listed}.")


def find_sheet(tables: Iterable[Table], columns: Collection[str], sites: Container[str]) -> Sheet:
    """The reading and the row that look most like a header with these columns or sites."""
    best: Any = None
    wanted = {folded(name) for name in columns}
    for table in tables:
        rows = [row for row in table.rows if _filled(row)]
        widths = collections.Counter(
            len(row.cells) for row in rows if any(map(is_value, row.cells))
        )
        usual = widths.most_common(1)[0][0] if widths else 0
        for k, (row, below) in enumerate(zip(rows[:TOP], rows[1:])):
            names = {folded(str(cell).lstrip("# ")) for cell in row.cells}
            wordy = not any(map(is_value, row.cells))
            many_sites = sum(name in sites for name in names) > 1
            merit = (
                len(row.cells) > 1 or usual == 2,
                len(names & wanted) * (wordy or many_sites),
                many_sites
                and not (
                    widths and any(folded(c) in sites for c in below.cells if not is_value(c))
                ),
                _filled(row) >= max(_filled(below) - 1, 1 + (len(row.cells) > 2))
                and usual - len(row.cells) <= 1,
                any(map(is_value, below.cells)),
            )
            if best is None or merit > best[0]:
                best = merit, row, rows[k + 1 :], table.delimiter
    if best is None:
        raise ValueError("The file needs a header with the columns' names, and rows below it.")
    _, top, rows, delimiter = best
    header = [cell.lstrip("# ") if isinstance(cell, str) else cell for cell in top.cells]
    rows = [r for r in rows if r.cells != top.cells and not str(r.cells[0]).startswith("# ")]
    # R leaves the column of row names without a name.
    if (
        delimiter
        and all(len(row.cells) == len(header) + 1 for row in rows)
        and any(r.cells[-1] != "" for r in rows)
    ):
        header = ["", *header]
    width = len(header)
    for row in rows:
        if any(cell != "" for cell in row.cells[width:]) and is_value(row.cells[0]) and delimiter:
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, and the header {width}. "
                f"If a number holds a {delimiter!r}, put it in quotes."
            )
    return Sheet(header, [Row(r.number, (r.cells + [""] * width)[:width]) for r in rows], delimiter)
