"""Random words named by what they are for.

A step's key is a hash of the seed, the replica and the time (Salmon et al., 2011), and a word is a
quicker hash of that key, a label such as an event's name, and the site. So it does not depend on
the order of the events, on what any other event drew, or on which times are reported.
"""

import hashlib
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.clock import Instant
from jaxgrid.random.bits import Key, derive, quick_words


def number_of(*label: str | int) -> np.uint32:
    """32 bits for a label, the same in every process."""
    digest = hashlib.sha256(repr(label).encode(errors="replace")).digest()
    return np.uint32(int.from_bytes(digest[:4], "little"))


def key_of(seed: int, *numbers: int) -> np.ndarray:
    """Two words for each purpose, the same in every process."""
    return np.random.SeedSequence(
        checks.whole("seed", seed, least=0), spawn_key=numbers
    ).generate_state(2)


def key_at(key: Key, time: Instant) -> Key:
    """The key of the step that begins at a time."""
    high = time.high.astype(jnp.float32)
    low = ((time.high - high) + time.low).astype(jnp.float32)
    # Zero has two spellings.
    return derive(key, *(jnp.where(part == 0, 0, part.view(jnp.uint32)) for part in (high, low)))


class Named:
    """One step's words. Each label has a numbered sequence of arrays with a word for each site."""

    def __init__(self, key: Key, sites: int) -> None:
        self.key = key
        self.sites = sites

    def word(self, purpose: str, name: str, index: int = 0) -> UInt32[Array, " sites"]:
        """A word for each site, which depends on its purpose, a name and an index alone."""
        return quick_words(self.key, self.sites, number_of(purpose, name, index))


class Stream:
    """Hands out fresh arrays of words, for work whose length is not known beforehand.

    `tick` counts them, and is what a loop carries. With `rows`, each array has a row for each of
    those labels, which does not depend on the others.
    """

    def __init__(
        self, key: Key, tick: Numbers = 0, rows: Sequence[np.uint32] | None = None
    ) -> None:
        self.key = key
        self.tick = jnp.uint32(tick)
        self.rows = rows

    def take(self, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
        """The next words, in a shape."""
        tick = self.tick
        self.tick = self.tick + 1
        if self.rows is None:
            return quick_words(self.key, math.prod(shape), tick).reshape(shape)
        return quick_words(self.key, shape[-1], tick + np.array(self.rows)[:, None]).reshape(shape)
