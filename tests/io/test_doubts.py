"""Ordinary files that could be misread: each gives the right result, or names the cause."""

import io
import json
import os
import subprocess
import sys
import warnings

import epiweeks
import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely

import jaxgrid as jg

TOWNS = jg.Network(np.zeros((3, 3)), names=["North", "South", "West"])
WARD = jg.Model(jg.WellMixed(), "HD", {"leave": jg.Transition("H", "D", "g")}, {"g": 0.1})


def read(text, columns=None, **options):
    return jg.read_observations(
        io.StringIO(text.replace("|", "\n")), columns or {"c": "n"}, **options
    )


def test_absent_rows_are_warned_of_or_are_zero():
    text = "week,site,n|1,North,3|1,South,5|2,South,4|4,South,2|4,West,1"
    with pytest.warns(UserWarning, match="absent=0"):
        read(text, space=TOWNS, interval=1)
    with warnings.catch_warnings(action="error"):
        zeros = read(text, space=TOWNS, absent=0).values["c"]
        assert np.isnan(read(text, space=TOWNS, interval=1, absent="missing").values["c"][1, 0])
    assert zeros.tolist() == [[3, 5, 0], [0, 4, 0], [0, 0, 0], [0, 2, 1]]
    running = read(
        "t,site,n|1,North,3|1,West,1|2,West,2|3,North,7", space=TOWNS, absent=0, cumulative=True
    )
    assert running.values["c"].tolist() == [[3, 0, 1], [0, 0, 1], [4, 0, 0]]


def test_only_the_listed_keys_are_running_totals():
    data = read("t,a,b|1,5,10|2,4,14|3,6,21", {"x": "a", "y": "b"}, cumulative=["y"])
    assert (data.values["x"].tolist(), data.values["y"].tolist()) == ([5, 4, 6], [10, 4, 7])


@pytest.mark.parametrize(
    "option",
    [
        {"cumulative": "no"},
        {"cumulative": ["n"]},
        {"cumulative": {"c": False}},
        {"line_list": "false"},
        {"dayfirst": "no"},
        {"time": ["t"]},
        {"interval": True},
        {"absent": 1},
        {"encoding": 8},
        {"sheet": True},
    ],
    ids=str,
)
def test_an_option_of_the_wrong_type_is_refused(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        read("t,n|1,5|2,4", **option)


def test_the_model_says_which_keys_are_levels_and_a_fit_checks_a_guess():
    text = "date,n|2025-03-01,0|2025-03-08,503|2025-03-15,753"
    with warnings.catch_warnings(action="error"):
        data = read(text, {"D": "n"}, model=WARD, cumulative=True)
    assert (data.ts.tolist(), data.values["D"].tolist()) == ([0, 7, 14], [0, 503, 753])
    with pytest.raises(ValueError, match="'D' is a level.*model="):
        read(text, {"D": "n"}, cumulative=True).laid_on(WARD, 0.0, False)
    with pytest.warns(UserWarning, match="'H' is a level.*model="):
        read("date,n|2025-03-01,1000|2025-03-08,497", {"H": "n"}).laid_on(WARD, 0.0, False)


def test_a_rise_across_blank_rows_is_kept_or_warned_of():
    text = "t,n|1,10|2,20|3,|4,|5,50"
    assert read(text, cumulative=True, interval="since_previous").values["c"].tolist() == [
        10,
        10,
        30,
    ]
    with pytest.warns(UserWarning, match="rises by 30 across them"):
        read(text, cumulative=True)


def test_an_unfinished_week_of_a_line_list_is_warned_of():
    days = pd.DataFrame({"onset": pd.date_range("2025-01-06", "2025-01-21")})
    with pytest.warns(UserWarning, match='unfinished.*until\\("2025-01-19"'):
        jg.read_observations(days, {"c": None}, line_list=True, interval=7)
    with warnings.catch_warnings(action="error"):
        jg.read_observations(days[:14], {"c": None}, line_list=True, interval=7)


def test_weeks_follow_the_calendar_that_is_named_or_are_refused():
    right = np.datetime64(epiweeks.Week(2026, 41).enddate())
    for text in (
        "semana epidemiologica,n|202640,5|202641,4",
        "MMWR Year,Week,n|2026,40,5|2026,41,4",
    ):
        assert read(text).dates[-1] == right
    assert read("Berichtsjahr;MW;n|2026;40;5|2026;41;4").dates[-1] == right - 6
    with pytest.raises(ValueError, match="another week in the ISO calendar"):
        read("YEAR,WEEK,n|2026,40,5|2026,41,4")
    with pytest.warns(UserWarning, match="read as ISO weeks"):
        read("YEAR,WEEK,n|2024,40,5|2024,41,4")


@pytest.mark.parametrize("zeros", ["", "000", "000000000"])
def test_unix_times_are_dates(zeros):
    data = read(f"date,n|1700438400{zeros},14|1701043200{zeros},12")
    assert data.dates.astype(str).tolist() == ["2023-11-20", "2023-11-27"]


def test_a_count_that_may_have_thousands_set_apart_is_refused():
    with pytest.raises(ValueError, match="'2.417' could have a decimal mark"):
        read("t\tn|1\t2.417|2\t1.090")
    assert read("t\tn|1\t2.417|2\t1.090", decimal=",").values["c"].tolist() == [2417, 1090]


def test_a_total_among_the_sites_is_left_out_or_warned_of(tmp_path):
    (tmp_path / "model.toml").write_text(
        'compartments = ["S"]\n[space]\nsites = "p.csv"\n[start]\nS = "pop"'
    )
    rows = "state,idx,pop\n{},0,9000\nNorth,1,4000\nSouth,2,3500\nEast,3,1500\n"
    (tmp_path / "p.csv").write_text(rows.format("Total"))
    with warnings.catch_warnings(action="error"):
        assert jg.read_model(tmp_path / "model.toml")[0].space.size == 3
    (tmp_path / "p.csv").write_text(rows.format("Ruritania"))
    with pytest.warns(UserWarning, match="'Ruritania', is the sum of the others"):
        jg.read_model(tmp_path / "model.toml")
    with pytest.warns(UserWarning, match="'West' are the sum of the others"):
        read("t,North,South,West|1,3,4,7|2,0,5,5|3,2,1,3", {"c": None}, space=TOWNS)


def test_groups_may_be_named_by_a_file(tmp_path):
    (tmp_path / "ages.csv").write_text("group_name,value\n0-17,2000\n18-64,6000\n65+,2000\n")
    names = '[groups.age]\nnames = { file = "ages.csv", column = "group_name" }'
    (tmp_path / "model.toml").write_text(f'compartments = ["S"]\n{names}\n[start]\nS = 1')
    assert jg.read_model(tmp_path / "model.toml")[0].cells.strata == {
        "age": ("0-17", "18-64", "65+")
    }


def test_a_small_raster_is_read_without_its_coordinates():
    text = ",11.5,12.5,13.5\n47.5,60,410,75\n48.5,120,340,95\n"
    assert jg.read_raster(io.StringIO(text))[1].tolist() == [[60, 120], [410, 340], [75, 95]]
    with pytest.raises(ValueError, match="could be coordinates or data"):
        jg.read_raster(io.StringIO(",10,20,30\n5,60,410,75\n7,120,340,95\n"))


def regions(path, places, crs):
    boxes = [shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5) for x, y in places]
    names = {"name": list("abcd")[: len(places)]}
    geopandas.GeoDataFrame(names, geometry=boxes, crs=4326).to_crs(crs).to_file(path)
    return jg.read_regions(path).positions


