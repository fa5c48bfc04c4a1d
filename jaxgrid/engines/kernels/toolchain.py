"""What the compilers for a CPU and for a GPU share: their error, and a cache on disk."""

import contextlib
import hashlib
import os
import pathlib
import tempfile
from collections.abc import Callable

from jaxgrid.core.cache import cache_folder, is_cache_off

#: Past this size, the kernels that were used longest ago are removed.
MOST_CACHED_BYTES = 2**28
#: A cached file begins with a SHA-256 of the rest.
HASH_BYTES = 32


class KernelError(RuntimeError):
    """A kernel could not be compiled or loaded. The message is the reason, without a full stop."""


def first_complaint(log: str) -> str:
    """The line of a compiler's output that says what went wrong."""
    lines = log.strip().splitlines() or ["it gave no reason"]
    errors = [line for line in lines if "error" in line.lower()]
    return (errors or lines)[0].strip()[:200]


def digest_of(*parts: object) -> str:
    """A name for the cache, from all that decides its contents."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _trim(folder: pathlib.Path) -> None:
    """Remove the kernels that were used longest ago, until the cache is within its size."""
    statuses = {path: path.stat() for path in folder.iterdir()}
    newest_first = sorted(statuses, key=lambda path: statuses[path].st_mtime, reverse=True)
    size = 0
    for path in newest_first:
        size += statuses[path].st_size
        if size > MOST_CACHED_BYTES:
            path.unlink()


def _stored(path: pathlib.Path) -> bytes | None:
    """What a file of the cache holds, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[HASH_BYTES:]
    if stored[:HASH_BYTES] != hashlib.sha256(code).digest():
        return None
    with contextlib.suppress(OSError):
        path.touch()  # it now counts as recently used
    return code


def _store(path: pathlib.Path, code: bytes) -> None:
    """Write a file of the cache, which appears whole or not at all."""
    folder = path.parent
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=folder)
    try:
        with open(descriptor, "wb") as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(draft, path)
    finally:
        pathlib.Path(draft).unlink(missing_ok=True)
    _trim(folder)


def cached(digest: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from the disk if any process has made it before.

    A damaged file is made again, and a cache that cannot be written is done without.
    """
    if is_cache_off():
        return make()
    path = cache_folder() / "kernels" / digest
    code = _stored(path)
    if code is None:
        code = make()
        with contextlib.suppress(OSError):
            _store(path, code)
    return code
