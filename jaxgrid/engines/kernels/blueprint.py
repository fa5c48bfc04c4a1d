"""What is generated for a model, before the device and the batch are known.

`Draft` gathers it: the constants, the tables of channels, and the functions of the struct `Rates`.
It begins with what every sampler needs. `stepping.py` and `exact.py` add their own.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import interrupts
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.failures import Failure
from jaxgrid.engines.jumps import Jumps
from jaxgrid.engines.kernels.exactly import Exactly
from jaxgrid.engines.kernels.leaves import Extent, Leaves
from jaxgrid.engines.kernels.sums import at_index
from jaxgrid.engines.kernels.until import until_holds
from jaxgrid.engines.state import State
from jaxgrid.formula import build
from jaxgrid.formula.cpp import Routine, indented, literal
from jaxgrid.formula.tree import Expression, is_a_test
from jaxgrid.random import bits
from jaxgrid.random.choice import Choice
from jaxgrid.random.streams import number_of
from jaxgrid.space.coupling import Pairs
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import NEAR_ZERO, SECOND_WEIGHT, own_slopes_of, slopes_of

#: The words of a replica's header, by which JAX and the kernel speak. A time and a key take two.
HEADER = {
    "KEY": 0,
    "STATUS": 2,
    "BROKEN": 3,
    "BROKEN_AT": 4,
    "STOPPED_AT": 5,
    "RENEWS": 7,
    # The call that it belongs to, and the visits to cells after which a launch on a GPU pauses.
    "TICKET": 8,
    "VISITS": 9,
    "PROGRESS": 10,
    # The address of a `Summary`, for a kernel that writes one.
    "SUMMARY": 11,
    "LEG": 13,
}
#: What its PROGRESS can be.
FRESH, PAUSED, FINISHED = range(3)
#: The arrays of the workspace that are never in use together, and so share their memory.
IN_TURNS = ("buffers", "transit")
#: A sum over all cells is first taken over at most so many stretches of them.
MOST_PARTS = 32
#: The members of the struct `Flowing`.
FLOWING_WORDS = 9
# A function with more statements is called, and not copied to each place that uses it.
MOST_INLINED = 60

#: Trees, each with the statement that takes it.
Results = Sequence[tuple[str, Values]]
#: A number, or several.
Constant = int | float | tuple[float, ...]


class Storage(NamedTuple):
    """One array of the workspace."""

    kind: str
    name: str
    #: Its entries: so many in any case, and so many more for each site.
    fixed: int = 0
    a_site: int = 0
    #: Of one entry in one lane.
    words: int = 1
    #: Whether a team of one lane does without it.
    is_for_lanes: bool = False

    def length(self, sites: int) -> int:
        """For a lane that holds so many sites. C++ has no empty array."""
        return max(self.fixed + self.a_site * sites, 1)


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """It compares by content, and so keys what is compiled from it."""

    #: The header files of its sampler.
    headers: tuple[str, ...]
    constants: tuple[tuple[str, Constant], ...]
    #: The C++ of the tables of channels, and that of the functions of `Rates`.
    declarations: str
    functions: str
    workspace: tuple[Storage, ...]
    #: For a kernel that writes a `Summary` and no records: the rows that add up to each key.
    rows_of_keys: tuple[tuple[int, ...], ...] = ()

    def __getitem__(self, constant: str) -> int:
        value = dict(self.constants)[constant]
        assert isinstance(value, int)
        return value

    @property
    def takes_steps(self) -> bool:
        """Whether it is the leap's or `Euler`'s."""
        return "steps.h" in self.headers

    def arrays(self, has_lanes: bool) -> list[Storage]:
        """Those of the workspace that a team with or without lanes needs."""
        return [array for array in self.workspace if has_lanes or not array.is_for_lanes]

    def words(self, sites: int, has_lanes: bool) -> int:
        """The workspace of a lane that holds so many sites."""
        words = {array.name: array.length(sites) * array.words for array in self.arrays(has_lanes)}
        in_turns = max(words.pop(name, 0) for name in IN_TURNS)
        return sum(words.values()) + in_turns


def _number(x: float) -> str:
    """A number or a truth value as C++."""
    return literal(x) if isinstance(x, float) else str(x).lower()


def _block(head: str, body: Sequence[str]) -> list[str]:
    """Some lines in braces, after a head."""
    return [f"{head} {{", *indented(body), "}"]


def _one_of(bodies: Sequence[Sequence[str]]) -> list[str]:
    """Runs the body whose index is `which`."""
    if len(bodies) <= 1:
        return [line for body in bodies for line in body]
    cases: dict[tuple[str, ...], list[str]] = {}
    for index, body in enumerate(bodies):
        if body:
            cases.setdefault(tuple(body), []).append(f"case {index}:")
    blocks = [_block(" ".join(labels), [*body, "break;"]) for body, labels in cases.items()]
    return _block("switch (which)", [line for block in blocks for line in block])


def two_floats(time: Instant) -> Array:
    """With a last axis of two float32, whose sum is the time."""
    high = time.high.astype(jnp.float32)
    low = jnp.where(jnp.isfinite(high), (time.high - high) + time.low, 0)
    return jnp.stack([high, low.astype(jnp.float32)], axis=-1)


class Draft:
    """A blueprint in the making.

    Parameters
    ----------
    leaves
        What the problem's names read.
    state
        The replica, for what `until` reads and no event changes.
    by_site
        Whether the sampler works on one site at a time.
    """

    def __init__(self, leaves: Leaves, state: State, by_site: bool = False) -> None:
        self.leaves = leaves
        self.inputs = leaves.inputs
        self.system = leaves.system
        system = self.system
        cells = self.system.cells
        self.constants: dict[str, Constant] = {
            "SITES": system.space.size,
            "GROUPS": cells.groups,
            "HAS_GROUPS": bool(cells.strata),
            "CELLS": cells.size,
            "ROWS": len(leaves.rows),
            "BY_SITE": by_site,
            "SITES_ARE_APART": False,
            "PARTS": min(-(-cells.size // 16), MOST_PARTS),
            "MOVERS": sum(map(len, system.movers.values())),
            "DRIFTS": bool(leaves.drifts),
            "CAN_BREAK": bool(system.table.can_break),
            "WATCHES": leaves.problem.until is not None,
            "FAULTS": max(len(system.fault_subjects), 1),
            "CARRIES_OUT_INSTANTS": False,
            "MOVEMENTS": 0,
            "FOLLOWS_AN_OUTBREAK": False,
            "LARGEST_PHASE": 1,
            "BAD_INPUT": Failure.INPUT.value,
            "OVERFLOWED": Failure.OVERFLOW.value,
            "TOO_MANY_STEPS": Failure.STEPS.value,
            "INTERRUPTED": Failure.INTERRUPTED.value,
            "TICKET_SLOTS": interrupts.SLOTS,
        }
        self.workspace: list[Storage] = []
        self._declarations: list[str] = []
        self._functions: list[str] = []
        self._routines: list[Routine] = []

        self._write_drifting_rates()
        self._write_links()
        self.number(
            "horizon",
            leaves.from_jax(leaves.problem.timeline.span) if leaves.drifts else 0,
        )
        self.family("faults", "int cell", [self.faults()], is_switched=False)
        self.exactly = Exactly(leaves, state)
        self.number("until_holds", until_holds(self.exactly, by_site))
        self._write_passages()
        self._write_journeys()
        self._write_flows()

    # Writing functions.

    def _routine(self, results: Results) -> Routine:
        """The code that works some results out, noted so that its buffers are counted."""
        trees = []
        for use, value in results:
            if isinstance(value, Expression):
                trees.append((use, self.leaves.plain.with_passes(value)))
            else:
                trees.append((use, build.asarray(value)))
        self._routines.append(Routine(trees))
        return self._routines[-1]

    def function(self, signature: str, body: Sequence[str]) -> None:
        """Add a function. A long one is kept out of line, which keeps the compile short."""
        manner = "APART" if len(body) > MOST_INLINED else "INLINE"
        self._functions += [*_block(f"{manner} {signature}", body), ""]

    def family(
        self, name: str, arguments: str, members: Sequence[Results], is_switched: bool = True
    ) -> list[Routine]:
        """Writes `name`, for one cell, and `name_sums`. Both choose a member by `which`."""
        routines = [self._routine(results) for results in members]
        which = ["int which"] if is_switched else []
        sums = [routine.sums for routine in routines]
        self.function(f"void {name}_sums({''.join(which)})", _one_of(sums))
        signature = f"void {name}({', '.join([*which, arguments])})"
        self.function(signature, _one_of([routine.at_a_cell for routine in routines]))
        return routines

    def choice(self, signature: str, members: Sequence[Expression]) -> None:
        """Writes a function that gives one of some trees, which read no other cell."""
        bodies = [self._routine([("result = {};", member)]).at_a_cell for member in members]
        self.one_of(signature, bodies)

    def one_of(self, signature: str, bodies: Sequence[Sequence[str]]) -> None:
        """Writes a function of which each body sets the `result`. It chooses one by `which`."""
        kind = signature.partition(" ")[0]
        self.function(signature, [f"{kind} result = {{}};", *_one_of(bodies), "return result;"])

    def number(self, name: str, value: Values) -> None:
        """Writes a function that gives one number, or one truth, for all cells."""
        routine = self._routine([("return at_first_site({});", value)])
        body = [*routine.sums, "constexpr int cell = 0;", *routine.at_a_cell]
        self.function(f"{'Mask' if is_a_test(value) else 'Real'} {name}()", body)

    def declare(self, kind: str, name: str, rows: Sequence[Sequence[float]]) -> None:
        """A constant array of structs. C++ has no empty one."""
        entries = [f"{{{', '.join(map(_number, row))}}}," for row in rows] or ["{}"]
        self._declarations += [f"CONSTANT {kind} {name}[] = {{", *indented(entries), "};", ""]

    def labels(self, names: Sequence[tuple[str, str]], each: int) -> int:
        """Tables the two words that `bits.turned` adds to a key, for each draw of each name."""
        numbers = np.array([number_of(*name, k) for name in names for k in range(each)], np.uint32)
        words = np.stack([bits.quick(tuple(turn), numbers) for turn in bits.TURNS], axis=1)
        return self.inputs.table(words.view(np.int32))

    # What every sampler needs.

    def faults(self) -> Results:
        """Statements that note each event whose formula gives no valid rate."""
        rate_inputs = self.leaves.present
        changes = self.system.table.changes
        return [
            (f"suspect_event({{}}, {k});", changes[k].is_broken(rate_inputs))
            for k in self.system.table.can_break
        ]

    def declare_channels(self, channels: Sequence[Channel], rivals: Mapping[str, int]) -> None:
        """Declare some channels in this order. `rivals` counts any drawn with each."""
        jumps = Jumps.of(self.system, channels, no_row=-1)
        noisy = [channel.name for channel in channels if channel.noise is not None]
        travels = [channel.name for channel in self.system.table.travels]
        rows = []
        for k, channel in enumerate(channels):
            changes = jumps.sources[k], jumps.targets[k], jumps.tallies[k], jumps.strides[k]
            noise = noisy.index(channel.name) if channel.name in noisy else -1
            journey = travels.index(channel.name) if channel.travel else -1
            rows.append((*map(int, changes), noise, journey, rivals.get(channel.name, 1)))
        self.declare("Channel", "CHANNELS", rows)
        self.constants["CHANNELS_IN_ALL"] = max(len(channels), 1)

    def pulls(self, channels: Iterable[Channel]) -> Results:
        """Statements that note a cell's pull on the travellers of each of some channels."""
        travels = self.system.table.travels
        return [
            (
                f"pull({travels.index(channel)}, cell) = {{}};",
                channel.travel.pull(self.leaves.present),
            )
            for channel in channels
            if channel.travel
        ]

    def _write_journeys(self) -> None:
        """The links over which each channel that travels does so."""
        tables: dict[Pairs, tuple[int, int]] = {}
        rows = []
        weights = []
        for channel in self.system.table.travels:
            assert channel.travel is not None
            pairs = channel.travel.pairs
            if pairs not in tables:
                tables[pairs] = self.inputs.table(pairs.first), self.inputs.table(pairs.targets)
            rows.append(tables[pairs])
            weights.append(at_index(channel.travel.weights(self.leaves.present), "link"))
        self.declare("Journey", "JOURNEY", rows)
        self.choice("Real link_weight(int which, int link)", weights)
        self.constants["JOURNEYS"] = len(rows)
        a_site = len(rows) * self.system.cells.groups
        self.workspace.append(Storage("Real", "pulls", a_site=a_site))
        self.workspace.append(Storage("Whole", "arrivals", a_site=a_site))

    def _write_flows(self) -> None:
        """What `flows.h` needs to move the continuous variables."""
        system = self.system
        present = self.leaves.present
        at_first = []
        at_last = []
        own_slopes = own_slopes_of(system)
        for k, (name, slope) in enumerate(slopes_of(system).items()):
            at_first.append((f"flow[{k}].slope = {{}};", slope(present)))
            at_first.append((f"flow[{k}].own_slope = {{}};", own_slopes[name](present)))
            at_last.append((f"flow[{k}].last_slope = {{}};", slope(present)))
        self.family("slopes", "int cell, Flowing* flow", [at_first, at_last])
        self.declare("Level", "LEVEL", [[self.leaves.rows[name]] for name in system.real_rows])
        self.constants |= {
            "LEVELS": len(system.real_rows),
            "SECOND_WEIGHT": SECOND_WEIGHT,
            "NEAR_ZERO": NEAR_ZERO,
        }
        levels = len(system.real_rows) * system.cells.groups
        self.workspace.append(Storage("Flowing", "flows", a_site=levels, words=FLOWING_WORDS))

    def _write_passages(self) -> None:
        """The statements that note where each of the problem's first passages holds."""
        passages = self.leaves.problem.passages
        notes = []
        for k, tree in enumerate(passages.trees if passages else ()):
            assert passages is not None
            holds = abs(self.exactly.value(tree, passages.numbers)) > 0
            notes.append((f"note_passage(among & {{}}, {k}, cell);", holds))
        self.family("passages", "int cell, Mask among", [notes], is_switched=False)
        self.constants["PASSAGES"] = len(notes)
        self.constants["PASSAGES_ARE_LOCAL"] = bool(
            passages and passages.change_with_own_counts_alone
        )
        self.workspace.append(
            Storage("Real", "passed", a_site=len(notes) * self.system.cells.groups)
        )

    def _write_drifting_rates(self) -> None:
        """The functions for the rates that change with time: their values, and their ranges."""

        def passes(results_by_size: Mapping[Extent, Results]) -> list[str]:
            lines = []
            for size, results in results_by_size.items():
                routine = self._routine(results)
                lines += routine.sums
                lines += [f"each({size}, [&](int cell) {{", *indented(routine.at_a_cell), "});"]
            return lines

        values: dict[Extent, list[tuple[str, Expression]]] = {}
        ranges: dict[Extent, list[tuple[str, Expression]]] = {}
        for offset, size, value, (low, high), sudden in self.leaves.drifts.values():
            place = f"[{offset} + cell] = {{}};"
            values.setdefault(size, []).append((f"into{place}", value))
            ranges.setdefault(size, []).extend(
                [(f"space.low{place}", low), (f"space.high{place}", high)]
            )
            for where in (where for where in sudden if isinstance(where, Expression)):
                # A formula of one number may hold a total, whose operand is sudden at some cell.
                found = build.anywhere(where) if size == Extent(numbers=1) else where
                ranges[size].append(("sudden = sudden | {};", found))
        self.function("void drifting_rates(Real* into)", passes(values))
        self.function("void ranges_of_rates()", passes(ranges))

    def _write_links(self) -> None:
        """What it takes to draw one individual's hop."""
        system = self.system
        inputs = self.inputs
        is_needed = bool(system.movers)
        hops = system.space.hops if is_needed else None
        parts = dict.fromkeys(("FIRST_LINK", "LINK_TARGET", "LINK_THRESHOLD", "EXIT_RATE"), 0)
        are_even = True
        if hops is not None:
            sources = np.repeat(np.arange(system.space.size), np.diff(hops.indptr))
            are_even = bool(np.all(hops.data == hops.data[hops.indptr[sources]]))
            parts["FIRST_LINK"] = inputs.table(hops.indptr)
            parts["LINK_TARGET"] = inputs.table(hops.indices)
            parts["EXIT_RATE"] = inputs.table(system.space.exit_rates)
            if not are_even:
                thresholds = Choice(hops.indptr, hops.data).thresholds
                parts["LINK_THRESHOLD"] = inputs.table(thresholds.view(np.int32))
        open_shares = system.table.open_shares
        self.constants |= parts | {
            "LINKS_ARE_EVEN": are_even,
            "LINKS_CHANGE": open_shares is not None,
        }
        share = self.leaves.entries(open_shares).at("entry") if open_shares else build.ONE
        self.choice("Real open_share(int entry)", [share])

    def finished(self, headers: Sequence[str], memory: Mapping[str, int], words: int) -> Blueprint:
        """`memory` has the place of each thing that the sampler keeps, in so many words.

        The times of any first passages follow those.
        """
        passages = self.leaves.problem.passages
        times = len(passages.labels) * self.system.cells.size if passages else 0
        constants = self.constants | HEADER | dict(memory)
        constants |= {"PASSED": words, "MEMORY": words + times}
        constants |= {"HEADER": HEADER["LEG"] + 1, "PAUSED": PAUSED, "FINISHED": FINISHED}
        constants["MOST_SUMS"] = max(1, *(routine.totals for routine in self._routines))
        buffers = max(routine.buffers for routine in self._routines)
        constants["BUFFERS"] = buffers
        cells = self.system.cells
        numbers, fields = self.leaves.drifting_extent
        workspace = (
            Storage("Whole", "rows", a_site=len(self.leaves.rows) * cells.groups),
            *self.workspace,
            Storage("Real", "buffers", buffers * cells.groups)
            if constants["BY_SITE"] or constants["SITES_ARE_APART"]
            else Storage("Real", "buffers", a_site=buffers * cells.groups),
            Storage("Real", "partials", MOST_PARTS if cells.size > 16 else 1),
            *(Storage("Real", x, numbers, fields * cells.groups) for x in ("rates", "low", "high")),
        )
        return Blueprint(
            tuple(headers),
            tuple(constants.items()),
            "\n".join(self._declarations),
            "\n".join(indented(self._functions)),
            workspace,
        )
