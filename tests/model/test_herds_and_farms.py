"""Recorded moves, points, and work that follows a small outbreak."""

import pathlib
import runpy
import tracemalloc

import jax
import numpy as np
import pandas
import pytest
import scipy.stats
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.engines import methods
from jaxgrid.engines.kernels import instants

ROOT = pathlib.Path(__file__).parents[2]
HERDS = ROOT.parent / "shared" / "data" / "herds"
COLUMNS = {"time": "day", "source": "from", "target": "to", "count": "head"}
THREE = jg.Points([0, 1, 2], ["Ash", "Elm", "Oak"])
slow = pytest.mark.slow
runs_on = pytest.mark.runs


def livestock():
    return runpy.run_path(str(ROOT / "benchmarks" / "livestock.py"))


def traded(rows, space=THREE, **options):
    table = pandas.DataFrame(rows, columns=list(COLUMNS.values()))
    trade = jg.Moves(table, **COLUMNS, **options)
    return jg.sir(space, 0.0, 0.0).extend(transfers={"trade": trade})


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(jg.TauLeap(), marks=runs_on("kernel leap"), id="in the kernel"),
        pytest.param(jg.Exact(), marks=[runs_on("kernel apart"), slow], id="in the driver"),
    ],
)
@pytest.mark.parametrize("head", [3, 140])
def test_movers_are_hypergeometric_and_rows_act_in_order(method, head):
    rows = [(1, "Ash", "Elm", head), (1, "Elm", "Oak", head), (1, None, "Elm", 7)]
    start = jg.Counts({"S": [120, 0, 0], "I": [50, 0, 0], "R": [30, 0, 0]})
    options = {"replicas": 8000, "seed": 0, "method": method, "keep_fields": True}
    runs = jg.simulate(traded(rows, into="S"), start, [0.5, 1.0], **options)
    sizes = sum(runs.fields[name] for name in "SIR")
    assert (sizes == [[200, 0, 0], [200 - head, 7, head]]).all()
    assert (runs.fields["trade"][:, 1] == [0, head + 7, head]).all()
    for name, there in (("I", 50), ("R", 30)):
        law = scipy.stats.hypergeom(200, there, head)
        moved = runs.fields[name][:, 1, 2]
        assert_mean(moved, law.mean())
        assert_mean((moved - law.mean()) ** 2, law.var())
        assert_mean(moved <= law.median(), law.cdf(law.median()))


def test_the_limit_moves_shares_and_a_site_with_too_few_is_reported():
    model = traded([(1, "Ash", "Elm", 50), (2, "Elm", None, 60)], among=("S", "I"))
    start = jg.Counts({"S": [80, 0, 0], "I": [20, 0, 0], "R": 9})
    with pytest.warns(UserWarning, match="Up to 10 were missing"):
        limit = jg.solve(model, start, [1.0, 2.0])
    np.testing.assert_allclose(limit.fields["I"], [[10, 10, 0], [10, 0, 0]], atol=1e-4)
    with pytest.warns(UserWarning, match="Up to 10 were missing"):
        runs = jg.simulate(model, start, [1.0, 2.0], replicas=20, seed=0)
    assert (runs.mean["trade.short"][1] == [0, 10, 0]).all() and (runs.mean["R"] == 9).all()


