"""Long studies beside `tests/analysis/test_rare_events.py`."""

import numpy as np
import pytest
from analysis.test_rare_events import outbreak, tail_of_the_final_size

import jaxgrid as jg


def test_the_intervals_hold_the_truth():
    right = tail_of_the_final_size(100, 0.2, 75)
    intervals = [outbreak(100, 0.2, 75, seed=seed, rtol=0.2).interval() for seed in range(100)]
    assert right < 1e-3 and sum(low < right < high for low, high in intervals) >= 88


@pytest.mark.parametrize(
    "beta, size, right",
    [
        (0.5, 900, 9.9002e-7),
        (0.5, 930, 1.2201e-11),
        (0.2, 300, 5.0935e-8),
    ],
)
def test_the_tails_of_a_thousand_people(beta, size, right):
    assert tail_of_the_final_size(1000, beta, size) == pytest.approx(right, rel=1e-4)
    found = outbreak(1000, beta, size)
    assert found.value == pytest.approx(right, abs=3.5 * found.standard_error)
    assert found.standard_error <= 0.1 * found.value


def test_an_outbreak_crosses_a_vaccinated_strip_as_often_as_by_brute_force():
    x = np.arange(12)
    strip = (x >= 4) & (x < 8)
    model = jg.sir(jg.Grid(12, extent=12.0), 0.5, 0.25, mu={"I": 0.025})
    model = model.extend(params={"far": 1.0 * (x >= 8)}, outputs={"beyond": "far * infection"})
    start = jg.Counts({"S": np.where(strip, 10, 40), "R": 30 * strip, "I": 5 * (x == 2)})
    found = jg.probability(model, start, "beyond >= 5", before=300, rtol=0.15)
    runs = jg.simulate(model, start, [300.0], replicas=200_000, seed=0, method=jg.Exact())
    share = np.mean(runs.totals["beyond"] >= 5)
    assert found.score is not None
    error = np.sqrt(found.standard_error**2 + share / 200_000)
    assert found.value == pytest.approx(share, abs=3.5 * error)
