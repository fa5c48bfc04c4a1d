"""The tricks played on the compiler change no result."""

import jax
import numpy as np
import pytest

from jaxgrid.random.draws import binomial


@pytest.mark.parametrize("sites", [3, 20])
def test_draws_for_many_short_rows_equal_those_for_one_long_row(sites):
    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(100, sites), dtype=np.uint32)
    n, p = rng.integers(50, size=words.shape, dtype=np.int32), rng.random(sites, np.float32)
    by_row = jax.vmap(binomial, (0, 0, None))(words, n, p)
    whole = binomial(words.ravel(), n.ravel(), np.tile(p, 100))
    np.testing.assert_array_equal(by_row.ravel(), whole)
