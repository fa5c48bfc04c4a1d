import datetime

import numpy as np
import openpyxl
import pytest

import jaxgrid as jg

CLEAN = "day,Fälle\n1,3\n2,8.5\n3,1260\n4,76\n"
SAVED = {
    "utf-8": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "semicolons": "day;Fälle\n1;3\n2;8,5\n3;1.260\n4;76\n".encode(),
    "declared": "sep=|\nday|Fälle\n1|3\n2|8.5\n3|1 260\n4|76".encode(),
    "title and notes": (
        "Fälle, by day\nSource: clinic\n\n" + CLEAN + ",\nTotal,1347.5\nSee notes\n"
    ).encode(),
    "untidy": ' DAY , fälle ,\n\n4, 76 ,\n"1",3,\n,,\n3,"1,260",\n2,8.50,\n'.encode(),
    "pandas": ",day,Fälle\n0,1,3\n1,2,8.5\n2,3,1260\n3,4,76\n".encode(),
    "R": '"day" "Fälle"\n"a" 1 3\n"b" 2 8.5\n"c" 3 1260\n"d" 4 76\n'.encode(),
    "stacked": "day,what,n\n1,Fälle,3\n1,tests,9\n2,Fälle,8.5\n3,Fälle,1260\n4,Fälle,76\n".encode(),
}
NETWORK = jg.Network(np.ones((3, 3)), names=["Łódź", "St Anne", "07"])


@pytest.fixture
def read(tmp_path):
    def from_text(content, columns=None, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        data = jg.read_observations(path, columns or {"I": "cases"}, **options)
        return data.ts.tolist(), np.nan_to_num(*data.values.values(), nan=-1).tolist()

    return from_text


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_clean_result(read, name):
    assert read(SAVED[name], {"I": "Fälle"}) == ([1, 2, 3, 4], [3, 8.5, 1260, 76])


@pytest.mark.parametrize(
    "dates",
    [
        "2024-02-28 2024-03-01",
        "28/02/2024 01/03/2024",
        "2/28/24 3/1/24",
        "28.02.2024 01.03.2024",
        "20240228 20240301",
        "28-Feb-2024 1-Mar-2024",
        "2024/2/28 2024/3/1",
        "45350 45352",
        "2024-02-28T00:00:00+01:00 2024-03-01T00:00:00+02:00",
    ],
)
def test_dates_count_days_from_the_start(read, dates):
    assert read("date,cases\n{},5\n{},6\n".format(*dates.split()), start="2024-02-27") == (
        [1, 3],
        [5, 6],
    )


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("data")
    for row in (
        ["Outbreak"],
        [],
        [None, "Date", "Cases"],
        [None, datetime.date(2024, 1, 2), 4],
        [None, datetime.datetime(2024, 1, 4), " 9"],
    ):
        sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    data = jg.read_observations(
        tmp_path / "cases.xlsx", {"I": "cases"}, start=datetime.date(2024, 1, 1)
    )
    assert (data.ts.tolist(), data.values["I"].tolist()) == ([1, 3], [4, 9])


@pytest.mark.parametrize(
    "text",
    [
        "day,town,cases\n2,7,6\n1,łódź,1\n1,ST  ANNE,2\n1,07,3\n2,Łódź,4\n",
        "day,where,cases\n1,Łódź,1\n1,St Anne,2\n1,07,3\n2,Łódź,4\n2,St Anne,NA\n2,07,6\n",
        "day,07,St Anne,Łódź,Total\n1,3,2,1,6\n2,6,,4,10\n",
        "town,1,2\nŁódź,1,4\nSt Anne,2,\n07,3,6\n",
    ],
    ids=["long", "long, site guessed", "wide", "times across"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
def test_by_site(read, text, encoding):
    assert read(text.encode(encoding), space=NETWORK) == ([1, 2], [[1, 2, 3], [4, -1, 6]])


@pytest.mark.parametrize("cells", [("0,1", "1,0"), ("0.25,0.75", "0.75,0.25")])
def test_on_a_grid(read, cells):
    text = "t,x,y,cases\n1,{},5\n1,{},6\n".format(*cells)
    assert read(text, space=jg.Grid((2, 2))) == ([1], [[[-1, 5], [6, -1]]])


def test_a_missing_day_of_incidence_is_not_added_to_the_next(read):
    text = "date,cases\n2024-01-01,1\n2024-01-02,2\n2024-01-04,4\n2024-01-05,5\n"
    assert read(text, {"infection": "cases"}) == ([1, 2, 3, 4, 5], [1, 2, -1, 4, 5])
    assert read("t,cases\n1,1\n2,2\n4,3\n7,4\n11,5\n", {"infection": "cases"})[0] == [
        1,
        2,
        4,
        7,
        11,
    ]


@pytest.mark.parametrize(
    "text, message",
    [
        ("date,cases\n01/02/2024,1\n01/03/2024,2\n", "Row 2, column 'date'.*ambiguous"),
        ("day,cases\n1,1\n\n1,2\n", "Row 4.*duplicate of row 2"),
        ("day,cases\n1,1\n2,-2\n", "Row 3, column 'cases'.*negative"),
        ("day,cases\n1,1\n2,<5\n", "Row 3, column 'cases': '<5' is not a number"),
        ("day,cases\n1,1\n,2\n3,4\n", "Row 3 has a count but no time"),
        ("day,cases\n1,1\n2,1,234\n3,4\n", "Row 3 has 3 cells"),
        ("day;cases\n1;1,234\n2;2,345\n", "decimal"),
        ("day,ill\n1,1\n", "no column 'cases'; the columns are 'day', 'ill'"),
        ("day,site,cases\n1,Łódź,1\n1,St Ann,2\n", "Row 3, column 'site': unknown site.*'St Anne'"),
        ("day,Łódź,07,Paris\n1,1,2,3\n", "Column 4: unknown site"),
        ("", "is empty"),
    ],
)
def test_a_message_names_the_row_or_the_column(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, space=NETWORK)
