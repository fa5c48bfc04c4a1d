"""The files that lie beside a model file: tables of sites and links, matrices and series."""

import collections
import contextlib
import difflib
import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import as_code, folded
from jaxgrid.io import files, tables
from jaxgrid.io.cases.dates import is_value
from jaxgrid.io.cases.words import is_total

FOOTNOTE = re.compile(
    r"[*†‡©]|(sources?|notes?|quellen?|fuente|fonte|bron|notas?|anmerkung(en)?|stand) ?:", re.I
)
ASK = 'Begin the model file with decimal = "," or decimal = "." to say which is the decimal mark.'
#: What R and pandas call a column that had no name.
UNNAMED = re.compile(r"|Unnamed: 0|X|\.\.\.1|index")


def path_of(folder: pathlib.Path, name: Any, what: str) -> pathlib.Path:
    """A file that must exist. Either slash serves, so that a model written on Windows travels."""
    checks.instance(what, name, str, "a file's name, in quotes")
    path = folder / pathlib.Path(name.replace("\\", "/")).expanduser()
    if not path.is_file():
        there = [x.name for x in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = "".join(
            f" Did you mean {x!r}?" for x in difflib.get_close_matches(path.name, there, 1)
        )
        raise ValueError(f"{what}: there is no file {name!r} in {folder.resolve()}.{hint}")
    return path


def _without_titles(rows: list[tables.Row]) -> list[tables.Row]:
    """From the first row that fills more than its first cell, if those before are titles.

    A title is padded with empty cells or followed by an empty row, unlike a header of one column.
    """
    wide = (k for k, row in enumerate(rows) if any(x != "" for x in row.cells[1:]))
    first = next(wide, 0)
    if not 0 < 2 * first < len(rows):
        return rows
    is_apart = len(rows[0].cells) > 1 or rows[first].number > rows[first - 1].number + 1
    is_text = not any(numerals.looks_numeric(row.cells[0]) for row in rows[:first])
    return rows[first:] if is_apart and is_text else rows


def _without_footnotes(rows: list[tables.Row]) -> list[tables.Row]:
    """Up to the notes at the end, which say what they are or stand apart in the first column."""

    def is_wide(row: tables.Row) -> bool:
        return any(cell != "" for cell in row.cells[1:])

    end = len(rows)
    for k in range(len(rows) - 1, 1, -1):
        is_marked = FOOTNOTE.match(str(rows[k].cells[0]))
        if is_value(rows[k].cells[0]) or is_wide(rows[k]) and not is_marked:
            break
        is_apart = rows[k].number > rows[k - 1].number + 1 and is_wide(rows[0])
        # A name with a star before it is still a site, if it has its numbers.
        is_filled = sum(cell != "" for cell in rows[k].cells) >= len(rows[0].cells)
        if (is_marked or is_apart) and (not is_filled or ":" in str(rows[k].cells[0])):
            end = k
    return rows[:end]


def _with_a_corner(rows: list[tables.Row], delimiter: str | None) -> list[tables.Row]:
    """R's write.table leaves the header one cell short, above the names of the rows.

    A comma in each number, or a space in each name, would do that too, so those need more signs.
    """
    body = [row.cells for row in rows[1:]]
    if not body or any(len(x) != len(rows[0].cells) + 1 or x[-1] == "" for x in body):
        return rows
    labels = [cells[0] for cells in body]
    are_numbers = labels == [str(k + 1) for k in range(len(body))]
    are_numbers &= delimiter == " " or not any(is_value(cells[1]) for cells in body)
    if are_numbers or labels == rows[0].cells or delimiter not in (",", " ", None):
        return [rows[0]._replace(cells=["", *rows[0].cells]), *rows[1:]]
    return rows


class Beside(NamedTuple):
    """A small table, as the cells that it holds."""

    path: pathlib.Path
    rows: list[tables.Row]
    delimiter: str | None
    decimal: str | None

    @classmethod
    def read(cls, path: pathlib.Path, decimal: str | None) -> "Beside":
        def reading(table: tables.Table) -> tuple[tuple[float, int], "Beside"]:
            rows = [row for row in table.rows() if any(x != "" for x in row.cells)]
            rows = [row for row in rows if not str(row.cells[0]).startswith("#")]
            rows = _without_footnotes(_without_titles(rows))
            is_spaced = table.delimiter == " " and rows and len(rows[0].cells) == 1
            if is_spaced and isinstance(table, tables.Text):  # one column, of names with spaces
                return reading(tables.Text(table.data, ","))
            rows = _with_a_corner(rows, table.delimiter)
            widths = collections.Counter(len(row.cells) for row in rows)
            width, count = widths.most_common(1)[0] if rows else (0, 0)
            # A comma may be a decimal mark, and a space may follow any delimiter.
            rank = {" ": 0, ",": 1}.get(table.delimiter or "", 2)
            evenness = count / max(len(rows), 1) * (width > 1)
            return (evenness, rank), cls(path, rows, table.delimiter, decimal)

        try:
            found = [reading(x) for x in tables.readings(files.contents(path)) if not x.hidden]
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        table = max(found, key=lambda pair: pair[0])[1]
        if not table.rows:
            raise ValueError(f"{path} is empty.")
        width = max(max(k for k, x in enumerate(row.cells) if x != "") for row in table.rows) + 1
        if width > len(table.rows[0].cells):
            k = next(row.number for row in table.rows if any(row.cells[len(table.rows[0].cells) :]))
            raise ValueError(f"{path}: row {k} has more cells than the first row.")
        rows = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in table.rows]
        return table._replace(rows=rows)._without_total()

    def _without_total(self) -> "Beside":
        """Without a last row that is called a total, and is one."""
        last = self.rows[-1]
        if len(self.rows) < 4 or not is_total(last.cells[0]):
            return self
        for values in self.numeric_columns().values():
            if values[-1] != 0 and np.isclose(values[:-1].sum(), values[-1]):
                return self._replace(rows=self.rows[:-1])
        checks.warn(
            f"{self.path}: row {last.number} is called {last.cells[0]!r}, but is not the sum of "
            "the others, so it is read like them. If it is a summary, delete it."
        )
        return self

    def numeric_columns(self) -> dict[int, np.ndarray]:
        """Those that hold nothing but numbers, by position."""
        found = {}
        for k in range(len(self.header)):
            with contextlib.suppress(ValueError):
                found[k] = self.numbers([k])[:, 0]
        return found

    @property
    def header(self) -> list[str]:
        return [str(cell) for cell in self.rows[0].cells]

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column has no name of its own, and holds distinct whole numbers."""
        codes = set(map(as_code, self.cells(0)))
        is_index = None not in codes and len(codes) == len(self.rows) - 1
        is_coordinate = self.header[0] == "X" and "Y" in self.header
        return is_index and bool(UNNAMED.fullmatch(self.header[0])) and not is_coordinate

    def only(self, columns: Sequence[int]) -> "Beside":
        rows = [row._replace(cells=[row.cells[k] for k in columns]) for row in self.rows]
        return self._replace(rows=rows)

    def cells(self, column: int) -> list[Any]:
        return [row.cells[column] for row in self.rows[1:]]

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.header)

    def position(self, name: Any) -> int:
        found = [k for k, cell in enumerate(self.header) if folded(cell) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has the column {name!r} twice.")
        if not found:
            checks.one_of(f"a column of {self.path.name}", name, self.header)
        return found[0]

    def _hint(self, row: tables.Row) -> str:
        is_odd = row is self.rows[1] and not any(map(is_value, row.cells))
        return " If that row gives units or is a second header, delete it." * is_odd

    def texts(self, column: int) -> list[str]:
        if len(self.rows) == 1:
            raise ValueError(f"{self.path} has nothing below its header.")
        for row in (row for row in self.rows[1:] if row.cells[column] == ""):
            raise ValueError(
                f"{self.path}: row {row.number} has nothing in column {column + 1}."
                + self._hint(row)
            )
        return [str(row.cells[column]) for row in self.rows[1:]]

    def numbers(self, columns: Sequence[int], first: int = 1) -> np.ndarray:
        """Of shape (rows, columns), from row `first` on."""
        rows = self.rows[first:]

        def place(k: int) -> str:
            row, column = divmod(k, len(columns))
            return f"{self.path}, row {rows[row].number}, column {columns[column] + 1}"

        cells = [row.cells[k] for row in rows for k in columns]
        hint = self._hint(rows[0]) if first and rows else ""
        try:
            values = numerals.numbers(
                cells, place, self.delimiter, self.decimal, counts=False, remedy="Mend it."
            )
        except ValueError as error:
            raise ValueError(str(error).replace(numerals.ASK, ASK) + hint) from None
        for k in np.flatnonzero(np.isnan(values))[:1]:
            raise ValueError(f"{place(k)} has no number.{hint}")
        return values.reshape(len(rows), len(columns))

    def column(self, name: str) -> np.ndarray:
        return self.numbers([self.position(name)])[:, 0]
