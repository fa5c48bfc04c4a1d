"""Where those arrive who set out by a `Hop` within a step.

Each site's travellers are shared between the two halves of its links, then between the halves of
each half, and so on. All sites go together, and the draws grow as the logarithm of the most links.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jaxgrid.random.bits import Key, words
from jaxgrid.random.draws import binomial
from jaxgrid.system.channels import OverLinks
from jaxgrid.system.inputs import RateInputs


def link_weights(travel: OverLinks, rate_inputs: RateInputs, cells: int) -> Array:
    """Each link's weight times its pull, of shape (links, groups)."""
    pairs = travel.pairs
    pull = jnp.broadcast_to(travel.pull(rate_inputs), cells).reshape(pairs.size, -1)
    return jnp.reshape(travel.weights(rate_inputs), (-1, 1)) * pull[pairs.targets]


def delivered(
    travel: OverLinks, leavers: Int32[Array, " cells"], rate_inputs: RateInputs, key: Key
) -> Int32[Array, " cells"]:
    """The arrivals in each cell, from those who leave each. Their site's links must have weight."""
    pairs = travel.pairs
    links = np.arange(len(pairs.sources))
    if not len(links):
        return leavers
    rank = (links - pairs.first[pairs.sources]).astype(np.int32)[:, None]
    later = (pairs.first[pairs.sources + 1] - links - 1).astype(np.int32)[:, None]
    spans = 2 ** jnp.arange(int(later.max()).bit_length(), dtype=jnp.int32)

    def merge(own: Array, span: Array) -> tuple[Array, tuple[Array, ...]]:
        has_a_second_half = (rank % (2 * span) == 0) & (later >= span)
        other = jnp.where(has_a_second_half, jnp.roll(own, -span, axis=0), 0)
        both = own + other
        # The lighter half is the one drawn, since float32 is precise near 0 and not near 1.
        return both, (span, jnp.minimum(own, other) / jnp.where(both > 0, both, 1), own < other)

    def halve(n: Array, plan: tuple[Array, ...]) -> tuple[Array, None]:
        span, share, own_is_lighter = plan
        drawn = binomial(words(key, n.size, span)[0].reshape(n.shape), n, share)
        passed_on = jnp.where(own_is_lighter, n - drawn, drawn)
        return n - passed_on + jnp.roll(passed_on, span, axis=0), None

    _, plans = lax.scan(merge, link_weights(travel, rate_inputs, len(leavers)), spans)
    by_site = leavers.reshape(pairs.size, -1)
    by_link, _ = lax.scan(
        halve, jnp.where(rank == 0, by_site[pairs.sources], 0), plans, reverse=True
    )
    return jnp.zeros_like(by_site).at[pairs.targets].add(by_link).ravel()
