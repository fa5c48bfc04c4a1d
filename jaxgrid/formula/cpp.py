"""Trees of plain arithmetic as C++ statements.

Only checked numbers, generated names and the kernel's own code enter the text. Equal parts are
worked out once. What reads other cells needs passes of its own, which come first: each fills the
buffers that the next sums read.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.formula.sums import OverAllCells
from jaxgrid.formula.tree import Arithmetic, Expression, Fixed, Leaf, in_order, is_a_test, nodes

#: The C++ of each function, with `{}` for its operands. Those that it calls are in `functions.h`.
FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "ratio": "ratio({}, {})",
    "power": "power({}, {})",
    "mod": "modulo({}, {})",
    "positive": "{}",
    "held": "{}",
    "negative": "-{}",
    "absolute": "abs_of({})",
    "minimum": "minimum({}, {})",
    "maximum": "maximum({}, {})",
    "floor": "floor_of({})",
    "exp": "exp_of({})",
    "expm1": "expm1_of({})",
    "log": "log_of({})",
    "log1p": "log1p_of({})",
    "sqrt": "sqrt_of({})",
    "sin": "sin_of({})",
    "cos": "cos_of({})",
    "tanh": "tanh_of({})",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "logical_and": "{} & {}",
    "logical_or": "{} | {}",
    "logical_not": "!{}",
    "where": "choose({}, {}, {})",
}
#: A pass fills so many buffers, which the next uses again. Few, so that a GPU's memory holds them.
OPERANDS_A_PASS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Read(Leaf):
    """One entry of an array in a kernel, such as a count at the present `cell`."""

    #: Gives the C++ of an entry from that of its index. It is called only if the entry is used.
    code: Callable[[str], str]
    index: str = "cell"
    #: Whether it may differ between cells.
    varies: bool = False
    #: The C++ for a pass over all cells, where that must be another.
    in_a_pass: str | None = None

    @classmethod
    def of(cls, code: str, varies: bool = False) -> "Read":
        """What one C++ expression gives. It may name the `cell`."""
        return cls(lambda index: code, varies=varies)


@dataclasses.dataclass(frozen=True, eq=False)
class Pass(Expression):
    """A function of `sums.h`, which makes a linear map of its operand's values in the cells."""

    function: str
    #: Gives the C++ of its arguments after the two buffers. It is called only if the pass is used.
    arguments: Callable[[], str]
    operands: tuple[Expression]


def varies(tree: Expression) -> bool:
    """Whether a tree's value may differ between cells."""
    for node in in_order([tree], is_leaf=lambda node: isinstance(node, OverAllCells)):
        if isinstance(node, Pass) or isinstance(node, Read) and node.varies:
            return True
    return False


def reads_other_cells(*trees: Expression) -> bool:
    """Whether some trees need a pass over the cells before they have a value at one."""
    return any(isinstance(node, Pass | OverAllCells) for node in nodes(*trees))


def literal(value: float) -> str:
    """The nearest float32, with every bit."""
    with np.errstate(over="ignore"):
        number = float(np.float32(value))
    if math.isnan(number):
        return "NO_NUMBER"
    if math.isinf(number):
        return "INFINITE" if number > 0 else "-INFINITE"
    return f"{np.format_float_scientific(np.float32(number), trim='0')}f"


def indented(lines: Sequence[str]) -> list[str]:
    """Some lines, one level further in."""
    return [f"    {line}" for line in lines]


def _form_of(node: Expression) -> str:
    """The C++ of one node, with `{}` for each operand. It tells the node from any unlike it."""
    match node:
        case Fixed():
            return literal(float(node.value))
        case Read():
            return node.code(node.index)
        case Arithmetic():
            return FORMS[node.function]
        case OverAllCells():
            return f"{node.function}_of"
        case Pass():
            return f"{node.function} {node.arguments()}"
    raise TypeError(f"{node!r} cannot be written as C++.")


class _Step(NamedTuple):
    """One distinct node."""

    node: Expression
    form: str
    #: The numbers of its operands' steps.
    operands: tuple[int, ...]
    #: How many sums over cells must be done, one after another, before it is known.
    depth: int

    @property
    def is_a_sum(self) -> bool:
        """Whether it reads other cells."""
        return isinstance(self.node, Pass | OverAllCells)


