"""Walks that revert and move together, and travel and contacts that differ by group."""

import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg

FLOWS = pd.DataFrame({"home": ["a"], "work": ["b"], "n": [3000]})
PEOPLE = {"a": 8500, "b": 70_000}
TOWNS = jg.Network(np.zeros((2, 2)), names=["a", "b"])
START = jg.Counts({"S": [8400, 70_000], "I": [100, 0]})


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.4, [0.4, 0.1]])
@pytest.mark.runs("kernel Euler")
def test_a_walk_has_the_moments_of_the_ornstein_uhlenbeck_process(start):
    walk = jg.RandomWalk(start, volatility=0.3, reversion=0.25, correlation=0.6)
    model = jg.Model(TOWNS, "X", {"birth": jg.Birth("X", "rate")}, {"rate": walk})
    ts = np.array([0.5, 3.0, 20.0, 22.0])
    options = {"replicas": 20_000, "seed": 0, "method": jg.Euler(1.0), "keep_fields": True}
    logs = np.log(jg.simulate(model, jg.Counts({}), ts, **options).fields["rate"] / start)
    variance = 0.3**2 / 0.5 * (1 - np.exp(-0.5 * ts))
    np.testing.assert_allclose(logs.mean(axis=0), 0, atol=0.012)
    np.testing.assert_allclose(logs.var(axis=0).T, [variance] * 2, rtol=0.04)
    for time in range(len(ts)):
        assert np.corrcoef(logs[:, time].T)[0, 1] == pytest.approx(0.6, abs=0.02)
    assert np.corrcoef(logs[:, 2:, 0].T)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.02)


@pytest.mark.parametrize("name, value", [("reversion", -1), ("correlation", 1.5)])
def test_a_walks_constants_are_checked(name, value):
    with pytest.raises(ValueError, match=name):
        jg.RandomWalk(0.4, 0.1, **{name: value})


def commuting(away):
    return jg.sir(TOWNS, 0.5, 0.25, contact=jg.Commuting.from_flows(FLOWS, PEOPLE, away))


@pytest.mark.slow
def test_the_time_away_is_a_parameter(tmp_path):
    right = jg.solve(commuting(0.2), START, [20.0]).fields["R"]
    jg.write_model(tmp_path / "model.toml", commuting("away").with_params(away=0.2), START)
    model, _ = jg.read_model(tmp_path / "model.toml")
    np.testing.assert_allclose(jg.solve(model, START, [20.0]).fields["R"], right, rtol=1e-4)
    with pytest.raises(ValueError, match="at most 1"):
        model.with_params(away=1.2)
    with pytest.raises(ValueError, match="may jump but not drift"):
        model.with_params(away=jg.Series([0, 9], [0, 0.3]))


@pytest.mark.slow
def test_the_time_away_can_be_fitted():
    days = np.arange(2.0, 30, 2)
    cases = np.diff(jg.solve(commuting(0.1), START, days).fields["infection"], axis=0, prepend=0)
    data = jg.Observations(days, {"infection": cases.round()})
    fit = jg.calibrate(commuting("away"), START, data, fit="away")
    assert fit.params["away"] == pytest.approx(0.1, rel=0.02)


@pytest.mark.slow
def test_only_those_who_commute_carry_an_infection_abroad():
    model = commuting(jg.By("age", [0, 0.3]))
    with pytest.raises(ValueError, match="stratify"):
        jg.solve(model, START, [20.0])
    apart = model.stratify("age", ["child", "adult"], contacts=np.eye(2))
    recovered = jg.solve(apart, START, [20.0]).fields["R"]
    for group, away in enumerate([0.0, 0.3]):
        alone = jg.solve(commuting(away), START, [20.0]).fields["R"]
        np.testing.assert_allclose(recovered[..., group], alone, rtol=1e-3, atol=1e-6)


def test_a_value_by_group_scales_that_groups_row_of_contacts():
    contacts, caution = np.array([[2.0, 1.0], [1.0, 1.0]]), np.array([1.0, 0.25])
    sir, start = jg.sir(jg.WellMixed(), 0.2, 0.25), jg.Counts({"S": 990, "I": 10})
    params = {"usual": contacts, "caution": jg.By("age", caution)}
    model = sir.stratify("age", ["young", "old"], "caution * usual", params=params)
    right = max(np.linalg.eigvals(caution[:, None] * contacts)) * 0.2 / 0.25
    assert jg.theory.reproduction_number(model, start) == pytest.approx(right, rel=1e-5)
    young, old = jg.solve(model, start, [0.01]).by("age")["infection"][0]
    assert young / old == pytest.approx(3 / 0.5, rel=0.01)
