"""Parts of a model that must not disturb each other: names, rules, orders of building, limits."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core import programs
from jaxgrid.io.models.describing import model_tables
from jaxgrid.run.results.layout import Layout

TOWN, START = jg.WellMixed(), jg.Counts({"S": 990, "I": 10})
SIR = jg.sir(TOWN, 0.5, 0.25)
ROADS = jg.Network(jg.Schedule([0, 5], [[[0, 1], [1, 0]], [[0, 0.5], [0.5, 0]]]))
HOME, FAR = [[0.9, 0.1], [0.1, 0.9]], [[0.5, 0.5], [0.5, 0.5]]


def near(width):
    return jg.KernelContact(jg.Kernel("exp(-r / width)", width=width))


def infection(contact, rate="beta"):
    return jg.Infection("S", "I", by="I", rate=rate, contact=contact)


@pytest.mark.slow
def test_extend_stratify_and_with_params_in_any_order_give_the_model_built_afresh(tmp_path):
    commuters = jg.Commuting(jg.Schedule([0, 3], [HOME, FAR]))
    changes = {
        "beta": jg.Schedule([0, 4], [0.7, 0.2]),
        "mu.I": 0.3,
        "network.links": jg.Schedule([0, 5], [[1, 1], [0, 0]]),
        "commuting.shares": jg.Schedule([0, 2], [[0.5] * 4, [1, 0, 0, 1]]),
    }
    death = {"death": jg.Transition("I", "D", "delta")}
    steps = [
        lambda m: m.with_params(**changes),
        lambda m: m.extend(["D"], death, params={"delta": 0.05}),
        lambda m: m.stratify("age", ["a", "b"], [[1, 0.5], [0.5, 1]], [0.1]),
    ]
    events = {"infection": infection(commuters), "recovery": jg.Transition("I", "R", "alpha")}
    params = {k: v for k, v in changes.items() if k != "mu.I"} | {"alpha": 0.25, "delta": 0.05}
    afresh = steps[2](jg.Model(ROADS, "SIRD", events | death, params, {"S": 0.1, "I": 0.3}))
    start = jg.Counts({"S": [900, 500], "I": [10, 0]})
    right = jg.solve(afresh, start, [8.0]).fields["D"]
    for order in itertools.permutations(steps):
        model = jg.sir(ROADS, 0.5, 0.25, {"S": 0.1}, commuters)
        for step in order:
            model = step(model)
        np.testing.assert_equal(model_tables(model)["params"], model_tables(afresh)["params"])
        assert model.events == afresh.events
    jg.write_model(tmp_path / "model.toml", model, start)
    for built in (model, jg.read_model(tmp_path / "model.toml")[0]):
        np.testing.assert_allclose(jg.solve(built, start, [8.0]).fields["D"], right, rtol=1e-5)


def test_a_new_kernel_brings_its_keyword_and_an_old_one_keeps_its_value():
    model = jg.sir(jg.Grid(8), 0.5, 0.25, contact=near(0.02))
    assert model.extend(transitions={"infection": infection(near(0.5))}).params["width"] == 0.5
    changed = model.with_params(width=0.1)
    same_rule = infection(changed.transitions["infection"].contact, "2 * beta")
    assert changed.extend(transitions={"infection": same_rule}).params["width"] == 0.1
    with pytest.raises(ValueError, match="'infection' and 'other' both have the keyword 'width'"):
        model.extend(transitions={"other": infection(near(0.5))})
    both = {"one": infection(near(0.02)), "two": infection(near(0.5))}
    with pytest.raises(ValueError, match="both have the keyword"):
        jg.Model(jg.Grid(8), "SI", both, {"beta": 1})
    assert jg.Model(jg.Grid(8), "SI", both, {"beta": 1, "width": 0.3}).params["width"] == 0.3


def test_two_scheduled_commutings_keep_their_own_shares_when_the_first_is_replaced():
    rules = [jg.Commuting(jg.Schedule([0, 50], [x, x])) for x in (HOME, FAR)]
    events = {"one": infection(rules[0]), "two": infection(rules[1])}
    model = jg.Model(jg.Network([[0, 1], [1, 0]]), "SI", events, {"beta": 1.0})
    assert model.params["commuting.shares"].values[0].tolist() == [0.9, 0.1, 0.1, 0.9]
    model = model.with_params(**{"two.commuting.shares": jg.Schedule([0], [[1, 0, 0, 1]])})
    alone = model.extend(transitions={"one": infection(jg.LocalContact())})
    assert alone.params["commuting.shares"].values.tolist() == [[1, 0, 0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["=N", "=instants", "=1 / 2"])
@pytest.mark.runs("kernel Euler", "kernel direct")
def test_no_name_of_a_users_is_one_of_the_librarys(name):
    events = {"r": jg.Transition("I", "R", name), "s": jg.Transition("R", None, "0 * R * (1 / 2)")}
    never = {"x": jg.Transfer("I", None, at=2, share=0)}
    model = jg.Model(TOWN, "IR", events, {name: jg.Schedule([0, 4], [0.1, 0.1])}, transfers=never)
    method = jg.Exact(backend="kernel") if name == "=N" else jg.Euler(1.0)
    runs = jg.simulate(model, jg.Counts({"I": 1000}), [5.0], replicas=50, seed=0, method=method)
    assert_mean(runs.totals["I"][:, 0], 1000 * np.exp(-0.5))


def test_a_compartment_that_stays_put_does_not_move_at_the_rate_t0():
    events = {"infection": infection(jg.LocalContact(), "beta * (1 + sin(2 * pi * t / 365) / 5)")}
    events["recovery"] = jg.Transition("I", "R", 0.3)
    model = jg.Model(jg.Grid(3, extent=3.0), "SIR", events, {"beta": [0.6, 0.1, 0.1]}, {"S": 0.01})
    assert jg.theory.reproduction_number(model, START, t0=365.0) == pytest.approx(2.0, rel=1e-4)


@pytest.mark.slow
def test_a_birth_with_no_parents_keeps_its_rate_in_each_group_and_says_so():
    model = jg.Model(TOWN, "I", {"imported": jg.Birth("I", "iota")}, {"iota": 2.0})
    with pytest.warns(UserWarning, match="'imported'.*3 times as many"):
        split = model.stratify("age", ["a", "b", "c"])
    with warnings.catch_warnings(action="error"):
        ageing = model.stratify("age", ["a", "b", "c"], ageing=[0.1, 0.1])
    arrivals = [jg.solve(m, jg.Counts({}), [10.0]).totals["imported"][0] for m in (split, ageing)]
    np.testing.assert_allclose(arrivals, [60, 20], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jg.Euler(1.0), jg.Exact()], ids=str)
def test_contacts_that_turn_negative_are_reported(method):
    params = {
        "home": [[2, 2], [2, 2]],
        "school": np.diag([3, 0]),
        "shut": jg.Schedule([0, 2], [0, 2]),
    }
    model = SIR.stratify("age", ["c", "a"], "home + (1 - shut) * school", params=params)
    with pytest.raises(jg.SimulationError, match="at t = 2.*formula of contacts"):
        if method is None:
            jg.solve(model, START, [3.0])
        jg.simulate(model, START, [3.0], replicas=2, seed=0, method=method)


def test_noise_that_is_no_number_is_reported():
    model = jg.Model(TOWN, "I", {"d": jg.Transition("I", None, 0.5, noise="sqrt(s)")}, {"s": -1.0})
    with pytest.raises(jg.SimulationError, match="'d'.*noise="):
        jg.simulate(model, jg.Counts({"I": 10}), [1.0], replicas=2, seed=0, method=jg.Euler(1.0))


def test_a_transfer_that_lies_before_the_start_is_warned_of_but_not_in_a_restart():
    model = SIR.extend(transfers={"seed": jg.Transfer(None, "I", at=2, count=5)})
    with pytest.warns(UserWarning, match="'seed' never happens"):
        jg.init(model, START, jax.random.key(0), t0=3.0)
    state = jg.advance(model, jg.init(model, START, jax.random.key(0)), 3.0, method=jg.Euler(1.0))
    with warnings.catch_warnings(action="error"):
        assert jg.advance(model, state, 4.0, method=jg.Euler(1.0)).tallies["seed"] == 5


def test_sizes_are_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match="4,294,967,296 cells"):
        jg.sir(jg.Grid((1024, 1024)), 0.5, 0.25).stratify("a", range(4096))
    with pytest.raises(ValueError, match="1,000,000,000,000 times, past the limit"):
        jg.Transfer("S", "I", at=range(10**12))
    with pytest.raises(TypeError, match="seed must be an integer"):
        jg.simulate(SIR, START, [1.0], replicas=2, seed=jax.random.key(0))


def test_programs_are_dropped_when_memory_maps_run_short_and_not_again_at_once(
    monkeypatch, tmp_path
):
    (tmp_path / "most").write_text("1000")
    in_use, dropped = [100], []
    monkeypatch.setattr(programs, "MOST_MAPS", tmp_path / "most")
    monkeypatch.setattr(programs, "PATIENCE", 0)
    monkeypatch.setattr(programs, "_watch", programs._Watch())
    monkeypatch.setattr(programs, "_maps_in_use", lambda: in_use[0])
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(in_use[0]))
    for in_use[0] in (100, 700, 800, 810, 900):
        programs.make_room_for_a_program()
    assert dropped == [800, 900]


@pytest.mark.slow
@pytest.mark.runs("individuals")
def test_a_torus_moves_individuals_on_one_cell_and_reuses_the_places_of_the_dead():
    events = {"birth": jg.Birth("S", "20 * (1 + 0 * t)"), "death": jg.Transition("S", None, 1.0)}
    model = jg.Model(jg.Torus((1, 1)), ("S", "V", "W"), events, {}, {"V": 0.01})
    start, method = jg.Counts({"V": 10, "W": 1}), jg.Exact(capacity=70)
    options = {"replicas": 100, "seed": 0, "method": method, "keep_individuals": True}
    runs = jg.simulate(model, start, [0.0, 1.0, 30.0], **options)
    assert_mean(runs.totals["birth"][:, -1], 600)
    assert_mean(runs.totals["S"][:, -1], 20)
    steps = (runs.positions[:, 1] - runs.positions[:, 0] + 0.5) % 1 - 0.5
    assert_mean(steps[:, :10].ravel() ** 2, 2 * 0.01)
    assert not steps[:, 10].any()


def test_where_people_are_infected_again_extinction_is_nobody_left_and_the_leap_warns():
    model, start = jg.sis(TOWN, 0.5, 0.25), jg.Counts({"S": 5, "I": 5})
    with pytest.warns(UserWarning, match="after it had become endemic.*Exact"):
        runs = jg.simulate(model, start, [100.0], replicas=200, seed=0)
    assert 0.3 < runs.extinction_probability() == np.mean(runs.totals["I"][:, -1] == 0) < 1
    assert Layout.of(model.compile()).reinfections == ("infection",)
    assert not Layout.of(SIR.compile()).reinfections


@pytest.mark.slow
def test_a_key_keeps_its_name_in_xarray():
    model = jg.Model(TOWN, ("I", "I_var", "I_total"), {"r": jg.Transition("I", "I_var", 0.1)}, {})
    start, options = jg.Counts({"I": 1000, "I_total": 7}), {"method": jg.Euler(1.0), "seed": 0}
    runs = jg.simulate(model, start, [5.0], replicas=8, keep_fields=True, **options)
    dataset = runs.to_xarray()
    for key in ("I_var", "I_total"):
        np.testing.assert_array_equal(dataset[key], runs.fields[key])
    np.testing.assert_array_equal(dataset["I_total_"], runs.totals["I"])
    assert jg.solve(model, start, [5.0]).to_xarray()["I_total"] == 7


def test_the_default_curve_has_every_route_of_infection():
    model = SIR.extend(transitions={"other": infection(jg.LocalContact(), "beta / 2")})
    limit = jg.solve(model, START, np.arange(30.0))
    drawn = jg.plot.curves(limit).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.diff(limit.totals["other"] * 3), 1e-3)
