"""Where those land who jump along a grid's axis.

They are read from a tape: all who set out forwards, and then all who set out backwards. A CPU reads
by index one element at a time. But nearly everyone comes from the same distance, and those whom an
edge turns back from a few others, so it chooses among shifted copies of the tape, as vectors.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence, get

People = Int[Array, "rows sites"]


def _joined(*parts: Values) -> Array:
    return fence(lambda: jnp.concatenate(parts, axis=1))()


def by_index(origins: np.ndarray, jump: Values, forward: People, backward: People) -> People:
    """The arrivals at each site. `jump` is a row of `origins`, whose shape is (jumps, 2, sites)."""
    tape = _joined(forward, backward)
    sides = (get(origins[:, side].astype(np.uint32), jump) for side in (0, 1))
    return fence(total)([tape.at[:, side].get(mode="promise_in_bounds") for side in sides])


def by_shifts(origins: np.ndarray, jump: Values, forward: People, backward: People) -> People:
    """The same. It is no faster on a GPU, nor for replicas abreast, whose shifts may differ."""
    rows, sites = forward.shape
    distances = origins - np.arange(sites, dtype=np.int32)
    margins = max(-distances.min(), 0), max(distances.max() - sites, 0)
    before, after = (np.zeros((rows, length), np.int32) for length in margins)
    tape = _joined(before, forward, backward, after)

    def from_side(side: int) -> People:
        starts = (distances[:, side] + margins[0]).astype(np.uint32)
        distinct = [np.unique(row) for row in starts]
        options = np.stack([np.resize(row, max(map(len, distinct))) for row in distinct], axis=1)
        own, chosen = get(starts, jump), jnp.zeros_like(forward)
        for start in (get(option, jump) for option in options):
            shifted = lax.dynamic_slice_in_dim(tape, start, sites, axis=1)
            chosen = jnp.where(own == start, shifted, chosen)
        return chosen

    return fence(lambda: from_side(0) + from_side(1))()
