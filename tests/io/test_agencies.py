"""Tables as health agencies publish them. All the numbers are invented."""

import datetime
import gzip
import io
import lzma
import pathlib
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgrid as jg
from jaxgrid.io import files, tables

nan = np.nan
AB = jg.Network(np.zeros((2, 2)), names=["Aton", "Bee-on-Sea"])
CODES = jg.Network(np.zeros((2, 2)), names=["01901", "01903"])
pytestmark = pytest.mark.filterwarnings("ignore:The counts of .* fall")


def read(text, column="n", **options):
    source = io.StringIO(text.replace("|", "\n")) if isinstance(text, str) else text
    return jg.read_observations(source, {"infection": column}, **options)


def assert_reads(data, ts, counts):
    np.testing.assert_array_equal(data.ts, ts)
    np.testing.assert_array_equal(data.values["infection"], counts)


@pytest.mark.parametrize(
    "text, last, options",
    [
        ("year_week,n|2020-52,5|2020-53,9|2021-01,4", "2021-01-10", {}),
        ("Meldewoche;n|2021-KW01;5|2021-KW02;9|2021-KW03;4", "2021-01-24", {}),
        ("semaine,n|2021-S1,5|2021-S2,9|2021-S3,4", "2021-01-24", {}),
        ("week,n|1/2021,5|2/2021,9|3/2021,4", "2021-01-24", {}),
        ("period,n|2021-11,5|2021-12,9|2021-13,4", "2021-04-04", {}),
        ("period,n|2021-01,5|2021-02,9|2021-03,4", "2021-01-23", {"weeks": "mmwr"}),
        ("week,n|2014-W52,5|2014-W53,9|2015-W01,4", "2015-01-10", {}),
        ("epiweek,n|201551,5|201552,9|201601,4", "2016-01-09", {}),
        ("YEAR,WEEK,n|2022,52,5|2023,1,9|2023,2,4", "2023-01-15", {}),
        ("MMWR Year,MMWR Week,n|2022,52,5|2023,1,9|2023,2,4", "2023-01-14", {"time": "MMWR Week"}),
        ("week,week_ending,n|52,2022-12-31,5|1,2023-01-07,9|2,2023-01-14,4", "2023-01-14", {}),
        ('week,n|"Jan 1-7, 2021",5|"Jan 8-14, 2021",9|"Jan 15-21, 2021",4', "2021-01-21", {}),
        (
            "Datum;n|27. Februar 2021;5|6. März 2021*;9|13. März 2021 (vorläufig);4",
            "2021-03-13",
            {},
        ),
    ],
)
def test_three_weeks(text, last, options):
    data = read(text, **options)
    assert_reads(data, [7, 14, 21], [5, 9, 4])
    assert str(data.dates[-1]) == last


@pytest.mark.parametrize(
    "text",
    [
        "dateRep,day,month,year,n|02/04/2020,2,4,2020,4|01/04/2020,1,4,2020,9|31/03/2020,31,3,2020,5",
        "day,month,year,n|31,3,2020,5|1,4,2020,9|2,4,2020,4",
        "date,n|43921,5|43922,9|43923,4",
        "data,n|2020-03-31T18:00:00,5|2020-04-01T17:00:00,9|2020-04-02T17:00:00,4|Totale,18",
        "day,date,n|1,2020-03-31,5|2,2020-04-01,9*|3,2020-04-02,4¹",
        "fecha,n|31 de marzo de 2020,5|1 de abril de 2020,9|2 de abril de 2020,4",
    ],
)
def test_three_days(text):
    data = read(text)
    assert_reads(data, [1, 2, 3], [5, 9, 4])
    assert str(data.dates[-1]) == "2020-04-02"


@pytest.mark.parametrize(
    "months", ["2021-01 2021-02 2021-04", "Jan-21 Feb-21 Apr-21", "202101 202102 202104"]
)
def test_a_month_is_counted_at_its_end_and_an_absent_one_is_missing(months):
    assert_reads(
        read("month,n|{},5|{},9|{},4".format(*months.split())), [31, 59, 90, 120], [5, 9, nan, 4]
    )


