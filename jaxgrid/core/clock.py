"""Times that lose nothing to rounding.

One float32 stops a clock once the waits fall under its spacing, after some 10^7 events, and cannot
hold an hour's pulse in the year 2020. The sum of two floats has twice the digits (Dekker, 1971).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import opaque


def _halves(x: Array) -> tuple[Array, Array]:
    """A float32 as two of twelve bits, whose products are exact."""
    head = (x.view(jnp.int32) & np.int32(-(2**12))).view(jnp.float32)
    return head, x - head


class Instant(NamedTuple):
    """The time `high + low`, where `low` is under the spacing of floats at `high`."""

    high: Values
    low: Values

    @classmethod
    def of(cls, time: Values) -> "Instant":
        """A time that is one float."""
        return cls(time, checks.namespace(time).zeros_like(time))

    @classmethod
    def sum_of(cls, a: EitherArray, b: Numbers) -> "Instant":
        """a + b, exactly (Knuth's two-sum)."""
        high = a + b
        from_b = high - a
        return cls(high, (a - (high - from_b)) + (b - from_b))

    def narrowed(self) -> "Instant":
        """A time that the host holds in float64, split for the floats that JAX computes in."""
        if checks.is_traced(self):
            return self
        high = np.asarray(self.high, checks.real_type()).astype(float)
        return Instant(high, (self.high - high) + self.low)

    def after(self, wait: Values) -> "Instant":
        """The time a `wait` later, with no rounding that can add up."""
        high, low = Instant.sum_of(self.high, wait)
        low += self.low
        rounded = high + low
        return Instant(rounded, low - (rounded - high))

    def after_short(self, wait: Numbers) -> "Instant":
        """In half the operations (Kahan, 1965), and precise to the last bit of `wait` alone."""
        step = wait + self.low
        high = self.high + step
        return Instant(high, step - (high - self.high))

    def since(self, earlier: "Instant") -> Values:
        """The time from an `earlier` one, as one float."""
        return (self.high - earlier.high) + (self.low - earlier.low)

    def in_units_of(self, unit: Numbers) -> "Instant":
        """The time divided by a `unit`, such as a step, to the precision of two floats."""
        if not checks.is_traced(self, unit):
            return Instant.of((self.high + self.low) / unit)
        unit = jnp.asarray(unit, float)
        quotient = self.high / unit
        rest = self.high
        if quotient.dtype != jnp.float32:
            return Instant(quotient, self.low / unit)
        for a in _halves(quotient):
            for b in _halves(unit):
                rest -= a * b
        return Instant.sum_of(quotient, (rest + self.low) / unit)

    def next_multiple(self, step: Array) -> "Instant":
        """The first later multiple of `step`, which must be a power of two."""
        whole = jnp.floor(self.high / step) * step
        rest = (self.high - whole) + self.low
        return Instant.sum_of(whole, (jnp.floor(rest / step) + 1) * step)

    def where(self, condition: Values, otherwise: "Instant") -> "Instant":
        """This time where a condition holds, and elsewhere another."""
        xp = checks.namespace(self, condition, otherwise)
        return Instant(*(xp.where(condition, a, b) for a, b in zip(self, otherwise)))

    def at(self, index: Values) -> "Instant":
        """Some entries of an array of times."""
        return jax.tree.map(lambda part: part[index], self)


def since(t0: Numbers, times: Instant) -> Instant:
    """Times counted from `t0`, so that a late start costs no precision."""
    if not checks.is_traced(t0, times):
        return Instant.of((np.asarray(times.high, float) - t0) + times.low)
    # With constants in sight XLA would simplify the two-float sum away.
    origin, times = opaque(jax.tree.map(jnp.asarray, (Instant.of(t0).narrowed(), times.narrowed())))
    return Instant.sum_of(times.high, -origin.high).after(times.low - origin.low)
