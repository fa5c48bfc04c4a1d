"""C++ to a library for this CPU, by Clang in a subprocess.

The Clang is that of the `ziglang` wheel, or the one that `JAXGRID_CXX` names. A kernel includes no
header of the system's and is linked against no library, so nothing else need be installed.
"""

import ctypes
import functools
import importlib
import os
import pathlib
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence

from jaxgrid.engines.kernels.toolchain import KernelError, cached, digest_of, first_complaint

#: The environment variable that names another Clang. Options may follow the name.
COMPILER = "JAXGRID_CXX"
FLAGS = (
    *("-std=c++17", "-O2", "-w"),
    # Counts wrap, and are then reported.
    "-fwrapv",
    # Products are fused where the source says, whatever the lanes.
    "-ffp-contract=on",
    # One lane is reached through a pointer into its vector.
    "-fno-strict-aliasing",
    "-fomit-frame-pointer",
    # Nothing may call on a runtime library.
    *("-fno-math-errno", "-fno-exceptions", "-fno-rtti", "-fno-stack-protector", "-nostdlib"),
    # A library, without symbols for a debugger.
    *("-shared", "-fPIC", "-g0", "-s"),
)
#: Windows loads a library only by a name with this ending, and other systems by any.
LIBRARY = "kernel.dll" if sys.platform == "win32" else "kernel.so"


@functools.cache
def _zig() -> tuple[str, ...]:
    """The words that start the Clang of the `ziglang` wheel, or none if that is not installed."""
    try:
        wheel = importlib.import_module("ziglang")
    except ImportError:
        return ()
    return str(pathlib.Path(wheel.__path__[0], "zig")), "cc"


def command() -> tuple[str, ...]:
    """The words that start the compiler, or none if there is no compiler."""
    named = os.environ.get(COMPILER, "").strip()
    if not named:
        return _zig()
    if shutil.which(named):  # a path may hold spaces
        return (named,)
    return tuple(shlex.split(named))


def _run(words: Sequence[str], folder: str) -> str:
    """Run the compiler in a scratch folder, and give what it printed."""
    # Zig would otherwise keep a copy of every kernel in the user's home.
    environment = os.environ | {"ZIG_GLOBAL_CACHE_DIR": folder, "ZIG_LOCAL_CACHE_DIR": folder}
    program = os.path.abspath(shutil.which(words[0]) or words[0])
    done = subprocess.run(
        [program, *words[1:]],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        # A terminal's Ctrl-C goes to the whole session, and may be meant for another call.
        start_new_session=True,
    )
    if done.returncode:
        reason = first_complaint(done.stderr)
        raise KernelError(f"the compiler ended with code {done.returncode}: {reason}")
    return done.stdout


@functools.cache
def version_of(compiler: tuple[str, ...]) -> str:
    """What a compiler calls itself, such as "clang version 22.1.8"."""
    with tempfile.TemporaryDirectory(prefix="jaxgrid-") as folder:
        return _run([*compiler, "--version"], folder).partition("\n")[0]


def linked(text: str, compiler: Sequence[str], library: str = LIBRARY) -> bytes:
    """Some C++ as the contents of a library's file.

    Parameters
    ----------
    text
        The source.
    compiler
        The words that start Clang. It compiles for this processor, unless they name another.
    library
        The file's name, whose ending must suit the system that it is for.
    """
    words = [*compiler, *FLAGS]
    if not any(word.startswith(("-march=", "-mcpu=")) for word in compiler):
        words.append("-march=native")
    with tempfile.TemporaryDirectory(prefix="jaxgrid-") as folder:
        pathlib.Path(folder, "kernel.cpp").write_text(text, "utf-8")
        _run([*words, "kernel.cpp", "-o", library], folder)
        return pathlib.Path(folder, library).read_bytes()


class Library:
    """Compiled code, loaded into this process for good. `name` tells it from all others."""

    def __init__(self, name: str, code: bytes) -> None:
        self.name = name
        # Windows cannot remove a library while it is loaded.
        with tempfile.TemporaryDirectory(prefix="jaxgrid-", ignore_cleanup_errors=True) as folder:
            path = pathlib.Path(folder, f"{name}-{LIBRARY}")
            path.write_bytes(code)
            self._functions = ctypes.CDLL(str(path))

    def address(self, function: str) -> ctypes.c_void_p:
        """Where an exported function lies."""
        return ctypes.cast(self._functions[function], ctypes.c_void_p)

    def call(self, function: str, *addresses: int) -> int:
        """Call an exported function that takes some addresses and gives an `int`."""
        return self._functions[function](*map(ctypes.c_void_p, addresses))


_loaded: dict[str, Library] = {}
_compiling = threading.Lock()


def library_of(text: str) -> Library:
    """Some C++, compiled or taken from the cache, and loaded. Raises `KernelError` if it fails."""
    compiler = command()
    if not compiler:
        raise KernelError("the package ziglang is not installed")
    try:
        digest = digest_of(text, FLAGS, compiler[1:], version_of(compiler))
        with _compiling:
            if digest not in _loaded:
                code = cached(digest, lambda: linked(text, compiler))
                _loaded[digest] = Library(f"jaxgrid_{digest}", code)
            return _loaded[digest]
    except OSError as error:
        raise KernelError(
            f"a kernel cannot be compiled or loaded ({error}). That takes a compiler, which "
            f"{COMPILER} may name, and a temporary folder with room from which code may run, which "
            "TMPDIR may name"
        ) from error
