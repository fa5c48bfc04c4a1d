"""A hub's file follows its `tasks.json`, by the hubverse's schemas and the checks of its validator.

The rules are from github.com/hubverse-org: `schemas` (v3.0.0 to v6.0.0), `create_hub_schema` in
`hubData`, and the `check_tbl_*` functions of `hubValidations`.
"""

import dataclasses
import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import jaxgrid as jg

SATURDAYS = np.datetime64("2024-12-07") + 7 * np.arange(12)
ROUND = "2025-01-11"
PLACES = ["US", "01", "02"]
DOUBLE = {"value": {"type": "double", "minimum": 0}}
QUANTILE = {"output_type_id": {"required": [0.05, 0.15, 0.5]}, "is_required": True} | DOUBLE
POINT = {"output_type_id": {"required": None}, "is_required": True} | DOUBLE


def outlook_on(dates, divisor=None):
    """Data up to the fifth date, and three more. The replicas are 0 to 99, times a factor."""
    past = jg.Observations((dates[:5] - dates[0]).astype(float), {"x": np.ones(5)}, dates=dates[:5])
    cadence = past.cadence(0.0)
    values = np.arange(100)[:, None, None] * np.arange(1, 13).reshape(4, 3)
    values = values if divisor is None else values / divisor
    ts = cadence.after(past.ts[-1], np.arange(1, 4))
    return jg.Outlook(
        places=tuple(PLACES),
        total=None,
        ts=ts,
        dates=past.calendar.dates_of(ts),
        paths=values[:, 1:],
        past_ts=past.ts,
        past_dates=past.dates,
        observed=np.ones((5, 3)),
        fitted=np.ones((5, 3)),
        nowcast=values[:, 0],
        cadence=cadence,
        assumed=(),
        notes=(),
    )


AHEAD = outlook_on(SATURDAYS)


def optional(values):
    return {"required": None, "optional": list(values)}


def samples(apart, **changes):
    counts = {"min_samples_per_task": 10, "max_samples_per_task": 10}
    params = {"type": "character", "max_length": 15, "compound_taskid_set": apart} | counts
    return {"output_type_id_params": params | changes, "value": {"type": "integer", "minimum": 0}}


def about(name="inc", **changes):
    usual = {"target_id": name, "target_keys": {"target": name}, "target_type": "continuous"}
    return usual | {"target_units": "count", "is_step_ahead": True, "time_unit": "week"} | changes


def task(outputs=None, targets=None, **changes):
    """A model task like FluSight's. A task id that is changed to None is left out."""
    targets = targets or [about()]
    ids = {
        "reference_date": optional(SATURDAYS.astype(str)),
        "target": optional(each["target_id"] for each in targets),
        "horizon": optional([-1, 0, 1, 2]),
        "location": optional(PLACES),
        "target_end_date": optional(SATURDAYS.astype(str)),
    }
    return {
        "task_ids": {name: entry for name, entry in (ids | changes).items() if entry is not None},
        "output_type": outputs or {"quantile": QUANTILE},
        "target_metadata": targets,
    }


@pytest.fixture
def send(tmp_path):
    """Writes a file for a hub of some model tasks, and reads it back as text."""

    def written(*tasks, ahead=AHEAD, name=f"{ROUND}-a-b.csv", of_round=None, top=None, **options):
        one = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": tasks}
        hub = tmp_path / "tasks.json"
        hub.write_text(json.dumps({"rounds": [one | (of_round or {})]} | (top or {})), "utf-8-sig")
        path = tmp_path / name
        path.unlink(missing_ok=True)
        try:
            ahead.to_hubverse(path, hub=hub, **options)
        except ValueError:
            assert not path.exists()
            raise
        if name.endswith(".parquet"):
            return pyarrow.parquet.read_table(path)
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    return written


def test_a_hub_gets_its_own_horizons_levels_and_samples(send):
    outputs = {"quantile": QUANTILE, "sample": samples(["reference_date", "location", "target"])}
    table = send(task(outputs))
    quantiles, paths = (table[table.output_type == kind] for kind in ("quantile", "sample"))
    assert set(table.reference_date) == {ROUND} and set(table.location) == set(PLACES)
    assert set(zip(table.horizon, table.target_end_date)) == {
        ("-1", "2025-01-04"),
        ("0", "2025-01-11"),
        ("1", "2025-01-18"),
        ("2", "2025-01-25"),
    }
    first = quantiles.query("location == 'US' and horizon == '-1'")
    assert dict(zip(first.output_type_id, first.value)) == {"0.05": "4", "0.15": "14", "0.5": "49"}
    by_id = paths.groupby("output_type_id")
    assert (by_id.location.nunique() == 1).all() and (by_id.size() == 4).all() and len(by_id) == 30
    assert ["9", "36", "63", "90"] in by_id.value.agg(list).tolist()


