"""The trees in which a system's rates are written, the force of infection included.

A tree is immutable and compares by content. It names no compartment and no parameter: a variable
goes by its place in `System.variables`, and an array by its place in `System.arrays`. So two models
that differ only in their parameters' values have the same trees.

A tree's value is one number, or an array with an axis of sites and then one for each axis of
groups. Any of those may have length 1, where the value is the same all along it. The weights of a
sum are the exception, and each kind of sum says what shape they have.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrid.space.coupling import Coupling

#: A count below this is nobody.
NOBODY = 1e-15


class Expression:
    """A node of a tree. Arithmetic on nodes and numbers builds larger trees."""

    def __add__(self, other: "Expression | float") -> "Expression":
        return operation("+", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return operation("-", other, self)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return operation("*", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return operation("/", self, other)

    def __pow__(self, other: float) -> "Expression":
        return operation("**", self, other)


@dataclasses.dataclass(frozen=True)
class Literal(Expression):
    """A number that is part of the model's form."""

    value: float


@dataclasses.dataclass(frozen=True)
class Stored(Expression):
    """One of the system's arrays, such as a parameter that holds for the whole run."""

    place: int


@dataclasses.dataclass(frozen=True)
class CountOf(Expression):
    """A variable's present value in each cell."""

    variable: int


@dataclasses.dataclass(frozen=True)
class Time(Expression):
    """The time, on the model's own clock."""


@dataclasses.dataclass(frozen=True)
class MeanPopulation(Expression):
    """N, the start's mean population of a site."""


@dataclasses.dataclass(frozen=True)
class Held(Expression):
    """A switch or a walk, which keeps its value from one of its turns to the next."""

    #: What starts and results call it.
    key: str
    #: Its value, unless the start has another.
    first: Expression


@dataclasses.dataclass(frozen=True)
class Stepwise(Expression):
    """`values[k]` from `times[k]` on, over and over if there is a period."""

    times: Stored
    values: Stored
    period: float | None


@dataclasses.dataclass(frozen=True)
class Interpolated(Expression):
    """Straight lines through `values[k]` at `times[k]`, and flat outside those."""

    times: Stored
    values: Stored


@dataclasses.dataclass(frozen=True)
class Operation(Expression):
    """An operator or a function of the formula language, by its name there."""

    name: str
    operands: tuple[Expression, ...]


@dataclasses.dataclass(frozen=True)
class ByGroup(Expression):
    """In each group of an axis, that group's own tree. Axes of groups are counted from 0."""

    axis: int
    members: tuple[Expression, ...]


@dataclasses.dataclass(frozen=True)
class AlongAxis(Expression):
    """A list of numbers, one for each group of an axis but the last, which has zero."""

    axis: int
    operand: Expression


@dataclasses.dataclass(frozen=True)
class ByRow(Expression):
    """A value by the groups of an axis, as a column that scales the rows of a contact matrix."""

    axis: int
    operand: Expression


@dataclasses.dataclass(frozen=True)
class SumOverSites(Expression):
    """At each target of some pairs of sites, Σ weight × the operand at the pair's source.

    There is one weight for each entry of the coupling, or one for all. Groups are kept apart.
    """

    pairs: Coupling
    weights: Expression
    operand: Expression
    #: Whether the sum goes the other way, from the targets to the sources.
    is_transposed: bool = False


@dataclasses.dataclass(frozen=True)
class SumOverGroups(Expression):
    """In each group a of an axis, Σ_b weights[a, b] × the operand in group b of the same site.

    Without weights it is the plain sum over the axis.
    """

    axis: int
    weights: Expression | None
    operand: Expression


@dataclasses.dataclass(frozen=True)
class Opaque(Expression):
    """The user's own Python, as a function of its operands' values."""

    function: Callable[..., np.ndarray]
    operands: tuple[Expression, ...]


def operation(name: str, *operands: Expression | float) -> Expression:
    """An operation of the formula language on trees and numbers."""
    trees = []
    for operand in operands:
        if not isinstance(operand, Expression):
            operand = Literal(float(operand))
        trees.append(operand)
    return Operation(name, tuple(trees))


def added(terms: Sequence[Expression]) -> Expression:
    """The sum of one or more trees, as a tree that is no deeper than it must be."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return added(terms[:middle]) + added(terms[middle:])


def where_occupied(count: Expression, value: Expression) -> Expression:
    """A value where the count is above zero, and zero elsewhere, even if the value is NaN there."""
    return operation("where", operation(">", count, NOBODY), value, 0)


def share_of(part: Expression, whole: Expression) -> Expression:
    """part / whole, and zero where the whole is nobody."""
    return where_occupied(whole, part / whole)
