"""Compiled programs, kept on disk from one process to the next."""

import functools
import hashlib
import os
import pathlib
import platform

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxgrid.core import checks


@functools.cache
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


#: The folder that `use_cache` was last given, if any.
_chosen: list[pathlib.Path] = []


def is_cache_off() -> bool:
    """Whether the environment asks that no compiled code be kept."""
    return os.environ.get("JAXGRID_CACHE") == "off"


def _usual_folder() -> pathlib.Path:
    """That of jaxgrid among the user's caches."""
    import platformdirs  # the doctor keeps no cache, and runs without it

    return platformdirs.user_cache_path("jaxgrid", appauthor=False)


def cache_folder(folder: str | os.PathLike[str] | None = None) -> pathlib.Path:
    """Where this processor's compiled code is kept. It may not exist yet."""
    if _chosen and not folder:
        return _chosen[-1]
    root = folder or os.environ.get("JAXGRID_CACHE") or _usual_folder()
    return pathlib.Path(os.path.expanduser(root)) / _processor()


def use_cache(
    folder: str | os.PathLike[str] | None = None, *, most_bytes: int = 2**30
) -> pathlib.Path | None:
    """Keep compiled programs on disk, so that a later process need not compile them.

    It switches on JAX's own cache, for the whole process. A program is looked up by all of its
    text and by the compiler's version, so none can be stale. The folder is safe to delete.
    Generated kernels are always kept, and from now on in this folder. With `JAXGRID_CACHE=off` in
    the environment nothing is kept, and this does nothing.

    Parameters
    ----------
    folder
        By default `JAXGRID_CACHE`, or else `jaxgrid` in the user's folder of caches.
    most_bytes
        Past this size, the programs that were used longest ago are removed.

    Returns
    -------
    Path or None
        The folder, or None if nothing is kept.

    Examples
    --------
    In a process of its own, since it holds from then on:

    >>> import subprocess, sys, tempfile
    >>> script = f"import jaxgrid as jg; jg.use_cache({tempfile.mkdtemp()!r})"
    >>> subprocess.run([sys.executable, "-c", script]).returncode
    0
    """
    most_bytes = checks.whole("most_bytes", most_bytes)
    if is_cache_off():
        return None
    _chosen.clear()
    path = cache_folder(folder)
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"The cache {path} cannot be written; name another folder.")
    _chosen.append(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", most_bytes)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    compilation_cache.reset_cache()
    return path
