"""`until=`: a replica stops at the first event or step after which a condition holds."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator

slow = pytest.mark.slow
TS = [1.0, 2.0, 50.0]
SPACES = {
    "one site": (jg.WellMixed(), jg.Exact()),
    "grid": (jg.Grid((2, 2)), jg.Exact()),
    "kernel": (jg.Grid((2, 2)), jg.Exact(backend="kernel")),
    "torus": (jg.Torus(4), jg.Exact()),
}


def check_recoveries(space, method, replicas=2000):
    """The k-th of n recoveries comes at the k-th of n exponential times."""
    model, start = jg.sir(space, 0.0, 0.5, mu=0.1), jg.Counts({"I": 20 // space.size})
    options = {"replicas": replicas, "seed": 0, "method": method, "t0": -1.0}
    runs = jg.simulate(model, start, TS, until="recovery >= 15", **options)
    assert (runs.totals["R"][:, -1] == 15).all()
    np.testing.assert_array_equal(runs.totals["R"][:, :2] == 15, runs.stopped_at[:, None] <= TS[:2])
    recovered = 1 - np.exp(-0.5 * (runs.stopped_at + 1))
    assert scipy.stats.kstest(recovered, scipy.stats.beta(15, 6).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "name", ["one site", *(pytest.param(k, marks=slow) for k in list(SPACES)[1:])]
)
@pytest.mark.runs("individuals", "kernel by site", "kernel direct")
def test_an_exact_replica_stops_at_the_event_itself(name):
    check_recoveries(*SPACES[name])


@slow
def test_so_does_the_program_of_a_gpu():
    with as_on_an_accelerator():
        check_recoveries(jg.Grid((2, 2)), jg.Exact(backend="xla"), replicas=300)


@slow
@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap(0.05)])
@pytest.mark.runs("carriers", "cohorts")
def test_varying_infectivity_stops_too(method):
    model = jg.varying_infectivity(jg.WellMixed(), 1.0, jg.Infectivity.constant(100.0))
    start = jg.Counts({"S": 99_999, "I": 1})
    runs = jg.simulate(model, start, [9.0], until="I >= 2", replicas=500, seed=0, method=method)
    assert_mean(np.minimum(runs.stopped_at, 9), 1.0, bias=0.05)
    assert runs.totals["I"].mean() < 2.2


@pytest.mark.parametrize("method", [pytest.param(jg.TauLeap(0.25), marks=slow), jg.Euler(0.25)])
def test_a_leap_stops_at_the_end_of_a_step_and_is_the_same_until_then(method):
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 999, "I": 1})
    model = model.extend(transfers={"jab": jg.Transfer("S", "R", at=30, share=0.01)})
    steps, options = np.arange(0.25, 40.1, 0.25), {"replicas": 100, "seed": 0, "method": method}
    free = jg.simulate(model, start, steps, **options).totals
    runs = jg.simulate(model, start, [10.0, 40.0], until="I == 0 or infection >= 50", **options)
    holds = (free["I"] == 0) | (free["infection"] >= 50)
    last = np.where(holds.any(axis=1), holds.argmax(axis=1), -1)
    np.testing.assert_allclose(runs.stopped_at, np.where(last < 0, np.inf, steps[last]))
    for key in model.keys:
        np.testing.assert_array_equal(runs.totals[key][:, -1], free[key][np.arange(100), last])


def test_a_condition_that_holds_at_the_start_or_never():
    model, start = jg.sir(jg.WellMixed(), 0.0, 0.5), jg.Counts({"I": 20})
    options = {"key": jax.random.key(0), "method": jg.Exact(), "t0": 0.5}
    assert jg.sample(model, start, TS, until="I > 5", **options).stopped_at == 0.5
    assert jg.sample(model, start, TS, until="I > 50", **options).stopped_at == np.inf
    with pytest.raises(ValueError, match="Did you mean 'infection'"):
        jg.sample(model, start, TS, until="infections > 5", **options)


def mean_time_to_extinction(people, first, beta, alpha):
    ill = np.arange(1, people + 1)
    up, down = beta * ill * (people - ill) / people, alpha * ill
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.linalg.solve(generator, -np.ones(people))[first - 1]


@slow
@pytest.mark.runs("kernel direct")
def test_the_time_to_extinction_of_an_endemic_infection(tmp_path):
    right = mean_time_to_extinction(50, 25, 0.5, 0.25)
    assert right == pytest.approx(48_886, abs=1)
    model, start = jg.sis(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 25, "I": 25})
    options = {"replicas": 256, "seed": 0, "method": jg.Exact(), "store": tmp_path / "runs"}
    runs = jg.simulate(model, start, [1e7], until="I == 0", **options)
    assert_mean(jg.load(tmp_path / "runs").stopped_at, right)
    assert not runs.totals["I"].any()
    with pytest.raises(ValueError, match="differs in until"):
        jg.simulate(model, start, [1e7], **options)


@slow
def test_the_limit_stops_at_the_crossing_and_has_its_derivative():
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10})

    def crossing(beta):
        def slope(t, y):
            return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 0.25 * y[1]]

        events = {"events": lambda t, y: y[0] - 690, "rtol": 1e-10, "atol": 1e-10}
        found = scipy.integrate.solve_ivp(slope, (0, 99), [990, 10], **events)
        return np.array([found.t_events[0][0], found.y_events[0][0, 1]])

    def ours(beta):
        limit = jg.solve(model.with_params(beta=beta), start, [5, 50, 99], until="infection >= 300")
        return jax.numpy.stack([limit.stopped_at, limit.totals["I"][-1]])

    np.testing.assert_allclose(ours(0.5), crossing(0.5), rtol=1e-4)
    slopes = (crossing(0.5001) - crossing(0.4999)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(ours)(0.5), slopes, rtol=2e-3)
    assert jg.solve(model, start, [5, 50, 99], until="infection >= 900").stopped_at == np.inf
