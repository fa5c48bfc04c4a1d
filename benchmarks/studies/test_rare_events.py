"""Long studies beside `tests/analysis/test_rare_events.py`."""

from analysis.test_rare_events import outbreak, tail_of_the_final_size


def test_the_intervals_hold_the_truth():
    right = tail_of_the_final_size(100, 0.2, 75)
    intervals = [outbreak(100, 0.2, 75, seed=seed, rtol=0.2).interval() for seed in range(100)]
    assert right < 1e-3 and sum(low < right < high for low, high in intervals) >= 88
