"""The tree itself, and its text.

A tree is immutable and compares by content, so compiled code can be specialised to it.
"""

import dataclasses
import enum
from collections.abc import Iterator


class Kind(enum.Enum):
    """What a name stands for."""

    UNRESOLVED = enum.auto()
    PARAMETER = enum.auto()
    COUNT = enum.auto()
    TIME = enum.auto()


@dataclasses.dataclass(frozen=True)
class Number:
    value: float


@dataclasses.dataclass(frozen=True)
class Name:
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
    return {node.name for node in nodes(formula) if isinstance(node, Name) and node.kind is kind}


def uses(formula: Formula, *operations: str) -> bool:
    return any(isinstance(node, Call) and node.operation in operations for node in nodes(formula))


def is_local(formula: Formula) -> bool:
    """Whether its value at a site needs that site alone."""
    return not uses(formula, "total", "@")


def text(formula: Formula, least_binding: int = 0) -> str:
    """The formula with no more brackets than it needs. Parsing that gives the same tree."""
    if isinstance(formula, Number):
        return repr(formula.value).removesuffix(".0")
    if isinstance(formula, Name):
        return formula.name
    operation, operands = formula.operation, formula.operands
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
