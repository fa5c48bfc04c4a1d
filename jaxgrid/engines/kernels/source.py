"""A kernel's whole text: a blueprint and the header files, fitted to a device and a batch."""

import functools
import importlib.resources
import itertools
import math
import pathlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxgrid.engines.kernels import clang
from jaxgrid.engines.kernels.blueprint import IN_TURNS, Blueprint, Constant, Storage
from jaxgrid.formula.cpp import indented, literal
from jaxgrid.random import bits, draws

#: The lanes on a CPU. A draw is one long chain of operations, so several vectors side by side pay.
NARROW = 16
WIDE = 32
WIDEST = 64
#: Fewer sites are faster one by one than dealt out to lanes that are mostly spare.
FEWEST_DEALT_SITES = 8
# The widest lanes must leave the workspace in the processor's cache, and any in a modest memory.
CACHED_BYTES = 2**23
MOST_BYTES = 2**30
#: What every GPU gives a block without being asked, and what a thread keeps to itself.
SHARED_BYTES = 48 * 1024
LOCAL_BYTES = 4096
#: The figures from here on were tuned on an H100, with the tasks of `benchmarks/devices.py`.
WARP = 32
#: With fewer cells, a replica has one thread.
FEWEST_SHARED_CELLS = 8
#: A block has a thread for every two cells, up to the usual number of threads. Past that it has one
#: for every eight, up to the most that a GPU allows.
USUAL_THREADS = 256
MOST_THREADS = 1024
#: `Exact` by site reads all over its tables. With whole warps of replicas they outgrow the caches.
REPLICAS_A_BLOCK_BY_SITE = 4
#: The warps that must fit a multiprocessor's registers. A thread with a whole replica needs more
#: registers, and so there half as many.
RESIDENT_WARPS = 32
#: A launch on a GPU makes about so many visits to cells, of some hundred instructions each. With
#: fewer threads than keep a GPU busy it is no faster, and so each of them gets no more to do.
VISITS_A_LAUNCH = 2**33
BUSY_THREADS = 2**16

_DRAWS: dict[str, Constant] = {
    "SMALL_MEAN": draws.SMALL,
    "MOST_TERMS": draws.TERMS,
    "EXIT_HALVINGS": draws.HALVINGS,
    "EXPM1_SERIES": tuple(draws.EXPM1),
    "HAZARD_SERIES": tuple(draws.HAZARD),
    "QUANTILE_SERIES": bits.QUANTILE,
    "LOG_SERIES": bits.LOG,
}
# XLA's header needs these from the C library, whose own headers a machine need not have.
_C_TYPES = """\
using size_t = decltype(sizeof 0);
using int32_t = int;
using uint32_t = unsigned;
using int64_t = long long;
using uint64_t = unsigned long long;
using uint8_t = unsigned char;
#define offsetof __builtin_offsetof
"""


