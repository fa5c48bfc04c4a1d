import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgrid.random import tree

weights_of = jax.jit(jax.vmap(tree.weight, (None, 0)))
picks = jax.jit(jax.vmap(tree.pick, (None, 0, None)), static_argnums=2)
add = jax.jit(tree.add)


@pytest.mark.parametrize("leaves", [1, 16, 17, 70, 256, 300])
@given(st.integers(0, 999))
def test_each_leaf_owns_as_many_marks_as_it_weighs_after_any_changes(leaves, seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 4, leaves, np.int32)
    sums = jax.jit(tree.build)(weights.copy())  # JAX may still be reading it when it changes below
    for leaf in np.uint32([0, leaves - 1, *rng.integers(leaves, size=8)]):
        new = rng.integers(0, 4, dtype=np.int32)
        sums, weights[leaf] = add(sums, leaf, new - weights[leaf]), new
    np.testing.assert_array_equal(weights_of(sums, np.arange(leaves, dtype=np.uint32)), weights)
    picked = picks(sums, np.arange(3 * leaves, dtype=np.int32), leaves)
    np.testing.assert_array_equal(
        np.asarray(picked)[: weights.sum()], np.repeat(np.arange(leaves), weights)
    )
