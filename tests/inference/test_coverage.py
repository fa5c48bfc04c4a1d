"""Reports cover the right cases however they are spaced, and whatever they are joined with."""

import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

#: Cases come at 10 a day, and stay.
STEADY = jg.Model(jg.WellMixed(), ("X",), {"case": jg.Birth("X", "r", per=())}, {"r": 10.0})
NOBODY = jg.Counts({"X": 0})
#: Cases come at exp(0.2 t) × 100 a day.
GROWING = STEADY.extend([], {"case": jg.Birth("X", "100 * exp(0.2 * t)", per=())})
WAIT = scipy.stats.expon(scale=3)
DAYS = np.arange(1.0, 29)
WEEKS = DAYS[6::7]
SUNDAY = np.datetime64("2025-01-05")


def growing_reported_by(t):
    """The integral of 100 exp(0.2 s) (1 - exp(-(t - s) / 3)) over s from 0 to t."""
    return 500 * np.expm1(0.2 * t) - 100 * (np.exp(0.2 * t) - np.exp(-t / 3)) / (0.2 + 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("ts", [DAYS, WEEKS, np.array([3, 5, 10, 11, 17.5, 28])], ids=len)
def test_a_delay_in_units_of_time_means_the_same_at_any_spacing(ts):
    right = np.diff(growing_reported_by(ts), prepend=0)
    data = jg.Observations(ts, {"case": (right / 2).round()})
    best = scipy.stats.poisson.logpmf((right / 2).round(), right / 2).sum()
    found = jg.log_likelihood(GROWING, NOBODY, data, jg.noise.Poisson(0.5, delay=WAIT))
    # An error of 0.5% in every count costs 0.9, and weekly steps would cost over 1,000.
    assert found == pytest.approx(best, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [jg.noise.Poisson, jg.noise.Binomial])
@pytest.mark.parametrize("delay", [[0.5, 0.5], WAIT], ids=["list", "law"])
def test_weekly_data_with_a_delay_are_forecast_by_the_day(noise, delay):
    data = jg.Observations(WEEKS, {"case": [np.nan] * 3 + [35]})
    filtered = jg.particle_filter(STEADY, NOBODY, data, noise=noise(0.5, delay), particles=2000)
    ahead = jg.forecast(filtered, [29, 30, 30.5, 45], replicas=4000)
    assert ahead.reported["case"].mean(axis=0) == pytest.approx([5, 5, 2.5, 72.5], rel=0.05)


def weekly_and_daily():
    weekly = jg.Observations(WEEKS, {"case": [60, 75, 72, 66]}, dates=SUNDAY + WEEKS.astype(int))
    daily = jg.Observations(DAYS, {"X": 10 * DAYS}, dates=SUNDAY + DAYS.astype(int))
    return weekly, daily


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [{}, {"delay": [0.6, 0.4]}, {"complete": [0.8]}, {"weekday": [1.4] * 5 + [0, 0]}],
    ids=str,
)
def test_around_the_limit_a_join_adds_the_log_likelihoods(process):
    weekly, daily = weekly_and_daily()
    noises = {"case": jg.noise.Poisson(**process), "X": jg.noise.Poisson()}
    apart = float(jg.log_likelihood(STEADY, NOBODY, weekly, noises["case"]))
    apart += float(jg.log_likelihood(STEADY, NOBODY, daily, noises["X"]))
    for joined in (weekly | daily, daily | weekly):
        assert jg.log_likelihood(STEADY, NOBODY, joined, noises) == pytest.approx(apart, abs=1e-2)


def test_a_lone_count_in_a_join_covers_the_time_since_the_start():
    joined = jg.Observations([5], {"case": [47]}) | jg.Observations([1, 2, 3], {"X": [np.nan] * 3})
    right = scipy.stats.poisson.logpmf(47, 50)
    assert jg.log_likelihood(STEADY, NOBODY, joined) == pytest.approx(right, abs=1e-3)


def test_a_count_whose_first_days_are_cut_off_is_left_out():
    weekly, daily = weekly_and_daily()
    later = (weekly | daily).since(11)
    right = scipy.stats.poisson.logpmf([72, 66], 70).sum()
    right += scipy.stats.poisson.logpmf(10 * DAYS[10:], 10 * DAYS[10:]).sum()
    assert jg.log_likelihood(STEADY, NOBODY, later) == pytest.approx(right, abs=1e-2)


