"""The mean effect of migration alone, by the space's semigroup."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.core.checks import Values
from jaxgrid.system.system import System


def migrations(
    system: System, spans: Sequence[Mapping[str, Values]], opened: Array | None = None
) -> list[Callable[..., Array]]:
    """For each of some spans of time, a function that moves people as migration does over it.

    Each is called as `(counts, adjoint=False)`, on an array with one row for each compartment.

    Parameters
    ----------
    spans
        For each, the integral of each μ over it, by the parameter's name.
    opened
        The share of each link that is open.
    """
    space = system.cells.opened(opened)
    movers = system.movers
    # What depends on the integrals alone is prepared for all spans and all μ at once.
    integrals = jnp.broadcast_arrays(*(span[name] for span in spans for name in movers))
    ready = jax.vmap(space.prepared)(jnp.stack(integrals)) if integrals else None

    def migrate(
        span: int, counts: Float[Array, "compartments ... sites"], adjoint: bool = False
    ) -> Array:
        rows = list(counts)
        for place, indices in enumerate(movers.values(), start=span * len(movers)):
            prepared = jax.tree.map(operator.itemgetter(place), ready)
            if len(indices) == len(rows):
                return space.flow(integrals[place], counts, adjoint, prepared)
            for index in indices:
                rows[index] = space.flow(integrals[place], counts[index], adjoint, prepared)
        return jnp.stack(rows)

    return [functools.partial(migrate, span) for span in range(len(spans))]
