"""Weekdays, unfinished intervals, delays in units of time and surveys, against closed forms."""

import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

#: Nothing happens here, so the true counts are known: 200 of 1,000 are in R.
STILL, START = jg.sir(jg.WellMixed(), 0.0, 0.0), jg.Counts({"S": 800, "R": 200})
WEEK = np.array([0.5, 1.2, 1.2, 1.1, 1.1, 1.1, 0.8])
DAYS = np.arange(1.0, 11)
MONDAY = np.datetime64("2024-01-01")
COUNTS = np.array([52, 130, 118, 101, 115, 109, 85, 47, 99, 70])


def dated(counts, key="R"):
    days = np.arange(len(counts))
    return jg.Observations(days + 1.0, {key: counts}, dates=MONDAY + days)


@pytest.mark.slow
def test_weekdays_and_unfinished_days_in_the_limit_the_filter_and_the_forecast():
    noise = jg.noise.Poisson(0.5, weekday=WEEK, complete=[0.6, 0.9])
    means = 100 * np.resize(WEEK, 10) * np.append(np.ones(8), [0.9, 0.6])
    right = scipy.stats.poisson.logpmf(COUNTS, means).sum()
    assert jg.log_likelihood(STILL, START, dated(COUNTS), noise) == pytest.approx(right, abs=1e-3)
    filtered = jg.particle_filter(STILL, START, dated(COUNTS), noise=noise, particles=10)
    assert filtered.log_likelihood == pytest.approx(right, abs=1e-3)

    ahead = jg.forecast(filtered, np.arange(11.0, 18), replicas=4000)
    assert ahead.reported["R"].mean(axis=0) == pytest.approx(100 * np.roll(WEEK, -3), rel=0.02)
    assert ahead.nowcast_ts.tolist() == [9, 10]
    assert ahead.nowcast["R"].mean(axis=0) == pytest.approx([99 + 12, 70 + 48], abs=0.5)

    later = dated(np.append(COUNTS[:8], [112, 109, 61]))
    afresh = float(jg.log_likelihood(STILL, START, later, noise))
    assert filtered.update(later).log_likelihood == pytest.approx(afresh, abs=1e-3)
    with pytest.raises(ValueError, match="were unfinished"):
        filtered.update(later.after(10))


@pytest.mark.slow
def test_a_whole_week_of_events_has_no_weekday():
    model, start = jg.sir(jg.WellMixed(), 0.0, 0.1), jg.Counts({"I": 1000})
    weeks = jg.Observations([7, 14], {"recovery": [500, 250]}, dates=MONDAY + np.array([0, 7]))
    plain = float(jg.log_likelihood(model, start, weeks))
    noise = jg.noise.Poisson(weekday=WEEK)
    assert jg.log_likelihood(model, start, weeks, noise) == pytest.approx(plain, abs=1e-3)


@pytest.mark.slow
def test_weekdays_are_noticed_and_fitted(tmp_path):
    data = dated(np.random.default_rng(0).poisson(100 * np.resize(WEEK, 70)))
    blind = jg.calibrate(STILL, START, data, fit="reporting", noise=jg.noise.Poisson(0.3), starts=1)
    assert any("low on Mondays" in sentence for sentence in blind.misfits)
    assert any("low on Mondays" in sentence for sentence in blind.residuals().misfits)
    names = ["reporting", "weekday"]
    fit = jg.calibrate(STILL, START, data, fit=names, noise=jg.noise.Poisson(0.3), starts=1)
    by_day = data.values["R"].reshape(10, 7).mean(axis=0)
    assert fit.params["weekday"] == pytest.approx(by_day / by_day.mean(), abs=2e-3)
    low, high = fit.interval("weekday", method="curvature")
    # A multinomial share of the 7,000 reports.
    assert high - low == pytest.approx(3.92 * np.sqrt(WEEK * (7 - WEEK) / 7000), rel=0.1)
    assert not fit.misfits
    fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").noise.weekday == pytest.approx(fit.params["weekday"])


