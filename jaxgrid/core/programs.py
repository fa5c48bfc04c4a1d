"""Drops compiled programs before they use up the process's memory, or its memory maps.

JAX keeps every program that it has compiled, and each holds some 10 MB and a hundred memory maps or
more. So a process that runs one new model after another lets go of jaxgrid's programs once most are
for models that no longer exist. Linux allows a process 65,530 maps by default, and past that the
compiler aborts, so when few are left all programs go. One that is needed again is compiled again.
"""

import dataclasses
import gc
import pathlib
import sys
import threading
import time
import weakref

import jax
from jaxtyping import PyTree

from jaxgrid.core.pytrees import kind_of

MAPS = pathlib.Path("/proc/self/maps")
MOST_MAPS = pathlib.Path("/proc/sys/vm/max_map_count")
#: Programs are dropped once less than this share of the maps is free.
RESERVE = 0.25
#: While there are plenty, counting the maps takes at most one part in so many of the time.
PATIENCE = 200
#: So many finished kinds of model are kept, and so many more for each that is still in use.
SPARE_KINDS = 6


@dataclasses.dataclass
class _Watch:
    """How many maps were in use after the last drop, and when to count them again."""

    #: How many maps there were when programs were last dropped.
    after_dropping: int = 0
    #: The maps are not counted again before this reading of the monotonic clock.
    next_count: float = 0.0


_watch = _Watch()


#: A compiled form's structure, and the shapes of its arrays. Models of one kind share programs.
Kind = tuple[object, ...]


@dataclasses.dataclass
class _Kinds:
    """The kinds of model that programs were compiled for."""

    #: The latest model of each kind, for as long as anyone else holds it.
    models: dict[Kind, weakref.ref[object]] = dataclasses.field(default_factory=dict)
    #: The last kind to be added, unless something has been compiled since.
    unproven: Kind | None = None
    #: A hash of each kind whose programs were dropped.
    dropped: set[int] = dataclasses.field(default_factory=set)
    #: How many of those have come back, as in a loop. Room is left for twice as many.
    returned: int = 0
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def hear(self, event: str, *_: object, **__: object) -> None:
        """JAX calls this with each step of a compilation."""
        if event.endswith("backend_compile_duration"):
            self.unproven = None

    def make_room_for(self, kind: Kind) -> None:
        """Drop the programs if many kinds are finished with."""
        # One that differs only in a formula's numbers has used another's program.
        if self.unproven is not None:
            self.models.pop(self.unproven, None)
        self.unproven = kind
        fingerprint = hash(repr(kind))
        if fingerprint in self.dropped:
            self.dropped.remove(fingerprint)
            self.returned += 1
        in_use = sum(latest() is not None for latest in self.models.values())
        finished = len(self.models) - in_use
        if finished >= SPARE_KINDS * (1 + in_use) + 2 * self.returned:
            self.dropped.update(hash(repr(old)) for old in self.models)
            self.models.clear()
            _drop_own_programs()


_kinds = _Kinds()
jax.monitoring.register_event_duration_secs_listener(_kinds.hear)


def _drop_own_programs() -> None:
    """Those of every compiled function in jaxgrid's modules. The user's own are left alone."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("jaxgrid.")]
    for module in modules:
        for member in list(vars(module).values()):
            if isinstance(member, jax.stages.Wrapped) and hasattr(member, "clear_cache"):
                member.clear_cache()
            elif hasattr(member, "lower") and hasattr(member, "_cached"):  # equinox.filter_jit
                member._cached.clear_cache()
    gc.collect()


def note_a_model(model: object, compiled_form: PyTree) -> None:
    """Before a model runs: if its kind is new and many others are finished with, drop programs."""
    kind = kind_of(compiled_form)
    with _kinds.lock:
        if kind not in _kinds.models:
            _kinds.make_room_for(kind)
        _kinds.models[kind] = weakref.ref(model)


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
