"""Labels, units, titles and capacities."""

import pytest

import jaxgrid as jg

MODEL = jg.sir(jg.WellMixed(), 0.5, 0.25).extend(labels={"I": "ill, at $5"}, units={"I": "beds"})
START = jg.Counts({"S": 99, "I": 1})


def test_labels_reach_the_plots_through_a_file_and_a_store(tmp_path):
    jg.write_model(tmp_path / "model.toml", MODEL, START)
    model, start = jg.read_model(tmp_path / "model.toml")
    jg.simulate(model, start, [1.0, 2.0], replicas=2, seed=0, store=tmp_path / "runs")
    runs = jg.load(tmp_path / "runs")
    ax = jg.plot.curves(runs, "I", title="Mold", capacity=40)
    assert (ax.get_ylabel(), ax.get_title()) == (r"ill, at \$5 (beds)", "Mold")
    assert ax.lines[-1].get_ydata()[0] == 40 < ax.get_ylim()[1]
    assert runs.plot(keys="I", title="Mold", capacity=40).get_suptitle() == "Mold"


def test_labels_outlast_groups_and_need_a_key():
    assert MODEL.stratify("age", ["young", "old"]).captions.with_unit("I") == "ill, at $5 (beds)"
    with pytest.raises(ValueError, match="a key of labels"):
        MODEL.extend(labels={"H": "in hospital"})
