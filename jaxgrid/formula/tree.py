"""The one kind of tree in which every rate is written, from a formula to a force of infection.

A formula's text becomes `Number`, `Name` and `Call` nodes. The compiler builds on those with plain
`Arithmetic` and with the sums of `sums.py`. A tree is immutable and compares by content, so
compiled code can be specialised to it. Trees share their parts, and each walk here visits a shared
part once.
"""

import dataclasses
import enum
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from jaxgrid.core.checks import Values
from jaxgrid.space.static import Static


class Kind(enum.Enum):
    """What a name stands for."""

    UNRESOLVED = enum.auto()
    PARAMETER = enum.auto()
    COUNT = enum.auto()
    #: The events of a transition, or the moves of a transfer, so far.
    TALLY = enum.auto()
    TIME = enum.auto()
    #: N, the start's mean population of a site.
    MEAN_POPULATION = enum.auto()
    #: 1 at the sites of the domain, and 0 outside its mask.
    INSIDE = enum.auto()
    #: What an engine puts in the place of a formula's value that can be no rate.
    NO_RATE = enum.auto()


class Evaluator(Protocol):
    """Anything in which trees have values, such as the counts and the rates at one time."""

    def value(self, tree: "Expression") -> Values:
        """A tree's value."""


Operand: TypeAlias = "Expression | float"


class Expression:
    """A node of a tree. Python's operators on nodes and numbers build larger trees.

    `==` compares two trees. The test that two values are equal is `build.equal`.
    """

    operands: tuple["Expression", ...]

    # NumPy's numbers then leave an operator to the tree.
    __array_ufunc__ = None

    def __call__(self, inputs: Evaluator) -> Values:
        """The tree's value at some inputs."""
        return inputs.value(self)

    def __add__(self, other: Operand) -> "Expression":
        return arithmetic("add", self, other)

    def __radd__(self, other: Operand) -> "Expression":
        return arithmetic("add", other, self)

    def __sub__(self, other: Operand) -> "Expression":
        return arithmetic("subtract", self, other)

    def __rsub__(self, other: Operand) -> "Expression":
        return arithmetic("subtract", other, self)

    def __mul__(self, other: Operand) -> "Expression":
        return arithmetic("multiply", self, other)

    def __rmul__(self, other: Operand) -> "Expression":
        return arithmetic("multiply", other, self)

    def __truediv__(self, other: Operand) -> "Expression":
        return arithmetic("divide", self, other)

    def __rtruediv__(self, other: Operand) -> "Expression":
        return arithmetic("divide", other, self)

    def __pow__(self, exponent: Operand) -> "Expression":
        if isinstance(exponent, int) and exponent == 2:
            return self * self
        return arithmetic("power", self, exponent)

    def __neg__(self) -> "Expression":
        return arithmetic("negative", self)

    def __abs__(self) -> "Expression":
        return arithmetic("absolute", self)

    def __lt__(self, other: Operand) -> "Expression":
        return arithmetic("less", self, other)

    def __le__(self, other: Operand) -> "Expression":
        return arithmetic("less_equal", self, other)

    def __gt__(self, other: Operand) -> "Expression":
        return arithmetic("greater", self, other)

    def __ge__(self, other: Operand) -> "Expression":
        return arithmetic("greater_equal", self, other)

    def __and__(self, other: Operand) -> "Expression":
        return arithmetic("logical_and", self, other)

    def __rand__(self, other: Operand) -> "Expression":
        return arithmetic("logical_and", other, self)

    def __or__(self, other: Operand) -> "Expression":
        return arithmetic("logical_or", self, other)

    def __ror__(self, other: Operand) -> "Expression":
        return arithmetic("logical_or", other, self)

    def __invert__(self) -> "Expression":
        return arithmetic("logical_not", self)


class Leaf(Expression):
    """A node with no operands."""

    operands = ()


# What a formula's text holds.


@dataclasses.dataclass(frozen=True)
class Number(Leaf):
    """A number that is written in a formula."""

    value: float


@dataclasses.dataclass(frozen=True)
class Name(Leaf):
    """A name in a formula, with its meaning once that is known, and its place in the text."""

    name: str
    kind: Kind = Kind.UNRESOLVED
    #: Where it stands in its formula's text, for messages.
    place: int = dataclasses.field(default=0, compare=False)


