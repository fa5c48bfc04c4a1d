"""Long studies beside `tests/model/test_commuting.py`."""

import pytest
from model.test_commuting import MODEL

import jaxgrid as jg


@pytest.mark.runs("kernel direct")
def test_fluctuations_match_an_exact_ensemble():
    start = jg.Counts({"S": [4000, 2000, 3000, 0], "I": [0, 300, 0, 0]})
    runs = jg.simulate(MODEL, start, [8.0], replicas=4000, seed=0, method=jg.Exact())
    predicted = jg.fluctuations(MODEL, start, [8.0]).variance("I")[0]
    assert runs.totals["I"][:, 0].var() == pytest.approx(float(predicted), rel=0.08)
