"""Refusing a derivative that would come out wrong."""

from typing import NoReturn, TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")


def without_derivative(values: Tree, message: str) -> Tree:
    """Some values, made to raise a `TypeError` if a derivative is taken through them.

    `jax.lax.stop_gradient` would give zero in silence. Values that do not depend on what is being
    differentiated pass, also under `jit` and `vmap`.

    Parameters
    ----------
    values
        Any pytree. Only its arrays of floats are guarded.
    message
        Why there is no derivative, and what to use in its place.
    """

    def refuse(primals: object, tangents: object) -> NoReturn:
        raise TypeError(message)

    identity = jax.custom_jvp(lambda arrays: arrays)
    identity.defjvp(refuse)
    floats, others = eqx.partition(values, _is_traced_float)
    return eqx.combine(identity(floats), others)


def _is_traced_float(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)
