"""A GPU's kernels and their launches, run on the CPU against a stand-in for NVIDIA's driver."""

import ctypes
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest
import scipy.special
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.cli import trial
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.engines.kernels import (
    clang,
    cuda_driver,
    gpu,
    launch,
    nvrtc,
    source,
    support,
    xla_calls,
)
from jaxgrid.engines.limits.kernel import primitive
from jaxgrid.engines.methods import prepare
from jaxgrid.run.one_launch import InOneLaunch

HERE = pathlib.Path(__file__).parent
slow, XLA = pytest.mark.slow, jg.TauLeap(backend="xla")
MASK = np.array([[1, 1, 0], [1, 1, 1]])
SIR, START = jg.sir(jg.Grid((2, 3), mask=MASK), 0.5, 0.25, 0.05), jg.Counts({"S": 48, "I": 2})
LARGE = jg.sir(jg.Grid((32, 32)), 0.5, 0.25, 0.001)
RING = np.roll(np.eye(40), 1, axis=1) * np.linspace(1, 2, 40)
#: Between them they take every pass of the leap.
CROWDED = {
    "grid": jg.sir(jg.Grid((6, 7)), 0.9, 0.25, 0.02, jg.KernelContact("r < 0.3")),
    "network": jg.sir(jg.Network(RING), 0.1, 0.25, {"S": 0.3, "I": 0.001})
    .stratify("age", ["a", "b"], [[4, 2], [2, 4]], [0.05])
    .extend(transitions={"death": jg.Transition("I", None, "t * total(I) / 1e5", noise="0.1")}),
}


def commuters(sites):
    flows = np.random.default_rng(0).dirichlet(np.ones(sites), sites)
    return jg.sir(jg.Network(flows), 0.5, 0.25, 0.0, jg.Commuting(flows))


def a_gpu(kind="a stand-in", capability="8.0", ordinal=0):
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090")
    return types.SimpleNamespace(
        client=client,
        platform="gpu",
        compute_capability=capability,
        device_kind=kind,
        local_hardware_id=ordinal,
    )


def built(folder, file, *flags):
    if not shutil.which("g++") or sys.platform != "linux":
        pytest.skip("It needs g++ and Linux's fibres.")
    usual = ["-std=c++17", "-O1", "-w", "-fwrapv", "-shared", "-fPIC", "-I.", "-fno-gnu-unique"]
    subprocess.run(["g++", *usual, *flags, HERE / file, "-o", "made.so"], cwd=folder, check=True)
    return str(folder / "made.so")


@pytest.fixture
def driver(monkeypatch, tmp_path):
    """The stand-in takes the driver's place, beside an NVRTC 12. Gives its variables by name."""
    library = ctypes.CDLL(built(tmp_path, "stand_in_driver.cpp"))
    monkeypatch.setattr(cuda_driver, "_library", lambda: library)
    monkeypatch.setattr(nvrtc, "architectures", lambda major: [50, 60, 70, 75, 80, 90])
    monkeypatch.setattr(nvrtc, "version", lambda major: (major, 9))
    monkeypatch.setattr(support, "_verdicts", {})
    monkeypatch.setattr(support, "_warned", set())
    monkeypatch.setenv("JAXGRID_CACHE", "off")
    return lambda name: ctypes.c_int.in_dll(library, name)