@pytest.mark.parametrize(
    "text, space",
    [
        ("Country,Lat,Long,1/22/20,1/23/20|Aton,1.5,2.5,3,7|Bee-on-Sea,2.5,3.5,1,2|Source: us", AB),
        ("district,W1,W2|Aton,3,7|Bee-on-Sea,1,2|Total,4,9", AB),
        ('"","name","X2021.01.01","X2021.01.02"|"1","Aton",3,7|"2","Bee-on-Sea",1,2', AB),
        ("day,Aton,Bee.on.Sea|1,3,1|2,7,2", AB),
        ("day,X01901,X01903|1,3,1|2,7,2", CODES),
        ("UID,FIPS,1/22/20,1/23/20 (provisional)|84001901,1901.0,3,7|84001903,1903.0,1,2", CODES),
        ("t,location,n|1,1901,3|1,1903,1|1,US,4|2,1901,7|2,1903,2|2,US,9", CODES),
        ("district,1,2|1,3,7|2,1,2", jg.Network(np.zeros((2, 2)), names=[1, 2])),
    ],
)
def test_two_sites(text, space):
    assert_reads(read(text, None, space=space), [1, 2], [[3, 1], [7, 2]])


@pytest.mark.parametrize(
    "written",
    [
        "950 1.204 112.310",
        '950 "1,204" "1,12,310"',
        "950 1'204 112'310",
        "950 1\u202f204 112\u202f310",
    ],
)
def test_thousands_as_any_country_groups_them(written):
    assert_reads(
        read("t,n|1,{}|2,{}|3,{}".format(*written.split(" "))), [1, 2, 3], [950, 1204, 112310]
    )


@pytest.mark.parametrize(
    "text, column, message",
    [
        ("period,weekly_count|2021-01,5|2021-02,9", None, 'a week or a month.*weeks="iso"'),
        ("week,n|2015-52,5|2016-01,9", "n", "53 in one calendar.*weeks="),
        ("week,n|Jan 1-7,5|Jan 8-14,9", "n", "has no year"),
        ("date,n|Jan-21,5|Jan-22,9", "n", "has no year"),
        (
            "onset,report,n|2021-01-01,2021-01-05,5|2021-01-02,2021-01-09,9|2021-01-03,2021-01-10,9",
            "n",
            "time=",
        ),
        ("date,Total,deaths|2021-01-01,30,1|2021-01-02,70,2", None, "one of 'Total', 'deaths'"),
        ("id,onset_date,age|c1,2021-01-01,34|c2,2021-01-02,51", None, "line_list=True"),
        ("t,age,n|1,young,3|1,old,5", "n", "differ in 'age'.*where="),
        ("t,n|1,950|2,1.204", "n", "decimal="),
        ("t,n|1,<5|2,7", "n", "missing="),
        ("t,n|1,-2|2,7", "n", "negative="),
        ("date,n|2021-01-01,3|Zwischenstand,3", "n", "'Zwischenstand' is not a date"),
        ('{"data": {"n": 1}}', "n", "JSON"),
    ],
)
def test_a_doubt_is_named_with_its_remedy_in_the_files_own_words(text, column, message):
    with pytest.raises(ValueError, match=message) as error:
        read(text, column)
    assert all(quoted in text for quoted in re.findall(r"(?<!\w)'([^']+)'", str(error.value)))


def test_where_missing_and_negative():
    text = "t,age,n|1,young,3|1,old,5|1,all,8|2,young,<5|2,old,-1|3,young,1|3,old,1"
    assert_reads(read(text, where={"age": "old"}, negative="keep"), [1, 2, 3], [5, -1, 1])
    both = read(text, where={"age": ["young", "old"]}, missing="<5", negative="missing")
    assert_reads(both, [1, 2, 3], [8, nan, 2])
    with pytest.raises(ValueError, match="no row has that value in column 'age'"):
        read(text, where={"age": "aged"})
    with pytest.raises(ValueError, match="start= needs dates"):
        read("t,n|1,1", start="2021-01-01")


def test_running_totals():
    text = "t,n|1,1|2,4|3,9|4,8|5,|6,15|7,20"
    with (
        pytest.warns(UserWarning, match="revised downward.*1 earlier totals.*by up to 1"),
        pytest.warns(UserWarning, match="has blanks, and rises by 7"),
    ):
        assert_reads(read(text, cumulative=True), range(1, 8), [1, 3, 4, 0, nan, nan, 5])
    with pytest.warns(UserWarning, match="never fall.*cumulative=True"):
        read("t,n|1,1|2,4|3,9")
    with pytest.warns(UserWarning, match="holds all earlier cases"):
        assert_reads(read("t,n|1,5000|2,5004|3,5009", cumulative=True), [1, 2, 3], [nan, 4, 5])