def test_a_past_count_without_doubt_is_sent_only_where_it_is_required(send):
    settled = dataclasses.replace(AHEAD, nowcast=np.full((100, 3), 7))
    assert "-1" not in set(send(task(), ahead=settled).horizon)
    table = send(task(horizon={"required": [-1, 0]}), ahead=settled)
    assert set(table.query("horizon == '-1'").value) == {"7"}


@pytest.mark.parametrize(
    "apart, count, spanned",
    [
        (["reference_date", "target"], 10, 12),
        (["reference_date", "target", "horizon", "target_end_date"], 40, 3),
        (None, 120, 1),
    ],
)
def test_a_sample_spans_what_the_hub_does_not_list_as_apart(send, apart, count, spanned):
    sizes = send(task({"sample": samples(apart)})).groupby("output_type_id").size()
    assert sizes.tolist() == [spanned] * count


def test_every_model_task_of_a_target_is_filled_and_no_two_share_a_sample(send):
    sampled = {"sample": samples(["location"])}
    nation, states = optional(["US"]), optional(["01", "02"])
    table = send(task(), task(sampled, location=nation), task(sampled, location=states))
    assert table.groupby("output_type").size().to_dict() == {"quantile": 36, "sample": 120}
    by_id = table.query("output_type == 'sample'").groupby("output_type_id")
    assert len(by_id) == 30 and (by_id.location.nunique() == 1).all()


def test_means_medians_and_chances_are_those_of_the_replicas(send):
    cdf = {"output_type_id": {"required": [24, 49.5]}, "value": {"type": "double", "maximum": 1}}
    in_v3 = {"output_type_id": {"required": ["NA"], "optional": None}} | DOUBLE
    table = send(task({"mean": POINT, "median": in_v3, "cdf": cdf}))
    first = table.query("location == 'US' and horizon == '-1'")
    assert first.output_type.tolist() == ["mean", "median", "cdf", "cdf"]
    assert first.output_type_id.tolist() == ["", "", "24.0", "49.5"]
    assert first.value.astype(float).tolist() == [49.5, 49, 0.25, 0.5]


@pytest.mark.parametrize(
    "outputs, top, of_ids, of_values",
    [
        ({"quantile": QUANTILE}, None, "double", "double"),
        ({"quantile": QUANTILE}, {"output_type_id_datatype": "character"}, "string", "double"),
        ({"sample": samples(None, type="integer")}, None, "int32", "int32"),
        ({"sample": samples(None, type="integer"), "quantile": QUANTILE}, None, "double", "double"),
        ({"sample": samples(None), "median": POINT}, None, "string", "double"),
        ({"mean": POINT}, None, "string", "double"),
    ],
)
def test_parquet_has_the_hubs_own_types(send, outputs, top, of_ids, of_values):
    start = optional(["2024-01-01"])
    table = send(task(outputs, season_start=start), name=f"{ROUND}-a-b.parquet", top=top)
    assert {field.name: str(field.type) for field in table.schema} == {
        "reference_date": "date32[day]",
        "target": "string",
        "horizon": "int32",
        "location": "string",
        "target_end_date": "date32[day]",
        "season_start": "date32[day]",
        "output_type": "string",
        "output_type_id": of_ids,
        "value": of_values,
    }


def test_another_targets_task_has_a_say_in_the_columns_and_their_types(send):
    classes = {"pmf": {"output_type_id": {"required": ["up", "down"]}} | DOUBLE}
    other = task(classes, [about("trend", target_type="ordinal")], variant=optional(["A"]))
    table = send(task(), other, name=f"{ROUND}-a-b.parquet")
    assert set(table["output_type_id"].to_pylist()) == {"0.05", "0.15", "0.5"}
    assert table["variant"].null_count == len(table)


