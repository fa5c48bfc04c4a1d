"""Delays, updates, forecasts and hub tables keep to the data's own unit and interval."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.inference.bayes.result import _diagnostics
from jaxgrid.inference.forecast.scores import scores_of

STEADY = jg.Model(jg.WellMixed(), "X", {"case": jg.Birth("X", "r")}, {"r": 10.0})
NOBODY, WEEKS = jg.Counts({}), np.arange(7, 57, 7)
WEEKLY = jg.Observations(WEEKS, {"case": [70] * 8}, dates=np.datetime64("2025-01-04") + WEEKS)
QUICK = {"particles": 500, "method": jg.Euler(1.0)}
POISSON = jg.noise.Poisson()


def filtered(data=WEEKLY, noise=POISSON, model=STEADY):
    return jg.particle_filter(model, NOBODY, data, noise=noise, **QUICK)


@pytest.mark.parametrize(
    "ts, dates, unit, interval, following",
    [
        ([1, 2], ["2025-01-05", "2025-01-12"], "week", 1, "2025-01-19"),
        ([1, 2, 3], ["2024-11-30", "2024-12-31", "2025-01-31"], "month", 1, "2025-02-28"),
        ([0, 31, 59], ["2025-01-15", "2025-02-15", "2025-03-15"], "day", "month", "2025-04-15"),
        ([2022, 2023], ["2022-07-01", "2023-07-01"], "year", 1, "2024-07-01"),
        ([1, 2, 3, 6], [f"2025-01-0{day}" for day in (1, 2, 3, 6)], "day", 1, "2025-01-07"),
    ],
)
def test_observations_know_their_unit_and_interval(ts, dates, unit, interval, following):
    data = jg.Observations(ts, {"I": np.ones(len(ts))}, dates=dates)
    last = data.after(ts[-2])
    assert (data.unit, data.interval) == (last.unit, last.interval) == (unit, interval)
    assert str(last.calendar.dates_of(last.cadence(0.0).after(ts[-1], 1))) == following
    with pytest.raises(ValueError, match="unit is 3"):
        jg.Observations(ts, {"I": np.ones(len(ts))}, dates=dates, unit=3)


@pytest.mark.slow
def test_a_delay_is_counted_in_intervals_after_a_run_in_and_over_a_long_row():
    """Growth at the rate 0.1 a day; the row of day 33 covers three days."""
    model = jg.Model(jg.WellMixed(), "X", {"case": jg.Birth("X", "1e4 * exp(t / 10)")}, {})
    delay, ts = [0.2, 0.3, 0.5], np.array([27, 28, 29, 30, 33, 34])
    daily = np.diff(1e5 * np.exp(np.arange(35) / 10))
    reports = np.diff(np.cumsum(np.convolve(daily, delay))[ts - 1], prepend=np.nan).round()
    data, noise = (
        jg.Observations(ts, {"case": reports}),
        jg.noise.NegativeBinomial(1000, delay=delay),
    )
    right = np.nansum(scipy.stats.nbinom.logpmf(reports, 1000, 1000 / (1000 + reports)))
    assert jg.log_likelihood(model, NOBODY, data, noise) == pytest.approx(right, abs=0.01)
    found = jg.particle_filter(model, NOBODY, data, noise=noise, particles=50)
    assert found.log_likelihood == pytest.approx(right, abs=0.02)
    assert found.mean["case"][4] == pytest.approx(daily[30:33].sum(), rel=2e-3)
    ragged = jg.Observations([7, 14, 21, 24], {"case": [1, 2, 3, 4]})
    with pytest.raises(ValueError, match="intervals of 7.*t = 24"):
        jg.log_likelihood(model, NOBODY, ragged, noise)


@pytest.mark.parametrize("reporting, reports", [(1.0, [1, 3, 2, 1]), (0.7, [2, np.nan, 2, 0])])
@pytest.mark.slow
def test_binomial_reports_with_a_delay_count_each_case_once(reporting, reports):
    """Four cases in the first interval and three in the second, against all their fates."""
    arrivals = {"c": jg.Transfer(None, "I", at=[1, 2], count="5 - t")}
    model = jg.Model(jg.WellMixed(), "I", {}, {}, transfers=arrivals)
    delay = np.array([0.5, 0.3, 0.2])
    chances, right = np.append(reporting * delay, 1 - reporting), 0.0
    for fates in itertools.product(range(4), repeat=7):
        days = [lag + (case >= 4) for case, lag in enumerate(fates) if lag < 3]
        fits = (np.bincount(days, minlength=4) == reports) | np.isnan(reports)
        right += fits.all() * chances[list(fates)].prod()
    data, noise = jg.Observations([1, 2, 3, 4], {"c": reports}), jg.noise.Binomial(reporting, delay)
    options = {"noise": noise, "particles": 4000, "method": jg.Euler(1.0)}
    found = jg.particle_filter(model, NOBODY, data, **options)
    assert np.exp(found.log_likelihood) == pytest.approx(right, rel=0.08)
    first = jg.particle_filter(model, NOBODY, data.until(1), **options)
    in_all = reports[0] + jg.forecast(first, [2, 3, 4, 5]).reported["c"].sum(axis=1)
    assert in_all.max() == 7 and (reporting < 1 or in_all.min() == 7)


@pytest.mark.slow
@pytest.mark.runs("kernel Euler")
def test_a_hub_gets_single_intervals_at_their_own_horizons():
    ahead = jg.forecast(filtered(), ["2025-03-15", "2025-03-22", "2025-04-05"])
    assert_mean(ahead.reported["case"], np.array([140, 70, 140]))
    for reference, horizons in ((None, [2, 3, 5]), ("2025-03-15", [0, 1, 3])):
        table = ahead.to_hubverse(reference_date=reference)
        medians = table.query("output_type_id == 0.5")
        assert medians.horizon.tolist() == horizons and not (table.value % 1).any()
        np.testing.assert_allclose(medians.value, 70, atol=2)
    with pytest.raises(ValueError, match="0.43 of them after the reference date"):
        ahead.to_hubverse(reference_date="2025-03-12")


@pytest.mark.slow
def test_an_update_is_put_on_the_filters_clock_and_goes_back_for_a_revision():
    in_weeks = jg.Observations(WEEKS / 7, WEEKLY.values, dates=WEEKLY.dates)
    weekly = STEADY.with_params(r=70.0)
    one_row = jg.Observations([1.0], {"case": [70]}, dates=["2025-03-08"])
    assert filtered(in_weeks, model=weekly).update(one_row).ts[-1] == 9
    after_a_gap = pd.DataFrame({"date": ["2025-03-15", "2025-03-22"], "n": [70, 69]})
    later = filtered(in_weeks, model=weekly).update(
        jg.read_observations(after_a_gap, {"case": "n"})
    )
    assert later.ts[-3:].tolist() == [9, 10, 11] and later.by_time[-3] == 0

    revised = jg.Observations(WEEKS, {"case": [70, 70, 70, 70, 50, 70, 70, 70]}, dates=WEEKLY.dates)
    old = filtered(WEEKLY.until(21)).update(WEEKLY.until(42))
    with warnings.catch_warnings(action="error"):
        new = old.update(revised)
    np.testing.assert_array_equal(new.by_time[:3], old.by_time[:3])
    assert new.log_likelihood == pytest.approx(filtered(revised).log_likelihood, abs=0.4)
    assert new.log_likelihood < old.update(WEEKLY).log_likelihood - 1
    with pytest.warns(UserWarning, match="does not use 1 of the earlier rows"):
        old.update(jg.Observations([38, 49], {"case": [5, 70]}))


@pytest.mark.slow
def test_a_what_if_uses_every_change():
    def next_week(source, model):
        return jg.forecast(source, [63], model=model).reported["case"].mean()

    fit = jg.calibrate(STEADY.with_params(r=5.0), NOBODY, WEEKLY, fit="r")
    assert next_week(fit, fit.model.with_params(r=5.0)) == pytest.approx(35, rel=0.05)
    assert next_week(fit, fit.model) == pytest.approx(70, rel=0.05)
    walking = filtered(model=STEADY.with_params(r=jg.RandomWalk(10.0, 0.02)))
    lower = STEADY.with_params(r=jg.RandomWalk(2.0, 0.02))
    assert next_week(walking, lower) == pytest.approx(14, rel=0.05)


@pytest.mark.slow
def test_blocks_inherit_a_switch_that_reads_totals():
    events = {
        "leave": jg.Transition("A", None, "a"),
        "cases": jg.Birth("X", "(20 - 18 * on) * here"),
    }
    params = {"a": np.log(2), "on": jg.Switch("total(A) > 0", "total(A) < 1"), "here": [1, 0]}
    model = jg.Model(jg.Network(np.zeros((2, 2))), "AX", events, params)
    data = jg.Observations([1, 2], {"A": np.zeros((2, 2)), "cases": [[np.nan] * 2, [20, 0]]})
    options = {"particles": 8192, "blocks": "sites", "method": jg.Euler(1.0)}
    found = jg.particle_filter(
        model, jg.Counts({"A": [1, 0]}), data, noise=jg.noise.Binomial(), **options
    )
    assert found.log_likelihood == pytest.approx(
        np.log(scipy.stats.poisson.pmf(20, 20) / 2), abs=0.15
    )


def test_the_crps_is_that_of_the_empirical_law():
    values = np.random.default_rng(0).poisson(50, 20).astype(float)
    right = np.abs(values - 52).mean() - np.abs(values[:, None] - values).mean() / 2
    assert scores_of(values[:, None, None], np.array([[52.0]]))["crps"] == pytest.approx(right)


@pytest.mark.slow
def test_r_hat_sees_a_chain_that_is_too_narrow():
    chains = np.random.default_rng(0).normal(size=(4, 1000, 1))
    assert _diagnostics(chains)[0] < 1.01
    chains[0] *= 0.1
    assert _diagnostics(chains)[0] > 1.2


@pytest.mark.slow
def test_a_surveys_interval_counts_the_epidemics_own_randomness_once():
    """A binomial number of 1,000 recovers, and 1,000 tests find a binomial number of those."""
    model = jg.sir(jg.WellMixed(), 0.0, 0.5)
    data = jg.Observations([1.0], {"R": [400]})
    fit = jg.calibrate(
        model, jg.Counts({"I": 1000}), data, fit="alpha", noise=jg.noise.Survey(1000)
    )
    survey_alone, both = (
        np.ptp(np.log(fit.interval("alpha", method=x))) for x in ("curvature", "sandwich")
    )
    assert both / survey_alone == pytest.approx(2**0.5, rel=0.02)
