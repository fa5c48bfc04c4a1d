"""The few calls of NVIDIA's driver that load and launch a kernel. All are in CUDA 12.0."""

import ctypes
import functools

from jaxgrid.engines.kernels.toolchain import KernelError

#: From `cuda.h`: CUDA_ERROR_OUT_OF_MEMORY, and CU_DEVICE_ATTRIBUTE_COMPUTE_MODE with the value
#: CU_COMPUTEMODE_EXCLUSIVE_PROCESS.
OUT_OF_MEMORY = 2
COMPUTE_MODE = 20
EXCLUSIVE_PROCESS = 3


class DriverError(KernelError):
    """The driver refused a call. `code` is its `CUresult`."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code


@functools.cache
def _library() -> ctypes.CDLL:
    """The driver. JAX has started it already wherever it has a GPU."""
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError as error:
        raise KernelError(f"NVIDIA's driver does not load ({error})") from error


def _call(function: str, *arguments: object) -> None:
    """Call the driver, and raise with its own name for any error."""
    driver = _library()
    code = driver[function](*arguments)
    if code:
        name = ctypes.c_char_p()
        driver.cuGetErrorName(code, ctypes.byref(name))
        said = (name.value or b"which it does not name").decode()
        raise DriverError(f"NVIDIA's driver answered {function} with error {code}, {said}", code)


def version() -> int:
    """The newest CUDA that the driver knows, such as 12040 for 12.4."""
    found = ctypes.c_int()
    _call("cuDriverGetVersion", ctypes.byref(found))
    return found.value


def is_exclusive(ordinal: int) -> bool:
    """Whether the GPU with this number takes only one process at a time."""
    device = ctypes.c_int()
    mode = ctypes.c_int()
    _call("cuDeviceGet", ctypes.byref(device), ordinal)
    _call("cuDeviceGetAttribute", ctypes.byref(mode), COMPUTE_MODE, device)
    return mode.value == EXCLUSIVE_PROCESS


def word_at(address: int, stream: int) -> int:
    """One int32 of the GPU's memory, once all that was sent to a stream has ended."""
    word = ctypes.c_int32()
    size = ctypes.c_size_t(ctypes.sizeof(word))
    queue = ctypes.c_void_p(stream)
    _call("cuMemcpyDtoHAsync_v2", ctypes.byref(word), ctypes.c_uint64(address), size, queue)
    _call("cuStreamSynchronize", queue)
    return word.value


class LoadedKernel:
    """A kernel in the driver, from its machine code or its assembly.

    It is loaded as a library, which belongs to no context and so serves every GPU of its kind.
    """

    def __init__(self, code: bytes, name: str) -> None:
        # The driver may read the code again later, when it first meets another GPU.
        self._code = code
        self._handle = ctypes.c_void_p()
        library = ctypes.c_void_p()
        no_options = None, None, 0
        _call("cuLibraryLoadData", ctypes.byref(library), code, *no_options, *no_options)
        _call("cuLibraryGetKernel", ctypes.byref(self._handle), library, name.encode())

    def launch(
        self, blocks: int, threads: int, stream: int, argument: ctypes.Structure | ctypes.Array
    ) -> None:
        """Send so many blocks of so many threads to a stream. The kernel takes one struct."""
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
        shape = blocks, 1, 1, threads, 1, 1
        dynamic_shared_bytes = 0
        queue = ctypes.c_void_p(stream)
        _call("cuLaunchKernel", self._handle, *shape, dynamic_shared_bytes, queue, arguments, None)
