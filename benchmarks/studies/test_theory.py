"""Long studies beside `tests/theory/test_theory.py`."""

import numpy as np
import pytest
from reference import assert_mean
from theory.test_theory import LATTICE, SPARK, spark

import jaxgrid as jg


def test_both_laws_of_large_numbers_have_their_orders():
    study = jg.theory.convergence_study(
        lambda n: jg.sir(jg.Grid(n), lambda x: 0.6 + 0.3 * np.cos(np.pi * x), 0.25, 0.004),
        {"S": 0.9, "I": lambda x: 0.05 * (1 + np.cos(2 * np.pi * x))},
        [4.0, 8.0],
        sites=[8, 16],
        per_site=[100, 1000, 10_000],
        reference=256,
        replicas=24,
        method=jg.Exact(),
    )
    assert study.slopes["per_site"] == pytest.approx(-0.5, abs=0.06)
    assert study.slopes["mesh"] == pytest.approx(2, abs=0.15)
    assert len(study.table) == 6 and "order in N" in repr(study)
    assert study.plot()[0].get_xscale() == "log"


@pytest.mark.runs("XLA by site")
def test_the_final_size_equation_agrees_with_solve_and_with_ensembles():
    survivors = jg.theory.final_survivors(LATTICE, SPARK)
    np.testing.assert_allclose(
        jg.solve(LATTICE, SPARK, [60.0]).fields["S"][0], survivors, atol=1e-4
    )
    runs = jg.simulate(LATTICE, SPARK, [60.0], replicas=200, seed=0, method=jg.Exact())
    assert_mean(runs.totals["S"][:, 0], survivors.sum(), bias=0.005)
    first = np.asarray(LATTICE.space.average(spark))
    assert jg.theory.infection_strength(LATTICE, runs.mean["S"][0], first == 0) == pytest.approx(
        1.8, rel=0.02
    )


@pytest.mark.runs("XLA by site")
def test_the_mean_field_lattice_has_its_threshold_and_its_logarithmic_delay():
    grid, ts = jg.Grid((128, 128), "periodic"), np.append(np.arange(2, 9, 0.5), 40)
    model = jg.sir(grid, 2.0, 1.0, contact=jg.KernelContact(lambda r: 1.0, 0.0))

    def ensemble(beta, share):
        start = jg.Densities({"S": 1 - share, "I": share}, draw="one_per_site")
        return jg.simulate(
            model.with_params(beta=beta), start, ts, replicas=40, seed=0, method=jg.Exact()
        )

    assert ensemble(0.8, 0.002).totals["S"][:, -1].mean() / grid.size > 0.98
    assert ensemble(1.3, 0.002).totals["S"][:, -1].mean() / grid.size < 0.7
    few, many = ensemble(2.0, 0.002), ensemble(2.0, 0.016)
    assert_mean(few.totals["S"][:, -1] / grid.size, 0.203188, bias=0.005)
    assert few.peak_time().mean() - many.peak_time().mean() == pytest.approx(np.log(8), abs=0.3)
