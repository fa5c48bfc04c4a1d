"""The files that lie beside a model file: tables of sites and links, matrices and series."""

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
from jaxgrid.io.headers import Expected, find_table, rows_of

ASK = 'Begin the model file with decimal = "," or decimal = "." to say which is the decimal mark.'
#: What R and pandas call a column that had no name.
UNNAMED = re.compile(r"|Unnamed: 0|X|\.\.\.1|index")


def path_of(folder: pathlib.Path, name: Any, what: str) -> pathlib.Path:
    """A file that must exist. Either slash serves, so that a model written on Windows travels."""
    checks.instance(what, name, str, "a file's name, in quotes")
    path = folder / pathlib.Path(name.replace("\\", "/")).expanduser()
    if not path.is_file():
        there = []
        if path.parent.is_dir():
            there = [file.name for file in path.parent.iterdir()]
        hint = "".join(
            f" Did you mean {x!r}?" for x in difflib.get_close_matches(path.name, there, 1)
        )
        raise ValueError(f"{what}: there is no file {name!r} in {folder.resolve()}.{hint}")
    return path


class SideTable(NamedTuple):
    """A small table, as the cells that it holds."""

    path: pathlib.Path
    rows: list[tables.Row]
    delimiter: str | None
    decimal: str | None

    @classmethod
    def read(cls, path: pathlib.Path, decimal: str | None) -> "SideTable":
        """The table in a file, without its titles and notes."""
        try:
            readings = [x for x in tables.readings(files.contents(path)) if not x.hidden]
            found = find_table(readings, Expected())
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if found is None:
            raise ValueError(f"{path} is empty.")
        table = cls(path, rows_of(found), found.table.delimiter, decimal)
        width = 0
        for row in table.rows:
            filled = [index for index, cell in enumerate(row.cells) if cell != ""]
            width = max(width, filled[-1] + 1)
        if width > len(table.rows[0].cells):
            k = next(row.number for row in table.rows if any(row.cells[len(table.rows[0].cells) :]))
            raise ValueError(f"{path}: row {k} has more cells than the first row.")
        rows = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in table.rows]
        return table._replace(rows=rows)._without_total()

    def _rows_that_sum_the_others(self) -> list[int]:
        """Those that do in some column of counts, by their index below the header."""
        found: list[int] = []
        for values in self.numeric_columns().values():
            is_index = np.array_equal(np.sort(values), values.min() + np.arange(len(values)))
            if not is_index and values.min() >= 0 and len(np.unique(values[values > 0])) > 2:
                # A country's own figure is often a little off the sum of its many parts.
                tolerance = 0.02 if len(values) > 10 else 1e-5
                is_sum = np.isclose(values.sum() - values, values, rtol=tolerance, atol=0)
                found += np.flatnonzero(is_sum).tolist()
        return found

    def _without_total(self) -> "SideTable":
        """Without a row that is called a total, and is one."""
        called = [k for k, row in enumerate(self.rows[1:]) if is_total(row.cells[0])]
        if len(self.rows) < 4 or not called:
            return self
        index = called[-1]
        for values in self.numeric_columns().values():
            if values[index] != 0 and np.isclose(values.sum() - values[index], values[index]):
                return self._replace(rows=self.rows[: index + 1] + self.rows[index + 2 :])
        row = self.rows[index + 1]
        checks.warn(
            f"{self.path}: row {row.number} is called {row.cells[0]!r}, but is not the sum of "
            "the others, so it is read like them. If it is a summary, delete it."
        )
        return self

    def warn_of_a_total(self, names: Sequence[str]) -> None:
        """For a table of sites, of which one may be the whole country."""
        for index in dict.fromkeys(self._rows_that_sum_the_others()):
            checks.warn(
                f"{self.path}: row {self.rows[index + 1].number}, {names[index]!r}, is the sum of "
                "the others, and is read as one more site. If it is their total, delete it, or "
                "everyone is counted twice."
            )

    def numeric_columns(self) -> dict[int, np.ndarray]:
        """Those that hold nothing but numbers, by position."""
        found = {}
        for k in range(len(self.header)):
            with contextlib.suppress(ValueError):
                found[k] = self.numbers([k])[:, 0]
        return found

    @property
    def header(self) -> list[str]:
        """The first row, as text."""
        return [str(cell) for cell in self.rows[0].cells]

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column has no name of its own, and holds distinct whole numbers."""
        codes = set(map(as_code, self.cells(0)))
        is_index = None not in codes and len(codes) == len(self.rows) - 1
        is_coordinate = self.header[0] == "X" and "Y" in self.header
        return is_index and bool(UNNAMED.fullmatch(self.header[0])) and not is_coordinate

    def only(self, columns: Sequence[int]) -> "SideTable":
        """The table of some of its columns."""
        rows = []
        for row in self.rows:
            rows.append(row._replace(cells=[row.cells[column] for column in columns]))
        return self._replace(rows=rows)

    def cells(self, column: int) -> list[Any]:
        """One column, below the header."""
        return [row.cells[column] for row in self.rows[1:]]

    def has(self, name: str) -> bool:
        """Whether a column has this name, whatever its case and spacing."""
        return folded(name) in map(folded, self.header)

    def position(self, name: object) -> int:
        """The index of the one column of a name."""
        found = [k for k, cell in enumerate(self.header) if folded(cell) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has the column {name!r} twice.")
        if not found:
            checks.one_of(f"a column of {self.path.name}", name, self.header)
        return found[0]

    def _hint(self, row: tables.Row) -> str:
        """Advice for a message, if the row at fault looks like a second header."""
        is_odd = row is self.rows[1] and not any(map(is_value, row.cells))
        return " If that row gives units or is a second header, delete it." if is_odd else ""

    def texts(self, column: int) -> list[str]:
        """One column as text, of which no cell may be empty."""
        if len(self.rows) == 1:
            raise ValueError(f"{self.path} has nothing below its header.")
        for row in self.rows[1:]:
            if row.cells[column] == "":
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
        at_fault = np.flatnonzero(np.isnan(values))
        if len(at_fault):
            k = at_fault[0]
            raise ValueError(f"{place(k)} has no number.{hint}")
        return values.reshape(len(rows), len(columns))

    def column(self, name: str) -> np.ndarray:
        """The numbers in the column of a name."""
        return self.numbers([self.position(name)])[:, 0]
