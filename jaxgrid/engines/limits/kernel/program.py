"""The whole text of a kernel for the limit: the generated equations within the solver's headers."""

import enum
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.engines.kernels import source
from jaxgrid.engines.limits import controller, equation
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.differentiation import pulled, pushed
from jaxgrid.engines.limits.kernel.equations import Equations, Outline
from jaxgrid.engines.limits.kernel.loops import Function, Outcome, double_literal
from jaxgrid.engines.limits.kernel.lowering import NAMED, Argument
from jaxgrid.engines.limits.kernel.nodes import KernelData
from jaxgrid.formula.cpp import indented
from jaxgrid.formula.tree import nodes

#: The numbers that steer a run, and those that it reports, in order.
SETTINGS = (
    *("RTOL", "ATOL", "LONGEST_STEP", "MOST_STEPS", "FIRST_STEP"),
    *("ADDS_TALLIES_UP", "TAKES_ONE_STEP"),
)
REPORT = "STATUS", "STEPS", "BROKEN", "BROKEN_AT", "IS_LOST", "SHARE_REACHED", "NEXT_STEP"
#: How many operands come before the values, and how many results before an adjoint's slopes.
FIRST_VALUE = 4
FIRST_SLOPE = 4
#: An implicit step factorises the whole Jacobian up to so many counts: on a CPU, and on a GPU.
MOST_COUNTS_IN_A_BLOCK = 192
MOST_COUNTS_IN_A_BLOCK_ON_A_GPU = 32
#: The memory for the steps that an adjoint goes back over. A longer run is repeated in parts.
TAPE_BYTES = 2**25
TAPE_BYTES_ON_A_GPU = 2**18
#: The workspace begins at a multiple of this, which the widest lanes need.
ALIGNMENT = 256
THREADS_A_BLOCK = 64


class Task(enum.Flag):
    """What a kernel can do."""

    VALUES = enum.auto()
    #: The values, and their changes in some directions.
    FORWARDS = enum.auto()
    #: The slopes of some weighted sums of the values.
    BACKWARDS = enum.auto()


class Build(NamedTuple):
    """How one kernel is made from some equations."""

    tasks: Task
    #: The names of the inputs in which it takes derivatives. The start is always one.
    moving: frozenset[str] = frozenset()
    #: The runs side by side, and the directions side by side. One of the two is 1.
    lanes: int = 1
    directions: int = 1
    #: For each of the settings, the stops and the arguments, whether each run has its own.
    are_own: tuple[bool, ...] = ()
    #: The C++ type of the arrays that it is given and that it makes.
    real: str = "double"
    #: Who calls it: "host", or XLA on a "cpu" or a "gpu".
    caller: str = "host"


_STATE = "const Values& __restrict values, Arrays& __restrict arrays, double share"
_AT_A_STATE = f"{_STATE}, const Number* __restrict y"
#: The head of each generated function.
SIGNATURES = {
    "slope": f"void slope({_AT_A_STATE}, Number* __restrict slopes)",
    "paces": f"void paces({_AT_A_STATE}, Number* __restrict found)",
    "progress": f"void progress({_AT_A_STATE}, Number* __restrict found)",
    "first_broken": f"int first_broken({_AT_A_STATE})",
    "is_sudden": f"bool is_sudden({_STATE}, double later)",
    "push": f"void push({_AT_A_STATE}, const Changes& __restrict changes, "
    "const Change* __restrict given, Change* __restrict found)",
    "pull": f"void pull({_AT_A_STATE}, Changes& __restrict changes, "
    "const Change* __restrict given, Change* __restrict found, double gain)",
}
#: The first and the last statement of those that give a result.
FRAMES = {
    "first_broken": ("int event = -1;", "return event;"),
    "is_sudden": ("bool is_found = false;", "return is_found;"),
}


def _block(head: str, body: Sequence[str], end: str = "}") -> list[str]:
    """Some lines in braces, after a head."""
    return [f"{head} {{", *indented(body), end]


def _constants(constants: Mapping[str, float]) -> str:
    """A declaration for each."""
    lines = []
    for name, value in constants.items():
        if isinstance(value, float):
            lines.append(f"constexpr double {name} = {double_literal(value)};")
        else:
            kind = "int" if abs(value) < 2**31 else "long long"
            lines.append(f"constexpr {kind} {name} = {int(value)};")
    return "\n".join(lines) + "\n"


