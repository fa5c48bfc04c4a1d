"""What an H100 would be given, compiled without one and counted. No GPU is timed.

`absent_gpu.py` says what must be installed. Barriers and sectors also need g++ on Linux.
"""

import contextlib
import ctypes
import functools
import math
import pathlib
import re
import subprocess
import tempfile
from unittest import mock

import absent_gpu
import jax
import numpy as np
from programs import Program
from workloads import WORKLOADS, Workload, timed

import jaxgrid as jg
from jaxgrid.engines.kernels import gpu, launch, nvrtc, source, xla_calls
from jaxgrid.inference.filters import filtering, passes
from jaxgrid.run import stretches

# Otherwise the plugin looks for a driver, and gives up without one.
jax.config.update("jax_platforms", "cpu")

H100 = 90
#: What one of its multiprocessors has, from NVIDIA's tuning guide for Hopper.
WARPS, BLOCKS, REGISTERS, SHARED_BYTES = 64, 32, 2**16, 228 * 1024
RESERVED_BYTES_A_BLOCK = 1024
FEW_ILL = jg.Counts({"S": 480, "I": 20})


def _replicas_of(model, start, ts, method, replicas):
    """`vmap(sample)` and its keys."""

    def run(key):
        return jg.sample(model, start, ts, key, method=method).totals

    return jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), replicas)


def _source_of(model, start, method):
    """The text of a model's kernel for a GPU."""
    run, keys = _replicas_of(model, start, np.arange(61.0), method, 1024)
    _, (text,) = absent_gpu.lowered_with_its_kernels(run.trace(keys))
    return text


def _loops_in(loop, passes=1):
    """Each loop of a program, and its passes, if those of unknown length have one."""
    yield loop, passes
    for inner in loop.inner:
        yield from _loops_in(inner, passes * (inner.trips or 1))


def _kernels_and_waits(loop):
    """In one pass of a loop. The host tests a loop of unknown length before it and after it."""
    kernels = waits = 0
    for each, times in _loops_in(loop):
        kernels += times * each.kernels
        waits += times * (each.branches + 2 * sum(inner.trips is None for inner in each.inner))
    return kernels, waits


def _first_stretch(workload, replicas):
    """The `Program` of an ensemble's first stretch of outputs, and its strides."""
    simulate = functools.partial(workload.simulate, replicas, devices=1)
    lowered, strides = absent_gpu.first_stretch(simulate, H100)
    return Program(lowered.compile().as_text()), strides


def _around_the_kernel():
    """The launches, the waits and the traffic of XLA's program around a kernel."""
    mixed = WORKLOADS["mixed"]
    program, strides = _first_stretch(mixed, 2**20)
    launches = math.ceil(len(mixed.ts) / strides.chunk)
    _, waits = _kernels_and_waits(program.loop(["entry"]))
    yield "launches for 101 outputs of mixed", launches
    yield "waits for the host, an output", launches * waits / len(mixed.ts)

    large = WORKLOADS["large"]
    program, strides = _first_stretch(large, 4096)
    moved = sum(
        times * (x.bytes - x.foreign_bytes) for x, times in _loops_in(program.loop(["entry"]))
    )
    state = 4 * strides.lanes * len(large.model.keys) * large.side**2
    yield (
        "states that XLA moves beside the kernel of large, an output",
        moved / state / strides.chunk,
    )

    year = Workload(128, 1000, 1e-5, 364)
    simulate = functools.partial(year.simulate, 10_000, devices=1)
    with absent_gpu.with_the_batches_of(H100):
        _, _, numbers, *_ = absent_gpu.arguments_of(stretches, "_first_states", simulate)
    yield "blocks in a launch on 128² sites with 365 outputs", len(numbers)


def _hosts_share():
    """Each call of the device is answered with the first one's result, so only the host works."""

    def least_seconds():
        return min(
            timed(lambda: WORKLOADS["mixed"].simulate(2**17, devices=1))[0] for _ in range(4)
        )

    def answered_once(name):
        function = getattr(stretches, name)
        kept = []

        def answer(*arguments, **keywords):
            if not kept:
                kept.append(function(*arguments, **keywords))
            return kept[0]

        return mock.patch.object(stretches, name, answer)

    whole = least_seconds()
    with contextlib.ExitStack() as patches:
        patches.enter_context(absent_gpu.with_the_batches_of(H100))
        for name in ("_first_states", "_stretch", "compacted"):
            patches.enter_context(answered_once(name))
        host = least_seconds()
    yield "the host's work for a GPU, in % of one core's run of mixed", 100 * host / whole


