"""The totals and moments that a CPU's kernel makes, against NumPy's from the kept fields."""

import numpy as np
import pytest

import jaxgrid as jg

slow = pytest.mark.slow
TOWNS = jg.Network([[0, 1, 3], [2, 0, 0], [1, 1, 0]])
EVENTS = {
    "infection": jg.Infection("S", "I", "I", 0.1),
    "recovery": jg.Transition("I", "R", 0.25, stages=2),
}
BY_AGE = jg.Model(TOWNS, ("S", "I", "R"), EVENTS, {}, mu=0.01, outputs={"ever": "I + R"}).stratify(
    "age", ["young", "old"], [[4, 2], [2, 4]]
)


@pytest.mark.parametrize(
    "method, options",
    [
        (jg.TauLeap(), {"replicas": 75, "batch_size": 50}),
        pytest.param(jg.TauLeap(), {"replicas": 2}, marks=slow),
        pytest.param(jg.Exact(), {"replicas": 20, "until": "R > 200"}, marks=slow),
    ],
)
def test_they_are_those_of_the_fields(method, options):
    arguments = BY_AGE, jg.Counts({"S": 95, "I": 5}), np.arange(0.0, 20, 3)
    runs = jg.simulate(*arguments, seed=1, method=method, **options)
    kept = jg.simulate(*arguments, seed=1, method=method, keep_fields=True, **options)
    by_group = runs.to_xarray()
    for key, field in kept.fields.items():
        np.testing.assert_array_equal(runs.totals[key], field.sum(axis=(2, 3)))
        np.testing.assert_array_equal(by_group[f"{key}_by_group"], field.sum(axis=2))
        np.testing.assert_allclose(runs.mean[key], field.mean(axis=0), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(runs.var[key], field.var(axis=0, ddof=1), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(runs.stopped_at, kept.stopped_at)
    np.testing.assert_array_equal(runs[1:].totals["ever"], runs.totals["ever"][1:])


@slow
def test_a_total_that_grows_past_32_bits_is_right():
    model = jg.Model(jg.Grid(4), ("S",), {"birth": jg.Birth("S", 1e8)}, {})
    runs = jg.simulate(model, jg.Counts({"S": 0}), [1.0, 10.0], replicas=20, seed=0)
    np.testing.assert_allclose(runs.totals["S"], np.tile([4e8, 4e9], (20, 1)), rtol=1e-3)
