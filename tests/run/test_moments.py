import functools

import numpy as np
import pytest

from jaxgrid.run.moments import BLOCK, NO_MOMENTS, Moments


@pytest.mark.parametrize("shape", [(2, 3), (3, 5, BLOCK // 4 + 1)])
@pytest.mark.parametrize("merge", [Moments.merged, Moments.absorbing])
def test_merged_batches_have_the_moments_of_all_their_replicas(merge, shape):
    values = np.random.default_rng(0).normal(1e6, 3, (9, *shape))
    batches = [Moments(len(x), x.mean(0), len(x) * x.var(0)) for x in np.split(values, [1, 6])]
    batches[0].mean.flags.writeable = False  # as one from a cluster may be
    whole = functools.reduce(merge, batches, NO_MOMENTS)
    assert whole.count == 9
    np.testing.assert_allclose(whole.mean, values.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(whole.squares, 9 * values.var(axis=0), rtol=1e-8)
