"""Best plans, against brute force with SciPy."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.signal

import jaxgrid as jg

slow = pytest.mark.slow
START = jg.Counts({"S": 9900, "I": 100})


def infected_with_a_lockdown(day):
    state = [0.99, 0.01]
    for length, beta in ((day, 0.5), (20, 0.25), (380 - day, 0.5)):

        def slope(t, y, beta=beta):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.25) * y[1]]

        state = scipy.integrate.solve_ivp(slope, (0, length), state, rtol=1e-10, atol=1e-14).y[
            :, -1
        ]
    return 0.99 - state[0]


@slow
def test_the_best_day_for_a_lockdown_from_a_flat_first_guess():
    right = scipy.optimize.minimize_scalar(infected_with_a_lockdown, bounds=(5, 25))
    assert (right.x, right.fun) == pytest.approx((14.38, 0.5985), abs=0.005)
    closed = {"infection": jg.Infection("S", "I", "I", "where(day <= t < day + 20, 0.25, 0.5)")}
    model = jg.sir(jg.WellMixed(), 0.5, 0.25).extend([], closed, params={"day": 50.0})
    ts = np.arange(0.0, 401, 4)
    plan = jg.optimize(model, START, ts, minimize="infection", controls={"day": (0, 100)})
    assert plan.converged and plan.params["day"] == pytest.approx(right.x, abs=0.1)
    assert plan.value == pytest.approx(1e4 * right.fun, rel=2e-4)
    assert plan.check().loc["doing nothing", "averted"] == pytest.approx(7902 - 5985, rel=0.05)
    assert "doing nothing: day = 401" in plan.summary() and len(plan.plot().lines) == 3


def final_size(people, doses):
    def excess(size):
        return (people - 10 - doses) * -np.expm1(-2 * (size + 10) / people) - size

    return scipy.optimize.brentq(excess, 0, people)


PEOPLE = np.array([10_000, 12_000])
TOWNS = jg.sir(jg.Network(np.zeros((2, 2))), 0.5, 0.25).extend(
    transfers={"jab": jg.Transfer("S", "R", at=0, count="doses")}, params={"doses": [3000, 3000]}
)


def doses(**options):
    start, controls = jg.Counts({"S": PEOPLE - 10, "I": 10}), {"doses": (0, 6000)}
    return jg.optimize(TOWNS, start, [2000.0], minimize="infection", controls=controls, **options)


@slow
def test_doses_between_two_towns_where_the_even_split_is_poor():
    splits = np.arange(0, 6001, 10)
    sizes = np.array([final_size(10_000, x) + final_size(12_000, 6000 - x) for x in splits])
    assert len(scipy.signal.argrelmin(sizes)[0]) == 2 and sizes.min() < 0.95 * sizes[300]
    plan = doses(subject_to=["jab <= 6000"])
    assert plan.converged and plan.value == pytest.approx(sizes.min(), rel=1e-3)
    best = splits[sizes.argmin()]
    np.testing.assert_allclose(plan.params["doses"], [best, 6000 - best], atol=60)
    assert plan.params["doses"].sum() <= 6000.6 and plan.to_xarray()["doses"].dims == ("site",)
    np.testing.assert_array_equal(plan.model.params["doses"], plan.params["doses"])


@slow
def test_a_constraint_that_cannot_be_met_is_reported():
    with pytest.warns(
        UserWarning, match="'jab >= 20000' cannot be met: at best, 20,000 stands against 12,000"
    ):
        plan = doses(subject_to="jab >= 20000")
    assert not plan.converged and "INFEASIBLE" in repr(plan)


def waning():
    events = {"come": jg.Transition("A", "S", "rate"), "wane": jg.Transition("V", None, 0.1)}
    jab = {"jab": jg.Transfer("S", "V", at=1, share=0.5)}
    return jg.Model(jg.WellMixed(), "ASV", events, {"rate": 0.2}, transfers=jab)


@pytest.mark.parametrize("replicas", [None, pytest.param(200, marks=slow)])
def test_the_time_of_a_transfer(replicas):
    def cost(day):
        return 500 * -np.expm1(-0.2 * day) * (np.exp(-0.1 * (20 - day)) - 0.9)

    right = scipy.optimize.minimize_scalar(cost, bounds=(0, 19))
    options = {"minimize": "V - 0.9 * jab", "controls": {"jab.at": (0, 19)}, "replicas": replicas}
    plan = jg.optimize(waning(), jg.Counts({"A": 1000}), [20.0], **options)
    assert plan.params["jab.at"] == pytest.approx(right.x, abs=1.0 if replicas else 0.03)
    assert plan.value == pytest.approx(right.fun, rel=0.03 if replicas else 1e-4)


@slow
def test_a_plan_under_a_fits_uncertainty():
    model, start = waning(), jg.Counts({"A": 1000})
    fit = jg.calibrate(model, start, jg.Observations([0.5], {"come": [30]}), fit="rate")
    plan = jg.optimize(
        model, start, [5.0], minimize="abs(S - 400)", controls={"jab.at": (0, 5)}, under=fit
    )
    draws = fit.draws(32)["rate"]
    come = 1000 * -np.expm1(-np.outer([plan.params["jab.at"], 5], draws))
    assert plan.value == pytest.approx(np.abs(come[1] - come[0] / 2 - 400).mean(), rel=1e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"controls": {"rate": (1, 0)}}, "at most its high end"),
        ({"controls": {"rate": 1}}, "a pair"),
        ({"controls": {"rat": (0, 1)}}, "controls"),
        ({"subject_to": ["V + 1"]}, "comparisons"),
        ({"minimize": "W"}, "not a key"),
    ],
)
def test_a_slip_in_a_plan_is_named(options, message):
    options = {"minimize": "V", "controls": {"rate": (0, 1)}} | options
    with pytest.raises(ValueError, match=message):
        jg.optimize(waning(), jg.Counts({"A": 1000}), [5.0], **options)
