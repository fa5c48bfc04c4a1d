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
from jaxgrid.cli import doctor, main

slow = pytest.mark.slow


@slow
def test_the_example_is_simulated_compared_and_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (pathlib.Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    commands = re.findall("jaxgrid (.*)", page.split("```")[1])
    assert [main(line.split()) for line in commands] == [0] * 5
    assert main(["new"]) == 2 and main(["simulate", "model.toml", "--beta", "1"]) == 2
    assert main(["simulate", "model.toml", "--set", "beta=0", "--output", "s.csv"]) == 0
    assert pd.read_csv("s.csv").groupby(["replica", "time"]).R.sum().max() == 30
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


@slow
def test_the_doctor_passes_a_right_law_and_fails_a_wrong_one(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_backends", lambda: {"right": (jg.Exact(), {"mixed": 4000})})
    assert main(["doctor"]) == 0
    monkeypatch.setattr(doctor, "_backends", lambda: {"coarse": (jg.Euler(1), {"mixed": 4000})})
    assert main(["doctor"]) == 1 and "WRONG coarse" in capsys.readouterr().out


CACHED = """
import sys, jax, jaxgrid as jg
assert jax.config.jax_compilation_cache_dir is None
jg.use_cache(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
model = jg.Model(jg.WellMixed(), "X", {"loss": jg.Transition("X", None, sys.argv[2])}, {})
print(round(float(jg.solve(model, jg.Counts({"X": 1000}), [1.0]).totals["X"][0])), any(hits))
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
