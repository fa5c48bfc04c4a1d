"""What can go wrong inside compiled code, which cannot raise."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values

#: The bits of every `Failure` met so far. Zero is a sound run.
Status = Int32[Array, ""]


class Failure(enum.IntFlag):
    """The bits of a status. Zero is a sound run."""

    INPUT = enum.auto()
    BOUND = enum.auto()
    OVERFLOW = enum.auto()
    CAPACITY = enum.auto()
    STEPS = enum.auto()
    COARSE = enum.auto()
    SOLVER = enum.auto()
    RATE = enum.auto()
    NOISE = enum.auto()
    INTERRUPTED = enum.auto()

    def where(self, condition: Values) -> Status:
        """This failure's bit where `condition` holds, and zero elsewhere."""
        return jnp.where(condition, np.int32(self.value), np.int32(0))


class Fault(NamedTuple):
    """The first formula that gave no valid rate."""

    #: The index of its event, or -1 while there is none.
    event: Int32[Array, ""]
    #: Counted from `t0`.
    time: Float[Array, ""]

    @classmethod
    def none(cls) -> "Fault":
        """No formula has broken."""
        return cls(jnp.int32(-1), jnp.zeros(()))

    def noting(self, broken: dict[int, Values], time: Numbers) -> "Fault":
        """The same, or if there was none the first event whose rate is `broken` at some site."""
        event = self.event
        for index, at_sites in broken.items():
            event = jnp.where((event < 0) & jnp.any(at_sites), np.int32(index), event)
        return Fault(event, jnp.where(self.event < 0, time, self.time))

    @property
    def status(self) -> Status:
        """The bit for a broken rate, if one has."""
        return Failure.RATE.where(self.event >= 0)
