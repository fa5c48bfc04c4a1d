"""Drops compiled programs before they use up the process's memory maps.

JAX keeps every program that it has compiled, and each holds a hundred memory maps or more. Linux
allows a process 65,530 by default, and past that the compiler aborts. So a process that runs one
new model after another lets go of the old programs when few maps are left. One that is needed
again is compiled again.
"""

import dataclasses
import gc
import pathlib
import time

import jax

MAPS = pathlib.Path("/proc/self/maps")
MOST_MAPS = pathlib.Path("/proc/sys/vm/max_map_count")
#: Programs are dropped once less than this share of the maps is free.
RESERVE = 0.25
#: While there are plenty, counting the maps takes at most one part in so many of the time.
PATIENCE = 200


@dataclasses.dataclass
class _Watch:
    """How many maps were in use after the last drop, and when to count them again."""

    #: How many maps there were when programs were last dropped.
    after_dropping: int = 0
    #: The maps are not counted again before this reading of the monotonic clock.
    next_count: float = 0.0


_watch = _Watch()


def _maps_in_use() -> int:
    """How many memory maps this process has."""
    return MAPS.read_bytes().count(b"\n")


def make_room_for_a_program() -> None:
    """Drop all compiled programs if maps are running out. Other systems have no such limit."""
    began = time.monotonic()
    if began < _watch.next_count:
        return
    try:
        most = int(MOST_MAPS.read_text())
        used = _maps_in_use()
    except (OSError, ValueError):
        _watch.next_count = float("inf")
        return

    free = most - used
    if free > RESERVE * most:
        _watch.next_count = began + PATIENCE * (time.monotonic() - began)
        return
    # Where other code holds the maps, dropping helps only once new programs have piled up.
    if used - _watch.after_dropping > free / 2:
        jax.clear_caches()
        gc.collect()
        _watch.after_dropping = _maps_in_use()
