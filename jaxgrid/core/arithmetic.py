"""Small sums and quotients that the rates are written with."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.checks import Values, namespace


def total(terms: Iterable[Values]) -> Values:
    """`sum` without its leading zero, which XLA may not drop from a sum of floats."""
    return functools.reduce(operator.add, terms)


def largest(terms: Iterable[Values]) -> Array:
    """The greatest of several numbers or fields, over all their sites. Zero if there are none."""
    return functools.reduce(jnp.maximum, map(jnp.max, terms), jnp.zeros(()))


def ratio(top: Values, bottom: Values) -> Array:
    """top / bottom, and zero where bottom is empty, with finite gradients there too."""
    # Under 1e-15 the square in the quotient's derivative would leave float32's range.
    occupied = bottom > 1e-15
    xp = namespace(top, bottom)
    return xp.where(occupied, top / xp.where(occupied, bottom, 1), 0)
