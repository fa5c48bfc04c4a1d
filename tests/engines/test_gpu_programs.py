"""Whole programs and their kernels, compiled for a GPU by JAX's own plugin and its NVRTC.

They skip without the plugin; `benchmarks/absent_gpu.py` says what to install. `.ci/run` runs them
with CUDA 12 on the oldest JAX, and with CUDA 13 on the newest.
"""

import pathlib
import re
import runpy
import types

import jax
import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.engines.kernels import gpu, nvrtc, source
from jaxgrid.engines.kernels.toolchain import KernelError

BENCHMARKS = pathlib.Path(__file__).parents[2] / "benchmarks"
absent_gpu = types.SimpleNamespace(**runpy.run_path(str(BENCHMARKS / "absent_gpu.py")))
CUDA = absent_gpu.cuda_major()
pytestmark = pytest.mark.skipif(CUDA is None, reason="JAX's CUDA plugin is not installed.")

START = jg.Counts({"S": 48, "I": 2})
RING = jg.Network(np.roll(np.eye(40), 1, axis=1) * np.linspace(1, 2, 40))
DEATH = jg.Transition("I", None, "expm1(I / 99) % 2 * t + total(I) / 1e5")
BUSY = (
    jg.sir(RING, 0.1, 0.25, {"S": 0.3, "I": 0.001})
    .stratify("age", ["a", "b"], [[4, 2], [2, 4]], [0.05])
    .extend(transitions={"death": DEATH}, transfers={"jab": jg.Transfer("S", "R", 1.5, 0.1)})
)
PROGRAMS = {
    "leap": (jg.sir(jg.Grid((32, 32)), 0.5, 0.25, 0.001), jg.TauLeap(backend="kernel")),
    "euler": (BUSY, jg.Euler(0.5, "kernel")),
    "by site": (jg.sir(RING, 0.5, 0.25, 0.05), jg.Exact(backend="kernel")),
    "direct": (BUSY, jg.Exact(backend="kernel")),
}
TRADE = {"day": [1.5], "from": [0], "to": [1], "head": [5]}
WATERED = jg.sir(RING, 0.5, 0.25).extend(
    transitions={
        "drink": jg.Transition("S", {"I": 0.2, "R": 0.8}, "W / (1e3 + W)"),
        "flee": jg.Hop(("S", "I"), 0.1, arrive="exp(-I / 9)"),
    },
    transfers={"trade": jg.Moves(TRADE, time="day", source="from", target="to", count="head")},
    continuous={"W": "5 * I - W"},
)


def lowered(name, architecture):
    return lowered_model(*PROGRAMS[name], architecture)


def lowered_model(model, method, architecture):
    run = jax.vmap(lambda key: jg.sample(model, START, np.arange(61), key, method=method).totals)
    keys = absent_gpu.placed(jax.random.split(jax.random.key(0), 1024), architecture)
    return absent_gpu.lowered_with_its_kernels(jax.jit(run).trace(keys))


@pytest.mark.parametrize("architecture", [75, 80, 90])
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_and_its_kernel_compile(name, architecture):
    program, (text,) = lowered(name, architecture)
    assert program.compile().as_text().count('custom_call_target="jaxgrid_') == 1
    made = nvrtc.compiled(text, architecture, CUDA, "--ptxas-options=-v")
    assert made.cubin.startswith(b"\x7fELF") and f"\0{gpu.KERNEL}\0".encode() in made.cubin
    assert f".target sm_{architecture}".encode() in made.ptx
    if name == "leap":
        assert (
            5 * 4 * 1024 <= int(re.search(r"(\d+) bytes smem", made.log)[1]) <= source.SHARED_BYTES
        )
        # Four blocks on a multiprocessor are faster on an H100 than two that spill nothing.
        # NVRTC 12 then spills 244 bytes, and NVRTC 13 spills 260.
        assert int(re.search(r"(\d+) registers", made.log)[1]) <= 64
        assert max(map(int, re.findall(r"(\d+) bytes spill", made.log))) <= 320


@pytest.mark.parametrize("name", ["leap", "euler", "direct"])
def test_water_hops_and_moves_compile(name):
    _, texts = lowered_model(WATERED, PROGRAMS[name][1], 90)
    assert texts and all(nvrtc.compiled(x, 90, CUDA).cubin.startswith(b"\x7fELF") for x in texts)


@pytest.mark.parametrize("way", [jax.jit, jax.jacfwd, jax.jacrev])
def test_the_limit_and_its_derivatives_compile(way):
    def ill(beta):
        limit = jg.solve(BUSY.with_params(beta=beta), START, [1.0, 2.0], backend="kernel")
        return limit.totals["I"]

    betas = absent_gpu.placed(np.linspace(0.1, 0.2, 1024, dtype=np.float32), 90)
    program, texts = absent_gpu.lowered_with_its_kernels(jax.jit(jax.vmap(way(ill))).trace(betas))
    assert 'custom_call_target="jaxgrid_' in program.compile().as_text()
    for text in texts:
        assert nvrtc.compiled(text, 90, CUDA).cubin.startswith(b"\x7fELF")


def test_xla_refuses_a_call_that_no_handler_answers(monkeypatch):
    """So that the test above shows that the plugin took the handler."""
    monkeypatch.setattr(gpu, "target_of", lambda *_: "jaxgrid_unheard_of")
    jax.clear_caches()
    with pytest.raises(jax.errors.JaxRuntimeError, match="jaxgrid_unheard_of"):
        lowered("by site", 90)[0].compile()
    jax.clear_caches()


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_the_batch_of_an_ensemble_compiles(architecture):
    def simulate():
        jg.simulate(PROGRAMS["by site"][0], START, [1.0, 2.0], replicas=256, seed=0, devices=1)

    program, _ = absent_gpu.first_stretch(simulate, architecture)
    assert 'custom_call_target="jaxgrid_' in program.compile().as_text()


def test_a_known_gpu_gets_machine_code_and_a_newer_one_assembly(monkeypatch, tmp_path):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("JAXGRID_CACHE", str(tmp_path / "a file"))  # a cache that cannot be written
    empty = f'extern "C" __global__ void {gpu.KERNEL}() {{}}'
    known = nvrtc.architectures(CUDA)
    assert {75, 80, 90} <= set(known)
    for architecture in (known[0], 88, known[-1]):
        assert nvrtc.code_for(empty, architecture, CUDA).startswith(b"\x7fELF")
    assert f".target sm_{known[-1]}".encode() in nvrtc.code_for(empty, known[-1] + 30, CUDA)
    with pytest.raises(KernelError, match="its compute capability is 3.5"):
        nvrtc.code_for(empty, 35, CUDA)
    with pytest.raises(KernelError, match='identifier "zebra" is undefined'):
        nvrtc.code_for("zebra x;", 80, CUDA)
