import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    assert_mean,
    corner_start,
    grid_hops,
    master_equation,
    patch_ode,
    sir_events,
    stacked,
)

import jaxgrid as jg


@pytest.mark.parametrize(
    "shape, per_site, mu, horizon, replicas, mean, quantiles",
    [
        ((), 1000, 0.0, 100, 100_000, 796.59, (747, 842)),
        pytest.param((8, 8), 100, 0.002, 60, 12_000, 4604.8, (4264, 4871), marks=pytest.mark.slow),
    ],
)
@pytest.mark.runs("kernel leap")
def test_default_step_matches_exact_runs(shape, per_site, mu, horizon, replicas, mean, quantiles):
    model = jg.sir(jg.Grid(shape) if shape else jg.WellMixed(), 0.5, 0.25, mu)
    start = jg.Counts(corner_start(shape, per_site))
    sizes = jg.simulate(model, start, [horizon], replicas=replicas, seed=0).totals["R"][:, -1]
    assert sizes.mean() == pytest.approx(mean, rel=0.005)
    assert np.ptp(np.quantile(sizes, [0.05, 0.95])) == pytest.approx(np.ptp(quantiles), rel=0.05)


@pytest.mark.parametrize("beta", [0.35, 0.5, 1.0])
@pytest.mark.runs("kernel leap")
def test_early_extinction_is_one_over_r0(beta):
    model, start = jg.sir(jg.WellMixed(), beta, 0.25), jg.Counts({"S": 99_999, "I": 1})
    runs = jg.simulate(model, start, [100.0], replicas=100_000, seed=0)
    assert runs.extinction_probability(0.01) == pytest.approx(0.25 / beta, abs=0.01)


