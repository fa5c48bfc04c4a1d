"""Long studies beside `tests/engines/test_infectivity.py`."""

import numpy as np
import pytest
from engines.test_infectivity import CURVES, EXPONENTIAL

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
