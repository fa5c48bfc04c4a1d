"""Trees of the limit's nodes as one C++ function, whose loops a compiler can vectorise.

A function goes in *phases*. Each begins with the products whose operands the last one left. Then
come the plain numbers, and then one loop for each extent.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxgrid.engines.limits.kernel.nodes import ByWeight, Extents, Greatest, KernelData, Product
from jaxgrid.formula.cpp import FORMS, indented
from jaxgrid.formula.tree import Arithmetic, Expression, Fixed, in_order, is_a_test


class Outcome(NamedTuple):
    """What a function does with one tree."""

    #: With `{value}` for the tree's value, and `{k}` for the index of an entry.
    statement: str
    tree: Expression
    #: How many entries the statement is for.
    extent: int


def double_literal(value: float) -> str:
    """A number as C++, with every bit."""
    if math.isnan(value):
        return "UNDEFINED"
    if math.isinf(value):
        return "ENDLESS" if value > 0 else "-ENDLESS"
    return repr(float(value))


class _Term(NamedTuple):
    """One distinct node."""

    node: Expression
    #: The numbers of its operands' terms.
    operands: tuple[int, ...]
    #: Its type in C++: "Number", "Truth" or "Change".
    kind: str
    extent: int
    phase: int

    @property
    def reads_whole_arrays(self) -> bool:
        """Whether it needs every entry of its operands at once."""
        return isinstance(self.node, Product | ByWeight | Greatest)


def _form_of(node: Expression) -> object:
    """What tells a node from others that have the same operands."""
    match node:
        case KernelData():
            return node.pointer, node.extent
        case Fixed():
            return double_literal(float(node.value))
        case Arithmetic():
            return node.function
        case Product() | ByWeight():
            return type(node), node.layout
    return type(node)


class Function:
    """The body of a function that carries out some `Outcome`s. Equal parts are worked out once.

    Parameters
    ----------
    name
        That of the struct among `Arrays` in which it keeps what one loop leaves for another.
    outcomes
        What it does.

    Attributes
    ----------
    arrays
        The type, the name and the length of each member of that struct.
    """

    def __init__(self, name: str, outcomes: Sequence[Outcome]) -> None:
        self._name = name
        self._terms: list[_Term] = []
        numbers = self._numbered([outcome.tree for outcome in outcomes])
        self._outcomes = [(outcome, numbers[id(outcome.tree)]) for outcome in outcomes]
        #: The terms that lie in the struct.
        self._kept: set[int] = set()
        for number, term in enumerate(self._terms):
            if isinstance(term.node, Product | ByWeight):
                self._kept.add(number)
            for operand in term.operands:
                self._keep_for(term.phase, operand)
        kept = [(number, self._terms[number]) for number in sorted(self._kept)]
        self.arrays = [(term.kind, f"x{number}", term.extent) for number, term in kept]

    def _numbered(self, trees: Sequence[Expression]) -> dict[int, int]:
        """Make a term of each distinct node. Gives each node's number, by its identity."""
        extent_of = Extents()
        numbers: dict[int, int] = {}
        known: dict[tuple[object, tuple[int, ...]], int] = {}
        for node in in_order(trees):
            operands = tuple(numbers[id(operand)] for operand in node.operands)
            identity = _form_of(node), operands
            if identity not in known:
                known[identity] = len(self._terms)
                self._terms.append(self._term(node, operands, extent_of(node)))
            numbers[id(node)] = known[identity]
        return numbers

    def _term(self, node: Expression, operands: tuple[int, ...], extent: int) -> _Term:
        """A node's term, from the numbers of its operands'."""
        earlier = [self._terms[operand] for operand in operands]
        kind = "Truth" if is_a_test(node) else "Number"
        is_a_change = isinstance(node, KernelData) and node.is_a_change
        if is_a_change or any(term.kind == "Change" for term in earlier):
            kind = "Change"
        phase = max((term.phase for term in earlier), default=0)
        term = _Term(node, operands, kind, extent, phase)
        return term._replace(phase=phase + 1) if term.reads_whole_arrays else term

    def _keep_for(self, phase: int, number: int) -> None:
        """See that a term can be had in some phase. A test is made again, and not kept."""
        term = self._terms[number]
        if term.phase == phase or term.extent == 1 or not isinstance(term.node, Arithmetic):
            return
        if term.kind != "Truth":
            self._kept.add(number)
            return
        for operand in term.operands:
            self._keep_for(phase, operand)

    def _array(self, number: int) -> str:
        """The C++ of a pointer to a term's entries."""
        node = self._terms[number].node
        return node.pointer if isinstance(node, KernelData) else f"arrays.{self._name}.x{number}"

    def _whole(self, number: int) -> str:
        """The C++ of a term as the operand of a product."""
        term = self._terms[number]
        if term.extent == 1:
            return f"Repeated<{term.kind}>{{x{number}}}"
        return self._array(number)

    def _lies_in_memory(self, number: int, phase: int) -> bool:
        """Whether a phase only has to read a term."""
        term = self._terms[number]
        if isinstance(term.node, Arithmetic):
            return number in self._kept and term.phase < phase
        return isinstance(term.node, KernelData | Product | ByWeight)

    def _statement(self, number: int, phase: int, index: str) -> str:
        """The statement that gives a term's entry at an index a name."""
        node, operands, kind, _, _ = self._terms[number]
        names = [f"x{operand}" for operand in operands]
        if self._lies_in_memory(number, phase):
            code = f"({self._array(number)})[{index}]"
        elif isinstance(node, Fixed):
            code = double_literal(float(node.value))
        elif isinstance(node, Greatest):
            code = f"greatest_of({self._whole(operands[0])}, {self._terms[operands[0]].extent})"
        else:
            assert isinstance(node, Arithmetic)
            if node.function == "where" and kind == "Change":
                names[1] = f"Change({names[1]})"
            code = FORMS[node.function].format(*names)
        return f"{kind} x{number} = {code};"

    def _loop(self, phase: int, extent: int) -> Iterator[str]:
        """The body of a phase's loop over the entries of one extent."""

        def is_here(number: int) -> bool:
            return self._terms[number].phase == phase and self._terms[number].extent == extent

        kept = [n for n in sorted(self._kept) if is_here(n) and not self._lies_in_memory(n, phase)]
        outcomes = self._outcomes_of(phase, extent)
        needed = {*kept, *(number for _, number in outcomes)}
        for number in range(max(needed, default=0), -1, -1):
            if number in needed and not self._lies_in_memory(number, phase):
                needed.update(self._terms[number].operands * (self._terms[number].extent > 1))
        for number in sorted(needed):
            if self._terms[number].extent > 1:
                yield self._statement(number, phase, "k")
        for number in kept:
            yield f"{self._array(number)}[k] = x{number};"
        for outcome, number in outcomes:
            yield outcome.statement.format(value=f"x{number}", k="k")

    def _outcomes_of(self, phase: int, extent: int) -> list[tuple[Outcome, int]]:
        """Those for so many entries whose values are known in a phase, and not before."""
        return [
            (outcome, number)
            for outcome, number in self._outcomes
            if outcome.extent == extent and self._terms[number].phase == phase
        ]

    def _phase(self, phase: int) -> Iterator[str]:
        """The statements of one phase."""
        own = [(number, term) for number, term in enumerate(self._terms) if term.phase == phase]
        for number, term in own:
            if isinstance(term.node, Product | ByWeight):
                method = "times" if isinstance(term.node, Product) else "pairs"
                arguments = ", ".join([self._array(number), *map(self._whole, term.operands)])
                yield f"{term.node.layout.code}.{method}({arguments});"
        for number, term in own:
            if term.extent == 1:
                yield self._statement(number, phase, "0")
        for outcome, number in self._outcomes_of(phase, 1):
            yield outcome.statement.format(value=f"x{number}", k="0")

        extents = {term.extent for _, term in own}
        extents |= {outcome.extent for outcome, _ in self._outcomes}
        for extent in sorted(extents - {1}):
            if body := list(self._loop(phase, extent)):
                yield from [f"FOR_EACH_ENTRY({extent}) {{", *indented(body), "}"]

    @property
    def body(self) -> list[str]:
        """Its statements."""
        phases = range(max((term.phase for term in self._terms), default=0) + 1)
        return [line for phase in phases for line in self._phase(phase)]
