"""GeoTIFF rasters and maps of regions, through the extra `geo`."""

import importlib
import math
import os
import pathlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.core.text import cleaned, folded
from jaxgrid.io.files import refuse_if_over
from jaxgrid.space.grid import MOST_SITES, Frame
from jaxgrid.space.network import Network

KM_A_DEGREE = 111.195
#: The columns that may name a region, best first.
NAME_COLUMNS = (
    "name",
    "nom",
    "nombre",
    "nome",
    "naam",
    "gen",
    "name 2",
    "name 1",
    "geoid",
    "code",
    "id",
)
# A raster is read in strips of about this many cells.
STRIP = 2**22


class Picture(NamedTuple):
    #: With north first.
    cells: np.ndarray
    sides: tuple[float, float] = (1.0, 1.0)
    frame: Frame | None = None

    def coarser(self, factor: int) -> "Picture":
        """It keeps its `sides`. The last row and column may reach past the frame, which grows."""
        cells, frame = coarsened(self.cells, factor), self.frame
        if frame is not None:
            steps = factor * self.sides[0], -factor * self.sides[1]
            frame = frame_of((frame.x[0], frame.y[1]), steps, cells, frame.labels)
        return Picture(cells, self.sides, frame)


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f"{purpose} needs {name}; install jaxgrid with its extra [geo].") from None


def coarsened(values: np.ndarray, factor: int) -> np.ndarray:
    """Sums over squares of cells from the top left, which keep the total. NaN where all are."""
    if factor == 1:
        return values
    rows, columns = (np.arange(0, n, factor) for n in values.shape)
    sums, known = (
        np.add.reduceat(np.add.reduceat(x, rows, axis=0, dtype=float), columns, axis=1)
        for x in (np.nan_to_num(values, posinf=np.inf), ~np.isnan(values))
    )
    return np.where(known > 0, sums, np.nan)


def frame_of(
    corner: tuple[float, float], steps: tuple[float, float], cells: np.ndarray, labels: Any
) -> Frame:
    """Of rows of cells that begin at a corner, and go on by these steps along x and y."""
    x, y = ((a, a + step * n) for a, step, n in zip(corner, steps, cells.shape[::-1]))
    return Frame((min(x), max(x)), (min(y), max(y)), labels)


def geotiff(source: pathlib.Path | bytes, factor: int, vetted: Any) -> Picture:
    """The coarsened cells, and the sides of one of the file's own cells.

    `vetted(cells, first_row)` checks each strip.
    """
    rasterio = _library("rasterio", "Reading a GeoTIFF")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            opened = (
                rasterio.MemoryFile(source).open
                if isinstance(source, bytes)
                else lambda **k: rasterio.open(source, **k)
            )
            with opened(driver="GTiff") as raster:
                return _bands(rasterio, raster, factor, vetted)
        except rasterio.errors.RasterioError as error:
            raise ValueError(f"The GeoTIFF is damaged: {error}") from None


