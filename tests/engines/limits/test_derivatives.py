"""Derivatives are right or refused, and a limit's outcomes work under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

SIR, START = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10})
TS = np.arange(201.0)


def test_a_sampler_refuses_a_derivative_and_says_what_to_use():
    key, method = jax.random.key(0), jg.Euler(1.0)

    def recovered(model):
        return 1.0 * jg.sample(model, START, [20.0], key, method=method).totals["R"][-1]

    def advanced(beta):
        state = jg.init(SIR, START, key)
        return 1.0 * jg.advance(SIR.with_params(beta=beta), state, 5.0, method=method).counts["R"]

    for slope in (
        jax.grad(jax.jit(lambda b: recovered(SIR.with_params(beta=b)))),
        jax.jacfwd(advanced),
    ):
        with pytest.raises(TypeError, match="no derivative.*jg.solve"):
            slope(0.5)
    held = jax.grad(lambda b: b * recovered(jax.lax.stop_gradient(SIR.with_params(beta=b))))
    assert held(0.5) == recovered(SIR) > 0


@pytest.mark.slow
def test_outcomes_have_derivatives():
    """The final size solves log(990 / s) = R0 (1000 - s) / 1000, whose slope in β is 1,065."""

    def outcomes(beta):
        limit = jg.solve(SIR.with_params(beta=beta), START, TS)
        return jnp.stack([limit.final_size(), 1000 * limit.attack_rate(), limit.peak_size()])

    final, attack, peak = jax.jacfwd(outcomes)(0.5)
    assert final == pytest.approx(1065, rel=1e-3) and attack == pytest.approx(1065, rel=1e-3)
    assert peak == pytest.approx(float((outcomes(0.5) - outcomes(0.4995))[2]) / 0.0005, rel=0.01)


@pytest.mark.slow
def test_runs_out_of_vmap_each_have_their_own_outcomes():
    def run(beta):
        limit = jg.solve(SIR.with_params(beta=beta), START, TS)
        return limit, limit.peak_time(), limit.arrival_time("R", 100)

    runs, peaks, arrivals = jax.vmap(run)(np.linspace(0.4, 0.9, 5))
    right = TS[np.argmax(runs.totals["I"], axis=1)]
    np.testing.assert_array_equal([runs.peak_time(), peaks], [right, right])
    np.testing.assert_array_equal(runs.arrival_time("R", 100), arrivals)
    assert runs.to_dataframe().shape == (5 * 201, 5) and runs.to_xarray()["I"].shape == (5, 201)


def radius(beta, mu, alpha=0.25):
    sites = len(beta)
    links = np.eye(sites, k=1) + np.eye(sites, k=-1)
    leaving = alpha * np.eye(sites) + mu * sites**2 * (np.diag(links.sum(axis=1)) - links)
    return np.abs(np.linalg.eigvals(np.diag(beta) @ np.linalg.inv(leaving))).max()


@pytest.mark.parametrize("sites", [4, pytest.param(128, marks=pytest.mark.slow)])
def test_r0_has_a_first_derivative_and_no_second(sites):
    beta = np.where(np.arange(sites) < sites / 8, 0.5, 0.2)
    model = jg.sir(jg.Grid(sites), beta, 0.25, 0.01)

    def number(mu):
        return jg.theory.reproduction_number(model.with_params(mu=mu), START)

    value, slope = jax.value_and_grad(number)(0.01)
    assert value == pytest.approx(radius(beta, 0.01), rel=1e-3)
    assert slope == pytest.approx((radius(beta, 0.0101) - radius(beta, 0.0099)) / 2e-4, rel=0.01)
    with pytest.raises(TypeError, match="first derivative only"):
        jax.hessian(number)(0.01)


@pytest.mark.slow
def test_a_filters_r_is_right_where_migration_is_fast():
    beta = np.where(np.arange(128) < 16, 0.5, 0.2)
    model, start = jg.sir(jg.Grid(128), beta, 0.25, 0.01), jg.Counts({"S": 10**6, "I": 1})
    data, noise = jg.Observations([0.1], {"I": [128]}), jg.noise.NegativeBinomial(2.0)
    filtered = jg.particle_filter(model, start, data, noise=noise, particles=8)
    assert filtered.reproduction_number([0.5]) == pytest.approx(radius(beta, 0.01), rel=2e-3)


@pytest.mark.slow
def test_a_second_derivative_is_refused_in_what_moves_a_jump_and_right_elsewhere():
    leave = {"leave": jg.Transition("I", None, "a * (t > day)")}
    model, start = (
        jg.Model(jg.WellMixed(), "I", leave, {"a": 0.5, "day": 1.0}),
        jg.Counts({"I": 100}),
    )

    def left(model):
        return jg.solve(model, start, [3.0]).totals["I"][0]

    def twice(function, x):
        return jax.jacfwd(jax.jacfwd(function))(x)

    with pytest.raises(TypeError, match="no second derivative in day"):
        twice(lambda day: left(model.with_params(day=day)), 1.0)
    assert twice(lambda a: left(model.with_params(a=a)), 0.5) == pytest.approx(400 / np.e, rel=0.01)
    plain = jg.Model(jg.WellMixed(), "I", {"leave": jg.Transition("I", None, "a")}, {"a": 0.5})
    scheduled = lambda day: left(plain.with_params(a=jg.Schedule([0.0, day], [0, 0.5])))  # noqa: E731
    assert twice(scheduled, 1.0) == pytest.approx(25 / np.e, rel=0.01)


def test_a_traced_constant_that_is_no_keyword_of_its_curve_is_refused():
    def infected(constant):
        law = jg.Infectivity(lambda age, _: jnp.exp(-age / constant))
        model = jg.varying_infectivity(jg.WellMixed(), 0.5, law)
        return jg.solve(model, START, [10.0]).totals["I"][0]

    with pytest.raises(TypeError, match="constant of the infectivity curve"):
        jax.jit(jax.grad(infected))(2.0)


@pytest.mark.slow
def test_a_spent_supply_leaves_no_variance():
    jab = jg.Transfer("S", "V", at=range(1, 21), share=0.1, supply=5000)
    model = jg.Model(jg.WellMixed(), "SV", {}, {}, transfers={"jab": jab})
    found = jg.fluctuations(model, jg.Counts({"S": 10000}), [3.0, 10.0])
    early = scipy.stats.binom(10000, 1 - 0.9**3).var()
    for key in ("V", "jab.given"):
        np.testing.assert_allclose(found.variance(key), [early, 0], rtol=1e-4, atol=0.01)


@pytest.mark.slow
def test_draws_that_disagree_on_a_switch_are_solved_apart_or_refused():
    events = {"c": jg.Birth("A", "where(on, 0, 100)")}
    model = jg.Model(jg.WellMixed(), "A", events, {"on": jg.Switch("0", "0")})
    start = jg.Draws({"A": [200, 0, 0, 40]}, latent={"on": [1, 0, 0, 0]})
    assert jg.solve(model, start, [1.0]).totals["A"][0] == pytest.approx(60 + 75)
    with pytest.raises(ValueError, match="'on' is on in some"):
        jg.fluctuations(model, start, [1.0])
    assert np.isnan(jax.jit(lambda start: jg.solve(model, start, [1.0]).totals["A"][0])(start))
