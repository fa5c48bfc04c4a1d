"""The commands `sweep`, `sensitivity`, `risk` and `optimize`."""

import pandas as pd
import pytest

from jaxgrid.cli import main

MODEL = """
compartments = ["S", "I", "R"]
params = { beta = 0.5, alpha = 0.25 }
start = { S = 990, I = 10 }
transitions.infection = { from = "S", to = "I", by = "I", rate = "beta" }
transitions.recovery = { from = "I", to = "R", rate = "alpha" }
run = { times = { to = 300, every = 5 } }
sensitivity = { over = { beta = [0.4, 0.7], initial.I = [5, 20] }, outcomes = ["R"], samples = 32 }
optimize = { minimize = "R + 1000 * alpha", controls = { alpha = [0.1, 1] } }
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    return lambda name, *flags: main([name, "model.toml", *flags, "--output", "table.csv"])


@pytest.mark.slow
def test_a_sweep_from_flags(command):
    assert command("sweep", "--over", "beta=0.3:0.5:3", "--plot", "sweep.png") == 0
    table = pd.read_csv("table.csv")
    assert list(table) == ["beta", "infections", "peak"]
    assert table["infections"].iloc[-1] == pytest.approx(790.2, abs=0.1)


@pytest.mark.slow
def test_a_sensitivity_from_the_file(command):
    assert command("sensitivity", "--plot", "bars.png") == 0
    assert pd.read_csv("table.csv").set_index("name")["total"]["initial.I"] < 0.01


def test_the_risk_of_an_outbreak(command, capsys):
    assert command("risk") == 0
    assert "growth rate: 0.25" in capsys.readouterr().out
    assert pd.read_csv("table.csv")["chance"].tolist() == pytest.approx([0.5])


@pytest.mark.slow
def test_the_risk_of_an_event(command, capsys):
    assert command("risk", "--event", "R >= 900", "--rtol", "0.3", "--plot", "paths.png") == 0
    assert "e-06, 95% from" in capsys.readouterr().out
    assert pd.read_csv("table.csv")["R"].max() == 900


@pytest.mark.parametrize(
    "words, message",
    [(["sweep"], "Say what to vary"), (["risk", "--before", "9"], "needs --event")],
)
def test_a_question_that_lacks_its_subject(command, capsys, words, message):
    assert command(*words) == 2 and message in capsys.readouterr().err


@pytest.mark.slow
def test_the_best_value_of_a_control(command, capsys):
    assert command("optimize", "--plot", "plan.png") == 0
    printed = capsys.readouterr().out
    assert "as given" in printed and "doing nothing" not in printed  # no rate of recovery is that
    assert 0.5 < pd.read_csv("table.csv").set_index("control")["value"]["alpha"] < 0.6
