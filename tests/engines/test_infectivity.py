"""Model D in the exact sampler, the leap and the renewal equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import chi_square, corner_start, grid_hops, master_equation, sir_events

import jaxgrid as jg

EXPONENTIAL = jg.Infectivity.constant(4.0)
CURVES = {
    "fixed": jg.Infectivity.constant(4.0, np.inf),
    "latent": jg.Infectivity.latent(3.0, 4.0, 2.5),
    "hump": jg.Infectivity.hump(2.0, 8.0, 0.5),
    "own": jg.Infectivity(
        lambda age, period: age < period, lambda key: 4 * jax.random.exponential(key)
    ),
}


@pytest.mark.slow
def test_a_sampled_mean_is_as_good_at_either_precision_in_one_process():
    for is_wide in (True, False):
        with jax.enable_x64(is_wide):
            mean = CURVES["own"].mean_at(np.array([1.0, 4.0]))
        np.testing.assert_allclose(mean, np.exp([-0.25, -1]), atol=3e-5)


@pytest.mark.slow
@pytest.mark.runs("carriers")
def test_exact_with_exponential_periods_has_the_law_of_sir():
    first, mu = np.array([[2, 1, 0], [1, 0, 0], [0, 0, 0]]), (0.03, 0.08, 0.08)
    law = {}
    for state, p in master_equation(first, sir_events(0.9, 0.25), grid_hops((3,)), mu, 3.0).items():
        ever = (*state[:3], *np.add(state[3:6], state[6:]), *state[3:6])
        law[ever] = law.get(ever, 0) + p
    model = jg.varying_infectivity(jg.Grid(3), 0.9, EXPONENTIAL, mu=dict(zip("SI", mu)))
    start = jg.Counts(dict(zip("SI", first)))
    runs = jg.simulate(
        model, start, [1.0, 3.0], replicas=30_000, seed=0, method=jg.Exact(), keep_fields=True
    )
    assert chi_square(runs, law, ("S", "I", "infectivity")) > 1e-3


@jax.enable_x64(True)
@pytest.mark.slow
def test_the_renewal_limit_reproduces_sir_to_second_order():
    grid, start, ts = jg.Grid((4, 3)), jg.Counts(corner_start((4, 3), 1000, 100)), [8.0, 16.0]
    sir = jg.solve(jg.sir(grid, 0.7, 0.25, 0.01), start, ts, rtol=1e-9).fields
    model = jg.varying_infectivity(grid, 0.7, EXPONENTIAL, mu=0.01)
    errors = [
        np.abs(jg.solve(model, start, ts, dt=dt).fields["S"] - sir["S"]).max()
        for dt in (0.08, 0.02)
    ]
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(2, abs=0.25)
    limit = jg.solve(model, start, ts).fields
    for key, same in (("S", "S"), ("infectivity", "I"), ("infection", "infection")):
        np.testing.assert_allclose(limit[key], sir[same], atol=1.0)


def test_early_growth_solves_the_euler_lotka_equation():
    law = jg.Infectivity.latent(2.0, 4.0, np.inf)
    model = jg.varying_infectivity(jg.WellMixed(), 0.75, law)
    rate = scipy.optimize.brentq(
        lambda r: 0.75 * (np.exp(-2 * r) - np.exp(-6 * r)) / r - 1, 0.01, 2
    )
    cases = jg.solve(model, jg.Counts({"S": 1e12, "I": 1}), [45.0, 55.0]).totals["I"]
    assert np.log(cases[1] / cases[0]) / 10 == pytest.approx(rate, rel=2e-3)


@pytest.mark.slow
def test_the_renewal_limit_is_differentiable():
    model = jg.varying_infectivity(jg.Grid(4), 0.5, CURVES["hump"], mu=0.01)
    start = jg.Counts(corner_start((4,), 100))

    @jax.jit
    def far_end(p):
        return jg.solve(model.with_params(beta=p[0], mu=p[1]), start, [10.0], dt=0.1).fields["I"][
            0, -1
        ]

    p = np.array([0.5, 0.01])
    steps = np.diag(0.01 * p)
    differences = [(far_end(p + h) - far_end(p - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.grad(far_end)(p), differences, rtol=3e-3)


@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()], ids=str)
def test_a_curve_above_its_bound_is_an_error(method):
    model = jg.varying_infectivity(
        jg.WellMixed(), 0.5, jg.Infectivity(lambda age, _: age * jnp.exp(-age / 4))
    )
    with pytest.raises(ValueError, match="bound 1"):
        jg.simulate(model, jg.Counts({"S": 9, "I": 1}), [9.0], replicas=1, seed=0, method=method)
