"""Model B: Brownian individuals on the torus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_mean, master_equation, sir_events

import jaxgrid as jg


def bump(r):
    return jnp.maximum(1 - (r / 0.25) ** 2, 0)


def crowd(x, y):
    return 1 + 0.6 * np.cos(2 * np.pi * x)


def patch(x, y):
    return (x < 0.5) & (y < 0.25)


def wave(x, y):
    return jnp.cos(2 * np.pi * y) + jnp.sin(2 * np.pi * x)


TORUS, PEOPLE = jg.Torus((24, 24)), 2880
START = jg.Densities(
    {
        "S": lambda x, y: crowd(x, y) * (1 - 0.4 * patch(x, y)),
        "I": lambda x, y: crowd(x, y) * 0.4 * patch(x, y),
    },
    per_site=PEOPLE / 24**2,
)


@pytest.mark.slow
@pytest.mark.runs("individuals")
def test_a_constant_kernel_gives_well_mixed_sir():
    model = jg.sir(jg.Torus((2, 2)), 1.5, 0.5, 0.1, jg.SharedContact(lambda r: 1.0))
    start = jg.Counts({"S": 3, "I": [[2, 0], [0, 0]]})
    runs = jg.simulate(model, start, [2.0], replicas=20_000, seed=0, method=jg.Exact())
    law = master_equation([[12], [2], [0]], sir_events(1.5, 0.5), np.zeros((1, 1)), (0, 0, 0), 2.0)
    for k, key in enumerate("SIR"):
        for power in (1, 2):
            assert_mean(
                runs.totals[key] ** power, sum(p * state[k] ** power for state, p in law.items())
            )


@pytest.mark.slow
@pytest.mark.runs("individuals")
def test_positions_are_brownian_and_agree_with_the_fields():
    torus = jg.Torus((4, 2), extent=(8.0, 4.0))
    model = jg.sir(torus, 0.5, 0.2, {"S": 0.02, "I": 0.02, "R": 0.02}, jg.SharedContact(bump))
    run = jg.sample(
        model,
        jg.Counts({"S": 900, "I": 100}),
        [0.0, 1.0, 3.0],
        jax.random.key(0),
        method=jg.Exact(),
    )
    steps = (np.diff(run.positions, axis=0) + [4, 2]) % [8, 4] - [4, 2]
    assert_mean(np.moveaxis(steps, 1, 0) ** 2, 2 * 0.02 * np.array([[1.0], [2.0]]))
    ill = np.asarray(run.positions[-1])[run.states[-1] == 1]
    np.testing.assert_array_equal(
        np.histogram2d(*ill.T, (4, 2), ((0, 8), (0, 4)))[0], run.fields["I"][-1]
    )


@pytest.mark.slow
@pytest.mark.runs("individuals")
def test_births_and_deaths_and_the_capacity():
    events = {
        "birth": jg.Birth("X", "nu", "X"),
        "arrival": jg.Birth("X", "arrivals"),
        "death": jg.Transition("X", None, "delta"),
    }
    params = {"nu": 0.2, "arrivals": [0.0, 3.0], "delta": jg.Varying(lambda t: 0.3 + 0 * t, 0.5)}
    model, start = jg.Model(jg.Torus(2), ("X",), events, params), jg.Counts({"X": 50})
    runs = jg.simulate(
        model, start, [5.0], replicas=2000, seed=0, method=jg.Exact(), keep_fields=True
    )
    assert_mean(runs.fields["X"][:, 0], 50 * np.exp(-0.5) + np.array([0, 30]) * -np.expm1(-0.5))
    with pytest.raises(jg.SimulationError, match="capacity"):
        jg.simulate(model, start, [5.0], replicas=100, seed=0, method=jg.Exact(capacity=110))


def test_a_rule_without_meaning_at_a_point_names_the_engines_that_serve_it():
    model = jg.sir(TORUS, 1.0, 0.4, contact=jg.KernelContact(bump))
    with pytest.raises(ValueError, match="TauLeap and solve"):
        jg.simulate(model, START, [1.0], replicas=1, seed=0, method=jg.Exact())
