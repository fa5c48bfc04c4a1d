"""A custom call of XLA's that is answered in Python, and so needs no compiler for the host.

The structs are the leading fields of those in XLA's `xla/ffi/api/c_api.h`, to which its later
versions only append. A test holds each offset to the header that JAX has installed.
"""

import ctypes
import enum
import operator
import threading
from collections.abc import Callable, Generator
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint, c_void_p

import jax

#: The version of XLA's interface whose structs are declared here.
MAJOR_VERSION = 0
MINOR_VERSION = 3
#: The kind of extension with which XLA asks a handler for that version.
ASKS_FOR_METADATA = 1

#: Each of XLA's functions, and a handler too, takes a struct's address and gives an error or NULL.
XlaFunction = ctypes.CFUNCTYPE(c_void_p, c_void_p)
_HEAD = ("struct_size", c_size_t), ("extension_start", c_void_p)


class ApiVersion(ctypes.Structure):
    """XLA_FFI_Api_Version."""

    _fields_ = [*_HEAD, ("major_version", c_int), ("minor_version", c_int)]


class HandlerMetadata(ctypes.Structure):
    """XLA_FFI_Metadata."""

    _fields_ = [("struct_size", c_size_t), ("api_version", ApiVersion), ("traits", c_uint)]


class MetadataExtension(ctypes.Structure):
    """XLA_FFI_Metadata_Extension, with the fields of its base written out."""

    _fields_ = [
        ("struct_size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(HandlerMetadata)),
    ]


class XlaBuffer(ctypes.Structure):
    """XLA_FFI_Buffer: one array in the device's memory."""

    _fields_ = [
        *_HEAD,
        ("dtype", c_int),
        ("data", c_void_p),
        ("rank", c_int64),
        ("dims", POINTER(c_int64)),
    ]


class XlaBuffers(ctypes.Structure):
    """XLA_FFI_Args, and XLA_FFI_Rets."""

    _fields_ = [
        *_HEAD,
        ("size", c_int64),
        ("types", c_void_p),
        ("buffers", POINTER(POINTER(XlaBuffer))),
    ]

    def as_list(self) -> list[XlaBuffer]:
        """The arrays, in their order in the call."""
        return [self.buffers[k].contents for k in range(self.size)]


class ErrorRequest(ctypes.Structure):
    """XLA_FFI_Error_Create_Args."""

    _fields_ = [*_HEAD, ("message", c_char_p), ("errc", c_int)]


class StreamRequest(ctypes.Structure):
    """XLA_FFI_Stream_Get_Args."""

    _fields_ = [*_HEAD, ("ctx", c_void_p), ("stream", c_void_p)]


class OrdinalRequest(ctypes.Structure):
    """XLA_FFI_DeviceOrdinal_Get_Args."""

    _fields_ = [*_HEAD, ("ctx", c_void_p), ("device_ordinal", c_int)]


class XlaApi(ctypes.Structure):
    """XLA_FFI_Api: the functions that a handler may call."""

    _fields_ = [
        *_HEAD,
        ("api_version", ApiVersion),
        ("internal_api", c_void_p),
        ("XLA_FFI_Error_Create", XlaFunction),
        ("_before_the_stream", c_void_p * 3),
        ("XLA_FFI_Stream_Get", XlaFunction),
        ("_before_the_ordinal", c_void_p * 12),
        ("XLA_FFI_DeviceOrdinal_Get", XlaFunction),
    ]


class ErrorCode(enum.IntEnum):
    """Some of XLA_FFI_Error_Code. JAX begins its message with the name."""

    CANCELLED = 1
    RESOURCE_EXHAUSTED = 8
    INTERNAL = 13


class CallError(Exception):
    """Raised in a handler, it ends XLA's program with this message and code."""

    def __init__(self, message: str, code: ErrorCode = ErrorCode.INTERNAL) -> None:
        super().__init__(message)
        self.code = code


CANCELLED = "Ctrl-C stopped the run."


class CallFrame(ctypes.Structure):
    """XLA_FFI_CallFrame: one call, with its operands in `args` and its results in `rets`."""

    _fields_ = [
        *_HEAD,
        ("api", POINTER(XlaApi)),
        ("ctx", c_void_p),
        ("stage", c_int),
        ("args", XlaBuffers),
        ("rets", XlaBuffers),
    ]

    def stream(self) -> int:
        """The driver's stream on which this call's work must go."""
        request = StreamRequest(struct_size=ctypes.sizeof(StreamRequest), ctx=self.ctx)
        if self.api.contents.XLA_FFI_Stream_Get(ctypes.addressof(request)):
            raise CallError("XLA has no GPU's stream for this call.")
        return request.stream or 0

    def ordinal(self) -> int:
        """The driver's number for the GPU that runs this call."""
        request = OrdinalRequest(struct_size=ctypes.sizeof(OrdinalRequest), ctx=self.ctx)
        if self.api.contents.XLA_FFI_DeviceOrdinal_Get(ctypes.addressof(request)):
            raise CallError("XLA does not say which GPU runs this call.")
        return request.device_ordinal

    def error(self, message: str, code: ErrorCode) -> int:
        """The address of a new error, for a handler to give back."""
        size = ctypes.sizeof(ErrorRequest)
        request = ErrorRequest(struct_size=size, message=message.encode(), errc=code)
        return self.api.contents.XLA_FFI_Error_Create(ctypes.addressof(request))

    def answer_if_asked_for_metadata(self) -> bool:
        """When a handler is registered, XLA first asks for its version. Gives whether it did."""
        if not self.extension_start:
            return False
        extension = MetadataExtension.from_address(self.extension_start)
        if extension.type != ASKS_FOR_METADATA:
            return False
        metadata = extension.metadata.contents
        metadata.api_version.major_version = MAJOR_VERSION
        metadata.api_version.minor_version = MINOR_VERSION
        # With no traits, XLA does not capture the call into a CUDA graph.
        metadata.traits = 0
        return True


Handler = Callable[[CallFrame], None]


def _reply(handler: Handler, address: int, is_cancelled: bool) -> int | None:
    """Run a handler on the call at an address. Gives an error's address, or None."""
    call = CallFrame.from_address(address)
    if call.answer_if_asked_for_metadata():
        return None
    if is_cancelled:
        return call.error(CANCELLED, ErrorCode.CANCELLED)
    try:
        handler(call)
    except KeyboardInterrupt:
        return call.error(CANCELLED, ErrorCode.CANCELLED)
    except CallError as error:
        return call.error(str(error), error.code)
    except BaseException as error:
        return call.error(repr(error), ErrorCode.INTERNAL)
    return None


def _replies(handler: Handler) -> Generator[int | None, int, None]:
    """It is sent the address of each call, and yields the reply.

    If an exception leaves a callback, ctypes hands XLA an undefined pointer. A Ctrl-C that came
    while XLA was busy is raised at the first instruction that Python then runs, which in a function
    comes before any `try`. A generator goes on from inside its `try`.

    That Ctrl-C loses the call's address, so the call is passed over and the next one is refused.
    """
    reply = None
    is_cancelled = False
    while True:
        try:
            while True:
                address = yield reply
                reply = _reply(handler, address, is_cancelled)
                is_cancelled = False
        except GeneratorExit:
            return
        except BaseException:
            reply = None
            is_cancelled = True


class _Callback(threading.local):
    """A call of it goes straight to the calling thread's own `_replies`, through no Python code."""

    def __init__(self, handler: Handler) -> None:
        replies = _replies(handler)
        next(replies)
        self.send = replies.send

    __call__ = property(operator.attrgetter("send"))


#: XLA holds only the address of each, so they must live as long as the process.
_registered: list[object] = []


def register(name: str, handler: Handler, platform: str) -> None:
    """Make a Python function the target of `jax.ffi.ffi_call(name, ...)` on a platform.

    The program must repeat the call until its results say that it has been made; see `_replies`.
    """
    callback = XlaFunction(_Callback(handler))
    _registered.append(callback)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(callback), platform=platform)
