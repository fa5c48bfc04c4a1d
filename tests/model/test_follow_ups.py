"""Second doses, campaigns that are under way, and shared budgets at both ends of their range."""

import numpy as np
import pytest
from reference import assert_mean

import jaxgrid as jg

METHODS = [
    pytest.param(jg.TauLeap(), marks=pytest.mark.runs("kernel leap")),
    pytest.param(jg.Exact(), marks=[pytest.mark.runs("kernel direct"), pytest.mark.slow]),
]


def two_doses(days, events, space=None, mu=0.0):
    doses = {
        "dose1": jg.Transfer("S", "V1", at=days, count=1000),
        "dose2": jg.Transfer("V1", "V2", follows="dose1", after=21),
    }
    return jg.Model(
        space or jg.WellMixed(), ("S", "V1", "V2", "I"), events, {}, mu, transfers=doses
    )


FALLING_ILL = two_doses(range(60), {"illness": jg.Transition("V1", "I", 0.02)})
#: 39 days' first doses are due by day 59, and of each so many are still well after three weeks.
SECOND_DOSES = 39 * 1000 * np.exp(-0.02 * 21)


def test_a_second_dose_goes_to_those_whose_own_wait_is_over():
    limit = jg.solve(FALLING_ILL, jg.Counts({"S": 10**6}), [20.5, 59])
    np.testing.assert_allclose(limit.totals["dose2"], [0, SECOND_DOSES], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_so_it_does_in_a_sampler(method):
    runs = jg.simulate(
        FALLING_ILL, jg.Counts({"S": 10**6}), [59], replicas=64, seed=0, method=method
    )
    assert_mean(runs.totals["dose2"], SECOND_DOSES)


def test_those_who_move_while_they_wait_get_their_dose_where_they_are():
    doses = {
        "dose1": jg.Transfer("S", "V1", at=1, share=1.0),
        "dose2": jg.Transfer("V1", "V2", follows="dose1", after=10),
    }
    one_way = jg.Network([[0, 1], [0, 0]])
    model = jg.Model(one_way, ("S", "V1", "V2"), {}, {}, {"V1": 0.1}, transfers=doses)
    limit = jg.solve(model, jg.Counts({"S": [1000, 0]}), [12])
    stayed = 1000 * np.exp(-1)
    np.testing.assert_allclose(limit.fields["V2"][0], [stayed, 1000 - stayed], rtol=1e-3)


def test_those_who_come_by_another_way_get_no_second_dose():
    doses = {
        "dose1": jg.Transfer("S", "V1", at=1, count=1000),
        "dose2": jg.Transfer("V1", "V2", follows="dose1", after=10),
    }
    events = {"illness": jg.Transition("V1", None, 0.05), "walk_in": jg.Birth("V1", 200.0)}
    model = jg.Model(jg.WellMixed(), ("S", "V1", "V2"), events, {}, transfers=doses)
    limit = jg.solve(model, jg.Counts({"S": 5000}), [12])
    assert limit.totals["dose2"][0] == pytest.approx(1000 * np.exp(-0.5), rel=1e-3)


UNDER_WAY = two_doses(range(-21, 30), {"waning": jg.Transition("V2", "S", 0.0)})
THREE_WEEKS_IN = jg.Counts({"S": 10**6, "V1": 21_000})


def test_a_campaign_that_began_before_t0_goes_on():
    limit = jg.solve(UNDER_WAY, THREE_WEEKS_IN, [9, 20, 100])
    np.testing.assert_allclose(limit.totals["dose2"], [10_000, 21_000, 51_000], rtol=1e-4)
    assert limit.totals["V1"][-1] == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_so_it_goes_on_in_a_sampler(method):
    runs = jg.simulate(UNDER_WAY, THREE_WEEKS_IN, [9, 20, 100], replicas=8, seed=0, method=method)
    np.testing.assert_allclose(runs.totals["dose2"], [[10_000, 21_000, 51_000]] * 8, atol=1)
    assert not runs.totals["V1"][:, -1].any()


def vaccinating(sites, jab):
    waning = {"waning": jg.Transition("V", "S", 0.0)}
    return jg.Model(jg.Network(np.zeros((sites, sites))), "SV", waning, {}, transfers={"jab": jab})


@pytest.mark.runs("kernel leap")
def test_a_shared_share_of_under_one_animal_a_herd_is_rounded_at_random():
    jab = jg.Transfer("S", "V", at=range(1, 11), count=500, share=0.03, shared=True)
    runs = jg.simulate(vaccinating(40, jab), jg.Counts({"S": 30}), [11], replicas=256, seed=0)
    assert_mean(runs.totals["jab"], 1200 * (1 - 0.97**10))


def test_a_supply_of_five_billion_is_given_to_the_last_dose():
    jab = jg.Transfer("S", "V", shared=True, at=range(1, 201), count=3e7, supply=5e9)
    runs = jg.simulate(vaccinating(8, jab), jg.Counts({"S": 10**9}), [100, 201], replicas=3, seed=0)
    assert runs.totals["jab"].tolist() == [[3 * 10**9, 5 * 10**9]] * 3
