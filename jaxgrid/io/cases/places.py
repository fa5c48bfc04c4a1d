"""The sites that a table's cells stand for."""

import difflib
from typing import NamedTuple, NoReturn

import numpy as np

from jaxgrid.core import numerals
from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import as_code
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import is_value
from jaxgrid.io.cases.sheet import Sheet
from jaxgrid.space.base import Space
from jaxgrid.space.labels import Directory

AXIS_NAMES = (("x", "y", "z"), ("i", "j", "k"), ("row", "col"), ("row", "column"))
#: In place of a site's index.
TOTAL = -1
BLANK = -2
UNKNOWN = -3


class Placed(NamedTuple):
    """Each row's site, and the columns that say so."""

    sites: np.ndarray
    columns: list[int]


def _along_axis(sheet: Sheet, column: int, centres: np.ndarray) -> np.ndarray:
    """Indices from whole numbers, counted from 0, or from the coordinates of cell centres."""
    cells = sheet.column(column).compact()

    def place(k: int) -> str:
        return sheet.place(cells.first(k)[0], column)

    values = numerals.numbers(cells.distinct.tolist(), place, sheet.delimiter, counts=False)
    steps = (values - centres[0]) / (2 * centres[0])
    index = np.round(steps) if np.all(np.abs(steps - np.round(steps)) < 0.05) else values
    known = (index == np.round(index)) & (index >= 0) & (index < len(centres))
    at_fault = np.flatnonzero(~known)
    if len(at_fault):
        k = at_fault[0]
        raise ValueError(
            f"{place(k)}: unknown site; {values[k]:g} is neither an index from 0 to "
            f"{len(centres) - 1} nor a cell's centre."
        )
    return index.astype(int)[cells.codes]


class Sites:
    """Finds a site by its name, or on a space without names by its number."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.names = space.names or ()
        self.directory = Directory(self.names)

    def __contains__(self, name: object) -> bool:
        return bool(self.names) and self.directory.find(name) is not None

    def index(self, name: Cell) -> int:
        """The site that a cell names, or else TOTAL, BLANK or UNKNOWN."""
        found = self.directory.find(name)
        if not self.names and (code := as_code(name)) and int(code) < self.space.size:
            found = int(code)
        if found is not None:
            return found
        return TOTAL if words.is_total(name) else BLANK if numerals.is_missing(name) else UNKNOWN

    def refuse(self, name: Cell, place: str, remedy: str) -> NoReturn:
        """Raise for an unknown site, with the nearest known one."""
        near = difflib.get_close_matches(str(name), self.names, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        hint = hint if self.names else f" The sites are 0 to {self.space.size - 1}."
        what = "unknown site: it has no name" if name == "" else f"unknown site {str(name)!r}"
        raise ValueError(f"{place}: {what}.{hint} {remedy}")

    def _column(self, sheet: Sheet, free: list[int]) -> int | None:
        """The column that holds the sites' names, or else the one that is named as theirs."""
        named = [k for k in free if words.plain(sheet.header[k]) in words.SITE]
        samples = {k: sheet.sample(k) for k in free if k in named or sheet.header[k] not in self}
        hits = {
            k: np.mean([cell in self for cell in cells] or [False]) for k, cells in samples.items()
        }
        # A count can equal a site's code by chance, so a column of numbers needs a majority.
        found = [
            k
            for k in hits
            if hits[k] > 0.5 * (k not in named and any(map(is_value, samples[k][:1])))
        ]
        return max(
            found or named, key=lambda k: (hits[k] > 0.5 and k in named, hits[k]), default=None
        )

    def by_row(self, sheet: Sheet, site: str | None, taken: set[int]) -> Placed | None:
        """None where no column but those `taken` says where a row is."""
        shape = self.space.shape
        free = [k for k in range(len(sheet.header)) if k not in taken]
        if not shape:
            return None
        if site is None and self.space.dims[0] == "x":
            for axes in AXIS_NAMES:
                found = [
                    k for k in map(sheet.find, axes[: len(shape)]) if k is not None and k in free
                ]
                if len(found) == len(shape):
                    indices = [
                        _along_axis(sheet, *pair) for pair in zip(found, self.space.labels.values())
                    ]
                    return Placed(np.asarray(np.ravel_multi_index(indices, shape)), found)
        column = self._column(sheet, free) if site is None else sheet.require(site)
        return (
            None if column is None else Placed(sheet.column(column).map(self.index, int), [column])
        )
