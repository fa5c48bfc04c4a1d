"""Compiled programs, kept on disk from one process to the next."""

import hashlib
import os
import pathlib
import platform

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxgrid.core import checks


def _processor() -> str:
    """Code is compiled for one kind of processor, and a cluster's nodes may share a folder."""
    info = pathlib.Path("/proc/cpuinfo")
    lines = (
        info.read_text(errors="replace").partition("\n\n")[0].splitlines() if info.exists() else []
    )
    features = [line for line in lines if line.startswith(("flags", "Features", "model name"))]
    return hashlib.sha256(
        repr((platform.machine(), features or platform.node())).encode()
    ).hexdigest()[:12]


def use_cache(
    folder: str | os.PathLike[str] | None = None, *, most_bytes: int = 2**30
) -> pathlib.Path:
    """Keep compiled programs on disk, so that a later process need not compile them. Gives where.

    It switches on JAX's own cache, for the whole process. A program is looked up by all of its
    text and by the compiler's version, so none can be stale. The folder is safe to delete.

    Parameters
    ----------
    folder
        By default `JAXGRID_CACHE`, or else `jaxgrid` in the user's folder of caches.
    most_bytes
        Past this size, the programs that were used longest ago are removed.
    """
    most_bytes, home = checks.whole("most_bytes", most_bytes), pathlib.Path("~/.cache")
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home
    path = pathlib.Path(
        folder or os.environ.get("JAXGRID_CACHE") or pathlib.Path(caches, "jaxgrid")
    )
    path = path.expanduser() / _processor()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"The cache {path} cannot be written; name another folder.")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", most_bytes)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    compilation_cache.reset_cache()
    return path
