import re

import jax
import numpy as np
import pytest
from reference import (
    assert_mean,
    chi_square,
    corner_start,
    grid_hops,
    master_equation,
    share,
    sir_events,
)

import jaxgrid as jg
from jaxgrid.core.clock import Instant

FIRST = np.array([[2, 1, 0], [1, 0, 0], [0, 0, 0]])
BETA, ALPHA, MU = np.array([1.5, 0.7, 2.0]), np.array([0.4, 0.9, 0.2]), (0.03, 0.08, 0.0)
GRID, HOPS = jg.Grid(3), grid_hops((3,))
MATRIX = np.array([[0.5, 0.0, 0.9], [0.8, 0.0, 0.1], [0.2, 0.6, 1.3]])
DISTANCES = np.abs(np.subtract.outer(np.arange(3), np.arange(3))) / 3


def exact(model, counts, ts, replicas, **options):
    options = {"seed": 1, "method": jg.Exact(), "keep_fields": True} | options
    return jg.simulate(model, jg.Counts(counts), ts, replicas=replicas, **options)


def in_each_backend(of_the_kernel):
    """XLA goes by site for all these models, and the kernel only where infection is local."""
    programs = {"kernel": of_the_kernel, "xla": "XLA by site"}
    cases = [
        pytest.param(jg.Exact(backend=backend), marks=pytest.mark.runs(program), id=program)
        for backend, program in programs.items()
    ]
    return pytest.mark.parametrize("method", cases)


def small_system(contact, method, beta=BETA, replicas=20_000):
    model = jg.sir(GRID, beta, ALPHA, dict(zip("SI", MU)), contact)
    return exact(model, dict(zip("SIR", FIRST)), [0.4, 1.5], replicas, method=method)


def law(force=None):
    return master_equation(FIRST, sir_events(BETA, ALPHA, force), HOPS, MU, 1.5)


@pytest.mark.slow
@in_each_backend("kernel by site")
def test_master_equation_with_uneven_rates_and_unequal_mu(method):
    assert chi_square(small_system(jg.LocalContact(), method, replicas=100_000), law()) > 1e-3


@pytest.mark.slow
@in_each_backend("kernel by site")
def test_the_master_equation_notices_a_rate_five_percent_off(method):
    assert chi_square(small_system(jg.LocalContact(), method, 1.05 * BETA, 100_000), law()) < 1e-3


@pytest.mark.parametrize("gamma", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("kind", ["function", "matrix"])
@pytest.mark.slow
@in_each_backend("kernel direct")
def test_master_equation_with_kernel_contact(kind, gamma, method):
    weights = np.exp(-3 * DISTANCES)
    weights = MATRIX if kind == "matrix" else weights / weights.sum(axis=1, keepdims=True)
    kernel = MATRIX if kind == "matrix" else lambda r: np.exp(-3 * r)
    expected = law(lambda i, b: share(weights @ i, (b > 0) * (4 / 3) ** (1 - gamma) * b**gamma))
    assert chi_square(small_system(jg.KernelContact(kernel, gamma), method), expected) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "matrix"])
@in_each_backend("kernel direct")
def test_master_equation_with_shared_contact(kind, method):
    weights = MATRIX if kind == "matrix" else np.exp(-3 * DISTANCES)
    kernel = MATRIX if kind == "matrix" else lambda r: np.exp(-3 * r)
    expected = law(lambda i, b: weights @ share(i, weights.T @ b))
    assert chi_square(small_system(jg.SharedContact(kernel), method), expected) > 1e-3


@pytest.mark.slow
@in_each_backend("kernel by site")
def test_master_equation_with_density_dependent_contact_on_a_one_way_network(method):
    rates = np.array([[0, 5.0, 1], [0, 0, 7], [3, 0, 0]])
    model = jg.sir(jg.Network(rates), BETA, ALPHA, dict(zip("SI", MU)), jg.LocalContact(0.0))
    expected = master_equation(
        FIRST, sir_events(BETA, ALPHA, lambda i, b: i * 0.75), rates, MU, 1.5
    )
    runs = exact(model, dict(zip("SIR", FIRST)), [1.5], 30_000, method=method)
    assert chi_square(runs, expected) > 1e-3


@pytest.mark.slow
@in_each_backend("kernel direct")
def test_master_equation_with_one_individual_a_site_still_or_moving(compilations, method):
    first = np.array([[1, 0, 1], [0, 1, 0], [0, 0, 0]])
    start = jg.Densities(dict(zip("SIR", first)), draw="one_per_site")
    events = sir_events(BETA, ALPHA, lambda i, b: (b > 0) * (MATRIX @ i))
    for mu in (0.0, 0.05):
        model = jg.sir(GRID, BETA, ALPHA, mu, jg.KernelContact(MATRIX, 0.0))
        with compilations() as seen:
            runs = jg.simulate(
                model, start, [1.5], replicas=20_000, seed=1, method=method, keep_fields=True
            )
        assert chi_square(runs, master_equation(first, events, HOPS, [mu] * 3, 1.5)) > 1e-3
    assert not seen