@pytest.mark.slow
def test_a_filter_of_weekly_cases_and_a_midweek_level_is_saved_updated_and_forecast(tmp_path):
    weekly = jg.Observations(WEEKS, {"case": [30, 38, 36, 33]})
    joined = weekly | jg.Observations([10, 11, 12], {"X": [np.nan] * 3})
    noises = {"case": jg.noise.Binomial(0.5), "X": jg.noise.Poisson()}
    filtered = jg.particle_filter(STEADY, NOBODY, joined.until(11), noise=noises, particles=4000)
    filtered.save(tmp_path / "filtered")
    with pytest.raises(ValueError, match="whole table"):
        filtered.update(joined.after(11))
    updated = jg.load(tmp_path / "filtered").update(joined)
    # Half of a Poisson number is Poisson.
    right = scipy.stats.poisson.logpmf(weekly.values["case"], 35).sum()
    assert updated.log_likelihood == pytest.approx(right, abs=0.1)
    assert updated.residuals()["expected"].to_numpy() == pytest.approx(35, rel=0.02)


@pytest.mark.slow
def test_a_weekly_key_among_daily_ones_is_forecast_with_a_weeks_noise():
    weekly, daily = weekly_and_daily()
    noise = jg.noise.NegativeBinomial(dispersion=5)
    filtered = jg.particle_filter(STEADY, NOBODY, (weekly | daily).until(21), noise=noise)
    ahead = jg.forecast(filtered, [28], replicas=4000)
    # The true count's variance, and the noise's m + E m² / 5.
    assert ahead.reported["case"].var() == pytest.approx(70 + 70 + (70**2 + 70) / 5, rel=0.12)
    assert ahead.score(weekly | daily).loc["case", "error"].item() < 5
    with pytest.raises(ValueError, match="other intervals"):
        jg.forecast(filtered, [27, 28]).score(weekly | daily)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts are too small")
def test_the_linear_noise_likelihood_knows_that_late_reports_share_their_cases():
    """Each day's cases are Poisson, and 60% of them are the mean of that day's report."""
    reports = np.array([610, 1040, 1100, 950, 990.0])
    data = jg.Observations(DAYS[:5], {"case": reports})
    noise = jg.noise.Poisson(delay=[0.6, 0.4])
    model = STEADY.with_params(r=1000.0)
    weights = 0.6 * np.eye(5) + 0.4 * np.eye(5, k=-1)
    means = weights @ np.full(5, 1000.0)
    law = scipy.stats.multivariate_normal(means, 1000 * weights @ weights.T + np.diag(means))
    found = jg.log_likelihood(model, NOBODY, data, noise, approximation="lna")
    assert found == pytest.approx(law.logpdf(reports), abs=0.05)


@pytest.mark.slow
def test_the_linear_noise_likelihood_of_three_streams_is_a_large_filters():
    model = jg.sir(jg.WellMixed(), 0.5, 0.25)
    start = jg.Counts({"S": 99_800, "I": 200})
    rng = np.random.default_rng(0)
    totals = jg.simulate(model, start, DAYS, replicas=1, seed=0, method=jg.Exact()).totals
    new = np.diff(totals["infection"][0], prepend=0)
    late = np.convolve(new, np.diff(WAIT.cdf(np.arange(-0.5, 28))))[:28]
    data = jg.Observations(WEEKS, {"infection": rng.poisson(0.3 * late).reshape(4, 7).sum(axis=1)})
    data |= jg.Observations(DAYS, {"I": rng.poisson(0.1 * totals["I"][0])})
    data |= jg.Observations([24.0], {"R": [rng.binomial(2000, totals["R"][0, 23] / 1e5)]})
    noises = {
        "infection": jg.noise.NegativeBinomial(200, 0.3, WAIT),
        "I": jg.noise.Poisson(0.1),
        "R": jg.noise.Survey(2000),
    }
    options = {"noise": noises, "particles": 20_000, "method": jg.TauLeap(0.25)}
    right = jg.particle_filter(model, start, data, **options).log_likelihood
    found = jg.log_likelihood(model, start, data, noises, approximation="lna")
    assert found == pytest.approx(right, abs=1)
