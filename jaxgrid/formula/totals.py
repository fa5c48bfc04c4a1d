"""Formulas of a run's totals: outcomes, and conditions such as `I == 0 or infection >= 200`."""

import math
import re
from collections.abc import Callable, Collection, Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.parse import nearest, parse, refuse
from jaxgrid.formula.tree import COMPARISONS, FUNCTIONS, Call, Expression, Kind, Name, Number


def _with_plain_names(source: str, parameters: Collection[str]) -> tuple[str, dict[str, str]]:
    """The text with a plain name for each one such as `beta.times[1]`, and what those stand for.

    Each is as long as the name that it replaces, so that a message points at the right place.
    """
    meanings = {}
    for name in sorted(parameters, key=len, reverse=True):
        plain = re.sub(r"\W", "_", name)
        if re.fullmatch(r"\w+(\.\w+)*(\[[^\]]+\])*", name) and plain not in parameters:
            source = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.\[])", plain, source)
            meanings[plain] = name
    return source, meanings


def read(
    source: str,
    what: str,
    keys: Collection[str],
    parameters: Collection[str],
    functions: Mapping[str, int] = FUNCTIONS,
) -> Expression:
    """The tree of a formula in which each key is its total, with the kind `COUNT`.

    Parameters
    ----------
    source, what
        The formula, and the words that name it in a message.
    keys, parameters
        The names that it may use. A key hides a parameter.
    functions
        The number of operands of each function that it may call.
    """
    checks.instance(what, source, str, "a formula, as text")
    if source in keys:
        return Name(source, Kind.COUNT)
    plain_source, meanings = _with_plain_names(source, parameters)

    def resolved(node: Expression) -> Expression:
        if isinstance(node, Number):
            return node
        if isinstance(node, Call):
            operand = node.operands[0]
            if node.operation == "total" and isinstance(operand, Name) and operand.name in keys:
                return resolved(operand)
            if node.operation in ("total", "@"):
                problem = "each name here is a total already. Make a sum over the sites an output."
                refuse(what, source, node.place, problem)
            return Call(node.operation, tuple(map(resolved, node.operands)))
        assert isinstance(node, Name)
        if node.name in keys or node.name in parameters:
            return Name(node.name, Kind.COUNT if node.name in keys else Kind.PARAMETER)
        if node.name in meanings:
            return Name(meanings[node.name], Kind.PARAMETER)
        if node.name in ("t", "pi"):
            return Name("t", Kind.TIME) if node.name == "t" else Number(math.pi)
        problem = f"{node.name!r} is not a key of the results, nor a parameter that is one number. "
        refuse(what, source, node.place, problem + nearest(node.name, {*keys, *parameters}))

    return resolved(parse(plain_source, what, functions))


#: How far a comparison's greater side lies above its lesser.
Gap = Callable[[Array, Array], Array]


def margin(formula: Expression, scope: Scope, gap: Gap, negated: bool = False) -> Array:
    """A number that rises as a condition comes nearer to holding, and passes zero where it does."""

    def value(part: Expression) -> Array:
        return jnp.asarray(evaluate(part, scope), float)

    operation = formula.operation if isinstance(formula, Call) else ""
    if not isinstance(formula, Call) or operation not in (*COMPARISONS, "and", "or", "not"):
        return margin(Call("!=", (formula, Number(0.0))), scope, gap, negated)
    if operation == "not":
        return margin(formula.operands[0], scope, gap, not negated)
    if operation in ("and", "or"):
        first, second = (margin(part, scope, gap, negated) for part in formula.operands)
        needs_both = (operation == "and") != negated
        return jnp.minimum(first, second) if needs_both else jnp.maximum(first, second)
    left, right = map(value, formula.operands)
    if operation in ("==", "!="):
        found = jnp.abs(gap(left, right)) * (1 if operation == "!=" else -1)
    else:
        found = gap(left, right) if operation[0] == ">" else gap(right, left)
    return -found if negated else found
