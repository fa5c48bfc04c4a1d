import jax
import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.samplers.leap import landing

MASK = np.random.default_rng(0).random((9, 11)) < 0.7
GRIDS = {
    "line": jg.Grid(70),
    "closed": jg.Grid((2, 3, 12)),
    "periodic": jg.Grid((2, 3, 12), "periodic"),
    "masked": jg.Grid(MASK.shape, mask=MASK),
    "masked and periodic": jg.Grid(MASK.shape, "periodic", mask=MASK),
}


@pytest.mark.parametrize("landed", [landing.by_index, landing.by_shifts])
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_each_site_receives_those_whom_the_axis_sends_there(grid, landed):
    origins = np.concatenate([route.origins for route in grid.routes])
    forward, backward = np.random.default_rng(1).integers(0, 10**6, (2, 3, grid.size), np.int32)
    tape = np.concatenate([forward, backward], axis=1)
    run = jax.jit(lambda jump, *people: landed(origins, jump, *people))
    for jump, sides in enumerate(origins):
        np.testing.assert_array_equal(run(jump, forward, backward), tape[:, sides].sum(axis=1))
