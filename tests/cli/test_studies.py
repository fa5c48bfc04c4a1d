"""From a model file or a table to figures, with no Python."""

import os
import pathlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg
from jaxgrid.cli import forecast, main
from jaxgrid.cli.arguments import parser
from jaxgrid.cli.running import options_of

slow = pytest.mark.slow


@pytest.mark.slow
def test_the_example_is_simulated_compared_and_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (pathlib.Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    commands = re.findall("jaxgrid (.*)", page.split("```")[1])
    assert [main(line.split()) for line in commands] == [0] * 5
    assert main(["new"]) == 2 and main(["simulate", "model.toml", "--beta", "1"]) == 2
    assert main(["simulate", "model.toml", "--set", "beta=0", "--output", "s.csv"]) == 0
    assert pd.read_csv("s.csv").groupby(["replica", "time"]).R.sum().max() == 30
    assert pd.read_csv("s.csv").query("time == 27").date.unique().tolist() == ["2025-02-01"]
    assert pd.read_csv("forecast.csv")["50.0%"].is_monotonic_decreasing
    ends = (
        pd.read_parquet("scenarios.parquet")
        .query("time == 180")
        .groupby("scenario")
        .infection.mean()
    )
    assert ends["vaccinate children"] < ends["vaccinate the old"] < ends["do nothing"]
    known = (tmp_path / "model.toml").read_text("utf-8").partition("[fit]")[0]
    (tmp_path / "known.toml").write_text(known, "utf-8")
    assert main(["forecast", "known.toml", "cases.csv", "--output", "f.csv"]) == 0
    assert pd.read_csv("f.csv")["50.0%"].is_monotonic_decreasing
    assert "taken as known" in capsys.readouterr().out and len(list(tmp_path.glob("*.png"))) == 3


def test_flags_change_only_what_they_name_of_a_files_run():
    def options(*flags):
        run = {"times": np.arange(7.0, 30, 7), "method": "euler", "dt": 0.5}
        arguments = parser().parse_args(["simulate", *flags])
        return options_of(arguments, jg.si(jg.WellMixed(), 1.0), run)

    assert options("--horizon", "42")["ts"].tolist() == [7, 14, 21, 28, 35, 42]
    assert options("--horizon", "20")["ts"].tolist() == [7, 14, 20]
    assert options("--times", "2")["ts"].tolist() == [0, 14, 28]
    assert options("--method", "euler")["method"] == jg.Euler(0.5)
    assert options("--method", "leap")["method"] == jg.TauLeap()


def test_the_data_keep_the_clock_of_the_model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["new"]) == 0
    study = jg.read_study("model.toml")
    pathlib.Path("days.csv").write_text("day,cases\n7,3\n14,9\n21,4", "utf-8")
    assert study.read("days.csv").ts.tolist() == [7, 14, 21]
    assert study.read(start="2025-01-05").ts.tolist() == study.data.ts.tolist()
    assert study.read(start="05/01/2025", dayfirst=True).ts.tolist() == study.data.ts.tolist()
    assert study.read(start="2025-W01", weeks="ISO").ts.tolist() == study.data.ts.tolist()
    with pytest.raises(ValueError, match="not the date of time 0"):
        study.read(start="2025-01-01")


@pytest.mark.parametrize(
    "frequency, ahead", [("ME", ["2024-02-29", "2024-03-31"]), ("MS", ["2024-02-01", "2024-03-01"])]
)
def test_months_are_forecast_by_the_calendar(frequency, ahead):
    dates = pd.date_range("2023-10-01", periods=4, freq=frequency)
    data = jg.read_observations(pd.DataFrame({"date": dates, "n": [3, 9, 4, 5]}), {"cases": "n"})
    assert forecast._times_ahead(data, 2).astype(str).tolist() == ahead


@slow
def test_a_table_alone_is_forecast_and_the_assumptions_are_said(tmp_path, capsys):
    weeks = np.arange(53)
    cases = np.round(30 + 2000 * np.exp(-(((weeks - 8) / 4) ** 2)) + 40 * np.exp((weeks - 42) / 3))
    table = pd.DataFrame(
        {"date": pd.date_range("2023-01-01", periods=53, freq="7D"), "cases": cases}
    )
    table[:52].to_csv(tmp_path / "t.csv", index=False)
    outputs = ["--output", str(tmp_path / "q.csv"), "--plot", str(tmp_path / "f.png")]
    assert main(["forecast", str(tmp_path / "t.csv"), "--population", "1000000", *outputs]) == 0
    first = pd.read_csv(tmp_path / "q.csv").iloc[0]
    assert first["date"] == "2023-12-31" and 500 < first["5.0%"] < cases[52] < first["95.0%"] < 2500
    assert "30% of infections are reported" in capsys.readouterr().out
    assert main(["forecast", str(tmp_path / "t.csv"), "--population", "1000"]) == 2


CACHED = """
import sys, jax, jaxgrid as jg
assert jax.config.jax_compilation_cache_dir is None
jg.use_cache(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
model = jg.Model(jg.WellMixed(), "X", {"loss": jg.Transition("X", None, sys.argv[2])}, {})
limit = jg.solve(model, jg.Counts({"X": 1000}), [1.0], backend="xla")
print(round(float(limit.totals["X"][0])), any(hits))
"""


@slow
def test_the_cache_serves_a_second_process_and_no_other_formula(tmp_path):
    def run(rate):
        command = [sys.executable, "-c", CACHED, str(tmp_path), rate]
        env = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
        return subprocess.run(
            command, capture_output=True, text=True, env=env, check=True
        ).stdout.split()

    assert [run("1"), run("1"), run("2")[0]] == [["368", "False"], ["368", "True"], "135"]


LOCKDOWN = """
compartments = ["S", "I", "R"]

[params]
beta = { times = [0, 20], values = [0.5, 0.2] }

[transitions]
infection = { from = "S", to = "I", by = "I", rate = "beta" }
recovery = { from = "I", to = "R", rate = 0.25 }

[transfers]
jab = { from = "S", to = "R", at = 10, share = 0.1 }

[start]
S = 9900
I = 100
"""


@pytest.mark.parametrize(
    "settings, edits",
    [
        ({"beta[1]": 0.4}, {"0.5, 0.2": "0.5, 0.4"}),
        ({"beta.times[1]": 12, "beta[0]": 0.6}, {"0, 20": "0, 12", "0.5, 0.2": "0.6, 0.2"}),
        ({"jab.at": 3}, {"at = 10": "at = 3"}),
        ({"initial.I": 400}, {"9900": "9600", "I = 100": "I = 400"}),
    ],
    ids=lambda given: " ".join(given),
)
def test_a_setting_of_any_unknown_is_the_same_as_editing_the_file(tmp_path, settings, edits):
    edited = LOCKDOWN
    for old, new in edits.items():
        edited = edited.replace(old, new)
    (tmp_path / "given.toml").write_text(LOCKDOWN)
    (tmp_path / "edited.toml").write_text(edited)

    def table(name, *flags):
        output = tmp_path / "runs.csv"
        options = ["--horizon", "30", "--replicas", "4", "--output", str(output), *flags]
        assert main(["simulate", str(tmp_path / name), *options]) == 0
        return pd.read_csv(output)

    flags = [f"--set={name}={value}" for name, value in settings.items()]
    pd.testing.assert_frame_equal(table("given.toml", *flags), table("edited.toml"))
    assert not table("given.toml").equals(table("edited.toml"))
