"""Population rasters: GeoTIFF, ESRI and GRASS ASCII grids, CSV, tables of x, y and value, .npy."""

import io
import os
import pathlib
import re
from typing import Any

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import cleaned, folded
from jaxgrid.io import files, geo, tables
from jaxgrid.io.geo import Picture
from jaxgrid.io.headers import (
    EASTINGS,
    NORTHINGS,
    Expected,
    even_step,
    find_table,
    is_number_or_gap,
    labels_of,
    numbers_in,
)
from jaxgrid.space.grid import MOST_SITES, Grid

NO_DATA = -9999.0
GRID_KEY = re.compile(
    r"(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value|north|south|east|west|rows|cols|null)"
    r"[\s,;:]+([^\s;]+)",
    re.IGNORECASE,
)
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PLACES = (
    "This is a table of places, and no raster, which has just x, y and a value in every row. "
    "For towns use jg.Network(positions=)."
)


def _array(data: bytes) -> np.ndarray:
    """The raster in an `.npy` file."""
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
            value = entry[2].strip("*,")
            mark = "," if "," in entry[2].strip(",") else "."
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


def _names_points(header: list[Any]) -> bool:
    """Whether a header has a column for each of the two coordinates."""
    return all(axis & set(map(folded, header)) for axis in (EASTINGS, NORTHINGS))


def _rows_of_numbers(data: bytes) -> tuple[list[tables.Row], str | None]:
    """Any header and then the rows of numbers, empty ones included; and the delimiter."""
    expected = Expected(EASTINGS | NORTHINGS, has_only_numbers=True)
    found = find_table(list(tables.readings(data)), expected)
    if found is None:
        raise ValueError("The file holds no rows of numbers.")
    table, top, _ = found
    rows = [row for row in table.rows() if row.number >= top.number and row.cells not in ([], [""])]
    numeric = [k for k, row in enumerate(rows) if numbers_in(row)]
    header = [top] if numeric[0] else []
    return header + rows[numeric[0] : numeric[-1] + 1], table.delimiter


def _without_labels(rows: list[tables.Row]) -> list[tables.Row]:
    """The map alone, with north first and west on the left."""
    if not numbers_in(rows[0]) and labels_of(rows[1:], is_map=True).above:
        rows = rows[1:]  # it was a title, and the labels come next
    above, beside, steps = labels_of(rows, is_map=True)
    body = [tables.Row(row.number, row.cells[beside:]) for row in rows[above:]]
    if steps is None:
        return body
    eastwards, northwards = steps
    if eastwards < 0:
        body = [tables.Row(row.number, row.cells[::-1]) for row in body]
    return body[::-1] if northwards > 0 else body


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
        if any(map(is_number_or_gap, cells)):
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
    at_fault = np.argwhere(np.isnan(values[:, [x, y]]))
    if len(at_fault):
        point, axis = at_fault[0]
        raise ValueError(f"Point {point + 1} of the table has no {header[(x, y)[axis]]!r}.")
    east, dx = _steps_along(repr(header[x]), values[:, x])
    north, dy = _steps_along(repr(header[y]), values[:, y])
    shape = north.max() + 1, east.max() + 1
    if shape[0] * shape[1] > 8 * MOST_SITES or len(np.unique(north * shape[1] + east)) < len(east):
        raise ValueError("The points repeat a cell, or span too many; they are no raster.")
    picture = np.full(shape, np.nan)
    picture[north, east] = values[:, others[0]]
    dx, dy = (
        float(side) for side in np.nan_to_num([dx, dy], nan=np.nan_to_num(np.fmax(dx, dy), nan=1))
    )
    corner = (values[:, x].min() - dx / 2, values[:, y].min() - dy / 2)
    labels = (header[x], header[y])
    return Picture(picture[::-1], (dx, dy), geo.frame_of(corner, (dx, dy), picture, labels))


def _delimited(data: bytes, decimal: str | None) -> Picture:
    """The raster in a table: a list of points, or the map itself."""
    rows, delimiter = _rows_of_numbers(data)
    header = [] if numbers_in(rows[0]) else rows[0].cells
    is_points = _names_points(header)
    if is_points:
        rows = rows[1:]
        rows = [row for row in rows if not all(map(numerals.is_missing, row.cells))] or rows
        header = [""] * (len(rows[0].cells) - len(header)) + header
        named = _columns_of_points(header, rows)
        narrowed = []
        for row in rows:
            kept = [row.cells[column] for column in named if column < len(row.cells)]
            narrowed.append(tables.Row(row.number, kept))
        rows = narrowed
        header = [header[k] for k in named]
    else:
        rows = _without_labels(rows)
    width = len(rows[0].cells)
    if delimiter is None:
        width = max(len(row.cells) for row in rows)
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
        and even_step(distinct.tolist()) is not None
    )


def _vetted(values: np.ndarray, first_row: int = 0) -> np.ndarray:
    """With NaN for no data."""
    values = np.where(values == NO_DATA, np.nan, values)
    at_fault = np.argwhere((values < 0) | np.isinf(values))
    if len(at_fault):
        row, column = at_fault[0]
        raise ValueError(
            f"Row {first_row + row + 1}, column {column + 1} of the raster holds "
            f"{values[row, column]:g}. A population cannot be that; mark no-data cells as empty, "
            "NaN or -9999."
        )
    return values


def _coordinate_system(path: files.Source) -> str | None:
    """The text of the .prj file beside a grid, if it has one."""
    if not isinstance(path, str | os.PathLike):
        return None
    file = pathlib.Path(path).expanduser()
    for beside in (file.with_suffix(".prj"), file.with_suffix(".PRJ")):
        if beside.is_file():
            return files.decoded(files.contents(beside))
    return None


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
        if system := _coordinate_system(path):
            picture = geo.on_the_ground(picture, system)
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
    path
        A GeoTIFF, an ESRI ASCII grid, or a table of numbers.
    cell
        The side of one of the file's cells. By default its own, in km where a GeoTIFF or a .prj
        file says that it is in degrees; and 1 where it has none.
    decimal
        The decimal mark, where the file leaves it in doubt.
    coarsen
        Add up squares of this many cells a side, which keeps the total.

    Returns
    -------
    Grid, ndarray
        The space, and its population.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "people.csv").write_text("5,7,9\\n1,,3\\n")
    >>> grid, people = read_raster(folder / "people.csv")
    >>> grid.shape, int(grid.inside.sum()), int(people.sum())
    ((3, 2), 5, 25)
    """
    factor = checks.whole("coarsen", coarsen)
    if cell is not None:
        cell = float(checks.positive("cell", cell))
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    try:
        values, sides, frame = _picture(path, decimal, factor)
        if np.isnan(values).all():
            raise ValueError("Every cell is no-data.")
    except ValueError as error:
        raise ValueError(f"{files.name_of(path)}: {error}") from None
    population = np.nan_to_num(values)[::-1].T
    inside = ~np.isnan(values)[::-1].T
    extent = []
    for length, side in zip(inside.shape, sides):
        extent.append(length * factor * (side if cell is None else cell))
    grid = Grid(inside.shape, extent=extent, mask=None if inside.all() else inside)
    grid.frame = frame if cell is None else None
    return grid, population