@pytest.mark.parametrize(
    "shape, per_site, mu, replicas, exact",
    [
        ((), 1000, 0.0, 400_000, 0.502),
        ((8, 8), 100, 0.002, 100_000, 0.510),
    ],
)
@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_early_extinction_feels_a_small_population(shape, per_site, mu, replicas, exact):
    """`exact` is from long exact runs. Contacts wasted on the infected put it above 1/R0."""
    model = jg.sir(jg.Grid(shape) if shape else jg.WellMixed(), 0.5, 0.25, mu)
    start = jg.Counts(corner_start(shape, per_site, 1))
    runs = jg.simulate(model, start, [24.0], replicas=replicas, seed=0)
    assert runs.extinction_probability() == pytest.approx(exact, abs=0.005)


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_huge_counts_follow_the_limit_and_totals_pass_2_to_the_31():
    model = jg.sir(jg.Grid((32, 32)), 0.5, 0.25, 0.001)
    start, ts = jg.Counts(corner_start((32, 32), 10**7, 10**5)), [10.0, 30.0, 60.0]
    runs = jg.simulate(model, start, ts, replicas=4, seed=0)
    limit = jg.solve(model, start, ts)
    for name in "SIR":
        np.testing.assert_allclose(runs.totals[name].mean(axis=0), limit.totals[name], rtol=0.01)
    assert (sum(runs.totals[c] for c in "SIR") == 1024 * 10**7).all()


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_the_default_step_follows_an_outbreak_at_a_busy_hub():
    star = np.zeros((41, 41))
    star[0, 1:] = star[1:, 0] = 1
    model, start = (
        jg.sir(jg.Network(star), 0.5, 0.25, 0.05),
        jg.Counts(corner_start((41,), 10**9, 5 * 10**8)),
    )
    true = patch_ode(
        [*start.counts.values(), np.zeros(41)], sir_events(0.5, 0.25), star, [0.05] * 3, [5.0]
    )
    runs = jg.simulate(model, start, [5.0], replicas=1, seed=0)
    assert runs.totals["I"][0, 0] == pytest.approx(true[0, 1].sum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_means_are_second_order_in_the_step():
    shape, mu = (6,), (0.004, 0.01, 0.002)
    first = np.stack([*corner_start(shape, 10**9, 10**8).values(), np.zeros(shape)])
    model = jg.sir(jg.Grid(shape), 1.0, 0.5, dict(zip("SIR", mu)))
    true = patch_ode(first, sir_events(1.0, 0.5), grid_hops(shape), mu, [8.0])
    errors = []
    for dt in (1.0, 0.5, 0.25):
        runs = jg.simulate(
            model,
            jg.Counts(dict(zip("SIR", first))),
            [8.0],
            replicas=64,
            seed=0,
            method=jg.TauLeap(dt),
        )
        errors.append(np.abs(stacked(runs.mean) - true).max())
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_a_handful_of_individuals_has_the_master_equations_means():
    first, mu = np.array([[2, 1, 0], [1, 0, 0], [0, 0, 0]]), (0.03, 0.08, 0.0)
    law = master_equation(first, sir_events(1.5, 0.4), grid_hops((3,)), mu, 1.5)
    model = jg.sir(jg.Grid(3), 1.5, 0.4, dict(zip("SI", mu)))
    runs = jg.simulate(
        model, jg.Counts(dict(zip("SIR", first))), [1.5], replicas=100_000, seed=0, keep_fields=True
    )
    counts = np.concatenate([runs.fields[c][:, 0] for c in "SIR"], axis=1)
    assert_mean(counts, sum(p * np.array(state) for state, p in law.items()), bias=0.01)


@given(
    counts=st.lists(st.integers(0, 10**8) | st.integers(0, 5), min_size=24, max_size=24),
    rates=st.lists(st.floats(0, 50), min_size=4, max_size=4),
    mu=st.floats(0, 2),
    dt=st.floats(0.05, 100),
)
@pytest.mark.runs("kernel leap")
def test_counts_stay_whole_non_negative_and_conserved_at_any_step(counts, rates, mu, dt):
    model = jg.seirs(jg.Grid((2, 3), "periodic"), *rates, mu=mu)
    first = dict(zip("SEIR", np.reshape(counts, (4, 2, 3))))
    run = jg.sample(model, jg.Counts(first), [0, 1, 5], jax.random.key(0), method=jg.TauLeap(dt))
    assert all(field.dtype == jnp.int32 and field.min() >= 0 for field in run.fields.values())
    assert (sum(run.totals[c] for c in "SEIR") == sum(counts)).all()
    gained = run.totals["infection"] - run.totals["onset"]
    np.testing.assert_array_equal(run.totals["E"] - first["E"].sum(), gained)


@pytest.mark.parametrize(
    "contact",
    [jg.KernelContact(lambda r: np.exp(-5 * r), 0.5), jg.SharedContact(lambda r: r < 0.4)],
    ids=repr,
)
@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_contact_at_a_distance_follows_the_limit(contact):
    model = jg.seir(jg.Grid((4, 5)), 0.8, 0.25, 0.5, 0.002, contact)
    start = jg.Counts(corner_start((4, 5), 10**6 * np.arange(1, 21).reshape(4, 5), 10**5))
    runs = jg.simulate(model, start, [30.0], replicas=8, seed=0)
    np.testing.assert_allclose(
        runs.mean["R"], jg.solve(model, start, [30.0]).fields["R"], rtol=0.02
    )


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_few_travellers_on_a_large_network_have_the_law_of_the_walk():
    """A hub, a one-way ring, a dead end, and roads that half close. Rounds are not this exact."""
    rates, rng = np.zeros((130, 130)), np.random.default_rng(0)
    rates[0, 1:], rates[1:9, 0] = rng.random(129) / 8, 2.0
    rates[np.arange(1, 128), np.arange(2, 129)] = 0.5
    later = rates * rng.choice([0, 0.5, 1], rates.shape)
    network = jg.Network(jg.Schedule([0, 1], [rates, later]))
    model = jg.Model(network, ("A", "B"), {}, {"mu": {"A": 0.5, "B": 0.1}})
    first = np.eye(130)[0] * 60 + np.eye(130)[3] * 20
    start = jg.Counts({"A": first, "B": first})
    runs = jg.simulate(
        model, start, [2.0], replicas=2000, seed=0, method=jg.TauLeap(1.0), keep_fields=True
    )
    for name, mu in (("A", 0.5), ("B", 0.1)):
        early, late = (scipy.linalg.expm(mu * (x - np.diag(x.sum(1)))) for x in (rates, later))
        expected, ends = 2000 * first @ early @ late, runs.fields[name][:, 0]
        assert (ends.sum(axis=1) == 80).all()
        assert np.sum((ends.sum(axis=0) - expected) ** 2 / expected) < scipy.stats.chi2.isf(
            1e-3, 129
        )
