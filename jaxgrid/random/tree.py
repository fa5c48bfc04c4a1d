"""A tree of integer weights: pick a leaf in proportion to its weight, in O(log leaves).

Each node holds the sums of the children before each of its 16. A level then takes six
comparisons to descend and one vector addition to update, and integers never drift. No child comes
before the first, so the last level keeps each node's total there, and the weights need no array.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from jaxgrid.core.compiler import get

BITS = 4
WIDTH = 2**BITS

#: The levels, from the root down.
Tree = list[Int32[Array, " entries"]]


def build(weights: Int32[Array, " leaves"]) -> Tree:
    """The tree of some weights, with the root's level first."""
    levels: Tree = []
    while not levels or len(weights) > 1:
        nodes = jnp.pad(weights, (0, -len(weights) % WIDTH)).reshape(-1, WIDTH)
        sums = jnp.cumsum(nodes, axis=1, dtype=jnp.int32)
        levels.insert(0, (sums - nodes if levels else jnp.roll(sums, 1, axis=1)).ravel())
        weights = sums[:, -1]
    return levels


def pick(tree: Tree, mark: Int32[Array, ""], leaves: int) -> UInt32[Array, ""]:
    """The leaf whose share of the numbers from 0 up to the total weight holds `mark`."""
    node = jnp.uint32(0)
    for depth, level in enumerate(tree):
        # Bounded here once, the reads below need no clamps.
        node = jnp.minimum(node, len(level) // WIDTH - 1) << BITS
        narrow = depth == 0 and leaves <= 4 * WIDTH ** (len(tree) - 1)
        strides = (1,) if narrow else (4, 1)
        for stride in strides:
            ahead = [(get(level, node + k * stride) <= mark).astype(jnp.uint32) for k in (1, 2, 3)]
            node += (ahead[0] + ahead[1] + ahead[2]) * stride
        mark -= get(level, node)
    return node


def weight(tree: Tree, leaf: UInt32[Array, ""]) -> Int32[Array, ""]:
    """That of one leaf."""
    leaf = jnp.minimum(leaf.astype(jnp.uint32), len(tree[-1]) - 1)
    child = leaf % WIDTH
    before = jnp.where(child == 0, 0, get(tree[-1], leaf))
    return get(tree[-1], leaf - child + (child + 1) % WIDTH) - before


def add(tree: Tree, leaf: UInt32[Array, ""], change: Array) -> Tree:
    """The tree with one leaf's weight changed."""
    updated: Tree = []
    for level in reversed(tree):
        first = jnp.minimum(leaf >> BITS, len(level) // WIDTH - 1) << BITS
        places = np.arange(WIDTH, dtype=np.uint32)
        later = (places if updated else np.roll(places + 1, 1)) > leaf - first
        sums = lax.dynamic_slice(level, (first,), (WIDTH,)) + jnp.where(later, change, 0)
        updated.insert(0, lax.dynamic_update_slice(level, sums, (first,)))
        leaf >>= BITS
    return updated
