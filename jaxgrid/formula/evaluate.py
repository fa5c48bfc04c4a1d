"""A tree's value, from the values of its names.

Where a name stands for an `Interval`, a formula gives an interval that holds every value that it
can take. Where nothing is traced the arithmetic is NumPy's, so that nothing compiles. And where the
names stand for trees, the result is a tree of plain arithmetic, with each formula and each range
written out. The derivative and the C++ begin from that.
"""

import functools
import math
import types
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.arrays import InJax
from jaxgrid.formula.bound import RULES, Interval, known_ends, upper
from jaxgrid.formula.sums import ByRow, MatrixProduct
from jaxgrid.formula.tree import (
    Between,
    Call,
    Expression,
    Keyed,
    Lowest,
    Name,
    Number,
    as_number,
    in_order,
    with_operands,
)

#: These have no finite derivative somewhere.
STEEP = {"*", "/", "**", "%", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh"}
#: The operations that NumPy and JAX both have, by their names there.
ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power"}
ARITHMETIC |= {"%": "mod", "min": "minimum", "max": "maximum", "abs": "absolute"}
TESTS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
TESTS |= {"==": "equal", "!=": "not_equal"}


#: Gives the value of a node that is no part of a formula, from those of its operands.
Plain = Callable[[Expression, Sequence[Values]], Values]


def as_a_tree(node: Expression, operands: Sequence[Values]) -> Expression:
    """The `Plain` for names that stand for trees: the node itself, on those operands."""
    trees = []
    for operand in operands:
        trees.append(operand if isinstance(operand, Expression) else as_number(operand))
    return with_operands(node, trees)


class Scope(NamedTuple):
    """What a tree is evaluated in."""

    #: Gives each name's value: one number, one for each cell, or an interval of either.
    lookup: Callable[[Name], Values]
    #: 1 at the sites of the domain and 0 elsewhere, for `total` and `@`.
    inside: Values = 1.0
    #: By key, the values that take the place of `Keyed` parts.
    known: Mapping[str, Values] = types.MappingProxyType({})
    plain: Plain = InJax()


def functions_for(*values: Values) -> ModuleType:
    """The module whose functions take some values: `build` for trees, or else NumPy or JAX."""
    if any(isinstance(leaf, Expression) for leaf in jax.tree.leaves(values)):
        return build
    return checks.namespace(values)


def _with_finite_slopes(function: Callable[..., Values]) -> Callable[..., Values]:
    """A function whose derivative is taken as zero where it has no finite one.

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
    return xp.where(xp.isnan(condition), math.nan, xp.where(xp.not_equal(condition, 0), a, b))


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


def _total(field: Values) -> Values:
    """The sum over the cells of an array or a tree."""
    if isinstance(field, Expression):
        return build.total_over_cells(field)
    return field.sum()


def _matrix_product(matrix: Values, field: Values | Interval) -> Values | Interval:
    """A `Matrix` times a field, or the range of that over a range of fields."""

    def times(values: Values, sign: int) -> Values:
        if isinstance(matrix, Expression):
            return MatrixProduct((matrix, values), sign)
        return matrix.times(values, sign)

    if not isinstance(field, Interval):
        return times(field, 0)
    low = times(field.low, 1) + times(field.high, -1)
    high = times(field.high, 1) + times(field.low, -1)
    return Interval(low, high)


def apply(operation: str, operands: Sequence[Values], inside: Values) -> Values:
    """One operation of the formula language, on values or intervals."""
    xp = functions_for(operands, inside)

    def in_the_domain(values: Values) -> Values:
        return xp.where(inside > 0, values, 0.0)

    with np.errstate(all="ignore"):
        if operation == "total":
            return jax.tree.map(_total, jax.tree.map(in_the_domain, operands[0]))
        if operation == "@":
            matrix, field = operands
            return _matrix_product(matrix, jax.tree.map(in_the_domain, field))
        if any(isinstance(operand, Interval) for operand in operands):
            ranges = [known_ends(xp, Interval.of(operand)) for operand in operands]
            return known_ends(xp, RULES[operation](xp, *ranges))
        return _exact(xp, operation, *operands)


def _value_of(node: Expression, operands: Sequence[Values], scope: Scope) -> Values:
    """One node's value, from those of its operands."""
    match node:
        case Number():
            return node.value
        case Name():
            return scope.lookup(node)
        case Call():
            return apply(node.operation, operands, scope.inside)
        case Keyed():
            return operands[0]
        case Between():
            return Interval(*operands)
        case Lowest():
            return Interval.of(operands[0]).low
        case ByRow():  # which lies within a formula, and so keeps a range
            return jax.tree.map(lambda end: scope.plain(node, [end]), operands[0])
    return scope.plain(node, [upper(operand) for operand in operands])


def evaluate(
    tree: Expression,
    scope: Scope,
    watch: Callable[[str, Sequence[Values]], None] | None = None,
) -> Values:
    """A tree's value or interval. `watch` is shown each operation of a formula, with its operands.

    Examples
    --------
    >>> from jaxgrid.formula.parse import parse
    >>> season = parse("1 + cos(t) / 2")
    >>> float(evaluate(season, Scope(lambda name: 0.0)))
    1.5
    >>> [float(end) for end in evaluate(season, Scope(lambda name: Interval(-1.0, 4.0)))]
    [0.5, 1.5]
    """

    def is_known(node: Expression) -> bool:
        return isinstance(node, Keyed) and node.key in scope.known

    # By a node's identity, since trees share their parts.
    values: dict[int, Values] = {}
    for node in in_order([tree], is_known):
        if isinstance(node, Keyed) and is_known(node):
            values[id(node)] = scope.known[node.key]
            continue
        operands = [values[id(operand)] for operand in node.operands]
        if watch is not None and isinstance(node, Call):
            watch(node.operation, operands)
        values[id(node)] = _value_of(node, operands, scope)
    return values[id(tree)]