def test_lengths_on_a_map_are_true_or_warned_of(tmp_path):
    """Between these points near Oslo and Stockholm the geodesic is 423 km, by pyproj."""
    oslo, stockholm = regions(tmp_path / "a.gpkg", [(10.7, 59.9), (18.1, 59.3)], 3857)
    assert np.hypot(*(oslo - stockholm)) == pytest.approx(423, abs=2)
    with pytest.warns(UserWarning, match="so much of the globe"):
        regions(tmp_path / "b.gpkg", [(175, -37), (-172, -14), (0, 51), (-74, 41)], 4326)

    at_60_north = {4326: (1 / 120, 0, 10, 0, -1 / 120, 60), 3857: (1000, 0, 0, 0, -1000, 8_399_738)}
    for crs, extent in ((4326, (1.854, 3.706)), (3857, (2000, 2000))):
        tif, asc = tmp_path / f"{crs}.tif", tmp_path / f"{crs}.asc"
        place = f"EPSG:{crs}", rasterio.Affine(*at_60_north[crs])
        with rasterio.open(tif, "w", "GTiff", 4, 4, 1, *place, "float32") as file:
            file.write(np.full((1, 4, 4), 50, "float32"))
        rasterio.shutil.copy(tif, asc, driver="AAIGrid")
        for path in (tif, asc):
            assert jg.read_raster(path)[0].extent == pytest.approx(extent, rel=3e-3)


def test_a_region_with_a_spike_keeps_its_neighbours(tmp_path):
    spiked = [[1, 50], [2, 50], [2, 51], [1.5, 51], [1.5, 51.01], [1.5, 51], [1, 51], [1, 50]]
    shapes = [shapely.box(0, 50, 1, 51), shapely.Polygon(spiked), shapely.box(2, 50, 3, 51)]
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in zip("ABC", shapes)
    ]
    (tmp_path / "m.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert jg.read_regions(tmp_path / "m.geojson").hops.toarray().tolist() == [
        [0, 1, 0],
        [1, 0, 1],
        [0, 1, 0],
    ]


@pytest.mark.slow
def test_the_command_prints_where_the_code_page_lacks_a_letter(tmp_path):
    (tmp_path / "m.toml").write_text('compartments = ["Ş"]\n[start]\n"Ş" = 1', "utf-8")
    command = [sys.executable, "-m", "jaxgrid", "check", tmp_path / "m.toml"]
    settings = os.environ | {"PYTHONIOENCODING": "cp1252", "JAXGRID_CACHE": "off"}
    assert (
        b"\\u015e 1"
        in subprocess.run(command, env=settings, capture_output=True, check=True).stdout
    )
