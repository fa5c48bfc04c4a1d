import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from marks import some_slow
from reference import corner_start

import jaxgrid as jg

TS = np.linspace(0, 20, 6)
SPACES = {
    "line": jg.Grid(6),
    "map": jg.Grid((3, 2), mask=[[1, 1], [1, 0], [1, 1]]),
    "slices": jg.Grid((2, 3, 4)),
    "network": jg.Network(np.ones((3, 3)), names=["$a^$", "<b>", "_c"]),
}


@pytest.mark.parametrize("name", some_slow(SPACES, "line", "slices"))
def test_every_space_is_drawn_and_animated(name, tmp_path):
    space = SPACES[name]
    start = jg.Counts(corner_start(space.shape, 100 * space.inside))
    run = jg.sample(jg.sir(space, 0.8, 0.25), start, TS, jax.random.key(0), method=jg.Exact())
    run.plot(times=[0, 8]).savefig(tmp_path / "overview.png")
    ax = plt.subplots()[1]
    assert jg.plot.field(run, "R", time=9, ax=ax) is ax and ax.get_title() == "t = 8"
    drawn = (
        (ax.images or ax.collections[1:])[0].get_array()
        if name != "line"
        else ax.lines[0].get_ydata()
    )
    assert np.nansum(drawn) == run.totals["R"][2]
    jg.plot.animate(run).save(tmp_path / "run.gif", writer="pillow")
    assert (tmp_path / "run.gif").stat().st_size > 1000


@pytest.mark.slow
def test_bands_limit_and_final_sizes_and_names_stay_text(tmp_path):
    names = ("_$S^$", "<i>")
    model = jg.Model(
        jg.WellMixed(), names, {"x": jg.Infection(*names, by="<i>", rate="b")}, {"b": 0.3}
    )
    start = jg.Counts(dict(zip(names, (95, 5))))
    runs, gaussian = (
        jg.simulate(model, start, TS, replicas=99, seed=0),
        jg.fluctuations(model, start, TS),
    )
    figure = runs.plot(limit=gaussian.limit, fluctuations=gaussian)
    figure.savefig(tmp_path / "bands.png")
    (ax,) = figure.axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.median(runs.totals[names[0]], axis=0))
    assert len(ax.get_legend().get_texts()) == 5
    assert sum(bar.get_height() for bar in jg.plot.final_sizes(runs).patches) == pytest.approx(1)
    assert "<i>" not in runs._repr_html_() + gaussian.limit._repr_html_()


@pytest.mark.slow
def test_individuals_from_a_store(tmp_path):
    model = jg.sir(jg.Torus((2, 2)), 0.8, 0.25, 0.01)
    options = {"method": jg.Exact(), "keep_individuals": True, "store": tmp_path}
    runs = jg.simulate(model, jg.Counts({"S": 20, "I": 2}), TS, replicas=2, seed=0, **options)
    ax = jg.plot.individuals(runs, replica=1, time=4)
    assert {c.get_label(): len(c.get_offsets()) for c in ax.collections} == {
        c: runs.totals[c][1, 1] for c in "SIR"
    }


@pytest.mark.slow
def test_curves_show_new_cases_by_site_and_group_with_dates_and_own_colours():
    towns = jg.Network(np.zeros((2, 2)), ["a", "$b"], [[0, 0], [1, 1]])
    model = jg.sir(towns, 0.0, np.log(2) / 7).stratify("age", ["young", "old"])
    limit = jg.solve(model, jg.Counts({"I": [[800, 0], [8, 8]]}), np.arange(15.0))
    ax = jg.plot.curves(limit, "recovery", sites=["$b"], every=7, dates="2024-01-01")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [8, 4], rtol=1e-3)
    assert (
        ax.get_ylabel() == "recovery, new a week"
        and str(ax.lines[0].get_xdata()[0])[:10] == "2024-01-08"
    )
    assert [line.get_ydata()[0] for line in jg.plot.curves(limit, "I", by="age").lines] == [808, 8]
    ax = jg.plot.totals(limit, keys="I", label="one")
    assert (
        len(
            {line.get_color() for line in jg.plot.totals(limit, keys="I", label="two", ax=ax).lines}
        )
        == 2
    )
    shares = jg.plot.field(limit, "I", time=7, per_head=True).collections[-1].get_array()
    np.testing.assert_allclose(shares, [0.5, 0.5], rtol=1e-3)
    assert jg.plot.arrivals(limit, "R", threshold=7.9).collections[-1].get_array().tolist() == [
        1,
        7,
    ]


def test_the_sites_with_the_epidemic_are_drawn_over_the_empty_ones():
    crowded = jg.Network(np.zeros((4, 4)), positions=[[0, 0], [0, 0.01], [0.01, 0], [1, 1]])
    limit = jg.solve(jg.sir(crowded, 0.0, 0.0), jg.Counts({"S": 10, "I": [500, 0, 20, 0]}), [1])
    dots = jg.plot.field(limit, "I", time=1).collections[1]
    assert dots.get_array().tolist() == [0, 0, 20, 500]
    assert dots.get_offsets()[2:].tolist() == [[0.01, 0], [0, 0]]
