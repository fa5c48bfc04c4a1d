"""The kernel by site, where infectives make attempts on other sites.

Small models go to the direct method, so these tests take that limit away.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import chi_square, grid_hops, master_equation, share, sir_events

import jaxgrid as jg
from jaxgrid.engines.kernels import exact

pytestmark = [pytest.mark.slow, pytest.mark.runs("kernel by site")]

FIRST = np.array([[2, 1, 0], [1, 0, 0], [0, 0, 0]])
BETA, ALPHA, MU = np.array([1.5, 0.7, 2.0]), np.array([0.4, 0.9, 0.2]), (0.03, 0.08, 0.0)
MATRIX = np.array([[0.5, 0.0, 0.9], [0.8, 0.0, 0.1], [0.2, 0.6, 1.3]])
FADING = np.exp(-np.abs(np.subtract.outer(np.arange(3), np.arange(3))))
KERNEL = jg.Exact(backend="kernel")


@pytest.fixture(autouse=True, scope="module")
def no_model_is_small():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact, "MOST_RATES_AN_EVENT", 0)
        jax.clear_caches()
        yield
    jax.clear_caches()


def by_a_kernel(weights, gamma):
    return lambda i, b: share(weights @ i, (b > 0) * (4 / 3) ** (1 - gamma) * b**gamma)


def shared_out(weights):
    return lambda i, b: weights @ share(i, weights.T @ b)


RULES = {
    "a matrix": (jg.KernelContact(MATRIX, 0.5), by_a_kernel(MATRIX, 0.5)),
    "a function": (
        jg.KernelContact(lambda r: np.exp(-3 * r)),
        by_a_kernel(FADING / FADING.sum(axis=1, keepdims=True), 1.0),
    ),
    "shared by a matrix": (jg.SharedContact(MATRIX), shared_out(MATRIX)),
    "shared by a keyword": (
        jg.SharedContact(jg.Kernel(lambda r, fall: jnp.exp(-fall * r), fall=3.0)),
        shared_out(FADING),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_it_has_the_law_of_the_master_equation_and_not_that_of_a_rate_five_percent_off(name):
    contact, force = RULES[name]
    model = jg.sir(jg.Grid(3), BETA, ALPHA, dict(zip("SI", MU)), contact)
    options = {"replicas": 60_000, "seed": 1, "method": KERNEL, "keep_fields": True}
    runs = jg.simulate(model, jg.Counts(dict(zip("SIR", FIRST))), [0.4, 1.5], **options)

    def law(beta):
        return master_equation(FIRST, sir_events(beta, ALPHA, force), grid_hops((3,)), MU, 1.5)

    assert chi_square(runs, law(BETA)) > 1e-3
    assert chi_square(runs, law(1.05 * BETA)) < 1e-3


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_each_replica_reaches_each_site_of_a_masked_grid_by_its_own_width(boundary):
    """One infective, whose cases infect nobody: a site's are binomial, at the force on it."""
    shape, origin, people = (5, 4), (1, 0), 10**6
    inside = np.ones(shape, bool)
    inside[2, 1] = False
    kernel = jg.Kernel("exp(-r / width)", width=1.0, reach=2.5)
    events = {"infection": jg.Infection("S", "E", "I", 3000.0, jg.KernelContact(kernel))}
    model = jg.Model(jg.Grid(shape, boundary, extent=shape, mask=inside), "SEI", events, {})
    ill = np.zeros(shape, int)
    ill[origin] = 1
    start = jg.Counts({"S": people * inside, "I": ill})
    widths = np.tile([0.5, 2.0], 20)
    options = {"replicas": 40, "seed": 0, "method": KERNEL, "keep_fields": True}
    runs = jg.simulate(model, start, [1.0], vary={"width": widths}, **options)

    places = np.array(list(np.ndindex(shape)))
    gaps = np.abs(places[:, None] - places)
    if boundary == "periodic":
        gaps = np.minimum(gaps, shape - gaps)
    distances = np.linalg.norm(gaps, axis=-1)
    for width in (0.5, 2.0):
        weights = np.exp(-distances / width) * (distances <= 2.5) * inside.ravel()
        force = 3000 * weights @ ill.ravel() / weights.sum(axis=1) * inside.ravel()
        cases = runs.fields["E"][widths == width].sum(axis=0).ravel()
        np.testing.assert_array_less(np.abs(cases - 20 * force), 4.5 * np.sqrt(20 * force) + 0.5)


def test_a_shared_contact_finds_the_few_within_reach_beside_a_far_larger_site():
    """Rejection then fails, and the whole kernel is gone through."""
    weights = np.array([[1.0, 0, 0], [3, 1, 0], [0, 0, 1]])
    events = {"infection": jg.Infection("S", "E", "I", 1.0, jg.SharedContact(weights))}
    model = jg.Model(jg.Network(weights), "SEI", events, {})
    start = jg.Counts({"S": [9, 20, 10**8], "I": [1, 0, 0]})
    runs = jg.simulate(model, start, [5.0], replicas=20_000, seed=0, method=KERNEL)
    force = np.array([1, 3, 0]) / (10 + 3 * 20)
    np.testing.assert_allclose(runs.mean["E"][0], [9, 20, 0] * -np.expm1(-5 * force), rtol=0.03)


def test_a_ceiling_rises_with_births_and_outputs_change_no_replica():
    """S begins at zero. With γ = 0 and a constant force, E is Poisson."""
    events = {
        "birth": jg.Birth("S", 30.0),
        "infection": jg.Infection("S", "E", "I", 0.5, jg.KernelContact(np.ones((2, 2)), 0.0)),
    }
    model = jg.Model(jg.Network(np.ones((2, 2))), "SEI", events, {})
    start, options = jg.Counts({"I": [2, 0]}), {"replicas": 4000, "seed": 0, "method": KERNEL}
    cases = jg.simulate(model, start, [3.0], **options).totals["E"][:, -1]
    expected = 2 * 30 * (3 + np.expm1(-3))
    assert abs(cases.mean() - expected) < 4 * np.sqrt(expected / 4000)
    often = jg.simulate(model, start, np.linspace(0.1, 3, 30), **options).totals["E"][:, -1]
    np.testing.assert_array_equal(often, cases)


def test_attempts_end_once_nobody_is_left_to_infect():
    model = jg.si(jg.Grid(4), 1.0, contact=jg.KernelContact(lambda r: r < 0.3))
    start = jg.Counts({"S": 1000, "I": [1, 0, 0, 0]})
    runs = jg.simulate(model, start, [1e12], replicas=2, seed=0, method=KERNEL)
    assert runs.totals["I"].ravel().tolist() == [4001, 4001]


def test_a_broken_rate_is_named():
    events = {"infection": jg.Infection("S", "I", "I", "5 - I", jg.KernelContact(MATRIX))}
    model = jg.Model(jg.Grid(3), "SI", events, {})
    with pytest.raises(jg.SimulationError, match="infection"):
        jg.simulate(
            model, jg.Counts({"S": 50, "I": [6, 0, 0]}), [9], replicas=2, seed=0, method=KERNEL
        )
