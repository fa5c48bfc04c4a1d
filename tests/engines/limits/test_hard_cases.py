"""Small numbers, steady states, jumps and thresholds, in the limits and their derivatives."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgrid as jg

ONE, slow = jg.WellMixed(), pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("ts", [[63.0], np.arange(7.0, 64, 7)], ids=["end", "weekly"])
def test_imports_into_an_empty_compartment(ts):
    model = jg.sir(ONE, 0.5, 0.25).extend(
        transitions={"in": jg.Birth("I", "eps")}, params={"eps": 0.1}
    )

    def slope(_, y):
        caught = 0.5 * y[0] * y[1] / y.sum()
        return [-caught, caught - 0.25 * y[1] + 0.1, 0.25 * y[1]]

    true = solve_ivp(slope, (0, 63), [6e7, 0, 0], "DOP853", rtol=1e-11, atol=1e-12).y[1, -1]
    assert jg.solve(model, jg.Counts({"S": 6e7}), ts).totals["I"][-1] == pytest.approx(
        true, rel=2e-4
    )


def lockdown(days, space=ONE):
    """I falls by e^-0.2 a day, then grows by e^0.35 a day until it is back at 1,000."""
    beta = jg.Schedule([0, days], [0.05, 0.6])
    return jg.solve(
        jg.sir(space, beta, 0.25), jg.Counts({"S": 1e9, "I": 1000}), [days * (1 + 0.2 / 0.35)]
    )


def test_a_trough_is_followed_to_1e_minus_20_and_a_deeper_one_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert lockdown(260).totals["I"][0] == pytest.approx(1000, rel=1e-3)  # down to 3e-20
        # Here I falls as far, and nothing depends on it.
        jg.solve(
            jg.sir(ONE, jg.Schedule([0, 9], [0.5, 0.5]), 0.25),
            jg.Counts({"S": 990, "I": 10}),
            [3000.0],
        )
    for days in (330, 600):  # to 2e-26, and to less than a float32 holds
        with pytest.warns(UserWarning, match="fell below 1e-20"):
            lockdown(days)


@slow
def test_calibrate_follows_a_trough_and_takes_atol():
    model, start = (
        jg.sir(ONE, jg.Schedule([0, 120], [0.05, 0.5]), 0.25),
        jg.Counts({"S": 1e9, "I": 1000}),
    )
    ts = np.array([10.0, 190, 195, 200])
    data = jg.Observations(ts, {"I": 1000 * np.exp(np.maximum(-0.2 * ts, -24 + 0.35 * (ts - 120)))})
    for atol in (None, 1e-15):
        fit = jg.calibrate(model, start, data, fit="beta[1]", atol=atol)
        assert fit.params["beta[1]"] == pytest.approx(0.6, rel=1e-3)


@pytest.mark.slow
def test_gradients_where_the_solution_stands_still():
    def ill(beta, first, susceptible, end):
        start = jg.Densities({"S": susceptible, "I": first})
        return jg.solve(jg.sis(ONE, beta, 0.25), start, end[None]).totals["I"][0]

    slopes = jax.jit(jax.jacfwd(ill, (0, 1)))
    # At the endemic level I = N (1 - α / β). With nobody ill, a first case grows as e^(t / 4).
    assert slopes(0.5, 5000.0, 5000.0, 360.0)[0] == pytest.approx(1e4, rel=1e-3)
    assert slopes(0.5, 0.0, 1e6, 30.0)[1] == pytest.approx(np.exp(7.5), rel=1e-3)


def decay(rate, **params):
    return jg.Model(ONE, "X", {"loss": jg.Transition("X", None, rate)}, params)


def left(model, ts, **options):
    return jg.solve(model, jg.Counts({"X": 10_000}), ts, **options).totals["X"][-1]


JUMPS = {
    "schedule": lambda day: decay("r", r=jg.Schedule(jnp.stack([0.0, day]), [0.0, 0.1])),
    "formula": lambda day: decay("where(t > day, r, 0)", r=0.1, day=day),
    "threshold": lambda day: decay("where(X < 1e4 * exp(-day / 10), 0.2, 0.1)", day=day),
}


@pytest.mark.parametrize(
    "kind", ["schedule", *(pytest.param(k, marks=slow) for k in list(JUMPS)[1:])]
)
def test_the_gradient_in_the_time_of_a_jump_that_is_also_an_output(kind):
    """The rate rises by 0.1 on that day, so log X(30) gains 0.1 for each day of delay."""
    slope = jax.grad if kind == "threshold" else jax.jacfwd
    for day in (20.0, 13.37, 5.0, 10.0):
        found = slope(lambda d: jnp.log(left(JUMPS[kind](d), np.arange(31.0))))(day)
        assert found == pytest.approx(0.1, rel=5e-3)


@pytest.mark.slow
def test_a_ward_that_stays_full():
    events = {
        "admit": jg.Transition("I", "H", "h * (H < beds)"),
        "leave": jg.Transition("H", None, "r"),
    }
    model = jg.Model(ONE, "IH", events, {"h": 0.1, "r": 0.1, "beds": 200})
    limit = jg.solve(model, jg.Counts({"I": 5000}), [10.0, 30.0]).totals
    np.testing.assert_allclose(limit["H"], 200, rtol=1e-3)
    assert np.diff(limit["admit"])[0] == pytest.approx(0.1 * 200 * 20, rel=1e-3)


@pytest.mark.slow
def test_jit_does_not_round_a_schedules_times():
    for t0, at, width in ((2020.5, 0.25, 1 / 365), (738000.0, 30.3, 0.1), (45000.0, 300.0, 1e-3)):
        model = decay("r", r=jg.Schedule([t0, t0 + at, t0 + at + width], [0, 1 / width, 0]))
        found = jax.jit(lambda m, t0=t0, at=at: left(m, [t0 + 2 * at], t0=t0))(model)
        assert found == pytest.approx(1e4 / np.e, rel=1e-4)


@pytest.mark.slow
def test_a_repeating_schedule_and_a_series_have_their_integrals():
    weekly = decay("r", r=jg.Schedule([100, 105], [0.01, 0.08], period=7))
    # From day 3, which is day 1 of a week: 4 days low, 2 high, and then two whole weeks.
    for solved in (lambda m: left(m, [23.0], t0=3.0), jax.jit(lambda m: left(m, [23.0], t0=3.0))):
        assert solved(weekly) == pytest.approx(1e4 * np.exp(-0.2 - 2 * 0.21), rel=1e-4)
    tent = decay("r", r=jg.Series([2, 3, 7], [0.1, 0.3, 0.0]))
    assert left(tent, [10.0]) == pytest.approx(1e4 * np.exp(-0.2 - 0.2 - 0.6), rel=1e-4)


@pytest.mark.slow
def test_a_jump_inside_a_varying_is_found():
    box = decay("r", r=jg.Varying(lambda t: jnp.where((t >= 200.3) & (t < 201.3), 1.0, 0.0), 1.0))
    start = jg.Counts({"X": 10_000})
    for end in (365.0, 10_950.0):
        assert left(box, [end]) == pytest.approx(1e4 / np.e, rel=1e-3)
        runs = jg.simulate(box, start, [end], replicas=256, seed=0, method=jg.TauLeap(5.0))
        assert runs.totals["X"].mean() == pytest.approx(1e4 / np.e, rel=5e-3)
    variance = jg.fluctuations(box, start, [365.0]).variance("X")[0]
    assert variance == pytest.approx(1e4 / np.e * (1 - 1 / np.e), rel=5e-3)


@slow
@pytest.mark.parametrize("mu", [1.0, 50.0])
def test_fluctuations_between_unlike_sites_solve_the_lyapunov_equation(mu):
    beta, flow = np.array([0.6, 0.1]), np.array([[-1, 1], [1, -1]])
    drift = np.diag(beta - 0.25) + mu * flow

    def slope(_, y):
        mean, v = y[:2], y[2:].reshape(2, 2)
        noise = np.diag((beta + 0.25) * mean) - mu * mean.sum() * flow
        return np.append(drift @ mean, drift @ v + v @ drift.T + noise)

    true = solve_ivp(slope, (0, 40), [1e3, 1e3, 0, 0, 0, 0], "LSODA", rtol=1e-10, atol=1e-8).y[
        2:, -1
    ]
    model = jg.sir(jg.Network([[0, 1], [1, 0]]), beta, 0.25, mu)
    found = jg.fluctuations(model, jg.Counts({"S": 10**9, "I": 1000}), [40.0]).variance("I")[0]
    assert found == pytest.approx(true.sum(), rel=0.01)


@slow
@pytest.mark.parametrize("rate", ["beta / (1 + I / 500)", "beta * where(R > 2000, 0.3, 1)"])
@pytest.mark.runs("kernel direct")
def test_fluctuations_differentiate_a_formula(rate):
    model = jg.sir(ONE, 0.8, 0.25).extend(
        transitions={"infection": jg.Infection("S", "I", "I", rate)}
    )
    start, ts = jg.Counts({"S": 19_700, "I": 300}), [4.0, 12.0]
    runs = jg.simulate(model, start, ts, replicas=8000, seed=0, method=jg.Exact())
    np.testing.assert_allclose(
        jg.fluctuations(model, start, ts).variance("I"), runs.var["I"], rtol=0.07
    )


@slow
@pytest.mark.parametrize("sites", [1, 16], ids=["dense", "matrix-free"])
def test_an_implicit_solver_follows_one_case_in_a_hundred_million(sites):
    model = jg.si(jg.Grid(sites), 0.5, mu=1e-3)
    start = jg.Counts({"S": 10**8, "I": np.eye(sites, dtype=int)[0]})
    limit = jg.solve(model.extend(["V", "W"]), start, [10.0], solver=diffrax.Kvaerno3())
    assert limit.totals["I"][0] == pytest.approx(np.exp(0.5 * 10), rel=1e-3)
