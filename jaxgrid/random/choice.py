"""Draw one of several alternatives, in proportion to its weight."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import for_accelerator, get

# Halving a row this short costs no more than a guide to it.
SHORT_ROW = 16


class Mark(NamedTuple):
    """A point drawn evenly from a range, as the sum of a coarse part and a fine one.

    One float32 has 2^24 points, and would never fall on an event rarer than that. The fine part is
    added only after the rates have been subtracted, when what is left is small, so all 2^32 count.
    """

    coarse: Array
    fine: Array
    #: The range's length, of which both are shares.
    length: Values = 1.0

    @classmethod
    def of(cls, word: Array) -> "Mark":
        """On the range from 0 to 1."""
        coarse, fine = (
            x.astype(jnp.int32).astype(jnp.float32) for x in (word >> 18, word & 0x3FFFF)
        )
        return cls(coarse * 2.0**-14, (fine + 0.5) * 2.0**-32)

    def scaled(self, length: Numbers, real: Values = True) -> "Mark":
        """On the range from 0 to `length`, or past every rate where it is not `real`."""
        return Mark(jnp.where(real, self.coarse, jnp.inf), self.fine, length)

    def among(self, rates: Sequence[Values]) -> Array:
        """The index of the rate that it falls on, laid end to end; or else their number."""
        index = jnp.int32(0)
        left = self.coarse * self.length
        fine = self.fine * self.length
        for rate in rates:
            left = left - rate
            index += jnp.logical_not(left < -fine).astype(jnp.int32)
        return index


class _Guide(NamedTuple):
    """Where a row's search starts, by a word's leading bits (Chen and Asau, 1974).

    It then takes a step or two, however long the row.
    """

    #: For each row, where its part of `entries` begins, and how many bits of 31 do not count.
    begins: np.ndarray
    shifts: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, thresholds: np.ndarray) -> "_Guide":
        """The guide table (Chen and Asau, 1974) of each row's thresholds."""
        lengths = np.diff(first)
        rows = np.arange(len(first) - 1, dtype=np.int64)
        bits = np.frexp(lengths)[1].astype(np.int64)
        begins = np.append(0, np.cumsum(2**bits + 1))
        row = np.repeat(rows, np.diff(begins))
        marks = (np.arange(len(row)) - begins[row]) << (31 - bits[row])
        in_order = (np.repeat(rows, lengths) << 32) + thresholds
        places = np.searchsorted(in_order, (row << 32) + marks, side="right")
        entries = np.minimum(places, first[row + 1] - 1).astype(np.int32)
        return cls(begins.astype(np.uint32), (31 - bits).astype(np.uint32), entries)

    def span(self, row: Array, word: Array) -> tuple[Array, Array]:
        """The few entries of a row among which a word's draw lies."""
        bucket = get(self.begins, row) + ((word >> 1) >> get(self.shifts, row))
        return get(self.entries, bucket), get(self.entries, bucket + 1)


class Choice:
    """Draws from a sparse table, whose row r has the weights from `first[r]` to `first[r + 1]`."""

    def __init__(self, first: np.ndarray, weights: EitherArray) -> None:
        xp = checks.namespace(weights)
        lengths = np.diff(first)
        self.first = first.astype(np.int32)
        self.longest = int(lengths.max())
        row = np.repeat(np.arange(len(lengths)), lengths)
        rank = np.arange(len(row)) - first[row]
        # Running sums within each row, by doubling: one sum over all rows would swamp light ones.
        sums = weights
        for shift in 2 ** np.arange(max(self.longest - 1, 0).bit_length()):
            sums = sums + xp.where(rank >= shift, xp.roll(sums, shift), 0)
        #: Each row's total weight.
        self.mass = xp.where(lengths > 0, xp.append(sums, 0)[first[1:] - 1], 0)
        self.even = xp is np and self.longest <= 64 and bool(np.all(weights == weights[first[row]]))
        shares = sums / xp.where(self.mass > 0, self.mass, 1)[row]
        self.thresholds = xp.round(xp.append(shares, 1) * 2.0**31).astype(np.uint32)
        self.guide = None
        if xp is np and not self.even and (len(lengths) == 1 or self.longest > SHORT_ROW):
            self.guide = _Guide.of(self.first, self.thresholds[:-1])

    def draw(self, row: Array, word: Array) -> Array:
        """The entry of a row that a random word picks."""
        low = get(self.first, row)
        end = get(self.first, row + 1)
        if self.even:
            return low + (((word >> 6) * (end - low).astype(jnp.uint32)) >> 26).astype(jnp.int32)

        def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = (low + high) >> 1
            beyond = (word >> 1) >= get(self.thresholds, middle)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        span = low, end - 1
        if self.guide is not None:
            span = self.guide.span(row, word)
        if not for_accelerator():
            return lax.while_loop(lambda span: span[0] < span[1], halve, span)[0]
        for _ in range((self.longest - 1).bit_length()):  # a loop would wait for the host
            span = jax.tree.map(functools.partial(jnp.where, span[0] < span[1]), halve(span), span)
        return span[0]