@pytest.fixture
def as_on_a_gpu(driver, monkeypatch, tmp_path):
    """Once called, the CPU runs the GPU's own source, through its handler and the driver.

    The call gives a list of the sources that are compiled.
    """
    texts = []

    def code_for(text, architecture, major):
        folder = tmp_path / str(len(texts))
        folder.mkdir()
        (folder / "kernel.cu").write_text(text)
        texts.append(text)
        return built(folder, "gpu_on_a_cpu.cpp", '-DKERNEL="kernel.cu"').encode()

    def start():
        digest_of = gpu.digest_of
        monkeypatch.setattr(gpu, "digest_of", lambda text: digest_of(text, tmp_path))
        monkeypatch.setattr(gpu, "PLATFORM", "cpu")
        monkeypatch.setattr(gpu, "local_gpus", lambda: [a_gpu()])
        monkeypatch.setattr(nvrtc, "code_for", code_for)
        monkeypatch.setattr(xla_calls.CallFrame, "stream", lambda call: 1 << 42)
        monkeypatch.setattr(
            launch, "_parallelism", lambda plan, *_: source.Parallelism.of_a_gpu(plan)
        )
        monkeypatch.setattr(primitive, "_caller", lambda is_a_gpu: "gpu")
        # An ensemble on a GPU goes in stretches: that source cannot write to the host's memory.
        monkeypatch.setattr(InOneLaunch, "_can_summarise", False)
        jax.clear_caches()
        return texts

    yield start
    jax.clear_caches()


def test_the_structs_lie_as_xla_and_the_kernels_declare_them():
    structs = {
        "XLA_FFI_Api_Version": xla_calls.ApiVersion,
        "XLA_FFI_Metadata": xla_calls.HandlerMetadata,
        "XLA_FFI_Metadata_Extension": xla_calls.MetadataExtension,
        "XLA_FFI_Buffer": xla_calls.XlaBuffer,
        "XLA_FFI_Args": xla_calls.XlaBuffers,
        "XLA_FFI_Rets": xla_calls.XlaBuffers,
        "XLA_FFI_Error_Create_Args": xla_calls.ErrorRequest,
        "XLA_FFI_Stream_Get_Args": xla_calls.StreamRequest,
        "XLA_FFI_DeviceOrdinal_Get_Args": xla_calls.OrdinalRequest,
        "XLA_FFI_Api": xla_calls.XlaApi,
        "XLA_FFI_CallFrame": xla_calls.CallFrame,
        "Launch": gpu.LaunchArguments,
    }
    renamed = {("XLA_FFI_Args", "buffers"): "args", ("XLA_FFI_Rets", "buffers"): "rets"}
    for field in ("struct_size", "type", "next"):
        renamed["XLA_FFI_Metadata_Extension", field] = f"extension_base.{field}"
    claims = [
        f"offsetof({name}, {renamed.get((name, field), field)}) == {getattr(struct, field).offset}"
        for name, struct in structs.items()
        for field, _ in struct._fields_
        if not field.startswith("_")
    ]
    claims += [f"XLA_FFI_Error_Code_{code.name} == {code.value}" for code in xla_calls.ErrorCode]
    claims += [
        f"sizeof(Launch) == {ctypes.sizeof(gpu.LaunchArguments)}",
        f"XLA_FFI_Extension_Metadata == {xla_calls.ASKS_FOR_METADATA}",
        f"XLA_FFI_API_MAJOR == {xla_calls.MAJOR_VERSION}",
    ]
    declarations = source._C_TYPES + source.xla_declarations() + source.header("launch.h")
    assert clang.library_of(declarations + "".join(f"static_assert({x});\n" for x in claims))


def final_sizes(model, method, ts=(3.0, 8.0), replicas=6):
    run = jax.vmap(lambda key: jg.sample(model, START, ts, key, method=method).fields["R"])
    return np.asarray(run(jax.random.split(jax.random.key(0), replicas)))


@slow
@pytest.mark.parametrize(
    "model, method",
    [
        (CROWDED["grid"], jg.TauLeap()),
        (CROWDED["network"], jg.TauLeap()),
        (CROWDED["network"], jg.Euler(0.5)),
        (commuters(20), jg.TauLeap()),
        (commuters(100), jg.Euler(0.5)),
        (SIR, jg.Exact()),
        (jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Exact()),
        (jg.sir(jg.Network(0 * RING), 0.5, 0.25), jg.Exact()),
    ],
    ids=["grid", "network", "euler", "long rows", "very long rows", "by site", "direct", "apart"],
)
def test_the_gpus_own_source_gives_the_replicas_of_a_cpu_however_it_pauses(
    as_on_a_gpu, driver, monkeypatch, model, method
):
    usual = final_sizes(model, method)
    texts = as_on_a_gpu()
    found = final_sizes(model, method)
    assert driver("launches").value == 1
    # Another compiler fuses other products, and a last bit may turn a draw.
    same = [np.array_equal(a, b) for a, b in zip(found, usual)]
    assert sum(same) >= 4 and found.sum() == pytest.approx(usual.sum(), rel=0.05)

    monkeypatch.setattr(source, "VISITS_A_LAUNCH", 1)  # so that it pauses wherever it can
    np.testing.assert_array_equal(final_sizes(model, method, replicas=7)[:6], found)
    assert driver("launches").value > 3
    assert len(texts) == 1  # for both sizes of batch


