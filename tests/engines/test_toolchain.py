"""Compiling kernels for a CPU: other systems, other compilers, the cache, and all that may fail."""

import concurrent.futures
import ctypes
import importlib.metadata
import logging
import os
import re
import shlex
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.engines.kernels import clang, source, support, toolchain
from jaxgrid.engines.methods import prepare

WARD, FULL = jg.sir(jg.WellMixed(), 0.0, 1.0), jg.Counts({"I": 100})


@pytest.fixture
def untried(monkeypatch):
    """As in a new process: nothing has been loaded, tried or warned of."""
    monkeypatch.setattr(clang, "_loaded", {})
    monkeypatch.setattr(support, "_warned", set())
    support._obstacle_on_a_cpu.cache_clear()
    jax.clear_caches()
    yield
    support._obstacle_on_a_cpu.cache_clear()


def assert_the_ward_empties(**options):
    runs = jg.simulate(WARD, FULL, [1.0], replicas=200, seed=0, **options)
    assert_mean(runs.totals["I"][:, 0], 100 / np.e)


@pytest.fixture(scope="module")
def kernel_text():
    texts = []
    handler = logging.Handler()
    handler.emit = lambda record: texts.append(record.getMessage())
    log = logging.getLogger("jaxgrid.kernels")
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    model = jg.sir(jg.Grid((2, 3)), 0.5, 0.25, 0.05)
    run = jax.vmap(lambda key: jg.sample(model, FULL, [1.0], key).totals)
    jax.jit(run).lower(jax.random.split(jax.random.key(0), 16))
    log.removeHandler(handler)
    log.setLevel(logging.NOTSET)
    return texts[0]


@pytest.mark.parametrize(
    "target, processor, library, first_bytes",
    [
        ("aarch64-macos", "-mcpu=apple_m1", "kernel.so", b"\xcf\xfa\xed\xfe\x0c\x00\x00\x01"),
        ("aarch64-linux-gnu", "-mcpu=neoverse_n1", "kernel.so", b"\x7fELF"),
        ("x86_64-windows-gnu", "-march=x86_64_v3", "kernel.dll", b"MZ"),
    ],
    ids=["macOS", "Arm Linux", "Windows"],
)
def test_a_kernel_links_for_another_system(kernel_text, target, processor, library, first_bytes):
    compiler = [*clang._zig(), "-target", target, processor]
    for text, function in ((kernel_text, b"jaxgrid_handler"), (source.probe_text(), b"known_word")):
        code = clang.linked(text, compiler, library)
        assert code.startswith(first_bytes) and function in code


def test_the_compiler_that_the_environment_names_is_used(untried, monkeypatch):
    monkeypatch.setenv(clang.COMPILER, shlex.join([*clang._zig(), "-Dknown_word=renamed"]))
    assert source.probe().call("renamed") == support.KNOWN_WORD


def test_without_a_compiler_xla_runs_in_silence(untried, monkeypatch, recwarn):
    monkeypatch.setattr(clang, "_zig", tuple)
    assert prepare(jg.TauLeap(), WARD, FULL, [1.0], 0.0)[0].backend == "xla"
    assert not recwarn
    with pytest.raises(ValueError, match="ziglang is not installed"):
        assert_the_ward_empties(method=jg.TauLeap(backend="kernel"))


def refuse_to_load(path):
    raise OSError(f"{path}: failed to map segment from shared object")


@pytest.mark.parametrize(
    "trouble, reason",
    [
        (lambda patch: patch.setenv(clang.COMPILER, "no-such-clang"), "no-such-clang"),
        (lambda patch: patch.setenv(clang.COMPILER, f"{sys.executable} -Z"), "ended with code 2"),
        (lambda patch: patch.setattr(ctypes, "CDLL", refuse_to_load), "from which code may run"),
    ],
    ids=["no such compiler", "it fails", "a folder that may not hold code"],
)
def test_where_the_trial_fails_xla_runs_with_one_warning(
    untried, monkeypatch, recwarn, trouble, reason
):
    trouble(monkeypatch)
    for method in (jg.TauLeap(), jg.Exact()):
        assert prepare(method, WARD, FULL, [1.0], 0.0)[0].backend == "xla"
    assert [reason in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.slow
@pytest.mark.runs("XLA leap", "kernel leap")
def test_where_the_disk_fills_after_the_trial_xla_runs_with_one_warning(
    untried, monkeypatch, recwarn, tmp_path
):
    def no_room(*_):
        raise OSError(28, "No space left on device")

    assert support.obstacle_on(jax.devices()[0]) is None
    monkeypatch.setattr(clang, "Library", no_room)
    assert_the_ward_empties(store=tmp_path / "runs")
    assert 20 < jg.sample(WARD, FULL, [1.0], jax.random.key(0)).totals["I"][0] < 55
    data = jg.Observations([1.0], {"I": [37]})
    filtered = jg.particle_filter(WARD, FULL, data, noise=jg.noise.Poisson())
    assert filtered.log_likelihood == pytest.approx(-2.98, abs=0.1)  # a sum over the binomial
    assert ["No space left" in str(warning.message) for warning in recwarn] == [True]
    with pytest.raises(ValueError, match='No space left.*Use backend="xla"'):
        assert_the_ward_empties(method=jg.TauLeap(backend="kernel"))


NO_FILE_OVER_8_KB = """
import resource, jaxgrid as jg
resource.setrlimit(resource.RLIMIT_FSIZE, (8192, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
ward, full = jg.sir(jg.WellMixed(), 0.0, 1.0), jg.Counts({"I": 100})
print(jg.simulate(ward, full, [1.0], replicas=400, seed=0).mean["I"][0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of a file.")
def test_a_real_quota_does_not_end_the_interpreter():
    command = [sys.executable, "-B", "-c", NO_FILE_OVER_8_KB]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(100 / np.e, abs=1)
    assert done.stderr.count("XLA runs instead") == 1


def test_the_cache_survives_damage_many_writers_and_a_folder_that_is_a_file(monkeypatch, tmp_path):
    monkeypatch.setattr(toolchain, "cache_folder", lambda: tmp_path)
    code = os.urandom(10**6)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: toolchain.cached("a", lambda: code), range(32))) == {code}
    assert toolchain.cached("a", lambda: b"made again") == code
    path = tmp_path / "kernels" / "a"
    path.write_bytes(path.read_bytes()[:-1])
    assert toolchain.cached("a", lambda: b"made again") == b"made again"
    monkeypatch.setattr(toolchain, "cache_folder", lambda: path)
    assert toolchain.cached("b", lambda: b"not kept") == b"not kept"


def test_with_the_cache_off_nothing_is_kept_anywhere(untried, monkeypatch, tmp_path):
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("JAXGRID_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    assert jg.use_cache() is None
    assert source.probe().call("known_word") == support.KNOWN_WORD
    assert not list(tmp_path.iterdir())


def test_warp_is_another_name_for_the_kernel_and_no_dependency(tmp_path):
    def run(replicas, backend, store=None):
        method = jg.TauLeap(backend=backend)
        return jg.simulate(WARD, FULL, [1.0], replicas=replicas, seed=0, method=method, store=store)

    run(8, "warp", tmp_path)
    np.testing.assert_array_equal(
        run(20, "kernel", tmp_path).totals["I"], run(20, "auto").totals["I"]
    )
    assert jg.engines(WARD)['backend="warp"'] is jg.engines(WARD)['backend="kernel"'] is None
    required = " ".join(importlib.metadata.requires("jaxgrid"))
    assert "warp" not in required
    assert set(re.findall(r"jax\[(\w+)\]", required)) == {"cuda12", "cuda13"}
