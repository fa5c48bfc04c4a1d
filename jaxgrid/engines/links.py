"""The hops of a space, as a sampler draws them one at a time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.compiler import get
from jaxgrid.random.bits import uniform
from jaxgrid.random.choice import Choice
from jaxgrid.space.base import Space


class Links:
    """Where a hop leads."""

    def __init__(self, space: Space, opened: Array | None) -> None:
        hops = space.base.hops
        self.groups = space.groups
        self.opened = opened
        self.choice = Choice(hops.indptr, hops.data)
        self.targets = hops.indices.astype(np.int32)

    def neighbour(self, cell: Array, word: Array, for_closure: Array) -> Array:
        """A cell's group at a linked site, or the cell itself where the link is found closed."""
        if not len(self.targets):
            return cell
        site = cell if self.groups == 1 else cell // self.groups
        entry = self.choice.draw(site, word)
        to = get(self.targets, entry)
        if self.opened is not None:
            to = jnp.where(uniform(for_closure) <= get(self.opened, entry), to, site)
        return to if self.groups == 1 else cell + (to - site) * self.groups