@slow
def test_a_launch_ends_by_its_real_work_even_within_a_step(as_on_a_gpu, driver, monkeypatch):
    def launches(model):
        driver("launches").value = 0
        final_sizes(model, jg.Euler(1.0), ts=[2.0], replicas=1)
        return driver("launches").value

    as_on_a_gpu()
    monkeypatch.setattr(source.Parallelism, "visits_a_launch", lambda team, replicas: 20_000)
    grid, even = jg.Grid((8, 8)), np.full((400, 400), 1 / 400)
    assert launches(jg.sir(grid, 0.5, 0.25, 0.001)) == 1
    assert launches(jg.sir(grid, 0.5, 0.25, 1.0)) > 4  # for two steps of 256 hops each
    assert launches(jg.sir(jg.Grid(400), 0.5, 0.25, 0.0)) == 1
    assert launches(jg.sir(jg.Network(even), 0.5, 0.25, 0.0, jg.Commuting(even))) == 2


@slow
def test_a_refused_launch_names_its_error_and_one_without_memory_says_so(as_on_a_gpu, driver):
    as_on_a_gpu()
    for code, message in (
        (701, "INTERNAL.*error 701, CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"),
        (2, "RESOURCE_EXHAUSTED.*CUDA_ERROR_OUT_OF_MEMORY"),
    ):
        driver("refuses_launches_with").value = code
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
            final_sizes(SIR, jg.Exact())


@slow
def test_ctrl_c_ends_the_launches_of_a_call_and_of_the_users_own_jit(as_on_a_gpu, driver):
    swing = {"on": jg.Transition("A", "B", 1), "off": jg.Transition("B", "A", 1)}
    call = jg.Model(jg.WellMixed(), "AB", swing, {}), jg.Counts({"A": 1})

    def sample(end):
        return jg.sample(*call, end[None], jax.random.key(0), method=jg.Exact()).totals["A"]

    def simulate(end):
        return jg.simulate(*call, [end], replicas=1, seed=0, method=jg.Exact()).totals["A"]

    def press_after_some_launches():
        while driver("launches").value < 3:
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    as_on_a_gpu()
    driver("microseconds_a_launch").value = 1000
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for run in (sample, simulate, jax.jit(sample)):
            run(np.float32(1))
            driver("launches").value = 0
            threading.Thread(target=press_after_some_launches, daemon=True).start()
            with pytest.raises(
                (KeyboardInterrupt, jax.errors.JaxRuntimeError, ValueError)
            ) as raised:
                np.asarray(run(np.float32(4e9)))  # it would take many minutes
            assert raised.type is KeyboardInterrupt or "Ctrl-C" in str(raised.value)
            seen = None
            while seen != (seen := driver("launches").value):
                time.sleep(0.3)
            assert int(np.sum(run(np.float32(1)))) in (0, 1)
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_ctrl_c_as_a_handler_is_entered_refuses_the_next_call_and_no_other(monkeypatch):
    monkeypatch.setattr(xla_calls.CallFrame, "error", lambda call, message, code: code)
    call, handled = xla_calls.CallFrame(), []
    replies = xla_calls._replies(handled.append)
    next(replies)
    assert replies.throw(KeyboardInterrupt) is None
    assert replies.send(ctypes.addressof(call)) == xla_calls.ErrorCode.CANCELLED and not handled
    assert replies.send(ctypes.addressof(call)) is None and len(handled) == 1


