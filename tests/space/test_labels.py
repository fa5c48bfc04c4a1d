"""Values by site are matched by label, wherever they are given."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg

NAMES = ["01901", "Aton", "Bee"]
TOWNS = jg.Network(np.ones((3, 3)), NAMES)
SHUFFLED = pd.Series({"bee ": 3, 1901.0: 1, "Aton": 2})
MATRIX = np.array([[0, 1.0, 2], [3, 0, 4], [5, 6, 0]])
TABLE = pd.DataFrame(MATRIX, NAMES, NAMES).iloc[[2, 0, 1], [1, 2, 0]]


def first(start, model=jg.si(TOWNS, 0.0)):  # noqa: B008
    return start.laid_on(model).expected[0].tolist()


@pytest.mark.parametrize(
    "given", [SHUFFLED, SHUFFLED.to_dict(), SHUFFLED.to_frame(), pd.Series([1, 2, 3])]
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
    traced = jax.jit(lambda start: start.laid_on(model).expected[0])(jg.Counts({"S": SHUFFLED}))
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
