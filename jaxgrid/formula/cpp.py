"""Terms as C++ statements.

Only checked numbers, generated names and the kernel's own code enter the text. Equal parts are
worked out once. What reads other cells needs passes of its own, which come first: each fills the
buffers that the next sums read.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.formula.terms import OVER_CELLS, REDUCTIONS, Term, in_order
from jaxgrid.formula.tree import COMPARISONS

#: The C++ of each operation, with `{}` for its operands. The functions are in `functions.h`.
FORMS = {
    **{sign: f"{{}} {sign} {{}}" for sign in (*"+-*/&|", *COMPARISONS)},
    **{
        name: f"{name}_of({{}})"
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "abs", "floor")
    },
    "same": "{}",
    "negative": "-{}",
    "~": "!{}",
    "**": "power({}, {})",
    "%": "modulo({}, {})",
    "min": "minimum({}, {})",
    "max": "maximum({}, {})",
    "where": "choose({}, {}, {})",
}
#: A pass fills so many buffers, which the next uses again. Few, so that a GPU's memory holds them.
OPERANDS_A_PASS = 2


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


class _Step(NamedTuple):
    """One distinct operation."""

    term: Term
    #: The C++ of a number, a read or a spread.
    code: str
    operands: tuple[int, ...]
    #: How many sums over cells must be done, one after another, before it is known.
    depth: int


class Routine:
    """The statements that work out some terms.

    Parameters
    ----------
    results
        Each term with the statement that takes it, such as `"out[2] = {};"`.

    Attributes
    ----------
    sums
        The passes over all cells that must come first, if any.
    at_a_cell
        The statements for one `cell`.
    buffers, totals
        How many buffers it uses, and how many results of sums over all cells.
    """

    def __init__(self, results: Sequence[tuple[str, Term]]) -> None:
        self._steps: list[_Step] = []
        self._numbers: dict[int, int] = {}
        self._number([term for _, term in results])
        #: Where the result of each sum lies.
        self._places: dict[int, str] = {}
        self.buffers = 0
        self.totals = 0
        self.sums = self._passes()
        self.at_a_cell = self._statements([(use, self._numbers[id(x)]) for use, x in results])

    def reads(self, text: str) -> bool:
        """Whether any of its reads has this text in it."""
        return any(text in step.code for step in self._steps)

    def _number(self, roots: Sequence[Term]) -> None:
        """Number the terms in the order of their use, so that equal ones are worked out once."""
        known: dict[tuple[str, str, tuple[int, ...]], int] = {}
        for term in in_order(roots, is_leaf=lambda term: False):
            operands = tuple(self._numbers[id(operand)] for operand in term.operands)
            code = literal(term.value) if term.operation == "number" else term.code()
            identity = term.operation, code, operands
            if identity not in known:
                depth = max((self._steps[k].depth for k in operands), default=0)
                known[identity] = len(self._steps)
                self._steps.append(
                    _Step(term, code, operands, depth + (term.operation in OVER_CELLS))
                )
            self._numbers[id(term)] = known[identity]

    def _statements(self, results: Sequence[tuple[str, int]]) -> list[str]:
        """Those that work out some results at a cell, and no more than they need."""
        needed = {number for _, number in results}
        for number in range(max(needed, default=0), 0, -1):
            if number in needed and number not in self._places:
                needed.update(self._steps[number].operands)
        lines = []
        for number in sorted(needed):
            term, code, operands, _ = self._steps[number]
            if number in self._places:
                code = self._places[number]
            elif operands:
                code = FORMS[term.operation].format(*(f"x{k}" for k in operands))
            lines.append(f"{'Mask' if term.is_test else 'Real'} x{number} = {code};")
        return lines + [use.format(f"x{number}") for use, number in results]

    def _sum(self, number: int, operand: int) -> str:
        """The statement that does a sum over cells, from the buffer that holds its operand."""
        term, code, *_ = self._steps[number]
        if term.operation in REDUCTIONS:
            self._places[number] = f"sums[{self.totals}]"
            self.totals += 1
            return f"{self._places[number]} = {term.operation}_of({operand});"
        self._places[number] = f"buffer({self.buffers}, cell)"
        self.buffers += 1
        return code.replace("{}", f"{operand}, {self.buffers - 1}", 1)

    def _passes(self) -> list[str]:
        """The passes over all cells that the sums need, the innermost sums first."""
        lines: list[str] = []
        sums = [k for k, step in enumerate(self._steps) if step.term.operation in OVER_CELLS]
        self.buffers = min(len(sums), OPERANDS_A_PASS)
        for depth in sorted({self._steps[k].depth for k in sums}):
            ready = {k: self._steps[k].operands[0] for k in sums if self._steps[k].depth == depth}
            operands = sorted(set(ready.values()))
            for first in range(0, len(operands), OPERANDS_A_PASS):
                some = operands[first : first + OPERANDS_A_PASS]
                stores = [(f"buffer({place}, cell) = {{}};", k) for place, k in enumerate(some)]
                lines += ["each_cell([&](int cell) {", *indented(self._statements(stores)), "});"]
                lines += [self._sum(k, some.index(x)) for k, x in ready.items() if x in some]
        return lines
