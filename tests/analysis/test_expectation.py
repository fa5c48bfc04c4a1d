"""Slopes of an ensemble's mean, against closed forms and the jump chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg

slow = pytest.mark.slow


def assert_slopes(outcomes, at, right, bias=0.0):
    """`outcomes` gives each replica's, as a function of some values."""
    slopes = np.asarray(jax.jacfwd(outcomes)(jnp.asarray(at, float))).reshape(-1, np.size(at))
    error = slopes.std(axis=0) / np.sqrt(len(slopes))
    np.testing.assert_array_less(
        abs(slopes.mean(axis=0) - right), 4 * error + bias * np.abs(right) + 1e-4
    )
    np.testing.assert_array_less(error, 0.12 * np.abs(right))


def mean_final_size(beta, first):
    """In 1,000 people, by the jump chain."""
    reaches, mean = np.eye(1002)[first], first
    for susceptible in range(1000 - first, 0, -1):
        infects = beta * susceptible / (beta * susceptible + 250)
        for ill in range(1000, 1, -1):
            reaches[ill - 1] += (1 - infects) * reaches[ill]
        reaches = np.append([0, 0], infects * reaches[1:-1])
        mean += reaches.sum()
    return mean


@slow
@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()])
@pytest.mark.parametrize("first, right", [(1, 1348.5), (10, 1102.4)])
def test_the_slope_of_the_mean_final_size(method, first, right):
    difference = (mean_final_size(0.5001, first) - mean_final_size(0.4999, first)) / 2e-4
    assert difference == pytest.approx(right, abs=0.1)
    start, options = (
        jg.Counts({"S": 1000 - first, "I": first}),
        {"method": method, "by_replica": True},
    )

    def recovered(beta):
        model = jg.sir(jg.WellMixed(), beta, 0.25)
        return jg.expectation(model, start, [200.0], "R", replicas=40_000, **options)

    assert_slopes(recovered, 0.5, right, bias=0.02 * (method == jg.TauLeap()))


@pytest.mark.parametrize("method", [jg.Euler(0.01), pytest.param(jg.Exact(), marks=slow)])
def test_a_rate_that_drifts_births_and_the_outcomes_own_parameter(method):
    def cost(values):
        events = {"birth": jg.Birth("X", "a * t"), "death": jg.Transition("Y", None, "b")}
        params = dict(zip("abc", values))
        model = jg.Model(jg.WellMixed(), "XY", events, params, outputs={"cost": "c * X + Y"})
        options = {"replicas": 20_000, "method": method, "by_replica": True}
        return jg.expectation(model, jg.Counts({"Y": 10}), [1.0, 2.0], "cost", **options)

    assert_slopes(cost, [3.0, 0.5, 0.7], [0.7 * 2, -20 * np.exp(-1), 6], bias=0.01)


@slow
@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()])
def test_migration_a_field_and_a_number_of_doses(method):
    def still_there(values):
        model = jg.sir(jg.Network([[0, 1], [0, 0]]), 0.0, jnp.stack([values[0], 0.3]), mu=values[1])
        cure = {"cure": jg.Transfer("I", "R", at=0, count="doses")}
        model = model.extend(transfers=cure, params={"doses": values[2]})
        options = {"replicas": 20_000, "method": method, "by_replica": True}
        return jg.expectation(model, jg.Counts({"I": [40, 0]}), [1.0], first_site, **options)

    def first_site(run):
        return run.fields["I"][-1, 0]

    assert_slopes(still_there, [0.2, 0.5, 20.0], -np.exp(-0.7) * np.array([20, 20, 1]), bias=0.02)


def still_ill(alpha, count=10):
    model = jg.sir(jg.WellMixed(), 0.0, alpha)
    return jg.expectation(
        model, jg.Counts({"I": count}), [1.0], "I", replicas=99, method=jg.Euler(1)
    )


@pytest.mark.slow
def test_the_mean_is_that_of_simulate_and_no_slope_is_a_false_zero():
    model, options = jg.sir(jg.WellMixed(), 0.0, 0.5), {"seed": 0, "method": jg.Euler(1)}
    runs = jg.simulate(model, jg.Counts({"I": 10}), [1.0], replicas=99, **options)
    assert float(jax.jit(still_ill)(0.5)) == pytest.approx(runs.totals["I"].mean())
    assert np.isnan(jax.grad(still_ill)(0.0))
    for attempt in (lambda: jax.grad(still_ill, 1)(0.5, 10.0), lambda: jax.hessian(still_ill)(0.5)):
        with pytest.raises(TypeError, match="first derivative in the model's parameters"):
            attempt()