def test_uneven_rows_warn_until_the_interval_is_given():
    text = "date,n|2022-03-02,10|2022-03-03,11|2022-03-04,10|2022-03-07,33"
    with pytest.warns(
        UserWarning, match='unevenly spaced.*interval=1 or interval="since_previous"'
    ):
        unsaid = read(text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_reads(read(text, interval="since_previous"), [1, 2, 3, 6], [10, 11, 10, 33])
        for data in (unsaid, read(text, interval=1)):
            assert_reads(data, range(1, 7), [10, 11, 10, nan, nan, 33])


def test_a_line_list():
    text = "id,onset,town|1,2021-01-01,Aton|2,2021-01-02,Bee-on-Sea|3,2021-01-02,Aton"
    text += "|4,2021-01-04,Aton"
    assert_reads(read(text, None, line_list=True), [1, 2, 3, 4], [1, 2, 0, 1])
    assert_reads(
        read(text, "onset", line_list=True, interval=2, space=AB), [2, 4], [[2, 1], [1, 0]]
    )
    early = read(text, None, line_list=True, start="2020-12-30")
    assert_reads(early, range(1, 6), [0, 1, 2, 0, 1])
    with pytest.warns(UserWarning, match="1 cases have no time"):
        assert "1 with no time" in repr(read(text + "|5,,Aton", None, line_list=True))


def test_observations_say_what_was_read_and_keep_their_dates():
    text = "Cases|date,town,n|2021-01-01,Aton,3|2021-01-02,Aton,1|2021-01-04,Aton,2|Total,,6"
    data = read(text, space=AB, interval=1)
    for said in (
        "2021-01-01 to 2021-01-04",
        "from 'n'",
        "from 'date'",
        "interval 1 day",
        "1 of 2 sites",
        "gaps: 1 ",
        "1 of notes",
    ):
        assert said in repr(data)
    for last in (2, "2021-01-02", datetime.date(2021, 1, 2)):
        assert_reads(data.until(last), [1, 2], [[3, nan], [1, nan]])
    assert str(data.until(2).dates[-1]) == "2021-01-02"


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_sheets_and_formulas():
    years = {"old": [["t", "n"], [1, 3]], "new": [["t", "n"], [1, 8], [2, None], [3, "=B2+1"]]}
    with pytest.raises(ValueError, match="'old', 'new' all match.*sheet="):
        read(workbook(**years))
    assert_reads(read(workbook(**years), sheet="Old"), [1], [3])
    with pytest.raises(ValueError, match="Row 4.*formula with no saved result"):
        read(workbook(**years), sheet=1)


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cases.csv", data)
        archive.writestr("__MACOSX/._cases.csv", "x")
    return file.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, zipped])
def test_a_compressed_file_reads_unless_it_unpacks_past_the_limit(pack, monkeypatch):
    assert_reads(read(io.BytesIO(pack(b"t,n\n1,5\n"))), [1], [5])
    with pytest.raises(ValueError, match="damaged"):
        read(io.BytesIO(pack(b"t,n\n1,5\n")[:-12]))
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MB"):
        read(io.BytesIO(pack(b"1,5\n" * 2**19)))


