"""A formula's value on whole counts, without the rounding of float32.

A float32 holds whole numbers only up to 2^24, and a site may hold 2^31 - 1 people. So each value is
kept as two floats: a multiple of 4,096, and the rest. Both stay exact under sums and differences up
to 2^36, and so do comparisons, `min`, `max`, `abs` and `where`. Any other operation takes the
nearest float. It works alike on arrays and on trees.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import apply, functions_for
from jaxgrid.formula.tree import COMPARISONS, Call, Expression, Kind, Name, Number, nodes

UNIT = 4096
#: From here on, float32 skips whole numbers.
FIRST_SKIP = 2**24
#: The operations that make a whole number of whole numbers, and no far larger one.
KEEP_WHOLE = ("+", "-", "negative", "min", "max", "abs")


def _multiple_of(unit: int, x: Values) -> Values:
    """The multiple of a power of two that is nearest to x on the side of zero."""
    xp = functions_for(x)
    size = xp.floor(abs(x) / unit) * unit
    return xp.where(x < 0, -size, size)


class Split(NamedTuple):
    """A number as the sum of a multiple of `UNIT` and a small rest."""

    high: Values
    low: Values

    @classmethod
    def of(cls, x: Values) -> "Split":
        """From integers or floats."""
        if isinstance(x, Split):
            return x
        if np.issubdtype(getattr(x, "dtype", float), np.integer):
            low = x & (UNIT - 1)
            return cls((x - low).astype(float), low.astype(float))
        xp = functions_for(x)
        high = xp.where(xp.isfinite(x), _multiple_of(UNIT, x), 0.0)
        return cls(high, x - high)

    @property
    def value(self) -> Values:
        """The nearest float."""
        return self.high + self.low

    def plus(self, other: "Split") -> "Split":
        """The sum of the two."""
        return Split(self.high + other.high, self.low + other.low)

    def times(self, factor: Values) -> "Split":
        """Its product with a finite number, which is exact for a small whole one."""
        return Split(self.high * factor, self.low * factor)

    def above(self, other: "Split") -> Values:
        """How far it lies above another. The sign is always right."""
        return (self.high - other.high) + (self.low - other.low)

    def total(self, inside: Values) -> "Split":
        """Its sum over the cells that are `inside`, which is exact for up to 2^18 of them."""
        middle = _multiple_of(64, self.low)
        parts = self.high, middle, self.low - middle
        high, middle, low = (apply("total", [part], inside) for part in parts)
        return Split(high, low).plus(Split.of(middle))


def _chosen(condition: Values, first: Split, second: Split) -> Split:
    """`where`, on both parts."""
    return Split(*(apply("where", [condition, a, b], 1.0) for a, b in zip(first, second)))


def _compared(comparison: str, left: Split, right: Split) -> Values:
    """1 where a comparison holds and 0 where it does not, or NaN if a side is."""
    xp = functions_for(left, right)
    # The difference of two infinities is no number.
    both_are_infinite = xp.equal(abs(left.low), np.inf) & xp.equal(left.low, right.low)
    with np.errstate(invalid="ignore"):
        gap = xp.where(both_are_infinite, 0.0, left.above(right))
    return apply(comparison, [gap, 0.0], 1.0)


def _product(left: Split, right: Split) -> Split:
    """Exact where one factor is a small whole number."""
    xp = functions_for(left, right)
    is_left_small = xp.equal(left.high, 0)
    factor = xp.where(is_left_small, left.low, right.value)
    other = _chosen(xp.where(is_left_small, 1.0, 0.0), right, left)
    is_finite = xp.isfinite(factor) & xp.isfinite(other.low)
    high = other.high * xp.where(is_finite, factor, 0.0)
    return Split(high, xp.where(is_finite, other.low * factor, left.value * right.value))


def _applied(operation: str, operands: list[Split], inside: Values) -> Split:
    """One operation."""
    first = operands[0]
    last = operands[-1]
    if operation in COMPARISONS:
        return Split(0.0, _compared(operation, first, last))
    match operation:
        case "+":
            return first.plus(last)
        case "-":
            return first.plus(last.times(-1.0))
        case "negative":
            return first.times(-1.0)
        case "*":
            return _product(first, last)
        case "min":
            return _chosen(_compared("<", first, last), first, last)
        case "max":
            return _chosen(_compared(">", first, last), first, last)
        case "abs":
            return _chosen(_compared("<", first, Split(0.0, 0.0)), first.times(-1.0), first)
        case "where":
            return _chosen(first.value, operands[1], last)
        case "total":
            return first.total(inside)
    return Split.of(apply(operation, [operand.value for operand in operands], inside))


def evaluate_exactly(
    formula: Expression, lookup: Callable[[Name], Values], inside: Values = 1.0
) -> Split:
    """As `evaluate`, for a `lookup` that gives each count as integers or as a `Split`."""
    if isinstance(formula, Number):
        return Split.of(formula.value)
    if isinstance(formula, Name):
        return Split.of(lookup(formula))
    assert isinstance(formula, Call)
    if formula.operation == "@":
        matrix, field = formula.operands
        assert isinstance(matrix, Name)
        weighed = evaluate_exactly(field, lookup, inside).value
        return Split.of(apply("@", [lookup(matrix), weighed], inside))
    operands = [evaluate_exactly(operand, lookup, inside) for operand in formula.operands]
    return _applied(formula.operation, operands, inside)


def in_two_parts(number: Number) -> Expression:
    """A number, or if it is a whole one that float32 may skip, the sum of two that it holds."""
    if not (FIRST_SKIP <= number.value < FIRST_SKIP * UNIT and number.value.is_integer()):
        return number
    low = number.value % UNIT
    return Call("+", (Number(number.value - low), Number(low)))


def is_whole(formula: Expression) -> bool:
    """Whether it only adds, subtracts and bounds counts, tallies and whole numbers."""
    reads_a_count = False
    for node in nodes(formula):
        if isinstance(node, Call):
            keeps_whole = node.operation in KEEP_WHOLE
        elif isinstance(node, Number):
            keeps_whole = node.value.is_integer() and node.value < 2**31
        else:
            assert isinstance(node, Name)
            keeps_whole = reads_a_count = node.kind in (Kind.COUNT, Kind.TALLY)
        if not keeps_whole:
            return False
    return reads_a_count


def are_whole(counts: Mapping[str, Values]) -> bool:
    """Whether some rows are a sampler's integers, and not a limit's floats."""
    return any(np.issubdtype(row.dtype, np.integer) for row in counts.values())
