import jax.numpy as jnp
import numpy as np
import pytest
from reference import generator, grid_hops

import jaxgrid as jg

START = jg.Counts({"S": 99, "I": 1})


@pytest.mark.parametrize(
    "shape, mu", [((5,), 0.01), ((12, 10), 0.002), ((12, 10), 0.0), ((5, 4, 3), 0.01)]
)
def test_reproduction_number_is_the_dense_spectral_radius(shape, mu):
    beta, alpha = np.random.default_rng(0).uniform(0.1, 1, (2, *shape))
    flow = generator(grid_hops(shape)).toarray()
    latent = np.linalg.inv(0.5 * np.eye(beta.size) - 2 * mu * flow) * 0.5
    matrix = np.diag(beta.ravel()) @ np.linalg.inv(np.diag(alpha.ravel()) - mu * flow) @ latent
    model = jg.seir(jg.Grid(shape), beta, alpha, 0.5, {"E": 2 * mu, "I": mu})
    assert jg.theory.reproduction_number(model, START) == pytest.approx(
        np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-5
    )


def test_reproduction_number_in_special_cases():
    grid = jg.Grid(60, mask=np.arange(60) != 7)
    immune = jg.Counts({"S": 59, "I": 1, "R": 40})
    assert jg.theory.reproduction_number(jg.sir(grid, 0.5, 0.25, 0.1), immune) == pytest.approx(
        1.2, rel=1e-5
    )
    assert jg.theory.reproduction_number(jg.si(grid, 0.5, 0.1), START) == np.inf
    beta = np.linspace(0.1, 0.9, 6)
    markov = jg.theory.reproduction_number(jg.sir(jg.Grid(6), beta, 0.25, 0.01), START)
    aged = jg.varying_infectivity(jg.Grid(6), beta, jg.Infectivity.constant(4.0), mu=0.01)
    assert jg.theory.reproduction_number(aged, START) == pytest.approx(markov, rel=2e-3)


def spark(x, y):
    return 0.3 * jnp.maximum(1 - ((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.04, 0)


LATTICE = jg.sir(
    jg.Grid((64, 64), "periodic"), 1.8, 1.0, contact=jg.KernelContact(lambda r: r < 0.2, 0.0)
)
SPARK = jg.Densities({"S": lambda x, y: 1 - spark(x, y), "I": spark}, draw="one_per_site")


def test_the_first_infectives_and_beta_come_back_from_the_survivors():
    survivors, first = (
        jg.theory.final_survivors(LATTICE, SPARK),
        np.asarray(LATTICE.space.average(spark)),
    )
    np.testing.assert_allclose(jg.theory.initial_infectives(LATTICE, survivors), first, atol=1e-4)
    assert jg.theory.infection_strength(
        LATTICE.with_params(beta=7.0), survivors, first == 0
    ) == pytest.approx(1.8, rel=1e-4)
    with pytest.raises(ValueError, match="long jg.solve"):
        jg.theory.final_survivors(LATTICE.with_params(mu=0.1), SPARK)
