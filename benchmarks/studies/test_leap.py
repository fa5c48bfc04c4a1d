"""Long studies beside `tests/engines/test_leap.py`."""

import numpy as np
import pytest
from reference import corner_start

import jaxgrid as jg


@pytest.mark.runs("kernel leap")
def test_a_fast_front_follows_the_limit_at_every_site_of_a_large_grid():
    """There S and R leave out the longest jump."""
    model = jg.sir(jg.Grid((32, 32)), 0.5, 0.25, 0.0011)
    start, ts = jg.Counts(corner_start((32, 32), 10**8, 10**6)), [10.0, 20.0, 40.0, 60.0]
    true = jg.solve(model, start, ts, rtol=1e-6).fields
    runs = jg.simulate(model, start, ts, replicas=8, seed=0, keep_fields=True)
    for name in "SIR":
        errors = np.abs(runs.fields[name].mean(axis=0) - true[name]).max(axis=(1, 2))
        assert (errors < 0.015 * true[name].max(axis=(1, 2))).all(), name
