"""Long studies beside `tests/engines/test_exact.py`."""

import jax
import numpy as np
import pytest
from engines.test_exact import exact

import jaxgrid as jg


@pytest.mark.parametrize("space", [jg.WellMixed(), jg.Grid(2)], ids=["one site", "two"])
@pytest.mark.runs("kernel by site", "kernel direct")
def test_the_clock_is_right_after_1e8_events(space):
    people, rate = 4 * 10**8 // space.size, -np.log(0.75)
    run = jg.sample(
        jg.sir(space, 0.0, rate),
        jg.Counts({"I": people}),
        [1.0],
        jax.random.key(0),
        method=jg.Exact(),
    )
    assert abs(int(run.totals["R"][0]) - 1e8) < 4 * np.sqrt(1e8 * 0.75)


@pytest.mark.parametrize("space", [jg.WellMixed(), jg.Grid(2)], ids=["one site", "two"])
@pytest.mark.runs("kernel by site", "kernel direct")
def test_a_very_rare_event_that_is_listed_last_happens(space):
    events = {"ab": jg.Transition("A", "B", "fast"), "ba": jg.Transition("B", "A", "fast")}
    model = jg.Model(
        space, "ABC", events | {"rare": jg.Birth("C", "slow")}, {"fast": 20, "slow": 0.9}
    )
    runs = exact(model, {"A": 500_000, "B": 500_000}, [0.25 / space.size], 64)
    assert 4 <= runs.totals["rare"].sum() <= 28  # Poisson of mean 14.4, from 0.1% to 99.9%
