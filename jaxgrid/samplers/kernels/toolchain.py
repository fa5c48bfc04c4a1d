"""C++ to machine code for this CPU, by the Clang that Warp brings, with a cache on disk.

Warp's Python package is never imported for this: it takes longer to start than a kernel takes to
compile, and its own calls hold one lock for the whole process. Its compiler's entry points are
private, so only the versions in `VERSIONS` are used, and `pyproject.toml` asks for those.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import pathlib
import sys
import tempfile
import threading
from collections.abc import Callable

from jaxgrid.core.cache import cache_folder

#: The versions of Warp whose private entry points are known.
VERSIONS = "1.20."
#: Counts wrap and are then reported. Products are fused where the source says, whatever the lanes.
FLAGS = ("-march=native", "-fwrapv", "-ffp-contract=on", "-relaxed-aliasing", "-w")
#: Past this size, the kernels that were used longest ago are removed.
MOST_CACHED_BYTES = 2**28

_LIBRARIES = {
    "win32": ("warp.dll", "warp-clang.dll"),
    "darwin": ("libwarp.dylib", "libwarp-clang.dylib"),
}
_compiling = threading.RLock()


class KernelError(RuntimeError):
    """A kernel could not be compiled or loaded."""


@functools.cache
def is_installed() -> bool:
    """Whether Warp is there, without importing it."""
    return importlib.util.find_spec("warp") is not None


def _warp_folder() -> pathlib.Path:
    """Where Warp's package lies."""
    found = importlib.util.find_spec("warp")
    if found is None or found.origin is None:
        raise KernelError("Warp is not installed")
    return pathlib.Path(found.origin).parent


@functools.cache
def _clang() -> ctypes.CDLL:
    """Warp's compiler, loaded and of a known version."""
    names = _LIBRARIES.get(sys.platform, ("warp.so", "warp-clang.so"))
    try:
        core, clang = (ctypes.CDLL(str(_warp_folder() / "bin" / name)) for name in names)
        clang.wp_warp_clang_version.restype = ctypes.c_char_p
        if not (version := clang.wp_warp_clang_version().decode()).startswith(VERSIONS):
            raise KernelError(f"jaxgrid knows Warp {VERSIONS}x, and {version} is installed")
        core.wp_cpu_block_runtime_get_api.restype = ctypes.c_void_p
        clang.wp_llvm_set_cpu_block_runtime(ctypes.c_void_p(core.wp_cpu_block_runtime_get_api()))
        clang.wp_lookup.restype = ctypes.c_uint64
        clang.wp_get_host_cpu_features.restype = ctypes.c_char_p
    except (OSError, AttributeError) as error:
        raise KernelError(f"Warp's compiler does not load: {error}") from error
    return clang


def has_wide_vectors() -> bool:
    """Whether a register holds 16 floats."""
    return b"avx512f" in _clang().wp_get_host_cpu_features()


def _machine_code(text: str) -> bytes:
    """Some C++ as an object file for this processor."""
    flags = (ctypes.c_char_p * (len(FLAGS) + 1))(*(flag.encode() for flag in FLAGS), None)
    no = ctypes.c_bool(False)
    yes = ctypes.c_bool(True)
    with tempfile.TemporaryDirectory() as folder:
        output = pathlib.Path(folder, "kernel.o")
        paths = b"kernel.cpp", os.fsencode(folder), os.fsencode(output)
        # Not for debugging, unchecked, fused, no tiles; -O2; quiet, and no precompiled header.
        options = no, no, yes, no, flags, 2, no, no, None, 1
        if _clang().wp_compile_cpp(text.encode(), *paths, *options):
            raise KernelError("Warp's compiler refused a kernel")
        return output.read_bytes()


def _trim(folder: pathlib.Path) -> None:
    """Remove the kernels that were used longest ago, until the cache is within its size."""
    files = sorted(((path.stat(), path) for path in folder.iterdir()), key=lambda x: -x[0].st_mtime)
    size = 0
    for status, path in files:
        size += status.st_size
        if size > MOST_CACHED_BYTES:
            path.unlink()


def digest_of(*parts: object) -> str:
    """A name for the cache, from all that decides its contents."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def cached(digest: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from the disk if any process has made it before.

    A file appears whole or not at all, and begins with a hash of the rest, so a damaged one is made
    again. A cache that cannot be written is done without.
    """
    if os.environ.get("JAXGRID_CACHE") == "off":
        return make()
    with contextlib.suppress(OSError):
        path = cache_folder() / "kernels" / digest
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            with contextlib.suppress(OSError):
                path.touch()
            return stored[32:]
    code = make()
    with contextlib.suppress(OSError):
        folder = cache_folder() / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, folder / digest)
        _trim(folder)
    return code


class Library:
    """Compiled code, loaded into this process for good."""

    def __init__(self, name: str, code: bytes) -> None:
        self.name = name
        size = ctypes.c_size_t(len(code))
        newer_linker = ctypes.c_bool(False)
        if _clang().wp_load_obj_from_bytes(code, size, name.encode(), newer_linker):
            raise KernelError("A compiled kernel does not load")

    def address(self, function: str) -> int:
        """Of an `extern "C"` function."""
        address = _clang().wp_lookup(self.name.encode(), function.encode())
        if not address:
            raise KernelError(f"A compiled kernel lacks {function}")
        return int(address)

    def call(self, function: str, *pointers: int) -> None:
        """A function of some addresses that gives nothing."""
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))
        kind(self.address(function))(*pointers)


_loaded: dict[str, Library] = {}


def library_of(text: str, copy: str = "") -> Library:
    """Some C++, compiled and loaded. Each `copy` has static variables of its own."""
    with _compiling:
        clang = _clang()
        digest = digest_of(
            text, FLAGS, clang.wp_warp_clang_version(), clang.wp_get_host_cpu_features()
        )
        name = f"jaxgrid_{digest}{copy}"
        if name not in _loaded:
            _loaded[name] = Library(name, cached(digest, lambda: _machine_code(text)))
        return _loaded[name]
