"""Population rasters: CSV, .npy and ESRI ASCII grids."""

import io
import os
import re
from typing import Any

import numpy as np

from jaxgrid.io import tables
from jaxgrid.space.grid import Grid

NO_DATA = -9999.0
ESRI_KEY = re.compile(
    r"(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)[\s,;]+([^\s;]+)", re.IGNORECASE
)


def _array(data: bytes) -> np.ndarray:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"The .npy file cannot be read as plain numbers: {error}.") from None
    if values.ndim != 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"A raster must be a 2-D array of numbers, not {values.dtype} {values.shape}."
        )
    return values.astype(float)


def _esri(text: str, decimal: str | None) -> tuple[np.ndarray, tuple[float, float]]:
    header, cells, places = {}, [], []
    for number, line in enumerate(text.split("\n"), start=1):
        words = tables.cleaned(line)
        if entry := ESRI_KEY.match(words):
            header[entry[1].lower()] = tables.numbers(
                [entry[2]], [f"Row {number}"], " ", "," if "," in entry[2] else "."
            )[0]
        elif header and not words.startswith("#"):
            cells += words.split()
            places += [f"Row {number}"] * len(words.split())
    for key in ("ncols", "nrows", *(() if {"dx", "dy"} <= set(header) else ("cellsize",))):
        if not header.get(key, 0) > 0:
            raise ValueError(f"The ESRI header needs a positive {key}.")
    shape = int(header["nrows"]), int(header["ncols"])
    if len(cells) != shape[0] * shape[1]:
        raise ValueError(
            f"The header promises {shape[0]} × {shape[1]} cells, but {len(cells)} follow."
        )
    values = np.reshape(tables.numbers(cells, places, " ", decimal), shape)
    values[np.isclose(values, header.get("nodata_value", NO_DATA), rtol=1e-6, atol=0)] = np.nan
    return values, (header.get("dx") or header["cellsize"], header.get("dy") or header["cellsize"])


def _is_value(cell: Any) -> bool:
    return tables.is_missing(cell) or tables.looks_numeric(cell)


def _grid_rows(table: tables.Table) -> list[tables.Row]:
    """The rows of values, without a title, a header, a column of row labels or notes below."""
    rows = [row for row in table.rows if row.cells not in ([], [""])]
    numeric = [k for k, row in enumerate(rows) if any(c != "" and _is_value(c) for c in row.cells)]
    if not numeric:
        return []
    header = rows[numeric[0] - 1].cells if numeric[0] else []
    rows = rows[numeric[0] : numeric[-1] + 1]
    width = len(rows[0].cells)
    # pandas writes the columns' numbers above, and perhaps the rows' numbers beside.
    numbering = [str(cell) for cell in rows[0].cells]
    if width > 2 and numbering == ["", *map(str, range(width - 1))]:
        header, rows = rows[0].cells, rows[1:]
    elif width > 2 and numbering == list(map(str, range(width))):
        raise ValueError(
            f"Row {rows[0].number} counts 0, 1, 2 and so on, so it could be a header or data. "
            "Delete it if it is a header, and otherwise write its 0 as 0.0."
        )
    labelled = (
        len(header) == width and header[0] == "" and all(header[1:]) or len(header) == width - 1 > 1
    )
    if labelled or not any(_is_value(row.cells[0]) for row in rows):
        rows = [tables.Row(row.number, row.cells[1:]) for row in rows]
    return rows


def _delimited(data: bytes, decimal: str | None) -> np.ndarray:
    def merit(reading: tuple[list[tables.Row], str | None]) -> tuple[bool, int]:
        rows = reading[0]
        return any(len(row.cells) > 1 for row in rows), len(rows)

    rows, delimiter = max(((_grid_rows(t), t.delimiter) for t in tables.readings(data)), key=merit)
    if not rows:
        raise ValueError("The file holds no rows of numbers.")
    width = max(len(row.cells) for row in rows) if delimiter is None else len(rows[0].cells)
    for row in rows:
        if delimiter is not None and len(row.cells) != width:
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, and the first has {width}."
            )
    cells = [cell for row in rows for cell in row.cells + [""] * (width - len(row.cells))]
    places = [f"Row {row.number}, column {k + 1}" for row in rows for k in range(width)]
    values = np.reshape(tables.numbers(cells, places, delimiter, decimal), (-1, width))
    # Empty columns at either side are a spreadsheet's margin.
    used = [k % width for k, cell in enumerate(cells) if cell != ""]
    return values[:, min(used, default=0) : max(used, default=0) + 1]


def read_raster(
    path: str | os.PathLike[str], *, cell: float | None = None, decimal: str | None = None
) -> tuple[Grid, np.ndarray]:
    """Read a map of population: the masked `Grid`, and the individuals at each of its sites.

    The file's first row is the northernmost, as in a picture; in the result axis 0 runs east and
    axis 1 north. Cells that are empty, NaN, -9999 or the ESRI no-data value lie outside the domain.

    Parameters
    ----------
    cell
        A cell's side. By default an ESRI grid's own, and otherwise 1.
    decimal
        The decimal mark, where the file leaves it in doubt.
    """
    data, sides = tables.contents(path), (1.0, 1.0)
    try:
        if data.startswith(b"\x93NUMPY"):
            values = _array(data)
        elif not data.startswith((b"PK", b"\xd0\xcf")) and re.search(
            r"(?im)^\W*ncols\b", text := tables.decoded(data)
        ):
            values, sides = _esri(text, decimal)
        else:
            values = _delimited(data, decimal)
        inside = ~np.isnan(values) & (values != NO_DATA)
        for row, column in np.argwhere(inside & ((values < 0) | np.isinf(values)))[:1]:
            raise ValueError(
                f"Row {row + 1}, column {column + 1} of the raster holds {values[row, column]:g}. "
                "A population cannot be that; mark no-data cells as empty, NaN or -9999."
            )
        if not inside.any():
            raise ValueError("Every cell is no-data.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    population, inside = np.where(inside, values, 0)[::-1].T, inside[::-1].T
    extent = [n * (side if cell is None else cell) for n, side in zip(inside.shape, sides)]
    return Grid(inside.shape, extent=extent, mask=None if inside.all() else inside), population
