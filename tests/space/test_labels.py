"""Values by site are matched by label, wherever they are given."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgrid as jg

NAMES = ["01901", "Aton", "Bee"]
TOWNS = jg.Network(np.ones((3, 3)), NAMES)
SHUFFLED = pd.Series({"bee ": 3, 1901.0: 1, "Aton": 2})
LABELLED = xr.DataArray([3, 1, 2], {"site": ["Bee", "1901", "Aton"]})
MATRIX = np.array([[0, 1.0, 2], [3, 0, 4], [5, 6, 0]])
TABLE = pd.DataFrame(MATRIX, NAMES, NAMES).iloc[[2, 0, 1], [1, 2, 0]]


def first(start, model=jg.si(TOWNS, 0.0)):  # noqa: B008
    return start.laid_on(model.compile()).expected[0].tolist()


@pytest.mark.parametrize(
    "given", [SHUFFLED, SHUFFLED.to_dict(), SHUFFLED.to_frame(), pd.Series([1, 2, 3]), LABELLED]
)
def test_starts_parameters_and_positions(given):
    assert first(jg.Counts({"S": given})) == first(jg.Densities({"S": given})) == [1, 2, 3]
    assert jg.si(TOWNS, given).params["beta"].tolist() == [1, 2, 3]
    assert jg.si(TOWNS, jg.Schedule([0], [given])).params["beta"].values.tolist() == [[1, 2, 3]]
    assert jg.Network(MATRIX, NAMES, given).positions.tolist() == [[1], [2], [3]]


def test_tables_with_a_row_for_each_time_or_draw():
    rows = pd.DataFrame([SHUFFLED, SHUFFLED], index=[5.0, 7.0])
    model = jg.si(TOWNS, jg.Series(rows.index, rows))
    assert model.params["beta"].values.tolist() == [[1, 2, 3]] * 2
    assert first(jg.Draws({"S": rows})) == first(jg.Counts(SHUFFLED.to_frame("S"))) == [1, 2, 3]
    data = jg.Observations(rows.index, {"I": rows}).until(5)
    assert data.laid_on(model, 0.0, False)[1]["I"].tolist() == [[1, 2, 3]]
    traced = jax.jit(lambda start: start.laid_on(model.compile()).expected[0])(
        jg.Counts({"S": SHUFFLED})
    )
    assert traced.tolist() == [1, 2, 3]


@pytest.mark.parametrize("given", [TABLE, TABLE.to_dict("index")], ids=["table", "dict"])
def test_matrices(given):
    assert jg.Network(given, NAMES) == jg.Network(MATRIX, NAMES)
    assert jg.Network(given).names == ("Bee", "01901", "Aton")
    for rule in (jg.KernelContact, jg.SharedContact):
        assert (
            jg.si(TOWNS, 1.0, contact=rule(given)).events
            == jg.si(TOWNS, 1.0, contact=rule(MATRIX)).events
        )
    model = jg.Model(TOWNS, "I", {"in": jg.Birth("I", "M @ I")}, {"M": jg.Matrix(given)})
    np.testing.assert_array_equal(model.params["M"].values, MATRIX)


def test_missing_and_extra_names_are_named():
    with pytest.raises(ValueError, match="lacks 'Aton'; no site is called 'Atom'. Is 'Atom' meant"):
        jg.si(TOWNS, {"01901": 1, "Atom": 2, "Bee": 3})
    with pytest.raises(TypeError, match="only on a jg.Network with names"):
        jg.si(jg.Grid(3), SHUFFLED.to_dict())
    assert jg.si(TOWNS, 1.0, mu={"I": 0.1}).params["mu"] == {"I": 0.1}


def test_an_edge_list_joins_the_spellings_of_a_code():
    edges = pd.DataFrame(
        {"source": [1901, 1903], "target": ["01903", "1901.0"], "rate": ["1,400", "250"]}
    )
    network = jg.Network.from_edges(edges)
    assert network.names == ("1901", "01903") and network.rates.toarray().tolist() == [
        [0, 1400],
        [250, 0],
    ]
    assert jg.Network.from_edges(edges, names=["01903", "01901"]).rates[0, 1] == 250
    with pytest.raises(TypeError, match="read_csv"):
        jg.Network.from_edges("edges.csv")


AGED = jg.si(TOWNS, 0.0).stratify("age", ["young", "old"])
BY_AGE = pd.DataFrame([[6, 5], [2, 1], [4, 3]], ["Bee", "1901", "Aton"], ["old", "young"])
ARRAY = xr.DataArray(BY_AGE, dims=["site", "age"])


@pytest.mark.parametrize(
    "given",
    [
        BY_AGE,
        BY_AGE.T,
        BY_AGE.stack(),
        BY_AGE.T.stack(),
        BY_AGE.to_dict(),
        BY_AGE.to_dict("index"),
        {"Bee": [5, 6], "1901": [1, 2], "Aton": [3, 4]},
        ARRAY,
        ARRAY.T,
        jg.By("age", ARRAY),
        xr.DataArray([[1, 3, 5], [2, 4, 6]], dims=["age", "site"]),
    ],
)
def test_sites_and_groups_are_matched_on_any_axis(given):
    assert first(jg.Counts({"S": given}), AGED) == [1, 2, 3, 4, 5, 6]
    laid = AGED.with_params(beta=jg.Schedule([0], [given])).params["beta"]
    assert laid.values.tolist() == [[[1, 2], [3, 4], [5, 6]]]


def test_groups_alone_or_on_two_axes():
    assert first(jg.Counts({"S": {"old": 2, "young": 1}}), AGED) == [1, 2] * 3
    model = jg.si(jg.WellMixed(), 0.0).stratify("age", ["young", "old"]).stratify("sex", ["f", "m"])
    table = pd.DataFrame([[4, 2], [3, 1]], ["m", "f"], ["old", "young"])
    assert first(jg.Counts({"S": table}), model) == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="each of the 6 combinations"):
        jg.Counts({"S": BY_AGE.stack().iloc[1:]})


def test_an_xarray_over_time_or_draws():
    array, right = xr.concat([ARRAY, 2 * ARRAY], "time").T, np.outer([1, 2], range(1, 7)).tolist()
    laid = AGED.with_params(beta=jg.Schedule([0, 1], array)).params["beta"]
    assert laid.values.reshape(2, -1).tolist() == right
    assert (
        jg.Draws({"S": array.rename(time="replica")}).laid_on(AGED.compile()).draws[:, 0].tolist()
        == right
    )
    for given, values in (
        (array, right),
        (array.sum("site"), [[9, 12], [18, 24]]),
        (array.sum("age"), [[3, 7, 11], [6, 14, 22]]),
    ):
        assert (
            jg.Observations([1, 2], {"S": given}).laid_on(AGED, 0, False)[1]["S"].tolist() == values
        )


def test_a_matrix_keeps_its_columns_with_its_rows():
    assert jg.Network(xr.DataArray(TABLE), NAMES).rates.toarray().tolist() == MATRIX.tolist()
    unnamed, table = jg.Grid((3,)), TABLE.loc[NAMES]
    assert jg.Matrix(table).laid_on("M", unnamed, False).values.tolist() == MATRIX.tolist()
    numbered = pd.DataFrame([[0, 2], [1, 0]], [7, 8], ["b", "a"])
    assert jg.Network(numbered, ["a", "b"]).rates.toarray().tolist() == [[0, 1], [2, 0]]


def test_shapes_are_matched_by_label():
    assert jg.Network(MATRIX, NAMES, shapes=SHUFFLED).shapes == [1, 2, 3]


def test_what_is_masked_is_never_read():
    people = np.ma.masked_equal([[5, 65535], [7, 8]], 65535)
    for grid in (jg.Grid((2, 2)), jg.Grid((2, 2), mask=people > 0)):
        assert first(jg.Counts({"S": people}), jg.si(grid, 0.0)) == [5, 0, 7, 8]
    assert jg.si(grid, people).params["beta"].tolist() == [[5, 0], [7, 8]]
    with pytest.raises(ValueError, match=r"beta must be finite.*\(0, 1\)"):
        jg.si(jg.Grid((2, 2)), people)
