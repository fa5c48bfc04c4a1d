"""What a card is given: compiled and counted, and run on the CPU. No test needs a card."""

import ctypes
import os
import pathlib
import re
import shutil
import subprocess
import sys
import types
import warnings

import jax
import numpy as np
import pytest
import scipy.special
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.samplers.kernels import cards, launch, source, support
from jaxgrid.samplers.methods import prepare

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


def lowered_for_a_card(monkeypatch, model, method, ts, replicas):
    """The program's text, and the source and the team of its kernel."""
    seen, target_of = [], cards.target_of
    monkeypatch.setattr(cards, "target_of", lambda *x: seen.append(x) or target_of(*x))
    run = jax.jit(jax.vmap(lambda key: jg.sample(model, START, ts, key, method=method).totals))
    traced = run.trace(jax.random.split(jax.random.key(0), replicas))
    return traced.lower(lowering_platforms=("cuda",)).as_text(), *seen[0]


@slow
@pytest.mark.parametrize("architecture", [80, 90])
def test_the_leap_of_large_is_one_launch_in_shared_memory(monkeypatch, tmp_path, architecture):
    program, text, team = lowered_for_a_card(monkeypatch, LARGE, jg.TauLeap(), np.arange(61), 1024)
    assert program.count("custom_call @jaxgrid") == 1
    assert team.budget >= 60  # steps, so it does not pause
    ptx = cards.compiled(text, architecture, as_ptx=True).decode().rstrip("\0")
    assert f".target sm_{architecture}" in ptx
    shared = int(re.search(r"\.shared .*\[(\d+)\]", ptx)[1])
    assert 5 * 4 * 1024 <= shared <= source.SHARED_BYTES
    if not shutil.which("ptxas"):
        pytest.skip("Only ptxas counts the spills.")
    (tmp_path / "leap.ptx").write_text(re.sub(r"\.version \S+", ".version 8.0", ptx))
    command = ["ptxas", "-v", f"-arch=sm_{architecture}", "leap.ptx"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert set(re.findall(r"(\d+) bytes spill", report.stderr)) == {"0"}


@slow
@pytest.mark.parametrize(
    "model, method",
    [
        (SIR, jg.Exact()),
        (CROWDED["network"], jg.Euler(0.5)),
        (CROWDED["network"], jg.Exact(backend="warp")),
    ],
    ids=["by site", "euler", "direct"],
)
def test_the_other_kernels_compile_for_a_card(monkeypatch, model, method):
    if isinstance(method, jg.Exact) and model is not SIR:
        model = model.extend(
            transitions={"death": jg.Transition("I", None, "expm1(I / 99) % 2 * t")}
        )
    _, text, _ = lowered_for_a_card(monkeypatch, model, method, [1.0], 8)
    code = cards.compiled(text, 80)
    assert code.startswith(b"\x7fELF") and b"\0jaxgrid_kernel\0" in code


@pytest.fixture
def card_on_a_cpu(monkeypatch, tmp_path):
    """From now on the CPU runs the card's own source, through the card's handler. Gives the count
    of launches."""
    if not shutil.which("g++") or sys.platform != "linux":
        pytest.skip("It needs g++ and Linux's fibres.")
    libraries = []

    def loaded_kernel(text):
        folder = tmp_path / str(len(libraries))
        folder.mkdir()
        (folder / "kernel.cu").write_text(text)
        harness = pathlib.Path(__file__).with_name("card_on_a_cpu.cpp")
        flags = ["-std=c++17", "-O1", "-w", "-fwrapv", "-shared", "-fPIC", "-I."]
        command = ["g++", *flags, '-DKERNEL="kernel.cu"', harness, "-o", "kernel.so"]
        subprocess.run(command, cwd=folder, check=True)
        libraries.append(ctypes.CDLL(str(folder / "kernel.so")))
        return ctypes.cast(libraries[-1].launch_kernel, ctypes.c_void_p).value, 0

    register, handler = jax.ffi.register_ffi_target, cards.launcher_text()
    no_stream = re.sub(r"if \(XLA_FFI_Error\* error = .*", "", handler)

    def start():
        monkeypatch.setattr(cards, "has_card", lambda: True)
        monkeypatch.setattr(cards, "_loaded_kernel", loaded_kernel)
        monkeypatch.setattr(cards, "launcher_text", lambda: f"{no_stream}// {tmp_path.name}")
        monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *x, platform: register(*x))
        monkeypatch.setattr(launch, "_team", lambda plan, n, _: source.Team.of_a_card(plan, n))
        jax.clear_caches()
        return lambda: sum(ctypes.c_int.in_dll(x, "launches").value for x in libraries)

    yield start
    jax.clear_caches()


