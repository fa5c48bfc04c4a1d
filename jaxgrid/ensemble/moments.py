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
        if not isinstance(other.mean, np.ndarray) or other.mean.size <= BLOCK:
            return self._merged(other)
        shape = other.mean.shape
        whole = Moments(self.count + other.count, np.empty(shape), np.empty(shape))
        operands = [x for side in (self, other, whole) for x in (side.mean, side.squares)]
        access: Any = [["readonly"]] * 4 + [["writeonly"]] * 2
        with np.nditer(operands, ["external_loop", "buffered"], access, buffersize=BLOCK) as blocks:
            for a, b, c, d, mean, squares in blocks:
                part = Moments(self.count, a, b)._merged(Moments(other.count, c, d))
                mean[...], squares[...] = part.mean, part.squares
        return whole

    def _merged(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        gap, share = other.mean - self.mean, other.count / count
        squares = self.squares + other.squares + gap * gap * (self.count * share)
        return Moments(count, self.mean + gap * share, squares)


NO_MOMENTS = Moments(0, 0.0, 0.0)
