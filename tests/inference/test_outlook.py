"""`outlook`: what it learns from counts, its forecasts of known processes, and a real round."""

import pathlib

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxgrid as jg
from jaxgrid.cli import main
from jaxgrid.inference.outlook.disease import Disease
from jaxgrid.inference.outlook.growth import PooledGrowth
from jaxgrid.inference.outlook.series import PastCounts, total_among
from jaxgrid.inference.outlook.tracking import Tracker

slow = pytest.mark.slow
FLUSIGHT = pathlib.Path(__file__).parents[3] / "shared/data/flusight"
PEOPLE = {"US": 9_000_000, "01": 6_000_000, "02": 2_000_000, "04": 1_000_000}
SATURDAYS = np.datetime64("2024-11-02") + 7 * np.arange(12)
FEW = {"particles": 256, "replicas": 512}


def weekly(rows=10, last=1.0):
    """Cases that grow by a fifth each week. The place 04 has only one count."""
    counts = np.round(np.outer(1.2 ** np.arange(rows), [600, 200, 100]))
    counts[-1] = np.round(last * counts[-1])
    table = pd.DataFrame(counts, columns=["01", "02", "04"])
    table.loc[table.index != 2, "04"] = np.nan
    table.insert(0, "US", table.sum(axis=1) + 3)
    return jg.Observations(7.0 * np.arange(rows), {"cases": table}, dates=SATURDAYS[:rows])


@pytest.fixture(scope="module")
def ahead():
    return jg.outlook(weekly(), PEOPLE, complete=1, **FEW)


@pytest.mark.slow
def test_growth_goes_on_the_total_is_a_sum_and_a_place_without_data_is_wide(ahead):
    low, median, high = ahead.quantiles()[:, 0]
    came = 1.2**10 * np.array([600, 200, 100])
    assert (low[1:] < came).all() and (came < high[1:]).all()
    np.testing.assert_allclose(median[1:3], came[:2], rtol=0.2)
    np.testing.assert_array_equal(ahead.paths[..., 0], ahead.paths[..., 1:].sum(axis=-1))
    assert high[3] / low[3] > 2 * high[1] / low[1]
    assert [note.split()[0] for note in ahead.notes] == ["04", "US"]
    assert ahead.to_xarray().sel(place="02").shape == (512, 4)


def test_the_picture_has_a_panel_for_each_place_on_its_own_scale(ahead):
    figure = ahead.plot(names={"01": "$North$"}, title="Cases")
    assert [ax.get_title() for ax in figure.axes] == ["US", r"\$North\$", "02", "04"]
    assert "2025-01-04" in figure.get_suptitle()
    assert 200 * 1.2**9 < figure.axes[2].get_ylim()[1] < 5 * 200 * 1.2**9


def test_the_state_spares_the_closed_weeks_and_learns_how_complete_a_count_is(
    tmp_path, monkeypatch
):
    days, filtered = [], Tracker.filtered
    monkeypatch.setattr(Tracker, "filtered", lambda *x: days.append(x[2]) or filtered(*x))
    for rows in (7, 8, 9):
        days.clear()
        carried = jg.outlook(weekly(rows, last=0.8), PEOPLE, state=tmp_path / "state", **FEW)
    assert len(days) == 3
    assert "the last counts are 80% complete" in carried.assumed
    assert carried.quantiles([0.5])[0, 0, 1] == pytest.approx(600 * 1.2**9, rel=0.2)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="damaged"):
        jg.outlook(weekly(), PEOPLE, state=tmp_path / "notes", **FEW)
    assert (tmp_path / "notes").read_text() == "mine"


def test_weekdays_noise_and_the_season_are_learnt():
    rng, days = np.random.default_rng(0), np.arange(3 * 365.0)
    pattern = np.array([0.7, 1.1, 1.2, 1.1, 1.0, 1.0, 0.9])
    growth = 0.02 * np.cos(2 * np.pi * days / 365.25)
    mean = 5000 * np.exp(np.cumsum(growth)) * pattern[days.astype(int) % 7]
    counts = rng.poisson(rng.gamma(100, mean[:, None] / 100, (len(days), 20))).astype(float)
    history = PastCounts(days, counts, np.full(20, 1e7))
    factors = history.weekday_factors()
    np.testing.assert_allclose(factors, pattern, rtol=0.03)
    steady = history.over(factors[days.astype(int) % 7])
    assert steady.dispersion(56, share=1) == pytest.approx(100, rel=0.2)
    # Three years count against one year's worth of nothing. The smoothing keeps 93% of a cosine.
    pooled = PooledGrowth.of(steady)
    usual = pooled.season(pooled.growth, day=3 * 365.25 + 10)
    assert usual == pytest.approx(7 * 0.02 * 0.93 * 3 / 4, rel=0.2)
    assert total_among(counts) is None


def pooled_growth(logarithms):
    counts = np.round(np.exp(logarithms))[:, None]
    return PooledGrowth.of(PastCounts(7.0 * np.arange(len(counts)), counts, np.array([1e9])))


