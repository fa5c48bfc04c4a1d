"""The tables beside a model file, as R, pandas and spreadsheets save them."""

import pathlib
import shutil

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import shapely

import jaxgrid as jg
from jaxgrid.io.models.side_tables import SideTable

EXAMPLE = pathlib.Path(__file__).parents[2] / "jaxgrid" / "cli" / "example"
MODEL = """compartments = ["S", "I"]
space = { sites = "towns.csv", edges = "roads.csv" }
groups.age = { names = ["0-4", "5-14", "15+"], contacts = { file = "contacts.csv" } }
run.date = 2024-02-27
start = { S = { file = "people.csv" }, I = { file = "ill.csv", column = "ill" } }
[params]
beta = { series = "rain.csv" }
alpha = "1 / stay"
mu = 0.1
[transitions]
recovery = { from = "I", to = "S", rate = "alpha" }
[transitions.infection]
from = "S"
to = "I"
by = "I"
rate = "beta"
contact = { flows = "flows.csv", population = { file = "sizes.csv" }, away = 0.5 }
"""
TABLES = {
    "towns": "town,stay\nA,2\nB,4\nC,5",
    "roads": "from,to,rate\nA,B,1\nB,C,2.5",
    "flows": "home,work,people\nA,B,10\nC,B,30",
    "sizes": "town,population\nC,300\nA,100\nB,200",
    "contacts": "age,0-4,5-14,15+\n0-4,1,2,3\n5-14,4,5,6\n15+,7,8,9.5",
    "people": "town,15+,0-4,5-14\nB,6,4,5\nA,3,1,2\nC,9,7,8",
    "ill": "town,well,ill\nC,9,3\nB,9,2\nA,9,1",
    "rain": "day,rain\n0,0.5\n3,0.25\n10,2",
}


def read(folder, model=MODEL, **changes):
    for name, text in (TABLES | changes).items():
        (folder / f"{name}.csv").write_text(text + "\n", "utf-8")
    (folder / "model.toml").write_text(model, "utf-8")
    return jg.read_study(folder / "model.toml")


def assert_is_right(study):
    model, counts = study.model, study.start.counts
    assert model.space.names == ("A", "B", "C")
    assert model.space.rates.toarray().tolist() == [[0, 1, 0], [0, 0, 2.5], [0, 0, 0]]
    assert model.params["alpha"].tolist() == [0.5, 0.25, 0.2]
    assert model.params["age.contacts"].tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9.5]]
    assert model.params["beta"].times.tolist() == [0, 3, 10]
    assert model.params["beta"].values.tolist() == [0.5, 0.25, 2]
    shares = model.transitions["infection"].contact.shares.toarray()
    np.testing.assert_allclose(shares, [[0.95, 0.05, 0], [0, 1, 0], [0, 0.05, 0.95]])
    assert counts["S"].tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert counts["I"][:, 0].tolist() == [1, 2, 3]


def numbered(text, corner, first, step=1, delimiter=","):
    header, *rows = text.split("\n")
    lines = [corner + header, *(f"{first + step * k},{row}" for k, row in enumerate(rows))]
    return "\n".join(lines).replace(",", delimiter)


WAYS = {
    "clean": lambda text: text,
    "pandas": lambda text: numbered(text, ",", 0),
    "pandas, filtered": lambda text: numbered(text, ",", 4, 3),
    "pandas, twice": lambda text: numbered(text, "Unnamed: 0,", 0),
    "write.csv": lambda text: numbered(text, '"",', 1),
    "write.csv, twice": lambda text: numbered(text, "X,", 1),
    "write.csv2": lambda text: numbered(text, '"",', 1, delimiter=";").replace(".", ","),
    "write.table": lambda text: numbered(text, "", 1, delimiter=" "),
    "write.table, tabs": lambda text: numbered(text, "", 1, delimiter="\t"),
    "source": lambda text: text + "\nSource: the census, 2021",
    "notes": lambda text: text + "\n\nCounted in spring\n* provisional",
}


@pytest.mark.parametrize("way", WAYS)
def test_row_numbers_and_footnotes_are_no_data(tmp_path, way):
    assert_is_right(read(tmp_path, **{name: WAYS[way](text) for name, text in TABLES.items()}))