@pytest.mark.parametrize(
    "row, message",
    [
        ((2, "Ash", "Yew", 1), "row 1 names the unknown site Yew"),
        ((2, "Ash", "Elm", -3), "row 1 has the count -3"),
        ((2, "Ash", "Elm", 1.5), "row 1 has the count 1.5"),
        ((None, "Ash", "Elm", 1), "row 1 has no value in 'day'"),
        ((2, None, None, 1), "row 1 has neither"),
        ((2, None, "Elm", 1), "row 1 has no source"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(ValueError, match=message):
        traded([(1, "Ash", "Elm", 1), row])


def test_a_year_of_trade_takes_memory_in_proportion_to_its_rows():
    random, rows = np.random.default_rng(0), 73_000
    herds = jg.Points(random.random((2000, 2)))
    traded([(1, 0, 1, 1)], herds).compile()
    table = np.c_[np.arange(rows) // 200, random.integers(2000, size=(rows, 2)), np.ones(rows, int)]
    tracemalloc.start()
    traded(table, herds).compile()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 16 * rows


def test_a_model_file_reads_its_moves_hops_and_rings_from_tables(tmp_path):
    (tmp_path / "farms.csv").write_text("name,lon,lat\nAsh,0,50\nElm,0.01,50\nOak,1,50\n")
    (tmp_path / "roads.csv").write_text("from,to,rate\nOak,Ash,0.5\n")
    (tmp_path / "trade.csv").write_text(
        "Date;From;To;Head\n2025-03-02;Ash;Elm;4\n2025-03-03;;Elm;2\n2025-03-03;Ash;;1\n"
    )
    (tmp_path / "model.toml").write_text("""
        compartments = ["S"]
        space = { sites = "farms.csv", points = true, lonlat = true }
        params = { ring = { kernel = "1", reach = 3 } }
        outputs = { near = "ring @ S" }
        start = { S = 10 }
        run = { date = 2025-03-01, times = [5] }
        transitions.travel = { hop = "S", rate = 0.2, edges = "roads.csv" }
        [transfers.trade]
        moves = "trade.csv"
        time = "date"
        source = "from"
        target = "to"
        count = "head"
        into = "S"
        """)
    fields = jg.solve(*jg.read_model(tmp_path / "model.toml"), [5.0]).fields
    left = 10 * np.exp(-0.5)
    np.testing.assert_allclose(fields["S"][0], [15 - left, 16, left], rtol=1e-4)
    np.testing.assert_allclose(fields["near"][0], [16, 15 - left, 0], rtol=1e-4)


@slow
@pytest.mark.skipif(not HERDS.exists(), reason="Its data are not here.")
def test_the_herds_of_siminf_give_its_results_and_keep_their_recorded_sizes():
    benchmark = livestock()
    model, start = benchmark["herds_model"](HERDS)
    runs = jg.simulate(model, start, [benchmark["LAST_DAY"]], replicas=192, seed=0)
    for key, (mean, error) in benchmark["SIMINF"].items():
        ours = runs.totals[key][:, 0]
        assert abs(ours.mean() - mean) < 3 * np.hypot(error, ours.std() / np.sqrt(len(ours)))

    events = benchmark["read_events"](HERDS)
    days = np.arange(events.time.max() + 1)
    sizes = np.zeros((len(days), model.space.size), int)
    sizes[0] = sum(start.counts.values())
    for end, sign in (("source", -1), ("target", 1)):
        rows = events.dropna(subset=end)
        np.add.at(sizes, (rows.time, rows[end].astype(int) - 1), sign * rows.n)
    fields = jg.sample(model, start, days, jax.random.key(0)).fields
    np.testing.assert_array_equal(sum(fields[name] for name in "SIR"), sizes.cumsum(axis=0))


# Transfers in a kernel.


def campaign():
    transfers = {
        "jab": jg.Transfer("S", "R", [0, 3, 7], share="0.2 + t / 100"),
        "rival": jg.Transfer("S", None, [3, 8], count="I / 2 + 0.3"),
        "isolate": jg.Transfer("I", "R", [3, 5], share=0.4),
        "seed": jg.Transfer(None, "I", [1], count=2.5),
    }
    recovery = {"recovery": jg.Transition("I", "R", 0.2, stages=2)}
    return jg.sir(jg.Grid(3), 0.7, 0.2, mu=0.01).extend([], recovery, transfers)


@pytest.mark.parametrize(
    "options",
    [
        {"until": "isolate > 30"},
        pytest.param({"vary": {"isolate.at[1]": np.linspace(4, 9.5, 48)}}, marks=slow),
    ],
    ids=["stopped", "at times of their own"],
)
def test_a_kernel_makes_the_transfers_that_the_driver_would(options, monkeypatch):
    def run():
        start = jg.Counts({"S": 300, "I": [9, 0, 0]})
        return jg.simulate(campaign(), start, [0, 3, 6, 10], replicas=48, seed=0, **options)

    by_the_kernel = run()
    monkeypatch.setattr(instants, "are_simple", lambda system: False)
    jax.clear_caches()
    by_the_driver = run()
    jax.clear_caches()
    for key, totals in by_the_driver.totals.items():
        assert np.mean(by_the_kernel.totals[key] == totals) > 0.95, key  # but for rounding


def test_a_kernel_names_a_transfer_whose_share_is_none():
    model = campaign().extend(transfers={"jab": jg.Transfer("S", "R", [0, 3, 7], share="t / 5")})
    with pytest.raises(jg.SimulationError, match="'jab' came out .* at t = 7"):
        jg.simulate(model, jg.Counts({"S": 300}), [10], replicas=48, seed=0)


# Points.


def test_distances_on_the_globe_are_great_circles():
    """A quarter of a meridian of the mean sphere, and one degree across the date line."""
    places = jg.Points([[179.5, 0], [-179.5, 0], [10, 90]], lonlat=True)
    np.testing.assert_allclose(places.distances()[0], [0, 111.195, 10_007.56], atol=0.01)
    with pytest.raises(ValueError, match="latitude"):
        jg.Points([[0, 91], [0, 0]], lonlat=True)


def test_a_kernel_that_is_not_normalised_is_used_as_it_is():
    contact = jg.KernelContact(jg.Kernel("d / r", d=1.0, reach=10), gamma=0, normalise=False)
    model = jg.sir(jg.Points([0, 2, 9, 30]), 0.1, 0.0, contact=contact).with_params(d=3.0)
    network = model.compile().flatten(jg.Counts({"S": [1, 2, 2, 2], "I": [1, 0, 0, 0]}))
    slopes = network.slope(network.state, 0.0)[network.index["I"]]
    np.testing.assert_allclose(slopes, [0, 0.1 * 3 / 2, 0.1 * 3 / 9, 0], rtol=1e-6)


def test_gravity_and_radiation_have_their_textbook_flows():
    towns, people = jg.Points([0, 1, 3]), np.array([100.0, 200, 400])
    gravity = scipy.sparse.csr_array(jg.mobility.gravity(towns, people)).toarray()
    assert gravity[0, 1] / gravity[0, 2] == pytest.approx(200 / (400 / 9))
    radiation = scipy.sparse.csr_array(jg.mobility.radiation(towns, people)).toarray()
    to_the_next, past_it = 200 / (100 * 300), 400 / (300 * 700)  # Simini and others (2012)
    assert radiation[0, 1] / radiation[0, 2] == pytest.approx(to_the_next / past_it)
    assert not gravity.diagonal().any() and not radiation.diagonal().any()


@pytest.fixture(scope="module")
def land():
    return livestock()["Farms"](1100)


@pytest.mark.parametrize(
    "method, is_random",
    [(jg.Euler(1.0, "kernel"), False), pytest.param(jg.TauLeap(0.5, "kernel"), True, marks=slow)],
    ids=["euler", "leap from random starts"],
)
def test_following_the_outbreak_changes_no_replica(land, method, is_random, monkeypatch):
    model, start = land.model(), land.start
    if is_random:
        model = model.extend(transitions={"infection": _at_once(model)})
        start = jg.Densities({"S": 0.996, "I": 0.004}, draw="one_per_site")

    def run():
        options = {"method": method, "first": {"hit": "infection > 0"}, "batch_size": 20}
        return jg.simulate(model, start, [0, 10, 30], replicas=40, seed=0, **options)

    assert methods.prepare(method, model, start, [1], 0)[0].lively == ("D", "E", "I")
    sparse = run()
    monkeypatch.setattr(methods, "lively_compartments", lambda problem, leaps: ())
    dense = run()
    assert dense.totals["ring_S"].any()
    np.testing.assert_array_equal(sparse.first["hit"], dense.first["hit"])
    for key in dense.totals:
        np.testing.assert_array_equal(sparse.totals[key], dense.totals[key])
        np.testing.assert_allclose(sparse.mean[key], dense.mean[key], atol=1e-6)
        np.testing.assert_allclose(sparse.var[key], dense.var[key], atol=1e-6)


def _at_once(model):
    """The infection of the farms, of which some are infectious at once."""
    usual = model.transitions["infection"]
    return jg.Infection("S", {"E": 0.5, "I": 0.5}, usual.by, usual.rate, usual.contact)


@slow
def test_an_outbreak_is_the_same_with_fields_alone_and_in_launches_that_pause(land):
    arguments = land.model(), land.start, [10, 30]
    options = {"replicas": 6, "seed": 0, "method": jg.Euler(1.0)}
    expected = jg.simulate(*arguments, **options).totals["C"]
    kept = jg.simulate(*arguments, **options, keep_fields=True)
    np.testing.assert_array_equal(kept.fields["C"].sum(axis=-1), expected)
    alone = jg.sample(*arguments, jax.random.fold_in(jax.random.key(0), 5), method=jg.Euler(1.0))
    np.testing.assert_array_equal(alone.totals["C"], expected[5])
    with as_on_an_accelerator():
        np.testing.assert_array_equal(jg.simulate(*arguments, **options).totals["C"], expected)


def test_sites_cannot_rest_where_cases_come_from_outside(land):
    model = land.model().extend(transitions={"spark": jg.Transition("S", "E", 1e-6)})
    assert not methods.prepare(jg.Euler(1.0), model, land.start, [1], 0)[0].follows_an_outbreak


@slow
@runs_on("kernel Euler")
def test_farms_agree_with_a_loop_in_numpy(land):
    by_hand = livestock()["ByHand"](land).outbreaks(3000, seed=0)
    options = {"replicas": 30_000, "seed": 0, "method": jg.Euler(1.0)}
    runs = jg.simulate(land.model(), land.start, [100], **options)
    for key, values in zip(("infection", "C"), by_hand):
        assert_mean(values, runs.totals[key].mean(), sigmas=3.5)
