import numpy as np
import pytest

import jaxgrid as jg

PICTURE = np.array([[1.5, np.nan, 3], [4, 5, 1200]])
FILES = {
    "plain.csv": "1.5,,3\n4,5,1200\n",
    "marks.csv": "\ufeffPeople in 2020\r\n\r\n1,5;NA;3\r\n4;5;1.200\r\n",
    "pandas.csv": ",0,1,2\n0,1.5,,3\n1,4,5,1200\n",
    "points.csv": "X,Y,Z\n0.5,1.5,1.5\n2.5,1.5,3\n0.5,0.5,4\n1.5,0.5,5\n2.5,0.5,1200\n",
    "remarks.csv": "x,y,people,source\nm,m,persons,\n0.5,1.5,1.5,census\n2.5,1.5,3,census\n"
    "0.5,0.5,4,\n1.5,0.5,5,survey\n2.5,0.5,1200,census\n",
    "axes.csv": "lat,10.0,10.5,11.0\n60.0,4,5,1200\n60.5,1.5,,3\n",
    "grass.asc": "north: 2\nsouth: 0\neast: 3\nwest: 0\nrows: 2\ncols: 3\n1.5 * 3\n4 5 1200\n",
    "float32.asc": "ncols 3\nnrows 2\ncellsize 1\nNODATA_value -3.4028234663852886e+38\n"
    "1.5 -3.40282e+38 3\n4 5 1200\n",
    "spaces.txt": " 1.5  -9999  3\n 4  5  1.2e3\n",
    "map.asc": "NCOLS 3\nnrows  2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    "NODATA_value -1\n1.5 -1 3 4\n5 1200\n",
}


@pytest.mark.parametrize("name", [*FILES, "array.npy"])
def test_every_format_gives_the_same_map(tmp_path, name):
    if name in FILES:
        (tmp_path / name).write_bytes(FILES[name].encode())
    else:
        np.save(tmp_path / name, PICTURE)
    grid, people = jg.read_raster(tmp_path / name)
    assert people.tolist() == [[4, 1.5], [5, 0], [1200, 3]]
    assert grid == jg.Grid((3, 2), extent=(3, 2), mask=people > 0)


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,2\n3,-4\n", "Row 2, column 2"),
        ("1,2\n3\n4,5\n", "Row 2 has 1 cells"),
        ("1,2\n3,x\n4,5\n", "'x' is not a number"),
        ("1,2\n3,4\n5,x\n", "'x' is not a number"),
        ("ncols 2\nnrows 2\ncellsize 1\n1 2 3\n", "promises 2 × 2"),
        ("0,1,2\n3,4,5\n", "header or data"),
        ("town,population,lat,lon\nAton,120,60.1,10.2\nBee,34,60.4,10.9\n", "table of places"),
        ("x,y,n\n0,0,1\n1,0,1\n2.5,1,1\n", "not evenly spaced"),
        ("#DIV/0!,2,3\n4,5,6\n", "Row 1, column 1: '#DIV/0!' is not a number"),
        ("x,y,n\n0,0,1\n1,0,few\n", "Row 3, column 3: 'few' is not a number"),
        ("x,y,n\n-,-,-\n0,0,1\n1,,2\n", "Point 2 of the table has no 'y'"),
        ("x,y\n0,0\n1,0\n", "no column of values"),
        ("NaN,NaN\n", "Every cell"),
    ],
)
def test_a_broken_raster_names_the_cause(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        jg.read_raster(tmp_path / "map.csv")


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "map.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(ValueError, match="plain numbers"):
        jg.read_raster(tmp_path / "map.npy")


@pytest.mark.parametrize(
    "text",
    [
        "ncols 3\nnrows 2\nxllcorner 500\nyllcorner 70\ncellsize 10\n1 2 3\n4 5 6\n",
        "ncols 3\nnrows 2\nxllcenter 505\nyllcenter 75\ncellsize 10\n1 2 3\n4 5 6\n",
        "north: 90\nsouth: 70\neast: 530\nwest: 500\nrows: 2\ncols: 3\n1 2 3\n4 5 6\n",
        "x,y,n\n505,85,1\n515,85,2\n525,85,3\n505,75,4\n515,75,5\n525,75,6\n",
    ],
)
def test_a_raster_keeps_its_place_on_the_map(tmp_path, text):
    (path := tmp_path / "map.txt").write_text(text)
    assert jg.read_raster(path)[0].frame[:2] == ((500, 530), (70, 90))
    assert jg.read_raster(path, coarsen=2)[0].frame[:2] == ((500, 540), (70, 90))