@pytest.mark.parametrize(
    "name, text",
    [
        ("roads", "A,B,1\nB,C,2.5"),
        ("roads", "# from to rate\nA B 1\nB C 2.5"),
        ("roads", "0,1,2\nA,B,1\nB,C,2.5"),
        ("roads", ",i,j,2021\n0,A,B,1\n1,B,C,2.5"),
        ("flows", "A,B,10\nC,B,30"),
        ("rain", "0,0.5\n3,0.25\n10,2"),
        ("rain", ",rain\n0,0.5\n3,0.25\n10,2"),
        ("rain", "date,rain\n2024-02-27,0.5\n2024-03-01,0.25\n2024-03-08,2"),
        ("rain", "27.02.2024;0,5\n01.03.2024;0,25\n08.03.2024;2"),
        ("rain", ",rain,when\n1,0.5,2/27/2024\n2,0.25,3/1/2024\n3,2,3/8/2024"),
        ("towns", "population,town,stay\n10,A,2\n20,B,4\n30,C,5"),
        ("towns", "stay,place\n2,A\n4,B\n5,C"),
        ("ill", "ill,where\n3,C\n2,B\n1,A"),
        ("rain", "rain,date\n0.5,2024-02-27\n0.25,2024-03-01\n2,2024-03-08"),
        ("sizes", "population,town\n300,C\n100,A\n200,B"),
        ("sizes", "C,300\nA,100\nB,200"),
        ("sizes", ",x\n1,100\n2,200\n3,300"),
        ("contacts", '"0-4" "5-14" "15+"\n"0-4" 1 2 3\n"5-14" 4 5 6\n"15+" 7 8 9.5'),
        ("contacts", '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5,6\n"3",7,8,9.5'),
        ("contacts", "V1,V2,V3\n1,2,3\n4,5,6\n7,8,9.5"),
        ("contacts", ",0,1,2\n0,1,2,3\n1,4,5,6\n2,7,8,9.5"),
        ("contacts", ",15+,5-14,0-4\n1,9.5,8,7\n2,6,5,4\n3,3,2,1"),
    ],
)
def test_a_table_with_another_header_or_none_loses_no_row(tmp_path, name, text):
    assert_is_right(read(tmp_path, **{name: text}))


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("towns", "A,2\nB,4\nC,5", "'A' in row 1 could be a site"),
        ("towns", "town,stay\n,days\nA,2\nB,4\nC,5", "row 2 .* units"),
        ("towns", "town,stay\nA,2\nB,4\nC", "row 4, column 2 has no number"),
        ("towns", "town,stay\nA,2,5\nB,4,5\nC,5,5", "row 2 has more cells"),
        ("towns", "town;stay\nA;2.000\nB;4\nC;5", 'model file with decimal = ","'),
        ("flows", "home,work\nA,B", "and one of numbers"),
        ("roads", "from,to,rate\ntown,town,a day\nA,B,1", "row 2.* second header"),
        ("rain", "day,rain\n1,0,5\n2,0,25", "row 2 has more cells"),
        ("rain", "0,1\n3,0.25", "could be data, or the numbers of the columns"),
        ("rain", ",x,rain\n0,0,0.5\n1,3,0.25", 'time = "x"'),
        ("rain", "date,rain\n03/04/2024,1\n05/04/2024,2", "month. Write dates as YYYY-MM-DD"),
        ("rain", "week,rain\n2024-W09,1\n2024-W10,2", "a week or a month"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=f"{name}.csv.*{message}"):
        read(tmp_path, **{name: text})


def test_sites_that_are_numbers_are_matched_by_label(tmp_path):
    def coded(text):
        return text.replace("A", "3").replace("B", "1").replace("C", "2")

    tables = {name: coded(text) for name, text in TABLES.items()}
    tables |= {"roads": "3 1 1\n1 2 2.5", "sizes": ",population\n1,200\n2,300\n3,100"}
    study = read(tmp_path, **tables)
    assert study.model.space.names == ("3", "1", "2")
    vars(study.model.space)["names"] = ("A", "B", "C")
    assert_is_right(study)


def test_links_between_numbered_sites_keep_their_numbers(tmp_path):
    model = (
        MODEL.partition("space")[0]
        + """space = { sites = 4, edges = "roads.csv" }
        transitions.recovery = { from = "I", to = "S", rate = "1" }
        start.I = [1, 2, 3, 4]"""
    )
    rates = read(tmp_path, model, roads="2 0\n1 2").model.space.rates
    assert rates.shape == (4, 4) and np.argwhere(rates.toarray()).tolist() == [[1, 2], [2, 0]]


