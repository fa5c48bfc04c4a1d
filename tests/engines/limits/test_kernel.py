"""The limit's kernel beside diffrax: against SciPy and closed forms, stiff, and in any unit."""

import pathlib
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from generated import HORIZON, Case

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.engines.limits.kernel import program
from jaxgrid.engines.limits.kernel.limit import KernelLimit
from jaxgrid.engines.limits.paths import integrator
from jaxgrid.run.varied_limits import Limits
from jaxgrid.system.problem import Problem

slow = pytest.mark.slow
ROOT = pathlib.Path(__file__).parents[3]
HAITI = ROOT.parent / "shared" / "data" / "haiti"
BACKENDS = ["kernel", pytest.param("xla", marks=slow)]
ONE = jg.WellMixed()
SIR = jg.sir(ONE, 0.5, 0.25)
START = jg.Counts({"S": 990, "I": 10})


def by_scipy(model, start, key, end):
    network = model.compile().flatten(start)
    path = scipy.integrate.solve_ivp(
        lambda t, y: network.slope(np.maximum(y, 0), t),
        (0, end),
        network.state,
        "DOP853",
        rtol=1e-10,
        atol=1e-6,
    )
    return path.y[network.index[key], -1].sum()


@slow
@pytest.mark.parametrize(
    "shape, formulas, backend",
    [
        *((shape, False, "kernel") for shape in (100, 101)),
        *((shape, True, "kernel") for shape in (0, 4, 15)),
        (100, False, "xla"),
    ],
)
def test_a_generated_model_has_scipys_values_and_derivatives(shape, formulas, backend):
    case = Case(shape, formulas=formulas)
    model, start = case.model(), case.start()
    key = model.event_names[0]
    plain = [name for name, value in model.values.items() if isinstance(value, np.ndarray)]

    def scaled(factor):
        return model.with_values(model.values | {x: factor * model.values[x] for x in plain})

    def outcome(factor):
        ts = [HORIZON / 3, HORIZON]
        return jg.solve(scaled(factor), start, ts, backend=backend).totals[key][-1]

    below, here, above = (by_scipy(scaled(x), start, key, HORIZON) for x in (0.999, 1.0, 1.001))
    value, slope = jax.value_and_grad(outcome)(1.0)
    assert value == pytest.approx(here, rel=1e-4)
    expected = pytest.approx((above - below) / 0.002, rel=2e-3, abs=1e-4 * here)
    assert slope == expected and jax.jacfwd(outcome)(1.0) == expected


def test_each_function_of_a_formula_is_right_in_float64():
    rates = {
        "exp(-K) + expm1(K / 99) + expm1(K)": np.exp(-7) + np.expm1(7 / 99) + np.expm1(7),
        "log(K) + log1p(K / 1e9) + sqrt(K)": np.log(7) + np.log1p(7e-9) + np.sqrt(7),
        "3 + sin(K) + cos(100 * K) + tanh(K / 9)": 3 + np.sin(7) + np.cos(700) + np.tanh(7 / 9),
        "K ** 2.5 + (-K) ** 2 + K ** -3 + K % 3": 7**2.5 + 49 + 7.0**-3 + 1,
        "floor(K / 2) + abs(-K) + min(K, 1) + max(K, 1) + where(K > 1, 2, 3)": 20,
    }
    births = {f"birth{k}": jg.Birth("X", formula) for k, formula in enumerate(rates)}
    with jax.enable_x64(True):
        limit = jg.solve(
            jg.Model(ONE, "X", births, {"K": 7}), jg.Counts({}), [1.0], backend="kernel"
        )
        found = [float(limit.totals[name][0]) for name in births]
    np.testing.assert_allclose(found, list(rates.values()), rtol=1e-12)


def exchange(space, rate, **options):
    """Two compartments that trade people very fast, and lose them slowly from the second."""
    events = {
        "there": jg.Transition("A", "B", "fast"),
        "back": jg.Transition("B", "A", "2 * fast"),
        "out": jg.Transition("B", None, "slow"),
    }
    return jg.Model(space, "AB", events, {"fast": rate, "slow": 0.3}, **options)


