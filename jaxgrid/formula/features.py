"""Where a formula jumps or turns, which a step must not pass over unseen.

A method that looks at a rate at a few points misses a pulse between them. Intervals do not: a step
is calm if no operation in the formula can do anything sudden over it.

A jump also has no derivative, though the outcome depends smoothly on where it falls. So the limits
cross each jump on a short ramp, and differentiate that.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.bound import Interval, wraps
from jaxgrid.formula.evaluate import Scope, apply, evaluate, functions_for
from jaxgrid.formula.tree import (
    COMPARISONS,
    Call,
    Expression,
    Keyed,
    Kind,
    Name,
    Number,
    names,
    nodes,
)

JUMPS = (*COMPARISONS, "floor", "%")
# Beyond these arguments exp is nothing beside its peak, and tanh is ±1 in float32.
EXP_VANISHES = -25.0
TANH_SATURATES = 10.0


def jumps_in(formula: Expression) -> list[Call]:
    """The operations in a formula whose value can jump, such as its comparisons."""
    return [node for node in nodes(formula) if isinstance(node, Call) and node.operation in JUMPS]


def feeding_jumps(*formulas: Expression) -> set[str]:
    """The parameters that some formulas read inside a comparison or another jump."""
    parameters: set[str] = set()
    for formula in formulas:
        for jump in jumps_in(formula):
            parameters |= names(jump, Kind.PARAMETER)
    return parameters


def _is_sudden(xp: ModuleType, operation: str, operands: Sequence[Interval]) -> Values:
    """Whether one operation may jump or turn while its operands stay in their ranges."""
    first = operands[0]
    last = operands[-1]
    if operation in (*COMPARISONS, "min", "max"):
        crosses = (first.low < last.high) & (last.low < first.high)
        return crosses & (first.width + last.width > 0)
    match operation:
        case "abs":
            return (first.low < 0) & (first.high > 0)
        case "floor":
            return xp.floor(first.low) < xp.floor(first.high)
        case "%":
            return wraps(xp, first, last) & xp.equal(last.width, 0)
        case "sin" | "cos":
            return first.width > 1
        case "exp" | "expm1":
            return (first.width > 1) & (first.high > EXP_VANISHES) & xp.isfinite(first.width)
        case "tanh":
            return (first.width > 1) & (first.high > -TANH_SATURATES) & (first.low < TANH_SATURATES)
        case "/":
            return last.width > xp.minimum(abs(last.low), abs(last.high))
        case "**":
            pole = (last.low < 0) & (first.width > xp.minimum(abs(first.low), abs(first.high)))
            growth = last.width * abs(xp.log(first.high))
            size = Interval.of(apply("**", operands, 1.0)).high
            return pole | (growth > 1) & (size > math.exp(EXP_VANISHES))
    return False


def sudden_changes(formula: Expression, scope: Scope) -> list[Values]:
    """For each operation, where it may jump or turn over the intervals of the formula's names."""
    found = []

    def watch(operation: str, operands: Sequence[Values]) -> None:
        if operation != "@" and any(isinstance(operand, Interval) for operand in operands):
            xp = functions_for(operands)
            ranges = [Interval(*map(xp.asarray, Interval.of(operand))) for operand in operands]
            with np.errstate(all="ignore"):
                found.append(_is_sudden(xp, operation, ranges) & (scope.inside > 0))

    evaluate(formula, scope, watch)
    return found


def is_calm(formula: Expression, scope: Scope) -> Bool[Array, ""]:
    """Whether the formula changes smoothly and gently over the intervals of its names."""
    sudden = jnp.bool_(False)
    for where in sudden_changes(formula, scope):
        sudden |= jnp.any(where)
    return ~sudden


def _held(x: Values) -> Values:
    """The value of a tree or an array, without its derivative."""
    return build.held(x) if isinstance(x, Expression) else lax.stop_gradient(x)


def _slope_of(x: Values) -> Values:
    """Zero, with the derivative of x."""
    return x - _held(x)


