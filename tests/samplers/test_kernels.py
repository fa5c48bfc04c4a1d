"""The Warp kernel, and the programs and batches that a GPU gets. Their laws: test_generated.py."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.special
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.samplers.kernels.launch import kernel_of
from jaxgrid.samplers.kernels.sampler import values_of
from jaxgrid.samplers.kernels.source import Source
from jaxgrid.samplers.leap.migration import jump_chances
from jaxgrid.samplers.methods import prepare

slow, WARP = pytest.mark.slow, jg.Exact(backend="warp")
MASK = np.array([[1, 1, 0], [1, 1, 1]])
SIR, START = jg.sir(jg.Grid((2, 3), mask=MASK), 0.5, 0.25, 0.05), jg.Counts({"S": 48, "I": 2})


@slow
def test_a_replica_depends_on_neither_its_batch_nor_its_outputs(compilations, tmp_path):
    def final(ts, model=SIR, **options):
        return jg.simulate(model, START, ts, replicas=40, seed=3, method=WARP, **options).totals[
            "R"
        ][:, -1]

    whole = final([9.0, 20.0])
    assert (final([4.3, 20.0], batch_size=7, store=tmp_path / "s") == whole).all()
    with compilations() as seen:
        kernels = kernel_of.cache_info().currsize
        assert (final([9.0, 20.0], SIR.with_params(beta=0.7)) != whole).any()
    assert not seen and kernel_of.cache_info().currsize == kernels
    keys = jax.vmap(lambda k: jax.random.fold_in(jax.random.key(3), k))(np.arange(40).reshape(40))
    one = lambda key: jg.sample(SIR, START, [20.0], key, method=WARP).totals["R"][0]  # noqa: E731
    assert (jax.jit(jax.vmap(jax.vmap(one)))(keys.reshape(4, 10)).ravel() == whole).all()
    with pytest.raises(ValueError, match="differs in method"):
        jg.simulate(
            SIR, START, [4.3, 20.0], replicas=40, seed=3, method=jg.Exact(), store=tmp_path / "s"
        )


@slow
def test_every_operation_of_a_formula_means_the_same_in_the_kernel():
    rates = {
        "expm1(K / 9) + log1p(K) + log(K) + sqrt(K) + exp(-K)": np.expm1(7 / 9)
        + np.log(56)
        + 7**0.5
        + np.exp(-7),
        "abs(sin(K) - 2) + cos(K) + tanh(K / 9) + floor(K / 2)": 5
        - np.sin(7)
        + np.cos(7)
        + np.tanh(7 / 9),
        "-K % 3 + K ** 0.5 + min(K, 2) + max(K, 9)": 13 + 7**0.5,
        "where(K > 7, 9, 1) + (K >= 7 and not K == 3) + 2 * (K < 1 or K != 2) + (K <= 6)": 4,
    }
    events = {f"*/ #{k}": jg.Birth("X", rate) for k, rate in enumerate(rates)}
    model = jg.Model(jg.WellMixed(), ("K", "X"), events, {})
    runs = jg.simulate(model, jg.Counts({"K": 7}), [1000.0], replicas=64, seed=0, method=WARP)
    for name, rate in zip(events, rates.values()):
        assert_mean(runs.totals[name][:, 0], 1000 * rate)


@slow
def test_the_kernel_reports_a_broken_rate_and_an_overflow():
    model = jg.Model(jg.WellMixed(), "X", {"in": jg.Birth("X", "a - X")}, {"a": 3.5})
    with pytest.raises(jg.SimulationError, match="'in' came out negative"):
        jg.simulate(model, jg.Counts({}), [1000.0], replicas=1, seed=0, method=WARP)
    with pytest.raises(jg.SimulationError, match="limit of 2,147,483,647"):
        full = jg.Counts({"X": 2**31 - 3})
        jg.simulate(model.with_params(a=3e9), full, [1000.0], replicas=1, seed=0, method=WARP)


@slow
def test_the_kernel_builds_for_sm_80_and_its_call_lowers_for_cuda(tmp_path):
    import warp

    model = SIR.stratify("age", ["a", "b"], np.ones((2, 2)), [0.1]).extend(
        transitions={"death": jg.Transition("I", None, "expm1(I / 99) % 2")}
    )
    _, problem, _ = prepare(WARP, model, START, [1.0], 0.0)
    layout = Source(problem.model)
    sizes = {name: x.size for name, x in values_of(layout, problem, problem.piece(0)).items()}
    kernel, _ = kernel_of(layout.text(sizes, interleaved=True))
    (ptx,) = warp.compile_aot_module(kernel.module, arch=80, module_dir=tmp_path, use_ptx=True)
    assert ".target sm_80" in ptx.read_text()

    run = jax.jit(jax.vmap(lambda key: jg.sample(model, START, [1.0], key, method=WARP).totals))
    lowered = run.trace(jax.random.split(jax.random.key(0), 8)).lower(lowering_platforms=("cuda",))
    assert lowered.as_text().count("custom_call @") == 1


def test_what_the_kernel_does_not_serve_is_refused_by_name():
    with pytest.raises(ValueError, match='rates that drift.*backend="xla"'):
        jg.sample(
            SIR.with_params(beta=jg.Series([0, 1], [1, 2])),
            START,
            [1.0],
            jax.random.key(0),
            method=WARP,
        )
    with pytest.raises(ValueError, match="backend: 'cuda' is not one of"):
        jg.Exact(backend="cuda")


def test_jumps_have_the_variance_and_fourth_cumulant_of_the_walk():
    hops = np.linspace(0, 2.65, 54)
    p, cells = np.asarray(jump_chances(hops), float), np.arange(1, 4)[:, None]
    assert ((p >= 0) & (p <= 1)).all()
    np.testing.assert_allclose((cells**2 * p).sum(axis=0), hops, atol=1e-5)
    np.testing.assert_allclose((cells**4 * (p - 3 * p**2)).sum(axis=0), hops, atol=1e-4)


@slow
def test_the_leap_of_a_gpu_spreads_a_point_as_the_walk_does():
    model, start = jg.Model(jg.Grid(121, extent=121), "X", {}, {}, 10.0), 10**6 * np.eye(121)[60]
    with as_on_an_accelerator():
        runs = jg.simulate(model, jg.Counts({"X": start}), [6.0], replicas=16, seed=0)
    true = 10**6 * scipy.special.ive(np.arange(-60, 61), 120.0)
    assert np.abs(runs.mean["X"][0] - true).max() < 0.01 * true.max()


@slow
def test_on_a_gpu_no_float_is_scattered_and_a_long_exact_run_keeps_its_law():
    ring = np.roll(np.eye(200), 1, axis=1)
    model = jg.sir(jg.Network(ring), 0.5, 0.25, 0.1, jg.Commuting((ring + np.eye(200)) / 2))
    run = jax.jit(lambda key: jg.sample(model, START, [5.0], key).totals["R"])
    program = run.trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    scatters = [
        part.partition("}) :")[2].partition("\n")[0]
        for part in program.split('"stablehlo.scatter"')[1:]
    ]
    assert not any("f32" in types for types in scatters)
    on_cpu = float(run(jax.random.key(0))[0])
    options = {"replicas": 300, "seed": 0, "method": jg.Exact(backend="xla")}
    usual = jg.simulate(SIR, START, [9.0, 20.0], **options | {"replicas": 4000}).totals["R"][:, 1]
    with as_on_an_accelerator():
        assert float(run(jax.random.key(0))[0]) == pytest.approx(on_cpu, rel=0.15)
        flat, other = (
            jg.simulate(SIR, START, [t, 20.0], **options).totals["R"][:, 1] for t in (9.0, 2.2)
        )
    assert (flat == other).all()
    assert_mean(flat, usual.mean())


SHARED_EVENLY = """
import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.ensemble.job import Job
import jax, time
calls, call = [], Job._call
def counted(job, first, count, varied, lanes, capacity):
    calls.append((jax.config.jax_default_device.id, lanes))
    return call(job, first, count, varied, lanes, capacity)
Job._call = counted
model = jg.Model(jg.WellMixed(), "X", {}, {})
with as_on_an_accelerator():
    for n in (1024, 1025, 3100):
        calls.clear()
        assert jg.simulate(model, jg.Counts({"X": 1}), [1.0], replicas=n, seed=0).replicas == n
        assert {device for device, _ in calls} == {0, 1, 2, 3}, calls
        assert sum(lanes for _, lanes in calls) < 1.1 * n, calls
from distributed import Client
from jaxgrid.ensemble.devices import own_device
local = {"dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp://"}
with Client(n_workers=4, threads_per_worker=1, processes=False, **local) as client:
    ask = lambda w: client.submit(lambda: own_device().id, workers=[w], pure=False).result()
    ids = [ask(w) for w in client.nthreads()]
    assert sorted(ids) == [0, 1, 2, 3], ids
"""


@slow
def test_replicas_and_workers_are_shared_evenly_over_four_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    done = subprocess.run(
        [sys.executable, "-c", SHARED_EVENLY], env=os.environ | flags, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()[-2000:]