@dataclasses.dataclass(frozen=True)
class Call(Expression):
    """An operator or a function of the formula language. A lone minus sign is "negative".

    Its tests give 1 or 0, and pass a NaN on. Where its slope is not finite, that counts as zero.
    """

    operation: str
    operands: tuple[Expression, ...]
    place: int = dataclasses.field(default=0, compare=False)


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
#: Each function with its number of operands.
FUNCTIONS = dict.fromkeys(("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh"), 1)
FUNCTIONS |= {"abs": 1, "floor": 1, "min": 2, "max": 2, "where": 3, "total": 1}
#: How tightly each operator binds, as in Python.
BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5}
BINDING |= {"*": 6, "/": 6, "%": 6, "@": 6, "negative": 7, "**": 8}


# What the compiler adds.


@dataclasses.dataclass(frozen=True, eq=False)
class Fixed(Static, Leaf):
    """A number or an array that is part of a system's form, such as the weights of a kernel."""

    value: float | np.ndarray

    def contents(self) -> tuple[object, ...]:
        return (self.value,)


@dataclasses.dataclass(frozen=True)
class Arithmetic(Expression):
    """One of NumPy's functions of plain numbers, by its name there; or "ratio", as in `core`.

    Of an operand that is a range it takes the top. Outside a user's formula a rate never falls as
    a parameter rises, so a rate that is worked out from ranges is an upper bound.
    """

    function: str
    operands: tuple[Expression, ...]

    def __bool__(self) -> bool:
        raise TypeError("A tree has no value until it is run. For `if`, use `where`.")


@dataclasses.dataclass(frozen=True)
class Keyed(Expression):
    """Its one operand, unless an engine has put another value under its key.

    So a season is worked out once for a step, and a limit can smooth a formula's jumps.
    """

    key: str
    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class Between(Expression):
    """The range from its first operand to its second. A formula of it has a range too."""

    operands: tuple[Expression, Expression]


@dataclasses.dataclass(frozen=True)
class Lowest(Expression):
    """The bottom of its operand's range."""

    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class Opaque(Expression):
    """The user's own Python, as a function of its operands' values, for JAX to trace."""

    function: Callable[..., Values]
    operands: tuple[Expression, ...]


