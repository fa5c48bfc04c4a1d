import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from reference import generator, grid_hops

import jaxgrid as jg

RNG = np.random.default_rng(0)
MASK = RNG.random((6, 7)) > 0.25
ONE_WAY = RNG.random((9, 9)) * (RNG.random((9, 9)) > 0.6) * (1 - np.eye(9))
RING = scipy.sparse.eye_array(600, k=1) + scipy.sparse.eye_array(600, k=-599)
SPACES = {
    "closed": (jg.Grid((5, 40), extent=(1, 2)), grid_hops((5, 40), extent=(1, 2))),
    "periodic": (jg.Grid((2, 3, 7), "periodic"), grid_hops((2, 3, 7), True)),
    "masked": (jg.Grid((6, 7), mask=MASK), grid_hops((6, 7), mask=MASK)),
    "one-way": (jg.Network(ONE_WAY), ONE_WAY),
    "sparse": (jg.Network(RING), RING),
}


@pytest.mark.parametrize("x64, tolerance", [(False, 2e-5), (True, 1e-10)])
@pytest.mark.parametrize("name", SPACES)
@pytest.mark.slow
def test_the_semigroup_and_its_transpose_match_the_matrix_exponential(name, x64, tolerance):
    space, hops = SPACES[name]
    flow, u = generator(hops).toarray(), np.random.default_rng(1).random((2, space.size))
    np.testing.assert_allclose(space.hops.toarray(), scipy.sparse.csr_array(hops).toarray())
    with jax.enable_x64(x64):
        for z in (0.0, 1e-4, 0.02, 0.3, 30.0):
            exact = scipy.linalg.expm(z * flow)
            np.testing.assert_allclose(space.flow(z, u), u @ exact.T, atol=tolerance)
            np.testing.assert_allclose(space.flow(z, u, True), u @ exact, atol=tolerance)


@pytest.mark.parametrize("name", ["closed", "masked", "one-way"])
@pytest.mark.slow
def test_the_semigroup_has_two_right_derivatives(name):
    space, hops = SPACES[name]
    flow, (u, w) = generator(hops).toarray(), np.random.default_rng(1).random((2, space.size))

    def weighted(z):
        return w @ space.flow(z, z * u)

    moved = scipy.linalg.expm(0.05 * flow) @ u
    with jax.enable_x64(True):
        assert jax.grad(weighted)(0.05) == pytest.approx(w @ (moved + 0.05 * flow @ moved))
        assert jax.hessian(weighted)(0.05) == pytest.approx(
            w @ flow @ (2 * moved + 0.05 * flow @ moved)
        )


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_a_fine_grid_spreads_as_the_matrix_exponential_does_at_any_width(boundary):
    shape, rng = (256, 270), np.random.default_rng(0)
    lines = [jg.Grid(n, boundary, float(n)).hops for n in shape]
    spectra = [np.linalg.eigh(generator(hops).toarray()) for hops in lines]
    grid, u = jg.Grid(shape, boundary, shape), rng.random(shape) ** 40
    corner = np.eye(1, grid.size)[0]
    for z in (0.0, 0.5, 17.0, 18.0, 30.0, 45.0, 80.0, 450.0, 2000.0):  # each way of `Grid._flow`
        down, across = ((v * np.exp(z * w)) @ v.T for w, v in spectra)
        exact = down @ u @ across
        moved, spread = np.asarray(grid.flow(z, np.stack([u.ravel(), corner])))
        np.testing.assert_allclose(moved.reshape(shape), exact, atol=5e-7)
        # No rounding noise where nobody can have come: it would grow into an epidemic.
        assert z > 80 or abs(spread.reshape(shape)[128, 135]) < 1e-30


def test_the_far_tail_of_the_heat_kernel_keeps_its_relative_precision():
    spread = jg.Grid(201, extent=201.0).flow(3.0, np.eye(201)[100])
    np.testing.assert_allclose(spread[100:135], scipy.special.ive(np.arange(35), 6.0), rtol=1e-4)


@pytest.mark.parametrize(
    "shape, boundary, reach",
    [
        ((50,), "neumann", 0.21),
        ((20, 18), "periodic", 0.31),
        ((6, 5, 4), "neumann", 0.51),
        ((8, 8), "periodic", 2.0),
        ((128, 128), "neumann", 0.3),
        ((128, 128), "periodic", 0.3),
    ],
)
def test_a_kernel_reaches_exactly_as_far_as_it_should(shape, boundary, reach):
    """The last two go through the FFT, with one infective far from 10^8."""

    def kernel(r):
        return (r < reach) * (2 - r)

    grid, field = jg.Grid(shape, boundary), np.zeros(shape)
    sources = {(1,) * len(shape): 1e8, tuple(n // 2 + 1 for n in shape): 1.0}
    expected = np.zeros(shape)
    for site, count in sources.items():
        field[site] = count
        gaps = [np.abs(x - x[site]) for x in grid.coordinates]
        gaps = [np.minimum(gap, 1 - gap) if boundary == "periodic" else gap for gap in gaps]
        expected += count * kernel(np.sqrt(sum(gap**2 for gap in gaps))) / 2
    weights = jg.SharedContact(kernel).laid_on(grid).weights
    found = weights.coupling.apply(weights.fixed, jax.numpy.ravel(field)).reshape(shape)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_densities_are_averaged_over_cells():
    averaged = jg.Grid((2, 1), extent=(2.0, 3.0)).average(lambda x, y: x**2 * y)
    np.testing.assert_allclose(averaged[:, 0], [1.5 / 3, 1.5 * 7 / 3])


def test_a_network_from_edges():
    edges = pd.DataFrame({"a": ["x", "y", "x"], "b": ["y", "z", "y"], "w": [1.0, 2.0, 0.5]})
    network = jg.Network.from_edges(edges, "a", "b", "w", two_way=True)
    assert network == jg.Network([[0, 1.5, 0], [1.5, 0, 2], [0, 2, 0]], names=list("xyz"))
    with pytest.raises(ValueError, match="'z' is not one of"):
        jg.Network.from_edges(edges, "a", "b", "w", names=["x", "y"])


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.sampled_from(["neumann", "periodic"]),
    st.integers(0, 99),
)
def test_movers_reach_the_next_site_along_an_axis_or_stay(shape, boundary, seed):
    rng = np.random.default_rng(seed)
    inside = rng.random(shape) < 0.8
    inside.flat[0] = True
    grid = jg.Grid(shape, boundary, mask=inside)
    forward, back = rng.integers(0, 1000, (2, 2, *shape), np.int32) * inside
    for axis, route in zip(np.flatnonzero(np.array(shape) > 1), grid.routes, strict=True):
        expected = np.zeros_like(forward)
        for site in np.ndindex(*shape):
            for step, movers in ((1, forward), (-1, back)):
                to = list(site)
                to[axis] = (site[axis] + step) % shape[axis]
                crosses_the_edge = to[axis] != site[axis] + step
                if not inside[*to] or (crosses_the_edge and boundary == "neumann"):
                    to = site
                expected[:, *to] += movers[:, *site]
        tape = np.concatenate([forward.reshape(2, -1), back.reshape(2, -1)], axis=1)
        arrivals = tape[:, route.origins[0]].sum(axis=1)
        np.testing.assert_array_equal(arrivals, expected.reshape(2, -1))
