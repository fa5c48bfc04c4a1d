"""Dates wherever a time may stand."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg

START, T0 = jg.Counts({"S": 9900, "I": 100}), "2020-02-20"
DATES = pd.date_range("2020-02-27", periods=5, freq="7D")
DAYS = np.arange(7.0, 36, 7)


def model_of(lockdown, campaign):
    sir = jg.sir(jg.WellMixed(), jg.Schedule([0, lockdown], [0.5, 0.3]), 0.25)
    return sir.extend(transfers={"jab": jg.Transfer("S", "R", at=campaign, share=0.1)})


PLAIN = model_of(10, [4, 12])
DATED = model_of("2020-03-01", [datetime.date(2020, 2, 24), pd.Timestamp("2020-03-03")])


@pytest.mark.parametrize(
    "t0", [T0, datetime.date(2020, 2, 20), np.datetime64(T0), pd.Timestamp(T0, tz="Asia/Tokyo")]
)
@pytest.mark.parametrize(
    "ts", [DATES, DAYS, [str(date.date()) for date in DATES], DATES.to_series()]
)
def test_dates_are_days_since_the_date_of_t0(t0, ts):
    limit = jg.solve(DATED, START, ts, t0=t0)
    np.testing.assert_array_equal(limit.ts, DAYS)
    np.testing.assert_array_equal(limit.dates, DATES)
    np.testing.assert_array_equal(limit.totals["I"], jg.solve(PLAIN, START, DAYS).totals["I"])


@pytest.mark.slow
def test_an_ensemble_keeps_its_dates_in_a_store_and_over_a_restart(tmp_path):
    options = {"replicas": 4, "seed": 0, "method": jg.Euler(1.0)}
    jg.simulate(DATED, START, DATES, t0=T0, store=tmp_path / "runs", **options)
    runs = jg.load(tmp_path / "runs")
    np.testing.assert_array_equal(runs.to_xarray().date, DATES)
    plain = jg.simulate(PLAIN, START, DAYS, **options)
    assert plain.dates is None and (plain.totals["I"] == runs.totals["I"]).all()
    later = jg.solve(DATED, runs.state("2020-02-27"), DATES[1:], t0="2020-02-27")
    right = jg.solve(PLAIN, plain.state(7), DAYS[1:], t0=7)
    np.testing.assert_array_equal(later.dates, DATES[1:])
    np.testing.assert_array_equal(later.totals["I"], right.totals["I"])


@pytest.mark.slow
def test_a_fit_keeps_its_dates_in_its_file_and_its_forecast(tmp_path):
    cases = np.diff(jg.solve(PLAIN, START, DAYS).totals["infection"], prepend=0)
    data = jg.Observations(DATES, {"infection": (cases * np.where(DAYS < 20, 0.5, 1)).round()})
    noise = jg.noise.Poisson(jg.Schedule([T0, "2020-03-10"], [0.5, 1]))
    fit = jg.calibrate(DATED.with_params(alpha=0.2), START, data, fit="alpha", noise=noise, t0=T0)
    assert fit.params["alpha"] == pytest.approx(0.25, rel=0.005)
    fit.save(tmp_path / "fit")
    lifted = DATED.with_params(beta=jg.Schedule([T0, "2020-03-28"], [0.3, 0.0]))
    ahead = jg.forecast(jg.load(tmp_path / "fit"), ["2020-04-02", "2020-04-09"], model=lifted)
    assert str(ahead.dates[-1]) == "2020-04-09" and not ahead.totals["infection"][:, 1].any()


def test_a_model_with_dates_is_written_with_the_date_of_its_start(tmp_path):
    jg.write_model(tmp_path / "model.toml", DATED, START, t0=T0)
    limit = jg.solve(*jg.read_model(tmp_path / "model.toml"), DATES)
    np.testing.assert_array_equal(limit.totals["I"], jg.solve(PLAIN, START, DAYS).totals["I"])


@pytest.mark.parametrize(
    "call",
    [
        lambda: jg.solve(PLAIN, START, DATES),
        lambda: jg.solve(model_of("2020-03-01", 4), START, DAYS),
        lambda: jg.simulate(model_of(10, "2020-03-01"), START, DAYS, replicas=1, seed=0),
        lambda: jg.calibrate(PLAIN, START, jg.Observations(DATES, {"I": DAYS}), fit="alpha"),
        lambda: jg.write_model("unwritten.toml", DATED, START),
    ],
)
def test_a_date_needs_a_date_for_t0(call):
    with pytest.raises(ValueError, match="t0 must be a date too"):
        call()


def test_a_date_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match="'2021-02-29', which is no date"):
        jg.solve(PLAIN, START, DAYS, t0="2021-02-29")


@pytest.mark.parametrize(
    "date", ["2020-10-15", "2020/10/15", "15/10/2020", "10-15-2020", "2020-1-5"]
)
def test_a_date_in_a_formula_is_refused_and_not_taken_for_arithmetic(date):
    with pytest.raises(ValueError, match=f"{date} looks like a date"):
        PLAIN.extend(outputs={"early": f"where(t < {date}, I, 0)"})
    with pytest.raises(ValueError, match=f"{date} looks like a date"):
        jg.solve(PLAIN, START, DATES, t0=T0, until=f"t >= {date}")


def test_arithmetic_with_spaces_is_no_date():
    assert jg.solve(PLAIN, START, DAYS, until="t >= 2020 - 2000 - 5").stopped_at == pytest.approx(
        15
    )