def test_gpus_of_two_kinds_each_get_their_own_code(driver, monkeypatch):
    gpus = [a_gpu(capability=x, ordinal=k) for k, x in enumerate(["9.0", "3.5", "8.0", "9.0"])]
    launched = []
    monkeypatch.setattr(gpu, "local_gpus", lambda: gpus)
    monkeypatch.setattr(nvrtc, "code_for", lambda text, architecture, major: architecture)
    monkeypatch.setattr(
        cuda_driver.LoadedKernel, "__init__", lambda _, code, name: launched.append(code)
    )
    kernels = gpu._loaded_on_each_gpu("")
    assert launched == [90, 80] and kernels.keys() == {0, 2, 3} and kernels[0] is kernels[3]
    on_the_third = types.SimpleNamespace(ordinal=lambda: 2)
    assert gpu.Launcher(kernels, 1, 64)._kernel_for(on_the_third) is kernels[2]


@slow
@pytest.mark.parametrize("model", [LARGE, CROWDED["network"]], ids=["large", "network"])
def test_passes_in_a_shuffled_order_give_the_same_replicas(model):
    usual = final_sizes(model, jg.TauLeap())
    with as_on_an_accelerator():
        np.testing.assert_array_equal(final_sizes(model, jg.TauLeap()), usual)


@pytest.fixture
def trials(driver, monkeypatch):
    """The arguments of each trial, which passes at once."""
    made = []
    monkeypatch.setattr(
        support, "command_for", lambda *words: made.append(words) or [sys.executable, "-c", ""]
    )
    return made


def test_any_driver_that_runs_jax_gets_kernels_on_the_gpu_that_was_chosen(driver, trials):
    for version in (12_020, 12_040, 12_080, 13_000):
        driver("driver_version").value = version
        assert support.obstacle_on(a_gpu(f"a V100 on {version}", "7.0", ordinal=2)) is None
    assert trials == [(trial.__name__, "2")] * 4
    assert "NVRTC 12 needs 5.0" in support.obstacle_on(a_gpu("a K80", "3.7")).reason


def test_the_trial_is_skipped_where_a_second_process_cannot_have_the_gpu(
    driver, trials, monkeypatch
):
    driver("compute_mode").value = cuda_driver.EXCLUSIVE_PROCESS
    assert support.obstacle_on(a_gpu("exclusive")) is None
    driver("compute_mode").value = 0
    monkeypatch.setenv(support.TRIAL, "off")
    assert support.obstacle_on(a_gpu("trusted")) is None
    assert not trials


def test_a_gpu_that_fails_its_trial_gets_xla_and_one_warning(driver, monkeypatch, recwarn):
    monkeypatch.setattr(support, "default_device", a_gpu)
    crash = [sys.executable, "-c", "import os; os.abort()"]
    monkeypatch.setattr(support, "command_for", lambda *_: crash)
    samplers = [prepare(m, SIR, START, [1.0], 0.0)[0] for m in (jg.Exact(), jg.TauLeap())]
    assert all(sampler.backend == "xla" for sampler in samplers)
    assert ["a trial ended with code" in str(warning.message) for warning in recwarn] == [True]
    with pytest.raises(ValueError, match='do not work on this GPU.*backend="xla"'):
        prepare(jg.Exact(backend="kernel"), SIR, START, [1.0], 0.0)


@slow
@pytest.mark.runs("kernel leap")
def test_a_run_on_the_cpu_does_not_ask_the_gpu(driver, monkeypatch):
    monkeypatch.setattr(support, "default_device", lambda: a_gpu("a K80", "3.7"))
    ward, full = jg.sir(jg.WellMixed(), 0.0, 1.0), jg.Counts({"I": 100})
    options = {"method": jg.TauLeap(backend="kernel"), "devices": jax.devices("cpu")[0]}
    runs = jg.simulate(ward, full, [1.0], replicas=200, seed=0, **options)
    assert_mean(runs.totals["I"][:, 0], 100 / np.e)
    data = jg.Observations([1.0], {"I": [37]})
    filtered = jg.particle_filter(ward, full, data, noise=jg.noise.Poisson(), **options)
    assert filtered.log_likelihood == pytest.approx(-2.98, abs=0.1)  # a sum over the binomial


