"""Whom the outcomes count, where a model has mosquitoes or a reservoir beside its people."""

import numpy as np
import pytest
import scipy.sparse

import jaxgrid as jg

PEOPLE = ("S", "I", "R")


def dengue(among=PEOPLE, **options):
    events = {
        "infection": jg.Infection("S", "I", "V", 0.06, among=among),
        "recovery": jg.Transition("I", "R", 0.2),
        "feed": jg.Infection("U", "V", "I", 0.06, among=among),
        "turnover": jg.Transition("V", "U", 0.1),
    }
    return jg.Model(jg.WellMixed(), (*PEOPLE, "U", "V"), events, {}, **options)


def cholera(**options):
    events = {
        "infection": jg.Transition("S", "I", "W / (W + 1e5)"),
        "recovery": jg.Transition("I", "R", 0.2),
        "shed": jg.Birth("W", 1.0, per=("I",)),
        "decay": jg.Transition("W", None, 0.25),
    }
    return jg.Model(jg.WellMixed(), (*PEOPLE, "W"), events, {}, infected=("I", "W"), **options)


@pytest.mark.runs("kernel leap")
@pytest.mark.parametrize("options", [{}, {"among": None, "hosts": PEOPLE}], ids=["among", "hosts"])
def test_dengue_dies_out_as_its_branching_process_does(options):
    """A person infects 3 mosquitoes and a mosquito 0.6 people, so (1 + 0.6) / (0.6 × 4) fail."""
    start, replicas = jg.Counts({"S": 9999, "I": 1, "U": 100_000}), 2000
    runs = jg.simulate(dengue(**options), start, [0, 1500], replicas=replicas, seed=0)
    assert runs.extinction_probability() == pytest.approx(2 / 3, abs=4 * (2 / 9 / replicas) ** 0.5)
    np.testing.assert_array_equal(runs.final_size(), runs.totals["infection"][:, -1])
    np.testing.assert_allclose(runs.attack_rate(), runs.totals["infection"][:, -1] / 10_000)


def test_the_hosts_may_be_the_mosquitoes():
    start = jg.Counts({"S": 9900, "I": 100, "U": 100_000})
    limit = jg.solve(dengue(hosts=("U", "V")), start, np.arange(0, 200, 5))
    assert limit.final_size() == pytest.approx(limit.totals["feed"][-1])
    assert limit.attack_rate() == pytest.approx(limit.totals["feed"][-1] / 100_000)
    assert limit.peak_size() == pytest.approx(limit.totals["V"].max())


@pytest.mark.parametrize("options", [{}, {"hosts": PEOPLE}], ids=["found", "named"])
def test_the_attack_rate_counts_no_bacteria(options):
    limit = jg.solve(cholera(**options), jg.Counts({"S": 10_000, "W": 10**6}), [10, 300])
    np.testing.assert_allclose(limit.attack_rate(), limit.totals["infection"][-1] / 10_000, 1e-4)
    assert limit.attack_rate() > 0.9


@pytest.mark.parametrize("among, hosts", [(PEOPLE, None), (None, PEOPLE)], ids=["among", "hosts"])
@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_an_inert_reservoir_leaves_r0_at_beta_over_alpha(among, hosts, gamma):
    events = {
        "infection": jg.Infection("S", "I", "I", 0.5, jg.LocalContact(gamma), among=among),
        "recovery": jg.Transition("I", "R", 0.25),
    }
    model = jg.Model(jg.WellMixed(), (*PEOPLE, "W"), events, {}, hosts=hosts)
    start = jg.Counts({"S": 1000, "W": 9000})
    assert jg.theory.reproduction_number(model, start) == pytest.approx(2, rel=1e-4)


def test_two_species_that_each_spread_it_ask_which_is_meant():
    events = {
        "cattle": jg.Infection("S", "I", "I", 0.5, among=("S", "I")),
        "badgers": jg.Infection("U", "V", ("I", "V"), 0.5, among=("U", "V")),
    }
    model = jg.Model(jg.WellMixed(), "SIUV", events, {})
    limit = jg.solve(model, jg.Counts({"S": 90, "I": 10, "U": 500}), [100])
    with pytest.warns(UserWarning, match="several populations.*S, I.*hosts="):
        assert limit.final_size() == pytest.approx(90, rel=1e-3)


def test_hosts_go_through_extend_and_a_model_file(tmp_path):
    jab = {"jab": jg.Transition("S", "P", 0.01)}
    model = dengue(among=None, hosts=PEOPLE).extend(["P"], jab)
    start = jg.Counts({"S": 9000, "P": 900, "I": 100, "U": 100_000})
    jg.write_model(tmp_path / "dengue.toml", model, start)
    for same in (model, jg.read_model(tmp_path / "dengue.toml")[0]):
        limit = jg.solve(same, start, [0.01, 100])
        assert limit.totals["feed"][0] == pytest.approx(0.06 * 100_000 * 0.01 * 0.01, rel=2e-3)
        np.testing.assert_allclose(limit.attack_rate() * 10_000, limit.final_size(), 1e-4)


@pytest.mark.parametrize("hosts, said", [(("S", "X"), "hosts: 'X' is not"), ((), "at least one")])
def test_hosts_that_are_no_compartments_are_refused(hosts, said):
    with pytest.raises(ValueError, match=said):
        dengue(hosts=hosts)


def test_a_farm_that_was_ill_between_two_outputs_has_an_arrival_time():
    nearby = jg.KernelContact(lambda r: r < 2.5, gamma=0)
    model = jg.sir(jg.Grid((10, 10), extent=10.0), 1.5, 0.5, contact=nearby)
    ill = np.zeros((10, 10), int)
    ill[4:6, 4:6] = 1
    weeks = np.arange(0, 71, 7)
    start = jg.Counts({"S": 1 - ill, "I": ill})
    runs = jg.simulate(model, start, weeks, replicas=16, seed=0, keep_fields=True)
    has_left_s = np.asarray(runs.fields["S"]) == 0
    expected = np.where(has_left_s[:, -1], weeks[has_left_s.argmax(axis=1)], np.nan)
    np.testing.assert_array_equal(runs.arrival_time(), expected)


def households(size):
    events = {
        "home": jg.Transition("S", "I", f"{1.2 / size} * I"),
        "outside": jg.Transition("S", "I", "0.6 * total(I) / total(S + I + R)"),
        "recovery": jg.Transition("I", "R", 1.0),
    }
    homes = jg.Network(scipy.sparse.csr_array((50, 50)))
    return jg.Model(homes, PEOPLE, events, {}, infected=("I",)), jg.Counts({"S": size})


def test_the_chance_of_an_outbreak_warns_of_homes_and_not_of_towns(recwarn):
    np.testing.assert_allclose(jg.theory.outbreak_probability(*households(4000)), 1 - 1 / 1.8, 1e-4)
    assert not [each for each in recwarn if "susceptible" in str(each.message)]
    with pytest.warns(UserWarning, match="only 4 susceptible.*too high"):
        jg.theory.outbreak_probability(*households(4))