class Program:
    """All that is generated for one outline.

    Attributes
    ----------
    arguments
        The arrays of values that its kernels are given, in order.
    counts, size
        The numbers in the compartments' rows of a state, and those in all its rows.
    constants
        The fixed numbers that its kernels are given, as pairs of 32-bit words.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self._equations = equations = Equations(outline)
        self.cells = outline.cells.size
        self.counts = len(equations.counts) * self.cells
        self.size = len(equations.slopes) * self.cells
        self._outcomes = self._what_the_solver_asks()

        lowering = equations.lowering
        trees = [outcome.tree for each in self._outcomes.values() for outcome in each]
        read = set(map(id, nodes(*trees)))
        self._leaves = {
            leaf: argument
            for leaf, argument in lowering.arguments.items()
            if id(leaf) in read or argument.name in NAMED
        }
        self.arguments = list(self._leaves.values())
        self.constants = np.concatenate([*lowering.constants, np.zeros(1)]).view(np.int32)
        self._tables = [*lowering.tables, np.zeros(1)]
        self.kernel = functools.cache(self._new_kernel)

    def tables(self, inputs: values.Inputs) -> Values:
        """The whole numbers that its kernels are given."""
        tables = [inputs[x] if isinstance(x, str) else x for x in self._tables]
        xp = checks.namespace(tables)
        return xp.concatenate([table.astype(np.int32) for table in tables])

    def moving(self, names: frozenset[str]) -> list[Argument]:
        """The arguments that are taken from some inputs, or from the start."""
        return [each for each in self.arguments if each.name in names | {values.START}]

    # The generated functions.

    def _by_row(self, array: str, trees: Sequence) -> list[Outcome]:
        """Outcomes that store some trees as the rows of a state."""
        return [
            Outcome(f"{array}[{row * self.cells} + {{k}}] = {{value}};", tree, self.cells)
            for row, tree in enumerate(trees)
        ]

    def _what_the_solver_asks(self) -> dict[str, list[Outcome]]:
        """What each function does, but for those of derivatives."""
        equations = self._equations
        extent_of = equations.lowering.extent_of
        outcomes = {"slope": self._by_row("slopes", equations.slopes)}
        outcomes["paces"] = [
            Outcome(f"found[{index}] = {{value}};", pace, 1)
            for index, pace in enumerate(equations.paces())
        ]
        outcomes["progress"] = []
        self._ramps = 0
        for tree in equations.progress:
            statement = f"found[{self._ramps} + {{k}}] = {{value}};"
            outcomes["progress"].append(Outcome(statement, tree, extent_of(tree)))
            self._ramps += extent_of(tree)
        outcomes["first_broken"] = []
        for event, test in equations.broken().items():
            statement = f"event = lesser<unsigned>(event, any_of({{value}}) ? {event} : -1);"
            outcomes["first_broken"].append(Outcome(statement, test, extent_of(test)))
        outcomes["is_sudden"] = [
            Outcome("is_found |= any_of({value});", test, extent_of(test))
            for test in equations.sudden()
        ]
        return outcomes

    def _derivatives(self, build: Build) -> dict[str, list[Outcome]]:
        """What `push` and `pull` do, where they are needed."""
        equations = self._equations
        counts = list(equations.counts.values())
        members = {argument.member for argument in self.moving(build.moving)} - {"START"}
        moving = {leaf: x.member for leaf, x in self._leaves.items() if x.member in members}
        given = [
            KernelData(f"given + {row * self.cells}", self.cells, is_a_change=True)
            for row in range(len(equations.slopes))
        ]
        outcomes = {}
        if Task.FORWARDS in build.tasks:
            changes = dict(zip(map(id, counts), given))
            for leaf, member in moving.items():
                changes[id(leaf)] = KernelData(f"changes.{member}", leaf.extent, is_a_change=True)
            outcomes["push"] = self._by_row("found", pushed(equations.slopes, changes))
        if Task.BACKWARDS in build.tasks:
            slopes = pulled(equations.slopes, given, [*counts, *moving])
            outcomes["pull"] = self._by_row("found", slopes[: len(counts)])
            for (leaf, member), slope in zip(moving.items(), slopes[len(counts) :]):
                statement = f"changes.{member}[{{k}}] += gain * {{value}};"
                outcomes["pull"].append(Outcome(statement, slope, leaf.extent))
        return outcomes

    # The generated structs.

    def _values_struct(self, build: Build) -> list[str]:
        """`Values`, which points into the launch's arrays, or holds a copy for each lane."""
        members = ["const double* constants;", "const int* tables;"]
        steady = [
            "constants = (const double*)launch.operands[CONSTANTS];",
            "tables = (const int*)launch.operands[TABLES];",
        ]
        by_leg: list[str] = []
        for index, argument in enumerate(self.arguments):
            is_own = any(build.are_own[2 + index : 3 + index])
            array = f"ArrayOfValues{{{argument.size}, {str(argument.is_by_leg).lower()}}}"
            given = f"(const Given*)launch.operands[FIRST_VALUE + {index}]"
            if is_own and build.lanes > 1:
                members.append(f"Number {argument.member}[{argument.size}];")
                read = f"read_lanes({argument.member}, {given}, launch, {array}, runs, leg);"
            else:
                members.append(f"const Given* {argument.member};")
                row = "runs.first" if is_own else "0"
                read = f"{argument.member} = {given} + {array}.place(launch, {row}, leg);"
            (by_leg if argument.is_by_leg else steady).append(read)
        read_steady = _block(
            "INLINE void read(const Launch& launch, Group runs)", ["int leg = 0;", *steady]
        )
        read_a_leg = _block("APART void read(const Launch& launch, Group runs, int leg)", by_leg)
        return _block("struct Values", [*members, *read_steady, *read_a_leg], "};")

    def _changes_struct(self, build: Build) -> list[str]:
        """`Changes`, which has an array for each argument that moves."""
        members = []
        visits = []
        for index, argument in enumerate(self.moving(build.moving)):
            members.append(f"Change {argument.member}[{argument.size}];")
            array = f"{{{argument.size}, {str(argument.is_by_leg).lower()}}}"
            visits.append(f"work({index}, {argument.member}, {array});")
        each = _block("template <class Work> INLINE void each(Work work)", visits)
        return _block("struct Changes", [*members, *each], "};")

    # The whole.

    def _workspace_bytes(self, build: Build, functions: Mapping[str, Function], block: int) -> int:
        """No less than the size of a `Workspace`."""
        number = 8 * build.lanes
        change = 8 * build.directions
        arrays = 0
        for function in functions.values():
            sizes = []
            for kind, _, length in function.arrays:
                sizes.append(length * (change if kind == "Change" else number))
            arrays = max(arrays, sum(sizes) + change * len(sizes))
        of_the_solver = 24 * self.size + self.counts * block + 2 * self._ramps + 8
        copied_to_lanes = 0
        if build.lanes > 1:
            copied_to_lanes = sum(argument.size for argument in self.arguments)
        size = arrays + number * (of_the_solver + copied_to_lanes + len(self.arguments))
        if build.tasks != Task.VALUES:
            moving = sum(argument.size for argument in self.moving(build.moving))
            size += change * (11 * self.size + moving + 8)
        return (size // ALIGNMENT + 3) * ALIGNMENT

    def _joins_legs(self, build: Build) -> bool:
        """Whether runs side by side step over their outputs: where only the time differs by leg."""
        by_leg = {}
        for argument, is_own in zip(self.arguments, build.are_own[2:]):
            if argument.is_by_leg:
                by_leg[argument.name] = is_own
        return build.lanes > 1 and by_leg == {values.BEGIN: False, values.LENGTH: False}

    def _new_kernel(self, build: Build) -> "KernelText":
        """The source of one of its kernels."""
        on_a_gpu = build.caller == "gpu"
        outcomes = self._outcomes | self._derivatives(build)
        functions = {name: Function(name, each) for name, each in outcomes.items()}
        most = MOST_COUNTS_IN_A_BLOCK_ON_A_GPU if on_a_gpu else MOST_COUNTS_IN_A_BLOCK
        block = self.counts if self.counts <= most else len(self.outline.compartments)
        workspace = self._workspace_bytes(build, functions, block)
        step_bytes = 8 * build.lanes * (7 * self.counts + 4)
        tape = max((TAPE_BYTES_ON_A_GPU if on_a_gpu else TAPE_BYTES) // step_bytes, 16)
        tape *= Task.BACKWARDS in build.tasks
        is_local = on_a_gpu and not tape and workspace <= source.LOCAL_BYTES
        moving = len(self.moving(build.moving))
        first_change = FIRST_VALUE + len(self.arguments)

        switches = {
            "ON_A_GPU": on_a_gpu,
            "LANES": build.lanes,
            "DIRECTIONS": build.directions,
            "GIVES_VALUES": Task.VALUES in build.tasks,
            "GOES_FORWARDS": Task.FORWARDS in build.tasks,
            "GOES_BACKWARDS": Task.BACKWARDS in build.tasks,
            "WORKSPACE_IS_LOCAL": is_local,
            "JOINS_LEGS": self._joins_legs(build),
        }
        constants = {
            "CELLS": self.cells,
            "COUNTS": self.counts,
            "SIZE": self.size,
            "BLOCK": block,
            "CONTACTS_LINK_SITES": any(x.links_sites for x in self.outline.table.changes),
            "PARAMETERS_JUMP": self.outline.jumps,
            "LENGTHS_MOVE": values.LENGTH in build.moving,
            "RAMPS": self._ramps,
            "RAMPS_TIME": self.outline.ramps_time,
            "CAN_BE_SUDDEN": bool(outcomes["is_sudden"]),
            "OPERANDS": first_change + moving,
            "RESULTS": FIRST_SLOPE + moving,
            "FIRST_CHANGE": first_change,
            "HAS_OWN_SETTINGS": any(build.are_own[:1]),
            "HAS_OWN_STOPS": any(build.are_own[1:2]),
            "KEEPS_ADJOINTS": build.caller == "host",
            "WORKSPACE_BYTES": workspace,
            "STEP_BYTES": step_bytes,
            "STEPS_ON_A_TAPE": tape,
            "ITEM_BYTES": workspace + tape * step_bytes,
        }
        declarations = [
            f"using Given = {build.real};",
            _constants(_SHARED_CONSTANTS | constants),
            f"enum Setting {{ {', '.join(SETTINGS)}, SETTINGS_IN_ALL }};",
            f"enum Reported {{ {', '.join(REPORT)}, REPORT_IN_ALL }};",
        ]
        generated = [
            *self._values_struct(build),
            *self._changes_struct(build),
            *_written(functions),
        ]
        text = _whole_text(build, switches, "\n".join(declarations), "\n".join(generated))
        return KernelText(text, 0 if is_local else constants["ITEM_BYTES"], first_change + moving)


class KernelText(NamedTuple):
    """One kernel's source, and what a launch of it needs."""

    text: str
    #: The scratch memory for each item that runs at one time.
    item_bytes: int
    #: The length of `Launch.operands`.
    operands: int


_SHARED_CONSTANTS: dict[str, float] = {
    "ALIGNMENT": ALIGNMENT,
    "THREADS_A_BLOCK": THREADS_A_BLOCK,
    "BAD_INPUT": Failure.INPUT.value,
    "TOO_MANY_STEPS": Failure.STEPS.value,
    "NO_SOLUTION": Failure.SOLVER.value,
    "BROKEN_RATE": Failure.RATE.value,
    "SMALLEST": controller.SMALLEST,
    "TAIL": controller.TAIL,
    "GROWTH_STEP": controller.GROWTH_STEP,
    "FADING_STEP": controller.FADING_STEP,
    "STABLE_STEP": controller.STABLE_STEP,
    "DEFAULT_RTOL": controller.DEFAULT_RTOL,
    "RAMP_STEPS": controller.RAMP_STEPS,
    "TIME_RAMP": equation.TIME_RAMP,
    "CLOCK_RAMP": equation.CLOCK_RAMP,
}


def _written(functions: Mapping[str, Function]) -> list[str]:
    """Some functions, after the union of the arrays that they keep."""
    structs = []
    definitions = []
    for name, function in functions.items():
        members = [f"{kind} {member}[{length}];" for kind, member, length in function.arrays]
        structs += _block("struct", members, f"}} {name};")
        first, last = FRAMES.get(name, ("", ""))
        body = [line for line in (first, *function.body, last) if line]
        manner = "APART" if len(body) > 2 else "INLINE"
        definitions += ["", *_block(f"static {manner} {SIGNATURES[name]}", body)]
    return [*_block("union Arrays", structs, "};"), *definitions, ""]


def _whole_text(
    build: Build, switches: Mapping[str, int], declarations: str, generated: str
) -> str:
    """The generated parts among the hand-written ones."""
    before = "limit_numbers.h", "limit_sums.h", "limit_launch.h"
    after = ["limit_methods.h", "limit_stiff.h", "limit_solver.h"]
    if build.tasks != Task.VALUES:
        after.append("limit_derivatives.h")
    task = str(build.tasks.name).lower()
    parts = [
        source.macros(switches),
        f"#define THE_RUN run_{task}" if build.caller == "gpu" else "",
        f"#define THE_CALL jaxgrid_{task}" if build.caller == "cpu" else "",
        source.header("basics.h"),
        declarations,
        *map(source.header, before),
        generated,
        *map(source.header, [*after, "limit_run.h"]),
    ]
    if build.caller == "gpu":
        return "\n".join(["namespace jaxgrid {", *parts, "}", ""])
    calls = source.header("limit_calls.h")
    if build.caller == "cpu":
        calls = source.xla_declarations() + calls
    return source.library_text("\n".join(parts), calls)


@functools.lru_cache(maxsize=32)
def program_of(outline: Outline) -> Program:
    """The program of an outline. The latest few are kept."""
    return Program(outline)
