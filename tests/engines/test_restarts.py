"""Stopping a run and going on, and what a replica may not depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from reference import assert_mean

import jaxgrid as jg

slow = pytest.mark.slow
# Deaths halve the population, so a restart that forgot N would change the force of infection.
DYING = jg.sir(jg.Grid(2), 1.2, 0.1, 0.02, jg.LocalContact(0.0)).extend(
    transitions={"death": jg.Transition("S", None, "delta")}, params={"delta": 0.2}
)
START = jg.Counts({"S": 100, "I": [3, 0]})


@pytest.mark.parametrize(
    "method",
    [jg.Exact(), *(pytest.param(m, marks=slow) for m in (jg.TauLeap(), jg.Euler(0.5)))],
    ids=str,
)
@pytest.mark.runs("kernel Euler", "kernel by site", "kernel leap")
def test_a_restarted_run_has_the_law_of_an_unbroken_one(method):
    options = {"replicas": 20_000, "seed": 0, "method": method, "keep_fields": True}
    first = jg.simulate(DYING, START, [4.0, 8.0], **options)
    later = jg.simulate(DYING, first.state(4.0), [4.0, 8.0], t0=4.0, **options)
    np.testing.assert_array_equal(later.fields["I"][:, 0], first.fields["I"][:, 0])
    other = jg.simulate(DYING, START, [4.0, 8.0], **(options | {"seed": 1}))
    assert scipy.stats.ks_2samp(later.totals["I"][:, 1], other.totals["I"][:, 1]).pvalue > 1e-3
    # With the same seed, the second leg must not repeat the luck of the first.
    luck = later.totals["death"][:, 1] - later.totals["S"][:, 0] * 0.4, first.totals["death"][:, 0]
    unbroken = np.diff(other.totals["death"])[:, 0] - other.totals["S"][:, 0] * 0.4
    assert np.corrcoef(*luck)[0, 1] == pytest.approx(
        np.corrcoef(unbroken, other.totals["death"][:, 0])[0, 1], abs=0.04
    )


@pytest.mark.slow
def test_replica_k_takes_draw_k_and_the_limits_take_their_moments():
    model, start = jg.sir(jg.WellMixed(), 0.0, np.log(2)), jg.Draws({"I": [100, 200, 600]})
    runs = jg.simulate(model, start, [0.0], replicas=7, seed=0, batch_size=2, method=jg.Euler(1))
    assert runs.totals["I"][:, 0].tolist() == [100, 200, 600] * 2 + [100]
    gaussian = jg.fluctuations(model, start, [1.0])
    assert gaussian.limit.totals["I"][0] == pytest.approx(150, rel=1e-4)
    assert gaussian.variance("I")[0] == pytest.approx(75 + np.var([100, 200, 600]) / 4, rel=1e-3)


@pytest.mark.slow
def test_a_state_that_the_counts_do_not_hold_is_refused():
    runs = jg.simulate(DYING, START, [4.0], replicas=2, seed=0, method=jg.Euler(1))
    with pytest.raises(ValueError, match="keep_fields=True"):
        runs.state(4.0)
    aged = jg.varying_infectivity(jg.WellMixed(), 0.5, jg.Infectivity.hump(1, 3))
    runs = jg.simulate(aged, jg.Counts({"I": 1}), [1.0], replicas=2, seed=0, method=jg.Exact())
    with pytest.raises(ValueError, match="ages of infections"):
        runs.state(1.0)
    with pytest.raises(ValueError, match="same length"):
        jg.Draws({"S": [1, 2], "I": [1]})


@pytest.mark.slow
@pytest.mark.runs("kernel Euler")
def test_init_and_advance_under_jit_and_vmap():
    model = jg.sir(jg.Grid(2), 0.0, 0.5)

    def halted(key):
        def day(state, _):
            return jg.advance(model, state, state.time + 1, method=jg.Euler(0.5)), None

        state = jg.init(model, jg.Counts({"I": 100}), key)
        return jax.lax.scan(day, state._replace(time=jnp.zeros(())), length=3)[0]

    states = jax.jit(jax.vmap(halted))(jax.random.split(jax.random.key(0), 5000))
    p, ill = np.exp(-1.5), np.asarray(states.counts["I"])
    assert (ill + states.tallies["recovery"] == 100).all() and not states.status.any()
    assert_mean(ill, 100 * p)
    assert_mean((ill - 100 * p) ** 2, 100 * p * (1 - p))


SEASON = {"infection": jg.Infection("S", "I", "I", "beta * (1 + cos(t) / 2)")}
LOCKDOWN = jg.Schedule([0, 4.25], [0.9, 0.5])
NEARBY = jg.KernelContact(lambda r: r < 0.5, 0.5)
MODELS = {
    "one site": jg.sir(jg.WellMixed(), LOCKDOWN, 0.25).extend(transitions=SEASON),
    "grid": jg.sir(jg.Grid(3), LOCKDOWN, 0.25, 0.01),
    "kernel": jg.sir(jg.Grid(3), 0.9, 0.25, 0.01, NEARBY).extend(
        transitions={"recovery": jg.Transition("I", "R", "alpha * t / 4")}
    ),
    "total": jg.sir(jg.Grid(3), 0.9, 0.25, 0.01).extend(
        transitions={"recovery": jg.Transition("I", "R", "alpha + total(I) / 1000")}
    ),
    "infectivity": jg.varying_infectivity(jg.Grid(3), 0.5, jg.Infectivity.hump(1, 6), mu=0.01),
    "plants": jg.sir(jg.Torus(3), 0.9, 0.25, contact=jg.SharedContact(lambda r: r < 0.3)),
}


@pytest.mark.parametrize(
    "name, method, added",
    [
        ("one site", jg.Exact(), [0.0, 0.37, 4.25, 6.1, 30.0]),
        pytest.param("grid", jg.Exact(), [0.0, 0.37, 4.25, 6.1, 30.0], marks=slow),
        *(
            pytest.param(k, jg.Exact(), [0.0, 0.37, 6.1, 30.0], marks=slow)
            for k in list(MODELS)[2:]
        ),
        ("one site", jg.TauLeap(0.1), np.float32([0.0, 0.3, 6.1, 30.0])),
        pytest.param("grid", jg.TauLeap(), [0.0, 1.0, 7.0, 30.0], marks=slow),
        pytest.param("one site", jg.Euler(0.25), [0.0, 0.75, 6.5, 30.0], marks=slow),
    ],
)
def test_adding_outputs_leaves_a_replica_alone(name, method, added):
    def at_9(ts):
        options = {"replicas": 200, "seed": 1, "method": method}
        runs = jg.simulate(MODELS[name], jg.Counts({"S": 300, "I": 5}), ts, **options)
        return runs.totals["infection"][:, list(ts).index(9.0)]

    alone = at_9([9.0])
    assert alone.std() > 5
    np.testing.assert_array_equal(at_9(sorted([9.0, *map(float, added)])), alone)