def _occupancy():
    """From what `ptxas` says of a kernel."""
    for name, method in (("large", jg.TauLeap()), ("small", jg.Exact())):
        workload = WORKLOADS[name]
        text = _source_of(workload.model, jg.Counts(workload.counts), method)
        log = nvrtc.compiled(text, H100, absent_gpu.cuda_major(), "--ptxas-options=-v").log

        def most(what, log=log):
            return max(map(int, re.findall(rf"(\d+) {what}", log)), default=0)

        warps = math.ceil(int(re.search(r"THREADS_A_BLOCK = (\d+)", text)[1]) / source.WARP)
        by_registers = REGISTERS // (warps * source.WARP * most("registers"))
        by_shared_memory = SHARED_BYTES // (most("bytes smem") + RESERVED_BYTES_A_BLOCK)
        blocks = min(by_registers, by_shared_memory, BLOCKS, WARPS // warps)
        kernel = f"{type(method).__name__} on {name}"
        yield f"occupancy of {kernel}, %", 100 * blocks * warps / WARPS
        yield f"bytes that {kernel} spills", most("bytes spill")


def _largest_shared_grid():
    def is_shared(side):
        model = Workload(side, 1000, 0.001, 60).model
        return "#define WORKSPACE_IS_SHARED 1" in _source_of(model, FEW_ILL, jg.TauLeap())

    side = 32
    while is_shared(side + 1):
        side += 1
    yield "side of the largest SIR grid in shared memory", side


def _filter():
    mixed = WORKLOADS["mixed"]
    data = jg.Observations(np.arange(1.0, 51), {"I": np.full(50, 30)})

    def run():
        start = jg.Counts(mixed.counts)
        jg.particle_filter(mixed.model, start, data, noise=jg.noise.Poisson(), particles=10_000)

    arguments = absent_gpu.placed(absent_gpu.arguments_of(filtering, "filtered_once", run), H100)
    program = Program(passes.filtered_once.lower(*arguments).compile().as_text())
    (observation,) = (x for x in program.loop(["entry"]).inner if x.trips == len(data.ts))
    kernels, waits = _kernels_and_waits(observation)
    yield "a filter's kernels, an observation", kernels
    yield "a filter's waits, an observation", waits


def _compiler():
    """Seven compartments and nine events, with seasons."""
    rng = np.random.default_rng(0)
    links = rng.random((50, 50)) * (rng.random((50, 50)) < 0.1) * (1 - np.eye(50))
    beta = "beta * (1 + 0.2 * cos(t / 58))"
    flows = {"EI": 0.3, "IR": 0.2, "IH": 0.01, "HR": 0.1, "HD": 0.01, "RS": 0.003, "SV": 0.002}
    events = {name: jg.Transition(*name, rate) for name, rate in flows.items()}
    events["infection"] = jg.Infection("S", "E", "I", beta)
    events["breakthrough"] = jg.Infection("V", "E", "I", f"0.3 * {beta}")
    model = jg.Model(jg.Network(links), list("SEIHRVD"), events, {"beta": 0.1}, 0.01)
    model = model.stratify("age", list("abcdefgh"), 0.3 + np.eye(8))
    text = _source_of(model, FEW_ILL, jg.TauLeap())
    seconds, _ = timed(lambda: nvrtc.compiled(text, H100, absent_gpu.cuda_major()))
    yield "seconds of NVRTC on 50 regions of 8 ages, once for all batches", seconds


@contextlib.contextmanager
def _counted_threads():
    """The CPU runs a GPU's own source. Gives a function that reads a count of the last kernel's."""
    libraries = []

    def loaded(text):
        plain_read = "int k) { return array[k]; }"
        assert plain_read in text
        noted = text.replace(plain_read, "int k) { note_a_read(array + k); return array[k]; }")
        with tempfile.TemporaryDirectory() as folder:
            pathlib.Path(folder, "kernel.cu").write_text(noted)
            flags = [
                "-std=c++17",
                "-O1",
                "-w",
                "-fwrapv",
                "-shared",
                "-fPIC",
                "-fno-gnu-unique",
                "-I.",
                "-o",
                "made.so",
            ]
            runner = pathlib.Path(__file__).resolve().with_name("counted_threads.cpp")
            subprocess.run(["g++", *flags, '-DKERNEL="kernel.cu"', runner], cwd=folder, check=True)
            library = ctypes.CDLL(f"{folder}/made.so")
        libraries.append(library)

        def run_blocks(blocks, threads, _, arguments):
            assert library.run_blocks(blocks, threads, ctypes.byref(arguments)) == 0

        return {0: mock.Mock(launch=run_blocks)}

    with (
        mock.patch.multiple(gpu, PLATFORM="cpu", _loaded_on_each_gpu=loaded, _targets=set()),
        mock.patch.object(xla_calls.CallFrame, "stream", lambda _: 0),
        mock.patch.object(launch, "_parallelism", lambda x, *_: source.Parallelism.of_a_gpu(x)),
    ):
        jax.clear_caches()
        yield lambda name: ctypes.c_longlong.in_dll(libraries[-1], name).value
    jax.clear_caches()


def _threads():
    """One replica each, in steps of a day, which are the default's."""
    large = WORKLOADS["large"]
    flows = np.random.default_rng(0).random((128, 128))
    flows /= flows.sum(axis=1, keepdims=True)
    commuters = jg.sir(jg.Network(flows), 0.5, 0.25, 0.0, jg.Commuting(flows))
    with _counted_threads() as count:
        run, keys = _replicas_of(large.model, jg.Counts(large.counts), large.ts, jg.TauLeap(), 1)
        jax.block_until_ready(run(keys))
        yield "barriers in a step of SIR on large", count("barriers") / large.horizon

        run, keys = _replicas_of(commuters, FEW_ILL, np.arange(11.0), jg.TauLeap(), 1)
        jax.block_until_ready(run(keys))
        yield (
            "sectors a request with commuting among 128 sites",
            count("sectors") / count("requests"),
        )


def h100():
    """Counts of the programs and the kernels for an H100. Only the host and NVRTC are timed."""
    if absent_gpu.cuda_major() is None:
        return [{"skipped": __doc__.splitlines()[-1]}]
    # Those that run come first: a run that is cut short makes later launches ask the driver.
    parts = [_threads, _hosts_share, _around_the_kernel, _occupancy, _largest_shared_grid]
    counts = (count for part in [*parts, _filter, _compiler] for count in part())
    return [{"count": name, "found": value} for name, value in counts]
