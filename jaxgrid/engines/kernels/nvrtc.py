"""CUDA C++ to code for a GPU, by the NVRTC that `jax[cuda12]` or `jax[cuda13]` installs.

NVRTC works in memory and needs neither a driver nor a compiler for the host. A driver takes the
machine code of any NVRTC of its own major version of CUDA, so one that runs JAX runs this.
"""

import ctypes
import functools
import importlib.util
import pathlib
from typing import NamedTuple

from jaxgrid.engines.kernels.toolchain import KernelError, cached, digest_of, first_complaint

#: For each major version of CUDA, the folder of the library within the package `nvidia`.
FOLDERS = {12: "cuda_nvrtc/lib", 13: "cu13/lib"}
OPTIONS = ("-std=c++17", "-default-device", "-w")


class Compiled(NamedTuple):
    """All that NVRTC makes of a source."""

    #: Machine code.
    cubin: bytes
    #: Portable assembly, with a zero at its end. A driver can compile it for a newer GPU.
    ptx: bytes
    log: str


def _in_the_wheel(major: int) -> pathlib.Path | None:
    """The library for a major version of CUDA, if pip has installed it."""
    package = importlib.util.find_spec("nvidia")
    if package is None:
        return None
    for root in package.submodule_search_locations or ():
        path = pathlib.Path(root, FOLDERS.get(major, f"cu{major}/lib"), f"libnvrtc.so.{major}")
        if path.exists():
            return path
    return None


@functools.cache
def _library(major: int) -> ctypes.CDLL:
    """NVRTC for a major version of CUDA: the wheel's, or else the system's, as JAX chooses."""
    path = _in_the_wheel(major)
    try:
        if path is None:
            return ctypes.CDLL(f"libnvrtc.so.{major}")
        # NVRTC opens this by its bare name, which the loader finds only once it is loaded.
        for builtins in path.parent.glob(f"libnvrtc-builtins.so.{major}.*"):
            ctypes.CDLL(str(builtins))
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise KernelError(
            f"NVRTC {major} does not load ({error}); the extra [cuda{major}] installs it"
        ) from error


def version(major: int) -> tuple[int, int]:
    """NVRTC's own version, such as (12, 9), for a major version of CUDA."""
    found = ctypes.c_int(), ctypes.c_int()
    _library(major).nvrtcVersion(*map(ctypes.byref, found))
    return found[0].value, found[1].value


def architectures(major: int) -> list[int]:
    """Those that NVRTC compiles for, in which 80 is compute capability 8.0."""
    nvrtc = _library(major)
    count = ctypes.c_int()
    nvrtc.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    found = (ctypes.c_int * count.value)()
    nvrtc.nvrtcGetSupportedArchs(found)
    return sorted(found)


def nearest_architecture(architecture: int, major: int) -> int:
    """The newest that NVRTC compiles for and whose code a GPU of this architecture can run."""
    known = architectures(major)
    if architecture < known[0]:
        raise KernelError(
            f"its compute capability is {architecture / 10}, and NVRTC {major} needs "
            f"{known[0] / 10} or more"
        )
    return max(each for each in known if each <= architecture)


def compiled(text: str, architecture: int, major: int, *more_options: str) -> Compiled:
    """Compile a source for one of the `architectures` of a major version of CUDA."""
    nvrtc = _library(major)
    program = ctypes.c_void_p()

    def output(kind: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size))
        room = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{kind}")(program, room)
        return room.raw

    options = [f"-arch=sm_{architecture}", *OPTIONS, *more_options]
    encoded = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    no_headers = 0, None, None
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"kernel.cu", *no_headers)
    try:
        error = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
        log = output("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if error:
            reason = first_complaint(log)
            raise KernelError(f"NVRTC gave the error {error} for sm_{architecture}: {reason}")
        return Compiled(output("CUBIN"), output("PTX"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def code_for(text: str, architecture: int, major: int) -> bytes:
    """What the driver should load for a GPU of an architecture. It is cached on disk."""
    nearest = nearest_architecture(architecture, major)
    # Machine code runs within its generation. A later one has the driver compile the assembly.
    is_same_generation = nearest // 10 == architecture // 10

    def make() -> bytes:
        made = compiled(text, nearest, major)
        return made.cubin if is_same_generation else made.ptx

    return cached(digest_of(text, nearest, is_same_generation, OPTIONS, version(major)), make)
