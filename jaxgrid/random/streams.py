"""Random words named by what they are for.

A word is a hash of the seed, the replica, the time, a label such as an event's name, and the site
(Salmon et al., 2011). So it does not depend on the order of the events, on what any other event
drew, or on which times are reported.
"""

import hashlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.random.bits import Key, derive, words


def number_of(*label: str | int) -> np.uint32:
    """32 bits for a label, the same in every process."""
    digest = hashlib.sha256(repr(label).encode(errors="replace")).digest()
    return np.uint32(int.from_bytes(digest[:4], "little"))


def key_at(key: Key, time: Instant) -> Key:
    """The key of the step that begins at a time."""
    high = time.high.astype(jnp.float32)
    low = ((time.high - high) + time.low).astype(jnp.float32)
    # Zero has two spellings.
    return derive(key, *(jnp.where(part == 0, 0, part.view(jnp.uint32)) for part in (high, low)))


class Named:
    """One step's words. Each label has a numbered sequence of arrays with a word for each site."""

    def __init__(self, key: Key, sites: int) -> None:
        self.key, self.sites = key, sites
        self._pairs: dict[tuple[str | int, ...], tuple[Array, Array]] = {}

    def word(self, purpose: str, name: str, index: int = 0) -> UInt32[Array, " sites"]:
        label = purpose, name, index // 2  # the generator makes two at a time
        if label not in self._pairs:
            self._pairs[label] = words(self.key, self.sites, number_of(*label))
        return self._pairs[label][index % 2]


class Stream:
    """Hands out fresh arrays of words, for work whose length is not known beforehand.

    `tick` counts them, and is what a loop carries. With `rows`, each array has a row for each of
    those labels, which does not depend on the others.
    """

    def __init__(self, key: Key, tick: Values = 0, rows: Sequence[np.uint32] | None = None) -> None:
        self.key, self.tick, self.rows = key, jnp.uint32(tick), rows
        self._spare: dict[tuple[int, ...], Array] = {}

    def take(self, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
        if shape in self._spare:
            return self._spare.pop(shape)
        if self.rows is None:
            first, second = words(self.key, int(np.prod(shape)), self.tick)
        else:
            first, second = words(self.key, shape[-1], self.tick + np.array(self.rows)[:, None])
        self.tick += 1
        self._spare[shape] = second.reshape(shape)
        return first.reshape(shape)
