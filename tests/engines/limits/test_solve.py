import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from marks import some_slow
from reference import corner_start, generator, grid_hops, patch_ode, share, sir_events, stacked

import jaxgrid as jg

TS, MU = np.array([5.0, 20.0, 40.0]), (0.002, 0.005, 0.0)


def uneven(space):
    rng = np.random.default_rng(0)
    beta = 0.4 + 0.4 * rng.random(space.shape)
    first = corner_start(space.shape, rng.integers(500, 1000, space.shape))
    first = {name: counts * space.inside for name, counts in first.items()}
    rows = [first["S"].ravel(), first["I"].ravel(), np.zeros(space.size)]
    return beta, jg.Counts(first), rows


MASK = np.ones((6, 5), bool)
MASK[2, :4] = False
ONE_WAY = np.roll(np.eye(7), 1, axis=1) * np.geomspace(1, 1e4, 7)
SPACES = {
    **{
        f"{shape} {boundary}": (jg.Grid(shape, boundary), grid_hops(shape, boundary == "periodic"))
        for shape in [(40,), (12, 9), (4, 5, 3)]
        for boundary in ("neumann", "periodic")
    },
    "mask": (jg.Grid((6, 5), extent=0.2, mask=MASK), grid_hops((6, 5), extent=0.2, mask=MASK)),
    "grid as network": (jg.Network(grid_hops((12, 9))), grid_hops((12, 9))),
    "stiff one-way": (jg.Network(ONE_WAY), ONE_WAY),
}
REPEATS = "(40,) periodic", "(12, 9) neumann", "(4, 5, 3) periodic", "grid as network"


@pytest.mark.parametrize("name", some_slow(SPACES, *REPEATS))
def test_solve_agrees_with_scipy(name):
    space, hops = SPACES[name]
    beta, start, rows = uneven(space)
    limit = jg.solve(jg.sir(space, beta, 0.25, dict(zip("SI", MU))), start, TS)
    true = patch_ode(rows, sir_events(beta.ravel(), 0.25), hops, MU, TS)
    np.testing.assert_allclose(stacked(limit.fields), true, atol=1e-4 * 750)
    np.testing.assert_allclose(limit.totals["recovery"], limit.totals["R"], rtol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_contact_at_a_distance_agrees_with_scipy(shared):
    grid = jg.Grid((6, 5), mask=MASK)
    points = np.stack(grid.coordinates, -1).reshape(-1, 2)
    weights = np.exp(-6 * np.linalg.norm(points[:, None] - points, axis=-1)) * MASK.ravel()
    beta, start, rows = uneven(grid)
    per_site = np.sum(rows) / MASK.sum()

    def force(i, b):
        if shared:
            return weights @ share(i, weights.T @ b)
        return share(weights @ i / weights.sum(axis=1), np.sqrt(per_site * b))

    kernel = jg.Kernel(lambda r, decay: jnp.exp(-decay * r), decay=1.0)
    contact = jg.SharedContact(kernel) if shared else jg.KernelContact(kernel, 0.5)
    limit = jg.solve(jg.sir(grid, beta, 0.25, contact=contact).with_params(decay=6.0), start, TS)
    true = patch_ode(rows, sir_events(beta.ravel(), 0.25, force), 0 * weights, MU, TS)
    np.testing.assert_allclose(stacked(limit.fields), true, atol=1e-4 * 750)


@pytest.mark.parametrize(
    "solver", [diffrax.Tsit5(), diffrax.Euler(), diffrax.Kvaerno3()], ids=lambda s: type(s).__name__
)
@pytest.mark.slow
def test_any_diffrax_solver(solver):
    grid = jg.Grid(16)
    beta, start, rows = uneven(grid)
    limit = jg.solve(jg.sir(grid, beta, 0.25, dict(zip("SI", MU))), start, TS, solver=solver)
    true = patch_ode(rows, sir_events(beta, 0.25), grid_hops((16,)), MU, TS)
    np.testing.assert_allclose(stacked(limit.fields), true, atol=5)


@pytest.mark.slow
def test_the_heat_equation_on_a_thousand_sites():
    grid = jg.Grid(1000)
    wave = np.cos(np.pi * grid.coordinates[0])
    limit = jg.solve(jg.si(grid, 0.0, 1.0), jg.Densities({"S": 1 + wave}), [0.1, 10.0])
    np.testing.assert_allclose(
        limit.fields["S"], 1 + np.exp(-(np.pi**2) * limit.ts[:, None]) * wave, atol=2e-5
    )
    assert limit.steps < 10


@pytest.mark.slow
def test_one_way_migration_is_the_matrix_exponential():
    limit = jg.solve(jg.si(jg.Network(ONE_WAY), 0.0, 0.5), jg.Counts({"S": np.eye(7)[0]}), [3.0])
    np.testing.assert_allclose(
        limit.fields["S"][0], scipy.linalg.expm(1.5 * generator(ONE_WAY).toarray())[:, 0], rtol=1e-4
    )


@pytest.mark.slow
def test_a_front_grows_from_one_infective_in_1e8():
    ts = np.array([60.0, 72.0, 90.0])
    true = patch_ode([[1e8], [1], [0]], sir_events(0.5, 0.25), np.zeros((1, 1)), MU, ts)
    for start, scale in (
        (jg.Counts({"S": 1e8, "I": 1}), 1),
        (jg.Densities({"S": 1, "I": 1e-8}), 1e8),
    ):
        limit = jg.solve(jg.sir(jg.WellMixed(), 0.5, 0.25), start, ts)
        np.testing.assert_allclose(scale * stacked(limit.fields), true, atol=1e4)


@pytest.mark.slow
def test_rounding_seeds_no_outbreak_ahead_of_a_sharp_front():
    start = jg.Densities(corner_start((128, 128), 1.0, 0.1))
    limit = jg.solve(jg.sir(jg.Grid((128, 128)), 1.0, 0.25, 2e-5), start, [60.0])
    assert limit.fields["R"].mean() == pytest.approx(0.120572, abs=1e-5)
    assert limit.fields["R"][0, -1, -1] < 1e-12


@pytest.mark.slow
def test_steps_do_not_grow_as_the_mesh_shrinks():
    def spark(x, y):
        return 0.01 * np.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.005)

    start = jg.Densities({"S": lambda x, y: 1 - spark(x, y), "I": spark})
    coarse, fine = (
        jg.solve(jg.sir(jg.Grid((n, n)), 0.5, 0.25, 1e-3), start, [60.0]) for n in (32, 128)
    )
    assert fine.steps <= 1.2 * coarse.steps
    assert fine.fields["R"].mean() == pytest.approx(0.75261, abs=1e-4)