def test_the_hub_says_which_columns_hold_the_round_and_the_target(send):
    keys = {"target_variable": "flu", "target_outcome": "inc hosp"}
    changes = {name: optional([value, "other"]) for name, value in keys.items()}
    changes |= {"target": None, "reference_date": None, "nowcast_date": optional([ROUND])}
    own = task(targets=[about("flu_hosp", target_keys=keys)], **changes)
    for name in (None, "flu_hosp", "flu inc hosp"):
        table = send(own, of_round={"round_id": "nowcast_date"}, target=name)
        first = table.iloc[0][["nowcast_date", *keys]].tolist()
        assert first == [ROUND, "flu", "inc hosp"] and "target" not in table


def test_a_round_may_have_a_name_and_a_task_no_horizon(send):
    named = {"round_id_from_variable": False, "round_id": "winter"}
    ends = optional(SATURDAYS[5:7].astype(str))
    own = task(reference_date=None, horizon=None, target_end_date=ends)
    table = send(own, of_round=named, name="winter-a-b.csv")
    assert set(table.target_end_date) == {"2025-01-11", "2025-01-18"}


def test_a_round_off_the_week_takes_its_horizons_from_the_hubs_dates_or_says_what_it_took(send):
    wednesdays = optional((SATURDAYS[2:8] + 4).astype(str))
    changes = {"reference_date": wednesdays, "horizon": optional([1, 2, 3])}
    with pytest.warns(UserWarning, match="2025-01-25 is taken as horizon 3"):
        table = send(task(**changes, target_end_date=None), name="2025-01-08-a-b.csv")
    assert set(table.horizon) == {"1", "2", "3"}

    # Here horizon 1 is the week that has just ended, as the first and last dates show.
    ends = optional(SATURDAYS[2:10].astype(str))
    table = send(task(**changes, target_end_date=ends), name="2025-01-08-a-b.csv")
    assert set(table.query("horizon == '1'").target_end_date) == {"2025-01-04"}


def test_a_monthly_hub_takes_months_and_no_weeks(send):
    months = np.arange("2024-09", "2025-06", dtype="datetime64[M]").astype("datetime64[D]") - 1
    days = optional(months.astype(str))
    own = task(targets=[about(time_unit="month")], reference_date=days, target_end_date=days)
    table = send(own, ahead=outlook_on(months), name="2025-01-31-a-b.csv")
    assert set(table.query("horizon == '1'").target_end_date) == {"2025-02-28"}
    with pytest.raises(ValueError, match="covers a week, and each of the data's rows a month"):
        send(task(reference_date=days), ahead=outlook_on(months), name="2025-01-31-a-b.csv")


def test_a_column_gets_its_one_required_value_or_the_users(send):
    ages = {"required": ["0-130"], "optional": ["0-4", "65+"]}
    assert set(send(task(age_group=ages)).age_group) == {"0-130"}
    free = task(age_group=optional(["0-4", "65+"]))
    assert set(send(free, columns={"age_group": "65+"}).age_group) == {"65+"}
    with pytest.raises(ValueError, match="age_group.*'66"):
        send(free, columns={"age_group": "66+"})


def test_shares_go_to_the_target_that_is_a_share_and_counts_to_the_count(send):
    both = task(targets=[about(), about("visits", target_units="proportion")])
    shares = outlook_on(SATURDAYS, divisor=10_000)
    assert set(send(both).target) == {"inc"}
    table = send(both, ahead=shares)
    assert set(table.target) == {"visits"} and "0.0049" in set(table.value)
    with pytest.raises(ValueError, match="is no count, but a share"):
        send(both, target="visits")
    with pytest.raises(ValueError, match="the forecast is of shares"):
        send(both, ahead=shares, target="inc")


CLASSES = {"output_type_id": {"required": ["up"], "optional": None}} | DOUBLE
TWO = [about(), about("deaths")]
ALL_REQUIRED = {"horizon": {"required": [0]}, "location": {"required": ["US"]}}


