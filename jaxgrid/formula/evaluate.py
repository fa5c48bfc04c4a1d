"""A formula's value, from the values of its names.

Where a name stands for an `Interval`, the result is an interval that holds every value the formula
can take. Where nothing is traced the arithmetic is NumPy's, so that nothing compiles.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import RULES, Interval, known_ends
from jaxgrid.formula.terms import STEEP
from jaxgrid.formula.tree import Formula, Name, Number

#: The operations that NumPy and JAX both have, by their names there.
ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power"}
ARITHMETIC |= {"%": "mod", "min": "minimum", "max": "maximum", "abs": "absolute"}
TESTS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
TESTS |= {"==": "equal", "!=": "not_equal"}


class Scope(NamedTuple):
    """What a formula is evaluated in."""

    #: Gives each name's value: one number, one for each site, or an interval of either.
    lookup: Callable[[Name], Values]
    #: 1 at the sites of the domain and 0 elsewhere, for `total` and `@`.
    inside: Values = 1.0


def _with_finite_slopes(function: Callable[..., Values]) -> Callable[..., Values]:
    """The same function, with derivative zero where it has no finite one.

    An empty site gives 0 / 0 or √0. Its rate is never used, but a plain derivative there is NaN,
    and would spoil the gradient of every other site.
    """
    guarded = jax.custom_jvp(function)

    def derivative(operands: Sequence[Array], changes: Sequence[Values]) -> tuple[Array, Array]:
        value = guarded(*operands)
        change = jnp.zeros_like(value)
        for k, (operand, nudge) in enumerate(zip(operands, changes)):
            if not isinstance(nudge, jax.custom_derivatives.SymbolicZero):

                def alone(x: Array, k: int = k) -> Array:
                    return function(*operands[:k], x, *operands[k + 1 :])

                slope = jax.jvp(alone, (operand,), (jnp.ones_like(operand),))[1]
                change += jnp.where(jnp.isfinite(slope), slope, 0) * nudge
        return value, change

    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded


def _choose(xp: ModuleType, condition: Values, a: Values, b: Values) -> Values:
    """`where`, which gives NaN if its condition is NaN."""
    # A NaN is neither true nor false. It is passed on, so that the run reports it.
    return xp.where(xp.isnan(condition), math.nan, xp.where(condition != 0, a, b))


def _exact(xp: ModuleType, operation: str, *operands: Values) -> Values:
    """One operation on plain values. A test of NaN gives NaN, so that it cannot hide one."""
    first = operands[0]
    last = operands[-1]
    if operation in TESTS:
        holds = xp.where(getattr(xp, TESTS[operation])(first, last), 1.0, 0.0)
        return xp.where(xp.isnan(first) | xp.isnan(last), math.nan, holds)
    match operation:
        case "where":
            return _choose(xp, *operands)
        case "not":
            return _choose(xp, first, 0.0, 1.0)
        case "and":
            return _choose(xp, first, _choose(xp, last, 1.0, 0.0), 0.0)
        case "or":
            return _choose(xp, first, 1.0, _choose(xp, last, 1.0, 0.0))
    function = getattr(xp, ARITHMETIC.get(operation, operation))
    if xp is not jnp or operation not in STEEP:
        return function(*operands)
    if operation == "**" and isinstance(last, float) and last.is_integer() and 0 < last <= 16:
        function = functools.partial(jax.lax.integer_pow, y=int(last))
        operands = (first,)
    return _with_finite_slopes(lambda *xs: function(*xs))(
        *(jnp.asarray(x, float) for x in operands)
    )


def apply(operation: str, operands: Sequence[Values], inside: Values) -> Values:
    """One operation on values or intervals."""
    xp = checks.namespace(operands, inside)
    ranged = any(isinstance(operand, Interval) for operand in operands)

    def at_sites(x: Values) -> Values:
        return xp.where(inside > 0, x, 0.0)

    with np.errstate(all="ignore"):
        if operation == "total":
            return jax.tree.map(lambda x: at_sites(x).sum(), operands[0])
        if operation == "@":
            return operands[0].times(jax.tree.map(at_sites, operands[1]))
        if ranged:
            return known_ends(
                xp, RULES[operation](xp, *(known_ends(xp, Interval.of(x)) for x in operands))
            )
        return _exact(xp, operation, *operands)


def evaluate(
    formula: Formula,
    scope: Scope,
    watch: Callable[[str, Sequence[Values]], None] | None = None,
) -> Values:
    """The formula's value or interval. `watch` is shown each operation with its operands.

    Examples
    --------
    >>> from jaxgrid.formula.parse import parse
    >>> season = parse("1 + cos(t) / 2")
    >>> float(evaluate(season, Scope(lambda name: 0.0)))
    1.5
    >>> [float(end) for end in evaluate(season, Scope(lambda name: Interval(-1.0, 4.0)))]
    [0.5, 1.5]
    """
    if isinstance(formula, Number):
        return formula.value
    if isinstance(formula, Name):
        return scope.lookup(formula)
    operands = [evaluate(operand, scope, watch) for operand in formula.operands]
    if watch is not None:
        watch(formula.operation, operands)
    return apply(formula.operation, operands, scope.inside)
