"""Long studies beside `tests/engines/test_infectivity.py`."""

import numpy as np
import pytest
import scipy.optimize
from engines.test_infectivity import CURVES, EXPONENTIAL
from reference import assert_mean

import jaxgrid as jg


@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()], ids=str)
@pytest.mark.runs("carriers", "cohorts")
def test_ensembles_approach_the_renewal_limit(method):
    contact = jg.KernelContact(lambda r: np.exp(-8 * r), gamma=0.5)
    model = jg.varying_infectivity(
        jg.Grid(6), 0.6, CURVES["hump"], EXPONENTIAL, {"S": 0.002, "I": 0.01}, contact
    )
    densities, ts, errors = (
        {"S": lambda x: 0.5 + x, "I": lambda x: 0.1 * (x < 0.3)},
        [4.0, 10.0],
        [],
    )
    limit = jg.solve(model, jg.Densities(densities), ts).fields
    for people in (100, 10_000):
        runs = jg.simulate(
            model,
            jg.Densities(densities, people),
            ts,
            replicas=40,
            seed=0,
            method=method,
            keep_fields=True,
        )
        gaps = [runs.fields[key] / people - limit[key] for key in ("S", "I", "infectivity")]
        errors.append(np.sqrt(np.mean(np.square(gaps), axis=(1, 2, 3))))
    np.testing.assert_array_less(errors[1], errors[0] / 7)


@pytest.mark.runs("cohorts")
def test_the_leap_keeps_the_chance_of_extinction():
    start = jg.Counts({"S": 9999, "I": 1})
    for law, chance in ((EXPONENTIAL, 0.5), (CURVES["fixed"], 0.2032)):
        model = jg.varying_infectivity(jg.WellMixed(), 0.5, law)
        runs = jg.simulate(model, start, [50.0], replicas=10_000, seed=0)
        assert np.mean(runs.final_size() < 100) == pytest.approx(chance, abs=0.02)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.runs("carriers", "cohorts")
def test_curves_of_equal_area_have_the_same_final_size(name):
    model, start = (
        jg.varying_infectivity(jg.WellMixed(), 0.5, CURVES[name]),
        jg.Counts({"S": 1980, "I": 20}),
    )
    survivors = scipy.optimize.brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.5)
    assert jg.solve(model, start, [150.0]).totals["S"][0] / 2000 == pytest.approx(
        survivors, abs=5e-4
    )
    assert jg.theory.final_survivors(model, start) == pytest.approx(survivors, abs=5e-4)
    assert jg.theory.reproduction_number(model, start) == pytest.approx(2, rel=1e-3)
    for method in (jg.Exact(), jg.TauLeap()):
        runs = jg.simulate(model, start, [150.0], replicas=300, seed=0, method=method)
        assert_mean(runs.totals["S"][:, 0] / 2000, survivors, bias=0.005)
