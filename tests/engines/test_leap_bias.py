"""Models on which splitting goes wrong unless the step or the draw allows for them."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from reference import assert_mean, patch_ode, sir_events

import jaxgrid as jg

TOWNS = np.array([[0.0, 1], [1, 0]])


@pytest.mark.parametrize("varying", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.runs("XLA leap", "kernel leap")
def test_mixing_towns_of_unlike_growth(varying):
    for beta, mu, immune in (((0.5, 0.2), 1, 0), ((0.6, 0.1), 20, 0), ((0.6, 0.6), 2, 0.8)):
        first = np.array([[1e9, 1e9 * (1 - immune)], [1e5, 1e5], [0, 1e9 * immune]]).round()
        rate = (
            jg.Varying(lambda t, b=beta: jnp.array(b) + 0 * t, 0.6) if varying else np.array(beta)
        )
        model = jg.sir(jg.Network(TOWNS), rate, 0.25, {"I": mu})
        true = patch_ode(
            first, sir_events(np.array(beta), 0.25), TOWNS, (0, mu, 0), [50.0], "LSODA"
        )
        runs = jg.simulate(model, jg.Counts(dict(zip("SIR", first))), [50.0], replicas=16, seed=0)
        assert runs.totals["I"].mean() == pytest.approx(true[0, 1].sum(), rel=0.01)


@pytest.mark.runs("kernel leap")
def test_twin_strains_stay_level():
    events = {f"catch_{c}": jg.Infection("S", c, c, "beta") for c in "IJ"}
    events |= {f"cure_{c}": jg.Transition(c, "S", "alpha") for c in "IJ"}
    model = jg.Model(jg.WellMixed(), "SIJ", events, {"beta": 1.0, "alpha": 0.25})
    start = jg.Counts({"S": 10**6, "I": 10**5, "J": 10**5})
    totals = jg.simulate(model, start, [3650.0], replicas=256, seed=0).totals
    assert_mean(totals["I"] / (totals["I"] + totals["J"]), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.TauLeap(1.0), jg.Euler(1.0)], ids=str)
@pytest.mark.runs("kernel Euler", "kernel leap")
def test_competing_exits_take_their_shares_at_any_step(method):
    rates = {"a": 5.0, "b": 0.05, "c": 1e-8}
    events = {name: jg.Transition("I", None, name) for name in rates}
    model = jg.Model(jg.WellMixed(), "I", events, rates)
    totals = jg.simulate(
        model, jg.Counts({"I": 10**9}), [50.0], replicas=1000, seed=0, method=method
    ).totals
    for name, rate in rates.items():
        assert_mean(totals[name], 1e9 * rate / sum(rates.values()), bias=1e-6)


@pytest.mark.runs("kernel leap")
def test_a_cycle_of_compartments_is_second_order():
    rates = {"AB": 0.5, "BC": 0.3, "CA": 0.2, "BA": 0.4}
    events = {name: jg.Transition(*name, name) for name in rates}
    model, start = jg.Model(jg.WellMixed(), "ABC", events, rates), jg.Counts({"A": 10**9})
    true = (
        1e9
        * scipy.linalg.expm(2 * np.array([[-0.5, 0.5, 0], [0.4, -0.7, 0.3], [0.2, 0, -0.2]]))[0, 2]
    )
    errors = [
        jg.simulate(model, start, [2.0], replicas=256, seed=0, method=jg.TauLeap(dt)).mean["C"][0]
        - true
        for dt in (0.5, 0.25)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)
