"""The tricks played on the compiler change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgrid.core.compiler import put_each
from jaxgrid.random.draws import binomial


@pytest.mark.parametrize("sites", [3, 20])
def test_draws_for_many_short_rows_equal_those_for_one_long_row(sites):
    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(100, sites), dtype=np.uint32)
    n, p = rng.integers(50, size=words.shape, dtype=np.int32), rng.random(sites, np.float32)
    by_row = jax.vmap(binomial, (0, 0, None))(words, n, p)
    whole = binomial(words.ravel(), n.ravel(), np.tile(p, 100))
    np.testing.assert_array_equal(by_row.ravel(), whole)


def test_each_replica_writes_at_its_own_index_under_nested_vmaps():
    indices = np.array([[0, 3, 1], [2, 2, 0]])

    def one(index):
        return put_each([jnp.zeros(4, jnp.int32)], index, [index + 1])[0]

    written = jax.vmap(jax.vmap(one))(indices)
    np.testing.assert_array_equal(written, np.eye(4)[indices] * (indices + 1)[..., None])