class Ramped:
    """Evaluates formulas with each jump spread over a ramp.

    A ramp is symmetric about its jump, so it keeps the rate's integral. It lasts while the jump
    lies within `blur` of the names' values. The names stand for arrays of JAX's, or for trees.

    Attributes
    ----------
    progress
        For each jump met so far, how far it has been crossed: it rises by 1 over the ramp.
    """

    def __init__(self, scope: Scope, blur: Callable[[Name], Values], for_derivative: bool) -> None:
        self.scope = scope
        self.blur = blur
        self.for_derivative = for_derivative
        self.progress: list[Values] = []
        self._xp = build if isinstance(scope.inside, Expression) else jnp

    def value(self, formula: Expression) -> Values:
        """A formula's value, with each jump turned into a short ramp."""
        return self._both(formula)[0]

    def _step(self, gap: Values, blurred: Interval, sharp: Values, base: Values = 0.0) -> Values:
        """`base` where the gap is well below zero and 1 more well above, with a smooth rise.

        A tie may last, as when a count stays at its threshold, so it keeps its sharp value. Or it
        may be the middle of a crossing, so it has the ramp's progress and slope.
        """
        xp = self._xp
        width = _held(blurred.width)
        ramps = (width > 1e-30) & xp.isfinite(width) & xp.isfinite(gap)
        from_the_middle = xp.where(ramps, gap, 0) / xp.where(ramps, width, 1)
        x = xp.minimum(xp.maximum(from_the_middle + 0.5, 0), 1)
        smooth = xp.where(ramps, x * x * x * (10 - 15 * x + 6 * x * x), sharp)
        self.progress.append(base + smooth)
        slope = _slope_of(smooth) if self.for_derivative else 0.0
        return base + xp.where(xp.equal(gap, 0), sharp + slope, smooth)

    def _floor(self, x: Values, blurred: Interval) -> Values:
        """`floor`, with a ramp at the nearest whole number."""
        xp = self._xp
        nearest = xp.floor(x)
        nearest += xp.where(x - nearest > 0.5, 1.0, 0.0)
        return self._step(x - nearest, blurred, xp.where(x >= nearest, 1.0, 0.0), nearest - 1)

    def _both(self, formula: Expression) -> tuple[Values, Values]:
        """The ramped value, and the formula's range over the blur."""
        if isinstance(formula, Number):
            return formula.value, formula.value
        if isinstance(formula, Name):
            return self.scope.lookup(formula), self.blur(formula)
        if not isinstance(formula, Call):  # a part with a key
            return self._both(formula.operands[0])
        operation = formula.operation
        inside = self.scope.inside
        values, ranges = zip(*map(self._both, formula.operands))
        value = apply(operation, values, inside)
        blurred = apply(operation, ranges, inside)
        if not isinstance(blurred, Interval):
            return value, blurred
        a = values[0]
        b = values[-1]
        if operation in ("<", "<=", ">", ">="):
            gap = a - b if operation[0] == ">" else b - a
            value = self._step(gap, apply("-", ranges, inside), value)
        elif operation == "floor":
            value = self._floor(a, ranges[0])
        elif operation == "%":
            turns = self._floor(a / b, apply("/", ranges, inside))
            is_sharp = self._xp.equal(turns, self._xp.floor(turns))
            value = self._xp.where(is_sharp, value, a - b * turns)
        elif operation in ("where", "and", "or", "not"):
            value = self._blended(operation, formula.operands, values)
        return value, blurred

    def _blended(
        self, operation: str, operands: Sequence[Expression], values: Sequence[Numbers]
    ) -> Numbers:
        """Logic on conditions that are part of the way up their ramps."""

        def truth(k: int) -> Numbers:
            operand = operands[k]
            if isinstance(operand, Keyed):
                (operand,) = operand.operands
            is_test = getattr(operand, "operation", "") in (*COMPARISONS, "and", "or", "not")
            return values[k] if is_test else apply("!=", (values[k], 0.0), 1.0)

        first = truth(0)
        if operation == "not":
            return 1 - first
        yes, no = {
            "where": lambda: values[1:],
            "and": lambda: (truth(1), 0.0),
            "or": lambda: (1.0, truth(1)),
        }[operation]()
        xp = self._xp
        finite = xp.isfinite(yes) & xp.isfinite(no)
        between = (first > 0) & (first < 1) & finite
        blend = first * xp.where(between, yes, 0) + (1 - first) * xp.where(between, no, 0)
        at_a_tie = _slope_of(first) * _held(xp.where(finite, yes - no, 0))
        return xp.where(between, blend, apply("where", (first, yes, no), 1.0) + at_a_tie)
