"""Sweeps and Sobol indices, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

#: X(t) is Poisson, with the mean a b t.
ARRIVALS = jg.Model(jg.WellMixed(), "X", {"birth": jg.Birth("X", "a * b")}, {"a": 1.0, "b": 1.0})
NOBODY, TS = jg.Counts({}), [1.0, 2.0]
OVER = {"a": [1.0, 2.0, 4.0], "b": np.linspace(5, 50, 7)}
MEANS = 2 * np.outer(*OVER.values())
RANGES = {"a": scipy.stats.uniform(0, 4), "b": (1, 3)}


def test_a_sweep_of_the_limit():
    grid = jg.sweep(ARRIVALS, NOBODY, TS, OVER, outcomes={"last": "X", "each": "X / a"})
    assert grid["last"].dims == ("a", "b") and list(grid["a"]) == OVER["a"]
    np.testing.assert_allclose(grid["last"], MEANS, rtol=1e-5)
    np.testing.assert_allclose(grid["each"], [2 * OVER["b"]] * 3, rtol=1e-5)
    assert len(jg.plot.sweep(grid)) == 2
    assert jg.plot.sweep(grid.sel(a=2), "last").get_xlabel() == "b"


@pytest.mark.slow
def test_the_points_of_a_sweep_share_random_numbers():
    options = {"replicas": 400, "seed": 3, "method": jg.Euler(1.0)}
    outcomes = {"last": "X", "first": lambda run: jnp.min(run.fields["X"])}
    grid = jg.sweep(ARRIVALS, NOBODY, TS, OVER, outcomes=outcomes, **options)
    assert grid["last"].dims == ("a", "b", "replica")
    np.testing.assert_allclose(grid["last"].mean("replica"), MEANS, rtol=0.06)
    alone = jg.simulate(ARRIVALS.with_params(a=2, b=50), NOBODY, TS, **options).totals["X"]
    np.testing.assert_array_equal(grid.sel(a=2, b=50).to_array().T, alone[:, ::-1])
    assert np.corrcoef(grid["last"][2, -2:])[0, 1] > 0.9


def variances():
    """Of 2 a b: from a alone, from b alone, and from the two together."""
    return 4 * np.array([4 / 3 * 4, 4 * 1 / 3, 4 / 3 * 1 / 3])


def test_sobol_indices_of_a_product():
    found = jg.sensitivity(ARRIVALS, NOBODY, TS, RANGES, outcomes=["X", "b", "1"])
    a, b, both = variances() / variances().sum()
    assert found.first["X"] == pytest.approx({"a": a, "b": b}, abs=0.01)
    assert found.total["X"] == pytest.approx({"a": a + both, "b": b + both}, abs=0.01)
    assert found.total["b"] == pytest.approx({"a": 0, "b": 1}, abs=0.01)
    assert found.total["1"] == {"a": 0, "b": 0}
    row = found.table.loc["X", "a"]
    assert row["first from"] < a < row["first to"] < a + 0.15
    assert len(found.plot()) == 3 and found.to_xarray()["total"].shape == (3, 2)


def test_chance_takes_its_share_of_the_variance():
    options = {"samples": 8192, "method": jg.Euler(1.0)}
    found = jg.sensitivity(ARRIVALS, NOBODY, TS, RANGES, outcomes=["X"], **options)
    a, b, _, chance = np.append(variances(), 8) / (variances().sum() + 8)
    assert [found.first["X"][name] for name in "ab"] == pytest.approx([a, b], abs=0.03)
    assert found.total["X"]["chance"] == pytest.approx(chance, abs=0.02)


@pytest.mark.parametrize(
    "over, outcomes, message",
    [
        ({}, ["X"], "at least one unknown"),
        ({"c": [1]}, ["X"], "a parameter in over"),
        ({"a": 1}, ["X"], "list the values"),
        ({"a": [1]}, ["peek(X)"], "Did you mean 'peak'"),
        ({"a": [1]}, ["a"], "also names a dimension"),
        ({"a": [-1]}, ["X"], "zero or more|non-negative|negative"),
    ],
)
def test_a_slip_in_a_sweep_is_named(over, outcomes, message):
    with pytest.raises((ValueError, jg.SimulationError), match=message):
        jg.sweep(ARRIVALS, NOBODY, TS, over, outcomes=outcomes)