def left_in_b(fast, slow, time):
    change = np.array([[-fast, 2 * fast], [fast, -2 * fast - slow]])
    return 1000 * scipy.linalg.expm(change * time)[1, 0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stiff_model_is_served_with_no_setting(backend):
    """A latent period of a second or less leaves SIR."""
    expected = by_scipy(SIR, START, "I", 30)
    for onset in (1e5, 3e5, 1e6, 1e7):
        limit = jg.solve(jg.seir(ONE, 0.5, 0.25, onset), START, [30.0], backend=backend)
        assert limit.totals["I"][0] == pytest.approx(expected, rel=1e-4)
        assert limit.steps < 2000


def test_so_is_a_fast_exchange():
    limit = jg.solve(exchange(ONE, 1e5), jg.Counts({"A": 1000}), [1.0, 30.0])
    np.testing.assert_allclose(limit.totals["B"], [left_in_b(1e5, 0.3, t) for t in (1, 30)], 1e-4)
    assert limit.steps < 2000


@slow
@pytest.mark.parametrize("space", [ONE, jg.Grid(120)], ids=["one block", "a block for each cell"])
def test_a_stiff_model_has_its_derivatives(space):
    model = exchange(space, 1e7, mu=1e-5)

    def left(slow):
        return jg.solve(model.with_params(slow=slow), jg.Counts({"A": 1000}), [9.0]).totals["B"][0]

    # So fast an exchange keeps a third of the people in B.
    slope = -space.size * 1000 * np.exp(-0.9)
    assert jax.grad(left)(0.3) == pytest.approx(slope, rel=1e-3)
    assert jax.jacfwd(left)(0.3) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_reservoirs_unit_changes_neither_the_result_nor_the_steps(backend):
    events = {
        "infection": jg.Transition("S", "I", "W / (W + K)"),
        "recovery": jg.Transition("I", "R", 0.2),
        "shed": jg.Birth("W", "p", per=("I",)),
        "decay": jg.Transition("W", None, 0.25),
    }
    model = jg.Model(ONE, "SIRW", events, {"p": 1.0, "K": 1e5}, infected=("I", "W"))
    start = jg.Counts({"S": 9900, "I": 100})
    expected = by_scipy(model, start, "R", 200)
    steps = []
    for unit in (1e-6, 1.0, 1e9):
        limit = jg.solve(model.with_params(p=unit, K=1e5 * unit), start, [200], backend=backend)
        assert limit.totals["R"][0] == pytest.approx(expected, rel=1e-4)
        steps.append(limit.steps)
    assert max(steps) < 1.2 * min(steps) < 500


@pytest.mark.skipif(not HAITI.exists(), reason="Its data are not here.")
def test_cholera_in_haiti_has_the_published_likelihood():
    """Wheeler and others (2024), Model 2, whose stored log-likelihood is -21,957.256."""
    haiti = runpy.run_path(str(ROOT / "examples" / "haiti.py"))["Haiti"](HAITI)
    limit = haiti.solved()
    assert haiti.log_likelihood(limit.fields["case"]) == pytest.approx(-21_957.256, abs=0.2)
    assert limit.steps < 4000


def test_an_adjoint_goes_back_over_more_steps_than_its_tape_holds(monkeypatch):
    monkeypatch.setattr(program, "TAPE_BYTES", 0)
    model = jg.sir(ONE, jg.Schedule([0, 30], [0.5, 0.4]), 0.25).extend("V")

    def burden(alpha):
        return jg.solve(model.with_params(alpha=alpha), START, [20, 45, 200]).totals["R"].sum()

    assert jg.solve(model, START, [20, 45, 200]).steps > 3 * 16
    assert jax.grad(burden)(0.25) == pytest.approx(float(jax.jacfwd(burden)(0.25)), rel=1e-5)


def test_a_run_that_fails_spoils_no_other_in_its_lanes():
    model = jg.Model(ONE, "X", {"death": jg.Transition("X", None, "a - t")}, {"a": 1.0})

    def run(a):
        limit = jg.solve(model.with_params(a=a), jg.Counts({"X": 100}), [2.0])
        return limit.totals["X"][0], limit.status

    firsts = np.linspace(1.5, 3.0, 20)
    left, status = jax.vmap(run)(firsts)
    np.testing.assert_array_equal(status != 0, firsts < 2)
    expected = np.where(firsts < 2, np.nan, 100 * np.exp(2 - 2 * firsts))
    np.testing.assert_allclose(left, expected, rtol=1e-4)


@slow
def test_derivatives_nest_with_vmap():
    ward = jg.sir(ONE, 0.0, 1.0)

    def ill(rates):
        changed = ward.with_params(alpha=rates.prod())
        return jg.solve(changed, jg.Counts({"I": 1}), [0.5, 1.0]).totals["I"]

    def exactly(rates):
        return jnp.exp(-rates.prod() * jnp.array([0.5, 1.0]))

    points = np.random.default_rng(0).uniform(0.5, 1.5, (2, 3, 5))
    for way in (jax.jacfwd, jax.jacrev):
        found, expected = (jax.vmap(jax.vmap(way(f)))(points) for f in (ill, exactly))
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    found, expected = (jax.jacrev(jax.vmap(f))(points[0]) for f in (ill, exactly))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


def test_auto_leaves_to_diffrax_what_it_does_better_or_alone():
    def is_on_a_kernel(model, **options):
        problem, _ = Problem.of(model, START, [60.0], 0.0)
        return isinstance(integrator(problem, **options), KernelLimit)

    assert is_on_a_kernel(SIR) and is_on_a_kernel(jg.sir(jg.Grid((16, 16)), 0.5, 0.25, 1e-3))
    assert not is_on_a_kernel(jg.sir(jg.Grid((16, 16)), 0.5, 0.25, 1.0))
    assert not is_on_a_kernel(jg.sir(jg.Grid((128, 128)), 0.5, 0.25))
    seasonal = SIR.with_params(beta=jg.Varying(lambda t: 1 + jnp.cos(t), 2.0))
    assert not is_on_a_kernel(seasonal) and not is_on_a_kernel(SIR, backend="xla")
    with pytest.raises(ValueError, match="does not serve a Varying"):
        jg.solve(seasonal, START, [1.0], backend="kernel")
    with pytest.raises(ValueError, match="the kernel has its own"):
        jg.solve(SIR, START, [1.0], backend="kernel", solver=object())
    with pytest.raises(ValueError, match="backend: 'fast' is not one of"):
        jg.solve(SIR, START, [1.0], backend="fast")


@pytest.mark.parametrize("model", [SIR, jg.sir(jg.Grid((8, 8)), 0.5, 0.25, 0.002)])
def test_an_accelerator_gets_thousands_of_solves_at_a_time(model):
    with as_on_an_accelerator():
        limits = Limits.of(model, START, [10.0], 0.0, {"beta": np.linspace(0.3, 0.6, 4096)})
        assert limits._batch_size() == 4096


@pytest.mark.parametrize("sigma", [0.5, 1e6], ids=["explicit", "implicit"])
def test_runs_side_by_side_are_right_at_outputs_between_their_steps(sigma):
    model = jg.seir(ONE, 0.5, 0.25, sigma)
    ts = np.linspace(0, 100, 401)
    limits = jg.solve(model, START, ts, vary={"beta": np.linspace(0.3, 0.9, 20)})
    network = model.with_params(beta=0.9).compile().flatten(START)
    path = scipy.integrate.odeint(network.slope, network.state, ts, rtol=1e-11, atol=1e-11)
    for key in ("S", "I", "infection"):
        expected = path[:, network.index[key]]
        np.testing.assert_allclose(limits.totals[key][-1], expected, rtol=3e-5, atol=1e-9)
    assert sigma > 1 or limits.steps.max() < len(ts) / 2
