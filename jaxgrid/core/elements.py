"""One element of a traced function's result, without working out the others.

An exact sampler needs a field at one site for each event. The function is run as usual, and beside
each array goes a recipe for any one of its elements. XLA then drops the arrays that no recipe read.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arrays import Numbers

Index = tuple[Any, ...]

ELEMENTWISE = frozenset(
    """abs acos add and asin atan atan2 ceil clamp convert_element_type cos cosh div eq erf exp exp2
    expm1 floor ge gt integer_pow le log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)


class Known(NamedTuple):
    """A value in a traced function: the whole array, and a cheaper way to one element of it."""

    whole: Array
    #: From an index to that element.
    at: Callable[[Index], Array]


def _in_memory(value: Any) -> Known:
    """For an array that is there already, whose elements are simply read."""

    def at(index: Index) -> Array:
        ones = (1,) * len(index)
        return lax.dynamic_slice(value, list(map(jnp.uint32, index)), ones).reshape(())

    return Known(value, lambda index: at(index) if index else value)


def _within(shape: Sequence[int], index: Index) -> Index:
    """The index that broadcasting reads."""
    read = []
    for length, place in zip(shape, index):
        read.append(0 if length == 1 else place)
    return tuple(read)


def unravelled(flat: Numbers, shape: Sequence[int]) -> Index:
    """A flat index as one index for each axis."""
    flat = jnp.uint32(flat)
    return tuple(flat // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))


def _recipe(step: Any, inputs: list[Known]) -> Callable[[Index], Array] | None:
    """How one operation gives an element from elements of its inputs, where it can."""
    name = step.primitive.name
    params = step.params
    shape = step.outvars[0].aval.shape
    shapes = [variable.aval.shape for variable in step.invars]

    def elementwise(index: Index) -> Array:
        elements = [x.at(_within(own, index)) for x, own in zip(inputs, shapes)]
        return step.primitive.bind(*elements, **params)

    def broadcast(index: Index) -> Array:
        kept = tuple(index[k] for k in params["broadcast_dimensions"])
        return inputs[0].at(_within(shapes[0], kept))

    def reshaped(index: Index) -> Array:
        flat = sum(i * math.prod(shape[k + 1 :]) for k, i in enumerate(index))
        return inputs[0].at(unravelled(flat, shapes[0]))

    def sliced(index: Index) -> Array:
        room = [whole - part for whole, part in zip(shapes[0], shape)]
        starts = [jnp.uint32(jnp.clip(x.whole, 0, n)) for x, n in zip(inputs[1:], room)]
        return inputs[0].at(tuple(start + i for start, i in zip(starts, index)))

    if name in ELEMENTWISE:
        return elementwise
    if name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        return reshaped
    return {"broadcast_in_dim": broadcast, "dynamic_slice": sliced}.get(name)


def _remembered(recipe: Callable[[Index], Array]) -> Callable[[Index], Array]:
    """So that a value which is used twice is traced once."""
    seen: dict[tuple[int, ...], tuple[Index, Array]] = {}

    def at(index: Index) -> Array:
        key = tuple(map(id, index))
        if key not in seen:
            seen[key] = index, recipe(index)  # holding the index keeps its ids its own
        return seen[key][1]

    return at


def _applied(jaxpr: jax.extend.core.Jaxpr, step: Any, inputs: list[Known]) -> list[Array]:
    """One step of a program, run as a program of its own."""
    pairs = zip(step.invars, inputs)
    named = {v: x.whole for v, x in pairs if not isinstance(v, jax.extend.core.Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(named), outvars=step.outvars, eqns=[step])
    return jax.core.eval_jaxpr(alone, [], *named.values())


def _run(
    jaxpr: jax.extend.core.Jaxpr, constants: Sequence[Any], arguments: Sequence[Known]
) -> list[Known]:
    """Evaluate a traced function, with each value as a `Known`."""
    known = dict(zip(jaxpr.constvars, map(_in_memory, constants)))
    known |= zip(jaxpr.invars, arguments)

    def read(variable: Any) -> Known:
        is_literal = isinstance(variable, jax.extend.core.Literal)
        return _in_memory(variable.val) if is_literal else known[variable]

    for step in jaxpr.eqns:
        inputs = list(map(read, step.invars))
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"]
            known |= zip(step.outvars, _run(inner.jaxpr, inner.consts, inputs))
            continue
        results = _applied(jaxpr, step, inputs)
        known |= zip(step.outvars, map(_in_memory, results))
        if len(results) == 1 and jnp.ndim(results[0]) and (recipe := _recipe(step, inputs)):
            known[step.outvars[0]] = Known(results[0], _remembered(recipe))
    return list(map(read, jaxpr.outvars))


def element(
    jaxpr: jax.extend.core.Jaxpr, constants: Sequence[Any], arguments: Sequence[Any], flat: Array
) -> Array:
    """The element at a flat index of the one array that a program gives."""
    (result,) = _run(jaxpr, constants, list(map(_in_memory, arguments)))
    return result.at(unravelled(flat, jnp.shape(result.whole)))
