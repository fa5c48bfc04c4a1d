"""GeoTIFF rasters and maps of regions."""

import json
import sys

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

import jaxgrid as jg
from jaxgrid.io import geo


def test_a_geotiff_is_coarsened_in_strips_and_keeps_its_total(tmp_path, monkeypatch):
    cells = np.random.default_rng(0).gamma(1, 50, (11, 7)).astype("float32")
    cells[:3, :3] = cells[5, 5] = -99999
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 10, 0, -0.01, 60.055)}
    with rasterio.open(
        tmp_path / "p.tif", "w", "GTiff", 7, 11, 1, dtype="float32", nodata=-99999, **place
    ) as file:
        file.write(cells, 1)
    _, people = jg.read_raster(tmp_path / "p.tif")
    np.testing.assert_array_equal(people.T[::-1], np.maximum(cells, 0))
    monkeypatch.setattr(geo, "STRIP", 1)
    grid, coarse = jg.read_raster(tmp_path / "p.tif", coarsen=3)
    assert coarse.sum() == pytest.approx(people.sum(), rel=1e-12)
    assert coarse[1, -1] == pytest.approx(cells[:3, 3:6].sum()) and not grid.inside[0, -1]
    assert grid.mesh == pytest.approx((3 * 0.556, 3 * 1.112), rel=1e-3)  # km, at 60° north
    ax = jg.plot.field(grid, "people", values=coarse)
    assert ax.images[0].get_extent() == pytest.approx([10, 10.09, 59.935, 60.055])
    assert ax.get_xlabel() == "longitude" and ax.get_aspect() == pytest.approx(2, rel=1e-3)

    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ValueError, match=r"GeoTIFF needs rasterio.*\[geo\]"):
        jg.read_raster(tmp_path / "p.tif")


@pytest.mark.parametrize("suffix, crs", [("geojson", 4326), ("gpkg", 32632), ("shp", 3035)])
def test_regions_become_a_network(tmp_path, suffix, crs):
    """Four squares of 10 km, of which the diagonal pairs meet at a corner only, and an island."""
    corners = [(0, 0), (1, 0), (0, 1), (1, 1), (3, 0), (5, 5)]
    squares = [
        shapely.box(*(1e4 * np.array([x + 50, y + 550, x + 51, y + 551]))) for x, y in corners
    ]
    names = ["Süd-West", "SE", "NW", "NE", "Isles", "Isles"]
    table = geopandas.GeoDataFrame({"district": names, "n": 1}, geometry=squares, crs=32632)
    table.to_crs(crs).to_file(path := tmp_path / f"map.{suffix}")
    with pytest.raises(ValueError, match="with name="):
        jg.read_regions(path)
    network = jg.read_regions(path, name="District")
    assert network.names == tuple(names[:5])
    links = {(int(a), int(b)) for a, b in zip(*network.rates.nonzero()) if a < b}
    assert links == {(0, 1), (0, 2), (1, 3), (2, 3)} and network.symmetric
    assert np.linalg.norm(network.positions[1] - network.positions[0]) == pytest.approx(
        10, rel=2e-3
    )
    np.testing.assert_allclose(shapely.area(network.shapes), [100, 100, 100, 100, 200], rtol=2e-3)


def test_a_file_that_is_no_map_is_named(tmp_path):
    (tmp_path / "map.geojson").write_text("{")
    with pytest.raises(ValueError, match="map.geojson: It is no GeoJSON"):
        jg.read_regions(tmp_path / "map.geojson")


@pytest.mark.filterwarnings("ignore:Non closed ring")
@pytest.mark.parametrize(
    "kind, corner, cause",
    [
        ("feature", (0, 0.0), "Only 1 of its 2 features"),
        ("Feature", (0, 0.5), "does not end where it begins"),
        ("Feature", (2, np.nan), "'W' has a coordinate that is not a finite number"),
    ],
)
def test_a_region_that_cannot_be_read_is_refused_and_not_left_out(tmp_path, kind, corner, cause):
    def square(name, x):
        ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
        outline = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": name}, "geometry": outline}

    west = square("W", 0) | {"type": kind}
    west["geometry"]["coordinates"][0][corner[0]][0] = corner[1]
    regions = {"type": "FeatureCollection", "features": [west, square("E", 1)]}
    (tmp_path / "map.geojson").write_text(json.dumps(regions))
    with pytest.raises(ValueError, match=cause):
        jg.read_regions(tmp_path / "map.geojson")
