"""A running mean and variance."""

import dataclasses
from typing import Any

import numpy as np

# The host merges this many values at a time, so that the steps between stay in its cache.
BLOCK = 2**14


@dataclasses.dataclass(frozen=True)
class Moments:
    """Of NumPy arrays on the host, or of JAX arrays within a batch."""

    count: Any
    mean: Any
    #: The sum of squared deviations from the mean.
    squares: Any

    def merged(self, other: "Moments") -> "Moments":
        """The update of Chan, Golub and LeVeque, which never subtracts two large sums."""
        count = self.count + other.count
        gap = other.mean - self.mean
        share = other.count / count
        squares = self.squares + other.squares + gap * gap * (self.count * share)
        return Moments(count, self.mean + gap * share, squares)

    def absorbing(self, other: "Moments") -> "Moments":
        """`merged` on the host, over its own arrays: new ones can cost more than a replica."""
        if not (self.count and other.count):
            only = self if self.count else other
            return Moments(only.count, *only._writable())
        mean, squares = self._writable()
        flat = [np.reshape(x, -1) for x in (mean, squares, other.mean, other.squares)]
        for begin in range(0, mean.size, BLOCK):
            a, b, c, d = (x[begin : begin + BLOCK] for x in flat)
            both = Moments(self.count, a, b).merged(Moments(other.count, c, d))
            a[:] = both.mean
            b[:] = both.squares
        return Moments(self.count + other.count, mean, squares)

    def _writable(self) -> list[np.ndarray]:
        """The mean and the squares as arrays that may be changed, copied only if need be."""
        return [np.require(x, np.float64, ["C", "W"]) for x in (self.mean, self.squares)]


NO_MOMENTS = Moments(0, 0.0, 0.0)
