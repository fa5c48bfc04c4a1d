"""The sparse product against SciPy's, on the patterns that commuting has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.space.sparse import Pattern

SIZE = 90
RNG = np.random.default_rng(0)
LENGTHS = {
    "even": np.full(SIZE, 5),
    "none": np.zeros(SIZE, int),
    "a hub": np.append(SIZE, np.ones(SIZE - 1, int)),
    "cities and empty rows": np.minimum(RNG.lognormal(1, 1.5, SIZE), SIZE).astype(int),
}


def pattern(lengths):
    """With its entries in no order, and as a function from weights to a dense matrix."""
    rows = np.repeat(np.arange(SIZE), lengths)
    columns = np.concatenate([RNG.permutation(SIZE)[:n] for n in lengths])
    order = RNG.permutation(len(rows))
    rows, columns = rows[order], columns[order]

    def dense(weights):
        return scipy.sparse.coo_array((weights, (rows, columns)), (SIZE, SIZE)).toarray()

    return Pattern(SIZE, rows, columns), rows, columns, dense


@pytest.mark.parametrize("lengths", LENGTHS.values(), ids=LENGTHS)
def test_a_product_is_right_alone_and_in_any_batch(lengths):
    matrix, rows, _, dense = pattern(lengths)
    weights, f = RNG.random((2, len(rows)), np.float32), RNG.random((2, 3, SIZE), np.float32)
    first, each = f @ dense(weights[0]).T, np.stack([x @ dense(w).T for w, x in zip(weights, f)])
    by_field = jax.vmap(jax.vmap(matrix.times, (None, 0)), (None, 1), 1)
    np.testing.assert_allclose(matrix.times(weights[0], f), first, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(by_field)(weights[0], f), first, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.vmap(matrix.times))(weights, f), each, rtol=1e-5)


def test_an_accelerator_gets_the_same_product_without_a_scatter():
    matrix, rows, _, dense = pattern(LENGTHS["cities and empty rows"])
    weights, f = RNG.random(len(rows), np.float32), RNG.random((3, SIZE), np.float32)
    with as_on_an_accelerator():
        program = jax.jit(lambda f: matrix.times(weights, f))
        assert "scatter" not in program.lower(f).as_text()
        np.testing.assert_allclose(program(f), f @ dense(weights).T, rtol=1e-5)


def test_a_product_has_its_derivatives_in_the_weights_and_the_field():
    matrix, rows, columns, dense = pattern(LENGTHS["cities and empty rows"])
    weights, (f, seen) = RNG.random(len(rows), np.float32), RNG.random((2, SIZE), np.float32)
    slopes = jax.jit(jax.grad(lambda w, f: jnp.dot(seen, matrix.times(w, f)), (0, 1)))(weights, f)
    np.testing.assert_allclose(slopes[0], seen[rows] * f[columns], rtol=1e-5)
    np.testing.assert_allclose(slopes[1], seen @ dense(weights), rtol=1e-5)
