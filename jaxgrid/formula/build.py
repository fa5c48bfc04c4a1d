"""Functions that build trees. Those that NumPy has go by its names.

So a rule that is written for NumPy's functions, such as one of interval arithmetic, gives a tree
when it is handed this module in NumPy's place.
"""

import functools
from collections.abc import Iterable

import numpy as np

from jaxgrid.formula.sums import OverAllCells
from jaxgrid.formula.tree import Expression, Fixed, Kind, Name, Operand, arithmetic, as_number

ZERO = Fixed(0.0)
ONE = Fixed(1.0)
#: A count below this is nobody.
NOBODY = 1e-15

MEAN_POPULATION = Name("N", Kind.MEAN_POPULATION)
INSIDE = Name("inside", Kind.INSIDE)

add = functools.partial(arithmetic, "add")
subtract = functools.partial(arithmetic, "subtract")
multiply = functools.partial(arithmetic, "multiply")
divide = functools.partial(arithmetic, "divide")
power = functools.partial(arithmetic, "power")
mod = functools.partial(arithmetic, "mod")
negative = functools.partial(arithmetic, "negative")
absolute = functools.partial(arithmetic, "absolute")
minimum = functools.partial(arithmetic, "minimum")
maximum = functools.partial(arithmetic, "maximum")
floor = functools.partial(arithmetic, "floor")

exp = functools.partial(arithmetic, "exp")
expm1 = functools.partial(arithmetic, "expm1")
log = functools.partial(arithmetic, "log")
log1p = functools.partial(arithmetic, "log1p")
sqrt = functools.partial(arithmetic, "sqrt")
sin = functools.partial(arithmetic, "sin")
cos = functools.partial(arithmetic, "cos")
tanh = functools.partial(arithmetic, "tanh")

less = functools.partial(arithmetic, "less")
less_equal = functools.partial(arithmetic, "less_equal")
greater = functools.partial(arithmetic, "greater")
greater_equal = functools.partial(arithmetic, "greater_equal")
equal = functools.partial(arithmetic, "equal")
not_equal = functools.partial(arithmetic, "not_equal")
where = functools.partial(arithmetic, "where")

#: A quotient that is zero where it would divide by nobody.
ratio = functools.partial(arithmetic, "ratio")
#: A plain value as it is, and of a range its top.
highest = functools.partial(arithmetic, "positive")
#: A value as it is, which has no derivative. Only C++ is written from a tree that has one.
held = functools.partial(arithmetic, "held")


def asarray(value: Operand, dtype: object = float) -> Expression:
    """A tree that is a number."""
    return as_number(value)


def ceil(x: Operand) -> Expression:
    """The least whole number that is not below x."""
    return -floor(negative(x))


def isnan(x: Operand) -> Expression:
    """The test that x is no number."""
    return not_equal(x, x)


def isfinite(x: Operand) -> Expression:
    """The test that x is a number, and is not infinite."""
    return absolute(x) < np.inf


def parameter(name: str) -> Expression:
    """The value of one of the model's parameters."""
    return Name(name, Kind.PARAMETER)


def added(terms: Iterable[Operand]) -> Expression:
    """The sum of some trees from first to last, or zero if there are none."""
    trees = [as_number(term) for term in terms]
    if not trees:
        return ZERO
    return functools.reduce(add, trees)


def count_in(compartments: Iterable[str]) -> Expression:
    """How many are in some compartments together. They are sorted, so that it rounds one way."""
    return added(Name(name, Kind.COUNT) for name in sorted(compartments))


def total_over_cells(x: Operand) -> Expression:
    """The sum of a value over all cells, with those outside a mask."""
    return OverAllCells("total", (as_number(x),))


def greatest(values: Iterable[Operand]) -> Expression:
    """The greatest of zero and of some values in any cell."""
    in_each_cell: Expression = ZERO
    for value in values:
        in_each_cell = maximum(in_each_cell, value)
    return OverAllCells("greatest", (in_each_cell,))


def anywhere(test: Operand) -> Expression:
    """The test that another holds in some cell."""
    return greatest([test]) > 0
