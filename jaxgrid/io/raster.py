"""Population rasters: GeoTIFF, ESRI and GRASS ASCII grids, CSV, tables of x, y and value, .npy."""

import io
import itertools
import os
import pathlib
import re
from typing import Any

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import cleaned, folded
from jaxgrid.io import files, geo, tables
from jaxgrid.io.geo import Picture
from jaxgrid.space.grid import MOST_SITES, Grid

NO_DATA = -9999.0
GRID_KEY = re.compile(
    r"(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value|north|south|east|west|rows|cols|null)"
    r"[\s,;:]+([^\s;]+)",
    re.IGNORECASE,
)
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
EASTINGS = {"x", "lon", "long", "lng", "longitude", "easting", "east"}
NORTHINGS = {"y", "lat", "latitude", "northing", "north"}
CORNERS = EASTINGS | NORTHINGS | {"row", "rows", "col", "column", "i", "j", "index", "id"}
PLACES = (
    "This is a table of places, and no raster, which has just x, y and a value in every row. "
    "For towns use jg.Network(positions=)."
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


def _ascii_grid(text: str, decimal: str | None) -> Picture:
    """ESRI's, or GRASS's."""
    header: dict[str, float] = {}
    cells: list[str] = []
    rows: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        words = cleaned(line)
        if entry := GRID_KEY.match(words):
            value, mark = entry[2].strip("*,"), "," if "," in entry[2].strip(",") else "."
            read = numerals.numbers([value], f"Row {number}".format, " ", mark)
            header[entry[1].lower()] = read[0]
        elif header and not words.startswith("#"):
            cells += ["" if word == "*" else word for word in words.split()]
            rows += [number] * len(words.split())
    if {"north", "south", "east", "west", "rows", "cols"} <= set(header):
        header |= {
            "nrows": header["rows"],
            "ncols": header["cols"],
            "nodata_value": header.get("null", NO_DATA),
        }
        header["dx"] = (header["east"] - header["west"]) / max(header["cols"], 1)
        header["dy"] = (header["north"] - header["south"]) / max(header["rows"], 1)
    for key in (
        "ncols",
        "nrows",
        *(("dx", "dy") if {"dx", "dy"} <= set(header) else ("cellsize",)),
    ):
        if not header.get(key, 0) > 0:
            raise ValueError(f"The grid's header needs a positive {key}.")
    shape = int(header["nrows"]), int(header["ncols"])
    if len(cells) != shape[0] * shape[1]:
        raise ValueError(
            f"The header promises {shape[0]} × {shape[1]} cells, but {len(cells)} follow."
        )
    values = numerals.numbers(
        cells, lambda k: f"Row {rows[k]}", " ", decimal, counts=False
    ).reshape(shape)
    # Cells are often written with fewer digits than the header has.
    no_data = header.get("nodata_value", NO_DATA)
    values[np.isclose(values, no_data, rtol=1e-3 if abs(no_data) > 1e15 else 1e-6, atol=0)] = np.nan
    dx, dy = (float(header.get(key) or header["cellsize"]) for key in ("dx", "dy"))
    west, south = (
        header.get(
            f"{axis}llcorner", header.get(edge, header.get(f"{axis}llcenter", step / 2) - step / 2)
        )
        for axis, edge, step in (("x", "west", dx), ("y", "south", dy))
    )
    return Picture(values, (dx, dy), geo.frame_of((west, south), (dx, dy), values, ("x", "y")))


def _is_value(cell: Any) -> bool:
    return numerals.is_missing(cell) or numerals.looks_numeric(cell)


def _as_float(cell: Any) -> float:
    return float(str(cell).replace(",", "."))


def _is_axis(cells: list[Any]) -> bool:
    """Whether the cells are numbers in even steps."""
    try:
        steps = np.diff([_as_float(cell) for cell in cells])
    except ValueError:
        return False
    return bool(np.all(steps != 0) and np.allclose(steps, steps[:1], rtol=0.02, atol=0))


def _names_points(header: list[Any]) -> bool:
    return all(axis & set(map(folded, header)) for axis in (EASTINGS, NORTHINGS))


def _numeric_rows(table: tables.Table) -> tuple[list[Any], list[tables.Row]]:
    """The header if there is one, and the rows of values without a title or notes below."""
    rows = [row for row in table.rows() if row.cells not in ([], [""])]
    numeric = [k for k, row in enumerate(rows) if any(c != "" and _is_value(c) for c in row.cells)]
    if not numeric:
        return [], []
    above = [row.cells for row in rows[: numeric[0]] if any(cell != "" for cell in row.cells)]
    # Units may stand between the header and the values.
    headers = list(filter(_names_points, above)) or above
    return headers[-1] if headers else [], rows[numeric[0] : numeric[-1] + 1]


def _without_labels(header: list[Any], rows: list[tables.Row]) -> list[tables.Row]:
    """The rows without the numbers or coordinates that label them and the columns."""
    width = len(rows[0].cells)
    corner, across, down = rows[0].cells[0], rows[0].cells[1:], [row.cells[0] for row in rows[1:]]
    # Any other corner may be a cell with no data or a slip, so it takes longer axes to be sure.
    is_named = bool(CORNERS & set(re.findall(r"[a-z]+", folded(corner))))
    has_corner = is_named or (corner == "" or not _is_value(corner)) and min(len(rows), width) > 3
    if has_corner and down and across and _is_axis(across) and _is_axis(down):
        are_coordinates = str(down[0]) not in ("0", "1") or corner != ""
        south_first = are_coordinates and _as_float(down[0]) < _as_float(down[-1])
        east_first = _as_float(across[0]) > _as_float(across[-1])
        body = [
            tables.Row(r.number, r.cells[:0:-1] if east_first else r.cells[1:]) for r in rows[1:]
        ]
        return body[::-1] if south_first else body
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


def _steps_along(name: str, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Each coordinate's index on an even mesh, and the mesh."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    if not len(gaps):
        return np.zeros(len(values), int), np.nan
    # Coordinates are rounded when written, so the mesh comes from their whole span.
    counts = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
    step = np.ptp(distinct) / counts.sum()
    index = (values - distinct[0]) / step
    if np.abs(index - np.round(index)).max() > 0.1 or counts.sum() > 100 * len(values):
        raise ValueError(
            f"The values of {name} are not evenly spaced, so the points are no raster."
        )
    return np.round(index).astype(int), float(step)


def _columns_of_points(header: list[Any], rows: list[tables.Row]) -> list[int]:
    """All but remarks and the rows' numbers."""
    kept = []
    for k in (k for k, name in enumerate(header) if name != ""):
        cells = [row.cells[k] for row in rows if k < len(row.cells) and row.cells[k] != ""]
        if any(map(_is_value, cells)):
            kept.append(k)
        elif len(set(cells)) == len(rows):  # every row has a name of its own
            raise ValueError(PLACES)
    return kept


def _from_points(header: list[Any], values: np.ndarray) -> Picture | None:
    """A table with a row for each cell, if the header says that it is one."""
    names = [folded(name) for name in header]
    x, y = (
        next((k for k, name in enumerate(names) if name in axis), None)
        for axis in (EASTINGS, NORTHINGS)
    )
    if x is None or y is None:
        return None
    others = [k for k, name in enumerate(names) if k not in (x, y) and name]
    if len(others) > 1:
        raise ValueError(PLACES)
    if not others:
        raise ValueError("The table has x and y, but no column of values.")
    for point, axis in np.argwhere(np.isnan(values[:, [x, y]]))[:1]:
        raise ValueError(f"Point {point + 1} of the table has no {header[(x, y)[axis]]!r}.")
    (east, dx), (north, dy) = (_steps_along(repr(header[k]), values[:, k]) for k in (x, y))
    shape = north.max() + 1, east.max() + 1
    if shape[0] * shape[1] > 8 * MOST_SITES or len(np.unique(north * shape[1] + east)) < len(east):
        raise ValueError("The points repeat a cell, or span too many; they are no raster.")
    picture = np.full(shape, np.nan)
    picture[north, east] = values[:, others[0]]
    dx, dy = (
        float(side) for side in np.nan_to_num([dx, dy], nan=np.nan_to_num(np.fmax(dx, dy), nan=1))
    )
    corner, labels = (
        (values[:, x].min() - dx / 2, values[:, y].min() - dy / 2),
        (header[x], header[y]),
    )
    return Picture(picture[::-1], (dx, dy), geo.frame_of(corner, (dx, dy), picture, labels))


def _delimited(data: bytes, decimal: str | None) -> Picture:
    def merit(table: tables.Table) -> tuple[bool, int]:
        top = tables.Table(lambda: itertools.islice(table.rows(), 100), table.delimiter)
        rows = _numeric_rows(top)[1]
        return any(sum(c != "" and _is_value(c) for c in row.cells) > 1 for row in rows), len(rows)

    table = max(tables.readings(data), key=merit)
    (header, rows), delimiter = _numeric_rows(table), table.delimiter
    if not rows:
        raise ValueError("The file holds no rows of numbers.")
    is_points = _names_points(header)
    if is_points:
        rows = [row for row in rows if not all(map(numerals.is_missing, row.cells))] or rows
        header = [""] * (len(rows[0].cells) - len(header)) + header
        named = _columns_of_points(header, rows)
        rows = [tables.Row(r.number, [r.cells[k] for k in named if k < len(r.cells)]) for r in rows]
        header = [header[k] for k in named]
    else:
        rows = _without_labels(header, rows)
    width = max(len(row.cells) for row in rows) if delimiter is None else len(rows[0].cells)
    for row in rows:
        if delimiter is not None and len(row.cells) != width:
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, and the first has {width}."
            )
    columns = named if is_points else range(width)
    cells = [cell for row in rows for cell in row.cells + [""] * (width - len(row.cells))]
    values = numerals.numbers(
        cells,
        lambda k: f"Row {rows[k // width].number}, column {columns[k % width] + 1}",
        delimiter,
        decimal,
        # People in a cell of a map come in fractions, unless semicolons hint at other marks.
        counts=not is_points
        and (delimiter not in (",", " ") or not any("." in str(x) for x in cells)),
    ).reshape(-1, width)
    if is_points and (picture := _from_points(header, values)):
        return picture
    if len(values) > 3 and width == 3 and all(map(_repeats_evenly, values.T[:2])):
        return _from_points(["x", "y", "z"], values) or Picture(values)
    # Empty columns at either side are a spreadsheet's margin.
    used = [k % width for k, cell in enumerate(cells) if cell != ""]
    return Picture(values[:, min(used, default=0) : max(used, default=0) + 1])


def _repeats_evenly(values: np.ndarray) -> bool:
    """Whether a column could be one coordinate of a whole mesh, as in an .xyz file."""
    distinct, counts = np.unique(values, return_counts=True)
    return (
        len(distinct) > 1
        and counts.min() == counts.max() == len(values) / len(distinct) > 1
        and _is_axis(distinct.tolist())
    )


def _vetted(values: np.ndarray, first_row: int = 0) -> np.ndarray:
    """With NaN for no data."""
    values = np.where(values == NO_DATA, np.nan, values)
    for row, column in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise ValueError(
            f"Row {first_row + row + 1}, column {column + 1} of the raster holds "
            f"{values[row, column]:g}. A population cannot be that; mark no-data cells as empty, "
            "NaN or -9999."
        )
    return values


def _picture(path: files.Source, decimal: str | None, factor: int) -> Picture:
    """Coarsened, but with the sides of the file's own cells."""
    if isinstance(path, str | os.PathLike):
        with open(file := pathlib.Path(path).expanduser(), "rb") as opened:
            if opened.read(4) in TIFF:  # read in strips, so of any size
                return geo.geotiff(file, factor, _vetted)
    data = files.contents(path)
    if data.startswith(TIFF):
        return geo.geotiff(data, factor, _vetted)
    if data.startswith(b"\x93NUMPY"):
        picture = Picture(_array(data))
    elif not data.startswith((b"PK", b"\xd0\xcf", b"PAR1")) and re.search(
        r"(?im)^\W*(ncols\b|cols:)", text := files.decoded(data)
    ):
        picture = _ascii_grid(text, decimal)
    else:
        picture = _delimited(data, decimal)
    return picture._replace(cells=_vetted(picture.cells)).coarser(factor)


def read_raster(
    path: files.Source, *, cell: float | None = None, decimal: str | None = None, coarsen: int = 1
) -> tuple[Grid, np.ndarray]:
    """Read a map of population: the masked `Grid`, and the individuals at each of its sites.

    The file's first row is the northernmost, as in a picture; in the result axis 0 runs east and
    axis 1 north. Cells that are empty, NaN, -9999 or the file's no-data value lie outside the
    domain. A GeoTIFF needs the extra `geo`.

    Parameters
    ----------
    cell
        The side of one of the file's cells. By default its own, which for a GeoTIFF in degrees is
        given in km; and 1 where it has none.
    decimal
        The decimal mark, where the file leaves it in doubt.
    coarsen
        Add up squares of this many cells a side, which keeps the total.
    """
    factor = checks.whole("coarsen", coarsen)
    try:
        values, sides, frame = _picture(path, decimal, factor)
        if np.isnan(values).all():
            raise ValueError("Every cell is no-data.")
    except ValueError as error:
        raise ValueError(f"{files.name_of(path)}: {error}") from None
    population, inside = np.nan_to_num(values)[::-1].T, ~np.isnan(values)[::-1].T
    extent = [n * factor * (side if cell is None else cell) for n, side in zip(inside.shape, sides)]
    grid = Grid(inside.shape, extent=extent, mask=None if inside.all() else inside)
    grid.frame = frame if cell is None else None
    return grid, population
