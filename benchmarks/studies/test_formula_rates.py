"""Long studies beside `tests/engines/test_formula_rates.py`."""

import json

import numpy as np
import pytest
from engines.test_formula_rates import DATA, passes_dsmts

import jaxgrid as jg


@pytest.mark.skipif(not DATA.exists(), reason="the suite's values are not here")
@pytest.mark.parametrize(
    "method",
    [method for x in ("kernel", "xla") for method in (jg.Exact(backend=x), jg.TauLeap(1 / 16, x))],
    ids=repr,
)
@pytest.mark.runs("XLA direct", "XLA leap", "kernel direct", "kernel leap")
def test_the_discrete_stochastic_model_test_suite(method):
    """Of some hundred means, a right sampler has one past 3 standard errors for one seed in five.

    So one case may be run on to ten times the replicas, where a real bias would be 9 of them.
    Each case has a seed of its own, as some are the same model up to a reset.
    """
    suite = json.loads((DATA / "dsmts.json").read_text())
    ts = np.array(suite["times"], float)
    cases = [c for c in suite["cases"] if "batch" not in c["constants"]]
    assert len(cases) == 14
    doubtful = [k for k, case in enumerate(cases) if not passes_dsmts(case, k, ts, method, 10_000)]
    assert len(doubtful) <= 1, [cases[k]["name"] for k in doubtful]
    for k in doubtful:
        assert passes_dsmts(cases[k], k, ts, method, 100_000), cases[k]["name"]