def final_sizes(model, method, ts=(3.0, 8.0), replicas=6):
    run = jax.vmap(lambda key: jg.sample(model, START, ts, key, method=method).fields["R"])
    return np.asarray(run(jax.random.split(jax.random.key(0), replicas)))


@slow
@pytest.mark.parametrize("name", [*CROWDED, "exact"])
def test_the_cards_own_source_gives_the_replicas_of_a_cpu(card_on_a_cpu, monkeypatch, name):
    model, method = (SIR, jg.Exact()) if name == "exact" else (CROWDED[name], jg.TauLeap())
    usual = final_sizes(model, method)
    monkeypatch.setattr(source, "WORK_A_LAUNCH", 1)  # so that it pauses after every step
    launches = card_on_a_cpu()
    found = final_sizes(model, method)
    assert launches() > 2
    # Another compiler fuses other products, and a last bit may turn a draw.
    same = [np.array_equal(a, b) for a, b in zip(found, usual)]
    assert sum(same) >= 4 and found.sum() == pytest.approx(usual.sum(), rel=0.05)


@slow
@pytest.mark.parametrize("model", [LARGE, CROWDED["network"]], ids=["large", "network"])
def test_passes_in_a_shuffled_order_give_the_same_replicas(model):
    usual = final_sizes(model, jg.TauLeap())
    with as_on_an_accelerator():
        np.testing.assert_array_equal(final_sizes(model, jg.TauLeap()), usual)


def test_a_card_that_fails_its_trial_gets_xla_and_one_warning(monkeypatch):
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090")
    card = types.SimpleNamespace(
        client=client, platform="gpu", compute_capability="8.0", device_kind="a mock"
    )
    monkeypatch.setattr(support, "default_device", lambda: card)
    monkeypatch.setattr(cards, "driver_version", lambda: 13_000)
    monkeypatch.setattr(support, "_ON_A_CARD", "import os; os.abort()")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        samplers = [prepare(m, SIR, START, [1.0], 0.0)[0] for m in (jg.Exact(), jg.TauLeap())]
    assert not any(sampler.is_native for sampler in samplers)
    assert ["a trial ended with code" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match='do not work on this GPU.*backend="xla"'):
        prepare(jg.Exact(backend="warp"), SIR, START, [1.0], 0.0)


@slow
def test_the_trial_of_a_card_passes_where_kernels_work():
    command = [sys.executable, "-c", support._ON_A_CARD, jax.devices()[0].device_kind]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@slow
def test_the_leap_of_a_gpu_spreads_a_point_as_the_walk_does():
    model, start = jg.Model(jg.Grid(121, extent=121), "X", {}, {}, 10.0), 10**6 * np.eye(121)[60]
    with as_on_an_accelerator():
        runs = jg.simulate(model, jg.Counts({"X": start}), [6.0], replicas=16, seed=0, method=XLA)
    true = 10**6 * scipy.special.ive(np.arange(-60, 61), 120.0)
    assert np.abs(runs.mean["X"][0] - true).max() < 0.01 * true.max()


@slow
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
