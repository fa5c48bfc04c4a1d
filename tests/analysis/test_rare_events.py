"""Splitting, against the jump chain and against brute force."""

import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg
from jaxgrid.run.checkpoint import Checkpoint

slow = pytest.mark.slow


def tail_of_the_final_size(people, beta, size):
    """P(R >= size) from one case, by the jump chain, from the law of I at each infection."""
    reaches = np.eye(people + 2)[1]
    for susceptible in range(people - 1, people - size, -1):
        infects = beta * susceptible / (beta * susceptible + 0.25 * people)
        for ill in range(people, 1, -1):
            reaches[ill - 1] += (1 - infects) * reaches[ill]
        reaches = np.append([0, 0], infects * reaches[1:-1])
    return reaches.sum()


def outbreak(people, beta, size, **options):
    model, start = jg.sir(jg.WellMixed(), beta, 0.25), jg.Counts({"S": people - 1, "I": 1})
    return jg.probability(model, start, f"R >= {size}", **{"before": 1000} | options)


@pytest.mark.slow
def test_a_far_tail_and_the_paths_that_get_there():
    found = outbreak(200, 0.2, 115, rtol=0.15)
    right = tail_of_the_final_size(200, 0.2, 115)
    assert right < 1e-6 and found.converged and found.score is not None
    assert found.value == pytest.approx(right, abs=4 * found.standard_error)
    paths = found.paths
    assert (paths.totals["R"][:, -1] == 115).all() and np.isfinite(paths.stopped_at).all()
    assert (sum(paths.fields[name] for name in "SIR") == 200).all()
    assert np.median(found.usual.totals["R"][:, -1]) < 5 and len(found.plot()) == 2


def test_a_common_event_takes_plain_replicas():
    found = outbreak(200, 0.2, 20, rtol=0.05)
    low, high = found.interval(0.999)
    assert found.score is None and low < tail_of_the_final_size(200, 0.2, 20) < high
    assert found.standard_error <= 0.05 * found.value


@pytest.mark.slow
def test_an_event_that_no_path_reaches_gets_a_bound():
    with pytest.warns(UserWarning, match="No path reached 'R >= 201'.*below"):
        found = outbreak(200, 0.2, 201, budget=20_000)
    assert not found.converged and 0 < found.interval()[1] < 0.002 and "below" in repr(found)


@slow
@pytest.mark.parametrize(
    "score",
    ["-I * exp(0.4 * t)", lambda fields: -fields["I"].sum()],
)
def test_a_score_of_ones_own_with_a_schedule_and_a_transfer(score):
    model = jg.sir(jg.Grid(2), 0.0, jg.Schedule([0, 1], [0.5, 0.2]), mu=1.0)
    model = model.extend(transfers={"cure": jg.Transfer("I", "R", at=1.5, share=0.1)})
    found = jg.probability(model, jg.Counts({"I": 20}), "I <= 7", before=2, score=score, rtol=0.2)
    right = scipy.stats.binom(40, 0.9 * np.exp(-0.7)).cdf(7)
    assert found.value == pytest.approx(right, abs=4 * found.standard_error) and found.converged


@pytest.mark.slow
def test_a_stored_search_goes_on_where_it_was_killed(tmp_path, monkeypatch):
    ward = jg.sir(jg.WellMixed(), beta=0.0, alpha=np.log(2))

    def search(event="I == 0", **options):
        return jg.probability(ward, jg.Counts({"I": 14}), event, before=1.0, rtol=0.2, **options)

    whole = search()
    keep = Checkpoint.keep

    def killed(self, finished, is_last=False):
        keep(self, finished, is_last=True)
        if len(finished) > 20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "keep", killed)
        search(store=tmp_path / "runs")
    assert search(store=tmp_path / "runs").value == whole.value
    monkeypatch.setattr("jaxgrid.analysis.rare.probability.Splitting", None)  # nothing runs again
    assert search(store=tmp_path / "runs").value == whole.value
    with pytest.raises(ValueError, match="a different call"):
        search("I <= 1", store=tmp_path / "runs")