@pytest.mark.parametrize("spread", [0.05, 0.2])
def test_the_size_of_past_surprises_is_learnt(spread):
    """Growth that fades to 0.7 of itself each week, and takes a normal step."""
    found = []
    for steps in np.random.default_rng(0).normal(0, spread, (40, 30)):
        growth = scipy.signal.lfilter([1], [1, -0.7], steps)
        squares, weeks = pooled_growth(14 + growth.cumsum()).past_errors(-7 / np.log(0.7))
        found.append(squares / weeks)
    assert np.sqrt(np.mean(found)) == pytest.approx(spread, rel=0.1)


def test_a_few_noisy_days_show_no_surprise_of_their_own():
    counts = np.random.default_rng(0).negative_binomial(20, 20 / 1020, (12, 1)).astype(float)
    pooled = PooledGrowth.of(PastCounts(np.arange(12.0), counts, np.array([1e7])))
    assert pooled.surprise(50, usual=0.1) == pytest.approx(0.1, rel=0.01) and not pooled.latest


def test_a_holiday_is_expected_again_and_a_smooth_season_is_none():
    days = 7.0 * np.arange(157)
    smooth = 10 + np.cos(2 * np.pi * days / 365.25)
    has_a_dip = np.isin(np.arange(157), [20, 72, 124])
    # The season's growth is up to 0.12 a week, and the trend's smoothing misses 3.3% of it.
    left_of_the_season = 0.004
    next_dip = 20 * 7 + 3 * 365.25 - 3.5
    assert abs(pooled_growth(smooth).holidays(0)(next_dip)) < left_of_the_season
    dipping = pooled_growth(smooth - 0.3 * has_a_dip)
    assert dipping.holidays(0)(next_dip) < -0.1 < 0.1 < dipping.holidays(0)(next_dip + 7)
    assert abs(dipping.holidays(0)(next_dip + 70)) < left_of_the_season


def test_holidays_that_never_came_again_are_not_expected():
    noise = np.random.default_rng(0).normal(0, 0.2, 20 * 52)
    days = 7.0 * np.arange(20 * 52, 21 * 52)
    once = pooled_growth(10 + noise)
    every_year = pooled_growth(10 + np.resize(noise[:52], len(noise)))._replace(
        days=365.25 / 52 * np.arange(1, 20 * 52)
    )
    sizes = [np.std(list(map(pooled.holidays(0), days))) for pooled in (once, every_year)]
    assert sizes[0] < 0.01 and sizes[1] > 0.1


def test_growth_that_has_not_lasted_is_drawn_back_sooner():
    steps = np.random.default_rng(0).normal(0, 0.05, 400)
    brief, long = (scipy.signal.lfilter([1], [1, -kept], steps) for kept in (0.3, 0.85))
    assert pooled_growth(20 + long.cumsum()).persistence == 1
    # Of growth that keeps 0.3 of itself, (0.3 + 0.09 + 0.027) / 3 lasts through three weeks.
    expected = (0.14 / 0.45) ** 2
    assert pooled_growth(20 + brief.cumsum()).persistence == pytest.approx(expected, abs=0.05)


def test_a_short_run_of_zeros_after_a_large_count_is_a_lost_report():
    counts = np.array([[90, 0, 80, 0], [90, 0, 0, 0], [9, 0, 8, 0]], float).T
    found = PastCounts(7.0 * np.arange(4), counts, np.full(3, 1e6)).unreported()
    assert found.T.tolist() == [[False, True, False, True], [False] * 4, [False] * 4]


@slow
@pytest.mark.parametrize("gap", ["none", "blank", "blank at the end", "zero", "no row"])
def test_a_steady_series_stays_steady_across_a_gap(gap):
    days, counts = 7 * np.arange(1, 15), np.full(14, 1000.0)
    row = -1 if gap == "blank at the end" else -2
    counts[row] = {"none": 1000, "zero": 0}.get(gap, np.nan)
    if gap == "no row":
        days, counts = np.delete(days, row), np.delete(counts, row)
    data = jg.Observations(days, {"cases": counts}, dates=SATURDAYS[0] + days)
    ahead = jg.outlook(data, 5_000_000, complete=1, **FEW)
    assert np.median(ahead.paths[:, 0]) == pytest.approx(1000, rel=0.12)
    assert np.median(ahead.nowcast) == pytest.approx(1000, rel=0.12)
    assert len(ahead.notes) == (gap in ("zero", "no row"))


@slow
def test_a_new_outbreak_is_not_taken_for_a_whole_years():
    weeks = np.arange(14)
    counts = np.round(20 * 1.5**weeks)
    data = jg.Observations(7 * weeks[1:11], {"cases": counts[:10]})
    low, median, high = jg.outlook(data, 5_000_000, complete=1, **FEW).quantiles()[..., 0]
    assert median[0] == pytest.approx(counts[10], rel=0.15)
    assert (low < counts[10:]).all() and (counts[10:] < high).all()