@pytest.mark.slow
@pytest.mark.parametrize("interval", [0.5, 2.0])
def test_a_delay_in_units_of_time_is_one_more_wait(interval):
    """Recovery at the rate 0.05, and then a report at the rate 0.25: a hypoexponential law."""
    model, start = jg.sir(jg.WellMixed(), 0.0, 0.05), jg.Counts({"I": 10**5})
    ts = np.arange(interval, 31, interval)
    reported_by = 1e5 * (1 - (0.25 * np.exp(-0.05 * ts) - 0.05 * np.exp(-0.25 * ts)) / 0.2)
    right = np.diff(reported_by, prepend=0)
    noise = jg.noise.Poisson(delay=scipy.stats.expon(scale=4))
    data = jg.Observations(ts, {"recovery": right.round()})
    best = scipy.stats.poisson.logpmf(right.round(), right).sum()
    assert jg.log_likelihood(model, start, data, noise) == pytest.approx(best, abs=1)


@pytest.mark.slow
def test_a_survey_counts_positives_among_the_tested():
    data = jg.Observations([1, 2, 3], {"R": [21, np.nan, 95]})
    survey = jg.noise.Survey([100, np.nan, 500], sensitivity=0.9, specificity=0.99)
    right = scipy.stats.binom.logpmf([21, 95], [100, 500], 0.9 * 0.2 + 0.01 * 0.8).sum()
    assert jg.log_likelihood(STILL, START, data, survey) == pytest.approx(right, abs=1e-3)
    filtered = jg.particle_filter(STILL, START, data, noise=survey, particles=10)
    assert filtered.log_likelihood == pytest.approx(right, abs=1e-3)
    with pytest.raises(ValueError, match="at most the number tested"):
        jg.log_likelihood(STILL, START, data, jg.noise.Survey(50))


def test_joined_observations_keep_each_key_on_its_dates():
    survey = jg.Observations([0], {"R": [20]}, dates=[MONDAY + 12])
    both = dated(COUNTS, "recovery") | survey
    assert both.ts.tolist() == [*DAYS, 13] and both.dates[-1] == MONDAY + 12
    assert np.isnan(both.values["recovery"][-1]) and np.nansum(both.values["R"]) == 20
    late = jg.Observations([1, 2], {"I": [5, 5]}) | jg.Observations([7, 8], {"recovery": [1, 1]})
    assert late.ts.tolist() == [1, 2, 6, 7, 8]


@pytest.mark.parametrize("first", ["9", "NA"])
def test_old_rows_are_dropped(tmp_path, first):
    (tmp_path / "a.csv").write_text(f"date,n\n2024-01-07,{first}\n2024-01-14,5\n2024-01-21,3\n")
    data = jg.read_observations(tmp_path / "a.csv", {"infection": "n"}, since="2024-01-10")
    assert data.ts.tolist() == [7, 14] and data.values["infection"].tolist() == [5, 3]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: jg.noise.Poisson(weekday=[1, 1]), "seven factors"),
        (lambda: jg.noise.Poisson(weekday=[2] * 7), "average 1"),
        (lambda: jg.noise.Poisson(weekday=WEEK), "data with dates"),
        (lambda: jg.noise.Binomial(0.9, weekday=WEEK), "reaches 1.08"),
        (lambda: jg.noise.Poisson(complete=[0.9, 0.6]), "the last interval first"),
        (lambda: jg.noise.Poisson(delay=scipy.stats.norm()), "from zero up"),
    ],
)
def test_a_wrong_reporting_process_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        jg.log_likelihood(STILL, START, jg.Observations(DAYS, {"R": COUNTS}), noise())


def test_a_model_file_with_two_streams(tmp_path):
    (tmp_path / "cases.csv").write_text("date,n\n2024-01-02,9\n2024-01-03,5\n")
    (tmp_path / "survey.csv").write_text("date,n\n2024-01-03,2\n")
    jg.write_model(tmp_path / "model.toml", STILL, START)
    with open(tmp_path / "model.toml", "a") as file:
        file.write(
            '\n[[observed]]\nfile = "cases.csv"\ncolumns = { infection = "n" }\n'
            "noise = { delay = { mean = 2, sd = 1 }, complete = [0.5] }\n"
            '[[observed]]\nfile = "survey.csv"\ncolumns = { R = "n" }\n'
            'noise = { kind = "survey", tested = 10 }\n'
        )
    study = jg.read_study(tmp_path / "model.toml")
    assert study.data.values["R"][-1] == 2 and study.data.ts.tolist() == [1, 2]
    assert study.noise["infection"].waits.mean() == pytest.approx(2, rel=1e-3)
    assert study.noise["R"].tested == 10