@pytest.mark.slow
@pytest.mark.runs("XLA by site", "kernel by site")
def test_one_individual_a_site_outgrows_a_byte_by_moving_or_by_returning():
    funnel = np.zeros((300, 300))
    funnel[1:, 0] = 1
    start = jg.Densities({"S": 0.5, "I": 0.5}, draw="one_per_site")
    options = {"replicas": 2, "seed": 0, "method": jg.Exact(), "keep_fields": True}
    model = jg.sir(jg.Network(funnel), 0.0, 0.0, 0.0)
    runs = jg.simulate(model, start, [50.0], vary={"mu": [0.0, 1.0]}, **options)
    assert (runs.fields["S"] + runs.fields["I"])[:, -1, 0].tolist() == [1, 300]
    model = jg.sis(jg.Grid(40), 5.0, 1.0, contact=jg.KernelContact(lambda r: r < 2, 0.0))
    fields = jg.simulate(model, start, [0.0, 500.0], **options).fields
    assert fields["recovery"][:, -1].min() > 300
    np.testing.assert_array_equal(
        np.diff(fields["I"], axis=1)[:, 0], (fields["infection"] - fields["recovery"])[:, -1]
    )


@pytest.mark.runs("kernel direct")
def test_master_equation_at_one_site():
    expected = master_equation([[12], [2], [0]], sir_events(1.5, 0.5), np.zeros((1, 1)), MU, 2.0)
    runs = exact(jg.sir(jg.WellMixed(), 1.5, 0.5), {"S": 12, "I": 2}, [2.0], 100_000)
    assert chi_square(runs, expected) > 1e-3
    np.testing.assert_array_equal(runs.totals["infection"], 12 - runs.totals["S"])


@pytest.mark.parametrize(
    "shape, per_site, mu, horizon, replicas, mean, error",
    [
        ((), 1000, 0.0, 100, 40_000, 796.59, 0.09),
        pytest.param((8, 8), 100, 0.002, 60, 500, 4604.8, 2.6, marks=pytest.mark.slow),
    ],
)
@pytest.mark.runs("kernel by site", "kernel direct")
def test_final_size_matches_the_c_baseline(shape, per_site, mu, horizon, replicas, mean, error):
    model = jg.sir(jg.Grid(shape) if shape else jg.WellMixed(), 0.5, 0.25, mu)
    runs = exact(model, corner_start(shape, per_site), [horizon], replicas)
    assert_mean(runs.totals["R"][:, -1], mean, bias=3 * error / mean)


def test_the_clock_counts_waits_far_under_its_spacing():
    def tick(_, clock):
        return clock.after_short(np.float32(1e-8))

    clock = jax.jit(lambda c: jax.lax.fori_loop(0, 5 * 10**7, tick, c))(Instant.of(np.float32(1)))
    assert float(clock.high) == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()], ids=str)
def test_a_late_start_changes_nothing(method):
    model = jg.sir(jg.WellMixed(), 1.5, 0.5)
    early, late = (
        exact(model, {"S": 12, "I": 2}, [t0 + 2.0], 1000, t0=t0, method=method) for t0 in (0, 1e9)
    )
    np.testing.assert_array_equal(early.totals["R"], late.totals["R"])


def test_replicas_that_pass_outputs_at_their_own_pace_equal_those_that_wait():
    model, start = jg.sirs(jg.WellMixed(), 0.6, 0.25, 0.05), jg.Counts({"S": 197, "I": 3})
    ts = np.concatenate([[0], np.linspace(5, 5.01, 9), [20, 90]])

    def totals(**options):
        options |= {"replicas": 100, "seed": 0, "method": jg.Exact()}
        return jg.simulate(model, start, ts, **options).totals

    own_pace = totals()
    np.testing.assert_equal(dict(own_pace), dict(totals(batch_size=1)))
    assert np.ptp(own_pace["infection"][:, -1]) > 100


def test_work_stops_when_nothing_more_can_happen():
    model = jg.si(jg.Grid(3), 1.0, contact=jg.KernelContact(lambda r: r < 0.5))
    runs = exact(model, corner_start((3,), 20, 1), [1e12], 10)
    assert (runs.totals["I"] == 60).all()


@pytest.mark.slow
def test_an_event_copies_no_array():
    """XLA copies an array that is read after it is written, which would cost O(sites) an event."""
    model = jg.sir(jg.Grid((40, 40)), 0.5, 0.25, 1e-4)

    def run(key):
        method = jg.Exact(backend="xla")
        return jg.sample(model, jg.Counts({"S": 9, "I": 1}), [1.0], key, method=method).fields

    program = jax.jit(run).lower(jax.random.key(0)).compile().as_text()
    bodies = {part.split()[0]: part for part in program.split("\n\n") if part.startswith("%")}
    natives = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", program)

    def within(name):
        called = re.findall(r"(?:to_apply|body|calls)=(%[\w.-]+)", bodies[name])
        return bodies[name] + "".join(map(within, called))

    loops = "".join(map(within, re.findall(r"body=(%[\w.-]+)", "".join(map(within, natives)))))
    assert re.search(r"s32\[9600\]\S* dynamic-update-slice", loops)
    assert not re.search(r"\[(9600|1600)\]\S* copy\(", loops)
