"""Codes, totals, weeks and maps mean what their makers meant, or get a word that says otherwise."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow
import pytest

import jaxgrid as jg

AGES = """
compartments = ["S", "R"]

[transitions]
leaving = { from = "S", to = "R", rate = 0 }

[groups.age]
names = ["child", "youth", "adult", "old"]

[start]
S = { by = "age", values = { file = "ages.csv" } }
"""


def first_counts(model, start):
    return np.asarray(start.laid_on(model.compile()).expected[0]).tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_a_table_of_numbered_groups_without_a_header_gives_their_sizes(tmp_path, first):
    sizes = [1500, 2500, 4000, 2000]
    rows = [f"{float(first + index)},{float(size)}\n" for index, size in enumerate(sizes)]
    (tmp_path / "ages.csv").write_text("".join(rows))
    (tmp_path / "model.toml").write_text(AGES)
    assert first_counts(*jg.read_model(tmp_path / "model.toml")) == sizes


@pytest.mark.parametrize("codes", [(1, 2, 3), (0, 1, 2), (10, 20, 30), (3, 2, 1), (1, 2, 4)])
def test_regions_get_their_own_people_however_their_codes_are_spaced(codes):
    rows = "".join(f"{code},{people}\n" for code, people in zip(codes, (9000, 400, 60_000)))
    people = pd.read_csv(io.StringIO("code,people\n" + rows), index_col="code").people
    regions = jg.Network(np.ones((3, 3)), names=[codes[2], codes[0], codes[1]])
    model = jg.sir(regions, people / 1e5, 0.25)
    assert first_counts(model, jg.Counts({"S": people})) == [60_000, 9000, 400]
    np.testing.assert_allclose(model.params["beta"], [0.6, 0.09, 0.004])


def test_a_series_with_no_index_of_its_own_goes_by_position():
    model = jg.sir(jg.Network(np.ones((3, 3)), names=[2, 0, 1]), 0.5, 0.25)
    assert first_counts(model, jg.Counts({"S": pd.Series([5, 6, 7])})) == [5, 6, 7]


def test_wards_numbered_from_one_keep_their_commuters():
    flows = pd.DataFrame({"home": [1, 2, 3], "work": [2, 3, 1], "people": [600, 300, 150]})
    people = pd.Series([3000, 5000, 2000, 800], index=range(1, 5))
    shares = jg.Commuting.from_flows(flows, people).shares.toarray()
    np.testing.assert_allclose(1 - np.diag(shares), np.array([0.2, 0.06, 0.075, 0]) / 3)


def running_totals(first):
    new = [round(50 * 1.07**day) for day in range(32)]
    dates = pd.date_range("2020-03-13", periods=len(new) + 1)
    table = pd.DataFrame({"date": dates, "total": np.cumsum([first, *new])})
    return jg.read_observations(table, {"infection": "total"}, cumulative=True), new


def test_a_first_total_that_holds_earlier_weeks_is_left_out_though_later_days_are_large():
    with pytest.warns(UserWarning, match="first running total"):
        data, new = running_totals(780)
    counts = np.ravel(data.values["infection"])
    assert counts[~np.isnan(counts)].tolist() == new


def test_a_first_total_like_the_next_days_is_kept():
    data, new = running_totals(47)
    assert np.ravel(data.values["infection"]).tolist() == [47, *new]


def test_arrow_tables_are_read_as_those_of_pandas():
    dates = pd.date_range("2024-01-06", periods=5, freq="7D")
    cases = pyarrow.table({"date": dates, "cases": [3, 9, 20, 14, 6]})
    data = jg.read_observations(cases, {"infection": "cases"})
    assert list(data.values["infection"]) == [3, 9, 20, 14, 6]
    roads = pyarrow.table({"source": ["a", "b"], "target": ["b", "c"], "rate": [1.0, 2.0]})
    towns = jg.Network.from_edges(roads)
    assert towns.names == ("a", "b", "c")
    start = jg.Counts(pyarrow.table({"S": [5, 6, 7], "I": [1, 0, 0]}))
    assert first_counts(jg.sir(towns, 0.5, 0.25), start) == [5, 6, 7]


def test_topojson_is_in_degrees_and_its_distances_come_in_km(tmp_path):
    pytest.importorskip("geopandas")
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    arcs = [([7.5, 44.5 + row / 2] + corners / 2).tolist() for row in range(2)]
    shapes = [{"type": "Polygon", "arcs": [[k]], "properties": {"name": "ab"[k]}} for k in range(2)]
    regions = {"type": "GeometryCollection", "geometries": shapes}
    path = tmp_path / "regions.topo.json"
    path.write_text(json.dumps({"type": "Topology", "arcs": arcs, "objects": {"regions": regions}}))
    positions = jg.read_regions(path, name="name").positions
    half_a_degree = 6371 * np.pi / 360
    assert np.linalg.norm(positions[1] - positions[0]) == pytest.approx(half_a_degree, rel=0.01)


def test_a_shapefile_that_has_lost_its_system_is_warned_of(tmp_path):
    geopandas, shapely = map(pytest.importorskip, ("geopandas", "shapely"))
    boxes = [shapely.box(7, 44, 8, 45), shapely.box(7, 45, 8, 46)]
    geopandas.GeoDataFrame({"name": ["a", "b"]}, geometry=boxes, crs=4326).to_file(
        tmp_path / "m.shp"
    )
    (tmp_path / "m.prj").unlink()
    with pytest.warns(UserWarning, match="m.shp names no coordinate system"):
        jg.read_regions(tmp_path / "m.shp", name="name")


def test_weeks_of_one_year_say_that_they_are_the_unit_and_how_to_count_in_days(tmp_path, recwarn):
    path = tmp_path / "cases.csv"
    path.write_text("year;week;cases\n2022;50;40\n2022;51;65\n2022;52;52\n")
    in_days = jg.read_observations(path, {"infection": "cases"}, start="2022-12-11")
    assert set(np.diff(in_days.ts)) == {7}
    assert not [each for each in recwarn if "unit" in str(each.message)]
    with pytest.warns(UserWarning, match="unit of time is that of the column 'week'.*start="):
        in_weeks = jg.read_observations(path, {"infection": "cases"})
    assert set(np.diff(in_weeks.ts)) == {1}
