"""A function whose derivative has one program forwards, another backwards, and a third for more.

JAX lets a function have a rule for forward derivatives or one for reverse ones, and not both. Here
the forward rule is a primitive that is linear in the tangents. It is transposed to the reverse
program, and is itself differentiated through a slower one that allows any derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Arrays = Sequence[Array]
#: From the point at which a function is linearised, and some tangents or cotangents, gives others.
Linear = Callable[[Arrays, Arrays], Arrays]
Function = Callable[[PyTree], PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class Linearisation:
    """A linear map that depends on a point. Each pair has the map first, and then its transpose."""

    fast: tuple[Linear, Linear]
    #: The same, in programs that can be differentiated again.
    general: tuple[Linear, Linear]
    #: The shapes of the results.
    shapes: tuple[Sequence[jax.ShapeDtypeStruct], Sequence[jax.ShapeDtypeStruct]]
    #: How many of the primitive's operands are the point.
    point_size: int

    @functools.cached_property
    def transposed(self) -> "Linearisation":
        """With the two directions swapped."""
        return Linearisation(
            self.fast[::-1], self.general[::-1], self.shapes[::-1], self.point_size
        )

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The point, and what the map acts on."""
        return list(operands[: self.point_size]), list(operands[self.point_size :])

    def mapped(self, axes: Sequence[int | None], size: int) -> "Linearisation":
        """For so many at once: along these axes of the point, and the first axis of the rest."""

        def in_a_batch(pair: tuple[Linear, Linear]) -> tuple[Linear, Linear]:
            first, second = (jax.vmap(function, (list(axes), 0)) for function in pair)
            return first, second

        def with_a_first_axis(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((size, *shape.shape), shape.dtype)

        shapes = jax.tree.map(with_a_first_axis, self.shapes)
        return Linearisation(in_a_batch(self.fast), in_a_batch(self.general), shapes, len(axes))


def _applied(*operands: Array, linearisation: Linearisation) -> Arrays:
    """The primitive's results."""
    return linearisation.fast[0](*linearisation.split(operands))


def _shapes(*operands: object, linearisation: Linearisation) -> list[jax.core.ShapedArray]:
    """Their shapes."""
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in linearisation.shapes[0]]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, linearisation: Linearisation
) -> list[Array | None]:
    """The primitive's rule for reverse derivatives."""
    point, linear = linearisation.split(operands)
    weights = map(ad.instantiate_zeros, cotangents)
    slopes = _linear.bind(*point, *weights, linearisation=linearisation.transposed)
    wanted = []
    for slope, operand in zip(slopes, linear):
        wanted.append(slope if ad.is_undefined_primal(operand) else None)
    return [None] * len(point) + wanted


def _with_some(function: Callable[[Arrays], Any], operands: Arrays, places: Sequence[int]) -> Any:
    """A function of some operands, as one of just those at some places."""

    def of_those(chosen: Arrays) -> Any:
        others = dict(enumerate(operands)) | dict(zip(places, chosen))
        return function(list(others.values()))

    return of_those


def _further_derivative(
    operands: Arrays, tangents: Sequence[Any], *, linearisation: Linearisation
) -> tuple[Arrays, Arrays]:
    """The primitive's rule for forward derivatives."""

    def general(operands: Arrays) -> Arrays:
        return linearisation.general[0](*linearisation.split(operands))

    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    point = [operands[k] for k in moving]
    of_those = _with_some(general, operands, moving)
    return jax.jvp(of_those, (point,), ([tangents[k] for k in moving],))


def _batched(
    operands: Arrays, axes: Sequence[int | None], *, linearisation: Linearisation
) -> tuple[Arrays, list[int]]:
    """The primitive's rule for `vmap`."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    point, linear = linearisation.split(operands)
    of_the_point, of_the_rest = linearisation.split(axes)
    linear = [batching.bdim_at_front(x, axis, size) for x, axis in zip(linear, of_the_rest)]
    mapped = linearisation.mapped(of_the_point, size)
    results = _linear.bind(*point, *linear, linearisation=mapped)
    return results, [0] * len(results)


_linear = jax.extend.core.Primitive("jaxgrid_linearised")
_linear.multiple_results = True
_linear.def_impl(_applied)
_linear.def_abstract_eval(_shapes)
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _further_derivative
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_applied), cacheable=False)


def _is_real(array: Any) -> bool:
    """Whether an array has a derivative."""
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _shapes_of(arrays: Arrays) -> list[jax.ShapeDtypeStruct]:
    """Each one's shape and type."""
    return [jax.ShapeDtypeStruct(np.shape(array), jnp.result_type(array)) for array in arrays]


def in_either_direction(
    plain: Function, forwards: Function, backwards: Function, general: Function, guard: Function
) -> Function:
    """One function of a pytree of arrays, from four programs for it that close over no tracer.

    Parameters
    ----------
    plain
        Gives its values.
    forwards, backwards
        Are differentiated once: by `jax.jvp`, and by `jax.vjp`.
    general
        Is differentiated for anything more.
    guard
        The identity, through which the argument passes before a derivative. It may refuse another.
    """

    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        (argument,) = primals
        point, structure = jax.tree.flatten(guard(argument))
        changes = jax.tree.leaves(tangents[0])
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        result = with_derivatives(argument)
        results, result_structure = jax.tree.flatten(result)

        def near(program: Function, point: Arrays) -> tuple[Callable[[Arrays], Arrays], Arrays]:
            def reals(leaves: Arrays) -> Arrays:
                found = program(jax.tree.unflatten(structure, leaves))
                return [leaf for leaf in jax.tree.leaves(found) if _is_real(leaf)]

            return _with_some(reals, point, moving), [point[k] for k in moving]

        def pushed(program: Function, point: Arrays, changes: Arrays) -> Arrays:
            of_those, there = near(program, point)
            return jax.jvp(of_those, (there,), (changes,))[1]

        def pulled(program: Function, point: Arrays, weights: Arrays) -> Arrays:
            _, pull = jax.vjp(*near(program, point))
            return pull(weights)[0]

        given = [changes[k] for k in moving]
        linearisation = Linearisation(
            fast=(functools.partial(pushed, forwards), functools.partial(pulled, backwards)),
            general=(functools.partial(pushed, general), functools.partial(pulled, general)),
            shapes=(_shapes_of(list(filter(_is_real, results))), _shapes_of(given)),
            point_size=len(point),
        )
        found = iter(_linear.bind(*point, *given, linearisation=linearisation))
        in_results = [
            next(found) if _is_real(leaf) else np.zeros(np.shape(leaf), jax.dtypes.float0)
            for leaf in results
        ]
        return result, jax.tree.unflatten(result_structure, in_results)

    with_derivatives = jax.custom_jvp(plain)
    with_derivatives.defjvp(derivative, symbolic_zeros=True)
    return with_derivatives