@slow
def test_days_without_reports_are_no_noise_and_are_forecast_as_such():
    dates, pattern = pd.date_range("2025-01-06", periods=54), np.array([3, 1, 1, 1, 1, 0, 0])
    counts = np.random.default_rng(0).poisson(1000 * np.resize(pattern, 54))
    data = jg.Observations(np.arange(1, 55), {"cases": counts}, dates=dates)
    low, median, high = jg.outlook(data, 5_000_000, **FEW).quantiles()[..., 0]
    np.testing.assert_allclose(median, [0, 0, 3000, 1000], rtol=0.1)
    assert not high[:2].any() and high[3] / low[3] < 1.6


@slow
@pytest.mark.parametrize("unit", [1e-5, 1e-3], ids=["shares", "percentages"])
def test_shares_and_rates_are_forecast_on_their_own_scale(unit):
    counts = np.round(np.outer(1.1 ** np.arange(10), [613, 211, 107, 333]))
    people = np.array([6e6, 2e6, 1e6, 3e6])
    table = pd.DataFrame(unit * counts * 6e6 / people, columns=list("abcd"))
    table["all"] = table @ people / people.sum()
    data = jg.Observations(7.0 * np.arange(10), {"visits": table})
    ahead = jg.outlook(data, [*people, people.sum()], **FEW)
    low, median, high = ahead.quantiles()[:, 0]
    came = 1.1 * table.iloc[-1].to_numpy()
    np.testing.assert_allclose(median, came, rtol=0.15)
    assert (low < came).all() and (came < high).all() and ahead.total == "all"
    assert 0 < ahead.plot().axes[0].get_ylim()[1] < 5 * came[-1]
    assert "on average" in repr(ahead)


def test_the_beta_for_a_growth_rate_gives_that_rate_in_the_daily_step():
    disease = Disease(3.0, 5.0, 730.0, None, False)
    onset, recovery, beta = 1 / 3, 1 / 5, float(disease.beta_for(np.array(0.1)))
    step = [[1 - onset, beta], [onset, 1 - recovery]]
    assert np.log(np.linalg.eigvals(step).max()) == pytest.approx(0.1)


@pytest.mark.parametrize(
    "changes, said",
    [
        ({"population": {"US": 9e6, "01": 6e6}}, "lacks the place '02'"),
        ({"population": 5}, "one number for each of the 4 places"),
        ({"population": dict.fromkeys(PEOPLE, 1000)}, "too many for 1,000 people"),
        ({"complete": 60}, "complete must be at most 1"),
        ({"data": weekly().until(7)}, "at least three counts"),
    ],
)
def test_bad_input_is_named(changes, said):
    with pytest.raises(ValueError, match=said):
        jg.outlook(**{"data": weekly(), "population": PEOPLE} | changes)


@slow
def test_its_bands_hold_outbreaks_of_another_model():
    """Forty places with SIR outbreaks of their own, of which one case in ten is reported."""
    rng, weeks = np.random.default_rng(0), 7.0 * np.arange(16)
    model = jg.sir(jg.WellMixed(), jg.RandomWalk(0.28, 0.015), 0.22)
    runs = jg.simulate(model, jg.Counts({"S": 999_500, "I": 500}), weeks, replicas=40, seed=0)
    counts = rng.poisson(rng.gamma(50, 0.1 * np.diff(runs.totals["infection"]).T / 50))
    data = jg.Observations(weeks[1:12], {"cases": counts[:11]})
    low, high = jg.outlook(data, np.full(40, 10**6), complete=1, **FEW).quantiles([0.05, 0.95])
    assert np.mean((low <= counts[11:]) & (counts[11:] <= high)) >= 0.8


@slow
@pytest.mark.skipif(not FLUSIGHT.is_dir(), reason="It needs the FluSight data.")
def test_the_command_writes_a_round_of_flusight_that_beats_its_baseline(tmp_path):
    published = pd.read_csv(FLUSIGHT / "as_published.csv", dtype={"location": str})
    known = published[published.as_of <= "2025-02-22"]
    known = known.drop_duplicates(["date", "location"], keep="last").drop(columns="as_of")
    known.to_csv(tmp_path / "admissions.csv", index=False)
    path = tmp_path / "2025-03-01-team-model.csv"
    flags = {"column": "value", "by": "location", "sites": FLUSIGHT / "locations.csv"}
    flags |= {"hub": FLUSIGHT / "tasks.json", "target": "wk inc flu hosp", "hubverse": path}
    flags |= {"since": "2022-06-01", "particles": 256, "plot": tmp_path / "week.pdf"}
    words = [f"--{flag}={value}" for flag, value in flags.items()]
    assert main(["forecast", str(tmp_path / "admissions.csv"), *words]) == 0

    table = pd.read_csv(path, dtype={"location": str})
    assert table.groupby("output_type").size().tolist() == [53 * 5 * 23, 53 * 5 * 100]
    final = pd.read_csv(FLUSIGHT / "final.csv", dtype={"location": str})
    table = table.query("output_type == 'quantile' and location != 'US' and horizon >= 0").merge(
        final.rename(columns={"date": "target_end_date", "value": "came"})
    )
    error, level = table.came - table.value, table.output_type_id
    score = 2 * np.maximum(level * error, (level - 1) * error).sum() / 23
    theirs = pd.read_csv(FLUSIGHT / "scores.csv").query("reference_date == '2025-03-01'")
    assert score < 0.8 * theirs.baseline.sum()
