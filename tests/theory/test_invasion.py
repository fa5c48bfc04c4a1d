"""Outbreak chances, growth rates and front speeds, against closed forms and simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.theory import front_speed, growth_rate, outbreak_probability

TOWN, PEOPLE = jg.WellMixed(), jg.Counts({"S": 10_000})


def test_two_sites_match_the_jump_chains_fixed_point():
    beta, dies_out = np.array([0.5, 0.2]), np.zeros(2)
    for _ in range(2000):
        dies_out = (0.25 + beta * dies_out**2 + 0.05 * dies_out[::-1]) / (0.3 + beta)
    towns = jg.sir(jg.Network([[0, 1], [1, 0]]), beta, 0.25, mu=0.05)
    np.testing.assert_allclose(outbreak_probability(towns, PEOPLE), 1 - dies_out, atol=1e-7)
    np.testing.assert_allclose(1 - dies_out, [0.437616, 0.164613], atol=1e-6)
    right = np.linalg.eigvals([[0.2, 0.05], [0.05, -0.1]]).max()
    assert growth_rate(towns, PEOPLE) == pytest.approx(right)
    assert not outbreak_probability(towns.with_params(beta=0.2), PEOPLE).any()
    jg.plot.outbreak_chances(towns, outbreak_probability(towns, PEOPLE))


def test_stages_and_a_latent_period_that_may_end_in_death():
    model = jg.seir(TOWN, beta=0.5, alpha=0.25, sigma=0.5).extend(
        transitions={
            "recovery": jg.Transition("I", "R", "alpha", stages=4),
            "death": jg.Transition("E", None, 0.1),
        }
    )
    right = scipy.optimize.brentq(lambda u: (1 - (1 + u / 2) ** -4) / 1.2 - u, 0.01, 1)
    assert outbreak_probability(model, PEOPLE) == pytest.approx(right, abs=1e-7)
    assert outbreak_probability(model, PEOPLE, compartment="I") == pytest.approx(1.2 * right)

    def lotka(r):
        return 0.5 / (0.6 + r) * 0.5 * (1 - (1 + r) ** -4) / r - 1

    assert growth_rate(model, PEOPLE) == pytest.approx(scipy.optimize.brentq(lotka, 0.01, 1))


@pytest.mark.slow
def test_a_fixed_infectious_period():
    model = jg.varying_infectivity(TOWN, 0.5, jg.Infectivity(lambda age, _: age < 4))
    right = scipy.optimize.brentq(lambda u: 1 - np.exp(-2 * u) - u, 0.01, 1)
    assert outbreak_probability(model, PEOPLE) == pytest.approx(right, abs=1e-3)
    right = scipy.optimize.brentq(lambda r: 0.5 * (1 - np.exp(-4 * r)) - r, 0.01, 1)
    assert growth_rate(model, PEOPLE) == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_groups_that_commute_and_shed_take_off_as_often_as_replicas_do():
    towns = jg.Network(np.zeros((2, 2)))
    rule = jg.Commuting([[0.8, 0.2], [0.1, 0.9]])
    events = {
        "infection": jg.Infection("S", "I", "I", "beta", rule, among=("S", "I", "R")),
        "drinking": jg.Infection("S", "I", "W", 0.1, among=("S", "I", "R")),
        "recovery": jg.Transition("I", "R", 0.5),
        "shedding": jg.Birth("W", 0.5, per="I"),
        "decay": jg.Transition("W", None, 0.4),
    }
    model = jg.Model(towns, "SIRW", events, {"beta": [0.5, 0.1]})
    model = model.stratify("age", ["young", "old"], [[2, 0.5], [0.5, 0.2]])
    first = np.eye(4, dtype=int).reshape(4, 2, 2)
    start = jg.Draws({"S": 10**6 - first, "I": first})
    until = "I + W == 0 or R >= 40"
    runs = jg.simulate(model, start, [999.0], until=until, replicas=4000, seed=0, method=jg.Exact())
    took_off = (runs.totals["R"][:, 0] >= 40).reshape(-1, 4)
    for share, chance in zip(took_off.T, outbreak_probability(model, start).ravel()):
        assert_mean(share, chance)


def test_a_front_on_a_lattice_has_the_least_speed_of_its_exponentials():
    model = jg.seir(jg.Grid((40, 3), extent=(80, 3)), beta=0.5, alpha=0.25, sigma=0.4, mu={"I": 2})

    def speed(steepness):
        spreading = 0.5 * (2 * np.cosh(2 * steepness) - 2)
        return np.linalg.eigvals([[-0.4, 0.5], [0.4, spreading - 0.25]]).max() / steepness

    right = scipy.optimize.minimize_scalar(speed, bounds=(0.01, 3)).fun
    assert front_speed(model, PEOPLE) == pytest.approx(right, rel=1e-6)
    assert front_speed(model.with_params(beta=0.2), PEOPLE) == 0
    with pytest.raises(ValueError, match="same people and rates"):
        front_speed(model.with_params(beta=lambda x, y: 0.5 + x / 99), PEOPLE)


@pytest.mark.slow
def test_a_front_by_a_kernel_has_the_speed_of_the_moment_generating_function():
    bell = jg.KernelContact(lambda r: jnp.exp(-(r**2) / 2))
    model = jg.sir(jg.Torus(800, extent=40.0), 0.5, 0.25, contact=bell)
    right = scipy.optimize.minimize_scalar(
        lambda x: (0.5 * np.exp(x**2 / 2) - 0.25) / x, bounds=(0.1, 3)
    )
    assert front_speed(model, PEOPLE) == pytest.approx(right.fun, rel=2e-3)


@pytest.mark.slow
def test_a_simulated_front_nears_the_limits_speed_as_sites_grow():
    model = jg.sir(jg.Grid(200, extent=200.0), 1.0, 0.25, mu={"I": 0.5})
    shortfalls = []
    for people in (100, 10**4, 10**8):
        start = jg.Counts({"S": people, "I": np.eye(200, dtype=int)[0] * people // 4})
        runs = jg.simulate(
            model, start, [60.0, 130.0], replicas=8, seed=0, method=jg.TauLeap(0.125)
        )
        sites_reached = (runs.mean["R"] / runs.mean["R"][1, 20]).sum(axis=1)
        shortfalls.append(1 - np.diff(sites_reached)[0] / 70 / front_speed(model, start))
    assert shortfalls == sorted(shortfalls, reverse=True) and 0 < shortfalls[-1] < 0.04
