"""`outlook`: what it learns from counts, its forecasts of known processes, and a hub's file."""

import json
import pathlib

import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg
from jaxgrid.cli import main
from jaxgrid.inference.outlook.disease import Disease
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


def hub(folder, **changes):
    """A hub's tasks.json, in the schema that FluSight's has."""
    dates = [str(day) for day in SATURDAYS[0] + 7 * np.arange(20)]
    ids = {"reference_date": dates, "target": ["inc"], "horizon": [-1, 0, 1, 2]}
    ids |= {"location": list(PEOPLE), "target_end_date": dates}
    task = {
        "task_ids": {name: {"required": None, "optional": x} for name, x in ids.items()} | changes,
        "output_type": {
            "quantile": {
                "output_type_id": {"required": [0.05, 0.15, 0.5, 0.95]},
                "is_required": True,
                "value": {"type": "double", "minimum": 0},
            },
            "sample": {
                "output_type_id_params": {
                    "type": "character",
                    "max_length": 15,
                    "min_samples_per_task": 10,
                    "max_samples_per_task": 10,
                    "compound_taskid_set": ["reference_date", "location", "target"],
                },
                "value": {"type": "integer", "minimum": 0},
            },
        },
        "target_metadata": [{"target_id": "inc", "time_unit": "week"}],
    }
    path = folder / "tasks.json"
    path.write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}), "utf-8-sig")
    return path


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


def test_a_hub_gets_its_own_horizons_levels_and_samples(ahead, tmp_path):
    path = tmp_path / "2025-01-11-team-model.csv"
    ahead.to_hubverse(path, hub=hub(tmp_path))
    table = pd.read_csv(path, dtype=str)
    quantiles, samples = (table[table.output_type == kind] for kind in ("quantile", "sample"))
    assert set(table.reference_date) == {"2025-01-11"} and set(table.location) == set(PEOPLE)
    assert set(zip(table.horizon, table.target_end_date)) == {
        ("0", "2025-01-11"),
        ("1", "2025-01-18"),
        ("2", "2025-01-25"),
    }
    assert set(quantiles.output_type_id) == {"0.05", "0.15", "0.5", "0.95"}
    assert table.value.str.isdigit().all() and not table.drop(columns="value").duplicated().any()
    by_id = samples.groupby("output_type_id")
    assert (by_id.location.nunique() == 1).all() and (by_id.size() == 3).all() and len(by_id) == 40
    first = samples[samples.output_type_id == samples.output_type_id.iloc[0]]
    assert first.value.astype(int).tolist() == ahead.paths[0, :3, 0].tolist()


@pytest.mark.parametrize(
    "name, changes, rule",
    [
        ("2025-01-12", {}, "valid_round_id"),
        ("2025-01-11", {"location": {"required": ["US", "72"], "optional": None}}, "req_vals"),
        ("2025-01-11", {"location": {"required": None, "optional": ["DE"]}}, "valid_vals"),
        ("2025-01-11", {"horizon": {"required": [0, 9], "optional": None}}, "req_vals"),
        ("2025-01-11", {"age": {"required": ["young", "old"], "optional": None}}, "colnames"),
    ],
)
@pytest.mark.filterwarnings("ignore:The hub has no location")
def test_a_file_that_would_break_a_rule_is_not_written(ahead, tmp_path, name, changes, rule):
    path = tmp_path / f"{name}-team-model.csv"
    with pytest.raises(ValueError, match=rule):
        ahead.to_hubverse(path, hub=hub(tmp_path, **changes))
    assert not path.exists()


@pytest.mark.parametrize(
    "typed, cause",
    [
        (("0.15", '"0.15"'), "the level '0.15' is no number"),
        (("0.15", "null"), "the level None is no number"),
        (("0.15", "NaN"), "the level nan is no number"),
        (("[-1, 0,", "[-1, 0.5,"), "the horizon 0.5 is no whole number"),
    ],
)
def test_a_hub_with_a_bad_number_is_refused(ahead, tmp_path, typed, cause):
    path = hub(tmp_path)
    path.write_text(path.read_text().replace(*typed))
    with pytest.raises(ValueError, match=cause):
        ahead.to_hubverse(hub=path, reference_date="2025-01-11")


def test_a_hubs_horizons_may_have_a_point(ahead, tmp_path):
    plain = ahead.to_hubverse(hub=hub(tmp_path), reference_date="2025-01-11")
    pointed = hub(tmp_path, horizon={"optional": [-1.0, 0.0, 1.0, 2.0]})
    assert ahead.to_hubverse(hub=pointed, reference_date="2025-01-11").equals(plain)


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
    # Only 70% of the roughness is put down to the reports.
    assert history.dispersion(56, factors[days.astype(int) % 7]) == pytest.approx(
        100 / 0.7, rel=0.2
    )
    # Three years count against one year's worth of nothing.
    usual = history.seasonal_mean(*history.growth(), day=3 * 365.25 + 10)
    assert usual == pytest.approx(0.02 * 0.93 * 3 / 4, rel=0.2)
    assert total_among(counts) is None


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
    assert table.groupby("output_type").size().tolist() == [53 * 4 * 23, 53 * 4 * 100]
    final = pd.read_csv(FLUSIGHT / "final.csv", dtype={"location": str})
    table = table.query("output_type == 'quantile' and location != 'US'").merge(
        final.rename(columns={"date": "target_end_date", "value": "came"})
    )
    error, level = table.came - table.value, table.output_type_id
    score = 2 * np.maximum(level * error, (level - 1) * error).sum() / 23
    theirs = pd.read_csv(FLUSIGHT / "scores.csv").query("reference_date == '2025-03-01'")
    assert score < 0.8 * theirs.baseline.sum()
