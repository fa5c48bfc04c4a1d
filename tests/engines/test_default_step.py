"""The leap's default step follows what can really change, and keeps its accuracy."""

import numpy as np
import pytest
import scipy.integrate

import jaxgrid as jg
from jaxgrid.engines.methods import prepare
from jaxgrid.engines.reference.leap.splitting import speeds_by_piece

EVERYONE = ("S", "E", "I", "R")
PEOPLE = 1e8


def first_speed(model, counts):
    """One over the step at the start."""
    _, problem, _ = prepare(jg.TauLeap(), model, jg.Counts(counts), [1.0], 0.0)
    return float(speeds_by_piece(problem)[0])


def measles(waning):
    events = {
        "infection": jg.Infection("S", "E", "I", 3.0),
        "onset": jg.Transition("E", "I", 1 / 8),
        "recovery": jg.Transition("I", "R", 1 / 5),
    }
    if waning:
        events["waning"] = jg.Transition("R", "S", waning)
    return jg.Model(jg.WellMixed(), EVERYONE, events, {})


def cholera(unit):
    events = {
        "infection": jg.Transition("S", "I", "W / (W + K)"),
        "recovery": jg.Transition("I", "R", 0.2),
        "shedding": jg.Birth("W", "p", per=("I",)),
        "decay": jg.Transition("W", None, 0.25),
    }
    params = {"p": unit, "K": 1e5 * unit}
    return jg.Model(jg.WellMixed(), ("S", "I", "R", "W"), events, params, infected=("I", "W"))


@pytest.mark.parametrize("waning", [0.0, 1e-4])
def test_among_the_immune_the_step_is_that_of_the_exits(waning):
    model = measles(waning)
    assert first_speed(model, {"S": 1e6, "I": 10}) == pytest.approx(2 * 3.0 / 0.5)
    assert first_speed(model, {"S": 7e4, "I": 10, "R": 9.3e5}) == pytest.approx(2 * 0.2 / 0.25)


def test_a_reservoirs_unit_does_not_change_the_step():
    coarse, fine = (
        first_speed(cholera(unit), {"S": 1e8, "I": 100, "W": 400 * unit}) for unit in (1.0, 1e4)
    )
    loop = np.sqrt(1e8 * 1e5 / (400 + 1e5) ** 2)
    assert coarse == pytest.approx(4 * loop, rel=1e-3)
    assert fine == pytest.approx(coarse, rel=1e-3)


@pytest.mark.runs("kernel leap")
@pytest.mark.parametrize("waning, first", [(0.0, 0.13), (1e-3, 0.05), (0.1, 0.0)])
def test_means_stay_within_one_and_a_half_percent_of_their_peaks(waning, first):
    def slope(_, y):
        infection = 3.0 * y[0] * y[2]
        flows = np.array([waning * y[3], infection, y[1] / 8, y[2] / 5])
        return flows - np.roll(flows, -1)

    shares = np.array([first, 0.0, 1e-4, 1 - first - 1e-4])
    ts = np.arange(4.0, 240, 4)
    exact = scipy.integrate.solve_ivp(slope, (0, ts[-1]), shares, t_eval=ts, rtol=1e-9, atol=1e-13)
    start = jg.Counts(dict(zip(EVERYONE, np.round(PEOPLE * shares))))
    runs = jg.simulate(measles(waning), start, ts, replicas=64, seed=0)
    for name, path in zip(EVERYONE, exact.y):
        np.testing.assert_allclose(runs.mean[name] / PEOPLE, path, atol=0.015 * path.max())
