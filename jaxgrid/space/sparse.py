"""Products with a sparse matrix, which add in the same order on every run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import is_traced, namespace
from jaxgrid.core.compiler import fence, on_cpu_or_else, undifferentiated

# The most entries that one kernel sums, and the cost in entries of adding a piece to its row.
WIDEST_PIECE = 16
PIECE_COST = 4


def sum_by_row(terms: Float[Array, "entries fields"], rows: EitherArray, size: int) -> Array:
    """The sums of the entries that share a row. `rows` must be sorted.

    A GPU's scatter adds floats in an order that varies from run to run, and a draw must not. So
    there each row is summed by doubling, in one order.
    """

    def scattered(terms: Array, rows: Array) -> Array:
        zeros = jnp.zeros((size, terms.shape[1]), terms.dtype)
        return zeros.at[rows].add(terms, indices_are_sorted=True)

    def doubled(terms: Array, rows: Array) -> Array:
        for shift in (2**k for k in range(longest.bit_length())):
            same = (jnp.roll(rows, shift) == rows) & (jnp.arange(len(rows)) >= shift)
            terms += jnp.where(same[:, None], jnp.roll(terms, shift, 0), 0)
        last = jnp.searchsorted(rows, jnp.arange(size), "right", method="scan_unrolled") - 1
        has_any = (last >= 0) & (rows[last] == jnp.arange(size))
        return jnp.where(has_any[:, None], terms[last], 0)

    if not len(rows):
        return scattered(terms, jnp.asarray(rows))
    longest = (min(size, len(rows)) if is_traced(rows) else int(np.bincount(rows).max())) - 1
    return on_cpu_or_else(scattered, doubled, terms, jnp.asarray(rows))


class Pattern:
    """Where a square matrix has entries, with its rows cut into pieces of one length.

    The pieces are then summed side by side, as vectors, and only a long row's later pieces need a
    scatter. This is the hybrid format of Bell and Garland (2009).
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        lengths = np.bincount(rows, minlength=size)
        order = np.argsort(rows, kind="stable")

        def later(width: int) -> np.ndarray:
            return np.maximum(lengths - 1, 0) // width

        width = min(
            range(1, WIDEST_PIECE + 1), key=lambda k: size * k + later(k).sum() * (k + PIECE_COST)
        )
        #: The row of each piece after the first `size`, which are the rows' beginnings.
        self.size = size
        self.owners = np.repeat(np.arange(size, dtype=np.int32), later(width))
        row = rows[order]
        part, place = np.divmod(np.arange(len(row)) - np.searchsorted(row, row), width)
        piece = np.where(part == 0, row, size + np.searchsorted(self.owners, row) + part - 1)
        #: Of shape (width, pieces). A gap reads its own row, with a weight past the last.
        self.entries = np.full((width, size + len(self.owners)), len(rows), np.int32)
        self.columns = np.tile(np.append(np.arange(size), self.owners), (width, 1))
        self.entries[place, piece] = order
        self.columns[place, piece] = columns[order]

    def _pieces(self, weights: Array, x: Float[Array, "sites fields"]) -> Array:
        """The products summed within each piece. A long row is cut into several."""
        return total(
            weight[:, None] * x.at[column.astype(np.uint32)].get(mode="promise_in_bounds")
            for weight, column in zip(weights, self.columns)
        )

    def _joined(self, pieces: Float[Array, "pieces fields"]) -> Float[Array, "sites fields"]:
        """Each row's sum, with its further pieces added to its first."""
        if not len(self.owners):
            return pieces
        return pieces[: self.size] + sum_by_row(pieces[self.size :], self.owners, self.size)

    def times(self, weights: EitherArray, f: Float[Array, "... sites"]) -> Array:
        """The product with each field, given a weight for each entry."""

        def plain(weights: Array, x: Array) -> Array:
            return self._joined(self._pieces(weights, x))

        def fenced(weights: Array, x: Array) -> Array:
            return self._joined(fence(self._pieces)(weights, x))

        # jit keeps the indices out of custom_vmap's operands, which a batched branch would widen.
        fast = custom_vmap(jax.jit(fenced))

        @fast.def_vmap
        def side_by_side(count: int, is_batched: list[bool], weights: Array, x: Array) -> tuple:
            """A batch is more fields, so that one read by index serves them all."""
            if is_batched[0]:
                return jax.vmap(fenced, (0, 0 if is_batched[1] else None))(weights, x), True
            sums = fast(weights, jnp.moveaxis(x, 0, 1).reshape(self.size, -1))
            return jnp.moveaxis(sums.reshape(self.size, count, -1), 1, 0), True

        laid = jnp.asarray(namespace(weights).append(weights, 0)[self.entries].astype(f.dtype))
        fields = jnp.asarray(f).reshape(-1, self.size).T
        return undifferentiated(fast, plain)(laid, fields).T.reshape(f.shape)