@slow
def test_the_trial_passes_on_the_gpus_own_source_and_fails_where_infection_is_wrong(
    as_on_a_gpu, monkeypatch
):
    as_on_a_gpu()
    monkeypatch.setattr(trial, "REPLICAS", 64)
    trial.check_every_kernel()
    infection = trial.Infection
    monkeypatch.setattr(trial, "Infection", lambda *x, among: infection(*x))  # travellers count too
    with pytest.raises(RuntimeError, match="a mean is wrong"):
        trial.check(jg.WellMixed(), 0.0, jg.Exact(backend="kernel"))


@slow
@pytest.mark.runs("XLA leap")
def test_the_leap_of_a_gpu_spreads_a_point_as_the_walk_does():
    model, start = jg.Model(jg.Grid(121, extent=121), "X", {}, {}, 10.0), 10**6 * np.eye(121)[60]
    with as_on_an_accelerator():
        runs = jg.simulate(model, jg.Counts({"X": start}), [6.0], replicas=16, seed=0, method=XLA)
    true = 10**6 * scipy.special.ive(np.arange(-60, 61), 120.0)
    assert np.abs(runs.mean["X"][0] - true).max() < 0.01 * true.max()


@slow
@pytest.mark.runs("XLA by site", "XLA leap")
def test_on_a_gpu_no_float_is_scattered_and_a_long_exact_run_keeps_its_law():
    ring = np.roll(np.eye(200), 1, axis=1)
    model = jg.sir(jg.Network(ring), 0.5, 0.25, 0.1, jg.Commuting((ring + np.eye(200)) / 2))
    run = jax.jit(lambda key: jg.sample(model, START, [5.0], key, method=XLA).totals["R"])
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
from jaxgrid.run.stretches import InStretches
import jax, time
calls, call = [], InStretches.call
def counted(ensemble, replicas, varied, shape):
    calls.append((jax.config.jax_default_device.id, shape.lanes))
    return call(ensemble, replicas, varied, shape)
InStretches.call = counted
model = jg.Model(jg.WellMixed(), "X", {}, {})
with as_on_an_accelerator():
    for n in (1024, 1025, 3100):
        calls.clear()
        assert jg.simulate(model, jg.Counts({"X": 1}), [1.0], replicas=n, seed=0).replicas == n
        assert {device for device, _ in calls} == {0, 1, 2, 3}, calls
        assert sum(lanes for _, lanes in calls) < 1.1 * n, calls
from distributed import Client
from jaxgrid.run.devices import own_device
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


@pytest.mark.slow
@pytest.mark.parametrize("fastest", [0.25, 1e6], ids=["explicit", "implicit"])
def test_the_gpus_own_source_gives_the_limit_and_its_derivatives(as_on_a_gpu, fastest):
    towns = jg.Network([[0, 1], [2, 0]])
    model = jg.seir(towns, 0.6, 0.25, fastest, mu=0.1).stratify("age", ["a", "b"], [[2, 1], [1, 2]])

    def ill(values):
        changed = model.with_params(beta=values[0], mu=values[1])
        start = jg.Counts({"S": 500, "I": [4, 0]})
        return jg.solve(changed, start, [3.0, 9.0], backend="kernel").fields["I"][:, 1, 0]

    def everything():
        points = np.linspace([0.3, 0.05], [0.6, 0.2], 70)
        return [jax.vmap(way(ill))(points) for way in (jax.jit, jax.jacfwd, jax.jacrev)]

    on_a_cpu = everything()
    texts = as_on_a_gpu()
    for ours, theirs in zip(everything(), on_a_cpu):
        np.testing.assert_allclose(ours, theirs, rtol=2e-4)
    assert len(texts) == 3