class Routine:
    """The statements that work out some trees.

    Parameters
    ----------
    results
        Each tree after the statement that takes it, such as `"out[2] = {};"`.

    Attributes
    ----------
    sums
        The passes over all cells that must come first, if any.
    at_a_cell
        The statements for one `cell`.
    buffers, totals
        How many buffers it uses, and how many results of sums over all cells.
    """

    def __init__(self, results: Sequence[tuple[str, Expression]]) -> None:
        self._steps: list[_Step] = []
        #: The number of each node's step, by the node's identity.
        self._numbers: dict[int, int] = {}
        self._number([tree for _, tree in results])
        #: Where the result of each sum lies.
        self._places: dict[int, str] = {}
        self.buffers = 0
        self.totals = 0
        self.sums = self._passes()
        uses = [(use, self._numbers[id(tree)]) for use, tree in results]
        self.at_a_cell = self._statements(uses, in_a_pass=False)

    def _number(self, roots: Sequence[Expression]) -> None:
        """Number the nodes in the order of their use, so that equal ones are worked out once."""
        known: dict[tuple[str, tuple[int, ...]], int] = {}
        for node in in_order(roots):
            operands = tuple(self._numbers[id(operand)] for operand in node.operands)
            form = _form_of(node)
            if (form, operands) not in known:
                depth = max((self._steps[k].depth for k in operands), default=0)
                if isinstance(node, Pass | OverAllCells):
                    depth += 1
                known[form, operands] = len(self._steps)
                self._steps.append(_Step(node, form, operands, depth))
            self._numbers[id(node)] = known[form, operands]

    def _code(self, number: int, in_a_pass: bool) -> str:
        """The C++ of one step's value."""
        node, form, operands, _ = self._steps[number]
        if number in self._places:
            return self._places[number]
        if operands:
            return form.format(*(f"x{k}" for k in operands))
        if in_a_pass and isinstance(node, Read):
            return node.in_a_pass or form
        return form

    def _statements(self, results: Sequence[tuple[str, int]], in_a_pass: bool) -> list[str]:
        """The statements that work out some results at a cell, and no more than they need."""
        needed = {number for _, number in results}
        for number in range(max(needed, default=0), 0, -1):
            if number in needed and number not in self._places:
                needed.update(self._steps[number].operands)
        lines = []
        for number in sorted(needed):
            kind = "Mask" if is_a_test(self._steps[number].node) else "Real"
            lines.append(f"{kind} x{number} = {self._code(number, in_a_pass)};")
        for use, number in results:
            lines.append(use.format(f"x{number}"))
        return lines

    def _sum(self, number: int, buffer: int) -> str:
        """The statement that does a sum over cells, from the buffer that holds its operand."""
        node, form, *_ = self._steps[number]
        if isinstance(node, Pass):
            result = self.buffers
            self.buffers += 1
            self._places[number] = f"buffer({result}, cell)"
            return f"{node.function}({buffer}, {result}, {node.arguments()});"
        self._places[number] = f"sums[{self.totals}]"
        self.totals += 1
        return f"{self._places[number]} = {form}({buffer});"

    def _pass(self, sums: Sequence[int], operands: Sequence[int]) -> list[str]:
        """One pass, which puts a few operands in buffers, and then does the sums of those."""
        stores = []
        for buffer, operand in enumerate(operands):
            stores.append((f"buffer({buffer}, cell) = {{}};", operand))
        body = self._statements(stores, in_a_pass=True)
        lines = ["each_cell([&](int cell) {", *indented(body), "});"]
        for number in sums:
            (operand,) = self._steps[number].operands
            if operand in operands:
                lines.append(self._sum(number, operands.index(operand)))
        return lines

    def _passes(self) -> list[str]:
        """The passes over all cells that the sums need, the innermost sums first."""
        by_depth: dict[int, list[int]] = {}
        for number, step in enumerate(self._steps):
            if step.is_a_sum:
                by_depth.setdefault(step.depth, []).append(number)
        self.buffers = min(sum(map(len, by_depth.values())), OPERANDS_A_PASS)
        lines = []
        for _, sums in sorted(by_depth.items()):
            operands = sorted({self._steps[number].operands[0] for number in sums})
            for first in range(0, len(operands), OPERANDS_A_PASS):
                lines += self._pass(sums, operands[first : first + OPERANDS_A_PASS])
        return lines
