"""Interval arithmetic (Moore, 1966): the range of each operation over ranges of its operands.

The invariant: wherever the operands lie in their intervals, the result is NaN or lies in its own.
An interval may be wider than it need be, and never narrower.
"""

import functools
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from jaxgrid.core.checks import Values


class Interval(NamedTuple):
    """All the values from `low` to `high`, for each entry of an array."""

    low: Values
    high: Values

    @classmethod
    def of(cls, value: "Values | Interval") -> "Interval":
        """A value as the interval of itself alone. An interval stays as it is."""
        return value if isinstance(value, Interval) else cls(value, value)

    @property
    def width(self) -> Values:
        """From end to end."""
        return self.high - self.low

    @property
    def spans_zero(self) -> Values:
        """Whether the value may be zero."""
        return (self.low <= 0) & (self.high >= 0)

    @property
    def is_zero(self) -> Values:
        """Whether the value must be zero."""
        return (self.low >= 0) & (self.high <= 0)


def upper(value: Values | Interval) -> Values:
    """The top of an interval, or a plain value itself."""
    return Interval.of(value).high


def hull(xp: ModuleType, *values: Values) -> Interval:
    """The narrowest interval that holds some values."""
    return Interval(functools.reduce(xp.minimum, values), functools.reduce(xp.maximum, values))


def _either(xp: ModuleType, condition: Values, a: Interval, b: Interval) -> Interval:
    """`a` where a condition holds, and elsewhere `b`."""
    return Interval(xp.where(condition, a.low, b.low), xp.where(condition, a.high, b.high))


def _truth(xp: ModuleType, surely: Values, possibly: Values) -> Interval:
    """The range of a test that `surely` holds in some places, and `possibly` in more."""
    return Interval(xp.where(surely, 1.0, 0.0), xp.where(possibly, 1.0, 0.0))


def _magnitude(xp: ModuleType, x: Interval) -> Interval:
    """The range of |x|."""
    ends = hull(xp, abs(x.low), abs(x.high))
    return Interval(xp.where(x.spans_zero, 0.0, ends.low), ends.high)


def _product(xp: ModuleType, a: Interval, b: Interval) -> Interval:
    """The range of a × b, in which zero times infinity is zero."""
    # Zero times an end at infinity is zero, since the values short of that end are finite.
    corners = []
    for x, y in itertools.product(a, b):
        has_a_zero = xp.equal(x, 0) | xp.equal(y, 0)
        corners.append(xp.where(has_a_zero, 0.0, x * y))
    return hull(xp, *corners)


def _quotient(xp: ModuleType, a: Interval, b: Interval) -> Interval:
    """The range of a / b. It has no bounds where b may be zero, unless a is."""
    corners = hull(xp, *(xp.divide(x, y) for x in a for y in b))
    at_pole = _either(xp, a.is_zero, Interval(0.0, 0.0), Interval(-math.inf, math.inf))
    return _either(xp, b.spans_zero, at_pole, corners)


def _power(xp: ModuleType, base: Interval, exponent: Interval) -> Interval:
    """The range of a power, also of a negative base with a whole exponent."""
    size = hull(xp, *(xp.power(x, y) for x in _magnitude(xp, base) for y in exponent))
    # A negative base gives a negative power only for an odd exponent.
    fixed = xp.equal(exponent.width, 0)
    odd = xp.equal(xp.mod(exponent.low, 2), 1)
    has_no_pole = xp.equal(base.low, 0) & (exponent.low >= 0)
    never_negative = (base.low > 0) | has_no_pole | (fixed & ~odd)
    rising = hull(xp, *(xp.power(x, exponent.low) for x in base))
    signed = _either(xp, fixed & (exponent.low > 0), rising, Interval(-size.high, size.high))
    return _either(xp, never_negative, size, signed)


def wraps(xp: ModuleType, x: Interval, period: Interval) -> Values:
    """Whether x % period may jump."""
    in_order = xp.mod(x.low, period.low) <= xp.mod(x.high, period.low)
    # With a margin, since a width a rounding error short of the period wraps too.
    return ~(xp.equal(period.width, 0) & (x.width < 0.99 * abs(period.low)) & in_order)