@pytest.mark.parametrize(
    "space",
    [jg.Grid((6, 5)), jg.Grid((6, 5), mask=MASK)],
    ids=["grid", "mask"],
)
@pytest.mark.slow
def test_gradients_match_finite_differences_with_empty_sites(space):
    people = np.where(np.arange(6)[:, None] < 4, 100, 0) * space.inside
    start = jg.Counts(corner_start((6, 5), people))

    def outcome(model):
        return jg.solve(model, start, TS).fields["R"][1, :2].sum()

    model = jg.sir(space, jg.Schedule([0, 8], [0.7, 0.4]), 0.25, {"I": 0.005})
    leaves, tree = jax.tree.flatten(model)
    backward = jax.tree.leaves(jax.grad(outcome)(model))
    direction = [
        np.random.default_rng(k).normal(size=np.shape(x)) * x for k, x in enumerate(leaves)
    ]
    up, down = (
        outcome(tree.unflatten([x + h * d for x, d in zip(leaves, direction)]))
        for h in (0.01, -0.01)
    )
    forward = jax.jvp(outcome, (model,), (tree.unflatten(direction),))[1]
    np.testing.assert_allclose(forward, (up - down) / 0.02, rtol=3e-3)
    assert sum(np.vdot(g, d) for g, d in zip(backward, direction)) == pytest.approx(
        float(forward), rel=1e-3
    )


@pytest.mark.slow
def test_vmap_and_float64():
    with jax.enable_x64(True):
        model, start = jg.sir(jg.WellMixed(), 0.0, 1.0), jg.Counts({"I": 1})
        ill = jax.vmap(
            lambda a: jg.solve(model.with_params(alpha=a), start, [2.0], rtol=1e-11).totals["I"][0]
        )(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(ill, np.exp([-1, -4]), rtol=1e-8)


@pytest.mark.slow
def test_a_failed_solve_says_what_to_change():
    model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 99, "I": 1})
    with pytest.raises(jg.SimulationError, match="raise max_steps"):
        jg.solve(model, start, [100.0], max_steps=3)
    assert np.isnan(
        jax.jit(lambda: jg.solve(model, start, [100.0], max_steps=3))().totals["I"]
    ).all()
    boom = jg.Model(jg.WellMixed(), ("X",), {"birth": jg.Birth("X", "nu", "X")}, {"nu": 1.0})
    with pytest.raises(jg.SimulationError, match="finite"):
        jg.solve(boom, jg.Counts({"X": 1}), [200.0])


@pytest.mark.slow
def test_a_batch_and_a_gradient_on_a_sparse_network_with_a_hub():
    links = np.roll(np.eye(140), 1, axis=1)
    links[1:, 0] = 0.5
    model = jg.sir(jg.Network(links), 0.5, 0.25, mu={"I": 0.02}).stratify("age", ["a", "b"])
    start = jg.Counts({"S": 1000, "I": 5})

    def recovered(beta):
        return jg.solve(model.with_params(beta=beta), start, [10.0]).totals["R"][0]

    batch = jax.vmap(recovered)(np.array([0.4, 0.5]))
    assert batch[1] == pytest.approx(float(recovered(0.5)), rel=1e-3)
    assert jax.grad(recovered)(0.45) == pytest.approx(float(batch[1] - batch[0]) / 0.1, rel=0.03)
