"""Kernels on NVIDIA's GPUs: compiled by NVRTC, and launched by the driver when XLA calls for it.

A kernel is loaded when its program is lowered, and so before anything runs.
"""

import ctypes
import dataclasses
import re
import threading
from collections.abc import Callable, Mapping

import jax

from jaxgrid.core import interrupts
from jaxgrid.engines.kernels import cuda_driver, nvrtc, xla_calls
from jaxgrid.engines.kernels.blueprint import HEADER
from jaxgrid.engines.kernels.cuda_driver import DriverError, LoadedKernel
from jaxgrid.engines.kernels.toolchain import KernelError, digest_of
from jaxgrid.engines.kernels.xla_calls import CallError, CallFrame, ErrorCode

#: XLA's name for the platform, and that of the function in `headers/run.h`.
PLATFORM = "CUDA"
KERNEL = "jaxgrid_kernel"
_ARRAYS = "rows", "edges", "own", "shared", "tables", "header", "memory", "records", "scratch"


class LaunchArguments(ctypes.Structure):
    """The struct `Launch` of `headers/launch.h`."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        ("replicas", ctypes.c_int),
        ("legs", ctypes.c_int),
        ("edges_apart", ctypes.c_int),
    ]

    @classmethod
    def of(cls, call: CallFrame) -> "LaunchArguments":
        """From the operands and the results of a call, in the order that `launch.py` gives them."""
        rows, edges, own, shared, tables, *_ = call.args.as_list()
        arrays = rows, edges, own, shared, tables, *call.rets.as_list()
        edges_are_shared = edges.dims[0] == 1
        edge_count = edges.dims[1]
        return cls(
            *(array.data for array in arrays),
            replicas=rows.dims[0],
            legs=edge_count - 1,
            edges_apart=0 if edges_are_shared else 2 * edge_count,
        )


#: From one of XLA's calls, gives the struct that a kernel takes and the threads that it needs.
ArgumentsOf = Callable[[CallFrame], tuple[ctypes.Structure | ctypes.Array, int]]


def for_a_sampler(threads_a_replica: int, call: CallFrame) -> tuple[LaunchArguments, int]:
    """The `ArgumentsOf` a sampler's kernel. It ends a run that has been cancelled."""
    arguments = LaunchArguments.of(call)
    if interrupts.has_cancelled_any():
        first_ticket = arguments.header + 4 * HEADER["TICKET"]
        if interrupts.is_cancelled(cuda_driver.word_at(first_ticket, call.stream())):
            raise CallError(xla_calls.CANCELLED, ErrorCode.CANCELLED)
    return arguments, arguments.replicas * threads_a_replica


def is_nvidia(device: jax.Device) -> bool:
    """Whether a device is one of NVIDIA's GPUs. JAX calls other makers' "gpu" too."""
    return device.platform != "cpu" and "cuda" in device.client.platform_version.lower()


def local_gpus() -> list[jax.Device]:
    """Those of NVIDIA's that JAX has in this process."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def architecture_of(device: jax.Device) -> int:
    """80 for a GPU of compute capability 8.0."""
    major, minor = str(device.compute_capability).split(".")
    return 10 * int(major) + int(minor)


def cuda_major_of(device: jax.Device) -> int:
    """The major version of the CUDA that JAX runs a GPU with. It says "cuda 12090" for 12.9."""
    said = device.client.platform_version
    version = re.search(r"cuda (\d+)", said, re.IGNORECASE)
    if version is None:
        raise KernelError(f"JAX does not say which CUDA it has, only {said!r}")
    return int(version[1]) // 1000


def _loaded_on_each_gpu(text: str) -> dict[int, LoadedKernel]:
    """A kernel by the driver's number for each GPU. Those of one architecture share one."""
    by_architecture: dict[int, LoadedKernel] = {}
    by_ordinal = {}
    for device in local_gpus():
        architecture = architecture_of(device)
        major = cuda_major_of(device)
        if architecture < nvrtc.architectures(major)[0]:
            continue  # XLA runs on that one
        if architecture not in by_architecture:
            code = nvrtc.code_for(text, architecture, major)
            by_architecture[architecture] = LoadedKernel(code, KERNEL)
        by_ordinal[device.local_hardware_id] = by_architecture[architecture]
    return by_ordinal


@dataclasses.dataclass(frozen=True)
class Launcher:
    """The handler of one kernel. It keeps nothing between calls, so many threads may be in it."""

    #: The kernel for each GPU, by the driver's number for that GPU.
    kernels: Mapping[int, LoadedKernel]
    threads_a_block: int
    arguments_of: ArgumentsOf

    def _kernel_for(self, call: CallFrame) -> LoadedKernel:
        """The one that suits the GPU on which a call runs."""
        distinct = set(self.kernels.values())
        if len(distinct) == 1:
            return distinct.pop()
        return self.kernels[call.ordinal()]

    def _launch(self, call: CallFrame) -> None:
        """Send the kernel to XLA's stream."""
        stream = call.stream()
        arguments, threads = self.arguments_of(call)
        blocks = -(-threads // self.threads_a_block)
        self._kernel_for(call).launch(blocks, self.threads_a_block, stream, arguments)

    def __call__(self, call: CallFrame) -> None:
        try:
            self._launch(call)
        except DriverError as error:
            # An ensemble halves its batch where memory is exhausted.
            is_full = error.code == cuda_driver.OUT_OF_MEMORY
            code = ErrorCode.RESOURCE_EXHAUSTED if is_full else ErrorCode.INTERNAL
            raise CallError(f'{error}. Pass backend="xla".', code) from error


_targets: set[str] = set()
_registering = threading.Lock()


def target_of(text: str, threads_a_block: int, arguments_of: ArgumentsOf) -> str:
    """Compile a kernel and register it with XLA, once. Gives the name to call it by.

    Without a GPU nothing is loaded, and the program can be compiled and counted but not run.
    """
    name = f"jaxgrid_{digest_of(text)}"
    with _registering:
        if name not in _targets:
            launcher = Launcher(_loaded_on_each_gpu(text), threads_a_block, arguments_of)
            xla_calls.register(name, launcher, PLATFORM)
            _targets.add(name)
    return name
