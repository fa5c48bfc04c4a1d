"""What commit f7f790d wrote opens whole. Its own values are in values.json; see write.py there."""

import json
import pathlib
import shutil

import numpy as np
import pytest

import jaxgrid as jg

FOLDER = pathlib.Path(__file__).parent / "f7f790d"
VALUES = json.loads((FOLDER / "values.json").read_text("utf-8"))


def test_a_model_file():
    model, start = jg.read_model(FOLDER / "model.toml")
    np.testing.assert_allclose(jg.solve(model, start, [20.0]).fields["R"], VALUES["model"], 1e-4)


def test_a_study():
    study = jg.load(FOLDER / "study")
    assert {name: runs.totals["I"].tolist() for name, runs in study.items()} == VALUES["study"]
    nobody_left = np.array(VALUES["study"]["none"])[:, -1] == 0
    np.testing.assert_array_equal(study["none"].died_out(), nobody_left)


def test_fits_and_a_posterior():
    limit, search, draws = (
        jg.load(FOLDER / f"{name}.fit") for name in ("limit", "filter", "posterior")
    )
    assert limit.params == pytest.approx(VALUES["limit"]) and str(limit.dates[0]) == "2025-01-11"
    assert search.params == pytest.approx(VALUES["filter"])
    np.testing.assert_allclose(draws.draws["beta"], VALUES["posterior"])


@pytest.mark.slow
def test_a_fit_predicts_what_it_did_and_forecasts():
    fit = jg.load(FOLDER / "limit.fit")
    np.testing.assert_allclose(fit.predicted()["infection"], VALUES["predicted"], rtol=1e-3)
    low, _, high = jg.forecast(fit, ["2025-02-22"], replicas=200).quantiles("infection")[:, 0]
    assert 5 < low < high < 130


@pytest.mark.slow
def test_a_study_goes_on_in_xla_and_keeps_its_replicas(tmp_path):
    sis = jg.sis(jg.WellMixed(), 0.5, 0.25)
    scenarios = {"none": sis, "masks": sis.with_params(beta=0.4)}
    call = scenarios, jg.Counts({"S": 8, "I": 2}), [50.0, 100.0]
    path = shutil.copytree(FOLDER / "study", tmp_path / "study")
    with pytest.warns(UserWarning, match="first 16 are kept"):
        longer = jg.compare(*call, replicas=24, seed=0, store=path)
    fresh = jg.compare(*call, replicas=24, seed=0, method=jg.TauLeap(backend="xla"))
    for name in scenarios:
        later = fresh[name].totals["I"][16:].tolist()
        assert longer[name].totals["I"].tolist() == VALUES["study"][name] + later