@pytest.mark.parametrize(
    "tasks, said",
    [
        ([task(reference_date=optional(["2025-01-12"]))], "valid_round_id.*on 2025-01-12"),
        ([task(location={"required": ["US", "72"]})], "requires the location 72.*req_vals"),
        ([task(location=optional(["DE"]))], "no location 'US'.*valid_vals"),
        ([task(location=None)], "has no locations"),
        ([task(horizon={"required": [0, 9]})], "requires the horizon 9"),
        ([task(horizon=optional([7]))], "none of the horizons"),
        ([task(target_end_date=optional([ROUND]))], "no target_end_date 2025-01-04"),
        ([task(age=optional(["young", "old"]))], "column 'age'.*colnames"),
        ([task({"quantile": QUANTILE, "pmf": CLASSES})], "the type pmf"),
        ([task({"sample": samples(None, min_samples_per_task=101)})], "spl_n"),
        ([task({"sample": samples(None, max_length=2)})], "ids are longer"),
        ([task({"mean": POINT | {"value": {"type": "double", "maximum": 5}}})], "value_col_valid"),
        ([task(targets=[about(time_unit="day")])], "covers a day.*7 days"),
        ([task(targets=[about(time_unit="month")])], "covers a month"),
        ([task(targets=[about(target_name="Cumulative admissions")])], "is cumulative"),
        ([task(targets=[about(is_step_ahead=False)])], "no count by horizon"),
        ([task(targets=TWO, target={"required": ["inc", "deaths"]})], "rows of 'deaths'"),
        (
            [task(), task(targets=TWO[1:], target={"required": ["deaths"]}, **ALL_REQUIRED)],
            "rows of 'deaths'",
        ),
        ([task(horizon=optional([0.5]))], "damaged: the horizon 0.5 is no whole number"),
        ([task({"quantile": QUANTILE | {"output_type_id": {"required": ["0.5"]}}})], "level '0.5'"),
        ([task({"quantile": QUANTILE | {"output_type_id": {"required": [None]}}})], "level None"),
        ([task({"mean": POINT | {"value": {"minimum": "0"}}})], "the limit '0' is no number"),
        ([], "damaged"),
    ],
)
@pytest.mark.filterwarnings("ignore:The hub has no location")
def test_what_cannot_be_served_is_refused_by_name_and_nothing_is_written(send, tasks, said):
    with pytest.raises(ValueError, match=said):
        send(*tasks, target="inc")


def test_a_rounds_own_file_format_is_kept_to(send):
    with pytest.raises(ValueError, match="only files of parquet"):
        send(task(), of_round={"file_format": ["parquet"]})


def test_a_hubs_horizons_may_have_a_point(send):
    assert send(task(horizon=optional([-1.0, 0.0, 1.0, 2.0]))).equals(send(task()))


@pytest.mark.slow
def test_a_models_groups_its_two_keys_and_its_nowcast_reach_the_hub(send):
    """Each age has 70 cases and 35 deaths a week, and the last week's reports are half in."""
    events = {"inc": jg.Birth("X", "10", per=()), "deaths": jg.Birth("X", "5", per=())}
    model = jg.Model(jg.WellMixed(), ("X",), events, {}).stratify("age", ["young", "old"])
    reports = np.outer([1, 1, 1, 1, 0.5], [1, 1])
    values = {"inc": np.round(70 * reports), "deaths": np.round(35 * reports)}
    data = jg.Observations(7 * np.arange(1, 6), values, dates=SATURDAYS[:5])
    noise = jg.noise.Poisson(complete=[0.5])
    filtered = jg.particle_filter(model, jg.Counts({"X": 0}), data, noise=noise, particles=200)
    ahead = jg.forecast(filtered, [42, 49], replicas=400)
    outputs = {"median": POINT, "sample": samples(["reference_date", "location"])}
    required = {"required": ["inc", "deaths"]}

    def medians(table):
        rows = table.query("output_type == 'median'").astype({"value": float})
        return rows.groupby("target").value.agg(["min", "max"]).to_numpy()

    by_age = task(outputs, TWO, target=required, age_group=optional(["old", "young"]))
    table = send(by_age, ahead=ahead, location="US")
    assert set(table.horizon) == {"-1", "0", "1"}
    np.testing.assert_allclose(medians(table), [[35, 35], [70, 70]], atol=3)
    sizes = table.query("output_type == 'sample'").groupby("output_type_id").size()
    assert sizes.tolist() == [2 * 2 * 3] * 10  # both targets, both ages and three horizons

    table = send(task(outputs, TWO, target=required), ahead=ahead, location="US")
    np.testing.assert_allclose(medians(table), [[70, 70], [140, 140]], atol=4)
