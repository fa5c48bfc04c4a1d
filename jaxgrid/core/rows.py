"""An array's rows by name, and back, at no cost to the compiler.

XLA compiles a small program for each row that is cut out and stacked again, which takes seconds for
a model of many compartments. So a row remembers where it was cut from, and rows that are stacked
as they lay are taken from there in one piece.
"""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class _Source(NamedTuple):
    """Where a row was cut from."""

    array: Array
    axis: int
    row: int


#: By the identity of each row that is still in use.
_sources: dict[int, _Source] = {}


def unstacked(array: Array, axis: int = 0) -> list[Array]:
    """`jnp.unstack`."""
    rows = list(jnp.unstack(array, axis=axis))
    for index, row in enumerate(rows):
        _sources[id(row)] = _Source(array, axis, index)
        weakref.finalize(row, _sources.pop, id(row), None)
    return rows


def stacked(rows: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.stack`."""
    pieces = []
    index = 0
    while index < len(rows):
        source = _sources.get(id(rows[index]))
        if source is None or source.axis != axis:
            pieces.append(jnp.expand_dims(rows[index], axis))
            index += 1
            continue
        length = 1
        for later in (_sources.get(id(row)) for row in rows[index + 1 :]):
            is_next = later and (id(later.array), later.row) == (
                id(source.array),
                source.row + length,
            )
            if not is_next:
                break
            length += 1
        pieces.append(lax.slice_in_dim(source.array, source.row, source.row + length, axis=axis))
        index += length
    return jnp.concatenate(pieces, axis=axis)
