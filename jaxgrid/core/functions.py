"""Users' functions, compared by what they compute.

JAX reuses compiled code when it meets the same function object again, though a variable that the
function reads may have changed. So every engine traces such a function afresh at each call, and
keys its compiled code by the trace.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.extend
import numpy as np
from jaxtyping import Array

from jaxgrid.core.checks import Values, is_traced, real_type
from jaxgrid.core.elements import element
from jaxgrid.core.pytrees import Module


def _traced(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """A user's function as a jaxpr, with its results' shapes. NumPy inside it gets a hint."""
    try:
        # The new lambda keeps JAX from answering with an earlier trace of the same function.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: use jnp.cos for np.cos or math.cos, "
            "and jnp.where for if."
        ) from error


def traced_shape(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that a user's function returns, or a message where JAX cannot trace it."""
    return _traced(name, function, *arguments)[1]


def _constants(jaxpr: jax.extend.core.Jaxpr) -> Iterator[Values]:
    """The numbers written into a program, which its text abbreviates or leaves out."""
    for variable in (*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)):
        if isinstance(variable, jax.extend.core.Literal):
            yield variable.val
    for step in jaxpr.eqns:
        for inner in jax.tree.leaves(step.params):
            yield from getattr(inner, "consts", ())
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            yield from _constants(inner)


def _digest(jaxpr: jax.extend.core.Jaxpr, shapes: object, *more: Values) -> str:
    """A hash of a traced function's operations and constants."""
    digest = hashlib.sha256(f"{jaxpr} {jax.tree.structure(shapes)}".encode())
    for constant in (*_constants(jaxpr), *more):
        if is_traced(constant):
            digest.update(str(id(constant)).encode())
            continue
        if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
            constant.dtype, jax.dtypes.prng_key
        ):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def fingerprint(name: str, function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what a function computes now, for arguments of these shapes."""
    closed, shapes = _traced(name, function, *arguments)
    return _digest(closed.jaxpr, shapes, *closed.consts)


class _Program:
    """One trace of a function. Equal traces share one compilation."""

    def __init__(self, name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.source = name, function, arguments
        closed, self.shapes = _traced(name, function, *arguments)
        self.jaxpr = closed.jaxpr
        self.constants = list(closed.consts)
        self.digest = _digest(self.jaxpr, self.shapes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        # A trace cannot be sent to a cluster's worker, so the worker makes it again.
        return _retraced, (self.source, real_type() == np.float64)


def _retraced(source: tuple[Any, ...], x64: bool) -> _Program:
    """Make a program again on a cluster's worker, at the caller's precision."""
    with jax.enable_x64(x64):
        return _Program(*source)


class Frozen(Module):
    """A function as it was when frozen. The arrays that it read are this object's leaves."""

    program: _Program = eqx.field(static=True)
    constants: list[Values]

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        self.program = _Program(name, function, arguments)
        taken = self.program.constants
        self.program.constants = []
        self.constants = []
        for constant in taken:  # a NumPy array is copied, since its owner may change it
            is_immutable = isinstance(constant, jax.Array)
            self.constants.append(constant if is_immutable else np.array(constant))

    @property
    def shapes(self) -> Any:
        """The shapes and types of what it returns."""
        return self.program.shapes

    def element(self, flat: Array, *arguments: Any) -> Array:
        """One element of the array that it returns, which mostly costs no more than a number."""
        return element(self.program.jaxpr, self.constants, jax.tree.leaves(arguments), flat)

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(
            self.program.jaxpr, self.constants, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)