def _bands(rasterio: Any, raster: Any, factor: int, vetted: Any) -> Picture:
    height, width, to_world = raster.height, raster.width, raster.transform
    if raster.count != 1 or to_world.b or to_world.d:
        raise ValueError(
            f"The GeoTIFF must have one band and north up; it has {raster.count} bands."
        )
    if -(-height // factor) * -(-width // factor) > MOST_SITES:
        least = math.ceil(math.sqrt(height * width / MOST_SITES) * 1.01)
        raise ValueError(
            f"{height:,} × {width:,} cells are over {MOST_SITES:,} sites; "
            f"pass coarsen={least} or more."
        )
    rows, strips = factor * max(STRIP // (factor * width), 1), []
    checks.fits_in_memory(
        "One strip of the raster", 40 * min(rows, height) * width, "Lower coarsen."
    )
    for first in range(0, height, rows):
        window = rasterio.windows.Window(0, first, width, min(rows, height - first))
        cells = raster.read(1, window=window, masked=True).astype(float).filled(np.nan)
        strips.append(
            coarsened(vetted(cells * raster.scales[0] + raster.offsets[0], first), factor)
        )
    values, sides = np.concatenate(strips), (abs(to_world.a), abs(to_world.e))
    if to_world.e > 0 and not to_world.is_identity:
        values = values[::-1]
    labels = "x", "y"
    if raster.crs and raster.crs.is_geographic:
        labels = "longitude", "latitude"
        latitude = math.radians(to_world.f + to_world.e * height / 2)
        sides = KM_A_DEGREE * sides[0] * math.cos(latitude), KM_A_DEGREE * sides[1]
    steps = factor * to_world.a, factor * to_world.e
    frame = (
        None if to_world.is_identity else frame_of((to_world.c, to_world.f), steps, values, labels)
    )
    return Picture(values[:, ::-1] if to_world.a < 0 else values, sides, frame)


def _names(table: Any, column: str | None) -> list[str]:
    columns = [name for name in table.columns if name != table.geometry.name]
    by_form = {folded(name): name for name in columns}
    if column is None:
        unique = [name for name in columns if table[name].is_unique and table[name].notna().all()]
        known = [by_form[form] for form in NAME_COLUMNS if by_form.get(form) in unique]
        if not known and len(unique) != 1:
            raise ValueError(f"Say which column names the regions, with name=; they are {columns}.")
        column = (known or unique)[0]
    checks.one_of("name", by_form.get(folded(column), column), columns)
    values = table[column if column in columns else by_form[folded(column)]]
    if values.isna().any():
        raise ValueError(
            f"Region {int(np.argmax(values.isna())) + 1} has nothing in column {column!r}."
        )
    return [folded(x) if isinstance(x, float) else cleaned(str(x)) for x in values]


def read_regions(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    layer: str | None = None,
    gap: float = 0.0,
) -> Network:
    """Read a map of regions from GeoJSON, a GeoPackage or a shapefile. It needs the extra `geo`.

    Gives a `Network` with a link of rate 1 each way between regions that share a stretch of border.
    Its `positions` are their centres, in km where the file has a coordinate system, and its
    `shapes` are their outlines in those units. Features of one name are joined.

    Parameters
    ----------
    name
        The column of names. By default one called name, code or the like.
    layer
        Of a GeoPackage that has several.
    gap
        Regions this near each other count as neighbours, for maps whose borders do not quite meet.
    """
    geopandas, shapely = (_library(module, "read_regions") for module in ("geopandas", "shapely"))
    file, reach = pathlib.Path(path).expanduser(), float(checks.non_negative("gap", gap))
    try:
        refuse_if_over(file.stat().st_size, "It is")
        try:
            layers = geopandas.list_layers(file).dropna().name.tolist()
            if layer is not None or len(layers) > 1:
                checks.one_of("layer", layer, layers)
            table = geopandas.read_file(file, layer=layer)
        except RuntimeError as error:
            raise ValueError(
                f"It is no GeoJSON, GeoPackage or whole shapefile ({error})."
            ) from None
        if (
            not len(table)
            or not hasattr(table, "geom_type")
            or not table.geom_type.isin(["Polygon", "MultiPolygon"]).all()
        ):
            raise ValueError(
                "Every feature must be a polygon; for points use jg.Network(positions=)."
            )
        names, outlines = _names(table, name), table.geometry.make_valid()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    km = 1.0
    if outlines.crs is not None:
        west, south, east, north = outlines.total_bounds
        # A file that names no system is taken to be in degrees, which its numbers may belie.
        if outlines.crs.is_geographic and max(abs(south), abs(north)) <= 90:
            longitudes = np.radians(shapely.get_coordinates(outlines.to_numpy())[:, 0])
            middle = np.degrees(np.angle(np.exp(1j * longitudes).sum()))
            outlines = outlines.to_crs(
                f"+proj=laea +lat_0={(south + north) / 2} +lon_0={middle} +units=m"
            )
        km = (
            1.0
            if outlines.crs.is_geographic
            else outlines.crs.axis_info[0].unit_conversion_factor / 1000
        )
    joined = geopandas.GeoDataFrame({"site": names}, geometry=outlines.to_numpy()).dissolve(
        "site", sort=False
    )
    shapes = shapely.transform(joined.geometry.to_numpy(), lambda xy: xy * km)

    # A hair's breadth, since one region's corner may lie on another's side only to rounding.
    size = np.sqrt(np.median(shapely.area(shapes)))
    grown = shapely.buffer(shapes, reach + 1e-4 * size, quad_segs=1)
    a, b = shapely.STRtree(shapes).query(grown, predicate="intersects")
    a, b = a[a < b], b[a < b]
    shared = shapely.length(shapely.intersection(grown[a], shapely.boundary(shapes[b])))
    borders = shared > 4 * (reach + 1e-4 * size)  # more than a corner
    links = scipy.sparse.csr_array(
        (np.ones(borders.sum()), (a[borders], b[borders])), (len(shapes),) * 2
    )
    positions = shapely.get_coordinates(shapely.centroid(shapes))
    return Network(links + links.T, list(joined.index), positions, shapes=shapes)