def test_times_may_be_dates_once_time_0_has_one(tmp_path):
    model = MODEL.replace("mu = 0.1", "mu = { times = [2024-02-27, 2024-03-01], values = [1, 0] }")
    model = model.replace("run.date", "run.times = { to = 2024-03-12, every = 7 }\nrun.date")
    model += '[transfers]\nvisit = { to = "I", count = 1, at = [2024-03-02T12:00:00] }'
    study = read(tmp_path, model)
    assert study.model.params["mu"].times.tolist() == [0, 3]
    assert study.model.transfers["visit"].at == (4.5,)
    assert study.run["times"].tolist() == [0, 7, 14]
    with pytest.raises(ValueError, match=r"is a date, so \[run\] needs date"):
        read(tmp_path, model.replace("run.date = 2024-02-27", ""))
    with pytest.raises(ValueError, match=r"rain.csv has dates, so \[run\] needs date"):
        read(
            tmp_path, MODEL.replace("run.date = 2024-02-27", ""), rain="2024-02-27,1\n2024-03-01,2"
        )


def test_regions_take_other_links_and_keep_their_shapes(tmp_path):
    squares = [shapely.box(1000 * k, 0, 1000 * (k + 1), 1000) for k in range(3)]
    regions = geopandas.GeoDataFrame({"name": list("ABC")}, geometry=squares, crs=32632)
    regions.to_file(tmp_path / "map.gpkg")
    study = read(tmp_path, MODEL.replace("space = {", 'space = { regions = "map.gpkg",'))
    assert_is_right(study)
    assert shapely.area(study.model.space.shapes).tolist() == [1, 1, 1]


def test_two_way_warns_where_both_ways_are_listed(tmp_path):
    model = MODEL.replace('"roads.csv"', '"roads.csv", two_way = true')
    with pytest.warns(UserWarning, match="both directions"):
        read(tmp_path, model, roads="from,to\nA,B\nB,A")


@pytest.mark.parametrize("file", ["towns.csv", "commuters.csv"])
@pytest.mark.parametrize("change", ["title", "total", "spaces", "remarks"])
def test_tables_from_a_spreadsheet_read_the_same(tmp_path, file, change):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    lines = (EXAMPLE / file).read_text("utf-8").splitlines()
    total = pd.read_csv(EXAMPLE / file).sum(numeric_only=True).astype(str)
    changed = {
        "title": ["Census of 2021,,", ",,", *lines],
        "total": [*lines, ",".join(["Total", *[""] * (file != "towns.csv"), *total])],
        "spaces": [line.replace(",", ", ") for line in lines],
        "remarks": [f"{line},note" for line in lines],
    }
    (tmp_path / file).write_text("\n".join(changed[change]), "utf-8")
    clean, read = (jg.read_study(folder / "model.toml") for folder in (EXAMPLE, tmp_path))
    assert read.model.space.names == clean.model.space.names
    np.testing.assert_equal(*(jax.tree.leaves((x.model, x.start)) for x in (read, clean)))


def test_no_site_is_mistaken_for_a_title_or_a_total(tmp_path):
    names, path = ["New York", "Los Angeles", "San Diego"], tmp_path / "sites.csv"
    path.write_text("\n".join(["name", *names]), "utf-8")
    assert SideTable.read(path, None).texts(0) == names
    path.write_text("name,people,ill\nAsh,5,0\nBy,7,0\nAll,9,0", "utf-8")
    with pytest.warns(UserWarning, match="not the sum"):
        assert SideTable.read(path, None).texts(0) == ["Ash", "By", "All"]


def test_matrices_series_and_links_come_from_files_beside_it(tmp_path):
    files = {
        "m.toml": """compartments = ["S", "I"]
            space = { sites = "s.csv", edges = "e.csv", two_way = true }
            groups.age = { names = ["y", "o"], contacts = { file = "c.csv" } }
            params = { beta = { series = "w.csv" }, mu = { I = 0.1 } }
            transitions.infection = { from = "S", to = "I", by = "I", rate = "beta" }
            start = { S = { file = "p.csv" } }""",
        "s.csv": "name\na\nb\n",
        "e.csv": "to,from,rate\na,b,0.5\n",
        "c.csv": ",o,y\ny,2,1\no,4,3\n",
        "w.csv": "day,b,a\n0,1,2\n10,3,4\n",
        "p.csv": "town,y,o\nb,30,40\na,10,20\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    model, start = jg.read_model(tmp_path / "m.toml")
    assert model.params["age.contacts"].tolist() == [[1, 2], [3, 4]]
    assert model.params["beta"].values.tolist() == [[2, 1], [4, 3]]
    assert model.space.rates.toarray().tolist() == [[0, 0.5], [0.5, 0]]
    assert start.counts["S"].tolist() == [[10, 20], [30, 40]]
