"""Long studies beside `tests/engines/test_leap_bias.py`."""

import numpy as np
import pytest

import jaxgrid as jg


@pytest.mark.runs("kernel by site", "kernel leap")
def test_a_front_through_sites_of_ten_people():
    ill = np.zeros((10, 10), int)
    ill[0, 0] = 5
    model = jg.sir(jg.Grid((10, 10)), 1.0, 0.3, {"S": 0.001, "I": 0.004})
    leap, exact = (
        jg.simulate(
            model, jg.Counts({"S": 10 - ill, "I": ill}), [14.0], replicas=20_000, seed=0, method=m
        )
        for m in (jg.TauLeap(), jg.Exact())
    )
    assert leap.totals["R"].mean() == pytest.approx(exact.totals["R"].mean(), rel=0.015)
