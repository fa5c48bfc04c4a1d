"""Migration on a large network where few travel: each traveller's own path, exactly.

Rounds cost a draw for each link, and the busiest site sets their number. This costs a draw for each
site and each hop, so a hub is no dearer than its traffic. Only a CPU takes it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import add, fence, get, in_turn, one_kernel, put
from jaxgrid.random.bits import Key, derive, quick, turned, uniform
from jaxgrid.random.draws import binomial, chance
from jaxgrid.random.streams import Stream, number_of
from jaxgrid.samplers.links import Links
from jaxgrid.space.base import Space

#: Smaller networks run several replicas abreast, which suits rounds.
FEWEST_SITES = 128
# A hop costs as much as this many draws of a round.
DRAWS_A_HOP = 4
# Over many more hops than this, float32 would lose the waits in the time that is left.
MOST_HOPS = 1024

People = Int[Array, "rows sites"]


def are_few(space: Space, people: People, z: Float[Array, "rows 1"], rounds: Values) -> Array:
    """Whether following the travellers is cheaper than so many rounds."""
    busiest = z.max() * float(space.exit_rates.max())
    first_hops = (people * z * space.exit_rates.astype(z.dtype)).sum()
    draws = 2.0 * rounds * len(people) * (space.hops.nnz + space.size)
    return (DRAWS_A_HOP * first_hops * (1 + busiest / 2) < draws) & (busiest <= MOST_HOPS)


class _Walk(NamedTuple):
    site: Array
    #: What is left of ∫μ at the next hop, which happens only if that is above zero.
    left: Array
    #: How many of the traveller's words are used.
    used: Array


def _departures(leavers: Array) -> tuple[Array, Array]:
    """The cells that anyone leaves, at the front of an array, and how many they are.

    It takes no branch, since a processor cannot foresee which they are.
    """

    def note(cell: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, count = found
        return put(cells, count, cell), count + (get(leavers, cell) > 0)

    first = 0 * leavers, jnp.int32(0)
    return in_turn(one_kernel(lambda: lax.fori_loop(0, len(leavers), note, first)))()


def walked(
    space: Space,
    people: People,
    z: Float[Array, "rows 1"],
    key: Key,
    labels: Sequence[np.uint32],
    opened: Values,
) -> People:
    """Where everyone is after ∫μ = z. `labels` names each row's random words."""
    links, exits = Links(space, opened), space.exit_rates.astype(np.float32)
    z, key = z.astype(jnp.float32), derive(key, number_of("walk"))
    leaves = fence(lambda: chance(z * exits))()
    leavers = binomial(Stream(key, 0, labels).take(people.shape), people, leaves)
    stayers, leavers, leaves, z = (
        fence(jnp.ravel)(x) for x in (people - leavers, leavers, leaves, z)
    )
    halves = [derive(key, np.array(labels), half) for half in (0, 1)]
    cells, count = _departures(leavers)

    def follow(k: Array, counts: Array) -> Array:
        """All who leave one cell."""
        cell = get(cells, k)
        row, home = jnp.divmod(jnp.uint32(cell), jnp.uint32(space.size))
        from_here = [quick((get(a, row), get(b, row)), home) for a, b in halves]

        def traveller(number: Array, counts: Array) -> Array:
            own = turned((from_here[0], from_here[1]), number)

            def hop(walk: _Walk) -> _Walk:
                for_link, for_closure, for_wait = (quick(own, walk.used + j) for j in range(3))
                site = fence(links.neighbour)(walk.site, for_link, for_closure)
                wait = (1e-30 - jnp.log(uniform(for_wait))) / get(exits, site)
                return _Walk(site, walk.left - wait, walk.used + 3)

            # The first wait is known to end in time.
            for_wait = quick(own, np.uint32(0))
            wait = -jnp.log1p(-uniform(for_wait) * get(leaves, cell)) / get(exits, home)
            left = jnp.maximum(get(z, row) - wait, 1e-30)
            first = _Walk(jnp.int32(home), left, jnp.uint32(1))
            last = lax.while_loop(lambda walk: walk.left > 0, hop, first)
            return add(counts, row * space.size + jnp.uint32(last.site), 1)

        return lax.fori_loop(0, get(leavers, cell), traveller, counts)

    everyone = in_turn(one_kernel(lambda: lax.fori_loop(0, count, follow, stayers)))
    return everyone().reshape(people.shape)
