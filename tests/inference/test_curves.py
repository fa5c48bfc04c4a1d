"""The constants of a curve of infectivity, as unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgrid as jg

TOWN, START = jg.WellMixed(), jg.Counts({"S": 9900, "I": 100})
slow = pytest.mark.slow


def window(age, _, delay, period):
    return (age >= delay) & (age < delay + period)


def decay(age, _, period):
    return jnp.exp(-age / period)


def cases_by_day_six(delay, period):
    """In an endless population with β = 0.5, from 100 who are infectious for a fixed period.

    With a delay of 2.5, the second generation has begun by day 6, and the third has not.
    """
    first = 0.5 * min(period, 6 - delay)
    second = 0.5**2 * (6 - 2 * delay) ** 2 / 2
    return 100 * (first + second)


def model_of(law, beta=0.5):
    return jg.varying_infectivity(TOWN, beta, law)


@pytest.mark.parametrize(
    "law",
    [
        jg.Infectivity.latent(2.5, 3.0, np.inf),
        pytest.param(jg.Infectivity(window, delay=2.5, period=3.0), marks=slow),
    ],
)
def test_a_derivative_sees_the_jumps_of_a_curve_move(law):
    def cases(constants):
        changed = {"infectivity.delay": constants[0], "infectivity.period": constants[1]}
        model = model_of(law).with_params(**changed)
        limit = jg.solve(model, jg.Counts({"S": 10**9, "I": 100}), [6.0], dt=0.02)
        return limit.totals["infection"][0]

    value, slopes = jax.value_and_grad(cases)(jnp.array([2.5, 3.0]))
    assert value == pytest.approx(cases_by_day_six(2.5, 3.0), rel=1e-3)
    exact = scipy.optimize.approx_fprime([2.5, 3.0], lambda x: cases_by_day_six(*x))
    np.testing.assert_allclose(slopes, exact, rtol=0.01)


@slow
@pytest.mark.parametrize(
    "law, slope",
    [
        (lambda x: jg.Infectivity.hump(1.0, x, 0.4), 0.25),
        (lambda x: jg.Infectivity.latent(1.0, x, 2.5), 0.5),
        (lambda x: jg.Infectivity.latent(x, 2.0), 0.0),
        (lambda x: jg.Infectivity(decay, period=x), 0.5),
    ],
)
def test_r0_has_the_slope_of_the_area(law, slope):
    def number(constant):
        return jg.theory.reproduction_number(model_of(law(constant)), START)

    value, found = jax.jit(jax.value_and_grad(number))(4.0)
    assert value == pytest.approx(number(4.0), rel=1e-3)
    assert found == pytest.approx(slope, abs=2e-3)


@slow
def test_a_second_derivative_in_a_constant_is_refused():
    def cases(period):
        law = jg.Infectivity(decay, period=period)
        return jg.solve(model_of(law), START, [6.0]).totals["I"][0]

    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(cases)(3.0)


@slow
@pytest.mark.parametrize(
    "method, name, values, areas",
    [
        (None, "period", [1.0, 3.0], [1.0, 3.0]),
        (None, "shape", [3.0, 2.5], [2.0, 2.0]),
        (jg.TauLeap(), "period", [1.0, 3.0], [1.0, 3.0]),
        (jg.Exact(), "period", [1.0, 3.0], [1.0, 3.0]),
    ],
)
def test_each_replica_has_its_own_constant(method, name, values, areas):
    """Below the threshold each first case leads to R / (1 - R) more."""
    model = model_of(jg.Infectivity.latent(1.0, 2.0), beta=0.1)
    start = jg.Counts({"S": 10**5, "I": 100})
    vary = {f"infectivity.{name}": np.repeat(values, 1 if method is None else 64)}
    if method is None:
        runs = jg.solve(model, start, [60.0], vary=vary)
    else:
        runs = jg.simulate(model, start, [60.0], replicas=128, seed=0, vary=vary, method=method)
    cases = np.reshape(runs.totals["infection"], (2, -1))
    numbers = 0.1 * np.array(areas)
    errors = cases.std(axis=1) / 8
    assert (abs(cases.mean(axis=1) - 100 * numbers / (1 - numbers)) < 4 * errors + 0.1).all()


def test_constants_are_parameters_that_are_checked():
    first = jg.Infectivity.constant(2.0)
    model = jg.varying_infectivity(TOWN, 0.5, jg.Infectivity.hump(2, 8), first)
    longer = model.with_params(**{"infectivity.end": 12.0, "initial_infectivity.period": 3.0})
    assert longer.infectivity == (jg.Infectivity.hump(2, 12), jg.Infectivity.constant(3.0))
    assert jg.theory.reproduction_number(longer, START) == pytest.approx(3.0, rel=1e-4)
    with pytest.raises(ValueError, match="0 < peak < end .* not peak=9, end=8"):
        model.with_params(**{"infectivity.peak": 9.0})
    with pytest.raises(ValueError, match="not peak=9, end=8"):
        jg.solve(model, START, [1.0], vary={"infectivity.peak": [1.0, 9.0]})
    with pytest.raises(ValueError, match="must be one number"):
        model.with_params(**{"infectivity.end": jg.Schedule([0, 1], [8, 9])})
    with pytest.raises(TypeError, match="takes 'width'"):
        jg.Infectivity(decay, period=1.0, width=2.0)


@slow
def test_a_traced_constant_that_breaks_the_bound_is_reported():
    def status(height):
        law = jg.Infectivity(lambda age, _, height: height * (age < 3), height=height)
        return jg.solve(model_of(law), START, [5.0]).status

    assert (jax.vmap(status)(jnp.array([0.9, 1.1])) != 0).tolist() == [False, True]


@pytest.mark.parametrize(
    "law", [jg.Infectivity.latent(1, 2, np.inf), jg.Infectivity.hump(1, 4, 0.2)]
)
def test_a_model_file_holds_a_ready_made_law(tmp_path, law):
    model = jg.varying_infectivity(jg.Grid(3), 0.5, law, jg.Infectivity.constant(3, 2), mu=0.01)
    jg.write_model(tmp_path / "model.toml", model, START)
    with (tmp_path / "model.toml").open("a") as file:
        file.write("\n[scenarios.brief]\ninitial_infectivity.period = 1\n")
    study = jg.read_study(tmp_path / "model.toml")
    assert study.model.infectivity == model.infectivity
    assert study.scenarios["brief"].infectivity == (law, jg.Infectivity.constant(1, 2))