def _remainder(xp: ModuleType, x: Interval, period: Interval) -> Interval:
    """The range of x % period: all of the period if x may pass a multiple of it."""
    steady = Interval(xp.mod(x.low, period.low), xp.mod(x.high, period.low))
    return _either(xp, wraps(xp, x, period), hull(xp, 0.0, *period), steady)


def _wave(name: str, crest: float) -> Callable[[ModuleType, Interval], Interval]:
    """The rule for the sine or the cosine, which is greatest at `crest`."""

    def rule(xp: ModuleType, x: Interval) -> Interval:
        def passes(phase: float) -> Values:
            first, last = ((end - phase) / (2 * math.pi) for end in x)
            blur = 3e-7 * xp.maximum(abs(first), abs(last))  # the rounding of that quotient
            return ~(xp.ceil(first - blur) > last + blur)

        ends = hull(xp, *map(getattr(xp, name), x))
        low = xp.where(passes(crest + math.pi), -1.0, ends.low)
        return Interval(low, xp.where(passes(crest), 1.0, ends.high))

    return rule


def _rising(name: str, least: float = -math.inf) -> Callable[[ModuleType, Interval], Interval]:
    """The rule of a function that never falls, and is defined from `least` on."""

    def rule(xp: ModuleType, operand: Interval) -> Interval:
        function = getattr(xp, name)
        low = function(xp.maximum(operand.low, least))
        high = function(xp.maximum(operand.high, least))
        return Interval(low, high)

    return rule


def _equal(xp: ModuleType, a: Interval, b: Interval) -> Interval:
    """The range of a == b."""
    surely = xp.equal(a.low, b.high) & xp.equal(a.high, b.low)
    possibly = (a.low <= b.high) & (b.low <= a.high)
    return _truth(xp, surely, possibly)


def _negated(xp: ModuleType, x: Interval) -> Interval:
    """The range of `not x`."""
    return _truth(xp, x.is_zero, x.spans_zero)


def _choice(xp: ModuleType, condition: Interval, a: Interval, b: Interval) -> Interval:
    """The range of `where`: both branches' if the condition may go either way."""
    both = Interval(xp.minimum(a.low, b.low), xp.maximum(a.high, b.high))
    return _either(xp, condition.is_zero, b, _either(xp, condition.spans_zero, both, a))


RULES: dict[str, Callable[..., Interval]] = {
    "+": lambda xp, a, b: Interval(a.low + b.low, a.high + b.high),
    "-": lambda xp, a, b: Interval(a.low - b.high, a.high - b.low),
    "negative": lambda xp, x: Interval(-x.high, -x.low),
    "*": _product,
    "/": _quotient,
    "**": _power,
    "%": _remainder,
    "<": lambda xp, a, b: _truth(xp, a.high < b.low, a.low < b.high),
    "<=": lambda xp, a, b: _truth(xp, a.high <= b.low, a.low <= b.high),
    ">": lambda xp, a, b: _truth(xp, a.low > b.high, a.high > b.low),
    ">=": lambda xp, a, b: _truth(xp, a.low >= b.high, a.high >= b.low),
    "==": _equal,
    "!=": lambda xp, a, b: _negated(xp, _equal(xp, a, b)),
    "not": _negated,
    "and": lambda xp, a, b: _truth(xp, ~(a.spans_zero | b.spans_zero), ~(a.is_zero | b.is_zero)),
    "or": lambda xp, a, b: _truth(xp, ~(a.spans_zero & b.spans_zero), ~(a.is_zero & b.is_zero)),
    **{name: _rising(name) for name in ("exp", "expm1", "tanh", "floor")},
    "log": _rising("log", 0.0),
    "log1p": _rising("log1p", -1.0),
    "sqrt": _rising("sqrt", 0.0),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "abs": _magnitude,
    "min": lambda xp, a, b: Interval(*map(xp.minimum, a, b)),
    "max": lambda xp, a, b: Interval(*map(xp.maximum, a, b)),
    "where": _choice,
}


def known_ends(xp: ModuleType, x: Interval) -> Interval:
    """An interval in floats, with any end that came out NaN moved to infinity."""
    low, high = (xp.asarray(end, float) for end in x)
    return Interval(
        xp.where(xp.isnan(low), -math.inf, low), xp.where(xp.isnan(high), math.inf, high)
    )
