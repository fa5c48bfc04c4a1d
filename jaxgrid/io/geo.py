"""GeoTIFF rasters and maps of regions, through the extra `geo`."""

import importlib
import json
import math
import os
import pathlib
import re
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.core.text import cleaned, folded
from jaxgrid.io.files import refuse_if_over
from jaxgrid.space.grid import MOST_SITES, Frame
from jaxgrid.space.network import Network

KM_A_DEGREE = 111.195
#: A projection whose lengths are off by more than this is corrected.
TRUE_TO_SCALE = 0.02
#: Lengths that are still off by more than this get a warning.
MOST_DISTORTION = 0.2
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
    """A raster's cells, the lengths of their sides, and where they lie on the map."""

    #: With north first.
    cells: np.ndarray
    sides: tuple[float, float] = (1.0, 1.0)
    frame: Frame | None = None

    def coarser(self, factor: int) -> "Picture":
        """It keeps its `sides`. The last row and column may reach past the frame, which grows."""
        cells = coarsened(self.cells, factor)
        frame = self.frame
        if frame is not None:
            steps = factor * self.sides[0], -factor * self.sides[1]
            frame = frame_of((frame.x[0], frame.y[1]), steps, cells, frame.labels)
        return Picture(cells, self.sides, frame)


def _library(name: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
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
    rows, columns = cells.shape
    x = corner[0], corner[0] + steps[0] * columns
    y = corner[1], corner[1] + steps[1] * rows
    return Frame((min(x), max(x)), (min(y), max(y)), labels)


def geotiff(source: pathlib.Path | bytes, factor: int, vetted: object) -> Picture:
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


def _bands(rasterio: ModuleType, raster: Any, factor: int, vetted: Any) -> Picture:
    """A GeoTIFF read strip by strip, with squares of `factor` cells a side added up."""
    height = raster.height
    width = raster.width
    to_world = raster.transform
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
    rows = factor * max(STRIP // (factor * width), 1)
    strips = []
    checks.fits_in_memory(
        "One strip of the raster", 40 * min(rows, height) * width, "Lower coarsen."
    )
    for first in range(0, height, rows):
        window = rasterio.windows.Window(0, first, width, min(rows, height - first))
        cells = raster.read(1, window=window, masked=True).astype(float).filled(np.nan)
        strips.append(
            coarsened(vetted(cells * raster.scales[0] + raster.offsets[0], first), factor)
        )
    values = np.concatenate(strips)
    sides = (abs(to_world.a), abs(to_world.e))
    if to_world.e > 0 and not to_world.is_identity:
        values = values[::-1]
    steps = factor * to_world.a, factor * to_world.e
    corner = to_world.c, to_world.f
    frame = None if to_world.is_identity else frame_of(corner, steps, values, ("x", "y"))
    picture = Picture(values[:, ::-1] if to_world.a < 0 else values, sides, frame)
    return on_the_ground(picture, raster.crs.to_wkt()) if raster.crs else picture


def _great_circle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The km between points, whose last axis is longitude and latitude in degrees."""
    (lon_a, lat_a), (lon_b, lat_b) = (np.radians(np.moveaxis(x, -1, 0)) for x in (first, second))
    haversine = np.sin((lat_b - lat_a) / 2) ** 2
    haversine += np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_b - lon_a) / 2) ** 2
    return KM_A_DEGREE * np.degrees(2 * np.arcsin(np.sqrt(np.minimum(haversine, 1))))


def _true_sides(picture: Picture, system: str, y: float) -> np.ndarray:
    """A cell's sides in a projection's own unit, as they are on the ground at this northing."""
    assert picture.frame is not None
    crs = _library("rasterio.crs", "A raster's projection").CRS.from_user_input(system)
    if not crs.is_projected:
        return np.array(picture.sides)
    x = float(np.mean(picture.frame.x))
    (width, height) = picture.sides
    eastings = [x - width / 2, x + width / 2, x, x]
    northings = [y, y, y - height / 2, y + height / 2]
    transform = _library("rasterio.warp", "A raster's projection").transform
    points = np.transpose(transform(crs, "EPSG:4326", eastings, northings))
    return _great_circle(points[::2], points[1::2]) * 1000 / crs.linear_units_factor[1]


def on_the_ground(picture: Picture, system: str) -> Picture:
    """With its cells' true sides at its middle, given the text of its coordinate system.

    Degrees become km. A projection keeps its unit, and is corrected where it stretches lengths, as
    Web Mercator does.
    """
    frame = picture.frame
    if frame is None:
        return picture
    rows = frame.y[0], float(np.mean(frame.y)), frame.y[1]
    if re.match(r"(?i)\s*(GEOGC|GEODCRS|Projection\s+GEOGRAPHIC)", system):
        width, height = (KM_A_DEGREE * side for side in picture.sides)
        south, middle, north = (np.array([width * math.cos(math.radians(y)), height]) for y in rows)
        frame = frame._replace(labels=("longitude", "latitude"))
    else:
        south, middle, north = (_true_sides(picture, system, y) for y in rows)
        if not np.abs(middle / picture.sides - 1).max() > TRUE_TO_SCALE:
            middle = np.array(picture.sides)
    _warn_of_distortion(np.abs(np.array([south, north]) / middle - 1).max())
    return Picture(picture.cells, (float(middle[0]), float(middle[1])), frame)


def _warn_of_distortion(error: float) -> None:
    """Say so if lengths on a map are off by too great a share."""
    if error > MOST_DISTORTION:
        checks.warn(
            f"The map spans so much of the globe that lengths on it are off by up to {error:.0%}. "
            "That matters to a kernel of distance, and to migration on a grid: use a smaller map, "
            "or give the contact as a matrix of your own."
        )


def _distance_error(outlines: Any) -> float:
    """The largest relative error of a projected map, in the distances between its points."""
    some = outlines.iloc[:: -(-len(outlines) // 200)].representative_point()
    west, south, east, north = outlines.total_bounds
    if len(some) == 1:  # then within the one region
        x = some.x.iloc[0] + (east - west) * np.array([0, 0.01])
        y = some.y.iloc[0] + (north - south) * np.array([0, 0.01])
        some = type(some).from_xy(x, y, crs=some.crs)
    flat = some.get_coordinates().to_numpy() * some.crs.axis_info[0].unit_conversion_factor / 1000
    globe = some.to_crs(4326).get_coordinates().to_numpy()
    on_map = np.linalg.norm(flat[:, None] - flat, axis=-1)
    true = _great_circle(globe[:, None], globe)
    return float(np.abs(on_map[true > 0] / true[true > 0] - 1).max(initial=0))


def _with_a_system(outlines: Any, file: pathlib.Path) -> Any:
    """The outlines of a file that names no coordinate system, where they could be in degrees.

    TopoJSON has no place to name one, and like GeoJSON it is in longitude and latitude.
    """
    west, south, east, north = outlines.total_bounds
    could_be_degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
    if outlines.crs is not None or not could_be_degrees:
        return outlines
    if file.suffix.lower() in (".json", ".topojson"):
        return outlines.set_crs(4326)
    checks.warn(
        f"{file.name} names no coordinate system, so its numbers are taken as km. If they are "
        "degrees of longitude and latitude, save it with its system, as in a shapefile's .prj."
    )
    return outlines


def _true_to_scale(outlines: Any) -> tuple[Any, float]:
    """The outlines on a map that keeps their lengths, and the km in its unit."""
    crs = outlines.crs
    _, south, _, north = outlines.total_bounds
    # A file that names no system is taken to be in degrees, which its numbers may belie.
    if crs is None or crs.is_geographic and max(abs(south), abs(north)) > 90:
        return outlines, 1.0
    if crs.is_geographic or crs.is_projected and _distance_error(outlines) > TRUE_TO_SCALE:
        outlines = outlines.to_crs(4326)
        longitudes, latitudes = outlines.get_coordinates().to_numpy().T
        longitude = np.degrees(np.angle(np.exp(1j * np.radians(longitudes)).sum()))
        latitude = (latitudes.min() + latitudes.max()) / 2
        outlines = outlines.to_crs(f"+proj=laea +lat_0={latitude} +lon_0={longitude} +units=m")
        _warn_of_distortion(_distance_error(outlines))
    return outlines, outlines.crs.axis_info[0].unit_conversion_factor / 1000


def _names(table: Any, column: str | None) -> list[str]:
    """Each region's, from the column that was named or else from the only likely one."""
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
    names = []
    for value in values:  # a code that was read as a float loses its ".0"
        names.append(folded(value) if isinstance(value, float) else cleaned(str(value)))
    return names


def _refuse_if_any_is_lost(file: pathlib.Path, features_read: int) -> None:
    """GDAL passes in silence over an entry of a GeoJSON file whose "type" is misspelt."""
    if file.suffix.lower() not in (".geojson", ".json"):
        return
    try:
        features = json.loads(file.read_bytes())["features"]
    except (ValueError, KeyError, TypeError):  # not a collection in plain JSON
        return
    if len(features) > features_read:
        raise ValueError(
            f"Only {features_read} of its {len(features)} features can be read. Each must have "
            '"type": "Feature", spelt just so.'
        )


def _refuse_unplaced_corners(shapely: ModuleType, outlines: np.ndarray, names: list[str]) -> None:
    """Raise if a region has a corner at NaN or at infinity."""
    corners, regions = shapely.get_coordinates(outlines, return_index=True)
    is_unplaced = ~np.isfinite(corners).all(axis=1)
    if is_unplaced.any():
        name = names[regions[np.argmax(is_unplaced)]]
        raise ValueError(f"The outline of {name!r} has a coordinate that is not a finite number.")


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
    path
        The map.
    name
        The column of names. By default one called name, code or the like.
    layer
        Of a GeoPackage that has several.
    gap
        Regions this near each other count as neighbours, for maps whose borders do not quite meet.

    Returns
    -------
    Network
        One site for each region.

    Examples
    --------
    >>> import json, pathlib, tempfile
    >>> def square(name, x):
    ...     ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
    ...     outline = {"type": "Polygon", "coordinates": [ring]}
    ...     return {"type": "Feature", "properties": {"name": name}, "geometry": outline}
    >>> regions = {"type": "FeatureCollection", "features": [square("W", 0), square("E", 1)]}
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "map.geojson"
    >>> _ = path.write_text(json.dumps(regions))
    >>> read_regions(path, name="name").names
    ('W', 'E')
    """
    geopandas, shapely = (_library(module, "read_regions") for module in ("geopandas", "shapely"))
    checks.instance("name", name, str | None, "a column's name")
    checks.instance("layer", layer, str | None, "a layer's name")
    file = pathlib.Path(path).expanduser()
    reach = float(checks.non_negative("gap", gap))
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
        except shapely.errors.GEOSException as error:
            raise ValueError(f"An outline does not end where it begins ({error}).") from None
        if (
            not len(table)
            or not hasattr(table, "geom_type")
            or not table.geom_type.isin(["Polygon", "MultiPolygon"]).all()
        ):
            raise ValueError(
                "Every feature must be a polygon; for points use jg.Network(positions=)."
            )
        _refuse_if_any_is_lost(file, len(table))
        names = _names(table, name)
        _refuse_unplaced_corners(shapely, table.geometry.to_numpy(), names)
        outlines = table.geometry.make_valid()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    outlines, km = _true_to_scale(_with_a_system(outlines, file))
    joined = geopandas.GeoDataFrame({"site": names}, geometry=outlines.to_numpy()).dissolve(
        "site", sort=False
    )
    shapes = shapely.transform(joined.geometry.to_numpy(), lambda xy: xy * km)
    # Repairing a spike leaves a line beside the polygon, and such a mixture has no boundary.
    is_mixture = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[is_mixture] = shapely.buffer(shapes[is_mixture], 0)

    # A hair's breadth, since one region's corner may lie on another's side only to rounding.
    size = np.sqrt(np.median(shapely.area(shapes)))
    grown = shapely.buffer(shapes, reach + 1e-4 * size, quad_segs=1)
    a, b = shapely.STRtree(shapes).query(grown, predicate="intersects")
    is_first_of_pair = a < b
    a = a[is_first_of_pair]
    b = b[is_first_of_pair]
    shared = shapely.length(shapely.intersection(grown[a], shapely.boundary(shapes[b])))
    borders = shared > 4 * (reach + 1e-4 * size)  # more than a corner
    links = scipy.sparse.csr_array(
        (np.ones(borders.sum()), (a[borders], b[borders])), (len(shapes),) * 2
    )
    positions = shapely.get_coordinates(shapely.centroid(shapes))
    return Network(links + links.T, list(joined.index), positions, shapes=shapes)
