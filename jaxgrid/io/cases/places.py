"""The sites that a table's cells stand for."""

from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.io import tables
from jaxgrid.io.cases.sheet import TOTALS, Sheet, is_value
from jaxgrid.io.tables import folded
from jaxgrid.space.base import Space

SITE_NAMES = ("site", "place", "location", "district", "region", "patch", "node", "town", "city")
AXIS_NAMES = (("x", "y", "z"), ("i", "j", "k"), ("row", "col"), ("row", "column"))


def _loosely(name: Any) -> str:
    name = folded(name)  # a spreadsheet drops the zeros before a district's code
    return name.lstrip("0") or "0" if name.isdigit() else name


def _along_axis(sheet: Sheet, column: int, centres: np.ndarray) -> np.ndarray:
    """Indices from whole numbers, counted from 0, or from the coordinates of cell centres."""
    places = sheet.places(column)
    values = np.array(tables.numbers(sheet.column(column), places, sheet.delimiter, counts=False))
    steps = (values - centres[0]) / (2 * centres[0])
    index = np.round(steps) if np.all(np.abs(steps - np.round(steps)) < 0.05) else values
    known = (index == np.round(index)) & (index >= 0) & (index < len(centres))
    for k in np.flatnonzero(~known)[:1]:
        raise ValueError(
            f"{places[k]}: unknown site; {values[k]:g} is neither an index from 0 to "
            f"{len(centres) - 1} nor a cell's centre."
        )
    return index.astype(int)


class Sites:
    """Finds a site by its name, whatever its case and spacing, or by its number."""

    def __init__(self, space: Space) -> None:
        self.space, self.names = space, space.names or ()
        self.exact = {name: k for k, name in enumerate(self.names)}
        self.loose: dict[str, int | None] = {}
        for k, name in enumerate(map(_loosely, self.names)):
            self.loose[name] = None if name in self.loose else k

    def __contains__(self, name: object) -> bool:
        return _loosely(name) in self.loose

    def index(self, name: Any, place: str) -> int:
        found = self.exact.get(name, self.loose.get(_loosely(name)))
        if not self.names and folded(name).isdigit() and int(folded(name)) < self.space.size:
            found = int(folded(name))
        if found is None:
            known = self.names or [f"0 to {self.space.size - 1}"]
            checks.one_of(f"{place}: unknown site", str(name), known)
        return found or 0

    def _column(self, sheet: Sheet, site: str | None, free: list[int]) -> int | None:
        """The column that is named as the sites', or else the one that holds their names."""
        if site is not None:
            return sheet.require(site)
        named = [k for k in free if folded(sheet.header[k]) in SITE_NAMES]
        options = named or [k for k in free if sheet.header[k] not in self]
        hits = {k: sum(cell in self for cell in sheet.column(k)) for k in options}
        # A count can equal a site's code by chance, so a column of numbers needs a majority.
        needed = {k: len(sheet.rows) / 2 * is_value(sheet.rows[0].cells[k]) for k in options}
        return max(
            (k for k in options if named or hits[k] > needed[k]), key=hits.__getitem__, default=None
        )

    def by_row(self, sheet: Sheet, site: str | None, taken: set[int]) -> list[int] | None:
        """Each row's site, -1 for a total, or None where no column says. Adds to `taken`."""
        shape, free = self.space.shape, [k for k in range(len(sheet.header)) if k not in taken]
        if not shape:
            return None
        for axes in AXIS_NAMES if site is None and self.space.dims[0] == "x" else ():
            found = [k for k in map(sheet.find, axes[: len(shape)]) if k is not None and k in free]
            if len(found) == len(shape):
                taken.update(found)
                indices = [
                    _along_axis(sheet, *pair) for pair in zip(found, self.space.labels.values())
                ]
                return np.ravel_multi_index(indices, shape).tolist()
        if (column := self._column(sheet, site, free)) is None:
            return None
        taken.add(column)
        return [
            -1 if folded(cell) in TOTALS and cell not in self else self.index(cell, place)
            for cell, place in zip(sheet.column(column), sheet.places(column))
        ]