#: The functions of `Arithmetic` that join truths, and all that give one.
LOGIC = ("logical_and", "logical_or", "logical_not")
TRUTHS = (*LOGIC, "less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


def is_a_test(tree: Operand) -> bool:
    """Whether a tree is true or false, and no number."""
    return isinstance(tree, Arithmetic) and tree.function in TRUTHS


def as_number(value: Operand) -> Expression:
    """A tree that is a number, from any tree or from one plain number. A test becomes 1 or 0."""
    if is_a_test(value):
        return arithmetic("where", value, 1.0, 0.0)
    if isinstance(value, Expression):
        return value
    if not isinstance(value, numbers.Real | np.ndarray | np.bool_) or np.ndim(value):
        raise TypeError(f"A tree is made of trees and of single numbers, not of {value!r}.")
    return Fixed(float(value))


def as_test(value: Operand) -> Expression:
    """A tree that is true or false. A number holds where it is not zero."""
    if isinstance(value, Expression) and is_a_test(value):
        return value
    return arithmetic("not_equal", value, 0.0)


def arithmetic(function: str, *operands: Operand) -> Expression:
    """The node of a function, with each operand as the test or the number that it must be."""
    if function in LOGIC:
        return Arithmetic(function, tuple(map(as_test, operands)))
    if function == "where":
        condition, *choices = operands
        return Arithmetic(function, (as_test(condition), *map(as_number, choices)))
    return Arithmetic(function, tuple(map(as_number, operands)))


# Walks.


def nodes(*trees: Expression) -> Iterator[Expression]:
    """Some trees and all their parts, each once, and a whole before its parts."""
    seen: set[int] = set()
    waiting = list(reversed(trees))
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting.extend(reversed(node.operands))


def in_order(
    roots: Sequence[Expression], is_leaf: Callable[[Expression], bool] = lambda node: False
) -> Iterator[Expression]:
    """Every node that some roots need, once, and after its operands.

    The walk does not look inside a node that `is_leaf`.
    """
    seen: set[int] = set()
    waiting = [(root, False) for root in reversed(roots)]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            waiting.append((node, True))
            if not is_leaf(node):
                waiting.extend((operand, False) for operand in reversed(node.operands))


def with_operands(node: Expression, operands: Sequence[Expression]) -> Expression:
    """A node of the same kind on other operands. It stays the same object if they do."""
    if all(new is old for new, old in zip(operands, node.operands)):
        return node
    return dataclasses.replace(node, operands=tuple(operands))  # type: ignore[type-var]


class Rewriter:
    """Copies trees with some nodes replaced. What the trees shared, the copies share.

    Parameters
    ----------
    replacement
        Gives what takes a node's place, or None to keep it and look at its operands.
    """

    def __init__(self, replacement: Callable[[Expression], Expression | None]) -> None:
        self._replacement = replacement
        # By identity. Each entry holds the old node too, so that its identity is not used again.
        self._done: dict[int, tuple[Expression, Expression]] = {}

    def _is_settled(self, node: Expression) -> bool:
        """Whether a node's copy is known without a look at its operands."""
        if id(node) not in self._done:
            replaced = self._replacement(node)
            if replaced is not None:
                self._done[id(node)] = node, replaced
        return id(node) in self._done

    def __call__(self, tree: Expression) -> Expression:
        for node in in_order([tree], self._is_settled):
            if id(node) not in self._done:
                operands = [self._done[id(operand)][1] for operand in node.operands]
                self._done[id(node)] = node, with_operands(node, operands)
        return self._done[id(tree)][1]


def rewritten(tree: Expression, meaning: Callable[[Name], Expression]) -> Expression:
    """A copy of a tree, with each name replaced by its `meaning`."""

    def replacement(node: Expression) -> Expression | None:
        return meaning(node) if isinstance(node, Name) else None

    return Rewriter(replacement)(tree)


def sum_of(terms: Sequence[Expression]) -> Expression:
    """The sum of one or more formulas, as a formula that is no deeper than it must be."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return Call("+", (sum_of(terms[:middle]), sum_of(terms[middle:])))


# Questions.


def names(tree: Expression, kind: Kind) -> set[str]:
    """The names of one kind that a tree reads."""
    return {node.name for node in nodes(tree) if isinstance(node, Name) and node.kind is kind}


def uses(tree: Expression, *operations: str) -> bool:
    """Whether a tree has any of some operations of the formula language."""
    return any(isinstance(node, Call) and node.operation in operations for node in nodes(tree))


def is_local(formula: Expression) -> bool:
    """Whether a formula's value at a site needs that site alone, and what is worked out ahead."""

    def is_a_driver(node: Expression) -> bool:
        return isinstance(node, Keyed) and not names(node, Kind.COUNT)

    for node in in_order([formula], is_a_driver):
        if isinstance(node, Call) and node.operation in ("total", "@"):
            return False
    return True


def reads_own_cell(formula: Expression) -> bool:
    """Whether a formula reads a count or a tally other than through `total`."""
    if isinstance(formula, Name):
        return formula.kind in (Kind.COUNT, Kind.TALLY)
    if isinstance(formula, Call) and formula.operation == "total":
        return False
    return any(map(reads_own_cell, formula.operands))


def is_linear_in(formula: Expression, kind: Kind) -> bool:
    """Whether a formula is a weighted sum of names of one kind, with no other term."""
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


def terms_of(formula: Expression) -> list[Name]:
    """The counts and the tallies that a formula adds up, or none if it does anything else."""
    if isinstance(formula, Name) and formula.kind in (Kind.COUNT, Kind.TALLY):
        return [formula]
    if isinstance(formula, Call) and formula.operation == "+":
        first, second = map(terms_of, formula.operands)
        if first and second:
            return first + second
    return []


def text(formula: Expression, least_binding: int = 0) -> str:
    """The formula with no more brackets than it needs. Parsing that gives the same tree."""
    if isinstance(formula, Number):
        return repr(formula.value).removesuffix(".0")
    if isinstance(formula, Name):
        return formula.name
    assert isinstance(formula, Call)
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