class Parallelism(NamedTuple):
    """How a batch is spread over the lanes of a CPU or the threads of a GPU."""

    #: Replicas side by side in one thread, and threads for one replica.
    lanes: int = 1
    threads: int = 1
    on_a_gpu: bool = False
    #: Whether a CPU takes each pass in another order, as a GPU's threads may.
    is_shuffled: bool = False
    #: Whether a launch ends when its share of work is spent, for the next to go on.
    pauses: bool = False
    #: Whether the lanes hold the sites of one replica; see `headers/places.h`.
    deals_sites: bool = False
    #: The replicas in one of a GPU's blocks.
    replicas_a_block: int = 1
    #: Whether all replicas start from the first one's rows.
    shares_rows: bool = False

    @classmethod
    def on_a_cpu(cls, blueprint: Blueprint, replicas: int) -> "Parallelism":
        """One thread, with as many lanes as the replicas fill and the memory allows."""
        if blueprint["FOLLOWS_AN_OUTBREAK"]:
            return cls()
        # Exact replicas side by side wait for the busiest, so a few are faster one by one.
        fewest = 3 if blueprint.takes_steps else 9
        lane_bytes = 4 * cls(NARROW).words(blueprint)
        if blueprint["BY_SITE"] or replicas < fewest or NARROW * lane_bytes > MOST_BYTES:
            return cls.for_one_replica(blueprint)
        if replicas <= NARROW or WIDE * lane_bytes > MOST_BYTES:
            return cls(NARROW)
        is_widest = replicas > WIDE and WIDEST * lane_bytes <= CACHED_BYTES and has_wide_vectors()
        return cls(WIDEST if is_widest else WIDE)

    @classmethod
    def for_one_replica(cls, blueprint: Blueprint) -> "Parallelism":
        """One thread, whose lanes share the replica's sites where the method can deal them out."""
        sites = blueprint["SITES"]
        can_deal = blueprint.takes_steps or blueprint["SITES_ARE_APART"]
        # These go from site to site in ways that lanes could not share.
        needs_whole_sites = "LINKS_CHANGE", "JOURNEYS", "PASSAGES", "MOVEMENTS"
        if (
            not can_deal
            or any(blueprint[name] for name in needs_whole_sites)
            or sites < FEWEST_DEALT_SITES
        ):
            return cls()
        return cls(WIDE if sites > WIDE + NARROW else NARROW, deals_sites=True)

    @classmethod
    def of_a_gpu(cls, blueprint: Blueprint) -> "Parallelism":
        """A block for a replica whose steps have cells to share out, and otherwise one thread."""
        cells = blueprint["CELLS"]
        alone = cls(on_a_gpu=True, pauses=True)
        if blueprint["BY_SITE"] or blueprint["FOLLOWS_AN_OUTBREAK"]:
            return alone._replace(replicas_a_block=REPLICAS_A_BLOCK_BY_SITE)
        # A thread takes a whole site that is apart, and has room only for few rates and no sums.
        has_small_sites = blueprint["SITES_ARE_APART"] and blueprint["IS_TINY"]
        can_share = blueprint.takes_steps or (has_small_sites and blueprint["GROUPS"] == 1)
        if not can_share or cells < FEWEST_SHARED_CELLS:
            return alone._replace(replicas_a_block=2 * WARP)
        for_a_small_model = min(cells / 2, USUAL_THREADS)
        for_a_large_model = min(cells / 8, MOST_THREADS)
        threads = max(for_a_small_model, for_a_large_model)
        return alone._replace(threads=WARP * math.ceil(threads / WARP))

    def visits_a_launch(self, replicas: int) -> int:
        """Each replica's share of the work of a launch that pauses."""
        sharers = max(replicas, BUSY_THREADS // self.threads)
        return max(VISITS_A_LAUNCH // sharers, 1)

    @property
    def threads_a_block(self) -> int:
        """Those of one replica, or one for each of several."""
        return self.threads * self.replicas_a_block

    @property
    def resident_blocks(self) -> int:
        """How many blocks must fit a multiprocessor's registers, which limits each thread's."""
        warps = RESIDENT_WARPS // 2 if self.replicas_a_block >= WARP else RESIDENT_WARPS
        return warps // math.ceil(self.threads_a_block / WARP)

    def sites_a_lane(self, blueprint: Blueprint) -> int:
        """All of the model's, or a lane's share of them."""
        return -(-blueprint["SITES"] // self.lanes) if self.deals_sites else blueprint["SITES"]

    def words(self, blueprint: Blueprint) -> int:
        """The workspace of one lane, without a replica's own values."""
        return blueprint.words(self.sites_a_lane(blueprint), self.lanes > 1)

    def copied(self, own: int) -> int:
        """The words for a replica's `own` values, which are copied where lanes hold replicas."""
        return max(own, 1) if self.lanes > 1 and not self.deals_sites else 1

    def workspace_is_near(self, blueprint: Blueprint) -> bool:
        """Whether a GPU keeps it in a block's shared memory, or in a thread's own."""
        if self.threads == 1 and self.replicas_a_block < WARP:
            return False  # a warp's own memory is interleaved, so idle lanes would fill the cache
        room = SHARED_BYTES if self.threads > 1 else LOCAL_BYTES
        return self.on_a_gpu and 4 * (self.words(blueprint) + 1) <= room

    def scratch_words(self, blueprint: Blueprint, replicas: int, own: int) -> int:
        """For workspaces in the device's memory. `own` counts a replica's own values."""
        words = self.words(blueprint) + self.copied(own)
        if self.on_a_gpu:
            return 1 if self.workspace_is_near(blueprint) else replicas * words
        return self.lanes * words + 64


class Value(NamedTuple):
    """One array of a launch's values."""

    size: int
    #: Whether each replica has its own.
    is_own: bool


@functools.cache
def header(name: str) -> str:
    """The text of one of the hand-written files."""
    return importlib.resources.files(__package__).joinpath("headers", name).read_text("utf-8")


def all_headers() -> list[str]:
    """The text of every hand-written file."""
    folder = importlib.resources.files(__package__).joinpath("headers")
    return [header(name) for name in sorted(file.name for file in folder.iterdir())]


@functools.cache
def xla_declarations() -> str:
    """JAX's own declarations of a call, so that the handler agrees with whichever is installed."""
    text = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    return re.sub(r"(?m)^\s*(#include|//).*\n", "", text) + header("xla.h")


def macros(settings: Mapping[str, int]) -> str:
    """A `#define` for each setting."""
    return "".join(f"#define {name} {int(value)}\n" for name, value in settings.items())


def _constants(constants: Mapping[str, Constant]) -> str:
    """A declaration for each constant. A tuple becomes a list of arguments."""
    lines = []
    for name, value in constants.items():
        if isinstance(value, tuple):
            lines.append(f"#define {name} {', '.join(map(literal, value))}")
        elif isinstance(value, float):
            lines.append(f"constexpr float {name} = {literal(value)};")
        else:
            lines.append(f"constexpr int {name} = {int(value)};")
    return "\n".join(lines) + "\n"


def prelude(parallelism: Parallelism, constants: Mapping[str, Constant] = {}) -> str:
    """The lanes, the functions and the draws, which need no model."""
    settings = {
        "LANES": parallelism.lanes,
        "THREADS": parallelism.threads,
        "ON_A_GPU": parallelism.on_a_gpu,
    }
    parts = map(header, ("basics.h", "lanes.h", "functions.h", "random.h", "draws.h"))
    return "\n".join([macros(settings), _constants(_DRAWS | dict(constants)), *parts])


def _workspace(blueprint: Blueprint, parallelism: Parallelism, own: int) -> str:
    """The struct that holds a team's arrays. `own` counts a replica's own values."""
    arrays = blueprint.arrays(parallelism.lanes > 1)
    arrays.append(Storage("Whole", "own", parallelism.copied(own)))
    sites = parallelism.sites_a_lane(blueprint)
    lines = {array.name: f"{array.kind} {array.name}[{array.length(sites)}];" for array in arrays}
    in_turns = [lines.pop(name) for name in IN_TURNS if name in lines]
    members = [*lines.values(), "union {", *indented(in_turns), "};"]
    words = parallelism.words(blueprint) + parallelism.copied(own)
    check = f"static_assert(sizeof(Workspace) == {words}ull * sizeof(Whole));"
    return "\n".join(["struct Workspace {", *indented(members), "};", check, ""])


def _rates(blueprint: Blueprint, values: tuple[Value, ...]) -> str:
    """The struct of the model's generated functions, with a reader for each array of values."""
    readers = []
    offsets = {True: 0, False: 0}
    for index, (size, is_own) in enumerate(values):
        read = f"{'own' if is_own else 'shared'}({offsets[is_own]} + k)"
        readers.append(f"template <class K> INLINE Real value_{index}(K k) {{ return {read}; }}")
        offsets[is_own] += size
    members = indented(["using Outbreak::Outbreak;", "", *readers, ""])
    return "\n".join(["struct Rates : Outbreak {", *members, blueprint.functions, "};", ""])


def _summary(blueprint: Blueprint) -> str:
    """What writes a `Summary`, for a kernel that does."""
    keys = blueprint.rows_of_keys
    if not keys:
        return ""
    firsts = itertools.accumulate(map(len, keys), initial=0)
    rows = itertools.chain(*keys)
    lines = [
        f"constexpr int KEYS = {len(keys)};",
        f"constexpr int FIRST_OF_KEY[] = {{{', '.join(map(str, firsts))}}};",
        f"constexpr int ROWS_OF_KEYS[] = {{{', '.join(map(str, rows))}}};",
    ]
    return "\n".join([*lines, header("summary.h")])


def library_text(private: str, exported: str) -> str:
    """The source of a library for a CPU, from what it keeps to itself and what it exports."""
    # Nothing in an unnamed namespace is compiled unless it is used.
    return "\n".join([_C_TYPES, header("windows.h"), "namespace {", private, "}", exported, ""])


@functools.cache
def probe_text() -> str:
    """The source of `probe`."""
    return library_text(prelude(Parallelism(NARROW)), header("probe.h"))


def probe() -> clang.Library:
    """A small library that tries this CPU and its compiler; see `headers/probe.h`."""
    return clang.library_of(probe_text())


def has_wide_vectors() -> bool:
    """Whether kernels are compiled for registers that hold 16 floats."""
    return bool(probe().call("has_wide_vectors"))


def text_of(blueprint: Blueprint, values: tuple[Value, ...], parallelism: Parallelism) -> str:
    """All that is compiled: for a GPU the kernel, and for a CPU that and its handler."""
    own = sum(value.size for value in values if value.is_own)
    constants = dict(blueprint.constants) | {
        "OWN": own,
        "SITES_A_LANE": parallelism.sites_a_lane(blueprint),
        "SHUFFLED": parallelism.is_shuffled,
        "PAUSES": parallelism.pauses,
        "ROWS_ARE_SHARED": parallelism.shares_rows,
        "THREADS_A_BLOCK": parallelism.threads_a_block,
        "RESIDENT_BLOCKS": parallelism.resident_blocks,
    }
    is_near = parallelism.workspace_is_near(blueprint)
    settings: dict[str, Any] = {
        "CARRIES_OUT_INSTANTS": constants.pop("CARRIES_OUT_INSTANTS"),
        "FOLLOWS_AN_OUTBREAK": constants.pop("FOLLOWS_AN_OUTBREAK"),
        "SITES_ARE_DEALT": parallelism.deals_sites,
        "SUMMARISES": bool(blueprint.rows_of_keys),
        "WORKSPACE_IS_SHARED": is_near and parallelism.threads > 1,
        "WORKSPACE_IS_LOCAL": is_near and parallelism.threads == 1,
    }
    parts = [
        macros(settings),
        prelude(parallelism, constants),
        header("launch.h"),
        header("places.h"),
        header("channels.h"),
        header("site_set.h"),
        blueprint.declarations,
        _workspace(blueprint, parallelism, own),
        header("replicas.h"),
        header("sums.h"),
        header("outbreak.h"),
        _rates(blueprint, values),
        header("model.h"),
        *map(header, blueprint.headers),
        _summary(blueprint),
        header("run.h"),
    ]
    if parallelism.on_a_gpu:
        return "\n".join(["namespace jaxgrid {", *parts, "}", ""])
    return library_text("\n".join(parts), xla_declarations() + header("handler.h"))