SPELLINGS = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d-%b-%Y",
    "%B %d, %Y",
    "%Y%m%d",
    "%G-W%V",
]
NAMES = ["Århus", "St. Mary's", "0042", "Aix, en ville", "=1+1"]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    seed=st.integers(0, 10**6),
    layout=st.sampled_from(["long", "sites across", "times across"]),
    spelling=st.sampled_from(SPELLINGS),
    medium=st.sampled_from([",", ";", "\t", "xlsx", "parquet", "frame", "ours"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    titled=st.booleans(),
)
def test_random_data_come_back_from_every_shape(
    seed, layout, spelling, medium, encoding, titled, tmp_path_factory
):
    rng = np.random.default_rng(seed)
    names = rng.permutation(NAMES[: 4 + (medium != "xlsx")])[: rng.integers(2, 5)].tolist()
    dates = pd.date_range("2020-11-22", periods=rng.integers(3, 12), freq="7D")
    counts = rng.integers(0, 10 ** rng.integers(1, 7), (len(dates), len(names))).astype(float)
    counts[1:-1][rng.random(counts[1:-1].shape) < 0.1] = nan
    table = pd.DataFrame(
        counts, pd.Index(dates.strftime(spelling), name="date"), pd.Index(names, name="region")
    ).astype("Int64")
    table = {
        "long": table.melt(ignore_index=False, value_name="n"),
        "sites across": table,
        "times across": table.T,
    }[layout]
    table = table.iloc[rng.permutation(len(table))].reset_index()
    title = [["Weekly report"], []] * titled
    if medium == "xlsx":
        source = workbook(
            data=[
                *title,
                list(table),
                *table.astype(object).where(table.notna(), None).values.tolist(),
            ]
        )
    elif medium == "ours":
        jg.write_csv(table, source := tmp_path_factory.mktemp("t") / "t.csv")
    elif medium in ("parquet", "frame"):
        source = table if medium == "frame" else io.BytesIO(table.to_parquet())
    else:
        source = io.BytesIO(
            ("Weekly report\n\n" * titled + table.to_csv(sep=medium, index=False)).encode(encoding)
        )
    data = read(
        source, "n" if layout == "long" else None, space=jg.Network(np.eye(len(names)), names)
    )
    assert_reads(data, 7 * np.arange(1, len(dates) + 1), counts)
    np.testing.assert_array_equal(data.dates, dates.to_numpy())


def test_names_stay_text_in_a_written_table(tmp_path):
    names = ["=1+1", "-x", "@a", "plain; or not"]
    model = jg.si(jg.Network(np.zeros((4, 4)), names), 0.0)
    jg.write_csv(
        jg.solve(model, jg.Counts({"S": [1, 2, 3, 4]}), [1.0]), tmp_path / "s.csv", by_site=True
    )
    assert pd.read_csv(tmp_path / "s.csv").site.tolist() == ["'=1+1", "'-x", "'@a", "plain; or not"]
    back = jg.read_observations(tmp_path / "s.csv", {"S": "S"}, space=model.space)
    assert back.values["S"].tolist() == [[1, 2, 3, 4]]


FLU = pathlib.Path(__file__).parents[3] / "shared" / "data" / "flu_districts"


@pytest.mark.skipif(not FLU.exists(), reason="the influenza data are not here")
def test_a_real_wide_table():
    table = pd.read_csv(FLU / "counts_flu_BYBW.txt", sep=r"\s+")
    space = jg.Network(np.zeros((140, 140)), names=table.columns)
    table.insert(0, "t", range(1, 417))
    assert np.sum(read(table, None, space=space).values["infection"]) == 21_921


@pytest.mark.parametrize(
    "text",
    [
        'Title\n\nt,name,n\n1,"a, b",3\n\n2, c ,"1""2"\n3,d\n4,e,5,6\n5,x"y,7\n,,\nNote: none',
        't,n\n1,"two\nlines"\n2,3\n',
        "n\n1\n\n2\n",
    ],
)
def test_a_large_table_is_split_as_a_small_one_is(text, monkeypatch):
    def rows():
        (codes, distinct), numbers, _ = tables.Text(text.encode(), ",").body()
        return distinct[codes].tolist(), numbers.tolist()

    small = rows()
    monkeypatch.setattr(tables, "LARGE", 0)
    assert rows() == small


def test_a_spreadsheets_day_numbers_in_the_header_are_dates():
    data = read("town,44266,44267,44268|Aton,3,2,1|Bee-on-Sea,6,5,4", None, space=AB)
    # Excel's day 44,197 is 1 January 2021.
    assert data.ts.tolist() == [1, 2, 3] and str(data.dates[0]) == "2021-03-11"


@pytest.mark.parametrize("text", ["1.250", "1,250", "1 250"])
def test_a_workbooks_text_among_its_whole_numbers_has_thousands(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [("day", "n"), (1, 950), (2, text), (3, 40)]:
        book.active.append(row)
    book.save(file)
    file.seek(0)
    assert read(file).values["infection"].tolist() == [950, 1250, 40]


def test_a_semicolon_in_one_name_is_no_delimiter():
    text = "town; county,2021-03-11,2021-03-12|Aton,3,2|Bee-on-Sea,6,5"
    assert read(text, None, space=AB).values["infection"].tolist() == [[3, 6], [2, 5]]


@pytest.mark.parametrize("text", ["1,5\n2,7\n3,4", "2021-01-01,5\n2021-01-02,7\n2021-01-03,4"])
def test_a_table_without_a_header_loses_no_row_in_silence(text):
    with pytest.raises(ValueError, match="Put a header above it"):
        read(text, None)


def test_a_column_of_ids_is_no_time():
    assert_reads(read("id,elapsed,n\n1,7,5\n2,14,7\n3,21,4"), [7, 14, 21], [5, 7, 4])
