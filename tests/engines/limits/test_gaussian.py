import numpy as np
import pytest
import scipy.linalg
from reference import assert_mean, generator, grid_hops

import jaxgrid as jg

GRID, TS = jg.Grid(4), [0.0, 3.0, 8.0]
WEIGHTS = np.array([1.0, 0.0, -0.5, 2.0])
DENSITIES = {"S": lambda x: 0.6 + x / 2, "I": lambda x: 0.2 * (x < 0.5)}
MU = {"S": 0.01, "I": 0.03}
CASES = {
    "sir fixed": (jg.sir(GRID, 0.8, 0.3, MU), "round"),
    "sir multinomial": (jg.sir(GRID, 0.8, 0.3, MU), "multinomial"),
    "seir fixed": (jg.seir(GRID, 0.8, 0.3, 0.6, MU), "round"),
    "seir multinomial": (jg.seir(GRID, 0.8, 0.3, 0.6, MU), "multinomial"),
    "kernel, network, schedule": (
        jg.sirs(
            jg.Network(np.triu(np.ones((4, 4))), positions=np.arange(0.125, 1, 0.25)),
            jg.Schedule([0, 4], [0.9, 0.3]),
            0.3,
            0.1,
            0.05,
            jg.KernelContact(lambda r: np.exp(-3 * r), 0.5),
        ),
        "multinomial",
    ),
}


def assert_second_moments(fields, gaussian):
    ill, cases = (np.asarray(fields[key], float) for key in ("I", "infection"))
    a, b = ill @ WEIGHTS, cases.sum(axis=-1)
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    assert_mean(a * a, gaussian.variance("I", WEIGHTS), bias=0.005)
    assert_mean(b * b, gaussian.variance("infection"), bias=0.005)
    assert_mean(a * b, gaussian.covariance("I", "infection", WEIGHTS), bias=0.005)


@pytest.mark.slow
def test_fast_migration_has_the_variance_of_independent_walkers():
    first = np.array([1000, 0, 0, 50])
    gaussian = jg.fluctuations(jg.si(GRID, 0.0, 5.0), jg.Counts({"S": first}), [0.01, 10.0])
    for t, variance in zip(gaussian.ts, gaussian.variance("S", WEIGHTS)):
        step = scipy.linalg.expm(5 * t * generator(grid_hops((4,))).toarray())
        assert variance == pytest.approx(
            first @ (WEIGHTS**2 @ step - (WEIGHTS @ step) ** 2), rel=1e-3
        )


@pytest.mark.slow
def test_one_per_site_and_births():
    start = jg.Densities({"S": 0.5, "I": 0.3}, draw="one_per_site")
    assert jg.fluctuations(jg.si(GRID, 0.0), start, [0.0]).variance("I")[0] == pytest.approx(
        4 * 0.21, rel=1e-4
    )
    events = {"birth": jg.Birth("X", "nu", "X"), "death": jg.Transition("X", None, "delta")}
    model = jg.Model(jg.WellMixed(), ("X",), events, {"nu": 0.1, "delta": 0.11})
    assert jg.fluctuations(model, jg.Counts({"X": 100}), [50.0]).variance("X")[0] == pytest.approx(
        22.387**2, rel=1e-3
    )


def test_varying_infectivity_is_referred_to_simulate():
    with pytest.raises(ValueError, match="jg.simulate"):
        jg.fluctuations(
            jg.varying_infectivity(GRID, 0.5, jg.Infectivity.hump(1, 3)), jg.Counts({"I": 1}), TS
        )
