"""Masks, networks, rates that change in time, births and deaths, in both samplers."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from reference import assert_mean, generator, grid_hops

import jaxgrid as jg

pytestmark = pytest.mark.parametrize("method", [jg.TauLeap(), jg.Exact()], ids=["leap", "exact"])


def run(model, counts, ts, replicas, method, **options):
    return jg.simulate(
        model, jg.Counts(counts), ts, replicas=replicas, seed=2, method=method, **options
    )


def open_population(space, per, birth, death):
    events = {"birth": jg.Birth("X", "nu", per), "death": jg.Transition("X", None, "delta")}
    return jg.Model(space, ("X",), events, {"nu": birth, "delta": death})


def assert_dsmts(counts, mean, variance):
    """The pass rule of Evans, Gillespie and Wilkinson (2008)."""
    n = len(counts)
    assert np.abs(np.sqrt(n) * (counts.mean(axis=0) - mean) / np.sqrt(variance)).max() < 3
    assert np.abs(np.sqrt(n / 2) * (counts.var(axis=0, ddof=1) / variance - 1)).max() < 5


@pytest.mark.parametrize("space", [jg.WellMixed(), jg.Grid(2)], ids=["one site", "two"])
@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel direct", "kernel leap")
def test_linear_birth_and_death(method, space):
    ts = np.array([10.0, 50.0])
    runs = run(open_population(space, "X", 0.1, 0.11), {"X": 100 // space.size}, ts, 10_000, method)
    growth = np.exp(-0.01 * ts)
    mean, variance = 100 * growth, 100 * 21 * growth * (1 - growth)
    assert (mean[-1], np.sqrt(variance[-1])) == pytest.approx((60.653, 22.387), abs=1e-3)
    assert_dsmts(runs.totals["X"], mean, variance)


@pytest.mark.parametrize("arrivals", [1.0, 300.0])
@pytest.mark.runs("kernel direct", "kernel leap")
def test_immigration_and_death(method, arrivals):
    ts = np.array([10.0, 50.0])
    runs = run(open_population(jg.WellMixed(), (), arrivals, 0.1), {}, ts, 10_000, method)
    mean = 10 * arrivals * -np.expm1(-0.1 * ts)
    assert_dsmts(runs.totals["X"], mean, mean)


@pytest.mark.slow
def test_growth_past_the_limit_is_an_error(method):
    with pytest.raises(jg.SimulationError, match="limit of 2,147,483,647"):
        run(open_population(jg.Grid(2), "X", 0.1, 0.0), {"X": 2**31 - 1000}, [1.0], 1, method)
    with pytest.raises(ValueError, match="at one site"):
        run(open_population(jg.Grid(2), "X", 0.1, 0.0), {"X": 2**31}, [1.0], 1, method)


RATES = {
    "short piece": (jg.Schedule([0, 1.3, 1.301, 7], [0.05, 300.0, 0.1, 9.0]), 0.065 + 0.3 + 0.3699),
    "fields": (jg.Schedule([-4, 2], [lambda x: x, 0.1]), np.array([0.5, 1.5]) + 0.3),
    "season": (jg.Varying(lambda t: 0.2 + 0.2 * jnp.sin(9 * t), 0.4), 1 + (1 - np.cos(45)) / 45),
    "moving field": (
        jg.Varying(lambda t: jnp.array([0.01, 0.05]) * t, 0.3),
        np.array([0.125, 0.625]),
    ),
}


@pytest.mark.parametrize("name", RATES)
@pytest.mark.slow
@pytest.mark.runs("XLA by site", "XLA leap", "kernel by site", "kernel leap")
def test_survival_is_the_exponential_of_the_integrated_rate(method, name):
    rate, integral = RATES[name]
    model = jg.sir(jg.Grid(2), 0.0, rate)
    runs = run(model, {"I": 200}, [5.0], 3000, method, keep_fields=True)
    assert_mean(runs.fields["I"][:, 0], 200 * np.exp(-integral))
    np.testing.assert_allclose(
        jg.solve(model, jg.Counts({"I": 200}), [5.0]).fields["I"][0],
        200 * np.exp(-integral),
        rtol=1e-4,
    )


@pytest.mark.slow
@pytest.mark.runs("XLA by site", "XLA leap")
def test_migration_can_change_in_time(method):
    mu = {"S": jg.Schedule([0, 1], [0.0, 0.1]), "I": jg.Varying(lambda t: 0.05 * t, 0.2)}
    model, counts = jg.si(jg.Grid(2), 0.0, mu), {"S": [100, 0], "I": [100, 0]}
    runs = run(model, counts, [3.0], 3000, method, keep_fields=True)
    limit = jg.solve(model, jg.Counts(counts), [3.0])
    for key, integral in (("S", 0.2), ("I", 0.225)):
        moved = 50 * -np.expm1(-8 * integral)
        assert_mean(runs.fields[key][:, 0, 1], moved, bias=0.01)
        assert limit.fields[key][0, 1] == pytest.approx(moved, rel=1e-4)


def test_a_varying_that_passes_its_bound_is_an_error(method):
    with pytest.raises(ValueError, match="bound 0.5"):
        run(
            jg.sir(jg.WellMixed(), jg.Varying(lambda t: 0.1 * t, 0.5), 0.1),
            {"I": 9},
            [9.0],
            1,
            method,
        )


@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel leap")
def test_nobody_enters_a_masked_cell_or_crosses_a_strait(method):
    mask = np.ones((5, 4), bool)
    mask[2], mask[0, 1] = False, False
    first = np.zeros((5, 4))
    first[0, 0] = 500
    model = jg.si(jg.Grid((5, 4), extent=(5.0, 2.0), mask=mask), 0.0, 0.3)
    runs = run(model, {"S": first}, [4.0], 1000, method, keep_fields=True)
    assert not runs.fields["S"][:, 0, 2:].any() and not runs.fields["S"][:, 0, 0, 1].any()
    flow = generator(grid_hops((5, 4), extent=(5.0, 2.0), mask=mask)).toarray()
    expected = scipy.linalg.expm(1.2 * flow) @ first.ravel()
    assert_mean(runs.fields["S"].reshape(1000, -1), expected, bias=0.03)


@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel leap")
def test_a_grid_written_as_a_network_has_the_same_law(method):
    first = np.eye(1, 6)[0] * 3
    sizes = []
    for space in (jg.Grid((2, 3)), jg.Network(grid_hops((2, 3)))):
        counts = {"S": 20, "I": first.reshape(space.shape)}
        sizes.append(run(jg.sir(space, 0.9, 0.3, 0.01), counts, [12.0], 5000, method).final_size())
    assert scipy.stats.ks_2samp(*sizes).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel leap")
def test_one_way_migration_matches_the_matrix_exponential(method):
    rates = np.array([[0, 1.0, 0.2, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.1], [0, 0, 0, 0]])
    model = jg.si(jg.Network(rates), 0.0, 0.3)
    runs = run(model, {"S": [1000, 0, 0, 0]}, np.arange(1, 9.0), 1000, method, keep_fields=True)
    expected = 1000 * scipy.linalg.expm(2.4 * generator(rates).toarray())[:, 0]
    assert_mean(runs.fields["S"][:, -1], expected, bias=0.02)


@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel direct", "kernel leap")
def test_small_sites_beside_a_huge_one_keep_their_law(method):
    counts = {"S": np.array([10**6] + [9] * 40), "I": np.array([10**3] + [1] * 40)}
    runs = run(jg.sir(jg.Grid(41), 1.0, 0.5), counts, [6.0], 300, method, keep_fields=True)
    alone = run(jg.sir(jg.WellMixed(), 1.0, 0.5), {"S": 9, "I": 1}, [6.0], 200_000, jg.Exact())
    assert_mean(runs.fields["R"][:, 0, 1:].ravel(), alone.mean["R"][0], bias=0.005)


@pytest.mark.slow
@pytest.mark.runs("kernel by site", "kernel leap")
def test_a_hub_with_a_thousand_links(method):
    outward = np.linspace(0.5, 1.5, 1000) / 1000
    rates = scipy.sparse.lil_array((1001, 1001))
    rates[0, 1:], rates[1:, 0] = outward, 0.2
    first = np.eye(1, 1001)[0] * 10**4
    runs = run(jg.si(jg.Network(rates), 0.0, 0.2), {"S": first}, np.arange(1, 6.0), 200, method)
    at_hub = 1e4 * (0.2 + np.exp(-1.2)) / 1.2
    assert runs.mean["S"][-1, 0] == pytest.approx(at_hub, rel=0.01)
    expected = runs.mean["S"][-1, 1:].sum() * outward * 200
    assert scipy.stats.chisquare(200 * runs.mean["S"][-1, 1:], expected).pvalue > 1e-3
