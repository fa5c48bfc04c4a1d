"""What commit 54452a7 wrote opens whole, and goes on. See write.py in its folder."""

import json
import pathlib
import runpy
import shutil

import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.inference.outlook.tracking import Tracker

FOLDER = pathlib.Path(__file__).parent / "54452a7"
VALUES = json.loads((FOLDER / "values.json").read_text("utf-8"))


@pytest.mark.slow
def test_a_saved_filter_takes_a_new_week_and_gives_the_doses_that_were_due():
    filtered = jg.load(FOLDER / "filtered.fit")
    assert filtered.log_likelihood == pytest.approx(VALUES["log_likelihood"])
    np.testing.assert_allclose(filtered.mean["I"], VALUES["mean"])
    later = filtered.update(jg.Observations([35], {"infection": [600]}, dates=["2024-11-30"]))
    np.testing.assert_allclose(later.mean["I"][:4], VALUES["mean"])
    assert later.mean["V"][-1] == pytest.approx(21 * 20)


@pytest.mark.slow
def test_a_forecasts_state_spares_the_closed_weeks(tmp_path, monkeypatch):
    writer = runpy.run_path(FOLDER / "write.py")
    days, filtered = [], Tracker.filtered
    monkeypatch.setattr(Tracker, "filtered", lambda *x: days.append(x[2]) or filtered(*x))
    state = shutil.copy(FOLDER / "outlook.state", tmp_path)
    ahead = jg.outlook(writer["weekly"](9), writer["PEOPLE"], state=state, particles=64)
    assert len(days) == 3
    assert ahead.quantiles([0.5])[0, 0, 0] == pytest.approx(600 * 1.2**9, rel=0.25)


@pytest.mark.slow
def test_a_store_with_second_doses_is_extended_and_its_replicas_go_on(tmp_path):
    town, start = runpy.run_path(FOLDER / "write.py")["vaccinating"]()
    store = shutil.copytree(FOLDER / "runs", tmp_path / "runs")
    with pytest.warns(UserWarning, match="first 4 are kept"):
        runs = jg.simulate(town, start, [30.0], replicas=8, seed=0, keep_fields=True, store=store)
    assert runs.totals["spared"][:4].tolist() == VALUES["spared"]
    later = jg.simulate(town, runs.state(30.0), [40.0], replicas=8, seed=1, t0=30.0)
    assert later.totals["dose2"].tolist() == [[10 * 20]] * 8
