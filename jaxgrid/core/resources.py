"""The memory and the cores that this process may use.

SLURM and containers limit a job through control groups or `ulimit`, and then the machine's own
totals are far too generous.
"""

import concurrent.futures
import contextlib
import math
import os
import pathlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import psutil

Item = TypeVar("Item")
Result = TypeVar("Result")

#: A thread of NumPy's work pays from so many bytes on. More threads only wait for the memory.
BYTES_A_THREAD = 2**23
MOST_THREADS = 8

MEMBERSHIP = pathlib.Path("/proc/self/cgroup")
CGROUPS = pathlib.Path("/sys/fs/cgroup")


def _words(path: pathlib.Path) -> list[str]:
    """Those of a small file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: pathlib.Path, position: int = 0) -> float:
    """A number from a control file. No file, "max" and -1 all mean that there is no limit."""
    words = _words(path)[position:]
    return int(words[0]) if words and words[0].isdigit() else math.inf


def _groups(controller: str) -> Iterator[pathlib.Path]:
    """The folders of this process's control group and of those above it, in versions 1 and 2."""
    for line in _words(MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            inner = pathlib.PurePosixPath(group.lstrip("/"))
            root = CGROUPS / controller if controllers else CGROUPS
            yield from (root / part for part in (inner, *inner.parents))


def _spare_in_groups() -> Iterator[float]:
    """What each control group's limit of memory leaves. Files that are merely cached are free."""
    for group in _groups("memory"):
        for limit, usage, idle in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            if (most := _number(group / limit)) < 2**60:
                used = _number(group / usage)
                words = _words(group / "memory.stat")
                # The usage counts cached files, which the kernel gives back when asked.
                cached = int(dict(zip(words[::2], words[1::2])).get(idle, 0))
                yield most - (used - cached if used < math.inf else 0)


def _spare_under_ulimit() -> Iterator[float]:
    """What each of the process's own limits of memory leaves."""
    with contextlib.suppress(ImportError):  # Windows has no such limits
        import resource

        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - getattr(psutil.Process().memory_info(), field, 0)


def free_memory() -> float:
    """The bytes that can still be allocated."""
    spare = psutil.virtual_memory().available, *_spare_in_groups(), *_spare_under_ulimit()
    return max(min(spare), 0)


def cores() -> int:
    """The cores that may be kept busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares = [float(allowed or 1)]
    for group in _groups("cpu"):
        for quota, period in (
            (_number(group / "cpu.max"), _number(group / "cpu.max", 1)),
            (_number(group / "cpu.cfs_quota_us"), _number(group / "cpu.cfs_period_us")),
        ):
            if quota < math.inf and period < math.inf:
                shares.append(quota / period)
    return math.ceil(min(shares))


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], size: int) -> list[Result]:
    """Do NumPy's work on each item, on several cores if there are enough bytes to pay for that.

    Parameters
    ----------
    work
        A function of one item, which writes nothing that another reads.
    items
        What it is done for. The results are in their order.
    size
        The bytes that all of them go through.
    """
    threads = min(size // BYTES_A_THREAD, MOST_THREADS)
    if threads < 2:
        return list(map(work, items))
    with concurrent.futures.ThreadPoolExecutor(min(threads, cores())) as pool:
        return list(pool.map(work, items))
