"""The files that lie beside a model file: tables of sites and links, matrices and series."""

import collections
import contextlib
import difflib
import io
import pathlib
from typing import Any, NamedTuple

import numpy as np
import pandas

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import folded
from jaxgrid.io import files, tables
from jaxgrid.io.cases.words import is_total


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
            rows = _without_titles(rows)
            is_spaced = table.delimiter == " " and rows and len(rows[0].cells) == 1
            if is_spaced and isinstance(table, tables.Text):  # one column, of names with spaces
                return reading(tables.Text(table.data, ","))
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

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.header)

    def position(self, name: Any) -> int:
        found = [k for k, cell in enumerate(self.header) if folded(cell) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has the column {name!r} twice.")
        if not found:
            checks.one_of(f"a column of {self.path.name}", name, self.header)
        return found[0]

    def texts(self, column: int) -> list[str]:
        if len(self.rows) == 1:
            raise ValueError(f"{self.path} has nothing below its header.")
        for row in (row for row in self.rows[1:] if row.cells[column] == ""):
            raise ValueError(f"{self.path}: row {row.number} has nothing in column {column + 1}.")
        return [str(row.cells[column]) for row in self.rows[1:]]

    def numbers(self, columns: range | list[int], first: int = 1) -> np.ndarray:
        """Of shape (rows, columns), from row `first` on."""
        rows = self.rows[first:]

        def place(k: int) -> str:
            row, column = divmod(k, len(columns))
            return f"{self.path}, row {rows[row].number}, column {columns[column] + 1}"

        cells = [row.cells[k] for row in rows for k in columns]
        values = numerals.numbers(
            cells, place, self.delimiter, self.decimal, counts=False, remedy="Mend it."
        )
        for k in np.flatnonzero(np.isnan(values))[:1]:
            raise ValueError(f"{place(k)} has no number.")
        return values.reshape(len(rows), len(columns))

    def column(self, name: str) -> np.ndarray:
        return self.numbers([self.position(name)])[:, 0]

    def array(self) -> Any:
        """Numbers alone as an array, and with labels above or beside them as a DataFrame."""
        corner, width = self.rows[0].cells[0], len(self.header)
        has_rows = corner == "" or not all(
            numerals.looks_numeric(row.cells[0]) for row in self.rows[1:]
        )
        has_header = (
            has_rows
            and len(self.rows) == width
            or not all(map(numerals.looks_numeric, self.rows[0].cells[has_rows:]))
        )
        has_rows |= has_header and len(self.rows) == width > 1 and self.texts(0) == self.header[1:]
        values = self.numbers(range(has_rows, width), has_header)
        index = [str(row.cells[0]) for row in self.rows[has_header:]] if has_rows else None
        if values.shape[1] == 1:
            return pandas.Series(values[:, 0], index)
        return pandas.DataFrame(values, index, self.header[has_rows:] if has_header else None)


def array_in(path: pathlib.Path, decimal: str | None) -> Any:
    if path.suffix.lower() != ".npy":
        return Beside.read(path, decimal).array()
    try:
        return np.load(io.BytesIO(files.contents(path)), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not an array of numbers: {error}") from None
