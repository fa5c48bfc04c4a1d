"""Kernels on NVIDIA cards: compiled by the NVRTC that Warp brings, and launched by the driver.

A kernel is loaded when its program is lowered, and so before anything runs. It is loaded as a
library, which belongs to no context and so serves every card of its kind.
"""

import contextlib
import ctypes
import functools
import pathlib
import sys
import tempfile
import threading

import jax

from jaxgrid.samplers.kernels.source import Team, launcher_text
from jaxgrid.samplers.kernels.toolchain import KernelError, cached, digest_of, library_of

#: The oldest driver, as CUDA counts (1000 × major), and card that Warp's NVRTC compiles for.
OLDEST_DRIVER = 13_000
OLDEST_CARD = 75


class _Card(ctypes.Structure):
    """The struct `Card` of `handler.h`."""

    _fields_ = (
        ("launch_kernel", ctypes.c_void_p),
        ("kernel", ctypes.c_void_p),
        ("replicas_a_block", ctypes.c_uint),
        ("threads_a_block", ctypes.c_uint),
    )


#: What each handler points to, by its target's name. It must live as long as the process.
_loaded: dict[str, _Card] = {}
#: The code that the driver was given, by its source.
_code: dict[str, bytes] = {}
_loading = threading.Lock()


def architecture_of(device: jax.Device) -> int:
    """80 for a card of compute capability 8.0."""
    major, minor = str(device.compute_capability).split(".")
    return 10 * int(major) + int(minor)


def architecture_of_all() -> int:
    """The compute capability that all of this machine's cards must share."""
    found = set(map(architecture_of, jax.local_devices(backend="cuda")))
    if len(found) > 1:
        raise KernelError("the cards differ in compute capability; set CUDA_VISIBLE_DEVICES")
    return found.pop()


def compiled(text: str, architecture: int, as_ptx: bool = False) -> bytes:
    """A card's own code. Its PTX is for reading: only the very newest driver would take that."""
    import warp
    from warp._src.build import build_cuda

    def make() -> bytes:
        level = warp.config.log_level
        warp.config.log_level = warp.LOG_ERROR
        try:
            warp.init()
            with tempfile.TemporaryDirectory() as folder:
                source = pathlib.Path(folder, "kernel.cu")
                output = source.with_suffix(".ptx" if as_ptx else ".cubin")
                source.write_text(text, "utf-8")
                build_cuda(
                    str(source),
                    architecture,
                    str(output),
                    pch_dir=None,
                    use_precompiled_headers=False,
                )
                return output.read_bytes()
        except Exception as error:  # Warp raises nothing narrower
            raise KernelError(
                f"A kernel does not compile for sm_{architecture}: {error}"
            ) from error
        finally:
            warp.config.log_level = level

    return cached(digest_of(text, architecture, as_ptx, warp.config.version), make)


@functools.cache
def _driver() -> ctypes.CDLL:
    """NVIDIA's driver, loaded and started."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise KernelError("NVIDIA's driver is not installed") from error
    if driver.cuInit(0):
        raise KernelError("NVIDIA's driver finds no card")
    return driver


def driver_version() -> int:
    """As CUDA counts it. Raises if that is too old."""
    version = ctypes.c_int(0)
    _driver().cuDriverGetVersion(ctypes.byref(version))
    if version.value < OLDEST_DRIVER:
        raise KernelError("NVIDIA's driver is older than release 580")
    return version.value


def _loaded_kernel(text: str) -> tuple[int, int]:
    """The addresses of the driver's function that launches, and of a kernel for it."""
    driver = _driver()
    architecture = architecture_of_all()
    library = ctypes.c_void_p()
    kernel = ctypes.c_void_p()
    no_options = None, None, 0, None, None, 0
    # The driver may read the code again later, when it first meets another card.
    code = _code.setdefault(text, compiled(text, architecture))
    error = driver.cuLibraryLoadData(ctypes.byref(library), code, *no_options)
    error = error or driver.cuLibraryGetKernel(ctypes.byref(kernel), library, b"jaxgrid_kernel")
    if error:
        raise KernelError(f"NVIDIA's driver does not load a kernel: error {error}")
    return ctypes.cast(driver.cuLaunchKernel, ctypes.c_void_p).value or 0, kernel.value or 0


def has_card() -> bool:
    """Whether JAX sees one of NVIDIA's."""
    with contextlib.suppress(RuntimeError):
        return bool(jax.local_devices(backend="cuda"))
    return False


def target_of(text: str, team: Team) -> str:
    """The name under which XLA knows a kernel's handler.

    Without a card nothing is loaded, and the program can be compiled and counted but not run.
    """
    handler = library_of(launcher_text(), copy=f"_{digest_of(text)}")
    with _loading:
        if handler.name not in _loaded:
            addresses = _loaded_kernel(text) if has_card() else (0, 0)
            card = _Card(*addresses, team.threads_a_block // team.threads, team.threads_a_block)
            handler.call("jaxgrid_set_up", ctypes.addressof(card))
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(handler.address("jaxgrid_handler")))
            jax.ffi.register_ffi_target(handler.name, capsule, platform="CUDA")
            _loaded[handler.name] = card
    return handler.name
