"""The tree itself, and its text.

A tree is immutable and compares by content, so compiled code can be specialised to it.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterator, Sequence


class Kind(enum.Enum):
    """What a name stands for."""

    UNRESOLVED = enum.auto()
    PARAMETER = enum.auto()
    COUNT = enum.auto()
    #: The events of a transition, or the moves of a transfer, so far.
    TALLY = enum.auto()
    TIME = enum.auto()


@dataclasses.dataclass(frozen=True)
class Number:
    """A number that is written in a formula."""

    value: float


@dataclasses.dataclass(frozen=True)
class Name:
    """A name in a formula, with its meaning once that is known, and its place in the text."""

    name: str
    kind: Kind = Kind.UNRESOLVED
    #: Where it stands in its formula's text, for messages.
    place: int = dataclasses.field(default=0, compare=False)


@dataclasses.dataclass(frozen=True)
class Call:
    """An operator or a function. A minus sign before one operand is "negative"."""

    operation: str
    operands: tuple["Formula", ...]
    place: int = dataclasses.field(default=0, compare=False)


Formula = Number | Name | Call

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
#: Each function with its number of operands.
FUNCTIONS = dict.fromkeys(("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh"), 1)
FUNCTIONS |= {"abs": 1, "floor": 1, "min": 2, "max": 2, "where": 3, "total": 1}
#: How tightly each operator binds, as in Python.
BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5}
BINDING |= {"*": 6, "/": 6, "%": 6, "@": 6, "negative": 7, "**": 8}


def nodes(formula: Formula) -> Iterator[Formula]:
    """The formula and all its parts."""
    yield formula
    if isinstance(formula, Call):
        for operand in formula.operands:
            yield from nodes(operand)


def names(formula: Formula, kind: Kind) -> set[str]:
    """Those of one kind that a formula reads."""
    return {node.name for node in nodes(formula) if isinstance(node, Name) and node.kind is kind}


def uses(formula: Formula, *operations: str) -> bool:
    """Whether a formula has any of some operations."""
    return any(isinstance(node, Call) and node.operation in operations for node in nodes(formula))


def is_local(formula: Formula) -> bool:
    """Whether its value at a site needs that site alone."""
    return not uses(formula, "total", "@")


def reads_own_cell(formula: Formula) -> bool:
    """Whether it reads a count or a tally other than through `total`."""
    if isinstance(formula, Call):
        return formula.operation != "total" and any(map(reads_own_cell, formula.operands))
    return isinstance(formula, Name) and formula.kind in (Kind.COUNT, Kind.TALLY)


def is_linear_in(formula: Formula, kind: Kind) -> bool:
    """Whether it is a weighted sum of names of one kind, with no other term."""
    if not isinstance(formula, Call):
        return isinstance(formula, Name) and formula.kind is kind
    if formula.operation in ("+", "-", "negative", "total"):
        return all(is_linear_in(operand, kind) for operand in formula.operands)
    first = formula.operands[0]
    last = formula.operands[-1]
    scales_first = is_linear_in(first, kind) and not names(last, kind)
    scales_last = is_linear_in(last, kind) and not names(first, kind)
    answers = {"*": scales_first or scales_last, "/": scales_first, "@": scales_last}
    return answers.get(formula.operation, False)


def terms_of(formula: Formula) -> list[Name]:
    """The counts and the tallies that a formula adds up, or none if it does anything else."""
    parts = list(nodes(formula))
    terms = [x for x in parts if isinstance(x, Name) and x.kind in (Kind.COUNT, Kind.TALLY)]
    sums = [x for x in parts if isinstance(x, Call) and x.operation == "+"]
    return terms if len(terms) + len(sums) == len(parts) else []


def rewritten(formula: Formula, meaning: Callable[[Name], Formula]) -> Formula:
    """The same formula with each name replaced by its `meaning`."""
    if isinstance(formula, Call):
        operands = tuple(rewritten(operand, meaning) for operand in formula.operands)
        return Call(formula.operation, operands)
    return meaning(formula) if isinstance(formula, Name) else formula


def sum_of(terms: Sequence[Formula]) -> Formula:
    """The sum of one or more formulas, as a tree that is no deeper than it must be."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return Call("+", (sum_of(terms[:middle]), sum_of(terms[middle:])))


def text(formula: Formula, least_binding: int = 0) -> str:
    """The formula with no more brackets than it needs. Parsing that gives the same tree."""
    if isinstance(formula, Number):
        return repr(formula.value).removesuffix(".0")
    if isinstance(formula, Name):
        return formula.name
    operation = formula.operation
    operands = formula.operands
    if operation in FUNCTIONS:
        return f"{operation}({', '.join(map(text, operands))})"
    binding = BINDING[operation]
    if len(operands) == 1:
        written = ("not " if operation == "not" else "-") + text(operands[0], binding)
    else:
        # Powers group from the right, comparisons not at all, and the rest from the left.
        left = text(operands[0], binding + (operation in ("**", *COMPARISONS)))
        written = f"{left} {operation} {text(operands[1], binding + (operation != '**'))}"
    return written if binding >= least_binding else f"({written})"
