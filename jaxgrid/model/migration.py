"""The mean effect of migration alone."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.core.checks import Values
from jaxgrid.model.model import Model


def migrations(
    model: Model, zs: Sequence[Mapping[str, Values]], opened: Values = None
) -> list[Callable[..., Array]]:
    """One for each z, where `z[name]` integrates that μ, while these shares of the links are open.

    Each is a function `(counts, adjoint=False)` of arrays with one row for each compartment.
    """
    space = model.cells.opened(opened)
    every = jnp.broadcast_arrays(*(z[name] for z in zs for name in model.movers))
    ready = jax.vmap(space.prepared)(jnp.stack(every)) if every else None

    def migrate(k: int, u: Float[Array, "compartments ... sites"], adjoint: bool = False) -> Array:
        rows = list(u)
        for j, indices in enumerate(model.movers.values(), start=k * len(model.movers)):
            prepared = jax.tree.map(operator.itemgetter(j), ready)
            if len(indices) == len(rows):
                return space.flow(every[j], u, adjoint, prepared)
            for index in indices:
                rows[index] = space.flow(every[j], u[index], adjoint, prepared)
        return jnp.stack(rows)

    return [functools.partial(migrate, k) for k in range(len(zs))]
