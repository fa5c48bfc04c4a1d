"""How an amount becomes a number of individuals: by chance in a sampler, on average in a limit."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arrays import Numbers
from jaxgrid.random.bits import uniform
from jaxgrid.random.draws import binomial
from jaxgrid.random.streams import Named

#: Any larger amount is more than a sampler's 32-bit counts can hold.
PLENTY = 2.1e9


def least(a: Array, b: Numbers) -> Array:
    """Not `minimum`, whose derivative is a half where a count of zero meets an empty source."""
    return jnp.where(a < b, a, b)


class Total(NamedTuple):
    """A number of individuals in many cells together, which may be too large for 32 bits.

    In a limit both parts are the same float.
    """

    #: The nearest float, or nearly.
    rough: Array
    #: The exact number, less any multiple of 2^32.
    wrapped: Array

    @classmethod
    def of_counts(cls, counts: Array) -> "Total":
        """The sum over the cells."""
        return cls(counts.astype(float).sum(), counts.sum(dtype=counts.dtype))

    @classmethod
    def running(cls, counts: Array) -> "Total":
        """The sum up to each cell."""
        return cls(*(lax.associative_scan(jnp.add, x) for x in (counts.astype(float), counts)))

    @classmethod
    def of_amount(cls, amount: Array, dtype: np.dtype) -> "Total":
        """From a float, which must be whole if counts have a `dtype` of integers."""
        if not jnp.issubdtype(dtype, jnp.integer):
            return cls(amount, amount)
        return cls(amount, (amount % 2.0**32).astype(jnp.uint32).view(jnp.int32))

    @property
    def value(self) -> Array:
        """As a float, whose sign is exact."""
        return jnp.where(abs(self.rough) < 2**30, self.wrapped.astype(float), self.rough)

    def minus(self, other: "Total") -> "Total":
        """The difference."""
        return Total(self.rough - other.rough, self.wrapped - other.wrapped)

    def or_less(self, other: "Total") -> "Total":
        """The lesser of the two, and at a tie this one."""
        is_less = other.minus(self).value < 0
        return Total(*(jnp.where(is_less, a, b) for a, b in zip(other, self)))

    def unless_negative(self) -> "Total":
        """Itself, or zero."""
        is_negative = self.value < 0
        return Total(*(jnp.where(is_negative, 0, part) for part in self))


class Lots(Protocol):
    """Each `name` is that of one draw, which gets random numbers of its own."""

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        """How many of n go, if each does with this chance."""

    def rounded(self, name: str, amount: Array) -> Array:
        """A number whose mean is the amount."""

    def within(self, amount: Array) -> Array:
        """The most individuals that an amount allows."""

    def evened(self, name: str, amounts: Array, budget: Total, most: Array) -> Array:
        """Numbers near the amounts, none above its `most`, that add up to the budget."""


class Means:
    """The limit's `Lots`."""

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        """How many of n go, each with a chance. `name` is the transfer's."""
        return n * chance

    def rounded(self, name: str, amount: Array) -> Array:
        """An amount as a number of individuals."""
        return amount

    def within(self, amount: Array) -> Array:
        """The most individuals that an amount allows."""
        return amount

    def evened(self, name: str, amounts: Array, budget: Total, most: Array) -> Array:
        """A budget's amounts, which in a limit add up to it already."""
        return amounts


class Drawn(NamedTuple):
    """A sampler's `Lots`."""

    words: Named

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        """A binomial draw. A chance within rounding of 1 takes everyone."""
        # Shares that add up to 1 within rounding leave nobody behind.
        chance = jnp.where(chance > 1 - 1e-6, 1, chance)
        return binomial(self.words.word("transfer", name), n, chance)

    def rounded(self, name: str, amount: Array) -> Array:
        """Up or down at random, which keeps the mean. One that does not fit comes out negative."""
        whole = jnp.floor(amount)
        up = uniform(self.words.word("transfer", name)) < amount - whole
        return jnp.where(whole < 2.147e9, whole.astype(jnp.int32) + up, np.iinfo(np.int32).min)

    def within(self, amount: Array) -> Array:
        """The whole part, of an amount that rounding may have left just under a whole number."""
        # 70% of 1,000 is 700, though in floats it falls just short.
        slack = jnp.minimum(2e-7 * amount, 0.25)
        return jnp.floor(least(amount + slack, PLENTY)).astype(jnp.int32)

    def _running(self, counts: Array) -> Array:
        """The running sum, which stops at the largest count and does not wrap."""

        def add(a: Array, b: Array) -> Array:  # which stops at the largest int32, and never wraps
            return jnp.minimum(a + b, np.uint32(2**31 - 1))

        return lax.associative_scan(add, counts.astype(jnp.uint32)).astype(jnp.int32)

    def _first(self, wanted: Array, room: Array) -> Array:
        """So many, from the first cells that have room."""
        reached = jnp.minimum(self._running(room), jnp.maximum(wanted, 0))
        return jnp.diff(reached, prepend=np.int32(0))

    def evened(self, name: str, amounts: Array, budget: Total, most: Array) -> Array:
        """Systematic sampling rounds each amount up with the chance of its fraction."""
        amounts = least(amounts, PLENTY)
        floors = jnp.floor(amounts)
        offset = 1 - uniform(self.words.word("budget", name)).ravel()[0]
        marks = jnp.floor(lax.associative_scan(jnp.add, amounts - floors) + offset)
        rounded = floors.astype(jnp.int32) + jnp.diff(marks, prepend=0).astype(jnp.int32)
        rounded = jnp.clip(rounded, 0, most)
        # What the floats' rounding has lost or made up.
        short = budget.minus(Total.of_counts(rounded)).wrapped
        return rounded + self._first(short, most - rounded) - self._first(-short, rounded)
