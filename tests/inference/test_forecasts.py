"""Forecasts, against a plain NumPy filter, and their scores."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxgrid as jg
from jaxgrid.inference.forecast.scores import HUB_LEVELS, flat_baseline, scores_of

slow, ONE = pytest.mark.slow, jg.WellMixed()
SIR, START = jg.sir(ONE, 0.6, 0.25), jg.Counts({"S": 1995, "I": 5})
CASES, DELAY = np.array([1, 2, 5, 9, 17, 30, 48, 70, 85, 80, 66]), [0.6, 0.4]
TS = 2.0 * np.arange(1, 12)
DATA = jg.Observations(
    TS, {"infection": CASES}, dates=np.datetime64("2024-03-01") + TS.astype("m8[D]")
)
OPTIONS = {"noise": jg.noise.Poisson(0.4, delay=DELAY), "method": jg.Euler(1), "particles": 4000}


def by_numpy(known, ahead, n=100_000):
    rng, reports = np.random.default_rng(0), []
    s, i, before = np.full(n, 1995), np.full(n, 5), np.zeros(n)
    for k in range(known + ahead):
        new = 0
        for _ in range(2):
            caught = rng.binomial(s, -np.expm1(-0.6 * i / 2000))
            s, i, new = s - caught, i + caught - rng.binomial(i, -np.expm1(-0.25)), new + caught
        mean, before = 0.4 * (0.6 * new + 0.4 * before) + 1e-6, new
        if k >= known:
            reports.append(rng.poisson(mean))
            continue
        weights = scipy.stats.poisson.pmf(CASES[k], mean)
        chosen = rng.choice(n, n, p=weights / weights.sum())
        s, i, before = s[chosen], i[chosen], before[chosen]
    return np.array(reports).T


@slow
def test_a_forecast_matches_a_numpy_filter_and_is_written_for_a_hub(tmp_path):
    filtered = jg.particle_filter(SIR, START, DATA.until(8), **OPTIONS).update(DATA.until(12))
    ahead = jg.forecast(filtered, ["2024-03-15", "2024-03-17", "2024-03-19"], replicas=4000)
    expected = np.quantile(by_numpy(6, 3), [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose(ahead.quantiles("infection"), expected, rtol=0.04, atol=1)
    assert ahead.ts.tolist() == [14, 16, 18] and list(ahead.score(DATA).index) == [
        ("infection", t) for t in ahead.ts
    ]
    assert ahead.plot(data=DATA).get_xlabel() != "time" and len(filtered.plot()) == 2

    halted = jg.forecast(filtered, ahead.ts, replicas=4000, model=SIR.with_params(beta=0))
    late = 0.4 * 0.4 * filtered.mean["infection"][-1]  # only those who were infected already
    np.testing.assert_allclose(halted.reported["infection"].mean(axis=0), [late, 0, 0], rtol=0.03)

    table = ahead.to_hubverse(tmp_path / "hub.csv", target="inc case", location="DE", samples=2)
    tasks = ["reference_date", "target", "horizon", "target_end_date", "location"]
    assert list(pd.read_csv(tmp_path / "hub.csv")) == [
        *tasks,
        "output_type",
        "output_type_id",
        "value",
    ]
    assert (
        len(table) == 3 * (23 + 2)
        and not table.duplicated([*tasks, "output_type", "output_type_id"]).any()
    )
    second = table[(table.horizon == 2) & (table.output_type == "quantile")]
    assert (
        second.value.is_monotonic_increasing
        and second.output_type_id.astype(float).tolist() == HUB_LEVELS.tolist()
    )
    assert set(second.target_end_date) == {datetime.date(2024, 3, 17)}


@slow
def test_a_forecast_never_sees_data_from_after_its_origin():
    spoilt = jg.Observations(
        TS, {"infection": np.where(TS > 12, 3 * CASES, CASES)}, dates=DATA.dates
    )
    tests = [
        jg.backtest(SIR, START, data, origins=[8, 12], horizon=3, replicas=4000, **OPTIONS)
        for data in (DATA, spoilt)
    ]
    for origin in (8, 12):
        first, second = (x.forecasts[origin].reported["infection"] for x in tests)
        assert (first == second).all()
    assert tests[0].summary().relative_wis["all"] < 0.5 < tests[1].summary().relative_wis["all"]
    assert len(tests[0].plot()) == 2


@slow
def test_a_backtest_reports_its_collapses_once():
    typos = np.where((TS == 6) | (TS == 10), 5000, CASES)
    data = jg.Observations(TS, {"infection": typos}, dates=DATA.dates)
    with pytest.warns(UserWarning, match=f"collapsed at {DATA.dates[2]}") as said:
        jg.backtest(SIR, START, data, origins=[8, 12], horizon=3, replicas=4000, **OPTIONS)
    assert len(said) == 1


@slow
def test_a_step_in_the_reproduction_number_is_recovered_from_late_reports():
    ts, start, delay = np.arange(1.0, 71), jg.Counts({"S": 10**7, "I": 50}), [0.2, 0.5, 0.3]
    run = jg.sample(
        jg.sir(ONE, jg.Schedule([0, 25], [0.5, 0.2]), 0.25), start, ts, jax.random.key(0)
    )
    due = np.convolve(np.diff(run.totals["infection"], prepend=0), delay)[:70]
    data = jg.Observations(ts, {"infection": np.random.default_rng(0).poisson(0.02 * due)})
    model, noise = (
        jg.sir(ONE, jg.RandomWalk(0.35, 0.15), 0.25),
        jg.noise.NegativeBinomial(100, 0.02, delay),
    )
    filtered = jg.particle_filter(model, start, data, noise=noise, particles=4000)
    low, median, high = filtered.reproduction_number((0.025, 0.5, 0.975))
    true, settled = np.where(ts < 25, 2, 0.8), (ts > 10) & (ts < 25) | (ts > 33)
    assert np.mean(((low < true) & (true < high))[settled]) > 0.9
    assert np.median(median[10:24]) == pytest.approx(2, rel=0.1)
    assert np.median(median[35:]) == pytest.approx(0.8, rel=0.1)
    assert jg.plot.reproduction(filtered).lines


def test_the_effective_number_of_an_untouched_population_is_r0():
    from jaxgrid.engines.limits.generations import effective_number
    from jaxgrid.system.problem import Problem

    model = jg.seir(jg.Grid(3), np.array([0.02, 0.05, 0.1]), 0.25, 0.5, 0.02)
    model = model.stratify("age", ["young", "old"], [[8, 3], [3, 5]], [0.05])
    start = jg.Counts({"S": 10**6})
    problem, _ = Problem.of(model, start, [1.0], 0.0)
    counts = dict(zip(model.compartments, problem.initial.expected))
    found = jax.jit(lambda problem, counts: effective_number(problem, problem.piece(0), counts))(
        problem, counts
    )
    assert found == pytest.approx(jg.theory.reproduction_number(model, start), rel=3e-3)


@slow
def test_a_saved_fit_through_the_limit_forecasts_from_the_state_given_the_data(tmp_path):
    known = DATA.until(14)
    fit = jg.calibrate(SIR, START, known, fit="beta", noise=OPTIONS["noise"], starts=1)
    fit.save(tmp_path / "fit.zip")
    again = jg.load(tmp_path / "fit.zip")
    assert again.params == fit.params and again.interval("beta") == pytest.approx(
        fit.interval("beta")
    )
    low, _, high = jg.forecast(again, [16.0], replicas=300).quantiles("infection")[:, 0]
    assert 30 < low < CASES[7] < high < 130


def test_scores_have_their_definitions():
    replicas, y = np.random.default_rng(0).gamma(3, 5, (500, 1, 1)), 25.0
    found = {name: x.item() for name, x in scores_of(replicas, np.array([[y]])).items()}
    wis = abs(y - np.median(replicas)) / 2  # Bracher, Ray, Gneiting and Reich (2021)
    for alpha in 2 * HUB_LEVELS[:11]:
        low, high = np.quantile(replicas, [alpha / 2, 1 - alpha / 2])
        wis += alpha / 2 * (high - low) + max(low - y, 0) + max(y - high, 0)
    assert found["wis"] == pytest.approx(wis / 11.5)
    x = replicas.ravel()
    assert found["crps"] == pytest.approx(
        abs(x - y).mean() - abs(x[:, None] - x).mean() / 2, rel=5e-3
    )
    assert (found["coverage_50"], found["coverage_90"]) == (0, 1)
    flat = flat_baseline(
        np.array([[5.0], [9], [np.nan], [20], [22]]), 3, 100, np.random.default_rng(0)
    )
    assert (np.median(flat, axis=0) == 22).all() and set(flat[:, 0, 0]) == {18, 20, 24, 26}
