"""Continuous variables, hops, branches, weights and first passages, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator

slow = pytest.mark.slow
runs_on = pytest.mark.runs
SAMPLERS = [
    pytest.param(jg.Exact(), marks=runs_on("kernel direct", "kernel by site"), id="exact"),
    pytest.param(jg.TauLeap(), marks=runs_on("kernel leap"), id="leap"),
    pytest.param(jg.Euler(0.004), marks=[runs_on("kernel Euler"), slow], id="euler"),
    pytest.param(jg.Exact(backend="xla"), marks=[runs_on("XLA plain"), slow], id="exact-xla"),
    pytest.param(jg.TauLeap(backend="xla"), marks=[runs_on("XLA leap"), slow], id="leap-xla"),
]
ROADS = np.array([[0, 1.0, 0.5], [0.2, 0, 0], [0, 2.0, 0]])
RIVER = np.array([[0, 1.0, 0], [0, 0, 1.0], [0, 0, 0]])


def cholera(unit=1.0, space=None):
    events = {
        "infection": jg.Transition("S", {"I": "p", "A": "1 - p"}, "beta * W / (K + W)"),
        "recovery": jg.Transition("I", "R", 0.2),
        "clearance": jg.Transition("A", "R", 0.5),
    }
    params = {"p": 0.25, "beta": 1.0, "K": 1e4 * unit, "shed": 4.0 * unit, "decay": 0.5}
    water = {"W": "shed * (I + 0.1 * A) - decay * W"}
    return jg.Model(space or jg.WellMixed(), "SIAR", events, params, continuous=water)


#: β S / K × the bacteria's mean life × what a case sheds in all.
CHOLERA_R0 = 2000 / 1e4 / 0.5 * 4 * (0.25 / 0.2 + 0.1 * 0.75 / 0.5)
TOWN = jg.Counts({"S": 1995, "I": 5})


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_decaying_variable_kills_as_its_integral_says(method):
    """W = 3 exp(-t / 2), so one survives with the chance exp(-1.2 (1 - exp(-t / 2)))."""
    events = {"death": jg.Transition("S", None, "0.2 * W")}
    model = jg.Model(jg.WellMixed(), "S", events, {}, continuous={"W": "-W / 2"})
    ts = np.array([1.0, 5.0])
    runs = jg.simulate(
        model, jg.Counts({"S": 20, "W": 3}), ts, replicas=3000, seed=0, method=method
    )
    chance = np.exp(-1.2 * (1 - np.exp(-ts / 2)))
    assert_mean(runs.totals["S"], 20 * chance, bias=0.005)
    np.testing.assert_allclose(runs.var["S"], 20 * chance * (1 - chance), rtol=0.1)
    np.testing.assert_allclose(runs.totals["W"] / (3 * np.exp(-ts / 2)), 1, rtol=1e-4)


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_variable_that_a_count_feeds_has_the_moments_of_shot_noise(method):
    """One case sheds 2 a day until it recovers, at T, so W = 2 min(T, t)."""
    events = {"recovery": jg.Transition("I", "R", 1.0)}
    model = jg.Model(jg.WellMixed(), "IR", events, {}, continuous={"W": "2 * I"})
    runs = jg.simulate(model, jg.Counts({"I": 1}), [2.0], replicas=8000, seed=0, method=method)
    shed = runs.totals["W"][:, 0]
    assert_mean(shed, 2 * (1 - np.exp(-2)), bias=0.01)
    assert_mean(shed**2, 8 * (1 - 3 * np.exp(-2)), bias=0.015)


@pytest.mark.parametrize("method", SAMPLERS)
def test_travellers_and_a_river_follow_their_generators(method):
    lure = np.array([1.0, 0.5, 2.0])
    events = {"travel": jg.Hop("S", "m", arrive="lure"), "river": jg.Hop("W", 0.7, links=RIVER)}
    params = {"m": np.array([0.6, 1.0, 0.3]), "lure": lure}
    model = jg.Model(jg.Network(ROADS), "S", events, params, continuous={"W": "1 + sin(2 * t)"})
    start = jg.Counts({"S": [30, 0, 0], "W": [2.5, 0, 0]})
    options = {"replicas": 2000, "seed": 0, "method": method, "keep_fields": True}
    runs = jg.simulate(model, start, [2.0], **options)

    rates = params["m"][:, None] * ROADS * lure
    arriving = np.block([[rates - np.diag(rates.sum(axis=1)), rates], [np.zeros((3, 6))]])
    where, arrivals = scipy.linalg.expm(2 * arriving)[0].reshape(2, 3)
    assert_mean(runs.fields["S"][:, 0], 30 * where, bias=0.005)
    assert_mean(runs.fields["travel"][:, 0], 30 * arrivals, bias=0.005)
    np.testing.assert_allclose(runs.var["S"][0], 30 * where * (1 - where), rtol=0.12)
    assert (runs.totals["S"] == 30).all()

    def slope(t, y):
        inflow = 0.7 * y[:3] @ RIVER
        return [*(1 + np.sin(2 * t) + inflow - 0.7 * y[:3] * RIVER.sum(axis=1)), *inflow]

    water = scipy.integrate.solve_ivp(slope, (0, 2), [2.5, 0, 0, 0, 0, 0], rtol=1e-9).y[:, -1]
    np.testing.assert_allclose([*runs.mean["W"][0], *runs.mean["river"][0]], water, rtol=0.01)


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_first_passage_has_the_law_of_an_order_statistic(method):
    """The third of ten recoveries, at each of two sites, and a first arrival from the first."""
    events = {"recovery": jg.Transition("I", "R", "alpha"), "travel": jg.Hop("S", 0.05)}
    model = jg.Model(jg.Network([[0, 1], [0, 0]]), "SIR", events, {"alpha": np.array([0.1, 0.2])})
    first = {"third": "recovery >= 3", "visited": "travel > 0", "always": "I > 0"}
    start = jg.Counts({"S": 4, "I": 10})
    if method == jg.TauLeap(backend=method.backend):
        method = jg.TauLeap(0.02, method.backend)
    options = {"replicas": 3000, "seed": 0, "method": method, "first": first, "t0": 10}
    runs = jg.simulate(model, start, [16.0], **options)
    assert runs.first["third"].shape == (3000, 2) and (runs.first["always"] == 10).all()
    for time in (2.0, 6.0):
        chance = scipy.stats.binom(10, 1 - np.exp(-np.array([0.1, 0.2]) * time)).sf(2)
        assert_mean(runs.first["third"] <= 10 + time + 1e-4, chance, bias=0.002)
        assert_mean(runs.first["visited"] <= 10 + time + 1e-4, [0, 1 - np.exp(-0.2 * time)])


def test_first_passages_are_stored_and_end_where_a_replica_stops(tmp_path):
    model = jg.sir(jg.Grid(3), 0.6, 0.2, mu=0.01)
    start = jg.Counts({"S": 200, "I": [3, 0, 0]})
    options = {"replicas": 40, "seed": 0, "first": {"hit": "infection > 0"}, "until": "R > 20"}
    runs = jg.simulate(model, start, [60.0], store=tmp_path / "runs", **options)
    times = jg.load(tmp_path / "runs").first["hit"]
    np.testing.assert_array_equal(times, jg.simulate(model, start, [60.0], **options).first["hit"])
    assert ((times <= runs.stopped_at[:, None]) | np.isinf(times)).all() and np.isinf(times).any()
    assert runs.to_xarray()["first_hit"].dims == ("replica", "x")
    with pytest.raises(ValueError, match="first"):
        other = options | {"first": {"hit": "infection > 1"}}
        jg.simulate(model, start, [60.0], store=tmp_path / "runs", **other)


@pytest.mark.parametrize("method", [jg.TauLeap(), pytest.param(jg.Exact(), marks=slow)], ids=str)
def test_the_unit_of_a_reservoir_changes_no_replica(method):
    usual, *others = (
        jg.simulate(cholera(unit), TOWN, [20, 60], replicas=200, seed=0, method=method)
        for unit in (1.0, 2.0**30, 2.0**-30)
    )
    for runs, unit in zip(others, (2.0**30, 2.0**-30)):
        np.testing.assert_array_equal(runs.totals["infection"], usual.totals["infection"])
        np.testing.assert_allclose(runs.totals["W"], unit * usual.totals["W"], rtol=1e-6)


@pytest.mark.parametrize("backend", ["kernel", pytest.param("xla", marks=slow)])
def test_the_unit_of_a_reservoir_changes_neither_the_limit_nor_its_steps(backend):
    usual, *others = (jg.solve(cholera(x), TOWN, [20, 60], backend=backend) for x in (1, 1e9, 1e-9))
    for limit in others:
        np.testing.assert_allclose(limit.totals["R"], usual.totals["R"], rtol=1e-4)
        assert abs(int(limit.steps) - int(usual.steps)) <= 2


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-6])
def test_r0_passes_through_a_reservoir_in_any_unit(unit):
    assert jg.theory.reproduction_number(cholera(unit), TOWN) == pytest.approx(CHOLERA_R0, 1e-4)


@slow
def test_r0_with_a_river_and_roads_is_that_of_the_matrices():
    sites = 20  # too many for V to be written out in compiled code
    river, roads = np.eye(sites, k=1), np.eye(sites, k=-1)
    hops = {"river": jg.Hop("W", 0.3, river), "travel": jg.Hop("I", 0.4, roads)}
    model = cholera(1e9, jg.Points(np.arange(sites))).extend(transitions=hops)

    def stay(rate, links):
        return np.linalg.inv(rate * np.eye(sites) + np.diag(links.sum(axis=1)) - links.T)

    shed = 4 * (0.25 * stay(0.2, 0.4 * roads) + 0.1 * 0.75 * stay(0.5, 0 * roads))
    expected = np.abs(np.linalg.eigvals(0.2 * stay(0.5, 0.3 * river) @ shed)).max()
    number = lambda beta: jg.theory.reproduction_number(model.with_params(beta=beta), TOWN)  # noqa: E731
    assert number(1.0) == pytest.approx(expected, 1e-4)
    assert jax.jit(number)(1.0) == pytest.approx(expected, 3e-3)


def test_weights_set_r0_and_branches_share_one_tally():
    events = {
        "infection": jg.Infection("S", {"I": 0.3, "A": 0.7}, {"I": 1, "A": "w"}, 0.8),
        "recovery": jg.Transition("I", "R", 0.25),
        "clearance": jg.Transition("A", "R", 0.5),
    }
    model = jg.Model(jg.WellMixed(), "SIAR", events, {"w": 0.5})
    assert jg.theory.reproduction_number(model, TOWN) == pytest.approx(0.8 * (1.2 + 0.7), 1e-5)
    totals = jax.tree.map(np.asarray, jg.solve(model, TOWN, [400.0]).totals)
    assert totals["clearance"] == pytest.approx(0.7 * totals["infection"], 1e-4)
    assert totals["infection"] == pytest.approx(1995 - totals["S"], 1e-4)


def test_a_ban_stops_a_mu_that_is_a_formula():
    params = {"beta": 0.0, "alpha": 0.0, "ban": jg.Switch(on="t >= 2", off="0")}
    model = jg.sir(jg.Network([[0, 1], [0, 0]]), 0.0, 0.0)
    model = model.extend(params=params | {"mu": "0.1 * (1 - ban)"})
    limit = jg.solve(model, jg.Counts({"S": [1000, 0]}), [2.0, 9.0])
    np.testing.assert_allclose(limit.fields["S"][:, 0], 1000 * np.exp(-0.2), rtol=1e-4)


@slow
def test_shedding_is_fitted_and_filtered():
    ts = np.arange(2.0, 40, 2)
    truth = jg.solve(cholera(), TOWN, ts).totals
    cases = np.round(np.diff(truth["infection"], prepend=0))
    data = jg.Observations(ts, {"infection": cases})
    noise = jg.noise.Poisson()
    fit = jg.calibrate(cholera().with_params(shed=3.0), TOWN, data, fit=["shed"], noise=noise)
    assert fit.params["shed"] == pytest.approx(4.0, rel=0.01)
    filtered = jg.particle_filter(cholera(), TOWN, data, noise=noise, particles=500)
    np.testing.assert_allclose(filtered.mean["W"][5:], truth["W"][5:], rtol=0.2)


def test_a_run_goes_on_from_its_reservoir():
    model = jg.Model(jg.WellMixed(), "S", {}, {}, continuous={"W": "S - W"})
    start = jg.Counts({"S": 3, "W": 0.25})
    runs = jg.simulate(model, start, [1.0], replicas=4, seed=0)
    later = jg.simulate(model, runs.state(1.0), [2.0], replicas=4, seed=0, t0=1.0)
    np.testing.assert_allclose(later.totals["W"], 3 - 2.75 * np.exp(-2), rtol=1e-5)
    state = jg.advance(model, jg.init(model, start, jax.random.key(0)), 2.0)
    assert state.counts["W"] == pytest.approx(3 - 2.75 * np.exp(-2), 1e-5)


@slow
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.25), jg.Exact()], ids=str)
def test_the_program_of_a_gpu_gives_the_same_replicas(method):
    hops = {"river": jg.Hop("W", 0.3, RIVER), "travel": jg.Hop(("S", "I"), 0.05, arrive="1 + R")}
    model = cholera(space=jg.Network(ROADS / 500)).extend(transitions=hops)
    options = {"replicas": 16, "seed": 0, "method": method, "first": {"hit": "infection > 9"}}
    usual = jg.simulate(model, TOWN, [5, 10], **options)
    with as_on_an_accelerator():
        rehearsed = jg.simulate(model, TOWN, [5, 10], **options)
    assert np.mean(usual.totals["S"] == rehearsed.totals["S"]) > 0.8  # but for rounding
    assert np.mean(usual.first["hit"].round(3) == rehearsed.first["hit"].round(3)) > 0.8


def engine_of(method):
    if method is None:
        return jg.solve
    return lambda *arguments: jg.simulate(*arguments, replicas=2, seed=0, method=method)


@pytest.mark.parametrize("method", [None, jg.TauLeap(), jg.Exact()], ids=str)
@pytest.mark.parametrize("change", ["-S", pytest.param("log(1 - t)", marks=slow)])
def test_a_variable_that_goes_negative_or_is_no_number_is_named(method, change):
    model = jg.Model(jg.WellMixed(), "S", {}, {}, continuous={"W": change})
    with pytest.raises(jg.SimulationError, match="continuous variable 'W' came out"):
        engine_of(method)(model, jg.Counts({"S": 5, "W": 3.5}), [2.0])


def test_chances_that_do_not_add_up_are_named():
    def with_chances(chances, **params):
        return jg.Model(jg.WellMixed(), "EIA", {"onset": jg.Transition("E", chances, 1)}, params)

    with pytest.raises(ValueError, match="onset.*add up"):
        with_chances({"I": 0.3, "A": 0.6})
    with pytest.raises(ValueError, match="onset.*add up"):
        with_chances({"I": "p", "A": "q"}, p=0.3, q=0.6)
    with pytest.raises(jg.SimulationError, match="'onset'.*add up to 1"):
        jg.solve(with_chances({"I": 0.3, "A": "0.7 - t / 9"}), jg.Counts({"E": 5}), [2.0])


def test_a_model_file_and_a_saved_system_hold_it_all(tmp_path):
    rows = {"t": [1.0, 2.0], "a": ["Ash", None], "b": ["Elm", "Oak"], "n": [30, 4]}
    near = jg.KernelContact(jg.Kernel("1 / (1 + r)", reach=500), gamma=0, normalise=False)
    places = jg.Points([[0, 50], [1, 50], [0, 51]], ["Ash", "Elm", "Oak"], lonlat=True)
    events = {
        "river": jg.Hop("W", 0.3, RIVER),
        "travel": jg.Hop(("S", "I"), 0.05, ROADS, arrive="exp(-I / 100)"),
        "direct": jg.Infection("S", "I", {"I": 1, "A": 0.2}, 0.5, near),
        "recovery": jg.Transition("I", {"R": 0.9, None: 0.1}, 0.2),
    }
    trade = jg.Moves(rows, time="t", source="a", target="b", count="n", into="S", among="S")
    model = cholera(space=places).extend(transitions=events, transfers={"trade": trade})
    start = jg.Counts({"S": 1995, "I": 5, "W": [0.5, 0, 0]})
    expected = jg.solve(model, start, [9.0]).fields

    jg.write_model(tmp_path / "model.toml", model, start)
    read, read_start = jg.read_model(tmp_path / "model.toml")
    model.compile().save(tmp_path / "model.system")
    assert read.equations() == model.equations() and read.space == places
    assert "dW/dt = shed * (I + 0.1 * A) - decay * W + river(W)" in model.equations()
    assert "<svg" in model._repr_html_()
    for again in (read, jg.System.load(tmp_path / "model.system")):
        found = jg.solve(again, read_start, [9.0]).fields
        jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_scenario_without_a_hop_is_paired_with_one_that_has_it():
    at_home = cholera(space=jg.Network(ROADS))
    hop = {"travel": jg.Hop(("S", "I"), "0.1 * (t > 5)")}
    scenarios = {"home": at_home, "away": at_home.extend(transitions=hop)}
    study = jg.compare(scenarios, TOWN, [4, 30], replicas=20, seed=0, method=jg.Euler(0.5))
    early, late = study.difference("away", "infection").T
    assert not early.any() and late.any() and not study["home"].totals["travel"].any()


@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.01)], ids=["leap", "Euler"])
def test_a_seasonal_rate_beside_a_reservoir_is_sound_at_an_output_before_any_step(method):
    events = {"fall_ill": jg.Transition("S", "I", "0.1 * (1 + cos(t)) * S / (S + I)")}
    model = jg.Model(jg.WellMixed(), "SI", events, {}, continuous={"W": "I - W"})
    start = jg.Counts({"S": 1e7})
    runs = jg.simulate(model, start, [0, 2], replicas=24, seed=0, method=method)
    left = 1e7 / (1 + 0.1 * (2 + np.sin(2)))
    np.testing.assert_allclose(runs.totals["S"].mean(axis=0), [1e7, left], rtol=2e-3)
