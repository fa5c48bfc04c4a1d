"""`sample` as a pure function, its starts, and its readiness for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from marks import some_slow
from reference import assert_mean

import jaxgrid as jg

KEY = jax.random.key(3)
SIR = jg.sir(jg.Grid((3, 4)), 0.8, 0.25, 0.01)
START, TS = jg.Counts({"S": 50, "I": 2}), np.array([0.0, 2.0, 5.0])
METHODS = pytest.mark.parametrize("method", [jg.TauLeap(), jg.Exact()], ids=str)


@pytest.mark.slow
@METHODS
def test_jit_vmap_and_simulate_give_the_same_replicas(method):
    keys = jax.vmap(lambda k: jax.random.fold_in(KEY, k))(jnp.arange(5))
    betas = np.array([0.1, 0.4, 0.8, 1.6, 3.2])

    def one(key, beta, start, ts):
        return jg.sample(SIR.with_params(beta=beta), start, ts, key, method=method)

    mapped = jax.jit(jax.vmap(one, (0, 0, None, None)))(keys, betas, START, TS).check()
    runs = jg.simulate(
        SIR, START, TS, replicas=5, seed=3, method=method, keep_fields=True, vary={"beta": betas}
    )
    np.testing.assert_array_equal(mapped.fields["I"], runs.fields["I"])
    np.testing.assert_array_equal(mapped.totals["I"], runs.totals["I"])
    np.testing.assert_array_equal(one(keys[3], 1.6, START, TS).fields["I"], runs.fields["I"][3])


@pytest.mark.slow
@METHODS
@pytest.mark.runs("kernel by site", "kernel leap")
def test_float64_works_and_empty_sites_give_no_nan(method):
    with jax.enable_x64(True):
        start = jg.Counts({"I": np.eye(3, 4) * 1000})
        runs = jg.simulate(SIR, start, [2.0], replicas=300, seed=0, method=method)
    assert_mean(runs.totals["I"], 3000 * np.exp(-0.5))
    assert np.isfinite(runs.var["S"]).all()


def test_a_failure_under_jit_spoils_the_result_and_check_raises():
    run = jax.jit(lambda beta: jg.sample(SIR.with_params(beta=beta), START, TS, KEY))(-1.0)
    assert (run.fields["I"] == -1).all()
    with pytest.raises(jg.SimulationError, match="negative"):
        run.check()


def first_counts(start, replicas, space=jg.Grid(5)):  # noqa: B008
    runs = jg.simulate(jg.si(space, 0.0), start, [0.0], replicas=replicas, seed=0, keep_fields=True)
    return np.concatenate([runs.fields[c][:, 0] for c in "SI"], axis=1).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("per_site", [7, 1e9])
@pytest.mark.runs("kernel leap")
def test_the_multinomial_start_has_its_mean_and_covariance(per_site):
    counts = first_counts(jg.Densities({"S": lambda x: 1.8 * x, "I": 0.1}, per_site), 20_000)
    chances, total = np.append(1.8 * np.arange(0.1, 1, 0.2), [0.1] * 5) / 5, 5 * per_site
    assert (counts.sum(axis=1) == total).all()
    assert_mean(counts, total * chances)
    spread = counts - total * chances
    assert_mean(
        spread[:, :, None] * spread[:, None],
        total * (np.diag(chances) - np.outer(chances, chances)),
        4.5,
    )


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_round_keeps_the_total_and_one_per_site_fills_each_site():
    rounded = first_counts(jg.Densities({"S": 0.93, "I": 0.07}, 6, "round"), 3)
    assert (rounded == rounded[0]).all()
    assert (rounded[0, :5].sum(), rounded[0, 5:].sum()) == (28, 2)
    single = first_counts(
        jg.Densities({"S": lambda x: 1 - x, "I": lambda x: x}, draw="one_per_site"), 5000
    )
    assert (single[:, :5] + single[:, 5:] == 1).all()
    assert_mean(single[:, 5:], np.arange(0.1, 1, 0.2))


def exported(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in program
    assert "inlineable" not in program and "xla_cpu" not in program
    # JAX's own checkpointing, which a reverse pass uses, puts barriers on every platform.
    assert "optimization_barrier" not in program or "rematted_computation" in program
    products = [
        line
        for line in program.splitlines()
        if "dot_general" in line
        and line[-4:] != "loc("
        and "stablehlo.dot" in line
        or "stablehlo.convolution" in line
    ]
    assert all("HIGHEST" in line for line in products)
    return program


KERNEL = jg.sir(
    jg.Grid((4, 4)),
    jg.Schedule([0, 1], [0.5, 0.2]),
    0.25,
    0.01,
    jg.SharedContact(lambda r: r < 0.3),
)
MODELS = {
    "grid": SIR,
    "one site": jg.sir(jg.WellMixed(), 0.5, jg.Varying(lambda t: 0.2 + 0.1 * jnp.sin(t), 0.3)),
    "network": jg.sir(jg.Network([[0, 1, 2], [1, 0, 0], [0, 3, 0]]), 0.5, 0.25, 0.1),
    "kernel": KERNEL,
    "infectivity": jg.varying_infectivity(jg.Grid(4), 0.5, jg.Infectivity.constant(4.0), mu=0.01),
    "torus": jg.sir(jg.Torus((4, 4)), 0.5, 0.25, 0.01, jg.SharedContact(lambda r: r < 0.3)),
}


@pytest.mark.parametrize("name", some_slow(MODELS, "infectivity", "kernel", "network", "torus"))
def test_every_engine_exports_for_cuda(name):
    model, start = MODELS[name], jg.Densities({"S": 0.9, "I": 0.1}, 20)
    for method in (jg.TauLeap(), jg.Exact()):
        run = jax.vmap(lambda key, m=method: jg.sample(model, start, TS, key, method=m).totals)
        assert "stablehlo.while" in exported(run, jax.random.split(KEY, 8))
    assert exported(lambda mu: jg.solve(model.with_params(mu=mu), start, TS).fields, 0.01)


@pytest.mark.slow
def test_the_calibration_gradient_exports_for_cuda():
    data = jg.Observations(TS[1:], {"infection": [5.0, 20.0]})

    def step(beta):
        slope = jax.grad(lambda b: jg.log_likelihood(SIR.with_params(beta=b), START, data))(beta)
        return optax.apply_updates(beta, 1e-3 * slope)

    assert "stablehlo.dot_general" in exported(step, 0.5)
